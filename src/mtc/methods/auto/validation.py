"""Cross-validation: what each estimate says about observed cells that it has not seen."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mtc.core.cells import Selection
from mtc.core.estimate import CPModel
from mtc.core.problem import Problem
from mtc.core.ranges import Bounds
from mtc.methods.auto.blanking import blanked, blanking_chances
from mtc.methods.auto.candidates import Candidates, Effort, by_low_rank, candidates
from mtc.methods.auto.expectation import Expectation, Shares
from mtc.methods.auto.imitation import Imitation, hiding, imitations
from mtc.methods.auto.learning import Learning
from mtc.methods.auto.model import Hints
from mtc.methods.auto.posterior import posterior
from mtc.methods.auto.sampling import drawn_blocks
from mtc.methods.holdout import FOLDS, Holdout
from mtc.methods.reconciliation.conditioning import CLOSE, condition, misses
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.proofs import Proof, prove
from mtc.runtime.threads import parallel_map

Array = np.ndarray
ENOUGH_CELLS = 60_000  # held out; more would change the correction by less than its noise
ENOUGH_IMITATED = 3000  # those only weigh the estimates and scale the spreads
QUICK_CELLS = 100_000  # of a table: below this every fold is cheap
MOST_CELLS = 12_000_000  # estimated while validating; a larger table is sampled
JUDGING_FOLDS = 3  # of the observed cells, by which a map or an indicator is judged


@dataclass(frozen=True, eq=False)
class Sample:
    """Held-out cells. `found` describes the `open` ones; the totals hold the others at zero."""

    places: Array  # among the observed cells
    weights: Array  # one over the chance of being sampled
    folds: Array
    open: Array
    found: Candidates

    @classmethod
    def join(cls, samples: Sequence["Sample"]) -> "Sample":
        names = [each.name for each in fields(cls)][:-1]
        columns = {n: np.concatenate([getattr(each, n) for each in samples]) for n in names}
        joined = {n: np.concatenate([each.found[n] for each in samples]) for n in samples[0].found}
        return cls(**columns, found=joined)


class Sampled(NamedTuple):
    """A block to validate on."""

    block: Constraints
    shares: Shares
    places: Array  # of its observed cells among all
    weight: float


class HeldOut(NamedTuple):
    """A block without one fold's cells, which are `which` of its open ones."""

    sample: Sample
    blocks: tuple[Constraints, Constraints]
    expected: Array
    which: Array

    def with_model(self, model: CPModel | None) -> Sample:
        low_rank = by_low_rank(*self.blocks, self.expected, model, self.which)
        return replace(self.sample, found=self.sample.found | low_rank)


def with_guides(block: Constraints, doubtful: tuple[str, ...]) -> tuple[Constraints, Constraints]:
    """The block with all views, and with only those that bind.

    Both have the open cells of the second, as a doubtful map puts no cell at zero for certain.
    """
    binding = block.without(doubtful)
    block.cells = binding.cells
    return block, binding


