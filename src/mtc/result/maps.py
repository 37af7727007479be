"""A result's maps, as tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mtc.core.problem import Problem
from mtc.core.views import Aggregation
from mtc.methods.contract import Fit
from mtc.report.summary import needs_map
from mtc.tables.export import free_name


def map_frames(problem: Problem, fit: Fit) -> dict[str, pd.DataFrame]:
    recovered = {each.name: each for each in fit.recovered}
    tiers = [each for each in problem.levels if each.origin == "table"]
    maps = {}
    for each in filter(needs_map, (*tiers, *problem.aggregations)):
        if each.groups is not None:
            facts = {"confidence": 1.0, "origin": each.origin, "used": True}
            maps[each.name] = _frame(problem, each, each.groups, facts)
        elif found := recovered.get(each.name):
            origin = "recovered" if found.identified else "guessed"
            facts = {"confidence": found.confidence, "origin": origin, "used": found.used}
            maps[each.name] = _frame(problem, each, found.groups, facts)
    return maps


def _frame(
    problem: Problem, aggregation: Aggregation, groups: np.ndarray, facts: Mapping[str, Any]
) -> pd.DataFrame:
    mode = problem.modes[aggregation.mode]
    members = pd.Series(aggregation.labels).reindex(groups)  # -1, in no group, turns blank
    frame = pd.DataFrame({mode.name: mode.labels})
    for name, column in ((aggregation.name, members.array), *facts.items()):
        frame[free_name(name, frame.columns)] = column
    return frame
