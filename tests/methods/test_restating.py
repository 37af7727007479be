"""Figures with errors, running totals, denominators and signed seeds."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mtc
from mtc import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::mtc.DataWarning")


def reloaded(result, folder):
    result.save(folder / "result.mtc")
    return mtc.load(folder / "result.mtc")


def survey(rng, regions=3, towns=4):
    """Estimates for every town, region and the nation, none of which add up."""
    truth = rng.uniform(200, 900, regions * towns)
    summing = np.vstack(
        [np.eye(len(truth)), np.kron(np.eye(regions), np.ones(towns)), np.ones(len(truth))]
    )
    errors = rng.uniform(5, 40, len(summing))
    figures = summing @ truth + errors * rng.standard_normal(len(errors))
    names = [f"t{n:03}" for n in range(len(truth))]
    members = pd.DataFrame(
        {"town": names, "region": np.repeat([f"r{n:02}" for n in range(regions)], towns)}
    )
    rows = pd.DataFrame({"jobs": figures, "se": errors})
    tables = (
        rows[: len(truth)].assign(town=names),
        [rows[len(truth) : -1].assign(region=members["region"].unique()), rows[-1:]],
    )
    covariance = np.linalg.inv(summing.T / errors**2 @ summing)
    return tables, members, truth, covariance @ (summing.T / errors**2) @ figures, covariance


@pytest.mark.parametrize("method", ["auto", "raking"])
def test_errors_on_every_level_give_weighted_least_squares(method):
    tables, members, _, expected, covariance = survey(np.random.default_rng(0))
    result = mtc.complete(*tables, maps=[members], standard_error="se", method=method)
    frame = result.to_frame(basis=True)
    np.testing.assert_allclose(frame["jobs"], expected, 1e-7)
    assert set(frame["basis"]) == {"estimated"} and not result.diagnostics["conflicts"]
    if method == "auto":
        half = 1.6449 * np.sqrt(covariance.diagonal())
        np.testing.assert_allclose(frame["upper"] - frame["jobs"], half, 1e-3)


def test_totals_among_the_rows_are_reconciled_and_given_back(tmp_path):
    (towns, (regions, nation)), members, _, expected, covariance = survey(np.random.default_rng(1))
    rows = pd.concat(
        [
            towns.merge(members),
            regions.assign(town="Total"),
            nation.assign(town="Total", region="Total"),
        ]
    )
    rows = rows.assign(moe=1.645 * rows.pop("se"))[["region", "town", "jobs", "moe"]]
    result = reloaded(mtc.fill(rows, margin_of_error="moe"), tmp_path)
    table = result.to_table()
    np.testing.assert_allclose(table["estimate"][:12], expected, 1e-7)
    top, half = table.iloc[-1], 1.6449 * np.sqrt(covariance.sum())
    assert [top["estimate"], top["upper"] - top["estimate"]] == pytest.approx(
        [expected.sum(), half], 1e-3
    )
    assert result.sum()["upper"][0] - expected.sum() == pytest.approx(half, 0.2)
    drawn = np.array([each["jobs"] for each in result.draws(100)])
    np.testing.assert_allclose(drawn.std(0), np.sqrt(covariance.diagonal()), 0.3)


def test_an_exact_total_is_met_and_whole_numbers_stay_whole():
    towns = pd.DataFrame({"town": list("abc"), "jobs": [100, 200, 300], "se": [10, 20, 0]})
    total = pd.DataFrame({"jobs": [651]})
    settings = {"standard_error": "se", "method": "raking"}
    np.testing.assert_allclose(
        mtc.complete(towns, [total], **settings).to_array(), [110.2, 240.8, 300]
    )
    assert mtc.complete(towns, [total], whole=True, **settings).to_array().tolist() == [
        110,
        241,
        300,
    ]


def test_intervals_under_uncertain_totals_hold():
    rng = np.random.default_rng(0)
    areas, years = [f"a{n:03}" for n in range(240)], range(2015, 2021)
    rows = pd.DataFrame(itertools.product(areas, years), columns=["area", "year"])
    sizes = np.repeat(rng.lognormal(5, 0.5, len(areas)), len(years))
    rows["n"], rows["region"] = (
        rng.poisson(sizes),
        rows["area"].map(lambda a: f"r{int(a[1:]) // 3}"),
    )
    totals = rows.groupby(["region", "year"], as_index=False)["n"].sum()
    totals["se"] = 0.03 * totals["n"]
    totals["n"] += totals["se"] * rng.standard_normal(len(totals))
    hidden = rng.random(len(rows)) < 0.4
    cells = rows.assign(n=rows["n"].mask(hidden))
    frame = mtc.complete(cells, [totals], standard_error="se").to_frame()
    assert 0.85 < rows["n"].between(frame["lower"], frame["upper"])[hidden].mean() < 0.95


@pytest.mark.parametrize(
    ("figures", "settings"),
    [
        ({"n": [400, 90], "moe": ["+/-120", "70"]}, {"margin_of_error": "moe"}),
        ({"n": ["280-520", "20-160"]}, {}),
    ],
)
def test_a_lone_cell_is_as_uncertain_as_its_total(figures, settings):
    blocks = pd.DataFrame({"block": ["a1", "a2", "c1"], "tract": list("AAC")})
    homes = pd.DataFrame({"block": blocks["block"], "homes": [30, 10, 5]})
    tracts = pd.DataFrame({"tract": ["A", "C"]} | figures)
    frame = mtc.complete(coarse=[tracts], maps=[blocks], indicator=homes, **settings).to_frame()
    np.testing.assert_allclose(frame["n"], [300, 100, 90], 1e-5)
    np.testing.assert_allclose(frame.loc[2, ["lower", "upper"]].astype(float), [20, 160], 1e-3)


def test_a_column_of_errors_that_is_not_named_gets_a_warning():
    tables, members, *_ = survey(np.random.default_rng(0))
    with pytest.warns(DataWarning, match="--standard-error se"):
        mtc.complete(coarse=tables[1][:1], maps=[members], method="raking")


@pytest.fixture
def running():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        itertools.product("abc", pd.date_range("2023-03-01", periods=40)), columns=["town", "date"]
    )
    truth = (5000 + rng.poisson(30, (3, 40)).cumsum(1)).ravel()
    hidden = (rng.random(120) < 0.3) | np.isin(np.arange(120), [0, 1, 78, 79])
    return rows.assign(doses=np.where(hidden, np.nan, truth)), truth, hidden


def test_running_totals_never_fall_and_go_on_at_both_ends(running, tmp_path):
    rows, truth, hidden = running
    result = reloaded(mtc.fill(rows, cumulative=True), tmp_path)
    table = result.to_table()
    assert (np.diff(result.to_array()) >= 0).all()
    np.testing.assert_allclose(table["estimate"], truth, atol=30)
    assert ((table["lower"] <= truth) & (truth <= table["upper"]))[hidden].mean() > 0.8
    assert (table["upper"] - table["lower"]).max() < 100
    assert table["basis"].eq("given").tolist() == (~hidden).tolist()
    for drawn in result.draws(3):
        assert (np.diff(drawn["doses"].to_numpy().reshape(3, 40)) >= 0).all()
        assert drawn["doses"][~hidden].tolist() == truth[~hidden].tolist()


def test_running_totals_meet_those_of_their_region(running):
    rows, truth, hidden = running
    region = pd.DataFrame({"date": rows["date"][:40], "doses": truth.reshape(3, 40).sum(0)})
    frame = mtc.complete(rows, [region], cumulative=True, method="raking").to_frame(basis=True)
    np.testing.assert_allclose(frame["doses"].to_numpy().reshape(3, 40).sum(0), region["doses"])
    alone = hidden & np.tile(hidden.reshape(3, 40).sum(0) == 1, 3)
    assert set(frame["basis"][alone]) == {"determined"}


def test_running_totals_come_down_to_finer_steps():
    years = pd.DataFrame({"year": [2019, 2020, 2021], "built": [400.0, 440, 520]})
    found = mtc.complete(years, to="quarter", cumulative=True).to_array()
    np.testing.assert_allclose(found[3:], [400, 410, 420, 430, 440, 460, 480, 500, 520])
    assert (np.diff(found) >= 0).all()


def test_a_running_total_that_falls_is_refused_and_one_that_is_not_named_is_questioned(running):
    rows = running[0].rename(columns={"doses": "cumulative_doses"})
    with pytest.warns(DataWarning, match="--cumulative"):
        mtc.fill(rows, method="interpolate")
    rows.iloc[20, 2] = 7
    with pytest.raises(InputError, match="row 20.*never falls"):
        mtc.fill(rows, cumulative=True)


@pytest.fixture(scope="module")
def schools():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "district": np.repeat([f"d{n:02}" for n in range(40)], 8),
            "school": [f"s{n:03}" for n in range(320)],
        }
    )
    rows["tested"], rows["poverty"] = rng.integers(8, 120, 320), rng.uniform(0, 1, 320)
    rows["passed"] = rng.binomial(
        rows["tested"], expit(3.5 - 4 * rows["poverty"] + rng.normal(0, 0.2, 320))
    )
    totals = rows.groupby("district", as_index=False)[["tested", "passed"]].sum()
    return rows, totals, rng.random(320) < 0.4


def test_counts_follow_their_denominator_and_a_covariate_on_the_logit_scale(schools):
    rows, totals, hidden = schools
    cells, errors = rows.assign(passed=rows["passed"].mask(hidden)), []
    for indicator in (None, "poverty"):
        result = mtc.fill(
            cells,
            [totals[["district", "passed"]]],
            value="passed",
            denominator="tested",
            indicator=indicator,
        )
        table = result.to_table()
        assert (table["upper"] <= rows["tested"]).all()
        assert rows["passed"].between(table["lower"], table["upper"])[hidden].mean() > 0.85
        errors.append(np.abs(table["estimate"] - rows["passed"]).sum())
    assert result.diagnostics["indicators"]["poverty"] == "followed on the logit scale"
    assert errors[1] < 0.6 * errors[0]


def test_percentages_and_their_bands_come_back_as_percentages(schools, tmp_path):
    rows, totals, hidden = schools
    rows = pd.concat([rows, totals.assign(school="Total")], ignore_index=True)
    truth, hidden = 100 * rows.pop("passed") / rows["tested"], np.append(hidden, np.zeros(40, bool))
    low = truth.round() // 5 * 5
    bands = [f"{each:.0f}-{min(each + 4, 100):.0f}" if each < 95 else ">=95" for each in low]
    rows["pct_passed"] = np.where(hidden, bands, truth.round(1).astype(str))
    result = mtc.fill(rows.drop(columns="poverty"), value="pct_passed", denominator="tested")
    table = (result := reloaded(result, tmp_path)).to_table()
    assert table["estimate"][~hidden].tolist() == truth.round(1)[~hidden].tolist()
    assert (
        table["estimate"][hidden]
        .between(low[hidden].clip(upper=95), low[hidden].clip(upper=95) + 5)
        .all()
    )
    np.testing.assert_allclose(result.sum("district")["pct_passed"], truth[320:], atol=0.5)
    assert next(result.draws(1))["pct_passed"].between(0, 100).all()


@pytest.mark.parametrize(("header", "per"), [("rate", 1), ("deaths per 100,000", 1e5)])
def test_a_total_of_rates_is_their_weighted_mean(header, per):
    people = pd.DataFrame(
        {"town": list("aabb"), "age": ["young", "old"] * 2, "people": [800, 200, 500, 500]}
    )
    rates = pd.DataFrame({"town": ["a", "b"], header: [0.014 * per, 0.021 * per]})
    pattern = pd.DataFrame({"age": ["young", "old"], "pattern": [1, 3]})
    result = mtc.complete(coarse=[rates], indicator=pattern, denominator=people, method="raking")
    np.testing.assert_allclose(result.to_array() / per, [[0.03, 0.01], [0.0315, 0.0105]], 1e-2)
    np.testing.assert_allclose(result.sum("town")[header], rates[header])
    with pytest.warns(DataWarning, match="--denominator"):
        mtc.complete(coarse=[rates], indicator=people, method="raking")


def test_rates_and_counts_may_meet():
    rows = pd.DataFrame({"town": list("abc"), "people": [100, 200, 400], "pct": [10, None, 20]})
    total = pd.DataFrame({"cases": [150]})
    table = mtc.fill(rows, [total], denominator="people", value="pct", method="raking").to_table()
    assert table["estimate"].tolist() == pytest.approx([10, 30, 20])


def test_a_count_above_its_denominator_is_refused(schools):
    with pytest.raises(InputError, match="row 0, column 'passed'.*exceeds its denominator"):
        mtc.fill(schools[0].assign(passed=500), value="passed", denominator="tested")


@pytest.mark.parametrize("seed", range(3))
def test_a_signed_seed_is_raked_by_gras(seed):
    rng = np.random.default_rng(seed)
    start = rng.uniform(1, 90, (4, 5)) * rng.choice([1, 1, 1, -1], (4, 5))
    start[0, 0] = 0
    factors = np.outer(rng.lognormal(1, 0.7, 4), rng.lognormal(0, 0.7, 5))
    expected = np.where(start > 0, start * factors, start / factors)
    rows = pd.DataFrame(itertools.product("abcd", "vwxyz"), columns=["good", "use"])
    sums = [rows.assign(n=expected.ravel()).groupby(by, as_index=False)["n"].sum() for by in rows]
    result = mtc.complete(coarse=sums, indicator=rows.assign(n=start.ravel()), method="raking")
    np.testing.assert_allclose(result.to_array(), expected, 1e-5)


def test_auto_says_that_it_does_not_keep_a_seed_s_signs():
    seed = pd.DataFrame({"good": list("aabb"), "use": list("xyxy"), "n": [5.5, -1.5, 2, 4]})
    sums = [seed.groupby(by, as_index=False)["n"].sum() for by in ("good", "use")]
    with pytest.warns(DataWarning, match="method='raking'"):
        mtc.complete(coarse=sums, indicator=seed)


def test_uncertain_labels_are_nested_by_their_codes():
    ids = ["all", "all/a", "all/b", "all/a/1", "all/a/2", "all/b/1", "all/b/2"]
    rows = pd.DataFrame({"id": ids, "yhat": [420, 190, 205, 100, 95, 110, 90], "se": 9.0})
    summing = np.vstack([np.ones(4), np.kron(np.eye(2), np.ones(2)), np.eye(4)])
    table = mtc.fill(rows, standard_error="se", method="raking").to_table()
    expected = summing @ np.linalg.lstsq(summing, rows["yhat"])[0]
    np.testing.assert_allclose(table["estimate"], expected)
    with pytest.warns(DataWarning, match="more than their errors allow"):
        mtc.fill(rows.assign(se=0.1), standard_error="se", method="raking")


def test_running_totals_are_split_summed_and_forecast_as_such():
    total = pd.DataFrame(
        {"date": pd.date_range("2023-03-01", periods=30), "n": 40 * np.arange(1, 31)}
    )
    people = pd.DataFrame({"town": ["a", "b"], "people": [1, 3]})
    result = mtc.complete(coarse=[total], indicator=people, cumulative=True, method="raking")
    np.testing.assert_allclose(result.sum("town")["n"], [300, 900])
    np.testing.assert_allclose(result.forecast(2)["n"], [310, 930, 320, 960], 1e-4)


def test_percentages_with_no_denominator_are_not_subtracted():
    rows = pd.DataFrame({"school": ["Ash", "Elm", "Oak", "Total"], "n": ["20%", "*", "30%", "74%"]})
    assert mtc.fill(rows).to_table()["basis"][1] != "determined"


@pytest.mark.parametrize(
    ("rows", "settings", "expected"),
    [
        (
            ",tested,pct,tested,pct\na,100,40,110,50\nb,200,*,220,*\nTotal,300,60,330,60\n",
            {"value": "pct", "denominator": "tested"},
            [40, 50, 70, 65, 60, 60],
        ),
        (
            ",Estimate,MOE,Estimate,MOE\na,10,1,10,2\nb,20,1,20,1\nTotal,33,1,36,1\n",
            {"margin_of_error": "MOE"},
            [11, 14, 21, 21, 32, 35],
        ),
    ],
)
def test_a_heading_of_a_cross_tab_may_hold_denominators_or_errors(
    rows, settings, expected, tmp_path
):
    (file := tmp_path / "in.csv").write_text(f"area,2020,2020,2021,2021\n{rows}")
    table = mtc.fill(file, method="raking", **settings).to_table().query("role != 'other'")
    np.testing.assert_allclose(table["estimate"], expected, 1e-6)


def test_no_total_lifts_a_count_above_its_denominator():
    rows = pd.DataFrame({"town": list("ab"), "of": 100, "n": [98, 50], "se": [9, 1]})
    settings = {"value": "n", "denominator": "of"}
    total = pd.DataFrame({"n": [158], "se": [2]})
    assert mtc.fill(rows, [total], standard_error="se", **settings).to_table()["upper"].max() <= 100
    with pytest.warns(DataWarning, match="disagrees"):
        result = mtc.fill(rows[["town", "of"]].assign(n=np.nan), [total[["n"]] + 43], **settings)
    np.testing.assert_allclose(result.to_array(), 100, 1e-3)


def test_a_denominator_alone_shares_a_total_in_proportion():
    towns = pd.DataFrame({"town": list("wxyz"), "region": list("AABB"), "of": [100, 100, 80, 20]})
    totals = pd.DataFrame({"region": ["A", "B"], "n": [190, 50]})
    maps, sizes = [towns[["town", "region"]]], towns[["town", "of"]]
    found = mtc.complete(coarse=[totals], maps=maps, denominator=sizes).to_array()
    np.testing.assert_allclose(found, [95, 95, 40, 10], 1e-3)


def test_a_running_total_that_starts_high_does_not_start_from_zero():
    years = pd.DataFrame({"year": [2019, 2020, 2021], "built": [10_400, 10_800, 11_200]})
    frame = mtc.complete(years, to="quarter", cumulative=True).to_frame(basis=True)
    np.testing.assert_allclose(frame["built"], 10_100 + 100 * np.arange(12), 1e-3)
    assert frame["basis"][3] == "determined"


def test_rounded_running_totals_prove_less():
    rows = pd.DataFrame({"year": range(2015, 2019), "n": [100, 200, None, 400]})
    table = mtc.fill(rows, cumulative=True, rounded=100, level=1, method="raking").to_table()
    assert table.loc[2, "lower"] <= 150 and table.loc[2, "upper"] >= 450
