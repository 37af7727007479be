"""Learning from cells of which only a range is known, by expectation-maximisation.

Each round gives such a cell the mean of its law, cut to its range and conditioned on the totals,
and then fits the effects again to all cells (Dempster, Laird and Rubin, JRSS B 39, 1977). A range
tells as much about the effects as it takes from the cell's variance: that share is its exposure.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Problem, Support
from mtc.core.ranges import ANYTHING, Bounds, Range
from mtc.methods.auto.effects import (
    Effect,
    Evidence,
    Margin,
    candidate_margins,
)
from mtc.methods.auto.expectation import Expectation, series_blocks
from mtc.methods.auto.likelihood import Working, backfit, unfitted
from mtc.methods.auto.model import Model
from mtc.methods.holdout import FOLDS
from mtc.methods.reconciliation.conditioning import move
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.proofs import prove
from mtc.methods.uncertainty.correlation import Shared, capped
from mtc.methods.uncertainty.variance import VarianceLaw, fit_law
from mtc.runtime.limits import require_memory
from mtc.runtime.threads import parallel_map

Array = np.ndarray
ROUNDS = 12  # a label that is withheld throughout drifts on, but its estimates gain no more
SEARCHING_ROUNDS = 4  # after these, a margin that shows no effect is not tried again
LAW_ROUNDS = (0, 1, 3, 6, 10)  # the law is fitted anew in these
FILLING = 1e-3  # the totals need only be met this closely between rounds
SIZE_CLASSES = 8
LEAST_FREEDOM = 0.25  # that of a two-by-two table with both margins
BYTES_A_CELL = 300


class _Part(NamedTuple):
    """A block's open cells, and their places in the evidence (-1 for those that are not in it)."""

    block: Constraints
    proven: Bounds
    places: Array
    fixed_mean: Array  # of those that are not: what the totals alone expect


def censored_cells(problem: Problem, assumed: Range) -> tuple[list[Constraints], list[Array]]:
    """The blocks that have such cells, and the flat positions in the whole table of their open
    ones."""
    if problem.ranges is None and assumed == ANYTHING:
        return [], []
    listed = problem.observed.size
    if (
        assumed == ANYTHING
        and problem.ranges is not None
        and problem.ranges.rest in (ANYTHING, (0, 0))
    ):
        listed = len(problem.observed) + len(problem.ranges.low)
    require_memory(
        BYTES_A_CELL * listed,
        "Learning from the withheld cells",
        "Give a 'scheduler', or complete the table in parts.",
    )
    blocks = [Constraints(problem, selection) for selection in series_blocks(problem)]
    blocks = [block for block in blocks if assumed != ANYTHING or block.ranged.any()]
    return blocks, [_keys(problem, block) for block in blocks]


def _keys(problem: Problem, block: Constraints) -> Array:
    coords = np.unravel_index(block.cells, block.shape)
    pairs = zip(block.selection, coords, strict=True)
    return np.ravel_multi_index(tuple(rows[own] for rows, own in pairs), problem.shape)


class Filled(NamedTuple):
    """The observed cells, and the censored ones at their estimates, with the variance of each."""

    cells: Cells
    variance: Array


def fit_model(
    problem: Problem, expectation: Expectation, rng: np.random.Generator, tol: float,
    assumed: Range = ANYTHING, outside: float = 0.0,
) -> tuple[Model, Filled]:  # fmt: skip
    observed, support = problem.observed, problem.support
    blocks, open_keys = censored_cells(problem, assumed)
    censored = [block.ranged | (assumed != ANYTHING) for block in blocks]
    keys = np.sort(
        np.concatenate([observed.keys, *(k[c] for k, c in zip(open_keys, censored, strict=True))])
    )
    known = Bounds(*np.zeros((2, len(keys))))
    given = np.searchsorted(keys, observed.keys)
    known.low[given] = known.high[given] = observed.values

    def prepare(index: int) -> _Part:
        block, own = blocks[index], censored[index]
        proven, places = (
            prove(block).variables,
            np.where(own, np.searchsorted(keys, open_keys[index]), -1),
        )
        ends = block.bounds().at(slice(len(own)))
        for side, end in enumerate(ends):
            known[side][places[own]] = np.where(block.ranged, end, end.clip(*assumed))[own]
        rest = (
            expectation.shares(block).raked.ravel()[block.cells[~own]]
            if not own.all()
            else np.empty(0)
        )
        return _Part(block, proven, places, rest)

    parts = parallel_map(prepare, range(len(blocks)))
    hidden = known.low < known.high
    values = _middle(known)
    folds = rng.integers(FOLDS, size=len(keys), dtype=np.uint8)
    evidence = expectation.evidence(problem, Cells(problem.shape, keys, values), folds)
    if not support.signed:  # the totals may put at zero a cell that is not, where they conflict
        evidence = replace(evidence, expected=np.maximum(evidence.expected, np.float32(1e-20)))
    constant = Margin(tuple(np.zeros(size, np.int64) for size in problem.shape))
    candidates = [
        each
        for each in candidate_margins(problem, len(keys), _size_classes(problem, evidence))
        if not each.sloped
    ]
    coarse = [each for each in candidates if 2 * math.prod(each.shape) <= problem.observed.size]
    effects = unfitted([constant, *coarse])

    model = Model(expectation, _first_law(values, support), assumed=assumed, outside=outside)
    mean, doubt = evidence.expected.astype(np.float64), np.zeros(len(keys))
    left, exposure = np.zeros(len(keys)), np.ones(len(keys))

    def fill(part: _Part) -> None:
        block, own = part.block, part.places >= 0
        places = part.places[own]
        means, doubts = np.empty(len(own)), np.zeros(len(own))
        means[own], means[~own], doubts[own] = mean[places], part.fixed_mean, doubt[places]
        found = model.moments(block, means, doubts)
        moved = move(block, found.mean, part.proven, found.variance, FILLING)[0]
        values[places], left[places] = moved[: len(own)][own], found.variance[own]
        exposure[places] = (1 - left[places] / model.variance(mean[places], doubt[places])).clip(
            0, 1
        )

    parallel_map(fill, parts)  # not from the middles: rounds would never leave a wide range's
    for index in range(ROUNDS):
        before = mean.copy()
        told = values - (1 - exposure) * mean
        weight = (1 if support.signed else mean) / model.law.of(mean)
        cells = Working(
            weight, values, exposure, told if support.signed else told.clip(0), 1.0 * ~hidden
        )
        effects, doubts, (doubt, leverage) = backfit(evidence, cells, mean, effects)
        if index >= SEARCHING_ROUNDS:
            effects = [each for each in effects if each.margin.shrinkage < math.inf]
        if index in LAW_ROUNDS:
            model = replace(
                model, law=_refitted(model, known, values, mean, leverage, exposure, support)
            )
        parallel_map(fill, parts)
        if index > LAW_ROUNDS[-2] and np.abs(mean - before).sum() <= tol * np.abs(mean).sum():
            break
    # What matters is the error of the hidden cells, or of any cell if none is in the evidence.
    weights = np.sqrt(left * hidden if hidden.any() else model.variance(mean, doubt)) + 1e-100
    shared = _shared(problem, model, evidence, doubts, mean, doubt, weights) if len(keys) else {}
    effects = [each for each in effects if each.margin.shrinkage < math.inf]
    law = _before_totals(model.law, parts[0].block, expectation) if parts else model.law
    model = Model(expectation.with_effects(effects), law, doubts, assumed, outside, shared)
    return model, Filled(Cells(problem.shape, keys, values), left)


