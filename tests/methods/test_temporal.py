"""Totals of a series, brought down to finer steps."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import mtc
from mtc.runtime.errors import MethodNotApplicable

STEPS, PERIODS = 46, 11  # two steps lie past the last total
GROUPS = np.where(np.arange(STEPS) < 4 * PERIODS, np.arange(STEPS) // 4, -1)
C = 1.0 * (np.arange(PERIODS)[:, None] == GROUPS)


def series(seed):
    """A quarterly series, and an indicator that shares its seasons."""
    rng = np.random.default_rng(seed)
    indicator = np.exp(rng.normal(0.02, 0.05, STEPS).cumsum()) * np.resize([9, 12, 14, 8], STEPS)
    return 5 * indicator * np.exp(rng.normal(0, 0.01, STEPS).cumsum()), indicator


def brought_down(totals, method, groups=GROUPS, **settings):
    blank = np.full((*totals.shape[:-1], len(groups)), np.nan)
    result = mtc.complete_array(
        blank, [(totals, {-1: groups})], ordered=[-1], method=method, **settings
    )
    return result.to_array()


def dense_denton(totals, indicator):
    change = np.diff(np.eye(STEPS), axis=0) / indicator
    system = np.block([[change.T @ change, C.T], [C, np.zeros((PERIODS, PERIODS))]])
    return np.linalg.solve(system, np.append(np.zeros(STEPS), totals))[:STEPS]


def dense_chow_lin(totals, indicator):
    design = np.column_stack([np.ones(STEPS), indicator])

    def fit(rho):
        v = rho ** np.abs(np.subtract.outer(np.arange(STEPS), np.arange(STEPS)))
        inverse, x = np.linalg.inv(C @ v @ C.T), C @ design
        beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ totals)
        left = totals - x @ beta
        cost = PERIODS * np.log(left @ inverse @ left) - np.linalg.slogdet(inverse)[1]
        return cost, design @ beta + v @ C.T @ inverse @ left

    near = min(np.linspace(0, 0.999, 200), key=lambda rho: fit(rho)[0])
    around = max(near - 0.01, 0), min(near + 0.01, 0.999)
    return fit(minimize_scalar(lambda rho: fit(rho)[0], bounds=around).x)[1]


@pytest.mark.parametrize(
    ("method", "twin"), [("denton", dense_denton), ("chow-lin", dense_chow_lin)]
)
def test_each_series_of_a_table_follows_the_dense_formula(method, twin):
    truths, indicators = np.array([series(seed) for seed in range(4)]).transpose(1, 0, 2)
    found = brought_down(truths @ C.T, method, indicator=indicators)
    expected = [twin(C @ truth, each) for truth, each in zip(truths, indicators, strict=True)]
    np.testing.assert_allclose(found, expected, 2e-4)


def test_denton_without_an_indicator_is_the_smoothest_path():
    totals = C @ series(0)[0]
    np.testing.assert_allclose(brought_down(totals, "denton"), dense_denton(totals, 1), 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_auto_is_as_good_as_the_classics_and_carries_on_past_the_last_total(seed):
    truth, indicator = series(seed)
    ours, *classics = (
        brought_down(C @ truth, method, indicator=indicator)
        for method in ("auto", "denton", "chow-lin")
    )
    assert np.linalg.norm(ours - truth) < 1.1 * min(np.linalg.norm(classics - truth, axis=1))
    np.testing.assert_allclose(ours[-2:], truth[-2:], 0.05)


def test_auto_has_no_jump_at_the_edge_of_a_period():
    rising = np.linspace(100, 300, 48)
    found = brought_down(rising.reshape(4, 12).sum(1), "auto", np.arange(48) // 12)
    assert np.abs(np.diff(found)).max() < 1.5 * np.diff(rising).max()


def test_auto_does_not_go_negative_where_the_classics_do():
    totals, groups = np.array([900.0, 800, 20, 1, 0, 2, 700]), np.arange(28) // 4
    assert brought_down(totals, "denton", groups).min() < 0
    found = brought_down(totals, "auto", groups)
    assert found.min() >= 0
    np.testing.assert_allclose(found.reshape(7, 4).sum(1), totals, atol=1e-7)


@pytest.mark.parametrize("method", ["auto", "denton", "chow-lin"])
@pytest.mark.parametrize("how", ["sum", "mean"])
def test_a_single_series_of_sums_or_means_is_a_table(method, how):
    years = pd.DataFrame({"year": range(2015, 2020), "output": [40, 48, 52, 60, 58]})
    quarters = pd.period_range("2015Q1", "2019Q4", freq="Q")
    related = pd.DataFrame({"quarter": quarters.astype(str), "exports": np.linspace(5, 8, 20)})
    means = [0] * (how == "mean")
    found = mtc.complete(None, [years], indicator=related, method=method, means=means).to_frame()
    assert found["quarter"].tolist() == related["quarter"].tolist()
    np.testing.assert_allclose(found.groupby(quarters.year)["output"].agg(how), years["output"])


def test_the_classics_need_totals_over_time():
    with pytest.raises(MethodNotApplicable, match="totals over time"):
        mtc.complete_array(np.full((2, 3), np.nan), [([[1, 2, 3]], {0: None})], method="denton")
