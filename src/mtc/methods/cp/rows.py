"""Exact normal equations of one factor, where each row has a Gram matrix of its own."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtc.methods.cp.terms import triangle
from mtc.runtime.compiling import compiled
from mtc.runtime.threads import parallel_map, spans

Array = np.ndarray
JITTER = 1e-6  # of the diagonal: the Gram matrices were summed in float32
MOST_STEPS = 10


class Coupling(NamedTuple):
    """The normal equations of the rows `matrix @ factor`, which a known map ties to a factor."""

    matrix: sparse.csr_array
    grams: Array
    target: Array


def unpack(packed: Array, rank: int) -> Array:
    return packed.take(triangle(rank)[2], axis=1)


@compiled
def _invert(matrices: Array, out: Array) -> None:
    rank = matrices.shape[1]
    pivot_row = np.empty(rank)
    for index in range(len(matrices)):
        work = out[index]
        for i in range(rank):
            for j in range(rank):
                work[i, j] = matrices[index, i, j]
        # Gauss-Jordan needs no exchanges on a positive definite matrix, and it vectorises.
        for k in range(rank):
            pivot = max(work[k, k], JITTER * matrices[index, k, k], 1e-100)
            work[k, k] = 1.0
            for j in range(rank):
                pivot_row[j] = work[k, j] / pivot
            for i in range(rank):
                lead = work[i, k]
                work[i, k] = 0.0
                for j in range(rank):
                    work[i, j] -= lead * pivot_row[j]
            for j in range(rank):
                work[k, j] = pivot_row[j]


def invert(matrices: Array) -> Array:
    """The inverse of each positive definite matrix."""
    matrices = np.ascontiguousarray(matrices)
    out = np.empty_like(matrices)
    parts = spans(len(out), out.size * out.shape[1], 2e6)
    parallel_map(lambda part: _invert(matrices[part], out[part]), parts)
    return out


def _times(matrices: Array, rows: Array) -> Array:
    return np.einsum("irs,is->ir", matrices, rows)


def _steadied(grams: Array) -> Array:
    diagonal = np.einsum("irr->ir", grams)
    floor = JITTER * (diagonal + JITTER * diagonal.mean()) + 1e-100
    return grams + floor[:, :, None] * np.eye(grams.shape[1])


def _woodbury(inverses: Array, coupling: Coupling) -> Callable[[Array], Array]:
    """Solves (A + P' H P) x = b, with A block diagonal, by one small system a group."""
    matrix, rank = coupling.matrix, inverses.shape[1]
    spread = ((matrix * matrix) @ inverses.reshape(len(inverses), -1)).reshape(-1, rank, rank)
    core = np.linalg.solve(np.eye(rank) + coupling.grams @ spread, coupling.grams)

    def solve(target: Array) -> Array:
        loose = _times(inverses, target)
        return loose - _times(inverses, matrix.T @ _times(core, matrix @ loose))

    return solve


def solve_rows(
    grams: Array,
    target: Array,
    factor: Array,
    couplings: Sequence[Coupling] = (),
    stiffness: Array | None = None,
) -> tuple[Array, Array]:
    """The factor that solves its normal equations, and each row's own inverse Gram matrix.

    `stiffness` (R x R) penalises the difference between neighbouring rows. Without it, and with
    at most one coupling, the first step of conjugate gradients is already exact.
    """
    grams = _steadied(grams)
    blocks = grams
    if stiffness is not None:
        position = np.arange(len(factor))
        neighbours = (position > 0).astype(float) + (position < len(factor) - 1)
        blocks = grams + neighbours[:, None, None] * stiffness
    inverses = invert(blocks)
    if stiffness is None and not couplings:
        return _times(inverses, target), inverses

    def apply(rows: Array) -> Array:
        product = _times(grams, rows)
        for each in couplings:
            product += each.matrix.T @ _times(each.grams, each.matrix @ rows)
        if stiffness is not None:
            pull = np.diff(rows, axis=0) @ stiffness
            product[1:] += pull
            product[:-1] -= pull
        return product

    precondition = _woodbury(inverses, couplings[0]) if couplings else lambda b: _times(inverses, b)
    residual = target + sum(each.matrix.T @ each.target for each in couplings) - apply(factor)
    direction, norm, first = np.zeros_like(factor), 1.0, 0.0
    for _ in range(MOST_STEPS):
        scaled = precondition(residual)
        before, norm = norm, np.vdot(scaled, residual)
        first = first or norm
        direction = scaled + norm / before * direction
        if norm <= 1e-4 * first or (bend := np.vdot(direction, pushed := apply(direction))) <= 0:
            break
        factor, residual = factor + norm / bend * direction, residual - norm / bend * pushed
    return factor, inverses
