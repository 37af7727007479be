"""The header and the notes of a plain table, such as a map: one row of names, and rows below."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from mtc.runtime.errors import InputError
from mtc.tables.reading.numbers import OWN_RANGE, UNKNOWN
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.sheet import Row
from mtc.tables.reading.table import fold, header_key, warn

SAMPLE_ROWS = 200
NOTE = re.compile(
    r"[#*†‡©(\[]|-{3}|[^:]{2,30}:( |$)|(notes?|sources?|generated|exported|end of)\b"
    r"|\d+ (rows|records)\b"
)
TOTAL = re.compile(r"(grand )?totals?:?|sum")
INDEX = re.compile(r"|unnamed: ?\d+|__index_level_\d+__|\.\.\.1")
# What the exporter puts before a label that a spreadsheet would run, and Excel's own ="007".
GUARDED = r"""^'('*[=+\-@\t\r])"""


def split_rows(text: str, delimiter: str) -> "csv.Reader":  # type: ignore[name-defined]
    # Spaces are kept unless they stand before quotes: indentation may show a hierarchy.
    padded = f'{delimiter} "' in text or '\n "' in text
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=padded)


def filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def sample_rows(text: str, delimiter: str, count: int = SAMPLE_ROWS) -> list[Row]:
    rows: list[Row] = []
    try:
        rows.extend(itertools.islice(split_rows(text, delimiter), count))
    except csv.Error:  # an endless quotation: the rows before it are enough to judge by
        return rows
    return rows


def usual_width(rows: Sequence[Row]) -> tuple[int, int]:
    """The commonest length among rows of several cells, and how many have it."""
    widths = Counter(len(row) for row in rows if filled(row) > 1)
    return max(widths.items(), key=lambda pair: (pair[0] * pair[1], pair[0]), default=(0, 0))


def find_delimiter(text: str, name: str) -> str:
    """The delimiter that cuts the most rows to one length. Commas lose ties: 1,5 is a number."""
    usual = {mark: usual_width(sample_rows(text, mark)) for mark in "\t;|,"}
    most = max(count for _, count in usual.values())
    if not most:
        raise InputError(
            f"{name} holds no table: no row has two cells between commas, semicolons, tabs or "
            "pipes. If it uses another mark, set the read setting 'delimiter'."
        )
    return next(mark for mark, (_, count) in usual.items() if count >= 0.9 * most)


def find_header(rows: Sequence[Row], name: str, options: ReadOptions) -> int:
    """The position of the header: the first row that spans the table."""
    if options.header_row is not None:
        if options.header_row > len(rows) or not filled(rows[options.header_row - 1]):
            raise InputError(f"{name}: row {options.header_row}, the 'header_row', is empty.")
        return options.header_row - 1
    width, _ = usual_width(rows)
    body = [row for row in rows if len(row) == width and filled(row) > 1]
    used = [index for index in range(width) if any(row[index].strip() for row in body)]
    for index, row in enumerate(rows):
        cells = filled(row)
        if cells < 2 or 2 * cells <= len(used):
            continue
        followed_by_gap = index + 1 < len(rows) and not filled(rows[index + 1])
        if NOTE.match(fold(row[0])) and (cells < len(used) or followed_by_gap):
            continue
        if (len(row) > used[-1] or not followed_by_gap) and not is_title(rows, index, len(used)):
            return index
    raise InputError(
        f"{name}: found no header row above two or more columns. Set the read setting "
        "'header_row' or 'delimiter'."
    )


def is_title(rows: Sequence[Row], index: int, width: int) -> bool:
    """Whether the row is a sentence that commas happen to cut up, above a row of only names."""
    row = rows[index]
    below, *body = [each for each in rows[index + 1 :] if filled(each)] or [[]]
    if filled(below) < width or _has_number(below[:2]):
        return False
    if filled(row) < width - 1 or len(row) < width:
        return True
    # Names are not numbers, and do not come again in their own column.
    data = _has_number(below) or any(
        cell.strip() and cell == other
        for each in body
        for cell, other in zip(below, each, strict=False)
    )
    wordy = len(row[0].split()) > 2 and len(below[0].split()) < 3
    gaps = sum(not filled(each) for each in rows[index + 1 : index + 4])
    set_apart = gaps == 1 and not filled(rows[index + 1]) and any(map(_has_number, body))
    set_apart &= not any(each.fullmatch(fold(below[-1])) for each in (UNKNOWN, OWN_RANGE))
    return not data and (wordy or set_apart)


def _has_number(row: Row) -> bool:
    return any(re.match(r"\s*[-\d]", cell) for cell in row)


def header_names(row: Iterable[object], name: str) -> list[str]:
    """Trimmed headers. One that names nothing becomes `Unnamed: <position>`."""
    names = [str(cell).strip().lstrip("\ufeff") for cell in row]
    names = [f"Unnamed: {i}" if INDEX.fullmatch(fold(n)) else n for i, n in enumerate(names)]
    keys = Counter(map(header_key, names))
    if repeated := [i + 1 for i, each in enumerate(names) if keys[header_key(each)] > 1]:
        raise InputError(
            f"{name}: columns {repeated[0]} and {repeated[1]} repeat a header. Rename one, or "
            "set the read setting 'header_row' if the header is on another row."
        )
    return names


def _is_thin(row: Row, width: int) -> bool:
    return len(row) < width or not filled(row[1:]) or filled(row[width:]) > 0


def count_notes(rows: Sequence[Row], width: int, ended: bool = True) -> int:
    """How many of the last rows are notes or empty. Unless `ended`, the last may be cut short."""
    start = len(rows)
    while start and (_is_thin(rows[start - 1], width) or _is_remark(rows, start - 1)):
        start -= 1
    labels = {fold(row[0]) for row in rows[:start] if row}
    for index in range(start, len(rows)):
        if not filled(row := rows[index]):
            continue
        first = fold(row[0])
        if first and any(label.startswith(first) for label in labels):
            continue
        after_gap = index > 0 and not filled(rows[index - 1])
        words = [len(cell.split()) for cell in row if cell.strip()]
        prose = min(words) > (1 if ended else 3)
        if NOTE.match(first) or prose or (after_gap and (ended or words[0] > 1)):
            return len(rows) - index
    return 0


def _is_remark(rows: Sequence[Row], index: int) -> bool:
    """Whether the row is a note that commas cut to the table's width. A row that ends in a
    number is data."""
    row = rows[index]
    if len(row) > 2 and re.fullmatch(r"[-\d.,]+", row[-1].strip()):
        return False
    if re.match(r"(notes?|sources?|generated|exported)\b.*:", fold(row[0])):
        return True
    set_apart = index > 2 and not filled(rows[index - 1]) and filled(rows[index - 3]) > 0
    return set_apart and len(row) > 2 and len(row[0].split()) > 2 and len(row[-1].split()) > 2


def to_frame(rows: Sequence[Row], first_row: int, names: list[str], name: str) -> pd.DataFrame:
    """Rows as a frame of text, refusing one of another length than the header."""
    width = len(names)
    needed = max(i for i, each in enumerate(names) if not each.startswith("Unnamed: ")) + 1
    kept, numbers = [], []
    for number, row in enumerate(rows, first_row):
        if len(row) != width:
            if not filled(row) or row[0].startswith("#"):
                continue
            if len(row) < needed or filled(row[width:]):
                cause = (
                    "The file may be truncated, or the row is a note that should be removed."
                    if len(row) < width
                    else "Put quotes around a cell that holds the delimiter."
                )
                raise InputError(
                    f"{name}, row {number}: {len(row)} cells under a header of {width}. {cause}"
                )
            row = (row + [""] * width)[:width]
        kept.append(row)
        numbers.append(number)
    return pd.DataFrame(kept, index=np.array(numbers, np.int64), columns=names, dtype="str")


def drop_filler(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame without empty rows, and without the header where joined files repeat it."""
    first = frame.iloc[:, 0]
    if first.dtype.kind == "f":
        suspect = first.isna()
    else:
        suspect = first.str.strip().isin(["", frame.columns[0], f"\ufeff{frame.columns[0]}"])
    if not suspect.any():
        return frame
    cells = frame[suspect].astype("str").fillna("").apply(lambda each: each.str.strip("\ufeff \t"))
    empty = cells == ""
    filler = (empty | (cells == np.array(frame.columns))).all(axis=1)
    return frame.drop(index=cells.index[filler])


def drop_total(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """The frame without a last row that adds up the others."""
    if len(frame) < 3 or not TOTAL.fullmatch(fold(str(frame.iloc[-1, 0]))):
        return frame
    numeric = _has_number([str(cell) for cell in frame.iloc[-1, 1:]])
    if not numeric or (frame.iloc[:, 0] == frame.iloc[-1, 0]).sum() > 1:
        return frame
    warn(f"{name}, row {frame.index[-1]}: left out, as it is the total of the rows above.")
    return frame.iloc[:-1]


def drop_unnamed(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame without unnamed columns that are empty or only number the rows."""
    for column in [each for each in frame.columns if each.startswith("Unnamed: ")]:
        cells = frame[column].astype("str").fillna("").str.strip()
        numbering = column == frame.columns[0] and len(frame.columns) > 2
        if (cells == "").all() or (numbering and cells.str.fullmatch(r"0|[1-9]\d*").all()):
            frame = frame.drop(columns=column)
    return frame
