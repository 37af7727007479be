"""The paper's solver: coupled ALS on the interim tensor, by weighted Jacobi and then Cholesky."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from mtc.methods.contract import Options
from mtc.methods.cp.system import Factors, System

JACOBI_WEIGHT = 0.15  # of 1 / spectral radius: stage 1 is meant to move gently
JITTER = 1e-7  # of the diagonal, about float32's rounding: keeps singular systems solvable


def view_weights(system: System, iteration: int, options: Options) -> np.ndarray:
    """1 for the observed cells, and exp(-i / 20) for each view."""
    weights = np.full(len(system.terms), np.exp(-iteration / options.view_decay))
    weights[0] = 1
    return weights


def _steadied(gram: np.ndarray) -> np.ndarray:
    diagonal = gram.diagonal()
    return gram + np.diag(JITTER * (diagonal + JITTER * diagonal.mean()) + 1e-100)


def jacobi(gram: np.ndarray, target: np.ndarray, factor: np.ndarray, rounds: int) -> np.ndarray:
    """Weighted Jacobi on factor @ gram = target."""
    gram = _steadied(gram)
    root = np.sqrt(gram.diagonal())
    step = JACOBI_WEIGHT / (np.linalg.eigvalsh(gram / root / root[:, None])[-1] * gram.diagonal())
    for _ in range(rounds):
        factor = factor + (target - factor @ gram) * step
    return factor


def cholesky(gram: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solve factor @ gram = target."""
    triangle, failed = dpotrf(_steadied(gram))
    if failed:  # rounding has made it indefinite, and the triangle is only partly formed
        return target @ np.linalg.pinv(gram, JITTER, hermitian=True)
    return target @ dpotrs(triangle, np.eye(len(gram)))[0]


def sweep(
    system: System, factors: Factors, previous: Factors, weights: np.ndarray, jacobi_rounds: int
) -> Factors:
    """Update each free factor from its joint normal equation. No Jacobi rounds means Cholesky.

    The model `previous` fills the unknown cells of the interim tensor.
    """
    factors = list(factors)
    grams = [factor.T @ factor for factor in factors]
    for aspect in system.free:
        terms = system.terms_with(aspect)
        # Only ratios matter, and an auxiliary factor's one weight must not underflow.
        shares = weights[terms] if terms[0] == 0 else np.ones(len(terms))
        gram = np.zeros_like(grams[0])
        target = np.zeros_like(factors[aspect])
        for term, share in zip(terms, shares, strict=True):
            gram += share * np.prod([grams[a] for a in system.terms[term] if a != aspect], axis=0)
            target += share * system.ask("interim_mttkrp", term, aspect, factors, previous)
        if jacobi_rounds:
            factors[aspect] = jacobi(gram, target, factors[aspect], jacobi_rounds)
        else:
            factors[aspect] = cholesky(gram, target)
        grams[aspect] = factors[aspect].T @ factors[aspect]
        for follower, matrix in system.followers(aspect).items():
            factors[follower] = matrix @ factors[aspect]
            grams[follower] = factors[follower].T @ factors[follower]
    return system.rescale(factors)


def interim_als(
    system: System, factors: Factors, options: Options
) -> Iterator[tuple[Factors, float]]:
    for iteration in itertools.count():
        weights = view_weights(system, iteration, options)
        yield factors, float(weights @ system.squared_errors(factors))
        rounds = options.jacobi_rounds if iteration < options.jacobi_iter else 0
        # As in its authors' code, the interim tensor starts from zeros.
        previous = factors if iteration else [np.zeros_like(factor) for factor in factors]
        factors = sweep(system, factors, previous, weights, rounds)
