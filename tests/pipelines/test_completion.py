import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mtc.methods.registry import METHODS
from mtc.sources.simulated import write_gcss

SHARED = Path(__file__).parents[3] / "shared" / "data"
SCORES = "--to-outputs=results"  # leaves out the figures, which are most of a tiny run
STAGES = ("ingestion", "tensor", "masking", "fitting", "prediction", "evaluation", "reporting")


def results(project, version=-1):
    return pd.read_csv(project.versions("results.csv")[version]).set_index("method")


def dense(estimate):
    return estimate.block(tuple(map(np.arange, estimate.shape))).values


@pytest.fixture(scope="module")
def finished(new_project):
    project = new_project()
    return project, project.run("--pipeline=completion", "--params=methods=all")


def test_it_ends_with_every_method_in_a_table_and_with_where_the_outputs_are(finished):
    project, outcome = finished
    table = results(project)
    assert set(table.index) == set(METHODS)
    assert table["pof"].isna().tolist() == [name == "midpoint" for name in table.index]  # no ranges
    table = table.drop("midpoint")
    assert table["pof"].is_monotonic_decreasing
    assert table.loc["raking", "pof"] > 0.7
    for method, pof in table["pof"].items():
        assert re.search(rf"^{method} .* {pof:.3f} ", outcome.out, re.M)
    assert (project.folder / re.search(r"data/\S+\.html$", outcome.out, re.M)[0]).is_file()
    assert outcome.err == ""


def test_each_fit_is_an_mlflow_run_with_its_settings_curves_versions_and_report(finished):
    project, _ = finished
    runs = {run.data.params["method"]: run for run in project.runs()}
    assert set(runs) == set(METHODS) - {"midpoint"}
    assert {run.info.status for run in runs.values()} == {"FINISHED"}
    for method, row in results(project).drop("midpoint").iterrows():
        for metric in ("pof", "pof_hidden", "fit_seconds", "cpu_seconds", "peak_memory_mb"):
            assert runs[method].data.metrics[metric] == pytest.approx(row[metric])
    run = runs["mtc"]
    expected = {"dataset": "simulated GCSS", "seed": "0", "rank": "3", "maps_given": "state, week"}
    assert expected.items() <= run.data.params.items()
    assert run.data.tags["catalog.problem"] == project.versions("problem.mtc")[0].parent.name
    for metric, steps in (("pof", 7), ("loss", 6), ("forecast_pof_daily", 4)):
        assert len(project.mlflow.get_metric_history(run.info.run_id, metric)) >= steps
    artifacts = {each.path for each in project.mlflow.list_artifacts(run.info.run_id)}
    assert {"completion.html", "ranking.png", "factors.png", "results.csv"} <= artifacts


def test_the_report_says_simulated_and_holds_its_figures(finished):
    page = finished[0].versions("completion.html")[0].read_text("utf-8")
    assert "simulated data" in page
    assert page.count('src="data:image/png;base64,') == page.count("<img") == 5
    assert not re.search(r"https?://|<script|<link", page)


def test_forecasts_carry_the_held_back_dates_and_the_naive_ones_stand_beside_them(finished):
    project, _ = finished
    future = project.load("future")["tensor"].modes[2].labels
    assert project.load("problem").modes[2].labels[-1] < future[0]
    assert np.array_equal(project.load("mtc_forecasts")["gp"].modes[2].labels, future)
    table = pd.read_csv(project.versions("prediction_results.csv")[0])
    horizons = table[table["method"] == "mtc"].groupby("forecaster")["horizon"].agg(list)
    for forecaster in ("gp", "gp-periodic", "last-value", "seasonal-naive", "auto"):
        assert horizons[forecaster] == [1, 2, 3, 4]


