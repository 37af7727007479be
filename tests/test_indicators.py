"""What the analyst already knows: populations, seeds, related series and weighted maps."""

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc.runtime.errors import DataWarning, InputError

TOWNS = pd.DataFrame({"town": ["Ayr", "Oban", "Wick"], "people": [60_000, 30_000, 10_000]})
YEARS = pd.DataFrame({"year": [2018, 2019], "births": [500, 700]})
BLANK = TOWNS.merge(YEARS, how="cross").assign(births=np.nan)
BY_PEOPLE = [300, 420, 150, 210, 50, 70]


def margins(table, over=(0, 2)):
    return [(table.sum(axis, keepdims=True), {axis: None}) for axis in over]


def pof(result, table):
    return 1 - np.linalg.norm(result.to_array() - table) / np.linalg.norm(table)


@pytest.fixture(scope="module")
def deaths():
    """Counts, and a population that grows in some places and shrinks in others."""
    rng = np.random.default_rng(0)
    growth = rng.normal(0, 0.08, (50, 1, 1)) * np.arange(12)
    people = rng.lognormal(10, 1, (50, 1, 1)) * rng.lognormal(0, 0.3, (50, 3, 1)) * np.exp(growth)
    return rng.poisson(people * 3e-4 * np.array([1, 2, 4])[:, None]).astype(float), people


def from_totals(table, **settings):
    return mtc.complete_array(np.full(table.shape, np.nan), margins(table), ordered=[2], **settings)


@pytest.mark.parametrize("method", ["auto", "raking"])
@pytest.mark.parametrize("form", ["column", "table", "file", "other units"])
def test_totals_are_split_by_population(tmp_path, method, form):
    TOWNS.to_csv(tmp_path / "people.csv", index=False)
    indicator = {
        "column": "people",
        "table": TOWNS,
        "file": tmp_path / "people.csv",
        "other units": TOWNS.assign(people=TOWNS["people"] / 1e6),
    }[form]
    observed = BLANK if form == "column" else BLANK.drop(columns="people")
    result = mtc.complete(observed, [YEARS], value="births", indicator=indicator, method=method)
    np.testing.assert_allclose(result.to_frame()["births"], BY_PEOPLE, 1e-6)
    assert "people" not in result.to_frame()


def test_a_label_that_the_indicator_lacks_is_named():
    misspelt = TOWNS.replace("Wick", "Wyck")
    with pytest.warns(DataWarning, match="Wick"):
        result = mtc.complete(BLANK.drop(columns="people"), [YEARS], indicator=misspelt)
    np.testing.assert_allclose(result.sum("year")["births"], YEARS["births"])


def test_a_blank_of_the_indicator_is_bridged_in_time(deaths):
    table, people = deaths
    gappy = people.copy()
    gappy[..., 1:-1:2] = np.nan
    whole, bridged = (pof(from_totals(table, indicator=each), table) for each in (people, gappy))
    assert bridged == pytest.approx(whole, abs=0.005)


def test_raking_a_seed_is_iterative_proportional_fitting():
    rng = np.random.default_rng(0)
    seed = rng.gamma(1, 1, (7, 3, 5)) * (rng.random((7, 3, 5)) > 0.2)
    table, twin = seed * rng.lognormal(0, 1, seed.shape), seed.copy()
    for axis in (0, 2) * 2000:
        twin *= table.sum(axis, keepdims=True) / twin.sum(axis, keepdims=True)
    found = from_totals(table, indicator=seed, method="raking").to_array()
    np.testing.assert_allclose(found, twin, 1e-6)
    assert not found[seed == 0].any()


def test_tables_of_margins_and_a_seed_need_no_cells():
    seed = pd.DataFrame({"from": [*"aabb"], "to": [*"xyxy"], "trips": [9, 1, 1, 9]})
    rows = pd.DataFrame({"from": [*"ab"], "trips": [200, 200]})
    columns = pd.DataFrame({"to": [*"xy"], "trips": [200, 200]})
    found = mtc.complete(None, [rows, columns], indicator=seed).to_frame()
    np.testing.assert_allclose(found["trips"], [180, 20, 20, 180], 1e-6)


