"""`mtc-exact`: its equations against dense ones, and what its priors are for."""

import numpy as np
import pytest
import tensorly
from scipy import linalg

from mtc.methods import registry
from mtc.methods.contract import Options
from mtc.methods.cp.posterior import Posterior
from mtc.methods.cp.rows import Coupling, Tie, expected_squares, invert, solve_rows, unpack
from mtc.methods.cp.system import System


def positive_definite(rng, count, rank):
    return np.array([x.T @ x for x in rng.normal(size=(count, rank + 6, rank))])


@pytest.mark.parametrize("rank", [1, 3, 21])
def test_the_row_kernels_match_numpy(rank):
    rng = np.random.default_rng(0)
    grams, (shared,) = positive_definite(rng, 5, rank), positive_definite(rng, 1, rank)
    packed, weights = grams[:, *np.triu_indices(rank)], rng.random(5)
    rows, floors = rng.normal(size=(5, rank)), np.full((5, rank), 0.01)
    summed = grams + weights[:, None, None] * shared
    np.testing.assert_allclose(unpack(packed, rank), grams)
    np.testing.assert_allclose(unpack(packed, rank, (weights, shared)), summed)
    inverses = np.linalg.inv(summed + 0.01 * np.eye(rank))
    np.testing.assert_allclose(invert(grams, floors, weights, shared), inverses, atol=1e-10)
    moments = np.einsum("ir,is->irs", rows, rows) + weights[:, None, None] * shared * inverses
    found = expected_squares(np.ascontiguousarray(packed), rows, inverses, weights, shared)
    np.testing.assert_allclose(found, (grams * moments).sum((1, 2)))


@pytest.mark.parametrize("smooth", [False, True])
def test_row_solves_match_one_dense_system(make_case, smooth):
    rng, matrix = np.random.default_rng(0), make_case().problem.aggregations[0].matrix
    grams, coarse = (positive_definite(rng, count, 3) for count in (24, 4))
    target, coarse_target = rng.normal(size=(24, 3)), rng.normal(size=(4, 3))
    stiffness = np.diag([1.0, 2, 3]) if smooth else None
    sums = np.kron(matrix.toarray(), np.eye(3))
    whole = linalg.block_diag(*grams) + sums.T @ linalg.block_diag(*coarse) @ sums
    if smooth:
        differences = np.diff(np.eye(24), axis=0)
        whole += np.kron(differences.T @ differences, stiffness)
    expected = np.linalg.solve(whole, target.ravel() + sums.T @ coarse_target.ravel())
    couplings = [Coupling(Tie(matrix), coarse, coarse_target)]
    found, _ = solve_rows(grams, target, np.zeros((24, 3)), couplings, stiffness)
    np.testing.assert_allclose(found.ravel(), expected, atol=5e-3 if smooth else 1e-5)


def test_a_complete_table_has_the_exact_expected_gram_matrix(make_case):
    rng, shape = np.random.default_rng(0), (6, 5, 7)
    system = System.of(make_case(shape, fraction=1, views=()).problem)
    posterior = Posterior(system, [np.ones(size) for size in shape], 3)
    factors, moments = [rng.normal(size=(size, 3)) for size in shape], []
    for mode in (1, 2):
        factor, covariances = factors[mode], positive_definite(rng, shape[mode], 3)
        equations = system.ask("grams", 0, mode, factors), system.ask("mttkrp", 0, mode, factors)
        posterior.learn(
            mode, factor, equations, covariances, (np.ones(len(factor)), np.ones((3, 3)))
        )
        moments.append(np.einsum("ir,is->irs", factor, factor) + covariances)
    design = tensorly.tenalg.khatri_rao(factors[1:])
    found = design.T @ design + len(design) * posterior.inflation(0, 0, factors)
    np.testing.assert_allclose(found, np.einsum("jrs,krs->rs", *moments))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("known", [True, False])
def test_exact_solves_recover_a_low_rank_table_from_few_cells(make_case, known, seed):
    case = make_case((40, 20, 42), fraction=0.04, seed=seed)
    problem = case.problem if known else case.unknown
    assert case.pof(registry.fit("mtc-exact", problem, Options(5, 100, 0))) > 0.99


def test_spare_components_do_not_fit_the_noise_of_a_loud_label(make_case):
    table = make_case((40, 12, 56), rank=2, noise=0.6).table
    table[:, 0] *= 30
    case = make_case(table=table, fraction=0.05)
    paper = case.pof(registry.fit("mtc", case.problem, Options(4, 60, 0)))
    few, many = (
        case.pof(registry.fit("mtc-exact", case.problem, Options(rank, 60, 0))) for rank in (4, 16)
    )
    assert few > paper and many > few - 0.02


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_a_fit_does_not_depend_on_the_units(make_case, unit):
    table, options = make_case(noise=0.3).table, Options(4, 15, 0)
    plain, scaled = make_case(table=table), make_case(table=table * unit)
    scores = [
        each.pof(registry.fit("mtc-exact", each.problem, options)) for each in (plain, scaled)
    ]
    assert scores[1] == pytest.approx(scores[0], abs=1e-3)
