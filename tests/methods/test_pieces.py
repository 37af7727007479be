"""A simulated census: its pieces, its progress, and that threads change nothing."""

import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError

import numpy as np
import pandas as pd
import pytest

import mtc
from benchmarks import census_tables, census_yardstick
from mtc.core.cells import Cells, everything
from mtc.methods import progress
from mtc.methods.auto import method, piecewise
from mtc.methods.reconciliation import bounds, pieces, plan
from mtc.methods.reconciliation.constraints import Constraints
from mtc.runtime.compiling import compiled
from mtc.runtime.threads import checkpoint, parallel_map, parallel_stream
from mtc.tables.problem.build import build_problem


@pytest.fixture(scope="module")
def census():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(census_tables, "SECTORS", (11, 21))
        return census_tables.census(3, 14)


@pytest.fixture(scope="module")
def block(census):
    problem = build_problem(census[0], fill=True)[0]
    return Constraints(problem, everything(problem.shape))


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(piecewise, "PIECE_CELLS", 3000)
    monkeypatch.setattr(piecewise, "FEWEST_GIVEN", 100)
    monkeypatch.setattr(method, "PLENTY", 100)
    monkeypatch.setattr(bounds, "GRAIN", 100)
    monkeypatch.setattr(plan, "QUICK_STEPS", 0)
    monkeypatch.setattr(plan, "FEW_TOTALS", 100)


def equations(block, keys):
    """Each as its open cells, by their `keys`, and what it leaves them."""
    matrix = block.layers.matrix(len(block.remaining))
    rows = np.split(keys[matrix.indices], matrix.indptr[1:-1])
    return {(tuple(r), left) for r, left in zip(rows, block.remaining, strict=True) if len(r)}


def test_the_pieces_are_the_states_with_all_the_equations_that_lie_within_one(block):
    cells, areas = Cells(block.shape, block.cells, block.cells), block.problem.modes[0].labels
    found, own = pieces.cut(block, 1), set()
    states = [{area[:2] for area in areas[each.selection[0]]} for each in found]
    assert sorted(map(list, states)) == [["01"], ["02"], ["03"]]
    for selection, problem in found:
        part = Constraints(problem, everything(problem.shape))
        own |= equations(part, cells.keys[cells.locate(selection)[0]])
    state = {key: area[:2] for key, area in zip(cells.keys, areas[cells.coord(0)], strict=True)}
    whole = equations(block, cells.keys)
    assert own == {each for each in whole if len({state[key] for key in each[0]}) == 1} != whole


def test_a_table_whose_links_are_all_strong_is_not_cut():
    rng, labels = np.random.default_rng(0), [f"p{n}" for n in range(9)]
    flows = pd.DataFrame(rng.integers(5, 50, (9, 9)), labels, labels).rename_axis("origin")
    flows["Total"] = flows.sum(axis=1)
    flows.loc["Total"] = flows.sum()
    shown = flows.astype(str).mask(flows < 25, "*").melt(var_name="to", ignore_index=False)
    problem = build_problem(shown.reset_index(), fill=True)[0]
    assert problem.totals is not None
    assert pieces.cut(Constraints(problem, everything(problem.shape)), 1) == []


@pytest.mark.usefixtures("as_if_large")
def test_pieces_meet_every_total_alike_on_any_threads_and_after_pickling(
    census, monkeypatch, capsys
):
    (rows, truth), solve, solved = census, piecewise.solve, []

    def elsewhere(*arguments):
        solved.append(arguments)
        return solve(*pickle.loads(pickle.dumps(arguments)))

    monkeypatch.setenv("MTC_NUM_THREADS", "1")
    result = mtc.fill(rows)
    monkeypatch.setenv("MTC_NUM_THREADS", "3")
    monkeypatch.setattr(piecewise, "solve", elsewhere)
    monkeypatch.setattr(progress, "LINE_SECONDS", 0)
    table = mtc.fill(rows, show_progress=True).to_table()
    assert solved
    pd.testing.assert_frame_equal(table, result.to_table(), check_exact=True)

    assert result.diagnostics["max_total_error"] < 1e-9
    hidden, determined = rows["disclosure_code"] == "N", table["basis"] == "determined"
    np.testing.assert_array_equal(table["estimate"][determined], truth[determined])
    ours, raked = (abs(e - truth).sum() for e in (table["estimate"], census_yardstick.fill(rows)))
    assert ours < raked
    assert ((table["lower"] <= truth) & (truth <= table["upper"]))[hidden].mean() > 0.8

    lines = capsys.readouterr().err.splitlines()
    shares = [int(line[6:].partition("%")[0]) for line in lines if line.startswith("auto: ")]
    assert shares == sorted(shares) and shares[0] == 0 and 70 < shares[-1] < 100
    for stage in ("finding totals", "learning", "checking", "estimating", "meeting the totals"):
        assert any(stage in line for line in lines)


@pytest.mark.parametrize("mapping", [parallel_map, parallel_stream])
def test_a_pool_thread_ends_once_its_caller_has_failed(mapping, monkeypatch):
    monkeypatch.setenv("MTC_NUM_THREADS", "2")
    begun, ended = threading.Event(), threading.Event()

    def work(index):
        if index == 0 if mapping is parallel_stream else threading.current_thread() is caller:
            begun.wait(20)
            raise KeyboardInterrupt
        begun.set()
        with pytest.raises(CancelledError):
            for _ in range(20_000):
                checkpoint()
                ended.wait(0.001)
        ended.set()

    caller = threading.current_thread()
    with pytest.raises(KeyboardInterrupt):
        list(mapping(work, range(2)))
    assert ended.wait(20)


ENDLESS = """
import sys, threading
from mtc.cli import main
from mtc.methods.reconciliation import plan, projection

plan.FEW_TOTALS = 50
project = projection.project_large

def endless(*arguments):
    if threading.current_thread() is not threading.main_thread():
        print("working", flush=True)
    while True:
        project(*arguments)

projection.project_large = endless
sys.exit(main(["fill", "areas.csv", "--method", "raking", "-q", "-o", "filled.csv"]))
"""


@pytest.mark.slow
def test_ctrl_c_stops_every_thread_of_a_run_that_would_never_end(tmp_path, monkeypatch):
    monkeypatch.setenv("MTC_NUM_THREADS", "2")
    census_tables.write(tmp_path, 1, 8)
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS],
        cwd=tmp_path,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert process.stdout.readline() == "working\n"
            process.send_signal(signal.SIGINT)
            assert "interrupted" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert not list(tmp_path.glob("*filled*"))


def test_ctrl_c_inside_a_kernel_that_returns_several_arrays_is_still_an_interruption():
    @compiled
    def slow(count):
        total = 0.0
        for index in range(count):
            total += np.sin(index)
        return np.full(1, total), np.zeros(1)

    slow(1)
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.005)
            while True:
                slow(1_000_000)
    finally:
        signal.signal(signal.SIGVTALRM, before)
