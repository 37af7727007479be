"""Whether the columns under one header row are the labels of a mode, as years often are."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtc.core.ranges import Bounds
from mtc.runtime.errors import InputError
from mtc.tables.detection.columns import VALUE_NAMES, Header, holds_amounts
from mtc.tables.layout.labelling import combined
from mtc.tables.layout.values import Written
from mtc.tables.reading.dates import SERIAL, holds_dates, is_written_date, names_time
from mtc.tables.reading.kinds import YEAR, holds_numbers, is_period
from mtc.tables.reading.languages import month_named
from mtc.tables.reading.table import Column, Table, fold, header_key
from mtc.tables.totals.arithmetic import subset
from mtc.tables.totals.bands import spans_of
from mtc.tables.totals.evidence import SURE, Grid, judge
from mtc.tables.totals.structure import says_total, suggests_total

JUDGED_ROWS = 500
MOST_SUMMED = 40  # columns, among which a sum is looked for
FEWEST_STEPS = 6  # months or bands in a row of headers, that are no accident
NUMBERED_MONTH = re.compile(r"(1[0-2]|0?[1-9]) ?[月월]")  # in Chinese, Japanese and Korean
LABEL_DECIMALS = 2  # as in the code 10.11


class Context(NamedTuple):
    """What the call's other tables and its settings say of a table's columns.

    `named` columns hold labels. `free_groups` are declared, yet are a column of no coarse table.
    """

    others: Sequence[Table] = ()
    named: Collection[str] = ()
    free_groups: Sequence[str] = ()
    groups: Mapping[str, str] = {}

    def free(self, columns: Iterable[str]) -> list[str]:
        taken = {header_key(self.groups.get(name, name)) for name in columns}
        return [name for name in self.free_groups if header_key(self.groups[name]) not in taken]

    def lacking(self, columns: Collection[str]) -> list[Column]:
        """The other tables' columns of labels that a table with these `columns` lacks."""
        taken, free = {header_key(self.groups.get(n, n)) for n in columns}, self.free(columns)
        missing = [
            other.coded(name)
            for other in self.others
            for name in other.columns
            if header_key(self.groups.get(name, name)) not in taken
            and (name not in self.groups or name in free)
            and (name in self.named or names_time(name) or not holds_numbers(other, name))
        ]
        return sorted(missing, key=lambda column: column.name not in free)

    def column_of(self, headers: Sequence[str], columns: Iterable[str]) -> str | None:
        """The name of the lacking column that has most of the `headers` as labels."""
        for column in self.lacking(list(columns)):
            labels = {fold(text) for text in column.texts}
            matched = sum(fold(header) in labels for header in headers)
            if matched > 1 and 2 * matched >= len(headers):
                return column.name
        return None


class Spread(NamedTuple):
    """The columns of figures, what they are, and those among them that are something else."""

    headers: list[str]
    name: str | None = None
    strays: list[str] = []


def find_spread(table: Table, context: Context, aside: Collection[str], surely: bool) -> Spread:
    """A cross-tab's columns of figures, or none if the table is long.

    `surely` says that its corner names both the rows and the columns.
    """
    wide, groups = table.options.wide, context.groups
    if surely:
        return Spread([name for name in table.columns[1:] if name not in table.partitions], wide)
    named = {header_key(name) for name in (*context.named, *aside)}
    headers = [h for h in table.columns if header_key(h) not in named and _holds_figures(table, h)]
    ends_in_year = len(table.columns) > 4 and YEAR.fullmatch(table.columns[-1])
    if ends_in_year and not wide and sum(map(is_period, table.columns)) == 1:
        return Spread(table.columns[-1:], "year")
    if (wide is not None and table.find(wide)) or (len(headers) < 2 and wide is None):
        return Spread([])
    free = context.free(table.columns)
    dates = [header for header in headers if is_written_date(header)]
    dated = [column.name for column in context.lacking(table.columns) if holds_dates(column)]
    if dated and not dates:
        dates = [header for header in headers if SERIAL.fullmatch(header)]
    if len(dates) > 1:
        periods = [name for name in free if groups[name] in dated or names_time(groups[name])]
        modes = [m for m in groups.values() if not table.find(m) and names_time(m)]
        return _from_first(table, headers, dates, [*periods, *dated, *modes, wide or "date"][0])
    labelled = [header for header in headers if not (names_time(header) and header.isalpha())]
    headers = without_keys(table, labelled)
    if name := context.column_of(headers, table.columns):
        return Spread(headers, name)
    if len(free) == 1 and len(headers) > 1 and not any(o.find(*headers) for o in context.others):
        return Spread(headers, free[0])
    if len(periods := list(filter(is_period, labelled))) > 1:
        yearly = 2 * sum(bool(YEAR.fullmatch(each)) for each in periods) > len(periods)
        return _from_first(table, labelled, periods, wide or ("year" if yearly else "period"))
    enough = len(headers) >= FEWEST_STEPS  # the months of other languages are slow to load
    if enough and len(months := list(filter(_is_month, headers))) >= FEWEST_STEPS:
        return _from_first(table, headers, months, wide or "month")
    if bands := _bands(table, named):
        return _from_first(
            table, [n for n in table.columns if n in {*headers, *bands}], bands, wide or "band"
        )
    if wide is not None:
        if not headers:
            raise InputError(f"{table.name} has no value columns to read as '{wide}'.")
        return Spread(headers, next(filter(None, (t.find(wide) for t in context.others)), wide))
    return Spread(headers if _one_totals_others(table, headers) else [])


