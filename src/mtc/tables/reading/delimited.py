"""Streaming a text file, through PyArrow wherever it is well formed."""

import codecs
import csv
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, AnyStr

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from mtc.runtime.errors import InputError
from mtc.tables.reading import layout
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.table import Table

CHUNK_BYTES = 1 << 25
EDGE_BYTES = 1 << 16  # how much of the file's end can be notes
QUOTED_LINES = 1000  # in one cell; a longer quotation was never closed
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has no long runs of accented letters, and no symbols inside its words.
NOT_WESTERN = re.compile(
    rb"[\x80-\x9f\xa1-\xff]{4}|[\x81\x8d\x8f\x90\x9d]"
    rb"|[A-Za-z][\x80\x82-\x84\x86-\x89\xa1-\xa8\xac\xaf\xb1\xb3\xb6\xb8\xb9\xbc-\xbf][a-z]"
)


def _declared_encoding(head: bytes, options: ReadOptions) -> str | None:
    """What a byte-order mark, the settings or the zero bytes of UTF-16 say."""
    if head.startswith(codecs.BOM_UTF8):
        return None
    marked = next((encoding for mark, encoding in MARKS if head.startswith(mark)), None)
    if marked or options.encoding:
        return marked or options.encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _to_utf8(chunk: bytes, name: str, first_row: int) -> bytes:
    """Bytes of an undeclared encoding: UTF-8 or, failing that, Windows-1252."""
    if chunk.isascii():
        return chunk
    try:
        chunk.decode()
    except UnicodeDecodeError as error:
        position = error.start
    else:
        return chunk
    strange = NOT_WESTERN.search(chunk)
    text = chunk.decode(errors="replace")
    invalid = text.count("\ufffd")
    mostly_utf8 = len(text) - len(text.encode("ascii", "ignore")) >= 2 * invalid
    if not strange and not mostly_utf8:
        return chunk.decode("cp1252").encode()
    row = first_row + chunk.count(b"\n", 0, position)
    if mostly_utf8:
        raise InputError(
            f"{name}, row {row}: broken UTF-8. The file is truncated or mixes encodings: save "
            "it again, or set the read setting 'encoding'."
        )
    from charset_normalizer import from_bytes  # slow to import

    guess = from_bytes(chunk[max(0, position - 1000) : position + EDGE_BYTES]).best()
    raise InputError(
        f"{name}, row {row}: the text is neither UTF-8 nor Windows-1252. Set the read setting "
        f"'encoding'{f' (it may be {guess.encoding})' if guess else ''}."
    )


def _chunks(stream: IO[bytes], name: str, options: ReadOptions) -> Iterator[tuple[bytes, bool]]:
    """Whole rows as UTF-8 with plain line ends, and whether they are the last."""
    row, encoding = 1, None
    try:
        encoding = _declared_encoding(head := stream.read(4096), options)
        stream.seek(0)
        for piece, last in _pieces(stream, encoding, b"\n" in head):
            chunk = piece if encoding else _to_utf8(piece, name, row)
            if (zero := chunk.find(b"\0")) >= 0:
                row += chunk.count(b"\n", 0, zero)
                raise InputError(
                    f"{name}, row {row}: binary data. The file is damaged, or is not a "
                    "table in CSV, Parquet or Excel form."
                )
            yield chunk.removeprefix(codecs.BOM_UTF8), last
            row += 0 if last else chunk.count(b"\n")
    except UnicodeError:
        raise InputError(
            f"{name}, from row {row} on: not valid {encoding}. The file is truncated, or the "
            "read setting 'encoding' must name another encoding."
        ) from None
    except DAMAGE as error:
        raise InputError(
            f"{name} is truncated or damaged from row {row} on ({error}). Get a whole copy."
        ) from None


def _pieces(stream: IO[bytes], encoding: str | None, fed: bool) -> Iterator[tuple[bytes, bool]]:
    """Text that is `fed` with newlines and needs no decoding is read as bytes, which is quicker."""
    if fed and not encoding:
        for piece, last in _whole_rows(stream, b'"'):
            ended = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in piece else piece
            yield ended, last
        return
    # Latin-1 passes bytes through unchanged, while line ends are translated.
    with io.TextIOWrapper(stream, encoding or "latin-1") as text:
        for rows, last in _whole_rows(text, '"'):
            yield rows.encode("utf-8" if encoding else "latin-1"), last


def _whole_rows(stream: IO[AnyStr], quote: AnyStr) -> Iterator[tuple[AnyStr, bool]]:
    ahead = stream.read(EDGE_BYTES)
    while ahead:
        parts = [ahead, stream.read(CHUNK_BYTES), stream.readline()]
        if sum(part.count(quote) for part in parts if quote in part) % 2:
            for _ in range(QUOTED_LINES):
                parts.append(stream.readline())
                if parts[-1].count(quote) % 2:
                    break
        ahead = stream.read(EDGE_BYTES)
        if last := len(ahead) < EDGE_BYTES:
            parts.append(ahead)
            ahead = ahead[:0]
        yield quote[:0].join(parts), last


