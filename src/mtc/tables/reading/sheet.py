"""A file's cells as a grid, before anything is known of where its table lies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

Row = list[str]
Span = tuple[int, int, int]  # a row's number, and the first and last column of a merged cell


@dataclass(frozen=True, eq=False)
class Sheet:
    """`cells` has a column for each position, and is indexed by row number.

    A text file or a worksheet has all its rows there, as text. A typed source, such as a DataFrame
    or Parquet, keeps its types, and has its header rows apart in `headers`.
    """

    name: str
    cells: pd.DataFrame
    headers: tuple[Row, ...] = ()
    title: str | None = None  # of a worksheet, or of a file in an archive
    delimiter: str | None = None
    lengths: Mapping[int, int] = field(default_factory=dict)  # of rows that are short or long
    ended: bool = True  # the last row has its line end
    merged: Sequence[Span] = ()
    labels: Mapping[str, str] = field(default_factory=dict)  # from the names of folders
    index_levels: int = 0  # leading columns that were a DataFrame's index
    headings: tuple[str | None, ...] = ()  # the names of its levels of columns
    stated: Mapping[str, Any] = field(default_factory=dict)  # by its format, as fields of a Layout
    bodies: dict[object, pd.DataFrame] = field(default_factory=dict, init=False)  # a cache
    sample_of: Mapping[str, Any] = field(default_factory=dict)  # fields of the whole's Table

    @classmethod
    def of_rows(cls, name: str, rows: Sequence[Row], **more: Any) -> "Sheet":
        width = max(map(len, rows), default=0)
        padded = [row + [""] * (width - len(row)) for row in rows]
        cells = pd.DataFrame(padded, pd.RangeIndex(1, len(rows) + 1), range(width), dtype="str")
        return cls(name, cells, **more)

    @classmethod
    def of_frame(cls, name: str, frame: pd.DataFrame | pd.Series, **more: Any) -> "Sheet":
        """A frame as a sheet. An index that holds labels becomes the leading columns."""
        if isinstance(frame, pd.Series):
            frame = frame.to_frame("value" if frame.name is None else frame.name)
        index, levels = frame.index, frame.columns.nlevels
        kept = [n for n in range(index.nlevels) if _holds_labels(frame, n)]
        names = [_level_name(index, level) for level in kept]
        headers = tuple(
            [*(names if level == levels - 1 else [""] * len(kept))]
            + [_heading(each) for each in frame.columns.get_level_values(level)]
            for level in range(levels)
        )
        cells = frame.set_axis(range(len(kept), len(headers[0])), axis=1)
        if kept or index.dtype.kind not in "iu":
            cells = cells.reset_index(drop=True)
            for position, level in enumerate(kept):
                cells.insert(position, position, index.get_level_values(level).array)
        headings = tuple(None if each is None else str(each) for each in frame.columns.names)
        return cls(name, cells, headers, index_levels=len(kept), headings=headings, **more)

    @property
    def typed(self) -> bool:
        return bool(self.headers)

    @property
    def is_text(self) -> bool:
        """Whether the cells are text. A sample of a text file is, though its header is apart."""
        return not self.typed or self.delimiter is not None

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def __len__(self) -> int:
        return len(self.cells)

    def rows(self, numbers: Sequence[int] | np.ndarray) -> list[Row]:
        """Those rows of a sheet of text, whose rows are numbered from 1."""
        if not len(positions := np.asarray(numbers, np.int64) - 1):
            return []
        span = self.cells.iloc[positions.min() : positions.max() + 1]  # picking would copy it all
        return span.iloc[positions - positions.min()].to_numpy(object).tolist()

    def place(self, row: int, column: int) -> str:
        return f"{self.name}, cell {letter(column)}{row}"


def _holds_labels(frame: pd.DataFrame, level: int) -> bool:
    """Whether a level of the index holds labels. An unnamed one of whole numbers only numbers the
    rows, as after a filter or a concat."""
    if (name := frame.index.names[level]) is not None:
        return name not in frame.columns
    labels = frame.index.get_level_values(level)
    if all(dtype.kind in "iuf" for dtype in frame.dtypes):
        return labels.dtype.kind not in "iu" or frame.index.nlevels > 1 or frame.columns.nlevels > 1
    dated = isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex)
    if dated and not any(dtype == labels.dtype for dtype in frame.dtypes):
        return True
    return labels.dtype.kind not in "iu" and frame.columns.nlevels > 1


def _level_name(index: pd.Index, level: int) -> str:
    if (name := index.names[level]) is not None:
        return str(name)
    labels = index.get_level_values(level)
    return {pd.PeriodIndex: "period", pd.DatetimeIndex: "date"}.get(type(labels), "")


def _heading(label: Any) -> str:
    text = "" if pd.api.types.is_scalar(label) and pd.isna(label) else str(label)
    return "" if text.startswith("Unnamed: ") and "_level_" in text else text


def letter(position: int) -> str:
    """A column as a spreadsheet names it."""
    above, rest = divmod(position, 26)
    return (letter(above - 1) if above else "") + chr(ord("A") + rest)


def position_of(letters: str) -> int:
    position = 0
    for character in letters.upper():
        position = 26 * position + ord(character) - ord("A") + 1
    return position - 1
