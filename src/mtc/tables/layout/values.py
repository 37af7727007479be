"""What is known of each figure: its value, or the meaning of the mark that stands in its place."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtc.core.published import Status
from mtc.core.ranges import Bounds
from mtc.runtime.errors import InputError
from mtc.runtime.limits import MAX_VALUE
from mtc.tables.layout import marks
from mtc.tables.layout.layout import Layout
from mtc.tables.layout.marks import Meaning, mark_key
from mtc.tables.reading.numbers import (
    INFINITE,
    NOTED,
    OWN_RANGE,
    is_number,
    parse_numbers,
    plain_numbers,
    read_numbers,
    tidy_number,
)
from mtc.tables.reading.table import Column, Table, examples, quoted

Array = np.ndarray
USUAL = r" *-?[0-9]+([.,][0-9]+)* *"
HIGH_PERCENT = 50  # a percentage is withheld for being near 100, as in >95


@dataclass(frozen=True, eq=False)
class Written:
    """A column of figures as its numbers, and the rest: marks, and notes beside numbers."""

    numbers: Array  # NaN where there is none
    decimal: str
    rows: Array  # positions of the cells that are no plain number
    odd: Column  # the cells of those rows
    keys: list[str]  # the mark or note in each of its distinct cells; empty for a mere spelling
    noted: Array  # which of those have a number too

    @classmethod
    def of(cls, table: Table, name: str, known: Mapping[str, Meaning] = {}) -> "Written":
        """Split a column into numbers and marks. A `known` mark may begin with a digit."""
        table = table.plainly(table.frame[[name]])
        series, numbers = table.frame[name], plain_numbers(table, name)
        if numbers is not None:
            is_odd = np.isnan(numbers)
        elif isinstance(series.dtype, pd.StringDtype):
            is_odd = ~series.str.fullmatch(USUAL).to_numpy(bool, na_value=False)
        else:
            column = Column.of(table, name)
            worded = np.array([isinstance(cell, str) for cell in column.distinct], bool)
            is_odd = (worded | column.distinct.isna())[column.codes]
        odd = Column.of(table.where(is_odd), name)
        figures, keys = (
            zip(*(_parted(text, known) for text in odd.texts), strict=True)
            if is_odd.any()
            else ((), ())
        )
        if numbers is None:
            cells = series.astype(object) if series.dtype != "str" else series
            spelt = pd.Series(np.array(figures, object)[odd.codes], dtype=cells.dtype)
            cells = cells.copy()
            cells.iloc[np.flatnonzero(is_odd)] = spelt.array
            table = table.with_frame(cells.to_frame())
        numbers, decimal = (
            read_numbers(table, name)
            if numbers is None or np.isinf(numbers).any()
            else (numbers, ".")
        )
        noted = np.array([bool(each) for each in figures], bool)
        return cls(numbers, decimal, np.flatnonzero(is_odd), odd, list(keys), noted)

    def tally(self) -> dict[str, int]:
        """How often each mark stands, a blank among them."""
        counts: dict[str, int] = {}
        for key, noted, count in zip(self.keys, self.noted, self.odd.counts.tolist(), strict=True):
            if key or not noted:
                counts[key] = counts.get(key, 0) + count
        return counts

    def rows_with(self, key: str) -> Array:
        is_mark = np.array([each == key for each in self.keys], bool) & ~self.noted
        return self.rows[is_mark[self.odd.codes]]

    def spelling(self, key: str) -> str:
        index = self.keys.index(key)
        return key if self.noted[index] else self.odd.texts[index]


def _parted(text: str, known: Mapping[str, Meaning]) -> tuple[str, str]:
    """A cell's number, and its mark or note."""
    key, tidy = mark_key(text), tidy_number(text)
    if known.get(key, marks.NOTE) != marks.NOTE or OWN_RANGE.fullmatch(key.replace("%", "")):
        return "", key
    if is_number(tidy) or INFINITE.fullmatch(tidy):
        return tidy, ""
    if (match := NOTED.fullmatch(tidy)) and is_number(number := match["number"] or match["after"]):
        return number, (match["note"] or match["lead"]).strip()
    return "", key


class Values(NamedTuple):
    bounds: Bounds
    status: Array


