"""Sums of cells, with intervals. Intervals do not add, so those come from plausible tables."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mtc.core.cells import Cells, Selection
from mtc.core.estimate import Block
from mtc.core.kronecker import kron_rows
from mtc.core.ranges import Bounds
from mtc.methods.reconciliation.conditioning import CLOSE
from mtc.methods.uncertainty.correlation import Scores
from mtc.methods.uncertainty.draws import Sampler
from mtc.runtime.limits import require_memory
from mtc.runtime.threads import parallel_map

Array = np.ndarray
DRAWN_CELLS = 2e7  # over all draws: a few seconds
FEWEST_DRAWS, MOST_DRAWS = 39, 399  # n + 1 divides into twentieths, so 5% tails are exact
PROBES = 4  # draws that only show which sums the totals fix
FIXED = 20 * CLOSE  # of a sum: a drawn change this small is the solver's tolerance


def count_draws(uncertain_cells: int, level: float) -> int:
    if level == 1:
        return PROBES
    wanted = int(np.clip(DRAWN_CELLS // max(uncertain_cells, 1), FEWEST_DRAWS, MOST_DRAWS))
    return max(wanted, min(math.ceil(2 / (1 - level)), 2000))


def on_block(
    matrices: Sequence[sparse.csc_array], selection: Selection
) -> tuple[Array, sparse.csc_array]:
    """The sums that a block has a part in, and its cells' weights in them.

    `matrices` has groups x labels for each mode.
    """
    matrix, rows = sparse.csc_array(np.ones((1, 1))), np.zeros(1, np.int64)
    for whole, labels in zip(matrices, selection, strict=True):
        own = np.unique(whole[:, labels].indices)
        matrix = sparse.kron(matrix, whole[:, labels][own], format="csc")
        rows = (rows[:, None] * whole.shape[0] + own).ravel()
    matrix.eliminate_zeros()
    return rows, matrix


def on_cells(matrices: Sequence[sparse.csc_array], cells: Cells) -> tuple[Array, sparse.csc_array]:
    """The same for listed cells, whose values say whether each is counted in the whole table.

    One of a second split only counts in a sum that has no other.
    """
    transposed = [sparse.csr_array(each.T) for each in matrices]
    cell, groups, weights = kron_rows(transposed, list(cells.coords().astype(np.int64)))
    flat = np.ravel_multi_index(groups, [each.shape[0] for each in matrices])
    rows, row = np.unique(flat, return_inverse=True)
    counted = cells.values[cell]
    kept = counted | (np.bincount(row, counted) == 0)[row]
    entries = weights[kept], (row[kept], cell[kept])
    return rows, sparse.csc_array(entries, (len(rows), len(cells)))


class Sums:
    """Adds up `size` sums, a block at a time."""

    def __init__(self, size: int, level: float, n_draws: int) -> None:
        require_memory(
            size * (64 + 12 * n_draws), f"{size:,} sums with intervals", "Sum over more."
        )
        self.values, self.sizes, self.low, self.high = np.zeros((4, size))
        self.errors = np.zeros((n_draws, size), np.float32)
        self.level, self.bounded = level, False

    def add(
        self,
        block: Block,
        rows: Array,
        matrix: sparse.csc_array,
        sampler: Sampler | None,
        part: int,
    ) -> None:
        """`matrix` has the block's weights in the sums `rows`, and `part` numbers its shard."""
        self.values[rows] += matrix @ block.values.ravel().astype(np.float64)
        if self.level == 1 and block.lower is not None and block.upper is not None:
            self.low[rows] += matrix @ block.lower.ravel()
            self.high[rows] += matrix @ block.upper.ravel()
            self.bounded = True
        if sampler is None:
            return
        uncertainty, drawn = sampler.uncertainty, matrix[:, sampler.places].tocsr()
        sizes = drawn @ (np.abs(sampler.mean) + sampler.spread)
        self.sizes[rows] += sizes
        if self.level < 1:
            known = block.values.ravel().astype(np.float64)
            known[sampler.places] = 0
            for sums, end in zip((self.low, self.high), sampler.proven, strict=True):
                sums[rows] += matrix @ known + drawn @ end[: len(sampler.mean)]
            self.bounded = True

        def draw(index: int) -> bool:
            scores = Scores(uncertainty.problem.shape, uncertainty.shared, (part, index))
            errors = drawn @ (sampler.open_cells(scores, CLOSE) - sampler.mean)
            self.errors[index, rows] += errors
            return bool((np.abs(errors) > FIXED * sizes).any())

        if any(parallel_map(draw, range(PROBES))):
            parallel_map(draw, range(PROBES, len(self.errors)))

    def interval(self) -> Bounds | None:
        if not self.bounded:
            return None
        low, high = self.low, self.high
        if self.level < 1:
            tails = [(1 - self.level) / 2, (1 + self.level) / 2]
            ends = np.quantile(self.errors, tails, axis=0, method="weibull") - self.errors.mean(0)
            low, high = (self.values + ends).clip(low, high)
        if len(self.errors):
            fixed = np.abs(self.errors).max(0) <= FIXED * self.sizes
            low, high = (np.where(fixed, self.values, end) for end in (low, high))
        return Bounds(np.minimum(low, self.values), np.maximum(high, self.values))
