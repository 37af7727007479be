"""Catalog entries and inputs by URL: in memory, on disk and on an S3 server on loopback."""

import contextlib
import logging
import uuid
from typing import NamedTuple

import fsspec
import pandas as pd
import pytest
import yaml
from kedro.io import DatasetError, Version

from mtc.datasets import JSONDataset, RecordsDataset, RowsDataset, ShardsDataset
from mtc.runtime.errors import InputError
from mtc.runtime.places import Place
from mtc.sources.fetching import fetching
from mtc.sources.simulated import write_gcss

SECRET = "made-up-secret"


class Store(NamedTuple):
    url: str
    arguments: dict  # of a catalog entry

    @property
    def place(self):
        return Place.of(self.url, {k: v for a in self.arguments.values() for k, v in a.items()})


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    from moto.server import ThreadedMotoServer

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1")
        patch.delenv("AWS_PROFILE", raising=False)
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            patch.setenv(name, str(tmp_path_factory.getbasetemp() / "absent"))
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        endpoint = {"endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}"}
        arguments = {"credentials": {"key": "made-up", "secret": SECRET}, "fs_args": endpoint}
        fsspec.filesystem("s3", **arguments["credentials"], **endpoint).mkdir("bucket")
        yield arguments
        server.stop()


@pytest.fixture(params=["memory", "file", "s3"])
def store(request, tmp_path, monkeypatch):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    if request.param == "file":
        yield Store((tmp_path / "store").as_uri(), {})
    else:
        arguments = request.getfixturevalue("s3") if request.param == "s3" else {}
        yield Store(f"{request.param}://bucket/{uuid.uuid4().hex}", arguments)
    assert list(here.iterdir()) == []  # such as a folder named `s3:`


def entry(store, kind, name, save=None):
    return kind(f"{store.url}/{name}", Version(None, save), **store.arguments)


def test_the_newest_version_is_loaded_and_none_is_replaced(store):
    assert not entry(store, JSONDataset, "a.json").exists()
    for version in "12":
        entry(store, JSONDataset, "a.json", version).save({"is": version})
    assert entry(store, JSONDataset, "a.json").load() == {"is": "2"}
    assert list(store.place.files()) == ["a.json/1/a.json", "a.json/2/a.json"]
    with pytest.raises(DatasetError, match="must not exist"):
        entry(store, JSONDataset, "a.json", "1").save({})


def two_parts(path):
    path.mkdir(parents=True)
    for part in range(2):
        pd.DataFrame({"n": [part]}).to_parquet(path / f"part-{part}.parquet")


@pytest.mark.parametrize("store", ["memory", "s3"], indirect=True)
def test_a_version_of_several_files_is_hidden_until_the_last(store):
    entry(store, RowsDataset, "a.parquet", "1").save(two_parts)
    upload = Place._upload

    def break_off(place, file):
        if file.name == "part-1.parquet":
            raise ConnectionError("the line is down")
        upload(place, file)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(DatasetError, match="line is down"):
        patch.setattr(Place, "_upload", break_off)
        entry(store, RowsDataset, "a.parquet", "2").save(two_parts)
    assert "a.parquet/2/a.parquet/part-0.parquet" in store.place.files()
    assert entry(store, RowsDataset, "a.parquet").load()["n"].tolist() == [0, 1]


@pytest.mark.parametrize("store", ["memory"], indirect=True)
def test_half_an_upload_is_no_version(store, monkeypatch):
    def break_off(fs, local, remote):
        fs.pipe_file(remote, b"{")
        assert not entry(store, JSONDataset, "a.json").exists()
        raise ConnectionError("the line is down")

    monkeypatch.setattr(type(store.place.fs), "put_file", break_off)
    with pytest.raises(DatasetError, match="Cannot write 'memory://.*line is down"):
        entry(store, JSONDataset, "a.json", "1").save({})
    assert store.place.files() == {}


