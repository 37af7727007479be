"""Finer steps, stocks and averages, fiscal years, year and month apart, and windows."""

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::mtc.DataWarning")
YEARS = pd.DataFrame({"year": [2018, 2019, 2020, 2021], "sold": [480.0, 600, 560, 720]})
QUARTERS = pd.period_range("2018Q1", periods=16, freq="Q").astype(str)
VISITS = pd.DataFrame({"quarter": QUARTERS, "visits": 20.0 + np.arange(16) + np.arange(16) % 4 * 3})
WEIGHTS = {"sum": [1] * 4, "mean": [0.25] * 4, "first": [1, 0, 0, 0], "last": [0, 0, 0, 1]}


def denton(matrix, totals, indicator):
    change = np.diff(np.diag(1 / indicator), axis=0)
    system = np.block([[change.T @ change, matrix.T], [matrix, np.zeros((len(matrix),) * 2)]])
    return np.linalg.solve(system, np.append(0 * indicator, totals))[: len(indicator)]


def chow_lin(matrix, totals, design, rho):
    steps = np.arange(len(design))
    spread = rho ** np.abs(steps[:, None] - steps) @ matrix.T
    precision, summed = np.linalg.inv(matrix @ spread), matrix @ design
    inverse = np.linalg.inv(summed.T @ precision @ summed)
    beta = inverse @ summed.T @ precision @ totals
    left = totals - summed @ beta
    variance = left @ precision @ left / (len(totals) - len(beta))
    return design @ beta + spread @ precision @ left, beta, np.sqrt(variance * inverse.diagonal())


def months(first, count):
    dates = pd.date_range(first, periods=count, freq="MS")
    return pd.DataFrame({"year": dates.year, "month": dates.month, "visits": 50.0 + dates.month})


@pytest.mark.parametrize(("step", "rows"), [("quarter", 16), ("month", 48), ("day", 1461)])
@pytest.mark.parametrize("as_observed", [False, True])
def test_to_makes_the_finer_steps(step, rows, as_observed):
    tables = (YEARS,) if as_observed else (None, [YEARS])
    result = mtc.fill(*tables, to=step, method="denton")
    assert len(result.to_table()) == rows
    assert result.to_frame().columns[0] == step
    np.testing.assert_allclose(result.sum("year")["sold"], YEARS["sold"])


def test_an_indicator_between_the_two_steps_makes_no_mode():
    result = mtc.complete(coarse=[YEARS], indicator=VISITS, to="month", method="raking")
    expected = VISITS["visits"].to_numpy().repeat(3).reshape(4, 12)
    expected *= (YEARS["sold"].to_numpy() / expected.sum(1))[:, None]
    np.testing.assert_allclose(result.to_array(), expected.ravel())


@pytest.mark.parametrize("conversion", WEIGHTS)
def test_each_conversion_is_its_dense_formula(conversion):
    matrix, totals = np.kron(np.eye(4), WEIGHTS[conversion]), YEARS["sold"].to_numpy()
    visits = VISITS["visits"].to_numpy()
    found = {
        method: mtc.complete(coarse=[YEARS], indicator=VISITS, conversion=conversion, method=method)
        for method in ("denton", "chow-lin", "auto")
    }
    np.testing.assert_allclose(found["denton"].to_array(), denton(matrix, totals, visits), 1e-6)
    (regression,) = found["chow-lin"].diagnostics["regressions"]
    design = np.column_stack([np.ones(16), visits])
    values, beta, errors = chow_lin(matrix, totals, design, regression["rho"])
    np.testing.assert_allclose(found["chow-lin"].to_array(), values, 1e-5)
    assert list(regression["coefficients"]) == ["constant", "visits"]
    np.testing.assert_allclose(list(regression["coefficients"].values()), beta, 1e-5)
    np.testing.assert_allclose(list(regression["standard_errors"].values()), errors, 1e-5)
    np.testing.assert_allclose(matrix @ found["auto"].to_array(), totals)
    np.testing.assert_allclose(found["auto"].to_array(), found["denton"].to_array(), 0.25)


