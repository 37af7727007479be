"""Ways to carry a history forward, and the estimates they give."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtc.core.blocks import split
from mtc.core.cells import Selection, take_dense
from mtc.core.estimate import Block, CPModel

TUNING_STEPS = 160  # a Gaussian process costs the cube of its steps, for each trial of its kernel
MEMORY_STEPS = 1500


@dataclass(frozen=True, eq=False)
class Continuation:
    """Each future step as a weighted sum of the `recent` ones, alike for every series."""

    recent: np.ndarray
    axis: int
    weights: np.ndarray  # future steps by recent steps

    @property
    def shape(self) -> tuple[int, ...]:
        return with_axis(self.recent.shape, self.axis, len(self.weights))

    def block(self, selection: Selection) -> Block:
        steps = np.arange(self.weights.shape[1])
        series = take_dense(self.recent, with_axis(selection, self.axis, steps))
        values = np.tensordot(series, self.weights[selection[self.axis]], (self.axis, 1))
        return Block(selection, np.moveaxis(values, -1, self.axis))

    def blocks(self) -> Iterator[Block]:
        return (self.block(selection) for selection in split(self.shape))


@dataclass(frozen=True, eq=False)
class NonNegative:
    """A forecast with its negative values raised to zero."""

    estimate: CPModel | Continuation

    @property
    def shape(self) -> tuple[int, ...]:
        return self.estimate.shape

    def block(self, selection: Selection) -> Block:
        return Block(selection, np.maximum(self.estimate.block(selection).values, 0))

    def blocks(self) -> Iterator[Block]:
        return (self.block(selection) for selection in split(self.shape))


def with_axis(items: Sequence[Any], axis: int, item: Any) -> tuple[Any, ...]:
    """`items`, one for each mode, with that of `axis` replaced."""
    return (*items[:axis], item, *items[axis + 1 :])


def cycle_weights(length: int, horizon: int, period: int, cycles: int) -> np.ndarray:
    """Repeat the mean of the last `cycles` cycles, or of as many as `length` steps hold."""
    steps = np.arange(length) - length
    counted = steps >= -min(cycles, length // period) * period
    same_phase = counted & ((np.arange(horizon)[:, None] - steps) % period == 0)
    return same_phase / same_phase.sum(axis=1, keepdims=True)


def extend_factor(factor: np.ndarray, horizon: int, periods: Sequence[int] = ()) -> np.ndarray:
    """The next rows of a time factor: by the paper's kernel or, given `periods`, by ours.

    The columns share one kernel. That makes the forecast linear in the factor, so components
    that cancel each other in the past also cancel in the future.
    """
    past = np.asarray(factor[-MEMORY_STEPS:], np.float64)
    centre, spread = past.mean(axis=0), past.std(axis=0)
    scaled = (past - centre) / np.where(spread > 0, spread, 1)
    kernel = _drifting_kernel(len(past), periods) if periods else _published_kernel(len(past))
    return centre + spread * _predict(kernel, scaled, scaled, horizon)


def process_weights(
    recent: np.ndarray, axis: int, horizon: int, periods: Sequence[int]
) -> np.ndarray:
    """The weights of the one Gaussian process that best describes all the series of `recent`."""
    length = recent.shape[axis]
    gram = np.zeros((length, length))
    for selection in split(recent.shape, whole=(axis,)):
        series = np.moveaxis(take_dense(recent, selection), axis, -1).reshape(-1, length)
        series = series - series.mean(axis=1, keepdims=True, dtype=np.float64)
        gram += series.T @ series
    # The likelihood sees the series only through this matrix, so its root can stand for them.
    variances, directions = np.linalg.eigh(gram * length**2 / (np.trace(gram) or 1))
    stand_ins = directions * np.sqrt(np.maximum(variances, 0))
    kernel = _drifting_kernel(length, [period for period in periods if period < length])
    return _predict(kernel, stand_ins, np.eye(length) - 1 / length, horizon) + 1 / length


def _published_kernel(length: int) -> Any:
    from sklearn.gaussian_process.kernels import RBF, WhiteKernel  # slow to import

    return RBF(max(2.0, length / 10), (1.0, 10.0 * length)) + WhiteKernel(0.3, (1e-4, 10.0))


def _drifting_kernel(length: int, periods: Sequence[int]) -> Any:
    """A level and rhythms that wander. An RBF forgets the last level too soon for real series."""
    from sklearn.gaussian_process.kernels import ConstantKernel, ExpSineSquared, Matern, WhiteKernel

    level = Matern(length / 2, (0.5, 100.0 * length), nu=0.5)
    kernel = ConstantKernel(0.5, (1e-3, 1e2)) * level + WhiteKernel(0.3, (1e-4, 10.0))
    for period in periods:
        rhythm = ExpSineSquared(1.0, period, (0.2, 10.0), periodicity_bounds="fixed")
        drift = Matern(10.0 * period, (2.0 * period, 1e3 * period), nu=0.5)
        kernel += ConstantKernel(0.3, (1e-4, 1e2)) * rhythm * drift
    return kernel


def _predict(kernel: Any, examples: np.ndarray, past: np.ndarray, horizon: int) -> np.ndarray:
    """Tune `kernel` on the columns of `examples`, then continue those of `past`."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.gaussian_process import GaussianProcessRegressor
    from threadpoolctl import threadpool_limits

    steps = np.arange(len(past) + horizon, dtype=float)[:, None]
    rows = _tuning_rows(len(past))
    # Small matrices run faster on one thread, and a setting that ends on its bound is no fault.
    with threadpool_limits(1, "blas"), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        tuned = GaussianProcessRegressor(kernel).fit(steps[rows], examples[rows]).kernel_
        process = GaussianProcessRegressor(tuned, optimizer=None).fit(steps[: len(past)], past)
        return process.predict(steps[len(past) :]).reshape(horizon, -1)


def _tuning_rows(length: int) -> np.ndarray:
    """The latest steps, which show short rhythms, and a scatter of earlier ones for long ones."""
    if length <= TUNING_STEPS:
        return np.arange(length)
    half = TUNING_STEPS // 2
    earlier = np.random.default_rng(0).choice(length - half, half, replace=False)
    return np.concatenate([np.sort(earlier), np.arange(length - half, length)])
