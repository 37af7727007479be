"""How far `auto` relies on recovered maps: wholly if they are exact, else as held-out cells say."""

from collections.abc import Collection
from dataclasses import replace
from functools import cache

import numpy as np

from mtc.core.estimate import CPModel
from mtc.core.problem import Aggregation, Problem, View
from mtc.methods.auto.learning import FEWEST_CELLS
from mtc.methods.auto.low_rank import Setting, model_of
from mtc.methods.auto.study import Study
from mtc.methods.contract import Options, RecoveredMap
from mtc.methods.maps.infer import Guess, recover

JUDGING_FOLDS = 3  # these folds are kept from recovery, to judge it


def _pooled(view: View, shape: tuple[int, ...]) -> View:
    """The view summed over its unknown groups, which needs no map."""
    values, aggregations = view.values, []
    for each in view.aggregations:
        if not each.known:
            values = values.sum(each.mode, np.float64, keepdims=True)
            everyone = np.zeros(shape[each.mode], np.int64)
            each = Aggregation(f"all {each.name}", each.mode, np.array(["all"], object), everyone)
        aggregations.append(each)
    return View(view.name, tuple(aggregations), values, view.mean)


def _with(problem: Problem, guesses: dict[str, Guess], used: set[str], pool: bool) -> Problem:
    told = problem.with_maps({name: guesses[name].groups for name in used})
    views = [
        _pooled(view, told.shape) if pool and not (view.known or view.mean) else view
        for view in told.views
    ]
    # Rough raking ends on the last view, which should be one that is trusted.
    firm = _firm(problem, guesses, used)
    return replace(told, views=tuple(sorted(views, key=lambda view: view.name in firm)))


def _firm(problem: Problem, guesses: dict[str, Guess], used: Collection[str]) -> set[str]:
    sure = {name for name in used if guesses[name].identified}
    return {v.name for v in problem.views if all(a.known or a.name in sure for a in v.aggregations)}


def _report(name: str, guess: Guess, used: bool, judged: bool) -> RecoveredMap:
    note = f"Estimated from {guess.source}."
    if guess.exact:
        note = "The coarse tables agree exactly under this map."
    elif judged and not used:
        note += " Held-out cells were estimated no better with it."
    return RecoveredMap(name, guess.groups, guess.confidence, guess.identified, used, note)


def settle_maps(study: Study, options: Options) -> tuple[Study, tuple[RecoveredMap, ...]]:
    """The study to go on with, and the recovered maps."""
    problem, judging = study.problem, study.holdout.folds < JUDGING_FOLDS
    if all(view.known for view in problem.views):
        return study, ()
    evidence = problem.observed.where(~judging)

    @cache
    def model() -> CPModel:
        return model_of(Setting(3).fit(Problem(problem.modes, evidence), options), problem)

    @cache
    def variant(used: frozenset[str], pool: bool) -> Study:
        told = _with(problem, guesses, set(used), pool)
        firm = _firm(problem, guesses, used)
        hints = tuple(view.name for view in told.views if view.known and view.name not in firm)
        sure = problem.with_maps({n: guesses[n].groups for n in used if guesses[n].identified})
        return Study(sure, study.holdout, study.rng, told.views, hints)

    def error(used: frozenset[str], pool: bool) -> float:
        return float(np.sum(variant(used, pool).quick_errors()[judging] ** 2, dtype=np.float64))

    guesses = recover(problem, evidence, model, study.rng) if options.recover_maps else {}
    judged = bool(judging.sum() >= FEWEST_CELLS)
    # With nothing to judge by, a guess at runs of steps is still better than no table.
    runs = {each.name for each in problem.aggregations if problem.modes[each.mode].ordered}
    used = frozenset(n for n, g in guesses.items() if g.identified or (n in runs and not judged))
    doubtful = [name for name, guess in guesses.items() if not guess.exact]
    pool = True
    if judged:
        for name in doubtful:
            used = min(
                used,
                used ^ {name},
                key=lambda option: error(option, True) * (1 + 0.01 * (option != used)),
            )
        if not all(each.known or each.name in used for each in problem.aggregations):
            pool = error(used, True) <= 1.02 * error(used, False)
    return variant(used, pool), tuple(
        _report(name, g, name in used, judged) for name, g in guesses.items()
    )
