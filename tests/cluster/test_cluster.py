"""Two real worker processes against one machine."""

import os
import signal
import socket
from dataclasses import replace

import numpy as np
import pandas as pd
import psutil
import pytest

from mtc import cluster
from mtc.cluster import connection
from mtc.cluster.files import read_layout, read_shard
from mtc.core.views import Aggregation
from mtc.methods import registry
from mtc.methods.contract import Options
from mtc.runtime.errors import InputError, MethodNotApplicable
from mtc.scoring.metrics import score
from mtc.tables.export import frames

OPTIONS = Options(rank=3, max_iter=3, tol=0, coarse_iter=1, jacobi_iter=1)


@pytest.fixture(scope="module")
def case(make_case):
    return make_case((20, 6, 14), noise=0.2)


def sharded(folder, client, problem, truth=None, count=3):
    cluster.write_shards(folder / "shards", problem, truth, count)
    return cluster.open_shards(folder / "shards", client)


def assert_same(case, found, expected):
    tables = (case.completed(fit).values for fit in (found, expected))
    np.testing.assert_allclose(*tables, atol=1e-3 * case.table.mean())


@pytest.mark.parametrize(
    ("method", "known"),
    [("mtc", True), ("mtc", False), ("mtc-exact", True), ("mtc-exact", False), ("raking", True)],
)
def test_workers_give_the_single_machine_result(case, client, tmp_path, method, known):
    problem = case.problem if known else case.unknown
    shards = sharded(tmp_path, client, problem, case.truth, count=3 if known else 5)
    found = cluster.fit(method, shards, OPTIONS, tmp_path, stitched=False)
    expected = registry.fit(method, problem, OPTIONS)
    assert_same(case, found, expected)
    scores = score(expected.estimate, case.truth, problem.observed)
    assert cluster.score(shards, found.estimate) == pytest.approx(scores, abs=1e-4)
    assert len(set(shards.shards.map(lambda shard: os.getpid())) - {os.getpid()}) == 2


def test_workers_fit_a_single_view_as_one_machine_does(case, client, tmp_path):
    problem = replace(case.problem, views=case.problem.views[:1])
    found = cluster.fit(
        "mtc", sharded(tmp_path, client, problem), OPTIONS, tmp_path, stitched=False
    )
    expected = registry.fit("mtc", problem, OPTIONS)
    assert_same(case, found, expected)
    assert found.diagnostics["loss"] == pytest.approx(expected.diagnostics["loss"], rel=1e-3)


def test_workers_reconcile_and_export(case, client, tmp_path):
    shards, options = sharded(tmp_path, client, case.problem), replace(OPTIONS, reconcile=True)
    found = cluster.fit("mtc", shards, options, tmp_path)
    expected = registry.fit("mtc", case.problem, options)
    cluster.export(client, found.estimate, tmp_path / "out.parquet", "value")
    written = pd.read_parquet(tmp_path / "out.parquet").sort_values(["m0", "m1", "m2"])
    rows = pd.concat(frames(case.problem.modes, expected.estimate.blocks(), "value"))
    pd.testing.assert_frame_equal(written.reset_index(drop=True), rows, rtol=1e-3, atol=1e-3)
    assert found.diagnostics["max_total_error"] < 1e-4


def test_the_local_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    sockets = [each for process in processes for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


def test_a_method_that_needs_one_machine_says_so(case, client, tmp_path):
    with pytest.raises(MethodNotApplicable, match="On shards use: auto, mtc, mtc-exact"):
        cluster.fit("bgd", sharded(tmp_path, client, case.problem), OPTIONS, tmp_path)


def test_a_worker_killed_mid_fit_changes_nothing(case, client, tmp_path):
    shards, killed = sharded(tmp_path, client, case.problem), []

    def kill(step):
        if step.iteration == 1:
            killed.append(shards.shards.map(lambda shard: os.getpid())[0])
            os.kill(killed[0], signal.SIGKILL)

    found = registry.fit("mtc-exact", shards, OPTIONS, kill)
    assert_same(case, found, registry.fit("mtc-exact", case.problem, OPTIONS))
    assert killed[0] not in shards.shards.map(lambda shard: os.getpid())


def test_every_cell_and_total_is_in_one_shard(case, tmp_path):
    groups = np.arange(20) % 4 - 1  # some labels are in no group, and the last group is empty
    odd = case.truth.view("odd", [Aggregation("odd", 0, np.arange(4), groups)])
    problem = replace(case.problem, views=(*case.unknown.views, odd))
    cluster.write_shards(tmp_path / "s", problem, None, 4)
    shards = [read_shard(tmp_path / "s", i) for i in range(len(read_layout(tmp_path / "s")))]
    assert len(shards) == 4
    assert sum(len(shard.problem.observed) for shard in shards) == len(problem.observed)
    for index, view in enumerate(problem.views):
        added = np.zeros_like(view.values)
        for shard in shards:
            added[np.ix_(*shard.view_rows[index])] += shard.problem.views[index].values + 1
        np.testing.assert_array_equal(added, view.values + 1)


def test_a_damaged_shard_is_refused_by_name(case, tmp_path):
    cluster.write_shards(tmp_path / "s", case.problem, None, 2)
    file = tmp_path / "s/observed/shard=1/cells.parquet"
    content = bytearray(file.read_bytes())
    content[len(content) // 3] ^= 0xFF
    file.write_bytes(content)
    with pytest.raises(InputError, match="shard=1/cells.parquet"):
        read_shard(tmp_path / "s", 1)


def test_an_absent_scheduler_gets_a_message(monkeypatch):
    monkeypatch.setattr(connection, "PATIENCE", 0.2)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        with pytest.raises(InputError, match="No Dask scheduler"), cluster.connect(address):
            pass
