"""A few JSON facts about a stored object, for previews that must not load it."""

import math
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Mode, Problem
from mtc.core.tensor import Tensor
from mtc.core.views import Aggregation, View
from mtc.forecast.backtest import Forecast
from mtc.methods.contract import Fit
from mtc.scoring.trial import Trial
from mtc.sources.source import Source

SHOWN = 5  # labels of a mode
MAX_ITEMS = 30  # of a dict or a tuple


def describe(value: Any) -> dict[str, Any]:
    return {"type": type(value).__name__, **_facts(value)}


def _facts(value: Any) -> dict[str, Any]:
    match value:
        case Cells():
            density = len(value) / max(value.size, 1)
            return {"shape": list(map(int, value.shape)), "cells": len(value), "density": density}
        case Tensor():
            origin = {"name": value.name, "simulated": bool(value.simulated)}
            return origin | _facts(value.cells) | _modes(value.modes)
        case Source():
            groupings = [_facts(each) for each in value.groupings]
            return _facts(value.tensor) | {"groupings": groupings, "notes": list(value.notes)}
        case Aggregation():
            return {"name": value.name, "groups": len(value), "map_known": value.known}
        case View():
            groupings = [_facts(each) for each in value.aggregations]
            return {"name": value.name, "shape": list(value.values.shape), "groupings": groupings}
        case Problem():
            views = [_facts(view) for view in value.views]
            return _facts(value.observed) | _modes(value.modes) | {"views": views}
        case Fit():
            rank = None if value.model is None else value.model.rank
            return {"shape": list(map(int, value.estimate.shape)), "rank": rank}
        case Trial():
            metrics = {k: float(v) for k, v in value.metrics.items() if math.isfinite(v)}
            facts = {"method": value.method, "maps_given": list(value.maps_given)}
            return facts | {"skipped": value.skipped, "metrics": metrics} | _facts(value.fit)
        case Forecast():
            shape = [len(mode) for mode in value.modes]
            return {"forecaster": value.forecaster, "shape": shape} | _modes(value.modes)
        case Mapping():
            return {"items": {str(k): describe(v) for k, v in islice(value.items(), MAX_ITEMS)}}
        case tuple() | list():
            return _facts(dict(enumerate(value[:MAX_ITEMS])))
        case str():
            return {"value": value}
    return {}


def _modes(modes: Sequence[Mode]) -> dict[str, Any]:
    return {
        "modes": [
            {
                "name": str(mode.name),
                "size": len(mode),
                "ordered": bool(mode.ordered),
                "labels": _text(mode.labels[:SHOWN]),
                "last": "".join(_text(mode.labels[-1:])),
            }
            for mode in modes
        ]
    }


def _text(labels: np.ndarray) -> list[str]:
    if labels.dtype.kind == "M":
        labels = np.datetime_as_string(labels, unit="auto")
    return [str(label) for label in labels]
