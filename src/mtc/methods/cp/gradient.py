"""The paper's gradient baselines: BGD, B-PREMA and CMTF-OPT."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from mtc.core.problem import Problem
from mtc.methods.contract import Callback, Fit, Options
from mtc.methods.cp.als import view_weights
from mtc.methods.cp.iteration import iterate
from mtc.methods.cp.multiresolution import random_start
from mtc.methods.cp.system import Factors, System

DEPTH = 3
MOST_HALVINGS = 20

Direction = dict[int, np.ndarray]  # by aspect


@dataclass(frozen=True)
class Objective:
    """Weighted squared errors, plus `beta` times the squared gap between column sums."""

    system: System
    weights: np.ndarray
    beta: dict[int, float]  # by auxiliary aspect

    def _gap(self, factors: Factors, aspect: int) -> np.ndarray:
        return factors[aspect].sum(0) - factors[self.system.aspects[aspect].mode].sum(0)

    def loss(self, factors: Factors) -> float:
        gaps = sum(beta * np.sum(self._gap(factors, a) ** 2) for a, beta in self.beta.items())
        return float(self.weights @ self.system.squared_errors(factors) + gaps)

    def gradient(self, factors: Factors, aspect: int) -> np.ndarray:
        system = self.system
        gradient = np.zeros_like(factors[aspect])
        for term in system.terms_with(aspect):
            residual = system.ask("residual_mttkrp", term, aspect, factors)
            gradient -= 2 * self.weights[term] * residual
        for follower, matrix in system.followers(aspect).items():
            gradient += matrix.T @ self.gradient(factors, follower)
        for other, beta in self.beta.items():
            sign = (other == aspect) - (system.aspects[other].mode == aspect)
            gradient += 2 * beta * sign * self._gap(factors, other)
        return gradient

    def curvature(self, factors: Factors, aspect: int) -> float:
        """A rough size of the Hessian's largest eigenvalue, to put step lengths in scale."""
        system, size = self.system, 1e-100
        for term in system.terms_with(aspect):
            picked = system.pick(term, factors)
            density = system.counts[term] / np.prod([len(f) for f in picked], dtype=float)
            squares = [(factors[a] ** 2).sum(0) for a in system.terms[term] if a != aspect]
            size += 2 * self.weights[term] * density * np.prod(squares, axis=0).sum()
        for follower, matrix in system.followers(aspect).items():
            size += matrix.sum(1).max() * self.curvature(factors, follower)
        return size

    def moved(self, factors: Factors, direction: Direction, step: float) -> Factors:
        moved = [f + step * direction[a] if a in direction else f for a, f in enumerate(factors)]
        return self.system.tie(moved)


def line_search(loss_at: Callable[[float], float], loss: float, step: float) -> tuple[float, float]:
    """A step and its loss, by three binary decisions on the step's logarithm. 0 if none helps."""
    best, ratio, tried = 0.0, 2.0, 0
    while tried < DEPTH or (not best and tried < MOST_HALVINGS):
        tried += 1
        if (found := loss_at(step)) < loss:
            best, loss, step = step, found, step * ratio
        elif best:
            ratio = np.sqrt(ratio)
            step = best * ratio if tried > 2 else best / ratio
        else:
            step /= 2
    return best, loss


def _descend(
    objective: Objective, factors: Factors, loss: float, direction: Direction, step: float
) -> tuple[Factors, float, float]:
    move = partial(objective.moved, factors, direction)
    best, loss = line_search(lambda length: objective.loss(move(length)), loss, step)
    return move(best), loss, best or 1.0


def _objectives(system: System, options: Options, beta: dict[int, float]) -> Iterator[Objective]:
    for iteration in itertools.count():
        yield Objective(system, view_weights(system, iteration, options), beta)


def _block_descent(
    system: System, factors: Factors, options: Options, beta: dict[int, float]
) -> Iterator[tuple[Factors, float]]:
    steps = dict.fromkeys(system.free, 1.0)
    for objective in _objectives(system, options, beta):
        loss = objective.loss(factors)
        yield factors, loss
        for aspect in system.free:
            downhill = -objective.gradient(factors, aspect) / objective.curvature(factors, aspect)
            factors, loss, steps[aspect] = _descend(
                objective, factors, loss, {aspect: downhill}, steps[aspect]
            )
        if not beta:  # rescaling would change the column-sum terms
            factors = system.rescale(factors)


def _joint_descent(
    system: System, factors: Factors, options: Options
) -> Iterator[tuple[Factors, float]]:
    """Nonlinear conjugate gradients (Polak-Ribiere), each factor's gradient put in scale."""
    direction: Direction = {}
    before: Direction = {}
    step, norm = 1.0, 0.0
    for objective in _objectives(system, options, {}):
        loss = objective.loss(factors)
        yield factors, loss
        gradient = {a: objective.gradient(factors, a) for a in system.free}
        scaled = {a: g / objective.curvature(factors, a) for a, g in gradient.items()}
        momentum = max(_dot(scaled, gradient) - _dot(before, scaled), 0) / norm if norm else 0.0
        direction = {a: momentum * direction.get(a, 0) - g for a, g in scaled.items()}
        if _dot(direction, gradient) >= 0:
            direction = {a: -g for a, g in scaled.items()}
        before, norm = gradient, _dot(scaled, gradient)
        factors, _, step = _descend(objective, factors, loss, direction, step)


def _dot(left: Direction, right: Direction) -> float:
    return float(sum(np.vdot(left[aspect], right[aspect]) for aspect in left))


def _start(problem: Problem, options: Options) -> tuple[System, Factors]:
    system = System.of(problem)
    rng = np.random.default_rng(options.random_state)
    return system, random_start(system, options.fixed_rank, rng)


def bgd(problem: Problem, options: Options, callback: Callback) -> Fit:
    system, factors = _start(problem, options)
    return iterate(_block_descent(system, factors, options, {}), system.model, options, callback)


def b_prema(problem: Problem, options: Options, callback: Callback) -> Fit:
    system, factors = _start(problem, options)
    data = Objective(system, np.eye(len(system.terms))[0], {})
    # As stiff as the observed cells' term, whatever the data's units. A known map needs none.
    beta = {
        aspect: data.curvature(factors, mode) / 2 / system.aspects[mode].size
        for view, aspects in zip(problem.views, system.terms[1:], strict=True)
        for mode, aspect in enumerate(aspects)
        if aspect != mode and aspect in system.free and not view.mean
    }
    return iterate(_block_descent(system, factors, options, beta), system.model, options, callback)


def cmtf_opt(problem: Problem, options: Options, callback: Callback) -> Fit:
    system, factors = _start(problem, options)
    return iterate(_joint_descent(system, factors, options), system.model, options, callback)
