"""Figures that disagree, and what may still be proven beside them."""

import io

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc.methods.reconciliation import programs, whole
from mtc.runtime.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::mtc.runtime.errors.DataWarning")
TOWNS = ["Ash", "Box", "Elm", "Fir"]


def frame(text):
    return pd.read_csv(io.StringIO(text.replace(" ", "\n")))


def towns(years=8):
    """Rows of each town and year, and of each year's total."""
    index = pd.MultiIndex.from_product([TOWNS, range(2010, 2010 + years)], names=["town", "year"])
    rows = pd.DataFrame({"n": np.random.default_rng(0).integers(100, 900, len(index))}, index)
    return rows.reset_index(), rows.groupby("year").sum().reset_index()


def with_totals(rows, totals, label="Total"):
    return pd.concat([rows, totals.assign(town=label)], ignore_index=True).astype({"n": object})


def test_a_conflict_is_named_by_its_file_its_labels_and_both_sums(save):
    rows, totals = towns()
    parts = totals.loc[2, "n"]
    totals.loc[2, "n"] += 400
    path = save(with_totals(rows, totals).to_csv(index=False))
    words = f"the total is {parts + 400:,}, but its parts add up to {parts:,}"
    with pytest.warns(DataWarning, match=rf"\(table.csv, town Total, year 2012: {words}\)"):
        result = mtc.fill(path, method="raking")
    assert result.diagnostics["n_conflicts"] == 1 and words in result.summary()


def test_a_cell_is_not_determined_by_way_of_a_subtotal_in_conflict():
    rows, totals = towns()
    north = rows[rows["town"] < "C"].groupby("year", as_index=False)["n"].sum()
    north.loc[0, "n"] -= 70
    table = with_totals(with_totals(rows, north, "North"), totals)
    table.loc[[16, 17], "n"] = "*"  # Elm, in the year of the conflict and in the next
    parents = {"Ash": "North", "Box": "North", "North": "Total", "Elm": "Total", "Fir": "Total"}
    with pytest.warns(DataWarning, match="town North, year 2010"):
        found = mtc.fill(table, maps=parents, method="raking", level=1).to_table()
    assert found["basis"][[16, 17]].tolist() == ["estimated", "determined"]
    assert found["lower"][16] <= rows["n"][16] < rows["n"][16] + 70 <= found["upper"][16]


def test_a_guessed_total_is_met_and_proves_nothing():
    table = frame("kind,n Ash,31 Box,* Elm,22 Persons,90")
    result = mtc.fill(table, method="raking", level=1)
    guessed = result.to_table().loc[1]
    assert "is a guess" in result.summary()
    assert (guessed["estimate"], guessed["basis"]) == (pytest.approx(37), "estimated")
    assert guessed["lower"] < 37 < guessed["upper"]
    stated = mtc.fill(table, method="raking", totals={"kind": "Persons"}).to_table().loc[1]
    assert (stated["estimate"], stated["basis"]) == (37, "determined")


