"""A study of withheld counts with an indicator, and what a study says on the console."""

import numpy as np
import pandas as pd
import pytest

from mtc.methods import progress
from mtc.pipelines.experiments.fits import _data_digest
from mtc.sources.table import read_tensor

MODES = ["town", "group", "date"]


def write_counts(path):
    labels = [f"{area}{n}" for area in "NS" for n in range(6)], list("abcd")
    days = pd.date_range("2020-01-06", periods=42)
    index = pd.MultiIndex.from_product([*labels, days], names=MODES)
    people = np.repeat(np.random.default_rng(0).integers(200, 2000, 48), len(days))
    cases = np.random.default_rng(1).poisson(people / 100)
    pd.DataFrame({"cases": cases, "people": people}, index).to_csv(path)


@pytest.fixture(scope="module")
def withheld(new_project):
    project = new_project()
    write_counts(project.folder / "counts.csv")
    areas = {"area": {"mode": "town", "pattern": "^."}}
    table = {"modes": MODES, "indicator": "people", "crosswalks": areas}
    project.configure(
        {
            "source": {"kind": "table", "path": "counts.csv", "table": table},
            "mask": {"kind": "suppressed", "withheld": [1, 9]},
            "horizon": 4,
            "methods": ["auto", "midpoint"],
        }
    )
    project.run("--to-outputs=results")
    return project


def test_methods_are_told_the_range_and_the_indicator_of_the_history(withheld):
    problem = withheld.load("problem")
    assert [(each.name, each.values.shape) for each in problem.indicators] == [
        ("people", problem.shape)
    ]
    hidden = np.isnan(problem.observed.to_dense(np.nan))
    auto, midpoint = (
        withheld.load(f"{method}_trial").fit.estimate.block(tuple(map(np.arange, problem.shape)))
        for method in ("auto", "midpoint")
    )
    assert set(midpoint.values[hidden]) == {5}
    assert 1 <= auto.lower[hidden].min() <= auto.upper[hidden].max() <= 9


def test_mlflow_gets_the_error_of_hidden_cells_and_how_the_intervals_did(withheld):
    scores = {run.data.params["method"]: run.data.metrics for run in withheld.runs()}
    auto = scores["auto"]
    assert 0 < auto["rmse_hidden"] < scores["midpoint"]["rmse_hidden"]
    assert 0 < auto["wape_hidden"] < scores["midpoint"]["wape_hidden"]
    assert 0 < auto["interval_width"] < 8
    assert auto["interval_score"] >= auto["interval_width"]
    assert min(auto["coverage"], auto["coverage_uncertain"], auto["forecast_coverage"]) > 0.7


def test_the_coverage_of_forecast_intervals_is_in_the_table(withheld):
    table = pd.read_csv(withheld.versions("prediction_results.csv")[0])
    coverage = table.query("method == 'auto' and forecaster == 'auto'")["coverage"]
    assert coverage.between(0.7, 1).tolist() == [True] * 4


def test_stored_fits_of_a_study_are_not_reused_for_another_indicator(tmp_path):
    write_counts(path := tmp_path / "counts.csv")
    pd.read_csv(path).eval("other = people + 1").to_csv(path, index=False)
    one, other = (
        _data_digest(read_tensor(path, modes=MODES, value="cases", indicator=name))
        for name in ("people", "other")
    )
    assert one != other


@pytest.mark.parametrize(
    "flags",
    [
        ["--to-outputs=results"],
        ["--to-outputs=raking_trial"],
        ["--pipeline=experiments", "--to-outputs=study_completion_table"],
        ["--pipeline=experiments", "--to-outputs=study_fits"],
    ],
    ids=lambda flags: flags[-1].partition("=")[2],
)
def test_why_a_method_is_skipped_is_said_once(flags, tiny, caplog):
    settings = "known_maps=none,methods=[raking,oracle-cpd],experiments.studies=completion"
    outcome = tiny.run(*flags, f"--params={settings},experiments.seeds=0")
    said = " ".join((outcome.out + outcome.err + caplog.text).split())
    reason = " ".join(said.partition("raking did not run. ")[2].split()[:5])
    assert reason
    assert said.count(reason) == 1
    assert ("oracle-cpd (saw the truth)" in said) == flags[-1].endswith(("results", "table"))


def test_a_log_gets_a_line_of_progress_now_and_then(monkeypatch, capsys):
    clock = iter(np.arange(0, 5, 0.4) * progress.LINE_SECONDS)
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with progress.progress("mtc", show=True) as advance:
        for step in range(1, 8):
            advance(step, 7, "loss 1")
    assert capsys.readouterr().err.splitlines() == [
        "mtc: 3 of 7 steps after 36 s, loss 1, about 48 s left",
        "mtc: 6 of 7 steps after 72 s, loss 1, about 12 s left",
    ]


def test_a_fit_in_a_pipeline_reports_its_progress_to_a_log(tiny, monkeypatch):
    monkeypatch.setattr(progress, "LINE_SECONDS", 0)
    assert "mtc: 3 of 6 steps" in tiny.run("--to-outputs=mtc_trial").err
