"""One method on one problem: timed, watched and scored."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from mtc.core.estimate import CPModel
from mtc.core.problem import Problem
from mtc.core.tensor import Tensor
from mtc.methods import registry
from mtc.methods.contract import Callback, Fit, Options, Step
from mtc.methods.cp.oracle import oracle_problem
from mtc.methods.progress import progress_bar
from mtc.runtime.errors import MethodNotApplicable
from mtc.scoring.meter import Meter
from mtc.scoring.metrics import model_pof, score

CURVE_CELLS = 3e7  # cells of the truth that scoring a curve may visit in all
FEWEST_POINTS = 10


def _curve(rows: list[list[float]]) -> dict[str, np.ndarray]:
    iteration, seconds, loss, pof = np.array(rows, float).reshape(-1, 4).T.copy()
    return {"iteration": iteration.astype(np.int64), "seconds": seconds, "loss": loss, "pof": pof}


@dataclass(frozen=True, eq=False)
class Trial:
    """A fit with its cost and scores, or in `skipped` the reason why there is none.

    `curve` has a row for each iteration; its `pof` is NaN at those that were not scored.
    """

    method: str
    options: Options
    maps_given: tuple[str, ...] = ()
    fit: Fit | None = None
    skipped: str | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    curve: dict[str, np.ndarray] = field(default_factory=lambda: _curve([]))


class Measurement(NamedTuple):
    fit: Fit
    metrics: dict[str, float]
    curve: dict[str, np.ndarray]


def run_trial(
    method: str,
    problem: Problem,
    truth: Tensor | None,
    options: Options,
    *,
    curve: bool = True,
    show_progress: bool = False,
) -> Trial:
    """Fit, then score against `truth` if there is one. `curve` also scores along the way."""
    given = problem
    if registry.get_method(method).needs_truth:
        if truth is None:
            return Trial(method, options, skipped="It needs the whole truth, and there is none.")
        given = oracle_problem(truth)
    maps_given = tuple(each.name for each in given.aggregations if each.known)
    registry.warm_up(options)
    try:
        fit, metrics, rows = measure(
            partial(registry.fit, method, given, options),
            pof=partial(model_pof, truth=truth) if curve and truth is not None else None,
            points=curve_points(0 if truth is None else len(truth.cells)),
            input_bytes=_bytes_of(given),
            label=method,
            show_progress=show_progress,
        )
    except MethodNotApplicable as reason:
        return Trial(method, options, maps_given, skipped=str(reason))
    if truth is not None:
        start = time.perf_counter()
        level = fit.diagnostics.get("level")
        metrics = score(fit.estimate, truth, problem.observed, level) | metrics
        metrics["score_seconds"] = time.perf_counter() - start
    return Trial(method, options, maps_given, fit, None, metrics, rows)


def measure(
    fit: Callable[[Callback], Fit],
    *,
    pof: Callable[[CPModel], float] | None = None,
    points: int = FEWEST_POINTS,
    input_bytes: int = 0,
    label: str = "fit",
    show_progress: bool = False,
) -> Measurement:
    """Run `fit` under a meter that stops while `pof` scores about `points` of its iterations.

    `peak_memory_mb` is `input_bytes` plus the most that the fit added to this process.
    """
    rows: list[list[float]] = []
    unscored: CPModel | None = None

    def record(step: Step) -> None:
        nonlocal unscored
        with meter.paused():
            advance(step)
            if step.loss is None and step.model is None:
                return
            loss = math.nan if step.loss is None else step.loss
            rows.append([step.iteration, meter.seconds, loss, math.nan])
            unscored = step.model
            if pof and step.model is not None and _is_scored(step, points):
                rows[-1][-1], unscored = pof(step.model), None

    with progress_bar(label, show_progress) as advance, Meter() as meter:
        result = fit(record)
    if pof and unscored is not None:  # it stopped early, between two scored iterations
        rows[-1][-1] = pof(unscored)
    metrics = {
        "fit_seconds": meter.seconds,
        "cpu_seconds": meter.cpu_seconds,
        "peak_memory_mb": (input_bytes + meter.peak_bytes) / 1e6,
        "init_seconds": rows[0][1] if rows and rows[0][0] == 0 else 0.0,
        "iterations": result.diagnostics.get("iterations", int(rows[-1][0]) if rows else 0),
    }
    return Measurement(result, metrics, _curve(rows))


def curve_points(truth_cells: int) -> int:
    """How many iterations to score. It depends on size, not on a clock, so curves reproduce."""
    return max(FEWEST_POINTS, int(CURVE_CELLS / max(truth_cells, 1)))


def _is_scored(step: Step, points: int) -> bool:
    """Scored iterations are spaced as squares: closest at the start, where the curve bends."""
    if points >= step.total:
        return True
    return step.iteration in np.rint(np.linspace(0, 1, points) ** 2 * step.total)


def _bytes_of(problem: Problem) -> int:
    arrays = [problem.observed.keys, problem.observed.values, *(v.values for v in problem.views)]
    return sum(array.nbytes for array in arrays)
