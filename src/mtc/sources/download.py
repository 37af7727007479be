"""From a path, a pattern, a web address or a list of them to local files."""

import glob
import hashlib
import http.client
import os
import re
import ssl
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from mtc.methods.progress import Advance, progress
from mtc.runtime.atomic import atomic_path
from mtc.runtime.errors import InputError
from mtc.runtime.paths import without_secrets
from mtc.tables.reading.options import as_tuple
from mtc.tables.reading.reader import PathLike, read_batches
from mtc.tables.reading.table import warn

Sources = PathLike | Sequence[PathLike]
WEB = re.compile(r"https?://", re.I)
TIMEOUT_SECONDS = 30
PAUSES = (1, 3, 9)  # seconds before each further try; getting further than before renews them
LONGEST_PAUSE = 60  # whatever the server asks for
PASSING = (408, 425, 429, 500, 502, 503, 504)
PACKED = (b"\x1f\x8b", b"PK", b"BZh", b"\xfd7zXZ", b"PAR1", b"\xd0\xcf\x11\xe0")


class _Refused(Exception):
    """A reply that asking again would not change."""


def find_files(source: Sources | None, cache_dir: PathLike | None = None) -> list[Path]:
    """Each file once. A web address is downloaded to `cache_dir` unless it is already there."""
    found: list[Path] = []
    for each in as_tuple(source):
        if not isinstance(each, str | os.PathLike):
            raise InputError(f"A source must be a path, a pattern or a URL, not {each!r}.")
        text = os.fspath(each)
        if WEB.match(text):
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


def name_of(url: str) -> str:
    try:
        path = urllib.parse.urlsplit(url).path
    except ValueError:
        raise InputError("The source's URL is malformed. Check it.") from None
    return re.sub(r"[^\w.-]", "_", path.rpartition("/")[2])[-80:].lstrip(".") or "download"


def cached(url: str, cache_dir: PathLike | None = None) -> Path:
    """Where `download` keeps its copy."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "mtc"
    name = f"{hashlib.sha256(url.encode()).hexdigest()[:12]}-{name_of(url)}"
    return Path(cache_dir or default).expanduser() / name


def download(url: str, cache_dir: PathLike | None = None) -> Path:
    """The local copy of `url`, fetched once."""
    path = cached(url, cache_dir)
    if not path.exists() or _is_message(path):  # earlier releases kept those
        save(url, path)
    return path


def save(url: str, path: Path) -> None:
    """The file gets its name only once every byte has arrived."""
    try:
        with atomic_path(path) as temporary:
            _fetch(url, temporary)
    except InputError:
        raise
    except (_Refused, OSError, http.client.HTTPException, ValueError) as error:
        malformed = isinstance(error, ValueError | http.client.InvalidURL)
        raise InputError(
            f"Could not download {without_secrets(url.partition('?')[0])}: "
            f"{'the address is malformed' if malformed else error}. Nothing was kept. Try again, "
            "or download the file yourself and give its path."
        ) from None


@dataclass
class _Transfer:
    url: str
    file: IO[bytes]
    advance: Advance
    edition: str | None = None  # by which the server tells whether its file has changed
    size: int | None = None
    measured: bool = True

    def go_on(self) -> None:
        """Ask for the rest of the file if that is safe, and else for all of it."""
        done, headers = self.file.tell(), {}
        if done and self.edition:
            headers = {"Range": f"bytes={done}-", "If-Range": self.edition}
        request = urllib.request.Request(self.url, headers=headers)
        with urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS) as response:
            if response.headers.get_content_type() == "text/html":
                raise _Refused("the server sent a web page, not a table")
            if response.status == 206 and headers:
                self._check_rest(response, done)
            elif response.status in (200, 203):
                self._start(response)
            else:
                raise _Refused(f"the server answered {response.status}, not with the file")
            while block := response.read1(1 << 20):
                self.file.write(block)
                self.advance(self.file.tell(), self.size or 0, "")
        if self.size is not None and self.file.tell() != self.size:
            raise ConnectionError(f"it stopped after {self.file.tell():,} of {self.size:,} bytes")

    def _start(self, response: Any) -> None:
        self.file.seek(0)
        self.file.truncate()
        self.edition, self.size = _edition(response), response.length
        self.measured = self.size is not None or response.chunked

    def _check_rest(self, response: Any, done: int) -> None:
        part = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
        same = _edition(response) in (None, self.edition)  # not every server heeds If-Range
        if not (same and part and int(part[1]) == done and self.size in (None, int(part[2]))):
            self.edition = None
            raise ConnectionError("the server sent another part than the rest of the file")
        self.size, self.measured = int(part[2]), True


def _edition(response: Any) -> str | None:
    tag = response.headers.get("ETag")
    return tag if tag and not tag.startswith("W/") else response.headers.get("Last-Modified")


def _fetch(url: str, path: Path) -> None:
    with path.open("wb") as file, progress(name_of(url), True, "bytes") as advance:
        transfer, pauses, furthest = _Transfer(url, file, advance), list(PAUSES), 0
        while True:
            try:
                transfer.go_on()
                break
            except (OSError, http.client.HTTPException) as error:
                if transfer.edition and file.tell() > furthest:
                    pauses, furthest = list(PAUSES), file.tell()
                if not pauses or (asked := _patience(error)) is None:
                    raise
                time.sleep(max(pauses.pop(0), asked))
    if _is_message(path):
        raise _Refused("the server sent a message, not a table")
    if not transfer.measured:
        _check_ending(path, name_of(url))


def _patience(error: Exception) -> int | None:
    """The seconds that the server asks us to wait, or None if the fault will not pass."""
    if isinstance(error, urllib.error.HTTPError):
        asked = error.headers.get("Retry-After", "")
        error.close()
        seconds = min(int(asked), LONGEST_PAUSE) if asked.isdecimal() else 0
        return seconds if error.code in PASSING else None
    if isinstance(getattr(error, "reason", None), ssl.SSLCertVerificationError):
        return None
    network = (urllib.error.URLError, ConnectionError, TimeoutError, ssl.SSLError)
    passing = isinstance(error, (*network, http.client.HTTPException))  # unlike a full disk
    return 0 if passing and not isinstance(error, http.client.InvalidURL) else None


def _is_message(path: Path) -> bool:
    """Servers also send errors with the status 200: as markup, as JSON or in a few words."""
    with path.open("rb") as file:
        start = file.read(4096)
    if start.startswith(PACKED):
        return False
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").strip()
    if re.match(rb"<[!?a-zA-Z]|\[?\s*\{", text):
        return True
    return len(start) < 4096 and (len(text.splitlines()) < 2 or not re.search(rb"[,;|\t^~]", text))


def _check_ending(path: Path, name: str) -> None:
    """A server that gives no length ends a whole file and a broken one alike."""
    try:
        for batch in read_batches(path):
            text = batch.delimiter is not None
    except InputError:
        raise _Refused("the server gave no length, and the file is not a whole table") from None
    with path.open("rb") as file:
        packed = file.read(8).startswith(PACKED)
        file.seek(-2, os.SEEK_END)
        ended = file.read().rstrip(b"\0").endswith((b"\n", b"\r"))
    if text and not packed:
        if not ended:
            raise _Refused("the server gave no length, and the file stops within a row")
        warn(f"The server gave no length for {name}, so check that its last rows are there.")
