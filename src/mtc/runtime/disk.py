"""Writes to a disk that either finish or leave what was there before."""

import ctypes
import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mtc.runtime.errors import InputError
from mtc.runtime.leftovers import scratch_path
from mtc.runtime.paths import is_url, real_path

_NO_ROOM = "Free some space or write elsewhere."
_NO_RIGHT = "Write to a folder that you may change."
_REMEDIES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), _NO_ROOM),
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), _NO_RIGHT),
    **dict.fromkeys((errno.ENOTDIR, errno.EEXIST), "Part of that path is a file, not a folder."),
    errno.EISDIR: "Give the name of a file.",
    errno.ENAMETOOLONG: "Use a shorter name.",
}


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A temporary sibling to create as a file or a folder; it becomes `path` on success.

    The sibling is hidden and shares neither name nor suffix with `path`, so no reader takes it
    for data. One left by a killed process is removed by the next write to that folder.
    """
    target = Path(real_path(path))
    temporary = target
    try:
        _refuse_strange(target, path)
        target.parent.mkdir(parents=True, exist_ok=True)
        with scratch_path(target.parent) as temporary:
            yield temporary
            _publish(temporary, target)
    except OSError as error:
        if error.errno not in _REMEDIES or not _concerns(error, temporary, target):
            raise
        raise _explained(error, path) from error


def check_writable(path: Path) -> None:
    """Refuse, before long work and creating nothing, a place where no file can be written."""
    target = Path(real_path(path))
    try:
        _refuse_strange(target, path)
        if target.is_dir():
            raise OSError(errno.EISDIR, "")
        tempfile.TemporaryFile(dir=next(each for each in target.parents if each.exists())).close()
    except OSError as error:
        raise _explained(error, path) from error


def _refuse_strange(target: Path, path: Path) -> None:
    if path.parts and is_url(f"{path.parts[0]}//") and not Path(path.parts[0]).exists():
        raise InputError(f"Cannot write '{path}'. Give a URL as text, not a Path, and with '://'.")
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise InputError(f"Cannot write '{path}': it is a device or a pipe. Name a file.")


def _explained(error: OSError, path: Path) -> InputError:
    code = error.errno or errno.EIO
    remedy = _REMEDIES.get(code, _NO_RIGHT)
    return InputError(f"Cannot write '{path}': {os.strerror(code).lower()}. {remedy}")


def _concerns(error: OSError, temporary: Path, target: Path) -> bool:
    """Whether the write failed, rather than the reading of some other file during it."""
    if not isinstance(error.filename, str | Path) or _REMEDIES[error.errno or 0] == _NO_ROOM:
        return True
    return Path(error.filename).is_relative_to(temporary) or target.is_relative_to(error.filename)


def _publish(temporary: Path, target: Path) -> None:
    for each in (*temporary.rglob("*"), temporary):
        _flush(each)
    if target.exists() and target.is_dir() == temporary.is_dir():
        shutil.copymode(target, temporary)  # a private file stays private
    if temporary.is_dir() and target.is_dir():
        _exchange(temporary, target)
    else:
        temporary.replace(target)
    _flush(target.parent)


def _flush(path: Path) -> None:
    # Not every system can flush a folder; a file that cannot be flushed is an error.
    folder = path.is_dir()
    with suppress(*([OSError] if folder else [])):
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _exchange(new: Path, old: Path) -> None:
    """Swap two folders: in one step on Linux, elsewhere with the old one whole throughout."""
    current_folder, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    with suppress(AttributeError, OSError, TypeError):
        rename = ctypes.CDLL(None).renameat2
        if rename(current_folder, bytes(new), current_folder, bytes(old), exchange) == 0:
            return
    aside = old.rename(new.with_suffix(".previous"))
    try:
        new.rename(old)
    except BaseException:
        aside.rename(old)
        raise
    aside.rename(new)
