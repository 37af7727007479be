"""A text file as ranges of whole lines, each of which the reader of one machine can parse alone."""

import io
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, NamedTuple

import numpy as np

from mtc.runtime.errors import InputError
from mtc.tables.detection.questions import Questions
from mtc.tables.detection.sources import Source
from mtc.tables.detection.spread import Context
from mtc.tables.layout.layout import Layout
from mtc.tables.layout.unfolding import Rectangle, heading_rows
from mtc.tables.reading.containers import opened
from mtc.tables.reading.decoding import EDGE_BYTES, lossless_encoding
from mtc.tables.reading.delimited import read_grid
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.sheet import Sheet

BY_ROWS_ABOVE = "its labels depend on the rows above them"
NOT_LONG = "it does not have one row for each cell"


class NotForWorkers(Exception):
    """A table that can only be read whole. `reason` continues "The client read it, as"."""

    def __init__(self, reason: str, key: str | None = None) -> None:
        super().__init__(reason, key)
        self.reason, self.key = reason, key  # a coarse table's name, or None for the observed one


@dataclass(frozen=True, eq=False)
class Lines:
    path: str
    labels: dict[str, str]  # from the names of folders
    span: range  # of bytes
    rows: range  # their numbers in the file
    number: int  # of the file
    head: bytes  # the titles and the header
    layout: Layout

    def rectangle(self) -> Rectangle:
        """As if the file had no other figures."""
        with open(self.path, "rb") as file:  # noqa: PTH123
            file.seek(self.span.start)
            content = self.head + file.read(len(self.span))
        sheet = read_grid(io.BytesIO(content), self.path, self.layout.read_options)
        last = self.head.count(b"\n") + len(self.rows)
        return Rectangle(sheet, replace(self.layout, last_row=last, stop_at=""))

    def read(self) -> Sheet:
        table = self.rectangle()
        numbers = table.body.index + self.rows.start - (table.layout.first_row or 1)
        return Sheet(
            self.path, table.body.set_axis(numbers), tuple(table.header),
            delimiter=table.sheet.delimiter, labels=self.labels,
        )  # fmt: skip


class TextFile(NamedTuple):
    """`layout` says where its table lies, and `around` has its titles, legend and notes."""

    partitions: list[Lines]
    layout: Layout
    around: list[str]
    notes: list[str]


def cut_text(
    path: str, name: str, labels: dict[str, str], number: int, given: Layout,
    options: ReadOptions, size: int,
) -> TextFile:  # fmt: skip
    """Into ranges of about `size` bytes. The file's two ends show where its table lies."""
    with opened(path, options.sheet) as (stream, kind, _), open(path, "rb") as file:  # noqa: PTH123
        start = file.read(EDGE_BYTES)
        if kind != "text" or stream.read(EDGE_BYTES) != start:
            raise NotForWorkers("workers read only Parquet, and text that is not compressed")
        if "\n".encode(lossless_encoding(start, given.read_options)) != b"\n":
            raise NotForWorkers("its encoding does not let it be cut at line ends")
        if given.last_row:
            raise NotForWorkers("its layout names its last row")
        file.seek(0)
        try:
            source, notes = _ends(file, name, given, options)
            ends = source.rectangles[0]
            layout = replace(ends.layout, delimiter=ends.sheet.delimiter)
            file.seek(0)
            head = b"".join(file.readline() for _ in range((layout.first_row or 1) - 1))
            _count_lines(head)
            if not len(ends.body):
                raise NotForWorkers(f"{name} has no rows")
            below, row = len(ends.sheet) - int(ends.body.index[-1]), head.count(b"\n") + 1
            partitions = []
            for span, count, last in _spans(file, size):
                rows = range(row, row := row + count - below * last)
                partitions.append(Lines(path, labels, span, rows, number, head, layout))
                _check(partitions[-1], below * last)
        except InputError:  # it would name the row by its place in a range
            raise NotForWorkers("not all of its rows are alike") from None
    if below or min(layout.header_rows or [1]) > 1:
        notes.append(f"{name}: the titles and notes around the table are set aside.")
    last_row = row - 1 if layout.last_row else 0
    return TextFile(partitions, replace(layout, last_row=last_row), source.lines, notes)


def _ends(
    file: IO[bytes], name: str, given: Layout, options: ReadOptions
) -> tuple[Source, list[str]]:
    head = file.read(4 * EDGE_BYTES) + file.readline(EDGE_BYTES)
    if (tail := file.seek(0, io.SEEK_END) - 2 * EDGE_BYTES) > len(head):
        file.seek(tail)
        file.readline()
    else:
        file.seek(len(head))
    _count_lines(content := head + file.read())
    sheet, notes = read_grid(io.BytesIO(content), name, given.read_options), list[str]()
    source = Source.of(name, sheet, given, options, notes, questions := Questions())
    source.with_columns(Context(), options.wide, ())
    layout, header = source.layout, source.rectangles[0].header
    if questions.sentences:
        raise NotForWorkers("it holds several tables")
    if layout.sections or layout.fill_down:
        raise NotForWorkers(BY_ROWS_ABOVE)
    if len(header) > 1:
        raise NotForWorkers(NOT_LONG)
    if not all(header[0]):
        raise NotForWorkers("one of its columns has no name")
    return source, notes


def _spans(file: IO[bytes], size: int) -> Iterator[tuple[range, int, bool]]:
    """From where the file stands: bytes, their lines, and whether they are the last.

    The last range is long enough to hold any notes.
    """
    start, end = file.tell(), file.seek(0, io.SEEK_END)
    file.seek(start)
    while content := file.read(size) + file.readline():
        if last := end - file.tell() < 2 * EDGE_BYTES:
            content = (content + file.read()).rstrip(b"\r\n\x1a") + b"\n"
        yield range(start, start := file.tell()), _count_lines(content), last


def _count_lines(content: bytes) -> int:
    if b'"' in content:
        codes = np.frombuffer(content, np.uint8)
        quotes, ends = (np.flatnonzero(codes == ord(mark)) for mark in '"\n')
        if (np.searchsorted(quotes, ends) % 2).any():
            raise NotForWorkers("a quotation in it runs over the end of a line")
    if content.count(b"\r") != content.count(b"\r\n"):
        raise NotForWorkers("some of its lines end in a carriage return alone")
    return content.count(b"\n")


def _check(lines: Lines, below: int) -> None:
    """An empty row or a heading would change how the rows below it are read."""
    table = lines.rectangle()
    table.check_lengths()
    cells = table.sheet.cells.iloc[(table.layout.first_row or 1) - 1 : table.last_row]
    empty = (cells.drop(index=table.body.index) == "").all(axis=1).any()
    whole = len(table.sheet) == lines.head.count(b"\n") + len(lines.rows) + below
    if empty or not whole or not all(table.header[0]) or heading_rows(table.body, []).any():
        raise NotForWorkers("it has empty rows, headings or notes among its figures")
