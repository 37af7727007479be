"""What the published figures suggest of the hidden ones, short of proof: signs and ranges."""

from dataclasses import replace

import numpy as np

from mtc.core.problem import Problem, find_time_axis
from mtc.core.ranges import ANYTHING, Bounds, Range, Ranges
from mtc.methods.auto.expectation import series_blocks
from mtc.methods.auto.grid import Series
from mtc.methods.auto.model import Hints
from mtc.methods.reconciliation.constraints import Constraints
from mtc.runtime.threads import parallel_map

Array = np.ndarray
SEEN_CELLS = 100_000
USUAL = (0.02, 0.98)  # quantiles of the published cells
FEW_NEGATIVES, SLIGHT_NEGATIVES = 0.15, 0.03  # shares of the published figures, and of their mass
FEW_MIXED = 0.3  # of the published cells, in series that have both signs
FAR_ABOVE = 2  # times the largest published figure
LEAST_REFUTED = 0.001  # of the totals over cells in a range; fewer are conflicts


def first_hints(problem: Problem) -> Hints:
    observed = problem.observed
    values = observed.values[:: len(observed) // SEEN_CELLS + 1]
    values = values[values != 0]
    hints = Hints(usual=tuple(np.quantile(values, USUAL)) if len(values) else ANYTHING)  # type: ignore[arg-type]
    if not problem.support.signed or not len(values):
        return hints
    tables = values, *(view.values[~np.isnan(view.values)] for view in problem.views)
    if any(np.count_nonzero(table < 0) > FEW_NEGATIVES * len(table) for table in tables):
        return hints
    slight = all(
        -table[table < 0].sum() <= SLIGHT_NEGATIVES * np.abs(table).sum() for table in tables
    )
    if not (slight or _mixed_share(problem) < FEW_MIXED):
        return hints
    pairs = zip(observed.where(observed.values < 0).coords(), problem.shape, strict=True)
    return hints._replace(
        negative=[np.bincount(labels, minlength=size) > 0 for labels, size in pairs]
    )


def _mixed_share(problem: Problem) -> float:
    """The share of published cells whose series has both signs, or 1 if series are too short."""
    values = problem.observed.values
    series = Series.of(problem.observed, find_time_axis(problem.modes)).numbers
    above, below = (np.bincount(series, side) > 0 for side in (values > 0, values < 0))
    return float((above & below)[series].mean()) if len(values) > 3 * len(above) else 1.0


def _listed(ranges: Ranges) -> Bounds:
    """The bounds of the listed cells, and last the range of all the others."""
    return Bounds(*map(np.append, (ranges.low.values, ranges.high.values), ranges.rest))


def _from_listed(ranges: Ranges, ends: Bounds) -> Ranges:
    rest = float(ends.low[-1]), float(ends.high[-1])
    return Ranges.of(ranges.low.shape, ranges.low.keys, ends.at(slice(-1)), rest)


def hidden_cells(problem: Problem, hints: Hints) -> tuple[int, int]:
    """The numbers of hidden cells with an informative range, and without.

    Sure zeros are in neither.
    """
    hidden, ranges = problem.size - len(problem.observed), problem.ranges
    if ranges is None:
        return 0, hidden
    ends = _listed(ranges)
    cells = np.append(np.ones(len(ranges.low), np.int64), hidden - len(ranges.low))
    cells *= (ends.low != 0) | (ends.high != 0)
    ranged = hints.telling(ends) & ((ends.high < np.inf) | (ends.low > 0) | problem.support.signed)
    return int(cells[ranged].sum()), int(cells[~ranged].sum())


def guessed(problem: Problem, hints: Hints, guess: Range) -> Hints:
    """The hints with `guess` as the range of withheld cells that have none.

    A cell that is not available may be of any size.
    """
    others = np.empty(0, np.int64) if problem.unavailable is None else problem.unavailable
    if (ranges := problem.ranges) is not None:
        others = np.union1d(others, ranges.low.keys[hints.telling(_listed(ranges))[:-1]])
    open_ends = Bounds.of(np.full(len(others), np.nan))
    return hints._replace(ranges=Ranges.of(problem.shape, others, open_ends, guess))


def useless_tops(problem: Problem) -> Array:
    """The upper ends of ranges that lie far above every published figure."""
    if problem.ranges is None or problem.ceiling is not None:
        return np.empty(0)
    figures = [problem.observed.values, *(view.values.ravel() for view in problem.views)]
    figures += [] if problem.totals is None else [problem.totals.low]
    tops = np.unique(_listed(problem.ranges).high)
    return tops[
        (tops < np.inf)
        & (tops > FAR_ABOVE * max(np.fmax.reduce(each, initial=0) for each in figures))
    ]


def refuted_tops(problem: Problem) -> Array:
    """The upper ends of the ranges that leave their cells too little to make up a total."""
    if problem.ceiling is not None:  # its ranges are bands, each of which has its own end
        return np.empty(0)

    def test(selection: tuple[Array, ...]) -> tuple[int, int, Array]:
        block = Constraints(problem, selection)
        high, count = block.bounds().high, len(block.cells)
        added = block.add_up(np.ones(len(high)))
        tested = (added == block.add_up(np.ones(len(high)), 2)) & (
            block.add_up(1.0 * (high[:count] < np.inf)) > 0
        )
        tested[0] = False
        with np.errstate(invalid="ignore"):
            short = tested & (block.remaining - block.add_up(high) > 10 * block.noise + 1e-9)
        return (
            int(tested.sum()),
            int(short.sum()),
            np.unique(high[:count][short[block.keys].any(0)]),
        )

    tested, short, tops = zip(*parallel_map(test, series_blocks(problem)), strict=True)
    return (
        np.unique(np.concatenate(tops)) if sum(short) > LEAST_REFUTED * sum(tested) else np.empty(0)
    )


def without_tops(problem: Problem, tops: Array) -> tuple[Problem, Ranges]:
    """The problem with the ranges that end at `tops` open above; and those ranges, as hints."""
    assert problem.ranges is not None

    def opened(ends: Bounds) -> Array:
        return np.where(np.isin(ends.high, tops) & (ends.low < ends.high), np.inf, ends.high)

    def open_above(ranges: Ranges) -> Ranges:
        return _from_listed(ranges, Bounds((ends := _listed(ranges)).low, opened(ends)))

    ends, totals = _listed(problem.ranges), problem.totals
    if totals is not None:
        high = opened(Bounds(totals.low, totals.high))
        idle = (high > totals.high) & (totals.low <= 0) & (not problem.support.signed)
        totals = replace(totals, low=np.where(idle, -np.inf, totals.low), high=high)
    hinted = Bounds(
        *(np.where(opened(ends) > ends.high, *pair) for pair in zip(ends, ANYTHING, strict=True))
    )
    return problem.changed(
        ranges=open_above(problem.ranges),
        views=tuple(replace(v, ranges=v.ranges and open_above(v.ranges)) for v in problem.views),
        totals=totals,
    ), _from_listed(problem.ranges, hinted)
