import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from mtc.api import check_method, joins_time
from mtc.cluster.ingestion import ingest, reading_of
from mtc.cluster.output import export as export_shards
from mtc.cluster.output import export_whole
from mtc.core.problem import Problem
from mtc.methods.contract import Options
from mtc.pipelines.sharding import sharded_trial
from mtc.report.conflicts import warn_of_conflicts
from mtc.report.records import Record, describe
from mtc.report.understanding import understanding
from mtc.result import Result
from mtc.runtime.errors import InputError, check_names
from mtc.runtime.paths import file_name
from mtc.scoring.trial import Trial, run_trial
from mtc.sources.fetching import Raw, fetching
from mtc.sources.simulated import example_tables
from mtc.tables import published
from mtc.tables.inputs import Inputs, by_name, listed
from mtc.tables.problem import build

logger = logging.getLogger(__name__)

Writer = Callable[[Path], None]
# Settings that can name URLs. `means` and `trust` name a coarse table as `coarse` does.
FILES = ("observed", "coarse", "maps", "means", "indicator", "denominator", "layout", "trust")
IN_SHARDS = "in_shards"  # marks the description of a problem that holds no figures


@dataclass(frozen=True, eq=False)
class Settings(Inputs):
    """The parameter `recovery`. `whole`, `level` and `scheduler` override the general ones."""

    method: str = "auto"
    whole: bool | None = None
    level: float | None = None
    basis: bool = False
    scheduler: str | None = None

    @classmethod
    def parse(cls, settings: Mapping[str, Any]) -> "Settings":
        self = cls(**check_names("setting of 'recovery'", settings, cls))
        check_method(self.method)
        Options.parse(self.options)
        if not isinstance(self.basis, bool):
            raise InputError(f"'basis' must be true or false, not {self.basis!r}.")
        if not isinstance(self.scheduler, str | None):
            raise InputError(
                "'scheduler' must be null, local or an address such as tcp://host:8786."
            )
        return replace(self, joining=joins_time(self.method))

    @property
    def options(self) -> dict[str, Any]:
        own = {"whole": self.whole, "level": self.level}
        return {name: value for name, value in own.items() if value is not None}


def read_tables(raw: Raw, recovery: dict[str, Any]) -> tuple[Problem, Record]:
    with _fetched(raw, recovery) as given:
        problem, value_name = build.read_tables(_or_example(given))[:2]
    logger.info("%s", understanding(problem, value_name))
    return problem, _description(given, problem, value_name)


def read_into_shards(raw: Raw, recovery: dict[str, Any], cluster: Any) -> Writer:
    def write(folder: Path) -> None:
        with _fetched(raw, recovery) as given:
            reading = ingest(cluster, _or_example(given), given.method, folder)
        logger.info("%s", reading.in_words())

    return write


def describe_shards(shards: Path, recovery: dict[str, Any]) -> tuple[Problem, Record]:
    """The problem has labels and maps only, unless it could not be cut."""
    problem, value_name, census, _ = reading_of(shards)
    counted = {"observed_cells": census.given, "digest": f"{census.digest:08x}", IN_SHARDS: True}
    description = _description(Settings.parse(recovery), problem, value_name)
    return problem, description if problem.is_sparse else description | counted


@contextmanager
def _fetched(raw: Raw, recovery: dict[str, Any]) -> Iterator[Settings]:
    with fetching(raw) as fetch:
        files = {name: recovery[name] for name in FILES if name in recovery}
        if isinstance(files.get("layout"), Mapping):  # written out, so a URL in it is a label
            del files["layout"]
        files = fetch(files)
        yield Settings.parse(recovery | files)


def _files(given: Settings) -> list[Any]:
    return [*listed(given.observed), *by_name(given.coarse, "coarse").values()]


def _or_example(given: Settings) -> Settings:
    if _files(given):
        return given
    if given.groups or given.maps:
        raise InputError("Name your tables in 'recovery.observed' and 'recovery.coarse'.")
    observed, by_state, by_week, county_state = example_tables()
    return replace(
        given,
        observed=observed,
        coarse={"by_state": by_state, "by_week": by_week},
        groups={"state": "county", "week": "date"},
        maps=[county_state],
    )


def _description(given: Settings, problem: Problem, value_name: str) -> Record:
    if files := _files(given):
        name, notes = file_name(files[0]), []
    else:
        name, notes = "simulated example", ["No table is named under 'recovery'."]
    facts = {"name": name, "simulated": not files, "notes": notes, "value_name": value_name}
    settings = {"options": given.options, "basis": given.basis, "fill": given.fill}
    return facts | settings | describe(problem, None)


def _options(options: Mapping[str, Any], description: Record) -> Options:
    return Options.parse({**options, **description.get("options", {})})


def complete(problem: Problem, description: Record, method: str, options: dict[str, Any]) -> Trial:
    if description.get(IN_SHARDS):
        raise InputError(
            "These tables were read into shards on Dask. Set 'scheduler' again, or run the whole "
            "pipeline."
        )
    trial = run_trial(method, problem, None, _options(options, description), show_progress=True)
    return _required(trial, problem, description)


def complete_on_cluster(
    problem: Problem,
    shards: Path,
    cluster: Any,
    description: Record,
    method: str,
    options: dict[str, Any],
) -> Trial:
    if problem.is_sparse:
        return complete(problem, description, method, options)
    settings = _options(options, description)
    return _required(
        sharded_trial(method, shards, cluster, settings, scored=False), problem, description
    )


def export(trial: Trial, problem: Problem, description: Record) -> Writer:
    result = result_of(trial, problem, description)
    if description.get("fill"):
        return lambda path: published.write(result.to_table(), path)
    return partial(result.write, basis=description.get("basis", False))


def export_on_cluster(trial: Trial, problem: Problem, cluster: Any, description: Record) -> Writer:
    if description.get("fill"):
        return export(trial, problem, description)
    table: Any = trial.fit and trial.fit.estimate
    by = partial(export_whole, problem) if problem.is_sparse else partial(export_shards, cluster)

    def write(folder: Path) -> None:
        if folder.suffix != ".parquet":
            raise InputError("Workers write Parquet. End the path of 'completed' in .parquet.")
        by(table, folder, description["value_name"], description.get("basis", False))

    return write


def _required(trial: Trial, problem: Problem, description: Record) -> Trial:
    if trial.skipped:
        raise InputError(trial.skipped)
    assert trial.fit is not None
    warn_of_conflicts(problem, trial.fit)
    seconds = trial.metrics["fit_seconds"]
    logger.info("Fitted %s to %s in %.1f s", trial.method, description["name"], seconds)
    return trial


def result_of(trial: Trial, problem: Problem, description: Record) -> Result:
    assert trial.fit is not None
    return Result(problem, trial.fit, trial.method, description["value_name"])
