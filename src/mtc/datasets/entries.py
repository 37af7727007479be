"""Where a catalog entry keeps its files, whether its dataset is ours or one of kedro-datasets."""

from dataclasses import dataclass
from typing import Any, Self

from kedro.io import AbstractVersionedDataset

from mtc.datasets import versions
from mtc.datasets.base import StoredDataset
from mtc.runtime.places import Place


@dataclass(frozen=True)
class Entry:
    """Kedro has no public way to ask a dataset for its path or to pin it, so this is the one
    module that reads the attributes which its file datasets share."""

    dataset: Any
    folder: Place  # the file itself, if it has no versions

    @classmethod
    def of(cls, dataset: Any) -> Self | None:
        """None for an entry without a file, such as one in memory or in a database."""
        if isinstance(dataset, StoredDataset):
            return cls(dataset, dataset.folder)
        if isinstance(dataset, AbstractVersionedDataset) and (fs := getattr(dataset, "_fs", None)):
            return cls(dataset, Place(fs, fs._strip_protocol(str(dataset._filepath))))
        return None

    @property
    def versioned(self) -> bool:
        return self.dataset._version is not None

    @property
    def file(self) -> Place:
        """What `load` reads."""
        return versions.file_of(self.folder, self.dataset.resolve_load_version())

    def candidates(self) -> list[str]:
        """The versions that a run may start from, newest first."""
        if pinned := self.dataset._version.load:
            versions.existing(self.folder, pinned)
            return [pinned]
        return versions.whole(self.folder)

    def choose(self, version: str) -> None:
        """Unless the user has."""
        if not self.dataset._version.load:
            self.dataset._version = self.dataset._version._replace(load=version)
