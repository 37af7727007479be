"""Records as tables of results."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mtc.report.records import Record

SCORES = ("pof", "pof_hidden", "fit_seconds", "cpu_seconds", "peak_memory_mb")
MAP_COLUMNS = ["map", "label", "group", "confidence", "origin", "used"]


def fits(records: Sequence[Record], labels: Sequence[str] = ()) -> pd.DataFrame:
    """A row for each fit. `labels` are further keys of the records."""
    rows = [
        {
            **{name: record[name] for name in (*labels, "method")},
            "maps_given": ", ".join(record["maps_given"]) or "none",
            **record["metrics"],
            "start_pof": next(iter(record["curve"]["pof"]), None),
            "note": record["skipped"] or "",
        }
        for record in records
    ]
    numbers = [*SCORES, "init_seconds", "start_pof", "iterations", "coverage"]
    numbers += ["rmse_hidden", "wape_hidden"]
    numbers += ["coverage_uncertain", "interval_width", "interval_score"]
    frame = pd.DataFrame(rows, columns=[*labels, "method", "maps_given", *numbers, "note"])
    return frame.astype(dict.fromkeys(numbers, float))


def results(records: Sequence[Record]) -> pd.DataFrame:
    """The methods, the best first."""
    frame = fits(records).drop(columns=["init_seconds", "start_pof"])
    return frame.sort_values("pof", ascending=False, kind="stable", ignore_index=True)


def over_seeds(
    records: Sequence[Record], labels: Sequence[str] = (), scores: Sequence[str] = SCORES
) -> pd.DataFrame:
    """The mean of each score, with its standard deviation beside it as NAME_std."""
    groups = fits(records, labels).groupby([*labels, "method", "maps_given"], sort=False)
    columns = {"seeds": groups["pof"].count()}
    for name in scores:
        columns |= {name: groups[name].mean(), f"{name}_std": groups[name].std()}
    return pd.DataFrame(columns | {"note": groups["note"].max()}).reset_index()


def against_mtc(records: Sequence[Record]) -> pd.DataFrame:
    """The paper's table: `p_value` is of the two-tailed t-test on PoF.

    The test is paired, because every method sees the same mask for a seed.
    """
    from scipy import stats

    seeds = [record["options"]["random_state"] for record in records]
    pof = fits(records).assign(seed=seeds).pivot(index="seed", columns="method", values="pof")

    def p_value(method: str) -> float:
        if method == "mtc" or "mtc" not in pof or len(pairs := pof[[method, "mtc"]].dropna()) < 2:
            return np.nan
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # equal scores
            return float(stats.ttest_rel(pairs[method], pairs["mtc"]).pvalue)

    table = over_seeds(records)
    table.insert(list(table).index("pof_std") + 1, "p_value", table["method"].map(p_value))
    return table.sort_values("pof", ascending=False, kind="stable", ignore_index=True)


def forecasts(records: Sequence[Record]) -> pd.DataFrame:
    """A row for each method, forecaster and horizon; over several seeds, their mean."""
    keys, scores = ["method", "forecaster", "horizon"], ["pof_daily", "pof_cumulative"]
    rows = [
        (
            record["method"],
            name,
            *step,
            each["chosen"],
            (each.get("coverage") or {step[0] - 1: None})[step[0] - 1],
        )
        for record in records
        for name, each in record["forecasts"].items()
        for step in zip(each["horizon"], *(each[score] for score in scores), strict=True)
    ]
    frame = pd.DataFrame(rows, columns=[*keys, *scores, "chosen", "coverage"])
    groups = frame.astype(dict.fromkeys([*scores, "coverage"], float)).groupby(keys, sort=False)
    columns = {}
    for name in scores:
        columns[name] = groups[name].mean()
        if len(frame) > groups.ngroups:
            columns[f"{name}_std"] = groups[name].std()
    columns["chosen"] = groups["chosen"].agg(lambda names: ", ".join(sorted(set(names))))
    return pd.DataFrame(columns | {"coverage": groups["coverage"].mean()}).reset_index()


def forecasts_in_brief(table: pd.DataFrame) -> pd.DataFrame:
    """Methods by forecasters: the daily PoF, averaged over the horizons."""
    if not len(table):
        return table
    brief = table.pivot_table("pof_daily", "method", "forecaster", sort=False, dropna=False)
    chosen = table[table["forecaster"] == "auto"].groupby("method")["chosen"].first()
    brief = brief[[*brief.columns.drop("auto"), "auto"]].assign(chosen=chosen)
    brief = brief.sort_values("auto", ascending=False).rename(columns={"auto": "backtested"})
    return brief.rename_axis(columns=None).reset_index()


def maps(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The frames of `Result.maps`, one below another."""
    rows = [
        frame.set_axis(MAP_COLUMNS[1:], axis=1)
        .astype({"label": str, "group": str})
        .assign(map=name)
        for name, frame in frames.items()
    ]
    return (
        pd.concat(rows, ignore_index=True)[MAP_COLUMNS]
        if rows
        else pd.DataFrame(columns=MAP_COLUMNS)
    )
