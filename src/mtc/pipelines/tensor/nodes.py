from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mtc.core.problem import time_axis
from mtc.core.tensor import Tensor
from mtc.core.views import Aggregation, View
from mtc.forecast.backtest import hold_back
from mtc.runtime.errors import InputError, unknown_name
from mtc.sources.source import Source
from mtc.tables.reading.calendar import DAY, group_dates
from mtc.tables.reading.options import as_tuple

Maps = list[tuple[Aggregation, ...]]  # those of each view


def split_source(
    source: Source, horizon: int, views: Any, date_groups: dict[str, Any]
) -> tuple[Tensor, dict[str, Tensor], Maps, dict[str, Any]]:
    """The history, what follows it if anything is held back, each view's maps, and some facts."""
    truth, future = source.tensor, {}
    if horizon:
        truth, future["tensor"] = hold_back(truth, horizon)
    brought = {each.name: _within(each, truth) for each in source.groupings}

    def grouping(name: Any) -> Aggregation:
        if name in brought:
            return brought[name]
        if name not in date_groups:
            raise unknown_name("grouping in 'views'", name, [*brought, *date_groups])
        axis = time_axis(truth.modes, f"The view '{name}'")
        return group_dates(truth.modes[axis], axis, date_groups[name], name)

    chosen = _usual_views(truth, list(brought)) if views == "auto" else as_tuple(views)
    names = list(dict.fromkeys(tuple(map(str, as_tuple(view))) for view in chosen))
    groupings = {name: grouping(name) for view in names for name in view}
    maps = [tuple(groupings[name] for name in view) for view in names]
    for view, each in zip(names, maps, strict=True):
        if not each or len({grouping.mode for grouping in each}) < len(each):
            raise InputError(
                f"The view {list(view)} must name one or more groupings, each of another mode."
            )
    facts = {"name": truth.name, "simulated": truth.simulated, "notes": list(source.notes)}
    return truth, future, maps, facts | {"horizon": horizon}


def sum_views(truth: Tensor, maps: Maps) -> list[View]:
    return [truth.view(" x ".join(each.name for each in view), view) for view in maps]


def _usual_views(truth: Tensor, brought: Sequence[str]) -> list[str]:
    """The paper's two: what the source brings, and failing a second, the calendar's next step."""
    dates = [mode.labels for mode in truth.modes if mode.ordered and mode.labels.dtype.kind == "M"]
    if len(brought) >= 2 or not dates or len(dates[-1]) < 2:
        return list(brought)
    step = np.diff(dates[-1]).min()
    calendar = "week" if step == DAY else "month" if step < 28 * DAY else "year"
    return [*brought, calendar]


def _within(grouping: Aggregation, truth: Tensor) -> Aggregation:
    """A source's grouping, less any time steps that are held back."""
    assert grouping.groups is not None
    groups = grouping.groups[: truth.shape[grouping.mode]]
    if len(groups) == len(grouping.groups):
        return grouping
    kept = np.setdiff1d(groups, [-1])
    groups = np.where(groups < 0, -1, np.searchsorted(kept, groups))
    return replace(grouping, labels=grouping.labels[kept], groups=groups)
