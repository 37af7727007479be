"""Conditioning a block's estimates on its totals and ranges."""

import math
from typing import NamedTuple

import numpy as np

from mtc.core.ranges import Bounds
from mtc.methods.reconciliation import bounds as proving
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.projection import Targets, project
from mtc.methods.reconciliation.whole import round_to_totals

Array = np.ndarray
EXACT, CLOSE, ROUGH = 1e-11, 1e-5, 1e-2  # misses allowed, as shares of what a total leaves
SWEEPS, ROUGH_SWEEPS = 30, 3
INSIDE = 1e-4  # of a range's width: a variable that starts on an end could never leave it
LOOSE = 1e3  # a range's slack gives so much more easily than cells that only its ends bind
FLOAT64_ERROR = 1e-14  # of a long sum
DECIMALS = 6  # a figure with more is taken to fill its float
PROGRAM_WORK = 3e6  # variables times linear programs, for the sharp bounds of one block


class Conditioned(NamedTuple):
    """Of every variable: the open cells, then the slacks."""

    values: Array
    proven: Bounds


def _targets(block: Constraints, wanted: Array, tolerance: float) -> Targets:
    noise = (block.support.precision + FLOAT64_ERROR) * block.sizes
    left = np.abs(wanted) if block.is_plain else block.sizes * (tolerance > EXACT) + np.abs(wanted)
    return Targets(wanted, block.sizes, tolerance * left + noise)


def prove(block: Constraints) -> Bounds:
    """The variables' bounds, narrowed by the totals."""
    proven = block.bounds()
    if block.views:
        noise = (block.support.precision + FLOAT64_ERROR) * block.sizes
        proving.narrow(*proven, block.plan, block.remaining, noise)
    return proven


def _room(values: Array, bounds: Bounds) -> Array:
    """g(x) of the link."""
    with np.errstate(divide="ignore"):
        steepness = 1 / (values - bounds.low) + 1 / (bounds.high - values)
    return 1 / np.where(steepness > 0, steepness, 1)


def _inside(values: Array, bounds: Bounds, typical: Array | float) -> Array:
    margin = INSIDE * np.minimum(bounds.high - bounds.low, typical)
    return np.clip(values, bounds.low + margin, bounds.high - margin)


def move(
    block: Constraints, start: Array, bounds: Bounds, variance: Array | None, tolerance: float,
    centre: Array | None = None, sweeps: int = SWEEPS,
) -> tuple[Array, Array]:  # fmt: skip
    """All variables moved to meet the totals, and whether each one's were met.

    Cells move in step with the `variance` that they have at `centre`, which is by default the
    start. With no variance they move in step with their size, as in raking.
    """
    count, slack = len(start), block.slack
    cells = bounds.at(slice(count))
    fixed = np.flatnonzero(cells.low == cells.high)
    if variance is None and block.is_plain and (tolerance == ROUGH or not block.ranged.any()):
        # Raking never passes what a total leaves, so of the bounds it needs only those that meet.
        values, scale = np.maximum(start, 1e-30, dtype=np.float64), np.ones(count)
        values[fixed] = scale[fixed] = 0
        wanted = block.remaining - block.add_up(block.cells[fixed], cells.low[fixed])
        link = np.zeros(count), np.full(count, np.inf), scale
        targets = _targets(block, wanted, tolerance)
        met = project(values, link, block.plan, targets, sweeps, tolerance < ROUGH)
        values[fixed] = cells.low[fixed]
        return values, met

    typical = float(np.abs(start).mean()) if count and start.any() else 1.0
    values = _inside(start.astype(np.float64), cells, np.abs(start) + INSIDE * typical)
    at = values if centre is None else _inside(centre, cells, np.abs(centre) + INSIDE * typical)
    if variance is None:  # signed cells move by addition: each by its size, and a part for all
        variance = np.abs(at) + typical if block.support.signed else _room(at, cells)
    room = _room(at, cells)
    scale = np.divide(variance, room, out=np.zeros(count), where=room > 1e-200)
    scale[fixed] = 0
    if len(slack.totals):
        ends, spread = (
            bounds.at(slice(count, None)),
            block.add_up(block.cells, variance, 2)[slack.totals],
        )
        left = (block.remaining - block.add_up(block.cells, values))[slack.totals]
        known = ~np.isnan(slack.usual)
        slacks = _inside(np.where(known, slack.usual, left), ends, np.abs(left) + typical)
        give = np.where(known, np.maximum(slack.variance, INSIDE * spread), LOOSE * spread)
        give[known & (slack.variance == 0)] = 0  # a noisy total is still met, if it can be
        width = np.minimum(ends.high - ends.low, np.abs(left) + typical)
        room = np.where(known, _room(slacks, ends), width)
        values = np.append(values, slacks)
        scale = np.append(scale, give / np.maximum(room, 1e-300) * (ends.low < ends.high))
    # The damping takes a variable's give to be about its size.
    scale *= typical / max(float(variance.mean()) if count else 1.0, 1e-300)
    targets = _targets(block, block.remaining, tolerance)
    return values, project(values, (*bounds, scale), block.plan, targets, 0, True)


def rake(block: Constraints, start: Array | float, sweeps: int = ROUGH_SWEEPS) -> Array:
    """The open cells, brought near the totals whatever their ranges."""
    start = np.broadcast_to(start, len(block.cells))
    if not block.views:
        return start.astype(np.float32)
    values = move(block, start, block.bounds(ranges=False), None, ROUGH, sweeps=sweeps)[0]
    return values[: len(start)].astype(np.float32)


