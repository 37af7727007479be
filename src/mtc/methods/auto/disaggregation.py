"""What the totals say by themselves: each one split among its cells, smoothly along time.

A cell gets its weight (its indicator, or one) times its total's rate: the total over the sum of
the weights. Along time the rate is benchmarked (Denton, JASA 66, 1971; Cholette, 1984): it is the
path with the least squared steps that keeps each period's mean. The path is taken on square roots,
so that it never goes negative.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from mtc.core.cells import Cells
from mtc.core.views import Aggregation, View
from mtc.methods.auto.bridging import bridge_totals
from mtc.methods.indicators import of_closed_bands
from mtc.methods.reconciliation.conditioning import rake
from mtc.methods.reconciliation.constraints import Constraints

Array = np.ndarray
TINY = np.float32(1e-30)
DENSE_ENTRIES = 1 << 20  # of a map from periods to steps; a larger one is solved, not multiplied


def has_runs(grouping: Aggregation) -> bool:
    """Whether each group is a run of consecutive steps."""
    assert grouping.groups is not None
    counted = grouping.groups[grouping.groups >= 0]
    return np.count_nonzero(np.diff(counted)) + 1 == len(np.unique(counted))


class Path:
    """Minimise Σ (x[t+1] - x[t])² such that the mean of x over each period is the given rate."""

    def __init__(self, membership: sparse.csr_array) -> None:
        from scipy.sparse.linalg import splu

        sizes = membership.sum(1)
        self.used, self.steps = np.flatnonzero(sizes), membership.shape[1]
        means = sparse.diags_array(1 / sizes[self.used]) @ membership[self.used].astype(float)
        change = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(self.steps - 1, self.steps))
        guard = -1e-10 * sparse.eye_array(len(self.used))  # periods that overlap may repeat
        self.factors = splu(
            sparse.block_array([[change.T @ change, means.T], [means, guard]], format="csc")
        )
        small = self.steps * len(self.used) <= DENSE_ENTRIES
        self.matrix = self._solve(np.eye(len(self.used))).astype(np.float32) if small else None

    def _solve(self, rates: Array) -> Array:
        target = np.vstack([np.zeros((self.steps, len(rates))), rates.T])
        return self.factors.solve(target)[: self.steps].T

    def through(self, rates: Array, axis: int) -> Array:
        series = np.moveaxis(rates.take(self.used, axis), axis, -1)
        flat = series.reshape(-1, len(self.used))
        path = self._solve(flat).astype(np.float32) if self.matrix is None else flat @ self.matrix
        return np.moveaxis(path.reshape(*series.shape[:-1], self.steps), -1, axis)


@lru_cache(16)
def _path(shape: tuple[int, int], indices: bytes, starts: bytes, weights: bytes) -> Path:
    parts = (
        np.frombuffer(weights),
        np.frombuffer(indices, np.int64),
        np.frombuffer(starts, np.int64),
    )
    return Path(sparse.csr_array(tuple(map(np.copy, parts)), shape=shape))


def path_of(grouping: Aggregation) -> Path:
    matrix = grouping.matrix
    positions = (each.astype(np.int64).tobytes() for each in (matrix.indices, matrix.indptr))
    return _path(matrix.shape, *positions, matrix.data.astype(np.float64).tobytes())


def _smooth(rates: Array, grouping: Aggregation, signed: bool) -> Array:
    path = path_of(grouping)
    if signed:
        return path.through(rates, grouping.mode)
    root = path.through(np.sqrt(rates), grouping.mode)
    floor = np.float32(0.1) * grouping.spread(rates, 0)
    return np.maximum(np.square(np.maximum(root, 0)), floor)


def _resolution(block: Constraints, view: View) -> float:
    """The share of the series that a view tells apart. Each grouping loses at least half."""
    grouped = [each for each in view.aggregations if not block.problem.modes[each.mode].ordered]
    known = np.count_nonzero(~np.isnan(view.likely_totals)) > 0
    return known * float(np.prod([0.5 * len(each) / block.shape[each.mode] for each in grouped]))


def split_totals(block: Constraints, weight: Array | None, level: float, smooth: bool) -> Array:
    """Each cell's part of the view that best tells series apart.

    Blanks are bridged along time, or else left to the next view, and at last set to `level`.
    """
    signed, rate = block.support.signed, np.full(block.shape, np.nan, np.float32)
    weight = None if weight is None else np.broadcast_to(weight, block.shape)
    for view in sorted(block.views, key=lambda view: -_resolution(block, view)):
        if not view.values.size or view.is_balance:
            continue
        totals = of_closed_bands(view, block.problem.modes).likely_totals.astype(np.float32)
        if weight is None or signed:
            sizes = View("", view.aggregations, totals, mean=True).as_sums(
                np.ones([1] * totals.ndim, np.float32)
            )
            totals = totals if weight is None else totals - view.add_up(weight)
        else:
            sizes = view.add_up(weight)
        rates = (totals / np.where(sizes > 0, sizes, np.nan)).astype(np.float32)
        for axis, mode in enumerate(block.problem.modes):
            if mode.ordered and np.isnan(rates).any():
                rates = bridge_totals(rates, axis, signed)
            if (grouping := view.aggregation(axis)) is not None:
                if smooth and mode.ordered and len(mode) > 1 and has_runs(grouping):
                    rates = _smooth(rates, grouping, signed)
                else:
                    rates = grouping.spread(rates, np.nan)
        np.copyto(rate, rates, where=np.isnan(rate))
        if not np.isnan(rate).any():
            break
    else:
        rate = np.nan_to_num(rate, nan=level)
    if weight is None:
        return rate
    return rate + weight if signed else rate * weight


def from_totals(block: Constraints, split: Array) -> Array:
    """The result of `split_totals`, raked to all the views as if no cell had been observed."""
    blind = block.with_observed(Cells.empty(block.shape))
    return blind.dense(rake(blind, split.ravel().take(blind.cells)))
