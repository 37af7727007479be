"""PoF of `auto` and its rivals, with one set of defaults for all data."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import tensors
from mtc.core.cells import Cells
from mtc.core.problem import Problem
from mtc.methods.contract import Options
from mtc.scoring.masks import Mask, observe, told_ranges
from mtc.scoring.trial import run_trial
from mtc.sources.source import Source

RIVALS = ("raking", "even-split", "mtc-exact", "mtc", "cpc-als")
# With real gaps most cells are given, and would flatter a score over all of them.
SCORES = {"gaps": "pof_hidden", "samples": "pof"}


@dataclass(frozen=True)
class Setting:
    kind: str = "uniform"
    fraction: float = 0.05
    known: bool = True
    n_views: int = 2
    noise: float = 0.0
    blank: float = 0.0
    withheld: tuple[float, float] | None = None
    declared: bool = True  # whether methods are told the range

    def problem(self, source: Source, seed: int) -> Problem:
        truth, rng, views = source.tensor, np.random.default_rng([seed, 1]), []
        for grouping in source.groupings[: self.n_views]:
            view = truth.view(grouping.name, [grouping])
            values = view.values.astype(np.float64) * (
                1 + self.noise * rng.standard_normal(view.values.shape)
            )
            values[rng.random(values.shape) < self.blank] = np.nan
            views.append(replace(view, values=values.astype(view.values.dtype)))
        mask = Mask(self.kind, self.fraction or 1, seed, self.withheld)
        observed = observe(truth, mask) if self.fraction else Cells.empty(truth.shape)
        ranges = told_ranges(truth, mask, observed) if self.declared else None
        problem = Problem(truth.modes, observed, tuple(views), ranges)
        hidden = () if self.known else problem.aggregations
        return problem.with_maps({each.name: None for each in hidden})


GAPS = {
    "withheld": Setting("suppressed", n_views=1, withheld=(1, 9)),
    "undeclared": Setting("suppressed", n_views=1, withheld=(1, 9), declared=False),
    "late": Setting("trailing", 0.85),
    "places": Setting("places", 0.7),
    "totals": Setting(fraction=0),
}
SAMPLES = {
    "known": Setting(),
    "unknown": Setting(known=False),
    "one-view": Setting(n_views=1),
    "noisy": Setting(noise=0.05),
    "blanks": Setting(blank=0.2),
    "30%": Setting(fraction=0.3),
    "series": Setting("series", 0.4),
    "1%": Setting(fraction=0.01),
}
SETTINGS = GAPS | SAMPLES


def usual(name: str, part: str) -> list[str]:
    """The settings of a tensor."""
    if part == "gaps":
        small = ["withheld", "undeclared"] * (name in tensors.SMALL_COUNTS)
        return [*small, "late", "places", *["totals"] * (name in tensors.COUNTS)]
    if name in tensors.REFERENCE:
        return list(SAMPLES)[:-1]
    return ["1%" if name == "synthetic" else "known"]


def rivals(name: str, setting: str) -> tuple[str, ...]:
    if setting in GAPS:
        return (*RIVALS[:2], *["midpoint"] * (setting == "withheld"))
    return RIVALS if name in tensors.REFERENCE else RIVALS[:3]


def measure(source: Source, setting: Setting, method: str, seed: int) -> dict[str, float]:
    problem = setting.problem(source, seed)
    trial = run_trial(method, problem, source.tensor, Options(random_state=seed), curve=False)
    if trial.fit is None:
        return {}
    found = trial.metrics | {"total_error": trial.fit.diagnostics.get("max_total_error", np.nan)}
    if (estimate := trial.fit.diagnostics.get("estimated_pof")) is not None:
        found["estimate_error"] = abs(estimate - found["pof_hidden"])
    return found


def summary(rows: pd.DataFrame, score: str) -> str:
    """Means over the masks; for the two errors, the worst."""
    cases = ["setting", "tensor"]
    table = rows.pivot_table(score, cases, "method", sort=False)
    if "auto" in table:
        how = dict.fromkeys(("coverage_uncertain", "interval_width", "fit_seconds"), "mean")
        how |= dict.fromkeys(("estimate_error", "total_error"), "max")
        auto = rows[rows["method"] == "auto"].reindex(columns=[*cases, *how])
        table = table.join(auto.groupby(cases).agg(how))
    return table.sort_index(level=0, sort_remaining=False).to_string(
        float_format="{:.4f}".format, formatters={"total_error": "{:.0e}".format}
    )


def main() -> None:
    parser = tensors.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(SCORES), default=list(SCORES))
    parser.add_argument("--settings", nargs="+", choices=list(SETTINGS))
    parser.add_argument("--methods", nargs="+")
    parser.add_argument("--masks", type=int, default=3)
    parser.add_argument("--output", type=Path, help="a CSV file for every fit's figures")
    args, rows = parser.parse_args(), []
    for name, source in tensors.chosen(args):
        for part in args.parts:
            if name == "synthetic" and part == "gaps":
                continue
            for setting in (s for s in usual(name, part) if s in (args.settings or SETTINGS)):
                random = SETTINGS[setting].kind not in ("suppressed", "trailing")
                masks = args.masks if random and SETTINGS[setting].fraction else 1
                for method in args.methods or ("auto", *rivals(name, setting)):
                    for seed in range(masks):
                        case = {"part": part, "tensor": name, "setting": setting, "method": method}
                        found = measure(source, SETTINGS[setting], method, seed)
                        rows.append(case | {"mask": seed} | found)
        if args.output:
            pd.DataFrame(rows).to_csv(args.output, index=False)
    for part, own in pd.DataFrame(rows).groupby("part"):
        print(f"\n{part}: {SCORES[part]}\n{summary(own, SCORES[part])}")


if __name__ == "__main__":
    main()
