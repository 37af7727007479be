"""Several estimates of a hidden cell, and its surroundings: what the correction is made from."""

from typing import NamedTuple

import numpy as np

from mtc.core.estimate import CPModel
from mtc.core.problem import Problem, find_time_axis
from mtc.core.ranges import Bounds
from mtc.methods.auto.disaggregation import TINY
from mtc.methods.auto.expectation import Shares
from mtc.methods.auto.grid import Grid
from mtc.methods.auto.model import Model
from mtc.methods.auto.posterior import FILLING, Posterior, left_by_totals
from mtc.methods.holdout import Holdout
from mtc.methods.reconciliation.conditioning import SWEEPS, move, rake, within
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.uncertainty.narrowing import Narrowing

Array = np.ndarray
Candidates = dict[str, Array]  # float32, one value a cell

# Estimates that meet the totals: the model's mean, raked or moved by its variance; the low-rank
# model; and plain raking.
RAKED = ("shares", "model", "low_rank", "flat")
UNRAKED = ("shares_unraked", "low_rank_unraked")
LEAST_SHARE = 0.05  # of the shares' estimate: raking could never lift a cell from zero
MOST_CELLS = 3_000_000  # of a sampled table whose cells move by their variance; raking is quicker
POOLING_ROUNDS = 5
STEPS, FEWER_STEPS = 12, 8  # Gauss-Newton steps, in which the totals link the series
FEW_HIDDEN = 30_000
SAMPLED = 0.3  # with less of a dense table observed, its totals add little to the shares


class Effort(NamedTuple):
    steps: int
    by_variance: bool
    pooling: bool = False  # it pays only where labels are missing whole

    @classmethod
    def of(cls, problem: Problem, ranged: bool, holdout: Holdout) -> "Effort":
        hidden = problem.size - len(problem.observed)
        if problem.is_sparse or ranged or (problem.withheld and hidden <= MOST_CELLS):
            return cls(STEPS if hidden <= FEW_HIDDEN else FEWER_STEPS, True)
        informative_totals = bool(problem.views) and hidden <= min(
            FEW_HIDDEN, (1 - SAMPLED) * problem.size
        )
        return cls(
            STEPS * informative_totals,
            hidden <= MOST_CELLS,
            hidden <= MOST_CELLS and len(holdout.axes) == 1,
        )


def series_axis(block: Constraints) -> int:
    time = find_time_axis(block.problem.modes)
    return len(block.shape) - 1 if time is None else time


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
        raked_sums, expected_sums = (
            each.sum(axes, keepdims=True) + prior for each in (table, expected)
        )
        expected = expected * (raked_sums / expected_sums)
        start = (table * (raked_sums / expected_sums)).ravel().take(block.cells)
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
    values = restrained(guided, model, guided.dense(expected)).ravel().take(guided.cells)
    return {"low_rank": rake(binding, values)[which], "low_rank_unraked": values[which]}


def _course(block: Constraints, shares: Shares, cells: Array) -> Candidates:
    """What the totals of a dense block say of each cell's series."""
    time = series_axis(block)
    steps = np.abs(np.diff(shares.smooth, axis=time)).sum(time, keepdims=True) / block.shape[time]
    by_name = {
        "smooth": shares.smooth,
        "from_totals": shares.raked,
        "series_swing": np.abs(shares.raked - shares.smooth).mean(time, keepdims=True),
        "series_level": np.abs(shares.smooth).mean(time, keepdims=True),
        "series_roughness": steps,
    }
    return {
        n: np.broadcast_to(values, block.shape).ravel().take(cells) for n, values in by_name.items()
    }


def candidates(
    model: Model, blocks: tuple[Constraints, Constraints], shares: Shares, prior: Posterior,
    proven: Bounds, effort: Effort, which: Array | slice = slice(None),
) -> Candidates:  # fmt: skip
    """The candidate estimates and contexts of `which` open cells of a block.

    The first of `blocks` also has the views whose maps are in doubt, and the second only those that
    bind.
    """
    (guided, binding), count = blocks, len(prior.mean)
    by_name = {"shares_unraked": prior.mean, "without_path": prior.expected, "unseen": prior.unseen}
    bounds, variance = within(proven, prior.likely), prior.unled
    if effort.by_variance:
        by_name["model"] = moved = move(binding, prior.mean, bounds, prior.variance, FILLING)[0][
            :count
        ]
        grown = left_by_totals(binding, prior.mean, prior.unled, moved, proven, model.family)
        variance = Narrowing(binding, grown).variance[:count]
        grid = Grid(binding, model.shape)
        weight = model.expectation.at(grid.in_table(grid.open))
        by_name["distance"] = grid.distances()
        by_name["raking"] = rake(binding, weight, SWEEPS)
        # Its flat start knows nothing of a cell in no total, nor of a series' own size.
        useful = binding.keys.any(0) & (
            prior.unseen | (not guided.problem.is_sparse or model.memory is None)
        )
        by_name["flat"] = np.where(useful, by_name["raking"], moved)
    if guided.problem.is_sparse or prior.likely is not None:
        size = None if model.family.additive else np.abs(prior.mean)
        by_name["shares"] = move(binding, prior.mean, bounds, size, FILLING)[0][:count]
    else:
        by_name["shares"] = rake(guided, prior.mean)
    if effort.pooling:
        by_name["pooled"] = pooled(guided, guided.dense(prior.mean), by_name["shares"])
    by_name |= {"spread": np.sqrt(variance), "series_level": np.abs(prior.expected)}
    by_name = {
        name: values[which].astype(np.float32, copy=False) for name, values in by_name.items()
    }
    if not guided.problem.is_sparse:
        by_name |= _course(guided, shares, guided.cells[which])
    remaining = guided.remaining.astype(np.float32).take(guided.keys[:, which])
    return by_name | {"tightest_total": np.fmin.reduce(remaining, initial=np.inf)}
