"""The calendar as a map that nobody has to give."""

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc.tables.problem.build import build_problem

pytestmark = pytest.mark.filterwarnings("error::mtc.runtime.errors.DataWarning")


def start(days, ending):
    return days.dt.to_period(f"W-{ending}").dt.start_time


def mmwr(days):
    wednesday = start(days, "SAT") + pd.Timedelta(days=3)
    return 100 * wednesday.dt.year + (wednesday.dt.day_of_year - 1) // 7 + 1


PERIODS = {
    "Mondays": ("week", lambda days: start(days, "SUN")),
    "Sundays, first": ("week", lambda days: start(days, "SAT")),
    "Sundays, last": ("week", lambda days: start(days, "SUN") + pd.Timedelta(days=6)),
    "Saturdays": ("week ending", lambda days: start(days, "SAT") + pd.Timedelta(days=6)),
    "weeks called date": ("date", lambda days: start(days, "SUN")),
    "ISO": ("week", lambda days: days.dt.strftime("%G-W%V")),
    "MMWR by name": ("epiweek", mmwr),
    "MMWR by its figures": ("week", mmwr),
    "months": ("month", lambda days: days.dt.strftime("%Y-%m")),
    "month names": ("month", lambda days: days.dt.strftime("%b %Y")),
    "month ends": ("date", lambda days: days + pd.offsets.MonthEnd(0)),
    "quarters": ("quarter", lambda days: days.dt.to_period("Q").astype(str)),
    "years": ("year", lambda days: days.dt.year),
}


def tables(steps, name, period, step="date", spell=lambda steps: steps):
    """The truth, the cells less every fifth, and the totals."""
    rows = pd.MultiIndex.from_product([["Ash", "Elm"], steps], names=["town", step]).to_frame(False)
    rows["n"] = np.random.default_rng(0).integers(10, 99, len(rows))
    totals = rows.groupby(["town", period(rows[step]).rename(name)])["n"].sum().reset_index()
    cells = rows.assign(**{step: spell(rows[step])}, n=rows["n"].mask(rows.index % 11 == 5))
    return rows["n"].to_numpy(float).reshape(2, -1), cells, totals


def check(truth, problem):
    (view,) = problem.views
    assert problem.shape == truth.shape and view.aggregations[0].origin == "calendar"
    np.testing.assert_allclose(view.add_up(truth), view.values)


@pytest.mark.parametrize("kind", PERIODS)
def test_days_add_up_to_their_periods_across_new_year(kind, save):
    truth, cells, totals = tables(pd.date_range("2020-12-01", "2021-01-31"), *PERIODS[kind])
    check(truth, build_problem(cells, [save(totals.to_csv(index=False))])[0])


@pytest.mark.parametrize("kind", ["quarters", "years"])
@pytest.mark.parametrize("groups", [False, True])
def test_months_add_up_to_quarters_and_years(kind, groups):
    months, (name, period) = pd.date_range("2020-01", "2022-12", freq="MS"), PERIODS[kind]
    truth, cells, totals = tables(months, name, period, "month", PERIODS["months"][1])
    check(truth, build_problem(cells, [totals], {name: "month"} if groups else None)[0])


def test_year_and_month_in_two_columns_of_the_totals():
    truth, cells, totals = tables(pd.date_range("2020-11-01", "2021-01-31"), *PERIODS["months"])
    totals[["year", "month"]] = totals["month"].str.split("-", expand=True).astype(int)
    check(truth, build_problem(cells, [totals])[0])


def test_the_totals_are_met_and_the_reading_is_told():
    _, cells, totals = tables(pd.date_range("2021-01-04", periods=28), *PERIODS["Mondays"])
    result = mtc.complete(cells, [totals])
    np.testing.assert_allclose(result.to_array().reshape(8, 7).sum(1), totals["n"], rtol=1e-5)
    assert "read as weeks dated by their first day" in result.summary()


def test_the_user_can_say_that_the_map_is_unknown():
    _, cells, totals = tables(pd.date_range("2021-01-04", periods=28), *PERIODS["Mondays"])
    assert not build_problem(cells, [totals], {"week": "date"}, calendar=False)[0].views[0].known


@pytest.mark.parametrize(
    "weeks",
    [
        [51, 52, 1, 2],
        ["Week 51", "Week 52", "Week 1"],
        ["W52 2019", "W01 2020"],
        ["52/2019", "01/2020", "02/2020"],
        ["2019-52", "2020-01"],
        ["2019-wk52", "2020-wk01"],
    ],
)
def test_numbered_weeks_are_in_order_across_new_year(weeks, counts, read):
    mode = read(counts(town=["Ash", "Elm"], week=weeks).rows[::-1]).modes[1]
    assert (mode.labels.tolist(), mode.ordered) == (weeks, True)


def test_they_are_forecast_across_it(counts):
    rows = counts(town=["Ash", "Elm"], week=[f"2020-W{n}" for n in range(30, 53)]).rows
    ahead = mtc.complete(rows).forecast(2)
    assert ahead["week"].unique().tolist() == ["2020-W53", "2021-W01"]
