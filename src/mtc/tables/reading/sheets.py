"""Any supported source as sheets."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from mtc.runtime.errors import InputError
from mtc.runtime.limits import require_memory
from mtc.tables.reading import cubes, decoding
from mtc.tables.reading.containers import opened
from mtc.tables.reading.delimited import read_grid
from mtc.tables.reading.files import files_of
from mtc.tables.reading.frames import as_frame
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.sheet import Sheet
from mtc.tables.reading.workbook import Workbook

CUBES = {"json-stat": cubes.read_json_stat, "pc-axis": cubes.read_pc_axis}


class Document(NamedTuple):
    """A file or a frame. A workbook has only `book`, unless a setting names its sheet."""

    sheet: Sheet | None
    book: Workbook | None = None
    labels: Mapping[str, str] = {}


def documents(source: Any, options: ReadOptions, name: str) -> Iterator[Document]:
    """A document for each file. `name` stands for a DataFrame in messages."""
    if isinstance(source, Sheet):
        yield Document(source)
    elif (frame := as_frame(source)) is not None:
        yield Document(Sheet.of_frame(name, frame))
    else:
        paths = source if isinstance(source, list | tuple) else [source]
        if not paths or not all(isinstance(each, str | os.PathLike) for each in paths):
            raise InputError(f"{name} must be a DataFrame or a path, not {type(source).__name__}.")
        for file, labels in files_of(paths):
            yield _document(file, options)._replace(labels=labels)


def _document(name: str, options: ReadOptions) -> Document:
    with opened(name, options.sheet) as (stream, kind, member):
        if kind == "workbook":
            book = Workbook(stream.read(), name, options.decimal or ".")
            wanted = None if member else options.sheet
            return Document(None if wanted is None else book.sheet(book.find(wanted)), book)
        if kind == "parquet":
            sheet = _parquet(stream, name)
        elif kind in CUBES:
            text = b"".join(chunk for chunk, _ in decoding.chunks(stream, name, options))
            sheet = CUBES[kind](text.decode(), name)
        else:
            sheet = read_grid(stream, name, options)
    return Document(replace(sheet, title=member))


def _parquet(stream: Any, name: str) -> Sheet:
    from pyarrow import parquet

    file = parquet.ParquetFile(stream)
    size = 16 * file.metadata.num_rows * file.metadata.num_columns
    require_memory(size, f"Reading {name}", "Drop rows or columns you do not need.")
    sheet = Sheet.of_frame(name, file.read().to_pandas(date_as_object=False))
    return replace(sheet, cells=sheet.cells.set_axis(range(1, len(sheet) + 1)))
