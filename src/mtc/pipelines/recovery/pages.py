"""The nodes that turn a completed table into its report."""

import pandas as pd

from mtc.core.problem import Problem
from mtc.pipelines.recovery.nodes import result_of
from mtc.report import recovery, tables
from mtc.report.records import Record, record_of
from mtc.scoring.trial import Trial


def assess(trial: Trial, problem: Problem, description: Record) -> tuple[Record, pd.DataFrame]:
    """The record of the fit with all that the page says of it, and every map in one table."""
    result = result_of(trial, problem, description)
    return record_of(trial) | recovery.account(result), tables.maps(result.maps)


def draw(description: Record, record: Record) -> tuple[bytes, bytes]:
    return recovery.draw(description, record)


def write_page(
    description: Record, record: Record, maps: pd.DataFrame, series: bytes, factors: bytes
) -> str:
    return recovery.write(description, record, maps, series, factors)
