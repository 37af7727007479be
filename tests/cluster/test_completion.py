"""`mtc.complete(..., scheduler=...)` against the same call on one machine."""

import gc
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc import cli
from mtc.cluster import sizing
from mtc.cluster.layout import plan_layout
from mtc.cluster.sizing import Load, Workers, choose_layout
from mtc.methods.contract import RecoveredMap
from mtc.methods.merging import merge_maps

LABELS = ["county", "cause", "date"]


def in_order(frame):
    return frame.sort_values(LABELS, ignore_index=True)


def test_a_table_that_one_worker_can_hold_is_completed_as_on_one_machine(tables, client):
    rows = tables.whole.assign(people=tables.people).query("cases == 0 or cases > 4")
    given = tables.write(rows), [tables.by_state]
    settings = {"maps": [tables.states], "withheld": (1, 4), "indicator": "people"}
    found = mtc.complete(*given, **settings, scheduler=client.scheduler.address)
    expected = mtc.complete(*given, **settings)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=1e-4)
    assert found.summary() == expected.summary()


def test_a_result_in_shards_answers_as_any_other(tables, client, tmp_path, monkeypatch):
    monkeypatch.setattr(sizing, "FEWEST_CELLS", 1000)
    result = mtc.complete(
        tables.write(tables.observed), [tables.by_state], maps=[tables.states], scheduler=client
    )
    frame = result.to_frame()
    assert result.diagnostics["shards"] == 2 and not len(result.problem.observed)
    assert frame["observed"].sum() == result.diagnostics["observed_cells"] == len(tables.observed)
    sums = result.sum(["state", "cause", "date"])
    np.testing.assert_allclose(sums["cases"], tables.by_state["cases"], rtol=1e-4)
    (draw,) = result.draws(1)
    assert draw["cases"].sum() == pytest.approx(tables.whole["cases"].sum(), rel=1e-4)
    one = frame.query("county == 'c05'").reset_index(drop=True)
    pd.testing.assert_frame_equal(result.to_frame({"county": "c05"}), one)

    for _ in range(2):  # an earlier output is replaced
        result.write(tmp_path / "out.parquet")
    assert len(list((tmp_path / "out.parquet").iterdir())) == 2
    pd.testing.assert_frame_equal(in_order(pd.read_parquet(tmp_path / "out.parquet")), frame)
    with pytest.raises(mtc.InputError, match="would be replaced, and it holds 'part.\\.parquet'"):
        result.write(tmp_path / "observed")

    result.save(tmp_path / "result.mtc")
    loaded = mtc.load(tmp_path / "result.mtc")
    pd.testing.assert_frame_equal(loaded.to_frame(), frame)
    assert loaded.summary() == result.summary()


def published(tables):
    """With a total over the counties, and small counts withheld."""
    totals = tables.whole.groupby(["cause", "date"], as_index=False)["cases"].sum()
    rows = pd.concat([tables.whole, totals.assign(county="Total")]).query("date < '2024-01-05'")
    return rows.assign(cases=rows["cases"].astype(str).mask(rows["cases"].between(1, 4), "c"))


@pytest.mark.filterwarnings("ignore:.*marks its own gaps")
@pytest.mark.parametrize(
    ("verb", "method"), [(mtc.complete, "raking"), (mtc.fill, "raking"), (mtc.fill, "mtc-exact")]
)
def test_a_table_that_cannot_be_cut_is_solved_as_on_one_machine(
    tables, client, tmp_path, verb, method
):
    settings = {"marks": {"c": (1, 4)}, "method": method, "rank": 2, "max_iter": 3}
    given = tables.write(published(tables))
    found, expected = verb(given, **settings, scheduler=client), verb(given, **settings)
    pd.testing.assert_frame_equal(found.to_table(), expected.to_table())
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
    assert "The client read and solves" in found.summary() and found.diagnostics["shards"] == 1
    for _ in range(2):
        found.write(output := tmp_path / "out.parquet")
    expected.write(tmp_path / "expected.parquet")
    assert output.is_dir() == (verb is mtc.complete)
    pd.testing.assert_frame_equal(*map(pd.read_parquet, (output, tmp_path / "expected.parquet")))


