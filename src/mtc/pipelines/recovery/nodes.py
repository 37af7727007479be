import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from mtc.api import check_method
from mtc.core.problem import Problem
from mtc.methods.contract import Options
from mtc.pipelines.sharding import shard_writer, sharded_trial
from mtc.report import page, portraits, sections, tables
from mtc.report.records import Record, describe, portrait, record_of
from mtc.report.summary import dimensions
from mtc.result import Result
from mtc.runtime.errors import InputError, check_names
from mtc.scoring.trial import Trial, run_trial
from mtc.sources.simulated import example_tables
from mtc.tables.problem.build import build_problem
from mtc.tables.reading.options import ReadOptions, as_tuple

logger = logging.getLogger(__name__)

Writer = Callable[[Path], None]


@dataclass(frozen=True)
class Settings:
    """The parameter `recovery`."""

    observed: Any = None
    coarse: Any = ()
    groups: Any = None
    maps: Any = ()
    value: str | None = None
    ordered: Any = ()
    means: Any = ()
    absent: str = "zero"
    read: Any = None
    method: str = "auto"

    @classmethod
    def parse(cls, settings: Mapping[str, Any]) -> "Settings":
        self = cls(**check_names("setting of 'recovery'", settings, cls))
        check_method(self.method)
        ReadOptions.parse(self.read)
        return self


def read_tables(raw: Path, recovery: dict[str, Any]) -> tuple[Problem, Record]:
    given = Settings.parse(recovery)
    coarse = given.coarse if isinstance(given.coarse, Mapping) else as_tuple(given.coarse)
    files = [
        *as_tuple(given.observed),
        *(coarse.values() if isinstance(coarse, Mapping) else coarse),
    ]
    if files:
        problem, value_name = build_problem(
            given.observed,
            coarse,
            given.groups,
            as_tuple(given.maps),
            value=given.value,
            ordered=as_tuple(given.ordered),
            means=as_tuple(given.means),
            absent=given.absent,
            read=ReadOptions.parse(given.read),
        )
        name, notes = Path(files[0]).name, []
    elif given.groups or given.maps:
        raise InputError("Name your tables in 'recovery.observed' and 'recovery.coarse'.")
    else:
        observed, by_state, by_week, county_state = example_tables()
        totals, groups = {"by_state": by_state, "by_week": by_week}, {"state": "county"}
        problem, value_name = build_problem(
            observed, totals, groups | {"week": "date"}, [county_state]
        )
        name, notes = "simulated example", ["No table is named under 'recovery'."]
    logger.info("Read %s: %s", name, dimensions(problem))
    facts = {"name": name, "simulated": not files, "notes": notes, "value_name": value_name}
    return problem, facts | describe(problem, None)


def complete(problem: Problem, description: Record, method: str, options: dict[str, Any]) -> Trial:
    trial = run_trial(method, problem, None, Options.parse(options), show_progress=True)
    return _required(trial, description)


def cut_shards(problem: Problem, cluster: Any) -> Writer:
    return shard_writer(problem, None, cluster)


def complete_on_cluster(
    problem: Problem,
    shards: Path,
    cluster: Any,
    description: Record,
    method: str,
    options: dict[str, Any],
) -> Trial:
    settings = Options.parse(options)
    return _required(sharded_trial(method, shards, cluster, settings, scored=False), description)


def export(trial: Trial, problem: Problem, description: Record) -> Writer:
    return _result(trial, problem, description).write


def export_on_cluster(trial: Trial, shards: Path, cluster: Any, description: Record) -> Writer:
    from mtc.cluster import export as export_shards

    table: Any = trial.fit and trial.fit.estimate

    def write(folder: Path) -> None:
        if folder.suffix != ".parquet":
            raise InputError("Workers write Parquet. End the path of 'completed' in .parquet.")
        export_shards(cluster, table, folder, description["value_name"])

    return write


def assess(trial: Trial, problem: Problem, description: Record) -> tuple[Record, pd.DataFrame]:
    """The record of the fit with its summary in words, and every map in one table."""
    result = _result(trial, problem, description)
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


def _required(trial: Trial, description: Record) -> Trial:
    if trial.skipped:
        raise InputError(trial.skipped)
    seconds = trial.metrics["fit_seconds"]
    logger.info("Fitted %s to %s in %.1f s", trial.method, description["name"], seconds)
    return trial


def _result(trial: Trial, problem: Problem, description: Record) -> Result:
    assert trial.fit is not None
    return Result(problem, trial.fit, trial.method, description["value_name"])
