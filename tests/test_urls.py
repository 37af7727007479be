"""Every path that goes in or comes out may be a URL, or a chain of them."""

import bz2
import io
import uuid
import zipfile
from pathlib import Path

import fsspec
import pandas as pd
import pytest

import mtc
from mtc.cli import main
from mtc.cluster.output import check_folder
from mtc.datasets import JSONDataset
from mtc.runtime.atomic import atomic_path
from mtc.runtime.paths import file_name
from mtc.sources.fetching import fetching
from mtc.tables.reading.reader import read_table

TABLE = b"town,item,n\nA,x,1\nA,y,\nA,Total,3\nB,x,3\nB,y,4\nB,Total,7\n"
STORES = [
    "memory://{bucket}/{name}",
    "file://{disk}/{name}",
    "simplecache::memory://{bucket}/{name}",
    "simplecache::file://{disk}/{name}",
    "zip://in/{name}::{disk}/all.zip",
    "simplecache::zip://{name}::memory://{bucket}/all.zip",
]


@pytest.fixture(autouse=True)
def nothing_is_written_here(tmp_path, monkeypatch):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    yield
    assert list(here.iterdir()) == []  # such as a folder named `memory:`


@pytest.fixture(params=STORES)
def url(request, tmp_path):
    """Of a name in one store. With content, that is put there."""
    bucket = uuid.uuid4().hex

    def of(name, content=None):
        address = request.param.format(bucket=bucket, disk=tmp_path / "disk", name=name)
        if content is not None:
            with atomic_path(address) as temporary:
                temporary.write_bytes(content)
        return address

    return of


def content(address):
    with fsspec.open(address.removeprefix("simplecache::")) as file:
        return file.read()


def test_a_result_is_written_saved_and_loaded(url):
    result = mtc.fill(url("t.csv", TABLE), method="raking")
    for name in ("o.csv", "o.tsv.gz", "o.parquet", "o.xlsx"):
        result.write(url(name))
        assert list(map(float, read_table(url(name))["estimate"])) == [1, 2, 3, 3, 4, 7]
    result.save(url("r.mtc"))
    pd.testing.assert_frame_equal(mtc.load(url("r.mtc")).to_table(), result.to_table())
    assert content(url("t.csv")) == TABLE
    assert content(url("o.csv")).startswith(b"town,item,n,estimate")


def test_the_command_takes_and_gives_urls(url):
    words = ["fill", url("t.csv", TABLE), "--method", "raking", "-q"]
    assert main([*words, "--write-layout", url("l.yml")]) == 0
    outputs = ["-o", url("o.csv"), "--same-layout", "--save", url("r.mtc")]
    assert main([*words, "--layout", url("l.yml"), *outputs]) == 0
    assert content(url("o.csv")) == TABLE.replace(b"y,\n", b"y,2\n")
    assert zipfile.is_zipfile(io.BytesIO(content(url("r.mtc"))))


def test_a_report_goes_to_a_url(save):
    page = f"simplecache::memory://{uuid.uuid4().hex}/page.html"
    words = ["--method", "raking", "-q", "-o", f"{page}.csv", "--report", page]
    assert main(["fill", str(save(TABLE)), *words]) == 0
    assert content(page).rstrip().endswith(b"</html>")


def test_totals_maps_and_indicators_come_from_urls(url):
    result = mtc.complete(
        coarse=[url("by_state.csv", b"state,n\nN,30\nS,5\n")],
        maps={"places": url("map", b"town,state\nA,N\nB,N\nC,S\n")},
        indicator=url("people", b"town,people\nA,100\nB,200\nC,70\n"),
        method="raking",
    )
    assert result.to_frame()["n"].tolist() == pytest.approx([10, 20, 5])
    assert result.problem.views[0].name == "by_state"


def test_a_folder_and_a_pattern_are_one_table(url):
    url("d/year=2020/a.csv", b"town,n\nA,1\n"), url("d/year=2021/a.csv", b"town,n\nA,2\n")
    url("d/README.md", b"no table")
    for name in ("d", "d/", "d/*/a.csv", "d/**/*.csv"):
        assert read_table(url(name)).to_numpy().tolist() == [["A", 1, 2020], ["A", 2, 2021]]
        with fetching() as fetch:  # as the pipelines do
            assert read_table(fetch(url(name)))["n"].tolist() == [1, 2]
    with pytest.raises(mtc.InputError, match="No file matches"):
        read_table(url("d/*.tsv"))
    with pytest.raises(mtc.InputError, match=r"absent\.csv.*does not exist"):
        read_table(url("absent.csv"))


def test_a_file_is_replaced_whole_and_no_cache_shows_the_old_one(url):
    assert read_table(url("t.csv", b"a,n\nx,1\n"))["n"].item() == 1
    with pytest.raises(KeyboardInterrupt), atomic_path(url("t.csv")) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert read_table(url("t.csv"))["n"].item() == 1
    assert read_table(url("t.csv", b"a,n\nx,2\n"))["n"].item() == 2


def test_an_input_is_not_overwritten_under_another_spelling(url, capsys):
    other = "simplecache::" + url("t.csv", TABLE).removeprefix("simplecache::")
    assert main(["fill", url("t.csv"), "-o", other]) == 1
    assert "would change an input" in capsys.readouterr().err


def test_a_catalog_entry_may_be_a_chain():
    entry = JSONDataset(f"simplecache::memory://{uuid.uuid4().hex}/a.json")
    for number in (1, 2):
        entry.save({"n": number})
        assert entry.load() == {"n": number}


def test_what_cannot_be_written_is_refused_and_spared(save, capsys):
    result = mtc.fill(path := save(TABLE), method="raking")
    folder = f"memory://{uuid.uuid4().hex}.csv"
    result.write(f"{folder}/kept.csv")
    refusals = {
        "nosuch://a/o.csv": "driver",
        "tar://o.csv::memory://a.tar": "only a zip's",
        f"zip://o.csv::{path}": "damaged",
        folder: "is a folder",
        Path("memory://a/o.csv"): "as text",
    }
    for place, reason in refusals.items():
        with pytest.raises(mtc.InputError, match=reason):
            result.write(place)
    with pytest.raises(mtc.InputError, match="holds 'kept.csv'"):
        check_folder(folder)
    assert path.read_bytes() == TABLE
    assert main(["example", "memory://a"]) == 1
    assert "not on a disk" in capsys.readouterr().err


def test_a_name_holds_neither_its_archive_nor_a_secret():
    assert file_name("zip://in/t.csv::memory://a/all.zip") == "t.csv"
    assert file_name("zip::memory://a/all.zip") == "all.zip"
    assert file_name("simplecache::https://me:word@[::1]/t.csv?key=a/b") == "t.csv"


@pytest.mark.parametrize("level", [1, 9])
def test_bzip2_is_known_at_any_level(save, level):
    assert len(read_table(save(bz2.compress(TABLE, level), "t.csv.bz2"))) == 6
