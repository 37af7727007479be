"""The project's own store of MLflow, without a pipeline."""

import os
import shutil

import psutil

from mtc.tracking.client import ARTIFACTS, DATABASE, Tracker


def test_a_new_store_is_one_file_that_nothing_holds_aside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    Tracker(tmp_path, "recovery")
    assert list(tmp_path.iterdir()) == [tmp_path / DATABASE]
    assert not [each for each in psutil.Process().open_files() if ".partial" in each.path]


def test_a_living_run_is_left_open_whatever_its_process_id(tiny, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: 99_999_999)  # as in another container
        run = (tracker := Tracker(tiny.folder, "recovery")).start("a fit", {})
    Tracker(tiny.folder, "recovery")
    assert tiny.statuses() == ["RUNNING"]
    tracker.end(run, "FINISHED")
    assert not list(tiny.folder.glob(".mtc-*"))


def test_a_copy_of_the_artifacts_that_broke_off_is_finished(tiny, tmp_path, save):
    run = (tracker := Tracker(tiny.folder, "recovery")).start("a fit", {})
    for name in ("absent", "short"):
        tracker.attach(run, save("all of it", name))
    tracker.end(run, "FINISHED")
    shutil.copytree(tiny.folder, copy := tmp_path / "copy")
    artifacts = copy / ARTIFACTS / run / "artifacts"
    (artifacts / "absent").unlink()
    (artifacts / "short").write_text("all")
    Tracker(copy, "recovery")
    assert [each.read_text() for each in artifacts.iterdir()] == ["all of it"] * 2
