"""One block of a problem, ready to be reconciled."""

import math
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from mtc.core.blocks import components
from mtc.core.cells import Cells, Selection
from mtc.core.problem import Problem, View, along, distinct_aggregations
from mtc.methods.reconciliation.projection import SWEEPS, Plan, make_plan, project
from mtc.runtime.limits import require_memory

TOLERANCE = 1e-5
ROUGH_SWEEPS = 3
BYTES_A_CELL = 250  # the plan, and the working arrays of `auto`


def spread(view: View, coarse: np.ndarray, outside: float) -> np.ndarray:
    """An array of the view's shape, copied to each fine cell that it counts."""
    for each in view.aggregations:
        assert each.groups is not None
        if (each.groups < 0).any():
            padding = [(0, axis == each.mode) for axis in range(coarse.ndim)]
            coarse = np.pad(coarse, np.array(padding, int), constant_values=outside)
        coarse = coarse.take(each.groups, each.mode)
    return coarse


def add_up(view: View, fine: np.ndarray) -> np.ndarray:
    for each in view.aggregations:
        fine = each.sum(fine, each.mode)
    return fine


class Patch:
    """The sub-problem on `selection`, which holds whole groups. Every map must be known."""

    def __init__(self, problem: Problem, selection: Selection, signed: bool) -> None:
        self.selection, self.signed = selection, signed
        self.shape = tuple(map(len, selection))
        require_memory(
            math.prod(self.shape) * BYTES_A_CELL,
            f"Reconciling {math.prod(self.shape):,} cells that the totals tie together",
            "Leave out the coarsest table, or complete the table in parts.",
        )
        self.modes = problem.modes
        self.observed = problem.observed.take(selection)
        self.views = [view.take(selection) for view in problem.views]

    def _copy(self, *kept: str) -> "Patch":
        other = object.__new__(Patch)
        names = ("selection", "signed", "shape", "modes", "observed", "views", *kept)
        vars(other).update({name: getattr(self, name) for name in names})
        return other

    def with_observed(self, observed: Cells) -> "Patch":
        other = self._copy("_offsets", "_totals", "_keys", "sizes", "_pieces")
        other.observed = observed
        return other

    def without(self, views: Collection[str]) -> "Patch":
        if not views:
            return self
        other = self._copy()
        other.views = [view for view in self.views if view.name not in views]
        return other

    @cached_property
    def _offsets(self) -> list[int]:
        return np.cumsum([1, *(view.values.size for view in self.views)]).tolist()

    @cached_property
    def _totals(self) -> np.ndarray:
        """Of all views in a row, after a first entry that stands for no total."""
        return np.concatenate([[np.nan], *(view.totals.ravel() for view in self.views)])

    @cached_property
    def _keys(self) -> np.ndarray:
        keys = np.empty((len(self.views), math.prod(self.shape)), np.uint32)
        numbers = np.arange(len(self._totals), dtype=np.uint32) * ~np.isnan(self._totals)
        for index, view in enumerate(self.views):
            keys[index] = spread(view, self.of_view(numbers, index), 0).ravel()
        return keys

    def of_view(self, per_total: np.ndarray, index: int) -> np.ndarray:
        own = per_total[self._offsets[index] : self._offsets[index + 1]]
        return own.reshape(self.views[index].values.shape)

    @cached_property
    def remaining(self) -> np.ndarray:
        """What each total leaves for its hidden cells."""
        remaining = self._totals.copy()
        for keys in self._keys:
            remaining -= np.bincount(keys[self.observed.keys], self.observed.values, len(remaining))
        return remaining

    @cached_property
    def sizes(self) -> np.ndarray:
        """What a total's error is measured against. Signed totals may cancel to nothing."""
        sizes = np.abs(np.nan_to_num(self._totals))
        if self.signed:
            for index in range(len(self.views)):
                own = self.of_view(sizes, index)
                own += 0.1 * own.mean() if own.size else 0
        return np.where(sizes > 0, sizes, sizes.max() * 1e-6 or 1.0)

    @cached_property
    def free(self) -> np.ndarray:
        """Cells that are neither observed nor held at zero by a total that is used up."""
        free = np.ones(self.shape, bool)
        if not self.signed:
            is_open = ~(self.remaining <= 2e-7 * self._totals)
            for index, view in enumerate(self.views):
                free &= spread(view, self.of_view(is_open, index), True)
        free.ravel()[self.observed.keys] = False
        return free

    @cached_property
    def _pieces(self) -> tuple[np.ndarray, int]:
        """Each cell's piece, which shares no total with another, and the number of pieces."""
        aggregations = distinct_aggregations(self.views)
        piece, count = np.zeros([1] * len(self.shape), np.uint32), 1
        for mode, size in enumerate(self.shape):
            tied = components(size, mode, aggregations).astype(np.uint32)
            pieces = int(tied.max()) + 1
            piece, count = piece * pieces + along(tied, mode, piece.ndim), count * pieces
        return piece.ravel(), count

    @cached_property
    def _plan(self) -> Plan:
        return Plan(*make_plan(*self._pieces, self.free.ravel(), self._keys, len(self._totals)))

    def left_for(self, cells: np.ndarray) -> np.ndarray:
        """Views x cells: what remains of the total that counts each cell. NaN if none does."""
        return self.remaining.astype(np.float32).take(self._keys.take(cells, 1))

    def pinned(self, start: np.ndarray | float) -> np.ndarray:
        """`start` in the free cells, and the known values in the others."""
        table = np.empty(self.shape, np.float32)
        np.multiply(start if self.signed else np.maximum(start, 1e-30), self.free, out=table)
        table.ravel()[self.observed.keys] = self.observed.values
        return table

    def rake(self, start: np.ndarray | float, rough: bool = False) -> np.ndarray:
        """The table nearest to `start` that meets the totals. A rough one only comes near them."""
        table = self.pinned(start)
        if self.views:
            effort = (1e-2, ROUGH_SWEEPS, False) if rough else (TOLERANCE, SWEEPS, True)
            project(table.ravel(), self._plan, self.remaining, self.sizes, self.signed, *effort)
        return table

    def misses(self, table: np.ndarray) -> Sequence[tuple[np.ndarray, np.ndarray]]:
        """For each view: the sums of `table`, and their relative errors, 0 at a blank."""
        misses = []
        for index, view in enumerate(self.views):
            sums = add_up(view, table.astype(np.float64))
            scale = np.maximum(self.of_view(self.sizes, index), np.abs(sums))
            misses.append((sums, np.nan_to_num(np.abs(sums - view.totals) / scale)))
        return misses
