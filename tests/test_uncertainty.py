"""Uncertainty that can be carried forward: sums, plausible tables and forecasts."""

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import map_coordinates

import mtc
from mtc.methods.reconciliation import reconcile
from mtc.methods.uncertainty import sums as adding
from mtc.methods.uncertainty.quantiles import interpolated
from mtc.runtime.errors import InputError

SHAPE = 48, 8, 42
STATES = np.arange(SHAPE[0]) // 12


def visits(seed=0, days=SHAPE[2]):
    """Counts whose errors go together: each series has a level of its own."""
    rng = np.random.default_rng(seed)
    level = rng.lognormal(2.5, 0.7, (SHAPE[0], 1, 1)) * rng.lognormal(0, 0.3, (*SHAPE[:2], 1))
    return rng.poisson(level * (1 + 0.3 * np.sin(np.arange(days) * 2 * np.pi / 7))).astype(float)


def by_state(table):
    return table.reshape(4, -1, *table.shape[1:]).sum(1)


def completed(table, hidden, **settings):
    observed, views = np.where(hidden, np.nan, table), [(by_state(table), {0: STATES})]
    return mtc.complete_array(observed, views, ordered=[2], **settings)


def held(frame, truth, among=True):
    truth = np.ravel(truth)
    inside = (frame["lower"] <= truth + 1e-9) & (truth - 1e-9 <= frame["upper"])
    return inside[(frame["lower"] < frame["upper"]) & among].mean()


@pytest.fixture(autouse=True)
def fewer_draws(monkeypatch):
    monkeypatch.setattr(adding, "MOST_DRAWS", 99)


@pytest.fixture(scope="module", params=["sample", "withheld"])
def case(request):
    table = visits()
    if request.param == "sample":
        return table, completed(table, np.random.default_rng(1).random(SHAPE) < 0.9)
    return table, completed(table, (table >= 1) & (table <= 9), withheld=(1, 9))


@pytest.mark.parametrize("axis", [1, 2])
def test_intervals_of_sums_hold_the_true_sums(case, axis):
    table, result = case
    by = [f"axis{other}" for other in range(3) if other != axis]
    sums = result.sum(by)
    assert list(sums) == [*by, "value", "lower", "upper"]
    np.testing.assert_allclose(sums["value"], result.to_array().sum(axis).ravel())
    assert 0.8 <= held(sums, table.sum(axis)) <= 0.97
    cells = result.to_frame()
    assert (sums["upper"] - sums["lower"]).sum() < 0.8 * (cells["upper"] - cells["lower"]).sum()


def test_a_sum_that_is_a_published_total_has_no_interval(case):
    table, result = case
    for by, truth in ((["view0_axis0", "axis1", "axis2"], by_state(table)), ([], table.sum())):
        sums = result.sum(by)
        np.testing.assert_allclose(sums["value"], np.ravel(truth))
        assert (sums["lower"] == sums["value"]).all() and (sums["upper"] == sums["value"]).all()


def test_draws_meet_the_totals_and_agree_with_the_intervals(case):
    table, result = case
    cells, draws = result.to_frame(), list(result.draws(4))
    assert list(draws[0]) == list(cells) and not draws[0].equals(draws[1])
    for draw in draws:
        values = draw["value"].to_numpy().reshape(SHAPE)
        np.testing.assert_allclose(by_state(values), by_state(table), 1e-8)
        assert (draw["value"] == cells["value"])[cells["observed"]].all()
        assert 0.8 <= held(cells, values) <= 0.96
    pd.testing.assert_frame_equal(next(result.draws(1)), draws[0])
    assert not next(result.draws(1, random_state=1)).equals(draws[0])


def test_a_loaded_result_does_all_that_a_fresh_one_does(case, tmp_path):
    fresh = case[1]
    fresh.save(tmp_path / "result.mtc")
    loaded = mtc.load(tmp_path / "result.mtc")
    for ask in (
        lambda result: result.to_frame(basis=True),
        lambda result: result.sum("axis0"),
        lambda result: next(result.draws(1)),
        lambda result: result.forecast(7, level=0.9),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(fresh))


def test_a_part_of_a_draw_is_that_part_of_the_whole_draw(monkeypatch):
    monkeypatch.setattr(reconcile, "BLOCK_CELLS", 1000)
    result = completed(visits(), np.random.default_rng(1).random(SHAPE) < 0.5)
    whole, part = (next(result.draws(1, where=where)) for where in (None, {"axis0": [30]}))
    np.testing.assert_array_equal(part["value"], whole["value"][whole["axis0"] == 30])


def test_draws_of_whole_numbers_are_whole():
    table = visits()[:, :2, :7]
    result = completed(table, (table >= 1) & (table <= 9), withheld=(1, 9), whole=True)
    values = next(result.draws(1))["value"].to_numpy().reshape(table.shape)
    assert (values == values.round()).all() and (by_state(values) == by_state(table)).all()


def test_a_method_with_no_uncertainty_gives_sums_but_no_draws():
    result = completed(visits(), np.random.default_rng(1).random(SHAPE) < 0.5, method="raking")
    assert list(result.sum("axis0")) == ["axis0", "value"]
    with pytest.raises(InputError, match="'raking' has none"):
        result.draws(1)


@pytest.mark.parametrize("share", [0.02, 0.9])
def test_forecast_intervals_allow_for_a_history_that_was_estimated(share):
    table = visits(days=49)
    result = completed(table[..., :42], np.random.default_rng(1).random(SHAPE) < share)
    assert 0.83 <= held(result.forecast(7, level=0.9), table[..., 42:]) <= 0.96
    assert "lower" not in result.forecast(7)


def test_the_error_of_a_place_that_is_withheld_throughout_does_not_cancel_over_time():
    rng = np.random.default_rng(0)
    table = rng.poisson(rng.lognormal(3, 0.5, (200, 1)), (200, 20)).astype(float)
    observed = np.where(np.arange(200)[:, None] % 2, table, np.nan)
    sums = mtc.complete_array(observed, withheld=(0, 500), ordered=[1]).sum("axis0")
    assert held(sums, table.sum(1)) > 0.8


def test_tabulated_quantiles_are_interpolated_as_scipy_does():
    rng = np.random.default_rng(0)
    for table in (rng.random((5, 4, 3)), rng.random((5, 4, 1))):
        places = [np.append(rng.random(50), [0, 1]) * (size - 1) for size in table.shape]
        expected = map_coordinates(table, places, order=1, mode="nearest")
        np.testing.assert_allclose(interpolated(table, *places), expected)
