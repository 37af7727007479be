"""The modes and groupings that a user's tables make up between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from mtc.core.cells import Cells
from mtc.core.problem import Mode, find_time_axis
from mtc.core.views import Aggregation
from mtc.runtime.errors import InputError
from mtc.tables.figures import Figures, Map
from mtc.tables.problem.bands import by_interval, widths_of
from mtc.tables.problem.conversions import converted
from mtc.tables.problem.indicators import offered_labels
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

    def keys(
        self, figures: Figures, names: Sequence[str | None], shape: Sequence[int]
    ) -> np.ndarray:
        """Each row's flat position in a table with an axis for each name."""
        keys = np.zeros(len(figures), np.int64)
        for name, size in zip(names, shape, strict=True):
            keys *= size
            if name is not None:
                keys += self.rows(figures.columns[name])
        return keys


@dataclass(frozen=True, eq=False)
class _Union:
    """The labels of one column name over all tables and maps."""

    labels: Labels
    positions: dict[Column, np.ndarray]
    listed: np.ndarray  # whether a table of values, not just a map, has the label


def _calendar_steps(name: str, roles: Roles) -> Column | None:
    """A mode's labels in order of time, if the calendar groups them by periods that have years."""
    dated = (c for c in roles.calendars if c.mode == name and len(c.ways[0].steps.near))
    return next((roles.maps[c.name].members for c in dated if c.name in roles.maps), None)


def _unite(name: str, roles: Roles) -> _Union:
    value_columns = [figures.columns[name] for figures in roles.tables if name in figures.columns]
    value_columns += [
        book.labels[old][0]
        for figures in roles.tables
        if (book := roles.book_of(figures))
        for old, new in zip(book.labels, figures.columns, strict=False)
        if new == name
    ]
    map_columns = [
        each.members for group, each in roles.maps.items() if roles.groups[group] == name
    ]
    map_columns += [roles.maps[name].groups] if name in roles.maps else []
    if not any(len(column.distinct) for column in value_columns):
        guides = [*roles.indicators, *filter(None, [roles.denominator])]
        value_columns += offered_labels(name, guides, bool(map_columns))
    value_columns += filter(None, [roles.added.get(name)])
    if not any(len(column.distinct) for column in value_columns + map_columns):
        raise InputError(f"No table lists a label of '{name}'. Give some rows or a map that do.")
    columns = [column for column in value_columns + map_columns if len(column.distinct)]
    labels = unite(name, columns)
    if name in roles.maps and roles.maps[name].origin == "calendar":
        labels = labels.in_order_of(columns.index(roles.maps[name].groups))
    elif labels.values.dtype.kind == "O" and (steps := _calendar_steps(name, roles)):
        labels = replace(labels.in_order_of(columns.index(steps)), ranked=True)
    if name in roles.banded:
        labels = labels.in_order(by_interval(labels.values))
    positions = dict.fromkeys(value_columns + map_columns, np.empty(0, np.int64))
    positions.update(zip(columns, labels.positions, strict=True))
    listed = np.zeros(len(labels.values), bool)
    for column in value_columns:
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
            f"'{show(names[groups[earlier]])}' in {fine.table.row(earlier)}. Keep one, or add "
            "a column of weights.",
        )
    return assigned


def build_axes(roles: Roles, listed: bool = False) -> Axes:
    """The modes and groupings. If only `listed` rows are cells, an unlisted label has none."""
    modes, aggregations = [], {}
    positions: dict[Column, np.ndarray] = {}
    for axis, name in enumerate(roles.modes):
        unions = {n: _unite(n, roles) for n in (name, *roles.groups) if roles.mode_of(n) == name}
        fine, matrices = unions[name], _matrices(name, unions, roles)
        keep = fine.listed.copy()
        for group, matrix in matrices.items():
            keep |= unions[group].listed @ abs(matrix) > 0
        banded = name in roles.banded
        mode, place = to_mode(fine.labels, banded or name in roles.ordered, keep)
        open_bands = np.isinf(widths_of(mode.labels)) if banded else None
        modes.append(mode := replace(mode, parts=roles.parts.get(name, ()), open_bands=open_bands))
        positions |= {column: place[where] for column, where in fine.positions.items()}
        for group in (each for each in unions if each != name):
            union, group_map = unions[group], roles.maps.get(group)
            if group_map is not None and group in matrices:
                if group_map.origin == "given" and roles.groups[group] == name:
                    exhaustive = any(name in figures.columns for figures in roles.coarse)
                    _report_unmatched(
                        group_map.members, fine, union, matrices[group], keep, exhaustive
                    )
                grouping = _known(group, axis, union, matrices[group], place, len(mode))
                if listed and group_map.origin in ("calendar", "bands"):
                    grouping = _within(grouping, place[fine.listed], roles)
                aggregations[group] = replace(grouping, origin=group_map.origin)
            elif group_map is None and roles.groups[group] == name:
                aggregations[group] = _unknown(group, axis, union, mode)
            else:
                warn(
                    f"The totals by '{group}' are not used: they need the map of "
                    f"'{roles.groups[group]}'."
                )
                continue
            renumbered = pd.Index(aggregations[group].labels).get_indexer(
                pd.Index(union.labels.values)
            )
            positions |= {column: renumbered[where] for column, where in union.positions.items()}
    time = find_time_axis(modes)
    for name, aggregation in aggregations.items():
        aggregations[name] = (
            converted(aggregation, roles.conversion) if aggregation.mode == time else aggregation
        )
    return Axes(tuple(modes), aggregations, positions)


