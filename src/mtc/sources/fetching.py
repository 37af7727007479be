"""Local copies of the files that settings name by URL."""

import glob
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mtc.runtime.errors import InputError
from mtc.runtime.paths import is_url, without_secrets
from mtc.runtime.places import Place, inside, private_folder, renaming, store_of
from mtc.sources import download
from mtc.tables.reading.table import warn

Raw = Path | Place  # what the catalog's folder of raw files loads as


def as_place(raw: Raw) -> Place:
    return raw if isinstance(raw, Place) else Place.of(raw)


class Fetch:
    """Gives back a setting with each URL in it replaced by a local path or pattern."""

    def __init__(self, folder: Path, raw: Place | None) -> None:
        self._folder, self._raw = folder, raw
        self._copies: dict[str, str] = {}
        self.originals: dict[str, str] = {}

    def __call__(self, setting: Any, keep: bool = False) -> Any:
        """With `keep`, a download from the web stays among the raw files for the next run."""
        if isinstance(setting, Mapping):
            return {name: self(each, keep) for name, each in setting.items()}
        if isinstance(setting, list | tuple):
            return [self(each, keep) for each in setting]
        if not is_url(setting):
            return setting
        if setting not in self._copies:
            folder = self._folder / str(len(self._copies))
            if download.WEB.match(setting):
                copy = self._download(setting, folder, keep)
            else:
                copy = self._mirror(Place.of(setting, self._options(store_of(setting))), folder)
            self._copies[setting] = os.fspath(copy)
        return self._copies[setting]

    def _options(self, protocol: str) -> Mapping[str, Any]:
        """The credentials for one kind of store never go to another."""
        raw = self._raw
        return raw.options if raw and (raw.local or protocol in raw.protocols) else {}

    def _download(self, url: str, folder: Path, keep: bool) -> Path:
        kept = self._raw / download.cached(url).name if keep and self._raw else None
        if kept and kept.local:
            return download.download(url, kept.local.parent)
        copy = folder / download.name_of(url)
        self.originals[str(copy)] = without_secrets(url)
        if kept and kept.exists():
            kept.fetch(copy)
            return copy
        download.save(url, copy)
        if kept:
            kept.store(copy)
        elif (old := download.cached(url)).exists():
            warn(f"Others may be able to read an earlier download of this file. Delete {old}.")
        return copy

    def _mirror(self, place: Place, folder: Path) -> Path:
        """The copies keep their folders, so that a pattern and `column=label` still apply."""
        if place.local:
            return place.local
        matches = place.matches() if glob.has_magic(place.path) else [place]
        if not matches:
            raise InputError(f"No file matches '{place}'. Check the path.")
        for each in matches:
            each.fetch(inside(folder, each.path))
        head = str(place).removesuffix(f"::{without_secrets(place.container)}")
        self.originals[f"{folder}{os.sep}"] = head.removesuffix(place.path.lstrip("/"))
        return inside(folder, place.path)


@contextmanager
def fetching(raw: Raw | None = None) -> Iterator[Fetch]:
    """The copies are private and last as long as the block. `raw` lends its credentials."""
    with private_folder() as folder:
        fetch = Fetch(folder, None if raw is None else as_place(raw))
        with renaming(fetch.originals):
            yield fetch
