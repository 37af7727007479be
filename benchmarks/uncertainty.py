"""How often the truth lies in `auto`'s intervals: of cells, of sums and of forecasts."""

from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks import tensors
from benchmarks.accuracy import SETTINGS
from mtc.api import complete_problem
from mtc.forecast.backtest import hold_back
from mtc.methods.contract import Options
from mtc.result import Result
from mtc.scoring.metrics import score
from mtc.sources.source import Source

PARTS = ("levels", "sums", "draws", "forecast")
LEVEL = 0.9


def completed(source: Source, setting: str, level: float = LEVEL) -> Result:
    return complete_problem(SETTINGS[setting].problem(source, 0), "v", "auto", Options(level=level))


def held(frame: pd.DataFrame, truth: np.ndarray, among: np.ndarray | bool = True) -> float:
    """Over the figures that are uncertain: the others would only flatter it."""
    lower, upper, truth = frame["lower"].to_numpy(), frame["upper"].to_numpy(), truth.ravel()
    slack = 1e-5 * np.abs(truth)  # the truth has been through float32
    inside = (lower - slack <= truth) & (truth <= upper + slack)
    uncertain = ((upper - lower > slack) | ~inside) & among
    return float(inside[uncertain].mean()) if uncertain.any() else np.nan


def levels(source: Source, setting: str) -> dict[str, float]:
    found = {}
    for level in (0.5, 0.99):
        result = completed(source, setting, level)
        scores = score(result.fit.estimate, source.tensor, result.problem.observed)
        found[f"cells {level:.0%}"] = scores["coverage_uncertain"]
    return found


def sums(result: Result, truth: np.ndarray) -> dict[str, float]:
    """Over each mode in turn. NaN where the totals fix every such sum."""
    found, names = {}, [mode.name for mode in result.problem.modes]
    for axis, name in enumerate(names):
        others = [other for other in names if other != name]
        found[f"sum over {axis}"] = held(result.sum(others), truth.sum(axis))
    return found


def draws(result: Result) -> dict[str, float]:
    frame = result.to_frame(basis=True)
    uncertain = frame["basis"].isin(["estimated", "extrapolated"]).to_numpy()
    return {"draws": np.mean([held(frame, d["v"].to_numpy(), uncertain) for d in result.draws(2)])}


def forecast(source: Source, setting: str) -> dict[str, float]:
    time = source.groupings[1]
    horizon = int(time.sizes[-1] if time.sizes[-1] > 2 else time.sizes[-2:].sum())  # whole periods
    history, future = hold_back(source.tensor, horizon)
    groups = time.groups[:-horizon]
    periods = replace(time, labels=time.labels[: groups.max() + 1], groups=groups)
    result = completed(Source(history, (source.groupings[0], periods)), setting)
    return {"forecast": held(result.forecast(horizon, level=LEVEL), future.cells.to_dense())}


def main() -> None:
    parser = tensors.parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--setting", choices=list(SETTINGS), default="known")
    args = parser.parse_args()
    for name, source in tensors.chosen(args):
        if name == "synthetic":  # it has no noise to be uncertain about
            continue
        found = levels(source, args.setting) if "levels" in args.parts else {}
        if {"sums", "draws"} & set(args.parts):
            result = completed(source, args.setting)
            if "sums" in args.parts:
                found |= sums(result, source.tensor.cells.to_dense().astype(np.float64))
            if "draws" in args.parts:
                found |= draws(result)
        if "forecast" in args.parts:
            found |= forecast(source, args.setting)
        print(f"{name:20}", *(f"{key}: {value:.3f} " for key, value in found.items()), flush=True)


if __name__ == "__main__":
    main()
