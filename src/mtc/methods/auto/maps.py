"""How far `auto` relies on inferred maps: wholly if they are exact, else as held-out cells say."""

from collections.abc import Collection
from dataclasses import replace
from functools import cache

import numpy as np

from mtc.core.estimate import CPModel
from mtc.core.problem import Problem
from mtc.core.views import Aggregation, View
from mtc.methods.auto.checked import FEWEST_CELLS
from mtc.methods.auto.low_rank import Setting, model_of
from mtc.methods.auto.validation import Validation
from mtc.methods.contract import Options, RecoveredMap
from mtc.methods.maps.infer import Guess, infer_maps

ROUGH_RANK = 3  # of a model that only has to show when the series rise and fall
SWITCH_GAIN = 1.01  # a map is taken up or dropped only for more than this
SUMMED_LOSS = 1.02  # a view summed over its unknown groups is kept unless it costs more than this


def _summed(view: View, shape: tuple[int, ...]) -> View:
    """The view summed over its unknown groups, which needs no map."""
    values, aggregations = view.values, []
    for grouping in view.aggregations:
        if not grouping.known:
            values = values.sum(grouping.mode, np.float64, keepdims=True)
            everyone = np.zeros(shape[grouping.mode], np.int64)
            grouping = Aggregation(
                f"all {grouping.name}", grouping.mode, np.array(["all"], object), everyone
            )
        aggregations.append(grouping)
    return View(view.name, tuple(aggregations), values, view.mean)


def _binding(problem: Problem, guesses: dict[str, Guess], used: Collection[str]) -> set[str]:
    sure = {name for name in used if guesses[name].identified}
    return {v.name for v in problem.views if all(a.known or a.name in sure for a in v.aggregations)}


def _report(name: str, guess: Guess, used: bool, judged: bool) -> RecoveredMap:
    note = f"Estimated from {guess.source}."
    if guess.exact:
        note = "The coarse tables agree exactly under this map."
    elif judged and not used:
        note += " Held-out cells were estimated no better with it."
    return RecoveredMap(name, guess.groups, guess.confidence, guess.identified, used, note)


def settle_maps(first: Validation, options: Options) -> tuple[Validation, tuple[RecoveredMap, ...]]:
    """The validation to go on with, and the inferred maps. The `judging` cells are kept from the
    inference."""
    problem, judging, rng = first.problem, first.judging, first.rng
    if all(view.known for view in problem.views):
        return first, ()
    evidence = problem.observed.where(~judging)

    @cache
    def model() -> CPModel | None:
        if len(problem.modes) < 2:
            return None
        return model_of(Setting(ROUGH_RANK).fit(Problem(problem.modes, evidence), options), problem)

    @cache
    def variant(used: frozenset[str], summed: bool) -> Validation:
        mapped, binding = (
            problem.with_maps({n: guesses[n].groups for n in used}),
            _binding(problem, guesses, used),
        )
        views = [
            _summed(v, mapped.shape) if summed and not (v.known or v.mean) else v
            for v in mapped.views
        ]
        # Rough raking ends on the last view, which should be one that is trusted.
        views = sorted(
            (view for view in views if view.known), key=lambda view: view.name in binding
        )
        doubtful = tuple(view.name for view in views if view.name not in binding)
        sure = problem.with_maps({n: guesses[n].groups for n in used if guesses[n].identified})
        return replace(
            first, problem=sure, guided=problem.changed(views=tuple(views)), doubtful=doubtful
        )

    @cache
    def error(used: frozenset[str], summed: bool) -> float:
        errors = variant(used, summed).quick_estimates() - problem.observed.values[judging]
        return float(np.sum(errors**2, dtype=np.float64))

    guesses = infer_maps(problem, evidence, model, rng) if options.recover_maps else {}
    judged = bool(judging.sum() >= FEWEST_CELLS)
    # With nothing to judge by, a guess at runs of steps is still better than no table.
    runs = {each.name for each in problem.aggregations if problem.modes[each.mode].ordered}
    used = frozenset(n for n, g in guesses.items() if g.identified or (n in runs and not judged))
    summed = True
    if judged:
        for name in (name for name, guess in guesses.items() if not guess.exact):
            if SWITCH_GAIN * error(used ^ {name}, True) < error(used, True):
                used ^= {name}
        if not all(each.known or each.name in used for each in problem.aggregations):
            summed = error(used, True) <= SUMMED_LOSS * error(used, False)
    reports = tuple(_report(name, guess, name in used, judged) for name, guess in guesses.items())
    return variant(used, summed), reports
