"""The paper's method against a dense statement of its equations."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import tensorly

from mtc.core.views import Aggregation
from mtc.methods import registry
from mtc.methods.contract import INITIALISATIONS, Options
from mtc.methods.cp import als, multiresolution
from mtc.methods.cp.iteration import advance
from mtc.methods.cp.system import System


def dense_iteration(case, problem, system, factors, weight, rounds):
    factors = list(factors)
    model = tensorly.cp_to_tensor((None, factors[: case.table.ndim]))
    tables = [np.where(case.mask, case.table, model), *(view.values for view in problem.views)]
    for aspect in system.free:
        gram = target = 0
        for term, (table, axes) in enumerate(zip(tables, system.terms, strict=True)):
            if aspect in axes:
                axis, share = axes.index(aspect), weight if term else 1
                design = tensorly.tenalg.khatri_rao([factors[a] for a in axes], skip_matrix=axis)
                gram = gram + share * design.T @ design
                target = target + share * tensorly.unfold(table, axis) @ design
        if not rounds:
            factors[aspect] = np.linalg.solve(gram, target.T).T
        radius = np.abs(np.linalg.eigvals(gram / gram.diagonal())).max()
        for _ in range(rounds):
            plain = (target - factors[aspect] @ (gram - np.diag(gram.diagonal()))) / gram.diagonal()
            factors[aspect] = factors[aspect] + als.JACOBI_WEIGHT / radius * (
                plain - factors[aspect]
            )
        for view, axes in zip(problem.views, system.terms[1:], strict=True):
            for each in view.aggregations:
                if each.known and each.mode == aspect:
                    factors[axes[aspect]] = np.eye(len(each))[each.groups].T @ factors[aspect]
    norms = np.array([np.linalg.norm(f, axis=0) for f in factors[: case.table.ndim]])
    scales = norms.prod(0) ** (1 / len(norms)) / norms
    return [f * scales[each.mode] for f, each in zip(factors, system.aspects, strict=True)]


@pytest.mark.parametrize("rounds", [0, 4])
@pytest.mark.parametrize("unknown", [(), ("state",), ("state", "week"), "joint"])
@pytest.mark.parametrize("shape", [(12, 6, 21), (8, 5, 4, 14)])
def test_a_whole_iteration_matches_the_dense_equations(make_case, shape, unknown, rounds):
    case = make_case(shape, noise=0.3)
    problem = case.problem
    if unknown == "joint":
        both = case.truth.view("both", problem.aggregations)
        problem, unknown = replace(problem, views=(*problem.views, both)), ("week",)
    problem = problem.with_maps(dict.fromkeys(unknown))
    system, rng = System.of(problem), np.random.default_rng(1)
    factors = system.tie([rng.normal(size=(each.size, 2)) for each in system.aspects])
    found = als.sweep(system, factors, als.view_weights(system, 7, Options()), rounds)
    expected = dense_iteration(case, problem, system, factors, np.exp(-7 / 20), rounds)
    for own, twin in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, twin, atol=1e-3 * np.abs(twin).max())


def test_interpolation_copies_kept_rows_and_averages_between():
    found = multiresolution.interpolate_ordered(np.array([[1.0], [3], [7]]), np.arange(0, 6, 2), 6)
    assert found.ravel().tolist() == [1, 2, 3, 5, 7, 7]


def test_halving_keeps_the_denser_labels_and_every_other_step(make_case):
    table = np.ones((8, 3, 14))
    table[[0, 2, 3, 7], :, 3:] = 0
    system = System.of(make_case(table=table, fraction=1, views=()).problem)
    kept = [multiresolution.kept_rows(system, aspect, rank=2).tolist() for aspect in range(3)]
    assert kept == [[1, 4, 5, 6], [0, 1, 2], [0, 2, 4, 6, 8, 10, 12]]


def halved(case):
    system = System.of(case.unknown)
    return system.subsample([np.arange(0, each.size, 2) for each in system.aspects])


def test_a_subsampled_level_takes_its_scale_from_the_observed_cells(make_case):
    case = make_case()
    kept = np.where(case.mask, case.table, np.nan)[::2, ::2, ::2]
    assert halved(case).level == pytest.approx(np.nanmean(kept), rel=1e-5)


def test_refitting_the_scale_is_least_squares_and_leaves_the_views_models(make_case):
    case, rng = make_case(), np.random.default_rng(0)
    system = halved(case)
    before = [rng.random((each.size, 2)) for each in system.aspects]
    after = multiresolution.refit_scale(system, before)
    old, new = (
        [tensorly.cp_to_tensor((None, system.pick(term, factors))) for term in range(3)]
        for factors in (before, after)
    )
    mask, table = case.mask[::2, ::2, ::2], case.table[::2, ::2, ::2]
    scale = np.linalg.lstsq(old[0][mask][:, None], table[mask])[0]
    for found, expected in zip(new, [scale * old[0], *old[1:]], strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_the_first_interim_tensor_is_filled_from_the_start(make_case):
    case, rng = make_case(), np.random.default_rng(0)
    system = System.of(case.unknown)
    start = [rng.random((each.size, 2)) for each in system.aspects]
    found = advance(als.interim_als(system, start, Options(jacobi_iter=0)), 1)
    expected = dense_iteration(case, case.unknown, system, start, 1, 0)
    np.testing.assert_allclose(found[0], expected[0], atol=1e-3 * np.abs(expected[0]).max())


@pytest.mark.parametrize("seed", range(3))
def test_the_multiresolution_start_keeps_up_with_a_random_one(make_case, seed):
    case = make_case((160, 20, 56), fraction=0.01, noise=0.3, seed=seed)
    own, random = (
        case.pof(registry.fit("mtc", case.unknown, Options(5, 30, 0, seed, init)))
        for init in ("multiresolution", "random")
    )
    assert own > random - 0.03


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("init", INITIALISATIONS)
def test_every_start_leads_to_a_low_rank_table(make_case, init, known):
    case = make_case()
    problem = case.problem if known else case.unknown
    assert case.pof(registry.fit("mtc", problem, Options(rank=3, init=init, tol=0))) > 0.95


def subsets(items):
    return [each for n in range(len(items) + 1) for each in itertools.combinations(items, n)]


def with_views(case, views):
    """Each view is the names of its groupings."""
    pairs = Aggregation("pair", 1, np.arange(case.table.shape[1] // 2), np.arange(6) // 2)
    regions = Aggregation("region", 0, np.arange(2), np.arange(len(case.table)) % 2)
    groupings = {each.name: each for each in (*case.problem.aggregations, pairs, regions)}
    tables = [case.truth.view("+".join(view), [groupings[name] for name in view]) for view in views]
    return replace(case.problem, views=tuple(tables))


@pytest.mark.parametrize("views", [[("state",)], [("state",), ("region",)], [("state", "pair")]])
def test_a_mode_that_every_view_groups_minimises_the_whole_loss(make_case, views):
    case, rng = make_case((12, 6, 21), noise=0.3), np.random.default_rng(1)
    problem = with_views(case, views)
    system = System.of(problem)
    system.__dict__["free"] = [0]  # a sweep of this factor alone
    factors = system.tie([rng.normal(size=(each.size, 2)) for each in system.aspects])
    found = als.sweep(system, factors, als.view_weights(system, 7, Options()), 0)
    interim = np.where(case.mask, case.table, tensorly.cp_to_tensor((None, factors[:3])))
    designs, values = [np.kron(np.eye(12), tensorly.tenalg.khatri_rao(factors[1:3]))], [interim]
    for view, axes in zip(problem.views, system.terms[1:], strict=True):
        share = view.values.size / case.table.size if len(view.aggregations) > 1 else 1
        root = np.sqrt(share * np.exp(-7 / 20))
        others = tensorly.tenalg.khatri_rao([factors[aspect] for aspect in axes[1:]])
        designs.append(root * np.kron(view.aggregations[0].matrix.toarray(), others))
        values.append(root * view.values)
    best = np.linalg.lstsq(np.vstack(designs), np.concatenate(values, axis=None))[0]
    expected = tensorly.cp_to_tensor((None, [best.reshape(12, 2), *factors[1:3]]))
    found = tensorly.cp_to_tensor((None, found[:3]))
    np.testing.assert_allclose(found, expected, atol=5e-3 * np.abs(expected).max())


@pytest.mark.parametrize(
    "views",
    [
        *subsets([("state",), ("week",), ("state", "week")])[1:],
        [("pair",)],
        [("state",), ("region",)],
        [("state", "week"), ("pair",)],
        [("state", "pair", "week")],
    ],
    ids=lambda views: ", ".join(map("+".join, views)),
)
def test_no_set_of_views_is_worse_than_none(make_case, views):
    """On a table of mostly zeros and unequal labels, where a view can pull the factors astray."""
    table = make_case((160, 6, 28), noise=0.3).table
    table *= np.random.default_rng(0).lognormal(0, 1, (160, 1, 1))
    case = make_case(table=table * (table > np.quantile(table, 0.7)), fraction=0.05)
    options = Options(4, 20, 0, coarse_iter=5)
    without = case.pof(registry.fit("mtc", with_views(case, []), options))
    problem = with_views(case, views)
    for unknown in subsets([each.name for each in problem.aggregations]):
        fit = registry.fit("mtc", problem.with_maps(dict.fromkeys(unknown)), options)
        assert case.pof(fit) > without - 0.02, unknown


def test_a_single_view_is_met_without_any_observed_cell(make_case):
    case = make_case(fraction=0, views=(0,))
    (view,), fit = case.problem.views, registry.fit("mtc", case.problem, Options(3, 60, 0))
    sums = view.aggregations[0].sum(case.completed(fit).values, 0)
    assert np.linalg.norm(sums - view.values) < 0.05 * np.linalg.norm(view.values)


def test_it_stops_early_unless_the_tolerance_is_zero(make_case):
    problem = make_case(noise=0.3).problem
    fits = [registry.fit("mtc", problem, Options(3, 300, tol)) for tol in (1e-3, 0)]
    assert fits[0].diagnostics["converged"] and fits[0].diagnostics["iterations"] < 300
    assert fits[1].diagnostics["iterations"] == 300


def test_equations_that_cholesky_cannot_factor_are_still_solved():
    gram = np.array([[1.0, 1.001], [1.001, 1.0]])
    factor = np.array([[2.0, 3.0]])
    np.testing.assert_allclose(als.cholesky(gram, factor @ gram), factor, rtol=1e-6)
