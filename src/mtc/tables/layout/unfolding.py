"""From a sheet to a row for each figure. A long table stays as it is; a cross-tab is unpivoted."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtc.runtime.errors import InputError
from mtc.runtime.limits import require_memory
from mtc.tables.layout.layout import Layout
from mtc.tables.reading.header import INDEX
from mtc.tables.reading.numbers import WHOLE
from mtc.tables.reading.sheet import Row, Sheet, letter, position_of
from mtc.tables.reading.table import Table, fold

Array = np.ndarray
SECTION, FLAG = "section", "flag"
COLUMNS = re.compile(r"([A-Za-z]{1,3})(?:(:)([A-Za-z]{1,3})?)?")
A_NUMBER = r"\s*[-+]?[\d.,' ]*\d[\d.,' %]*"


def positions(columns: Sequence[str], width: int) -> list[int]:
    """The positions of columns written as C, D:H, or D: for all from D on."""
    indices: list[int] = []
    for span in columns:
        if not (match := COLUMNS.fullmatch(span)) or position_of(match[1]) >= width:
            raise InputError(
                f"The layout names the columns '{span}', but the sheet has A to "
                f"{letter(width - 1)}. Write them as C, D:H or D: for all from D on."
            )
        last = position_of(match[3] or match[1]) if match[3] or not match[2] else width
        indices += range(position_of(match[1]), min(last + 1, width))
    return indices


def rows_where(cells: pd.DataFrame, texts: Sequence[Sequence[str]]) -> Array:
    """Positions of the rows that have, in each column, one of its `texts`. Most fail at once."""
    rows = np.arange(len(cells))
    for (_, column), allowed in zip(cells.items(), texts, strict=True):
        if len(rows):
            part = column if len(rows) == len(column) else column.iloc[rows]
            rows = rows[part.str.strip("\ufeff \t\u00a0\u3000").isin(allowed).to_numpy()]
    return rows


def _is_blank(column: pd.Series) -> Array:
    if column.dtype.kind in "iufbM":
        return column.isna().to_numpy()
    return (column.astype("str").fillna("").str.strip() == "").to_numpy()


def distinct_names(names: Sequence[str]) -> list[str]:
    """The names, with any that comes again numbered, as pandas does."""
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        numbered.append(f"{name}.{seen[name]}" if seen[name] else name)
        seen[name] += 1
    return numbered


@dataclass(frozen=True, eq=False)
class Rectangle:
    """The table that a layout marks out on a sheet."""

    sheet: Sheet
    layout: Layout

    @cached_property
    def header(self) -> list[Row]:
        if self.sheet.typed:
            return [[cell.strip() for cell in row] for row in self.sheet.headers]
        numbers = self.layout.header_rows or ()
        if not numbers or min(numbers) < 1 or max(numbers) > len(self.sheet):
            raise InputError(
                f"{self.sheet.name} has {len(self.sheet):,} rows, so its header cannot be in rows "
                f"{list(numbers)}. Correct 'header_rows' in the layout."
            )
        return [[cell.strip().lstrip("\ufeff") for cell in row] for row in self.sheet.rows(numbers)]

    @cached_property
    def last_row(self) -> int:
        cells, first = self.sheet.cells, self.layout.first_row or 1
        last = min(self.layout.last_row or len(cells), len(cells))
        for _, column in cells.iloc[first:last, :3].items() if self.layout.stop_at else ():
            if (notes := column.str.lstrip().str.startswith(str(self.layout.stop_at))).any():
                last = min(last, first + int(notes.argmax()))
        return last

    @cached_property
    def body(self) -> pd.DataFrame:
        """The table's rows, without empty ones or a header that pages or joined files repeat."""
        if self.sheet.typed:
            return self.sheet.cells
        rows = tuple(self.layout.header_rows or ()), self.layout.first_row, self.last_row
        if rows not in self.sheet.bodies:  # detection tries many rectangles on the same rows
            self.sheet.bodies[rows] = self._without_filler()
        return self.sheet.bodies[rows]

    def _without_filler(self) -> pd.DataFrame:
        cells = self.sheet.cells.iloc[(self.layout.first_row or 1) - 1 : self.last_row]
        filler = rows_where(cells, [["", *column] for column in zip(*self.header, strict=True)])
        odd = [n for n in self.sheet.lengths if n in cells.index and cells[0][n].startswith("#")]
        if len(filler) or odd:
            cells = cells.drop(index=[*cells.index[filler], *odd])
        return cells

    @cached_property
    def across(self) -> dict[int, int | None]:
        """Each column of figures, with any column of its flags.

        One with no heading of its own and no number flags its neighbour, or only spaces them.
        """
        width = self.sheet.width
        flags = set(positions(self.layout.flag_columns or (), width))
        flag_column_of: dict[int, int | None] = {}
        for column in sorted({*positions(self.layout.across or (), width), *flags}):
            headed = self.sheet.typed or any(row[column] for row in self.header)
            if not headed and self._is_empty(column):
                continue
            if column not in flags and (headed or self.body[column].str.fullmatch(A_NUMBER).any()):
                flag_column_of[column] = None
            elif column - 1 in flag_column_of and not _is_blank(self.body[column]).all():
                flag_column_of[column - 1] = column
        return flag_column_of

    @cached_property
    def labels(self) -> dict[int, str]:
        """The name of each other column that has anything in it."""
        taken = positions(
            [*(self.layout.across or ()), *(self.layout.flag_columns or ())], self.sheet.width
        )
        given = {position_of(key): name for key, name in (self.layout.names or {}).items()}
        names = {}
        for column in sorted(set(range(self.sheet.width)) - set(taken)):
            name = next((row[column] for row in reversed(self.header) if row[column]), "")
            if INDEX.fullmatch(fold(name)):
                if column not in given and self._is_empty(column):
                    continue
                name = f"Unnamed: {column}"
            names[column] = given.get(column, name)
        return dict(zip(names, distinct_names(list(names.values())), strict=True))

    def _is_empty(self, column: int) -> bool:
        """Whether a column is blank, not counting a few rows that are too long."""
        long = [
            row for row, n in self.sheet.lengths.items() if n > column and row in self.body.index
        ]
        return bool(
            _is_blank(self.body[column].drop(index=long * (len(long) < len(self.body) / 2))).all()
        )

    @cached_property
    def levels(self) -> list[int]:
        """The header rows that say anything of the figures, by position."""
        said = [any(row[column] for column in self.across) for row in self.header]
        return np.flatnonzero(said).tolist() or [len(said) - 1]

    @cached_property
    def headings(self) -> list[Row]:
        """For each header row in `levels`, its label for each column of figures."""
        rows = [list(self.header[level]) for level in self.levels]
        numbers = [(self.layout.header_rows or [0] * len(self.header))[n] for n in self.levels]
        ends = np.zeros((len(rows), self.sheet.width + 1), bool)  # where a merged cell stops
        for number, left, right in self.sheet.merged:
            if number in numbers and left >= min(self.across, default=0) - 1:
                row = rows[level := numbers.index(number)]
                row[left : right + 1] = [row[left]] * len(row[left : right + 1])
                ends[level, min(right + 1, self.sheet.width)] = True
        rows = [[row[column] for column in self.across] for row in rows]
        for level in range(len(rows)):
            reach = ends[level].cumsum()[list(self.across)]
            last = level == len(rows) - 1  # a unit may span the years above it
            outer = rows[: level - last]
            above = [(*(row[n] for row in outer), end) for n, end in enumerate(reach)]
            if not last or (level and ends[level].any()):
                rows[level] = _spanned(rows[level], above, rows[level + 1 :])
        return rows

    @cached_property
    def is_section(self) -> Array:
        """Rows of the body that have one label and no figure."""
        if not self.layout.sections:
            return np.zeros(len(self.body), bool)
        return heading_rows(self.body, list(self.across))

    def check_lengths(self) -> None:
        """Refuse a row that was cut short, or that a stray delimiter made too long."""
        used = [*self.labels, *self.across]
        named = [c for c in used if any(row[c] for row in self.header)]
        width = max([*used, *filter(None, self.across.values())]) + 1
        rows = self.body.index[~self.is_section]
        for row, length in self.sheet.lengths.items():
            if row in rows and (
                length <= max(named, default=0)
                or "".join(self.sheet.rows([row])[0][width:]).strip()
            ):
                cause = (
                    "The file may be truncated, or the row is a note that should be removed."
                    if length < width
                    else "Put quotes around a cell that holds the delimiter."
                )
                place = f"{self.sheet.name}, row {row}"
                raise InputError(f"{place}: {length} cells under a header of {width}. {cause}")

    @cached_property
    def stub(self) -> pd.DataFrame:
        """The labels of each row of figures. In a long table, that is every column."""
        stub = self.body[list(self.labels)].set_axis(list(self.labels.values()), axis=1)
        if self.layout.sections:
            sections = _sections(self.body, self.is_section, self.layout.sections)
            stub = pd.concat([sections, stub], axis=1)[~self.is_section]
            stub = stub.set_axis(distinct_names(list(stub.columns)), axis=1)
        if mark := self.layout.joined:
            names = [each.strip() for each in stub.columns[0].partition("\\")[0].split(mark)]
            keys = stub.iloc[:, 0].astype("str").str.split(mark, n=len(names) - 1, expand=True)
            keys = keys.reindex(columns=range(len(names))).fillna("").astype("str")
            stub = pd.concat([keys.set_axis(names, axis=1), stub.iloc[:, 1:]], axis=1)
            stub = stub.set_axis(distinct_names(list(stub.columns)), axis=1)
        for name in self.layout.fill_down or ():
            name = Table(self.sheet.name, stub).column(name)
            stub = stub.assign(**{name: stub[name].mask(_is_blank(stub[name])).ffill().fillna("")})
        return stub

    def unfolded(self) -> Table:
        """A row for each figure, in the order of reading. Rows keep their numbers."""
        self.check_lengths()
        frame, sheet = self.stub, self.sheet
        if self.across:
            frame = self._unpivoted()
        new = {k: v for k, v in sheet.labels.items() if not Table("", frame).find(k)}
        options = replace(self.layout.read_options, sheet=None)
        return Table(
            sheet.name, frame.assign(**new), options, sheet.is_text, sheet.delimiter,
            partitions=tuple(new),
        )  # fmt: skip

    def _unpivoted(self) -> pd.DataFrame:
        stub, count = self.stub, len(self.across)
        size = len(stub) * count
        require_memory(48 * size, f"Reading {self.sheet.name}", "Drop some columns.")
        body = self.body[~self.is_section]
        # Column after column, and then in the order of reading.
        order = np.arange(size).reshape(count, len(stub)).T.ravel()
        names = list(self.layout.headings or ())
        if len(names) != len(self.levels):
            raise InputError(
                f"The figures have {len(self.levels)} rows of headings, and 'headings' names "
                f"{len(names)}. Give a name for each."
            )
        new = [
            (name, _typed(labels, self.sheet).take(np.tile(np.arange(count), len(stub))))
            for name, labels in zip(names, self.headings, strict=True)
        ]
        figures = pd.concat([body[column] for column in self.across]).array.take(order)
        new.append((self.layout.value or "value", figures))
        if any(self.across.values()):
            none = pd.Series("", body.index, dtype="str")
            flags = pd.concat([none if f is None else body[f] for f in self.across.values()])
            new.append((self.layout.flag or FLAG, flags.array.take(order)))
        frame = stub.take(np.arange(len(stub)).repeat(count))
        frame = frame.rename(columns=lambda name: name + "_" * (name in dict(new)))
        for name, (_, column) in zip(distinct_names([n for n, _ in new]), new, strict=True):
            frame[name] = column
        return frame


