"""A result's forecast, in its own terms: running totals go on rising, and rates have a top."""

from dataclasses import replace

import numpy as np

from mtc.core.cells import Cells, everything
from mtc.core.estimate import Block, Dense
from mtc.core.problem import Problem, time_axis
from mtc.forecast import backtest, intervals
from mtc.methods.contract import Fit
from mtc.runtime.errors import InputError


def forecast(
    problem: Problem, fit: Fit, horizon: int, forecaster: str, level: float | None,
    plausible: backtest.Plausible | None,
) -> backtest.Forecast:  # fmt: skip
    if level is not None:
        intervals.check_level(level)
    time = time_axis(problem.modes, "A forecast")
    if problem.modes[time].open_bands is not None:
        raise InputError(
            f"A forecast needs a column of time, and '{problem.modes[time].name}' has bands."
        )
    if problem.cumulative:
        ahead = _of_increments(problem, fit, time, horizon, forecaster, level)
    else:
        ahead = backtest.forecast(
            fit, problem.modes, horizon, forecaster, observed=problem.observed, level=level,
            plausible=plausible,
        )  # fmt: skip
    if problem.denominator is None or not (per := problem.denominator.per):
        return ahead
    whole = ahead.block(everything(ahead.estimate.shape))
    return replace(
        ahead, estimate=Dense(whole.map(whole.selection, lambda a: a.clip(0, per))), band=None
    )


def _of_increments(
    problem: Problem, fit: Fit, time: int, horizon: int, forecaster: str, level: float | None
) -> backtest.Forecast:
    """The ends of the increments' intervals are added up, which errs on the wide side."""
    history, modes = fit.estimate.block(everything(problem.shape)), list(problem.modes)
    increments = np.diff(history.values, axis=time).clip(0)
    modes[time] = replace(modes[time], labels=modes[time].labels[1:])
    own = Fit(Dense(Block(everything(increments.shape), increments)))
    published = np.diff(problem.observed.to_dense(np.nan), axis=time)
    known = Cells.from_dense(published, ~np.isnan(published))
    ahead = backtest.forecast(own, modes, horizon, forecaster, observed=known, level=level)
    found = ahead.block(everything(ahead.estimate.shape))
    starts = (history.values if end is None else end for end in history[1:4])
    running = (
        None if steps is None else start.take([-1], time) + steps.clip(0).cumsum(time)
        for start, steps in zip(starts, found[1:4], strict=True)
    )
    return replace(ahead, estimate=Dense(Block(found.selection, *running)), band=None)  # type: ignore[arg-type]
