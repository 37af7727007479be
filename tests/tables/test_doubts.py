"""Readings that are mended, or else warned of or asked about. Every table is invented."""

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc.runtime.errors import DataWarning, InputError
from mtc.tables.detection import legend

TOWNS = "Ash", "Elm", "Oak", "Yew", "Fir", "Box", "Bay", "Fig"


@pytest.fixture
def fill(tmp_path):
    def run(*rows, **settings):
        path = tmp_path / "table.csv"
        lines = (row if isinstance(row, str) else ",".join(map(str, row)) for row in rows)
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return mtc.fill(path, **{"method": "raking", **settings}).to_table()

    return run


def figures(*shape):
    return np.random.default_rng(1).integers(100, 900, shape)


def with_total(*shape):
    """Rows of towns, one figure withheld, and their total."""
    own = figures(len(TOWNS), *shape)
    rows = [[town, *row] for town, row in zip(TOWNS, own, strict=True)]
    rows[1][1] = "c"
    return [*rows, ["Total", *own.sum(0)]], own[1, 0]


def gap(found):
    return found.query("value == 'c'")["estimate"].item()


def test_repeated_rows_are_refused_with_a_remedy_that_works(fill):
    rows = "town,2021,2022", "Ash,5,7", "Elm,c,9", "Ash,1,2", "Total,16,16"
    with pytest.raises(InputError, match="row 4: a duplicate .*\nFor example: --repeat 1"):
        fill(*rows)
    found = fill(*rows, read={"repeat": 1})
    assert gap(found) == 11
    assert found.query("role == 'other'")["estimate"].tolist() == [1, 2]
    with pytest.raises(InputError, match="no labels come 3 times"):
        fill(*rows, layout={"repeat": 3})


def test_blanks_in_several_columns_stand_for_all(fill):
    own = figures(len(TOWNS), 2, 2)
    rows = [["", sex, "", own[:, s].sum(), 3] for s, sex in enumerate(("men", "women"))]
    for town, each in zip(TOWNS, own, strict=True):
        rows += [[town, "", "", each.sum(), each.max()]]
        rows += [[town, sex, "", each[s].sum(), s] for s, sex in enumerate(("men", "women"))]
        rows += [[town, "", age, each[:, a].sum(), a] for a, age in enumerate(("young", "old"))]
    rows[3][3] = "c"
    found = fill("town,sex,age,pupils,left 4-year", *rows, value="pupils")
    assert found["estimate"][3] == pytest.approx(own[0, 0].sum())


def test_bands_of_money_are_no_units(fill):
    rows, hidden = with_total(3)
    assert gap(fill(",Rent,,", "town,Up to £50,£51 to £90,£91 and above", *rows)) == hidden


def test_codes_that_end_in_a_total_are_labels(fill):
    rows, hidden = with_total(1)
    rows = [[101 + n, *row] for n, row in enumerate(rows[:-1])] + [["Total", "", rows[-1][1]]]
    assert fill("area,town,jobs", *rows)["estimate"][1] == hidden


def test_quarters_under_years_keep_their_first_column_and_are_no_ages(fill):
    rows = []
    for town, own in zip(TOWNS, figures(len(TOWNS), 2, 8), strict=True):
        rows += [[town, *own.sum(0)], ["new", *own[0]], ["used", *own[1]]]
    rows[1][1], hidden = "c", rows[1][1]
    found = fill(",2021,,,,2022,,,", "sales,1,2,3,4,1,2,3,4", *rows)
    assert gap(found) == hidden and {"year", "quarter"} <= set(found)


def test_sections_may_begin_below_the_grand_total(fill):
    own = figures(6, 4)
    rows = [["UK Total", *own.sum(0)], "Regions,,,,", ["North", *own[:3].sum(0)]]
    rows += [["South", *own[3:].sum(0)], "Towns,,,,", [TOWNS[0], "c", *own[0, 1:]]]
    rows += [[town, *row] for town, row in zip(TOWNS[1:], own[1:], strict=False)]
    found = fill("area,2020,2021,2022,2023", *rows)
    assert found.query("role == 'cell'")["estimate"].sum() == pytest.approx(own.sum())


def test_many_whole_numbers_show_that_a_comma_groups_thousands(fill):
    rows = [f"item {n}\t{n + 10}" for n in range(40)]
    found = fill("item\tsold", *rows, "big\t1,450", "other\tc", "Total\t2,700")
    assert found["estimate"].tolist()[-3:] == [1450, 70, 2700]


def test_a_range_of_percentages_among_counts_bounds_no_count(fill):
    found = fill("town,passed", "Ash,310", "Elm,< 5.0%", "Oak,120", "Total,442")
    assert found["estimate"][1] == 12


def test_a_legend_may_be_lines_of_one_cell():
    notes = ["Notes: figures are rounded.\nQ = Data withheld.\nN = Fewer than 5 shops."]
    assert legend.explanation("q", notes) == "Data withheld."


def test_percentages_leave_a_table_whose_counts_have_fractions(fill):
    rows = ["town,what,n"]
    for town, beds, used in zip(
        [*TOWNS[:3], "Total"], ("c", 20.5, 30, 62), (41.5, 50, 62.5, 55.5), strict=True
    ):
        rows += [f"{town},beds,{beds}", f"{town},used in %,{used}"]
    assert set(fill(*rows).query("role == 'other'")["what"]) == {"used in %"}


