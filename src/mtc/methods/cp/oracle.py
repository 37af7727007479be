"""OracleCPD: a CP decomposition of the whole truth. A yardstick, not a way to complete."""

from collections.abc import Iterator

import numpy as np

from mtc.core.estimate import gram_product
from mtc.core.problem import Problem
from mtc.core.tensor import Tensor
from mtc.methods.contract import Callback, Fit, Options
from mtc.methods.cp.als import cholesky
from mtc.methods.cp.cpc import cpc_als
from mtc.methods.cp.iteration import iterate
from mtc.methods.cp.multiresolution import random_start
from mtc.methods.cp.system import Factors, System
from mtc.methods.cp.terms import without


class WholeTruth(Problem):
    """A problem whose unlisted cells are zeros instead of unknown."""


def oracle_problem(truth: Tensor) -> Problem:
    return (WholeTruth if truth.absent_is_zero else Problem)(truth.modes, truth.cells)


def _plain_als(system: System, factors: Factors, norm: float) -> Iterator[tuple[Factors, float]]:
    yield factors, _loss(system.ask("mttkrp", 0, 0, factors), 0, factors, norm)
    while True:
        factors = list(factors)
        for mode in system.free:
            others = without(factors, mode)
            target = system.ask("mttkrp", 0, mode, factors)
            factors[mode] = cholesky(gram_product(others, others), target)
        yield factors, _loss(target, mode, factors, norm)
        factors = system.rescale(factors)


def _loss(mttkrp: np.ndarray, mode: int, factors: Factors, norm: float) -> float:
    overlap = np.vdot(mttkrp, factors[mode])
    return max(float(norm - 2 * overlap + gram_product(factors, factors).sum()), 0.0)


def oracle_cpd(problem: Problem, options: Options, callback: Callback) -> Fit:
    if not isinstance(problem, WholeTruth):
        return cpc_als(problem, options, callback)
    system, values = System.of(problem), problem.observed.values
    factors = random_start(system, options.fixed_rank, np.random.default_rng(options.random_state))
    norm = float(np.einsum("i,i->", values, values, dtype=np.float64))
    return iterate(_plain_als(system, factors, norm), system.model, options, callback)
