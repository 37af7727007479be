"""Each row's Gram matrix at high ranks, by a register-blocked update on gathered design rows.

Row i of an axis has the Gram matrix Z'Z, where Z has a design row for each of its cells: the
product of the other factors' rows. A batch of Z is gathered into the first-level cache, and its
lower triangle is formed in tiles that stay in registers, as BLAS's SYRK does.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mtc.core.cells import Cells
from mtc.methods.cp.fibers import Fibers, padded
from mtc.methods.cp.simd import (
    LANE,
    accumulate,
    aligned_zeros,
    filled,
    lanes_for,
    load,
    plus,
    store,
    times,
)
from mtc.runtime.compiling import compiled
from mtc.runtime.threads import parallel_map, spans

Array = np.ndarray
BATCH = 96  # design rows at a time: 21 kB at rank 50
TILE_ROWS = 4  # by three vectors is twelve sums, which with their operands fill 16 registers
GRAIN = 10_000  # cells worth handing to another thread


@compiled
def _tile(
    lanes: Any, design: Array, count: int, width: int, row: int, column: int, gram: Array
) -> None:
    """Add to TILE_ROWS rows of `gram`, from `column` on. Both arrays are flat and `width` wide."""
    first = second = third = fourth = filled(0.0, lanes)
    for start in range(0, count * width, width):
        across, down = load(design, start + column, lanes), np.uint64(start + row)
        first = plus(first, times(filled(design[down], lanes), across))
        second = plus(second, times(filled(design[down + np.uint64(1)], lanes), across))
        third = plus(third, times(filled(design[down + np.uint64(2)], lanes), across))
        fourth = plus(fourth, times(filled(design[down + np.uint64(3)], lanes), across))
    corner = row * width + column
    accumulate(gram, corner, first)
    accumulate(gram, corner + width, second)
    accumulate(gram, corner + 2 * width, third)
    accumulate(gram, corner + 3 * width, fourth)


@compiled
def _add_triangle(design: Array, count: int, rank: int, width: int, gram: Array) -> None:
    for row in range(0, rank, TILE_ROWS):
        column, vectors = 0, row // LANE + 1
        while vectors == 3 or vectors > 4:  # four go as two and two: a tile of one runs at half
            _tile((0, 0, 0), design, count, width, row, column, gram)
            column, vectors = column + 3 * LANE, vectors - 3
        while vectors > 1:
            _tile((0, 0), design, count, width, row, column, gram)
            column, vectors = column + 2 * LANE, vectors - 2
        if vectors:
            _tile((0,), design, count, width, row, column, gram)


@compiled
def _grams(
    lanes: Any, bounds: Array, order: Array, target: int, starts: Array, lead: Array, last: Array,
    leading: Array, trailing: Array, rank: int, design: Array, gram: Array, out: Array,
) -> None:  # fmt: skip
    width = LANE * len(lanes)
    for row in range(len(out)):
        gram[:] = 0
        count = 0
        for fiber in order[bounds[row] : bounds[row + 1]]:
            product = filled(1.0, lanes)
            for axis in range(lead.shape[1]):
                if axis != target:
                    product = times(product, load(leading, lead[fiber, axis], lanes))
            for cell in range(starts[fiber], starts[fiber + 1]):
                store(design, count * width, times(product, load(trailing, last[cell], lanes)))
                count += 1
                if count == BATCH:
                    _add_triangle(design, count, rank, width, gram)
                    count = 0
        _add_triangle(design, count, rank, width, gram)
        entry = 0
        for r in range(rank):
            for s in range(r, rank):
                out[row, entry] = gram[s * width + r]
                entry += 1


def _last_axis_first(cells: Cells) -> Cells:
    """The cells' positions alone: the values are not put in the new order."""
    *others, length = cells.shape
    keys = cells.coord(len(others)) * math.prod(others) + cells.keys // length
    keys.sort()
    return Cells((length, *others), keys, cells.values)


class Slabs:
    """The fibers that lie in each slab of one axis."""

    def __init__(self, cells: Cells, fibers: Fibers, axis: int) -> None:
        self.rolled = axis == len(cells.shape) - 1  # every fiber crosses all of this axis's slabs
        if self.rolled:
            fibers, axis = Fibers(_last_axis_first(cells)), 0
        rows = fibers.lead[:, axis] - np.uint32(fibers.offsets[axis])
        self.fibers, self.axis = fibers, axis
        self.order = np.argsort(rows, kind="stable").astype(np.uint32)
        self.bounds = np.r_[0, np.cumsum(np.bincount(rows, minlength=fibers.shape[axis]))]

    def grams(self, factors: Sequence[Array]) -> Array:
        """Each slab's Gram matrix, packed by rows of its upper triangle."""
        fibers, rank = self.fibers, factors[0].shape[1]
        factors = [factors[-1], *factors[:-1]] if self.rolled else factors
        lanes = lanes_for(rank)
        layout = self.order, self.axis, fibers.starts, fibers.lead, fibers.last
        tables = padded(factors[:-1], lanes), padded(factors[-1:], lanes)
        out = np.empty((fibers.shape[self.axis], rank * (rank + 1) // 2))

        def run(part: slice) -> None:
            work = (aligned_zeros(rows, lanes).ravel() for rows in (BATCH, LANE * len(lanes)))
            _grams(lanes, self.bounds[part.start :], *layout, *tables, rank, *work, out[part])

        parallel_map(run, spans(len(out), len(fibers.last), GRAIN))
        return out
