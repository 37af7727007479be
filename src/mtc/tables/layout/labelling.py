"""Each row's label on each mode, from the columns that a layout names."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mtc.runtime.errors import InputError, unknown_name
from mtc.tables.layout.layout import Labelling
from mtc.tables.reading.languages import month_named
from mtc.tables.reading.table import Column, Table, fold, loose_key

Array = np.ndarray
Path = tuple[str, ...]
TOTAL = "Total"
INDENT = re.compile(r"[\s.·]*")
DATE_PARTS = ((1700, 2200), (1, 12), (1, 31))


def chosen_rows(
    table: Table, select: Mapping[str, Sequence[str]], leave_out: Mapping[str, Sequence[str]]
) -> Array:
    keep = np.ones(len(table), bool)
    for wanted, entries in ((True, select), (False, leave_out)):
        for name, labels in entries.items():
            column = table.coded(table.column(name))
            keys, column_keys = set(map(loose_key, labels)), list(map(loose_key, column.texts))
            if wanted and len(table) and keys.isdisjoint(column_keys):
                raise InputError(f"{table.name}: {unknown_name(name, labels[0], column.texts)}")
            keep &= np.array([(key in keys) == wanted for key in column_keys], bool)[column.codes]
    if len(table) and not keep.any():
        raise InputError(f"{table.name}: no row has all the labels in 'select'. Name fewer.")
    return keep


def combined(columns: Sequence[Column], rows: int | None = None) -> Array:
    """A number for each row, the same where all the columns agree."""
    keys = np.zeros(len(columns[0].codes[:rows]) if columns else 0, np.int64)
    for column in columns:
        if keys.max(initial=0) > 1 << 38:
            keys = pd.factorize(keys)[0]
        keys = keys * len(column.distinct) + column.codes[:rows]
    return keys


def choices(columns: Sequence[Column]) -> tuple[Array, list[Path]]:
    """Each row's index among the distinct combinations of labels, and those combinations."""
    codes, distinct = pd.factorize(combined(columns))
    first = np.zeros(len(distinct), np.int64)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    texts = (np.array(each.texts, object)[each.codes[first]] for each in columns)
    return codes, list(zip(*texts, strict=True))


def trimmed(path: Path, above: Sequence[str]) -> Path:
    """The path without the inner levels that only stand for the level above."""
    words = {fold(each) for each in above}
    while path and fold(path[-1]) in words:
        path = path[:-1]
    return path


def names_of(paths: Sequence[Path]) -> list[str]:
    """The innermost label, and as many outer ones as it takes to tell equal ones apart."""
    names = {path: path[-1] if path else TOTAL for path in paths}
    parents = {path[:n] for path in paths for n in range(len(path))}
    inner = {name for path, name in names.items() if path not in parents}
    for path in parents & names.keys():
        names[path] += " (total)" * (names[path] in inner)
    for depth in range(2, max(map(len, paths), default=0) + 1):
        counts = Counter(names.values())
        for path in (p for p in names if counts[names[p]] > 1 and len(p) >= depth):
            names[path] += f", {path[-depth]}" * bool(path[-depth])
    return [names[path] for path in paths]


