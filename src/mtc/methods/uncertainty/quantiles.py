"""From a cell's estimate, standard deviation and range to its quantiles.

The law is the beta with those moments on that range. Beside one open end that is a gamma, and
between two a normal. Held-out errors replace it where there are any.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from mtc.core.ranges import Bounds
from mtc.runtime.compiling import compiled

Array = np.ndarray
SCORES = np.linspace(-4, 4, 33)  # the normal scores at which quantiles are tabulated
LOG_SHAPES = np.linspace(np.log(0.01), np.log(1e4), 37)  # beyond these a beta's form is settled
LOWER_TAILS = (0.5, 0.25, 0.75, 0.0, 1.0)  # shares of the excluded chance; the first wins a tie


@cache
def _standard_quantiles(score: float) -> Array:
    """Over both shapes: the beta's quantile, in standard deviations from its mean."""
    a, b = np.exp(LOG_SHAPES)[:, None], np.exp(LOG_SHAPES)
    deviation = np.sqrt(a * b / (a + b + 1)) / (a + b)
    return (special.betaincinv(a, b, special.ndtr(score)) - a / (a + b)) / deviation


@cache
def _standard_table() -> Array:
    return np.stack([_standard_quantiles(float(score)) for score in SCORES], -1)


def _position(values: Array, grid: Array) -> Array:
    return ((values - grid[0]) / (grid[1] - grid[0])).clip(0, len(grid) - 1)


@compiled
def interpolated(table: Array, first: Array, second: Array, third: Array) -> Array:
    """Trilinear, at fractional indices. SciPy's takes longer to import than a small fit to run."""
    values = np.zeros(len(first))
    for cell in range(len(first)):
        if np.isnan(first[cell] + second[cell] + third[cell]):
            values[cell] = np.nan
            continue
        i, j, k = int(first[cell]), int(second[cell]), int(third[cell])
        for a in range(i, min(i + 2, table.shape[0])):
            for b in range(j, min(j + 2, table.shape[1])):
                share = (1 - abs(first[cell] - a)) * (1 - abs(second[cell] - b))
                for c in range(k, min(k + 2, table.shape[2])):
                    values[cell] += share * (1 - abs(third[cell] - c)) * table[a, b, c]
    return values


class Beta:
    def __init__(self, mean: Array, spread: Array, bounds: Bounds) -> None:
        self.mean, self.spread, self.bounds = mean, spread, bounds
        unit = 1 / np.maximum(spread, 1e-100)
        below, above = (
            np.clip(gap * unit, 1e-6, 1e6) for gap in (mean - bounds.low, bounds.high - mean)
        )
        peak = np.maximum(below * above - 1, 1e-6) / (below + above)
        self.shapes = [_position(np.log(gap * peak), LOG_SHAPES) for gap in (below, above)]

    def quantiles(self, scores: Array | float) -> Array:
        if isinstance(scores, float):
            table, third = _standard_quantiles(scores)[..., None], np.zeros(len(self.mean))
        else:
            table, third = _standard_table(), _position(scores, SCORES)
        standard = interpolated(table, *self.shapes, third)
        return (self.mean + self.spread * standard).clip(*self.bounds)

    def interval(self, level: float, whole: bool) -> Bounds:
        """Equal tails or, among `whole` numbers, the tails that give the shortest interval."""
        best = None
        for share in LOWER_TAILS if whole else LOWER_TAILS[:1]:
            chances = share * (1 - level), level + share * (1 - level)
            low, high = (
                end if chance in (0, 1) else self.quantiles(float(special.ndtri(chance)))
                for chance, end in zip(np.round(chances, 12), self.bounds, strict=True)
            )
            if whole:
                low, high = np.ceil(low - 0.5) + 0.0, np.floor(high + 0.5)
                low, high = np.minimum(low, self.mean), np.maximum(high, self.mean)
            if best is not None:
                longer = ~(high - low < best.high - best.low)
                low, high = np.where(longer, best.low, low), np.where(longer, best.high, high)
            best = Bounds(low, high)
        assert best is not None
        return best


@dataclass(frozen=True, eq=False)
class ErrorTable:
    """Held-out errors, in spreads. Their skew differs by estimate over spread, so that is
    binned."""

    edges: Array
    errors: Array  # bins x SCORES

    def bins(self, mean: Array, spread: Array) -> Array:
        return np.searchsorted(self.edges, np.abs(mean) / np.maximum(spread, 1e-30))

    def at(self, bins: Array, scores: Array) -> Array:
        position = _position(scores, SCORES)
        before = np.minimum(position.astype(int), len(SCORES) - 2)
        flat, rest = bins * len(SCORES) + before, position - before
        return self.errors.take(flat) * (1 - rest) + self.errors.take(flat + 1) * rest


def greatest_spread(mean: Array, bounds: Bounds) -> Array:
    """No law on a range has a greater standard deviation (Bhatia and Davis, 2000)."""
    below, above = mean - bounds.low, bounds.high - mean
    inside = (below > 0) & (above > 0)
    return np.sqrt(np.multiply(below, above, out=np.zeros(len(mean)), where=inside))
