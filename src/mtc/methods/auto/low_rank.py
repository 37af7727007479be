"""The low-rank predictor of `auto`, and the choice of its rank, weights and ridge."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mtc.core.blocks import components
from mtc.core.estimate import CPModel
from mtc.core.problem import Problem
from mtc.methods.auto.ingredients import RAKED, UNRAKED
from mtc.methods.auto.learning import convex_weights
from mtc.methods.auto.study import Sample, Study
from mtc.methods.contract import DEFAULT_RANK, Options
from mtc.methods.cp.exact import exact_als
from mtc.methods.cp.iteration import advance
from mtc.methods.cp.starts import start
from mtc.methods.cp.system import Factors, System

SWEEPS = 15
RAMP = 12  # within SWEEPS
FURTHER_SWEEPS = 3
SAMPLE_CELLS = 3_000_000
FEWEST_CELLS = 800  # with fewer, a fold cannot tell settings apart
GOOD_ENOUGH = 1e-6
MOST_WORK = 1e10  # observed cells times the rank squared


@dataclass(frozen=True)
class Setting:
    rank: int
    power: float = 0.7  # a cell's variance grows as its size to this power
    ridge: float = 0.5
    sweeps: int = SWEEPS

    def fit(self, problem: Problem, options: Options, earlier: Factors | None = None) -> Factors:
        """Going on from `earlier` factors keeps the optimum on which intervals were calibrated."""
        own = replace(
            options, rank=self.rank, ridge=self.ridge * options.ridge,
            coarse_iter=min(options.coarse_iter, 4),
        )  # fmt: skip
        system, solver = System.of(problem), partial(exact_als, power=self.power, ramp=RAMP)
        if earlier is not None:
            return advance(solver(system, earlier, own, ramp=0), FURTHER_SWEEPS)
        sweeps = solver(system, start(problem, system, own, solver), own)
        return advance(sweeps, min(self.sweeps, options.max_iter))


def model_of(factors: Factors, problem: Problem) -> CPModel:
    return CPModel(tuple(factors[: len(problem.modes)]))


def _smaller(study: Study) -> Study:
    """The study on at most about SAMPLE_CELLS, in whole groups, time being cut last."""
    problem = study.problem
    selection = [np.arange(size) for size in problem.shape]
    tied = [
        components(size, mode, study.known.aggregations) for mode, size in enumerate(problem.shape)
    ]
    unknown = {each.mode for each in problem.aggregations if not each.known}
    while np.prod([len(rows) for rows in selection], dtype=float) > SAMPLE_CELLS:
        left = [np.unique(each[rows]) for each, rows in zip(tied, selection, strict=True)]
        divisible = [m for m, each in enumerate(left) if len(each) > 1 and m not in unknown]
        if not divisible:
            break
        mode = max(divisible, key=lambda m: len(selection[m]) / (3 if m in study.whole else 1))
        order = left[mode] if mode in study.whole else study.rng.permutation(left[mode])
        selection[mode] = np.flatnonzero(np.isin(tied[mode], order[: len(order) // 2]))
    if tuple(map(len, selection)) == problem.shape:
        return study
    kept = problem.observed.locate(tuple(selection))[0]
    holdout = replace(
        study.holdout, folds=study.holdout.folds[kept], parts=study.holdout.parts[kept]
    )
    guides = tuple(view.take(tuple(selection)) for view in study.known.views)
    return Study(problem.take(tuple(selection)), holdout, study.rng, guides, study.hints)


class Check(NamedTuple):
    sample: Sample
    factors: Factors


def validate(study: Study, setting: Setting, fold: int, options: Options) -> Check | None:
    """The fold's cells as estimated without them. None if it has none, or has them all."""
    training = study.training(fold)
    if training.all() or not training.any():
        return None
    problem = replace(study.problem, observed=study.problem.observed.where(training))
    factors = setting.fit(problem, options)
    predictors = study.predictors(model_of(factors, problem), training)
    return Check(study.sample(fold, predictors), factors)


def first_setting(problem: Problem, options: Options) -> Setting:
    """Unless the rank is given, no more components than the data could pin down."""
    known = len(problem.observed) + sum(view.values.size for view in problem.views)
    return Setting(options.rank or int(np.clip(known // (2 * sum(problem.shape)), 1, DEFAULT_RANK)))


def choose_setting(study: Study, options: Options) -> Setting:
    """Change one setting at a time, while that clearly improves the blend on a held-out fold."""
    best = first_setting(study.problem, options)
    most_rank = max(np.sqrt(MOST_WORK / len(study.problem.observed)), best.rank)
    large = len(study.problem.observed) > 1e6
    study = _smaller(study)
    if len(study.problem.observed) < FEWEST_CELLS:
        return best

    @cache
    def judge(setting: Setting) -> tuple[float, float]:
        """The blend's relative squared error, and the model's share in it."""
        check = validate(study, setting, 0, options)
        if check is None or not (truth := check.sample.truth[check.sample.free]).any():
            return 0.0, 0.0
        names = RAKED + UNRAKED * study.contradictory
        mixture, error = convex_weights(check.sample.found, names, truth, np.ones(len(truth)))
        share = sum(weight for name, weight in mixture.items() if name.startswith("low_rank"))
        return error / float(np.sum(truth**2, dtype=np.float64)), share

    def climb(name: str, *values: float, gain: float = 0.98) -> bool:
        nonlocal best
        before = best
        for value in values:
            trial = replace(best, **{name: value})  # type: ignore[arg-type]
            if trial.rank > most_rank or judge(best)[0] < GOOD_ENOUGH:
                break
            if judge(trial)[0] >= gain * judge(best)[0]:
                break
            best = trial
        return best != before

    climb("power", 0.0)
    if judge(best)[1] > 0.5 and not large:  # the model leads, so its convergence matters
        climb("sweeps", 4 * SWEEPS, gain=0.8)
    if options.rank is None:
        if climb("rank", 20, gain=0.96):
            climb("rank", 40, gain=0.8)  # several times the cost
        else:
            climb("rank", 4)
    if judge(best)[1] > 0.25:
        climb("ridge", 0.1)
    return best
