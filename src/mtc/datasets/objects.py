"""Tensors, problems, fits and folders."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kedro.io import AbstractDataset, DatasetError
from kedro_datasets._typing import JSONPreview

from mtc.datasets.base import StoredDataset
from mtc.runtime.errors import InputError
from mtc.runtime.places import Place
from mtc.sources.fetching import Raw
from mtc.storage import archive


class ArchiveDataset(StoredDataset):
    """Anything that `mtc.storage.archive` stores."""

    def read(self, path: Path) -> Any:
        return archive.load(path)

    def write(self, data: Any, path: Path) -> None:
        archive.save(data, path)

    def preview(self) -> JSONPreview:
        return JSONPreview(json.dumps(self.read_with(archive.read_summary)))


class ShardsDataset(StoredDataset):
    """Partitioned Parquet. Saves by calling a writer with the folder; loads as that folder."""

    def read(self, path: Path) -> Path:
        self._require_disk()
        return path

    def write(self, data: Callable[[Path], None], path: Path) -> None:
        self._require_disk()
        data(path)

    def _require_disk(self) -> None:
        if not self.folder.local:
            raise InputError(
                f"Shards cannot be kept in '{self.folder}': Dask's workers work on them in place. "
                "Give that entry a `filepath` on a disk that the workers share."
            )


class FolderDataset(AbstractDataset[None, Raw]):
    """A folder of raw files, and the credentials for the files that parameters name by URL.

    A local one without credentials loads as its path, and any other as a `Place`.
    """

    def __init__(
        self,
        filepath: str,
        metadata: dict[str, Any] | None = None,
        credentials: dict[str, Any] | None = None,
        fs_args: dict[str, Any] | None = None,
    ) -> None:
        self._folder = Place.of(filepath, {**(credentials or {}), **(fs_args or {})})
        self.metadata = metadata

    def load(self) -> Raw:
        return self._folder if self._folder.options else self._folder.local or self._folder

    def save(self, data: None) -> None:
        raise DatasetError(f"'{self._folder}' holds raw files and cannot be a node's output.")

    def preview(self) -> JSONPreview:
        files = [each for each in self._folder.files().items() if not each[0].startswith(".")]
        return JSONPreview(json.dumps({name: f"{size:,} bytes" for name, size in files[:50]}))

    def _exists(self) -> bool:
        return self._folder.exists()

    def _describe(self) -> dict[str, Any]:
        return {"filepath": str(self._folder)}
