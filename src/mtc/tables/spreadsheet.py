"""Writing .xlsx, in which estimates are shaded and labels stay text."""

import datetime
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

MOST_ROWS = 1 << 20
SHADE = "FFF2CC"  # pale yellow, under which black text still prints

# The position of the column of estimates, and the rows in which it is shaded.
Shading = Callable[[pd.DataFrame], tuple[int, np.ndarray]]
Line = tuple[Sequence[Any], Sequence[int]]  # a row's values, and the positions that are shaded


def _fill() -> Any:
    from openpyxl.styles import PatternFill  # slow to import

    return PatternFill("solid", start_color=SHADE)


def write_frames(frames: Iterable[pd.DataFrame], path: Path, shading: Shading | None) -> None:
    def lines() -> Iterator[Line]:
        for index, frame in enumerate(frames):
            if not index:
                yield list(frame.columns), ()
            column, shaded = shading(frame) if shading else (0, np.zeros(len(frame), bool))
            for row, is_shaded in zip(frame.itertuples(index=False), shaded, strict=True):
                yield row, [column] * int(is_shaded)

    write_lines(lines(), path)


def write_lines(lines: Iterable[Line], path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book, fill = Workbook(write_only=True), _fill()
    sheet = book.create_sheet("table")

    def cell_of(value: Any, shaded: bool) -> Any:
        if pd.isna(value) or value == "":
            value = None
        elif not isinstance(value, Real | datetime.date) or value in (math.inf, -math.inf):
            value = ILLEGAL_CHARACTERS_RE.sub("", str(value))
        cell = WriteOnlyCell(sheet, value)
        if isinstance(value, str):  # never a formula, nor a date once it is edited
            cell.data_type, cell.number_format = "s", "@"
        if shaded:
            cell.fill = fill
        return cell

    for values, shaded in lines:
        sheet.append([cell_of(value, column in shaded) for column, value in enumerate(values)])
    book.save(path)


def write_into(
    original: IO[bytes], title: str | None, estimates: Mapping[tuple[int, int], float],
    percent: bool, path: Path,
) -> None:  # fmt: skip
    """A copy of a workbook with `estimates` at (row, column), both counted from 1.

    Formulas become their values, so that no published total is worked out anew. A workbook
    holds a `percent` as a fraction.
    """
    from openpyxl import load_workbook

    with warnings.catch_warnings():  # of print areas and the like, which it cannot keep
        warnings.simplefilter("ignore")
        book, fill = load_workbook(original, data_only=True), _fill()
    sheet: Any = book[title] if title in book.sheetnames else book.worksheets[0]
    for merged in list(sheet.merged_cells.ranges):
        if any(place in estimates for place in merged.cells):
            sheet.unmerge_cells(merged.coord)
    for (row, column), estimate in estimates.items():
        cell = sheet.cell(row, column, estimate / 100 if percent else estimate)
        cell.fill, cell.number_format = fill, "0.0#%" if percent else "General"
    book.save(path)
