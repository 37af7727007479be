import numpy as np
import pytest

from mtc.core.cells import Cells, everything
from mtc.core.estimate import Block, CPModel, Dense, assemble
from mtc.forecast.backtest import (
    FORECASTERS,
    Forecast,
    forecast,
    forecast_all,
    hold_back,
    score_forecast,
)
from mtc.forecast.extrapolation import extend_factor
from mtc.methods.contract import Fit
from mtc.runtime.errors import InputError, MethodNotApplicable

DAYS = np.arange(49)


def values(estimate):
    return assemble(everything(estimate.shape), estimate.blocks()).values


def without_factors(array):
    return Fit(Dense(Block((), array)))


@pytest.fixture
def weekly():
    """A model with a weekly rhythm on a slow rise."""
    rng = np.random.default_rng(0)
    time = np.column_stack([2 + np.sin(2 * np.pi * DAYS / 7), 1 + DAYS / 200])
    return CPModel((rng.random((5, 2)), rng.random((4, 2)), time))


@pytest.mark.parametrize("time", [0, 1, 2])
def test_holding_back_cuts_the_last_steps(array, tensor_of, time):
    truth = tensor_of(array, time)
    expected = np.split(array, [-4], axis=time)
    labels = np.split(truth.modes[time].labels, [-4])
    for part, cells, dates in zip(hold_back(truth, 4), expected, labels, strict=True):
        np.testing.assert_array_equal(part.block(everything(part.shape)), cells)
        np.testing.assert_array_equal(part.modes[time].labels, dates)


@pytest.mark.parametrize("horizon", [-1, 2.5, "7", True, 28, 10**6])
def test_an_impossible_horizon_is_refused(tensor_of, horizon):
    with pytest.raises(InputError, match="'horizon'"):
        hold_back(tensor_of(np.ones((2, 2, 30))), horizon)


@pytest.mark.parametrize("time", [0, 2])
def test_the_plain_forecasters_follow_their_definitions(tensor_of, time):
    past = np.random.default_rng(0).normal(size=(30, 3, 2))
    array = np.moveaxis(past, 0, time)
    truth = tensor_of(array, time)
    week = np.arange(10) % 7
    expected = {
        "last-value": past[[-1] * 10],
        "seasonal-naive": past[-7:][week],
        "seasonal-mean": past[-21:].reshape(3, 7, 3, 2).mean(axis=0)[week],
    }
    for name, steps in expected.items():
        ahead = forecast(without_factors(array), truth.modes, 10, name)
        np.testing.assert_allclose(values(ahead.estimate), np.moveaxis(steps, 0, time), atol=1e-6)
        dates = truth.modes[time].labels[-1] + np.arange(1, 11).astype("m8[D]")
        np.testing.assert_array_equal(ahead.modes[time].labels, dates)


def test_observed_cells_replace_their_estimates_as_history(weekly, tensor_of):
    observed = Cells(
        weekly.shape, np.ravel_multi_index([[1], [2], [48]], weekly.shape), np.array([100.0])
    )
    modes = tensor_of(values(weekly)).modes
    ahead = forecast(Fit(weekly, weekly), modes, 1, "last-value", observed=observed)
    expected = values(weekly)[:, :, -1:]
    expected[1, 2] = 100
    np.testing.assert_allclose(values(ahead.estimate), expected, rtol=1e-6)


def test_gp_is_rbf_plus_white_noise():
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF, WhiteKernel

    noise = np.random.default_rng(0).normal(0, 0.1, (40, 2))
    factor = np.sin(DAYS[:40, None] / [4, 5]) * [1, 3] + noise
    plain = GaussianProcessRegressor(RBF(3.0) + WhiteKernel(0.1), normalize_y=True)
    expected = plain.fit(DAYS[:40, None], factor).predict(DAYS[40:, None])
    np.testing.assert_allclose(extend_factor(factor, 9), expected, atol=1e-3)


