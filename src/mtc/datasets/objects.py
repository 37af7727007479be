"""Tensors, problems, fits and folders."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kedro.io import AbstractDataset, DatasetError
from kedro_datasets._typing import JSONPreview

from mtc.datasets.base import StoredDataset
from mtc.storage import archive


class ArchiveDataset(StoredDataset):
    """Anything that `mtc.storage.archive` stores."""

    def read(self, path: Path) -> Any:
        return archive.load(path)

    def write(self, data: Any, path: Path) -> None:
        archive.save(data, path)

    def preview(self) -> JSONPreview:
        return JSONPreview(json.dumps(archive.read_summary(self.path)))


class ShardsDataset(StoredDataset):
    """Partitioned Parquet. Saves by calling a writer with the folder; loads as that folder."""

    def read(self, path: Path) -> Path:
        return path

    def write(self, data: Callable[[Path], None], path: Path) -> None:
        data(path)


class FolderDataset(AbstractDataset[None, Path]):
    """A folder of raw files. Loads as its path."""

    def __init__(self, filepath: str, metadata: dict[str, Any] | None = None) -> None:
        self._filepath = Path(filepath)
        self.metadata = metadata

    def load(self) -> Path:
        return self._filepath

    def save(self, data: None) -> None:
        raise DatasetError(f"'{self._filepath}' holds raw files and cannot be a node's output.")

    def preview(self) -> JSONPreview:
        files = sorted(each for each in self._filepath.glob("[!.]*") if each.is_file())
        return JSONPreview(json.dumps({f.name: f"{f.stat().st_size:,} bytes" for f in files[:50]}))

    def _exists(self) -> bool:
        return self._filepath.is_dir()

    def _describe(self) -> dict[str, Any]:
        return {"filepath": self._filepath}
