"""Scores against their dense definitions."""

import math

import numpy as np
import pytest

from mtc.core import estimate as estimates
from mtc.core.blocks import split
from mtc.core.cells import Cells, everything
from mtc.core.estimate import Block, CPModel, Dense
from mtc.core.problem import Mode
from mtc.core.tensor import Tensor
from mtc.scoring import metrics
from mtc.scoring.masks import Mask, observe
from mtc.scoring.metrics import error_sums, model_pof, score, scores_from


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(metrics, "CHUNK", 500)
    monkeypatch.setattr(estimates, "split", lambda shape: split(shape, cells=700))


def pof(truth, guess, cells):
    return 1 - np.linalg.norm((truth - guess)[cells]) / np.linalg.norm(truth[cells])


def model_of(shape, seed=0):
    rng = np.random.default_rng(seed)
    model = CPModel(tuple(rng.uniform(0, 4, (size, 3)).astype(np.float32) for size in shape))
    return model, model.block(everything(shape)).values.astype(float)


@pytest.mark.parametrize("modes", [3, 4])
def test_both_ways_of_scoring_give_the_dense_pof(array, tensor_of, modes):
    array = array if modes == 3 else array.reshape(4, 5, 9, 30)
    truth = tensor_of(array)
    observed = observe(truth, Mask(fraction=0.3))
    model, guess = model_of(array.shape)
    known = ~np.isnan(array)
    hidden = known & np.isnan(observed.to_dense(np.nan))
    expected = {"pof": pof(array, guess, known), "pof_hidden": pof(array, guess, hidden)}
    expected["rmse_hidden"] = np.sqrt(np.mean((array - guess)[hidden] ** 2))
    expected["wape_hidden"] = np.abs(array - guess)[hidden].sum() / np.abs(array[hidden]).sum()
    assert score(model, truth, observed) == pytest.approx(expected, rel=1e-6, abs=1e-6)
    assert score(Dense(Block((), guess)), truth, observed) == pytest.approx(
        expected, rel=1e-6, abs=1e-6
    )
    assert model_pof(model, truth) == pytest.approx(expected["pof"], abs=1e-6)


def test_coverage_counts_hidden_cells_inside_their_interval(array, tensor_of):
    truth = tensor_of(array)
    observed = observe(truth, Mask(fraction=0.3))
    guess = model_of(array.shape)[1]
    scores = score(Dense(Block((), guess, guess - 20, guess + 30)), truth, observed)
    inside = (guess - 20 <= array) & (array <= guess + 30)
    hidden = ~np.isnan(array) & np.isnan(observed.to_dense(np.nan))
    assert scores["coverage"] == pytest.approx(inside[hidden].mean())
    assert scores["coverage_nonzero"] == pytest.approx(inside[hidden & (array != 0)].mean())


@pytest.mark.parametrize(("level", "penalty"), [(None, 20), (0.5, 4)])
def test_the_interval_score_is_the_width_and_a_penalty_for_each_miss(
    array, tensor_of, level, penalty
):
    truth = tensor_of(array)
    observed = observe(truth, Mask(fraction=0.3))
    guess = model_of(array.shape)[1]
    scores = score(Dense(Block((), guess, guess - 20, guess + 30)), truth, observed, level)
    miss = np.maximum(guess - 20 - array, 0) + np.maximum(array - guess - 30, 0)
    hidden = ~np.isnan(array) & np.isnan(observed.to_dense(np.nan))
    assert scores["interval_score"] == pytest.approx(50 + penalty * miss[hidden].mean())


def test_bounds_that_claim_to_be_certain_are_scored_only_if_they_hold(array, tensor_of):
    truth, zeros, nothing = tensor_of(array), np.zeros(array.shape), Cells.empty(array.shape)
    wide, narrow = (Dense(Block((), zeros, zeros, zeros + top)) for top in (200, 100))
    assert score(wide, truth, nothing, 1)["interval_score"] == pytest.approx(200)
    assert math.isnan(score(narrow, truth, nothing, 1)["interval_score"])


def test_wape_takes_the_size_of_negative_cells_and_estimates(array, tensor_of):
    signed = array * np.where(np.arange(array.shape[-1]) % 2, -1, 1)
    model, guess = model_of(array.shape)
    model = CPModel((-model.factors[0], *model.factors[1:]))
    expected = np.nansum(np.abs(signed + guess)) / np.nansum(array)
    for estimate in (model, Dense(Block((), -guess))):
        scores = score(estimate, tensor_of(signed), Cells.empty(array.shape))
        assert scores["wape_hidden"] == pytest.approx(expected)


def test_a_model_of_a_vast_sparse_table_has_a_pof_but_no_wape():
    shape = (10**4,) * 3
    modes = tuple(Mode(name, np.arange(10**4)) for name in "abc")
    truth = Tensor("vast", modes, Cells(shape, np.array([7]), np.array([2.0])))
    scores = score(CPModel((np.zeros((10**4, 1)),) * 3), truth, Cells.empty(shape))
    assert scores["pof"] == 0 and math.isnan(scores["wape_hidden"])


def test_cells_that_the_inputs_fix_count_in_no_figure_for_uncertain_ones(array, tensor_of):
    truth = tensor_of(array)
    observed = observe(truth, Mask(fraction=0.3))
    fixed, guess = array == 0, model_of(array.shape)[1]
    block = Block((), guess * ~fixed, (guess - 20) * ~fixed, (guess + 30) * ~fixed)
    scores = score(Dense(block), truth, observed)
    assert scores["coverage_uncertain"] == scores["coverage_nonzero"] < scores["coverage"]
    assert scores["interval_width"] == pytest.approx(50)


def test_a_near_perfect_model_is_not_lost_to_cancellation(tensor_of):
    factors = model_of((40, 30, 20))[0].factors
    factors[0][::2] = 0
    array = CPModel(factors).block(everything((40, 30, 20))).values
    off = CPModel((factors[0] * np.float32(1.0001), *factors[1:]))
    assert 1 - model_pof(off, tensor_of(array)) == pytest.approx(1e-4, rel=0.01)


def test_the_sums_of_parts_add_up(array, tensor_of):
    truth = tensor_of(array)
    observed = observe(truth, Mask(fraction=0.3))
    model = model_of(array.shape)[0]
    parts = [
        error_sums(model.take(part), truth.take(part), observed.take(part))
        for part in split(array.shape, cells=2000)
    ]
    assert len(parts) > 1
    total = {name: sum(part[name] for part in parts) for name in parts[0]}
    assert scores_from(total) == pytest.approx(score(model, truth, observed))


def test_a_score_with_nothing_to_measure_is_nan(array, tensor_of):
    truth = tensor_of(array)
    model, guess = model_of(array.shape)
    for estimate in (model, Dense(Block((), guess))):
        assert math.isnan(score(estimate, truth, observe(truth, Mask(fraction=1)))["pof_hidden"])
        zeros = tensor_of(np.zeros(array.shape))
        assert math.isnan(score(estimate, zeros, Cells.empty(array.shape))["pof"])
