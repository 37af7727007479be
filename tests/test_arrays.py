import numpy as np
import pytest
import tensorly

import mtc

RNG = np.random.default_rng(0)
TRUTH = np.einsum("ir,jr,kr->ijk", *(RNG.uniform(0.5, 2, (size, 2)) for size in (8, 6, 10)))
OBSERVED = np.where(RNG.random(TRUTH.shape) < 0.5, TRUTH, np.nan)
PAIRS = np.arange(8) // 2
TOTALS = TRUTH.reshape(4, 2, 6, 10).sum(axis=1)


@pytest.mark.parametrize("groups", [PAIRS, None])
def test_tensorly_accepts_the_factors(groups):
    views = [(TOTALS, {0: groups})]
    result = mtc.complete_array(OBSERVED, views, method="mtc", rank=2, max_iter=60, tol=0)
    model, completed = tensorly.cp_to_tensor(result.cp), result.to_array()
    np.testing.assert_allclose(completed, np.where(np.isnan(OBSERVED), model, TRUTH), rtol=1e-5)
    assert np.linalg.norm(model - TRUTH) < 0.05 * np.linalg.norm(TRUTH)


def test_a_masked_array_and_an_axis_summed_out():
    masked = np.ma.masked_array(TRUTH, np.isnan(OBSERVED))
    totals = TRUTH.sum(axis=2, keepdims=True)
    result = mtc.complete_array(masked, [(totals, {-1: None})], method="raking")
    assert result.diagnostics["observed_cells"] == masked.count()
    np.testing.assert_allclose(result.to_array().sum(axis=2, keepdims=True), totals, rtol=1e-4)
    with pytest.raises(mtc.InputError, match="no factors"):
        _ = result.cp


@pytest.mark.parametrize(
    ("observed", "views", "message"),
    [
        (np.float64(3), [], "one or more axes"),
        ([[1, 2], [3]], [], "not an array of numbers"),
        (np.array([[1, np.inf]]), [], r"infinite at \(0, 1\)"),
        (np.full((2, 2), np.nan), [], "nothing is known"),
        (OBSERVED, [TOTALS], "must be a pair"),
        (OBSERVED, [(TOTALS, {3: PAIRS})], "axes are 0 to 2"),
        (OBSERVED, [(TOTALS, {0: PAIRS[1:]})], "does not fit"),
        (OBSERVED, [(TOTALS, {0: np.eye(4)[:, PAIRS]})], "argmax"),
        (OBSERVED, [(TOTALS, {1: None})], "Check which mode it groups"),
        (OBSERVED, [(TRUTH.sum(axis=0), {0: None})], "keepdims"),
    ],
)
def test_mistakes_get_one_clear_message(observed, views, message):
    with pytest.raises(mtc.InputError, match=message):
        mtc.complete_array(observed, views)
