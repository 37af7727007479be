"""Hiding published cells as the publisher hid the real gaps.

Each gap is copied to a published series of like size. A total that would then give a cell away
loses its smallest other cell too or, if it has none, is hidden itself.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mtc.core.cells import Cells, everything
from mtc.core.problem import Problem
from mtc.core.ranges import Bounds, Ranges
from mtc.methods.auto.grid import Grid
from mtc.methods.auto.model import Model
from mtc.methods.reconciliation.constraints import Constraints

Array = np.ndarray
COPIED = 1 / 8  # of the published series, at one time
SIZE_JITTER = 0.4  # in logarithms, so that a gap is not always copied to one series
COMPLEMENT_ROUNDS = 3
NO_TOTALS = np.zeros(0, bool)


class Imitation(NamedTuple):
    hidden: Array  # which of the observed cells
    problem: Problem  # without them


def imitations(problem: Problem, model: Model, rng: np.random.Generator) -> Iterator[Imitation]:
    """Random copies of the gaps, yielded without end unless there is nothing to copy."""
    grid = Grid(block := Constraints(problem, everything(problem.shape)), problem.shape)
    is_gap = ~model.hints.ranged(block)
    gaps, series, values = grid.open[is_gap], grid.numbers, np.abs(problem.observed.values)
    steps, length = np.empty(len(series), np.int64), int(grid.series.steps.max()) + 1
    steps[grid.series.order] = grid.series.steps
    mean = model.mean(grid, model.expectation.shares(block))[0]
    mean = model.family.changed(mean, model.level_of(grid.series.keys)[series])
    sizes = np.log(np.bincount(series, np.abs(mean)) / np.bincount(series) + 1e-30)
    sources = np.flatnonzero(grid.by_series(gaps))
    uncounted = grid.by_series(gaps, block.keys[:, is_gap].max(0, initial=0)) == 0
    targets = np.flatnonzero(grid.by_series(grid.given, values))
    if len(whole := np.setdiff1d(targets, sources)) >= len(targets) / 4:
        targets = whole
    targets = targets[np.argsort(sizes[targets], kind="stable")]
    pattern = series[gaps] * np.int64(length) + steps[gaps]
    while len(sources) and len(targets):
        count = min(len(sources), math.ceil(COPIED * len(targets)))
        copied = rng.choice(sources, count, replace=False)
        places = sizes[targets].searchsorted(sizes[copied] + rng.normal(0, SIZE_JITTER, count))
        # Gaps smaller than every published series go to many of the smallest, not all to one.
        places = np.abs(places + np.rint(rng.normal(0, 0.5 + len(targets) / 30, count)).astype(int))
        source = np.full(len(sizes), -1)
        source[targets[places.clip(max=len(targets) - 1)]] = copied
        source = source[series[grid.given]]
        hidden = np.isin(source * length + steps[grid.given], pattern)
        if not hidden.any():  # the series has those very gaps already
            hidden = (source >= 0) & (
                rng.random(len(source)) < len(pattern) / len(sources) / length
            )
        yield _with_complements(problem, hidden, hidden & uncounted[source])


def hiding(problem: Problem, hidden: Array, totals: Array = NO_TOTALS) -> Problem:
    """The problem less some observed cells, which get no range, and some sparse totals."""
    observed, ranges = problem.observed, problem.ranges
    if ranges is not None:
        keys = np.union1d(ranges.low.keys, observed.keys[hidden])
        ends, added = ranges.at(keys), ranges.low.find(keys) < 0
        ends.low[added], ends.high[added] = -np.inf, np.inf
        ranges = Ranges.of(problem.shape, keys, Bounds(*ends), ranges.rest)
    kept_totals = (
        problem.totals.hiding(totals)
        if problem.totals is not None and totals.any()
        else problem.totals
    )
    return problem.changed(observed=observed.where(~hidden), ranges=ranges, totals=kept_totals)


def _with_complements(problem: Problem, hidden: Array, uncounted: Array) -> Imitation:
    """Hide those cells, and whatever else would give one away.

    The `uncounted` cells lose every total, as the gaps that they copy have none.
    """
    observed: Cells = problem.observed
    totals = np.zeros(0 if problem.totals is None else len(problem.totals), bool)
    trial = hiding(problem, hidden, totals)
    for _ in range(COMPLEMENT_ROUNDS):
        block = Constraints(trial, everything(problem.shape))
        observed_at = observed.find(block.cells)
        bare = block.add_up(1.0 * (uncounted[observed_at] & (observed_at >= 0)), 2) > 0
        lone = (block.add_up(np.ones(len(observed_at)), 2) == 1) & (
            block.add_up(1.0 * (observed_at >= 0), 2) > 0
        )
        lone &= ~bare
        lone[0] = bare[0] = False
        layer, cell = np.nonzero(lone[block.given_layers.keys] & (trial.observed.values != 0))
        order = np.argsort(np.abs(trial.observed.values[cell]), kind="stable")
        rows, smallest = np.unique(block.given_layers.keys[layer, cell][order], return_index=True)
        before = hidden.sum() + totals.sum()
        hidden[np.flatnonzero(~hidden)[cell[order[smallest]]]], lone[rows] = True, False
        if (form := block.sparse_form) is not None:
            owners = form.equations.owners[(lone | bare)[block.first_sparse :]] - len(
                form.totals.keys
            )
            totals[owners[owners >= 0]] = True
        if hidden.sum() + totals.sum() == before:
            break
        trial = hiding(problem, hidden, totals)
    return Imitation(hidden, trial)
