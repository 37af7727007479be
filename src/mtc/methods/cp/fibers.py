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

        def run(chunk: tuple[Array, Array]) -> tuple[float, Array]:
            summed = aligned_zeros(self.shape[-1], lanes)
            return _residual(lanes, *chunk, self.last, values, *tables, out, summed), summed

        squares, sums = zip(*parallel_map(run, self.chunks), strict=True)
        return sum(squares), _add(sums)[:, :rank]

    def mttkrp(self, values: Array | None, axis: int, factors: Sequence[Array]) -> Array:
        """The unfolding along `axis` times the other factors' Khatri-Rao product. None is ones."""
        columns = factors[0].shape[1]
        lanes = lanes_for(min(columns, PANEL))
        width = LANE * len(lanes)
        weights = (_ONE, np.uint64(0)) if values is None else (values, np.uint64(1))
        result = np.empty((self.shape[axis], columns))

        def run(chunk: tuple[Array, Array]) -> Array:
            summed = aligned_zeros(self.shape[axis], lanes)
            _mttkrp(lanes, *chunk, self.last, *weights, *tables, axis, self.offsets[axis], summed)
            return summed

        for first in range(0, columns, width):
            panel = [factor[:, first : first + width] for factor in factors]
            tables = padded(panel[:-1], lanes), padded(panel[-1:], lanes)
            summed = _add(parallel_map(run, self.chunks))
            result[:, first : first + width] = summed[:, : columns - first]
        return result


def _add(parts: Sequence[Array]) -> Array:
    summed = parts[0].astype(np.float64)
    for part in parts[1:]:
        summed += part
    return summed
