"""From a path, a pattern, a URL or a list of them to local files."""

import glob
import hashlib
import http.client
import os
import re
import urllib.parse
import urllib.request
from collections.abc import Sequence
from pathlib import Path

from mtc.runtime.atomic import atomic_path
from mtc.runtime.errors import InputError
from mtc.tables.reading.options import as_tuple
from mtc.tables.reading.reader import PathLike, read_batches
from mtc.tables.reading.table import warn

Sources = PathLike | Sequence[PathLike]
TIMEOUT_SECONDS = 30


def find_files(source: Sources | None, cache_dir: PathLike | None = None) -> list[Path]:
    """Each file once. A URL is downloaded to `cache_dir` unless it is already there."""
    found: list[Path] = []
    for each in as_tuple(source):
        if not isinstance(each, str | os.PathLike):
            raise InputError(f"A source must be a path, a pattern or a URL, not {each!r}.")
        text = os.fspath(each)
        if re.match(r"https?://", text, re.I):
            found.append(download(text, cache_dir))
        elif (path := Path(text).expanduser()).exists():
            found.append(path)
        elif matches := sorted(glob.glob(str(path), recursive=True)):  # noqa: PTH207
            found.extend(map(Path, matches))
        else:
            raise InputError(f"No file matches '{text}'. Check the path.")
    if not found:
        raise InputError("No source is given. Name a file, a pattern or a URL.")
    return list({path.resolve(): path for path in found}.values())


def download(url: str, cache_dir: PathLike | None = None) -> Path:
    """The local copy of `url`. It gets its name only once every byte has arrived."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "mtc"
    folder = Path(cache_dir or default).expanduser()
    try:
        parts = urllib.parse.urlsplit(url)
    except ValueError:
        raise InputError("The source's URL is malformed. Check it.") from None
    name = re.sub(r"[^\w.-]", "_", parts.path.rpartition("/")[2])[-80:]
    path = folder / f"{hashlib.sha256(url.encode()).hexdigest()[:12]}-{name}"
    if path.exists():
        return path
    try:
        with atomic_path(path) as temporary:
            _fetch(url, temporary, name)
    except InputError:
        raise
    except (OSError, http.client.HTTPException, ValueError) as error:
        # The query and the user name may be secrets.
        shown = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
        reason = "the address is malformed" if isinstance(error, ValueError) else error
        raise InputError(
            f"Could not download {shown}: {reason}. Nothing was kept. Try again, or download "
            "the file yourself and give its path."
        ) from None
    return path


def _fetch(url: str, path: Path, name: str) -> None:
    from tqdm import tqdm

    with urllib.request.urlopen(url, timeout=TIMEOUT_SECONDS) as response, path.open("wb") as file:
        if response.headers.get_content_type() == "text/html":
            raise OSError("the server sent a web page, not a table")
        expected = response.length
        with tqdm(desc=name, total=expected, unit="B", unit_scale=True, delay=0.5) as bar:
            while block := response.read(1 << 20):
                bar.update(file.write(block))
        if expected is not None and file.tell() != expected:
            raise OSError(f"it stopped after {file.tell():,} of {expected:,} bytes")
        unmeasured = expected is None and not response.chunked
    if unmeasured:
        _check_ending(path, name)


def _check_ending(path: Path, name: str) -> None:
    """A server that gives no length ends a whole file and a broken one alike."""
    try:
        for batch in read_batches(path):
            text = batch.delimiter is not None
    except InputError:
        raise OSError("the server gave no length, and the file is not a whole table") from None
    with path.open("rb") as file:
        packed = file.read(2) in (b"\x1f\x8b", b"PK")
        file.seek(-2, os.SEEK_END)
        ended = file.read().rstrip(b"\0").endswith((b"\n", b"\r"))
    if text and not packed:
        if not ended:
            raise OSError("the server gave no length, and the file stops within a row")
        warn(f"The server gave no length for {name}, so check that its last rows are there.")
