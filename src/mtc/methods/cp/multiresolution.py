"""The paper's start: solve a halved problem, recursively, and interpolate its factors."""

import numpy as np

from mtc.methods.contract import Options
from mtc.methods.cp.iteration import Solver, advance
from mtc.methods.cp.system import Factors, System

FILL = 0.1  # rows new to a categorical aspect start small, so that they disturb little


def unit(system: System, rank: int) -> float:
    """The size of a factor entry at which a random model has the data's mean."""
    return 0.0 if system.all_zero else 2 * (system.level / rank) ** (1 / system.n_modes)


def random_start(system: System, rank: int, rng: np.random.Generator) -> Factors:
    """Uniform factors, in the data's units so that no fit depends on them."""
    size = unit(system, rank)
    factors = [
        rng.random((each.size, rank)) * size * system.aspects[each.mode].size / each.size
        for each in system.aspects
    ]
    return system.tie(factors)


def kept_rows(system: System, aspect: int, rank: int) -> np.ndarray:
    """Every other row of a continuous aspect; the denser half of a categorical one."""
    each = system.aspects[aspect]
    if each.size < 2 * max(rank, 2):
        return np.arange(each.size)
    if each.ordered:
        return np.arange(0, each.size, 2)
    non_zeros = sum(system.slabs[term][each.mode][:, 1] for term in system.terms_with(aspect))
    return np.sort(np.argsort(-non_zeros, kind="stable")[: (each.size + 1) // 2])


def interpolate_ordered(coarse: np.ndarray, kept: np.ndarray, size: int) -> np.ndarray:
    """A skipped row is the mean of its neighbours; a last skipped row copies the one before."""
    return np.column_stack([np.interp(np.arange(size), kept, column) for column in coarse.T])


def multiresolution_start(
    system: System, options: Options, solver: Solver, rng: np.random.Generator
) -> Factors:
    rank = options.fixed_rank
    kept = [kept_rows(system, aspect, rank) for aspect in range(len(system.aspects))]
    if all(len(rows) == each.size for rows, each in zip(kept, system.aspects, strict=True)):
        return random_start(system, rank, rng)
    halved = system.subsample(kept)
    if halved.all_zero:  # zero factors are a fixed point, which no later sweep could leave
        return random_start(system, rank, rng)
    start = multiresolution_start(halved, options, solver, rng)
    solved = advance(solver(halved, start, options), options.coarse_iter)
    factors = []
    for each, rows, coarse in zip(system.aspects, kept, solved, strict=True):
        if each.ordered:
            factors.append(interpolate_ordered(coarse, rows, each.size))
        else:
            factors.append(rng.uniform(-1, 1, (each.size, rank)) * FILL * unit(system, rank))
            factors[-1][rows] = coarse
    return system.tie(factors)
