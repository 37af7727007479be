"""Paths on this machine, and the URLs that fsspec knows."""

import os
import re
from pathlib import Path
from typing import IO, Any

from mtc.runtime.errors import InputError

PathLike = str | os.PathLike[str]
URL = re.compile(r"([a-zA-Z][a-zA-Z\d+.-]+::)*[a-zA-Z][a-zA-Z\d+.-]+://|[a-z]{2,}::")


def is_url(path: object) -> bool:
    """Also a chain such as simplecache::s3://bucket/table.csv."""
    return isinstance(path, str) and bool(URL.match(path))


def file_system(url: str) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path within it."""
    from fsspec.core import url_to_fs  # slow to import

    try:
        return url_to_fs(url)
    except (ValueError, ImportError) as error:
        raise InputError(f"Cannot reach '{url}': {error}. Check the address.") from None


def open_binary(path: PathLike) -> IO[bytes]:
    if is_url(path):
        system, inner = file_system(str(path))
        return system.open(inner, "rb")
    return Path(path).expanduser().open("rb")
