"""Held-out errors set each cell's spread and the ends of its interval.

    log |x - estimate| ≈ log (the model's spread) + γ · (contexts, |contrasts|, log freedom)

gives the spread, and the errors in units of it give the quantiles. That is normalised conformal
prediction (Lei and others, JASA 113, 2018), by bins of estimate over spread.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from mtc.core.ranges import Bounds
from mtc.methods.auto.correction import Features
from mtc.methods.uncertainty.quantiles import SCORES, ErrorTable

Array = np.ndarray
MOST_BINS = 12
TAIL_CELLS = 30  # of a bin, outside its interval: with fewer its ends would be noise
BEYOND_SEEN = 1.0  # a logarithm of the spread may pass the greatest held-out one by this much
USUAL = 0.98  # the quantile beyond which a contrast widens a spread no further
ROUNDING = 2e-5  # of an estimate: errors smaller than this are not told apart


def _design(features: Features, limits: Array) -> Array:
    contrasts = np.minimum(np.abs(features.contrasts), limits)
    return np.vstack(
        [features.contexts, contrasts, np.log(features.freedom + np.float32(1e-4))[None]]
    )


@dataclass(frozen=True, eq=False)
class Calibration:
    coefficients: Array  # γ
    limits: Array  # of the contrasts
    span: tuple[float, float]  # of the logarithm
    table: ErrorTable
    ends: Array  # 2 x bins, in spreads

    def spread(self, features: Features) -> Array:
        return features.guess * np.exp(
            np.clip(self.coefficients @ _design(features, self.limits), *self.span)
        )

    def interval(self, values: Array, spread: Array) -> Bounds:
        return _interval(values, self.ends.take(self.table.bins(values, spread), 1) * spread)


def _interval(values: Array, offsets: Array) -> Bounds:
    least = ROUNDING * np.abs(values)
    return Bounds(values + np.minimum(offsets[0], -least), values + np.maximum(offsets[1], least))


def _quantiles(values: Array, weights: Array, chances: Array) -> Array:
    order = np.argsort(values)
    running = np.cumsum(weights[order])
    return values[order[np.searchsorted(running, chances * running[-1]).clip(max=len(order) - 1)]]


def calibrate(
    features: Features, values: Array, truth: Array, proven: Bounds, weights: Array, level: float
) -> tuple[Calibration, Array, Array]:
    """The calibration fitted to out-of-fold `values`, their spreads, and which are covered."""
    limits = np.quantile(np.abs(features.contrasts), USUAL, 1, keepdims=True).astype(np.float32)
    errors, design = truth - values, _design(features, limits).astype(np.float64)
    floor = 1e-3 * np.minimum(np.abs(errors).mean(), np.abs(values) + features.scale) + 1e-30
    sizes = np.log((np.abs(errors) + floor) / features.guess, dtype=np.float64)
    # The constant comes first. A few cells cannot tell the other terms.
    penalty = np.diag([1e-9, *[10 + 10_000 / len(values)] * (len(design) - 1)])
    coefficients = np.linalg.solve(design @ design.T + penalty, design @ sizes)
    fitted = coefficients @ design
    # From the typical error to the root mean square, as the large cells have it. The regression
    # is wild for a few odd cells, so no spread counts for more than an error could be.
    most = np.minimum(proven.high - proven.low, np.abs(errors).max())
    counted = np.minimum(features.guess * np.exp(fitted), most) ** 2
    shift = (
        np.log((weights @ errors.astype(float) ** 2 + 1e-100) / (weights @ counted + 1e-100)) / 2
    )
    coefficients[0] += shift
    fitted += shift
    spread = features.guess * np.exp(fitted)
    span = float(fitted.min()), float(fitted.max() + BEYOND_SEEN)

    count = int(np.clip(len(values) * max(1 - level, 0.01) // TAIL_CELLS, 1, MOST_BINS))
    sureness = np.abs(values) / spread
    edges = np.unique(np.quantile(sureness, np.arange(1, count) / count))
    edges = edges[edges < sureness.max()]
    bins = np.searchsorted(edges, sureness)
    tails = np.concatenate([np.linspace(0.5, 0.05, 181), np.geomspace(0.049, 1e-4, 60), [0]])
    ends, table = np.zeros((2, len(tails), len(edges) + 1)), np.zeros((len(edges) + 1, len(SCORES)))
    for index in np.unique(bins):
        bin_errors = errors[bins == index] / spread[bins == index], weights[bins == index]
        ends[:, :, index] = _quantiles(*bin_errors, np.array([tails, 1 - tails]))
        table[index] = _quantiles(*bin_errors, ndtr(SCORES))

    def covered(tail: int) -> Array:
        low, high = _interval(values, ends[:, tail].take(bins, 1) * spread)
        return (low.clip(*proven) <= truth) & (truth <= high.clip(*proven))

    # Many cells are exactly zero, so coverage is measured rather than read off the tails. The
    # cells that set each bin's ends are sure to be inside them, so the target is raised.
    wanted = min(level + 2 * count / (len(values) + 1), 1.0) * weights.sum()
    first, last = 0, len(tails) - 1
    while first < last:
        middle = (first + last) // 2
        first, last = (first, middle) if covered(middle) @ weights >= wanted else (middle + 1, last)
    calibration = Calibration(
        coefficients.astype(np.float32),
        limits,
        span,
        ErrorTable(edges, table),
        ends[:, first].astype(np.float32),
    )
    return calibration, spread, covered(first)