@dataclass(eq=False)
class Validation:
    """The low-rank model is fitted to `problem`. The other estimates use `guided`, which has the
    views with known maps and may have more: those named in `doubtful`, which do not bind.

    If `imitating`, the folds are copies of the real gaps, and not those of `holdout`.
    """

    problem: Problem
    guided: Problem
    doubtful: tuple[str, ...]
    holdout: Holdout
    expectation: Expectation
    hints: Hints
    rng: np.random.Generator = field(repr=False)
    imitating: bool = False

    @cached_property
    def learning(self) -> Learning:
        return Learning(self.guided, self.expectation, self.hints, self.holdout.inner)

    @cached_property
    def effort(self) -> Effort:
        return Effort.of(self.guided, bool(self.learning.known.parts), self.holdout)

    @property
    def judging(self) -> Array:
        return self.holdout.folds < JUDGING_FOLDS

    def quick_estimates(self) -> Array:
        """Estimates of the `judging` cells, from the totals and the other cells' effects alone."""
        return Learning(
            self.guided, self.expectation, self.hints, self.holdout.inner, quick=True
        ).without(self.judging)[1]

    def with_fewer_folds(self) -> "Validation":
        """With folds merged in pairs if the table is large, since each fold costs a fit."""
        many = (
            QUICK_CELLS <= self.problem.size <= MOST_CELLS
            and len(self.problem.observed) < FOLDS * ENOUGH_CELLS
        )
        return replace(self, holdout=self.holdout.in_pairs()) if many else self

    def on(self, selection: Selection) -> "Validation":
        """The validation of a part of a dense table."""
        kept = self.problem.observed.locate(selection)[0]
        holdout = replace(
            self.holdout, folds=self.holdout.folds[kept], inner=self.holdout.inner[kept]
        )
        indicators = tuple(each.take(selection) for each in self.expectation.indicators)
        expectation = replace(self.expectation, indicators=indicators)
        parts = self.problem.take(selection), self.guided.take(selection)
        return Validation(
            *parts, self.doubtful, holdout, expectation, Hints(usual=self.hints.usual), self.rng
        )

    @cached_property
    def imitations(self) -> list[Imitation]:
        usable: list[Imitation] = []
        for imitation in itertools.islice(
            imitations(self.guided, self.learning.model, self.rng), FOLDS
        ):
            usable += [imitation] * bool(0 < imitation.hidden.sum() < len(imitation.hidden))
            if sum(kept.hidden.sum() for kept in usable) >= ENOUGH_IMITATED:
                break
        return usable

    @cached_property
    def folds(self) -> list[int]:
        """The folds to hold out in turn."""
        if self.imitating:
            return list(range(len(self.imitations)))
        observed = self.problem.observed
        wanted = math.ceil(ENOUGH_CELLS * len(self.holdout.tested) / max(len(observed), 1))
        usable = [
            fold
            for fold in self.holdout.tested
            if 0 < np.count_nonzero(self.holdout.folds == fold) < len(observed)
        ]
        return usable[: max(1, min(wanted, MOST_CELLS // self.problem.size))]

    @cached_property
    def blocks(self) -> list[Sampled]:
        def prepare(drawn: tuple[Selection, float]) -> Sampled:
            block = Constraints(self.guided, drawn[0])
            places = np.arange(len(block.observed))
            places = places if self.guided.is_sparse else self.problem.observed.locate(drawn[0])[0]
            return Sampled(block, self.expectation.shares(block), places, drawn[1])

        return parallel_map(prepare, drawn_blocks(self.guided, MOST_CELLS, self.rng))

    def hidden(self, fold: int) -> Array:
        """Which observed cells are held out."""
        if self.imitating:
            return self.imitations[fold].hidden
        hidden = np.zeros(len(self.problem.observed), bool)
        for sampled in self.blocks:
            hidden[sampled.places] = self.holdout.folds[sampled.places] == fold
        return hidden

    @cached_property
    def _blanking(self) -> dict[str, float]:
        return (
            {}
            if self.guided.is_sparse
            else blanking_chances(self.guided, [each.block for each in self.blocks])
        )

    def without(self, fold: int) -> tuple[Problem, Problem]:
        """`problem` and `guided` without the fold's cells. They lack totals as real gaps do."""
        hidden = self.hidden(fold)
        guided = self.imitations[fold].problem if self.imitating else hiding(self.guided, hidden)
        problems = self.problem.changed(observed=guided.observed), guided
        if self._blanking:
            held_out = self.problem.observed.where(hidden)
            return tuple(blanked(each, held_out, self._blanking, fold) for each in problems)  # type: ignore[return-value]
        return problems

    def held_out(self, fold: int, known: Problem) -> list[HeldOut]:
        """All that can be said of the fold's cells without a low-rank model, by block."""
        hidden = self.hidden(fold)
        model = self.learning.without(hidden)[0]

        def run(sampled: Sampled) -> HeldOut:
            block, is_held_out = Constraints(known, sampled.block.selection), hidden[sampled.places]
            shares = self.expectation.shares(block) if self._blanking else sampled.shares
            guided, binding = blocks = with_guides(block, self.doubtful)
            keys, proven = sampled.block.observed.keys[is_held_out], prove(binding).variables
            position = np.searchsorted(binding.cells, keys)
            is_open = np.append(binding.cells, -1)[position] == keys
            which = position[is_open]
            prior = posterior(model, binding, shares, proven, self.effort.steps)
            by_name = candidates(model, blocks, shares, prior, proven, self.effort, which)
            by_name["low"], by_name["high"] = proven.at(which)
            alike = np.full(len(keys), sampled.weight), np.full(len(keys), fold)
            return HeldOut(
                Sample(sampled.places[is_held_out], *alike, is_open, by_name),
                blocks,
                prior.mean,
                which,
            )

        return parallel_map(run, self.blocks)

    @cached_property
    def contradictory(self) -> bool:
        """Whether over a hundredth of the totals are missed by over a thousandth, in a few
        blocks."""
        missed = totals = 0
        for sampled in self.blocks[:: len(self.blocks) // 2 + 1] * (not self.guided.is_sparse):
            block = sampled.block.with_observed(sampled.block.observed).without(self.doubtful)
            start = sampled.shares.raked.ravel().take(block.cells)
            unproven = Proof(block.bounds(), Bounds(np.empty(0), np.empty(0)))
            values = condition(block, start, None, unproven, CLOSE).values
            missed += int(np.count_nonzero(np.abs(misses(block, values)) > 1e-3 * block.rows.sizes))
            totals += int(np.count_nonzero(block.rows.sizes))
        return bool(missed > 0.01 * totals)
