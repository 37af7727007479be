"""The estimates of a cell that format 1's `auto` blends, and its surroundings. Frozen."""

import numpy as np

from mtc.core.cells import Cells, along
from mtc.storage.format1.patch import Patch, Totals

Array = np.ndarray
TINY = np.float32(1e-30)
NEIGHBOURS = {"near": np.array([1, 0.3], "f4"), "around": np.linspace(1, 0.1, 8, dtype="f4")}


def _interpolate(rates: Array, axis: int, groups: Array, sizes: Array) -> Array:
    steps, counted = np.arange(len(groups)), groups >= 0
    centres = np.bincount(groups[counted], steps[counted], len(sizes)) / np.maximum(sizes, 1)
    order = np.flatnonzero(sizes)[np.argsort(centres[sizes > 0])]
    position = np.interp(steps, centres[order], np.arange(len(order)))
    before = position.astype(int)
    after = np.minimum(before + 1, len(order) - 1)
    share = along((position - before).astype(np.float32), axis, rates.ndim)
    return rates.take(order[before], axis) * (1 - share) + rates.take(order[after], axis) * share


def _bridge(series: Array) -> Array:
    steps, known = np.arange(series.shape[-1]), ~np.isnan(series)
    before = np.maximum.accumulate(np.where(known, steps, 0), -1)
    after = np.minimum.accumulate(np.where(known, steps, steps[-1])[..., ::-1], -1)[..., ::-1]
    left, right = np.take_along_axis(series, before, -1), np.take_along_axis(series, after, -1)
    share = ((steps - before) / np.maximum(after - before, 1)).astype(np.float32)
    between = left + (right - left) * share
    return np.where(np.isnan(between), np.fmax(left, right), between)


def shares(patch: Patch, ordered: list[int], level: float, smooth: bool) -> Array:
    def resolution(view: Totals) -> float:
        axes = [axis for axis in view.maps if axis not in ordered]
        return float(np.prod([0.5 * view.values.shape[a] / patch.shape[a] for a in axes]))

    start = np.full(patch.shape, np.nan, np.float32)
    for view in sorted(patch.views, key=lambda view: -resolution(view)):
        if not view.values.size:
            continue
        rates = view.values.astype(np.float32)
        for axis in view.maps:
            sizes = np.where(view.sizes(axis), view.sizes(axis), np.nan).astype(np.float32)
            rates = rates / along(sizes, axis, rates.ndim)
        for axis in range(rates.ndim):
            if axis in ordered and np.isnan(rates).any():
                rates = np.moveaxis(_bridge(np.moveaxis(rates, axis, -1)), -1, axis)
            if (groups := view.maps.get(axis)) is not None:
                counted = groups[groups >= 0]
                runs = np.count_nonzero(np.diff(counted)) + 1 == len(np.unique(counted))
                if smooth and axis in ordered and runs:
                    rates = _interpolate(rates, axis, groups, view.sizes(axis))
                else:
                    rates = view.spread(rates, np.nan, [axis])
        np.copyto(start, rates, where=np.isnan(start))
    return np.nan_to_num(start, nan=level)


def elastic(patch: Patch, stepped: Array, base: Array, time: int) -> Array:
    views = [view for view in patch.views if time not in view.maps]
    if not views or len(views) == len(patch.views):
        return base
    jumps, size = np.square(np.diff(stepped, axis=time)).sum(time, keepdims=True), np.abs(stepped)
    variance = size * (jumps / (size.sum(time, keepdims=True) + TINY))
    swings = views[0].add_up(base - stepped) / (views[0].add_up(variance) + TINY)
    return stepped + variance * views[0].spread(swings, 0)


def echoed(patch: Patch, ordered: list[int], start: Array, raked: Array, rounds: int) -> Array:
    grouped = {axis for view in patch.views for axis in view.maps}
    axes = tuple(set(range(raked.ndim)) - grouped - set(ordered))
    tiny = np.float32(1e-3) * raked.mean() + TINY
    for _ in range(rounds if axes and grouped and not patch.signed else 0):
        found, expected = (table.sum(axes, keepdims=True) + tiny for table in (raked, start))
        start = start * (found / expected)
        raked = patch.rake(start, rough=True)
    return raked


def held_back(patch: Patch, model: Array, fallback: Array, time: int) -> Array:
    if patch.views:
        change = model - fallback
        size, miss = (np.abs(each).sum(time, keepdims=True) for each in (fallback, change))
        model = fallback + change * np.square(size / np.maximum(2 * miss, size + 1e-30))
    return model if patch.signed else np.maximum(model, 0.05 * fallback)


def neighbours(observed: Cells, expected: Array, time: int, weights: Array) -> Array:
    """For every cell, its observed neighbours' weighted excess, magnitude and number."""
    values, there = observed.values.astype(np.float32), expected.ravel()[observed.keys]
    terms = np.stack([values - there, np.abs(values) + np.abs(there), np.ones_like(there)], 1)
    steps, stride = observed.coord(time), int(np.prod(observed.shape[time + 1 :]))
    sums = np.zeros((expected.size, 3), np.float32)
    for distance, weight in enumerate(weights, 1):
        for shift in (distance, -distance):
            inside = (steps + shift >= 0) & (steps + shift < observed.shape[time])
            sums[observed.keys[inside] + shift * stride] += weight * terms[inside]
    return sums.T.reshape(3, *observed.shape)
