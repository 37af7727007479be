"""The estimate that the totals give by themselves, with no observed cell."""

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import View, along
from mtc.methods.reconciliation.patch import Patch, add_up, spread


def _rates(view: View) -> np.ndarray:
    """The mean of the cells in each total."""
    rates = view.totals.astype(np.float32)
    for each in view.aggregations:
        rates = rates / along(
            np.where(each.sizes, each.sizes, np.nan).astype(np.float32), each.mode, rates.ndim
        )
    return rates


def _interpolate(rates: np.ndarray, axis: int, groups: np.ndarray) -> np.ndarray:
    """From groups of steps to steps, linearly between the groups' centres."""
    steps, counted = np.arange(len(groups)), groups >= 0
    count = rates.shape[axis]
    sizes = np.bincount(groups[counted], minlength=count)
    centres = np.bincount(groups[counted], steps[counted], count) / np.maximum(sizes, 1)
    order = np.flatnonzero(sizes)[np.argsort(centres[sizes > 0])]
    series = np.moveaxis(rates.take(order, axis), axis, -1)
    position = np.interp(steps, centres[order], np.arange(len(order)))
    before = position.astype(int)
    share = (position - before).astype(np.float32)
    after = np.minimum(before + 1, len(order) - 1)
    return np.moveaxis(
        series.take(before, -1) * (1 - share) + series.take(after, -1) * share, -1, axis
    )


def _bridge(series: np.ndarray) -> np.ndarray:
    """Each blank filled from the nearest known values on either side, along the last axis."""
    steps, known = np.arange(series.shape[-1]), ~np.isnan(series)
    last = len(steps) - 1
    before = np.maximum.accumulate(np.where(known, steps, 0), -1)
    after = np.minimum.accumulate(np.where(known, steps, last)[..., ::-1], -1)[..., ::-1]
    left, right = np.take_along_axis(series, before, -1), np.take_along_axis(series, after, -1)
    share = ((steps - before) / np.maximum(after - before, 1)).astype(np.float32)
    between = left + (right - left) * share
    return np.where(np.isnan(between), np.fmax(left, right), between)


def _resolution(patch: Patch, view: View) -> float:
    """The share of the series that a view tells apart."""
    grouped = [each for each in view.aggregations if not patch.modes[each.mode].ordered]
    return float(np.prod([0.5 * len(each) / patch.shape[each.mode] for each in grouped]))


def shares(patch: Patch, level: float, smooth: bool) -> np.ndarray:
    """Each cell's even share of the view that best tells series apart, smoothed along time or not.

    Blanks are bridged along time, or else left to the next view, and at last set to `level`.
    """
    start = np.full(patch.shape, np.nan, np.float32)
    for view in sorted(patch.views, key=lambda view: -_resolution(patch, view)):
        if not view.values.size:
            continue
        rates = _rates(view)
        for axis, mode in enumerate(patch.modes):
            each = view.aggregation(axis)
            if mode.ordered and np.isnan(rates).any():
                rates = np.moveaxis(_bridge(np.moveaxis(rates, axis, -1)), -1, axis)
            if each is None:
                continue
            assert each.groups is not None
            if smooth and mode.ordered and _contiguous(each.groups):
                rates = _interpolate(rates, axis, each.groups)
            else:
                rates = spread(View(view.name, (each,), rates), rates, np.nan)
        np.copyto(start, rates, where=np.isnan(start))
        if not np.isnan(start).any():
            return start
    return np.nan_to_num(start, nan=level)


def _contiguous(groups: np.ndarray) -> bool:
    counted = groups[groups >= 0]
    return np.count_nonzero(np.diff(counted)) + 1 == len(np.unique(counted))


def from_totals(patch: Patch, smooth: np.ndarray) -> np.ndarray:
    """The smooth shares, roughly raked to all the totals."""
    return patch.with_observed(Cells.empty(patch.shape)).rake(smooth, rough=True)


def elastic(
    patch: Patch, stepped: np.ndarray, smooth: np.ndarray, base: np.ndarray, time: int
) -> np.ndarray:
    """Like `base`, but a group's swings go to its members by their variance, not their size."""
    views = [view for view in patch.views if view.aggregation(time) is None]
    if not views or len(views) == len(patch.views):
        return base
    jumps = np.square(np.diff(stepped, axis=time)).sum(time, keepdims=True)
    size = np.abs(stepped)
    variance = size * (jumps / (size.sum(time, keepdims=True) + np.float32(1e-30)))
    view = views[0]
    swings = add_up(view, base - stepped) / (add_up(view, variance) + np.float32(1e-30))
    return stepped + variance * spread(view, swings, 0)
