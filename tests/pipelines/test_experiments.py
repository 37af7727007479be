import json

import pandas as pd
import pytest
from scipy import stats

from mtc.pipelines.experiments import design, fits

ONE_STUDY = "--pipeline=experiments", "--to-outputs=study_fits"


def table(project, study):
    return pd.read_csv(project.versions(f"study_{study}.csv")[-1])


def stored(project):
    return sorted(project.folder.glob("data/06_models/study_fits/*.json"))


@pytest.fixture(scope="module")
def studied(new_project):
    project = new_project()
    return project, project.run("--pipeline=experiments")


def test_all_seven_studies_give_a_table_and_a_figure_on_one_page(studied):
    project, outcome = studied
    for study in design.STUDIES:
        assert table(project, study).filter(like="pof").notna().any().all()
        assert len(project.versions(f"study_{study}.png")) == 1
    page = project.versions("experiments.html")[0].read_text("utf-8")
    assert page.count("<img") == len(design.STUDIES) + 2
    assert "p against mtc" in outcome.out
    assert table(project, "initialisation")["init"].nunique() == 5
    assert table(project, "synthetic")["scenario"].nunique() == 3
    maps = table(project, "maps").set_index(["method", "known"])
    assert "map" in maps.loc[("raking", "none"), "note"]
    assert maps.loc[("raking", "state, week"), "pof"] > maps.loc[("raking", "state"), "pof"]


def test_the_completion_table_is_the_statistics_of_the_child_runs(studied):
    project, _ = studied
    runs = project.runs("experiments")
    (parent,) = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    children = [run for run in runs if run is not parent]
    assert {run.data.tags["mlflow.parentRunId"] for run in children} == {parent.info.run_id}
    ran = [path for path in stored(project) if not json.loads(path.read_text())["skipped"]]
    assert len(children) == len(ran)
    pof = {"mtc": [], "raking": []}
    for run in sorted(children, key=lambda run: run.data.params["seed"]):
        if "completion" in run.data.tags["studies"]:
            pof[run.data.params["method"]].append(run.data.metrics["pof"])
    row = table(project, "completion").set_index("method").loc["raking"]
    assert row["seeds"] == len(pof["raking"]) == 2
    assert row["pof"] == pytest.approx(pd.Series(pof["raking"]).mean())
    assert row["pof_std"] == pytest.approx(pd.Series(pof["raking"]).std())
    assert row["p_value"] == pytest.approx(stats.ttest_rel(pof["raking"], pof["mtc"]).pvalue)
    artifacts = {each.path for each in project.mlflow.list_artifacts(parent.info.run_id)}
    assert {"experiments.html", "study_maps.png", "study_maps.csv"} <= artifacts


def test_an_interrupted_study_resumes_and_only_changed_fits_run_again(tiny, monkeypatch):
    run_case, calls = fits.run_case, []

    def interrupted_at_the_third(*arguments, **keywords):
        calls.append(arguments[1])
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run_case(*arguments, **keywords)

    monkeypatch.setattr(fits, "run_case", interrupted_at_the_third)
    settings = "--params=experiments.studies=completion"
    assert tiny.attempt(*ONE_STUDY, settings).status == 130
    assert tiny.statuses() == ["KILLED", "FINISHED", "FINISHED"]
    tiny.run(*ONE_STUDY, settings)
    assert len(calls) == 5
    assert calls[3] == calls[2]
    assert tiny.statuses() == ["FINISHED"] * 5

    tiny.run(*ONE_STUDY, settings + ",experiments.seeds=[1,2]")
    assert [case["mask"]["seed"] for case in calls[5:]] == [2, 2]
    tiny.run(*ONE_STUDY, settings + ",source.simulated.seed=5")
    assert len(calls) == 11


def test_a_study_with_none_of_its_methods_is_empty_not_an_error(tiny):
    studies = "[fraction,convergence,initialisation,synthetic]"
    tiny.run("--pipeline=experiments", f"--params=methods=raking,experiments.studies={studies}")
    assert table(tiny, "fraction").empty
    assert tiny.versions("experiments.html")
