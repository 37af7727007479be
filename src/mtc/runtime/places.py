"""A file or a folder on any file system that fsspec knows."""

import os
import secrets
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any, Self

from mtc.runtime import disk
from mtc.runtime.errors import InputError
from mtc.runtime.leftovers import scratch_path
from mtc.runtime.paths import PathLike, file_name, local_path, split_url, without_secrets

WEB = {"http", "https"}  # which has no folders or patterns, and takes no files
# These show an object only once its upload has ended, and they cannot rename one.
OBJECT_STORES = {"s3", "gs", "gcs", "abfs", "az", "oss", "oci"}


@contextmanager
def private_folder() -> Iterator[Path]:
    """A temporary folder that only its owner can enter. A killed process's goes with the next."""
    with scratch_path(Path(tempfile.gettempdir())) as folder:
        folder.mkdir(0o700)
        yield folder


@contextmanager
def open_binary(path: PathLike) -> Iterator[IO[bytes]]:
    """A file by its path or URL. The stream can seek, whatever the store."""
    if local := local_path(path):
        with local.expanduser().open("rb") as file:
            yield file
    else:
        with Place.of(path).reading() as copy, copy.open("rb") as file:
            yield file


@contextmanager
def renaming(names: Mapping[str, str]) -> Iterator[None]:
    """A message about a temporary copy names the original."""
    try:
        yield
    except InputError as error:
        message = str(error)
        for copy, original in names.items():
            message = message.replace(copy, original)
        error.args = (message,)
        raise


