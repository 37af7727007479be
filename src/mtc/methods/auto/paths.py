"""Each series' own level and its own path in time, on the scale z of the family's link:

    z[t] = level + path[t] + noise[t],      Cov(path[s], path[t]) = σ² exp(-|s - t| / ℓ).

The variances of path and noise are multiplied by a power of the series' size, and by a volatility
of its own, which makes them Student's t. A Kalman filter gives the likelihood, and a smoother the
law of the hidden cells (Rauch, Tung and Striebel, AIAA Journal 3, 1965).
"""

from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, logit

from mtc.runtime.compiling import compiled

Array = np.ndarray
FLOOR = 1e-10  # of a variance of z
MOST_STEPS = 25  # of the search for the likeliest parameters


class Sites(NamedTuple):
    """Known values of z, series after series."""

    starts: Array
    steps: Array
    z: Array
    counting: Array  # the variance of z that a = 1 gives
    vagueness: Array  # its further variance, where only a range is known
    sizes: Array  # of each series, over a typical one
    centres: Array  # where each one's level is expected
    bends: Array  # 1 where its z is a logarithm, and 0 where it is linear
    spreads: Array  # its level's variance, over τ²
    units: Array | float = np.inf  # its indicators' weight, such as its establishments


@compiled
def _filter(
    starts: Array, steps: Array, z: Array, noise: Array, paths: Array, decay: float
) -> Array:
    """With K the covariance of path and noise: z' K⁻¹ z, 1' K⁻¹ z, 1' K⁻¹ 1 and log det K."""
    sums = np.zeros((4, len(paths)))
    for series in range(len(paths)):
        mean, ones, variance = 0.0, 0.0, paths[series]
        for site in range(starts[series], starts[series + 1]):
            if site > starts[series]:
                rho = np.exp((steps[site - 1] - steps[site]) * decay)
                mean, ones = rho * mean, rho * ones
                variance = rho * rho * variance + (1 - rho * rho) * paths[series]
            total = variance + noise[site]
            innovation, of_ones = z[site] - mean, 1 - ones
            sums[0, series] += innovation * innovation / total
            sums[1, series] += innovation * of_ones / total
            sums[2, series] += of_ones * of_ones / total
            sums[3, series] += np.log(total)
            mean, ones = mean + variance / total * innovation, ones + variance / total * of_ones
            variance *= noise[site] / total
    return sums


class Smoothed(NamedTuple):
    """The normal law of level + path at some cells. Between a cell and the `following` one of its
    series, the path's covariance is its `gain` times that one's `variance`."""

    mean: Array
    variance: Array  # of the path, if the level were known
    loading: Array  # how far one standard deviation of the level moves it
    gain: Array
    following: Array  # -1 for the last


@compiled
def smooth(
    series: tuple, evidence: tuple, priors: tuple, decay: float, slots: Array, out: Smoothed
) -> None:
    """Fill `out` for the cells that have `slots` in it. `evidence` is the precision of each cell's
    z, and that times z. `priors` are each series' level, its variance, and the path's."""
    (starts, order, steps), (precision, pull), (levels, doubts, paths) = series, evidence, priors
    one_step, longest = np.exp(-decay), 0
    for index in range(len(paths)):  # an array's `max` is slow to compile
        longest = max(longest, starts[index + 1] - starts[index])
    work = np.zeros((5, longest))  # `ones` is the mean if every z were 1
    rho, ahead, mean, ones, variance = work[0], work[1], work[2], work[3], work[4]
    for index in range(len(paths)):
        first, count = starts[index], starts[index + 1] - starts[index]
        for step in range(count):
            cell, gap = order[first + step], steps[first + step] - steps[first + step - 1]
            rho[step] = 0.0 if step == 0 else one_step if gap == 1 else np.exp(-gap * decay)
            ahead[step] = paths[index] + rho[step] ** 2 * (variance[step - 1] - paths[index])
            kept = 1 / (1 + precision[cell] * ahead[step])
            mean[step] = (rho[step] * mean[step - 1] + ahead[step] * pull[cell]) * kept
            ones[step] = (rho[step] * ones[step - 1] + ahead[step] * precision[cell]) * kept
            variance[step] = ahead[step] * kept
        level_precision, level, following, gain = (
            1 / doubts[index],
            levels[index] / doubts[index],
            -1,
            0.0,
        )
        for step in range(count - 1, -1, -1):
            cell = order[first + step]
            if step < count - 1:
                smoother_gain = variance[step] * rho[step + 1] / ahead[step + 1]
                mean[step] += smoother_gain * (mean[step + 1] - rho[step + 1] * mean[step])
                ones[step] += smoother_gain * (ones[step + 1] - rho[step + 1] * ones[step])
                variance[step] += (
                    smoother_gain * smoother_gain * (variance[step + 1] - ahead[step + 1])
                )
                gain *= smoother_gain
            level_precision += precision[cell] * (1 - ones[step])
            level += pull[cell] - precision[cell] * mean[step]
            if slots[cell] >= 0:
                out.gain[slots[cell]], out.following[slots[cell]] = gain, following
                following, gain = slots[cell], 1.0
        for step in range(count):
            slot = slots[order[first + step]]
            if slot >= 0:
                out.mean[slot] = mean[step] + (1 - ones[step]) * level / level_precision
                out.variance[slot] = max(variance[step], 0.0)
                out.loading[slot] = (1 - ones[step]) / np.sqrt(level_precision)


