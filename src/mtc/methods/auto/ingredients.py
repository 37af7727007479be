"""What is known about a hidden cell: several estimates of it, and its surroundings."""

import math
from dataclasses import dataclass

import numpy as np

from mtc.core.estimate import CPModel
from mtc.core.problem import time_axis
from mtc.methods.auto.baseline import elastic, from_totals, shares
from mtc.methods.auto.effects import Effect, changed, swing_of
from mtc.methods.reconciliation.patch import Patch
from mtc.runtime.compiling import compiled

Array = np.ndarray
Ingredients = dict[str, Array]  # float32, one value a cell

RAKED = ("flat", "shares", "low_rank")  # estimates that meet the totals
UNRAKED = ("shares_unraked", "low_rank_unraked")
NEAR = np.array([1, 0.3], np.float32)  # weights of observed neighbours in time, by distance
AROUND = np.linspace(1, 0.1, 8, dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Predictors:
    """What has been learnt from the observed cells, before any blending."""

    effects: tuple[Effect, ...]
    model: CPModel
    level: float  # the mean of a fine cell
    echoes: int = 0  # rounds of `echoed`


@compiled
def _neighbours(
    keys: Array, values: Array, expected: Array, stride: int, length: int, weights: Array
) -> Array:
    """For every cell, its observed neighbours' weighted excess, magnitude and number."""
    sums = np.zeros((len(expected), 3), np.float32)
    for cell in range(len(keys)):
        key = keys[cell]
        step = key // stride % length
        excess, size = values[cell] - expected[key], abs(values[cell]) + abs(expected[key])
        for other in range(max(step - len(weights), 0), min(step + len(weights) + 1, length)):
            if other != step:
                weight, place = weights[abs(other - step) - 1], key + (other - step) * stride
                sums[place, 0] += weight * excess
                sums[place, 1] += weight * size
                sums[place, 2] += weight
    return sums


def with_effects(patch: Patch, base: Array, smooth: Array, effects: tuple[Effect, ...]) -> Array:
    swing = swing_of(base, smooth, patch.signed) if any(e.sloped for e in effects) else base
    for effect in effects:
        base = changed(base, effect.on(patch.selection, swing), patch.signed)
    return base


def echoed(patch: Patch, start: Array, raked: Array, rounds: int) -> Array:
    """`raked`, after feeding back into `start` what raking found along the ungrouped modes.

    If the totals of one product show that a shop was busy on a day, it was busy for the others.
    """
    grouped = {each.mode for view in patch.views for each in view.aggregations}
    axes = tuple(a for a, mode in enumerate(patch.modes) if a not in grouped and not mode.ordered)
    if patch.signed or not (axes and grouped):
        return raked
    tiny = np.float32(1e-3) * raked.mean() + np.float32(1e-30)
    for _ in range(rounds):
        found, expected = (table.sum(axes, keepdims=True) + tiny for table in (raked, start))
        start = start * (found / expected)
        raked = patch.rake(start, rough=True)
    return raked


def low_rank_start(patch: Patch, model: CPModel, fallback: Array, time: int) -> Array:
    """The model, held back in any series that it misses by over half that series' size."""
    start = model.block(patch.selection).values.astype(np.float32)
    if patch.views:
        change = start - fallback
        size, miss = (np.abs(each).sum(time, keepdims=True) for each in (fallback, change))
        start = fallback + change * np.square(size / np.maximum(2 * miss, size + 1e-30))
    return start if patch.signed else np.maximum(start, 0.05 * fallback)


def gather(patch: Patch, firm: Patch, predictors: Predictors, cells: Array) -> Ingredients:
    """The ingredients of some of a patch's free cells, given by their flat positions.

    `firm` is the patch less the views whose maps are in doubt. The model is raked to it alone.
    """
    ordered = [axis for axis, mode in enumerate(patch.modes) if mode.ordered]
    time = time_axis(patch.modes, "") if ordered else len(patch.shape) - 1
    stepped, smooth = (shares(patch, predictors.level, smoothed) for smoothed in (False, True))
    base = from_totals(patch, smooth)
    adjusted = with_effects(patch, base, smooth, predictors.effects)
    low_rank = low_rank_start(patch, predictors.model, adjusted, time)
    dense = {
        "stepped": stepped,
        "smooth": smooth,
        "base": base,
        "elastic": elastic(patch, stepped, smooth, base, time),
        "shares_unraked": adjusted,
        "low_rank_unraked": low_rank,
        "flat": patch.rake(predictors.level, rough=True),
        "shares": patch.rake(adjusted, rough=True),
        "low_rank": firm.rake(low_rank, rough=True),
    }
    dense["echoed"] = echoed(patch, adjusted, dense["shares"], predictors.echoes)
    steps = np.abs(np.diff(smooth, axis=time)).sum(time, keepdims=True) / patch.shape[time]
    series = {
        "series": np.abs(smooth).mean(time, keepdims=True),
        "series_steps": steps,
        "series_swings": np.abs(base - smooth).mean(time, keepdims=True),
    }
    found = {name: array.ravel().take(cells) for name, array in dense.items()}
    for name, array in series.items():
        found[name] = np.broadcast_to(array, patch.shape).ravel().take(cells)
    observed = patch.observed.keys, patch.observed.values.astype(np.float32)
    line = math.prod(patch.shape[time + 1 :]), patch.shape[time]
    for name, weights in (("near", NEAR), ("around", AROUND)):
        sums = _neighbours(*observed, adjusted.ravel(), *line, weights[: 8 * len(ordered)])
        excess, size, count = sums.take(cells, 0).T
        found |= {f"{name}_excess": excess, f"{name}_size": size, f"{name}_count": count}
    left = patch.left_for(cells)
    blank = np.full(len(cells), np.nan, np.float32)
    found["left_first"], found["left_last"] = (left[0], left[-1]) if len(left) else (blank, blank)
    found["left_least"] = np.fmin.reduce(left, initial=np.inf)
    return found
