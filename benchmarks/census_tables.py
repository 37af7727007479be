"""A simulated year of a census of employment, in the layout of the QCEW, with its truth.

Establishments are drawn one by one, in invented industries under the real sectors. A row is
withheld if it has under three of them, or if one holds most of its jobs. A sum with just one
withheld figure then loses its smallest other part too, or else its total.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

Array = np.ndarray
SECTORS = 11, 21, 22, 23, 31, 32, 33, 42, 44, 45, 48, 49, 51, 52, 53, 54, 55, 56, 61, 62, 71, 72, 81
JOINED = {str(c): f"{a}-{b}" for a, b in ((31, 33), (44, 45), (48, 49)) for c in range(a, b + 1)}
CHILDREN = 3.9, 3.1, 2.0, 1.3  # of a code, on average, at three to six digits: much as in NAICS
LEVELS = 1, 4, 5, 6, 7, 8  # the last digit of `agglvl_code`, from all industries to six digits
QUARTERS = 4
FEWEST, DOMINANT = 3, 0.8  # establishments, and the share of one


def industries(rng: np.random.Generator) -> pd.DataFrame:
    """Each one's `level` and its `parent`'s row, parents first."""
    codes = list(map(str, SECTORS))
    rows = {"10": (None, 0)} | {JOINED.get(code, code): ("10", 1) for code in codes}
    for depth, children in enumerate(CHILDREN, 2):
        counts = np.minimum(rng.geometric(1 / children, len(codes)), 9)
        codes = [
            f"{c}{n + 1}" for c, count in zip(codes, counts, strict=True) for n in range(count)
        ]
        rows |= {code: (JOINED.get(code[:-1], code[:-1]), depth) for code in codes}
    frame = pd.DataFrame(rows.values(), list(rows), ["parent", "level"])
    return frame.assign(parent=frame.index.get_indexer(frame["parent"]))


def areas(states: int, counties: int) -> pd.DataFrame:
    """The same for places. One state has no nation above it."""
    rows = {"US000": (None, 10)} if states > 1 else {}
    for state in range(1, states + 1):
        rows[f"{state:02}000"] = "US000", 50
        rows |= {f"{state:02}{n + 1:03}": (f"{state:02}000", 70) for n in range(counties)}
    frame = pd.DataFrame(rows.values(), list(rows), ["parent", "level"])
    return frame.assign(parent=frame.index.get_indexer(frame["parent"]))


def establishments(counties: int, kinds: int, rng: np.random.Generator) -> tuple[Array, ...]:
    """Each one's county and industry, and its jobs by quarter."""
    sizes = rng.lognormal(6.5, 1.4, counties).clip(10, 1e5)
    common = rng.lognormal(0, 1.5, kinds)
    expected = np.outer(sizes, common / common.sum()) * rng.gamma(2, 0.5, (counties, kinds))
    cell = np.arange(expected.size).repeat(rng.poisson(expected).ravel())
    county, kind = np.divmod(cell, kinds)
    usual = rng.normal(2.4, 0.8, kinds) - 0.15 * np.log(common)  # rare industries have large plants
    level = (
        usual[kind] + 0.1 * np.log(sizes / 700)[county] + rng.normal(0, 0.35, expected.size)[cell]
    )
    level += rng.normal(-0.6, 1.1, len(cell))
    course = rng.normal(0, 0.08, (len(cell), QUARTERS)).cumsum(1)
    course += rng.normal(0, 0.06, (kinds, QUARTERS))[kind]
    return county, kind, np.rint(np.exp(level[:, None] + course)).astype(np.int64)


def summed(
    keys: Array, counts: Array, jobs: Array, largest: Array
) -> tuple[Array, Array, Array, Array]:
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    sums = (np.add.reduceat(each[order], starts) for each in (counts, jobs))
    return distinct, *sums, np.maximum.reduceat(largest[order], starts)


def with_complements(hidden: Array, jobs: Array, parents: list[Array]) -> Array:
    """`parents` has each row's total in one direction, or -1."""
    hidden, before = hidden.copy(), -1
    while before < (before := hidden.sum()):
        for parent in parents:
            parts = np.flatnonzero(parent >= 0)
            sums = sparse.csr_array((np.ones(len(parts)), (parent[parts], parts)), (len(jobs),) * 2)
            alone = (sums @ hidden + hidden == 1) & (np.diff(sums.indptr) > 0)
            shown = parts[alone[parent[parts]] & ~hidden[parts]]
            smallest = pd.Series(jobs[shown], shown).groupby(parent[shown]).idxmin()
            hidden[smallest.to_numpy(int)], alone[smallest.index] = True, False
            hidden |= alone
    return hidden


def census(states: int, counties: int, seed: int = 0) -> tuple[pd.DataFrame, Array]:
    """The rows as they are published, and the true jobs of each."""
    kinds, places = industries(np.random.default_rng(0)), areas(states, counties)
    finest = [np.flatnonzero(each["level"] == each["level"].max()) for each in (places, kinds)]
    county, kind, jobs = establishments(*map(len, finest), np.random.default_rng(seed))

    def above(keys: Array, mode: int) -> Array:
        codes = list(np.divmod(keys, len(kinds)))
        codes[mode] = (places, kinds)[mode]["parent"].to_numpy()[codes[mode]]
        return np.where(codes[mode] < 0, -1, codes[0] * len(kinds) + codes[1])

    first = finest[0][county] * len(kinds) + finest[1][kind]
    rows = summed(first, np.ones(len(jobs), int), jobs, jobs)
    for mode in (1, 0):
        tiers = [rows]
        while (keys := above(tiers[-1][0], mode))[0] >= 0:
            tiers.append(summed(keys, *tiers[-1][1:]))
        rows = summed(*map(np.concatenate, zip(*tiers, strict=True)))
    keys, counts, jobs, largest = rows
    hidden = (counts[:, None] < FEWEST) | (largest > DOMINANT * jobs)
    parents = [pd.Index(keys).get_indexer(above(keys, mode)) for mode in (1, 0)]
    for quarter in range(QUARTERS):
        hidden[:, quarter] = with_complements(hidden[:, quarter], jobs[:, quarter], parents)
    place, kind = np.divmod(keys.repeat(QUARTERS), len(kinds))
    levels = places["level"].to_numpy()[place] + np.take(LEVELS, kinds["level"])[kind]
    published = {
        "area_fips": places.index[place],
        "own_code": 5,
        "industry_code": kinds.index[kind],
        "agglvl_code": levels,
        "year": 2016,
        "qtr": np.tile(np.arange(1, QUARTERS + 1), len(keys)),
        "disclosure_code": np.where(hidden.ravel(), "N", ""),
        "qtrly_estabs_count": counts.repeat(QUARTERS),
        "month1_emplvl": (jobs * ~hidden).ravel(),
    }
    return pd.DataFrame(published), jobs.ravel()


def write(folder: Path, states: int, counties: int, seed: int = 0) -> None:
    """`areas.csv`, and `truth.parquet` with the same rows."""
    rows, truth = census(states, counties, seed)
    folder.mkdir(parents=True, exist_ok=True)
    rows.to_csv(folder / "areas.csv", index=False)
    rows.assign(month1_emplvl=truth).to_parquet(folder / "truth.parquet")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("states", type=int)
    parser.add_argument("counties", type=int)
    parser.add_argument("--seed", type=int, default=0)
    write(**vars(parser.parse_args()))
