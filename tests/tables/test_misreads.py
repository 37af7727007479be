"""Tables that look like plain counts and totals, and are not. Every one is invented."""

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc.runtime.errors import DataWarning, InputError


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


def test_no_error_is_claimed_when_the_totals_refute_the_range():
    rows = [f"{town},{year},{40 + year % 5}" for town in "ABC" for year in range(2011, 2019)]
    cells = table("town,year,cases", *rows).astype({"cases": float})
    totals = cells.groupby("year", as_index=False)["cases"].sum()
    cells.loc[[2, 10], "cases"] = np.nan
    result = mtc.complete(cells, [totals], withheld=(1, 9))
    assert result.diagnostics["estimated_pof"] is None and "within the ranges" in result.summary()


def test_a_few_amounts_that_effects_fit_exactly_still_have_intervals():
    amounts = np.outer([12.4, 0.4, 30.2, 0.6], [1, 1.02, 1.05])
    found = mtc.complete_array(np.where(amounts < 0.415, np.nan, amounts), withheld=(0, 0.5))
    hidden = found.to_frame().query("not observed")
    assert (hidden["upper"] - hidden["lower"] > 0.05).all()


def test_one_number_is_no_range():
    with pytest.raises(InputError, match="both ends"):
        mtc.complete(table("town,cases", "Ash,12", "Elm,*"), withheld=10)
