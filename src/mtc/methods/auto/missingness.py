"""Whether the hidden cells resemble the observed ones.

If cells are hidden at random, a total's hidden cells hold the same share of its value as of its
cells, on average. The difference, over all totals, is the test.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mtc.core.problem import Problem, find_time_axis
from mtc.core.ranges import ANYTHING, Range
from mtc.methods.auto.model import Hints
from mtc.methods.auto.sampling import smaller_selection
from mtc.methods.holdout import Holdout
from mtc.methods.reconciliation.constraints import Constraints

Array = np.ndarray
SURE = 4.0  # standard errors: the test is made on every table, and a false alarm is costly
ALIKE = (0.8, 1.25)  # hidden cells whose share is within these multiples of a fair one pass
MUCH_SMALLER = 0.5
FEWEST_TOTALS = 20  # with fewer, passing shows little
MOST_SHOWN = 0.25  # of the published cells, that may lie within a guessed range
LEAST_IN_GAP = 0.03  # of the hidden cells, where the totals show that most lie above it
CLIFF_CELLS = 8  # so many of the smallest published values show how densely they begin
TESTED_CELLS = 1 << 21


class Leftovers(NamedTuple):
    """What is left for the hidden cells of each positive total that has some."""

    total: Array
    left: Array
    cells: Array
    hidden: Array
    least_given: Array  # its smallest observed cell above zero


class Missingness(NamedTuple):
    """`verdict` is alike, untested, unlike or suppressed. If suppressed, cells seem to lie in
    `range`."""

    verdict: str
    range: Range = ANYTHING
    share: float = 1.0  # what the hidden cells hold, over their fair share


def _best_leftovers(problem: Problem, gaps: Callable[[Constraints], Array]) -> Leftovers | None:
    """The leftovers of the layer of disjoint totals in which the most can be tested.

    A part of a large table is enough. Hidden cells that are not `gaps` count as given, at the
    middle of their range.
    """
    block = Constraints(problem, smaller_selection(problem, TESTED_CELLS, np.random.default_rng(0)))
    if not problem.is_sparse:  # those that another total puts at zero are a part of the test
        cells = np.setdiff1d(np.arange(block.size), block.observed.keys, True)
        block.cells = cells[block.declared(cells).high != 0]
    count, values, given = len(block.remaining), block.observed.values, block.given_layers
    is_gap, (low, high) = gaps(block), block.bounds().at(slice(len(block.cells)))
    middles = np.where(is_gap, 0, np.where(high < np.inf, (low.clip(0) + high) / 2, low.clip(0)))
    hidden, total = block.add_up(1.0 * is_gap), block.rows.values
    cells, squares = (
        block.add_up(np.ones(len(low)), n) + given.add_up(np.ones(len(values)), count, n)
        for n in (1, 2)
    )
    left, least = block.remaining - block.add_up(middles), np.full(count, np.inf)
    left[np.abs(left) <= 1e-6 * total] = 0
    for keys in given.keys:
        np.minimum.at(least, keys, np.where(values > 0, values, np.inf).astype(float))
    usable = (hidden > 0) & (total > 0) & (cells == squares) & (block.rows.slack.usual == 0)
    layers = [layer[usable[layer]] for layer in map(np.unique, block.keys)]
    best = max(layers, key=lambda layer: np.count_nonzero(hidden[layer] < cells[layer]), default=())
    return (
        Leftovers(*(each[best] for each in (total, left.clip(0), cells, hidden, least)))
        if len(best)
        else None
    )


def _share_test(leftovers: Leftovers) -> tuple[float, float]:
    """The hidden cells' share over a fair one, and how many standard errors that is from one."""
    mixed = leftovers.hidden < leftovers.cells
    share, fair = (
        (leftovers.left / leftovers.total)[mixed],
        (leftovers.hidden / leftovers.cells)[mixed],
    )
    if not mixed.any():
        return 1.0, 0.0
    gaps = share - fair
    # The observed cells' share shows the same difference, and is the plainer where they are few.
    hidden, observed = share.sum() / fair.sum(), (1 - share).sum() / (1 - fair).sum()
    error = gaps.std() * math.sqrt(len(gaps)) if len(gaps) > 4 else math.sqrt(gaps @ gaps)
    error *= 1 + 8 / len(gaps)  # as Student's t widens
    return hidden / max(observed, 1e-9), abs(gaps.sum()) / max(error, 1e-9 * len(gaps))


