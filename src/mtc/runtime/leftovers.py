"""Telling what a killed process left behind from what a living one is using.

A process holds a lock on a marker file, and the system releases it however the process ends. A
process id would not do: another container has its own ids, and may have this one's host name.
"""

import secrets
import shutil
import socket
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO


@contextmanager
def scratch_path(folder: Path) -> Iterator[Path]:
    """A hidden name to create. It goes with the block or, after a kill, with the next such one."""
    for name in abandoned(folder, "file"):
        _remove(_marker(folder, "file", name).with_suffix(".partial"))
    name = secrets.token_hex(8)
    path = _marker(folder, "file", name).with_suffix(".partial")
    with claim(folder, "file", name):
        try:
            yield path
        finally:
            _remove(path)


def claim(folder: Path, kind: str, name: str) -> ExitStack:
    """Mark `name` as in use until the result is closed. Without locks, it never seems abandoned."""
    marker, held = _marker(folder, kind, name), ExitStack()
    held.callback(_remove, marker)
    with suppress(OSError):
        file = held.enter_context(marker.open("wb", buffering=0))
        _lock(file)
        file.write(b"locked")
    return held


def abandoned(folder: Path, kind: str) -> Iterator[str]:
    """The names that were claimed on this machine and never given up. Their markers go."""
    pattern = _marker(folder, kind, "*").name
    for marker in filter(Path.is_file, list(folder.glob(pattern))):
        try:
            with marker.open("r+b") as file:
                if not file.read(1):  # its owner has yet to lock it, or cannot
                    continue
                _lock(file)
            marker.unlink()
        except OSError:
            continue
        yield marker.stem.removeprefix(pattern.partition("*")[0])


def _marker(folder: Path, kind: str, name: str) -> Path:
    # By host too, as some network disks keep each machine's locks apart.
    host = zlib.crc32(socket.gethostname().encode())
    return folder / f".mtc-{kind}-{host:08x}-{name}.lock"


def _lock(file: IO[bytes]) -> None:
    if sys.platform != "win32":  # where a file that is open cannot be deleted anyway
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()
