"""The stored file: a zip of a JSON header, a JSON summary and one member for each array or page."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from mtc.core.tabulated import Pages, Spooled
from mtc.runtime.errors import InputError, unreadable
from mtc.runtime.limits import require_memory
from mtc.storage import schema
from mtc.storage.preview import describe
from mtc.storage.tree import Encoder, Types, UnknownContent, decode

HEADER, SUMMARY = "header.json", "summary.json"
CHUNK_BYTES = 1 << 20
JSON_GROWTH = 10  # Python objects take about this many times the bytes of their JSON

# Whatever zipfile, NumPy, json or a dataclass raises on bytes that are not what was written.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError, TokenError),
    *(ValueError, TypeError, LookupError, ArithmeticError),
)


def write(obj: Any, path: Path, types: Types) -> None:
    encoder = Encoder(types)
    root = encoder.encode(obj)
    stamp = {"format": "mtc", "version": schema.FORMAT_VERSION}
    with zipfile.ZipFile(path, "w") as archive:
        _write_json(archive, HEADER, stamp | {"root": root, "objects": encoder.objects})
        _write_json(archive, SUMMARY, describe(obj))
        for member, array in encoder.arrays.items():
            if array.dtype.hasobject:
                labels = [x.item() if isinstance(x, np.generic) else x for x in array.flat]
                _write_json(archive, member, {"shape": array.shape, "values": labels})
            else:
                with archive.open(zipfile.ZipInfo(member), "w", force_zip64=True) as stream:
                    npy.write_array(stream, array, allow_pickle=False)
        for folder, pages in encoder.pages.items():
            for index in range(len(pages)):
                archive.writestr(zipfile.ZipInfo(f"{folder}/{index}"), pages[index])


def read(file: IO[bytes], name: object, types: Types) -> Any:
    """Nothing in the result needs the file any more."""
    archive, header = _archive(file, name)
    _require_room([m for m in archive.infolist() if not m.filename.startswith("pages/")], name)
    with _refusing_damage(name):
        return decode(header, types, partial(_read_array, archive), partial(_read_pages, archive))


def read_summary(file: IO[bytes], name: object) -> dict[str, Any]:
    archive, header = _archive(file, name)
    with _refusing_damage(name):
        return {**json.loads(archive.read(SUMMARY)), "format_version": header["version"]}


def _write_json(archive: zipfile.ZipFile, member: str, content: Any) -> None:
    # A bare ZipInfo carries no clock time, so equal objects give equal bytes.
    archive.writestr(zipfile.ZipInfo(member), json.dumps(content, allow_nan=False))


def _archive(file: IO[bytes], name: object) -> tuple[zipfile.ZipFile, schema.Header]:
    foreign = InputError(f"'{name}' is not a file stored by mtc. Check the path.")
    if not b"PK".startswith(file.read(2)):
        raise foreign
    with _refusing_damage(name):
        archive = zipfile.ZipFile(file)
    if HEADER not in archive.namelist():
        raise foreign
    _require_room([i for i in archive.infolist() if i.filename in (HEADER, SUMMARY)], name)
    with _refusing_damage(name):
        header = json.loads(archive.read(HEADER))
    if not isinstance(header, dict) or header.get("format") != "mtc":
        raise foreign
    with _refusing_damage(name):
        if header["version"] > schema.FORMAT_VERSION:
            raise UnknownContent(f"format version {header['version']}")
    return archive, header


@contextmanager
def _refusing_damage(path: object) -> Iterator[None]:
    try:
        yield
    except UnknownContent as content:
        raise InputError(
            f"'{path}' was written by a newer mtc: this one does not know {content}. Upgrade mtc."
        ) from None
    except InputError:
        raise
    except _DAMAGE as error:
        raise unreadable(path, error) from error


def _require_room(members: list[zipfile.ZipInfo], path: object) -> None:
    size = sum(m.file_size * (JSON_GROWTH if m.filename.endswith(".json") else 1) for m in members)
    require_memory(size, f"Loading '{path}'", "Open it on a larger machine.")


def _read_pages(archive: zipfile.ZipFile, folder: str, count: int) -> Pages:
    return Spooled(archive.read(f"{folder}/{index}") for index in range(count))


def _read_array(archive: zipfile.ZipFile, member: str) -> np.ndarray:
    if member.endswith(".json"):
        content = json.loads(archive.read(member))
        return np.fromiter(content["values"], object).reshape(content["shape"])
    with archive.open(member) as stream:
        return _read_npy(stream, archive.getinfo(member).file_size)


def _read_npy(stream: IO[bytes], size: int) -> np.ndarray:
    """Fill the array in place, once its declared shape is known to match the member's size."""
    first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, fortran_order, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError("an array holds pickled objects")
    if math.prod(shape) * dtype.itemsize != size - stream.tell():
        raise ValueError("an array is not the size it declares")
    flat = np.empty(math.prod(shape), dtype)
    raw = flat.view(np.uint8)
    for start in range(0, len(raw), CHUNK_BYTES):
        piece = raw[start : start + CHUNK_BYTES]
        piece.data[:] = stream.read(len(piece))
    return flat.reshape(shape, order="F" if fortran_order else "C")
