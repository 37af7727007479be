"""One table's share of a coupled least-squares loss.

The observed cells and each view are terms. Both kinds answer the same questions about a CP model
with one factor for each of their axes, and every answer adds up over shards.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from mtc.core.cells import Cells, Selection, along, take_dense
from mtc.core.estimate import gram_product, khatri_rao
from mtc.core.keys import model_at
from mtc.runtime.compiling import compiled
from mtc.runtime.threads import parallel_map, spans

if TYPE_CHECKING:  # they import Numba, which a tiny table does without
    from mtc.methods.cp.fibers import Fibers
    from mtc.methods.cp.gathering import Slabs

Factors = Sequence[np.ndarray]
GEMM_GRAIN = 500_000  # cells worth handing to another thread
ROUNDING = 1e-12  # relative, after a few multiplications in float64


def without(factors: Factors, axis: int) -> list[np.ndarray]:
    return [factor for other, factor in enumerate(factors) if other != axis]


@cache
def triangle(rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows and columns of a packed symmetric matrix, and the index array that unpacks one."""
    rows, columns = np.triu_indices(rank)
    unpack = np.empty((rank, rank), np.intp)
    unpack[rows, columns] = unpack[columns, rows] = np.arange(len(rows))
    return rows, columns, unpack


def _same(first: Factors, second: Factors) -> bool:
    # Factors are never changed in place. They are compared by value for a worker's sake.
    return len(first) == len(second) and all(
        a is b or np.array_equal(a, b) for a, b in zip(first, second, strict=True)
    )


@compiled
def _find_ratios(factor: np.ndarray, old: np.ndarray, multipliers: np.ndarray) -> bool:
    """Whether each column is a multiple of the old one. If so, `multipliers` take those in."""
    for column in range(len(multipliers)):
        ratio = factor[0, column] / old[0, column] if old[0, column] else factor[0, column]
        for row in range(len(factor)):
            entry = factor[row, column]
            if abs(old[row, column] * ratio - entry) > ROUNDING * abs(entry):
                return False
        multipliers[column] *= ratio
    return True


def _rescaling(factors: Factors, known: Factors) -> np.ndarray | None:
    """Each component's multiplier, if `factors` are the `known` ones with columns rescaled."""
    if not known or known[0].shape != factors[0].shape:
        return None
    multipliers = np.ones(factors[0].shape[1])
    for pair in zip(factors, known, strict=True):
        factor, old = (np.ascontiguousarray(each, np.float64) for each in pair)
        if not _find_ratios(factor, old, multipliers):
            return None
    return multipliers.astype(np.float32)


class SparseTerm:
    """Listed cells; the others are unknown."""

    def __init__(self, cells: Cells) -> None:
        self.cells = Cells(cells.shape, cells.keys, cells.values.astype(np.float32, copy=False))
        self.shape = cells.shape
        self._residual_of: Factors = ()
        self._slabs: dict[int, Slabs] = {}
        self._with_grams: tuple[int, Factors, np.ndarray] = -1, (), np.empty(0)

    @cached_property
    def fibers(self) -> "Fibers":
        from mtc.methods.cp.fibers import Fibers

        return Fibers(self.cells)

    @cached_property
    def _residual(self) -> np.ndarray:
        return np.empty_like(self.cells.values)

    def mttkrp(self, axis: int, factors: Factors) -> np.ndarray:
        known_axis, known_factors, product = self._with_grams
        if axis == known_axis and _same(factors, known_factors):
            return product
        return self.fibers.mttkrp(self.cells.values, axis, factors)

    def grams(self, axis: int, factors: Factors) -> np.ndarray:
        """Each row's packed Gram matrix. The same pass gives the MTTKRP, which is asked next."""
        if axis not in self._slabs:
            from mtc.methods.cp.gathering import Slabs

            self._slabs[axis] = Slabs(self.fibers, self.cells.values, axis)
        grams, product = self._slabs[axis].equations(factors)
        self._with_grams = axis, factors, product
        return grams

    def squared_error(self, axis: int, factors: Factors) -> float:
        if not _same(factors, self._residual_of):
            self._squares, self._last = self.fibers.residual(
                self.cells.values, factors, self._residual
            )
            self._residual_of = factors
        return self._squares

    def residual_mttkrp(
        self, axis: int, factors: Factors, previous: Factors | None = None
    ) -> np.ndarray:
        """MTTKRP of the data minus the model `previous` (by default `factors`), where known."""
        previous = factors if previous is None else previous
        self.squared_error(axis, previous)
        if axis == len(factors) - 1 and _same(factors[:-1], previous[:-1]):
            return self._last
        return self.fibers.mttkrp(self._residual, axis, factors)

    def interim_mttkrp(self, axis: int, factors: Factors, previous: Factors) -> np.ndarray:
        """MTTKRP of the interim tensor: the data where known, the model `previous` elsewhere.

        The paper's implicit form, with Y = [[U^k, V^k, W^k]] and (.) the Khatri-Rao product:

            X~_1 (V (.) W) = (M * (X - Y))_1 (V (.) W) + U^k ((V^k' V) * (W^k' W))
        """
        overlap = gram_product(without(previous, axis), without(factors, axis))
        return self.residual_mttkrp(axis, factors, previous) + previous[axis] @ overlap

    def slabs(self, axis: int) -> np.ndarray:
        """For each slab: its known cells, its non-zeros, and its sum of magnitudes."""
        ones = [np.ones((size, 1)) for size in self.shape]
        values = self.cells.values
        kinds = (None, (values != 0).astype(np.float32), np.abs(values))
        return np.hstack([self.fibers.mttkrp(kind, axis, ones) for kind in kinds])

    def squares(self, axis: int) -> np.ndarray:
        """Each slab's sum of squares, as a column."""
        ones = [np.ones((size, 1)) for size in self.shape]
        unit = float(np.abs(self.cells.values).max(initial=0)) or 1.0  # float32 would overflow
        return self.fibers.mttkrp(np.square(self.cells.values / unit), axis, ones) * unit**2

    def take(self, selection: Selection) -> "SparseTerm":
        return SparseTerm(self.cells.take(selection))

    def scaled(self, scales: Factors) -> "SparseTerm":
        """With every slab multiplied by its scale."""
        values = np.empty_like(self.cells.values)
        columns, start = [scale[:, None] for scale in scales], 0
        for chunk in self.cells.chunks():
            stop = start + len(chunk)
            values[start:stop] = chunk.values * model_at(self.shape, chunk.keys, columns)
            start = stop
        term = SparseTerm(Cells(self.shape, self.cells.keys, values))
        term.fibers = self.fibers
        return term


