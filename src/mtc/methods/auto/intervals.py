"""90% intervals: a regression gives each cell's spread, and held-out errors give the quantiles."""

from dataclasses import dataclass

import numpy as np

from mtc.methods.auto.correction import Features

Array = np.ndarray
COVERAGE = 0.9
MOST_COVERAGE = 0.915
CELLS_A_BIN = 300
ROUNDING = np.float32(2e-5)  # of a total, which reconciliation meets only so closely


def _design(found: Features) -> Array:
    return np.vstack([found.contexts, np.abs(found.directions), np.log(found.slack + 1e-4)[None]])


@dataclass(frozen=True, eq=False)
class Calibration:
    coefficients: Array  # of the logarithm of the spread
    span: Array  # the least and greatest logarithm seen, which prediction does not pass
    edges: Array  # of bins of spread over value: skew differs between sure and unsure cells
    quantiles: Array  # 2 x bins, in spreads

    def offsets(self, found: Features, values: Array) -> Array:
        """2 x cells: from each value to the ends of its interval."""
        spread = np.exp(np.clip(self.coefficients @ _design(found), *self.span))
        return self.quantiles.take(np.searchsorted(self.edges, np.abs(values) / spread), 1) * spread


def bounds(values: Array, offsets: Array, most: Array, signed: bool) -> tuple[Array, Array]:
    """`most` is what the cell's tightest total leaves, which no non-negative cell exceeds."""
    rounding = ROUNDING * np.abs(values)
    lower = values + np.minimum(offsets[0], -rounding)
    upper = values + np.maximum(offsets[1], rounding)
    if signed:
        return lower, upper
    return np.clip(lower, 0, most * (1 - ROUNDING)), np.minimum(upper, most + rounding)


def target_coverage(certain: float) -> float:
    """The share of uncertain cells to cover, when the totals fix a share `certain` of all.

    Fixed cells are always covered, and the promise is about all hidden cells together.
    """
    return float(np.clip((MOST_COVERAGE - certain) / max(1 - certain, 1e-9), 0.5, COVERAGE))


def calibrate(
    found: Features, values: Array, truth: Array, most: Array, weights: Array,
    target: float, signed: bool,
) -> tuple[Calibration, Array]:  # fmt: skip
    """From out-of-fold `values`. Also says which of these cells their intervals cover."""
    errors, design = truth - values, _design(found).astype(np.float64)
    floor = 1e-3 * np.minimum(np.abs(errors).mean(), np.abs(values) + found.lever) + 1e-30
    sizes = np.log(np.abs(errors) + floor, dtype=np.float64)
    # The constant and the cell's size come first. A few cells cannot tell the other terms.
    penalty = np.diag([1e-9, 3.0, *[3 + 3000 / len(values)] * (len(design) - 2)])
    coefficients = np.linalg.solve(design @ design.T + penalty, design @ sizes).astype(np.float32)
    fitted = coefficients @ design
    span = np.array([fitted.min(), fitted.max() + 3], np.float32)
    spread = np.exp(fitted).astype(np.float32)
    count = int(np.clip(len(values) // CELLS_A_BIN, 1, 12))
    sureness = np.abs(values) / spread
    edges = np.unique(np.quantile(sureness, np.arange(1, count) / count))
    edges = edges[edges < sureness.max()].astype(np.float32)
    bins = np.searchsorted(edges, sureness)
    tails = np.linspace(0.5, 0, 201)
    table = np.zeros((2, len(tails), len(edges) + 1), np.float32)
    for index in np.unique(bins):
        own = bins == index
        table[:, :, index] = np.quantile(
            errors[own] / spread[own],
            [tails, 1 - tails],
            weights=weights[own],
            method="inverted_cdf",
        )
    # Many cells are exactly zero, so coverage is measured rather than read off the tails.
    wanted = target + (1 - target) * min(count / len(values), 1)  # these cells set the tails
    for quantiles in table.swapaxes(0, 1):
        lower, upper = bounds(values, quantiles.take(bins, 1) * spread, most, signed)
        covered = (lower <= truth) & (truth <= upper)
        if covered @ weights >= wanted * weights.sum():
            break
    return Calibration(coefficients, span, edges, quantiles.copy()), covered
