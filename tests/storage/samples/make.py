"""Write the sample of the current format version, from simulated data. Samples are never remade."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import mtc
from mtc import cluster
from mtc.core.cells import Cells
from mtc.core.problem import Indicator, Mode, Problem
from mtc.core.ranges import Ranges
from mtc.core.views import Aggregation, View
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
    result = mtc.complete(
        observed, [by_state, by_week], groups, [county_state], rank=2, calendar=False
    )
    result.save(folder / "result.mtc")
    result.write(folder / "result.csv", {"county": ["County 01", "County 07"], "symptom": "cough"})


def write_study(folder: Path) -> None:
    """What a pipeline stores."""
    source = gcss_source(n_regions=4, n_states=2, n_symptoms=2, n_days=28)
    truth, mask = source.tensor, Mask(fraction=0.5)
    problem = Problem(truth.modes, observe(truth, mask), (truth.view("state", source.groupings),))
    options = Options(rank=2, max_iter=3, tol=0)
    trials = [run_trial(method, problem, truth, options) for method in ("mtc", "raking", "auto")]
    forecasts = forecast_all(trials[0].fit, problem.modes, 2, observed=problem.observed, level=0.9)
    totals = {
        name: float(sum(np.sum(block.values) for block in each.estimate.blocks()))
        for name, each in forecasts.items()
    }
    study = {"source": source, "mask": mask, "problem": problem, "trials": trials}
    archive.save(study | {"forecasts": forecasts, "totals": totals}, folder / "study.mtc")


def write_shards(folder: Path) -> None:
    """A result from a cluster, with a range and an indicator, beside its cells."""
    counts = np.random.default_rng(0).poisson(np.outer(np.arange(1, 9), np.ones(6)) * 2.0)
    modes = Mode("place", np.arange(8)), Mode("year", np.arange(6), ordered=True)
    regions = Aggregation("region", 0, np.arange(2), np.arange(8) // 4)
    problem = Problem(
        modes,
        Cells.from_dense(1.0 * counts, counts > 5),
        (View("regions", (regions,), regions.sum(1.0 * counts, 0)),),
        Ranges.alike(counts.shape, (0, 5)),
        (Indicator("people", np.arange(1.0, 9)[:, None]),),
    )
    with tempfile.TemporaryDirectory() as work, cluster.connect("local") as client:
        cluster.write_shards(Path(work, "shards"), problem, None, 2)
        shards = cluster.open_shards(Path(work, "shards"), client)
        result = mtc.Result(
            problem, cluster.fit("auto", shards, Options(), Path(work)), "auto", "value"
        )
        result.save(folder / "shards.mtc")
        result.write(folder / "shards.csv")


def write_filled(folder: Path) -> None:
    """A result of `fill`, with a withheld total, a wrong one, and a cell that is not applicable."""
    rng, years = np.random.default_rng(0), [str(year) for year in range(2010, 2024)]
    counts = rng.poisson(rng.lognormal(3, 1, (7, 1)), (7, len(years)))
    counts[6, 0] = 0
    table = pd.DataFrame(np.vstack([counts, counts.sum(0)]), columns=years).astype(str)
    table.insert(0, "town", [*(f"town {name}" for name in "abcdefg"), "Total"])
    table.iloc[[0, 2], 2:5] = table.iloc[7, 3] = "(D)"
    table.iloc[6, 1] = "z"
    table.iloc[7, 6] = str(counts[:, 5].sum() - 60)
    result = mtc.fill(table, marks={"z": "not applicable"})
    result.save(folder / "filled.mtc")
    result.to_table().to_csv(folder / "filled.csv", index=False)


def write_rates(folder: Path) -> None:
    """Percentages by year and quarter, with their denominators and standard errors."""
    rng = np.random.default_rng(0)
    labels = {"town": ["a", "b", "Total"], "year": [2021, 2022], "quarter": [1, 2, 3, 4]}
    table = pd.MultiIndex.from_product(labels.values(), names=list(labels)).to_frame(index=False)
    table["asked"], table["se"] = np.repeat([100, 300, 400], 8), np.repeat([4.0, 2.5, 2.0], 8)
    table["pct"] = (40 + table["se"] * rng.standard_normal(24)).round(1).mask(table.index % 7 == 2)
    result = mtc.fill(table, value="pct", denominator="asked", standard_error="se")
    result.save(folder / "rates.mtc")
    result.to_table().to_csv(folder / "rates.csv", index=False)


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"format-{FORMAT_VERSION}")
    folder.mkdir(exist_ok=True)
    for write in (write_result, write_study, write_shards, write_filled, write_rates):
        if not (folder / f"{write.__name__.removeprefix('write_')}.mtc").exists():
            write(folder)