def _within(grouping: Aggregation, listed: np.ndarray, roles: Roles) -> Aggregation:
    """The grouping with no weights for periods that reach beyond the `listed` steps."""
    matrix = grouping.matrix
    beyond = abs(matrix) @ ~np.isin(np.arange(matrix.shape[1]), listed) > 0
    if not beyond.any():
        return grouping
    warn(
        f"The totals for {examples(grouping.labels[beyond], 3)} in '{grouping.name}' also count "
        f"labels of '{roles.modes[grouping.mode]}' that the table has no row for, so they are not "
        "used. `complete` adds those rows."
    )
    weights = sparse.csr_array(sparse.diags_array(1.0 * ~beyond) @ matrix)
    weights.eliminate_zeros()
    return Aggregation.weighted(
        grouping.name, grouping.mode, grouping.labels, Cells.from_sparse(weights)
    )


def _matrices(mode: str, unions: dict[str, _Union], roles: Roles) -> dict[str, sparse.csr_array]:
    """For each grouping that maps link to the mode, a matrix of its labels x the mode's."""
    matrices: dict[str, sparse.csr_array] = {}
    for _ in unions:
        for group in (each for each in unions if each in roles.maps and each not in matrices):
            if (finer := roles.groups[group]) == mode or finer in matrices:
                from_finer = _read_map(roles.maps[group], unions[finer], unions[group])
                matrices[group] = from_finer if finer == mode else from_finer @ matrices[finer]
    return matrices


def _known(
    name: str, axis: int, union: _Union, matrix: sparse.csr_array, place: np.ndarray, size: int
) -> Aggregation:
    entries = matrix.tocoo()
    inside = (place[entries.col] >= 0) & (entries.data != 0)
    used = np.union1d(np.flatnonzero(union.listed), entries.row[inside])
    keys = np.searchsorted(used, entries.row[inside]) * size + place[entries.col[inside]]
    order = np.argsort(keys)
    weights = Cells((len(used), size), keys[order], entries.data[inside][order])
    return Aggregation.weighted(name, axis, union.labels.values[used], weights)


def _unknown(name: str, axis: int, union: _Union, mode: Mode) -> Aggregation:
    labels = periods_of(mode, union.labels.values, name) if mode.ordered else union.labels.values
    if len(labels) > len(mode):
        raise InputError(
            f"'{name}' has {len(labels):,} labels, too many to group the {len(mode):,} "
            f"of '{mode.name}' that the tables list. Give its map, or check what it groups."
        )
    return Aggregation(name, axis, labels)


def _read_map(group_map: Map, fine: _Union, coarse: _Union) -> sparse.csr_array:
    pair = group_map.members, group_map.groups
    members, groups = (
        union.positions[column][column.codes]
        for union, column in zip((fine, coarse), pair, strict=True)
    )
    for union, column, rows in zip((fine, coarse), pair, (members, groups), strict=True):
        if group_map.origin == "given" and union.listed.any() and not union.listed[rows].any():
            raise InputError(
                f"{column.table.name} does not fit the tables: its '{column.name}' has "
                f"{examples(column.texts, 3) or 'no labels'}, where they have "
                f"{examples(union.labels.values[union.listed], 3)}. Use the same labels in both."
            )
    shape, weights = (len(coarse.listed), len(fine.listed)), group_map.weights
    if weights is None:
        assigned = assign_groups(pair[0], members, groups, shape[1], coarse.labels.values)
        members = np.flatnonzero(assigned >= 0)
        groups, weights = assigned[members], np.ones(len(members))
    return sparse.csr_array((weights, (groups, members)), shape=shape)


def _report_unmatched(
    column: Column,
    fine: _Union,
    coarse: _Union,
    matrix: sparse.csr_array,
    keep: np.ndarray,
    exhaustive: bool,
) -> None:
    """Warn of labels that the map and the tables do not share.

    `exhaustive` says that a coarse table lists the fine labels, so none should be new.
    """
    mapped = matrix.sum(0) > 0
    unmapped = keep & ~mapped
    new = keep & ~fine.listed & mapped & (exhaustive or unmapped.any())
    empty = coarse.listed & (matrix.sum(1) == 0)
    group = coarse.labels.name
    for union, which, consequence in (
        (fine, unmapped, f"are not in this map, so no '{group}' total counts them"),
        (fine, new, "match nothing in the tables, and are added"),
        (coarse, empty, "are not in this map, so their totals are not used"),
        (fine, ~keep & mapped, "match nothing in the tables, and are left out"),
    ):
        if which.any():
            warn(
                f"{column.table.name}: {which.sum():,} labels of '{union.labels.name}' "
                f"{consequence}: {examples(union.labels.values[which])}."
            )
