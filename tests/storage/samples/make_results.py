"""Write saved results and a project, each beside the cells that it gave, from simulated data.

    python tests/storage/samples/make_results.py FOLDER

It uses the public names alone, so that any release can run it. A release writes its samples once:
they are never made again by later code.
"""

import itertools
import sys
import tempfile
import zipfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import mtc
from mtc.cli import main

EXPECTED_ROWS = 1500
DRAWN = {  # results whose draws are kept too, and their sums by these modes
    "corrected": ["axis1"],
    "suppressed": ["axis1"],
    "hierarchy": ["town", "item"],
    "ranges": ["town", "item"],
    "rounded": ["town", "item"],
    "unlisted": ["town", "item"],
    "second-split": ["item"],
    "weighted-map": ["town"],
}


def counts(rng, shape):
    """Places with a weekly rhythm, a drift and busy days of their own."""
    places, _, days = shape
    level = rng.lognormal(1.5, 1.2, (*shape[:2], 1))
    rhythm = rng.normal(0, 0.3, (places, 1, 7))[..., np.arange(days) % 7]
    drift = np.cumsum(rng.normal(0, 0.15, shape), axis=2)
    busy = rng.normal(0, 0.25, (places, 1, days))
    swings = rng.normal(0, 0.4, (1, *shape[1:])) * rng.uniform(0, 2, (places, 1, 1))
    return rng.poisson(level * np.exp(rhythm + drift + busy + swings)).astype(np.float32)


def summed(table, axis, groups):
    members = np.eye(groups.max() + 2, dtype=np.float32)[groups][:, :-1]
    return np.moveaxis(np.tensordot(table, members, (axis, 0)), -1, axis)