def test_cells_that_cannot_exist_stay_so_in_shards(tables, client, monkeypatch):
    monkeypatch.setattr(sizing, "PAGE_BYTES", 30_000)
    rows = tables.whole.merge(tables.states).astype({"cases": str})
    rows.loc[[3, 4000], "cases"], rows.loc[::7, "cases"] = "[z]", "[c]"
    given = tables.write(rows), [tables.by_week]
    found = mtc.complete(*given, method="raking", scheduler=client)
    expected = mtc.complete(*given, method="raking")
    assert found.diagnostics["shards"] > 1 and np.isnan(found.to_array()).sum() == 2
    frames = (each.to_frame(basis=True) for each in (found, expected))
    pd.testing.assert_frame_equal(*frames, rtol=1e-4)
    pd.testing.assert_frame_equal(found.sum("state"), expected.sum("state"), rtol=1e-4)


def test_the_command_shows_the_layout_of_one_machine(tables, client, tmp_path, capsys):
    words, shown = ["complete", str(tables.write(tables.observed)), "--dry-run"], []
    for more in ([], ["--scheduler", client.scheduler.address]):
        assert cli.main([*words, *more, "--write-layout", str(tmp_path / "layout.yml")]) == 0
        shown.append((tmp_path / "layout.yml").read_text())
        assert shown[-1] in capsys.readouterr().out
    assert shown[0] == shown[1]


def test_shards_are_removed_with_their_result(tables, client, tmp_path, shared):
    results = [mtc.complete(tables.observed, [tables.by_week], method="raking", scheduler=client)]
    assert {file.suffix for file in shared.glob("*/*")} == {".mtc"}  # the fits, not the cells
    results.pop().save(tmp_path / "result.mtc")
    gc.collect()
    assert not any(shared.iterdir())
    assert len(mtc.load(tmp_path / "result.mtc").to_frame()) == len(tables.whole)


@pytest.mark.slow
def test_the_command_writes_a_folder_and_counts_the_cells_in_its_report(tables, client, tmp_path):
    tables.by_week.to_csv(by_week := tmp_path / "by_week.csv", index=False)
    output, report = tmp_path / "out.parquet", tmp_path / "report.html"
    words = [tables.write(tables.observed), "--coarse", by_week, "-o", output, "--report", report]
    words += ["--method", "raking", "--scheduler", client.scheduler.address]
    assert cli.main(["complete", *map(str, words)]) == 0
    assert len(list(output.iterdir())) == 2 and len(pd.read_parquet(output)) == len(tables.whole)
    page = report.read_text("utf-8")
    assert f"{len(tables.observed):,} were given" in page
    assert f"of the {len(tables.whole):,} cells were filled" in page


def test_a_method_that_needs_one_machine_is_refused_before_any_connection(tables):
    with pytest.raises(mtc.InputError, match="Leave out 'scheduler'"):
        mtc.complete(tables.observed, method="bgd", scheduler="local")


def test_shards_are_no_smaller_than_the_workers_need(make_case):
    problem = make_case().problem
    load = Load(10_000_000, 0, 0, 0, Load.of(problem).weights)
    counts = [len(choose_layout(problem, load, "auto", Workers(8, gb * 1e9, 1))) for gb in (8, 2.5)]
    assert counts == [1, 2]
    with pytest.raises(mtc.InputError, match="has 0.60 GB .* needs about .* smallest shard"):
        choose_layout(problem, load, "auto", Workers(8, 0.6e9, 1))


def test_a_mode_whose_map_auto_must_recover_is_not_cut(make_case):
    unknown = make_case().unknown
    assert plan_layout(unknown.modes, unknown.views, 3, each_alone=True).axis == 1


def test_shards_that_recover_different_maps_vote_and_say_so():
    def found(*groups):
        return [RecoveredMap("state", np.array(groups), np.ones(3), True, True, "")]

    (same,), disputed = merge_maps([found(0, 0, 1)] * 2)
    assert same.identified and not disputed
    (voted,), disputed = merge_maps([found(0, 1, 1), found(0, 0, 1), found(0, 0, 1)])
    assert voted.groups.tolist() == [0, 0, 1] and voted.confidence[1] == pytest.approx(2 / 3)
    assert not voted.identified and disputed == {"state"}


@pytest.mark.slow
def test_dask_is_imported_only_when_it_is_asked_for():
    code = "import sys, mtc; mtc.complete; assert not {'dask', 'distributed'} & {*sys.modules}"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