def _cliff(positive: Array, counts: bool) -> bool:
    """Whether the published values begin densely, far above zero. A natural tail thins out."""
    step = int(np.clip(len(positive) // 50, CLIFF_CELLS, 200))
    if len(positive) <= 2 * step:
        return False
    least, first, second = np.partition(positive, [0, step, 2 * step])[[0, step, 2 * step]]
    return bool(first - least <= min(2 * (second - first) + counts, least / 2))


def _follows_size(problem: Problem) -> bool:
    """Whether, along some mode, how often a label is hidden goes with how large it is."""
    from scipy.stats import rankdata

    observed = problem.observed.where(slice(None, None, len(problem.observed) // TESTED_CELLS + 1))
    for coords in observed.coords():
        count = np.bincount(coords)
        mean = np.bincount(coords, observed.values)[count > 0] / count[count > 0]
        count = count[count > 0]
        if np.ptp(count) and np.ptp(mean):
            # A label seen less often misses its rare large values, so compare medians' ranks.
            correlation = np.corrcoef(rankdata(count), rankdata(mean))[0, 1]
            if abs(correlation) * math.sqrt(len(count) - 1) > SURE and abs(correlation) > 0.5:
                return True
    return False


def _hidden_where_large(problem: Problem, least: float) -> bool:
    """Whether series far above the `least` published value have gaps as often as the others."""
    observed, time = problem.observed, find_time_axis(problem.modes)
    if time is None or len(observed) > TESTED_CELLS:
        return False
    starts = observed.keys - observed.coord(time) * math.prod(problem.shape[time + 1 :])
    _, series, given = np.unique(starts, return_inverse=True, return_counts=True)
    large = np.bincount(series, observed.values < 2 * least) == 0
    hidden = problem.shape[time] - given
    return bool(hidden[large].sum() >= FEWEST_TOTALS and hidden[large].mean() > hidden.mean() / 2)


def diagnose(problem: Problem, holdout: Holdout, hints: Hints) -> Missingness:
    """How the hidden cells with no range compare with the given ones. Every map must be known."""
    support, values = problem.support, problem.observed.values
    if support.signed or not len(values) or (holdout.is_stretch and not problem.withheld):
        # No rule withholds a whole stretch of time, and its share of a total is only seasonal.
        return Missingness("untested")
    leftovers = _best_leftovers(problem, lambda block: ~hints.ranged(block))
    share, distance = _share_test(leftovers) if leftovers else (1.0, 0.0)
    differs = distance > SURE and not ALIKE[0] <= share <= ALIKE[1]

    positive = values[values > 0]
    least = float(positive.min()) if len(positive) else math.inf
    zeros_shown = len(positive) < len(values)
    gap = (float(support.counts and zeros_shown), least - support.counts)
    has_gap = gap[1] > 0
    cliff = has_gap and _cliff(positive, support.counts)
    if cliff and leftovers is None and not problem.withheld:
        cliff = not _hidden_where_large(problem, least)
    if leftovers is not None and (nonzero := leftovers.left > 0).any():
        means, weights = (leftovers.left / leftovers.hidden)[nonzero], leftovers.hidden[nonzero]
        fits = has_gap and np.average(means <= gap[1], weights=weights) > 0.5
        # Left to chance, hidden cells would often be zeros, and never lie in the gap.
        no_zeros = (
            np.average(leftovers.left >= gap[0] * leftovers.hidden, weights=leftovers.hidden) > 0.95
        )
        in_gap = np.mean(leftovers.left[nonzero] < least * (1 - 1e-3)) > 0.05
        # Large counts have no zeros, and late gaps follow a trend: so these must fit the gap too.
        ruled = fits and ((support.counts and no_zeros) or _follows_size(problem))
        by_rule = cliff and (in_gap or ruled)
        # A gap holds about as many cells as a like stretch above it. A few explain nothing.
        wide = cliff and np.count_nonzero(positive < 2 * least) > LEAST_IN_GAP * weights.sum()
        if (fits or (wide and share < 1)) and (problem.withheld or differs or by_rule):
            top = gap[1] if gap[1] < math.inf else float(np.ceil(3 * means.max()))
            return Missingness("suppressed", (gap[0] * no_zeros, top), share)
        mixed = leftovers.least_given[nonzero] < np.inf
        below_all = (
            mixed.any() and np.mean(means[mixed] < leftovers.least_given[nonzero][mixed]) > 0.8
        )
        if differs and share < MUCH_SMALLER and (holdout.by_cell or below_all):
            top = 2 * float(np.quantile(means, 0.95, weights=weights, method="inverted_cdf"))
            top = float(np.ceil(top)) if support.counts else top
            if np.mean(positive < top) < MOST_SHOWN:
                return Missingness("suppressed", (0.0, top), share)
    elif (
        cliff
        and leftovers is None
        and (problem.withheld or support.counts or _follows_size(problem))
    ):
        return Missingness("suppressed", gap, share)

    tested = (
        leftovers is not None
        and np.count_nonzero(leftovers.hidden < leftovers.cells) >= FEWEST_TOTALS
    )
    if differs or (not tested and (cliff or problem.withheld)):
        return Missingness("unlike", share=share)
    return Missingness("alike" if tested else "untested", share=share)