def _is_month(header: str) -> bool:
    return bool(month_named(header) or NUMBERED_MONTH.fullmatch(fold(header)))


def _bands(table: Table, named: Collection[str]) -> list[str]:
    """Headers such as 4, 5-9 and 10 or over, if each begins where the last ends and one is wide."""
    spans = spans_of(table.columns)
    ends = list(spans.values())
    chained = all(one[1] == other[0] for one, other in pairwise(ends))
    if len(ends) < FEWEST_STEPS or not chained or all(end - start == 1 for start, end in ends):
        return []
    bands = [table.columns[n] for n in spans]
    return [] if any(header_key(each) in named for each in bands) else bands


def _holds_figures(table: Table, name: str) -> bool:
    return holds_amounts(table, name) and not name.startswith("Unnamed: ")


def _from_first(table: Table, numeric: Sequence[str], periods: list[str], name: str) -> Spread:
    """The columns from the first period on. Numbers to its left are labels, unless totals."""
    if set(numeric) <= set(periods):
        return Spread(list(numeric), name)
    sums = np.sum([_sample(table, header) for header in periods], axis=0)
    headers, strays = [], []
    for header in numeric:
        if header in periods:
            headers.append(header)
            continue
        figures = _sample(table, header)
        tested = ~np.isnan(figures + sums) & (sums != 0)
        is_total = (
            suggests_total(header)
            or tested.any()
            and np.allclose(figures[tested], sums[tested], 1e-3)
        )
        if is_total or set(headers) & set(periods):
            headers.append(header)
            strays += [header] * (not (is_total or is_period(header)))
    return Spread(headers, name, strays)


def _sample(table: Table, name: str) -> np.ndarray:
    try:
        return Written.of(table.with_frame(table.frame.iloc[:JUDGED_ROWS]), name).numbers
    except InputError:  # reading the whole column will say why
        return np.full(min(len(table), JUDGED_ROWS), np.nan)


def _one_totals_others(table: Table, headers: Sequence[str]) -> bool:
    """Whether one column is the sum of the others, which are then parts and not measures."""
    keys = {header: header_key(header) for header in headers}
    counts = list(filter(Header(table, []).may_count, headers))
    if len(counts) < 3 or any(keys[h] in VALUE_NAMES and keys[h] != "total" for h in counts):
        return False
    figures = np.array([_sample(table, header) for header in counts])
    labels, rows = np.indices(figures.shape).reshape(2, -1)
    if np.isnan(figures).all():
        return False
    grid = Grid.of(labels, len(counts), rows, Bounds.of(figures.ravel()), 0)
    top = int(grid.sizes.argmax())
    verdict = judge(grid, top, [each for each in range(len(counts)) if each != top])
    needed = SURE / 3 if suggests_total(counts[top]) else SURE
    return bool(verdict.evidence >= needed) and not verdict.contradicted


def sum_across(table: Table, value: str) -> list[str]:
    """A column and those that add up to it, if `value` is one of them."""
    header = Header(table, table.columns)
    names = [name for name in header.numeric if name == value or header.may_count(name)]
    if value not in names or not 2 < len(names) <= MOST_SUMMED:
        return []
    figures = np.array([_sample(table, name) for name in names])
    labels, rows = np.indices(figures.shape).reshape(2, -1)
    if np.isnan(figures).all():
        return []
    grid, value_index = (
        Grid.of(labels, len(names), rows, Bounds.of(figures.ravel()), 0),
        names.index(value),
    )
    larger = [n for n in np.argsort(grid.sizes).tolist() if grid.sizes[n] > grid.sizes[value_index]]
    for total in (value_index, *larger):
        parts = subset(grid, total, [n for n in range(len(names)) if n != total], quick=True)
        if parts and value_index in (total, *parts):
            return [names[n] for n in (total, *parts)]
    return []


def _may_label(table: Table, name: str) -> bool:
    """Whether a column may hold labels: it is no total, and has no more decimals than a code."""
    numbers = _sample(table, name)
    measured = np.abs(numbers - numbers.round(LABEL_DECIMALS)) > 1e-9
    return not says_total(name) and 2 * measured.sum() <= np.isfinite(numbers).sum()


def without_keys(table: Table, headers: list[str]) -> list[str]:
    """The `headers` without leading columns of numbers that most rows need in order to differ."""
    while len(headers) > 2 and _may_label(table, headers[0]):
        labels = [table.coded(name) for name in table.columns if name not in headers]
        repeats = len(table) - (len(pd.unique(combined(labels))) if labels else 0)
        if 2 * repeats < len(table):
            break
        headers = headers[1:]
    return headers
