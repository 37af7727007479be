"""Opening a file: through any compression or archive, to its format. Its content tells which."""

import bz2
import errno
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

import pyarrow as pa

from mtc.runtime.errors import InputError, unknown_name
from mtc.runtime.places import open_binary
from mtc.tables.reading.files import NOT_DATA
from mtc.tables.reading.table import examples, quoted

DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
WORKBOOK_MEMBERS = {"[Content_Types].xml", "xl/workbook.xml", "content.xml"}
FORMATS = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1",
    "json-stat": rb'\s*\{\s*"',
    "pc-axis": rb"\s*(CHARSET|AXIS-VERSION|CODEPAGE|LANGUAGE|CREATION-DATE|DECIMALS|MATRIX|TITLE"
    rb"|SUBJECT-AREA|SUBJECT-CODE|STUB)\s*=",
}


class Opened(NamedTuple):
    """`format` is one of FORMATS, or text. `member` names the file that an archive held."""

    stream: IO[bytes]
    format: str
    member: str | None


@contextmanager
def opened(name: str, member: str | None) -> Iterator[Opened]:
    """Open and unpack a file. Faults that show only while it is read become InputErrors too."""
    try:
        with ExitStack() as stack:
            yield _unpacked(stack.enter_context(open_binary(name)), name, member, stack)
    except FileNotFoundError:
        raise InputError(f"{name} does not exist. Check the path.") from None
    except (*DAMAGE, pa.ArrowException) as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise InputError(f"{name} cannot be read: {error.strerror}. Check the path.") from None
        raise InputError(f"{name} is truncated or damaged ({error}). Get a whole copy.") from None


def _unpacked(stream: IO[bytes], name: str, member: str | None, stack: ExitStack) -> Opened:
    head = stream.read(256)
    stream.seek(0)
    for mark, decompress in COMPRESSIONS.items():
        if re.match(mark, head):
            return _unpacked(stack.enter_context(decompress(stream)), name, member, stack)
    if head.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(stream)
        if not WORKBOOK_MEMBERS & {*archive.namelist()}:
            chosen, named = _member(archive, name, member)
            try:
                inner = stack.enter_context(archive.open(chosen))
            except RuntimeError:  # a password, or a compression that Python lacks
                raise InputError(f"{name} cannot be opened here. Unpack it first.") from None
            return _unpacked(inner, name, None, stack)._replace(member=chosen if named else None)
        stream.seek(0)
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")  # whatever its encoding
    formats = (f for f, mark in FORMATS.items() if re.match(mark, head) or re.match(mark, text))
    return Opened(stream, next(formats, "text"), None)


def _member(archive: zipfile.ZipFile, name: str, wanted: str | None) -> tuple[str, bool]:
    """The archive's file to read, and whether `wanted` chose it, and so names no worksheet."""
    members = [each for each in archive.namelist() if not NOT_DATA.search(each)]
    members = members or [each for each in archive.namelist() if each.endswith(".json")]
    if len(members) == 1:
        return members[0], False
    if members and wanted is not None:
        if not (named := [each for each in members if wanted in (each, PurePosixPath(each).name)]):
            raise InputError(f"{name}: {unknown_name('file', wanted, members)}")
        return named[0], True
    largest = max(members, key=lambda each: archive.getinfo(each).file_size, default=None)
    raise InputError(
        f"{name} holds {len(members)} tables ({examples(members)}). Name one in the read setting "
        "'sheet'." + (f" For example: --sheet {quoted(largest)}" if largest else "")
    )
