"""One MLflow run a fit. A study's fits are the children of one run."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from kedro.framework.hooks import hook_impl
from kedro.io import DataCatalog
from kedro.pipeline import Pipeline
from kedro.pipeline.node import Node

from mtc.datasets.entries import Entry
from mtc.hooks.lineage import LineageHooks
from mtc.report.canvas import look
from mtc.report.records import Record, record_of
from mtc.tracking.client import EXPERIMENTS, Point, StoreError, Tracker

logger = logging.getLogger(__name__)

TRIAL, STUDY, FIT = "mtc.trial", "mtc.study", "mtc.fit"  # tags by which runs are found again
PARENT = "mlflow.parentRunId"
LOGGED_FORECASTERS = ("auto", "gp")  # the report has them all


class TrackingHooks:
    """Everything is logged after it is stored, so that losing MLflow never loses a fit."""

    def __init__(self, lineage: LineageHooks) -> None:
        self._lineage = lineage
        self._trackers: dict[str, Tracker] = {}
        self._open: tuple[Tracker, str] | None = None
        self._description: Record = {}
        self._logged: set[str] = set()

    @hook_impl
    def before_pipeline_run(
        self, run_params: dict[str, Any], pipeline: Pipeline, catalog: DataCatalog
    ) -> None:
        self._catalog, self._open = catalog, None
        self._version, self._environment = run_params["run_id"], run_params["env"] or "base"
        project = Path(run_params["project_path"])
        tracked = ("_trial", "_scores", "_report", "study_fits")
        names = {
            _experiment(n) for n in pipeline.nodes if any(o.endswith(tracked) for o in n.outputs)
        }
        self._trackers = {name: Tracker(project, name) for name in sorted(names)}

    @hook_impl
    def before_node_run(self, node: Node, inputs: dict[str, Any]) -> None:
        self._description = next(
            (value for name, value in inputs.items() if name.endswith(("description", "_plan"))), {}
        )
        if (tracker := self._trackers.get(_experiment(node))) is None:
            return
        with self._surviving():
            if node.outputs == ["study_fits"]:
                self._open_study(tracker, node)
            elif node.outputs[0].endswith("_trial"):
                method = inputs.get("params:recovery.method") or node.outputs[0].removesuffix(
                    "_trial"
                )
                tags = self._tags(self._lineage.behind(node))
                self._open = tracker, tracker.start(f"{method} on {_data(self._description)}", tags)

    @hook_impl
    def after_dataset_saved(self, dataset_name: str, data: Any, node: Node) -> None:
        if (tracker := self._trackers.get(_experiment(node))) is None:
            return
        with self._surviving():
            if dataset_name.endswith("_trial"):
                self._close_fit(tracker, dataset_name, record_of(data))
            elif dataset_name.endswith("_scores"):
                self._log_scores(tracker, dataset_name, data)
            elif dataset_name == "study_fits":
                self._log_children(tracker, data)
            elif dataset_name.endswith("_report"):
                self._attach(tracker, dataset_name, node)

    @hook_impl
    def after_pipeline_run(self) -> None:
        self._end_open_run("FINISHED")
        if tracker := next(iter(self._trackers.values()), None):
            logger.info("MLflow experiment %s: %s", ", ".join(self._trackers), tracker.place)

    @hook_impl
    def on_pipeline_error(self, error: BaseException) -> None:
        self._end_open_run("KILLED" if isinstance(error, KeyboardInterrupt) else "FAILED")

    def _end_open_run(self, status: str) -> None:
        if self._open is not None:
            (tracker, run), self._open = self._open, None
            with self._surviving():
                tracker.end(run, status)

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            self._trackers, self._open = {}, None
            logger.warning(
                "Warning: MLflow stopped answering (%s). The run goes on and stores every result. "
                "To log them later, run --pipeline=evaluation, or a study or a recovery again.",
                error.args[0],
            )

    def _tags(self, lineage: Mapping[str, str]) -> dict[str, str]:
        tags = {f"catalog.{name}": version for name, version in lineage.items()}
        return tags | {"kedro.run": self._version, "kedro.env": self._environment}

    def _identity(self, name: str, lineage: Mapping[str, str]) -> str:
        """Of the fit behind a trial or its scores. Without versions, a later run cannot know it."""
        trial = name.rpartition("_")[0] + "_trial"
        return f"{trial}:{lineage.get(trial) or lineage.get(name) or self._version}"

    def _log_fit(self, tracker: Tracker, run: str, record: Record, setting: Record) -> None:
        parameters = {
            "method": record["method"],
            "dataset": setting["name"],
            "dataset_digest": setting.get("digest", "unknown"),
            "simulated": setting["simulated"],
            "seed": record["options"]["random_state"],
            "maps_given": ", ".join(record["maps_given"]) or "none",
            **record["options"],
            **{f"mask.{name}": value for name, value in setting.get("mask", {}).items()},
            "views": ", ".join(setting["views"]) or "none",
            "horizon": setting.get("horizon", 0),
        }
        colour = {"mlflow.runColor": look(record["method"])["color"]}  # as in the report
        tracker.log(run, parameters, [*_fit_points(record), *_forecast_points(record)], colour)
        tracker.end(run, "FINISHED")

    def _close_fit(self, tracker: Tracker, name: str, record: Record) -> None:
        assert self._open is not None
        run = self._open[1]
        if record["skipped"]:
            tracker.discard(run)
        else:
            lineage = self._lineage.of(name)
            tracker.log(run, tags=self._tags(lineage) | {TRIAL: self._identity(name, lineage)})
            self._log_fit(tracker, run, record, self._description)
        self._open = None

    def _log_scores(self, tracker: Tracker, name: str, record: Record) -> None:
        """Add the forecasts to the fit's run, or log the fit now if MLflow missed it."""
        if record["skipped"]:
            return
        lineage = self._lineage.of(name)
        identity = self._identity(name, lineage)
        runs = [run for run in tracker.find(TRIAL, identity) if run.info.status == "FINISHED"]
        if not runs:
            tags = self._tags(lineage) | {TRIAL: identity}
            title = f"{record['method']} on {_data(self._description)}"
            run = tracker.start(title, tags, record["metrics"]["fit_seconds"])
            self._log_fit(tracker, run, record, self._description)
        elif "forecast_pof_daily" not in runs[0].data.metrics:
            tracker.log(runs[0].info.run_id, points=list(_forecast_points(record)))

    def _open_study(self, tracker: Tracker, node: Node) -> None:
        """Go on with the run of the same plan if there is one."""
        plan, tags = self._description, self._tags(self._lineage.behind(node))
        if earlier := tracker.find(STUDY, plan["key"]):
            run = earlier[0].info.run_id
            tracker.reopen(run)
        else:
            run = tracker.start(f"study of {_data(plan)}", tags | {STUDY: plan["key"]})
            tracker.log(run, {"dataset": plan["name"], "studies": ", ".join(plan["studies"])})
        self._open, self._study_tags = (tracker, run), tags
        self._logged = set()
        for child in tracker.find(PARENT, run):
            if child.info.status == "FINISHED":
                self._logged.add(child.data.tags.get(FIT))
            else:
                tracker.discard(child.info.run_id)  # cut off while it was being logged

    def _log_children(self, tracker: Tracker, records: Mapping[str, Record]) -> None:
        assert self._open is not None
        plan = self._description
        for key, record in records.items():
            if key in self._logged or record["skipped"]:
                continue
            studies = [
                s for s, fits in plan["studies"].items() if any(f["key"] == key for f in fits)
            ]
            tags = {PARENT: self._open[1], FIT: key, "studies": ", ".join(studies)}
            title = f"{record['method']} on {_data(record['description'])}"
            run = tracker.start(title, self._study_tags | tags, record["metrics"]["fit_seconds"])
            self._log_fit(tracker, run, record, record["description"])

    def _attach(self, tracker: Tracker, report: str, node: Node) -> None:
        """The page, its figures and its tables go to each run that they describe."""
        lineage = self._lineage.of(report)
        if "key" in self._description:
            runs = tracker.find(STUDY, self._description["key"])[:1]
        else:
            fits = (name for name in lineage if name.endswith(("_trial", "_scores")))
            trials = {self._identity(name, lineage) for name in fits}
            runs = [run for trial in trials for run in tracker.find(TRIAL, trial)[:1]]
        shown = [name for name in node.inputs if name.endswith(("_figure", "_table", "results"))]
        for name in (report, *shown):
            if runs and (entry := Entry.of(self._catalog.get(name))):
                with entry.file.reading() as path:
                    for run in runs:
                        tracker.attach(run.info.run_id, path)


def _data(description: Record) -> str:
    """MLflow's comparisons and legends show only a run's name, and two files can share theirs."""
    digest = description.get("digest")
    return description["name"] + (f" ({digest})" if digest else "")


def _experiment(node: Node) -> str:
    top = (node.namespace or "").partition(".")[0]
    return top if top in EXPERIMENTS else "completion"


def _fit_points(record: Record) -> Iterator[Point]:
    curve = record["curve"]
    last = max(curve["iteration"], default=0)
    for name in ("loss", "pof"):
        for step, value in zip(curve["iteration"], curve[name], strict=True):
            # MLflow shows a metric's last step. That must be the final score, not the model's.
            if not (name in record["metrics"] and step == last):
                yield name, value, step
    for name, value in record["metrics"].items():
        yield name, value, last if name == "pof" else 0


def _forecast_points(record: Record) -> Iterator[Point]:
    for forecaster, scores in record["forecasts"].items():
        prefix = "forecast" if forecaster == "auto" else forecaster
        if forecaster in LOGGED_FORECASTERS:
            for name in {"pof_daily", "pof_cumulative", "coverage"} & set(scores):
                for step, value in zip(scores["horizon"], scores[name], strict=True):
                    yield f"{prefix}_{name}", value, step
