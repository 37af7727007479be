"""A user's indicators, from columns or tables, laid on the modes."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mtc.core.cells import Cells, along
from mtc.core.problem import Indicator, Mode
from mtc.core.ranges import Bounds
from mtc.core.views import Aggregation
from mtc.runtime.errors import InputError
from mtc.runtime.limits import require_memory
from mtc.runtime.paths import file_name
from mtc.tables.detection.choosing import header_of
from mtc.tables.detection.drafts import Draft
from mtc.tables.detection.questions import Questions
from mtc.tables.figures import Figures
from mtc.tables.inputs import listed
from mtc.tables.problem.calendars import time_labels
from mtc.tables.problem.labels import positions_among
from mtc.tables.reading.dates import names_time
from mtc.tables.reading.numbers import parse_numbers
from mtc.tables.reading.periods import CALENDAR_YEARS, Years, middle_days, readings
from mtc.tables.reading.table import Column, Table, examples, sort_cells, warn
from mtc.tables.totals.structure import suggests_total


def indicator_figures(
    tables: Sequence[Table], others: Sequence[Figures], groups: Mapping[str, str], value: str
) -> list[Figures]:
    """An indicator for each column of figures in `tables`."""
    known = {name for each in others for name in each.columns} | set(groups.values())
    indicators, questions = [], Questions()
    for header in map(header_of, tables):
        table = header.table
        labels = known | set(header.numbers_among_labels(known, table.find(value)))
        measures = [name for name in header.numeric if name not in labels]
        measures = [value] if value in measures else measures or [header.value(labels, questions)]
        questions.refuse()
        fixed = known - set(groups) & set(others[0].columns) | set(groups.values())
        gaps = bool(np.isnan(parse_numbers(table, measures[0])).any())
        choice = header.choose(measures[0], fixed, known, labels, gaps)
        from_file = os.sep in table.name or "." in table.name
        stem = Path(file_name(table.name)).stem if from_file else table.name
        columns = {label: header.column(label) for label in choice.labels if label not in measures}
        for name in measures:
            title = stem if name in (value, "value", "indicator") else name
            figures = Figures.of(title, table, columns, parse_numbers(table, name))
            indicators.append(replace(figures, describing=choice.describing))
    return indicators


def lay_out(
    figures: Figures, modes: Sequence[Mode], groupings: Mapping[str, Aggregation], quiet: bool,
    cells: np.ndarray | None = None, years: Years = CALENDAR_YEARS,
) -> Indicator:  # fmt: skip
    """The indicator on the modes, with an axis of length one for each that it does not vary along.

    If that would be far larger than the listed `cells`, it is given for those alone.
    """
    source, keep = figures.table.name, np.ones(len(figures), bool)
    keys, shape = np.zeros(len(figures), np.int64), []
    spread: dict[int, np.ndarray] = {}  # each label's position along the indicator's own axis
    has_rows: dict[int, np.ndarray] = {}
    for name, column in figures.columns.items():
        axis, rows, mode_positions = _matched(name, column, modes, groupings, years)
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
        lacking = ~np.isin(mode_positions, rows[rows >= 0])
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
        spread[axis] = mode_positions
        has_rows[axis] = ~lacking
        shape.append(
            int(max(mode_positions.max(), rows.max())) + 2
        )  # the last is for labels that it lacks
        keep &= rows[column.codes] >= 0
        keys = keys * shape[-1] + rows[column.codes]
    order = sort_cells([figures.table.where(keep)], keys[keep])
    given = Cells(tuple(shape), keys[keep][order], figures.values[keep][order])
    if np.isnan(given.values).all():
        raise InputError(
            f"{source}: the indicator '{figures.name}' is blank wherever the table has cells."
        )
    whole = tuple(map(len, modes))
    if cells is not None and math.prod(whole[axis] for axis in spread) > len(cells):
        wanted = np.zeros(len(cells), np.int64)
        for (axis, mode_positions), size in zip(spread.items(), shape, strict=True):
            wanted = wanted * size + mode_positions[Cells(whole, cells, cells).coord(axis)] % size
        matches = given.find(wanted)
        absent = matches < 0
        for axis, labels in has_rows.items():
            absent &= labels[Cells(whole, cells, cells).coord(axis)]
        return Indicator(
            figures.name,
            np.where(matches < 0, np.nan, given.values[matches]),
            cells,
            None if quiet else absent,
        )
    require_memory(16 * given.size, f"The indicator '{figures.name}'", "Give it over fewer modes.")
    index = tuple(
        along(mode_positions, axis, len(modes)) for axis, mode_positions in spread.items()
    )
    values, absent = (
        given.to_dense(np.nan),
        np.isnan(replace(given, values=np.zeros(len(given))).to_dense(np.nan)),
    )
    values, absent = (
        each[index] if index else each.reshape([1] * len(modes)) for each in (values, absent)
    )
    for axis, labels in has_rows.items():
        absent = absent & along(labels, axis, len(modes))
    return Indicator(figures.name, values, None, absent if absent.any() and not quiet else None)


def _matched(
    name: str,
    column: Column,
    modes: Sequence[Mode],
    groupings: Mapping[str, Aggregation],
    years: Years,
) -> tuple[int | None, np.ndarray, np.ndarray]:
    """The mode, and positions on a common axis: of the column's labels, and of the mode's."""
    names, nowhere = [mode.name for mode in modes], np.full(len(column.distinct), -1)
    if (grouping := groupings.get(name)) is not None and grouping.groups is not None:
        return grouping.mode, positions_among(grouping.labels, column), grouping.groups
    periods = readings(name, labels := time_labels(name, [column]), years)
    for axis in [names.index(name)] if name in names else range(len(modes)):
        steps = (
            readings(names[axis], modes[axis].labels, years) if periods and len(labels) > 1 else []
        )
        least = 1.5 if name in names else 1 / 1.5  # under another name, the steps may be the same
        if steps and len(steps[0].near) and periods[0].days > least * steps[0].days:
            if periods[0].unsettled != steps[0].unsettled:
                raise InputError(
                    f"{column.table.name}: '{name}' cannot be matched with '{names[axis]}' until "
                    "'year_starts' (--year-starts) gives the month in which fiscal years begin."
                )
            # A yearly figure stands for each of its months.
            step_periods = periods[0].label(middle_days(steps[0], modes[axis].labels))
            return (
                axis,
                positions_among(labels, column),
                pd.Index(labels).get_indexer(pd.Index(step_periods)),
            )
        if name in names:
            return axis, positions_among(modes[axis].labels, column), np.arange(len(modes[axis]))
    return None, nowhere, nowhere


def from_columns(observed: Figures, draft: Draft) -> list[Figures]:
    named = list(draft.layout.indicator or ())
    if draft.inputs.indicator is not None:
        named = listed(draft.inputs.indicator)
    columns = filter(None, (observed.table.find(name) for name in named if isinstance(name, str)))
    return [
        replace(observed, name=name, bounds=Bounds.of(observed.beside[name])) for name in columns
    ]


def offered_labels(name: str, indicators: Sequence[Figures], mapped: bool) -> list[Column]:
    """The indicators' labels for a mode that no table of figures lists.

    There are none if a map gives the labels, unless they are times, which may run on past it.
    """
    columns = [each.columns[name] for each in indicators if name in each.columns]
    return columns if not mapped or names_time(name) or len(time_labels(name, columns)) else []