def test_denton_reports_the_mean_of_its_ratio():
    result = mtc.complete(coarse=[YEARS], indicator=VISITS, method="denton")
    visits, (regression,) = VISITS["visits"].to_numpy(), result.diagnostics["regressions"]
    ratios, rows = result.to_array() / visits, np.kron(np.eye(4), np.ones(4)) * visits
    free = np.linalg.svd(rows)[2][4:].T
    change = np.diff(free, axis=0)
    variance = free.mean(0) @ np.linalg.solve(change.T @ change, free.mean(0))
    assert regression["rho"] == 1
    assert regression["coefficients"] == pytest.approx({"visits": ratios.mean()})
    error = np.sqrt(variance * np.sum(np.diff(ratios) ** 2) / 3)
    assert regression["standard_errors"] == pytest.approx({"visits": error}, 1e-4)


def test_a_mean_over_time_is_still_a_sum_over_places():
    towns = pd.DataFrame({"town": ["Ash", "Elm"], "people": [3.0, 1.0]})
    result = mtc.complete(
        coarse=[YEARS], indicator=towns, to="quarter", conversion="mean", method="raking"
    )
    np.testing.assert_allclose(result.to_array()[:4], [[360, 120]] * 4)


@pytest.mark.parametrize(("conversion", "hidden"), [("mean", 14), ("last", 17)])
def test_a_conversion_applies_to_years_among_the_rows(conversion, hidden):
    periods = [f"{year}{part}" for year in (2020, 2021) for part in ("Q1", "Q2", "Q3", "Q4", "")]
    year = {"mean": 11, "last": 17}[conversion]
    stock = [8, 10, 12, None, year, 20, 22, 24, 26, {"mean": 23, "last": 26}[conversion]]
    rows = pd.DataFrame({"period": periods, "stock": stock})
    table = mtc.fill(rows, conversion=conversion, method="raking").to_table()
    assert table.loc[3, ["estimate", "basis"]].tolist() == [pytest.approx(hidden), "determined"]


@pytest.mark.parametrize(
    "labels",
    [
        {"fiscal_year": ["2018-19", "2019-20", "2020-21"]},
        {"period": ["2018/2019", "2019/2020", "2020/2021"]},
        {"year": ["FY2019", "FY2020", "FY2021"]},
        {"fy": ["FY19", "FY20", "FY21"]},
        {"fiscal_year": [2018, 2019, 2020]},
        {"year": [2018, 2019, 2020]},
    ],
)
def test_fiscal_years_begin_when_the_user_says(labels):
    totals, visits = pd.DataFrame(labels | {"sold": [480.0, 600, 560]}), VISITS[1:13]
    result = mtc.complete(coarse=[totals], indicator=visits, year_starts=4, method="denton")
    expected = denton(np.kron(np.eye(3), np.ones(4)), totals["sold"], visits["visits"].to_numpy())
    np.testing.assert_allclose(result.to_array(), expected, 1e-6)
    if labels != {"year": [2018, 2019, 2020]}:
        with pytest.raises(InputError, match="'year_starts'"):
            mtc.complete(coarse=[totals], indicator=visits)


def test_fiscal_years_alone_need_no_start():
    rows = pd.DataFrame({"year": ["2018-19", "2019-20", "2020-21"], "sold": [4, None, 8]})
    assert mtc.fill(rows, method="interpolate").to_table()["estimate"].notna().all()


@pytest.fixture
def by_month():
    return mtc.complete(coarse=[YEARS], indicator=months("2018", 48), method="denton")


def test_year_and_month_are_one_calendar(by_month):
    visits, frame = months("2018", 48), by_month.to_frame()
    expected = denton(np.kron(np.eye(4), np.ones(12)), YEARS["sold"], visits["visits"].to_numpy())
    np.testing.assert_allclose(frame["sold"], expected, 1e-6)
    assert frame[["year", "month"]].to_numpy().tolist() == visits.iloc[:, :2].to_numpy().tolist()


def test_the_two_columns_stay_in_all_that_a_result_gives(by_month, tmp_path):
    by_month.save(tmp_path / "result.mtc")
    result = mtc.load(tmp_path / "result.mtc")
    values = result.to_array()
    assert values.shape == (4, 12)
    assert result.to_xarray()["sold"].dims == ("year", "month")
    np.testing.assert_allclose(result.sum("month")["sold"], values.sum(0))
    assert list(result.sum(["month", "year"])) == ["month", "year", "sold"]
    np.testing.assert_allclose(
        result.to_frame({"year": 2019, "month": [1, 3]})["sold"], values[1, :3:2]
    )
    assert result.forecast(2).iloc[:, :2].to_numpy().tolist() == [[2022, 1], [2022, 2]]
    assert list(result.to_table())[:4] == ["year", "month", "sold", "estimate"]


