"""Downloads, against a server on loopback."""

import gzip
import stat
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from mtc.runtime.errors import DataWarning, InputError
from mtc.sources import claims
from mtc.sources.download import PAUSES, cached, download
from mtc.sources.gcss import read_gcss

BODY = b"key,date,search_trends_cough\nZZ_AA_01001,2020-03-01,1.5\nZZ_AA_01001,2020-03-02,2.5\n"
FIRST_ROWS = BODY[: BODY.rindex(b"ZZ")]
OK = b"HTTP/1.1 200 OK\r\n"
MEASURED = OK + b"Content-Length: %d\r\n\r\n" % len(BODY)
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"


def measured(body, *headers, status=OK):
    return status + b"".join(headers) + b"Content-Length: %d\r\n\r\n" % len(body) + body


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.ranges.append((self.headers["Range"], self.headers["If-Range"]))
        self.wfile.write(self.server.replies.pop(0))


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The seconds that a download would have waited."""
    waited = []
    monkeypatch.setattr("mtc.sources.download.time", SimpleNamespace(sleep=waited.append))
    return waited


@pytest.fixture
def serve(monkeypatch):
    """Gives the address of a server that sends each reply once, byte for byte."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()

        def address(*replies):
            server.replies = list(replies)
            server.ranges = address.ranges = []
            return f"http://127.0.0.1:{server.server_port}/trends.csv?token=hidden"

        yield address
        server.shutdown()


def test_a_url_is_downloaded_once_with_progress(serve, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("mtc.methods.progress.LINE_SECONDS", 0)
    url = serve(MEASURED + BODY, b"HTTP/1.1 500 Asked again\r\n\r\n")
    for _ in range(2):
        assert read_gcss(url, cache_dir=tmp_path).tensor.cells.values.tolist() == [1.5, 2.5]
    log = capsys.readouterr().err
    assert log.count(f"trends.csv: {len(BODY)} of {len(BODY)} bytes") == 1
    assert log.count("trends.csv: 2 rows") == 2


BROKEN = {
    "short of its length": MEASURED + FIRST_ROWS,
    "no last chunk": CHUNKED + b"%x\r\n%s\r\n" % (len(FIRST_ROWS), FIRST_ROWS),
    "no length, cut in a row": OK + b"\r\n" + BODY[:-2],
    "no length, cut gzip": OK + b"\r\n" + gzip.compress(BODY)[:-9],
    "no reply": b"",
    "not found": b"HTTP/1.1 404 Not Found\r\n\r\n",
    "a web page": OK + b"Content-Type: text/html\r\n\r\n<p>Sign in, please</p>\n",
    "busy": b"HTTP/1.1 503 Busy\r\n\r\n",
    "no content": b"HTTP/1.1 204 No Content\r\n\r\n",
    "an error as XML": measured(b"<?xml version='1.0'?>\n<Error>Denied, sorry</Error>\n"),
    "an error as JSON": measured(b'{"error": "quota",\n"code": 7}\n'),
    "an error in words": measured(b"Too many requests, try later\n"),
}
PASSING = ("short of its length", "no last chunk", "no reply", "busy")


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_download_leaves_nothing_and_is_tried_again(fault, serve, tmp_path):
    url = serve(*[BROKEN[fault]] * (1 + len(PAUSES) * (fault in PASSING)), MEASURED + BODY)
    with pytest.raises(InputError, match="Could not download http://127.0.0.1") as caught:
        download(url, tmp_path)
    assert "hidden" not in str(caught.value)
    assert list(tmp_path.iterdir()) == []
    assert download(url, tmp_path).read_bytes() == BODY


def test_ctrl_c_leaves_nothing(serve, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("mtc.sources.download._is_message", interrupt)
    with pytest.raises(KeyboardInterrupt):
        download(serve(MEASURED + BODY), tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_text_of_no_stated_length_comes_with_a_warning(serve, tmp_path):
    with pytest.warns(DataWarning, match="gave no length"):
        assert download(serve(OK + b"\r\n" + BODY), tmp_path).read_bytes() == BODY


@pytest.mark.parametrize("fault", PASSING)
def test_a_passing_fault_is_waited_out(fault, serve, tmp_path, pauses):
    assert download(serve(*[BROKEN[fault]] * 2, MEASURED + BODY), tmp_path).read_bytes() == BODY
    assert pauses == list(PAUSES[:2])


def test_the_server_may_ask_for_a_longer_pause(serve, tmp_path, pauses):
    download(serve(b"HTTP/1.1 429 Slow\r\nRetry-After: 20\r\n\r\n", MEASURED + BODY), tmp_path)
    assert pauses == [20]


TAG = b'ETag: "one"\r\n'
CUT = measured(BODY, TAG)[: -len(BODY) + 40]


def rest(body, start, tag=TAG):
    part = b"Content-Range: bytes %d-%d/%d\r\n" % (start, len(body) - 1, len(body))
    return measured(body[start:], tag, part, status=b"HTTP/1.1 206 Partial\r\n")


def test_a_cut_download_goes_on_where_it_stopped(serve, tmp_path):
    assert download(serve(CUT, rest(BODY, 40)), tmp_path).read_bytes() == BODY
    assert serve.ranges == [(None, None), ("bytes=40-", '"one"')]


@pytest.mark.parametrize("heeds_if_range", [True, False])
def test_two_editions_of_a_file_are_never_joined(heeds_if_range, serve, tmp_path):
    new, tag = BODY.replace(b"AA", b"BB"), b'ETag: "two"\r\n'
    replies = CUT, *[rest(new, 40, tag)] * (not heeds_if_range), measured(new, tag)
    assert download(serve(*replies), tmp_path).read_bytes() == new


def test_an_error_that_an_earlier_release_kept_is_replaced(serve, tmp_path):
    url = serve(MEASURED + BODY)
    cached(url, tmp_path).write_text('{"error": "quota"}')
    assert download(url, tmp_path).read_bytes() == BODY


@pytest.mark.parametrize("date", ["2020-03-01", "soon"])
def test_claims_are_private_and_gone_once_read(date, serve, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    modes, read_lines = [], claims.read_lines

    def watch(path, *settings):
        modes.append(stat.S_IMODE((tmp_path / path.relative_to(tmp_path).parts[0]).stat().st_mode))
        return read_lines(path, *settings)

    monkeypatch.setattr(claims, "read_lines", watch)
    url = serve(measured(f"zip,date,dx\n02134,{date},I10\n".encode()))
    if date == "soon":
        with pytest.raises(InputError, match=r"^http://127.0.0.1:\d+/trends.csv, row 2"):
            claims.read_claims(url, claims.ClaimsSettings(horizon=0))
    else:
        assert len(claims.read_claims(url, claims.ClaimsSettings(horizon=0)).tensor.cells) == 1
    assert modes == [0o700]
    assert list(tmp_path.iterdir()) == []
