"""Planning a study's fits, and running those that no earlier run has finished."""

import hashlib
import logging
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import mtc
from mtc.cluster.sizing import Workers
from mtc.cluster.waiting import spread
from mtc.core.views import distinct_aggregations
from mtc.methods.contract import Options
from mtc.pipelines.evaluation.nodes import score
from mtc.pipelines.experiments.design import Case, Settings, digest, variants
from mtc.pipelines.masking.nodes import hide_cells, told_maps
from mtc.pipelines.parameters import chosen_methods
from mtc.pipelines.prediction.nodes import forecast
from mtc.pipelines.tensor.nodes import split_source, sum_views
from mtc.report.records import Record
from mtc.scoring.masks import Mask
from mtc.scoring.trial import run_trial
from mtc.sources.simulated import synthetic_source
from mtc.sources.source import Source

logger = logging.getLogger(__name__)

SOURCE_COPIES = 2  # at the least: as it was sent, and less the steps that a case holds back

Finished = Iterator[dict[str, Record]]


def plan_studies(
    source: Source,
    experiments: dict[str, Any],
    methods: Any,
    options: dict[str, Any],
    mask: dict[str, Any],
    known_maps: Any,
    horizon: int,
    views: Any,
    date_groups: dict[str, Any],
) -> Record:
    """Each study's cases by key. A key changes with the data, the settings and the code."""
    settings = Settings.parse(experiments)
    if "prediction" in settings.studies:  # refuse too long a horizon before any fit
        split_source(source, settings.horizon, views, date_groups)
    truth, _, maps, facts = split_source(source, horizon, views, date_groups)
    coarse = sum_views(truth, maps)
    _, description = hide_cells(truth, coarse, facts, mask, known_maps)
    known = told_maps(known_maps, [each.name for each in distinct_aggregations(coarse)])
    names = tuple(tuple(each.name for each in view) for view in maps)
    configured = Case("", Options.parse(options), Mask.parse(mask), names, tuple(known), horizon)
    code, data = _code_digest(), [_data_digest(source), date_groups]
    cases: dict[str, Record] = {}
    studies: dict[str, list[Record]] = {study: [] for study in settings.studies}
    for study, entries in studies.items():
        for labels, case in variants(study, configured, chosen_methods(methods), settings):
            key = digest(code, None if case.synthetic else data, case.to_json())
            cases[key] = case.to_json()
            entries.append({"key": key, "labels": labels})
    plan = {"studies": studies, "cases": cases, "date_groups": date_groups}
    return description | plan | {"key": digest(studies), "seeds": list(settings.seeds)}


def run_fits(
    source: Source, plan: Record, earlier: Mapping[str, Callable[[], Record]], cluster: Any = None
) -> Finished:
    """Yields each fit as it ends, and Kedro stores it at once: that is what a study resumes on."""
    done = {key: earlier[key]() for key in plan["cases"] if key in earlier}
    todo = {key: case for key, case in plan["cases"].items() if key not in done}
    logger.info("The studies need %d fits; %d are stored already.", len(plan["cases"]), len(done))
    yield done  # MLflow may have missed some
    ended: Iterator[tuple[str, Record]]
    if cluster is None:
        run = partial(run_case, source, date_groups=plan["date_groups"], show_progress=True)
        ended = ((key, run(case)) for key, case in todo.items())
    else:
        cells = source.tensor.cells
        n_bytes = SOURCE_COPIES * (cells.keys.nbytes + cells.values.nbytes)
        Workers.of(cluster).require(n_bytes, "to hold the whole table and fit it")
        arguments = {key: (case, plan["date_groups"]) for key, case in todo.items()}
        ended = spread(cluster, run_case, source, arguments)
    for count, (key, record) in enumerate(ended, len(done) + 1):
        pof = record["metrics"].get("pof")
        outcome = "skipped" if record["skipped"] else "no PoF" if pof is None else f"PoF {pof:.3f}"
        logger.info("Fit %d of %d, %s: %s", count, len(plan["cases"]), record["method"], outcome)
        yield {key: record}


def run_case(
    source: Source, stored: Record, date_groups: dict[str, Any], show_progress: bool = False
) -> Record:
    """The stages of `completion` for one case."""
    case = Case.from_json(stored)
    if case.synthetic:
        source = synthetic_source()
    truth, future, maps, facts = split_source(source, case.horizon, case.views, date_groups)
    views = sum_views(truth, maps)
    problem, description = hide_cells(truth, views, facts, stored["mask"], case.known_maps)
    trial = run_trial(case.method, problem, truth, case.options, show_progress=show_progress)
    forecasts = forecast(trial, problem, description) if case.forecast else {}
    record = score(trial, forecasts, future if case.forecast else {}, problem, description)
    return record | {"description": description}


def _data_digest(source: Source) -> str:
    tensor = source.tensor
    sha = hashlib.sha256(repr((tensor.name, tensor.absent_is_zero)).encode())
    for mode in tensor.modes:
        sha.update(repr((mode.name, mode.ordered, mode.labels.tolist())).encode())
    for each in source.groupings:
        sha.update(repr((each.name, each.mode, np.asarray(each.groups).tolist())).encode())
    sha.update(repr([each.values.shape for each in tensor.indicators]).encode())
    for array in (tensor.cells.keys, tensor.cells.values, *(i.values for i in tensor.indicators)):
        sha.update(np.ascontiguousarray(array).data)
    return sha.hexdigest()


def _code_digest() -> str:
    """A fit by an older method must not pass for one by today's."""
    package, sha = Path(mtc.__file__).parent, hashlib.sha256(mtc.__version__.encode())
    for file in sorted(package.rglob("*.py")):
        sha.update(file.read_bytes())
    return sha.hexdigest()