def test_the_columns_keep_their_places_and_their_spelling():
    rows = pd.concat([months("2018", 24).assign(town=town) for town in ("Ash", "Elm")])
    rows["month"] = pd.to_datetime(rows["month"], format="%m").dt.strftime("%b")
    rows = rows[["month", "town", "year", "visits"]]
    frame = mtc.complete(rows[1:], method="interpolate").to_frame()
    assert list(frame)[:3] == ["month", "town", "year"]
    assert len(frame.merge(rows, on=["month", "town", "year"])) == len(frame) == 48


def test_a_year_has_the_weeks_that_it_numbers():
    days = pd.date_range("2019-01-07", periods=104, freq="7D") + pd.Timedelta(days=-7)
    weeks = days.isocalendar().reset_index(drop=True)[["year", "week"]].astype(int)
    weeks.loc[104] = 2020, 53
    result = mtc.complete(weeks.assign(sold=np.nan), [YEARS[1:3]], method="raking")
    np.testing.assert_allclose(result.to_frame()["sold"], [600 / 52] * 52 + [560 / 53] * 53)
    assert np.isnan(result.to_array()[0, 52])


def test_a_year_s_total_may_stand_among_its_quarters():
    rows = pd.DataFrame(
        {
            "year": np.repeat([2018, 2019], 5),
            "quarter": ["Q1", "Q2", "Q3", "Q4", "Total"] * 2,
            "sold": [10, 20, None, None, 100, 50, 60, 70, 80, 260],
        }
    )
    result = mtc.fill(rows, method="denton")
    assert len(result.problem.modes) == 1
    assert result.to_table()["estimate"][2:4].tolist() == pytest.approx([30, 40])


def test_months_of_a_fiscal_year_run_on_past_december():
    visits = months("2018-04", 24).assign(year=np.repeat(["2018-19", "2019-20"], 12))
    totals = pd.DataFrame({"year": ["2018-19", "2019-20"], "sold": [480.0, 900]})
    result = mtc.complete(coarse=[totals], indicator=visits, year_starts=4, method="denton")
    expected = denton(np.kron(np.eye(2), np.ones(12)), totals["sold"], visits["visits"].to_numpy())
    np.testing.assert_allclose(result.to_frame()["sold"], expected, 1e-6)
    assert result.forecast(1).iloc[0, :2].tolist() == ["2020-21", 4]


def test_a_season_is_not_given_the_other_months():
    rows = months("2018", 36).query("5 < month < 9").assign(visits=np.nan)
    result = mtc.complete(rows, [YEARS[:3].rename(columns={"sold": "visits"})], method="raking")
    np.testing.assert_allclose(result.to_array(), np.outer([160, 200, 560 / 3], np.ones(3)))


@pytest.mark.parametrize("blank", [False, True], ids=["each", "first"])
def test_a_total_that_stands_on_its_steps_is_questioned_or_shared_out(blank):
    rows = VISITS.assign(sold=YEARS["sold"].repeat(4).to_numpy())
    rows.loc[(rows.index % 4 > 0) & blank, "sold"] = np.nan
    settings = {"value": "sold", "indicator": "visits"}
    with pytest.warns(DataWarning, match="--conversion sum"):
        mtc.fill(rows, method="interpolate", **settings)
    table = mtc.fill(rows, conversion="sum", method="denton", **settings).to_table()
    expected = denton(np.kron(np.eye(4), np.ones(4)), YEARS["sold"], VISITS["visits"].to_numpy())
    np.testing.assert_allclose(table["estimate"], expected, 1e-6)


@pytest.fixture
def daily():
    cases = np.random.default_rng(0).poisson(30, 60).astype(float)
    return pd.DataFrame({"date": pd.date_range("2023-03-01", periods=60), "cases": cases})


@pytest.mark.parametrize("name", ["date", "week_ending"])
@pytest.mark.parametrize("conversion", ["sum", "mean"])
def test_six_days_and_rolling_totals_fix_the_rest(name, conversion, daily):
    rolling = daily.assign(cases=daily["cases"].rolling(7).agg(conversion))[6:]
    totals = rolling.rename(columns={"date": name})
    frame = mtc.complete(daily[:6], [totals], window=7, conversion=conversion).to_frame(basis=True)
    np.testing.assert_allclose(frame["cases"], daily["cases"])
    assert set(frame["basis"][6:]) == {"determined"}


