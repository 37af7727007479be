"""`mtc fill` beside plain SciPy on a simulated census, from file to file, each in its own process.

WAPE and coverage are of the withheld six-digit rows of counties, and then of withheld subtotals.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import census_tables, census_yardstick
from benchmarks.harness import command, hardware, isolated

SIZES = "1x50", "1x250", "3x62"
METHODS = "yardstick", "raking", "auto"
WARM_UP = 2, 30  # large enough to need every kernel, which is compiled on first use


def run(method: str, folder: Path) -> tuple[float, float]:
    if method == "yardstick":
        python = "env", "OPENBLAS_NUM_THREADS=1", sys.executable  # more threads only spin
        return command(*python, census_yardstick.__file__, "areas.csv", "filled.csv", cwd=folder)
    words = "fill", "areas.csv", "--method", method, "-o", "filled.csv"
    return command(sys.executable, "-m", "mtc", *words, cwd=folder)


def scores(folder: Path) -> dict[str, float]:
    truth = pd.read_parquet(folder / "truth.parquet")
    filled = pd.read_csv(
        folder / "filled.csv", usecols=lambda n: n in ("estimate", "lower", "upper")
    )
    hidden, found = truth["disclosure_code"] == "N", {"rows": len(truth)}
    finest = truth["agglvl_code"] == census_yardstick.FINEST
    for rows, of in ((hidden & finest, ""), (hidden & ~finest, ", subtotals")):
        own, jobs = filled[rows], truth["month1_emplvl"][rows]
        found["WAPE" + of] = (own["estimate"] - jobs).abs().sum(skipna=False) / jobs.sum()
        stated = "lower" in own and own["lower"].notna().any()
        found["coverage" + of] = (
            jobs.between(own["lower"], own["upper"]).mean() if stated else np.nan
        )
    return found


def measure(size: str, methods: list[str], seed: int) -> pd.DataFrame:
    """A child counts its parent's memory as its own, so this process never holds a table."""
    rows = {}
    with tempfile.TemporaryDirectory() as name:
        isolated(census_tables.write, folder := Path(name), *map(int, size.split("x")), seed)
        for method in methods:
            before = sum(os.times()[2:4])
            seconds, peak = run(method, folder)
            cost = {"seconds": seconds, "GB": peak, "CPU seconds": sum(os.times()[2:4]) - before}
            rows[size, method] = cost | isolated(scores, folder)[0]
    frame = pd.DataFrame.from_dict(rows, "index")
    if "yardstick" in methods:
        for column, name in (("GB", "memory ratio"), ("seconds", "time ratio")):
            frame.insert(2, name, frame[column] / frame[column][size, "yardstick"])
    return frame


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=SIZES, help="states x counties, such as 50x62")
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as name:
        isolated(census_tables.write, Path(name), *WARM_UP)
        for method in args.methods:
            run(method, Path(name))
    for size in args.sizes:
        print(measure(size, args.methods, args.seed).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
