"""Export, and the seeded properties: tables round-trip, and row order never matters."""

import csv

import numpy as np
import pandas as pd
import pytest

from mtc.core.estimate import CPModel
from mtc.methods.basis import annotated
from mtc.runtime.errors import InputError
from mtc.sources.claims import ClaimsSettings, read_claims
from mtc.sources.gcss import read_gcss
from mtc.sources.simulated import write_claims, write_gcss
from mtc.tables.export import frames
from mtc.tables.problem.build import build_problem
from mtc.tables.reading.reader import read_table
from mtc.tables.writing import write_table

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*'Total' in .* may be a total")

FORMULAS = ["=1+1", "+44 20", "@home", "-a", "'=quoted", '="007"', "=SUM(A1,B1)"]
AWKWARD = [
    *FORMULAS,
    *["NA", "null", "nan", "*", "<11", "007", "1e5", "1,5", "a,b", "a;b", "a|b", "a\tb", 'a "b"'],
    *["two\nlines", "'s-Hertogenbosch", "Doña Ana", "東京", "#1", "Note 1", "<b>x</b>", "1.10"],
    *["Total", "(none)", "place", "a long label of many words", '"', ' a, "b"'.strip()],
]
SUFFIXES = [".csv", ".tsv", ".csv.gz", ".parquet"]


def random_table(seed):
    rng = np.random.default_rng(seed)
    labels = {
        "place": ["plain", *rng.choice(AWKWARD, rng.integers(1, 6), replace=False)],
        "thing": ["plain", *rng.choice(AWKWARD, rng.integers(1, 4), replace=False)],
        "date": pd.date_range("2019-12-01", periods=4, freq=rng.choice(["D", "W", "MS", "h"])),
    }
    table = pd.MultiIndex.from_product(labels.values(), names=list(labels)).to_frame(index=False)
    values = rng.normal(size=len(table)) * 10.0 ** rng.integers(-9, 15, len(table))
    table["value"] = np.where(rng.random(len(table)) < 0.1, np.nan, values)
    return table.sample(frac=1, random_state=seed, ignore_index=True)


@pytest.mark.parametrize("seed", range(40))
def test_tables_round_trip(seed, tmp_path, assert_same):
    table, path = random_table(seed), tmp_path / f"table{SUFFIXES[seed % 4]}"
    write_table([table[:5], table[5:]], path)
    pd.testing.assert_frame_equal(read_table(path), table, check_exact=True)
    assert_same(build_problem(path)[0], build_problem(table)[0])


@pytest.mark.parametrize("seed", range(15))
def test_row_order_never_matters(seed, tmp_path, assert_same):
    fine = random_table(seed)
    places = fine[["place"]].drop_duplicates()
    places["region"] = np.random.default_rng(seed).choice(AWKWARD[-9:], len(places))
    coarse = fine.merge(places).groupby(["region", "thing", "date"], as_index=False)["value"].sum()

    def build(order):
        paths = [tmp_path / f"{name}.csv" for name in ("observed", "coarse", "map")]
        for table, path in zip((fine[::2], coarse, places), paths, strict=True):
            write_table([table.sample(frac=1, random_state=order)], path)
        return build_problem(paths[0], paths[1], {"region": "place"}, paths[2])[0]

    first = build(0)
    assert first.shape[0] == len(places)
    for order in (1, 2):
        assert_same(build(order), first)


@pytest.mark.parametrize("seed", range(3))
def test_row_order_never_matters_to_a_source(seed, tmp_path):
    path, settings = tmp_path / "source.csv", ClaimsSettings(n_locations=4, n_codes=9, horizon=3)
    for write, shape, read in (
        (write_gcss, {"n_regions": 9}, read_gcss),
        (write_claims, {"n_zips": 9}, lambda path: read_claims(path, settings)),
    ):
        write(path, seed=seed, n_days=9, **shape)
        before = read(path).tensor
        header, *rows = path.read_text().splitlines()
        path.write_text("\n".join([header, *np.random.default_rng(seed).permutation(rows)]))
        after = read(path).tensor
        assert [m.labels.tolist() for m in after.modes] == [m.labels.tolist() for m in before.modes]
        np.testing.assert_array_equal(after.cells.to_dense(), before.cells.to_dense())


def test_formulas_stay_text_and_come_back(tmp_path):
    table = pd.DataFrame({"=name": FORMULAS, "value": -1.5})
    write_table([table], tmp_path / "t.csv")
    header, *rows = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert [header[0], *(row[0] for row in rows)] == [f"'{x}" for x in ["=name", *FORMULAS]]
    assert {row[1] for row in rows} == {"-1.5"}
    pd.testing.assert_frame_equal(read_table(tmp_path / "t.csv"), table)


def test_rows_mark_observed_cells_and_can_be_read_as_input(fine, tmp_path):
    observed = fine[["county", "symptom", "date", "value"]][::5]
    problem, name = build_problem(observed)
    model = CPModel(tuple(np.ones((size, 1)) for size in problem.shape))
    table = pd.concat(
        frames(problem.modes, (annotated(problem, each) for each in model.blocks()), name)
    )
    assert list(table) == [*observed, "observed"]
    pd.testing.assert_frame_equal(table.query("observed")[list(observed)], observed)
    assert (table.query("not observed")["value"] == 1).all()
    write_table([table], tmp_path / "t.csv")
    again, _ = build_problem(tmp_path / "t.csv")
    assert again.observed.values.tolist() == table["value"].tolist()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failed_write_leaves_the_earlier_file(suffix, fine, save, tmp_path):
    def failing():
        yield fine
        raise KeyboardInterrupt

    path = save("earlier", f"t{suffix}")
    with pytest.raises(KeyboardInterrupt):
        write_table(failing(), path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier")


def test_an_unknown_format_is_refused(fine, tmp_path):
    with pytest.raises(InputError, match=r"end its name in \.csv"):
        write_table([fine], tmp_path / "t.doc")
