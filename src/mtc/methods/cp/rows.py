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
TINY = 1e-100  # keeps a matrix of zeros invertible
MOST_STEPS = 10  # of conjugate gradients, which the next sweep takes up again
SOLVED = 1e-4  # of the first squared residual
GRAIN = 1e6  # operations worth handing to another thread


class Tie:
    """A map P from a factor's rows to groups. SciPy is slow to derive its forms at each sweep."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix, self.transposed, self.squared = matrix, matrix.T, matrix * matrix


class Coupling(NamedTuple):
    """The normal equations of the rows P @ factor."""

    tie: Tie
    grams: Array
    target: Array


def _by_rows(kernel: Callable[[slice], None], count: int, operations: float) -> None:
    parallel_map(kernel, spans(count, count * operations, GRAIN))


@compiled
def _unpack(packed: Array, places: Array, weights: Array, shared: Array, out: Array) -> None:
    for index in range(len(out)):
        for entry in range(len(places)):
            out[index, entry] = packed[index, places[entry]] + weights[index] * shared[entry]


def unpack(packed: Array, rank: int, plus: tuple[Array, Array] | None = None) -> Array:
    """Square matrices from packed ones. `plus` = (weights, matrix) adds weights[i] * matrix."""
    weights, shared = plus or (np.zeros(len(packed)), np.zeros((rank, rank)))
    places, out = triangle(rank)[2].ravel().astype(np.uint32), np.empty((len(packed), rank**2))
    _by_rows(
        lambda part: _unpack(packed[part], places, weights[part], shared.ravel(), out[part]),
        len(out),
        rank**2,
    )
    return out.reshape(-1, rank, rank)


@compiled
def expected_squares(
    packed: Array, rows: Array, inverses: Array, by_row: Array, by_component: Array
) -> Array:
    """<G, u u' + S> for each row u, with G packed and S = by_row * by_component * inverse."""
    count, rank = rows.shape
    out = np.empty(count)
    for i in range(count):
        summed, start = 0.0, 0
        for r in range(rank):
            gram, row = packed[i, start:], rows[i, r:]
            inverse, noise = inverses[i, r, r:], by_component[r, r:]
            for s in range(rank - r):
                summed += 2 * gram[s] * (row[0] * row[s] + by_row[i] * noise[s] * inverse[s])
            summed -= gram[0] * (row[0] * row[0] + by_row[i] * noise[0] * inverse[0])
            start += rank - r
        out[i] = summed
    return out


@compiled
def _invert(matrices: Array, floors: Array, weights: Array, shared: Array, out: Array) -> None:
    rank = matrices.shape[1]
    pivot_row, pivot_column = np.empty(rank), np.empty(rank)
    for index in range(len(matrices)):
        work = out[index]
        for i in range(rank):
            for j in range(rank):
                work[i, j] = matrices[index, i, j] + weights[index] * shared[i, j]
            work[i, i] += floors[index, i]
        # Gauss-Jordan needs no exchanges on a positive definite matrix, and it vectorises.
        for k in range(rank):
            reciprocal = 1 / max(work[k, k], floors[index, k])
            for i in range(rank):
                pivot_column[i] = work[i, k]
                work[i, k] = 0.0
            work[k, k] = 1.0
            for j in range(rank):
                pivot_row[j] = work[k, j] * reciprocal
            for i in range(rank):
                lead = pivot_column[i]
                for j in range(rank):
                    work[i, j] -= lead * pivot_row[j]
            for j in range(rank):
                work[k, j] = pivot_row[j]


def invert(matrices: Array, floors: Array, weights: Array, shared: Array) -> Array:
    """The inverse of each matrices[i] + diag(floors[i]) + weights[i] * shared."""
    out = np.empty(matrices.shape)
    _by_rows(
        lambda part: _invert(matrices[part], floors[part], weights[part], shared, out[part]),
        len(out),
        len(shared) ** 3,
    )
    return out


def _times(matrices: Array, rows: Array) -> Array:
    return np.einsum("irs,is->ir", matrices, rows)


def _woodbury(inverses: Array, coupling: Coupling) -> Callable[[Array], Array]:
    """Solves (A + P' H P) x = b, with A block diagonal, by one small system a group."""
    tie, rank = coupling.tie, inverses.shape[1]
    squared = tie.squared if len(inverses) > 1 else tie.squared.sum(1)[:, None]
    spread = (squared @ inverses.reshape(len(inverses), -1)).reshape(-1, rank, rank)
    core = np.linalg.solve(np.eye(rank) + coupling.grams @ spread, coupling.grams)

    def solve(target: Array) -> Array:
        loose = _times(inverses, target)
        return loose - _times(inverses, tie.transposed @ _times(core, tie.matrix @ loose))

    return solve


def solve_rows(
    grams: Array,
    target: Array,
    factor: Array,
    couplings: Sequence[Coupling] = (),
    stiffness: Array | None = None,
) -> tuple[Array, Array]:
    """The factor that solves its normal equations, and each row's own inverse Gram matrix.

    `stiffness` (R x R) penalises the difference between neighbouring rows. Without it, the rows
    may share one Gram matrix, and with at most one coupling the first step of conjugate gradients
    is already exact.
    """
    diagonals = np.einsum("irr->ir", grams)
    floors = JITTER * (diagonals + JITTER * diagonals.mean()) + TINY
    position = np.arange(len(factor))
    neighbours = (position > 0).astype(float) + (position < len(factor) - 1)
    shared = np.zeros(grams.shape[1:]) if stiffness is None else stiffness
    inverses = invert(grams, floors, neighbours, shared)
    if stiffness is None and not couplings:
        return _times(inverses, target), inverses

    def apply(rows: Array) -> Array:
        product = _times(grams, rows) + floors * rows
        for each in couplings:
            product += each.tie.transposed @ _times(each.grams, each.tie.matrix @ rows)
        if stiffness is not None:
            pull = np.diff(rows, axis=0) @ stiffness
            product[1:] += pull
            product[:-1] -= pull
        return product

    precondition = _woodbury(inverses, couplings[0]) if couplings else lambda b: _times(inverses, b)
    residual = target + sum(each.tie.transposed @ each.target for each in couplings) - apply(factor)
    direction, norm, first = np.zeros_like(factor), 1.0, 0.0
    for _ in range(MOST_STEPS):
        scaled = precondition(residual)
        before, norm = norm, np.vdot(scaled, residual)
        first = first or norm
        direction = scaled + norm / before * direction
        if norm <= SOLVED * first or (bend := np.vdot(direction, pushed := apply(direction))) <= 0:
            break
        factor, residual = factor + norm / bend * direction, residual - norm / bend * pushed
    return factor, inverses
