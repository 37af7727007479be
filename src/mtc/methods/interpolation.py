"""The economist's method: a cell's own ratio to its parent total, interpolated in time and raked.

With p the parent, and a and b the nearest steps at which the cell and p are both published:

    x(t) = p(t) [(b - t) x(a) / p(a) + (t - a) x(b) / p(b)] / (b - a)

Beyond the first and the last such step the ratio stays level.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtc.core.cells import Cells
from mtc.core.estimate import Estimate, Listed
from mtc.core.problem import Problem, find_time_axis
from mtc.core.totals import Role, Totals
from mtc.methods.contract import Callback, Fit, Options, ignore
from mtc.methods.indicators import bridge_cells, filled
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.reconcile import reconcile
from mtc.methods.splitting import mean_cell, raking, refuse_stocks
from mtc.runtime.errors import MethodNotApplicable

Array = np.ndarray
FLOOR = 1e-3  # of the mean cell. Raking multiplies, so it could never lift a cell from zero.


class Parents(NamedTuple):
    """An entry for each pair of a cell and a figure that it may keep its ratio to."""

    cells: Array  # positions among the cells
    lines: Array  # the same for the figures that differ only in their time
    values: Array


def interpolate(problem: Problem, options: Options, callback: Callback) -> Fit:
    """The parent is the indicator, or else the smallest published total of the cell's own step.

    With neither, or if figures can be negative, the values themselves are interpolated. A series
    that is never published starts from the estimate of `raking`.
    """
    refuse_stocks("interpolate", problem)
    if (time := find_time_axis(problem.modes)) is None:
        raise MethodNotApplicable(
            "'interpolate' needs a date column or an ordered one. Name the time column under "
            "'ordered', or use 'raking'."
        )
    known = problem.with_known_maps()
    known = known.changed(indicators=tuple(filled(each, known.modes) for each in known.indicators))
    level, raked = mean_cell(known), _raked(known)
    floor = -np.inf if problem.support.signed else FLOOR * level

    def start(block: Constraints) -> Array:
        values = _along_time(block, time)
        if (unseen := np.isnan(values)).any():
            values[unseen] = level if raked is None else _at_cells(raked, block)[unseen]
        return np.maximum(values, floor).clip(*block.declared(block.cells))

    return reconcile(known, start, options, whole=[time])


def _raked(problem: Problem) -> Estimate | None:
    if problem.totals is None and not problem.views:
        return None
    seeds = tuple(each for each in problem.indicators if each.values.min() > 0)
    return raking(problem.changed(indicators=seeds), Options(), ignore).estimate


def _at_cells(estimate: Estimate, block: Constraints) -> Array:
    if isinstance(estimate, Listed):
        return estimate.at(block.cells).values
    return estimate.block(block.selection).values.ravel()[block.cells]


def _along_time(block: Constraints, time: int) -> Array:
    """At the block's open cells; NaN where the series has nothing to go by."""
    problem, given = block.problem, block.observed
    if problem.withheld:  # offices publish their zeros, so those say little of a withheld cell
        given = given.where(given.values != 0)
    keys = np.union1d(given.keys, block.cells)
    cells = Cells(block.shape, keys, np.full(len(keys), np.nan))
    cells.values[cells.find(given.keys)] = given.values
    everywhere = np.arange(len(cells)), np.zeros(len(cells), np.int64)
    values = bridge_cells(cells, time)
    if not problem.support.signed:
        choices = [list(_totals_above(problem, cells, time))]
        if problem.indicators:
            product = math.prod(each.at(cells).astype(np.float64) for each in problem.indicators)
            choices.append([Parents(*everywhere, np.asarray(product))])
        for parents in filter(None, choices):
            found = _by_ratio(cells, time, parents)
            values = np.where(np.isnan(found), values, found)
    return values[cells.find(block.cells)]


def _by_ratio(cells: Cells, time: int, candidates: list[Parents]) -> Array:
    """Each cell by the smallest of its parents that gives an estimate, or NaN."""
    steps, length = cells.coord(time), cells.shape[time]
    series = np.unique(
        cells.keys - steps * math.prod(cells.shape[time + 1 :]), return_inverse=True
    )[1]
    values, smallest = np.full(len(cells), np.nan), np.full(len(cells), np.inf)
    for parents in candidates:
        own, lines, sizes = (each[parents.values > 0] for each in parents)
        if not len(own):
            continue
        paths = np.unique(lines * len(cells) + series[own], return_inverse=True)[1]
        order = np.lexsort((steps[own], paths))
        own, paths, sizes = own[order], paths[order], sizes[order]
        ratios = Cells((len(own), length), paths * length + steps[own], cells.values[own] / sizes)
        found = bridge_cells(ratios, 1) * sizes
        np.minimum.at(smallest, own, np.where(np.isnan(found), np.inf, sizes))
        best = (sizes == smallest[own]) & ~np.isnan(found)
        values[own[best]] = found[best]
    return values


def _totals_above(problem: Problem, cells: Cells, time: int) -> Iterator[Parents]:
    """The published totals that count each cell, and no other step of time."""
    for view in problem.views:
        if view.aggregation(time) is None and not view.is_balance:
            keys = view.keys_of(list(cells.coords()))
            own = np.flatnonzero(keys >= 0)
            yield Parents(own, np.zeros_like(own), view.totals.ravel()[keys[own]].astype(float))
    if (totals := problem.totals) is not None:
        total, cell = _counted(totals).nonzero()
        steps = replace(cells, keys=totals.keys, values=totals.keys).coord(time)[cell]
        any_step = np.zeros(len(totals), steps.dtype)
        any_step[total] = steps
        usable = totals.low == totals.high
        usable[total[steps != any_step[total]]] = False
        own = cells.find(totals.keys)[cell]
        kept = usable[total] & (own >= 0)
        lines = _lines(totals, problem.modes[time].name)
        yield Parents(own[kept], lines[total[kept]], totals.low[total[kept]])


def _counted(totals: Totals) -> sparse.csr_array:
    """Totals x `totals.keys`: not zero where the total counts the cell, at any depth."""
    count = len(totals.keys)
    rows = np.flatnonzero((totals.roles == Role.PRIMARY) & (totals.owners >= count))
    entries = np.ones(len(rows)), (totals.owners[rows] - count, rows)
    parts = sparse.csr_array(entries, (len(totals), len(totals.owners))) @ abs(totals.matrix)
    counted = deeper = parts[:, :count]
    while deeper.nnz:
        deeper = parts[:, count:] @ deeper
        counted = counted + deeper
    return sparse.csr_array(counted)


def _lines(totals: Totals, time: str) -> Array:
    """A number for each total, shared by those whose labels differ only in time."""
    lines, first = [], 0
    for listing in totals.listings:
        others = listing.codes[[column != time for column in listing.columns]]
        lines.append(first + np.unique(others, axis=1, return_inverse=True)[1])
        first += len(listing)
    return np.concatenate(lines)
