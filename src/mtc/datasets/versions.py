"""The version folders of an entry, ENTRY/VERSION/, and what each was made from."""

import json
import re
import shutil
import time
from collections import defaultdict
from pathlib import Path

from mtc.runtime.errors import InputError
from mtc.runtime.places import Place

LINEAGE = "lineage.json"
LINEAGE_FORMAT = 1
NAME = re.compile(r"\d{4}-\d\d-\d\dT\d\d\.\d\d\.\d\d\.\d+Z")
ABANDONED_SECONDS = 24 * 3600  # until then, an unfinished version may belong to a live run

Lineage = dict[str, str]  # catalog entry -> version


class Absent(InputError):
    """Nothing is stored, as opposed to a store that does not answer."""


def whole(entry: Place) -> list[str]:
    """The versions whose file is there, newest first."""
    return sorted(entry.holders(entry.name), reverse=True)


def file_of(entry: Place, version: str | None) -> Place:
    if version is None:
        return entry
    if version in ("", ".", "..") or re.search(r"[/\\]", version):
        raise InputError(f"'{version}' is not a version. Give the name of a folder in '{entry}'.")
    return entry / version / entry.name


def existing(entry: Place, version: str | None) -> Place:
    if not (file := file_of(entry, version)).exists():
        stored = ", ".join(whole(entry)[:5]) or "none"
        raise Absent(f"'{file}' does not exist. The newest versions are: {stored}.")
    return file


def write_lineage(version: Place, lineage: Lineage) -> None:
    content = {"mtc_format_version": LINEAGE_FORMAT, "versions": lineage}
    (version / LINEAGE).write_text(json.dumps(content))


def read_lineage(version: Place) -> Lineage:
    """This version and all that it was made from. Empty for one saved outside a run."""
    if not (path := version / LINEAGE).exists():
        return {}
    text = path.read_bytes()
    try:
        content = json.loads(text)
        newer, lineage = content["mtc_format_version"] > LINEAGE_FORMAT, dict(content["versions"])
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
    kept = {entry / version for entry in entries for version in whole(Place.of(entry))[:keep]}
    needed = {pair for version in kept for pair in read_lineage(Place.of(version)).items()}

    def is_old(version: Path) -> bool:
        if not (version / version.parent.name).exists():
            return time.time() - version.stat().st_mtime > ABANDONED_SECONDS
        itself = next(reversed(read_lineage(Place.of(version)).items()), None)  # it comes last
        return version not in kept and itself not in needed

    return sorted(version for folders in entries.values() for version in folders if is_old(version))


def remove(version: Path) -> None:
    """The file goes first and in one step, so an interrupted removal leaves no half version."""
    if (stored := version / version.parent.name).exists():
        stored.rename(version / ".removed")
    shutil.rmtree(version)
