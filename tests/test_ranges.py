"""Withheld cells, as a user meets them. Every table here is invented."""

import numpy as np
import pandas as pd
import pytest

import mtc
from mtc.runtime.errors import DataWarning, InputError

SHOPS = "town,trade,staff\nOban,bakers,{}\nOban,smiths,\nWick,bakers,48\nWick,smiths,131\n"
STAFF = "town,staff\nOban,200\nWick,179\n"


def cells(result, **settings):
    frame = result.to_frame(basis=True, **settings)
    return frame.set_index([mode.name for mode in result.problem.modes])


def counts(seed=0, shape=(60, 4, 12), dispersion=0.05):
    """Places of very unequal size, so that many counts are small."""
    rng = np.random.default_rng(seed)
    mean = rng.lognormal(1.6, 1.2, (shape[0], 1, 1)) * rng.lognormal(0, 0.5, (shape[1], 1))
    mean = mean * np.linspace(0.7, 1.3, shape[2])
    return rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, shape)).astype(float)


def publish(table, hidden, over=(0,), **settings):
    views = [(table.sum(axis, keepdims=True), {axis: None}) for axis in over]
    return mtc.complete_array(np.where(hidden, np.nan, table), views, ordered=[2], **settings)


def rmse(result, table, hidden):
    return np.sqrt(np.mean((result.to_array() - table)[hidden] ** 2))


@pytest.mark.parametrize(
    ("written", "low", "high"),
    [
        ("<11", 0, 10), ("< 11", 0, 10), ("≤10", 0, 10), ("<=10", 0, 10), ("n<5", 0, 4),
        ("1-4", 1, 4), ("1–4", 1, 4), ("1 to 4", 1, 4), ("20-99", 20, 99), (">95", 96, 200),
        ("≥95", 95, 200),
    ],
)  # fmt: skip
def test_a_value_carries_its_own_range(save, written, low, high):
    tables = save(SHOPS.format(written)), [save(STAFF, "staff.csv")]
    proven = cells(mtc.complete(*tables, level=1)).loc["Oban"]
    assert proven[["lower", "upper"]].to_numpy().tolist() == [[low, high], [200 - high, 200 - low]]
    found = cells(mtc.complete(*tables)).loc["Oban"]
    assert found["staff"].sum() == pytest.approx(200)
    bakers = found.loc["bakers"]
    assert low <= bakers["lower"] <= bakers["staff"] <= bakers["upper"] <= high


def test_a_bound_holds_with_no_totals_however_large_the_neighbours(save):
    rows = [f"{town},{year},{900 + year % 7}" for town in "ABC" for year in range(2001, 2009)]
    rows[5], rows[11] = "A,2006,<11", "B,2004,<11"
    found = cells(mtc.complete(save("\n".join(["town,year,cases", *rows]))))
    hidden = found[~found["observed"]]
    assert len(hidden) == 2 and (hidden["upper"] <= 10).all() and (hidden["cases"] <= 10).all()
    assert (hidden["basis"] == "estimated").all()


def test_markers_have_their_own_ranges_in_the_value_or_in_a_flag(save):
    marked = "town,trade,staff\nOban,bakers,A\nOban,smiths,B\nWick,bakers,48\nWick,smiths,131\n"
    flagged = (
        "town,trade,size,staff\nOban,bakers,A,0\nOban,smiths,B,0\nWick,bakers,,48\n"
        "Wick,smiths,,131\n"
    )
    settings = {"withheld": {"A": (0, 19), "B": (100, 190)}, "level": 1}
    for text, flag in ((marked, None), (flagged, "size")):
        found = cells(mtc.complete(save(text), [save(STAFF, "staff.csv")], flag=flag, **settings))
        bounds = found.loc["Oban", ["lower", "upper"]].to_numpy().tolist()
        assert bounds == [[10, 19], [181, 190]] and found["observed"].sum() == 2


def test_a_total_may_be_a_range(save):
    shops = save("town,trade,staff\nOban,bakers,3\nOban,smiths,\nWick,bakers,48\nWick,smiths,131\n")
    found = cells(mtc.complete(shops, [save("town,staff\nOban,<10\nWick,179\n", "t.csv")], level=1))
    smiths = found.loc["Oban", "smiths"]
    assert (smiths["lower"], smiths["upper"]) == (0, 6) and 0 < smiths["staff"] <= 6


