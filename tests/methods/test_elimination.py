"""Many totals that hang together, against dense linear algebra."""

import pickle

import numpy as np
import pytest
from scipy import sparse

from mtc.methods.reconciliation.bounds import correct
from mtc.methods.reconciliation.elimination import Elimination
from mtc.methods.reconciliation.plan import layers_of, make_plan
from mtc.methods.reconciliation.projection import Targets, project, project_large

pytestmark = pytest.mark.parametrize("seed", range(2))


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("mtc.methods.reconciliation.plan.QUICK_STEPS", 1)


def nested(seed, places=20, depth=7):
    """Each cell is in the lowest published total of its place, and in that of all places. An odd
    seed has weights. The last total repeats two others."""
    rng = np.random.default_rng(seed)
    place, leaf = np.nonzero(rng.random((places, 2**depth)) < 0.6)
    published = rng.random((places + 1, 2 ** (depth + 1))) < 0.5
    published[:, 1], published[:places, 2 ** (depth - 1) :] = True, False
    rows = []
    for own in (place, np.full(len(place), places)):
        node = leaf + 2**depth
        for _ in range(depth):
            node = np.where(published[own, node], node, node // 2)
        rows.append(own * published.shape[1] + node)
    rows = np.unique(rows, return_inverse=True)[1].ravel()
    matrix = np.zeros((rows.max() + 1, len(place)))
    matrix[rows, np.tile(np.arange(len(place)), 2)] = rng.choice([1, 1 + seed % 2], len(rows))
    return np.vstack([matrix, matrix[0] + matrix[-1]])


def planned(matrix):
    count = matrix.shape[1]
    return make_plan(layers_of(sparse.csr_array(matrix), np.arange(count), count), len(matrix) + 1)


def system(matrix, seed):
    rng = np.random.default_rng(seed)
    give = rng.lognormal(0, 2, matrix.shape[1]) * (rng.random(matrix.shape[1]) < 0.9)
    damping, gap = np.full(len(matrix), 1e-3), rng.normal(size=len(matrix))
    return give, gap, damping, np.linalg.solve(matrix * give @ matrix.T + np.diag(damping), gap)


def test_nested_totals_are_solved_exactly_by_the_factors(seed):
    give, gap, damping, expected = system(matrix := nested(seed), seed)
    elimination = Elimination(sparse.csr_array(matrix))
    assert len(elimination.pattern.rows) < 2 * np.count_nonzero(matrix)
    found = elimination.preconditioner(give, damping)(gap)
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_totals_that_would_fill_the_factors_are_left_to_conjugate_gradients(seed):
    give, gap, damping, expected = system(matrix := nested(seed), seed)
    whole, partial = (Elimination(sparse.csr_array(matrix), work) for work in (200, 0.3))
    assert 0 < len(partial.pattern.rows) < len(whole.pattern.rows)
    found = partial.multipliers(give, gap, damping, 1e-10)
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def test_a_full_table_under_its_margins_needs_no_factors(seed):
    rows, columns = 300 + seed, 20
    margins = (
        sparse.kron(sparse.eye(rows), np.ones(columns)),
        sparse.hstack([sparse.eye(columns)] * rows),
    )
    plan = planned(matrix := sparse.vstack(margins).toarray())
    values = np.random.default_rng(seed).normal(size=matrix.shape[1])
    correct(values, np.ones(len(values)), plan, np.zeros(len(matrix) + 1))
    np.testing.assert_allclose(matrix @ values, 0, atol=1e-8)
    assert plan.large and not plan.is_hard


@pytest.mark.usefixtures("impatient")
def test_correcting_a_large_component_is_the_least_change(seed):
    matrix, rng = nested(seed), np.random.default_rng(seed)
    truth, loose = rng.normal(size=matrix.shape[1]), rng.random(matrix.shape[1]) < 0.7
    values = truth + rng.normal(size=len(truth)) * loose
    expected = values + np.linalg.pinv(matrix * loose, 1e-10) @ (matrix @ (truth - values))
    correct(values, 1.0 * loose, plan := planned(matrix), np.append(0, matrix @ truth))
    assert plan.is_hard
    np.testing.assert_allclose(values, expected, atol=1e-8)


@pytest.mark.usefixtures("impatient")
def test_a_large_component_is_raked_alike_after_pickling(seed):
    matrix, rng = nested(seed), np.random.default_rng(seed)
    plan, (truth, start) = planned(matrix), rng.lognormal(0, 1, (2, matrix.shape[1]))
    wanted = np.append(1, matrix @ truth)
    link = np.zeros(len(start)), np.full(len(start), np.inf), np.ones(len(start))
    targets, values = Targets(wanted, wanted, 1e-10 * wanted), start.copy()
    assert project(values, link, plan, targets, 0, True).all()
    np.testing.assert_allclose(matrix @ values, wanted[1:], rtol=1e-8)
    own = pickle.loads(pickle.dumps(plan.large[0]))
    ends, goal = tuple(e[own.variables] for e in link), Targets(*(e[own.totals] for e in targets))
    again, met = project_large(own, start[own.variables], ends, goal, 0, True)
    assert met
    np.testing.assert_array_equal(again, values[own.variables])
