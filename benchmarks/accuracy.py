"""PoF of `auto` and its rivals, with one set of defaults for all data."""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import tensors
from mtc.core.problem import Problem
from mtc.methods.contract import Options
from mtc.scoring.masks import Mask, observe
from mtc.scoring.trial import run_trial
from mtc.sources.source import Source

RIVALS = ("raking", "even-split", "mtc-exact", "mtc", "cpc-als")


@dataclass(frozen=True)
class Setting:
    kind: str = "uniform"
    fraction: float = 0.05
    known: bool = True
    n_views: int = 2
    noise: float = 0.0
    blank: float = 0.0

    def problem(self, source: Source, seed: int) -> Problem:
        truth, rng, views = source.tensor, np.random.default_rng([seed, 1]), []
        for grouping in source.groupings[: self.n_views]:
            view = truth.view(grouping.name, [grouping])
            values = view.values * (1 + self.noise * rng.standard_normal(view.values.shape))
            values[rng.random(values.shape) < self.blank] = np.nan
            views.append(replace(view, values=values.astype(np.float32)))
        observed = observe(truth, Mask(self.kind, self.fraction, seed))
        problem = Problem(truth.modes, observed, tuple(views))
        hidden = () if self.known else problem.aggregations
        return problem.with_maps({each.name: None for each in hidden})


SETTINGS = {
    "known": Setting(),
    "unknown": Setting(known=False),
    "one-view": Setting(n_views=1),
    "noisy": Setting(noise=0.05),
    "blanks": Setting(blank=0.2),
    "30%": Setting(fraction=0.3),
    "series": Setting("series", 0.4),
    "1%": Setting(fraction=0.01),
}


def usual(name: str) -> tuple[list[str], tuple[str, ...]]:
    """The settings and the rivals of a tensor."""
    if name in tensors.REFERENCE:
        return list(SETTINGS)[:-1], RIVALS
    return ["1%" if name == "synthetic" else "known"], RIVALS[:3]


def measure(source: Source, setting: Setting, method: str, seed: int) -> dict[str, float]:
    problem = setting.problem(source, seed)
    trial = run_trial(method, problem, source.tensor, Options(random_state=seed), curve=False)
    if trial.fit is None:
        return {}
    found = trial.metrics | {"total_error": trial.fit.diagnostics.get("max_total_error", np.nan)}
    if (estimate := trial.fit.diagnostics.get("estimated_pof")) is not None:
        found["estimate_error"] = abs(estimate - found["pof_hidden"])
    return found


def summary(rows: pd.DataFrame) -> str:
    """Means over the masks; for the two errors, the worst."""
    cases = ["tensor", "setting"]
    table = rows.pivot_table("pof", cases, "method", sort=False)
    if "auto" in table:
        if "raking" in table:
            table["error cut"] = 1 - (1 - table["auto"]) / (1 - table["raking"])
        how = dict.fromkeys(("coverage", "coverage_nonzero", "fit_seconds"), "mean")
        how |= dict.fromkeys(("estimate_error", "total_error"), "max")
        auto = rows[rows["method"] == "auto"].reindex(columns=[*cases, *how])
        table = table.join(auto.groupby(cases).agg(how))
    return table.to_string(
        float_format="{:.4f}".format, formatters={"total_error": "{:.0e}".format}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with the two reference files")
    parser.add_argument("--tensors", nargs="+")
    parser.add_argument("--settings", nargs="+", choices=list(SETTINGS))
    parser.add_argument("--methods", nargs="+")
    parser.add_argument("--masks", type=int, default=3)
    parser.add_argument("--output", type=Path, help="a CSV file for every fit's figures")
    args = parser.parse_args()
    names = args.tensors or [*(tensors.REFERENCE if args.data else ()), "synthetic", *tensors.OTHER]
    rows = []
    for name in names:
        source, (settings, rivals) = tensors.load(name, args.data or Path()), usual(name)
        for setting in args.settings or settings:
            for method in args.methods or ("auto", *rivals):
                for seed in range(args.masks):
                    case = {"tensor": name, "setting": setting, "method": method, "mask": seed}
                    rows.append(case | measure(source, SETTINGS[setting], method, seed))
        if args.output:
            pd.DataFrame(rows).to_csv(args.output, index=False)
    print(summary(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