def read_delimited(
    stream: IO[bytes], name: str, options: ReadOptions, numeric: Callable[[str], bool]
) -> Iterator[Table]:
    """Batches of rows. `numeric` columns are float32 where that is plain; all else is text."""
    names: list[str] = []
    footer: tuple[str, ...] = ()
    for chunk, last in _chunks(stream, name, options):
        if not names:
            if not chunk or chunk.isspace():
                break
            head = chunk[: 1 << 20].decode(errors="ignore")
            delimiter = options.delimiter or layout.find_delimiter(head, name)
            rows = layout.sample_rows(
                head, delimiter, layout.SAMPLE_ROWS + (options.header_row or 0)
            )
            at = layout.find_header(rows, name, options)
            quoted = all(re.fullmatch(r"'.*'", cell.strip()) for cell in rows[at])
            header = _unwrap(pd.Series(rows[at], dtype="str"), quoted)
            names = layout.header_names(header.tolist(), name)
            plain = delimiter == "," and options.decimal != "," and not options.missing
            types = {n: pa.float32() if plain and numeric(n) else pa.large_string() for n in names}
            lines = at + 1 + sum(cell.count("\n") for row in rows[: at + 1] for cell in row)
            chunk = b"".join(chunk.split(b"\n", lines)[lines:])
            row = at + 2
        if last:
            chunk, footer = _without_notes(chunk, delimiter, len(names))
        frame = _parse_fast(chunk, delimiter, types, row)
        if frame is None:
            rows = _parse_slowly(chunk, delimiter, name, row)
            frame = layout.to_frame(rows, row, names, name)
            row += len(rows)
        else:
            row += len(frame)
        frame = layout.drop_filler(frame)
        if b"'" in chunk or b"=" in chunk:
            for column in [each for each in names if frame[each].dtype == "str"]:
                frame[column] = _unwrap(frame[column], quoted)
        yield Table(name, frame, options, untyped=True, delimiter=delimiter, footer=footer)
    if not names:
        raise InputError(f"{name} is empty: row 1 should hold the column names.")


def _unwrap(cells: pd.Series, quoted: bool) -> pd.Series:
    """Undo single quotes around every cell, and the guards that keep text from spreadsheets."""
    if not cells.str.startswith(("'", '="')).any():
        return cells
    if quoted:
        return cells.str.replace(r"^'(.*)'\s*$", r"\1", regex=True)
    cells = cells.str.replace(r'^="([^"]*)"$', r"\1", regex=True)
    return cells.str.replace(layout.GUARDED, r"\1", regex=True)


def _without_notes(chunk: bytes, delimiter: str, width: int) -> tuple[bytes, tuple[str, ...]]:
    """The rows, and the notes below them."""
    ended = chunk.endswith(b"\n")
    start = chunk.rfind(b"\n", 0, max(0, len(chunk) - EDGE_BYTES)) + 1
    if not (edge := chunk[start:].rstrip(b"\n\x1a")) and start:
        return _without_notes(chunk.rstrip(b"\n\x1a") + b"\n" * ended, delimiter, width)
    reader = layout.split_rows(edge.decode(), delimiter)
    try:
        rows, ends = [], [0]
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        return chunk[:start] + edge + b"\n", ()
    notes = layout.count_notes(rows, width, ended)
    if any("\n" in cell and delimiter in cell for row in rows[len(rows) - notes :] for cell in row):
        notes = 0  # an open quotation has swallowed rows
    if not notes and chunk[start:] == edge + b"\n":
        return chunk, ()  # as copying a large chunk takes time
    lines = edge.split(b"\n")[: ends[len(rows) - notes]]
    footer = tuple(delimiter.join(row).strip(f"{delimiter} ") for row in rows[len(rows) - notes :])
    return chunk[:start] + b"".join(line + b"\n" for line in lines), footer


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


def _parse_slowly(chunk: bytes, delimiter: str, name: str, first_row: int) -> list[layout.Row]:
    rows: list[layout.Row] = []
    try:
        # The added row comes back on its own only if every quotation was closed.
        rows.extend(layout.split_rows(chunk.decode().removesuffix("\n") + "\nend", delimiter))
        if rows.pop() == ["end"]:
            return rows
    except csv.Error:
        pass
    raise InputError(
        f"{name}, row {first_row + len(rows)}: a quotation is never closed. The file may be "
        "truncated; otherwise add the missing quote."
    )