class DenseTerm:
    """A complete table, read as a matrix: one GEMM with one side serves every axis of the other."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = np.ascontiguousarray(values, np.float32)
        self.shape = shape = values.shape
        self.cut = min(
            range(1, len(shape)), key=lambda cut: math.prod(shape[:cut]) + math.prod(shape[cut:])
        )
        self.matrix = self.values.reshape(math.prod(shape[: self.cut]), -1)
        self._contracted: dict[bool, tuple[Factors, np.ndarray]] = {}

    def _contract(self, keep_left: bool, factors: Factors) -> np.ndarray:
        known, product = self._contracted.get(keep_left, ((), self.matrix))
        if _same(factors, known):
            return product
        if (multipliers := _rescaling(factors, known)) is not None:
            product = product * multipliers
        else:
            matrix = self.matrix if keep_left else self.matrix.T
            design = khatri_rao([factor.astype(np.float32) for factor in factors])
            product = np.empty((len(matrix), design.shape[1]), np.float32)
            parts = spans(len(matrix), matrix.size, max(GEMM_GRAIN, 128 * len(design)))
            parallel_map(lambda part: np.matmul(matrix[part], design, out=product[part]), parts)
        self._contracted[keep_left] = factors, product
        return product

    def mttkrp(self, axis: int, factors: Factors) -> np.ndarray:
        left, right = factors[: self.cut], factors[self.cut :]
        side, other, axis = (
            (left, right, axis) if axis < self.cut else (right, left, axis - self.cut)
        )
        product = self._contract(side is left, other)
        if len(side) == 1:
            return product.astype(np.float64)
        rank = len(side)
        operands: list[object] = [product.reshape(*map(len, side), -1), list(range(rank + 1))]
        for index, factor in enumerate(side):
            if index != axis:
                operands += [factor.astype(np.float32), [index, rank]]
        return np.einsum(*operands, [axis, rank]).astype(np.float64)  # type: ignore[call-overload]

    def grams(self, axis: int, factors: Factors) -> np.ndarray:
        """One packed Gram matrix, which every row shares."""
        others = without(factors, axis)
        return gram_product(others, others)[triangle(others[0].shape[1])[:2]][None]

    @cached_property
    def _squared_norm(self) -> float:
        return float(np.einsum("ij,ij->", self.matrix, self.matrix, dtype=np.float64))

    def squared_error(self, axis: int, factors: Factors) -> float:
        """`axis` names the MTTKRP to go through: best the one that is needed next."""
        overlap = np.vdot(self.mttkrp(axis, factors), factors[axis])
        return max(self._squared_norm - 2 * overlap + gram_product(factors, factors).sum(), 0.0)

    def residual_mttkrp(self, axis: int, factors: Factors) -> np.ndarray:
        others = without(factors, axis)
        return self.mttkrp(axis, factors) - factors[axis] @ gram_product(others, others)

    def interim_mttkrp(self, axis: int, factors: Factors, previous: Factors) -> np.ndarray:
        return self.mttkrp(axis, factors)

    @cached_property
    def _margins(self) -> dict[bool, np.ndarray]:
        rows, columns = np.zeros((len(self.matrix), 3)), np.zeros((self.matrix.shape[1], 3))
        rows[:, 0], columns[:, 0] = len(columns), len(rows)
        for part in spans(len(rows), self.matrix.size, GEMM_GRAIN):
            for kind, values in ((1, np.sign(self.matrix[part])), (2, self.matrix[part])):
                values = np.abs(values)
                rows[part, kind] = values.sum(1)
                columns[:, kind] += values.sum(0)
        return {
            True: rows.reshape(*self.shape[: self.cut], 3),
            False: columns.reshape(*self.shape[self.cut :], 3),
        }

    def slabs(self, axis: int) -> np.ndarray:
        margin = self._margins[axis < self.cut]
        front = np.moveaxis(margin, axis if axis < self.cut else axis - self.cut, 0)
        return front.reshape(len(front), -1, 3).sum(1)

    def squares(self, axis: int) -> np.ndarray:
        cube = self.values.reshape(math.prod(self.shape[:axis]), self.shape[axis], -1)
        return np.einsum("aib,aib->i", cube, cube, dtype=np.float64)[:, None]

    def take(self, selection: Selection) -> "Term":
        return term_of(take_dense(self.values, selection))

    def scaled(self, scales: Factors) -> "DenseTerm":
        values = self.values.copy()
        for axis, scale in enumerate(scales):
            values *= along(scale.astype(np.float32), axis, values.ndim)
        return DenseTerm(values)


Term = SparseTerm | DenseTerm


def term_of(values: np.ndarray) -> Term:
    """The term of a dense table in which NaN is a blank."""
    if not values.size or np.isnan(values.max()):
        return SparseTerm(Cells.from_dense(values))
    return DenseTerm(values)
