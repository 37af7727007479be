"""`mtc.fill` on workers, against the same call on one machine."""

import gc
import gzip
import os
import signal
from functools import partial

import numpy as np
import pandas as pd
import pytest

import mtc
from benchmarks.census_tables import census
from mtc import cli, cluster
from mtc.cluster import cutting, partitions, survey, text
from mtc.cluster.cutting import ABOVE, Counts, plan_cut
from mtc.methods.contract import Options
from mtc.result.paged import PagedResult
from mtc.tables.inputs import Inputs
from mtc.tables.layout.layout import Split
from mtc.tables.reading.options import DETECT
from mtc.tables.totals.hierarchy import Hierarchy, Labels

MARKS = {"c": "withheld"}


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 600)
    monkeypatch.setattr(cutting, "PART_ROWS", 400)
    monkeypatch.setattr(partitions, "PARTITION_BYTES", 150_000)
    monkeypatch.setattr(partitions, "FEWEST_BYTES", 0)


@pytest.fixture
def published(tables):
    """Counties within states within a nation, by cause and in all. `truth` is in the same order."""
    cells = tables.whole.query("date < '2024-01-05'").merge(tables.states)
    cells = cells.replace({"county": {"c01": "c00"}}).astype({"date": str})  # in two states
    rows = pd.concat(
        [cells, cells.assign(county="Total"), cells.assign(county="Total", state="Total")]
    )
    rows = pd.concat([rows, rows.assign(cause="All")])
    rows = rows.groupby(["state", "county", "cause", "date"], as_index=False)["cases"].sum()
    hidden = np.random.default_rng(0).random(len(rows)) < 0.3
    return rows.assign(cases=rows["cases"].astype(str).mask(hidden, "c")), rows["cases"]


def assert_alike(found, expected):
    assert isinstance(found, PagedResult)
    pd.testing.assert_frame_equal(found.to_table(), expected.to_table(), rtol=1e-5, atol=1e-5)
    assert found.diagnostics["basis"] == expected.diagnostics["basis"]


def test_text_with_titles_notes_and_another_measure(published, client, tmp_path, shared):
    rows = published[0].assign(unit="number", remark="a, b " + "x" * 150)
    rows = pd.concat([rows, rows.assign(unit="share", cases="0.5")]).sort_index(kind="stable")
    body = rows.to_csv(index=False, lineterminator="\r\n")
    (path := tmp_path / "t.csv").write_bytes(f"Cases\r\n\r\n{body}\r\nc = withheld\r\n".encode())
    settings = {"select": {"unit": "number"}, "method": "raking"}
    found, expected = mtc.fill(path, **settings, scheduler=client), mtc.fill(path, **settings)
    assert_alike(found, expected)
    assert len(found.paged.paths) > 1 and found.diagnostics["shards"] > 1
    assert f"stands {(rows['cases'] == 'c').sum()} times" in found.summary()

    for result, name in ((found, "found.csv"), (expected, "expected.csv")):
        result.write(tmp_path / name)
    written = (pd.read_csv(tmp_path / name) for name in ("found.csv", "expected.csv"))
    pd.testing.assert_frame_equal(*written, atol=0.011)
    for refused in (found.to_frame, found.sum, found.plot, partial(found.save, path)):
        with pytest.raises(mtc.InputError, match="has only to_table"):
            refused()
    del found, refused, result
    gc.collect()
    assert not any(shared.iterdir())


@pytest.mark.slow
def test_a_folder_of_parquet_with_proven_bounds(published, client, tmp_path):
    published[0].to_parquet(folder := tmp_path / "t", partition_cols=["date"], index=False)
    settings = {"marks": MARKS, "method": "raking", "level": 1}
    assert_alike(mtc.fill(folder, **settings, scheduler=client), mtc.fill(folder, **settings))


@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_parts_meet_the_totals_above_them_and_prove_no_more_than_one_machine(
    published, client, tmp_path, whole
):
    rows, truth = published
    rows.to_parquet(path := tmp_path / "t.parquet")
    result = mtc.fill(path, marks=MARKS, whole=whole, scheduler=client)
    found, proven = result.to_table(), mtc.fill(path, marks=MARKS, method="raking").to_table()
    assert result.diagnostics["shards"] == 3 and not result.diagnostics["n_conflicts"]
    assert "Workers modelled 3 parts of" in result.summary()
    same = [*rows.columns, "basis", "role"]
    pd.testing.assert_frame_equal(found[same], proven[same])
    sure = found["basis"] != "estimated"
    np.testing.assert_allclose(found["estimate"][sure], truth[sure], atol=1e-6)
    assert truth.between(found["lower"], found["upper"])[~sure].mean() > 0.8
    assert (found["estimate"] % 1 == 0).all() == whole
    cells = found.query("role == 'cell'")
    for by in (["cause", "date"], ["state", "cause", "date"], ["state", "county", "date"]):
        totals = found.query("role == 'total'")
        for name in {"state", "county", "cause"} - {*by}:
            totals = totals[totals[name].isin(["Total", "All"])]
        sums = cells.groupby(by)["estimate"].sum()
        np.testing.assert_allclose(totals.set_index(by)["estimate"][sums.index], sums, atol=1e-5)


