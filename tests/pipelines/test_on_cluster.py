"""The same pipelines with `scheduler` set."""

import pandas as pd
import pytest

from mtc import cluster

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


def test_experiments_spread_their_fits(tiny, scheduler):
    tiny.run("--pipeline=experiments", f"--params={scheduler},experiments.studies=completion")
    assert len([run for run in tiny.runs("experiments") if "pof" in run.data.metrics]) == 4
