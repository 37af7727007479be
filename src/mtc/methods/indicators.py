"""Indicators made ready to follow: without blanks, and on a block."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mtc.core.cells import Cells, along
from mtc.core.problem import Indicator, Mode, find_time_axis
from mtc.core.views import View

Array = np.ndarray


def bridge(values: Array, axis: int) -> Array:
    """Each blank filled along an axis, linearly between the nearest known values or level
    beyond."""
    steps, known = along(np.arange(values.shape[axis]), axis, values.ndim), ~np.isnan(values)
    last = values.shape[axis] - 1
    before = np.maximum.accumulate(np.where(known, steps, 0), axis)
    after = np.flip(np.minimum.accumulate(np.flip(np.where(known, steps, last), axis), axis), axis)
    left, right = (np.take_along_axis(values, end, axis) for end in (before, after))
    share = ((steps - before) / np.maximum(after - before, 1)).astype(values.dtype)
    between = left + (right - left) * share
    return np.where(np.isnan(between), np.fmax(left, right), between)


def filled(indicator: Indicator, modes: tuple[Mode, ...]) -> Indicator:
    """Blanks are bridged along time, or else take a product of the means of their labels."""
    values = indicator.values
    if indicator.keys is not None:
        cells = Cells(tuple(map(len, modes)), indicator.keys, values)
        return replace(indicator, values=_filled_cells(cells, find_time_axis(modes)), absent=None)
    if np.isnan(values).any() and (time := find_time_axis(modes)) is not None:
        values = bridge(values, time)
    if (blank := np.isnan(values)).any():
        known = np.where(blank, 0, values)
        guess = np.full(values.shape, known.sum() / max(np.count_nonzero(~blank), 1))
        for axis in [*range(values.ndim)] * 3 if known.min() >= 0 else ():
            others = tuple(other for other in range(values.ndim) if other != axis)
            found, expected = (t.sum(others, keepdims=True) for t in (known, guess * ~blank))
            guess *= np.divide(found, expected, out=np.ones(found.shape), where=expected > 0)
        values = np.where(blank, guess, values)
    return replace(indicator, values=values, absent=None)


def bridge_cells(cells: Cells, axis: int) -> Array:
    """`bridge` for listed cells."""
    step = cells.coord(axis)
    series = cells.keys - step * math.prod(cells.shape[axis + 1 :])
    order = np.argsort(series, kind="stable")
    values, step, series = cells.values[order], step[order], series[order]
    places, known = np.arange(len(order)), ~np.isnan(values)
    before = np.maximum.accumulate(np.where(known, places, 0))
    after = np.minimum.accumulate(np.where(known, places, len(order) - 1)[::-1])[::-1]
    left, right = (np.where(series[end] == series, values[end], np.nan) for end in (before, after))
    between = left + (right - left) * (step - step[before]) / (step[after] - step[before]).clip(1)
    values[order] = np.where(np.isnan(between), np.fmax(left, right), between)
    return values


def _filled_cells(cells: Cells, time: int | None) -> Array:
    if not np.isnan(cells.values).any():
        return cells.values
    values = cells.values if time is None else bridge_cells(cells, time)
    blank = np.isnan(values)
    known = np.where(blank, 0, values)
    guess = np.full(len(values), known.sum() / max(np.count_nonzero(~blank), 1))
    for labels in [*cells.coords()] * 3 if known.min() >= 0 else ():
        found, expected = (np.bincount(labels, each) for each in (known, guess * ~blank))
        guess *= np.divide(found, expected, out=np.ones(len(found)), where=expected > 0)[labels]
    return np.where(blank, guess, values)


def of_closed_bands(view: View, modes: Sequence[Mode]) -> View:
    """Without the totals that count a band such as 85+, which is no step of a smooth curve."""
    for each in view.aggregations:
        if (open_bands := modes[each.mode].open_bands) is not None and each.known and len(each) > 1:
            blank = along(abs(each.matrix) @ open_bands > 0, each.mode, len(modes))
            view = replace(view, values=np.where(blank, np.nan, view.values), ranges=None)
    return view
