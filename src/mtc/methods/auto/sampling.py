"""Parts of a table, where the whole would take too long."""

import math

import numpy as np

from mtc.core.blocks import components
from mtc.core.cells import Selection
from mtc.core.problem import Problem
from mtc.methods.auto.expectation import series_blocks
from mtc.methods.reconciliation.reconcile import BLOCK_CELLS


def smaller_selection(problem: Problem, cells: int, rng: np.random.Generator) -> Selection:
    """A selection of at most about so many cells, in whole groups. Ordered modes are cut last."""
    selection = [np.arange(size) for size in problem.shape]
    tied = [components(size, mode, problem.aggregations) for mode, size in enumerate(problem.shape)]
    unknown = {each.mode for each in problem.aggregations if not each.known}
    ordered = [mode.ordered for mode in problem.modes]
    while not problem.is_sparse and np.prod([len(rows) for rows in selection], dtype=float) > cells:
        left = [np.unique(each[rows]) for each, rows in zip(tied, selection, strict=True)]
        divisible = [m for m, each in enumerate(left) if len(each) > 1 and m not in unknown]
        if not divisible:
            break
        mode = max(divisible, key=lambda m: len(selection[m]) / (3 if ordered[m] else 1))
        order = left[mode] if ordered[mode] else rng.permutation(left[mode])
        selection[mode] = np.flatnonzero(np.isin(tied[mode], order[: len(order) // 2]))
    return tuple(selection)


def drawn_blocks(
    problem: Problem, cells: int, rng: np.random.Generator
) -> list[tuple[Selection, float]]:
    """Blocks with their weights. Those with large values are favoured, as they decide PoF."""
    observed = problem.observed
    if problem.is_sparse or observed.size <= cells:
        return [(selection, 1.0) for selection in series_blocks(problem)]
    selections = series_blocks(problem, BLOCK_CELLS // 8)
    sizes = np.array([math.prod(map(len, each)) for each in selections], float)
    energy = np.array([np.sum(observed.take(each).values ** 2.0) for each in selections])
    appeal = sizes / sizes.sum() + energy / (energy.sum() or 1)
    chance = np.minimum(appeal * cells / (appeal @ sizes), 1)
    order = np.cumsum(chance) + rng.random()  # systematic sampling: never empty
    drawn = np.flatnonzero(np.diff(np.floor(order), prepend=0)) if order[-1] >= 1 else [0]
    return [(selections[index], 1 / chance[index]) for index in drawn]
