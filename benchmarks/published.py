"""Real exports, each completed by one `mtc complete` command and checked against its own totals.

    python benchmarks/published.py --data FOLDER

The check is plain pandas and imports nothing of mtc. It prints counts and no estimates, as some
publishers' terms forbid passing those on.
"""

import argparse
import io
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

ABSOLUTE, RELATIVE = 0.01, 1e-5  # a sum may be off by these, as cells are written to few digits
CBP_RANGES = {
    "A": (0, 19), "B": (20, 99), "C": (100, 249), "E": (250, 499), "F": (500, 999),
    "G": (1000, 2499), "H": (2500, 4999), "I": (5000, 9999),
}  # fmt: skip
CBP_FLAGS = "--value emp --flag empflag --mode fipstate --mode year " + " ".join(
    f"--withheld {flag}={low}-{high}" for flag, (low, high) in CBP_RANGES.items()
)
BEA_LINES = {  # of table CAEMP25N: a line and those that add up to it
    10: [20, 40], 40: [50, 60], 80: [90, 2000], 90: range(100, 2000, 100),
    2000: [2001, 2002, 2010], 2010: [2011, 2012],
}  # fmt: skip
NAICS_SPANS = {"31-33": "31 32 33", "44-45": "44 45", "48-49": "48 49"}
QCEW_GROUPS = {
    "1011": "11 21", "1012": "23", "1013": "31 32 33", "1021": "22 42 44 45 48 49", "1022": "51",
    "1023": "52 53", "1024": "54 55 56", "1025": "61 62", "1026": "71 72", "1027": "81",
    "1028": "92", "1029": "99", "101": "11 21 23 31 32 33", "10": "1 2 3 4 5 6 7 8 9",
    "102": "22 4 5 6 7 8 9",
}  # fmt: skip

Counts = Callable[[str, str], bool]  # whether a published label counts a fine one


class Published(NamedTuple):
    """`rows` has the label columns, as text, and the ends `low` and `high` of each figure."""

    rows: pd.DataFrame
    counts: dict[str, Counts]  # for the columns that have totals
    absent: tuple[float, float] = (0, np.inf)  # the range of a cell that has no row


def figures(labels: pd.DataFrame, values: pd.Series, low=0.0, high=np.inf) -> pd.DataFrame:
    """`low` and `high` are for the values that are not numbers."""
    numbers = pd.to_numeric(values, errors="coerce")
    return labels.astype(str).assign(low=numbers.fillna(low), high=numbers.fillna(high))


def named(total: str) -> Counts:
    return lambda label, _: label == total


def wonder(path: Path) -> Published:
    text, footer = path.read_text("latin-1").split('"---"', 1)
    rows = pd.read_csv(io.StringIO(text), sep="\t", dtype=str)
    labels = [name for name in rows if f"{name} Code" in rows]
    small = (int("Show Zero Values: True" in footer), 9)
    rows = figures(rows[labels].fillna("Total"), rows["Deaths"], *small)
    return Published(rows, dict.fromkeys(labels, named("Total")), small)


def bea(path: Path) -> Published:
    rows = pd.read_csv(path, skipinitialspace=True, dtype=str).dropna(subset="LineCode")
    rows["Description"] = rows["Description"].str.replace(r" \d/$", "", regex=True).str.strip()
    rows["GeoName"] = rows["GeoName"].str.rstrip(" *")
    codes = dict(zip(rows["Description"], rows["LineCode"].astype(int), strict=True))
    # Line 10 is split a second time, by industry. The copy of its rows checks that split.
    again = rows[rows["LineCode"] == "10"].assign(Description="by industry")
    codes["by industry"], parts = 0, BEA_LINES | {0: [70, 80]}

    def under(line: int, fine: int) -> bool:
        return any(part == fine or under(part, fine) for part in parts.get(line, ()))

    labels, years = ["GeoName", "Description"], [name for name in rows if name.isdigit()]
    long = pd.concat([rows, again]).melt(labels, years, "year")
    counts = {
        "GeoName": named(rows["GeoName"][rows["GeoFIPS"].str.endswith("000")].iloc[0]),
        "Description": lambda label, fine: under(codes[label], codes[fine]),
    }
    return Published(figures(long[[*labels, "year"]], long["value"]), counts)


def eurostat(path: Path) -> Published:
    rows = pd.read_csv(path, sep="\t", dtype=str).rename(columns=str.strip)
    rows[["sex", "unit", "geo"]] = rows.pop(rows.columns[0]).str.split(",", expand=True)
    long = rows.drop(columns="unit").melt(["sex", "geo"], var_name="time")
    long = long[~long["time"].str.endswith("W99")]
    values = long.pop("value").str.extract(r"([\d.]+)")[0]
    return Published(figures(long, values), {"sex": named("T")})


