from contextlib import suppress
from functools import partial
from typing import Any

from mtc.core.problem import Problem
from mtc.forecast.backtest import Forecast, forecast_all
from mtc.methods.restating.drawing import some_drawn_blocks
from mtc.report.records import Record
from mtc.runtime.errors import MethodNotApplicable
from mtc.scoring.trial import Trial


def forecast(trial: Trial, problem: Problem, description: Record) -> dict[str, Forecast]:
    """Every forecaster that applies. The held-back future is no input of this node."""
    if (fit := trial.fit) is None or not description["horizon"]:
        return {}
    make = partial(
        forecast_all, fit, problem.modes, description["horizon"], observed=problem.observed
    )
    if fit.uncertainty is not None and trial.options.level < 1:
        table: Any = fit.estimate
        with suppress(MethodNotApplicable):  # too few cells to measure an interval
            return make(
                level=trial.options.level, plausible=some_drawn_blocks(fit.uncertainty, table)
            )
    return make()
