"""The law of a cell around its expectation μ, and that law cut to a range.

    Var x = a μ + b μ²        (a + b μ² where values can be negative)

Counts are negative binomial, other non-negative values lognormal, and signed ones normal. For
censored counts see Quick, Prev Chronic Dis 2019;16:E76.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mtc.core.problem import Support
from mtc.core.ranges import Bounds

Array = np.ndarray
MOST_TERMS = 64  # of a sum over counts; a wider range is treated as continuous
# One cell in fifty may be a stray, anywhere below its expectation: a closure, a lost report.
# Without that, a cell far below its neighbours would be put at its range's top with certainty.
STRAYS = 0.02
LEAST_CHANCE = 1e-9  # of one cell under the law, so that no outlier decides the variance
FITTED_CELLS = 10_000


@dataclass(frozen=True)
class VarianceLaw:
    linear: float  # a
    quadratic: float  # b
    signed: bool = False

    def of(self, mean: Array, dispersion: Array | float = 1.0) -> Array:
        """`dispersion` multiplies a."""
        return (
            self.linear * dispersion * (1 if self.signed else mean)
            + self.quadratic * mean**2
            + 1e-100
        )


class Cut(NamedTuple):
    """A law's moments within a range, and the chance that it gives the range."""

    mean: Array
    variance: Array
    chance: Array


def cut(mean: Array, variance: Array, bounds: Bounds, support: Support) -> Cut:
    low, high = bounds
    found = np.empty((3, len(mean)))
    few = np.zeros(len(mean), bool)
    if support.counts:
        low, high = np.ceil(low - 1e-9), np.floor(high + 1e-9)
        reach = np.maximum(low, mean) + 8 * np.sqrt(variance) + 8 * variance / (mean + 1e-100)
        top = np.maximum(np.minimum(high, np.ceil(reach)), low)
        few = top - low < MOST_TERMS
        found[:, few] = _cut_counts(mean[few], variance[few], low[few], top[few])
        low, high = low - 0.5, high + 0.5
    rest = ~few
    continuous = _cut_normal if support.signed else _cut_lognormal
    found[:, rest] = continuous(mean[rest], variance[rest], low[rest], high[rest])
    low, high = bounds
    first, second, chance = found
    if not support.signed and (far := np.flatnonzero(mean > high)).size:
        middle, width = (low[far] + high[far]) / 2, high[far] - low[far] + support.counts
        stray = STRAYS * np.minimum(width / mean[far], 1) * (1 - high[far] / mean[far])
        chance[far] += stray
        share, shift = stray / (chance[far] + 1e-300), middle - first[far]
        second[far] += share * (width**2 / 12 - second[far] + (1 - share) * shift**2)
        first[far] += share * shift
    first = first.clip(low, high)
    return Cut(first, np.minimum(second.clip(0), (high - low) ** 2 / 4), chance)


