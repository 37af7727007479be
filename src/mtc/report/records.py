"""Problems and fits as small JSON records: all that a table, a figure or MLflow needs of them."""

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from mtc.core.cells import Cells, Selection
from mtc.core.estimate import CPModel
from mtc.core.problem import Mode, Problem, time_axis
from mtc.core.tensor import Tensor
from mtc.forecast.backtest import Forecast, score_forecast
from mtc.methods.contract import Fit
from mtc.report.summary import needs_map
from mtc.scoring.trial import Trial
from mtc.tables.reading.calendar import show

Record = dict[str, Any]

SERIES_AT = (0, 0.2, 0.4, 0.6, 0.8, 0.95)  # shares of the squared norm that larger series hold
SAMPLED_CELLS = 1 << 20
LAST_STEPS = 1000  # of a series or an ordered factor
COMPONENTS, LABELS = 4, 6  # the largest of each are shown
ESTIMATED = (
    "estimated_pof",
    "estimated_rmse",
    "estimated_coverage",
    "estimated_coverage_uncertain",
    "max_total_error",
)


def plain(value: Any) -> Any:
    """As JSON values. A number that is not finite becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def describe(problem: Problem, truth: Tensor | None) -> Record:
    """The problem's size and views, and a few series from the largest to the small."""
    maps = {each.name: each.known for each in problem.aggregations if needs_map(each)}
    axis = _series_axis(problem.modes)
    steps = np.arange(problem.shape[axis])[-LAST_STEPS:]
    series = []
    for place in _sample_series(problem.observed if truth is None else truth.cells, axis):
        selection = _line(place, axis, steps)
        labels = (show(mode.labels[i]) for mode, i in zip(problem.modes, place, strict=True))
        series.append(
            {
                "place": place,
                "label": ", ".join(label for mode, label in enumerate(labels) if mode != axis),
                "truth": None if truth is None else truth.block(selection).ravel(),
                "observed": problem.observed.take(selection).to_dense(np.nan).ravel(),
            }
        )
    return plain(
        {
            "modes": {mode.name: len(mode) for mode in problem.modes},
            "digest": _digest(problem, truth),
            "observed_cells": len(problem.observed),
            "views": [view.name for view in problem.views]
            + [each.name for each in (problem.totals.listings if problem.totals else ())],
            "maps": maps,
            "steps": _steps(problem.modes[axis]),
            "series": series,
        }
    )


def _digest(problem: Problem, truth: Tensor | None) -> str:
    """Tells data sets of one name apart. That of a study does not change with the mask."""
    cells = problem.observed if truth is None else truth.cells
    totals = [view.values for view in problem.views if truth is None]
    totals += [] if problem.totals is None or truth is not None else [problem.totals.low]
    crc = zlib.crc32(repr([mode.labels.tolist() for mode in problem.modes]).encode())
    for array in (cells.keys, cells.values, *totals):
        crc = zlib.crc32(np.ascontiguousarray(array).data, crc)
    return f"{crc:08x}"


def record_of(trial: Trial) -> Record:
    diagnostics = trial.fit.diagnostics if trial.fit else {}
    estimated = {name: diagnostics[name] for name in ESTIMATED if name in diagnostics}
    options = {k: str(v) if v == math.inf else v for k, v in asdict(trial.options).items()}
    return plain(
        {
            "method": trial.method,
            "options": options,
            "maps_given": trial.maps_given,
            "skipped": trial.skipped,
            "metrics": trial.metrics | estimated,
            "curve": trial.curve,
            "diagnostics": diagnostics,
            "forecasts": {},
            "series": [],
            "factors": [],
        }
    )


def forecast_scores(forecasts: Mapping[str, Forecast], future: Tensor) -> Record:
    """By forecaster. That of "auto" is another's, which `chosen` names."""
    scores = {
        name: plain(score_forecast(each, future)) | {"chosen": name}
        for name, each in forecasts.items()
        if name != "auto"
    }
    best = forecasts["auto"]
    if best.band is None:
        return scores | {"auto": scores[best.forecaster]}
    return scores | {"auto": plain(score_forecast(best, future)) | {"chosen": best.forecaster}}


