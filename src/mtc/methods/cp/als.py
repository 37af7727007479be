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
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from mtc.methods.contract import Options
from mtc.methods.cp.system import Factors, System

JACOBI_WEIGHT = 0.15  # of 1 / spectral radius: any below 2 converges, and stage 1 only smooths
LOADING = 1e-7  # of the diagonal, about float32's rounding: keeps singular systems solvable
TINY = 1e-100  # keeps a matrix of zeros invertible


def view_weights(system: System, iteration: int, options: Options) -> np.ndarray:
    """1 for the observed cells, and lambda = exp(-i / 20) for each view at iteration i."""
    weights = np.full(len(system.terms), np.exp(-iteration / options.view_decay))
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


def sweep(system: System, factors: Factors, weights: np.ndarray, jacobi_rounds: int) -> Factors:
    """Update each free factor from its joint normal equations. No Jacobi rounds means Cholesky.

    For U they are U A = B, where (.) is the Khatri-Rao product and X_1 the first unfolding:

        A = (V'V) * (W'W) + lambda (Q2'Q2) * (W'W)
        B = X~_1 (V (.) W) + lambda C2_1 (Q2 (.) W)
    """
    previous, factors = factors, list(factors)
    grams = [factor.T @ factor for factor in factors]
    for aspect in system.free:
        terms = system.terms_with(aspect)
        # Only ratios matter, and an auxiliary factor's one weight must not underflow.
        lambdas = weights[terms] if terms[0] == 0 else np.ones(len(terms))
        gram = np.zeros_like(grams[0])
        target = np.zeros_like(factors[aspect])
        for term, weight in zip(terms, lambdas, strict=True):
            gram += weight * np.prod([grams[a] for a in system.terms[term] if a != aspect], axis=0)
            target += weight * system.ask("interim_mttkrp", term, aspect, factors, previous)
        if jacobi_rounds:
            factors[aspect] = jacobi(gram, target, factors[aspect], jacobi_rounds)
        else:
            factors[aspect] = cholesky(gram, target)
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
