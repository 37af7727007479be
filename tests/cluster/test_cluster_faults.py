"""Workers and schedulers that fail, each in a cluster of the test's own on loopback."""

import os
import signal
import time

import dask
import pandas as pd
import pytest
from distributed import LocalCluster

import mtc
from mtc import cluster
from mtc.cluster import connection, scratch, waiting
from mtc.cluster.jobs import FITS
from mtc.methods.contract import Options
from mtc.tables.inputs import Inputs


@pytest.fixture
def in_threads(monkeypatch):
    """A cluster that starts at once. Its one worker is a thread of this process."""
    monkeypatch.setattr(connection, "PATIENCE", 1)
    monkeypatch.setattr(waiting, "LOOK_SECONDS", 0.05)
    places = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", host="127.0.0.1",
            scheduler_kwargs={"dashboard": False}, **places,
        ) as started,
        cluster.connect(started.scheduler_address) as client,
    ):  # fmt: skip
        client.cluster = started
        yield client


def test_the_only_worker_restarts(make_case, tmp_path):
    """Tasks wait for the dead worker's shards, and its data are gone. Both must recover."""

    def die_once(data, marker):
        if not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return sum(data)

    problem = make_case().problem
    cluster.write_shards(tmp_path / "shards", problem, None, 2)
    with cluster.connect("local", n_workers=1) as client:
        shards = cluster.open_shards(tmp_path / "shards", client).shards
        sizes = shards.derive(lambda shard: shard.problem.observed).derive(len)
        (before,) = set(sizes.map(lambda size: os.getpid()))
        cases = {"a": [tmp_path], "b": [tmp_path / "died"], "c": [tmp_path]}
        assert sorted(waiting.spread(client, die_once, [1, 2], cases)) == [(n, 3) for n in "abc"]
        pids, counts = zip(*sizes.map(lambda size: (os.getpid(), size)), strict=True)
    assert before not in pids and sum(counts) == len(problem.observed)


def test_the_tasks_of_others_are_left_alone(in_threads):
    """This one prefers an address with no worker, and found none running. Dask lets it wait."""
    scheduler = in_threads.cluster.scheduler
    (worker,) = in_threads.cluster.workers.values()
    limit, worker.memory_manager.memory_limit = worker.memory_manager.memory_limit, 1
    while scheduler.running:
        time.sleep(0.02)
    theirs = in_threads.submit(float, workers=[scheduler.address], allow_other_workers=True)
    while not scheduler.unrunnable:
        time.sleep(0.02)
    worker.memory_manager.memory_limit = limit
    waiting.gather(in_threads, [in_threads.submit(time.sleep, 0.3)])
    assert scheduler.tasks[theirs.key].state == "no-worker"


def test_a_lost_scheduler_costs_no_finished_shard(tables, in_threads, client, shared, monkeypatch):
    monkeypatch.setattr(cluster.sizing, "PAGE_BYTES", 20_000)
    inputs = Inputs(tables.observed, [tables.by_state], maps=[tables.states])

    def end_scheduler(step):
        in_threads.cluster.sync(in_threads.cluster.scheduler.close)

    with (
        pytest.raises(mtc.InputError, match="scheduler was lost.*take up the . of . shards"),
        cluster.sharded(in_threads, inputs, "raking") as shards,
    ):
        shards.fit(Options(), end_scheduler)
    kept = {file.name: file.stat().st_mtime_ns for file in shared.glob(f".mtc-finished*/{FITS}")}
    result = mtc.complete(
        inputs.observed, inputs.coarse, maps=inputs.maps, method="raking", scheduler=client
    )
    used = {file.name: file.stat().st_mtime_ns for file in result.fit.estimate.pages.paths}
    assert kept and kept.items() <= used.items()
    assert not any(shared.glob(".mtc-finished*"))


def test_a_result_is_written_though_its_cluster_is_gone(tables, in_threads, tmp_path):
    result = mtc.complete(tables.observed, [tables.by_week], method="raking", scheduler=in_threads)
    in_threads.close()
    with pytest.warns(mtc.DataWarning, match="writes .* itself. The connection .* was lost"):
        result.write(tmp_path / "out.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), result.to_frame())


def test_a_lost_scheduler_ends_a_study_with_a_message(in_threads):
    ended = waiting.spread(
        in_threads, lambda _, wait: time.sleep(wait), [], dict.fromkeys("abc", [0.3])
    )
    assert next(ended)[0] in "abc"
    in_threads.cluster.sync(in_threads.cluster.scheduler.close)
    with pytest.raises(mtc.InputError, match="scheduler was lost. Fits that had finished"):
        list(ended)


@pytest.mark.parametrize("state", ["no worker left", "paused for want of memory"])
def test_a_cluster_that_cannot_work_is_not_waited_for(in_threads, monkeypatch, state):
    monkeypatch.setattr(waiting, "STALLED_SECONDS", 0.3)
    (worker,) = in_threads.cluster.workers.values()
    if "paused" in state:
        worker.memory_manager.memory_limit = 1
        while in_threads.cluster.scheduler.running:
            time.sleep(0.02)
    else:
        in_threads.cluster.sync(worker.close)
    with pytest.raises(mtc.InputError, match=state):
        waiting.gather(in_threads, [in_threads.submit(int)])


def test_workers_with_too_little_memory_are_refused_at_the_start(tables, in_threads):
    (worker,) = in_threads.cluster.scheduler.workers.values()
    worker.memory_limit = 300_000_000
    with pytest.raises(mtc.InputError, match="has 0.30 GB of memory.*--memory-limit"):
        mtc.complete(tables.observed, scheduler=in_threads.scheduler.address)


def test_a_folder_that_workers_do_not_see_is_refused(tables, in_threads, shared, monkeypatch):
    monkeypatch.setattr(scratch, "blind_workers", lambda client, path: ["worker-1"])
    with pytest.raises(mtc.InputError, match="worker-1 does not see .* Set MTC_SHARED_DIR"):
        mtc.complete(tables.observed, scheduler=in_threads)
    assert not any(shared.iterdir())
