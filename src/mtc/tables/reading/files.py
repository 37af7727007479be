"""A folder or a pattern as the files that make up one table."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from mtc.runtime.errors import InputError

PathLike = str | os.PathLike[str]
NOT_DATA = re.compile(
    r"(^|/)(__MACOSX/|\.|~\$|_success|_(common_)?metadata|readme|licen[sc]e)"
    r"|/$|\.(pdf|md|docx?|html?|xml|json|crc|mtc)$",
    re.IGNORECASE,
)
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def files_of(source: PathLike | Sequence[PathLike]) -> list[tuple[str, dict[str, str]]]:
    """Each file, with the labels that folders named `column=label` give its rows."""
    if not isinstance(source, str | os.PathLike):
        return [file for each in source for file in files_of(each)]
    name, path = os.fspath(source), Path(source).expanduser()
    if path.is_dir():
        inside = (each.relative_to(path) for each in sorted(path.rglob("*")) if each.is_file())
        found = [each for each in inside if not NOT_DATA.search(each.as_posix())]
        found = [each for each in found if each.suffix == ".parquet"] or found
        if not found:
            raise InputError(f"{name} cannot be read: the folder holds no table. Check the path.")
        return [(str(Path(name, each)), partition_of(each)) for each in found]
    if not path.exists() and glob.has_magic(name):
        matches = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
        if not (matches := [each for each in matches if Path(each).is_file()]):
            raise InputError(f"No file matches '{name}'. Check the pattern.")
        return [(each, partition_of(Path(each))) for each in matches]
    return [(name, {})]


def partition_of(path: Path) -> dict[str, str]:
    """As text, so that 01001 keeps its zero."""
    pairs = (part.partition("=") for part in path.parts[:-1] if "=" in part)
    return {
        unquote(key): "" if label == NULL_PARTITION else unquote(label) for key, _, label in pairs
    }


def stems(names: Sequence[str]) -> list[str]:
    """What tells some files apart: their names without suffixes, or failing that their paths."""
    short = [Path(re.sub(r"\.(gz|bz2|xz|zip)$", "", name)).stem for name in names]
    return short if len(set(short)) == len(short) else list(names)