def _before_totals(law: VarianceLaw, block: Constraints, expectation: Expectation) -> VarianceLaw:
    """The law was fitted around each cell's share of totals that count the cell itself, and so hide
    a part of its variance: half, where a total has two cells. Conditioning takes that off again."""
    blind = block.with_observed(Cells.empty(block.shape))
    if not (block.views and len(blind.cells)):
        return law
    mean = expectation.shares(block).raked.ravel()[blind.cells].astype(np.float64)
    freedom = max(float(np.median(blind.freedom(law.of(mean)))), LEAST_FREEDOM)
    poisson = float(block.support.counts)  # that part was not fitted
    linear = poisson + max(law.linear - poisson, 0) / freedom
    return replace(law, linear=linear, quadratic=law.quadratic / freedom)


def _shared(
    problem: Problem, model: Model, evidence: Evidence, doubts: Sequence[Effect], mean: Array,
    doubt: Array, weights: Array,
) -> Shared:  # fmt: skip
    """The doubt about an effect is an error that all cells of its class share."""
    shared: Shared = {}
    scale = (1 - model.law.of(mean) / model.variance(mean, doubt)) / np.maximum(doubt, 1e-100)
    for effect in doubts:
        modes = tuple(
            axis
            for axis, size in enumerate(effect.margin.shape)
            if size > 1 and not (problem.modes[axis].ordered and size < problem.shape[axis])
        )
        own = effect.table.take(evidence.classes(effect.margin))
        shared[modes] = shared.get(modes, 0) + float(np.average(own * scale, weights=weights))
    return capped(shared)


def _size_classes(problem: Problem, evidence: Evidence) -> dict[int, list[Array]]:
    """Labels of like size tend to have like patterns: this is the low-rank part of the effects."""
    classes = {}
    for axis, mode in enumerate(problem.modes):
        if not mode.ordered and len(mode) >= 2 * SIZE_CLASSES:
            labels = evidence.coords[axis]
            size = np.bincount(labels, evidence.values, len(mode)) / np.bincount(
                labels, minlength=len(mode)
            ).clip(1)
            edges = np.quantile(size, np.arange(1, SIZE_CLASSES) / SIZE_CLASSES)
            own = np.unique(np.searchsorted(edges, size), return_inverse=True)[1]
            classes[axis] = [own] * bool(own.any())
    return classes


def _middle(bounds: Bounds) -> Array:
    low, high = (np.where(np.isfinite(end), end, other) for end, other in (bounds, bounds[::-1]))
    return (low + high) / 2


def _first_law(values: Array, support: Support) -> VarianceLaw:
    """Wide, so that the first round takes no effect for certain."""
    if support.signed:
        return VarianceLaw(float(values.var()) + 1e-100 if len(values) else 1.0, 0.0, True)
    positive = values[values > 0]
    return VarianceLaw(
        1.0 if support.counts or not len(positive) else 0.1 * float(np.median(positive)), 0.5
    )


def _refitted(
    model: Model,
    known: Bounds,
    values: Array,
    mean: Array,
    doubt: Array,
    exposure: Array,
    support: Support,
) -> VarianceLaw:
    """The law that best explains each cell from what the others say of it.

    Leaving a cell out is one Newton step back from the fit (Rahnama Rad and Maleki, JRSS B 82,
    2020).
    """
    variance = model.law.of(mean)
    uncertain = model.variance(mean, doubt) - variance
    step = uncertain / variance * (values - mean)
    unseen = mean - step if support.signed else mean * np.exp(-(step / mean).clip(-2, 2))
    uncertain = (model.variance(unseen, doubt) - model.law.of(unseen)) * (
        1 + exposure * uncertain / variance
    ).clip(max=4)
    return fit_law(known, unseen, uncertain, support, model.law)
