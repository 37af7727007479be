"""The version folders of an entry, ENTRY/VERSION/, and what each was made from."""

import json
import re
import shutil
import time
from collections import defaultdict
from pathlib import Path

from mtc.runtime.atomic import atomic_path
from mtc.runtime.errors import InputError

LINEAGE = "lineage.json"
LINEAGE_FORMAT = 1
NAME = re.compile(r"\d{4}-\d\d-\d\dT\d\d\.\d\d\.\d\d\.\d+Z")
ABANDONED_SECONDS = 24 * 3600  # until then, an unfinished version may belong to a live run

Lineage = dict[str, str]  # catalog entry -> version


def whole(entry: Path) -> list[str]:
    """The versions whose file is there, newest first."""
    folders = entry.iterdir() if entry.is_dir() else ()
    return sorted((each.name for each in folders if (each / entry.name).exists()), reverse=True)


def write_lineage(version: Path, lineage: Lineage) -> None:
    with atomic_path(version / LINEAGE) as temporary:
        temporary.write_text(
            json.dumps({"mtc_format_version": LINEAGE_FORMAT, "versions": lineage})
        )


def read_lineage(version: Path) -> Lineage:
    """This version and all that it was made from. Empty for one saved outside a run."""
    path = version / LINEAGE
    try:
        content = json.loads(path.read_bytes())
        newer, lineage = content["mtc_format_version"] > LINEAGE_FORMAT, dict(content["versions"])
    except FileNotFoundError:
        return {}
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"'{path}' is damaged ({error}). Delete its folder.") from error
    if newer:
        raise InputError(f"'{path}' was written by a newer mtc. Upgrade mtc.")
    return lineage


def prunable(data: Path, keep: int) -> list[Path]:
    """Version folders that are neither among an entry's newest `keep` nor behind one of those."""
    entries = defaultdict(list)
    for file in data.rglob(LINEAGE):
        if NAME.fullmatch(file.parent.name):
            entries[file.parent.parent].append(file.parent)
    kept = {entry / version for entry in entries for version in whole(entry)[:keep]}
    needed = {pair for version in kept for pair in read_lineage(version).items()}

    def is_old(version: Path) -> bool:
        if not (version / version.parent.name).exists():
            return time.time() - version.stat().st_mtime > ABANDONED_SECONDS
        itself = next(reversed(read_lineage(version).items()), None)  # it lists itself last
        return version not in kept and itself not in needed

    return sorted(version for folders in entries.values() for version in folders if is_old(version))


def remove(version: Path) -> None:
    """The file goes first and in one step, so an interrupted removal leaves no half version."""
    if (stored := version / version.parent.name).exists():
        stored.rename(version / ".removed")
    shutil.rmtree(version)
