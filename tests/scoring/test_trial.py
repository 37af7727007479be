import numpy as np
import pytest

from mtc.core.estimate import CPModel
from mtc.core.problem import Problem
from mtc.core.views import Aggregation
from mtc.methods.contract import Fit, Options, Step
from mtc.scoring import meter
from mtc.scoring.masks import Mask, observe
from mtc.scoring.metrics import score
from mtc.scoring.trial import measure, run_trial

OPTIONS = Options(rank=2, max_iter=4, tol=0)
MODEL = CPModel((np.ones((2, 1)), np.ones((2, 1))))


@pytest.fixture
def truth(tensor_of):
    return tensor_of(np.random.default_rng(0).uniform(1, 2, (6, 4, 8)))


@pytest.fixture
def problem(truth):
    pairs = Aggregation("pair", 0, np.arange(3), np.arange(6) // 2)
    views = (truth.view("by pair", [pairs]),)
    return Problem(truth.modes, observe(truth, Mask(fraction=0.5)), views)


def stepping(count, total):
    def fit(callback):
        for iteration in range(count + 1):
            callback(Step(iteration, total, 1 / (1 + iteration), MODEL))
        return Fit(MODEL)

    return fit


def test_a_trial_has_its_scores_costs_and_curve(problem, truth):
    trial = run_trial("mtc", problem, truth, OPTIONS)
    assert trial.maps_given == ("pair",)
    assert score(trial.fit.estimate, truth, problem.observed).items() <= trial.metrics.items()
    assert all(trial.metrics[name] > 0 for name in ("fit_seconds", "cpu_seconds", "peak_memory_mb"))
    assert trial.curve["iteration"].tolist() == [0, 1, 2, 3, 4]
    assert trial.curve["pof"][-1] == pytest.approx(trial.metrics["pof"], abs=1e-5)


def test_the_truth_changes_the_score_but_not_the_fit(problem, truth, tensor_of):
    truths = (truth, tensor_of(np.full(truth.shape, 9.0)), None)
    first, second, unscored = (run_trial("mtc", problem, each, OPTIONS) for each in truths)
    assert first.metrics["pof"] > second.metrics["pof"] and "pof" not in unscored.metrics
    for other in (second, unscored):
        np.testing.assert_array_equal(first.fit.model.factors[0], other.fit.model.factors[0])


def test_a_method_that_cannot_run_is_skipped_with_its_reason(problem, truth):
    blind = run_trial("raking", problem.with_maps({"pair": None}), truth, OPTIONS)
    assert blind.fit is None and "map" in blind.skipped and blind.maps_given == ()
    assert "truth" in run_trial("oracle-cpd", problem, None, OPTIONS).skipped


def test_scoring_is_kept_out_of_the_fit_time(monkeypatch):
    class Clock:
        now = 0.0

        def perf_counter(self):
            return self.now

        process_time = perf_counter

    clock = Clock()
    monkeypatch.setattr(meter, "time", clock)

    def fit(callback):
        for iteration in range(3):
            clock.now += 1
            callback(Step(iteration, 2, 1.0, MODEL))
        return Fit(MODEL)

    def slow_pof(model):
        clock.now += 100
        return 0.5

    _, metrics, curve = measure(fit, pof=slow_pof)
    assert (metrics["fit_seconds"], metrics["cpu_seconds"], metrics["init_seconds"]) == (3, 3, 1)
    assert curve["seconds"].tolist() == [1, 2, 3]


def test_a_thinned_curve_still_scores_the_first_and_last_iterations():
    curve = measure(stepping(77, 200), pof=lambda model: 0.5, points=10).curve
    scored = curve["iteration"][~np.isnan(curve["pof"])]
    assert (scored[0], scored[-1]) == (0, 77) and len(scored) <= 11
    assert not np.isnan(curve["loss"]).any()


def test_peak_memory_is_that_of_the_fit_alone():
    def fit(callback):
        work = np.ones(60_000_000, np.uint8)
        callback(Step(0, 1, float(work[0]), MODEL))
        return Fit(MODEL)

    np.ones(200_000_000, np.uint8)  # an earlier, higher peak
    metrics = measure(fit, pof=lambda model: np.ones(150_000_000, np.uint8)[0]).metrics
    assert 50 < metrics["peak_memory_mb"] < 100
