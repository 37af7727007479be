"""Writing runs to MLflow."""

import json
import logging
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from mtc.runtime import leftovers
from mtc.runtime.atomic import atomic_path
from mtc.runtime.errors import InputError
from mtc.tracking import moving, telemetry

DATABASE = "mlflow.db"
ARTIFACTS = "mlartifacts"
EXPERIMENTS = ("completion", "experiments", "recovery")
POOL = "MLFLOW_SQLALCHEMYSTORE_POOLCLASS"
# A saved view of an experiment's runs, with the columns that one compares.
VIEW = "scores"
COLUMNS = [
    *(f"metrics.`{name}`" for name in ("pof", "pof_hidden", "fit_seconds", "peak_memory_mb")),
    *(f"params.`{name}`" for name in ("dataset", "maps_given", "seed")),
]
# MLflow's own patience is minutes for each request to a server that is gone.
DEFAULTS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}

Point = tuple[str, float | None, int]  # metric, value, step


class StoreError(Exception):
    """A call of MLflow failed. Its stores and their plugins raise errors of any class."""


@contextmanager
def _calling_mlflow() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise StoreError(type(error).__name__, str(error)) from error


class _Client:
    """MLflow's client, with its failures told apart from defects of ours."""

    def __init__(self, uri: str) -> None:
        from mlflow import MlflowClient  # slow to import, and most stages do not track

        with _calling_mlflow():
            self._client = MlflowClient(uri)

    def __getattr__(self, name: str) -> Any:
        return _calling_mlflow()(getattr(self._client, name))


class Tracker:
    """One experiment of the store that MLFLOW_TRACKING_URI names, or else of the project's own."""

    def __init__(self, project: Path, experiment: str) -> None:
        self._project = project
        self._claims: dict[str, ExitStack] = {}  # of the runs that are open
        telemetry.switch_off()
        for name, value in DEFAULTS.items():
            os.environ.setdefault(name, value)
        import mlflow  # noqa: F401  (it sets the level of its logger)

        logging.getLogger("mlflow").setLevel(logging.WARNING)
        logging.getLogger("urllib3.connectionpool").setLevel(logging.ERROR)
        configured = os.environ.get("MLFLOW_TRACKING_URI")
        uri = configured or f"sqlite:///{project / DATABASE}"
        self.place = _without_secrets(uri) if configured else str(project / DATABASE)
        served = urlsplit(uri).scheme in ("http", "https") or uri.startswith("databricks")
        artifacts = None if served else (project / ARTIFACTS).as_uri()
        try:
            if not configured and not (project / DATABASE).exists():
                _create_store(project / DATABASE)
            self._client = _Client(uri)
            if not configured or _is_file(uri, project / DATABASE):
                with _calling_mlflow():
                    moving.follow(project / DATABASE, project / ARTIFACTS, EXPERIMENTS)
            self._experiment = self._find_or_create(experiment, artifacts)
            self._close_orphans()
        except StoreError as error:
            remedy = (
                "Start it, or unset MLFLOW_TRACKING_URI to use the project's own store."
                if configured
                else "Free some space, or move the file away to start a new store."
            )
            reason = error.args[1].replace(uri, self.place).partition("\n")[0][:200]
            raise InputError(f"Cannot use MLflow at {self.place}. {remedy} ({reason})") from error

    def _find_or_create(self, name: str, artifacts: str | None) -> str:
        if (found := self._client.get_experiment_by_name(name)) is None:
            view = {"selectedColumns": COLUMNS, "runsHiddenMode": "SHOWALL"}
            tags = {
                "mlflow.experimentKind": "custom_model_development",
                f"mlflow.sharedViewState.{VIEW}": json.dumps(view),
            }
            try:
                return self._client.create_experiment(name, artifacts, tags)
            except StoreError:
                if (found := self._client.get_experiment_by_name(name)) is None:
                    raise  # so it was not another run that created it first
        if found.lifecycle_stage == "deleted":
            self._client.restore_experiment(found.experiment_id)
        return found.experiment_id

    @property
    def page(self) -> str:
        """Where the runs are, relative to the address of MLflow's interface."""
        query = f"workflowType=machine_learning&viewStateShareKey={VIEW}"
        return f"#/experiments/{self._experiment}/runs?{query}"

    def _close_orphans(self) -> None:
        """A process that was killed outright could not say so itself."""
        for run in leftovers.abandoned(self._project, "run"):
            with suppress(StoreError):  # it may be a run of another store
                if self._client.get_run(run).info.status == "RUNNING":
                    self.end(run, "KILLED")

    def find(self, tag: str, value: str) -> list[Any]:
        """The runs that carry a tag, newest first."""
        runs: list[Any] = []
        page = None
        while True:
            query = f"tags.`{tag}` = '{value}'"
            found = self._client.search_runs([self._experiment], query, page_token=page)
            runs += found
            if not (page := found.token):
                return runs

    def start(self, name: str, tags: Mapping[str, str], seconds_ago: float = 0) -> str:
        started = int(1000 * (time.time() - seconds_ago))
        run = self._client.create_run(self._experiment, started, dict(tags), name).info.run_id
        self._claim(run)
        return run

    def _claim(self, run: str) -> None:
        if run not in self._claims:
            self._claims[run] = leftovers.claim(self._project, "run", run)

    def log(
        self,
        run: str,
        parameters: Mapping[str, Any] | None = None,
        points: Iterator[Point] | list[Point] | None = None,
        tags: Mapping[str, str] | None = None,
    ) -> None:
        from mlflow.entities import Metric, Param, RunTag

        now = int(1000 * time.time())
        self._client.log_batch(
            run,
            [Metric(k, value, now, step) for k, value, step in points or () if value is not None],
            [Param(name, str(value)) for name, value in (parameters or {}).items()],
            [RunTag(name, value) for name, value in (tags or {}).items()],
        )

    def attach(self, run: str, file: Path) -> None:
        self._client.log_artifact(run, str(file))

    def reopen(self, run: str) -> None:
        self._claim(run)
        self._client.update_run(run, "RUNNING")

    def end(self, run: str, status: str) -> None:
        self._client.set_terminated(run, status)
        self._claims.pop(run, ExitStack()).close()

    def discard(self, run: str) -> None:
        self.end(run, "FINISHED")
        self._client.delete_run(run)


def _is_file(uri: str, database: Path) -> bool:
    path = uri.removeprefix("sqlite:///")
    return path != uri and Path(path).resolve() == database.resolve()


def _create_store(database: Path) -> None:
    """Build the tables aside: a kill or a second run must never meet half of them."""
    chosen = os.environ.get(POOL)
    os.environ[POOL] = "NullPool"  # or MLflow would keep the file open while it is moved
    try:
        with _first_to_write(database) as temporary:
            _Client(f"sqlite:///{temporary}")
    finally:
        del os.environ[POOL]
        os.environ.update({POOL: chosen} if chosen else {})


@contextmanager
def _first_to_write(path: Path) -> Iterator[Path]:
    """Like `atomic_path`, but a file that appeared meanwhile stays."""

    class Overtaken(Exception):
        pass

    try:
        with atomic_path(path) as temporary:
            yield temporary
            try:
                os.link(temporary, path)
            except OSError:  # it is there already, or this file system has no links
                if not path.exists():
                    return
            raise Overtaken
    except Overtaken:
        pass


def _without_secrets(uri: str) -> str:
    parts = urlsplit(uri)
    if not parts.netloc:
        return uri
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
