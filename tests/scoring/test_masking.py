import numpy as np
import pytest

from mtc.core.cells import Cells
from mtc.core.problem import Mode
from mtc.core.tensor import Tensor
from mtc.runtime.errors import InputError
from mtc.scoring import masks as masking
from mtc.scoring.masks import KINDS, Mask, observe


def seen(truth, *mask):
    return ~np.isnan(observe(truth, Mask(*mask)).to_dense(np.nan))


@pytest.mark.parametrize("kind", KINDS)
def test_observed_cells_are_known_and_carry_their_true_values(array, tensor_of, kind, monkeypatch):
    monkeypatch.setattr(masking, "CHUNK", 64)
    observed = observe(tensor_of(array), Mask(kind, 0.3))
    assert len(observed) and np.all(np.diff(observed.keys) > 0)
    assert np.all(observed.values == array.ravel()[observed.keys])


def test_a_uniform_mask_draws_zeros_as_often_as_other_cells(array, tensor_of):
    shown = np.mean([seen(tensor_of(array), "uniform", 0.3, seed) for seed in range(20)], axis=0)
    for cells in (array == 0, array > 0):
        assert shown[cells].mean() == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize("kind", ["uniform", "series"])
def test_the_seed_decides_the_mask(array, tensor_of, kind):
    first, again, other = (seen(tensor_of(array), kind, 0.3, seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("kind", ["uniform", "series", "trailing"])
def test_a_fraction_of_one_shows_every_known_cell(array, tensor_of, kind):
    assert np.array_equal(seen(tensor_of(array), kind, 1), ~np.isnan(array))


@pytest.mark.parametrize("time", [0, 1, 2])
def test_series_are_shown_or_hidden_whole(array, tensor_of, time):
    shown = seen(tensor_of(array, time), "series", 0.4)
    series = shown.any(axis=time, keepdims=True)
    assert np.array_equal(shown, series & ~np.isnan(array))
    assert series.mean() == pytest.approx(0.4)


def test_a_trailing_mask_hides_the_last_steps(array, tensor_of):
    shown = seen(tensor_of(array, time=0), "trailing", 0.75)
    assert np.array_equal(shown[:15], ~np.isnan(array[:15])) and not shown[15:].any()


def test_suppression_hides_what_is_below_a_threshold(array, tensor_of):
    shown = seen(tensor_of(array), "suppressed", 0.6)
    assert np.nanmax(array[~shown]) < array[shown].min()
    assert shown.sum() / (array > 0).sum() == pytest.approx(0.6, abs=0.01)


def test_a_mask_does_not_visit_every_cell():
    shape = (10**4,) * 3
    modes = tuple(Mode(name, np.arange(10**4)) for name in "abc")
    observed = observe(Tensor("vast", modes, Cells.empty(shape)), Mask(fraction=1e-8))
    assert len(observed) == pytest.approx(10**4, rel=0.05)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fraction": 5}, "Write 5% as 0.05"),
        ({"fraction": 0}, "'fraction'"),
        ({"fraction": float("nan")}, "'fraction'"),
        ({"fraction": "0.1"}, "'fraction'"),
        ({"fracton": 0.1}, "Did you mean 'fraction'"),
        ({"kind": "serie"}, "Did you mean 'series'"),
        ({"seed": -1}, "'seed'"),
    ],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Mask.parse(settings)


def test_a_mask_along_time_needs_a_time_mode(tensor_of):
    with pytest.raises(InputError, match="'series' mask needs a date column"):
        observe(tensor_of(np.ones((2, 3, 4)), time=None), Mask("series"))