def qcew(path: Path) -> Published:
    rows = pd.concat([pd.read_csv(each, dtype=str) for each in path.iterdir()], ignore_index=True)
    prefixes = {code: tuple(each.split()) for code, each in (NAICS_SPANS | QCEW_GROUPS).items()}
    owners = {"0": "1235", "8": "123", "9": "235"}
    counts: dict[str, Counts] = {
        "area_fips": lambda label, _: label.endswith("000"),
        "own_code": lambda label, fine: fine in owners.get(label, ""),
        "industry_code": lambda label, fine: fine.startswith(prefixes.get(label, label)),
    }
    jobs = rows["month1_emplvl"].mask(rows["disclosure_code"] == "N")
    return Published(figures(rows[[*counts, "qtr"]], jobs), counts, (0, 0))


def cbp(path: Path) -> Published:
    files = [pd.read_csv(each).assign(file=each.stem) for each in path.iterdir()]
    rows = pd.concat(files, ignore_index=True)
    low, high = (rows["empflag"].map(CBP_RANGES).str[end] for end in (0, 1))
    jobs = rows["emp"].where(rows["empflag"].isna())
    rows = figures(rows[["fipstate", "year", "file"]], jobs, low, high)
    return Published(rows, {"file": named("113")}, (0, 0))


def ons(path: Path) -> Published:
    rows = pd.read_excel(path, "Table", header=2, engine="calamine").dropna(subset="Day")
    rows = rows.rename(columns=str.strip)
    days = pd.concat([rows.pop(name).astype(int) for name in ("Year", "Month", "Day")], axis=1)
    long = rows.assign(date=pd.to_datetime(days)).melt("date", var_name="age")
    return Published(figures(long[["date", "age"]], long["value"]), {"age": named("All ages")})


def nchs(path: Path) -> Published:
    rows = pd.read_csv(path)
    return Published(
        figures(rows[["State", "Sex", "Age group"]], rows["COVID-19 Deaths"], 1, 9), {}
    )


EXPORTS: dict[str, tuple[Callable[[Path], Published], str]] = {
    "wonder-*": (wonder, ""),
    "bea-*": (bea, ""),
    "eurostat-*": (eurostat, ""),
    "qcew": (qcew, ""),
    "cbp": (cbp, CBP_FLAGS),
    "ons-*": (ons, "--wide age"),
    "nchs-*": (nchs, "--value 'COVID-19 Deaths' --withheld 1-9"),
}


def added_up(cells: pd.DataFrame, published: Published, labels: list[str]) -> pd.DataFrame:
    """The cells' figures summed for every published label, fine or total."""
    for name, counts in published.counts.items():
        fine, listed = cells[name].unique(), published.rows[name].unique()
        pairs = [(f, label) for f in fine for label in listed if label == f or counts(label, f)]
        cells = cells.merge(pd.DataFrame(pairs, columns=[name, "within"]))
        cells = cells.assign(**{name: cells.pop("within")}).groupby(labels, as_index=False).sum()
    return cells


def check(published: Published, completed: pd.DataFrame) -> dict[str, int]:
    """A total is `in conflict` if its published parts cannot reach it, whatever is withheld."""
    labels = [name for name in published.rows if name not in ("low", "high")]
    values = completed.iloc[:, completed.columns.get_loc("observed") - 1].astype(float)
    cells = completed[labels].assign(value=values).merge(published.rows, how="left")
    cells = cells.fillna(dict(zip(("low", "high"), published.absent, strict=True)))
    outside = ~cells["value"].between(cells["low"] - ABSOLUTE, cells["high"] + ABSOLUTE)

    sums = added_up(cells.rename(columns={"low": "least", "high": "most"}), published, labels)
    rows = published.rows.merge(sums, how="left")
    is_cell = rows[labels].merge(cells[labels], how="left", indicator=True)["_merge"] == "both"
    totals = rows[~is_cell & ((rows["low"] > 0) | np.isfinite(rows["high"]))]
    conflict = (totals["least"] > totals["high"]) | (totals["most"] < totals["low"])
    allowed = ABSOLUTE + RELATIVE * totals["low"]
    met = totals["value"].between(totals["low"] - allowed, totals["high"] + allowed)
    return {
        "cells": len(cells),
        "estimated": (cells["low"] < cells["high"]).sum(),
        "out of range": outside.sum(),
        "rows lost": rows["value"].isna().sum(),
        "totals": len(totals),
        "in conflict": conflict.sum(),
        "missed": (~met & ~conflict).sum(),
    }


def complete(path: Path, flags: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "completed.csv")
        command = ["mtc", "complete", str(path), *shlex.split(flags), "-q", "-o", str(output)]
        subprocess.run([sys.executable, "-m", *command], check=True)
        return pd.read_csv(output, dtype=str, keep_default_na=False)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--only", default="", metavar="TEXT", help="files with this in their name")
    args = parser.parse_args()
    found = {
        path.name: check(read(path), complete(path, flags))
        for pattern, (read, flags) in EXPORTS.items()
        for path in sorted(args.data.glob(pattern))
        if args.only in path.name
    }
    if not found:
        parser.error(f"{args.data} has no file named like {', '.join(EXPORTS)}")
    table = pd.DataFrame(found).T
    print(table.to_string())
    return int(table[["out of range", "rows lost", "missed"]].to_numpy().any())


if __name__ == "__main__":
    sys.exit(main())
