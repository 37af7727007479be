"""A table as read, which knows where each of its rows came from."""

import re
import shlex
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mtc.runtime.errors import DataWarning, InputError, unknown_name
from mtc.tables.reading.calendar import show
from mtc.tables.reading.options import DETECT, ReadOptions

ROWS_A_FILE = 1 << 40
MOST_FOLDED = 5000  # labels of a column, among which a few more spellings change no choice
FILE = "file"  # the column that says which of several files a row is from
PADDED = re.compile(r"0*(\d+?)(?:\.0+)?")
INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\u00ad"))
_KEEPING: ContextVar[tuple[list[str], object]] = ContextVar("kept warnings")


def fold(text: str) -> str:
    """What is left of a label when case, spacing and Unicode form are set aside."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(INVISIBLE).replace("\u2019", "'")
    return " ".join(text.casefold().split())


def loose_key(text: str) -> str:
    """What a label is matched by. Spreadsheets turn 01001 into 1001, so padding is ignored."""
    key = fold(text)
    return match[1] if (match := PADDED.fullmatch(key)) else key


def header_key(name: object) -> str:
    """What a header is matched by: its folded text, with underscores and hyphens as spaces."""
    return re.sub(r"(?<=\w)[ _-]+(?=\w)", " ", fold(str(name)))


def examples(labels: Iterable[object], limit: int = 5) -> str:
    shown = [f"'{show(label)}'" for _, label in zip(range(limit + 1), labels, strict=False)]
    return ", ".join(shown[:limit]) + (", ..." if len(shown) > limit else "")


def quoted(argument: object) -> str:
    """The argument as it is typed in a shell, after a flag."""
    return shlex.quote(str(argument))


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Collect the warnings that are given meanwhile. They still reach the user."""
    token = _KEEPING.set((kept := list[str](), warnings.filters))
    try:
        yield kept
    finally:
        _KEEPING.reset(token)


def warn(message: str) -> None:
    kept, filters = _KEEPING.get(([], None))
    if filters is warnings.filters:  # a trial reading hides its warnings under filters of its own
        kept.append(message)
    warnings.warn(message, DataWarning, stacklevel=2)


@dataclass(frozen=True, eq=False)
class Table:
    """`frame` is indexed by row number. Its cells are text unless the source had types."""

    name: str
    frame: pd.DataFrame
    options: ReadOptions = DETECT
    untyped: bool = False  # a text file or a sheet: 12 may be a number or a label
    delimiter: str | None = None
    private: bool = False  # messages must not quote cells
    partitions: tuple[str, ...] = ()  # columns of text that come from the names of folders
    files: tuple[str, ...] = ()  # if several were joined; the index then also numbers the file
    rows_in_all: int | None = None  # if `frame` is only a sample
    numeric: dict[str, bool] = field(default_factory=dict, init=False, repr=False)  # a cache
    _coded: dict[str, "Column"] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    def with_frame(self, frame: pd.DataFrame) -> "Table":
        return replace(self, frame=frame)

    def plainly(self, frame: pd.DataFrame) -> "Table":
        """The table with other cells, to which the user's spellings of unknown do not apply."""
        return replace(self, frame=frame, options=replace(self.options, missing=()))

    def where(self, keep: np.ndarray) -> "Table":
        if keep.all():
            return self
        table = self.with_frame(self.frame[keep])
        table._coded.update({name: each.where(keep, table) for name, each in self._coded.items()})
        return table

    def coded(self, name: str) -> "Column":
        """`Column.of`, cached because it is slow on a large table."""
        if name not in self._coded:
            self._coded[name] = Column.of(self, name)
        return self._coded[name]

    def find(self, *names: str) -> str | None:
        """The header that matches the first of `names` to be present."""
        headers = {header_key(column): column for column in reversed(self.columns)}
        matches = (n if n in self.columns else headers.get(header_key(n)) for n in names)
        return next(filter(None, matches), None)

    def column(self, name: str) -> str:
        if (header := self.find(name)) is not None:
            return header
        if self.private:  # without a header row, the "headers" are somebody's record
            raise InputError(f"{self.name} has no column '{name}'. Check the column settings.")
        raise InputError(f"{self.name}: {unknown_name('column', name, self.columns)}")

    def row(self, position: int) -> str:
        file, row = divmod(int(self.frame.index[position]), ROWS_A_FILE)
        return f"row {row}" + (f" of {self.files[file]}" if self.files else "")

    def error(self, column: str, position: int, problem: str) -> InputError:
        """The error for one cell. `problem` continues a sentence whose subject is the cell."""
        cell = str(self.frame[column].iloc[position]).strip()
        subject = "the cell" if self.private or not cell else f"'{cell[:60]}'"
        return InputError(
            f"{self.name}, {self.row(position)}, column '{column}': {subject} {problem}"
        )