def test_rolling_totals_alone_are_their_dense_formula_and_claim_no_more(daily):
    rolling = daily.assign(cases=daily["cases"].rolling(7).sum())[6:]
    matrix = np.array([np.arange(60) // 1 - end for end in range(6, 60)])
    matrix = 1.0 * ((matrix <= 0) & (matrix > -7))
    found = mtc.complete(rolling, window=7, method="denton").to_array()
    np.testing.assert_allclose(found, denton(matrix, rolling["cases"], np.ones(60)), 1e-6)
    frame = mtc.complete(rolling, window=7).to_frame()
    np.testing.assert_allclose(matrix @ frame["cases"], rolling["cases"])
    assert daily["cases"].between(frame["lower"], frame["upper"]).all()


def test_rolling_totals_without_their_window_are_refused(daily):
    rolling = daily.assign(cases=daily["cases"].rolling(7).sum())[6:]
    with pytest.raises(InputError, match="--window 7"):
        mtc.complete(daily[:6], [rolling.rename(columns={"date": "week_ending"})])


def test_fill_does_not_take_unlisted_steps_for_zero(daily):
    rolling = daily.assign(cases=daily["cases"].rolling(7).sum())[6:]
    rows = daily[3:].assign(cases=daily["cases"].mask(daily.index == 4))
    with pytest.warns(DataWarning, match="has no row for"):
        table = mtc.fill(rows, [rolling], window=7, method="raking").to_table()
    np.testing.assert_allclose(table["estimate"], daily["cases"][3:])


def test_numbered_steps_have_windows_too():
    totals = pd.DataFrame({"step": [3, 4, 5], "n": [6, 9, 12]})
    cells = pd.DataFrame({"step": [1, 2], "n": [1, 2]})
    assert mtc.complete(cells, [totals], window=3, method="raking").to_array().tolist() == [
        1,
        2,
        3,
        4,
        5,
    ]


@pytest.mark.parametrize("form", ["{}-{}", "{} to {}"])
def test_a_label_that_spans_years_needs_no_setting(form):
    truth = np.array([10.0, 14, 12, 18, 20, 19, 25])
    spans = [form.format(first, first + 4) for first in (2012, 2013, 2014)]
    totals = pd.DataFrame({"period": spans, "n": [truth[n : n + 5].mean() for n in range(3)]})
    years = pd.DataFrame({"year": range(2012, 2016), "n": truth[:4]})
    result = mtc.complete(years, [totals], means=[0], method="raking")
    np.testing.assert_allclose(result.to_array(), truth)
    alone = mtc.complete(coarse=[totals], conversion="mean", method="denton").to_frame()
    assert alone["year"].tolist() == list(range(2012, 2019))
    assert alone["n"][:5].mean() == pytest.approx(totals["n"][0])


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"to": "fortnight"}, "value of 'to'"),
        ({"to": "month", "calendar": False}, "needs the calendar"),
        ({"to": "year"}, "only makes finer steps"),
        ({"conversion": "mean"}, "no table has totals over"),
        ({"year_starts": 13}, "from 1 to 12"),
        ({"window": 3, "conversion": "last"}, "not the first or last"),
        ({"cumulative": True, "conversion": "sum"}, "its last step"),
        ({"cumulative": True, "standard_error": "se"}, "share their errors"),
        ({"standard_error": "a", "margin_of_error": "b"}, "say the same"),
        ({"standard_error": "se"}, "column 'se'"),
    ],
)
def test_settings_that_make_no_sense_are_refused(settings, reason):
    with pytest.raises(InputError, match=reason):
        mtc.complete(VISITS, **settings)


@pytest.mark.parametrize("settings", [{"to": "month"}, {"window": 7}, {"cumulative": True}])
def test_settings_of_time_need_a_column_of_time(settings):
    with pytest.raises(InputError, match=f"'{next(iter(settings))}'"):
        mtc.complete(pd.DataFrame({"town": ["Ash", "Elm"], "n": [3, None]}), **settings)


def test_a_missing_year_keeps_its_length_and_is_not_zero():
    stocks = pd.DataFrame(
        {"town": list("aaab"), "year": [2015, 2016, 2020, 2020], "n": [9, 10, 26, 5]}
    )
    found = mtc.complete(coarse=[stocks], to="quarter", conversion="first", method="denton")
    np.testing.assert_allclose(found.to_array()[0, 4:21], np.arange(10, 27), 1e-6)
    np.testing.assert_allclose(found.to_array()[1], 5, 1e-6)
    censuses = pd.DataFrame({"year": [2000, 2010], "n": [10, 20]})
    assert mtc.complete(censuses, to="year", method="interpolate").to_array().shape == (11,)