def portrait(
    fit: Fit,
    modes: Sequence[Mode],
    description: Record,
    forecast: Forecast | None = None,
    future: Tensor | None = None,
) -> Record:
    """The estimate on the description's series, and the largest components of the model."""
    axis = _series_axis(modes)
    record: Record = {"series": []}
    for place in (each["place"] for each in description["series"]):
        block = fit.estimate.block(_line(place, axis, np.arange(len(modes[axis]))[-LAST_STEPS:]))
        lines = {"estimate": block.values, "lower": block.lower, "upper": block.upper}
        if forecast is not None and future is not None:
            ahead = _line(place, axis, np.arange(future.shape[axis]))
            lines["forecast"] = forecast.estimate.block(ahead).values
            lines["future"] = future.block(ahead)
            record["future_steps"] = _steps(forecast.modes[axis], None)
        record["series"].append({k: v.ravel() for k, v in lines.items() if v is not None})
    return plain(record) | {"factors": factors_of(fit, modes)}


def factors_of(fit: Fit, modes: Sequence[Mode]) -> list[list[Record]]:
    model = fit.estimate if isinstance(fit.estimate, CPModel) else fit.model
    return [] if model is None else plain(_components(model, modes))


def _series_axis(modes: Sequence[Mode]) -> int:
    return time_axis(modes, "") if any(mode.ordered for mode in modes) else len(modes) - 1


def _line(place: Sequence[int], axis: int, steps: np.ndarray) -> Selection:
    return tuple(steps if mode == axis else np.array([i]) for mode, i in enumerate(place))


def _steps(mode: Mode, last: int | None = LAST_STEPS) -> Record:
    labels = [show(label) for label in (mode.labels[-last:] if last else mode.labels)]
    return {"name": mode.name, "dates": mode.labels.dtype.kind == "M", "labels": labels}


def _sample_series(cells: Cells, axis: int) -> list[tuple[int, ...]]:
    """Chosen by size alone, so that no method is flattered."""
    cells = cells.where(slice(None, None, len(cells) // SAMPLED_CELLS + 1))
    starts = cells.keys - cells.coord(axis) * math.prod(cells.shape[axis + 1 :])
    keys, series = np.unique(starts if len(cells) else [0], return_inverse=True)
    energy = np.bincount(series, np.square(cells.values, dtype=float) if len(cells) else None)
    order = np.argsort(-energy, kind="stable")
    ranks = np.searchsorted(np.cumsum(energy[order]), np.multiply(SERIES_AT, energy.sum()))
    offsets = np.arange(len(ranks))  # keep the ranks apart where one series holds most of it
    ranks = np.maximum.accumulate(ranks - offsets) + offsets
    chosen = keys[order[ranks[ranks < len(keys)]]]
    return [tuple(map(int, np.unravel_index(key, cells.shape))) for key in chosen]


def _components(model: CPModel, modes: Sequence[Mode]) -> list[list[Record]]:
    """Each mode's column of a component: whole if it is ordered, else its largest entries."""
    sizes = np.prod([np.linalg.norm(factor, axis=0) for factor in model.factors], axis=0)
    components = []
    for index in np.argsort(-sizes)[: min(COMPONENTS, np.count_nonzero(sizes))]:
        columns = [factor[:, index] / np.abs(factor[:, index]).max() for factor in model.factors]
        for mode, column in enumerate(columns[:-1]):  # the last mode carries the sign
            if column.min() == -1:
                columns[mode], columns[-1] = -column, -columns[-1]
        component = []
        for each, column in zip(modes, columns, strict=True):
            if each.ordered:
                entry = _steps(each) | {"values": column[-LAST_STEPS:]}
            else:
                top = np.argsort(-np.abs(column), kind="stable")[:LABELS]
                entry = {"labels": [show(x) for x in each.labels[top]], "values": column[top]}
            component.append(entry | {"name": each.name, "ordered": each.ordered})
        components.append(component)
    return components
