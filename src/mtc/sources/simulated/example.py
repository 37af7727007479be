"""A small simulated table, laid out as a health department would publish it."""

from pathlib import Path

import numpy as np
import pandas as pd

from mtc.runtime.atomic import atomic_path
from mtc.runtime.errors import InputError
from mtc.sources.simulated.gcss import example_tables

NAME = "simulated-cases.csv"
SEPARATE = ("observed.csv", "by_state.csv", "by_week.csv", "county_state.csv")
COUNTIES = {"Alder": 96, "Birch": 41, "Cedar": 22, "Elm": 12, "Fir": 8, "Hazel": 4}  # thousands
YEARS = range(2021, 2025)
CASES_PER_THOUSAND = 0.9
LEAST_SHOWN = 11


def example() -> pd.DataFrame:
    """Cases by county and year, with the small counts withheld and the state's total."""
    people = 1000 * np.array(list(COUNTIES.values()))
    rng = np.random.RandomState(3)  # NumPy promises that this generator's numbers never change
    rows: list[tuple] = []
    for year in YEARS:
        cases = rng.poisson(people / 1000 * CASES_PER_THOUSAND)
        shown = [str(n) if n >= LEAST_SHOWN else f"<{LEAST_SHOWN}" for n in cases]
        rows += zip([year] * len(people), COUNTIES, shown, people, strict=True)
        rows.append((year, "Total", str(cases.sum()), people.sum()))
    return pd.DataFrame(rows, columns=["year", "county", "cases", "population"])


def write_example(folder: Path, separate: bool = False) -> list[Path]:
    """That table or, if `separate`, a larger one's cells, totals and map."""
    tables = zip(SEPARATE, example_tables(), strict=True) if separate else [(NAME, example())]
    texts = {folder / name: t.to_csv(index=False, lineterminator="\n") for name, t in tables}
    for path, text in texts.items():
        if path.exists() and path.read_bytes() != text.encode():
            raise InputError(f"{path} exists and differs from the example. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        with atomic_path(path) as temporary:
            temporary.write_bytes(text.encode())
    return list(texts)
