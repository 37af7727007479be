"""Which columns are labels, which holds the value, and what is left out."""

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc.runtime.errors import DataWarning, InputError
from mtc.tables.problem.build import build_problem

pytestmark = pytest.mark.filterwarnings("error::mtc.runtime.errors.DataWarning")
TOWNS = ["Ash", "Elm", "Oak", "Yew", "Fir", "Box"]
CODES = {town: f"0100{i}" for i, town in enumerate(TOWNS)}


@pytest.fixture
def table(counts):
    return counts(town=TOWNS, year=[2018, 2019, 2020, 2021])


@pytest.mark.parametrize(
    ("name", "make", "why"),
    [
        ("town code", lambda rows: rows["town"].map(CODES), "describes 'town'"),
        ("source", lambda rows: "survey", "the same in every row"),
        ("Remarks", lambda rows: "checked", "remarks"),
        ("Footnote", lambda rows: np.where(rows.index % 5, "", "revised"), "remarks"),
        ("rate per 1,000", lambda rows: rows.index / 7, "other numbers"),
        ("population", lambda rows: 1000 + rows.index * 13, "other numbers"),
    ],
)
@pytest.mark.parametrize("position", [0, 3])
def test_a_column_that_is_no_mode_is_left_out_and_named(name, make, why, position, table, read):
    rows = table.published()
    rows.insert(position, name, make(rows))
    table.confirm(problem := read(rows.rename(columns={"n": "cases"})))
    assert f"ignored '{name}' ({why})" in " ".join(problem.notes)


@pytest.mark.parametrize(
    ("name", "labels"), [("qtr", [1, 2, 3]), ("year", [2020, 2021]), ("age", [0, 1, 2, "3+"])]
)
def test_numbered_labels_are_not_taken_for_the_value(name, labels, counts, save):
    rows = counts(town=TOWNS, **{name: labels}).published().rename(columns={"n": "month1_jobs"})
    for order in (rows, rows.iloc[:, ::-1]):
        problem, value = build_problem(save(order.to_csv(index=False)))
        assert (value, problem.observed.size) == ("month1_jobs", len(rows))


@pytest.mark.parametrize("other", ["deaths", "total"])
def test_a_value_in_doubt_is_asked_for(other, table, read):
    rows = table.rows.rename(columns={"n": "cases"}).assign(**{other: np.arange(24) * 31 % 17})
    with pytest.raises(InputError, match=f"'cases', '{other}'.*--value"):
        read(rows)
    table.confirm(read(rows, value="cases"), 0)


@pytest.mark.parametrize("mark", ["%", " p", "*"])
def test_figures_with_notes_are_read_and_the_year_is_not_taken_instead(mark, table, read):
    rows = table.rows.assign(n=table.rows["n"].astype(str) + mark).rename(columns={"n": "share"})
    table.confirm(read(rows), 0)


def test_modes_name_the_labels_and_the_rest_is_ignored(table, read):
    rows = table.published().assign(clerk=list("abc") * 8, batch=np.arange(24) % 5)
    table.confirm(read(rows, modes=["town", "year"]))
    with pytest.raises(InputError, match="table.csv: Unknown column 'twon'. Did you mean 'town'"):
        read(rows, modes=["twon"])


@pytest.mark.parametrize("zips", [[f"{n:05}" for n in range(2000)], range(10000, 12000)])
def test_many_labels_with_two_rows_each_are_no_identifier(zips, counts, read):
    assert read(counts(zip=zips, sex=["F", "M"]).rows).shape == (2000, 2)


@pytest.mark.parametrize("constant", [{}, {"week": "2022-05-04"}])
def test_one_column_of_places_is_enough(constant):
    towns = pd.DataFrame({"town": [f"Town {i}" for i in range(40)], **constant})
    cells = towns.assign(cases=["<5", "<5", *range(20, 58)])
    total = pd.DataFrame({"town": ["Total"], **constant, "cases": 6 + sum(range(20, 58))})
    given = (cells, [total.drop(columns="town")]) if constant else (pd.concat([cells, total]),)
    assert mtc.complete(*given).to_frame()["cases"][:2].tolist() == pytest.approx([3, 3], abs=0.01)