def _negative_binomial(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Its r and p, in which P(k + 1) / P(k) = p (r + k) / (k + 1)."""
    p = np.clip(1 - mean / variance, 1e-6, 1 - 1e-12)
    return np.maximum(mean, 1e-100) * (1 - p) / p, p


def _log_count_chance(count: Array, r: Array, p: Array) -> Array:
    ways = special.gammaln(count + r) - special.gammaln(r) - special.gammaln(count + 1)
    return ways + r * np.log1p(-p) + count * np.log(p)


def _cut_counts(mean: Array, variance: Array, low: Array, high: Array) -> tuple[Array, ...]:
    r, p = _negative_binomial(np.minimum(mean, 1e3 * (high + 1)), variance)  # lest terms overflow
    term, (total, first, second) = np.ones(len(mean)), np.zeros((3, len(mean)))
    for step in range(int((high - low).max(initial=0)) + 1):
        total += term
        first += step * term
        second += step**2 * term
        count = low + step
        term *= p * (r + count) / (count + 1) * (count < high)
    first /= total
    chance = np.exp(_log_count_chance(low, r, p) + np.log(total))
    return low + first, second / total - first**2, chance


def _log_between(low: Array, high: Array) -> Array:
    """log(Φ(high) - Φ(low)), accurate in both tails."""
    flip = low > 0
    near, far = (
        special.log_ndtr(np.where(flip, -low, high)),
        special.log_ndtr(np.where(flip, -high, low)),
    )
    return near + np.log(-np.expm1(np.minimum(far - near, -1e-300)))


def _cut_lognormal(mean: Array, variance: Array, low: Array, high: Array) -> tuple[Array, ...]:
    mean = np.maximum(mean, 1e-100)
    sigma = np.sqrt(np.log1p(variance / mean**2)).clip(1e-6)
    ends = [np.log(np.maximum(end, 1e-300) / mean) / sigma + sigma / 2 for end in (low, high)]
    logs = [_log_between(ends[0] - k * sigma, ends[1] - k * sigma) for k in range(3)]
    first = mean * np.exp((logs[1] - logs[0]).clip(-300, 300))
    relative = np.expm1((sigma**2 + logs[2] - 2 * logs[1] + logs[0]).clip(0, 50))
    return first, first**2 * relative, np.exp(logs[0])


def _cut_normal(mean: Array, variance: Array, low: Array, high: Array) -> tuple[Array, ...]:
    sigma = np.sqrt(variance)
    ends = [((end - mean) / sigma).clip(-1e4, 1e4) for end in (low, high)]
    log_chance = _log_between(*ends)
    heights = [
        np.exp((-(end**2) / 2 - log_chance).clip(max=50)) / np.sqrt(2 * np.pi) for end in ends
    ]
    shift = heights[0] - heights[1]
    left = 1 + ends[0] * heights[0] - ends[1] * heights[1] - shift**2
    return mean + sigma * shift, variance * left.clip(0, 1), np.exp(log_chance)


def fit_law(
    known: Bounds, mean: Array, doubt: Array, support: Support, start: VarianceLaw
) -> VarianceLaw:
    """The law of greatest likelihood, where each variance also has the `doubt` about its mean."""
    from scipy.optimize import minimize

    some = np.random.default_rng(0).permutation(len(mean))[:FITTED_CELLS]
    known, mean, doubt = known.at(some), mean[some], doubt[some]
    exact = known.low == known.high
    values, ranges = known.low[exact], known.at(~exact)
    least = 1.0 if support.counts else 0.0  # counts vary at least as Poisson's do
    # Effects can fit a few cells exactly, so n cells show no relative error under 1 / n.
    finest = 0.0 if support.counts else 1 / max(len(values), 2) ** 2
    if support.signed and len(values):
        least, finest = least + finest * float(values.var()), 0.0

    def law(logs: Array) -> VarianceLaw:
        linear, quadratic = map(float, np.exp(logs))
        return VarianceLaw(least + linear, finest + quadratic, support.signed)

    def surprise(logs: Array) -> float:
        variance = law(logs.clip(-200, 200)).of(mean) + doubt
        if support.counts:
            own = _log_count_chance(values, *_negative_binomial(mean[exact], variance[exact]))
            own = np.maximum(own, np.log(LEAST_CHANCE))
        else:  # zeros are common, so no density is assumed beyond the variance's
            squares = (values - mean[exact]) ** 2 / variance[exact]
            own = -(np.minimum(squares, -2 * np.log(LEAST_CHANCE)) + np.log(variance[exact])) / 2
        chance = cut(mean[~exact], variance[~exact], ranges, support).chance
        return -float(own.sum() + np.log(chance + LEAST_CHANCE).sum())

    first = np.log([max(start.linear - least, 0.05 * start.linear), max(start.quadratic, 1e-4)])
    simplex = first + np.array([[0, 0], [1.5, 0], [0, -1.5]])
    options = {"initial_simplex": simplex, "maxfev": 40, "xatol": 0.2, "fatol": 0.5}
    return law(minimize(surprise, first, method="Nelder-Mead", options=options).x)
