"""Tables that look like plain counts and totals, and are not. Every one is invented."""

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc.runtime.errors import DataWarning, InputError
from mtc.tables.detection import legend
from mtc.tables.detection.spread import without_keys
from mtc.tables.reading.table import Table


def table(header, *rows):
    return pd.DataFrame([row.split(",") for row in rows], columns=header.split(","))


@pytest.mark.parametrize(("name", "most"), [("pass_rate", 100), ("pct passed", 100), ("n", np.inf)])
def test_a_percentage_ends_at_100(name, most):
    schools = table(f"school,{name}", "Ash,88", "Elm,>95", "Oak,72", "Yew,<5", "Fir,91")
    elm = mtc.complete(schools, level=1).to_frame({"school": "Elm"})
    assert (elm["lower"].item(), elm["upper"].item()) == (96, most)


@pytest.mark.parametrize("name", ["mean_score", "rate per 1000"])
def test_the_total_of_means_is_not_their_sum(name):
    rows = "Ash,2021,51.5", "Elm,2021,*", "Total,2021,53", "Ash,2022,50", "Elm,2022,*"
    result = mtc.complete(table(f"school,year,{name}", *rows, "Total,2022,52.5"))
    found = result.to_frame()
    assert set(found["school"]) == {"Ash", "Elm"} and found[name].min() > 30
    assert "totals are left out" in result.summary()


def test_rates_that_are_seen_to_add_up_do():
    rows = "falls,2021,5.5", "fires,2021,2", "Total,2021,7.5", "falls,2022,6", "fires,2022,*"
    found = mtc.complete(table("cause,year,rate", *rows, "Total,2022,9.25")).to_frame()
    assert found["rate"].tolist() == [5.5, 6, 2, 3.25]


@pytest.mark.parametrize("spelling", [("2023-0{}", "2023-Q1"), ("2023M0{}", "2023Q1")])
def test_a_quarter_among_its_months_is_their_total(spelling):
    periods = [*(spelling[0].format(month) for month in (1, 2, 3)), spelling[1]]
    figures = {"A": (20, 7, "<10", 35), "B": (40, 44, 41, 125)}
    rows = (f"{c},{p},{n}" for c in figures for p, n in zip(periods, figures[c], strict=True))
    assert mtc.complete(table("clinic,period,visits", *rows)).to_array().tolist() == [
        [20, 7, 8],
        [40, 44, 41],
    ]


def test_a_row_that_is_part_of_another_is_pointed_out():
    rows = "Cancer,300", "of which: lung,80", "Falls,*", "Fires,*", "Total,700"
    with pytest.warns(DataWarning, match="of which: lung"):
        mtc.complete(table("cause,deaths", *rows))


def test_fiscal_years_are_not_crossed_with_months():
    months = pd.period_range("2019-04", periods=24, freq="M").astype(str)
    visits = pd.DataFrame({"month": months, "visits": np.arange(24.0) + 50})
    sales = table("fiscal_year,sales", "2019/20,900", "2020/21,1200")
    with pytest.raises(InputError, match="Give a map"):
        mtc.complete(None, [sales], indicator=visits)
    years = pd.DataFrame({"month": months, "fiscal_year": sales["fiscal_year"].repeat(12).array})
    found = mtc.complete(None, [sales], maps=[years], indicator=visits).to_array()
    np.testing.assert_allclose(found.reshape(2, 12).sum(1), [900, 1200])


def test_figures_that_look_rounded_are_pointed_out():
    jobs = pd.DataFrame({"trade": [f"trade {n}" for n in "abcdefghijklmnopqrstuvwxyz"]})
    jobs["jobs"] = [np.nan, *(100.0 * n**2 for n in range(3, 28))]
    both = jobs, [pd.DataFrame({"jobs": [jobs["jobs"].sum() + 200]})]
    assert "say --rounded 100" in mtc.complete(*both).summary()
    assert "--rounded" not in mtc.complete(*both, rounded=100).summary()


