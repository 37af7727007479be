"""Fitting the model: its effects, its family's variance, and the memory of its series.

Where hidden cells are evidence, each round gives such a cell its mean under the model, cut to its
range and moved to meet its totals, and then fits the effects again (expectation-maximisation:
Dempster, Laird and Rubin, JRSS B 39, 1977).
"""

import math
from dataclasses import replace

import numpy as np

from mtc.core.cells import Cells, along
from mtc.core.problem import Problem
from mtc.core.ranges import Bounds
from mtc.methods.auto.effects import Backfitting, Effect, sample_weights
from mtc.methods.auto.expectation import Expectation, series_blocks
from mtc.methods.auto.family import FITTED_CELLS, Family, first_family
from mtc.methods.auto.known import Known
from mtc.methods.auto.margins import candidate_margins
from mtc.methods.auto.memory import shared_errors, with_memory
from mtc.methods.auto.model import Hints, Model
from mtc.methods.indicators import bridge
from mtc.methods.reconciliation.constraints import Constraints

Array = np.ndarray
RANGED_ROUNDS = 12  # effects of wholly withheld labels still drift then, to no gain
ROUNDS, LARGE_ROUNDS = 7, 3  # where no cell has a range
LARGE = 1_000_000  # cells of evidence
FEW = 20  # with fewer, more rounds would only let the effects fit them exactly
SEARCHING_ROUNDS = 4  # with ranges: after these, a margin that shows no effect is not tried again
LAW_ROUNDS = (0, 1, 2, 3, 4, 6, 10)  # the family's variance is fitted anew in these
LEAST_FREEDOM = 0.25  # that of a two-by-two table with both margins


