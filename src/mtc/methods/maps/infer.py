"""Inferring every unknown map, each from the best evidence there is for it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from mtc.core.cells import Cells
from mtc.core.estimate import CPModel
from mtc.core.problem import Mode, Problem
from mtc.core.views import Aggregation
from mtc.methods.maps.assignment import EXACT, assign
from mtc.methods.maps.equations import Equations, between_views, misfit
from mtc.methods.maps.likeness import against_model, log_likeness
from mtc.methods.maps.runs import find_runs

SURE = 0.9
MOST_NOISE = 0.01  # views whose sums differ by over a tenth identify nothing


class Guess(NamedTuple):
    groups: np.ndarray
    confidence: np.ndarray
    source: str  # the evidence, in words
    exact: bool = False  # the views agree under it, to float32's precision
    identified: bool = False


def _by_labels(mode: Mode, unknown: Aggregation) -> Guess:
    """Periods that begin, or else end, on the dates that name them. Failing dates, even runs."""
    size, count, dates, names = len(mode), len(unknown), mode.labels, unknown.labels
    if dates.dtype.kind == names.dtype.kind == "M" and count > 1 and (np.diff(names) > 0).all():
        longest = np.diff(names).max()
        begun, ending = np.searchsorted(names, dates, "right") - 1, np.searchsorted(names, dates)
        options = (
            np.where(dates < names[-1] + longest, begun, -1),
            np.where((dates > names[0] - longest) & (ending < count), ending, -1),
        )
        groups = max(options, key=lambda groups: np.count_nonzero(groups >= 0))
        return Guess(groups, np.full(size, SURE), "the dates that name the groups")
    length, steps = -(-size // count), np.arange(size)
    groups = steps // length if (size - 1) // length == count - 1 else steps * count // size
    return Guess(groups, np.full(size, 0.5), "the order of the labels alone")


def _clearly_better(equations: Equations, found: np.ndarray, usual: np.ndarray, mean: bool) -> bool:
    return misfit(equations, found, mean) <= max(0.25 * misfit(equations, usual, mean), EXACT)


def _from_views(
    problem: Problem, unknown: Aggregation, observed: Cells, rng: np.random.Generator
) -> Guess | None:
    found = between_views(problem, unknown)
    if not found:
        return None
    view, equations = found[0]
    mode, answers = problem.modes[unknown.mode], []
    vague = view.mean or equations.noise * len(unknown) > MOST_NOISE
    if mode.ordered and (runs := find_runs(equations, view.mean)):
        usual = _by_labels(mode, unknown)
        if vague and not _clearly_better(equations, runs[0], usual.groups, view.mean):
            return usual
        answers.append((misfit(equations, runs[0], view.mean), runs))
    if not view.mean and not (answers and answers[0][0] <= 4 * equations.noise + EXACT):
        free = assign(equations, log_likeness(problem, unknown, observed), rng)
        # A free assignment can fit almost anything: it must be far better than runs to win.
        answers.append((misfit(equations, free[0]) * (100 if answers else 1), free))
    if not answers:
        return None
    groups, confidence = min(answers, key=lambda answer: answer[0])[1]
    error = misfit(equations, groups, view.mean)
    mass = np.abs(equations.fine).sum(1, np.float64)  # an empty label's group does not matter
    sure = bool(confidence @ mass >= SURE * mass.sum())
    exact = sure and equations.complete and error <= EXACT
    agrees = error <= 4 * equations.noise + EXACT and not vague
    return Guess(
        groups, confidence, "the agreement of the coarse tables", exact, exact or (sure and agrees)
    )


def _from_cells(
    problem: Problem, unknown: Aggregation, observed: Cells, model: Callable[[], CPModel | None]
) -> Guess:
    if not problem.modes[unknown.mode].ordered:
        chances = softmax(log_likeness(problem, unknown, observed), axis=1)
        source = "the observed cells" if len(observed) else "nothing"
        return Guess(chances.argmax(1), chances.max(1), source)
    guess = _by_labels(problem.modes[unknown.mode], unknown)
    fitted = model() if len(observed) else None
    if fitted and (found := against_model(problem, unknown, fitted.factors)):
        view, equations = found
        runs = find_runs(equations, view.mean) if equations.coarse.size else None
        if runs and _clearly_better(equations, runs[0], guess.groups, view.mean):
            return Guess(runs[0], 0.5 * runs[1], "a low-rank model of the observed cells")
    return guess


def infer_maps(
    problem: Problem, observed: Cells, model: Callable[[], CPModel | None], rng: np.random.Generator
) -> dict[str, Guess]:
    """A guess for each unknown map. `model` fits `observed`, and is called only if needed."""
    unknown = [each for each in problem.aggregations if not each.known]
    # Runs need few equations, and each map that is found gives more equations for the next.
    unknown.sort(key=lambda each: (not problem.modes[each.mode].ordered, problem.shape[each.mode]))
    guesses: dict[str, Guess] = {}
    for name in [each.name for each in unknown + unknown[:-1]]:
        if name in guesses and guesses[name].identified:
            continue
        others = {
            other: guess.groups
            for other, guess in guesses.items()
            if other != name and np.median(guess.confidence) >= SURE or guess.identified
        }
        if name in guesses and not others:
            continue
        told = problem.with_maps(others)
        own = next(each for each in told.aggregations if each.name == name)
        guesses[name] = _from_views(told, own, observed, rng) or _from_cells(
            told, own, observed, model
        )
    return guesses
