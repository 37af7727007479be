"""Any long or wide table as the truth of a study."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Mode, check_size
from mtc.core.tensor import Tensor
from mtc.core.views import Aggregation
from mtc.runtime.errors import InputError, check_names, unknown_name
from mtc.sources.crosswalks import pick_columns, read_pairs, to_grouping
from mtc.sources.download import Sources, find_files
from mtc.sources.indicators import read_indicators
from mtc.sources.source import Source
from mtc.tables.problem.labels import read_mode
from mtc.tables.reading.calendar import show
from mtc.tables.reading.numbers import parse_numbers
from mtc.tables.reading.options import DETECT, ReadOptions, as_tuple
from mtc.tables.reading.reader import PathLike, load
from mtc.tables.reading.table import Column, Table, header_key, loose_key, sort_cells


@dataclass(frozen=True)
class _Crosswalk:
    mode: str = ""
    pattern: str | None = None
    path: PathLike | None = None


def read_tensor(
    source: Sources,
    *,
    modes: Sequence[str],
    value: str | None = None,
    drop: Sequence[str] = (),
    where: Mapping[str, str] | None = None,
    blanks: str = "zero",
    ordered: Sequence[str] = (),
    crosswalks: Mapping[str, Mapping[str, Any]] | None = None,
    read: ReadOptions = DETECT,
    cache_dir: PathLike | None = None,
    indicator: Sources | None = None,
) -> Source:
    """A tensor with the columns `modes` as its axes; `read.wide` names one spread over columns.

    `where` keeps the rows in which a regular expression finds a match, by column. Each of the
    `crosswalks` names its `mode`, and either a `path` or a `pattern` that picks the group out of
    the label. `blanks` says whether blank and absent cells are "zero" or "unknown". `indicator`
    names columns or files of figures, such as populations, that are known whatever is hidden.
    """
    modes, ordered = as_tuple(modes), as_tuple(ordered)
    if len(set(map(header_key, modes))) < max(2, len(modes)):
        raise InputError(f"'modes' must name two or more different columns, not {list(modes)}.")
    if blanks not in ("zero", "unknown"):
        raise unknown_name("reading of blanks", blanks, ("zero", "unknown"))
    for name in set(ordered) - set(modes):
        raise unknown_name("ordered column", name, modes)
    paths = find_files(source, cache_dir)
    tables, columns, unmelted = [], [], []
    for path in paths:
        table = load(path, read)
        for name, pattern in (where or {}).items():
            column, expression = Column.of(table, table.column(name)), _compile(pattern)
            found = np.array([bool(expression.search(text)) for text in column.texts], bool)
            table = table.where(found[column.codes])
        if not len(table):
            raise InputError(f"{path} has no rows{' that meet the filter' if where else ''}.")
        unmelted.append(table)
        beside = [str(each) for each in as_tuple(indicator) if table.find(str(each))]
        table, name = _lengthen(table, modes, value, [*as_tuple(drop), *beside])
        tables.append(table)
        columns.append(parse_numbers(table, name))

    axes, keys = [], np.zeros((), np.int64)
    for name in modes:
        mode, rows = read_mode(
            name, [Column.of(t, t.column(name)) for t in tables], name in ordered
        )
        axes.append(mode)
        check_size(axes)
        keys = keys * len(mode) + rows
    order = sort_cells(tables, keys)
    values = np.concatenate(columns)[order].astype(np.float32)
    cells = Cells(tuple(map(len, axes)), keys[order], values)
    cells = cells.where(~np.isnan(values))
    notes = [f"{1 - len(cells) / cells.size:.0%} of the cells are blank, and read as {blanks}."]
    if blanks == "zero":
        cells = cells.where(cells.values != 0)
    groupings = []
    for name, settings in (crosswalks or {}).items():
        crosswalk = _Crosswalk(**check_names("crosswalk setting", settings, _Crosswalk))
        grouping, remarks = _grouping(name, crosswalk, axes, read)
        groupings.append(grouping)
        notes += remarks
    name = Path(paths[0].name.removesuffix(".gz")).stem
    indicators = read_indicators(as_tuple(indicator), unmelted, axes, groupings, cache_dir)
    notes += [f"Methods are given the indicator '{each.name}'." for each in indicators]
    tensor = Tensor(name, tuple(axes), cells, blanks == "zero", indicators=indicators)
    return Source(tensor, tuple(groupings), tuple(notes))


def _compile(pattern: str) -> re.Pattern[str]:
    try:
        return re.compile(str(pattern))
    except re.error as error:
        raise InputError(f"'{pattern}' is not a regular expression: {error}.") from None


def _lengthen(
    table: Table, modes: Sequence[str], value: str | None, drop: Sequence[str]
) -> tuple[Table, str]:
    """The table in long form, and its value column."""
    table = table.with_frame(table.frame.drop(columns=[table.column(name) for name in drop]))
    wide = table.options.wide
    if wide is not None and wide not in modes:
        raise unknown_name("mode for the read setting 'wide'", wide, modes)
    labels = [table.column(name) for name in modes if name != wide]
    rest = [name for name in table.columns if name not in labels]
    if wide is not None and table.find(wide) is None:
        name = "value " + wide
        if not rest:
            raise InputError(f"{table.name} has no value columns to read as '{wide}'.")
        frame = table.frame.melt(labels, rest, wide, name, ignore_index=False)
        return table.with_frame(frame), name
    return table, rest[0] if value is None and len(rest) == 1 else table.column(value or "value")


def _grouping(
    name: str, crosswalk: _Crosswalk, modes: Sequence[Mode], read: ReadOptions
) -> tuple[Aggregation, list[str]]:
    names = [mode.name for mode in modes]
    if crosswalk.mode not in names:
        raise unknown_name(f"mode for the crosswalk '{name}'", crosswalk.mode, names)
    axis = names.index(crosswalk.mode)
    labels = [show(label) for label in modes[axis].labels]
    groups: list[str | None]
    if crosswalk.path is not None and crosswalk.pattern is None:
        table = load(crosswalk.path, read)
        pairs, _ = read_pairs(table, *pick_columns(table, [crosswalk.mode], [name]), loose_key)
        groups = [pairs.get(loose_key(label)) for label in labels]
    elif crosswalk.pattern is not None and crosswalk.path is None:
        matches = map(_compile(crosswalk.pattern).search, labels)
        groups = [found and "_".join(found.groups("") or [found[0]]) for found in matches]
    else:
        raise InputError(f"The crosswalk '{name}' needs either a 'path' or a 'pattern'.")
    return to_grouping(name, axis, np.array(labels, object), groups)
