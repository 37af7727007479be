"""Writes, to a path or a URL, that either finish or leave what was there before."""

import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mtc.runtime import disk
from mtc.runtime.errors import InputError, unreadable
from mtc.runtime.paths import PathLike, local_path, split_url, without_secrets
from mtc.runtime.places import Place, private_folder, renaming


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A temporary local path to create as a file or a folder; it becomes `path` on success."""
    if local := local_path(path):
        with disk.atomic_path(local) as temporary:
            yield temporary
        return
    url = split_url(path)
    with private_folder() as folder:
        with renaming({str(copy := folder / "copy"): without_secrets(str(path))}):
            yield copy
        if url.container:
            _store_member(copy, *_member(path))
        else:
            Place.of(url.protocol + url.path).store(copy)


def check_writable(path: PathLike) -> None:
    """Refuse, before long work and creating nothing, a place where no file can be written."""
    if local := local_path(path):
        disk.check_writable(local)
    elif split_url(path).container:
        check_writable(_member(path)[1])
    else:
        Place.of(path).check_writable()


def _member(path: PathLike) -> tuple[str, str]:
    """Its name, and the zip archive that holds it."""
    url = split_url(path)
    if url.protocol != "zip://" or not url.path.strip("/"):
        raise InputError(
            f"Cannot write '{without_secrets(str(path))}'. Of files within files, only a zip's can "
            "be written, as in zip://table.csv::tables.zip."
        )
    return url.path.strip("/"), url.container


def _store_member(file: Path, name: str, container: str) -> None:
    """The archive is written anew with its other members, so that it too is whole throughout."""
    place = Place.of(container)
    if file.is_dir():
        raise InputError(f"Cannot write a folder into '{place}'. Write to a folder instead.")
    with atomic_path(container) as temporary, zipfile.ZipFile(temporary, "w") as new:
        if place.exists():
            with place.reading() as earlier:
                try:
                    _copy_members(earlier, new, but=name)
                except (zipfile.BadZipFile, RuntimeError) as error:
                    raise unreadable(place, error) from None
        new.write(file, name, zipfile.ZIP_DEFLATED)


def _copy_members(path: Path, new: zipfile.ZipFile, but: str) -> None:
    with zipfile.ZipFile(path) as old:
        for member in old.infolist():
            if member.filename != but:
                with old.open(member) as source, new.open(member, "w") as target:
                    shutil.copyfileobj(source, target)
