import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from mtc.api import check_method
from mtc.core.problem import Problem
from mtc.methods.contract import Options
from mtc.pipelines.sharding import shard_writer, sharded_trial
from mtc.report.records import Record, describe
from mtc.report.understanding import understanding
from mtc.result import Result
from mtc.runtime.errors import InputError, check_names
from mtc.scoring.trial import Trial, run_trial
from mtc.sources.fetching import Raw, fetching
from mtc.sources.simulated import example_tables
from mtc.tables.inputs import Inputs
from mtc.tables.problem.build import read_problem
from mtc.tables.problem.loading import by_name, listed

logger = logging.getLogger(__name__)

Writer = Callable[[Path], None]
FILES = ("observed", "coarse", "maps", "means", "indicator")  # settings that can name URLs


@dataclass(frozen=True, eq=False)
class Settings(Inputs):
    """The parameter `recovery`. `whole` and `level`, if set, override those of `options`."""

    method: str = "auto"
    whole: bool | None = None
    level: float | None = None
    basis: bool = False

    @classmethod
    def parse(cls, settings: Mapping[str, Any]) -> "Settings":
        self = cls(**check_names("setting of 'recovery'", settings, cls))
        check_method(self.method)
        Options.parse(self.options)
        if not isinstance(self.basis, bool):
            raise InputError(f"'basis' must be true or false, not {self.basis!r}.")
        return self

    @property
    def options(self) -> dict[str, Any]:
        own = {"whole": self.whole, "level": self.level}
        return {name: value for name, value in own.items() if value is not None}


def read_tables(raw: Raw, recovery: dict[str, Any]) -> tuple[Problem, Record]:
    with fetching(raw) as fetch:
        files = {name: fetch(recovery[name]) for name in FILES if name in recovery}
        return _read_tables(Settings.parse(recovery | files))


def _read_tables(given: Settings) -> tuple[Problem, Record]:
    files = [*listed(given.observed), *by_name(given.coarse, "coarse").values()]
    if files:
        name, notes = Path(files[0]).name, []
    elif given.groups or given.maps:
        raise InputError("Name your tables in 'recovery.observed' and 'recovery.coarse'.")
    else:
        observed, by_state, by_week, county_state = example_tables()
        given = replace(
            given,
            observed=observed,
            coarse={"by_state": by_state, "by_week": by_week},
            groups={"state": "county", "week": "date"},
            maps=[county_state],
        )
        name, notes = "simulated example", ["No table is named under 'recovery'."]
    problem, value_name = read_problem(given)
    logger.info("%s", understanding(problem, value_name))
    facts = {"name": name, "simulated": not files, "notes": notes, "value_name": value_name}
    asked = {"options": given.options, "basis": given.basis}
    return problem, facts | asked | describe(problem, None)


def _options(options: Mapping[str, Any], description: Record) -> Options:
    return Options.parse({**options, **description.get("options", {})})


def complete(problem: Problem, description: Record, method: str, options: dict[str, Any]) -> Trial:
    trial = run_trial(method, problem, None, _options(options, description), show_progress=True)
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
    settings = _options(options, description)
    return _required(sharded_trial(method, shards, cluster, settings, scored=False), description)


def export(trial: Trial, problem: Problem, description: Record) -> Writer:
    result = result_of(trial, problem, description)
    return partial(result.write, basis=description.get("basis", False))


def export_on_cluster(trial: Trial, shards: Path, cluster: Any, description: Record) -> Writer:
    from mtc.cluster import export as export_shards

    table: Any = trial.fit and trial.fit.estimate

    def write(folder: Path) -> None:
        if folder.suffix != ".parquet":
            raise InputError("Workers write Parquet. End the path of 'completed' in .parquet.")
        export_shards(
            cluster, table, folder, description["value_name"], description.get("basis", False)
        )

    return write


def _required(trial: Trial, description: Record) -> Trial:
    if trial.skipped:
        raise InputError(trial.skipped)
    seconds = trial.metrics["fit_seconds"]
    logger.info("Fitted %s to %s in %.1f s", trial.method, description["name"], seconds)
    return trial


def result_of(trial: Trial, problem: Problem, description: Record) -> Result:
    assert trial.fit is not None
    return Result(problem, trial.fit, trial.method, description["value_name"])
