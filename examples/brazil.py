"""Split the Brazil hospitalisations file into the tables of a four-way problem.

    python examples/brazil.py brazil-hospitalisations.csv data/01_raw

The file is from the Weinberger lab (Shioda et al.), github.com/weinbergerlab/Brazil_state. Its
`age_group` is age_region_state, with AA for a published regional total and A for a national one.
NA hides whole state series, which the regional totals still count.
"""

import argparse
from pathlib import Path

import pandas as pd


def brazil_tables(path: Path) -> dict[str, pd.DataFrame]:
    """`observed` state cells, `by_region` and `national` totals, and the map `state_region`."""
    wide = pd.read_csv(path).drop(columns="ach_noj")  # all causes together, so not a cause
    wide[["age", "region", "state"]] = wide.pop("age_group").str.split("_", expand=True)
    wide = wide.rename(columns={"date": "month"})
    rows = wide.melt(["age", "region", "state", "month"], var_name="cause", value_name="admissions")
    states, totals = rows[rows["state"] != "AA"], rows[rows["state"] == "AA"]
    national = totals["region"] == "A"
    return {
        "observed": states[["age", "state", "cause", "month", "admissions"]].dropna(),
        "by_region": totals.loc[~national, ["age", "region", "cause", "month", "admissions"]],
        "national": totals.loc[national, ["age", "cause", "month", "admissions"]],
        "state_region": states[["state", "region"]].drop_duplicates(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path, help="brazil-hospitalisations.csv")
    parser.add_argument("folder", type=Path, nargs="?", default=Path(), help="where to write")
    args = parser.parse_args()
    if not args.file.is_file():
        parser.error(f"{args.file} does not exist.")
    args.folder.mkdir(parents=True, exist_ok=True)
    for name, table in brazil_tables(args.file).items():
        path = args.folder / f"{name}.csv"
        table.to_csv(path, index=False, float_format="%.15g")
        print(f"Wrote {len(table):,} rows to {path}")


if __name__ == "__main__":
    main()