def condition(
    block: Constraints, start: Array, variance: Array | None = None, proven: Bounds | None = None,
    tolerance: float = EXACT,
) -> Conditioned:  # fmt: skip
    """The variables nearest to `start` that meet the totals, and what is proven of each."""
    proven = Bounds(*map(np.copy, proven)) if proven else prove(block)
    values, met = move(block, start, proven, variance, tolerance)
    if not met.all() and variance is not None:  # a cell that had to move may have been too sure
        again, met_again = move(block, values[: len(start)], proven, None, tolerance)
        mended = met_again & ~met
        values[mended], met[mended] = again[mended], True
    if not met.all():  # totals that contradict each other prove nothing
        declared = block.bounds()
        pinned = not block.is_plain or block.ranged.any() or (proven.low == proven.high)[~met].any()
        proven.low[~met], proven.high[~met] = declared.at(~met)
        if pinned:
            values[~met] = move(block, start, proven, variance, tolerance)[0][~met]
    if tolerance == EXACT and block.views:
        fixed = proving.fixed_by_combination(block.plan, proven) & met
        proven.low[fixed] = proven.high[fixed] = _tidy(block, values, 100 * EXACT)[fixed]
    return _settled(block, values, proven)


def _tidy(block: Constraints, values: Array, error: float) -> Array:
    """Without the digits that sums and differences of the variables' totals cannot vouch for."""
    size = np.zeros(len(values))
    size[: len(block.cells)] = np.append(0, block.sizes[1:]).take(block.keys).max(0, initial=0)
    finite = np.isfinite(values) & (size > 0)
    unit = 10.0 ** np.floor(-np.log10(error * size[finite])).clip(-300, 300)
    tidy, rounded = values.copy(), np.rint(values[finite] * unit) / unit + 0.0
    near = np.abs(rounded - values[finite]) <= error * size[finite]
    tidy[finite] = np.where(near, rounded, values[finite])
    return tidy


def _settled(block: Constraints, values: Array, proven: Bounds) -> Conditioned:
    """With the rounding errors of subtraction taken out of what is proven."""
    fixed = proven.low == proven.high
    if block.views and not block.support.whole:
        declared = block.bounds()
        if block.support.precision:  # the totals themselves are rounded: widen by as much
            error = np.zeros(len(values))
            error[: len(block.cells)] = (
                block.sizes.take(block.keys).max(0) * block.support.precision
            )
            error[fixed] = 0
            proven = Bounds(proven.low - 2 * error, proven.high + 2 * error)
        else:
            proven = Bounds(*(_tidy(block, end, FLOAT64_ERROR / 10) for end in proven))
        proven = Bounds(*(end.clip(*declared) for end in proven))
    return Conditioned(np.where(fixed, proven.low, values.clip(*proven)), proven)


def arithmetic_error(block: Constraints) -> Array:
    """How far rounding may have moved each open cell that the totals determine.

    Figures with few decimals give it back exactly. Those that fill a float cannot.
    """
    figures = np.append(block.observed.values, np.nan_to_num(block.totals.values)) * 10.0**DECIMALS
    if block.support.whole or np.allclose(figures, np.rint(figures), FLOAT64_ERROR, 0):
        return np.zeros(len(block.cells))
    size = np.append(0, block.sizes[1:]).take(block.keys).max(0, initial=0)
    return size * (2 * block.support.precision + 100 * EXACT)


def sharpened(block: Constraints, found: Conditioned) -> tuple[Conditioned, bool]:
    """With the bounds of linear programming, and whether there was time for all of them."""
    values, (low, high) = found.values, map(np.copy, found.proven)
    misses = np.abs(block.remaining - _sums(block, values)) > CLOSE * block.sizes
    loose, sharp = low < high, True
    loose[: len(block.cells)] &= block.keys.any(0)
    if len(block.keys) > 1:  # under one view the passed bounds are sharp already
        for own, totals, matrix in proving.programs(block.plan, loose):
            ends = Bounds(low[own], high[own])
            budget = math.ceil(PROGRAM_WORK / loose.sum())
            sharp &= not misses[totals].any() and proving.sharpen(matrix, values[own], ends, budget)
            low[own], high[own] = ends
        error = 1e-7 * (np.abs(values).mean() if len(values) else 0)  # the solver's
        for end, old in zip((low, high), found.proven, strict=True):
            whole = (end != old) & (
                np.abs(np.nan_to_num(end) - np.rint(np.nan_to_num(end))) <= error
            )
            end[whole] = np.rint(end[whole]) + 0.0
        high = np.where(loose & (high - low <= error), low, high)
    return Conditioned(values.clip(low, high), Bounds(low, high)), sharp


def _sums(block: Constraints, values: Array) -> Array:
    sums = block.add_up(block.cells, values[: len(block.cells)])
    sums[block.slack.totals] += values[len(block.cells) :]
    return sums


def made_whole(block: Constraints, found: Conditioned) -> Array:
    """Whole numbers for the open cells."""
    is_cell = np.arange(len(found.values)) < len(block.cells)
    return round_to_totals(found.values, found.proven, is_cell, block.plan, block.remaining)[
        is_cell
    ]
