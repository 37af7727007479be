"""Whether a label that a coarse table never lists has totals of zero, or none.

GROUP BY leaves out zeros, so absence means zero unless the other tables speak against it.
"""

from collections.abc import Sequence

import numpy as np

from mtc.tables.figures import Figures
from mtc.tables.problem.axes import Axes
from mtc.tables.problem.roles import Roles
from mtc.tables.reading.table import examples, warn


def uncovered(
    figures: Figures, name: str, axis: int, roles: Roles, axes: Axes, sums: Sequence[Figures]
) -> np.ndarray:
    """The labels of the column `name` for which the table says nothing, not even zero.

    `sums` are the coarse tables that hold sums, not means.
    """
    labels = axes.aggregations[name].labels if name in roles.groups else axes.modes[axis].labels
    missing = np.ones(len(labels), bool)
    missing[axes.positions[figures.columns[name]]] = False
    if not missing.any():
        return missing
    active = missing & _has_values(name, len(labels), roles, axes)
    if not axes.modes[axis].ordered:
        if active.any():
            warn(
                f"{figures.table.name}: {active.sum():,} labels of '{name}' have values in other "
                f"tables and match nothing here, so their totals are unknown: "
                f"{examples(labels[active])}."
            )
        return active
    first, last = np.flatnonzero(~missing)[[0, -1]]
    gaps = first + np.flatnonzero(missing[first:last])
    if len(gaps) and not active[gaps].any() and _is_whole(figures, sums, len(gaps) / sum(~missing)):
        missing[gaps] = False
        warn(
            f"{figures.table.name}: {len(gaps):,} steps of '{name}' have no row, so their totals "
            f"are zero: {examples(labels[gaps])}. If they are unknown, set 'absent' to unknown."
        )
    return missing


def _has_values(name: str, size: int, roles: Roles, axes: Axes) -> np.ndarray:
    """Whether some table has a value other than zero at each label, or at one of its members."""
    grouping = axes.aggregations.get(name)
    has_value = np.zeros(size + 1, bool)  # the last entry takes the members of no group
    for other in roles.tables:
        nonzero = np.abs(other.values) > 0
        if other.columns.get(name) in axes.positions:
            has_value[axes.rows(other.columns[name])[nonzero]] = True
        elif grouping and grouping.groups is not None and roles.mode_of(name) in other.columns:
            has_value[grouping.groups[axes.rows(other.columns[roles.mode_of(name)])[nonzero]]] = (
                True
            )
    return has_value[:-1]


def _is_whole(figures: Figures, sums: Sequence[Figures], share: float) -> bool:
    """Whether the grand totals agree too well for this table to lack a `share` of its own."""
    total = figures.grand_total
    differences = (abs(other.grand_total - total) for other in sums)
    return figures in sums and max(differences) <= share / 2 * abs(total)
