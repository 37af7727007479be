"""The final loss in each factor method's diagnostics, against a dense statement of it."""

import numpy as np
import pytest
import tensorly

from mtc.methods import registry
from mtc.methods.contract import Options
from mtc.methods.cp import exact, gradient, weighting
from mtc.methods.cp.oracle import oracle_problem
from mtc.methods.cp.system import System

OPTIONS = Options(rank=2, max_iter=7, tol=0, coarse_iter=2)
METHODS = [name for name, each in registry.METHODS.items() if each.has_factors and name != "auto"]


def dense(factors):
    return tensorly.cp_to_tensor((None, factors))


@pytest.fixture
def last(monkeypatch):
    """The last factors that a model was made of, with the auxiliary ones that a `Fit` omits."""
    factors, model = [], System.model

    def keep(system, given):
        factors[:] = given
        return model(system, given)

    monkeypatch.setattr(System, "model", keep)
    return factors


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("method", sorted(set(METHODS) - {"oracle-cpd", "cpc-als"}))
def test_the_loss_is_the_weighted_squares_of_cells_and_totals(make_case, last, method, known):
    case = make_case(noise=0.3)
    problem = case.problem if known else case.unknown
    fit, system = registry.fit(method, problem, OPTIONS), System.of(problem)
    (u, v, w), (states, weeks) = fit.model.factors, last[3:]
    if known:
        states, weeks = (each.matrix @ last[each.mode] for each in problem.aggregations)
    errors = [
        case.mask * (case.table - dense([u, v, w])),
        problem.views[0].values - dense([states, v, w]),
        problem.views[1].values - dense([u, v, weeks]),
    ]
    weights = [1, np.exp(-7 / 20), np.exp(-7 / 20)]
    if method == "mtc-exact":
        sizes = [weighting.row_sizes(system, aspect) for aspect in range(5)]
        scales = weighting.row_scales(system, sizes, exact.POWER)
        weights = [np.einsum("i,j,k->ijk", *system.pick(term, scales)) ** 2 for term in range(3)]
    expected = sum(np.sum(by * error**2) for by, error in zip(weights, errors, strict=True))
    if method == "b-prema" and not known:
        start = gradient._start(problem, OPTIONS)[1]
        for mode, fine, coarse in ((0, u, states), (2, w, weeks)):
            others = [(f**2).sum(0) for axis, f in enumerate(start[:3]) if axis != mode]
            beta = case.mask.mean() * np.prod(others, axis=0).sum() / len(fine)
            expected += beta * np.sum((coarse.sum(0) - fine.sum(0)) ** 2)
    assert fit.diagnostics["loss"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("method", ["cpc-als", "oracle-cpd"])
def test_without_views_the_loss_is_the_squares_of_the_cells_seen(make_case, method):
    case, oracle = make_case(noise=0.3), method == "oracle-cpd"
    fit = registry.fit(method, oracle_problem(case.truth) if oracle else case.problem, OPTIONS)
    errors = (case.mask | oracle) * (case.table - dense(list(fit.model.factors)))
    assert fit.diagnostics["loss"] == pytest.approx(np.sum(errors**2), rel=1e-4)
