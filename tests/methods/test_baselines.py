from dataclasses import replace

import numpy as np
import pytest
import tensorly
from tensorly.decomposition import parafac

from mtc.core.problem import Problem
from mtc.methods import registry
from mtc.methods.contract import Options
from mtc.methods.cp.gradient import Objective
from mtc.methods.cp.oracle import oracle_problem
from mtc.methods.cp.system import System
from mtc.runtime.errors import MethodNotApplicable
from mtc.scoring.masks import Mask, observe
from mtc.scoring.metrics import model_pof
from mtc.sources.simulated import synthetic_source


@pytest.mark.parametrize("shape", [(8, 5, 14), (6, 3, 4, 14)])
def test_gradients_match_finite_differences(make_case, shape):
    system = System.of(make_case(shape).problem.with_maps({"week": None}))
    rng = np.random.default_rng(0)
    factors = system.tie([rng.normal(size=(each.size, 2)) for each in system.aspects])
    objective = Objective(system, np.array([1, 0.3, 0.6]), {len(shape) + 1: 50.0})
    for aspect in system.free:
        direction = rng.normal(size=factors[aspect].shape)
        # The loss is quadratic in one factor, so a long central difference is exact.
        up, down = (
            objective.loss(objective.moved(factors, {aspect: direction}, h)) for h in (1, -1)
        )
        slope = np.vdot(objective.gradient(factors, aspect), direction)
        assert slope == pytest.approx((up - down) / 2, rel=1e-3)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("method", ["bgd", "b-prema", "cmtf-opt"])
def test_the_loss_never_rises_under_fixed_weights(make_case, method, known):
    case, steps = make_case(noise=0.3), []
    options = Options(rank=3, max_iter=30, tol=0, view_decay=np.inf)
    registry.fit(method, case.problem if known else case.unknown, options, steps.append)
    losses = np.array([step.loss for step in steps])
    assert (np.diff(losses) <= 1e-6 * losses[:-1]).all() and losses[-1] < 0.5 * losses[0]


@pytest.fixture(scope="module")
def synthetic():
    source = synthetic_source()
    truth = source.tensor
    views = tuple(truth.view(each.name, [each]) for each in source.groupings)
    return truth, Problem(truth.modes, observe(truth, Mask()), views)


@pytest.mark.parametrize("method", ["cpc-als", "bgd", "b-prema", "cmtf-opt", "oracle-cpd"])
def test_baselines_fit_the_synthetic_tensor(synthetic, method):
    truth, problem = synthetic
    given = oracle_problem(truth) if method == "oracle-cpd" else problem
    assert model_pof(registry.fit(method, given, Options(max_iter=30, tol=0)).model, truth) > 0.8


def test_the_oracle_is_as_good_as_tensorly(make_case):
    case = make_case(noise=0.4)
    fit = registry.fit("oracle-cpd", oracle_problem(case.truth), Options(rank=3))
    error = tensorly.cp_to_tensor(parafac(case.table.astype(float), 3, 200)) - case.table
    expected = 1 - np.linalg.norm(error) / np.linalg.norm(case.table)
    assert case.pof(fit) == pytest.approx(expected, abs=0.002)


def test_a_method_that_cannot_run_says_why(make_case):
    case = make_case()
    for method in ("raking", "even-split"):
        with pytest.raises(MethodNotApplicable, match="no map was given for 'state', 'week'"):
            registry.fit(method, case.unknown, Options())
    blind = replace(case.problem, observed=case.problem.observed.where(slice(0)))
    with pytest.raises(MethodNotApplicable, match="there are none"):
        registry.fit("cpc-als", blind, Options())
