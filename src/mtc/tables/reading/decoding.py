"""The text of a file as UTF-8, in chunks of whole rows."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO, AnyStr

from mtc.runtime.errors import InputError
from mtc.tables.reading.containers import DAMAGE
from mtc.tables.reading.options import ReadOptions

CHUNK_BYTES = 1 << 25
EDGE_BYTES = 1 << 16  # how much of the file's end can be notes
QUOTED_LINES = 1000  # in one cell; a longer quotation was never closed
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


def lossless_encoding(content: bytes, options: ReadOptions) -> str:
    """An encoding in which the file decodes and encodes to the same bytes, its mark included."""
    encoding = codecs.lookup(_declared_encoding(content[:4096], options) or "latin-1").name
    if encoding in ("utf-16", "utf-32"):
        big = content.startswith((codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE))
        return f"{encoding}-{'be' if big else 'le'}"
    return encoding.removesuffix("-sig")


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


def chunks(stream: IO[bytes], name: str, options: ReadOptions) -> Iterator[tuple[bytes, bool]]:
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
    """Pieces of whole rows, and whether each is the last. Text that has line feeds (`fed`) and
    needs no decoding is read as bytes, which is quicker."""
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