def _typed(labels: Row, sheet: Sheet) -> Any:
    """The headings as an array. In a typed sheet whole numbers become ints, even beside a total."""
    numbered = sum(not WHOLE.fullmatch(text) for text in labels) <= (len(labels) > 2)
    if sheet.typed and numbered:
        return pd.Index([int(text) if WHOLE.fullmatch(text) else text for text in labels]).array
    return pd.array(labels, "str")


def heading_rows(body: pd.DataFrame, across: Sequence[int]) -> Array:
    """Which rows have one filled cell: a label with no figures, or words over the figures."""
    filled = np.zeros(len(body), np.int32)
    for _, column in body.items():
        filled += ~_is_blank(column)
        if (filled > 1).all():
            break
    rows = filled == 1
    for position in across if rows.any() else ():
        rows[rows] = ~body[position][rows].astype("str").str.fullmatch(A_NUMBER).to_numpy(bool)
    return rows


def _sections(body: pd.DataFrame, is_section: Array, depth: int) -> pd.DataFrame:
    """Each row's section headings, a column per level. A run of k replaces the k innermost."""
    rows = np.flatnonzero(is_section)
    texts = ["".join(row).strip() for row in body.iloc[rows].astype("str").to_numpy(object)]
    levels = np.full((len(rows) + 1, depth), "", object)
    following = np.zeros(len(rows), int)  # the headings directly below each
    for index in range(len(rows) - 2, -1, -1):
        following[index] = (following[index + 1] + 1) * (rows[index + 1] == rows[index] + 1)
    for index, text in enumerate(texts):
        levels[index + 1] = levels[index]
        levels[index + 1, max(depth - 1 - following[index], 0)] = text
    names = [SECTION + f" {n + 1}" * (depth > 1) for n in range(depth)]
    return pd.DataFrame(levels[is_section.cumsum()], body.index, names, dtype="str")


def _spanned(row: Row, above: Sequence[tuple[object, ...]], below: Sequence[Row]) -> Row:
    """The row with each heading copied into the blanks to its right, within the one above it.

    Where the rows below repeat and each round has one heading, it stands for that round, so a
    heading may also be centred.
    """
    lower = list(zip(*below, strict=True))
    period = next((n for n in range(1, len(lower)) if lower[n] == lower[0]), len(row))
    rounds = [row[start : start + period] for start in range(0, len(row), period)]
    if (
        lower
        and lower == lower[:period] * len(rounds)
        and all(sum(map(bool, r)) == 1 for r in rounds)
    ):
        return ["".join(each) for each in rounds for _ in each]
    spanned = list(row)
    for index in range(1, len(row)):
        if not row[index] and above[index] == above[index - 1]:
            spanned[index] = spanned[index - 1]
    return spanned