def place(tables: Sequence[Table], position: int) -> str:
    """The file and row at a position among several tables' rows, end to end."""
    for table in tables:
        if position < len(table):
            break
        position -= len(table)
    return f"{table.name}, {table.row(position)}"


def duplicated(first: str, second: str, count: int) -> InputError:
    """The error for a cell that is listed in two places."""
    return InputError(
        f"{second}: a duplicate of the cell in {first} ({count:,} in all). Give each cell once: "
        "add such rows up, or remove one."
    )


def sort_cells(tables: Sequence[Table], keys: np.ndarray) -> np.ndarray | slice:
    """The order of the tables' rows by their flat keys, refusing a cell that is listed twice."""
    if (keys[1:] > keys[:-1]).all():
        return slice(None)
    order = np.argsort(keys)
    ascending = keys[order]
    if (repeated := np.flatnonzero(ascending[1:] == ascending[:-1])).size:
        first, second = np.flatnonzero(keys == ascending[repeated[0]])[:2]
        raise duplicated(place(tables, first), place(tables, second), len(repeated))
    return order


@dataclass(frozen=True, eq=False)
class Column:
    """A column as its distinct cells, so that slow work is done once for each."""

    table: Table
    name: str
    codes: np.ndarray  # each row's position in `distinct`
    distinct: pd.Index

    @classmethod
    def of(cls, table: Table, name: str) -> "Column":
        try:
            codes, distinct = pd.factorize(table.frame[name], use_na_sentinel=False)
        except TypeError:
            raise table.error(name, 0, "is not a single label or number.") from None
        if isinstance(distinct, pd.CategoricalIndex):
            distinct = pd.Index(distinct.tolist())
        return cls(table, name, codes.astype(np.int32), distinct)

    def where(self, keep: np.ndarray, table: Table) -> "Column":
        """The column on the rows to `keep`, which make up `table`."""
        codes = self.codes[keep]
        used = np.bincount(codes, minlength=len(self.distinct)) > 0
        return Column(
            table, self.name, (used.cumsum() - 1).astype(np.int32)[codes], self.distinct[used]
        )

    @cached_property
    def folded(self) -> "Column":
        """The column with the spellings of each label merged. Indentation may tell labels apart."""
        if len(self.distinct) > MOST_FOLDED or self.distinct.dtype.kind != "O":
            return self
        cells = list(map(str, self.distinct))
        indents = [len(cell) - len(cell.lstrip()) for cell in cells]
        telling = sum(map(bool, indents)) > 1
        keys = [" " * n * telling + fold(text) for n, text in zip(indents, self.texts, strict=True)]
        if len(set(keys)) == len(keys):
            return self
        _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
        codes = merged.astype(np.int32)[self.codes]
        return Column(self.table, self.name, codes, self.distinct[first])

    @cached_property
    def texts(self) -> list[str]:
        """Each distinct cell as trimmed text: 12.0 is "12", and a null is empty."""
        cells = zip(self.distinct.tolist(), self.distinct.isna(), strict=True)
        return ["" if null else _text(cell) for cell, null in cells]

    @property
    def by_row(self) -> np.ndarray:
        return np.array(self.texts, object)[self.codes]

    @cached_property
    def counts(self) -> np.ndarray:
        """How many rows hold each distinct cell."""
        return np.bincount(self.codes, minlength=len(self.distinct))

    def rows_with(self, texts: Collection[str]) -> np.ndarray:
        return np.array([each in texts for each in self.texts], bool)[self.codes]

    def error(self, which: int | np.integer, problem: str) -> InputError:
        """The error at the first row that holds the distinct cell `which`."""
        return self.table.error(self.name, int(np.argmax(self.codes == which)), problem)


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell).strip()
