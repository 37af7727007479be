"""Downloads, against a server on loopback."""

import gzip
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import tqdm

from mtc.runtime.errors import DataWarning, InputError
from mtc.sources.download import download
from mtc.sources.gcss import read_gcss

BODY = b"key,date,search_trends_cough\nZZ_AA_01001,2020-03-01,1.5\nZZ_AA_01001,2020-03-02,2.5\n"
FIRST_ROWS = BODY[: BODY.rindex(b"ZZ")]
OK = b"HTTP/1.1 200 OK\r\n"
MEASURED = OK + b"Content-Length: %d\r\n\r\n" % len(BODY)
CHUNKED = OK + b"Transfer-Encoding: chunked\r\n\r\n"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.wfile.write(self.server.replies.pop(0))


@pytest.fixture
def serve(monkeypatch):
    """Gives the address of a server that sends each reply once, byte for byte."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()

        def address(*replies):
            server.replies = list(replies)
            return f"http://127.0.0.1:{server.server_port}/trends.csv?token=hidden"

        yield address
        server.shutdown()


def test_a_url_is_downloaded_once_with_progress(serve, tmp_path, monkeypatch):
    progress = []
    monkeypatch.setattr(tqdm.tqdm, "update", lambda bar, size: progress.append((size, bar.total)))
    url = serve(MEASURED + BODY, b"HTTP/1.1 500 Asked again\r\n\r\n")
    for _ in range(2):
        assert read_gcss(url, cache_dir=tmp_path).tensor.cells.values.tolist() == [1.5, 2.5]
    assert progress == [(len(BODY), len(BODY))]


BROKEN = {
    "short of its length": MEASURED + FIRST_ROWS,
    "no last chunk": CHUNKED + b"%x\r\n%s\r\n" % (len(FIRST_ROWS), FIRST_ROWS),
    "no length, cut in a row": OK + b"\r\n" + BODY[:-2],
    "no length, cut gzip": OK + b"\r\n" + gzip.compress(BODY)[:-9],
    "no reply": b"",
    "not found": b"HTTP/1.1 404 Not Found\r\n\r\n",
    "a web page": OK + b"Content-Type: text/html\r\n\r\n<p>Sign in, please</p>\n",
}


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_download_leaves_nothing_and_is_tried_again(fault, serve, tmp_path):
    url = serve(BROKEN[fault], MEASURED + BODY)
    with pytest.raises(InputError, match="Could not download http://127.0.0.1") as caught:
        download(url, tmp_path)
    assert "hidden" not in str(caught.value)
    assert list(tmp_path.iterdir()) == []
    assert download(url, tmp_path).read_bytes() == BODY


def test_ctrl_c_leaves_nothing(serve, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(tqdm.tqdm, "update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        download(serve(MEASURED + BODY), tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_text_of_no_stated_length_comes_with_a_warning(serve, tmp_path):
    with pytest.warns(DataWarning, match="gave no length"):
        assert download(serve(OK + b"\r\n" + BODY), tmp_path).read_bytes() == BODY