class Learning:
    """What is `known` of one problem, and the `model` that is fitted to it."""

    def __init__(
        self,
        problem: Problem,
        expectation: Expectation,
        hints: Hints,
        folds: Array,
        quick: bool = False,
    ) -> None:
        """`folds` are of the observed cells. A `quick` model has only those for evidence, and only
        effects."""
        self.known = known = Known(problem, expectation, None if quick else hints, folds)
        support, count = replace(problem.support, signed=expectation.signed), len(known.cells)
        family = first_family(support, known.cells.values[known.given])
        self.model = Model(problem.shape, expectation, family, hints)
        self.mean, self.doubt = known.expected.copy(), np.zeros(count, np.float32)
        self.levels = None if known.series is None else Effect.none(None, len(known.series.keys))
        if not count:
            return
        margins = candidate_margins(
            problem, count, known.steps(known.bounds.bounded), known.is_censored
        )
        effects = [Effect.none(each, math.prod(each.shape)) for each in margins]
        fit = self._by_likelihood if known.evidence.folds is None else self._by_folds
        effects, self.levels = fit(effects, self.levels)
        self.model = model = self._with(effects, self.levels, known.evidence.weight)
        if not quick:
            model = (
                model if self.levels is None else with_memory(known, model, self.mean, self.levels)
            )
            shared = shared_errors(
                known, model.family, self.mean, [*effects, *filter(None, [self.levels])]
            )
            self.model = self._before_totals(replace(model, shared=shared))

    def _by_folds(
        self, effects: list[Effect], levels: Effect | None
    ) -> tuple[list[Effect], Effect | None]:
        family, weight = self.model.family, self.known.evidence.weight
        weight[:] = sample_weights(self.mean, family.additive)
        choosing = Backfitting(self.known.evidence, self.known.expected.copy(), family, False)
        effects = effects[1:]  # the totals, or else the mean cell, have set the common level
        steady = [effect for effect in effects if effect.margin and effect.margin.steady]
        chosen = []
        for effect in [
            *steady,
            *filter(None, [levels]),
            *(effect for effect in effects if effect not in steady),
        ]:
            chosen.append(choosing.cross_validated(effect, weight))
            if chosen[-1].shrinkage != math.inf:
                weight[:] = sample_weights(choosing.mean, family.additive)
        levels = next((effect for effect in chosen if effect.margin is None), None)
        effects = [effect for effect in chosen if effect.margin and effect.shrinkage != math.inf]
        self.mean = choosing.mean  # out of fold: no cell has influenced its own mean
        self.model = replace(self.model, family=self._family([]))
        self.mean = self.known.expected.copy()
        effects, levels = Backfitting(self.known.evidence, self.mean, family, False).sweep(
            effects, levels
        )
        # Those weights are no precisions, and the variance that was fitted has the doubts in it.
        return [replace(effect, doubt=0 * effect.doubt) for effect in effects], levels

    def _by_likelihood(
        self, effects: list[Effect], levels: Effect | None
    ) -> tuple[list[Effect], Effect | None]:
        count, ranged = len(self.mean), any(part.ranged.any() for part in self.known.parts)
        rounds = RANGED_ROUNDS if ranged else ROUNDS if FEW <= count <= LARGE else LARGE_ROUNDS
        self._fill()  # not from the ranges' middles: EM would never leave that of a wide one
        for index in range(rounds):
            self._weigh()
            effects, levels = Backfitting(
                self.known.evidence, self.mean, self.model.family, True
            ).sweep(effects, levels)
            if index >= (SEARCHING_ROUNDS if ranged else rounds - 1):
                effects = [each for each in effects if each.shrinkage != math.inf]
            active = [each for each in (*effects, levels) if each and each.shrinkage != math.inf]
            if self.known.parts:
                self.doubt = self.known.doubt(active, slice(None))
            if index in LAW_ROUNDS:
                self.model = replace(self.model, family=self._family(active))
            self._fill()
        return effects, levels

    def _bridged(self, effect: Effect, steps: Array) -> Effect:
        """The effect, interpolated over the steps of time of which nothing is known."""
        time, margin = self.known.time, effect.margin
        if (
            time is None
            or margin is None
            or not len(steps) < margin.shape[time] == self.known.problem.shape[time]
        ):
            return effect
        known = along(np.isin(np.arange(margin.shape[time]), steps), time, len(margin.shape))
        table = bridge(np.where(known, effect.table.reshape(margin.shape), np.nan), time)
        return replace(effect, table=np.nan_to_num(table).ravel())

    def _with(self, effects: list[Effect], levels: Effect | None, weight: Array) -> Model:
        series_levels, steps = None, self.known.steps(weight)
        effects = [self._bridged(each, steps) for each in effects]
        if self.known.series is not None and levels is not None:
            series_levels = Cells(self.known.problem.shape, self.known.series.keys, levels.table)
        return replace(self.model, effects=effects, levels=series_levels)

    def _fill(self) -> None:
        self.model = replace(self.model, hints=self.known.fill(self.model, self.mean, self.doubt))

    def _weigh(self) -> None:
        family = self.model.family
        self.known.evidence.weight[:] = np.minimum(
            family.gain(self.mean) / family.variance(self.mean), 1e30
        )
        if self.known.parts:
            self.known.evidence.weight[:] *= self.known.worth

    def _family(self, effects: list[Effect]) -> Family:
        """The law that best explains each cell from what the others say of it.

        Leaving a cell out is one Newton step back from the fit (Rahnama Rad and Maleki, JRSS B 82,
        2020).
        """
        family, sampled = (
            self.model.family,
            np.flatnonzero(self.known.informative),
        )
        if not len(sampled):
            return family
        sampled = np.random.default_rng(0).choice(
            sampled, min(len(sampled), FITTED_CELLS), replace=False
        )
        mean, doubt = self.mean[sampled].astype(np.float64), self.known.doubt(effects, sampled)
        leverage = (doubt * family.gain(mean) ** 2 / family.variance(mean)).clip(max=1)
        step = leverage * (self.known.evidence.values[sampled] - mean)
        left_out_mean = (
            mean - step if family.additive else mean * np.exp(-(step / mean).clip(-2, 2))
        )
        doubt = doubt * (1 + self.known.evidence.exposure[sampled] * leverage)
        outside = (
            self.known.outside[sampled] * self.model.hints.outside
            if self.known.parts
            else np.zeros(len(sampled))
        )
        known = Bounds(*(end.astype(np.float64) for end in self.known.bounds.at(sampled)))
        return family.fitted(known, outside, left_out_mean, doubt)

    def _before_totals(self, model: Model) -> Model:
        """The model with its variances widened to what they are before any total is known.

        They were fitted around each cell's share of totals that count the cell itself, which hides
        a part of them: half, where a total has two cells. Conditioning takes that part off again.
        """
        if self.known.problem.is_sparse or not self.known.problem.views:
            return model
        block = (
            self.known.parts[0].block
            if self.known.parts
            else Constraints(self.known.problem, series_blocks(self.known.problem)[0])
        )
        blind, family = block.with_observed(Cells.empty(block.shape)), model.family
        if not len(blind.cells):
            return model
        mean = model.expectation.shares(block).raked.ravel()[blind.cells]
        freedom = max(float(np.median(blind.freedom(family.variance(mean)))), LEAST_FREEDOM)

        def widened(linear: float) -> float:  # Poisson's part was not fitted
            return min(
                linear / freedom,
                family.least_linear + max(linear - family.least_linear, 0) / freedom,
            )

        family = replace(
            family, linear=widened(family.linear), quadratic=family.quadratic / freedom
        )
        if (memory := model.memory) is not None:
            memory = replace(
                memory, variance=memory.variance / freedom, counting=widened(memory.counting)
            )
        return replace(model, family=family, memory=memory)

    def without(self, held_out: Array) -> tuple[Model, Array]:
        """The model with its effects refitted without the `held_out` cells, and those cells' μ."""
        weight, places = self.known.evidence.weight.copy(), self.known.given[held_out]
        weight[places] = 0

        def anew(effect: Effect) -> Effect:
            return Effect.none(effect.margin, len(effect.table), effect.shrinkage)

        fitting = Backfitting(
            self.known.evidence._replace(weight=weight),
            self.known.expected.copy(),
            self.model.family,
            False,
        )
        effects, levels = list(map(anew, self.model.effects)), self.levels and anew(self.levels)
        for _ in range(1 + (self.known.evidence.folds is None and len(weight) <= LARGE)):
            effects, levels = fitting.sweep(effects, levels)
        if self.known.evidence.folds is not None:
            effects = [replace(effect, doubt=0 * effect.doubt) for effect in effects]
        return self._with(effects, levels, weight), fitting.mean[places]