def test_rounded_totals_bind_only_as_closely_as_the_rounding(save):
    shops = save(
        "town,trade,staff\nOban,bakers,*\nOban,smiths,40\nWick,bakers,15\nWick,smiths,15\n"
    )
    tables = shops, [save("town,staff\nOban,40\nWick,35\n", "t.csv")]
    assert mtc.complete(*tables, withheld={"*": (1, 7)}).diagnostics["n_conflicts"] == 2
    result = mtc.complete(*tables, withheld={"*": (1, 7)}, rounded=5)
    assert not result.diagnostics["conflicts"] and "rounding to 5" in result.summary()
    assert 1 <= cells(result).loc[("Oban", "bakers"), "staff"] <= 5


def test_ranges_and_totals_that_cannot_both_hold_are_named(save):
    shops = save(SHOPS.format("<5").replace("smiths,\n", "smiths,<5\n"))
    result = mtc.complete(shops, [save(STAFF, "staff.csv")], method="raking")
    (conflict,) = result.diagnostics["conflicts"]
    assert conflict["labels"] == {"town": "Oban"} and conflict["published"] == 200
    assert "town Oban" in result.summary() and cells(result).loc["Oban", "staff"].max() <= 4


def test_auto_lets_cells_lie_above_a_range_that_the_totals_refute(save):
    shops = save(SHOPS.format("<5").replace("smiths,\n", "smiths,<5\n"))
    with pytest.warns(DataWarning, match="complementary suppression"):
        result = mtc.complete(shops, [save(STAFF, "staff.csv")])
    found = cells(result).loc["Oban", "staff"]
    assert found.sum() == pytest.approx(200) and found.max() > 4
    assert not result.diagnostics["conflicts"]


@pytest.mark.parametrize("method", ["auto", "raking"])
def test_what_is_determined_is_exact(save, method):
    ledger = save("fund,year,paid\na,2020,\nb,2020,31000002.17\na,2021,8.05\nb,2021,\n")
    years = save("year,paid\n2020,31000009.48\n2021,64.04\n", "years.csv")
    found = cells(mtc.complete(ledger, [years], method=method))
    assert found["paid"].tolist() == [7.31, 8.05, 31000002.17, 55.99]
    assert found["basis"].tolist() == ["determined", "given", "given", "determined"]


def test_a_placeholder_is_not_taken_for_a_negative_count(save):
    shops = save(SHOPS.format("-9999")), [save(STAFF, "staff.csv")]
    with pytest.raises(InputError, match=r"-9999.*--missing"):
        mtc.complete(*shops)
    found = cells(mtc.complete(*shops, read={"missing": ["-9999"]})).loc["Oban", "staff"]
    assert found.sum() == pytest.approx(200) and found.min() > 0


def test_a_lone_negative_value_in_an_array_is_pointed_out():
    table = counts(shape=(8, 3, 6))
    table[0, 0, :2] = -1, np.nan
    with pytest.warns(DataWarning, match="write NaN"):
        mtc.complete_array(table)


@pytest.mark.parametrize("over", [(), (0,), (0, 2)])
@pytest.mark.parametrize("dispersion", [0.01, 0.3])
def test_withheld_counts_are_estimated_well_and_the_claims_are_true(over, dispersion):
    table = counts(dispersion=dispersion)
    hidden = (table >= 1) & (table <= 9)
    result = publish(table, hidden, over, withheld=(1, 9))
    error = rmse(result, table, hidden)
    assert error < 0.8 * np.sqrt(np.mean((5 - table[hidden]) ** 2))
    found, truth = result.to_frame()[hidden.ravel()], table[hidden]
    assert found["lower"].min() >= 1 and found["upper"].max() <= 9
    assert 0.87 <= np.mean((found["lower"] <= truth) & (truth <= found["upper"])) < 0.99
    assert np.mean(found["upper"] - found["lower"]) < 6
    pof = 1 - error / np.sqrt(np.mean(truth**2))
    assert result.diagnostics["estimated_pof"] == pytest.approx(pof, abs=0.08)
    for axis in over:
        np.testing.assert_allclose(result.to_array().sum(axis), table.sum(axis), 1e-9)
    assert "not published figures" in result.summary()


def test_a_withheld_cell_is_evidence_that_its_place_is_small():
    table = counts()
    table[0], table[1] = 2, 2
    table[1, :, ::2] = 12
    hidden = (table >= 1) & (table <= 9)
    found = publish(table, hidden, (), withheld=(1, 9)).to_array()
    assert found[0][hidden[0]].mean() + 1 < found[1][hidden[1]].mean()


