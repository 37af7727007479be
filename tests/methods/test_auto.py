from dataclasses import replace

import numpy as np
import pytest

import mtc
from mtc.core.cells import everything
from mtc.core.estimate import CPModel
from mtc.core.problem import Mode, Problem
from mtc.core.views import Aggregation
from mtc.methods import registry
from mtc.methods.auto import low_rank, sampling, validation
from mtc.methods.auto.bridging import bridge_totals
from mtc.methods.auto.candidates import restrained
from mtc.methods.auto.correction import fit_reach
from mtc.methods.auto.expectation import Expectation
from mtc.methods.auto.grid import Grid
from mtc.methods.auto.learning import Learning
from mtc.methods.auto.model import Hints
from mtc.methods.contract import Options
from mtc.methods.holdout import choose_holdout
from mtc.methods.maps.infer import _by_labels
from mtc.methods.reconciliation.constraints import Constraints
from mtc.scoring.masks import Mask, observe
from mtc.scoring.metrics import score
from mtc.sources.simulated import gcss_source
from mtc.tables.reading.calendar import group_dates


def auto(problem, **options):
    return registry.fit("auto", problem, Options(**options))


@pytest.fixture(scope="module")
def searches():
    source = gcss_source(n_regions=48, n_states=4, n_symptoms=12, n_days=70)
    truth = source.tensor
    groupings = source.groupings[0], group_dates(truth.modes[2], 2, 7, "week")
    views = tuple(truth.view(each.name, [each]) for each in groupings)
    return truth, Problem(truth.modes, observe(truth, Mask(fraction=0.1)), views)


@pytest.mark.parametrize("sampled", [False, True])
def test_it_beats_raking_and_knows_its_own_error(searches, monkeypatch, sampled):
    truth, problem = searches
    if sampled:  # as for a table too large to validate on whole
        monkeypatch.setattr(validation, "MOST_CELLS", 30_000)
        monkeypatch.setattr(sampling, "BLOCK_CELLS", 8_000)
        monkeypatch.setattr(low_rank, "SAMPLE_CELLS", 20_000)
    fit, raking = auto(problem), registry.fit("raking", problem, Options())
    scores, rival = (score(each.estimate, truth, problem.observed) for each in (fit, raking))
    assert 1 - scores["pof"] < (1 if sampled else 0.97) * (1 - rival["pof"])
    slack = 2 if sampled else 1
    assert fit.diagnostics["estimated_pof"] == pytest.approx(scores["pof_hidden"], abs=0.03 * slack)
    assert scores["coverage_uncertain"] == pytest.approx(0.9, abs=0.03 * slack)


def test_an_exactly_low_rank_table_is_found(make_case):
    case = make_case((32, 16, 42), fraction=0.1)
    assert case.pof(auto(case.problem)) > 0.995


def test_intervals_hold_their_estimates(make_case):
    case = make_case(noise=0.3)
    _, values, lower, upper, *_ = case.completed(auto(case.problem))
    assert (lower >= 0).all() and (lower <= values).all() and (values <= upper).all()
    assert (lower == upper)[case.mask].all() and (lower < upper)[~case.mask].all()


def test_series_are_held_out_whole_when_they_are_missing_whole(searches):
    truth, problem = searches
    fit = auto(replace(problem, observed=observe(truth, Mask("series", 0.5))))
    assert fit.diagnostics["holdout"] == "whole county x symptom"


def test_suppressed_cells_are_not_judged_by_the_large_ones(searches):
    truth, problem = searches
    observed = observe(truth, Mask("suppressed", 0.5))
    fit, hidden = auto(replace(problem, observed=observed)), np.isnan(observed.to_dense(np.nan))
    table = truth.cells.to_dense(0)
    errors = fit.estimate.block(everything(table.shape)).values - table
    pof = 1 - np.linalg.norm(errors[hidden]) / np.linalg.norm(table[hidden])
    assert fit.diagnostics["estimated_pof"] == pytest.approx(pof, abs=0.08)
    assert "suppressed" in fit.diagnostics["notes"][0]


def test_with_no_observed_cell_the_error_is_measured_on_the_totals(make_case):
    counts = np.random.default_rng(0).poisson(make_case(noise=0.1).table)
    case = make_case(fraction=0, table=counts)
    fit = auto(case.problem)
    assert fit.diagnostics["estimated_pof"] == pytest.approx(case.pof(fit), abs=0.08)
    assert 0.8 < score(fit.estimate, case.truth, case.problem.observed)["coverage"] < 0.995
    assert case.pof(fit) > 0.7 and fit.diagnostics["max_total_error"] < 1e-4


