"""Checking a completed table against the published totals."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mtc.core.estimate import Block
from mtc.core.problem import View
from mtc.methods.contract import Conflict
from mtc.methods.reconciliation.patch import Patch

MET = 1e-4  # relative
LISTED = 20


class Audit(NamedTuple):
    worst: float = 0.0
    missed: int = 0
    conflicts: tuple[Conflict, ...] = ()

    @property
    def diagnostics(self) -> dict[str, Any]:
        return {"max_total_error": self.worst, "n_conflicts": self.missed}


def merge(audits: Iterable[Audit]) -> Audit:
    merged = Audit()
    for each in audits:
        ranked = sorted(
            merged.conflicts + each.conflicts, key=lambda c: -abs(c.published - c.completed)
        )
        worst = max(merged.worst, each.worst)
        merged = Audit(worst, merged.missed + each.missed, tuple(ranked[:LISTED]))
    return merged


def audit(patch: Patch, block: Block) -> Audit:
    audits = []
    for view, (sums, errors) in zip(patch.views, patch.misses(block.values), strict=True):
        missed = np.flatnonzero(errors > MET)
        gaps = np.abs(sums.flat[missed] - view.totals.flat[missed])
        largest = missed[np.argsort(-gaps)[:LISTED]]
        conflicts = tuple(_conflict(patch, view, key, sums.flat[key]) for key in largest)
        audits.append(Audit(float(errors.max(initial=0)), len(missed), conflicts))
    return merge(audits)


def _conflict(patch: Patch, view: View, key: int, completed: float) -> Conflict:
    labels = {}
    for axis, row in enumerate(np.unravel_index(key, view.values.shape)):
        if (each := view.aggregation(axis)) is None:
            name, label = (
                patch.modes[axis].name,
                patch.modes[axis].labels[patch.selection[axis][row]],
            )
        else:
            name, label = each.name, each.labels[row]
            completed /= max(each.sizes[row], 1) if view.mean else 1
        if isinstance(label, np.datetime64):
            label = np.datetime_as_string(label, unit="auto")
        labels[name] = str(label)
    return Conflict(view.name, labels, float(view.values.flat[key]), float(completed))