def test_every_entry_has_a_layer_and_every_stored_one_a_version_and_a_preview(finished):
    from kedro.framework.project import configure_project, pipelines

    from mtc.project.session import Session

    configure_project("mtc")
    with Session.create(finished[0].folder, runtime_params={"methods": "all"}) as session:
        catalog = session.load_context().catalog
    for pipeline in ("completion", "experiments", "recovery"):
        for name in pipelines[pipeline].datasets():
            if not name.startswith("params:"):
                assert catalog.get(name).metadata["kedro-viz"]["layer"]
    for name in pipelines["completion"].all_outputs() - {"completion_report"}:
        assert catalog[name].versioned_by_run
        assert catalog[name].preview()
    assert json.loads(catalog["truth"].preview())["shape"] == [12, 5, 31]


def test_the_stages_one_by_one_give_what_the_whole_gives(finished, tiny):
    for stage in STAGES:
        tiny.run(f"--pipelines={stage}")
    expected = results(finished[0]).loc[["raking", "mtc"], "pof"]
    pd.testing.assert_series_equal(results(tiny)["pof"], expected)
    assert len(tiny.versions("completion.html")) == 1
    assert len(tiny.runs()) == 2


def test_a_method_runs_alone_by_its_namespace(tiny):
    tiny.run("--to-outputs=problem")
    tiny.run("--namespaces=raking")
    assert len(tiny.versions("raking_scores.json")) == 1
    assert not tiny.versions("mtc_trial.mtc")


def test_load_versions_reproduces_an_earlier_run(tiny):
    for seed in (1, 2):
        tiny.run(SCORES, f"--params=mask.seed={seed},source.simulated.seed={seed}")
    first = tiny.versions("problem.mtc")[0].parent.name
    tiny.run("--pipelines=fitting,prediction,evaluation", f"--load-versions=problem:{first}")
    one, two, again = (results(tiny, version)["pof"] for version in range(3))
    assert again.equals(one)
    assert not again.equals(two)


def test_changing_the_held_back_future_changes_no_forecast(tiny):
    path = tiny.folder / "gcss.csv"
    write_gcss(path, n_regions=12, n_states=3, n_symptoms=5, n_days=35)
    flags = SCORES, f"--params=source.path={path},methods=[mtc,auto]"
    tiny.run(*flags)
    before = [tiny.load(f"{method}_forecasts") for method in ("mtc", "auto")]
    table = pd.read_csv(path)
    held_back = table["date"].isin(sorted(set(table["date"]))[-4:])
    table.loc[held_back, table.columns[2:]] = 99.0
    table.to_csv(path, index=False)
    tiny.run(*flags)
    after = [tiny.load(f"{method}_forecasts") for method in ("mtc", "auto")]
    for old, new in zip(before, after, strict=True):
        assert old["auto"].forecaster == new["auto"].forecaster
        for name in old:
            assert np.array_equal(dense(old[name].estimate), dense(new[name].estimate))
    scores = [pd.read_csv(each)["pof_daily"] for each in tiny.versions("prediction_results.csv")]
    assert (scores[0] != scores[1]).all()


def test_a_method_that_lacks_its_maps_says_why_and_nothing_need_be_held_back(tiny):
    outcome = tiny.run("--params=known_maps=none,horizon=0")
    assert "raking did not run" in outcome.out
    assert results(tiny).loc["mtc", "maps_given"] == "none"
    assert not any(each.known for each in tiny.load("problem").aggregations)
    assert [run.data.params["method"] for run in tiny.runs()] == ["mtc"]
    assert "Forecast" not in tiny.versions("completion.html")[0].read_text("utf-8")


def test_the_configuration_says_which_views_exist_and_which_maps_are_told(tiny):
    settings = "views=[[state,week],month],known_maps=[week],date_groups.week=mmwr-week"
    tiny.run("--to-outputs=problem", f"--params={settings}")
    both, months = tiny.load("problem").views
    assert [each.known for each in (*both.aggregations, *months.aggregations)] == [0, 1, 0]
    assert both.aggregations[1].labels[0].startswith("2020-W")
    for view in (both, months):
        assert view.values.sum() == pytest.approx(tiny.load("truth").cells.values.sum(), rel=1e-5)


