"""Cross-validation of `auto`: what each predictor says about observed cells it has not seen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mtc.core.blocks import split
from mtc.core.cells import Cells, Selection
from mtc.core.estimate import CPModel
from mtc.core.problem import Problem, View
from mtc.methods.auto.baseline import from_totals, shares
from mtc.methods.auto.effects import (
    Choice,
    Evidence,
    choose_effects,
    fit_effects,
    margins,
    swing_of,
)
from mtc.methods.auto.ingredients import Ingredients, Predictors, gather
from mtc.methods.holdout import PARTS, Holdout
from mtc.methods.reconciliation.audit import MET
from mtc.methods.reconciliation.estimate import PATCH_CELLS, is_signed, with_known_maps
from mtc.methods.reconciliation.patch import Patch
from mtc.methods.reconciliation.reconcile import survey
from mtc.runtime.threads import parallel_map, parallel_stream

ECHOES = 5
ENOUGH_CELLS = 60_000  # held out
MOST_CELLS = 12_000_000  # estimated while validating; a larger table is sampled


@dataclass(frozen=True, eq=False)
class Sample:
    """Held-out cells. `found` describes the `free` ones; the totals hold the others at zero."""

    truth: np.ndarray
    weights: np.ndarray  # one over the chance of being sampled
    parts: np.ndarray
    free: np.ndarray
    found: Ingredients

    @classmethod
    def join(cls, samples: Sequence["Sample"]) -> "Sample":
        names = ("truth", "weights", "parts", "free")
        columns = {n: np.concatenate([getattr(each, n) for each in samples]) for n in names}
        found = {n: np.concatenate([each.found[n] for each in samples]) for n in samples[0].found}
        return cls(**columns, found=found)


class Study:
    """The low-rank model is fitted to `problem`. The other estimates use `guides`, by default the
    views whose maps are known. Those named in `hints` rest on a doubtful map, and do not bind."""

    def __init__(
        self,
        problem: Problem,
        holdout: Holdout,
        rng: np.random.Generator,
        guides: tuple[View, ...] | None = None,
        hints: tuple[str, ...] = (),
    ) -> None:
        self.problem, self.holdout, self.rng, self.hints = problem, holdout, rng, hints
        self.known = with_known_maps(replace(problem, views=guides or problem.views))
        self.signed, self.level = is_signed(problem), survey(self.known)[1]
        self.whole = tuple(axis for axis, mode in enumerate(problem.modes) if mode.ordered)

    def _split(self, cells: int) -> list[Selection]:
        return split(self.problem.shape, self.known.aggregations, self.whole, cells)

    @cached_property
    def evidence(self) -> Evidence:
        observed = self.problem.observed
        expected, swing = np.zeros((2, len(observed)), np.float32)

        def expect(selection: Selection) -> None:
            positions, keys = observed.locate(selection)
            if len(keys):
                patch = Patch(blind, selection, self.signed)
                smooth = shares(patch, self.level, smooth=True)
                expected[positions] = base = from_totals(patch, smooth).ravel()[keys]
                swing[positions] = swing_of(base, smooth.ravel()[keys], self.signed)

        blind = replace(self.known, observed=Cells.empty(observed.shape))
        list(parallel_stream(expect, self._split(PATCH_CELLS)))
        values = observed.values.astype(np.float32, copy=False)
        return Evidence(observed.coords(), values, expected, swing, self.holdout.parts, self.signed)

    @cached_property
    def _telling(self) -> np.ndarray:
        """A factor cannot change a cell that the totals put at zero."""
        return (self.evidence.expected > 0) | self.signed

    @cached_property
    def _chosen(self) -> tuple[list[Choice], np.ndarray]:
        return choose_effects(self.evidence.where(self._telling), margins(self.known))

    def quick_errors(self) -> np.ndarray:
        """Of each observed cell, by the totals and cross-validated effects alone."""
        expected = self.evidence.expected.copy()
        expected[self._telling] = self._chosen[1]
        return self.evidence.values - expected

    def predictors(self, model: CPModel, training: np.ndarray | bool = True) -> Predictors:
        effects = fit_effects(self.evidence.where(self._telling & training), self._chosen[0])
        echoes = ECHOES if self.problem.observed.size <= MOST_CELLS else 0  # slow for their gain
        return Predictors(effects, model, self.level, echoes)

    @cached_property
    def n_folds(self) -> int:
        """How many of the folds to hold out in turn."""
        observed = self.problem.observed
        wanted = math.ceil(ENOUGH_CELLS * PARTS / max(len(observed), 1))
        return max(1, min(PARTS, wanted, MOST_CELLS // observed.size))

    @cached_property
    def _sites(self) -> list[tuple[Selection, float]]:
        """Patches to validate on, with their weights. Those with large values are favoured."""
        observed = self.problem.observed
        if observed.size <= MOST_CELLS:
            return [(selection, 1.0) for selection in self._split(PATCH_CELLS)]
        selections = self._split(PATCH_CELLS // 8)
        sizes = np.array([math.prod(map(len, each)) for each in selections], float)
        energy = np.array([np.sum(observed.take(each).values ** 2.0) for each in selections])
        appeal = sizes / sizes.sum() + energy / (energy.sum() or 1)
        chance = np.minimum(appeal * MOST_CELLS / (appeal @ sizes), 1)
        order = np.cumsum(chance) + self.rng.random()  # systematic sampling: never empty
        drawn = np.flatnonzero(np.diff(np.floor(order), prepend=0)) if order[-1] >= 1 else [0]
        return [(selections[index], 1 / chance[index]) for index in drawn]

    @cached_property
    def _patches(self) -> list[tuple[Patch, np.ndarray, float]]:
        located = ((s, self.problem.observed.locate(s)[0], weight) for s, weight in self._sites)
        return [(Patch(self.known, s, self.signed), positions, w) for s, positions, w in located]

    def training(self, fold: int) -> np.ndarray:
        """Which observed cells are left when `fold` is held out."""
        training = np.ones(len(self.problem.observed), bool)
        for _, positions, _ in self._patches:
            training[positions] = self.holdout.folds[positions] != fold
        return training

    def sample(self, fold: int, predictors: Predictors) -> Sample:
        def run(site: tuple[Patch, np.ndarray, float]) -> Sample:
            whole, positions, weight = site
            hidden = self.holdout.folds[positions] == fold
            patch, held = (
                whole.with_observed(whole.observed.where(~hidden)),
                whole.observed.where(hidden),
            )
            free = patch.free.ravel()[held.keys]
            found = gather(patch, patch.without(self.hints), predictors, held.keys[free])
            parts = self.holdout.parts[positions[hidden]]
            return Sample(
                held.values.astype(np.float32), np.full(len(held), weight), parts, free, found
            )

        return Sample.join(parallel_map(run, self._patches))

    @cached_property
    def contradictory(self) -> bool:
        """Whether over a hundredth of the totals cannot be met, in some of the patches."""
        missed = totals = 0
        for whole, _, _ in self._patches[:: len(self._patches) // 4 + 1]:
            patch = whole.without(self.hints)
            for sums, errors in patch.misses(patch.rake(self.level)):
                missed += int(np.count_nonzero(errors > 10 * MET))
                totals += int(np.count_nonzero(sums))
        return bool(missed > 0.01 * totals)