def test_totals_that_leave_out_what_was_not_reported_are_questioned():
    rows = "Ash,2021,210", "Elm,2021,190", "Total,2021,400", "Ash,2022,220", "Elm,2022,"
    result = mtc.complete(table("town,year,cases", *rows, "Total,2022,220"))
    assert "count only the cells that were reported" in result.summary()


def test_a_range_that_the_totals_refute_gives_way_to_them():
    rows = [f"{town},{year},{40 + year % 5}" for town in "ABC" for year in range(2011, 2019)]
    cells = table("town,year,cases", *rows).astype({"cases": float})
    totals = cells.groupby("year", as_index=False)["cases"].sum()
    cells.loc[[2, 10], "cases"] = np.nan
    with pytest.warns(DataWarning, match="complementary suppression"):
        found = mtc.complete(cells, [totals], withheld=(1, 9)).to_frame()
    assert found["cases"][~found["observed"]].tolist() == pytest.approx([43, 43], abs=1)
    np.testing.assert_allclose(found.groupby("year")["cases"].sum(), totals["cases"])


def test_a_few_amounts_that_effects_fit_exactly_still_have_intervals():
    amounts = np.outer([12.4, 0.4, 30.2, 0.6], [1, 1.02, 1.05])
    found = mtc.complete_array(np.where(amounts < 0.415, np.nan, amounts), withheld=(0, 0.5))
    hidden = found.to_frame().query("not observed")
    assert (hidden["upper"] - hidden["lower"] > 0.05).all()


def test_one_number_is_no_range():
    with pytest.raises(InputError, match="both ends"):
        mtc.complete(table("town,cases", "Ash,12", "Elm,*"), withheld=10)


def filled(tmp_path, *lines, name="table.csv", method="raking", **settings):
    path = tmp_path / name
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return mtc.fill(path, method=method, **settings).to_table()


@pytest.mark.parametrize(
    ("note", "ends"),
    [
        ("* Estimate less than 0.5.", (-np.inf, 0.5)),
        ("* = fewer than 1,000", (-np.inf, 999)),
        ("* = between 0,1 and 0,25", (0.1, 0.25)),
        ("* = '1 - 4 / secret'", (1, 4)),
        ("Take care. All values between 0 and 5 are shown as “*”. Others are rounded.", (0, 5)),
        ("Counts below 8 are replaced with *.", (-np.inf, 7)),
    ],
)
def test_a_legend_gives_the_range_as_it_is_written(note, ends):
    assert legend.described(legend.explanation("*", [note]))[1:] == ends


def test_a_sentence_on_one_mark_does_not_explain_a_shorter_one():
    assert legend.explanation("-", ["Values below 5 are shown as --."]) is None


def test_a_dash_that_the_notes_explain_is_no_zero_though_rounding_hides_it(tmp_path):
    rows = "Ash,120,135", "Elm,--,5", "Oak,45,--", "Total,165,140"
    note = "Note: values between 0 and 5 are shown as '--'. Others are rounded to 5."
    found = filled(tmp_path, "town,2021,2022", *rows, "", note, rounded=5).query("value == '--'")
    assert len(found) == 2 and "given" not in set(found["basis"])
    assert found["estimate"].between(0, 5).all()


def test_a_negative_code_is_read_by_the_legend_or_else_refused(tmp_path):
    lines = "town,2021,2022", "Ash,120,135", "Elm,-99996,17", "Oak,45,31", "Total,168,183"
    found = filled(tmp_path, "Key: -99 996 = 1 to 4 (secret)", "", *lines)
    assert found.query("basis != 'given'")["estimate"].tolist() == pytest.approx([3])
    with pytest.raises(InputError, match="--missing=-99996"):
        filled(tmp_path, *lines)


