"""Cross-validation: what each predictor says about observed cells that it has not seen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mtc.core.blocks import components
from mtc.core.cells import Selection
from mtc.core.estimate import CPModel
from mtc.core.problem import Problem
from mtc.core.ranges import Bounds
from mtc.methods.auto.blanking import blanked, blanking_chances
from mtc.methods.auto.candidates import (
    Background,
    Candidates,
    Predictors,
    background,
    by_low_rank,
    candidates,
)
from mtc.methods.auto.effects import (
    Evidence,
    Margin,
    candidate_margins,
    choose_margins,
    fit_effects,
)
from mtc.methods.auto.expectation import Expectation, series_blocks
from mtc.methods.holdout import Holdout
from mtc.methods.reconciliation.conditioning import CLOSE, condition, misses
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.proofs import Proof, prove
from mtc.methods.reconciliation.reconcile import BLOCK_CELLS
from mtc.runtime.threads import parallel_map

Array = np.ndarray
ENOUGH_CELLS = 60_000  # held out; more would change the correction by less than its noise
QUICK_CELLS = 100_000  # of a table: below this every fold is cheap
MOST_CELLS = 12_000_000  # estimated while validating; a larger table is sampled


@dataclass(frozen=True, eq=False)
class Sample:
    """Held-out cells. `found` describes the `open` ones; the totals hold the others at zero."""

    places: Array  # among the observed cells
    weights: Array  # one over the chance of being sampled
    open: Array
    found: Candidates

    @classmethod
    def join(cls, samples: Sequence["Sample"]) -> "Sample":
        names = [each.name for each in fields(cls)][:-1]
        columns = {n: np.concatenate([getattr(each, n) for each in samples]) for n in names}
        found = {n: np.concatenate([each.found[n] for each in samples]) for n in samples[0].found}
        return cls(**columns, found=found)


class Sampled(NamedTuple):
    """A block to validate on."""

    block: Constraints
    behind: Background
    places: Array  # of its observed cells among all
    weight: float


class HeldOut(NamedTuple):
    """A block without one fold's cells, which are `which` of its open ones."""

    sample: Sample
    guided: Constraints
    binding: Constraints
    expected: Array
    which: Array

    def with_model(self, model: CPModel | None) -> Sample:
        found = by_low_rank(self.guided, self.binding, self.expected, model, self.which)
        return replace(self.sample, found=self.sample.found | found)


def with_guides(block: Constraints, doubtful: tuple[str, ...]) -> tuple[Constraints, Constraints]:
    """With all views, and with those that bind. A doubtful map puts no cell at zero for certain."""
    binding = block.without(doubtful)
    block.cells = binding.cells
    return block, binding


