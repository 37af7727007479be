from dataclasses import replace

import numpy as np
import pytest

from mtc.core.cells import everything
from mtc.core.views import Aggregation, View
from mtc.methods import registry
from mtc.methods.contract import Options
from mtc.methods.reconciliation import reconcile
from mtc.methods.reconciliation.conditioning import condition
from mtc.methods.reconciliation.constraints import Constraints


def rake(problem):
    return registry.fit("raking", problem, Options())


def sums(view, table):
    for each in view.aggregations:
        table = each.sum(table.astype(float), each.mode)
    return table


def assert_consistent(case, problem, fit):
    table = case.completed(fit).values
    np.testing.assert_array_equal(table[case.mask], case.table[case.mask])
    for view in problem.views:
        given = ~np.isnan(view.totals)
        scale = np.abs(view.totals[given]).mean() * (case.table.min() < 0)
        np.testing.assert_allclose(sums(view, table)[given], view.totals[given], 1e-4, 1e-4 * scale)
    assert table.min() >= 0 or case.table.min() < 0
    assert fit.diagnostics["max_total_error"] < 1e-4 and not fit.conflicts


@pytest.mark.parametrize("shape", [(12, 4, 21), (8, 3, 2, 14)])
def test_raking_is_iterative_proportional_fitting(make_case, shape):
    case = make_case(shape, noise=0.3, fraction=0.1)
    given, free = case.table * case.mask, 1.0 * ~case.mask
    for view in case.problem.views * 300:
        (each,) = view.aggregations
        ratio = (view.values - sums(view, given)) / np.maximum(sums(view, free), 1e-30)
        free *= ratio.take(each.groups, each.mode)
    np.testing.assert_allclose(case.completed(rake(case.problem)).values, given + free, rtol=1e-3)


@pytest.mark.parametrize("method", ["raking", "auto", "mtc"])
@pytest.mark.parametrize("seed", range(6))
def test_cells_are_kept_and_totals_met(make_case, method, seed):
    rng = np.random.default_rng(seed)
    shape = (12, 3, 20) if seed % 2 else (8, 2, 3, 16)
    table = rng.poisson(rng.lognormal(-1, 1.5, shape)) - (seed >= 4) * 0.7
    case = make_case(table=table, fraction=rng.uniform(0.05, 0.7), seed=seed)
    weekly = case.problem.views[1].values
    problem = case.with_view(1, np.where(rng.random(weekly.shape) < 0.2, np.nan, weekly))
    options = Options(rank=2, max_iter=5, tol=0, reconcile=True)
    assert_consistent(case, problem, registry.fit(method, problem, options))


@pytest.mark.parametrize("method", ["raking", "auto"])
def test_crossed_groupings_means_and_a_summed_out_mode(make_case, method):
    case = make_case(noise=0.3)
    crossed = Aggregation("kind", 0, np.arange(3), np.arange(24) % 4 - 1)  # some are in no group
    whole = Aggregation("all", 1, np.arange(1), np.zeros(9, int))
    means = View("means", (whole,), case.table.mean(1, keepdims=True), mean=True)
    views = (*case.problem.views, case.truth.view("kind", [crossed]), means)
    problem = replace(case.problem, views=views)
    assert_consistent(case, problem, registry.fit(method, problem, Options()))


def test_a_wrong_total_is_named_and_harms_only_its_neighbours(make_case):
    case = make_case(noise=0.3, fraction=0.1)
    weekly = case.problem.views[1].values.copy()
    weekly[5, 2, 1] *= 3
    fit = rake(case.with_view(1, weekly))
    named = {"m0": "5", "m1": "2", "week": "1"}
    (conflict,) = [each for each in fit.conflicts if each.labels == named]
    assert conflict.published / 3 < conflict.completed < conflict.published
    changed = ~np.isclose(
        *(case.completed(each).values for each in (fit, rake(case.problem))), 1e-4
    )
    assert changed.any() and changed.sum() == changed[:, 2, 7:14].sum()


def test_a_total_below_its_observed_cells_leaves_no_negative_cell(make_case):
    case = make_case(fraction=0.6)
    fit = rake(case.with_view(0, case.problem.views[0].values / 10))
    table = case.completed(fit).values
    assert table.min() >= 0 and fit.diagnostics["n_conflicts"] > 100
    np.testing.assert_array_equal(table[case.mask], case.table[case.mask])


def test_the_size_of_blocks_changes_nothing(make_case, monkeypatch):
    case = make_case(noise=0.3)
    whole = case.completed(rake(case.problem)).values
    monkeypatch.setattr(reconcile, "BLOCK_CELLS", 50)
    fit = rake(case.problem)
    assert len(list(fit.estimate.blocks())) > 50
    np.testing.assert_allclose(case.completed(fit).values, whole, rtol=1e-6)


def test_even_split_shares_out_what_each_period_leaves(make_case):
    case = make_case(fraction=0.2)
    view = case.problem.views[1]
    share = (view.values - sums(view, case.table * case.mask)) / sums(view, ~case.mask).clip(1)
    found = case.completed(registry.fit("even-split", case.problem, Options())).values
    np.testing.assert_allclose(found, np.where(case.mask, case.table, share.repeat(7, 2)), 1e-4)


def test_the_totals_are_met_from_any_start(make_case):
    for seed in range(150):
        rng, shape = np.random.default_rng(seed), (24, 10, 28)
        table = rng.poisson(rng.lognormal(rng.uniform(-4, 2), rng.uniform(1, 3.5), shape))
        problem = make_case(table=table, fraction=rng.uniform(0, 0.5), seed=seed).problem
        block = Constraints(problem, everything(shape))
        raked = block.dense(condition(block, rng.lognormal(0, 5, len(block.cells))).values)
        for view in problem.views:
            np.testing.assert_allclose(sums(view, raked), view.values, rtol=1e-4)


def test_the_totals_are_met_even_if_the_model_is_sure_of_a_wrong_value(make_case):
    case, rng = make_case((8, 2, 14), fraction=0.2), np.random.default_rng(0)
    block = Constraints(case.problem, everything(case.table.shape))
    variance = np.where(rng.random(len(block.cells)) < 0.8, 1e-30, 1.0)
    found = block.dense(condition(block, np.ones(len(variance)), variance).values)
    for view in case.problem.views:
        np.testing.assert_allclose(sums(view, found), view.values, rtol=1e-4)
