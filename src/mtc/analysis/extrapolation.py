"""Ways to carry a history forward, and the estimates they give."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtc.core.blocks import split
from mtc.core.cells import Selection
from mtc.core.estimate import Block, CPModel
from mtc.core.problem import take_dense

TUNING_STEPS = 160  # a Gaussian process costs the cube of its steps, for each trial of its kernel
MEMORY_STEPS = 1500


@dataclass(frozen=True, eq=False)
class Repetition:
    """`pattern` repeated along `axis` for `horizon` steps."""

    pattern: np.ndarray
    axis: int
    horizon: int

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = self.pattern.shape
        return (*sizes[: self.axis], self.horizon, *sizes[self.axis + 1 :])

    def block(self, selection: Selection) -> Block:
        period = self.pattern.shape[self.axis]
        series = take_dense(self.pattern, with_axis(selection, self.axis, np.arange(period)))
        return Block(selection, series.take(selection[self.axis] % period, self.axis))

    def blocks(self) -> Iterator[Block]:
        return (self.block(selection) for selection in split(self.shape))


@dataclass(frozen=True, eq=False)
class NonNegative:
    """A CP model with its negative values raised to zero."""

    model: CPModel

    @property
    def shape(self) -> tuple[int, ...]:
        return self.model.shape

    def block(self, selection: Selection) -> Block:
        return Block(selection, np.maximum(self.model.block(selection).values, 0))

    def blocks(self) -> Iterator[Block]:
        return (self.block(selection) for selection in split(self.shape))


def with_axis(items: Sequence[Any], axis: int, item: Any) -> tuple[Any, ...]:
    """`items`, one for each mode, with that of `axis` replaced."""
    return (*items[:axis], item, *items[axis + 1 :])


def repeat_cycles(
    history: np.ndarray, axis: int, horizon: int, period: int, cycles: int
) -> Repetition:
    """Repeat the mean of the last `cycles` cycles, or of as many as `history` holds."""
    steps = np.moveaxis(history, axis, 0)
    cycles = min(cycles, len(steps) // period)
    recent = steps[len(steps) - cycles * period :].reshape(cycles, period, *steps.shape[1:])
    pattern = np.ascontiguousarray(np.moveaxis(recent.mean(axis=0), 0, axis))
    return Repetition(pattern, axis, horizon)


def extend_factor(factor: np.ndarray, horizon: int, periods: Sequence[int] = ()) -> np.ndarray:
    """The next rows of a time factor, by a Gaussian process: RBF, white noise and any `periods`.

    The columns share one kernel. That makes the forecast linear in the factor, so components
    that cancel each other in the past also cancel in the future.
    """
    # scikit-learn is slow to import
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, ConstantKernel, ExpSineSquared, WhiteKernel
    from threadpoolctl import threadpool_limits

    past = np.asarray(factor[-MEMORY_STEPS:], np.float64)
    centre, spread = past.mean(axis=0), past.std(axis=0)
    scaled = (past - centre) / np.where(spread > 0, spread, 1)
    steps = np.arange(len(past) + horizon, dtype=float)[:, None]

    kernel = RBF(max(2.0, len(past) / 10), (1.0, 10.0 * len(past)))
    if periods:
        kernel = ConstantKernel(0.5, (1e-3, 1e2)) * kernel
    for period in periods:
        rhythm = ExpSineSquared(1.0, period, (0.2, 10.0), periodicity_bounds="fixed")
        kernel += ConstantKernel(0.3, (1e-4, 1e2)) * rhythm
    kernel += WhiteKernel(0.3, (1e-4, 10.0))

    # Small matrices run faster on one thread, and a setting that ends on its bound is no fault.
    with threadpool_limits(1, "blas"), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        rows = _tuning_rows(len(past))
        process = GaussianProcessRegressor(kernel).fit(steps[rows], scaled[rows])
        if len(rows) < len(past):
            process = GaussianProcessRegressor(process.kernel_, optimizer=None)
            process.fit(steps[: len(past)], scaled)
        return centre + spread * process.predict(steps[len(past) :]).reshape(horizon, -1)


def _tuning_rows(length: int) -> np.ndarray:
    """The latest steps, which show short rhythms, and a scatter of earlier ones for long ones."""
    if length <= TUNING_STEPS:
        return np.arange(length)
    half = TUNING_STEPS // 2
    earlier = np.random.default_rng(0).choice(length - half, half, replace=False)
    return np.concatenate([np.sort(earlier), np.arange(length - half, length)])
