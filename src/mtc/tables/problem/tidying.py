"""Small repairs of a table, before its columns get their roles."""

import re

import numpy as np
import pandas as pd

from mtc.tables.reading.dates import MONTHS, month_number, names_time
from mtc.tables.reading.numbers import UNKNOWN, holds_figures, holds_numbers, tidy_number
from mtc.tables.reading.table import Column, Table, fold

EXPORTED = ("observed", "lower", "upper", "basis")
UNIT = re.compile(
    r"|[(\[].*[)\]]|units?:?|-+|text|string|name|code|label|id|date|year|[ymd/.-]{4,}"
)
JUDGED_ROWS = 200


def without_marks(table: Table) -> Table:
    """Without the columns that follow the values in a table that we wrote."""
    extra = [name for name in EXPORTED if name in table.columns[2:]]
    marks = set(Column.of(table, extra[0]).texts) if extra[:1] == ["observed"] else {""}
    if {mark.lower() for mark in marks} <= {"true", "false"}:
        return table.with_frame(table.frame.drop(columns=extra))
    return table


def without_units(table: Table, notes: list[str]) -> Table:
    """Without a first row that has words above the figures, and no labels of its own."""
    if len(table) < 2:
        return table
    first, below = (
        table.with_frame(table.frame.iloc[rows]) for rows in (slice(1), slice(1, JUDGED_ROWS))
    )
    if all(dtype.kind in "iufbM" for dtype in table.frame.dtypes):
        return table
    worded = dashed = labelled = False
    for name in table.columns:
        (text,) = Column.of(first, name).texts
        figures = holds_figures(below, name) and any(Column.of(below, name).texts)
        if figures and not holds_figures(first, name):
            worded = True
        elif figures and text == "-":  # a dash for "no unit", in a row that must have no labels
            dashed = True
        elif (
            not UNIT.fullmatch(fold(text))
            and not (figures and UNKNOWN.fullmatch(tidy_number(text)))
            and fold(text) != fold(name)
        ):
            return table
        elif not figures and text:
            labelled = True
    if not worded and (labelled or not dashed):
        return table
    notes.append(f"{table.name}, {table.row(0)}: left out, as it holds units.")
    return table.with_frame(table.frame.iloc[1:].infer_objects())


def filled_down(table: Table, notes: list[str]) -> Table:
    """A pivot table writes each label of its first column once, and leaves blanks below it."""
    if not table.untyped or len(table.columns) < 3 or len(table) < 2:
        return table
    first, second = table.columns[:2]
    top = Column.of(table.with_frame(table.frame.iloc[:JUDGED_ROWS]), first)
    if "" not in top.texts[1:] or holds_numbers(table, second) and not names_time(second):
        return table
    outer, inner = Column.of(table, first), Column.of(table, second)
    blank = np.array([not text for text in outer.texts])[outer.codes]
    once = np.bincount(outer.codes[~blank]).max() == 1 and not (~blank[1:] & ~blank[:-1])[:-1].any()
    # Were the blanks one label, such as a total, the rows that have them would differ.
    if not once or len(np.unique(inner.codes[blank])) == blank.sum():
        return table
    notes.append(f"{table.name}: a blank in '{first}' is read as the label above it.")
    return table.with_frame(table.frame.assign(**{first: table.frame[first].mask(blank).ffill()}))


def with_one_date(table: Table, notes: list[str]) -> Table:
    """Year, Month and Day as one column of dates, lest 30 February be filled in."""
    names = [
        table.find(*each) for each in (("year", "yr"), ("month", "mon"), ("day", "day of month"))
    ]
    if None in names or not len(table):
        return table
    year, month, day = (Column.of(table, str(name)) for name in names)
    parts = [_numbers(year, 1700, 2200), _numbers(month, 1, 12), _numbers(day, 1, 31)]
    if any(each is None for each in parts):
        return table
    dates = pd.to_datetime(
        pd.DataFrame(dict(zip(("year", "month", "day"), parts, strict=True))), errors="coerce"
    )
    if dates.isna().any():
        row = int(dates.isna().argmax())
        raise table.error(day.name, row, "is no day of that month. Correct or remove the row.")
    frame, position = (
        table.frame.drop(columns=names),
        table.columns.index(min(map(str, names), key=table.columns.index)),
    )
    if not table.find("date"):
        frame.insert(position, "date", dates.to_numpy("M8[us]"))
    notes.append(f"{table.name}: {', '.join(map(str, names))} are read as one column, 'date'.")
    return table.with_frame(frame)


def _numbers(column: Column, least: int, most: int) -> np.ndarray | None:
    numbers = []
    for text in map(fold, column.texts):
        named = most == 12 and len(text) > 2 and any(month.startswith(text) for month in MONTHS)
        numbers.append(month_number(text) if named else int(text) if text.isdecimal() else 0)
    return (
        np.array(numbers)[column.codes] if least <= min(numbers) and max(numbers) <= most else None
    )