def test_a_table_whose_totals_mostly_conflict_is_refused():
    rows, totals = towns()
    table = with_totals(rows, totals.assign(n=totals["n"] // 30))
    with pytest.raises(InputError, match="8 of the 8 totals.*\nFor example: --no-totals"):
        mtc.fill(table, totals={"town": "Total"})


@pytest.mark.parametrize("hidden", [[0], range(8)], ids=["one gap", "a gap in every total"])
@pytest.mark.parametrize("factors", [[0.03] * 8, [0.03, 30, 0.02, 0.05] * 2], ids=["small", "wild"])
def test_so_is_a_coarse_table_that_mostly_conflicts_with_the_cells(hidden, factors, save):
    rows, totals = towns()
    path = save(totals.assign(n=(totals["n"] * factors).round()).to_csv(index=False), "years.csv")
    with pytest.raises(InputError, match=r"years: \d of the \d totals.*Check its units"):
        mtc.complete(rows.drop(hidden), [path], method="raking")


def test_margins_that_disagree_give_both_sums_and_yield_to_the_trusted_one(save):
    homes = save("home,trips\nAsh,200\nBox,600\n", "homes.csv")
    works = save("work,trips\nElm,0.75\nFir,0.25\n", "works.csv")
    with pytest.warns(DataWarning, match="'homes' adds up to 800, and 'works' adds up to 1.*trust"):
        mtc.complete(None, [homes, works], method="raking")
    with pytest.warns(DataWarning, match="gave way to 'homes'"):
        found = mtc.complete(None, [homes, works], method="raking", trust=["homes.csv"], level=1)
    np.testing.assert_allclose(found.to_array(), [[150, 50], [450, 150]], 1e-3)
    np.testing.assert_allclose(found.to_array().sum(1), [200, 600])
    assert not found.diagnostics["basis"]["determined"]


def test_a_row_that_a_seed_does_not_list_is_zero():
    seed = frame("from,to,n Ash,Box,7 Ash,Elm,2 Box,Ash,5 Box,Elm,4 Elm,Ash,1 Elm,Box,9")
    margins = [(3 * seed.groupby(side)["n"].sum()).reset_index() for side in ("from", "to")]
    result = mtc.complete(None, margins, indicator=seed, method="raking")
    np.testing.assert_allclose(result.to_array(), [[0, 21, 6], [15, 0, 12], [3, 27, 0]], 1e-6)
    assert "3 rows that the seed" in result.summary()


def test_cells_that_add_up_to_a_multiple_of_one_label_are_pointed_out():
    """Every label but the largest is counted twice, by subtotals that no run or subset gives."""
    rng = np.random.default_rng(0)
    whole = rng.integers(5000, 9000, 5)
    splits = [rng.multinomial(whole, rng.dirichlet(np.ones(90), 5)).T for _ in range(2)]
    figures = rng.permutation(np.vstack(splits))
    labels = [
        "Realm",
        *(
            f"{a}{b}ton"
            for a in "BCDFGHKLMNPRSTVWYZ"
            for b in (*"aeiou", "ea", "oo", "ai", "ou", "ie")
        ),
    ]
    wide = pd.DataFrame(np.vstack([whole, figures]), pd.Index(labels, name="place"))
    rows = wide.rename(columns=lambda n: 2010 + n).rename_axis(columns="year").stack().rename("n")
    rows = rows.reset_index().astype({"n": object})
    rows.loc[7, "n"] = "<5000"
    with pytest.warns(DataWarning, match="'Realm' in 'place' may be a total.*--total"):
        mtc.fill(rows, method="midpoint")


@pytest.mark.parametrize("level", [0.9, 1])
@pytest.mark.parametrize("large", [5e8, 1e12])
def test_small_cells_beside_huge_ones_are_neither_blurred_nor_fixed(large, level):
    cells = np.array(
        [[3, 7, 0, 0], [6, 2, 0, 0], [0, 0, large, large + 4], [0, 0, large + 9, large]]
    )
    rows = (
        pd.DataFrame(cells, TOWNS, list("wxyz"))
        .astype(int)
        .rename_axis(index="town", columns="kind")
    )
    shown = rows.astype(object).mask(rows > 0, "*")
    shown["Total"], shown.loc["Total"] = rows.sum(axis=1), [*rows.sum(), int(cells.sum())]
    found = mtc.fill(
        shown.stack().rename("n").reset_index(), method="raking", level=level
    ).to_table()
    small = found.loc[[0, 1, 5, 6]]
    assert small["estimate"].tolist() == pytest.approx([5, 5, 4, 4])
    assert set(found["basis"]) == {"given", "estimated"}
    if level == 1:
        assert (small["lower"].tolist(), small["upper"].tolist()) == ([1, 1, 0, 0], [9, 9, 8, 8])


def test_small_cells_in_the_totals_of_huge_ones_are_determined_exactly():
    table = frame(
        "town,kind,n Ash,x,* Ash,y,* Ash,Total,500000003 Box,x,* Box,y,500000000 "
        "Box,Total,500000007 Total,x,10 Total,y,* Total,Total,1000000010"
    )
    found = mtc.fill(table, method="raking").to_table().query("n == '*'")
    assert found["estimate"].tolist() == [3, 500_000_000, 7, 1_000_000_000]
    assert set(found["basis"]) == {"determined"}


@pytest.fixture
def cube():
    """Hidden wholly, under its three two-way margins."""
    table = np.random.default_rng(1).poisson(2, (4, 4, 4)).astype(float)
    views = [(table.sum(axis, keepdims=True), {axis: np.zeros(4, int)}) for axis in range(3)]
    return table, lambda **settings: mtc.complete_array(
        table * np.nan, views, method="raking", **settings
    )


def test_bounds_that_ran_out_of_work_still_hold_and_say_so(cube, monkeypatch):
    table, complete = cube
    sharp = complete(level=1)
    monkeypatch.setattr(programs, "PROGRAM_WORK", 1)
    result = complete(level=1)
    found, best = result.to_frame(), sharp.to_frame()
    assert ((found["lower"] <= best["lower"]) & (best["upper"] <= found["upper"])).all()
    assert ((best["lower"] <= table.ravel()) & (table.ravel() <= best["upper"])).all()
    assert ["wider than the inputs prove" in each.summary() for each in (sharp, result)] == [
        False,
        True,
    ]


def test_whole_numbers_that_ran_out_of_work_meet_one_margin_and_say_so(cube, monkeypatch):
    table, complete = cube
    monkeypatch.setattr(whole, "MOST_VARIABLES", 1)
    result = complete(whole=True)
    np.testing.assert_array_equal(result.to_array().sum(0), table.sum(0))
    assert not (result.to_array() % 1).any() and "within the limit of work" in result.summary()
