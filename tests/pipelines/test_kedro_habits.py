"""What Kedro's and MLflow's users do to a project: swap datasets, package it, move it."""

import contextlib
import copy
import shutil
import subprocess
import zipfile
from types import SimpleNamespace

import pandas as pd
import pytest
import yaml

from mtc.project import folder as project

FIT = "--to-outputs=raking_trial"


def swap(tiny, **entries):
    catalog = {
        name: {"type": kind, "filepath": f"data/{file}", "versioned": versioned}
        for name, (kind, file, versioned) in entries.items()
    }
    (tiny.folder / "conf/local/catalog.yml").write_text(yaml.safe_dump(catalog))


def test_stock_datasets_are_tracked_and_a_later_stage_starts_from_them(tiny):
    swap(
        tiny,
        results=("pandas.CSVDataset", "results.csv", False),
        prediction_results=("pandas.CSVDataset", "predictions.csv", True),
        description=("json.JSONDataset", "description.json", True),
        raking_scores=("json.JSONDataset", "scores.json", False),
        completion_report=("text.TextDataset", "page.html", True),
    )
    tiny.run("--to-outputs=problem")
    outcome = tiny.run(
        "--pipelines=fitting,prediction,evaluation,reporting", "--params=methods=raking"
    )
    assert "data/results.csv" in outcome.out
    (run,) = tiny.runs()
    assert run.info.status == "FINISHED"
    pof = pd.read_csv(tiny.folder / "data/results.csv")["pof"][0]
    assert run.data.metrics["pof"] == pytest.approx(pof)
    assert run.data.tags["catalog.description"] == tiny.versions("description.json")[0].parent.name
    artifacts = {each.path for each in tiny.mlflow.list_artifacts(run.info.run_id)}
    assert {"page.html", "results.csv", "predictions.csv"} <= artifacts


def test_the_completed_table_can_go_to_a_stock_dataset(tiny):
    swap(tiny, completed=("pandas.CSVDataset", "completed.csv", False))
    tiny.run("--pipeline=recovery", "--to-outputs=completed", "--params=recovery.method=raking")
    table = pd.read_csv(tiny.folder / "data/completed.csv")
    assert len(table) == len(tiny.load("recovery_problem").observed.to_dense().ravel())


@pytest.mark.parametrize("relocate", [shutil.move, shutil.copytree])
def test_artifacts_follow_a_project_that_is_moved_or_copied(relocate, tiny, tmp_path):
    tiny.run(FIT)
    (note := tmp_path / "note.txt").write_text("kept")
    tiny.mlflow.log_artifact(tiny.runs()[0].info.run_id, note)
    moved = copy.copy(tiny)
    relocate(tiny.folder, folder := tmp_path / "moved here")
    moved.folder = folder
    before = sorted(tiny.folder.rglob("*"))

    moved.run(FIT)
    new, old = (run.info for run in moved.runs())
    moved.mlflow.log_text(new.run_id, "new", "new.txt")
    for run, name in ((old, "note.txt"), (new, "new.txt")):
        artifacts = folder / "mlartifacts" / run.run_id / "artifacts"
        assert run.artifact_uri == artifacts.as_uri()
        assert (artifacts / name).is_file()
    assert sorted(tiny.folder.rglob("*")) == before


def test_runs_are_named_by_their_data_whatever_the_mask(tiny):
    for settings in ("mask.seed=0", "mask.seed=1", "source.simulated.seed=1"):
        tiny.run(FIT, f"--params={settings}")
    other, again, first = (run.info.run_name for run in tiny.runs())
    assert first.startswith("raking on simulated GCSS (")
    assert first == again != other


def test_kedro_package_gives_a_wheel_and_a_configuration_that_runs(tiny, monkeypatch):
    from kedro.framework.cli import project as commands

    def offline(command, **arguments):
        subprocess.run(
            [*command, *["--no-isolation"] * ("build" in command)], check=True, **arguments
        )

    monkeypatch.setattr(commands, "call", offline)
    (tiny.folder / "data/01_raw/private.csv").write_text("a,b")
    with contextlib.chdir(tiny.folder):
        metadata = SimpleNamespace(project_path=tiny.folder, package_name="mtc")
        commands.package.main([], obj=metadata, standalone_mode=False)
    with zipfile.ZipFile(next(tiny.folder.glob("dist/*.whl"))) as wheel:
        assert all(".dist-info/" in name for name in wheel.namelist())
    shutil.rmtree(tiny.folder / "conf")
    tiny.run("--conf-source=dist/conf-mtc.tar.gz", "--pipeline=ingestion")
    assert tiny.versions("source.mtc")


def test_init_makes_an_earlier_releases_project_fit_to_package(tmp_path):
    (manifest := tmp_path / "pyproject.toml").write_text(project.KEDRO_SECTION)
    for _ in range(2):
        project.init(tmp_path)
        assert manifest.read_text() == project.KEDRO_SECTION + project.BUILD_SECTION