def test_the_choice_of_a_sheet_names_the_tables_on_each(tmp_path):
    rows, path = [["town", "2021", "2022"], *with_total(2)[0]], tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        for name, own in {"One": rows, "Two": [*rows, [""] * 3, ["Farms", "", ""], *rows]}.items():
            pd.DataFrame(own).to_excel(book, sheet_name=name, header=False, index=False)
    with pytest.raises(InputError, match=r"--header-row\): 'Two' at rows 1, 13\."):
        mtc.fill(path)


def test_a_grand_total_that_its_labels_overlap_is_warned_of(fill):
    rows, _ = with_total(3)
    rows = [["All shops", 1000, 1000, 1000], *rows[:-1]]
    with pytest.warns(DataWarning, match="'All shops' in 'kind' looks like the grand total"):
        fill("kind,2021,2022,2023", *rows, method="auto")


def test_a_column_beside_the_grand_total_is_warned_of(fill):
    own = figures(len(TOWNS), 5)
    rows = [[t, r[1:].sum(), *r[1:], r[0]] for t, r in zip(TOWNS, own, strict=True)]
    rows[0][2] = "c"
    with pytest.warns(DataWarning, match="'price' could not be placed"):
        fill("town,Total,red,green,blue,grey,price", *rows, read={"wide": "colour"})


def test_totals_that_are_read_as_cells_are_warned_of(fill):
    rows, _ = with_total(2)
    rows[2][0], rows[5][0] = "Tot east", "Tot west"
    with pytest.warns(DataWarning, match="'Tot east', 'Tot west' in 'town' are called totals"):
        fill("town,2021,2022", *rows)


def test_measures_that_stood_beside_rates_are_warned_of(fill):
    rows, hidden = with_total(4)
    rows = [[*row[:3], 50.5, *row[3:], 40.5] for row in rows]
    lines = ",Boys,,,Girls,,", "town,Cohort,Passed,Pass rate,Cohort,Passed,Pass rate", *rows
    with pytest.warns(DataWarning, match="different measures.*--select 'heading 2=Cohort'"):
        fill(*lines)
    assert gap(fill(*lines, select={"heading 2": "Cohort"})) == hidden


@pytest.mark.parametrize("mark", [".", ""])
def test_an_unexplained_sign_beside_a_mark_for_gaps_is_warned_of(fill, mark):
    rows, _ = with_total(2)
    for row in rows[3:6]:
        row[2] = mark
    with pytest.warns(DataWarning, match=f"nothing explains .*--mark={mark}=0"):
        fill("town,2021,2022", *rows)
    assert len(fill("town,2021,2022", *rows, marks={mark: "unknown"})) == 18


def test_a_sum_across_unread_columns_is_pointed_out_with_flags_that_use_it(fill):
    own = figures(len(TOWNS), 3)
    rows = [[t, r[0] + r[1], *r] for t, r in zip(TOWNS, own, strict=True)]
    rows[0][2] = "c"
    lines = "town,income,wages,rents,returns", *rows
    with pytest.warns(DataWarning, match="--wide part --select part=income --select part=wages"):
        fill(*lines, value="wages", method="auto")
    found = fill(*lines, read={"wide": "part"}, select={"part": ["income", "wages", "rents"]})
    assert gap(found) == own[0, 0]


def test_short_lines_of_a_legend_are_no_labels(fill):
    rows, truth = with_total(3)
    rows[3][2], rows[-1][2] = "X", rows[-1][2] - rows[3][2]
    found = fill("town,2020,2021,2022", *rows, "X Not applicable.,,,", "c Withheld.,,,")
    assert set(found["town"]) == {*TOWNS, "Total"}
    assert found.query("value == 'X'")["basis"].item() == "not applicable"
    assert gap(found) == truth


def test_a_dash_is_judged_where_it_stands_however_many_rows_are_full(fill):
    own = figures(1500, 4)
    own[-30:, :2] = 7
    rows = [[f"shop {n}", *row, row.sum()] for n, row in enumerate(own)]
    for row in rows[-30:]:
        row[1:3] = "-", "-"
    dashes = fill("shop,tea,jam,rye,oil,Total", *rows).query("value == '-'")
    assert dashes.groupby("shop")["estimate"].sum().tolist() == pytest.approx([14] * 30, abs=0.1)


def test_parts_that_exceed_their_total_do_not_make_a_dash_zero(fill):
    rows = [[town, *row] for town, row in zip(TOWNS, figures(len(TOWNS), 12), strict=True)]
    rows[0][1:6] = ["-"] * 5
    sums = figures(len(TOWNS), 12)[1:].sum(0)
    total = ["Total", *(sums[:5] - 300), *figures(len(TOWNS), 12).sum(0)[5:]]
    with pytest.warns(DataWarning, match="disagree"):
        found = fill(["town", *range(2010, 2022)], *rows, total, totals={"town": "Total"})
    assert "given" not in set(found.query("value == '-'")["basis"])


def test_a_column_of_numbers_that_tells_rows_apart_is_named(fill):
    labels = [(7, week, town) for week in range(1, 21) for town in TOWNS]
    labels += [(9, 1, town) for town in TOWNS]
    own = figures(len(labels), 2)
    rows = [[*each, *row] for each, row in zip(labels, own, strict=True)]
    rows[3][-1] = "c"
    table, settings = ("omgang,week,town,tests,cases", *rows), {"value": "cases", "method": "auto"}
    with pytest.warns(DataWarning, match="'omgang' is left out .* --mode omgang"):
        fill(*table, read={"repeat": 1}, **settings)
    assert set(fill(*table, modes=["week", "town", "omgang"], **settings)["role"]) == {"cell"}
