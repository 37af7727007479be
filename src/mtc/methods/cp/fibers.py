"""The hot loops: residuals and MTTKRP over sparse cells.

Cells are grouped in fibers along the last axis, so that the product of the leading factors' rows
is formed once a fiber. Each chunk of fibers sums in float32; chunks are added in float64.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtc.core.cells import Cells
from mtc.methods.cp.simd import (
    LANE,
    accumulate,
    aligned_zeros,
    filled,
    lanes_for,
    load,
    plus,
    times,
    total,
)
from mtc.runtime.compiling import compiled
from mtc.runtime.threads import parallel_map, spans

Array = np.ndarray
PANEL = 7 * LANE  # columns at a time: the running sum must stay in registers
GRAIN = 120_000  # cells worth handing to another thread
_ONE = np.ones(1, np.float32)


@compiled
def _find_fibers(keys: Array, length: int, last: Array, starts: Array) -> int:
    count, base, end = 0, 0, 0
    for cell in range(len(keys)):
        if keys[cell] >= end:
            base = keys[cell] // length * length
            end = base + length
            starts[count] = cell
            count += 1
        last[cell] = keys[cell] - base
    starts[count] = len(keys)
    return count


@compiled
def _residual(
    lanes: Any, starts: Array, lead: Array, last: Array, values: Array,
    leading: Array, trailing: Array, residual: Array, out: Array,
) -> float:  # fmt: skip
    squares = 0.0
    for fiber in range(len(lead)):
        product = load(leading, lead[fiber, 0], lanes)
        for axis in range(1, lead.shape[1]):
            product = times(product, load(leading, lead[fiber, axis], lanes))
        for cell in range(starts[fiber], starts[fiber + 1]):
            row = last[cell]
            error = values[cell] - total(times(product, load(trailing, row, lanes)))
            residual[cell] = error
            squares += np.float64(error) ** 2
            accumulate(out, row, times(filled(error, lanes), product))
    return squares


@compiled
def _mttkrp(
    lanes: Any, starts: Array, lead: Array, last: Array, values: Array, stride: np.uint64,
    leading: Array, trailing: Array, target: int, offset: int, out: Array,
) -> None:  # fmt: skip
    for fiber in range(len(lead)):
        cells = range(starts[fiber], starts[fiber + 1])
        if target == lead.shape[1]:
            product = load(leading, lead[fiber, 0], lanes)
            for axis in range(1, lead.shape[1]):
                product = times(product, load(leading, lead[fiber, axis], lanes))
            for cell in cells:
                accumulate(out, last[cell], times(filled(values[cell * stride], lanes), product))
        else:
            product = filled(0.0, lanes)
            for cell in cells:
                weight = filled(values[cell * stride], lanes)
                product = plus(product, times(weight, load(trailing, last[cell], lanes)))
            for axis in range(lead.shape[1]):
                if axis != target:
                    product = times(product, load(leading, lead[fiber, axis], lanes))
            accumulate(out, lead[fiber, target] - offset, product)


def padded(factors: Sequence[Array], lanes: tuple[int, ...]) -> Array:
    """The factors stacked in one float32 table, each row a whole number of vectors."""
    table = aligned_zeros(sum(map(len, factors)), lanes)
    np.concatenate(factors, out=table[:, : factors[0].shape[1]], casting="unsafe")
    return table


class Fibers:
    """The positions of sparse cells, laid out for the kernels. Values are passed in cell order."""

    def __init__(self, cells: Cells) -> None:
        self.shape = cells.shape
        self.last = np.empty(len(cells), np.uint32)
        starts = np.empty(min(len(cells), cells.size // max(self.shape[-1], 1)) + 1, np.uint64)
        count = _find_fibers(cells.keys, self.shape[-1], self.last, starts)
        self.starts = starts[: count + 1].copy()
        heads = cells.where(self.starts[:-1])
        # The leading factors are stacked in one table, and `lead` holds rows of that table.
        self.offsets = np.cumsum([0, *self.shape[:-1]]).tolist()
        self.lead = np.empty((count, len(self.shape) - 1), np.uint32)
        for axis in range(len(self.shape) - 1):
            self.lead[:, axis] = heads.coord(axis) + self.offsets[axis]
        # Each chunk has an output of its own, which must stay small beside the chunk's work.
        even = spans(len(cells), len(cells), max(GRAIN, 8 * max(self.shape)))
        cuts = [*np.searchsorted(self.starts, [np.uint64(part.start) for part in even]), count]
        self.chunks = [
            (self.starts[first : stop + 1], self.lead[first:stop])
            for first, stop in zip(cuts[:-1], cuts[1:], strict=True)
        ]

    def residual(self, values: Array, factors: Sequence[Array], out: Array) -> tuple[float, Array]:
        """Write values - model to `out`; return its sum of squares and its last-axis MTTKRP."""
        rank = factors[0].shape[1]
        lanes = lanes_for(rank)
        tables = padded(factors[:-1], lanes), padded(factors[-1:], lanes)

        sums = self._outputs(-1, lanes)

        def run(index: int) -> float:
            chunk = self.chunks[index]
            return _residual(lanes, *chunk, self.last, values, *tables, out, sums[index])

        return sum(parallel_map(run, range(len(sums)))), sums.sum(0, np.float64)[:, :rank]

    def mttkrp(self, values: Array | None, axis: int, factors: Sequence[Array]) -> Array:
        """The unfolding along `axis` times the other factors' Khatri-Rao product. None is ones."""
        columns = factors[0].shape[1]
        lanes = lanes_for(min(columns, PANEL))
        width = LANE * len(lanes)
        weights = (_ONE, np.uint64(0)) if values is None else (values, np.uint64(1))
        result = np.empty((self.shape[axis], columns))

        def run(index: int) -> None:
            cells = *self.chunks[index], self.last, *weights
            _mttkrp(lanes, *cells, *tables, axis, self.offsets[axis], sums[index])

        for first in range(0, columns, width):
            panel = [factor[:, first : first + width] for factor in factors]
            tables = padded(panel[:-1], lanes), padded(panel[-1:], lanes)
            sums = self._outputs(axis, lanes)
            parallel_map(run, range(len(sums)))
            result[:, first : first + width] = sums.sum(0, np.float64)[:, : columns - first]
        return result

    def _outputs(self, axis: int, lanes: tuple[int, ...]) -> Array:
        """Zeros for each chunk to add to, with a row for each slab."""
        count, rows = len(self.chunks), self.shape[axis]
        return aligned_zeros(count * rows, lanes).reshape(count, rows, LANE * len(lanes))
