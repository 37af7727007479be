"""Tables with a column for each label or date."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from mtc.runtime.errors import InputError
from mtc.runtime.limits import require_memory
from mtc.tables.problem.labels import PERIOD
from mtc.tables.reading.dates import SERIAL, holds_dates, is_written_date, names_time
from mtc.tables.reading.numbers import WHOLE, holds_figures, holds_numbers, parse_numbers
from mtc.tables.reading.table import Column, Table, fold
from mtc.tables.totals.structure import suggests_total

# Perhaps with a mark or a note: 2021*, 2021 (p), 2021 [YR2021]
YEAR = re.compile(r"((?:19|20)\d\d)(?: ?(?:[*†‡]+|[pre]|[(\[][\w .]+[)\]]))?", re.IGNORECASE)


def melt(table: Table, headers: Sequence[str], name: str, value: str) -> Table:
    """The long form: the `headers` become labels in a column `name`. Rows keep their numbers."""
    if not headers:
        raise InputError(f"{table.name} has no value columns to read as '{name}'.")
    require_memory(48 * len(table) * len(headers), f"Reading {table.name}", "Drop some columns.")
    rows = np.tile(np.arange(len(table)), len(headers))
    frame = table.frame.drop(columns=list(headers)).take(rows)
    texts = [found[1] if (found := YEAR.fullmatch(header)) else header for header in headers]
    texts = texts if len(set(texts)) == len(texts) else list(headers)
    numbered = sum(not WHOLE.fullmatch(text) for text in texts) <= (len(texts) > 2)
    labels = pd.Index([int(t) if numbered and WHOLE.fullmatch(t) else t for t in texts])
    frame[name] = labels.repeat(len(table)).array
    frame[value] = pd.concat([table.frame[header] for header in headers]).array
    return table.with_frame(frame)


def with_margin(table: Table, headers: list[str], named: Collection[str]) -> list[str]:
    """Those headers and any beside them that totals them, by its name or by its figures."""
    spare = [name for name in table.columns if name not in headers and name not in named]
    if not (
        spare := [
            name for name in spare if holds_numbers(table, name) and holds_figures(table, name)
        ]
    ):
        return headers
    sample = table.with_frame(table.frame.iloc[:200])
    sums = np.sum([parse_numbers(sample, header) for header in headers], axis=0)
    margins = []
    for name in spare:
        own = parse_numbers(sample, name)
        tested = ~np.isnan(own + sums) & (sums != 0)
        if suggests_total(name) or (tested.any() and np.allclose(own[tested], sums[tested], 1e-3)):
            margins.append(name)
    return [name for name in table.columns if name in headers or name in margins]


def find_spread(
    table: Table,
    others: Sequence[Table],
    named: Collection[str],
    free_groups: Sequence[str],
    groups: Mapping[str, str],
) -> tuple[list[str], str] | None:
    """The value columns of a wide table and what they are, or None for a long table.

    `named` columns hold labels. `free_groups` are declared, yet are a column of no coarse table.
    """
    headers = [h for h in table.columns if h not in named and holds_numbers(table, h)]
    wide = table.options.wide
    if wide is not None and table.find(wide) is not None:
        return None
    taken = {groups.get(header, header) for header in table.columns}
    free = [name for name in free_groups if groups[name] not in taken]
    if len(headers) < 2 and wide is None:
        return None
    absent = [
        Column.of(other, name)
        for other in others
        for name in other.columns
        if groups.get(name, name) not in taken
        and (name not in groups or name in free)
        and (name in named or names_time(name) or not holds_numbers(other, name))
    ]
    absent.sort(key=lambda column: column.name not in free)
    dates = [header for header in headers if is_written_date(header)]
    dated = [column.name for column in absent if holds_dates(column)]
    if dated and not dates:
        dates = [header for header in headers if SERIAL.fullmatch(header)]
    if len(dates) > 1:
        periods = [name for name in free if groups[name] in dated or names_time(groups[name])]
        modes = [mode for mode in groups.values() if mode not in taken and names_time(mode)]
        return dates, [*periods, *dated, *modes, wide or "date"][0]
    headers = _without_keys(table, [header for header in headers if not _is_step(header)])
    for column in absent:
        labels = {fold(text) for text in column.texts}
        matched = sum(fold(header) in labels for header in headers)
        if matched > 1 and 2 * matched >= len(headers):
            return headers, column.name
    if len(free) == 1 and len(headers) > 1 and not any(o.find(*headers) for o in others):
        return headers, free[0]
    if len(periods := [header for header in headers if PERIOD.fullmatch(fold(header))]) > 1:
        return periods, wide or "period"
    if len(years := [header for header in headers if YEAR.fullmatch(header)]) > 1:
        return years, wide or "year"
    if wide is None:
        return None
    return headers, next(filter(None, (other.find(wide) for other in others)), wide)


def _is_step(header: str) -> bool:
    return names_time(header) and header.isalpha()


def _without_keys(table: Table, headers: list[str]) -> list[str]:
    """Leading columns of numbers are labels too, for as long as most rows need them to differ."""
    while len(headers) > 2:
        labels = table.frame.drop(columns=headers)
        repeats = labels.duplicated().sum() if labels.shape[1] else len(table)
        if 2 * repeats < len(table):
            break
        headers = headers[1:]
    return headers