def label_column(table: Table, name: str, labelling: Labelling) -> Column:
    columns = [table.coded(table.column(each)) for each in labelling.columns]
    if labelling == Labelling(labelling.columns[:1]):
        return columns[0]
    if labelling.is_date:
        return relabelled(table, name, *_dates(columns))
    if labelling.indented:
        columns[-1] = relabelled(table, name, *_under_their_headings(columns[-1]))
        if len(columns) == 1:
            return columns[0]
    coded = [table.coded(table.column(labelling.code))] if labelling.code else []
    codes, paths = choices([*columns, *coded])
    if labelling.replace or coded:
        texts = [tuple(_replaced(text, labelling) for text in p[: len(columns)]) for p in paths]
        counts = Counter(
            path for path, _ in {(a, b[-1]) for a, b in zip(texts, paths, strict=True)}
        )
        paths = [
            (*replaced[:-1], f"{replaced[-1]} ({original[-1]})")
            if coded and counts[replaced] > 1
            else replaced
            for replaced, original in zip(texts, paths, strict=True)
        ]
    if len(columns) == 1:
        return relabelled(table, name, codes, pd.Index([p[0] for p in paths], dtype="str"))
    names = names_of([trimmed(path, labelling.above) for path in paths])
    cells = dict(zip(columns[-1].texts, columns[-1].distinct, strict=True))  # as they were typed
    typed = (
        cells[n] if n == p[-1] and n in cells else n for n, p in zip(names, paths, strict=True)
    )
    return relabelled(table, name, codes, pd.Index(list(typed), dtype=object))


def _replaced(text: str, labelling: Labelling) -> str:
    for pattern, new in labelling.replace:
        text = re.sub(pattern, new, text)
    return text


def relabelled(table: Table, name: str, codes: Array, labels: pd.Index) -> Column:
    merged, distinct = pd.factorize(labels, use_na_sentinel=False)
    codes = merged.astype(np.int32)[codes]
    cells = (
        pd.Categorical.from_codes(codes, pd.Index(distinct.map(str), dtype=object), validate=False)
        if distinct.map(str).is_unique
        else distinct.take(codes)
    )
    return Column(
        table.with_frame(pd.DataFrame({name: cells}, table.frame.index)), name, codes, distinct
    )


def date_part(text: str, least: int, most: int) -> int | None:
    number = int(text) if text.isdecimal() else month_named(text) if most == 12 else None
    return number if number is not None and least <= number <= most else None


def _dates(columns: Sequence[Column]) -> tuple[Array, pd.Index]:
    codes, paths = choices(columns)
    dates = []
    for index, path in enumerate(paths):
        try:
            parts = (date_part(text, *ends) for text, ends in zip(path, DATE_PARTS, strict=True))
            dates.append(pd.Timestamp(*parts))  # type: ignore[arg-type]
        except (TypeError, ValueError):
            problem = "is no day of that month. Correct or remove the row."
            raise columns[-1].table.error(
                columns[-1].name, int(np.argmax(codes == index)), problem
            ) from None
    return codes, pd.DatetimeIndex(dates).as_unit("us")


def depths(cells: Sequence[object]) -> Array:
    indents = (INDENT.match(cell) if isinstance(cell, str) else None for cell in cells)
    return np.array([len(indent[0].expandtabs(4)) if indent else 0 for indent in indents], int)


def rows_above(depth: Array) -> Array:
    """For each row, the nearest one before it that is indented less, or -1."""
    above, rows = np.full(len(depth), -1), np.arange(len(depth))
    for level in np.unique(depth)[1:]:
        at_level = depth == level
        above[at_level] = np.maximum.accumulate(np.where(depth < level, rows, -1))[at_level]
    return above


def sheet_rows(column: Column) -> Array:
    """In how many rows of the sheet each distinct label stands."""
    first = ~column.table.frame.index.duplicated()
    return np.bincount(column.codes[first], minlength=len(column.distinct))


def _under_their_headings(column: Column) -> tuple[Array, pd.Index]:
    """Codes and labels, with the parent added to a label under several, as "Other" may be.

    Without indentation, a label that comes again stands under the last one that does not.
    """
    texts, depth = column.by_row, depths(column.distinct.tolist())[column.codes]
    if not np.ptp(depth):
        depth = 1 * (sheet_rows(column) > 1)[column.codes]
    above = rows_above(depth)
    parents = np.where(above < 0, "", texts[above])
    several = pd.Series(parents).groupby(texts).transform("nunique").to_numpy() > 1
    labels = np.where(several & (above >= 0), texts + " (" + parents + ")", texts)
    codes, distinct = pd.factorize(labels)
    return codes, pd.Index(distinct, dtype="str")
