"""`auto` on simulated tables whose figures are no plain sums: python -m benchmarks.evidence"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import mtc


def grid(**labels):
    return pd.MultiIndex.from_product(labels.values(), names=list(labels)).to_frame(index=False)


def names(stem, count):
    return [f"{stem}{n:04}" for n in range(count)]


def survey(rng, hidden_share):
    """Regions' totals have a standard error of 5%, and some of their areas are known exactly."""
    rows = grid(area=names("a", 400), year=range(2015, 2021))
    rows["n"] = rng.poisson(rng.lognormal(5, 0.6, 400).repeat(6) * rng.lognormal(0, 0.08, 2400))
    rows["region"] = np.repeat(names("r", 100), 24)
    totals = rows.groupby(["region", "year"], as_index=False)["n"].sum()
    totals["se"] = 0.05 * totals["n"]
    totals["n"] += totals["se"] * rng.standard_normal(len(totals))
    cells = rows.assign(n=rows["n"].mask(hidden := rng.random(2400) < hidden_share))
    return mtc.fill(cells, [totals], standard_error="se"), rows["n"], hidden


def every_level(rng):
    """Areas, regions and the nation are all estimates."""
    rows = grid(region=names("r", 60), area=list("abcde")).assign(n=rng.lognormal(6, 0.6, 300))
    rows["area"] += rows["region"]
    tables = [
        rows,
        rows.groupby("region", as_index=False)["n"].sum(),
        rows[["n"]].sum().to_frame().T,
    ]
    tables = [each.assign(se=2 * np.sqrt(each["n"])) for each in tables]
    tables = [t.assign(n=t["n"] + t["se"] * rng.standard_normal(len(t))) for t in tables]
    return mtc.fill(tables[0], tables[1:], standard_error="se"), rows["n"], np.ones(300, bool)


def schools(rng, level, covariate):
    """Percentages of pupils who passed, under their districts' counts."""
    rows = pd.DataFrame({"district": np.repeat(names("d", 120), 8), "school": names("s", 960)})
    rows["tested"], rows["poverty"] = rng.integers(8, 150, 960), rng.uniform(0, 1, 960)
    odds = level - 2 * rows["poverty"] + rng.normal(0, 0.4, 120).repeat(8) + rng.normal(0, 0.4, 960)
    passed = rng.binomial(rows["tested"], expit(odds))
    totals = rows.assign(passed=passed).groupby("district", as_index=False)["passed"].sum()
    truth = 100 * passed / rows["tested"]
    cells = rows.assign(pct=truth.mask(hidden := rng.random(960) < 0.4).round(1))
    indicator = "poverty" if covariate else None
    result = mtc.fill(cells, [totals], value="pct", denominator="tested", indicator=indicator)
    return result, truth, hidden


def running(rng):
    rows = grid(town=names("t", 20), date=pd.date_range("2023-01-01", periods=90))
    rate = rng.lognormal(3, 1, (20, 1)) * np.exp(rng.normal(0, 0.08, (20, 90)).cumsum(1))
    truth = pd.Series(rng.poisson(rate).cumsum(1).ravel())
    hidden = rng.random(450).repeat(4) < 0.3
    return mtc.fill(rows.assign(n=truth.mask(hidden)), cumulative=True), truth, hidden


def stocks(rng, conversion):
    """Only each year's last quarter, or its mean, is published."""
    truth = rng.lognormal(7, 1, (30, 1)) * np.exp(rng.normal(0.005, 0.02, (30, 40)).cumsum(1))
    years = truth.reshape(300, 4)
    totals = grid(town=names("t", 30), year=range(2010, 2020))
    totals["n"] = years[:, -1] if conversion == "last" else years.mean(1)
    hidden = (np.arange(1200) % 4 < 3) | (conversion == "mean")
    return mtc.fill(totals, to="quarter", conversion=conversion), truth.ravel(), hidden


CASES = {
    "uncertain totals, 40% hidden": (survey, 0.4),
    "uncertain totals, 80% hidden": (survey, 0.8),
    "errors on every level": (every_level,),
    "rates near 50%": (schools, 1, False),
    "rates near 50%, with a covariate": (schools, 1, True),
    "rates near 90%": (schools, 3.3, False),
    "rates near 90%, with a covariate": (schools, 3.3, True),
    "running totals": (running,),
    "year-end stocks to quarters": (stocks, "last"),
    "yearly means to quarters": (stocks, "mean"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", default="", help="a part of the cases' names")
    args = parser.parse_args()
    warnings.simplefilter("ignore", mtc.DataWarning)
    print("| simulated case | WAPE | 90% intervals hold |\n|---|---|---|")
    for name, (case, *settings) in CASES.items():
        scores = []
        for seed in range(args.seeds * (args.only in name)):
            result, truth, hidden = case(np.random.default_rng(seed), *settings)
            table, truth = result.to_table()[hidden], np.asarray(truth)[hidden]
            held = (table["lower"] <= truth + 1e-9) & (truth <= table["upper"] + 1e-9)
            scores.append((np.abs(table["estimate"] - truth).sum() / truth.sum(), held.mean()))
        if scores:
            print("| {} | {:.4f} | {:.0%} |".format(name, *np.mean(scores, axis=0)), flush=True)


if __name__ == "__main__":
    main()