class Validation:
    """The low-rank model is fitted to `problem`. The other estimates use `guided`, which has the
    views with known maps and may have more: those named in `doubtful`, which do not bind."""

    def __init__(
        self, problem: Problem, guided: Problem, doubtful: tuple[str, ...], holdout: Holdout,
        expectation: Expectation, rng: np.random.Generator,
    ) -> None:  # fmt: skip
        self.problem, self.guided, self.doubtful = problem, guided, doubtful
        self.holdout, self.expectation, self.rng = holdout, expectation, rng
        self.signed = problem.support.signed

    def with_fewer_folds(self) -> "Validation":
        """Each fold costs a fit, so a large table is held out a quarter at a time."""
        observed = self.problem.observed
        if observed.size < QUICK_CELLS or observed.size > MOST_CELLS or len(self.folds) < 2:
            return self
        paired = self.problem, self.guided, self.doubtful, self.holdout.in_pairs()
        return Validation(*paired, self.expectation, self.rng)

    def on(self, selection: Selection) -> "Validation":
        """On a part of the table."""
        kept = self.problem.observed.locate(selection)[0]
        holdout = replace(
            self.holdout, folds=self.holdout.folds[kept], inner=self.holdout.inner[kept]
        )
        indicators = tuple(each.take(selection) for each in self.expectation.indicators)
        expectation = replace(self.expectation, indicators=indicators)
        parts = self.problem.take(selection), self.guided.take(selection)
        return Validation(*parts, self.doubtful, holdout, expectation, self.rng)

    @cached_property
    def evidence(self) -> Evidence:
        return self.expectation.evidence(self.guided, self.problem.observed, self.holdout.inner)

    @cached_property
    def _informative(self) -> Array:
        """A factor cannot change a cell that the totals put at zero."""
        return (self.evidence.expected > 0) | self.signed

    @cached_property
    def _chosen(self) -> tuple[list[Margin], Array]:
        margins = candidate_margins(self.guided, len(self.problem.observed))
        return choose_margins(self.evidence.where(self._informative), margins)

    def quick_errors(self) -> Array:
        """Of each observed cell, by the totals and cross-validated effects alone."""
        expected = self.evidence.expected.copy()
        expected[self._informative] = self._chosen[1]
        return self.evidence.values - expected

    def predictors(self, model: CPModel | None, training: Array | bool = True) -> Predictors:
        effects = fit_effects(self.evidence.where(self._informative & training), self._chosen[0])
        pooling = self.problem.observed.size <= MOST_CELLS  # beyond that it is slow for its gain
        return Predictors(self.expectation.with_effects(effects), model, pooling)

    @cached_property
    def folds(self) -> list[int]:
        """Those to hold out in turn."""
        observed = self.problem.observed
        wanted = math.ceil(ENOUGH_CELLS * len(self.holdout.tested) / max(len(observed), 1))
        usable = [
            fold
            for fold in self.holdout.tested
            if 0 < np.count_nonzero(self.holdout.folds == fold) < len(observed)
        ]
        return usable[: max(1, min(wanted, MOST_CELLS // observed.size))]

    def _drawn(self) -> list[tuple[Selection, float]]:
        """Blocks with their weights. Those with large values are favoured, as they decide PoF."""
        observed = self.problem.observed
        if observed.size <= MOST_CELLS:
            return [(selection, 1.0) for selection in series_blocks(self.guided)]
        selections = series_blocks(self.guided, BLOCK_CELLS // 8)
        sizes = np.array([math.prod(map(len, each)) for each in selections], float)
        energy = np.array([np.sum(observed.take(each).values ** 2.0) for each in selections])
        appeal = sizes / sizes.sum() + energy / (energy.sum() or 1)
        chance = np.minimum(appeal * MOST_CELLS / (appeal @ sizes), 1)
        order = np.cumsum(chance) + self.rng.random()  # systematic sampling: never empty
        drawn = np.flatnonzero(np.diff(np.floor(order), prepend=0)) if order[-1] >= 1 else [0]
        return [(selections[index], 1 / chance[index]) for index in drawn]

    @cached_property
    def blocks(self) -> list[Sampled]:
        def prepare(drawn: tuple[Selection, float]) -> Sampled:
            block, places = (
                Constraints(self.guided, drawn[0]),
                self.problem.observed.locate(drawn[0])[0],
            )
            return Sampled(block, background(block, self.expectation), places, drawn[1])

        return parallel_map(prepare, self._drawn())

    def training(self, fold: int) -> Array:
        """Which observed cells are left when `fold` is held out."""
        training = np.ones(len(self.problem.observed), bool)
        for each in self.blocks:
            training[each.places] = self.holdout.folds[each.places] != fold
        return training

    @cached_property
    def _blanking(self) -> dict[str, float]:
        return blanking_chances(self.guided, [each.block for each in self.blocks])

    def without(self, fold: int) -> tuple[Problem, Problem]:
        """`problem` without the fold's cells, and `guided`; both lack totals as real gaps do."""
        observed, training = self.problem.observed, self.training(fold)
        problem, guided = self.problem, self.guided
        if self._blanking:
            held_out = observed.where(~training)
            problem, guided = (
                blanked(p, held_out, self._blanking, fold) for p in (problem, guided)
            )
        return problem.changed(observed=observed.where(training)), guided

    def held_out(self, fold: int, known: Problem) -> list[HeldOut]:
        """All that can be said of the fold's cells without a low-rank model, by block."""
        predictors = self.predictors(None, self.training(fold))

        def run(each: Sampled) -> HeldOut:
            if known is not self.guided:
                block = Constraints(known, each.block.selection)
                each = each._replace(block=block, behind=background(block, self.expectation))
            hidden, observed = self.holdout.folds[each.places] == fold, each.block.observed
            guided, binding = with_guides(
                each.block.with_observed(observed.where(~hidden)), self.doubtful
            )
            keys = observed.keys[hidden]
            position = np.searchsorted(binding.cells, keys)
            is_open = np.append(binding.cells, -1)[position] == keys
            which = position[is_open]
            expected = predictors.expectation.on(guided, each.behind.shares)
            found = candidates(guided, each.behind, expected, predictors.pooling, which)
            found["low"], found["high"] = prove(binding).variables.at(which)
            sample = Sample(each.places[hidden], np.full(len(keys), each.weight), is_open, found)
            return HeldOut(sample, guided, binding, expected, which)

        return parallel_map(run, self.blocks)

    @cached_property
    def contradictory(self) -> bool:
        """Whether over a hundredth of the totals are missed by over a thousandth, in a few
        blocks."""
        missed = totals = 0
        for each in self.blocks[:: len(self.blocks) // 2 + 1]:
            block = each.block.with_observed(each.block.observed).without(self.doubtful)
            start = each.behind.shares.raked.ravel().take(block.cells)
            unproven = Proof(block.bounds(), Bounds(np.empty(0), np.empty(0)))
            values = condition(block, start, None, unproven, CLOSE).values
            missed += int(np.count_nonzero(np.abs(misses(block, values)) > 1e-3 * block.rows.sizes))
            totals += int(np.count_nonzero(block.rows.sizes))
        return bool(missed > 0.01 * totals)


def smaller_selection(problem: Problem, cells: int, rng: np.random.Generator) -> Selection:
    """At most about so many cells, in whole groups, ordered modes being cut last."""
    selection = [np.arange(size) for size in problem.shape]
    tied = [components(size, mode, problem.aggregations) for mode, size in enumerate(problem.shape)]
    unknown = {each.mode for each in problem.aggregations if not each.known}
    ordered = [mode.ordered for mode in problem.modes]
    while np.prod([len(rows) for rows in selection], dtype=float) > cells:
        left = [np.unique(each[rows]) for each, rows in zip(tied, selection, strict=True)]
        divisible = [m for m, each in enumerate(left) if len(each) > 1 and m not in unknown]
        if not divisible:
            break
        mode = max(divisible, key=lambda m: len(selection[m]) / (3 if ordered[m] else 1))
        order = left[mode] if ordered[mode] else rng.permutation(left[mode])
        selection[mode] = np.flatnonzero(np.isin(tied[mode], order[: len(order) // 2]))
    return tuple(selection)
