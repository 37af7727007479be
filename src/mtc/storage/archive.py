"""The stored file: a zip of a JSON header, a JSON summary and one member for each array."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from mtc.runtime.atomic import atomic_path, real_path
from mtc.runtime.errors import InputError, unreadable
from mtc.runtime.limits import require_memory
from mtc.storage import schema
from mtc.storage.preview import describe
from mtc.storage.tree import Encoder, UnknownContent, decode

HEADER, SUMMARY = "header.json", "summary.json"
CHUNK_BYTES = 1 << 20
JSON_GROWTH = 10  # Python objects take about this many times the bytes of their JSON

# Whatever zipfile, NumPy, json or a dataclass raises on bytes that are not what was written.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError, TokenError),
    *(ValueError, TypeError, LookupError, ArithmeticError),
)


def save(obj: Any, path: str | os.PathLike[str]) -> None:
    """Store a tree of the dataclasses in `schema`, dicts, tuples, lists, arrays and scalars."""
    encoder = Encoder()
    root = encoder.encode(obj)
    stamp = {"format": "mtc", "version": schema.FORMAT_VERSION}
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        _write_json(archive, HEADER, stamp | {"root": root, "objects": encoder.objects})
        _write_json(archive, SUMMARY, describe(obj))
        for member, array in encoder.arrays.items():
            if array.dtype.hasobject:
                labels = [x.item() if isinstance(x, np.generic) else x for x in array.flat]
                _write_json(archive, member, {"shape": array.shape, "values": labels})
            else:
                with archive.open(zipfile.ZipInfo(member), "w", force_zip64=True) as stream:
                    npy.write_array(stream, array, allow_pickle=False)


def load(path: str | os.PathLike[str], expected_type: type | None = None) -> Any:
    """Read what `save` wrote. Only the classes in `schema` are built; nothing is executed."""
    with _opened(path) as (archive, header):
        _require_room(archive.infolist(), path)
        with _refusing_damage(path):
            obj = decode(schema.migrate(header), lambda member: _read_array(archive, member))
    if expected_type is not None and not isinstance(obj, expected_type):
        raise InputError(
            f"'{path}' holds a {type(obj).__name__}, not a {expected_type.__name__}. "
            "Check the path."
        )
    return obj


def read_summary(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The type, shape, density and first labels of what a file holds, without loading it."""
    with _opened(path) as (archive, header), _refusing_damage(path):
        return {**json.loads(archive.read(SUMMARY)), "format_version": header["version"]}


def _write_json(archive: zipfile.ZipFile, member: str, content: Any) -> None:
    # A bare ZipInfo carries no clock time, so equal objects give equal bytes.
    archive.writestr(zipfile.ZipInfo(member), json.dumps(content, allow_nan=False))


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[tuple[zipfile.ZipFile, schema.Header]]:
    foreign = InputError(f"'{path}' is not a file stored by mtc. Check the path.")
    try:
        with real_path(path).open("rb") as file:
            start = file.read(2)
    except OSError as error:
        raise unreadable(path, error) from None
    if not b"PK".startswith(start):
        raise foreign
    with _refusing_damage(path):
        archive = zipfile.ZipFile(real_path(path))
    with archive:
        if HEADER not in archive.namelist():
            raise foreign
        _require_room([i for i in archive.infolist() if i.filename in (HEADER, SUMMARY)], path)
        with _refusing_damage(path):
            header = json.loads(archive.read(HEADER))
        if not isinstance(header, dict) or header.get("format") != "mtc":
            raise foreign
        with _refusing_damage(path):
            if header["version"] > schema.FORMAT_VERSION:
                raise UnknownContent(f"format version {header['version']}")
        yield archive, header


@contextmanager
def _refusing_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except UnknownContent as content:
        raise InputError(
            f"'{path}' was written by a newer mtc: this one does not know {content}. Upgrade mtc."
        ) from None
    except _DAMAGE as error:
        raise unreadable(path, error) from error


def _require_room(members: list[zipfile.ZipInfo], path: str | os.PathLike[str]) -> None:
    size = sum(m.file_size * (JSON_GROWTH if m.filename.endswith(".json") else 1) for m in members)
    require_memory(size, f"Loading '{path}'", "Open it on a larger machine.")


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
