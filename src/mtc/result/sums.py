"""A result's cells added up by some columns, with the interval of each sum."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from mtc.core.cells import Cells
from mtc.core.estimate import Block, Listed
from mtc.core.problem import Mode, Problem
from mtc.core.published import Role
from mtc.methods.basis import annotated, at_keys
from mtc.methods.contract import Fit
from mtc.methods.restating.drawing import sampler_of
from mtc.methods.uncertainty.draws import Sampler
from mtc.methods.uncertainty.sums import Sums, count_draws, on_block, on_cells
from mtc.storage.stitched import Part
from mtc.tables import export


def sum_frame(
    problem: Problem, fit: Fit, parts: Iterable[Part], modes: Sequence[Mode],
    matrices: Sequence[sparse.csr_array], value_name: str,
) -> pd.DataFrame:  # fmt: skip
    """`modes` are the labels that the sums keep. Of listed cells, a sum of none has no row."""
    level, counts = fit.diagnostics.get("level", 0.9), fit.diagnostics.get("basis", {})
    uncertain = counts.get("estimated", 0) + counts.get("extrapolated", 0)
    n_draws = count_draws(uncertain, level) if "spread_from" in fit.diagnostics else 0
    shape, columns = [len(mode) for mode in modes], [each.tocsc() for each in matrices]
    rows = np.empty(0, np.int64)
    if problem.listed or isinstance(fit.estimate, Listed):
        keys = fit.estimate.keys if isinstance(fit.estimate, Listed) else problem.keys
        assert keys is not None
        rows, matrix = on_cells(columns, Cells(problem.shape, keys, _counted(problem, keys)))
        size = len(rows) if problem.listed else math.prod(shape)
        block, sums = at_keys(problem, fit.estimate, keys), Sums(size, level, n_draws)
        sampler = sampler_of(fit.uncertainty, block, keys) if fit.uncertainty else None
        if problem.denominator is not None and problem.denominator.per:
            matrix = _as_means(
                matrix, problem.denominator.cells.at(Cells(problem.shape, keys, keys))
            )
        sums.add(block, np.arange(size) if problem.listed else rows, matrix, sampler, 0)
    else:
        sums = Sums(math.prod(shape), level, n_draws)
        for index, part in enumerate(parts):
            for block in part.fit.estimate.blocks():
                block = annotated(part.problem, block)
                sampler = Sampler(part.fit.uncertainty, block) if part.fit.uncertainty else None
                sums.add(block, *on_block(columns, part.placed(block).selection), sampler, index)
    rows = rows if problem.listed else np.arange(len(sums.values))
    found = Block((), sums.values, *(sums.interval() or ()))
    coords = np.unravel_index(rows, shape) if shape else ()
    return export.frame_at(modes, coords, found, value_name, False)


def _as_means(matrix: sparse.csc_array, weights: np.ndarray) -> sparse.csc_array:
    """Rates do not add. Their total is their mean, weighted by their denominators."""
    weighted = matrix @ sparse.diags_array(np.nan_to_num(weights))
    return sparse.csc_array(sparse.diags_array(1 / weighted.sum(1).clip(1e-300)) @ weighted)


def _counted(problem: Problem, keys: np.ndarray) -> np.ndarray:
    if not problem.listed or (table := problem.published) is None:
        return np.ones(len(keys), bool)
    return ~np.isin(keys, table.keys[table.roles == Role.TOTAL])
