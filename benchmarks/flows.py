"""Time and memory of `mtc fill` on a sparse table of flows under both its margins.

The rows are few and their labels many, so any work on the product of the labels shows at once.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import command, hardware

YEARS = 12
WITHHELD_BELOW = 10
SIZES = (20_000, 3_000), (240_000, 3_000), (240_000, 30_000)  # flows, and places
SIDES = "origin", "destination"


def flows(count: int, places: int) -> pd.DataFrame:
    """Moves between places of very unequal sizes. A pair that has any has some in most years."""
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(0, 2, places)
    pairs = np.unique(rng.choice(places, (count // 6, 2), p=sizes / sizes.sum()), axis=0)
    pair, year = np.divmod(np.sort(rng.choice(len(pairs) * YEARS, count, replace=False)), YEARS)
    # Every place is listed, so that the labels are as many as was asked for.
    ends = pairs[pair]
    ends[rng.choice(count, places, replace=False)] = np.column_stack(
        [rng.permutation(places) for _ in SIDES]
    )
    moves = 1 + rng.poisson(rng.lognormal(2.5, 1, len(pairs))[pair])
    names = np.array([f"Place {number}" for number in rng.permutation(places)])
    frame = pd.DataFrame(names[ends], columns=SIDES).assign(year=2010 + year, moves=moves)
    return frame.drop_duplicates([*SIDES, "year"])


def arguments(frame: pd.DataFrame, folder: Path) -> dict[str, list[str]]:
    """Writes the table in both forms, and gives each one's arguments."""
    margins = {s: frame.groupby([s, "year"], as_index=False)["moves"].sum() for s in SIDES}
    shown = frame.assign(
        moves=frame["moves"].astype(str).mask(frame["moves"] < WITHHELD_BELOW, "*")
    )
    shown.to_csv(folder / "flows.csv", index=False)
    for side, margin in margins.items():
        margin.to_csv(folder / f"{side}.csv", index=False)
    pd.concat([shown, *margins.values()]).fillna("Total").to_csv(folder / "all.csv", index=False)
    return {
        "as coarse tables": ["flows.csv", "--coarse", "origin.csv", "--coarse", "destination.csv"],
        "as rows": ["all.csv"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="raking")
    method = parser.parse_args().method
    print(hardware())
    for count, places in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            frame = flows(count, places)
            for form, words in arguments(frame, Path(folder)).items():
                fill = sys.executable, "-m", "mtc", "fill", *words, "--method", method
                seconds, peak = command(*fill, "-o", "filled.csv", cwd=Path(folder))
                print(
                    f"{len(frame):,} flows among {places:,} places, margins {form}: "
                    f"{seconds:.1f} s, {peak:.2f} GB",
                    flush=True,
                )


if __name__ == "__main__":
    main()