def inputs(seed, shape=(16, 5, 35), seen=0.35, period=7, states=4, change=lambda table, rng: table):
    rng = np.random.default_rng(seed)
    table = change(counts(rng, shape), rng).astype(np.float32)
    maps = {0: rng.permutation(shape[0]) % states, 2: np.arange(shape[2]) // period}
    views = [(summed(table, axis, groups), {axis: groups}) for axis, groups in maps.items()]
    return np.where(rng.random(shape) < seen, table, np.nan), views, table, rng


def results():
    def complete(observed, views, **options):
        return mtc.complete_array(observed, views, ordered=[2], **{"rank": 3} | options)

    def unknown(views):
        return [(totals, dict.fromkeys(maps)) for totals, maps in views]

    def noisy(views, rng, noise):
        return [(v * rng.lognormal(0, noise, v.shape).astype(v.dtype), maps) for v, maps in views]

    yield "corrected", complete(*inputs(0)[:2])

    def few_items(table, rng):  # cells that are plainly zero take no room
        return table * (np.arange(110) % 100 == 5)[:, None]

    yield "several-blocks", complete(*inputs(1, (40, 110, 64), 0.3, 32, 1, few_items)[:2])

    observed, views, _, rng = inputs(2)
    yield "recovered-maps", complete(observed, unknown(views))
    yield "doubtful-maps", complete(observed, unknown(noisy(views, rng, 0.3)))
    yield "conflicts", complete(observed, noisy(views, rng, 0.02))
    yield "noisy-totals", complete(observed, noisy(views, rng, 0.8))

    observed, views, table, rng = inputs(3)
    for totals, _ in views:
        totals[rng.random(totals.shape) < 0.25] = np.nan
    views[0][1][0][:2] = -1
    views[0][0][...] = np.where(np.isnan(views[0][0]), np.nan, summed(table, 0, views[0][1][0]))
    views[1][0][0, 0] = np.nan
    yield "blank-totals", complete(observed, views)
    yield "no-totals", complete(observed, [])

    def rare(table, rng):
        return rng.poisson(rng.lognormal(-1.5, 1.5, (*table.shape[:2], 1)) * table / table.mean())

    yield "rare-events", complete(*inputs(8, (24, 6, 35), 0.6, change=rare)[:2])

    observed, views, *_ = inputs(4, (24, 8, 35), change=lambda table, rng: table - 6.5)
    yield "signed", complete(observed, views)
    yield "signed-raking", complete(observed, views, method="raking")

    observed, views, table, _ = inputs(5, change=lambda table, rng: table // 12)
    yield "sparse", complete(observed, views)
    yield "raking", complete(observed, views, method="raking")
    yield "suppressed", complete(np.where(table > 3, table, np.nan), views)
    yield "reconciled", complete(observed, views, method="mtc", reconcile=True, max_iter=20, tol=0)
    yield "factors", complete(observed, views, method="mtc", max_iter=20, tol=0)

    observed, views, table, _ = inputs(7)
    kinds, weekdays = np.arange(16) % 3 - 1, np.arange(35) % 7
    crossed = [(summed(table, 0, kinds), {0: kinds}), (summed(table, 2, weekdays), {2: weekdays})]
    yield "crossed", complete(observed, [views[0], *crossed])

    observed, views, *_ = inputs(0)
    yield "unordered", mtc.complete_array(observed, views, rank=3)
    turned = [(np.moveaxis(v, 2, 0), {(a + 1) % 3: g for a, g in m.items()}) for v, m in views]
    yield "time-first", mtc.complete_array(np.moveaxis(observed, 2, 0), turned, ordered=[0], rank=3)

    observed, views, table, _ = inputs(6)
    labels = {"shop": range(16), "item": range(5), "size": range(35)}
    cells = pd.Series(observed.ravel(), pd.MultiIndex.from_product(labels.values(), names=labels))
    truth = pd.Series(table.ravel(), cells.index, name="value")
    means = truth.groupby(["shop", "item"]).mean().reset_index()
    yield "means", mtc.complete(cells.rename("value").reset_index(), [means], means=[0], rank=3)


def published(seed, items, totals, mark="*", below=12):
    """Counts by town, item and year, with `totals` among the rows and the small ones withheld."""
    rng = np.random.default_rng(seed)
    labels = {"town": [f"town {n}" for n in "abcdef"], "item": items, "year": range(2016, 2024)}
    index = pd.MultiIndex.from_product(labels.values(), names=labels)
    rows = pd.Series(3.0 * counts(rng, index.levshape).ravel() + 1, index, name="value")
    rows = totals(rows.reset_index())
    return rows.assign(
        value=rows["value"].astype(int).astype(object).mask(rows["value"] < below, mark)
    )


def with_total(rows, column, label, parts):
    others = [name for name in rows if name not in (column, "value")]
    sums = rows[rows[column].isin(parts)].groupby(others, as_index=False)["value"].sum()
    return pd.concat([rows, sums.assign(**{column: label})], ignore_index=True)


def published_results():
    codes = ["111", "112", "113", "121", "122"]

    def nested(rows):
        for label, parts in {"11": codes[:3], "12": codes[3:], "1": ["11", "12"]}.items():
            rows = with_total(rows, "item", label, parts)
        return with_total(rows, "town", "Total", rows["town"].unique())

    yield "hierarchy", mtc.complete(published(10, codes, nested, "(D)", 25))
    yield "ranges", mtc.complete(published(11, codes, nested, "<12"), whole=True)
    yield "proven-bounds", mtc.complete(published(11, codes, nested, "<12"), level=1)
    yield "hierarchy-raking", mtc.complete(published(10, codes, nested), method="raking")

    def rounded(rows):
        rows = nested(rows.assign(value=rows["value"] * 7))
        return rows.assign(value=(rows["value"] / 5).round() * 5)

    yield "rounded", mtc.complete(published(12, codes, rounded, "*", 60), rounded=5)
    unlisted = published(13, codes, nested).query("town != 'town f'")
    yield "unlisted", mtc.complete(unlisted)

    def split_twice(rows):
        rows = with_total(rows, "item", "Total", ["female", "male"])
        total = rows[rows["item"] == "Total"]
        young = total.assign(
            item="young", value=np.ceil(total["value"] * np.linspace(0.2, 0.6, 48))
        )
        old = total.assign(item="old", value=total["value"] - young["value"])
        return pd.concat([rows, young, old], ignore_index=True)

    yield "second-split", mtc.complete(published(14, ["female", "male"], split_twice, "*", 20))

    cells = published(15, codes, lambda rows: rows, np.nan, 0).astype({"value": float})
    shares = pd.DataFrame(
        [(f"town {n}", "north", 1.0) for n in "ab"]
        + [("town c", "north", 0.3), ("town c", "south", 0.7)]
        + [(f"town {n}", "south", 1.0) for n in "def"],
        columns=["town", "region", "share"],
    )
    shared = cells.merge(shares).eval("value = value * share")
    regions = shared.groupby(["region", "item", "year"], as_index=False)["value"].sum()
    people = (
        cells.groupby("town", as_index=False)["value"].mean().rename(columns={"value": "people"})
    )
    sample = cells.sample(frac=0.5, random_state=0)
    yield "weighted-map", mtc.complete(sample, [regions], maps=[shares], indicator=people)

    years = pd.DataFrame({"year": range(2018, 2024), "value": [400, 380, 420, 470, 480, 530]})
    quarters = pd.period_range("2018Q1", "2023Q4", freq="Q").astype(str)
    exports = pd.DataFrame({"quarter": quarters, "exports": 50 + np.arange(24) + np.arange(24) % 4})
    for method in ("auto", "denton"):
        yield f"series-{method}", mtc.complete(coarse=[years], indicator=exports, method=method)


def write_results(folder):
    for name, result in itertools.chain(results(), published_results()):
        result.save(folder / f"{name}.mtc")
        frame = result.to_frame()
        frame = frame.iloc[:: len(frame) // EXPECTED_ROWS | 1]
        numbers = frame.filter(["value", "lower", "upper"])
        np.savez_compressed(folder / f"{name}.npz", row=frame.index, **numbers.astype("f4"))
        if name in DRAWN:
            (drawn,) = result.draws(1, random_state=1)
            drawn.to_csv(folder / f"{name}-draw.csv.gz", index=False, float_format="%.6g")
            sums = result.sum(by=DRAWN[name])
            sums.to_csv(folder / f"{name}-sums.csv", index=False, float_format="%.6g")


def write_project(folder):
    """The configuration that `mtc init` lays out, and the catalog of two runs, less pictures."""
    sizes = {"n_regions": 8, "n_states": 2, "n_symptoms": 3, "n_days": 32}
    parameters = {
        "source": {"simulated": sizes},
        "horizon": 4,
        "methods": ["auto", "mtc", "raking"],
        "mask": {"fraction": 0.4},
        "options": {"rank": 2, "max_iter": 6, "tol": 0},
    }
    with tempfile.TemporaryDirectory() as project, chdir(project):
        assert main(["init"]) == 0
        Path("conf/local/parameters.yml").write_text(yaml.safe_dump(parameters))
        for pipeline in ("completion", "recovery"):
            assert main(["run", f"--pipeline={pipeline}"]) == 0
        files = [*Path("conf").rglob("*.yml"), Path("pyproject.toml"), *Path("data").rglob("*")]
        with zipfile.ZipFile(folder / "project.zip", "x", zipfile.ZIP_LZMA) as archive:
            for file in sorted(filter(Path.is_file, files)):
                if not any(part.endswith((".png", ".html", "01_raw")) for part in file.parts):
                    archive.write(file)


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    folder.mkdir()
    write_results(folder)
    write_project(folder)