def test_dots_in_pc_axis_mean_what_the_notes_say_of_their_symbol(tmp_path):
    found = filled(
        tmp_path,
        'CHARSET="ANSI";\nMATRIX="m";\nSTUB="town";\nHEADING="year";',
        'VALUES("town")="Ash","Elm","Oak","Total";\nVALUES("year")="2021","2022";',
        'DATASYMBOL6="X";',
        "NOTE=\"Signs:#'...' : not available#'X' : not applicable, and so never confidential\";",
        'DATA=\n12 15 "......" 20 "..." 9 19 44;',
        name="table.px",
    ).set_index("value")
    assert found.loc["......", "basis"] == "not applicable"
    assert found.loc["...", "estimate"] == pytest.approx(7)


def test_two_blocks_with_the_same_total_count_once(tmp_path):
    coasts = "COAST,,", "Total,4817,5230", "North,3105,3377", "South,1712,1853"
    towns = "TOWN,,", "Total,4817,5230", "Ash,2240,2618", "Elm,D,1409", "Oak,1166,1203"
    found = filled(tmp_path, "place,2021,2022", *coasts, *towns)
    assert found.query("role == 'cell'")["estimate"].sum() == pytest.approx(4817 + 5230)


@pytest.mark.parametrize(
    ("first", "figures", "spread"),
    [("Total", "310 42 77 95", True), ("1", "3.1042 4.2071 7.7133 9.5018", True),
     ("size", "1 1 2 2", False)],
)  # fmt: skip
def test_figures_are_not_taken_for_labels_where_labels_repeat(first, figures, spread):
    frame = pd.DataFrame({"kind": list("abab"), first: figures.split(), "x": "1", "y": "2"})
    assert (first in without_keys(Table("", frame, untyped=True), [first, "x", "y"])) == spread


def test_a_row_that_heads_repeated_labels_is_a_total_even_if_all_is_withheld(tmp_path):
    rng, rows = np.random.default_rng(0), []
    for town in ("Ash", "Elm", "Oak", "Yew", "Fir"):
        figures = rng.integers(100, 9000, (2, 3))
        for label, own in zip((town, "new", "used"), (figures.sum(0), *figures), strict=True):
            rows.append(",".join([label, *("c" if town == "Yew" else str(n) for n in own)]))
    rows.append("Total,90000,90000,90000")
    found = filled(tmp_path, "sales,2021,2022,2023", *rows)
    assert set(found.query("role == 'cell'")["sales"]) == {"new", "used"}


def test_numbered_months_are_a_cross_tab_without_the_numbers_to_their_left(tmp_path):
    header = "item,price,all," + ",".join(f"{month}月" for month in range(4, 10))
    rows = "Ash,225,210,10,20,30,40,50,60", "Elm,147,121,11,*,13,14,15,16", "Oak,9,27,2,3,4,5,6,7"
    found = filled(tmp_path, header, *rows)
    assert found.query("value == '*'")[["month", "estimate"]].values.tolist() == [["5月", 52]]


def test_bands_in_a_row_are_a_cross_tab_even_where_one_has_only_marks(tmp_path):
    rows = "Ash,*,21,34,18,40,12", "Elm,*,17,*,25,31,19", "Total,9,38,50,43,71,31"
    found = filled(tmp_path, "town,4,5,6,7,8-9,10 or over", *rows)
    assert len(found) == 18
    assert found.query("value == '*'")["estimate"].sum() == pytest.approx(9 + 16)


def test_an_item_that_is_called_as_its_class_is_no_total_if_the_sums_oppose_it(tmp_path):
    items = {
        "Tea": [("Tea", 913), ("Green", 55), ("Mint", 31)],
        "Jam": [("Jam", 17), ("Plum", 402), ("Fig", 260)],
        "Oil": [("Oil", 655), ("Olive", 74), ("Nut", 12)],
    }
    rows = [f"{kind},{item},{n},{n + 7}" for kind, own in items.items() for item, n in own]
    found = filled(tmp_path, "class,item,2021,2022", *rows, "Oil,Seed,*,20", method="auto")
    assert set(found["role"]) == {"cell"}
