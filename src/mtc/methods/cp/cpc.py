"""CPC-ALS: completion from the observed cells alone, by exact row solves with a ridge."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mtc.core.problem import Problem
from mtc.methods.contract import Callback, Fit, Options
from mtc.methods.cp.iteration import advance, iterate
from mtc.methods.cp.multiresolution import random_start
from mtc.methods.cp.rows import solve_rows, unpack
from mtc.methods.cp.system import Factors, System
from mtc.methods.holdout import choose_holdout
from mtc.runtime.errors import MethodNotApplicable

RIDGES = (
    1,
    5,
    25,
    125,
    500,
)  # the ridge counts as so many cells; it fades as the fit becomes exact
TRIAL_SWEEPS = 15


def _sweeps(system: System, factors: Factors, ridge: float) -> Iterator[tuple[Factors, float]]:
    rank = factors[0].shape[1]
    norm = float(system.squared_errors([0 * factor for factor in factors])[0]) + 1e-100
    # The Gram matrix of one typical cell, so that the ridge has no units.
    one_cell = (norm / system.counts[0] / rank) ** (1 - 1 / system.n_modes)
    while True:
        loss = float(system.squared_errors(factors)[0])
        yield factors, loss
        factors, strength = list(factors), ridge * one_cell * min(loss / norm, 1) ** 0.5
        for mode in system.free:
            grams = unpack(system.ask("grams", 0, mode, factors), rank)
            target = system.ask("mttkrp", 0, mode, factors)
            factors[mode] = solve_rows(grams + strength * np.eye(rank), target, factors[mode])[0]
        factors = system.rescale(factors)


def _best_ridge(problem: Problem, start: Factors, rng: np.random.Generator) -> float:
    """The one with which a short fit best estimates held-out observed cells."""
    held = choose_holdout(problem, rng).folds == 0
    if held.all() or not held.any():
        return RIDGES[0]
    system = System.of(Problem(problem.modes, problem.observed.where(~held)))
    cells = problem.observed.where(held)

    def error(ridge: float) -> float:
        model = system.model(advance(_sweeps(system, start, ridge), TRIAL_SWEEPS))
        return float(np.linalg.norm(model.at(cells) - cells.values))

    return min(RIDGES, key=error)


def cpc_als(problem: Problem, options: Options, callback: Callback) -> Fit:
    if not len(problem.observed):
        raise MethodNotApplicable("'cpc-als' uses observed cells alone, and there are none.")
    system = System.of(replace(problem, views=()))
    rng = np.random.default_rng(options.random_state)
    factors = random_start(system, options.fixed_rank, rng)
    ridge = options.ridge * _best_ridge(problem, factors, rng)
    return iterate(_sweeps(system, factors, ridge), system.model, options, callback)
