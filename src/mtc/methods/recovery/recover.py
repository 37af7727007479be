"""Recovering every unknown map, each from the best evidence there is for it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from mtc.core.cells import Cells
from mtc.core.estimate import CPModel
from mtc.core.problem import Aggregation, Problem
from mtc.methods.recovery.assignment import EXACT, assign
from mtc.methods.recovery.equations import between_views, misfit
from mtc.methods.recovery.likeness import against_model, log_likeness
from mtc.methods.recovery.runs import find_runs

SURE = 0.9


class Guess(NamedTuple):
    groups: np.ndarray
    confidence: np.ndarray
    source: str  # the evidence, in words
    exact: bool = False  # the views agree under it, to rounding
    identified: bool = False


def _even_runs(size: int, count: int) -> Guess:
    length = -(-size // count)
    steps = np.arange(size)
    groups = steps // length if (size - 1) // length == count - 1 else steps * count // size
    return Guess(groups, np.full(size, 0.5), "the order of the labels alone")


def _from_views(
    problem: Problem, unknown: Aggregation, observed: Cells, rng: np.random.Generator
) -> Guess | None:
    found = between_views(problem, unknown)
    if not found:
        return None
    view, equations = found[0]
    answers = []
    if problem.modes[unknown.mode].ordered and (runs := find_runs(equations, view.mean)):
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
    agrees = error <= 4 * equations.noise + EXACT and not view.mean
    return Guess(
        groups, confidence, "the agreement of the coarse tables", exact, exact or (sure and agrees)
    )


def _from_cells(
    problem: Problem, unknown: Aggregation, observed: Cells, model: Callable[[], CPModel]
) -> Guess:
    if not problem.modes[unknown.mode].ordered:
        chances = softmax(log_likeness(problem, unknown, observed), axis=1)
        return Guess(chances.argmax(1), chances.max(1), "the observed cells")
    guess = _even_runs(problem.shape[unknown.mode], len(unknown))
    if len(observed) and (found := against_model(problem, unknown, model().factors)):
        view, equations = found
        if equations.coarse.size and (runs := find_runs(equations, view.mean)):
            errors = [misfit(equations, each, view.mean) for each in (runs[0], guess.groups)]
            if errors[0] < 0.25 * errors[1]:
                return Guess(*runs, "a low-rank model of the observed cells")
    return guess


def recover(
    problem: Problem, observed: Cells, model: Callable[[], CPModel], rng: np.random.Generator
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
            if other != name and guess.confidence.mean() > SURE or guess.identified
        }
        if name in guesses and not others:
            continue
        told = problem.with_maps(others)
        own = next(each for each in told.aggregations if each.name == name)
        guesses[name] = _from_views(told, own, observed, rng) or _from_cells(
            told, own, observed, model
        )
    return guesses