@pytest.mark.parametrize(
    ("names", "parts"),
    [
        (("year", "period"), [f"M{n:02}" for n in range(1, 13)]),
        (("Jahr", "Monat"), list(range(1, 13))),
        (("Year", "Quarter"), ["I", "II", "III", "IV"]),
        (("Year", "Quarter"), ["Jan-Mar", "Apr-Jun", "Jul-Sep", "Oct-Dec"]),
    ],
)
def test_the_parts_of_a_year_are_read_as_offices_spell_them(names, parts):
    rows = pd.DataFrame({names[0]: YEARS["year"].repeat(len(parts)), names[1]: parts * 4, "n": 2.5})
    totals = YEARS.rename(columns={"year": names[0]})
    frame = mtc.complete(coarse=[totals], indicator=rows, method="denton").to_frame()
    matrix = np.kron(np.eye(4), np.ones(len(parts)))
    np.testing.assert_allclose(frame["sold"], denton(matrix, YEARS["sold"], np.ones(len(rows))))
    assert frame[names[1]].tolist() == parts * 4


def test_an_annual_average_among_its_quarters_is_their_mean():
    rows = pd.DataFrame(
        {
            "year": np.repeat([2020, 2021], 5),
            "quarter": ["Q1", "Q2", "Q3", "Q4", "Annual average"] * 2,
        }
    )
    rows["index"] = [10, 12, None, 14, 12.25, 14, None, 16, 18, 15.75]
    table = mtc.fill(rows, conversion="mean", method="raking").to_table()
    assert table["estimate"][[2, 6]].tolist() == pytest.approx([13, 15])


def test_a_window_leaves_blank_rows_and_longer_periods_alone(daily):
    rolling = daily.assign(cases=daily["cases"].rolling(7).sum())
    march = pd.DataFrame({"month": ["2023-03"], "cases": daily["cases"][:31].sum()})
    result = mtc.complete(daily[:6], [rolling, march], window=7, method="raking")
    np.testing.assert_allclose(result.to_array(), daily["cases"])


def test_rolling_means_that_look_rounded_are_questioned(daily):
    rolling = daily.assign(cases=daily["cases"].rolling(7).mean().round(1))
    with pytest.warns(DataWarning, match="--rounded 0.1"):
        mtc.complete(daily[:6], [rolling], window=7, conversion="mean", method="raking")


@pytest.mark.parametrize("first", [2019, 2020])
def test_years_of_52_weeks_gain_no_53rd(first):
    rows = pd.DataFrame({"year": np.repeat([first, first + 1], 52), "week": [*range(1, 53)] * 2})
    rows["sold"] = np.where(rows.index % 52 == 7, np.nan, 10.0 + rows.index % 3)
    totals = (rows.fillna(25)).groupby("year", as_index=False)["sold"].sum()
    np.testing.assert_allclose(mtc.complete(rows, [totals], method="raking").to_array()[:, 7], 25)


@pytest.mark.parametrize("method", ["auto", "mtc-exact"])
def test_the_factors_have_the_shape_of_the_array(method):
    rows = pd.concat([months("2018", 24).assign(town=town) for town in ("Ash", "Elm")])
    result = mtc.complete(rows[["year", "town", "month", "visits"]][1:], method=method, rank=1)
    np.testing.assert_allclose(np.einsum("ir,jr,kr->ijk", *result.cp[1]), result.to_array(), 0.15)


@pytest.mark.parametrize("method", ["raking", "interpolate"])
def test_methods_that_only_share_totals_out_refuse_stocks(method):
    with pytest.raises(InputError, match="'denton'"):
        mtc.complete(YEARS, to="quarter", conversion="last", method=method)


def test_an_indicator_by_year_serves_totals_by_quarter():
    people = pd.DataFrame(
        {"town": list("ab") * 4, "year": YEARS["year"].repeat(2), "n": [1, 3] * 4}
    )
    found = mtc.complete(coarse=[VISITS], indicator=people, method="raking").to_array()
    np.testing.assert_allclose(found, np.outer(VISITS["visits"], [0.25, 0.75]))