@pytest.mark.parametrize("coarse", [["state", "symptom", "date"], ["county", "symptom", "week"]])
def test_a_sample_of_every_second_row_keeps_its_modes(coarse, fine):
    totals = fine.groupby(coarse, as_index=False)["value"].sum()
    groups = {"state": "county"} if "state" in coarse else {"week": "date"}
    observed = fine[["county", "symptom", "date", "value"]][::2]
    assert build_problem(observed, [totals], groups)[0].shape == (4, 2, 21)


@pytest.mark.parametrize("months", [[2, 3], ["February", "March"]])
def test_year_month_and_day_are_one_date(months, read):
    days = pd.date_range("2023-02-26", "2023-03-02")
    rows = pd.DataFrame({"Year": 2023, "Month": np.repeat(months, [3, 2]), "Day": days.day})
    problem = read(rows.assign(young=range(5), old=range(7, 12)), read={"wide": "age"})
    assert problem.modes[0].labels.tolist() == days.tolist()
    assert (problem.shape, len(problem.observed)) == ((5, 2), 10)
    with pytest.raises(InputError, match="row 4, column 'Day': '30' is no day of that month"):
        read(rows.replace({"Day": {28: 30}}).assign(n=1))


def test_the_months_of_an_unfinished_year_stay_months(counts, read):
    rows = counts(town=TOWNS, year=[2020, 2021], month=range(1, 13)).rows
    unfinished = rows.query("year == 2020 or month < 4")
    assert read(unfinished).shape == (6, 24)
    assert read(unfinished, calendar=False).shape == (6, 2, 12)


@pytest.mark.parametrize("last", ["2021 (p)", "2021*", "2021 [YR2021]"])
def test_a_year_across_the_top_may_carry_a_note(last, read):
    problem = read(f"town,2019,2020,{last}\nAsh,3,4,5\nElm,5,6,8\n")
    assert problem.modes[1].labels.tolist() == [2019, 2020, 2021]
    assert problem.observed.to_dense(np.nan).tolist() == [[3, 4, 5], [5, 6, 8]]


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#VALUE!", "#REF!"])
def test_spreadsheet_errors_are_unknown_and_noted(error, table, read):
    table.confirm(problem := read(table.published(marker=error)))
    assert f"'{error}' stands 5 times: not available (a spreadsheet's" in " ".join(problem.notes)


@pytest.mark.parametrize("units", [",,kg", "(name),(yr),(1000 t)", ",,%", ",,-"])
def test_a_row_of_units_is_skipped(units, table, read):
    header, body = table.published().to_csv(index=False).split("\n", 1)
    table.confirm(problem := read(f"{header}\n{units}\n{body}"))
    assert "row 2: left out, as it holds units" in " ".join(problem.notes)


@pytest.mark.parametrize("twin", ["Ash.", "Ash [1]", "Ash*", "Ash¹", "Ash 2/"])
def test_labels_that_differ_by_a_mark_are_pointed_out(twin, table, read):
    table.rows.loc[3, "town"] = twin
    with pytest.warns(DataWarning, match="differ only by punctuation or a footnote mark") as caught:
        assert read(table.rows).shape == (7, 4)
    assert f"'Ash', '{twin}'" in str(caught[0].message)


def test_a_flag_beside_zeros_is_pointed_out_and_then_withholds_them(table, read):
    rows = table.published()
    rows = rows.assign(n=rows["n"].replace("*", 0), flag=np.where(rows["n"] == "*", "N", ""))
    with pytest.warns(DataWarning, match="say --flag 'flag'"):
        assert len(read(rows).observed) == 24
    table.confirm(read(rows, flag="flag"))


def test_a_column_that_numbers_the_series_is_no_mode(counts, read):
    table = counts(town=TOWNS, sex=["F", "M"], year=[2020, 2021]).total("sex", "Both sexes")
    rows = table.published()
    rows.insert(3, "vector", "v" + rows.groupby(["town", "sex"]).ngroup().astype(str))
    table.confirm(problem := read(rows))
    assert "ignored 'vector' (an identifier)" in " ".join(problem.notes)