def read_values(table: Table, layout: Layout, written: Written | None = None) -> Values:
    """Each figure's bounds and status. A mark with a range overrides the flag beside it."""
    name = table.column(layout.value or "value")
    known = {mark_key(mark): meaning for mark, meaning in (layout.marks or {}).items()}
    written = written or Written.of(table, name, known)
    numbers, status = written.numbers, np.zeros(len(table), np.uint8)
    if (huge := np.abs(numbers) > MAX_VALUE).any():
        problem = (
            f"is as good as infinite: the limit is {MAX_VALUE:.0e}. Use larger units, or leave it "
            "blank if unknown."
        )
        raise table.error(name, int(huge.argmax()), problem)
    coded = {float(key): m for key, m in known.items() if re.fullmatch(r"-?\d+(\.\d+)?", key)}
    if not (len(written.rows) or layout.flag or coded):
        return Values(Bounds(numbers, numbers), status)
    bounds = Bounds(numbers.copy(), numbers.copy())

    def assign(rows: Array, meanings: Array) -> None:
        status[rows], bounds.low[rows], bounds.high[rows] = meanings.T

    meanings = _meanings(written, known, layout)[written.odd.codes]
    hides = meanings[:, 0] != Status.PUBLISHED
    hides |= np.isfinite(meanings[:, 1])
    assign(written.rows[hides], meanings[hides])
    for number, meaning in coded.items():
        assign(np.flatnonzero(numbers == number), np.array([meaning]))
    if layout.flag and (flag := table.find(layout.flag)):
        column = table.coded(flag)
        flags = {mark_key(key): meaning for key, meaning in (layout.flags or {}).items()}
        unlisted = marks.WITHHELD if layout.flag_hides else marks.NOTE
        flag_meanings = [
            flags.get(mark_key(text), unlisted if text else marks.NOTE) for text in column.texts
        ]
        vague = (status != Status.PUBLISHED) & ~bounds.bounded
        rows = np.array([each != marks.NOTE for each in flag_meanings], bool)[column.codes]
        rows &= vague | (status == Status.PUBLISHED) & bool(layout.flag_hides)
        meanings = np.array(flag_meanings, float).reshape(-1, 3)[column.codes[rows]]
        rows = np.flatnonzero(rows)
        informative = (meanings[:, 0] != Status.UNKNOWN) | (status[rows] != Status.WITHHELD)
        assign(rows[informative], meanings[informative])
    return Values(bounds, status)


def _meanings(written: Written, known: Mapping[str, Meaning], layout: Layout) -> Array:
    """The status, lower end and upper end of each distinct cell that is no plain number."""
    meanings, unknown = [], list[str]()
    for index, key in enumerate(written.keys):
        if written.noted[index]:
            meaning = marks.NOTE if key in ("", "%") else known.get(key)
        elif key in known and known[key] != marks.NOTE:
            meaning = known[key]
        else:
            meaning = own_range(written, index, layout) if key else marks.UNKNOWN
        if meaning is None and key not in unknown:
            unknown.append(key)
        meanings.append(meaning or marks.UNKNOWN)
    if unknown:
        raise InputError(
            f"{unknown_marks(written, unknown)} For example: "
            + " ".join(suggestion(written, key) for key in unknown)
        )
    return np.array(meanings, float).reshape(-1, 3)


def unknown_marks(written: Written, keys: list[str]) -> str:
    first = written.keys.index(keys[0])
    listed = examples([written.spelling(key) for key in keys[1:]], 30)
    several = f" Nor are these: {listed}." * (len(keys) > 1)
    return (
        f"{written.odd.error(first, 'is not a number, nor a mark whose meaning is known.')}"
        f"{several} Correct what is a mistake. Say what each mark means with 'marks' (--mark): "
        f"{marks.CHOICES}. The read setting 'missing' also lists unknown values."
    )


def suggestion(written: Written, key: str) -> str:
    meaning = "note" if written.noted[written.keys.index(key)] else "unknown"
    return f"--mark={quoted(f'{written.spelling(key)}={meaning}')}"


def own_range(written: Written, index: int, layout: Layout) -> Meaning | None:
    """The range that a mark such as <11, 1-4 or >95 states, or None."""
    if not (match := OWN_RANGE.fullmatch(written.keys[index].replace("%", ""))):
        return None
    counts = layout.whole_numbers and layout.percentages is False and "%" not in written.keys
    if counts and "%" in written.keys[index]:
        return marks.WITHHELD  # the range is that of its share
    ends = {side: end for side, end in match.groupdict().items() if end}
    column = written.odd
    frame = pd.DataFrame({column.name: list(ends.values())}, dtype="str")
    frame.index = column.table.frame.index[[int(np.argmax(column.codes == index))] * len(ends)]
    options = replace(column.table.options, decimal=layout.decimal)
    table = replace(column.table, frame=frame, options=options)
    numbers = dict(zip(ends, parse_numbers(table, column.name).tolist(), strict=True))
    step = float(bool(layout.whole_numbers) and all(n.is_integer() for n in numbers.values()))
    low = numbers.get("low", numbers.get("least", numbers.get("plus", -math.inf)))
    high = numbers.get("high", numbers.get("most", numbers.get("fewer", math.inf)))
    low = max(low, numbers.get("above", -math.inf) + step)
    high = min(high, numbers.get("below", math.inf) - step)
    if layout.percentages and low >= HIGH_PERCENT:
        high = min(high, 100)
    if low > high:
        raise column.error(index, "is a range whose lower end is above its upper. Correct it.")
    return Meaning(Status.WITHHELD, low, high)
