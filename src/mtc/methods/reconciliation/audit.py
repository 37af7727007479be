"""Checking a completed table against the published totals, and counting what its cells rest on."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mtc.core.estimate import Basis
from mtc.core.views import View
from mtc.methods.contract import Conflict
from mtc.methods.reconciliation.constraints import Constraints

Array = np.ndarray
MET = 1e-6  # of what a total leaves for its hidden cells
MET_COMPACTLY = 1e-4  # the same, where the estimates are stored with fewer digits
LISTED = 20


class Audit(NamedTuple):
    worst: float = 0.0  # the largest miss, relative to its total
    missed: int = 0
    conflicts: tuple[Conflict, ...] = ()
    cells: Any = np.zeros(len(Basis), np.int64)  # by basis
    squared_error: float = 0.0  # expected, of the hidden cells
    squared_size: float = 0.0
    sharp: bool = True  # linear programs gave every proven bound that was asked for

    @property
    def diagnostics(self) -> dict[str, Any]:
        counts = {basis.name.lower(): int(self.cells[basis]) for basis in Basis}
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
        )
    return merged


def misses(block: Constraints, values: Array) -> Array:
    """How far each total lies above what the open cells' `values` and any slack can make it."""
    left = np.nan_to_num(block.remaining - block.add_up(block.cells, values))
    return left - left.clip(*block.slack_bounds)


def audit(block: Constraints, values: Array, met: float = MET) -> Audit:
    gaps = misses(block, values)
    left = np.abs(np.nan_to_num(block.remaining))
    if not block.is_plain:
        left = left + block.add_up(block.cells, np.abs(values), 2)
    wrong = np.abs(gaps) > met * left + (10 * block.support.precision + 1e-12) * block.sizes
    conflicts = []
    for index, view in enumerate(block.views):
        keys, own = np.flatnonzero(block.of_view(wrong, index)), block.of_view(gaps, index).ravel()
        for key in keys[np.argsort(-np.abs(own[keys]))[:LISTED]]:
            conflicts.append(_conflict(block, view, key, own[key]))
    scale = np.maximum(block.sizes, np.abs(np.nan_to_num(block.totals.values) - gaps))
    return Audit(float((np.abs(gaps) / scale).max()), int(wrong.sum()), largest(conflicts))


def _conflict(block: Constraints, view: View, key: int, gap: float) -> Conflict:
    labels = {}
    for axis, row in enumerate(np.unravel_index(key, view.values.shape)):
        named: Any = view.aggregation(axis)
        if named is None:
            named = block.problem.modes[axis]
        elif view.mean:
            gap /= named.sizes[row] or 1
        label = named.labels[row]
        if (
            named.name.startswith("all ")
            and len(named) == 1
            and len(view.values.shape) > len(view.aggregations)
        ):
            continue  # summed out
        if isinstance(label, np.datetime64):
            label = np.datetime_as_string(label, unit="auto")
        labels[named.name] = str(label)
    published = float(view.values.flat[key])
    if np.isnan(published):  # a range: the end that was missed
        assert view.ranges is not None
        published = float(view.ranges.at(np.array([key]))[int(gap < 0)][0])
    return Conflict(view.name, labels, published, published - float(gap))