@pytest.mark.parametrize("views", [(), (0,), (-1,)])
@pytest.mark.parametrize("known", [True, False])
def test_it_copes_with_fewer_views(make_case, views, known):
    case = make_case(noise=0.1, views=views)
    assert case.pof(auto(case.problem if known else case.unknown)) > 0.85


@pytest.mark.parametrize("seed", range(3))
def test_unknown_maps_are_recovered(make_case, seed):
    case = make_case((40, 9, 31), noise=0.3, fraction=0.05, seed=seed)
    fit = auto(case.unknown)
    found = {each.name: each for each in fit.recovered}
    for each in case.problem.aggregations:
        np.testing.assert_array_equal(found[each.name].groups, each.groups)
        assert found[each.name].identified and found[each.name].used
    assert fit.diagnostics["max_total_error"] < 1e-4


def test_a_map_that_the_data_cannot_tell_is_said_to_be_unidentified(make_case):
    table = np.ones((24, 1, 1)) * np.random.default_rng(0).random((5, 28))
    fit = auto(make_case(table=table).unknown)
    assert not next(each for each in fit.recovered if each.name == "state").identified


def test_recovery_can_be_switched_off(make_case):
    case = make_case(noise=0.1)
    fit = auto(case.unknown, recover_maps=False)
    assert not fit.recovered and case.pof(fit) > 0.85


def test_labels_that_swing_more_than_their_totals_are_found(make_case):
    rng = np.random.default_rng(0)
    swings = rng.normal(0, 0.25, (1, 12, 56)) * rng.uniform(0, 2, (24, 1, 1))
    case = make_case(table=rng.lognormal(3, 0.5, (24, 12, 1)) * np.exp(swings), fraction=0.1)
    fit = auto(case.problem)
    assert 1 - case.pof(fit) < 0.5 * (1 - case.pof(registry.fit("raking", case.problem, Options())))


@pytest.mark.parametrize("method", ["auto", "mtc-exact"])
def test_a_handful_of_cells_gives_no_wild_estimate(make_case, method):
    case = make_case(noise=0.1, fraction=0.002, views=())
    assert case.pof(registry.fit(method, case.problem, Options(tol=0))) > 0


def test_a_blank_total_does_not_keep_recovered_maps_from_binding(make_case):
    case = make_case(noise=0.2)
    values = case.problem.views[0].values.copy()
    values[1, 2, 3] = np.nan
    fit = auto(case.with_view(0, values).with_maps({"state": None, "week": None}))
    assert not fit.diagnostics["guiding_views"] and fit.diagnostics["max_total_error"] < 1e-4


