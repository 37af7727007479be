"""A file written back in its own shape, with estimates in its gaps."""

import csv
import gzip
import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtc.core.published import Published
from mtc.runtime.atomic import atomic_path
from mtc.runtime.errors import InputError
from mtc.runtime.paths import PathLike, open_binary
from mtc.tables import spreadsheet
from mtc.tables.layout.unfolding import Rectangle
from mtc.tables.published import ADDED, is_filled
from mtc.tables.writing import check_output

Array = np.ndarray
Numbers = dict[tuple[int, int], float]  # by position of row and column among the sheet's cells


def check_same_layout(rectangles: list[Rectangle], table: Published | None, path: PathLike) -> None:
    if table is None or len(rectangles) > 1:
        raise InputError(
            "--same-layout writes back one file of cells. Name one, or leave the flag out."
        )
    if check_output(path, len(rectangles[0].sheet)) == ".parquet":
        raise InputError(f"Cannot write {path} in the input's own shape. Name a .csv or an .xlsx.")


def _places(rectangle: Rectangle, value: str) -> tuple[Array, Array]:
    """Of each figure, in the order of `Rectangle.unfolded`."""
    sheet, stub = rectangle.sheet, rectangle.stub
    rows = np.arange(len(stub)) if sheet.typed else stub.index.to_numpy() - 1
    columns = list(rectangle.across) or [c for c, n in rectangle.labels.items() if n == value]
    return rows.repeat(len(columns)), np.tile(columns, len(rows))


def write_same_layout(
    rectangle: Rectangle,
    table: Published,
    filled: pd.DataFrame,
    decimal: str | None,
    path: PathLike,
) -> None:
    """`filled` is `table` with its estimates."""
    sheet, suffix = rectangle.sheet, check_output(path)
    rows, columns = _places(rectangle, table.value)
    estimates = filled.iloc[:, -len(ADDED)].to_numpy()

    def at(which: Array) -> Numbers:
        places = zip(rows[which].tolist(), columns[which].tolist(), strict=True)
        return dict(zip(places, estimates[which].tolist(), strict=True))

    gaps = at(is_filled(filled))
    with atomic_path(path) as temporary:
        if suffix != ".xlsx":
            delimiter = "\t" if suffix == ".tsv" else sheet.delimiter or ","
            texts = {p: f"{x:.15g}".replace(".", decimal or ".") for p, x in gaps.items()}
            content = _as_text(rectangle, texts, delimiter)
            packed = Path(path).suffix.lower() == ".gz"
            temporary.write_bytes(gzip.compress(content, mtime=0) if packed else content)
        elif (original := _workbook(sheet.name)) is not None:
            from_one = {(row + 1, column + 1): x for (row, column), x in gaps.items()}
            spreadsheet.write_into(original, sheet.title, from_one, temporary)
        else:
            written = filled[table.value].astype("str").str.contains(r"\d").to_numpy(bool)
            numbers = at(written & np.isfinite(estimates)) | gaps
            lines = (
                (row, [column for column in range(len(row)) if (position, column) in gaps])
                for position, row in _rows(rectangle, numbers)
            )
            spreadsheet.write_lines(lines, temporary)


def _workbook(file: str) -> io.BytesIO | None:
    """The source, if it is an .xlsx whose styles can be kept."""
    if not file.lower().endswith((".xlsx", ".xlsm")):
        return None
    with open_binary(file) as stream:
        content = io.BytesIO(stream.read())
    return content if zipfile.is_zipfile(content) else None


def _rows(rectangle: Rectangle, changes: dict[tuple[int, int], Any]) -> Iterator[tuple[int, list]]:
    sheet = rectangle.sheet
    yield from ((-1, list(row)) for row in sheet.headers)
    grid = sheet.cells.to_numpy(object, na_value="").copy()
    for place, value in changes.items():
        grid[place] = value
    for position, row in enumerate(grid.tolist()):
        length = sheet.lengths.get(position + 1, len(row))
        yield position, row if any(row[length:]) else row[:length]


def _as_text(rectangle: Rectangle, texts: dict[tuple[int, int], str], delimiter: str) -> bytes:
    text = io.StringIO()
    rows = (row if any(cell != "" for cell in row) else [] for _, row in _rows(rectangle, texts))
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
