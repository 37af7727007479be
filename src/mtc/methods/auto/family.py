"""The law of a cell x around its expectation μ, and that law cut to a range.

For censored counts see Quick, Prev Chronic Dis 2019;16:E76.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from mtc.core.ranges import Bounds
from mtc.core.support import Support

Array = np.ndarray
MOST_TERMS = 64  # of a sum over counts; a wider range is treated as continuous
# One cell in fifty may be a stray, anywhere below its expectation: a closure, a lost report.
# Without that, a cell far below its neighbours would be put at its range's top with certainty.
STRAYS = 0.02
LEAST_CHANCE = 1e-9  # of one cell under the law, so that no outlier decides the variance
LEAST_FACTOR = 1e-3  # a factor of zero could never be undone by the totals
LEAST_QUADRATIC = 0.1  # b, as far as the link is concerned
LARGEST_LAW = (1e32, 1e4)  # a and b. Ranges alone can drive them up without end
FITTED_CELLS = 10_000
TINY = 1e-100


class Cut(NamedTuple):
    """A law's moments within a range, and the chance that it gives the range."""

    mean: Array
    variance: Array
    chance: Array


class Link(NamedTuple):
    """z = log((x + c) / (m + c)) (m + c) / u, the scale on which a series is smooth.

    It is the logarithm for cells far above c, and proportional to x - m for those far below.
    """

    centre: Array  # m
    reach: Array  # m + c
    unit: Array  # u

    def at(self, which: Array) -> "Link":
        return Link(*(each[which] for each in self))

    def of(self, values: Array) -> Array:
        ratio = np.maximum((values - self.centre) / self.reach, 1e-6 - 1)
        return np.log1p(ratio) * (self.reach / self.unit)

    def mean(self, z: Array, variance: Array) -> Array:
        """The mean of x, where z is normal with that mean and variance."""
        bend = self.unit / self.reach
        return self.centre + self.reach * np.expm1((bend * (z + bend * variance / 2)).clip(-30, 30))

    def slope(self, values: Array) -> Array:
        """dx / dz"""
        return (values - self.centre + self.reach) * (self.unit / self.reach)


@dataclass(frozen=True)
class Lognormal:
    """Amounts that cannot be negative. Effects multiply, and Var x = a μ + b μ²."""

    linear: float = 1.0  # a
    quadratic: float = 0.5  # b: at first wide, so that no effect is taken for certain

    additive: ClassVar[bool] = False
    whole: ClassVar[bool] = False
    least_linear: ClassVar[float] = 0.0

    def gain(self, mean: Array) -> Array:
        """How far an effect of one moves μ."""
        return mean

    def changed(self, mean: Array, effect: Array) -> Array:
        return mean * np.maximum(1 + effect, LEAST_FACTOR)

    def variance(self, mean: Array, doubt: Array | float = 0.0) -> Array:
        """Var x, where `doubt` is the variance of the effects in μ."""
        mean = mean.astype(np.float64, copy=False)
        return self.linear * mean + (self.quadratic + doubt) * mean**2 + TINY

    def link(self, centre: Array) -> Link:
        """The link around `centre`.

        Below c, counting noise outweighs the differences between series and between steps.
        """
        crossover = (self.least_linear or self.linear) / max(self.quadratic, LEAST_QUADRATIC)
        centre = np.maximum(centre, 1e-3 * crossover + 1e-30)
        return Link(centre, centre + crossover, centre)

    def log_density(self, values: Array, mean: Array, variance: Array) -> Array:
        """A normal log density, capped for outliers.

        Zeros are common, so only the variance is assumed.
        """
        squares = np.minimum((values - mean) ** 2 / variance, -2 * np.log(LEAST_CHANCE))
        return -(squares + np.log(variance)) / 2

    def within(self, mean: Array, variance: Array, bounds: Bounds) -> Cut:
        return Cut(*_cut_lognormal(mean, variance, *bounds))

    def cut(self, mean: Array, variance: Array, bounds: Bounds, strays: float = STRAYS) -> Cut:
        (low, high), (first, second, chance) = bounds, self.within(mean, variance, bounds)
        if not self.additive and (far := np.flatnonzero(mean > high)).size:
            middle, width = (low[far] + high[far]) / 2, high[far] - low[far] + self.whole
            stray = strays * np.minimum(width / mean[far], 1) * (1 - high[far] / mean[far])
            chance[far] += stray
            share, shift = stray / (chance[far] + 1e-300), middle - first[far]
            second[far] += share * (width**2 / 12 - second[far] + (1 - share) * shift**2)
            first[far] += share * shift
        return Cut(first.clip(low, high), np.minimum(second.clip(0), (high - low) ** 2 / 4), chance)

    def fitted(self, known: Bounds, outside: Array, mean: Array, doubt: Array) -> "Lognormal":
        """The law with the likeliest a and b.

        `outside` is each cell's chance of being hidden though beyond its range.
        """
        from scipy.optimize import minimize

        exact = known.low == known.high
        values, ranges, outside = known.low[exact], known.at(~exact), outside[~exact]
        # Effects can fit a few cells exactly, so n cells show no relative error under 1 / n.
        finest = 0.0 if self.whole else 1 / max(len(values), 2) ** 2
        least = np.array([self.least_linear, finest])
        if self.additive and len(values):
            least = np.array([finest * values.var(), 0])

        def law(logs: Array) -> "Lognormal":
            linear, quadratic = map(
                float, np.minimum(least + np.exp(logs.clip(-200, 200)), LARGEST_LAW)
            )
            return replace(self, linear=linear, quadratic=quadratic)

        def surprise(logs: Array) -> float:
            variance = law(logs).variance(mean, doubt)
            log_densities = self.log_density(values, mean[exact], variance[exact])
            chance = self.cut(mean[~exact], variance[~exact], ranges).chance
            return -float(
                log_densities.sum() + np.log(chance + outside * (1 - chance) + LEAST_CHANCE).sum()
            )

        first = np.log([max(self.linear - least[0], 0.05 * self.linear), max(self.quadratic, 1e-4)])
        simplex = first + np.array([[0, 0], [1.5, 0], [0, -1.5]])
        options = {"initial_simplex": simplex, "maxfev": 40, "xatol": 0.2, "fatol": 0.5}
        return law(minimize(surprise, first, method="Nelder-Mead", options=options).x)


