"""The sparse equations and their kernels, each against a plain dense twin."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mtc.core.cells import Cells
from mtc.core.kronecker import kron_rows
from mtc.core.totals import Role, Totals
from mtc.methods.reconciliation.bounds import correct, narrow
from mtc.methods.reconciliation.plan import add_up, component_of, hand_down, layers_of, make_plan

pytestmark = pytest.mark.parametrize("seed", range(8))


def random_matrix(seed, shape=(14, 30), density=0.08):
    """Odd seeds have weights, some negative."""
    rng = np.random.default_rng(seed)
    weights = rng.choice([-1, 0.5, 1, 2], shape) if seed % 2 else 1.0
    return (rng.random(shape) < density) * weights


def planned(matrix):
    count = matrix.shape[1]
    return make_plan(layers_of(sparse.csr_array(matrix), np.arange(count), count), len(matrix) + 1)


def test_rows_of_a_kronecker_product(seed):
    rng = np.random.default_rng(seed)
    factors = [
        random_matrix(seed + n, shape, 0.5) for n, shape in enumerate([(3, 4), (5, 2), (2, 6)])
    ]
    codes = [rng.integers(0, len(each), 12) for each in factors]
    rows, columns, weights = kron_rows(list(map(sparse.csr_array, factors)), codes)
    found = np.zeros((12, 4, 2, 6))
    np.add.at(found, (rows, *columns), weights)
    whole = np.kron(np.kron(*factors[:2]), factors[2])
    np.testing.assert_array_equal(
        found.reshape(12, -1), whole[np.ravel_multi_index(codes, (3, 5, 2))]
    )


@pytest.mark.parametrize(
    ("shape", "density"), [((14, 30), 0.2), ((150, 9), 0.6)], ids=["few", "many"]
)
def test_layers_hold_the_chosen_columns_of_a_matrix(seed, shape, density):
    """More than 64 totals of one variable take a second pass."""
    matrix = random_matrix(seed, shape, density)
    chosen = np.random.default_rng(seed).permutation(shape[1])[2:]
    variables = np.full(shape[1], -1)
    variables[chosen] = np.arange(len(chosen))
    layers = layers_of(sparse.csr_array(matrix), variables, len(chosen))
    np.testing.assert_array_equal(layers.matrix(len(matrix) + 1).toarray()[1:], matrix[:, chosen])
    values = np.arange(len(chosen), dtype=float)
    np.testing.assert_allclose(
        layers.add_up(values, len(matrix) + 1)[1:], matrix[:, chosen] @ values
    )


def test_a_plan_has_the_connected_components_and_multiplies_by_each(seed):
    matrix, rng = random_matrix(seed), np.random.default_rng(seed)
    plan, used = planned(matrix), matrix != 0
    expected = connected_components(used.T @ used)[1]
    assert sorted(plan.variables) == list(range(30))
    assert set(component_of(plan, 0)[0]) == set(np.flatnonzero(~used.any(0)))
    for index in range(1, len(plan.variable_starts) - 1):
        variables, totals, own = component_of(plan, index)
        assert set(variables) == set(np.flatnonzero(expected == expected[variables[0]]))
        dense = matrix[np.ix_(totals[1:] - 1, variables)]
        values, amounts = rng.random(len(variables)), np.append(0, rng.random(len(dense)))
        add_up(own, values, sums := np.empty(len(totals)))
        hand_down(own, amounts, moves := np.empty(len(variables)))
        np.testing.assert_allclose(sums[1:], dense @ values)
        np.testing.assert_allclose(moves, amounts[1:] @ dense)


def test_narrowing_ends_where_interval_arithmetic_does(seed):
    matrix, rng = random_matrix(seed, density=0.1), np.random.default_rng(seed)
    truth = rng.integers(0, 20, 30).astype(float)
    wanted = matrix @ truth
    low, high = truth - rng.integers(0, 9, 30), truth + rng.choice([0, 3, 8, np.inf], 30)
    least, most = low.copy(), high.copy()
    for row, column in np.tile(np.argwhere(matrix), (40, 1)):
        others = (matrix[row] != 0) & (np.arange(30) != column)
        terms = np.sort(matrix[row, others] * [least[others], most[others]], axis=0)
        floor, ceiling = np.sort((wanted[row] - terms.sum(1)) / matrix[row, column])
        least[column], most[column] = max(least[column], floor), min(most[column], ceiling)
    narrow(low, high, planned(matrix), np.append(0, wanted), np.full(15, 1e-12))
    np.testing.assert_allclose([low, high], [least, most], atol=0.05)
    assert ((low <= truth) & (truth <= high)).all()


def test_narrowing_leaves_alone_only_the_component_in_conflict(seed):
    matrix = np.array([[1.0, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 1]])
    low, high = np.zeros(4), np.array([3.0, 50, 50, 50])
    narrow(low, high, planned(matrix), np.array([0.0, 5, 20 + seed, 7]), np.zeros(4))
    assert (low.tolist(), high.tolist()) == ([0, 0, 0, 0], [3, 50, 7, 7])


def test_correcting_is_the_least_change_of_the_loose_values(seed):
    matrix, rng = random_matrix(seed, density=0.15), np.random.default_rng(seed)
    matrix[-1] = matrix[0] + matrix[1]  # totals may repeat each other
    truth, loose = rng.normal(size=30), rng.random(30) < 0.7
    values = truth + rng.normal(size=30) * loose
    expected = values + np.linalg.pinv(matrix * loose) @ (matrix @ (truth - values))
    correct(values, 1.0 * loose, planned(matrix), np.append(0, matrix @ truth))
    np.testing.assert_allclose(values, expected, atol=1e-7)


def random_totals(seed, cells=12, count=7):
    """Each total adds up nodes that none before it does. Also totals x cells, and the cells."""
    rng, free = np.random.default_rng(seed), list(range(cells))
    parts, leaves = np.zeros((count, cells + count)), np.eye(cells + count, cells)
    for total in range(count):
        own = [free.pop(rng.integers(len(free))) for _ in range(min(2 + total % 2, len(free)))]
        parts[total, own] = 1
        leaves[cells + total] = parts[total] @ leaves
        free.append(cells + total)
    truth = rng.integers(1, 100, cells).astype(float)
    figures, hidden = leaves[cells:] @ truth, np.arange(count) % 3 == seed % 3
    tolerance = np.full(cells + count, 0.5 * (seed % 2))
    totals = Totals(
        np.arange(cells), Cells.from_sparse(sparse.csr_array(parts)), cells + np.arange(count),
        np.full(count, Role.PRIMARY), np.zeros((4, count)), np.where(hidden, -np.inf, figures),
        np.where(hidden, np.inf, figures), np.zeros(count), tolerance, (),
    )  # fmt: skip
    return totals, leaves[cells:], truth


def test_equations_say_what_the_published_totals_say_of_the_cells(seed):
    totals, leaves, truth = random_totals(seed)
    found = totals.equations(np.zeros(len(truth), bool))
    matrix, published = found.matrix.toarray(), leaves[totals.exact]
    np.testing.assert_array_equal(matrix @ truth, found.values)
    rank = np.linalg.matrix_rank
    assert rank(matrix) == rank(published) == rank(np.vstack([matrix, published]))
    assert (matrix != 0).sum(0).max() == 1  # where a cell is in several of the dense rows
    np.testing.assert_array_equal(found.sums @ truth + found.offsets, leaves @ truth)


def test_slack_is_the_rounding_of_the_published_figures_in_each_equation(seed):
    totals, _, truth = random_totals(seed)
    observed = np.arange(len(truth)) % 2 == 0
    found, shown = totals.equations(observed), np.append(observed, totals.exact)

    def figures_in(node):
        parts = np.flatnonzero(totals.matrix.toarray()[node - len(truth)])
        return sum(1 if shown[n] else figures_in(n) if n >= len(truth) else 0 for n in parts)

    half = totals.tolerance[0]
    assert found.slack.high.tolist() == [half * (1 + figures_in(n)) for n in found.owners]
    hidden = np.flatnonzero(~totals.exact)
    assert found.reach[hidden].tolist() == [half * figures_in(len(truth) + n) for n in hidden]