def test_records_are_added_to_and_never_replaced(store):
    records = RecordsDataset(f"{store.url}/fits", **store.arguments)
    assert records.load() == {}
    records.save({"a": {"n": 1}})
    records.save({"a": {"n": 2}, "b": {"n": 3}})
    assert {key: load()["n"] for key, load in records.load().items()} == {"a": 1, "b": 3}


def test_inputs_are_found_by_pattern_and_a_missing_one_is_named(store):
    for name in ("a.csv", "b.csv", "c.txt"):
        (store.place / name).write_text(name)
    with fetching(store.place) as fetch:
        copies = Place.of(fetch(f"{store.url}/*.csv")).matches()
        assert [each.read_bytes() for each in copies] == [b"a.csv", b"b.csv"]
        refusal = pytest.raises(InputError, match="d.csv': it does not exist")
        with contextlib.nullcontext() if store.place.local else refusal:
            fetch(f"{store.url}/d.csv")
    assert all(each.exists() == bool(store.place.local) for each in copies)


def test_what_cannot_work_is_refused_by_name():
    with pytest.raises(InputError, match="Cannot use 'nosuch://a/b.json'.*driver"):
        JSONDataset("nosuch://a/b.json")
    with pytest.raises(DatasetError, match="Shards cannot be kept in 'memory://"):
        ShardsDataset("memory://shards").save(two_parts)


@pytest.mark.parametrize("store", ["memory", "s3"], indirect=True)
def test_a_study_runs_from_and_into_a_store_and_goes_on_from_there(store, tiny, tmp_path, caplog):
    catalog = yaml.safe_load((tiny.folder / "conf/base/catalog.yml").read_text())
    for each in catalog.values():
        each["filepath"] = f"{store.url}/{each['filepath']}"
        each |= store.arguments and store.arguments | {"credentials": "bucket"}
    credentials = {"bucket": store.arguments.get("credentials", {})}
    for name, content in (("catalog", catalog), ("credentials", credentials)):
        (tiny.folder / f"conf/local/{name}.yml").write_text(yaml.safe_dump(content))
    write_gcss(path := tmp_path / "in.csv", n_regions=6, n_states=2, n_symptoms=3, n_days=35)
    (store.place / "in.csv").store(path)

    settings = f"--params=source.path={store.url}/in.csv,methods=raking"
    tiny.run("--to-outputs=problem", settings)
    outcome = tiny.run("--pipelines=fitting,prediction,evaluation", settings)
    assert f"{store.place}/data/08_reporting/results.csv/" in outcome.out
    assert [path.name for path in tiny.folder.glob("data/*/*")] == [".gitkeep"] * 7
    assert not list(tiny.folder.glob("*:"))
    (run,) = tiny.runs()
    version = run.data.tags["catalog.problem"]
    assert f"data/05_model_input/problem.mtc/{version}/problem.mtc" in store.place.files()
    assert SECRET not in outcome.out + outcome.err + caplog.text


@pytest.mark.parametrize("store", ["s3"], indirect=True)
def test_a_local_project_lends_its_credentials_to_the_tables_of_a_recovery(store, tiny):
    raw = {"type": "mtc.datasets.FolderDataset", "filepath": "data/01_raw"}
    catalog = {"raw_files": raw | store.arguments | {"credentials": "bucket"}}
    credentials = {"bucket": store.arguments["credentials"]}
    for name, content in (("catalog", catalog), ("credentials", credentials)):
        (tiny.folder / f"conf/local/{name}.yml").write_text(yaml.safe_dump(content))
    (store.place / "cells.csv").write_text("town,item,n\nA,x,1\nA,y,\nB,x,3\nB,y,4\n")
    (store.place / "totals.csv").write_text("town,n\nA,3\nB,7\n")
    tables = f"recovery.observed={store.url}/cells.csv,recovery.coarse=[{store.url}/totals.csv]"
    tiny.run("--pipeline=recovery", "--to-outputs=recovery_problem", f"--params={tables}")
    problem = tiny.load("recovery_problem")
    assert problem.observed.values.tolist() == [1, 3, 4]
    assert problem.views[0].values.ravel().tolist() == [3, 7]
