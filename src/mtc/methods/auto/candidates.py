"""Several estimates of a hidden cell, and its surroundings: what the correction is made from."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtc.core.estimate import CPModel
from mtc.core.problem import find_time_axis
from mtc.methods.auto.disaggregation import TINY, split_totals
from mtc.methods.auto.expectation import Expectation, Shares
from mtc.methods.reconciliation.conditioning import rake
from mtc.methods.reconciliation.constraints import Constraints
from mtc.runtime.compiling import compiled

Array = np.ndarray
Candidates = dict[str, Array]  # float32, one value a cell

RAKED = ("shares", "low_rank")  # estimates that meet the totals
UNRAKED = ("shares_unraked", "low_rank_unraked")
# Weights of observed neighbours in time, by distance: from short runs to slow drift.
NEIGHBOURS = {
    "adjacent": np.array([1, 0.3], np.float32),
    "near": np.linspace(1, 0.1, 8, dtype=np.float32),
    "far": np.linspace(1, 0.1, 24, dtype=np.float32),
}
POOLING_ROUNDS = 5
LEAST_SHARE = 0.05  # of the shares' estimate: raking could never lift a cell from zero


@dataclass(frozen=True, eq=False)
class Predictors:
    """What has been learnt from the observed cells, before any blending."""

    expectation: Expectation
    model: CPModel | None
    pooling: bool


class Background(NamedTuple):
    """All that the totals say of a block, dense. It is the same whichever cells are held out."""

    shares: Shares
    by_variance: Array
    series_level: Array
    series_roughness: Array
    series_swing: Array


def series_axis(block: Constraints) -> int:
    time = find_time_axis(block.problem.modes)
    return len(block.shape) - 1 if time is None else time


def background(block: Constraints, expectation: Expectation) -> Background:
    shares, time = expectation.shares(block), series_axis(block)
    steps = np.abs(np.diff(shares.smooth, axis=time)).sum(time, keepdims=True) / block.shape[time]
    level = np.abs(shares.smooth).mean(time, keepdims=True)
    swing = np.abs(shares.raked - shares.smooth).mean(time, keepdims=True)
    return Background(
        shares, by_variance(block, expectation, shares.raked, time), level, steps, swing
    )


def by_variance(block: Constraints, expectation: Expectation, raked: Array, time: int) -> Array:
    """A group's swings shared out by each member's variance, as least squares would, not its
    size."""
    views = [view for view in block.views if view.aggregation(time) is None and not view.is_balance]
    if not views or len(views) == len(block.views):
        return raked
    weight = expectation.weight(block.selection, block.support.signed)
    stepped = split_totals(block, weight, expectation.level, smooth=False)
    jumps, size = np.square(np.diff(stepped, axis=time)).sum(time, keepdims=True), np.abs(stepped)
    variance = size * (jumps / (size.sum(time, keepdims=True) + TINY))
    swings = views[0].add_up(raked - stepped) / (views[0].add_up(variance) + TINY)
    return stepped + variance * views[0].spread(swings.astype(np.float32), 0)


def pooled(block: Constraints, expected: Array, raked: Array) -> Array:
    """`raked`, after sharing what raking found between the labels of the ungrouped modes.

    If the totals of one product show that a shop was busy on a day, it was busy for the others.
    """
    grouped = {each.mode for view in block.views for each in view.aggregations}
    modes = enumerate(block.problem.modes)
    axes = tuple(axis for axis, mode in modes if axis not in grouped and not mode.ordered)
    if block.support.signed or not (axes and grouped and len(raked)):
        return raked
    table = block.dense(raked)
    prior = np.float32(1e-3) * table.mean() + TINY  # keeps the ratio of two empty sums at one
    for _ in range(POOLING_ROUNDS):
        found, wanted = (each.sum(axes, keepdims=True) + prior for each in (table, expected))
        expected = expected * (found / wanted)
        start = (table * (found / wanted)).ravel().take(block.cells)
        table.ravel()[block.cells] = raked = rake(block, start, sweeps=1)
    return raked


def restrained(block: Constraints, model: CPModel, expected: Array) -> Array:
    """The low-rank model, held back in any series that it misses by over half that series' size."""
    values = model.block(block.selection).values.astype(np.float32)
    if block.views:
        change, time = values - expected, series_axis(block)
        size, miss = (np.abs(each).sum(time, keepdims=True) for each in (expected, change))
        values = expected + change * np.square(size / np.maximum(2 * miss, size + TINY))
    return values if block.support.signed else np.maximum(values, LEAST_SHARE * expected)


def by_low_rank(
    guided: Constraints, binding: Constraints, expected: Array, model: CPModel | None,
    which: Array | slice = slice(None),
) -> Candidates:  # fmt: skip
    if model is None:
        return {}
    values = restrained(guided, model, expected).ravel().take(guided.cells)
    return {"low_rank": rake(binding, values)[which], "low_rank_unraked": values[which]}


@compiled
def _neighbours(
    keys: Array, values: Array, expected: Array, stride: int, length: int, weights: Array
) -> Array:
    """For every cell, its observed neighbours' weighted excess and magnitude."""
    sums = np.zeros((len(expected), 2), np.float32)
    for cell in range(len(keys)):
        key = keys[cell]
        step = key // stride % length
        excess, size = values[cell] - expected[key], abs(values[cell]) + abs(expected[key])
        for other in range(max(step - len(weights), 0), min(step + len(weights) + 1, length)):
            if other != step:
                weight, place = weights[abs(other - step) - 1], key + (other - step) * stride
                sums[place, 0] += weight * excess
                sums[place, 1] += weight * size
    return sums


def candidates(
    guided: Constraints, behind: Background, expected: Array, pooling: bool,
    which: Array | slice = slice(None),
) -> Candidates:  # fmt: skip
    """For some of a block's open cells. `guided` also has the views whose maps are in doubt."""
    cells, time = guided.cells[which], series_axis(guided)

    def at(dense: Array) -> Array:
        return np.broadcast_to(dense, guided.shape).ravel().take(cells)

    raked = rake(guided, expected.ravel().take(guided.cells))
    found = {
        "shares": raked[which],
        "shares_unraked": at(expected),
        "smooth": at(behind.shares.smooth),
        "from_totals": at(behind.shares.raked),
        "by_variance": at(behind.by_variance),
        "series_swing": at(behind.series_swing),
        "series_level": at(behind.series_level),
        "series_roughness": at(behind.series_roughness),
    }
    if pooling:
        found["pooled"] = pooled(guided, expected, raked)[which]
    observed = guided.observed.keys, guided.observed.values.astype(np.float32)
    line = math.prod(guided.shape[time + 1 :]), guided.shape[time]
    for name, weights in NEIGHBOURS.items() if guided.problem.modes[time].ordered else ():
        sums = _neighbours(*observed, np.ascontiguousarray(expected).ravel(), *line, weights)
        found[f"{name}_excess"], found[f"{name}_size"] = sums.take(cells, 0).T
    left = guided.remaining.astype(np.float32).take(guided.keys[:, which])
    found["tightest_total"] = np.fmin.reduce(left, initial=np.inf)
    return found
