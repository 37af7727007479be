"""The nodes that turn a completed table into its report."""

import pandas as pd

from mtc.core.problem import Problem
from mtc.pipelines.recovery.nodes import result_of
from mtc.report import page, portraits, sections, tables
from mtc.report.records import Record, portrait, record_of
from mtc.scoring.trial import Trial


def assess(trial: Trial, problem: Problem, description: Record) -> tuple[Record, pd.DataFrame]:
    """The record of the fit with its summary in words, and every map in one table."""
    result = result_of(trial, problem, description)
    record = record_of(trial) | portrait(result.fit, problem.modes, description)
    return record | {"summary": result.summary()}, tables.maps(result.maps)


def draw(description: Record, record: Record) -> tuple[bytes, bytes]:
    return portraits.series(description, [record]), portraits.factors([record])


def write_page(
    description: Record, record: Record, maps: pd.DataFrame, series: bytes, factors: bytes
) -> str:
    parts = [*sections.summary(record["summary"]), sections.series(series)]
    if record["factors"]:
        parts.append(sections.factors(factors))
    if len(maps):
        parts.append(sections.maps(maps))
    return page.render("Recovery", description, [], parts)
