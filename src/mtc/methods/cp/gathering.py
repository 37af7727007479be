"""Each row's normal equations, by a register-blocked update on gathered design rows.

Row i of an axis has the equations Z'Z u = Z'x, where Z has a design row for each of its cells x:
the product of the other factors' rows. A batch of Z is gathered into the first-level cache, and its
lower triangle is formed in tiles that stay in registers, as BLAS's SYRK does.

The cells are listed slab by slab, not in fibers: at a few cells a fiber, the mispredicted end of
each costs more than the multiplications that it saves.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtc.methods.cp.fibers import Fibers, padded
from mtc.methods.cp.simd import (
    LANE,
    accumulate,
    add_tile,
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
RUN = 128 * BATCH  # cells summed in float32, before they are added in float64
GRAIN = 10_000  # cells worth handing to another thread
# Tiles, as rows of vectors. Eight sums keep both multipliers busy; twelve fill 16 registers.
TILE_ROWS = 4
WIDE, MIDDLE, NARROW = (((0,) * vectors,) * TILE_ROWS for vectors in (3, 2, 1))
TALL = 2 * NARROW


@compiled
def _add_triangle(lanes: Any, design: Array, count: int, rank: int, sums: Array) -> None:
    row = 0
    while row < LANE and row + TILE_ROWS < rank:
        add_tile(sums, design, count, row, 0, TALL, lanes)
        row += 2 * TILE_ROWS
    while row < rank:
        column, vectors = 0, row // LANE + 1
        while vectors == 3 or vectors > 4:  # four go as two and two
            add_tile(sums, design, count, row, column, WIDE, lanes)
            column, vectors = column + 3 * LANE, vectors - 3
        while vectors > 1:
            add_tile(sums, design, count, row, column, MIDDLE, lanes)
            column, vectors = column + 2 * LANE, vectors - 2
        if vectors:
            add_tile(sums, design, count, row, column, NARROW, lanes)
        row += TILE_ROWS


@compiled
def _equations(
    lanes: Any, bounds: Array, others: tuple[Array, ...], values: Array, table: Array,
    design: Array, sums: Array, grams: Array, targets: Array,
) -> None:  # fmt: skip
    """`sums` holds the lower triangle of Z'Z, and Z'x in its last row.

    `others` is a tuple so that its length is compiled in: a loop over it costs a third more.
    """
    rank, last = targets.shape[1], len(sums) - 1
    for slab in range(len(grams)):
        for run in range(bounds[slab], bounds[slab + 1], RUN):
            stop = min(run + RUN, bounds[slab + 1])
            for row in range(len(sums)):
                store(sums, row, filled(0.0, lanes))
            for first in range(run, stop, BATCH):
                count, target = min(BATCH, stop - first), filled(0.0, lanes)
                for place in range(count):
                    cell = np.uint64(first + place)
                    product = load(table, others[0][cell], lanes)
                    for axis in range(1, len(others)):
                        product = times(product, load(table, others[axis][cell], lanes))
                    store(design, place, product)
                    target = plus(target, times(filled(values[cell], lanes), product))
                accumulate(sums, last, target)
                _add_triangle(lanes, design, count, rank, sums)
            entry = 0
            for r in range(rank):
                targets[slab, r] += sums[last, r]
                for s in range(r, rank):
                    grams[slab, entry] += sums[s, r]
                    entry += 1


@compiled
def _by_slab(
    starts: Array, lead: Array, last: Array, values: Array, axis: int, offsets: Array,
    places: Array, others: Array, ordered: Array,
) -> None:  # fmt: skip
    """A counting sort. `places` starts as each slab's first place."""
    trailing = lead.shape[1]
    for fiber in range(len(lead)):
        for cell in range(starts[fiber], starts[fiber + 1]):
            slab = np.int64(last[cell]) if axis == trailing else lead[fiber, axis] - offsets[axis]
            place = places[slab]
            places[slab] += 1
            ordered[place] = values[cell]
            for other in range(trailing):
                if other != axis:
                    others[other - (other > axis), place] = lead[fiber, other]
            if axis != trailing:
                others[trailing - 1, place] = last[cell] + offsets[trailing]


class Slabs:
    """The cells in order of one axis, each with its other modes' rows in the stacked factors."""

    def __init__(self, fibers: Fibers, values: Array, axis: int) -> None:
        shape = fibers.shape
        if axis == len(shape) - 1:
            counts = np.bincount(fibers.last, minlength=shape[axis])
        else:
            slabs = fibers.lead[:, axis] - np.uint32(fibers.offsets[axis])
            counts = np.bincount(slabs, np.diff(fibers.starts).astype(float), shape[axis])
        self.bounds = np.r_[0, np.cumsum(counts)].astype(np.int64)
        kind = np.uint16 if sum(shape) <= 2**16 else np.uint32
        self.others = np.empty((len(shape) - 1, len(values)), kind)
        self.values = np.empty_like(values)
        cells, offsets = (fibers.starts, fibers.lead, fibers.last, values), np.array(fibers.offsets)
        _by_slab(*cells, axis, offsets, self.bounds.copy(), self.others, self.values)

    def equations(self, factors: Sequence[Array]) -> tuple[Array, Array]:
        """Each slab's Gram matrix, packed by rows of its upper triangle, and its MTTKRP."""
        count, rank = len(self.bounds) - 1, factors[0].shape[1]
        lanes = lanes_for(rank)
        cells = tuple(self.others), self.values, padded(factors, lanes)
        grams, targets = np.zeros((count, rank * (rank + 1) // 2)), np.zeros((count, rank))

        def run(part: slice) -> None:
            work = aligned_zeros(BATCH + LANE * len(lanes) + 1, lanes)
            outputs = work[:BATCH], work[BATCH:], grams[part], targets[part]
            _equations(lanes, self.bounds[part.start :], *cells, *outputs)

        parallel_map(run, spans(count, len(self.values), GRAIN))
        return grams, targets
