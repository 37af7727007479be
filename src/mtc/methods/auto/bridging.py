"""Blank totals, filled along time from their own series and from the course of the others.

    rate[series, t] = level[series, t] x course[t]

The course is what the published series share, such as a season. The level is interpolated.
"""

import numpy as np

from mtc.core.cells import along

Array = np.ndarray
ROUNDS = 3  # of fitting levels and course in turn
PRIOR_SERIES = 1.0  # imagined with a flat course, so that one noisy series does not set it
TINY = 1e-30


def _course(rates: Array, known: Array, time: int) -> Array:
    """The course in time that series share, pooled over the longest other mode."""
    across = max(range(rates.ndim), key=lambda axis: (axis != time, rates.shape[axis]))
    course = np.ones([1] * rates.ndim)
    for _ in range(ROUNDS if across != time else 0):
        level = rates.sum(time, keepdims=True) / ((known * course).sum(time, keepdims=True) + TINY)
        weight = np.sqrt(level)  # between equal weights and weights by size
        prior = PRIOR_SERIES * weight.mean(across, keepdims=True) + TINY
        weighted_rates = (rates / (weight + TINY)).sum(across, keepdims=True)
        course = (weighted_rates + prior) / ((known * weight).sum(across, keepdims=True) + prior)
    return course


def bridge_totals(rates: Array, time: int, signed: bool) -> Array:
    """`rates` with their blanks filled. A series with no published total stays blank."""
    known = ~np.isnan(rates)
    values = np.where(known, rates, 0).astype(np.float64)
    course = np.ones([1] * rates.ndim) if signed else _course(values, known, time)
    count, steps = rates.shape[time], along(np.arange(rates.shape[time]), time, rates.ndim)
    before = np.maximum.accumulate(np.where(known, steps, -1), time)
    after = np.flip(np.minimum.accumulate(np.flip(np.where(known, steps, count), time), time), time)
    running = [np.insert(sums.cumsum(time), 0, 0, time) for sums in (values, known * course)]

    def level(start: Array, stop: Array) -> Array:
        start, stop = start.clip(0, count), stop.clip(0, count)
        published, expected = (
            np.take_along_axis(sums, stop, time) - np.take_along_axis(sums, start, time)
            for sums in running
        )
        return np.divide(published, expected, out=np.full(rates.shape, np.nan), where=expected > 0)

    # The further off a published total is, the more of those behind it are averaged with it.
    left = level(before - (steps - before) // 2, before + 1)
    right = level(after, after + (after - steps) // 2 + 1)
    between = left + (right - left) * (steps - before) / np.maximum(after - before, 1)
    filled = np.where(np.isnan(between), np.fmax(left, right), between) * course
    return np.where(known, rates, filled if signed else filled.clip(0)).astype(rates.dtype)
