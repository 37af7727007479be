"""The paper's solver: coupled alternating least squares (ALS) on the interim tensor.

The source is "MTC: Multiresolution Tensor Completion from Partial and Coarse Observations" (Yang
et al., 2021), section 5 and the appendix on the solver. For a tensor X, observed under the mask M,
and coarse views C1 and C2 of its first and second modes, iteration k + 1 lowers

    |X~ - [[U, V, W]]|^2 + lambda |C1 - [[Q1, V, W]]|^2 + lambda |C2 - [[U, Q2, W]]|^2
    X~ = M * X + (1 - M) * [[U^k, V^k, W^k]]

[[.]] is a CP model, * the elementwise product, and X~ the interim tensor, which is never formed.
An auxiliary factor Q is free if its map P is unknown, and is P times its mode's factor otherwise.
The code takes any number of modes and views.

Departures: the Jacobi weight and the diagonal loading are relative, not constants, so that no fit
depends on the data's units.

The paper never solves for U from the equations of Q = P U, and rules out that every view groups
one mode. If they do, no view would reach that U, and the other factors would be bent to make up
for its errors. It then takes those equations too (`_follow_views`).
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotrs

from mtc.methods.contract import Options
from mtc.methods.cp.rows import Coupling, Tie, solve_rows
from mtc.methods.cp.system import Factors, System

JACOBI_WEIGHT = 0.15  # of 1 / spectral radius: any below 2 converges, and stage 1 only smooths
LOADING = 1e-7  # of the diagonal, about float32's rounding: keeps singular systems solvable
TINY = 1e-100  # keeps a matrix of zeros invertible


def _shares(system: System) -> np.ndarray:
    """Each term's multiple of lambda: 1, as in the paper, unless every view groups one mode.

    A view of several grouped modes then has few totals, each so large that it would drown the
    observed cells. It counts as one over the cells in a total, as a sum's variance asks.
    """
    shares = np.ones(len(system.terms))
    for term, axes in enumerate(system.terms if system.always_grouped else ()):
        groupings = [system.aspects[aspect] for aspect in axes if aspect >= system.n_modes]
        if len(groupings) > 1:
            sums = [each for each in groupings if not each.mean]
            shares[term] = math.prod(each.size / system.aspects[each.mode].size for each in sums)
    return shares


def view_weights(system: System, iteration: int, options: Options) -> np.ndarray:
    """1 for the observed cells, and lambda = exp(-i / 20) for each view at iteration i."""
    weights = _shares(system) * np.exp(-iteration / options.view_decay)
    weights[0] = 1
    return weights


def _loaded(gram: np.ndarray) -> np.ndarray:
    diagonal = gram.diagonal()
    return gram + np.diag(LOADING * (diagonal + LOADING * diagonal.mean()) + TINY)


def jacobi(gram: np.ndarray, target: np.ndarray, factor: np.ndarray, rounds: int) -> np.ndarray:
    """Stage 1, weighted Jacobi on U A = B: U <- U + w (B - U A) D^-1, where D = diag(A)."""
    gram = _loaded(gram)
    root = np.sqrt(gram.diagonal())
    spectral_radius = np.linalg.eigvalsh(gram / root / root[:, None])[-1]  # of D^-1 A
    step = JACOBI_WEIGHT / (spectral_radius * gram.diagonal())
    for _ in range(rounds):
        factor = factor + (target - factor @ gram) * step
    return factor


def cholesky(gram: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Stage 2, the exact solution of U A = B."""
    triangle, failed = dpotrf(_loaded(gram))
    if failed:  # rounding has made it indefinite, and the triangle is only partly formed
        return target @ np.linalg.pinv(gram, LOADING, hermitian=True)
    return target @ dpotrs(triangle, np.eye(len(gram)))[0]


def _follow_views(
    gram: np.ndarray,
    factor: np.ndarray,
    views: list[tuple[sparse.csr_array, np.ndarray, np.ndarray]],
) -> np.ndarray:
    """Move the factor U0 to meet each view's (P, H, T), whose equations are Q H = T with Q = P U:

    U A + sum P' P U H = U0 A + sum P' T
    """
    couplings = [Coupling(Tie(matrix), own[None], target) for matrix, own, target in views]
    return solve_rows(gram[None], factor @ gram, factor, couplings)[0]


def sweep(system: System, factors: Factors, weights: np.ndarray, jacobi_rounds: int) -> Factors:
    """Update each free factor from its joint normal equations. No Jacobi rounds means Cholesky.

    For U they are U A = B, where (.) is the Khatri-Rao product and X_1 the first unfolding:

        A = (V'V) * (W'W) + lambda (Q2'Q2) * (W'W)
        B = X~_1 (V (.) W) + lambda C2_1 (Q2 (.) W)
    """
    previous, factors = factors, list(factors)
    grams = [factor.T @ factor for factor in factors]

    def equations(aspect: int, lambdas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gram, target = np.zeros_like(grams[0]), np.zeros_like(factors[aspect])
        for term in system.terms_with(aspect):
            others = [grams[other] for other in system.terms[term] if other != aspect]
            gram += lambdas[term] * np.prod(others, axis=0)
            target += lambdas[term] * system.ask("interim_mttkrp", term, aspect, factors, previous)
        return gram, target

    for aspect in system.free:
        # Only ratios matter, and an auxiliary factor's one weight must not underflow.
        gram, target = equations(aspect, weights if aspect < system.n_modes else _shares(system))
        if jacobi_rounds:
            factors[aspect] = jacobi(gram, target, factors[aspect], jacobi_rounds)
        else:
            factors[aspect] = cholesky(gram, target)
        if aspect in system.always_grouped and (maps := system.followers(aspect)):
            views = [(matrix, *equations(follower, weights)) for follower, matrix in maps.items()]
            factors[aspect] = _follow_views(gram, factors[aspect], views)
        grams[aspect] = factors[aspect].T @ factors[aspect]
        for follower, matrix in system.followers(aspect).items():  # Q = P V
            factors[follower] = matrix @ factors[aspect]
            grams[follower] = factors[follower].T @ factors[follower]
    return system.rescale(factors)


def interim_als(
    system: System, factors: Factors, options: Options
) -> Iterator[tuple[Factors, float]]:
    """`jacobi_iter` iterations of stage 1, then stage 2."""
    for iteration in itertools.count():
        weights = view_weights(system, iteration, options)
        yield factors, float(weights @ system.squared_errors(factors))
        rounds = options.jacobi_rounds if iteration < options.jacobi_iter else 0
        factors = sweep(system, factors, weights, rounds)
