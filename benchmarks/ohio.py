"""Deaths from lung cancer in Ohio, hidden as a publisher would hide them, and brought back."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import mtc
from mtc.scoring.metrics import fitness

RANGE = (1, 9)


def load(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Deaths and populations: county x (race, gender) x year."""
    rows = pd.read_csv(folder / "ohio-lung-cancer.csv")
    rows = rows.sort_values(["county", "race", "gender", "year"])
    shape = rows["county"].nunique(), -1, rows["year"].nunique()
    return rows["y"].to_numpy(float).reshape(shape), rows["n"].to_numpy(float).reshape(shape)


def measure(truth: np.ndarray, hidden: np.ndarray, over: tuple[int, ...], **settings) -> dict:
    views = [(truth.sum(axis, keepdims=True), {axis: None}) for axis in over]
    result = mtc.complete_array(np.where(hidden, np.nan, truth), views, ordered=[2], **settings)
    cells, actual = result.to_frame(basis=True)[hidden.ravel()], truth[hidden]
    errors = cells["value"].to_numpy() - actual
    found = {
        "rmse": np.sqrt(np.mean(errors**2)),
        "pof": fitness(errors @ errors, actual @ actual),
        "estimated pof": result.diagnostics["estimated_pof"],
    }
    if "lower" in cells:
        uncertain = (cells["basis"] != "determined").to_numpy()
        inside = (cells["lower"] <= actual) & (actual <= cells["upper"])
        found["coverage"] = inside[uncertain].mean()
        found["width"] = (cells["upper"] - cells["lower"]).mean()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds ohio-lung-cancer.csv")
    deaths, people = load(parser.parse_args().data)
    shuffled = np.random.default_rng(0).permutation(people)
    rows = {}
    for name, groups, over in (
        ("none", slice(None), ()),
        ("state", slice(None), (0,)),
        ("state and county", slice(None), (0, 2)),
        ("state, sparse half", slice(2, None), (0,)),
    ):
        truth = deaths[:, groups]
        small = (truth >= RANGE[0]) & (truth <= RANGE[1])
        ways = {
            "midpoint": {"withheld": RANGE, "method": "midpoint"},
            "auto": {"withheld": RANGE},
            "auto, population": {"withheld": RANGE, "indicator": people[:, groups]},
        }
        if over:
            ways |= {"undeclared, even-split": {"method": "even-split"}, "undeclared, auto": {}}
        for way, settings in ways.items():
            rows[name, way] = measure(truth, small, over, **settings)
    for way, settings in {
        "raking": {"method": "raking"},
        "raking, population": {"method": "raking", "indicator": people},
        "auto": {},
        "auto, population": {"indicator": people},
        "auto, shuffled": {"indicator": shuffled},
    }.items():
        rows["no cells", way] = measure(deaths, np.ones(deaths.shape, bool), (0, 2), **settings)
    print(pd.DataFrame(rows, dtype=float).T.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
