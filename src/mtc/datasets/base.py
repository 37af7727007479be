"""What the stored entries share: versions, format checks and previews."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from kedro.io import AbstractVersionedDataset, Version

from mtc.datasets import versions
from mtc.runtime.errors import InputError, unreadable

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
    """A local file. A version is visible only once its file is whole."""

    def __init__(
        self, filepath: str, version: Version | None = None, metadata: dict[str, Any] | None = None
    ) -> None:
        super().__init__(PurePosixPath(filepath), version)
        self.metadata = metadata
        self._chosen: str | None = None

    @abstractmethod
    def read(self, path: Path) -> Any: ...

    @abstractmethod
    def write(self, data: Any, path: Path) -> None: ...

    def load(self) -> Any:
        with refusing_damage(path := self.path):
            return self.read(path)

    def save(self, data: Any) -> None:
        self.write(data, Path(self._get_save_path()))

    @property
    def folder(self) -> Path:
        return Path(self._filepath)

    @property
    def versioned_by_run(self) -> bool:
        return self._version is not None

    @property
    def path(self) -> Path:
        """The file that `load` reads."""
        path = Path(self._get_load_path())
        if not path.exists():
            stored = ", ".join(versions.whole(self.folder)[:5]) or "none"
            raise InputError(f"'{path}' does not exist. The newest versions are: {stored}.")
        return path

    def candidates(self) -> list[str]:
        """The versions that a run may start from, newest first."""
        if self._version and self._version.load:
            return [self.path.parent.name]
        return versions.whole(self.folder)

    def choose(self, version: str) -> None:
        self._chosen = version

    def resolve_load_version(self) -> str | None:
        """A run reads back what it wrote itself, whatever another has written since."""
        if not self._version or self._version.load:
            return super().resolve_load_version()
        if self._version.save and Path(self._get_versioned_path(self._version.save)).exists():
            return self._version.save
        if version := self._chosen or next(iter(versions.whole(self.folder)), None):
            return version
        raise InputError(f"'{self.folder}' has no version yet. Run the pipeline that makes it.")

    def _exists(self) -> bool:
        try:
            return self.path.exists()
        except InputError:
            return False

    def _describe(self) -> dict[str, Any]:
        return {"filepath": self._filepath, "version": self._version}