@pytest.mark.slow
def test_the_command_has_the_layout_and_the_errors_of_one_machine(
    published, client, tmp_path, capsys
):
    rows, path = published[0].assign(remark="x" * 200), tmp_path / "t.csv"
    words = ["fill", str(path), "--mark", "c=withheld", "--method", "raking"]
    on_dask = ["--scheduler", client.scheduler.address]
    rows.to_csv(path, index=False)
    shown = []
    for more in ([], on_dask):
        assert not cli.main([*words, *more, "--dry-run", "--write-layout", f"{path}.yml"])
        shown.append((tmp_path / "t.csv.yml").read_text())
    assert shown[0] == shown[1]
    words += ["-o", str(tmp_path / "out.csv"), "--layout", f"{path}.yml"]
    assert not cli.main([*words, *on_dask])
    assert pd.read_csv(tmp_path / "out.csv")["estimate"].notna().sum() == len(rows)
    assert cli.main([*words, *on_dask, "--save", str(tmp_path / "result.mtc")])
    assert "no model for --save" in capsys.readouterr().err

    rows.loc[700, "cases"] = "many"
    rows.to_csv(path, index=False)
    assert cli.main([*words, *on_dask])
    assert "row 702, column 'cases': 'many'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda t: t.replace(b"c07", b'"c\n07"', 1), "quotation in it runs over"),
        (lambda t: t.replace(b"\nc9000,", b"\n\nc9000,"), "empty rows, headings or notes"),
        (lambda t: t.replace(b"\nc9000,", b"\nNorth,,\nc9000,"), "empty rows, headings or notes"),
        (lambda t: t.replace(b"\nc9000,", b"\nc9000,1,"), "not all of its rows are alike"),
        (lambda t: t.replace(b"\nc9000,", b"\rc9000,"), "carriage return"),
        (lambda t: t.decode().encode("utf-16"), "encoding"),
        (gzip.compress, "not compressed"),
    ],
)
def test_text_is_not_cut_where_that_could_misread_it(tmp_path, change, reason):
    rows = "".join(f"c{n:02},{'ab'[n % 2] * 40},{n}\n" for n in range(15_000))
    (path := tmp_path / "t.csv").write_bytes(change(f"county,cause,cases\n{rows}".encode()))
    with pytest.raises(text.NotForWorkers, match=reason):
        text.cut_text(str(path), "t.csv", {}, 0, Inputs().first_layout(True), DETECT, 200_000)


def test_subtrees_stay_whole_and_a_slice_has_all_that_totals_tie_together():
    def hierarchy(name, texts, *splits):
        return Hierarchy.of(name, Labels(texts, np.array(texts), np.arange(len(texts))), splits, "")

    states = (Split(state, (f"{state}1", f"{state}2")) for state in "ABC")
    texts = ["US", *"ABC", "A1", "B1", "C1", "A2", "B2", "C2"]
    places = hierarchy("place", texts, *states, Split("US", tuple("ABC")))
    years = hierarchy("year", ["2020", "2021", "2022", "2023"])
    counts = [Counts(np.full(10, 100), np.ones(10)), Counts(np.full(4, 250), np.ones(4))]
    cut = plan_cut([places, years], counts, timely=[False, True])
    assert cut.mode == 0 and cut.parts.tolist() == [ABOVE, *[0, 1, 2] * 3]
    slices = cut.slice_of(np.indices((10, 4)).reshape(2, -1)).reshape(10, 4)
    assert (slices == [0, 1, 2, 0]).all()


@pytest.mark.slow
def test_a_census_loses_a_worker_and_little_accuracy(tmp_path, monkeypatch):
    monkeypatch.undo()  # it is large enough as it is
    rows, truth = census(3, 62)
    rows.to_csv(path := tmp_path / "areas.csv", index=False)
    killed = []

    def kill_once(step):
        if step.stage == "modelling" and not killed:
            killed.extend(connected.run(os.getpid).values())
            os.kill(killed[0], signal.SIGKILL)

    with (
        cluster.connect("local", n_workers=1) as connected,
        cluster.sharded(connected, Inputs(path, fill=True), "auto") as table,
    ):
        _, fit, paged = table.fill(Options(), kill_once)
    found, expected = pd.concat(paged.frames(), ignore_index=True), mtc.fill(path).to_table()
    assert killed and fit.diagnostics["shards"] == 2 and fit.diagnostics["max_total_error"] < 1e-6
    same = found.columns.drop(["estimate", "lower", "upper"])
    pd.testing.assert_frame_equal(found[same], expected[same])
    errors = [np.abs(each["estimate"] - truth).sum() for each in (found, expected)]
    assert errors[0] < 1.02 * errors[1]