@dataclass(frozen=True)
class Place:
    """Readers and writers work on local paths, so a remote file passes through a private copy."""

    fs: Any
    path: str  # as `fs` spells it
    options: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)
    container: str = field(default="", repr=False)  # the URL of the archive that it is in

    @classmethod
    def of(cls, address: PathLike, options: Mapping[str, Any] | None = None) -> Self:
        """`options` are a catalog entry's `credentials` and `fs_args`, for a chain's last link."""
        import fsspec  # slow to import

        text, options = os.fspath(address), options or {}
        if local := local_path(address):
            fs = fsspec.filesystem("file")
            return cls(fs, fs._strip_protocol(local), options)
        arguments = {k: v for k, v in options.items() if not k.startswith("open_args_")}
        url = split_url(text)
        if url.caches or url.container:
            # A cache or an archive that fsspec kept open would show what was there before.
            arguments = {store_of(text): arguments, "skip_instance_cache": True}
        try:
            fs, path = fsspec.core.url_to_fs(text, **arguments)
        except Exception as error:  # each driver has its own classes
            raise InputError(
                without_secrets(f"Cannot use '{text}' ({error}). ")
                + "Check the address and its credentials, and that fsspec's driver for it is "
                "installed, such as s3fs or gcsfs."
            ) from None
        return cls(fs, path.rstrip("/"), options, url.container)

    def __truediv__(self, name: str) -> Self:
        return replace(self, path=f"{self.path.rstrip('/')}/{name}" if self.path else name)

    def __str__(self) -> str:
        if self.local:
            return self.path
        chain = self.container and f"::{self.container}"
        return without_secrets(self.fs.unstrip_protocol(self.path) + chain)

    @property
    def name(self) -> str:
        return file_name(str(self))

    @property
    def parent(self) -> Self:
        return replace(self, path=self.path.rpartition("/")[0])

    @property
    def local(self) -> Path | None:
        return Path(self.path) if "local" in self.protocols else None

    @property
    def protocols(self) -> set[str]:
        return {self.fs.protocol} if isinstance(self.fs.protocol, str) else set(self.fs.protocol)

    def exists(self) -> bool:
        """Whether it is there, and whole."""
        if self.local:
            return self.local.exists()
        with self._asking("read"):
            return self.fs.exists(self.path) and not (
                self.fs.isdir(self.path) and self.fs.exists(self._unfinished.path)
            )

    def is_folder(self) -> bool:
        with self._asking("read"):
            return not self.protocols & WEB and self.fs.isdir(self.path)

    def check_writable(self) -> None:
        """What can be told of a store without writing to it."""
        if self.protocols & WEB:
            raise InputError(f"Cannot write '{self}': it is on the web. Name a file or a store.")
        if self.is_folder():
            raise InputError(f"Cannot write '{self}': it is a folder. Give the name of a file.")

    def files(self) -> dict[str, int]:
        """The size of each file at any depth, by its path within this folder."""
        with self._asking("read"):
            found = self.fs.find(self.path, detail=True)
        start = len((self / "").path)
        return {path[start:]: each["size"] for path, each in sorted(found.items())}

    def matches(self) -> list[Self]:
        """The files and folders that fit this path as a pattern."""
        with self._asking("read"):
            return [replace(self, path=path) for path in self.fs.glob(self.path)]

    def holders(self, name: str) -> list[str]:
        """The folders in this one that hold a whole `name`."""
        if self.local:
            folders = self.local.iterdir() if self.local.is_dir() else ()
            return [each.name for each in folders if (each / name).exists()]
        found = {tuple(path.split("/")[:2]) for path in self.files() if "/" in path}
        mark = (self / name)._unfinished.name
        return [top for top, below in found if below == name and (top, mark) not in found]

    def read_bytes(self) -> bytes:
        with self.reading() as path:
            return path.read_bytes()

    def write_text(self, text: str) -> None:
        with self.writing() as path, disk.atomic_path(path) as temporary:
            temporary.write_text(text, "utf-8")

    @contextmanager
    def reading(self) -> Iterator[Path]:
        """A local path with this name and content, for the length of the block."""
        if self.local:
            yield self.local
            return
        with self._copy() as copy:
            self.fetch(copy)
            yield copy

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """A local path to write atomically. Elsewhere too, it then appears whole or not at all."""
        if self.local:
            yield self.local
            return
        with self._copy() as copy:
            yield copy
            self.store(copy)

    def fetch(self, copy: Path) -> None:
        """Copy this file or folder to a local path."""
        with self._asking("read"):
            pairs = [(self, copy)]
            if self.is_folder():
                pairs = [(self / name, inside(copy, name)) for name in self.files()]
                copy.mkdir(parents=True, exist_ok=True)
            for place, target in pairs:
                if not place.path.endswith("/"):  # some tools store an empty object for a folder
                    target.parent.mkdir(parents=True, exist_ok=True)
                    self.fs.get_file(place.path, str(target), **self._open_args("load"))

    def store(self, copy: Path) -> None:
        """Replace this with a local file or folder."""
        with self._asking("write"):
            if not copy.is_dir():
                self.check_writable()
                self._upload(copy)
                return
            # No store can show several files at once, so a mark hides them until the last.
            self._unfinished.write_text("")
            if self.fs.exists(self.path):
                self.fs.rm(self.path, recursive=True)
            for file in filter(Path.is_file, sorted(copy.rglob("*"))):
                (self / file.relative_to(copy).as_posix())._upload(file)
            self.fs.rm_file(self._unfinished.path)

    def _upload(self, file: Path) -> None:
        if self.protocols & OBJECT_STORES:
            self.fs.put_file(str(file), self.path, **self._open_args("save"))
            return
        self.fs.makedirs(self.parent.path, exist_ok=True)
        temporary = (self.parent / f".mtc-{secrets.token_hex(8)}.partial").path
        try:
            self.fs.put_file(str(file), temporary, **self._open_args("save"))
            self.fs.mv(temporary, self.path)
        except BaseException:
            with suppress(Exception):
                self.fs.rm_file(temporary)
            raise

    @property
    def _unfinished(self) -> Self:
        return self.parent / f".{self.name}.unfinished"

    def _open_args(self, use: str) -> dict[str, Any]:
        """Kedro's, less those for text: files pass as bytes."""
        given = self.options.get(f"open_args_{use}") or {}
        return {k: v for k, v in given.items() if k not in ("mode", "encoding", "newline")}

    @contextmanager
    def _copy(self) -> Iterator[Path]:
        with private_folder() as folder, renaming({str(copy := folder / self.name): str(self)}):
            yield copy

    @contextmanager
    def _asking(self, verb: str) -> Iterator[None]:
        try:
            self.fs.invalidate_cache()  # another run may have written since
            yield
        except InputError:
            raise
        except Exception as error:  # each driver has its own classes
            reason = "it does not exist" if isinstance(error, FileNotFoundError) else error
            raise InputError(
                without_secrets(f"Cannot {verb} '{self}': {reason or type(error).__name__}")
                + ". Check the address and its credentials."
            ) from None


def store_of(url: str) -> str:
    """The protocol of a chain's last link, which alone needs credentials."""
    links = split_url(url)
    if links.container:
        return store_of(links.container)
    return links.protocol.removesuffix("://").lower() or "file"


def inside(folder: Path, name: str) -> Path:
    """Where a remote name lands in a local folder, which it may not leave."""
    parts = PurePosixPath(name.replace("\\", "/").lstrip("/")).parts
    if ".." in parts:
        raise InputError(f"The remote name '{name}' holds '..'. Give its path without that.")
    return folder.joinpath(*parts)