def test_a_view_that_ends_early_identifies_no_runs(make_case):
    case = make_case(noise=0.2)
    values = case.problem.views[0].values.copy()
    values[..., 16:] = np.nan
    (week,) = auto(case.with_view(0, values).with_maps({"week": None})).recovered
    np.testing.assert_array_equal(week.groups, np.arange(28) // 7)
    assert not week.identified


@pytest.mark.parametrize("named_by", [0, 6], ids=["first day", "last day"])
def test_dated_periods_are_guessed_from_their_dates(named_by):
    days = np.datetime64("2020-01-06") + np.arange(42)
    weeks = Aggregation("week", 0, days[named_by::7])
    guess = _by_labels(Mode("date", days[:28], ordered=True), weeks)
    np.testing.assert_array_equal(guess.groups, np.arange(28) // 7)


def test_a_huge_series_does_not_spoil_the_small_ones(make_case):
    table = make_case(noise=0.1, seed=10).table.copy()
    table[:, 0] = 1e5 * make_case(noise=0.02, seed=1).table[:, 0]
    case = make_case(table=table, seed=1)
    fits = auto(case.problem), registry.fit("raking", case.problem, Options())
    ours, plain = (np.linalg.norm((case.completed(fit).values - table)[:, 1:]) for fit in fits)
    assert ours < 1.2 * plain


def late_reporters(seed):
    """Weekly counts by sex and country. Half the countries begin late, and so do their totals."""
    rng, weeks = np.random.default_rng(seed), np.arange(200)
    drift = rng.normal(0, 0.012, (60, 200)).cumsum(1)
    table = rng.lognormal(6, 0.3, (60, 1)) * np.exp(drift + 0.3 * np.cos(weeks * np.pi / 26))
    table = rng.poisson([table, table]).astype(float)
    hidden = weeks < rng.integers(30, 70, (60, 1)) * (rng.random((60, 1)) < 0.5)
    return table, np.broadcast_to(hidden, table.shape)


@pytest.mark.parametrize("totals", [False, True])
def test_long_gaps_are_not_judged_by_cells_with_neighbours_and_totals(totals):
    table, hidden = late_reporters(0)
    observed = np.where(hidden, np.nan, table)
    views = [(observed.sum(0, keepdims=True), {0: None})] * totals
    result = mtc.complete_array(observed, views, ordered=[2])
    found, truth = result.to_frame()[hidden.ravel()], table[hidden]
    pof = 1 - np.linalg.norm(found["value"] - truth) / np.linalg.norm(truth)
    assert result.diagnostics["holdout"].startswith("runs of about")
    assert result.diagnostics["estimated_pof"] == pytest.approx(pof, abs=0.04)
    assert np.mean((found["lower"] <= truth) & (truth <= found["upper"])) > 0.8
    assert pof > 0.88  # a flat line, which misses the seasons, has under 0.8


def test_a_trailing_window_is_not_taken_for_suppression(searches):
    truth, problem = searches
    problem = replace(problem, observed=observe(truth, Mask("trailing", 0.85)))
    fit = auto(problem)
    pof = score(fit.estimate, truth, problem.observed)["pof_hidden"]
    assert fit.diagnostics["estimated_pof"] == pytest.approx(pof, abs=0.06)
    assert not fit.diagnostics["notes"]


def test_blank_totals_are_bridged_along_the_course_of_the_other_series():
    rates = np.outer(np.arange(1.0, 41), [1, 5, 2, 8, 3, 1])
    gappy = rates.copy()
    gappy[0, :2] = gappy[1, 3] = gappy[2] = np.nan
    found = bridge_totals(gappy, 1, signed=False)
    np.testing.assert_allclose(found[:2], rates[:2], 0.08)  # the course is shrunk a little
    assert np.isnan(found[2]).all()
    line = bridge_totals(np.array([np.nan, -2, np.nan, 4]), 0, signed=True)
    np.testing.assert_array_equal(line, [-2, -2, 1, 4])


def test_totals_that_contradict_each_other_are_treated_as_noisy(make_case):
    case, rng = make_case(noise=0.02), np.random.default_rng(0)
    noisy = [
        replace(view, values=view.values * rng.lognormal(0, 0.2, view.values.shape))
        for view in case.problem.views
    ]
    fit = auto(replace(case.problem, views=tuple(noisy)))
    assert "treated as noisy" in fit.diagnostics["notes"][0]
    raked = registry.fit("raking", replace(case.problem, views=tuple(noisy)), Options())
    assert 1 - case.pof(fit) < 0.7 * (1 - case.pof(raked))


def test_a_small_series_takes_no_correction_that_did_not_help_it():
    decade, changes = np.array([0, 0, 3, 3, 4, 4]), np.ones(6)
    reach = fit_reach(decade, np.array([-1, -1, -1, -1, 0.5, 0.5]), changes, np.ones(6))
    np.testing.assert_allclose(reach[[0, 3, 4]], [1, 0, 0.5])


def test_a_blank_total_is_not_filled_with_the_mean_of_the_table(make_case):
    case = make_case(noise=0.05, fraction=0, views=(-1,))
    weekly = case.problem.views[0].values.copy()
    weekly[::2, :, 2] = np.nan
    blank = case.pof(auto(case.with_view(0, weekly)))
    assert blank > case.pof(auto(case.problem)) - 0.01


def test_slopes_alone_find_how_much_each_label_swings(make_case):
    rng = np.random.default_rng(0)
    swings = rng.normal(0, 0.25, (1, 12, 56)) * rng.uniform(0, 2, (24, 1, 1))
    case = make_case(table=rng.lognormal(3, 0.5, (24, 12, 1)) * np.exp(swings), fraction=0.1)
    problem, flat = case.problem, Expectation(1.0)
    model = Learning(problem, flat, Hints(), choose_holdout(problem, rng).inner).model
    block = Constraints(problem, everything(problem.shape))
    shares = flat.shares(block)
    fitted = model.mean(Grid(block, problem.shape), shares)[0].reshape(problem.shape)
    assert np.linalg.norm(fitted - case.table) < 0.7 * np.linalg.norm(shares.raked - case.table)


def test_the_low_rank_model_is_held_back_in_a_series_that_it_misses_widely(make_case):
    case = make_case((8, 2, 14))
    block = Constraints(case.problem, everything(case.table.shape))
    model = CPModel((np.ones((8, 1)), np.array([[1.2], [11]]), np.ones((14, 1))))
    found = restrained(block, model, np.ones(block.shape, np.float32))
    np.testing.assert_allclose(found[0, :, 0], [1.2, 1 + 10 / 20**2], 1e-5)
