"""A user's indicators, from columns or tables, laid on the modes."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mtc.core.cells import along
from mtc.core.problem import Indicator, Mode
from mtc.core.ranges import Bounds
from mtc.core.views import Aggregation
from mtc.runtime.errors import InputError, unknown_name
from mtc.runtime.limits import require_memory
from mtc.tables.facts import Facts
from mtc.tables.inputs import Inputs
from mtc.tables.problem import tidying
from mtc.tables.problem.calendars import time_labels
from mtc.tables.problem.columns import Header
from mtc.tables.problem.labels import positions_among
from mtc.tables.problem.loading import Entry, Loader, by_name, listed
from mtc.tables.problem.wide import find_spread, melt
from mtc.tables.reading.dates import names_time
from mtc.tables.reading.frames import is_dict
from mtc.tables.reading.numbers import parse_numbers
from mtc.tables.reading.periods import days_around, readings
from mtc.tables.reading.reader import load
from mtc.tables.reading.table import Column, Table, examples, sort_cells, warn
from mtc.tables.totals.structure import suggests_total


def indicator_tables(inputs: Inputs, entries: Sequence[Entry], loader: Loader) -> list[Table]:
    """Those that are not columns of the observed table."""
    tables, given = [], inputs.indicator
    columns = entries[0].table.columns if entries[0].fine else []
    sources = given if is_dict(given) else listed(given)
    for name, source in by_name(sources, "indicator").items():
        if isinstance(source, str) and entries[0].fine and entries[0].table.find(source):
            continue
        if (
            isinstance(source, str)
            and not Path(source).expanduser().exists()
            and not Path(source).suffix
        ):
            where = entries[0].table.name
            raise InputError(
                f"No file has that name, nor a column of {where}: "
                f"{unknown_name('indicator', source, columns)}"
            )
        table = load(source, inputs.read, name)
        if not len(table):
            raise InputError(f"{table.name} is empty: it has no rows below its header.")
        tables.append(loader.respell(tidying.with_one_date(tidying.without_marks(table), [])))
    return tables


def indicator_facts(
    tables: Sequence[Table],
    facts: Sequence[Facts],
    groups: Mapping[str, str],
    value: str,
    notes: list[str],
) -> list[Facts]:
    """One for each column of figures."""
    known = {name for each in facts for name in each.columns} | set(groups.values())
    found = []
    for table in tables:
        if not table.find(value) and (
            spread := find_spread(table, [each.table for each in facts], known, (), groups)
        ):
            table = melt(table, *spread, "indicator")
        header = Header(table, table.columns)
        labels = known | set(header.numbers_among_labels(known, table.find(value)))
        measures = [name for name in header.numeric if name not in labels]
        measures = [value] if value in measures else measures or [header.value(labels)]
        choice = header.choose(
            measures[0],
            known - set(groups) & set(facts[0].columns) | set(groups.values()),
            known,
            labels,
        )
        for name in measures:
            stem = (
                Path(table.name).stem if os.sep in table.name or "." in table.name else table.name
            )
            title = stem if name in (value, "value", "indicator") else name
            columns = {
                label: header.column(label) for label in choice.labels if label not in measures
            }
            figures = Bounds.of(parse_numbers(table, name))
            found.append(
                Facts(title, table, columns, figures, np.zeros(len(table), bool), choice.describing)
            )
    return found


def lay_out(
    facts: Facts, modes: Sequence[Mode], groupings: Mapping[str, Aggregation], quiet: bool
) -> Indicator:
    """With an axis of length one for each mode that it does not vary along. NaN is a blank."""
    source, keep = facts.table.name, np.ones(len(facts), bool)
    keys, shape = np.zeros(len(facts), np.int64), []
    spread: dict[int, np.ndarray] = {}  # each label's position along the indicator's own axis
    for name, column in facts.columns.items():
        axis, rows, own = _matched(name, column, modes, groupings)
        if not (rows >= 0).any() and len(column.distinct) == 1:
            continue  # such as the year of last year's table
        if axis is None or axis in spread:
            raise InputError(
                f"{source}: the indicator's column '{name}' is none of the modes "
                f"({', '.join(mode.name for mode in modes)}). Rename it, or add up over it."
            )
        if not (rows >= 0).any():
            raise InputError(
                f"{source} does not fit the tables: its '{name}' has {examples(column.texts, 3)}, "
                f"where they have {examples(modes[axis].labels, 3)}. Use the same labels in both."
            )
        lacking = ~np.isin(own, rows[rows >= 0])
        strays = [
            t
            for t, row in zip(column.texts, rows, strict=True)
            if row < 0 and not suggests_total(t)
        ]
        if lacking.any() and not quiet:
            warn(
                f"{source} lacks {lacking.sum():,} labels of '{modes[axis].name}', whose indicator "
                f"is filled in from the others: {examples(modes[axis].labels[lacking])}."
                + f" These of its own match nothing: {examples(strays)}."
                * bool(strays)
            )
        spread[axis] = own
        shape.append(int(max(own.max(), rows.max())) + 2)  # the last is for labels that it lacks
        keep &= rows[column.codes] >= 0
        keys = keys * shape[-1] + rows[column.codes]
    require_memory(
        16 * np.prod(shape, dtype=float),
        f"The indicator '{facts.name}'",
        "Give it over fewer modes.",
    )
    sort_cells([facts.table.where(keep)], keys[keep])
    table = np.full(shape, np.nan)
    table.ravel()[keys[keep]] = facts.values[keep]
    if np.isnan(table).all():
        raise InputError(
            f"{source}: the indicator '{facts.name}' is blank wherever the table has cells."
        )
    index = tuple(along(own, axis, len(modes)) for axis, own in spread.items())
    return Indicator(facts.name, table[index] if index else table.reshape([1] * len(modes)))


def _matched(
    name: str, column: Column, modes: Sequence[Mode], groupings: Mapping[str, Aggregation]
) -> tuple[int | None, np.ndarray, np.ndarray]:
    """The mode, and positions on a common axis: of the column's labels, and of the mode's."""
    names, nowhere = [mode.name for mode in modes], np.full(len(column.distinct), -1)
    if (grouping := groupings.get(name)) is not None and grouping.groups is not None:
        return grouping.mode, positions_among(grouping.labels, column), grouping.groups
    periods = readings(name, labels := time_labels(name, [column]))
    for axis in [names.index(name)] if name in names else range(len(modes)):
        steps = readings(names[axis], modes[axis].labels) if periods and len(labels) > 1 else []
        if steps and len(steps[0].near) and periods[0].days > 1.5 * steps[0].days:
            days = days_around(steps[0])  # a yearly figure stands for each of its months
            middles = pd.Series(days).groupby(steps[0].label(days)).median()
            own = periods[0].label(middles.reindex(modes[axis].labels).to_numpy("M8[D]"))
            return (
                axis,
                positions_among(labels, column),
                pd.Index(labels).get_indexer(pd.Index(own)),
            )
        if name in names:
            return axis, positions_among(modes[axis].labels, column), np.arange(len(modes[axis]))
    return None, nowhere, nowhere


def from_columns(observed: Facts) -> list[Facts]:
    return [
        replace(observed, name=name, bounds=Bounds.of(figures))
        for name, figures in observed.beside.items()
        if name in observed.table.columns
    ]


def offered_labels(name: str, indicators: Sequence[Facts], mapped: bool) -> list[Column]:
    """For a mode that no table of figures lists. A map decides, unless time may run on past it."""
    columns = [each.columns[name] for each in indicators if name in each.columns]
    return columns if not mapped or names_time(name) or len(time_labels(name, columns)) else []
