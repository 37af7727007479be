"""The modes and groupings that a user's tables make up between them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mtc.core.problem import Mode
from mtc.core.views import Aggregation
from mtc.runtime.errors import InputError
from mtc.tables.problem.labels import Labels, periods_of, to_mode, unite
from mtc.tables.problem.roles import Roles
from mtc.tables.reading.calendar import show
from mtc.tables.reading.table import Column, examples, warn


@dataclass(frozen=True, eq=False)
class Axes:
    modes: tuple[Mode, ...]
    aggregations: dict[str, Aggregation]
    positions: dict[Column, np.ndarray]  # of each distinct cell, in its mode or aggregation

    def rows(self, column: Column) -> np.ndarray:
        return self.positions[column][column.codes]


@dataclass(frozen=True, eq=False)
class _Union:
    """The labels of one column name over all tables and maps."""

    labels: Labels
    positions: dict[Column, np.ndarray]
    listed: np.ndarray  # whether a table of values, not just a map, has the label


def _unite(name: str, roles: Roles) -> _Union:
    valued = [facts.columns[name] for facts in roles.facts if name in facts.columns]
    mapped = [column for pair in roles.maps.values() for column in pair if column.name == name]
    if not any(len(column.distinct) for column in valued + mapped):
        raise InputError(f"No table lists a label of '{name}'. Give some rows or a map that do.")
    columns = [column for column in valued + mapped if len(column.distinct)]
    labels = unite(name, columns)
    positions = dict.fromkeys(valued + mapped, np.empty(0, np.int64))
    positions.update(zip(columns, labels.positions, strict=True))
    listed = np.zeros(len(labels.values), bool)
    for column in valued:
        listed[positions[column]] = True
    return _Union(labels, positions, listed)


def assign_groups(
    fine: Column, members: np.ndarray, groups: np.ndarray, size: int, names: np.ndarray
) -> np.ndarray:
    """Each label's group or -1, from the rows of a map, refusing a label in two groups."""
    assigned = np.full(size, -1)
    assigned[members[::-1]] = groups[::-1]
    if (clash := assigned[members] != groups).any():
        row = int(clash.argmax())
        earlier = int(np.argmax(members == members[row]))
        raise fine.table.error(
            fine.name,
            row,
            f"is in two groups: '{show(names[groups[row]])}' here and "
            f"'{show(names[groups[earlier]])}' in {fine.table.row(earlier)}. Keep one.",
        )
    return assigned


def build_axes(roles: Roles) -> Axes:
    modes, aggregations = [], {}
    positions: dict[Column, np.ndarray] = {}
    for axis, name in enumerate(roles.modes):
        fine = _unite(name, roles)
        coarse = {g: _unite(g, roles) for g, mode in roles.groups.items() if mode == name}
        maps = {g: _read_map(roles.maps[g], fine, coarse[g]) for g in coarse if g in roles.maps}
        keep = fine.listed.copy()
        for group, assigned in maps.items():
            keep |= (assigned >= 0) & coarse[group].listed[assigned]
        mode, place = to_mode(fine.labels, name in roles.ordered, keep)
        modes.append(mode)
        positions |= {column: place[where] for column, where in fine.positions.items()}
        for group, union in coarse.items():
            labels, groups = union.labels.values, None
            if group in maps:
                assigned = maps[group]
                exhaustive = any(name in facts.columns for facts in roles.coarse)
                _report_unmatched(roles.maps[group][0], fine, union, assigned, keep, exhaustive)
                inside = (place >= 0) & (assigned >= 0)
                used = np.union1d(np.flatnonzero(union.listed), assigned[inside])
                labels, groups = labels[used], np.full(len(mode), -1)
                groups[place[inside]] = np.searchsorted(used, assigned[inside])
            elif mode.ordered:
                labels = periods_of(mode, labels, group)
            if groups is None and len(labels) > len(mode):
                raise InputError(
                    f"'{group}' has {len(labels):,} labels, too many to group the {len(mode):,} "
                    f"of '{name}' that the tables list. Give its map, or check what it groups."
                )
            aggregations[group] = Aggregation(group, axis, labels, groups)
            renumbered = pd.Index(labels).get_indexer(pd.Index(union.labels.values))
            positions |= {column: renumbered[where] for column, where in union.positions.items()}
    return Axes(tuple(modes), aggregations, positions)


def _read_map(pair: tuple[Column, Column], fine: _Union, coarse: _Union) -> np.ndarray:
    members, groups = (
        union.positions[column][column.codes]
        for union, column in zip((fine, coarse), pair, strict=True)
    )
    for union, column, rows in zip((fine, coarse), pair, (members, groups), strict=True):
        if union.listed.any() and not union.listed[rows].any():
            raise InputError(
                f"{column.table.name} does not fit the tables: its '{column.name}' has "
                f"{examples(column.texts, 3) or 'no labels'}, where they have "
                f"{examples(union.labels.values[union.listed], 3)}. Use the same labels in both."
            )
    return assign_groups(pair[0], members, groups, len(fine.listed), coarse.labels.values)


def _report_unmatched(
    column: Column,
    fine: _Union,
    coarse: _Union,
    assigned: np.ndarray,
    keep: np.ndarray,
    exhaustive: bool,
) -> None:
    """`exhaustive` says that a coarse table lists the fine labels, so none should be new."""
    unmapped = keep & (assigned < 0)
    new = keep & ~fine.listed & (assigned >= 0) & (exhaustive or unmapped.any())
    empty = coarse.listed.copy()
    empty[assigned[assigned >= 0]] = False
    group = coarse.labels.name
    for union, which, consequence in (
        (fine, unmapped, f"are not in this map, so no '{group}' total counts them"),
        (fine, new, "match nothing in the tables, and are added"),
        (coarse, empty, "are not in this map, so their totals are not used"),
        (fine, ~keep & (assigned >= 0), "match nothing in the tables, and are left out"),
    ):
        if which.any():
            warn(
                f"{column.table.name}: {which.sum():,} labels of '{union.labels.name}' "
                f"{consequence}: {examples(union.labels.values[which])}."
            )
