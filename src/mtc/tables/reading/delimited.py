"""Streaming a text file, through PyArrow wherever it is well formed."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from typing import IO

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from mtc.runtime.errors import InputError
from mtc.runtime.limits import require_memory
from mtc.tables.reading import decoding, header
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.sheet import Sheet
from mtc.tables.reading.table import Table


def read_delimited(
    stream: IO[bytes], name: str, options: ReadOptions, numeric: Callable[[str], bool]
) -> Iterator[Table]:
    """Batches of rows. `numeric` columns are float32 where that is plain; all else is text."""
    names: list[str] = []
    for chunk, last in decoding.chunks(stream, name, options):
        if not names:
            if not chunk or chunk.isspace():
                break
            head = chunk[: 1 << 20].decode(errors="ignore")
            delimiter = options.delimiter or header.find_delimiter(head, name)
            rows = header.sample_rows(
                head, delimiter, header.SAMPLE_ROWS + (options.header_row or 0)
            )
            at = header.find_header(rows, name, options)
            quoted = all(re.fullmatch(r"'.*'", cell.strip()) for cell in rows[at])
            names = header.header_names(_unwrap(pd.Series(rows[at], dtype="str"), quoted), name)
            plain = delimiter == "," and options.decimal != "," and not options.missing
            types = {n: pa.float32() if plain and numeric(n) else pa.large_string() for n in names}
            lines = at + 1 + sum(cell.count("\n") for row in rows[: at + 1] for cell in row)
            chunk = b"".join(chunk.split(b"\n", lines)[lines:])
            row = at + 2
        if last:
            chunk = _without_notes(chunk, delimiter, len(names))
        frame = _parse_fast(chunk, delimiter, types, row)
        if frame is None:
            rows = _parse_slowly(chunk, delimiter, name, row)
            frame = header.to_frame(rows, row, names, name)
            row += len(rows)
        else:
            row += len(frame)
        frame = header.drop_filler(frame)
        if b"'" in chunk or b"=" in chunk:
            for column in [each for each in names if frame[each].dtype == "str"]:
                frame[column] = _unwrap(frame[column], quoted)
        yield Table(name, frame, options, untyped=True, delimiter=delimiter)
    if not names:
        raise InputError(f"{name} is empty: row 1 should hold the column names.")


def read_grid(stream: IO[bytes], name: str, options: ReadOptions) -> Sheet:
    """Every row as it stands, titles and notes among them."""
    frames: list[pd.DataFrame] = []
    lengths: dict[int, int] = {}
    row, ended = 1, True
    for chunk, last in decoding.chunks(stream, name, options):
        if not frames:
            if not chunk or chunk.isspace():
                break
            head = chunk[: 1 << 20].decode(errors="ignore")
            delimiter = options.delimiter or header.find_delimiter(head, name)
            sample = header.sample_rows(head, delimiter)
            width, _ = header.usual_width(sample)
            full = [cell for each in sample if len(each) == width for cell in each]
            quoted = all(re.fullmatch(r"'.*'", cell.strip()) for cell in full[:width])
        if last:
            ended, chunk = chunk.endswith(b"\n"), chunk.rstrip(b"\n\x1a") + b"\n"
        for frame in _parse_ragged(chunk, delimiter, width, name, row, lengths):
            if b"'" in chunk or b"=" in chunk:
                frame = frame.apply(_unwrap, quoted=quoted)
            frames.append(frame)
            row += len(frame)
        require_memory(3 * len(chunk) * len(frames), f"Reading {name}", "Give a 'scheduler'.")
    if not frames:
        raise InputError(f"{name} is empty: row 1 should hold the column names.")
    cells = pd.concat(frames, ignore_index=True)
    if len({frame.shape[1] for frame in frames}) > 1:
        cells = cells.fillna("")
    cells.index += 1
    return Sheet(name, cells, delimiter=delimiter, lengths=lengths, ended=ended)


def _parse_ragged(
    chunk: bytes, delimiter: str, width: int, name: str, row: int, lengths: dict[int, int]
) -> Iterator[pd.DataFrame]:
    """Frames from rows of unequal length, which are noted in `lengths`. Titles and notes lie at the
    ends, so the middle may still be regular."""
    types = {str(position): pa.large_string() for position in range(width)}
    if width and (frame := _parse_fast(chunk, delimiter, types, row)) is not None:
        yield frame.set_axis(range(width), axis=1)
        return
    edge = decoding.EDGE_BYTES
    cuts = (
        [_row_end(chunk, at) for at in (edge, len(chunk) - edge)] if len(chunk) > 4 * edge else []
    )
    for index, (start, stop) in enumerate(itertools.pairwise([0, *cuts, len(chunk)])):
        frame = _parse_fast(chunk[start:stop], delimiter, types, row) if index == 1 else None
        if frame is None:
            rows = _parse_slowly(chunk[start:stop], delimiter, name, row) if start < stop else []
            lengths.update((row + n, len(r)) for n, r in enumerate(rows) if r and len(r) != width)
            frame = Sheet.of_rows(name, rows).cells
        yield frame.set_axis(range(frame.shape[1]), axis=1)
        row += len(frame)


def _row_end(chunk: bytes, start: int) -> int:
    """The next line end that lies in no quotation."""
    end, quotes = start, chunk.count(b'"', 0, start)
    while next_end := chunk.find(b"\n", end) + 1:
        if (quotes := quotes + chunk.count(b'"', end, next_end)) % 2 == 0:
            return next_end
        end = next_end
    return len(chunk)


def _unwrap(cells: pd.Series, quoted: bool) -> pd.Series:
    """Undo single quotes around every cell, and the guards that keep text from spreadsheets."""
    if not cells.str.startswith(("'", '="')).any():
        return cells
    if quoted:
        return cells.str.replace(r"^'(.*)'\s*$", r"\1", regex=True)
    cells = cells.str.replace(r'^="([^"]*)"$', r"\1", regex=True)
    return cells.str.replace(header.GUARDED, r"\1", regex=True)


def _without_notes(chunk: bytes, delimiter: str, width: int) -> bytes:
    ended = chunk.endswith(b"\n")
    start = chunk.rfind(b"\n", 0, max(0, len(chunk) - decoding.EDGE_BYTES)) + 1
    if not (edge := chunk[start:].rstrip(b"\n\x1a")) and start:
        return _without_notes(chunk.rstrip(b"\n\x1a") + b"\n" * ended, delimiter, width)
    reader = header.split_rows(edge.decode(), delimiter)
    try:
        rows, ends = [], [0]
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        return chunk[:start] + edge + b"\n"
    notes = header.count_notes(rows, width, ended)
    if any("\n" in cell and delimiter in cell for row in rows[len(rows) - notes :] for cell in row):
        notes = 0  # an open quotation has swallowed rows
    if not notes and chunk[start:] == edge + b"\n":
        return chunk  # as copying a large chunk takes time
    lines = edge.split(b"\n")[: ends[len(rows) - notes]]
    return chunk[:start] + b"".join(line + b"\n" for line in lines)


def _parse_fast(
    chunk: bytes, delimiter: str, types: dict[str, pa.DataType], first_row: int
) -> pd.DataFrame | None:
    quotes = b'"' in chunk
    if quotes and (chunk.count(b'"') % 2 or f'{delimiter} "'.encode() in chunk or b'\n "' in chunk):
        return None
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(chunk),
            arrow_csv.ReadOptions(column_names=list(types), block_size=1 << 21),
            arrow_csv.ParseOptions(
                delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=quotes
            ),
            arrow_csv.ConvertOptions(column_types=types, null_values=[""], check_utf8=False),
        )
    except pa.ArrowInvalid:
        texts = dict.fromkeys(types, pa.large_string())
        return None if types == texts else _parse_fast(chunk, delimiter, texts, first_row)
    frame = table.to_pandas()
    frame.index = pd.RangeIndex(first_row, first_row + len(frame))
    return frame


def _parse_slowly(chunk: bytes, delimiter: str, name: str, first_row: int) -> list[header.Row]:
    rows: list[header.Row] = []
    try:
        # The added row comes back on its own only if every quotation was closed.
        rows.extend(header.split_rows(chunk.decode().removesuffix("\n") + "\nend", delimiter))
        if rows.pop() == ["end"]:
            return rows
    except csv.Error:
        pass
    raise InputError(
        f"{name}, row {first_row + len(rows)}: a quotation is never closed. The file may be "
        "truncated; otherwise add the missing quote."
    )
