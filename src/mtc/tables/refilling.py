"""A file written back in its own shape, with estimates in its gaps."""

import csv
import gzip
import io
import re
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtc.core.published import Published, Role, Status
from mtc.runtime.atomic import atomic_path
from mtc.runtime.errors import InputError
from mtc.runtime.paths import PathLike, file_name
from mtc.tables import spreadsheet
from mtc.tables.layout.layout import Layout
from mtc.tables.layout.unfolding import Rectangle
from mtc.tables.published import ADDED, is_filled
from mtc.tables.reading.containers import opened
from mtc.tables.reading.decoding import lossless_encoding
from mtc.tables.reading.sheet import Sheet
from mtc.tables.writing import CALL, DELIMITERS, check_output

Array = np.ndarray
Place = tuple[int, int]  # the positions of a row and a column among the sheet's cells
BYTE_ORDER_MARK = re.compile("\ufeff|\xef\xbb\xbf|")  # the second is UTF-8's, read as Latin-1


def check_same_layout(rectangles: list[Rectangle], table: Published | None, path: PathLike) -> None:
    if table is None or len(rectangles) > 1:
        raise InputError(
            "--same-layout writes back one file of cells. Name one, or leave the flag out."
        )
    if check_output(path, len(rectangles[0].sheet)) == ".parquet":
        raise InputError(f"Cannot write {path} in the input's own shape. Name a .csv or an .xlsx.")


def _places(rectangle: Rectangle, value: str) -> tuple[Array, Array]:
    """The row and the column of each figure, in the order of `Rectangle.unfolded`."""
    sheet, stub = rectangle.sheet, rectangle.stub
    rows = np.arange(len(stub)) if sheet.typed else stub.index.to_numpy() - 1
    columns = list(rectangle.across) or [c for c, n in rectangle.labels.items() if n == value]
    return rows.repeat(len(columns)), np.tile(columns, len(rows))


def write_same_layout(
    rectangle: Rectangle, layout: Layout, table: Published, filled: pd.DataFrame, path: PathLike
) -> None:
    """`filled` is `table` with its estimates."""
    sheet, suffix = rectangle.sheet, check_output(path)
    rows, columns = _places(rectangle, table.value)
    estimates, written = filled.iloc[:, -len(ADDED)].to_numpy(), filled[table.value].astype("str")
    figures = written[(table.status == Status.PUBLISHED) & (table.roles != Role.OTHER)]
    percent = bool(figures.str.contains("%").mean() > 0.5)

    def at(which: Array) -> dict[Place, float]:
        places = zip(rows[which].tolist(), columns[which].tolist(), strict=True)
        return dict(zip(places, estimates[which].tolist(), strict=True))

    gaps = at(is_filled(filled))
    with atomic_path(path) as temporary:
        if suffix != ".xlsx":
            point = _decimal_mark(sheet, layout, figures)
            texts = {p: f"{x:.15g}".replace(".", point) + "%" * percent for p, x in gaps.items()}
            if sheet.delimiter == "\t" or (sheet.delimiter and suffix != ".tsv"):
                content = _edited(sheet, layout, texts)
            else:
                content = _as_text(sheet, texts, DELIMITERS[suffix])
            packed = file_name(path).lower().endswith(".gz")
            temporary.write_bytes(gzip.compress(content, mtime=0) if packed else content)
        elif (original := _workbook(sheet)) is not None:
            from_one = {(row + 1, column + 1): x for (row, column), x in gaps.items()}
            spreadsheet.write_into(original, sheet.title, from_one, percent, temporary)
        else:
            plain = written.str.fullmatch(r"[-+\d\s.,'e%]*\d[\s%]*").to_numpy(bool)
            numbers = at(plain & np.isfinite(estimates)) | gaps
            lines = (
                (row, [column for column in range(len(row)) if (position, column) in gaps])
                for position, row in _rows(sheet, numbers)
            )
            spreadsheet.write_lines(lines, temporary)


def _decimal_mark(sheet: Sheet, layout: Layout, figures: pd.Series) -> str:
    """The decimal mark to write. Where no figure shows one, semicolons imply decimal commas."""
    unshown = sheet.delimiter == ";" and not figures.str.contains(r"\d[.,]\d").any()
    return "," if unshown and not layout.reasons.get("decimal") else layout.decimal or "."


def _content(sheet: Sheet) -> bytes:
    with opened(sheet.name, sheet.title) as file:
        return file.stream.read()


def _workbook(sheet: Sheet) -> io.BytesIO | None:
    """The source, if it is an .xlsx whose styles can be kept."""
    if sheet.typed or sheet.delimiter or sheet.title is None:
        return None
    content = io.BytesIO(_content(sheet))
    is_xlsx = (
        zipfile.is_zipfile(content) and "xl/workbook.xml" in zipfile.ZipFile(content).namelist()
    )
    return content if is_xlsx else None


def _edited(sheet: Sheet, layout: Layout, texts: Mapping[Place, str]) -> bytes:
    """A text file's own bytes but for some cells, so its encoding, quotes and line ends stay."""
    content, delimiter = _content(sheet), str(sheet.delimiter)
    encoding = lossless_encoding(content, layout.read_options)
    text, mark = content.decode(encoding), re.escape(delimiter)
    cell = re.compile(rf'(?: *"[^"]*(?:""[^"]*)*")?[^{mark}\r\n]*')
    record = re.compile(rf"{cell.pattern}(?:{mark}{cell.pattern})*(?:\r\n|\r|\n|\Z)")
    head = BYTE_ORDER_MARK.match(text)
    starts = [match.start() for match in record.finditer(text, head.end() if head else 0)]
    pieces, done = [], 0
    for (row, column), new in sorted(texts.items()):
        start = end = starts[row] - 1
        for _ in range(column + 1):
            match = cell.match(text, end + 1)
            assert match is not None  # it matches an empty cell too
            start, end = match.span()
        pieces += [text[done:start], f'"{new}"' if delimiter in new else new]
        done = end
    return "".join([*pieces, text[done:]]).encode(encoding)


def _rows(sheet: Sheet, changes: Mapping[Place, Any]) -> Iterator[tuple[int, list[Any]]]:
    yield from ((-1, list(row)) for row in sheet.headers)
    grid = sheet.cells.astype(object).to_numpy(object, na_value="").copy()
    for place, value in changes.items():
        grid[place] = value
    for position, row in enumerate(grid.tolist()):
        length = sheet.lengths.get(position + 1, len(row))
        yield position, row if any(row[length:]) else row[:length]


def _as_text(sheet: Sheet, texts: Mapping[Place, str], delimiter: str) -> bytes:
    """The sheet as new delimited text, with labels guarded so that no spreadsheet runs them."""
    text = io.StringIO()
    rows = ([re.sub(CALL, r"'\1", str(cell)) for cell in row] for _, row in _rows(sheet, texts))
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerows(row if any(row) else [] for row in rows)
    return text.getvalue().encode()
