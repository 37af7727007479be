"""Kills, full disks, rival runs and a lost tracking server, on real runs."""

import json
import os
import signal
import socket

import pandas as pd
import pytest

from mtc import cli
from mtc.storage import archive
from mtc.tracking import client as tracking

SCORES = "--to-outputs=results"
ENDLESS = "--params=methods=mtc,options.max_iter=1000000000"

# SIGKILL at the worst moment: half of a fit's file is on disk.
KILL_WHILE_WRITING = """
import os, signal
from mtc.runtime import disk
publish = disk._publish
def die(temporary, target):
    if target.name == "raking_trial.mtc":
        os.truncate(temporary, temporary.stat().st_size // 2)
        os.kill(os.getpid(), signal.SIGKILL)
    publish(temporary, target)
disk._publish = die
"""
# The kernel refuses to let a file grow, as it does on a full disk.
NO_ROOM = """
import resource, sys
sys.dont_write_bytecode = True  # Python would keep the half-written files
resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
"""


def contents(project):
    return {path: path.read_bytes() for path in project.folder.glob("data/0[2-8]*/*/*/[!.]*")}


def pof(path):
    return pd.read_csv(path).set_index("method")["pof"]


def test_after_a_kill_earlier_versions_are_whole_and_the_next_run_needs_no_cleaning(tiny):
    tiny.run(SCORES)
    before = contents(tiny)
    with tiny.started(SCORES, "--params=mask.seed=1", prelude=KILL_WHILE_WRITING) as process:
        output = process.communicate()[0]
    assert process.returncode == -signal.SIGKILL, output
    assert list(tiny.folder.glob("data/06_models/raking_trial.mtc/*/.*.partial"))
    assert before.items() <= contents(tiny).items()
    assert tiny.statuses()[-1] == "RUNNING"

    tiny.run("--pipelines=prediction,evaluation")  # falls back to the last matching set
    first, second = map(pof, tiny.versions("results.csv"))
    assert second.equals(first)
    assert tiny.statuses()[-1] == "KILLED"
    tiny.run(SCORES, "--params=mask.seed=1")
    assert not pof(tiny.versions("results.csv")[-1]).equals(first)


def test_a_full_disk_is_a_message_and_costs_no_earlier_version(tiny):
    tiny.run(SCORES)
    before = contents(tiny)
    with tiny.started("--pipeline=tensor", prelude=NO_ROOM) as process:
        output = process.communicate()[0]
    assert process.returncode == 1
    assert "Free some space" in output
    assert "Traceback" not in output
    assert before.items() <= contents(tiny).items()
    assert len(tiny.versions("truth.mtc")) == 1
    tiny.run("--pipelines=masking")


def test_ctrl_c_marks_the_run_as_killed(tiny):
    with tiny.started(ENDLESS) as process:
        tiny.wait(process, tiny.statuses)
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        output = process.communicate()[0]
    assert process.returncode == 130, output
    assert "Traceback" not in output
    assert tiny.statuses() == ["KILLED"]


def test_two_runs_at_once_keep_to_their_own_intermediates(tiny):
    (tiny.folder / tracking.DATABASE).unlink()  # they race to create it, too
    flags = "--to-outputs=mtc_trial", "--params=source.simulated.seed={0},mask.seed={0}"
    with (
        tiny.started(*(flag.format(1) for flag in flags)) as one,
        tiny.started(*(flag.format(2) for flag in flags)) as two,
    ):
        outputs = [process.communicate()[0] for process in (one, two)]
    assert (one.returncode, two.returncode) == (0, 0), outputs
    for trial in tiny.versions("mtc_trial.mtc"):
        lineage = json.loads((trial.parent / "lineage.json").read_text())["versions"]
        assert set(lineage.values()) == {trial.parent.name}
    assert sorted(run.data.params["mask.seed"] for run in tiny.runs()) == ["1", "2"]


def test_a_run_reads_its_own_version_though_a_rival_wrote_a_newer_one(tiny, monkeypatch):
    save = archive.save

    def save_and_be_overtaken(data, path):
        save(data, path)
        rival = path.parents[1] / "2999-01-01T00.00.00.000000Z" / path.name
        rival.parent.mkdir()
        rival.write_text("another run's")

    monkeypatch.setattr(archive, "save", save_and_be_overtaken)
    tiny.run(SCORES)
    assert pof(tiny.versions("results.csv")[0]).notna().all()


def test_an_unreachable_tracking_server_fails_before_any_work(tiny, monkeypatch):
    with socket.socket() as closed:  # bound, so that nobody else takes it, but not listening
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://user:hunter2@{address}")
        outcome = tiny.attempt()
    assert outcome.status == 1
    assert f"Cannot use MLflow at http://{address}" in outcome.err
    assert "hunter2" not in outcome.err
    assert not tiny.versions("source.mtc")


def test_losing_the_tracking_server_costs_no_fit_and_they_are_logged_later(tiny, caplog):
    def gone(*arguments, **keywords):
        raise ConnectionError

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mlflow.MlflowClient.log_batch", gone)
        tiny.run(SCORES)
    assert "MLflow stopped answering" in caplog.text
    tiny.run("--pipeline=evaluation")
    runs = [run for run in tiny.runs() if run.info.status == "FINISHED"]
    logged = {run.data.params["method"]: run.data.metrics["pof"] for run in runs}
    assert logged == pytest.approx(pof(tiny.versions("results.csv")[0]).to_dict())


def test_a_damaged_version_is_refused_by_name(tiny):
    tiny.run("--pipeline=ingestion")
    (path,) = tiny.versions("source.mtc")
    os.truncate(path, 500)
    outcome = tiny.attempt("--pipeline=tensor")
    assert outcome.status == 1
    assert f"'{path}' is damaged" in outcome.err


def test_prune_lists_first_and_keeps_what_the_newest_versions_were_made_from(tiny, capsys):
    tiny.run("--pipelines=ingestion,tensor,masking")
    tiny.run("--pipelines=ingestion,tensor,masking")
    tiny.run("--pipeline=ingestion")
    sources, before = tiny.versions("source.mtc"), contents(tiny)
    command = ["prune", str(tiny.folder), "--keep=1"]
    assert cli.main([*command, "--dry-run"]) == 0
    listed = capsys.readouterr().out.splitlines()[:-1]
    assert contents(tiny) == before
    assert cli.main(command) == 0
    assert {str(path.parent) for path in before.keys() - contents(tiny).keys()} == set(listed)
    assert tiny.versions("source.mtc") == sources[1:]
    assert len(tiny.versions("problem.mtc")) == 1
    tiny.run("--pipeline=fitting")


def test_telemetry_is_off_however_the_project_is_started(tiny, monkeypatch):
    from mlflow.telemetry.utils import is_telemetry_disabled

    for name in ("MLFLOW_DISABLE_TELEMETRY", "DO_NOT_TRACK"):
        monkeypatch.delenv(name, raising=False)
    tracking.Tracker(tiny.folder, "completion")
    assert os.environ["MLFLOW_DISABLE_TELEMETRY"] == os.environ["KEDRO_DISABLE_TELEMETRY"] == "true"
    assert is_telemetry_disabled()
    assert (tiny.folder / ".telemetry").read_text() == "consent: false\n"


def test_a_defect_of_ours_is_not_blamed_on_mlflow(tiny, monkeypatch, caplog):
    monkeypatch.setattr("mtc.hooks.tracking.record_of", lambda trial: trial.no_such_field)
    with pytest.raises(AttributeError, match="no_such_field"):
        tiny.attempt("--to-outputs=mtc_trial")
    assert "MLflow stopped answering" not in caplog.text
