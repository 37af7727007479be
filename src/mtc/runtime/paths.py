"""Paths on this machine, and the URLs that fsspec knows, as text."""

import os
import re
from pathlib import Path, PurePath, PurePosixPath
from typing import NamedTuple

from mtc.runtime.errors import InputError

PathLike = str | os.PathLike[str]
_SCHEME = r"[a-zA-Z][a-zA-Z\d+.-]+"  # of two letters or more, so C://data is a drive
URL = re.compile(rf"({_SCHEME}::)*{_SCHEME}://|[a-z]{{2,}}::")
_LINKS = re.compile(
    rf"((?:[a-z]*cached?::)*)({_SCHEME}://|{_SCHEME}(?=::)|)((?:\[.*?\]|.)*?)(?:::(.*))?", re.S
)


class Url(NamedTuple):
    """The parts of simplecache::zip://table.csv::s3://bucket/tables.zip. Any may be empty."""

    caches: str  # simplecache::
    protocol: str  # zip://
    path: str  # table.csv
    container: str  # s3://bucket/tables.zip

    def __str__(self) -> str:
        return self.caches + self.protocol + self.path + (self.container and f"::{self.container}")


def is_url(path: object) -> bool:
    """Also a chain such as simplecache::s3://bucket/table.csv."""
    return isinstance(path, str) and bool(URL.match(path))


def split_url(path: PathLike) -> Url:
    if not (links := is_url(path) and _LINKS.fullmatch(str(path))):
        return Url("", "", os.fspath(path), "")
    return Url(*links.groups(""))


def local_path(path: PathLike) -> Path | None:
    """The path on this machine that it names, as file:// does. A cache on the way changes none."""
    url = split_url(path)
    if url.container or url.protocol not in ("", "file://", "local://"):
        return None
    if not url.protocol:
        return Path(url.path)
    from fsspec.core import strip_protocol  # slow to import

    return Path(strip_protocol(url.protocol + url.path))


def require_local(path: PathLike) -> Path:
    if (local := local_path(path)) is None:
        raise InputError(f"'{without_secrets(str(path))}' is not on a disk. Name a folder that is.")
    return local


def real_path(path: PathLike) -> PurePath:
    """Equal for two spellings of one place, with `~` and links followed. A `Path` if on a disk."""
    if local := local_path(path):
        return Path(os.path.realpath(os.path.expanduser(local)))  # noqa: PTH111  (Path's may raise)
    url = split_url(path)
    within = real_path(url.container) if url.container else url.protocol
    return PurePosixPath(within, url.path.lstrip("/"))


def file_name(path: PathLike) -> str:
    """Without its folder, the archive that holds it, or a query, which may be a secret."""
    url = split_url(path)
    if url.container and not url.path.strip("/"):
        return file_name(url.container)
    return Path(without_secrets(url.protocol + url.path) if url.protocol else url.path).name


def without_secrets(text: str) -> str:
    """With the user name, the password and the query cut from every URL."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(?i)(https?://[^\s?#'\"]*)[?#][^\s'\"]*", r"\1", text)


def names_folder(path: PathLike) -> bool:
    """Whether a table goes there as a folder of Parquet files, when Dask's workers write it."""
    return Path(file_name(path)).suffix.lower() in (".parquet", "") or os.fspath(path).endswith("/")