@compiled
def times_covariance(law: Smoothed, vector: Array) -> Array:
    earlier, level, later = np.zeros((3, len(vector)))
    for cell in range(len(vector)):
        earlier[cell] += vector[cell]
        level[cell] += law.loading[cell] * vector[cell]
        after = law.following[cell]
        if after >= 0:
            earlier[after], level[after] = law.gain[cell] * earlier[cell], level[cell]
    for cell in range(len(vector) - 1, -1, -1):
        after = law.following[cell]
        if after >= 0:
            later[cell] = law.gain[cell] * (later[after] + law.variance[after] * vector[after])
            level[cell] = level[after]
    return law.variance * earlier + later + law.loading * level


@dataclass(frozen=True)
class Memory:
    variance: float  # of path and noise together, in a series of typical size
    lasting: float  # the path's share of it
    length: float  # ℓ, in steps
    exponent: float  # that variance falls as the series' size to this power
    counting: float  # a
    levels: float  # τ²
    centre: float  # of the levels, whose logarithms lie below those of their means
    freedom: float  # of Student's t, less two
    sampling: float = 0.0  # κ: the level of a series of n units has the variance τ² (1 + κ / n)

    def parts(self, sizes: Array) -> tuple[Array, Array]:
        """Each series' variance of its path, and of its noise."""
        variance = self.variance * sizes**-self.exponent + FLOOR
        return self.lasting * variance, (1 - self.lasting) * variance

    def _within(self, sites: Sites) -> tuple[Array, ...]:
        """By series: its squared surprises around its own mean, that mean, its variance, the
        degrees of freedom and log det K."""
        paths, noise = self.parts(sites.sizes)
        counts = np.diff(sites.starts)
        noise = noise.repeat(counts) + self.counting * sites.counting + sites.vagueness
        squares, pull, precision, log_det = _filter(*sites[:3], noise, paths, 1 / self.length)
        mean = pull / (precision + 1e-300)
        return (
            (squares - pull * mean).clip(0),
            mean,
            1 / (precision + 1e-300),
            (counts - 1).clip(0),
            log_det,
        )

    def volatility(self, sites: Sites) -> Array:
        squares, _, _, free, _ = self._within(sites)
        return (self.freedom + squares) / (self.freedom + free)

    def level_priors(self, sites: Sites) -> tuple[Array, Array]:
        """The prior mean and variance of each series' level.

        A wider lognormal keeps its mean, so its logarithms lie lower.
        """
        level_variance = self.levels * (1 + self.sampling / sites.units)
        centres = sites.centres + (self.centre - (level_variance - self.levels) / 2) * sites.bends
        return centres, level_variance * sites.spreads + FLOOR

    def surprise(self, sites: Sites) -> float:
        """Minus the log likelihood, of series that each have a site."""
        squares, mean, variance, free, log_det = self._within(sites)
        half, centres, doubts = self.freedom / 2 + 1, *self.level_priors(sites)
        within = log_det - np.log(variance) + free * np.log(half - 1)
        within += (2 * half + free) * np.log1p(squares / self.freedom)
        within -= 2 * (gammaln(half + free / 2) - gammaln(half))
        doubts = doubts + variance * (self.freedom + squares) / (self.freedom + free)
        return float(np.sum(within + np.log(doubts) + (mean - centres) ** 2 / doubts) / 2)


def fit_memory(
    sites: Sites, first: Memory, leeway: Array, longest: float, additive: bool
) -> Memory:
    """The likeliest memory, under normal priors around `first` with standard deviations `leeway`.

    Those are of the logarithms, but for the logit of `lasting`, `exponent`, `centre` and κ.
    """
    from scipy.optimize import minimize

    centre = np.log(np.abs(astuple(first)) + 1e-300)
    centre[[1, 3, 6, 8]] = logit(first.lasting), first.exponent, first.centre, first.sampling
    unit = np.minimum(leeway, 1)

    def memory(change: Array) -> Memory:
        free = centre + change * unit
        value = np.exp(free)
        value[[1, 3, 6, 8]] = expit(free[1]), free[3], free[6], free[8]
        return Memory(*value.tolist())

    def cost(change: Array) -> float:
        value = memory(change).surprise(sites) + np.sum((change * unit / leeway) ** 2) / 2
        return float(value) / np.sqrt(len(sites.z) + 1)

    reach = 4 * leeway / unit
    options = {"maxiter": MOST_STEPS, "ftol": 1e-5, "eps": 1e-5}
    bounds = np.column_stack([-reach, reach])
    bounds[2, 1] = np.log(longest / first.length) / unit[2]
    bounds[7, 0] = 0  # with fewer degrees of freedom, two equal figures would mean certainty
    bounds[3, int(additive)] = 0  # large series vary by more, and by a smaller share
    bounds[8, 0] = 0
    optimum = minimize(
        cost, np.zeros(len(centre)), method="L-BFGS-B", bounds=bounds, options=options
    )
    return memory(optimum.x)
