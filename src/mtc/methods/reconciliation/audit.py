"""Checking a completed table against the published totals, and counting what its cells rest on."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mtc.core.estimate import Basis
from mtc.core.totals import Conflict
from mtc.methods.reconciliation.conditioning import MET, missed, misses, sizes_of
from mtc.methods.reconciliation.constraints import Constraints

Array = np.ndarray
MET_COMPACTLY = 1e-4  # of what a total leaves, where the estimates are stored with fewer digits
LISTED = 20


class Audit(NamedTuple):
    worst: float = 0.0  # the largest miss, relative to its total
    missed: int = 0
    conflicts: tuple[Conflict, ...] = ()
    cells: Any = np.zeros(len(Basis), np.int64)  # by basis
    squared_error: float = 0.0  # expected, of the hidden cells
    squared_size: float = 0.0
    sharp: bool = True  # linear programs gave every proven bound that was asked for
    rounded: bool = True  # whole numbers were found that meet every total

    @property
    def diagnostics(self) -> dict[str, Any]:
        counts = Basis.counted(self.cells)
        return {"max_total_error": self.worst, "n_conflicts": self.missed, "basis": counts}


def largest(conflicts: Iterable[Conflict]) -> tuple[Conflict, ...]:
    return tuple(sorted(conflicts, key=lambda each: -abs(each.published - each.completed))[:LISTED])


def merge(audits: Iterable[Audit]) -> Audit:
    merged = Audit()
    for each in audits:
        merged = Audit(
            max(merged.worst, each.worst),
            merged.missed + each.missed,
            largest(merged.conflicts + each.conflicts),
            merged.cells + each.cells,
            merged.squared_error + each.squared_error,
            merged.squared_size + each.squared_size,
            merged.sharp and each.sharp,
            merged.rounded and each.rounded,
        )
    return merged


def audit(block: Constraints, values: Array, sums: Array, met: float = MET) -> Audit:
    """How well the totals are met.

    `values` are of every variable, and `sums` of the sparse totals.
    """
    gaps, wrong = misses(block, values), np.flatnonzero(missed(block, values, met))
    conflicts = []
    for row in wrong[np.argsort(-np.abs(gaps[wrong]), kind="stable")[:LISTED]].tolist():
        if row < block.first_sparse:
            conflicts.append(block.dense_form.conflict(row - 1, float(gaps[row])))
        elif block.sparse_form is not None:
            own = row - block.first_sparse
            conflicts.append(block.sparse_form.conflict(own, float(gaps[row]), sums))
    sizes = sizes_of(block, values[: len(block.cells)])
    scale = np.maximum(sizes, np.abs(np.nan_to_num(block.rows.values) - gaps))
    return Audit(float((np.abs(gaps) / scale).max()), len(wrong), largest(conflicts))