def test_a_periodic_kernel_finds_a_yearly_rhythm_in_a_long_history():
    weeks = np.arange(260)[:, None]
    factor = 3 + np.sin(2 * np.pi * weeks / 52) ** 3
    np.testing.assert_allclose(extend_factor(factor[:208], 52, [52]), factor[208:], atol=0.05)


def test_the_backtest_prefers_a_forecaster_that_knows_the_rhythm(weekly, tensor_of):
    past, future = hold_back(tensor_of(values(weekly)), 7)
    model = weekly.take(everything(past.shape))
    forecasts = forecast_all(Fit(model, model), past.modes, 7)
    assert list(forecasts) == [*FORECASTERS, "auto"]
    pof = {name: score_forecast(f, future)["pof_daily"].mean() for name, f in forecasts.items()}
    assert min(pof["gp-periodic"], pof["gp-series"], pof["auto"]) > 0.98
    assert max(pof["gp"], pof["last-value"]) < pof["auto"]
    chosen = forecasts["auto"]
    assert chosen.forecaster == max(chosen.backtest, key=chosen.backtest.get)


def test_the_backtest_forecasts_the_end_of_the_history_from_what_precedes_it(tensor_of):
    array = np.ones((2, 2, 20))
    array[:, :, -4:] = 4
    backtest = forecast(without_factors(array), tensor_of(array).modes, 4).backtest
    assert backtest == pytest.approx(dict.fromkeys(backtest, 0.25))


def test_an_estimate_that_beats_its_factors_is_forecast_from_its_own_series(weekly, tensor_of):
    array = values(weekly) * np.random.default_rng(1).uniform(0.5, 2, (5, 4, 1))
    ahead = forecast(Fit(Dense(Block((), array)), weekly), tensor_of(array).modes, 7)
    assert ahead.forecaster not in ("gp", "gp-periodic")


@pytest.mark.parametrize("shift", [0, -1])
def test_a_forecast_goes_negative_only_if_the_history_does(tensor_of, shift):
    falling = np.linspace(30, 0, 30)[:, None] + shift
    model = CPModel((np.ones((2, 1)), np.ones((2, 1)), falling))
    ahead = forecast(Fit(model, model), tensor_of(values(model)).modes, 3, "gp")
    assert (values(ahead.estimate).min() < 0) == (shift < 0)


@pytest.mark.parametrize("level", [0.0, 5.0])
def test_the_shortest_constant_history_stays_constant(tensor_of, level):
    model = CPModel((np.ones((2, 1)), np.ones((1, 1)), np.full((3, 1), level)))
    for ahead in forecast_all(Fit(model, model), tensor_of(values(model)).modes, 5).values():
        np.testing.assert_allclose(values(ahead.estimate), np.full((2, 1, 5), level), atol=1e-5)


def test_a_forecaster_that_cannot_run_says_why(tensor_of):
    array = np.ones((2, 2, 10))
    fit, modes = without_factors(array), tensor_of(array).modes
    for name, reason in (("gp", "no factors"), ("seasonal-naive", "to span two")):
        with pytest.raises(MethodNotApplicable, match=reason):
            forecast(fit, modes, 2, name)
    with pytest.raises(InputError, match="Did you mean 'last-value'"):
        forecast(fit, modes, 2, "last_value")
    with pytest.raises(InputError, match="at least 3 steps"):
        forecast(without_factors(array[:, :, :2]), tensor_of(array[:, :, :2]).modes, 2)


def test_daily_and_cumulative_scores_match_their_dense_definitions(array, tensor_of):
    future = tensor_of(array)
    guess = np.random.default_rng(1).uniform(0, 80, array.shape)
    scores = score_forecast(Forecast(Dense(Block((), guess)), future.modes, "test"), future)
    error, truth = np.nan_to_num(guess - array), np.nan_to_num(array)
    for name, total in (("pof_daily", np.asarray), ("pof_cumulative", lambda x: x.cumsum(2))):
        norms = [np.linalg.norm(total(each), axis=(0, 1)) for each in (error, truth)]
        np.testing.assert_allclose(scores[name], 1 - norms[0] / norms[1])
    assert scores["horizon"].tolist() == list(range(1, 31))
