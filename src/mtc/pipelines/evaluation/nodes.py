import pandas as pd

from mtc.core.problem import Problem
from mtc.core.tensor import Tensor
from mtc.forecast.backtest import Forecast
from mtc.report import tables
from mtc.report.records import Record, forecast_scores, portrait, record_of
from mtc.scoring.trial import Trial


def score(
    trial: Trial,
    forecasts: dict[str, Forecast],
    future: dict[str, Tensor],
    problem: Problem,
    description: Record,
) -> Record:
    """All that the tables and the report need of one method, without its estimate."""
    record = record_of(trial)
    if trial.fit is None:
        return record
    held_back = future.get("tensor")
    record |= portrait(trial.fit, problem.modes, description, forecasts.get("auto"), held_back)
    if held_back is not None:
        record["forecasts"] = forecast_scores(forecasts, held_back)
    return record


def tabulate(*records: Record) -> tuple[pd.DataFrame, pd.DataFrame]:
    return tables.results(records), tables.forecasts(records)