def test_a_total_that_the_zeros_of_the_seed_forbid_is_named():
    seed = np.array([[0.0, 0], [1, 2]])
    with pytest.warns(DataWarning, match="zeros of the seed.*axis0 0"):
        mtc.complete_array(
            np.full((2, 2), np.nan), margins(np.ones((2, 2)), [1]), indicator=seed, method="raking"
        )


def test_auto_follows_a_useful_indicator_and_drops_a_useless_one(deaths):
    table, people = deaths
    shuffled = np.random.default_rng(0).permutation(people)
    plain, useful, useless, both = (
        from_totals(table, indicator=each) for each in (None, people, shuffled, [shuffled, people])
    )
    assert 1 - pof(useful, table) < 0.6 * (1 - pof(plain, table))
    assert pof(useless, table) > pof(plain, table) - 0.005
    assert pof(both, table) > pof(useful, table) - 0.005
    assert "followed in proportion" in useful.summary() and "not followed" in useless.summary()


def test_auto_learns_how_far_to_follow(deaths):
    table, people = deaths
    learnt, raked = (from_totals(table, indicator=people**2, method=m) for m in ("auto", "raking"))
    assert "followed to the power 0." in learnt.summary()
    assert 1 - pof(learnt, table) < 0.7 * (1 - pof(raked, table))


def test_population_helps_with_withheld_counts(deaths):
    table, people = deaths
    hidden = np.where((table >= 1) & (table <= 9), np.nan, table)
    without, with_people = (
        pof(mtc.complete_array(hidden, withheld=(1, 9), ordered=[2], indicator=each), table)
        for each in (None, people)
    )
    assert 1 - with_people < 0.97 * (1 - without)


def test_a_method_that_cannot_follow_an_indicator_says_so(deaths):
    assert (
        "cannot follow"
        in from_totals(deaths[0], indicator=deaths[1], method="even-split").summary()
    )


def test_an_array_indicator_must_have_every_axis(deaths):
    with pytest.raises(InputError, match="every axis"):
        from_totals(deaths[0], indicator=np.ones(12))


ZIPS = pd.DataFrame({"zip": ["00601", "00602", "00603"] * 2, "year": np.repeat([2018, 2019], 3)})
ZIPS["homes"] = [70, np.nan, 20, 80, 50, 30]
COUNTIES = pd.DataFrame(
    {"county": ["A", "B"] * 2, "year": np.repeat([2018, 2019], 2), "homes": [86, 84, 90, 70]}
)
SHARES = pd.DataFrame(
    {"zip": ["00601", "00602", "00602", "00603"], "county": [*"AABB"], "share": [1, 0.2, 0.8, 1]}
)


@pytest.mark.parametrize("hud", [False, True])
def test_a_label_may_lie_in_two_groups(hud):
    shares = SHARES.rename(columns={"share": "TOT_RATIO"}) if hud else SHARES
    if hud:
        shares = shares.assign(RES_RATIO=shares["TOT_RATIO"], BUS_RATIO=0.0, OTH_RATIO=0.0)
    result = mtc.complete(ZIPS, [COUNTIES], maps=[shares])
    assert result.to_frame({"zip": "00602", "year": 2018})["homes"].item() == pytest.approx(80)
    assert not result.diagnostics["conflicts"]


def test_weights_that_do_not_add_up_get_a_message():
    with pytest.warns(DataWarning, match="00602"):
        mtc.complete(ZIPS, [COUNTIES], maps=[SHARES.replace(0.8, 0.5)])


@pytest.mark.parametrize("mapped", [False, True])
def test_weeks_are_shared_between_months_by_their_days(mapped):
    days = pd.Series(pd.date_range("2019-04-01", "2019-06-30"))
    week, month = days.dt.to_period("W").dt.start_time, days.dt.strftime("%Y-%m")
    weeks = pd.DataFrame({"week": week.unique(), "visits": 21.0})
    weeks.loc[[2, 4, 10], "visits"] = np.nan  # the second spans April and May
    months = month.value_counts().mul(3).rename("visits").rename_axis("month").reset_index()
    maps = [pd.DataFrame({"week": week, "month": month}).drop_duplicates()] if mapped else []
    np.testing.assert_allclose(mtc.complete(weeks, [months], maps=maps).to_array(), 21, 1e-6)
