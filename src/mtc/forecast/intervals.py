"""Intervals of a forecast, from the errors that its forecaster made in the backtest.

    spread² = (k1 |f| + k2 f² + k3 v) (step ahead)^p

Here f is the forecast and v the variance of the series' recent steps. The errors in units of the
spread give the quantiles. They are errors against a plausible history, not the estimated one,
which is too smooth; so the uncertainty of the completed cells is included.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from mtc.core.cells import along, take_dense
from mtc.core.estimate import Block
from mtc.runtime.errors import InputError, MethodNotApplicable

Array = np.ndarray
FEWEST_ERRORS = 3
MOST_ERRORS = 200_000
GROWTHS = (0.0, 0.25, 0.5, 1.0)  # p, from errors that stay level to those of a random walk
BIN_ERRORS = 300
MOST_BINS = 8


def check_level(level: Any) -> None:
    if isinstance(level, bool) or not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(
            f"The 'level' of a forecast must lie between 0 and 1, not {level!r}. Write 90% as 0.9."
        )


def _terms(values: Array, variance: Array) -> Array:
    return np.array([np.abs(values), values**2, np.broadcast_to(variance, values.shape)])


@dataclass(frozen=True, eq=False)
class Band:
    axis: int
    variance: Array  # v, of length one along `axis`
    coefficients: Array  # k
    growth: Array  # for each step ahead
    edges: Array  # of bins of forecast over spread
    ends: Array  # 2 x bins, in spreads
    non_negative: bool

    def around(self, block: Block) -> Block:
        series = (
            *block.selection[: self.axis],
            np.zeros(1, int),
            *block.selection[self.axis + 1 :],
        )
        terms = _terms(block.values, take_dense(self.variance, series))
        growth = along(self.growth[block.selection[self.axis]], self.axis, block.values.ndim)
        spread = np.sqrt(np.tensordot(self.coefficients, terms, 1) * growth)
        bins = np.searchsorted(self.edges, np.abs(block.values) / np.maximum(spread, 1e-100))
        lower, upper = block.values + self.ends[:, bins] * spread
        return block._replace(lower=lower.clip(0) if self.non_negative else lower, upper=upper)


def fit_band(
    rehearsals: list[tuple[Array, Array, Array]], variance: Array, axis: int, horizon: int,
    level: float, non_negative: bool,
) -> Band:  # fmt: skip
    """Each rehearsal has a forecast, what happened (NaN if unknown) and its v."""
    from scipy.optimize import nnls

    columns = []
    for forecast, actual, before in rehearsals:
        steps = np.broadcast_to(
            along(np.arange(forecast.shape[axis]) + 1.0, axis, forecast.ndim), forecast.shape
        )
        kept = np.flatnonzero(~np.isnan(actual) & ((forecast != 0) | (before > 0)))
        kept = np.random.default_rng(0).permutation(kept)[: MOST_ERRORS // len(rehearsals)]
        picked = (
            np.broadcast_to(each, forecast.shape).flat[kept]
            for each in (forecast, actual, before, steps)
        )
        columns.append(np.array(list(picked), np.float64))
    values, actual, before, steps = np.hstack(columns)
    if len(values) < FEWEST_ERRORS:
        raise MethodNotApplicable(
            "The history has too few known cells to measure a forecast's interval. Leave "
            "'level' out."
        )
    errors, terms = actual - values, _terms(values, before)

    def fitted(power: float) -> tuple[float, float, Array, Array]:
        design = (terms * steps**power).T
        spread2 = design @ (1 / (design.mean(0) + 1e-100))
        for _ in range(3):  # least squares on the squared errors, weighted as they vary
            weights = 1 / (spread2 + 0.1 * np.median(spread2) + 1e-100)
            units = np.linalg.norm(design * weights[:, None], axis=0) + 1e-100
            k = nnls(design * weights[:, None] / units, errors**2 * weights)[0] / units
            k += 1e-3 * np.mean(errors**2) / (design.mean(0) + 1e-100)  # so that no spread is nil
            spread2 = design @ k + 1e-200
        # Laplace's likelihood, which a few wild errors do not decide.
        cost = (
            np.log(np.mean(np.abs(errors) / np.sqrt(spread2)) + 1e-100)
            + np.mean(np.log(spread2)) / 2
        )
        return cost, power, k, np.sqrt(spread2)

    _, power, coefficients, spread = min(map(fitted, GROWTHS), key=lambda each: each[0])
    # Beyond the steps that were rehearsed, errors are taken to grow as a random walk's do.
    ahead, longest = np.arange(1.0, horizon + 1), steps.max()
    growth = np.minimum(ahead, longest) ** power * np.maximum(ahead / longest, 1)
    sureness = np.abs(values) / spread
    count = int(np.clip(len(values) // BIN_ERRORS, 1, MOST_BINS))
    edges = np.unique(np.quantile(sureness, np.arange(1, count) / count))
    edges = edges[edges < sureness.max()]
    bins, ends = np.searchsorted(edges, sureness), np.zeros((2, len(edges) + 1))
    for index in np.unique(bins):
        own = errors[bins == index] / spread[bins == index]
        # A shift that all series shared in the backtest may as well go the other way next time.
        own = np.concatenate([own, own - 2 * np.median(own) if len(own) >= BIN_ERRORS else -own])
        ends[:, index] = np.quantile(own, [(1 - level) / 2, (1 + level) / 2], method="weibull")
    ends = np.array([ends[0].clip(max=0), ends[1].clip(min=0)])
    return Band(axis, variance, coefficients, growth, edges, ends, non_negative)
