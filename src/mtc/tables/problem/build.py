"""From a user's tables to a Problem."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mtc.core.cells import Cells
from mtc.core.problem import Problem, check_size
from mtc.core.views import Aggregation, View
from mtc.runtime.errors import InputError, unknown_name
from mtc.runtime.limits import require_memory
from mtc.tables.problem.axes import Axes, build_axes
from mtc.tables.problem.coverage import uncovered
from mtc.tables.problem.roles import Facts, Roles, assign_roles
from mtc.tables.reading.options import DETECT, ReadOptions, as_tuple
from mtc.tables.reading.reader import PathLike, load
from mtc.tables.reading.table import Table, sort_cells, warn

TableLike = pd.DataFrame | PathLike
Tables = TableLike | Sequence[TableLike] | Mapping[str, TableLike] | None
LARGE_VIEW = 1 << 24  # cells, above which a view is kept in float32


def build_problem(
    observed: TableLike | None,
    coarse: Tables = (),
    groups: Mapping[str, str] | None = None,
    maps: Tables = (),
    *,
    value: str | None = None,
    ordered: Sequence[str] = (),
    means: Sequence[str | int] = (),
    absent: str = "zero",
    read: ReadOptions = DETECT,
) -> tuple[Problem, str]:
    """The Problem that the tables state, and the name of their value column."""
    if absent not in ("zero", "unknown"):
        raise unknown_name("reading of absent rows", absent, ("zero", "unknown"))
    if not isinstance(groups, Mapping | None):
        raise InputError("'groups' must map each coarse column to the fine column that it groups.")
    fine = None
    if observed is not None and not (isinstance(observed, pd.DataFrame) and observed.shape[1] == 0):
        fine = load(observed, read, "observed")
    views = _load_all(coarse, "coarse", read)
    for table in views.values():
        if not len(table):
            raise InputError(f"{table.name} is empty: it has no rows below its header.")
    if not views and not fine:
        where = "" if fine is None else f"{fine.name} is empty: it has no rows below its header. "
        raise InputError(f"{where}Give some observed rows or a coarse table.")
    map_tables = list(_load_all(maps, "maps", read).values())
    roles = assign_roles(
        fine, list(views.values()), map_tables, groups or {}, value, as_tuple(ordered)
    )
    axes = build_axes(roles)
    check_size(axes.modes)
    averaged = {_view_name(each, views) for each in as_tuple(means)}
    names = _view_names(views, roles)
    sums = [facts for name, facts in zip(views, roles.coarse, strict=True) if name not in averaged]
    built = tuple(
        _view(name, facts, roles, axes, sums, absent)
        for name, facts in zip(names, roles.coarse, strict=True)
    )
    cells = _cells(roles.observed, axes)
    if not len(cells) and all(np.isnan(view.values).all() for view in built):
        raise InputError(f"Every '{roles.value}' is blank, so there is nothing to go on.")
    return Problem(axes.modes, cells, built), roles.value


def _load_all(tables: Tables, kind: str, read: ReadOptions) -> dict[str, Table]:
    """By the name given, else by the file's stem, else by position."""
    if isinstance(tables, Mapping):
        return {str(name): load(each, read, str(name)) for name, each in tables.items()}
    single = isinstance(tables, pd.DataFrame | pd.Series)
    loaded: dict[str, Table] = {}
    for index, each in enumerate([tables] if single else as_tuple(tables)):
        name = place = f"{kind}[{index}]"
        if isinstance(each, str | os.PathLike):
            name = Path(Path(each).name.removesuffix(".gz")).stem
        loaded[place if name in loaded else name] = load(each, read, place)  # type: ignore[arg-type]
    return loaded


def _view_name(wanted: str | int, views: Mapping[str, Table]) -> str:
    for position, (name, table) in enumerate(views.items()):
        if str(wanted) in (name, table.name, Path(table.name).name, str(position)):
            return name
    raise unknown_name("table of means", wanted, views)


def _view_names(views: Mapping[str, Table], roles: Roles) -> list[str]:
    """A DataFrame in a list is called after what sets it apart, such as `by state`."""
    names: list[str] = []
    for name, facts in zip(views, roles.coarse, strict=True):
        grouped = [column for column in facts.columns if column in roles.groups]
        telling = f"by {', '.join(grouped or facts.columns) or 'nothing'}"
        unnamed = name.startswith("coarse[") and telling not in [*names, *views]
        names.append(telling if unnamed else name)
    return names


def _flat_keys(
    facts: Facts, names: Sequence[str | None], shape: Sequence[int], axes: Axes
) -> np.ndarray:
    keys = np.zeros(len(facts.table), np.int64)
    for name, size in zip(names, shape, strict=True):
        keys *= size
        if name is not None:
            keys += axes.rows(facts.columns[name])
    return keys


def _cells(facts: Facts | None, axes: Axes) -> Cells:
    shape = tuple(map(len, axes.modes))
    if facts is None:
        return Cells(shape, np.empty(0, np.int64), np.empty(0))
    keys = _flat_keys(facts, [mode.name for mode in axes.modes], shape, axes)
    order = sort_cells([facts.table], keys)
    cells = Cells(shape, keys[order], facts.values[order])
    return cells.where(~np.isnan(cells.values))


def _view(
    name: str, facts: Facts, roles: Roles, axes: Axes, sums: Sequence[Facts], absent: str
) -> View:
    by_mode = {roles.groups.get(column, column): column for column in facts.columns}
    columns = [by_mode.get(mode.name) for mode in axes.modes]
    aggregations, labels = [], []
    for axis, (mode, column) in enumerate(zip(axes.modes, columns, strict=True)):
        if column is None:
            whole = np.zeros(len(mode), np.int64)
            aggregations.append(
                Aggregation(f"all {mode.name}", axis, np.array(["all"], "O"), whole)
            )
        elif column != mode.name:
            aggregations.append(axes.aggregations[column])
        labels.append(mode.labels if column == mode.name else aggregations[-1].labels)
    if not aggregations:
        warn(
            f"{facts.table.name} has every fine column, so it is read as single cells. If it "
            "holds totals, give its coarse column a name of its own and say what that groups."
        )
    shape = tuple(map(len, labels))
    size = math.prod(shape)
    require_memory(
        12.0 * size,
        f"{facts.table.name}, with {' x '.join(f'{length:,}' for length in shape)} cells,",
        f"If '{columns[int(np.argmax(shape))]}' is an identifier, drop that column.",
    )
    keys = _flat_keys(facts, columns, shape, axes)
    listed = np.zeros(size, bool)
    listed[keys] = True
    if np.count_nonzero(listed) < len(keys):
        sort_cells([facts.table], keys)
    dtype = np.float32 if size > LARGE_VIEW else np.float64
    values = np.full(shape, 0.0 if absent == "zero" else np.nan, dtype)
    values.ravel()[keys] = facts.values
    for axis, column in enumerate(columns):
        by_label = np.moveaxis(values, axis, 0)
        if column is not None and absent == "zero":
            by_label[uncovered(facts, column, axis, roles, axes, sums)] = np.nan
        if column in roles.groups and (grouping := axes.aggregations[column]).known:
            by_label[grouping.sizes == 0] = np.nan
    return View(name, tuple(aggregations), values, facts not in sums)
