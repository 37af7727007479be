"""Groups of a categorical mode, by expectation propagation on the equations.

Each group's membership vector gets a Gaussian belief, under which the equations are solved
exactly; each label's choice of one group then sharpens those beliefs. This settles many more labels
than there are equations.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import softmax

from mtc.methods.maps.equations import Equations, misfit, sketched
from mtc.runtime.threads import parallel_map

Array = np.ndarray
EXACT = 1e-12  # a mean squared error that float32 totals explain
MOST_ROUNDS = 60
MOST_WORK = 4e11  # multiplications
DAMPING = 0.3
POLISHES = 8


def _possible(equations: Equations) -> Array:
    """Labels x groups: exact non-negative totals rule out a group smaller than the label."""
    fine, coarse = equations.fine, equations.coarse
    possible = np.ones((len(fine), len(coarse)), bool)
    if equations.noise < EXACT and equations.complete and min(fine.min(), coarse.min()) >= 0:
        some = slice(None, None, fine.shape[1] // 500 + 1)
        fine = np.ascontiguousarray(fine[:, some])
        possible = np.array([(fine <= row * (1 + 1e-5) + 1e-7).all(1) for row in coarse[:, some]]).T
    return possible | ~possible.any(1, keepdims=True)


def _messages(
    fine: Array, gaps: Array, means: Array, variances: Array, noise: float
) -> tuple[Array, Array]:
    """What the equations say of each membership, its own belief aside: precision and mean."""
    weighted = fine * np.sqrt(variances)[:, None]
    covariance = weighted.T @ weighted
    covariance[np.diag_indices_from(covariance)] += noise + 1e-13 * covariance.diagonal().max()
    root = cholesky(covariance, lower=True, check_finite=False)
    white, white_gaps = (
        solve_triangular(root, each.T, lower=True, check_finite=False) for each in (fine, gaps)
    )
    seen = np.einsum("ei,ei->i", white, white)[:, None] + 1e-30
    precision = seen / np.maximum(1 - variances[:, None] * seen, 1e-8)
    return precision + 0 * means, means + white.T @ white_gaps / seen


def assign(equations: Equations, log_prior: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Each label's most probable group, and that probability."""
    possible = _possible(equations)
    log_prior = np.where(possible, log_prior, -np.inf)
    equations = sketched(equations, rng)
    fine, coarse = equations.fine, equations.coarse
    present = fine.any(1)
    work = (2 * present.sum() + fine.shape[1] / 3) * fine.shape[1] ** 2
    shared = work * len(coarse) * 20 > MOST_WORK / 4  # then one solve serves all groups
    chances = softmax(log_prior, axis=1)
    means, variances = chances.copy(), chances * (1 - chances) + 1e-6 * possible
    precision, centre = np.zeros_like(means), np.zeros_like(means)
    best, noise = (np.inf, chances.argmax(1), chances), max(equations.noise, EXACT)

    def listen(columns: list[int]) -> None:
        rows = np.flatnonzero(present & possible[:, columns].any(1))
        if len(rows):
            cells = np.ix_(rows, np.array(columns))
            gaps = coarse[columns] - means[cells].T @ fine[rows]
            precision[cells], centre[cells] = _messages(
                fine[rows], gaps, means[cells], variances[cells].mean(1), noise
            )

    columns = list(range(len(coarse)))
    for _ in range(int(np.clip(MOST_WORK // (work + 1), 1, MOST_ROUNDS))):
        parallel_map(listen, [columns] if shared else [[column] for column in columns])
        before, chances = chances, softmax(log_prior + precision * (centre - 0.5), axis=1)
        groups = chances.argmax(1)
        if equations.noise < EXACT:  # short of an exact fit, a closer one need not be truer
            polished = _polished(equations, groups, possible)
            groups = polished if misfit(equations, polished) <= EXACT else groups
        if (error := misfit(equations, groups)) < best[0]:
            best = error, groups, chances
        if error <= EXACT or error > 100 * best[0] or np.abs(chances - before).max() < 1e-3:
            break
        doubt = np.maximum(chances * (1 - chances), 1e-9)
        # The belief whose product with the message has these moments, kept no wider than a coin.
        variance = 1 / np.maximum(1 / doubt - precision, 4)
        mean = chances + variance * precision * (chances - centre)
        means += DAMPING * (mean - means) * possible
        variances += DAMPING * (variance - variances) * possible
    error, groups, chances = best
    confidence = chances[np.arange(len(groups)), groups]
    if error > 4 * noise:  # the equations are not met, so the beliefs were too sure
        confidence = np.minimum(confidence, _local_confidence(equations, groups, possible))
    return groups, confidence


def _moves(equations: Equations, groups: Array, possible: Array) -> tuple[Array, Array]:
    """Half the rise in squared error from moving each label alone to each group, and the gaps."""
    fine, labels = equations.fine, np.arange(len(groups))
    gaps = equations.coarse - np.eye(len(equations.coarse))[groups].T @ fine
    pulls = fine @ gaps.T
    costs = np.einsum("ie,ie->i", fine, fine)[:, None] + pulls[labels, groups][:, None] - pulls
    costs[labels, groups] = 0
    return np.where(possible, costs, np.inf), gaps


def _polished(equations: Equations, groups: Array, possible: Array) -> Array:
    """After moving single labels for as long as that brings the equations closer."""
    groups = groups.copy()
    for _ in range(POLISHES):
        costs, gaps = _moves(equations, groups, possible)
        tempted = np.flatnonzero(costs.min(1) < 0)
        for label in tempted[np.argsort(costs[tempted].min(1))]:
            row, old, new = equations.fine[label], groups[label], costs[label].argmin()
            if row @ (row + gaps[old] - gaps[new]) < 0:  # still, after the moves before it
                gaps[old] += row
                gaps[new] -= row
                groups[label] = new
        if not len(tempted):
            break
    return groups


def _local_confidence(equations: Equations, groups: Array, possible: Array) -> Array:
    """Each label's chance against moving it alone, taking the misfit for noise."""
    costs, gaps = _moves(equations, groups, possible)
    variance = np.mean(gaps**2) * max(gaps.shape[1] / 20, 1)
    return softmax(-costs / variance, axis=1)[np.arange(len(groups)), groups]