def test_amounts_are_cut_to_their_range_by_a_continuous_law():
    rng = np.random.default_rng(0)
    table = rng.lognormal(0, 1, (50, 1, 1)) * rng.lognormal(0, 0.2, (50, 3, 10))
    hidden = table < 1
    result = publish(table, hidden, (2,), withheld=(0, 1))
    found = result.to_frame()[hidden.ravel()]
    assert rmse(result, table, hidden) < 0.5 * np.sqrt(np.mean((0.5 - table[hidden]) ** 2))
    assert np.mean((found["lower"] <= table[hidden]) & (table[hidden] <= found["upper"])) > 0.85
    assert found["upper"].max() <= 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("least", [0, 1], ids=["zeros hidden", "zeros shown"])
def test_undeclared_suppression_is_noticed(seed, least):
    table = counts(seed)
    hidden = (table >= least) & (table <= 9)
    result, even = (publish(table, hidden, method=each) for each in ("auto", "even-split"))
    assert rmse(result, table, hidden) <= rmse(even, table, hidden)
    pof = 1 - rmse(result, table, hidden) / np.sqrt(np.mean(table[hidden] ** 2))
    assert result.diagnostics["estimated_pof"] == pytest.approx(pof, abs=0.08)
    assert "look suppressed" in result.summary() and "--withheld" in result.summary()


def test_with_no_totals_the_summary_says_what_is_assumed():
    table = counts() + 20
    hidden = np.random.default_rng(0).random(table.shape) < 0.3
    assert "It is assumed that the hidden cells resemble" in publish(table, hidden, ()).summary()
    assert "It is assumed" not in publish(table, hidden).summary()


@pytest.mark.parametrize("method", ["auto", "raking", "mtc-exact"])
def test_whole_numbers_meet_totals_and_ranges(method):
    table = counts(shape=(20, 3, 6))
    hidden = (table >= 1) & (table <= 9)
    found = publish(table, hidden, (0, 2), withheld=(1, 9), whole=True, method=method).to_array()
    assert (found == found.round()).all() and 1 <= found[hidden].min() <= found[hidden].max() <= 9
    for axis in (0, 2):
        np.testing.assert_array_equal(found.sum(axis), table.sum(axis))


def test_whole_numbers_are_refused_for_amounts():
    with pytest.raises(InputError, match="not whole"):
        mtc.complete_array([[1.5, np.nan], [2, 3]], whole=True)


def test_a_factor_method_says_that_it_ignores_ranges_until_it_is_reconciled():
    table = counts(shape=(20, 3, 6))
    hidden = (table >= 1) & (table <= 9)
    settings = {"withheld": (1, 9), "method": "mtc", "rank": 2}
    assert "cannot use ranges" in publish(table, hidden, **settings).summary()
    found = publish(table, hidden, reconcile=True, **settings).to_array()
    assert 1 <= found[hidden].min() <= found[hidden].max() <= 9
    np.testing.assert_allclose(found.sum(0), table.sum(0), 1e-9)


def test_each_cell_says_what_it_rests_on():
    frame = pd.DataFrame(
        {"town": [*"aabbcc"], "year": [2020, 2021] * 3, "n": [5, None, None, None, 7, None]}
    )
    towns = pd.DataFrame({"town": [*"abc"], "n": [9, 12, None]})
    result = mtc.complete(frame, [towns])
    basis = ["given", "determined", "estimated", "estimated", "given", "extrapolated"]
    assert result.to_frame(basis=True)["basis"].tolist() == basis
    assert "basis" not in result.to_frame()
    assert result.diagnostics["basis"] == {name: basis.count(name) for name in basis}


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_the_level_applies_to_the_uncertain_cells(level):
    rng = np.random.default_rng(0)
    table = rng.lognormal(2, 1, (60, 1, 1)) * rng.lognormal(0, 0.3, (60, 6, 28))
    table[::2] = 0  # fixed by their totals, and no reason to narrow the other intervals
    hidden = rng.random(table.shape) < 0.7
    found = publish(table, hidden, (0, 2), level=level).to_frame(basis=True)
    inside = (found["lower"] <= table.ravel()) & (table.ravel() <= found["upper"])
    assert inside[found["basis"] == "estimated"].mean() == pytest.approx(level, abs=0.03)


def test_a_total_narrows_the_intervals_of_its_cells():
    table = np.random.default_rng(0).normal(100, 10, (3, 200, 20))
    hidden = np.zeros(table.shape, bool)
    hidden[:2, :, ::2] = True  # so the two hidden cells of a total err equally and oppositely
    widths = []
    for over in ((), (0,)):
        found = publish(table, hidden, over, withheld=(0, 1000)).to_frame()[hidden.ravel()]
        assert found["value"].mean() == pytest.approx(100, abs=2)  # not the range's middle
        widths.append(np.mean(found["upper"] - found["lower"]))
    assert widths[1] / widths[0] == pytest.approx(np.sqrt(0.5), abs=0.08)
