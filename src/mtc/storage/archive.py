"""Saving and loading, by path or URL."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from mtc.runtime.atomic import atomic_path
from mtc.runtime.errors import InputError, unreadable
from mtc.runtime.paths import PathLike
from mtc.runtime.places import open_binary
from mtc.storage import container, schema
from mtc.storage.stitched import Stitched


def stored_types(version: int = schema.FORMAT_VERSION) -> dict[str, type]:
    """Those of the schema, and `Stitched`, whose pages are files that hold those."""
    return schema.stored_types(version) | ({Stitched.__name__: Stitched} if version > 1 else {})


def save(obj: Any, path: PathLike) -> None:
    """Store a tree of the dataclasses in `schema`, dicts, tuples, lists, arrays and scalars."""
    with atomic_path(path) as temporary:
        container.write(obj, temporary, stored_types)


def load(path: PathLike, expected_type: type | None = None) -> Any:
    """Read what `save` wrote. Only the classes in `schema` are built; nothing is executed."""
    with _opened(path) as file:
        obj = container.read(file, path, stored_types)
    if expected_type is not None and not isinstance(obj, expected_type):
        raise InputError(
            f"'{path}' holds a {type(obj).__name__}, not a {expected_type.__name__}. "
            "Check the path."
        )
    return obj


def read_summary(path: PathLike) -> dict[str, Any]:
    """The type, shape, density and first labels of what a file holds, without loading it."""
    with _opened(path) as file:
        return container.read_summary(file, path)


@contextmanager
def _opened(path: PathLike) -> Iterator[IO[bytes]]:
    try:
        with open_binary(path) as file:
            yield file
    except OSError as error:
        raise unreadable(path, error) from None
