"""What the stored entries share: versions, format checks and previews."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from kedro.io import AbstractVersionedDataset, Version
from kedro.io.core import get_protocol_and_path

from mtc.datasets import versions
from mtc.runtime.errors import InputError, unreadable
from mtc.runtime.places import Place

FORMAT_VERSION = 1
MARKER = "mtc_format_version"


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, SyntaxError) as error:
        raise unreadable(path, error) from error


def check_format(version: Any, path: Path) -> None:
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"'{path}' was written by a newer mtc, in format version {version}. Upgrade mtc."
        )


class StoredDataset(AbstractVersionedDataset[Any, Any]):
    """A file on any file system of fsspec. A version is visible only once its file is whole."""

    def __init__(
        self,
        filepath: str,
        version: Version | None = None,
        metadata: dict[str, Any] | None = None,
        credentials: dict[str, Any] | None = None,
        fs_args: dict[str, Any] | None = None,
    ) -> None:
        get_protocol_and_path(filepath, version)  # refuses versions on the web
        self.folder = Place.of(filepath, {**(credentials or {}), **(fs_args or {})})
        super().__init__(PurePosixPath(self.folder.path), version, self._holds, self.folder.fs.glob)
        self.metadata = metadata

    @abstractmethod
    def read(self, path: Path) -> Any: ...

    @abstractmethod
    def write(self, data: Any, path: Path) -> None: ...

    def load(self) -> Any:
        return self.read_with(self.read)

    def read_with(self, reader: Callable[[Path], Any]) -> Any:
        with self.file.reading() as path, refusing_damage(path):
            return reader(path)

    def save(self, data: Any) -> None:
        self._get_save_path()  # refuses a version that exists
        with versions.file_of(self.folder, self.resolve_save_version()).writing() as path:
            self.write(data, path)

    @property
    def versioned_by_run(self) -> bool:
        return self._version is not None

    @property
    def file(self) -> Place:
        """What `load` reads."""
        return versions.existing(self.folder, self.resolve_load_version())

    @property
    def path(self) -> Path | str:
        """That file's local path, or else its URL."""
        return (file := self.file).local or str(file)

    def resolve_load_version(self) -> str | None:
        """A run reads back what it wrote itself, whatever another has written since."""
        if not self._version or self._version.load:
            return super().resolve_load_version()
        if self._version.save and versions.file_of(self.folder, self._version.save).exists():
            return self._version.save
        if version := next(iter(versions.whole(self.folder)), None):
            return version
        raise versions.Absent(
            f"'{self.folder}' has no version yet. Run the pipeline that makes it."
        )

    def _holds(self, path: str) -> bool:
        return Place(self.folder.fs, path).exists()

    def _exists(self) -> bool:
        try:
            return bool(self.file)
        except versions.Absent:
            return False

    def _describe(self) -> dict[str, Any]:
        return {"filepath": str(self.folder), "version": self._version}
