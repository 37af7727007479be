from mtc.core.problem import Problem
from mtc.forecast.backtest import Forecast, forecast_all
from mtc.report.records import Record
from mtc.scoring.trial import Trial


def forecast(trial: Trial, problem: Problem, description: Record) -> dict[str, Forecast]:
    """Every forecaster that applies. The held-back future is no input of this node."""
    if trial.fit is None or not description["horizon"]:
        return {}
    return forecast_all(trial.fit, problem.modes, description["horizon"], observed=problem.observed)