@dataclass(frozen=True)
class NegativeBinomial(Lognormal):
    """Counts. Their variance is at least Poisson's, unless their course in time shows otherwise."""

    whole: ClassVar[bool] = True
    least_linear: ClassVar[float] = 1.0

    def log_density(self, values: Array, mean: Array, variance: Array) -> Array:
        chance = _log_count_chance(values, *_negative_binomial(mean, variance))
        return np.maximum(chance, np.log(LEAST_CHANCE))

    def within(self, mean: Array, variance: Array, bounds: Bounds) -> Cut:
        low, high = np.ceil(bounds.low - 1e-9), np.floor(bounds.high + 1e-9)
        reach = np.maximum(low, mean) + 8 * np.sqrt(variance) + 8 * variance / (mean + TINY)
        top = np.maximum(np.minimum(high, np.ceil(reach)), low)
        few, moments = (top - low < MOST_TERMS) & (variance > 0.7 * mean), np.empty((3, len(mean)))
        moments[:, few] = _cut_counts(mean[few], variance[few], low[few], top[few])
        moments[:, ~few] = _cut_lognormal(
            mean[~few], variance[~few], low[~few] - 0.5, high[~few] + 0.5
        )
        return Cut(*moments)


@dataclass(frozen=True)
class Normal(Lognormal):
    """Values of either sign. Effects add, and Var x = a + b μ²."""

    additive: ClassVar[bool] = True

    def gain(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def changed(self, mean: Array, effect: Array) -> Array:
        return mean + effect

    def variance(self, mean: Array, doubt: Array | float = 0.0) -> Array:
        return self.linear + self.quadratic * mean.astype(np.float64) ** 2 + doubt + TINY

    def link(self, centre: Array) -> Link:
        unit = np.full(len(centre), np.sqrt(self.linear) + 1e-20)
        return Link(centre, 1e9 * (unit + np.abs(centre)), unit)

    def within(self, mean: Array, variance: Array, bounds: Bounds) -> Cut:
        return Cut(*_cut_normal(mean, variance, *bounds))


Family = Lognormal  # of which the others are variants


def first_family(support: Support, values: Array) -> Family:
    if support.signed:
        return Normal(float(values.var(dtype=np.float64)) + TINY if len(values) else 1.0, 0.0)
    if support.whole:
        return NegativeBinomial()
    positive = values[:: len(values) // FITTED_CELLS + 1]
    positive = positive[positive > 0]
    return Lognormal(0.1 * float(np.median(positive)) if len(positive) else 1.0)


def _negative_binomial(mean: Array, variance: Array) -> tuple[Array, Array]:
    """The r and p of that law, in which P(k + 1) / P(k) = p (r + k) / (k + 1)."""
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