def test_any_table_is_a_source_and_its_labels_stay_text(tiny):
    shops = ["<script>alert(1)</script>", "=1+1", "$a^$", "東京"]
    index = pd.MultiIndex.from_product([shops, list("xyz"), list("abcde")], names=list("sit"))
    pd.DataFrame({"n": np.arange(60) + 1}, index).to_csv(tiny.folder / "<b>sales.csv")
    crosswalks = {"all": {"mode": "i", "pattern": "^(.)"}}
    source = {"kind": "table", "path": "<b>sales.csv"}
    source["table"] = {"modes": list("sit"), "crosswalks": crosswalks}
    tiny.configure({"source": source, "horizon": 0, "methods": "mtc", "options": {"tol": 0}})
    assert tiny.run().err == ""
    page = tiny.versions("completion.html")[0].read_text("utf-8")
    assert "&lt;b&gt;sales" in page
    assert "<b>" not in page
    assert "simulated data" not in page


def test_no_claim_or_patient_identifier_is_stored_logged_or_reported(tiny, tmp_path, caplog):
    rng = np.random.default_rng(0)
    days = pd.to_timedelta(rng.integers(0, 60, 3000), "D")
    lines = {
        "claim_id": [f"CLM77{number:05d}" for number in range(3000)],
        "patient_id": [f"PAT88{number:05d}" for number in rng.integers(0, 500, 3000)],
        "zip": rng.choice(["02134", "02139", "10001", "60601"], 3000),
        "service_date": pd.Timestamp("2020-03-01") + days,
        "dx1": rng.choice(["U07.1", "J12.89", "R05", "I10"], 3000),
    }
    pd.DataFrame(lines).to_csv(path := tmp_path / "claims.csv", index=False)
    settings = f"source.path={path},methods=mtc,options.rank=3,options.max_iter=3"
    outcome = tiny.run("--env=claims", f"--params={settings}")
    assert tiny.load("problem").shape == (4, 4, 30)
    files = [each.read_bytes() for each in tiny.folder.rglob("*") if each.is_file()]
    everything = b"".join([*files, (outcome.out + outcome.err + caplog.text).encode()])
    assert b"02134" in everything  # so labels can be found this way
    assert b"CLM77" not in everything
    assert b"PAT88" not in everything


def test_the_claims_environment_simulates_its_lines_and_keeps_none(tiny):
    tiny.run(
        "--env=claims", SCORES, "--params=methods=mtc,options.max_iter=2,options.coarse_iter=1"
    )
    assert [view.name for view in tiny.load("problem").views] == ["county", "ccs"]
    assert tiny.runs()[0].data.params["dataset"] == "simulated claims"
    assert tiny.runs()[0].data.params["rank"] == "50"
    assert not list(tiny.folder.glob("data/01_raw/*.csv"))


@pytest.mark.skipif(not SHARED.is_dir(), reason="the real files of ../shared/data are absent")
@pytest.mark.parametrize(
    ("env", "file", "shape", "groups", "least"),
    [
        ("gcss", "gcss-counties-daily.csv", (1077, 34, 39), [19, 6], 0.46),
        ("brazil", "brazil-hospitalisations.csv", (79, 31, 144), [15, 12], 0.50),
    ],
)
def test_the_reference_cases_run_by_configuration(tiny, env, file, shape, groups, least):
    settings = f"source.path={SHARED / file},methods=mtc,options.rank=10,horizon=0"
    tiny.run(f"--env={env}", "--to-outputs=mtc_trial", f"--params={settings}")
    problem = tiny.load("problem")
    assert (problem.shape, list(map(len, problem.aggregations))) == (shape, groups)
    (run,) = tiny.runs()
    assert run.data.params["maps_given"] == "none"
    assert run.data.metrics["pof"] >= least
    assert run.data.metrics["fit_seconds"] > 0
