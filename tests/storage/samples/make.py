"""Write the sample of the current format version, from simulated data. Samples are never remade."""

from pathlib import Path

import numpy as np

import mtc
from mtc.core.problem import Problem
from mtc.forecast.backtest import forecast_all
from mtc.methods.contract import Options
from mtc.scoring.masks import Mask, observe
from mtc.scoring.trial import run_trial
from mtc.sources.simulated import example_tables, gcss_source
from mtc.storage import archive
from mtc.storage.schema import FORMAT_VERSION


def write_result(folder: Path) -> None:
    """A result of `auto` with intervals, a recovered map and a conflict."""
    *tables, county_state = example_tables()
    observed, by_state, by_week = (
        table[table["symptom"].isin(["cough", "fever"]) & (table.iloc[:, 2] < "2020-02-03")].copy()
        for table in tables
    )
    by_week.loc[by_week.index[0], "value"] *= 2
    groups = {"state": "county", "week": "date"}
    result = mtc.complete(observed, [by_state, by_week], groups, [county_state], rank=2)
    result.save(folder / "result.mtc")
    result.write(folder / "result.csv", {"county": ["County 01", "County 07"], "symptom": "cough"})


def write_study(folder: Path) -> None:
    """What a pipeline stores."""
    source = gcss_source(n_regions=4, n_states=2, n_symptoms=2, n_days=14)
    truth, mask = source.tensor, Mask(fraction=0.5)
    problem = Problem(truth.modes, observe(truth, mask), (truth.view("state", source.groupings),))
    options = Options(rank=2, max_iter=3, tol=0)
    trials = [run_trial(method, problem, truth, options) for method in ("mtc", "raking")]
    forecasts = forecast_all(trials[0].fit, problem.modes, 2)
    totals = {
        name: float(sum(np.sum(block.values) for block in each.estimate.blocks()))
        for name, each in forecasts.items()
    }
    study = {"source": source, "mask": mask, "problem": problem, "trials": trials}
    archive.save(study | {"forecasts": forecasts, "totals": totals}, folder / "study.mtc")


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"format-{FORMAT_VERSION}")
    folder.mkdir()
    write_result(folder)
    write_study(folder)
