"""A folder or a pattern as the files that make up one table."""

import glob
import os
import posixpath
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from mtc.runtime.errors import InputError
from mtc.runtime.paths import PathLike, file_name, local_path, split_url
from mtc.runtime.places import WEB, Place

NOT_DATA = re.compile(
    r"(^|/)(__MACOSX/|\.|~\$|_success|_(common_)?metadata|readme|licen[sc]e)"
    r"|/$|\.(pdf|md|docx?|html?|xml|json|crc|mtc)$",
    re.IGNORECASE,
)
FIXED_FOLDER = re.compile(r"^([^*?\[]*/|)")  # of a pattern
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def files_of(source: PathLike | Sequence[PathLike]) -> list[tuple[str, dict[str, str]]]:
    """Each file, with the labels that folders named `column=label` give its rows."""
    if not isinstance(source, str | os.PathLike):
        return [file for each in source for file in files_of(each)]
    name = os.fspath(source)
    if (inside := _inside(source)) is not None:
        tables = [each for each in inside if not NOT_DATA.search(each.as_posix())]
        tables = [each for each in tables if each.suffix == ".parquet"] or tables
        if not tables:
            raise InputError(f"{name} cannot be read: the folder holds no table. Check the path.")
        return [(_joined(source, each), partition_of(each)) for each in tables]
    if (matches := _matches(source)) is None:
        return [(name, {})]
    if not matches:
        raise InputError(f"No file matches '{name}'. Check the pattern.")
    return [(each, partition_of(Path(split_url(each).path))) for each in matches]


def _inside(source: PathLike) -> list[Path] | None:
    """A folder's files at any depth, by their paths within it. None if it is no folder."""
    if local := local_path(source):
        if not (path := local.expanduser()).is_dir():
            return None
        return [each.relative_to(path) for each in sorted(path.rglob("*")) if each.is_file()]
    if not (place := Place.of(source)).is_folder():
        return None
    if not place.exists():
        raise InputError(f"{place} was left half-written. Write it again.")
    return [Path(each) for each in place.files() if not each.endswith("/")]


def _joined(folder: PathLike, file: Path) -> str:
    if local := local_path(folder):
        return str(local / file)
    url = split_url(folder)
    path = posixpath.join(url.path, file.as_posix())
    return str(url._replace(protocol=url.protocol.removesuffix("://") + "://", path=path))


def _matches(source: PathLike) -> list[str] | None:
    """The files that fit a pattern. None if it is no pattern."""
    url = split_url(source)
    if not glob.has_magic(url.path):
        return None
    if local := local_path(source):
        if (path := local.expanduser()).exists():
            return None
        matches = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
        return [each for each in matches if Path(each).is_file()]
    if (place := Place.of(source)).protocols & WEB or place.exists():
        return None
    # A driver spells the folder in its own way, as without a host, so the user's spelling is kept.
    user_folder, driver_folder = (FIXED_FOLDER.split(each, 1)[1] for each in (url.path, place.path))
    files = sorted(each.path for each in place.matches() if not each.is_folder())
    return [
        str(url._replace(path=user_folder + each.removeprefix(driver_folder))) for each in files
    ]


def partition_of(path: Path) -> dict[str, str]:
    """The labels that folders named `column=label` give, as text, so that 01001 keeps its zero."""
    pairs = (part.partition("=") for part in path.parts[:-1] if "=" in part)
    return {
        unquote(key): "" if label == NULL_PARTITION else unquote(label) for key, _, label in pairs
    }


def stems(names: Sequence[str]) -> list[str]:
    """What tells some files apart: their names without suffixes, or failing that their paths."""
    short = [Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", file_name(name))).stem for name in names]
    return short if len(set(short)) == len(short) else list(names)
