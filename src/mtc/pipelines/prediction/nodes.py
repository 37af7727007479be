from mtc.analysis.forecasting import Forecast, forecast_all
from mtc.analysis.trial import Trial
from mtc.core.problem import Problem
from mtc.report.records import Record


def forecast(trial: Trial, problem: Problem, description: Record) -> dict[str, Forecast]:
    """Every forecaster that applies. The held-back future is no input of this node."""
    if trial.fit is None or not description["horizon"]:
        return {}
    return forecast_all(trial.fit, problem.modes, description["horizon"], observed=problem.observed)
