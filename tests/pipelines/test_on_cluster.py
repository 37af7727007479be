"""The same pipelines with `scheduler` set."""

import json
import subprocess
import sys

import pandas as pd
import pytest

import mtc
from mtc import cluster
from mtc.sources.simulated import example_tables

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def scheduler():
    with cluster.connect("local", n_workers=2) as client:
        yield f"scheduler={client.scheduler.address}"


def test_completion_scores_as_on_one_machine(tiny):
    scores = []
    for flags in ((), ("--params=scheduler=local",)):
        tiny.run(*flags)
        scores.append([tiny.load(f"{name}_trial").metrics["pof"] for name in ("mtc", "raking")])
    assert scores[1] == pytest.approx(scores[0], abs=1e-3)
    assert tiny.versions("shards")


def test_recovery_is_written_by_the_workers(tiny, scheduler):
    tiny.run("--pipeline=recovery", f"--params={scheduler},recovery.method=raking")
    (folder,) = tiny.versions("completed.parquet")
    table = pd.read_parquet(folder)
    assert len(list(folder.iterdir())) == 2
    assert len(table) == table.iloc[:, :3].nunique().prod() and table["value"].notna().all()


def test_recovery_has_a_scheduler_of_its_own_and_workers_read_its_parquet(
    tiny, scheduler, tmp_path
):
    observed, by_state, _, county_state = example_tables()
    files = {"observed": observed, "coarse": by_state, "maps": county_state}
    for name, table in files.items():
        table.to_parquet(tmp_path / f"{name}.parquet")
    named = ",".join(f"recovery.{name}={tmp_path / name}.parquet" for name in files)
    tiny.run("--pipeline=recovery", f"--params=recovery.{scheduler},{named}")
    (folder,) = tiny.versions("completed.parquet")
    assert folder.is_dir() and pd.read_parquet(folder)["observed"].sum() == len(observed)
    assert not len(tiny.load("recovery_problem").observed)
    reading = json.loads(tiny.versions("recovery_scores.json")[-1].read_text())["reading"]
    assert f"{len(observed):,} cells are given" in reading and "The client read" not in reading


@pytest.mark.parametrize("verb", [mtc.complete, mtc.fill])
def test_recovery_solves_a_table_with_totals_as_one_machine_does(tiny, scheduler, tmp_path, verb):
    towns, pupils = ["Ash", "Birch", "Cedar", "Total"] * 2, [12, None, 30, 45, 4, None, None, 19]
    rows = pd.DataFrame({"town": towns, "year": [2021] * 4 + [2022] * 4, "pupils": pupils})
    rows.to_parquet(table := tmp_path / "pupils.parquet")
    settings = {"observed": str(table), "fill": verb is mtc.fill, "method": "raking"}
    tiny.configure({"recovery": settings})
    tiny.run("--pipeline=recovery", f"--params={scheduler}")
    result = verb(table, method="raking")
    expected = result.to_table() if verb is mtc.fill else result.to_frame()
    pd.testing.assert_frame_equal(pd.read_parquet(tiny.versions("completed.parquet")[0]), expected)
    assert "solves the tables itself" in tiny.versions("recovery.html")[0].read_text("utf-8")


def test_a_script_needs_no_guard_to_start_a_local_cluster(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import mtc\n"
        "from mtc.sources.simulated import example_tables\n"
        "print('started')\n"
        "mtc.complete(example_tables()[0], scheduler='local').write('out.parquet')\n"
    )
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "started\n", "")
    assert pd.read_parquet(tmp_path / "out.parquet")["value"].notna().all()


def test_experiments_spread_their_fits(tiny, scheduler):
    tiny.run("--pipeline=experiments", f"--params={scheduler},experiments.studies=completion")
    assert len([run for run in tiny.runs("experiments") if "pof" in run.data.metrics]) == 4
