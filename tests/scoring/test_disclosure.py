"""Each disclosure rule against its definition, and what a study's methods are told under it."""

from dataclasses import asdict

import numpy as np
import pytest
from scipy import sparse

from mtc.core.views import Aggregation
from mtc.methods.contract import Options
from mtc.pipelines.masking.nodes import hide_cells
from mtc.runtime.errors import InputError
from mtc.scoring import disclosure
from mtc.scoring.masks import Mask, observe
from mtc.scoring.publishing import publish
from mtc.scoring.trial import run_trial

SMALL = {"kind": "suppressed", "withheld": (1, 4)}
FACTS = {"notes": []}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def counts(rng):
    return rng.poisson(rng.lognormal(2.5, 1.2, (12, 5, 1)), (12, 5, 8)).astype(float)


@pytest.fixture
def study(counts, tensor_of):
    """The truth, with totals over three regions and over the second mode."""
    truth = tensor_of(counts)
    regions = Aggregation("region", 0, np.arange(3), np.arange(12) // 4)
    whole = Aggregation("all", 1, np.arange(1), np.zeros(5, int))
    return truth, [truth.view(each.name, [each]) for each in (regions, whole)]


def hidden_in(problem):
    return np.isnan(problem.observed.to_dense(np.nan))


def test_the_p_percent_rule_follows_its_definition(rng):
    shares = rng.lognormal(0, 2, (300, 6)) * (rng.random((300, 6)) < 0.6)
    shares[:4] = 0
    shares[1, 0], shares[2, :3], shares[3, :3] = 5, (100, 50, 14), (15, 100, 50)
    *_, second, first = np.sort(shares).T
    unsafe = disclosure.dominated(sparse.csr_array(shares), 15)
    assert np.array_equal(unsafe, shares.sum(1) - first - second < 0.15 * first)
    assert unsafe[:4].tolist() == [False, True, True, False]


def test_simulated_contributors_add_up_to_their_own_series(counts, rng):
    series = counts.reshape(-1, 8)
    shares = disclosure.simulated_contributions(series, rng).toarray().reshape(*series.shape, -1)
    np.testing.assert_allclose(shares.sum(2), series)
    assert shares.any(1).sum(0).max() == 1


@pytest.mark.parametrize("time", [0, 2])
def test_dominance_hides_small_series_most_and_for_long(rng, tensor_of, time):
    sizes = rng.lognormal(5, 1.5, (40, 20, 1))
    truth = tensor_of(np.moveaxis(sizes.repeat(10, 2), 2, time), time)
    hidden, stricter = (
        np.moveaxis(
            np.isnan(observe(truth, Mask("dominance", percent=p)).to_dense(np.nan)), time, 2
        )
        for p in (15, 40)
    )
    small = sizes[..., 0] < np.median(sizes)
    assert 0.1 < hidden.mean() < 0.3 and hidden[small].mean() > 2 * hidden[~small].mean()
    assert hidden[..., 1:][hidden[..., :-1]].mean() > 0.9
    assert stricter[hidden].all() and stricter.sum() > hidden.sum()


@pytest.mark.parametrize(
    ("figures", "expected"),
    [
        ([2, 0, 30, 9, 41], [0, 3]),  # the smallest that is not zero
        ([2, 0, 0, 0, 2], [0, 4]),  # the total, if nothing else is left
        ([2, 3, 30, 9, 44], [0, 1]),  # two protect each other
    ],
)
def test_a_complement_is_the_smallest_other_figure(figures, expected):
    values = np.array(figures)
    first = np.append((values[:4] > 0) & (values[:4] < 5), False)
    hidden = disclosure.with_complements(values, first, sparse.csr_array(np.ones((1, 5))))
    assert np.flatnonzero(hidden).tolist() == expected


@pytest.mark.parametrize("settings", [SMALL, {"kind": "dominance"}])
def test_with_complements_no_total_gives_a_cell_away(counts, study, settings):
    plain, protected = (publish(*study, Mask(**settings, complements=on)) for on in (False, True))

    def exposed(problem):
        gaps = hidden_in(problem).astype(float)
        return sum((view.add_up(gaps) + np.isnan(view.values) == 1).sum() for view in problem.views)

    assert exposed(plain) > 0 == exposed(protected)
    assert hidden_in(protected)[hidden_in(plain)].all()
    assert not hidden_in(protected)[counts == 0].any()


def test_a_total_with_no_other_cell_to_lose_is_left_blank(tensor_of):
    truth = tensor_of(np.array([[3.0, 20], [0, 30]]))
    view = truth.view("all", [Aggregation("all", 0, np.arange(1), np.zeros(2, int))])
    problem = publish(truth, [view], Mask(**SMALL, complements=True))
    np.testing.assert_array_equal(problem.views[0].values, [[np.nan, 50]])


def test_a_declared_range_is_told_even_of_complements(counts, study):
    told, untold = (
        publish(*study, Mask(**SMALL, complements=True, declare_range=on)) for on in (True, False)
    )
    assert told.ranges.rest == (1, 4) and counts[hidden_in(told)].max() > 4
    assert untold.ranges is None and untold.withheld
    assert np.array_equal(hidden_in(told), hidden_in(untold))


def test_a_periodic_mask_shows_one_step_in_so_many(array, tensor_of):
    shown = ~np.isnan(observe(tensor_of(array, 0), Mask("periodic", every=6)).to_dense(np.nan))
    steps = np.isin(np.arange(20), [0, 6, 12, 18])[:, None, None]
    assert np.array_equal(shown, steps & ~np.isnan(array))


def test_rounding_takes_the_nearest_multiple(rng):
    found = disclosure.rounded(np.array([0, 4, 5, 14, 15, 25, -6, np.nan]), 10, rng)
    np.testing.assert_array_equal(found, [0, 0, 10, 10, 20, 30, -10, np.nan])


def test_random_rounding_takes_a_neighbouring_multiple_without_bias(rng):
    values = np.arange(11.0)
    found = disclosure.randomly_rounded(np.tile(values, (4000, 1)), 5, rng)
    assert (found % 5 == 0).all() and np.abs(found - values).max() == 4
    np.testing.assert_allclose(found.mean(0), values, atol=0.15)


def test_noise_is_bounded_and_unbiased_and_keeps_zeros_and_signs(rng):
    values = np.array([0.0, 1, 2, 50, -1])
    found = disclosure.noisy(np.tile(values, (4000, 1)), 3, rng)
    assert np.abs(found - values).max(0).tolist() == [0, 1, 2, 3, 1]
    np.testing.assert_allclose(found.mean(0), values, atol=0.15)


@pytest.mark.parametrize("perturbation", disclosure.PERTURBATIONS)
def test_a_perturbation_moves_cells_and_totals_within_what_is_declared(counts, study, perturbation):
    told, untold, other = (
        publish(*study, Mask(**SMALL, perturbation=perturbation, **more))
        for more in ({}, {"declare_rounding": False}, {"seed": 1})
    )
    moves = [told.observed.to_dense(np.nan) - counts]
    moves += [own.values - true.values for own, true in zip(told.views, study[1], strict=True)]
    assert all(0 < np.nanmax(np.abs(each)) <= told.rounding / 2 for each in moves)
    assert np.array_equal(hidden_in(told), (counts >= 1) & (counts <= 4))
    assert untold.rounding == 0 and np.array_equal(untold.observed.values, told.observed.values)
    same = np.array_equal(other.observed.values, told.observed.values)
    assert same == (perturbation == "rounding")


def test_rounding_that_is_not_declared_is_found_as_in_a_users_tables(study):
    mask = SMALL | {"perturbation": "rounding", "declare_rounding": False}
    problem, description = hide_cells(*study, FACTS, mask, "all")
    assert all(view.noise is not None for view in problem.views)
    assert "round" in " ".join(description["notes"])


def test_a_study_goes_on_under_noise_that_swamps_its_figures(study):
    mask = SMALL | {"perturbation": "noise", "base": 1000, "declare_rounding": False}
    problem, description = hide_cells(*study, FACTS, mask, "all")
    assert len(problem.views) == 2 and "would be refused" in description["notes"][-1]


def test_a_study_says_that_its_contributors_are_simulated(study):
    mask = {"kind": "dominance", "complements": True}
    problem, description = hide_cells(*study, FACTS, mask, "all")
    assert "simulated" in description["notes"][0]
    assert description["mask"] == asdict(Mask(**mask))
    assert 0 < run_trial("interpolate", problem, study[0], Options()).metrics["wape_hidden"] < 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"percent": 0}, "'percent' must be a number above 0"),
        ({"base": "5"}, "'base' must be a number above 0"),
        ({"every": 1}, "'every' must be a whole number from 2"),
        ({"declare_range": "no"}, "'declare_range' must be true or false"),
        ({"perturbation": "roundng"}, "Did you mean 'rounding'"),
        ({"perturbation": "noise", "base": 0.1}, "whole number for noise"),
        ({"complements": True}, "suppressed or dominance"),
    ],
)
def test_impossible_rules_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Mask.parse(settings)
