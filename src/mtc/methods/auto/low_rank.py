"""The low-rank model of `auto`: whether it helps, and its rank, weights and ridge."""

import itertools
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mtc.core.estimate import CPModel
from mtc.core.problem import Problem
from mtc.methods.auto.candidates import RAKED, UNRAKED
from mtc.methods.auto.correction import stack
from mtc.methods.auto.sampling import smaller_selection
from mtc.methods.auto.validation import Sample, Validation
from mtc.methods.contract import DEFAULT_RANK, Options
from mtc.methods.cp.exact import exact_als
from mtc.methods.cp.multiresolution import random_start
from mtc.methods.cp.system import Factors, System
from mtc.runtime.threads import parallel_map

SWEEPS = 15  # raking and the correction mend what more sweeps would
RAMP = 12  # within SWEEPS
FURTHER_SWEEPS = 3
SAMPLE_CELLS = 3_000_000  # settings are compared on a part of a larger table
FEWEST_CELLS = 800  # with fewer, a fold cannot tell settings apart
GOOD_ENOUGH = 1e-6  # a relative squared error that no setting need improve on
MOST_WORK = 1e10  # observed cells times the rank squared
# Shares to which the first model must cut the blend's squared error: to be used, for other
# settings to be tried, and for many more sweeps to be.
HELPS, WORTH_TUNING, LEADS = 0.995, 0.96, 0.5
MOST_SWEPT_CELLS = 1_000_000  # observed; with more, those sweeps would take minutes


@dataclass(frozen=True)
class Setting:
    rank: int
    power: float = 0.7  # a cell's variance grows as its size to this power
    ridge: float = 0.5
    sweeps: int = SWEEPS

    def fit(self, problem: Problem, options: Options, earlier: Factors | None = None) -> Factors:
        """The fitted factors.

        Going on from `earlier` ones keeps the optimum on which intervals were calibrated.
        """
        fit_options = replace(options, ridge=self.ridge * options.ridge)
        system, solver = System.of(problem), partial(exact_als, power=self.power, ramp=RAMP)
        if earlier is None:
            first = random_start(system, self.rank, np.random.default_rng(options.random_state))
            sweeps, count = solver(system, first, fit_options), self.sweeps
        else:
            sweeps, count = solver(system, earlier, fit_options, ramp=0), FURTHER_SWEEPS
        before = np.inf
        for factors, loss in itertools.islice(sweeps, min(count, options.max_iter) + 1):  # noqa: B007
            if abs(before - loss) < options.tol * loss:
                break
            before = loss
        return factors


def model_of(factors: Factors, problem: Problem) -> CPModel:
    return CPModel(tuple(factors[: len(problem.modes)]))


class Check(NamedTuple):
    sample: Sample
    factors: Factors | None


class Fold:
    """One fold's cells, as settings estimate them without having seen them."""

    def __init__(self, validation: Validation, fold: int, options: Options) -> None:
        self.problem, guided = validation.without(fold)
        self.blocks, self.options = validation.held_out(fold, guided), options

    def check(self, setting: Setting | None, earlier: Factors | None = None) -> Check:
        factors = None if setting is None else setting.fit(self.problem, self.options, earlier)
        model = None if factors is None else model_of(factors, self.problem)
        samples = parallel_map(lambda block: block.with_model(model), self.blocks)
        return Check(Sample.join(samples), factors)


def validate(validation: Validation, setting: Setting | None, fold: int, options: Options) -> Check:
    return Fold(validation, fold, options).check(setting)


def first_setting(problem: Problem, options: Options) -> Setting:
    """The setting to start from: the given rank, or no more than the data could pin down."""
    known = len(problem.observed) + sum(view.values.size for view in problem.views)
    return Setting(options.rank or int(np.clip(known // (2 * sum(problem.shape)), 1, DEFAULT_RANK)))


class Choice(NamedTuple):
    setting: Setting
    helps: bool = True
    first: Check | None = None  # of the first fold, if that was made on the whole table


def choose_setting(validation: Validation, options: Options) -> Choice:
    """Change one setting at a time, while that clearly improves the blend on a held-out fold."""
    whole, best = validation, first_setting(validation.problem, options)
    most_rank = max(np.sqrt(MOST_WORK / len(whole.problem.observed)), best.rank)
    if whole.problem.observed.size > SAMPLE_CELLS:
        tied = whole.problem.changed(views=whole.problem.views + whole.guided.views)
        validation = whole.on(smaller_selection(tied, SAMPLE_CELLS, whole.rng))
    if len(validation.problem.observed) < FEWEST_CELLS or not validation.folds:
        return Choice(best)
    check = cache(Fold(validation, validation.folds[0], options).check)

    @cache
    def judge(setting: Setting, names: tuple[str, ...] = RAKED + UNRAKED) -> tuple[float, float]:
        """The blend's relative squared error, and the model's share in it."""
        sample = check(setting).sample
        if not (truth := validation.problem.observed.values[sample.places[sample.open]]).any():
            return 0.0, 0.0
        names = tuple(name for name in names if name in RAKED or validation.contradictory)
        mixture, error = stack(sample.found, names, truth, np.ones(len(truth)))
        share = sum(weight for name, weight in mixture.items() if name.startswith("low_rank"))
        return error / float(np.sum(truth**2, dtype=np.float64)), share

    def climb(name: str, value: float, gain: float = 0.98) -> bool:
        nonlocal best
        trial = replace(best, **{name: value})  # type: ignore[arg-type]
        if trial.rank > most_rank or judge(best)[0] < GOOD_ENOUGH:
            return False
        if better := judge(trial)[0] < gain * judge(best)[0]:
            best = trial
        return better

    without = judge(best, tuple(n for n in RAKED + UNRAKED if "low_rank" not in n))[0]
    helps = judge(best)[0] < HELPS * without
    if judge(best)[0] < WORTH_TUNING * without:
        climb("power", 0.0)
        if judge(best)[0] < LEADS * without and len(whole.problem.observed) <= MOST_SWEPT_CELLS:
            climb("sweeps", 4 * SWEEPS, gain=0.8)
        if options.rank is None:
            if climb("rank", 20, gain=0.96):
                climb("rank", 40, gain=0.8)  # several times the cost
            else:
                climb("rank", 4)
        if judge(best)[1] > 0.25:
            climb("ridge", 0.1)
    return Choice(best, helps, check(best) if validation is whole else None)
