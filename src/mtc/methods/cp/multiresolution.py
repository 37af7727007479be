"""The paper's start (its section 4): subsample, solve recursively, interpolate the factors.

A subsampled group loses members but keeps its whole total, so below full resolution the views
overstate the cells, and only the few observed cells say how large the fine model should be.
Hence these departures from the paper, which docs/factor-methods.md lists with the smaller ones:

- the coarsest level's random factors take their size from its observed cells (`System.level`);
- after each level, the fine model's size is refitted to the observed cells (`refit_scale`);
- a known map counts as unknown there (`System.subsample`);
- the lower levels stay in the Jacobi stage, since exact solves overfit the cells left there;
- if every view groups one mode, they see no view, and the groupings are added at the end. No view
  would reach that mode's factor there, and the other factors would be bent to make up for it.
"""

from dataclasses import replace

import numpy as np

from mtc.methods.contract import Options
from mtc.methods.cp.iteration import Solver, advance
from mtc.methods.cp.system import Aspect, Factors, System

FILL = 0.1  # of `unit`: the paper fills new categorical rows from [-1, 1], whatever the units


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


def refit_scale(system: System, factors: Factors) -> Factors:
    """Multiply the fine model Y by a = <X, Y> / <Y, Y>, both summed over the observed cells.

    Auxiliary factors take the inverse, so that the views' models stay as they were fitted.
    """
    overlap = np.vdot(system.ask("mttkrp", 0, 0, factors), factors[0])
    squares = overlap - np.vdot(system.ask("residual_mttkrp", 0, 0, factors), factors[0])
    if overlap <= 0 or squares <= 0:  # no observed cell speaks for this model
        return factors
    n_modes, scale = system.n_modes, overlap / squares
    scaled = [factor * scale ** (1 / n_modes) for factor in factors]
    grouped = [[a for a in aspects if a >= n_modes] for aspects in system.terms]
    for aspect in range(n_modes, len(factors)):
        sharing = min(len(groupings) for groupings in grouped if aspect in groupings)
        scaled[aspect] /= scale ** (1 / sharing)
    return scaled


def _guess_grouping(grouping: Aspect, factor: np.ndarray) -> np.ndarray:
    """Its factor if the groups were equal: runs of an ordered mode, or even shares of any other."""
    if grouping.ordered:
        sums = np.array([run.sum(0) for run in np.array_split(factor, grouping.size)])
    else:
        sums = np.tile(factor.sum(0) / grouping.size, (grouping.size, 1))
    return sums * grouping.size / len(factor) if grouping.mean else sums


def multiresolution_start(
    system: System, options: Options, solver: Solver, rng: np.random.Generator
) -> Factors:
    if system.always_grouped and not (observed := system.without_views()).all_zero:
        fine = multiresolution_start(observed, options, solver, rng)
        groupings = system.aspects[system.n_modes :]
        return system.tie(fine + [_guess_grouping(each, fine[each.mode]) for each in groupings])
    rank = options.fixed_rank
    kept = [kept_rows(system, aspect, rank) for aspect in range(len(system.aspects))]
    if all(len(rows) == each.size for rows, each in zip(kept, system.aspects, strict=True)):
        return random_start(system, rank, rng)
    halved = system.subsample(kept)
    if halved.all_zero:  # zero factors are a fixed point, which no later sweep could leave
        return random_start(system, rank, rng)
    start = multiresolution_start(halved, options, solver, rng)
    smoothing = replace(options, jacobi_iter=options.coarse_iter if options.jacobi_iter else 0)
    solved = refit_scale(halved, advance(solver(halved, start, smoothing), options.coarse_iter))
    factors = []
    for each, rows, coarse in zip(system.aspects, kept, solved, strict=True):
        if each.ordered:
            factors.append(interpolate_ordered(coarse, rows, each.size))
        else:
            factors.append(rng.uniform(-1, 1, (each.size, rank)) * FILL * unit(system, rank))
            factors[-1][rows] = coarse
    return system.tie(factors)
