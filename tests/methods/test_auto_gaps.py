"""`auto` under the rules by which offices hide figures. Every table here is invented."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc.runtime.errors import DataWarning, InputError

TRADES = ["baking", "brewing", "joinery", "masonry", "weaving"]
YEARS = np.arange(2008, 2020)


def long(array, value="jobs", **labels):
    index = pd.MultiIndex.from_product(labels.values(), names=list(labels))
    return pd.DataFrame({value: np.ravel(array)}, index).reset_index()


def towns(count):
    return [f"{chr(65 + n // 5)}{'aeiou'[n % 5]}by" for n in range(count)]


def panel(rng, count=24, steps=12):
    """Towns x trades x years, each series with a level and a path of its own."""
    level = rng.lognormal(6, 0.6, (count, 1, 1)) * rng.lognormal(0, 0.6, (count, len(TRADES), 1))
    return (level * np.exp(rng.normal(0, 0.05, (*level.shape[:2], steps)).cumsum(2))).round()


def spells(rng, shape, share=0.7):
    """In some towns two trades are hidden together for a few years, as complements are."""
    pair = rng.random(shape[:2]).argsort(1)[..., None] < 2
    start, steps = rng.integers(-2, shape[2] - 2, (shape[0], 1, 1)), np.arange(shape[2])
    return pair & (start <= steps) & (steps < start + 5) & (rng.random(start.shape) < share)


def with_totals(table, axes=(1,)):
    for axis in axes:
        table = np.append(table, table.sum(axis, keepdims=True), axis)
    return table


def published(table, hidden):
    """With "Total" for the last label of each mode that has grown one."""
    places = [*towns(len(table) - 1), "Total"] if len(table) % 2 else towns(len(table))
    figures = np.where(hidden, "(D)", table.astype(int).astype(str))
    return long(figures, town=places, trade=[*TRADES, "Total"], year=YEARS)


def filled(table, hidden, **settings):
    """The result, and the estimates and intervals of the hidden figures."""
    result = mtc.fill(published(table, hidden), **settings)
    found = result.to_table()[hidden.ravel()]
    return result, *found[["estimate", "lower", "upper"]].to_numpy(float).T


def office(seed, count=24):
    rng = np.random.default_rng(seed)
    table = panel(rng, count)
    return with_totals(table), np.pad(spells(rng, table.shape), [(0, 0), (0, 1), (0, 0)])


def wape(found, truth):
    return np.abs(found - truth).sum() / np.abs(truth).sum()


def held(lower, upper, truth):
    return np.mean(((lower <= truth) & (truth <= upper))[lower < upper])


def test_a_gap_in_a_lone_series_runs_from_one_figure_to_the_next():
    stock = np.full(13, np.nan)
    stock[::4] = 300, 400, 440, 580
    found = mtc.complete(long(stock, "stock", year=np.arange(2001, 2014))).to_array()
    line = np.interp(np.arange(13), np.arange(0, 13, 4), stock[::4])
    np.testing.assert_allclose(found, line, rtol=0.02)


def test_towns_grow_steadily_between_censuses():
    years = np.arange(1990, 2011)
    people = (
        [[800], [6000], [2500]] * np.array([[1.035], [0.985], [1.01]]) ** (years - 1990)
    ).round()
    cells = long(people, "people", town=towns(3), year=years).query("year % 10 == 0")
    found = mtc.complete(cells, [long(people.sum(0), "people", year=years)]).to_frame()
    np.testing.assert_allclose(found.sort_values(["town", "year"])["people"], people.ravel(), 0.03)


@pytest.mark.parametrize("beside", ["nothing", "totals", "an indicator"])
def test_gaps_in_time_are_filled_as_well_as_by_a_straight_line(seed, beside):
    rng, years = np.random.default_rng(seed), np.arange(2000, 2013)
    table = panel(rng, steps=len(years))
    labels = {"town": towns(len(table)), "trade": TRADES, "year": years}
    given = {
        "nothing": {},
        "totals": {"coarse": [long(table.sum(1), town=labels["town"], year=years)]},
        "an indicator": {
            "indicator": long(table * rng.lognormal(0, 0.02, table.shape), "pay", **labels)
        },
    }[beside]
    found = mtc.complete(long(np.where(years % 4, np.nan, table), **labels), **given).to_array()
    line = np.apply_along_axis(lambda own: np.interp(years, years[::4], own[::4]), 2, table)
    assert wape(found, table) < (1.03 if beside == "nothing" else 0.95) * wape(line, table)


def test_a_figure_that_is_not_available_is_not_taken_for_a_small_one(save):
    rng = np.random.default_rng(0)
    table = with_totals(rng.poisson(np.array([2600, 900, 2])[:, None], (5, 3, 10)))
    figures = table.astype(str)
    figures[1:, 2] = figures[1, :, :2] = ":"
    cells = long(figures, town=towns(5), crop=["oats", "rye", "hops", "Total"], year=YEARS[:10])
    found = mtc.fill(save(cells.to_csv(index=False))).to_frame()
    oats = found.query("town == 'Aeby' and crop == 'oats' and not observed")
    assert oats["jobs"].tolist() == pytest.approx([2600, 2600], rel=0.05)
    assert (oats["lower"] < 2600).all() and (oats["upper"] > 2600).all()
    assert found.query("crop == 'hops'")["jobs"].max() < 10


def test_late_gaps_in_a_rising_table_are_not_taken_for_suppression(seed):
    rng = np.random.default_rng(seed)
    table = (rng.uniform(300, 400, (12, 5, 1)) * np.linspace(1, 1.2, 30)).round()
    hidden = np.arange(30) >= rng.integers(5, 45, (12, 5, 1))
    table[hidden] -= 30  # a little less than their share, but far above any threshold
    views = [(table.sum(0, keepdims=True), {0: None})]
    result = mtc.complete_array(np.where(hidden, np.nan, table), views, ordered=[2])
    assert result.diagnostics["missingness"] != "suppressed"


def test_a_remark_that_figures_are_small_asks_for_their_range(save):
    cells = long(np.arange(210, 300, 10), town=towns(3), year=YEARS[:3]).astype({"jobs": "Int64"})
    cells.loc[[2, 4], ["jobs", "Remark"]] = pd.NA, "Hidden: small number"
    path = save(cells.to_csv(index=False))
    with pytest.warns(DataWarning, match="Give their range"):
        mtc.fill(path)
    found = mtc.fill(path, marks={"Hidden: small number": (1, 9)}).to_frame()
    assert found["jobs"][~found["observed"]].between(1, 9).tolist() == [True, True]


def test_one_negative_series_does_not_free_the_others():
    table, hidden = office(0, count=8)
    table[:, 0] //= 100
    table[0, 4], hidden[0] = -3 - np.arange(len(YEARS)) % 4, False
    hidden[1:4, :2] = hidden[0, 3:5, 6] = True
    table = with_totals(table[:, :-1])
    _, found, lower, _ = filled(table, hidden)
    negative = table[hidden] < 0
    assert found[~negative].min() >= 0 and lower[~negative].min() >= 0
    assert lower[negative].item() <= table[hidden][negative].item()


def test_indicators_on_different_modes_multiply():
    people = np.array([[9000, 5000, 1000], [4000, 6000, 3000]])
    risk, deaths = np.array([0.002, 0.01, 0.1]), np.array([200, 350])
    labels = {"town": towns(2), "age": ["young", "middling", "old"]}
    indicators = [long(people, "people", **labels), long(risk, "risk", age=labels["age"])]
    found = mtc.complete(None, [long(deaths, "deaths", town=towns(2))], indicator=indicators)
    expected = people * risk * (deaths / (people @ risk))[:, None]
    found = found.to_frame().pivot(index="town", columns="age", values="deaths")
    np.testing.assert_allclose(found[labels["age"]], expected, rtol=1e-4)


def test_an_indicator_is_followed_within_strata(seed):
    """Across ages deaths rise as people become fewer, but within an age they follow people."""
    rng = np.random.default_rng(seed)
    people = rng.lognormal(9, 0.7, (30, 1)) * [5, 4, 3, 2, 1] * rng.lognormal(0, 0.4, (30, 5))
    deaths = rng.poisson(people * [0.001, 0.002, 0.008, 0.03, 0.15])
    town, age = towns(30), ["a", "b", "c", "d", "e"]
    margins = [long(deaths.sum(1), "deaths", town=town), long(deaths.sum(0), "deaths", age=age)]
    errors = []
    for indicator in (None, long(people, "people", town=town, age=age)):
        found = mtc.complete(None, margins, indicator=indicator).to_frame()
        errors.append(
            wape(found.pivot(index="town", columns="age", values="deaths").values, deaths)
        )
    assert errors[1] < 0.4 * errors[0]


def test_the_zeros_of_an_indicator_stay_unless_the_data_contradict_them():
    homes = np.array([[14, 0, 0], [0, 25, 9], [0, 11, 32]])
    labels = {"kind": ["flat", "house", "manor"], "size": ["a", "b", "c"]}
    margins = [
        long(homes.sum(1), "homes", kind=labels["kind"]),
        long(homes.sum(0), "homes", size=labels["size"]),
    ]
    allowed = long((homes > 0) * 1.0, "allowed", **labels)
    found = mtc.complete(None, margins, indicator=allowed).to_frame().sort_values(["kind", "size"])
    assert ((found["homes"] > 1e-6) == (homes.ravel() > 0)).all()
    margins[0]["homes"] += [10, -5, -5]  # more flats than homes of the only size allowed them
    found = mtc.complete(None, margins, indicator=allowed).to_frame()
    np.testing.assert_allclose(found.groupby("kind")["homes"].sum(), margins[0]["homes"], 1e-6)
    np.testing.assert_allclose(found.groupby("size")["homes"].sum(), margins[1]["homes"], 1e-6)


def test_rounding_that_is_not_declared_widens_the_intervals(seed):
    table, hidden = office(seed)
    hidden &= hidden.cumsum(1) == 1  # alone in its total, so exact figures would determine it
    _, _, *exact = filled(table, hidden)
    _, _, *noticed = filled(table.round(-1), hidden)
    _, _, *declared = filled(table.round(-1), hidden, rounded=10)
    assert (exact[0] == exact[1]).all() and (noticed[0] < noticed[1]).all()
    assert np.ptp(noticed, axis=0).mean() == pytest.approx(np.ptp(declared, axis=0).mean(), 0.2)
    assert held(*noticed, table[hidden]) >= 0.85


def test_magnitudes_get_a_measured_error_which_a_useless_range_does_not_change(seed):
    table, hidden = office(seed, count=120)
    result, found, lower, upper = filled(table, hidden)
    truth, scores = table[hidden], result.diagnostics["held_out"]
    assert scores["cells"] >= 100 and scores["wape"] < 0.5 * scores["raking_wape"]
    assert 0.5 < scores["wape"] / wape(found, truth) < 2
    assert scores["coverage"] >= 0.85 and held(lower, upper, truth) >= 0.85
    pof = 1 - np.linalg.norm(found - truth) / np.linalg.norm(truth)
    assert result.diagnostics["estimated_pof"] == pytest.approx(pof, abs=0.08)
    ranged = filled(table, hidden, withheld={"(D)": (0, 1e9)})[1]
    assert wape(ranged, truth) == pytest.approx(wape(found, truth), rel=0.03)


def test_declaring_a_range_that_complements_exceed_is_no_worse_than_declaring_none(seed):
    rng = np.random.default_rng(seed)
    table = rng.poisson(panel(rng, 120) / 15)
    small = (table >= 1) & (table <= 9)
    next_smallest = np.where(table > 9, table, np.inf).argmin(1)[:, None] == np.arange(5)[:, None]
    hidden = small | (next_smallest & (small.sum(1, keepdims=True) == 1))
    table, hidden = with_totals(table), np.pad(hidden, [(0, 0), (0, 1), (0, 0)])
    with pytest.warns(DataWarning, match="complementary suppression"):
        result, found, *interval = filled(table, hidden, withheld={"(D)": (1, 9)})
    pof = 1 - np.linalg.norm(found - table[hidden]) / np.linalg.norm(table[hidden])
    assert result.diagnostics["estimated_pof"] == pytest.approx(pof, abs=0.08)
    assert held(*interval, table[hidden]) >= 0.85
    assert np.median(found[table[hidden] > 9]) > 9 >= np.median(found[table[hidden] <= 9])
    assert wape(found, table[hidden]) <= 1.03 * wape(filled(table, hidden)[1], table[hidden])


def test_intervals_of_withheld_subtotals_hold_them(seed):
    table, hidden = office(seed, count=120)
    table = with_totals(table, [0])
    hidden[:, -1] = hidden.any(1)
    hidden = np.pad(hidden, [(0, 1), (0, 0), (0, 0)])
    _, _, lower, upper = filled(table, hidden)
    own = np.nonzero(hidden)[1] == len(TRADES)
    assert held(lower[own], upper[own], table[hidden][own]) >= 0.85
    assert np.median((upper - lower)[own] / table[hidden][own]) < 0.2


@pytest.fixture(scope="module")
def small_office():
    table, hidden = office(0, count=10)
    return table, hidden, filled(table, hidden)[0]


def test_a_filled_table_gives_sums_draws_and_forecasts(small_office):
    table, _, result = small_office
    towns_sums, trades_sums = result.sum("town"), result.sum("trade")
    for column in ("jobs", "lower", "upper"):
        np.testing.assert_allclose(towns_sums[column], table[:, -1].sum(1))
    assert (trades_sums["lower"] < trades_sums["upper"]).all()
    np.testing.assert_allclose(trades_sums["jobs"], table[:, :-1].sum((0, 2)), rtol=0.02)
    draws = list(result.draws(2))
    assert not draws[0].equals(draws[1])
    for draw in draws:
        sums = draw.groupby(["town", "year"])["jobs"].sum()
        np.testing.assert_allclose(sums, table[:, -1].ravel())
    ahead = result.forecast(1, level=0.9)
    assert wape(ahead["jobs"], table[:, :-1, -1].ravel()) < 0.1
    assert ((ahead["lower"] < ahead["jobs"]) & (ahead["jobs"] < ahead["upper"])).all()


def test_a_filled_table_is_the_same_when_loaded_or_filled_again(small_office, tmp_path):
    table, hidden, result = small_office
    result.save(tmp_path / "result.mtc")
    for ask in (
        lambda own: own.to_table(),
        lambda own: own.sum("trade"),
        lambda own: next(own.draws(1)),
        lambda own: own.forecast(1, level=0.9),
    ):
        pd.testing.assert_frame_equal(ask(mtc.load(tmp_path / "result.mtc")), ask(result))
    again = filled(table, hidden)[0]
    pd.testing.assert_frame_equal(again.to_table(), result.to_table(), check_exact=True)


ODD = {
    "one row": lambda table: table[:1, :1],
    "one step": lambda table: table[..., :1],
    "zeros": lambda table: 0 * table,
    "constant series": lambda table: table[..., :1] + 0 * table,
    "one value": lambda table: 7 + 0 * table,
    "tiny": lambda table: table * 1e-12,
    "huge": lambda table: table * 1e9,
    "signed": lambda table: table - table.mean().round(),
    "negative": lambda table: -table,
    "all hidden": lambda table: table,
}


@pytest.mark.parametrize("totals", [False, True], ids=["alone", "with totals"])
@pytest.mark.parametrize("run", [mtc.fill, mtc.complete])
@pytest.mark.parametrize("kind", ODD)
def test_odd_tables_get_finite_estimates_within_their_intervals(kind, run, totals):
    rng = np.random.default_rng(0)
    table = ODD[kind](panel(rng, 4, steps=6)[:, :3])
    hidden = rng.permutation(table.size).reshape(table.shape) % 3 == 0
    hidden |= kind == "all hidden"
    town, trade, year = towns(len(table)), TRADES[: table.shape[1]], YEARS[: table.shape[2]]
    cells = long(np.where(hidden, np.nan, table), town=town, trade=trade, year=year)
    sums = long(table.sum(1), town=town, year=year)
    if totals and run is mtc.fill:
        cells = pd.concat([cells, sums.assign(trade="Total")])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        warnings.simplefilter("error", RuntimeWarning)
        if kind == "all hidden" and not totals:
            with pytest.raises(InputError):
                run(cells, value="jobs")
            return
        result = run(cells, [sums] * (totals and run is mtc.complete), value="jobs")
        found = result.to_frame()
        assert "nan" not in result.summary().split()
    assert (found["jobs"].abs() <= (5 * np.abs(table).max() or 1e-6)).all()
    assert ((found["lower"] <= found["jobs"]) & (found["jobs"] <= found["upper"])).all()
    if totals:
        added = found.groupby([name for name in ("town", "year") if name in found])["jobs"].sum()
        np.testing.assert_allclose(added, sums["jobs"], atol=1e-6 * np.abs(table).max())


def test_a_guessed_range_holds_when_only_zeros_are_published(seed):
    """No published figure then tells how many cells lie above it."""
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(0, 0.7, (24, 1, 1)) * rng.lognormal(0, 0.7, (24, len(TRADES), 1))
    truth = rng.poisson(rates, (24, len(TRADES), 40))
    cells = long(truth, town=towns(24), trade=TRADES, year=1980 + np.arange(40))
    totals = cells.groupby(["town", "year"], as_index=False)["jobs"].sum()
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        result = mtc.complete(cells[cells["jobs"] == 0], totals)
    hidden = truth > 0
    even = np.broadcast_to((truth.sum(1) / hidden.sum(1).clip(1))[:, None], truth.shape)
    assert result.diagnostics["missingness"] == "suppressed"
    assert wape(result.to_array()[hidden], truth[hidden]) < 0.9 * wape(even[hidden], truth[hidden])


def test_no_error_is_stated_between_figures_that_cannot_show_the_seasons(seed):
    table = panel(np.random.default_rng(seed), steps=13)
    labels = {"town": towns(len(table)), "trade": TRADES, "year": 2000 + np.arange(13)}
    every_fourth = mtc.complete(long(np.where(np.arange(13) % 4, np.nan, table), **labels))
    assert every_fourth.diagnostics["estimated_pof"] is None
    assert "Seasons and noise" in every_fourth.summary()


def test_small_counts_that_were_rounded_at_random_are_not_refused(seed):
    rng = np.random.default_rng(seed)
    truth, labels = rng.poisson(1, (25, len(TRADES), 12)), {"town": towns(25), "year": YEARS}
    cells, totals = (3 * np.floor(x / 3 + rng.random(x.shape)) for x in (truth, truth.sum(1)))
    cells = long(cells, town=towns(25), trade=TRADES, year=YEARS).sample(frac=0.9, random_state=0)
    result = mtc.complete(cells, long(totals, **labels), method="raking")
    assert "were rounded" in result.summary()
