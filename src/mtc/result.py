"""A completed table, and what one can ask of it."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from mtc.core.cells import Cells, Selection, everything
from mtc.core.dense import gather
from mtc.core.estimate import Estimate
from mtc.core.problem import Aggregation, Mode, Problem, take_modes
from mtc.forecast import backtest as forecasting
from mtc.methods.contract import Fit
from mtc.report.summary import dimensions, explain, needs_map
from mtc.runtime.errors import InputError
from mtc.runtime.limits import require_memory
from mtc.storage import archive
from mtc.tables import export
from mtc.tables.problem.build import select

SORTED_CELLS = 10_000_000  # a larger file is written in the order that the method computes it

Where = Mapping[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `mtc.complete` returns. Cells are computed when they are asked for."""

    problem: Problem
    fit: Fit
    method: str
    value_name: str

    def __repr__(self) -> str:
        return f"<mtc.Result of '{self.method}': {dimensions(self.problem)}>"

    def to_frame(self, where: Where | None = None) -> pd.DataFrame:
        """Every cell in label order: its labels, value, `observed`, and any `lower` and `upper`.

        `where` narrows it by label: `{"county": ["a", "b"], "date": slice("2020-03-01", None)}`.
        """
        selection = self._select(where)
        remedy = "Select a part with to_frame({column: labels}), or stream it with write(path)."
        _require_room(take_modes(self.problem.modes, selection), remedy)
        frames = _sorted_frames(self.problem, self.fit.estimate, self.value_name, selection)
        return pd.concat(frames, ignore_index=True)

    def write(
        self,
        path: str | os.PathLike[str],
        where: Where | None = None,
        *,
        show_progress: bool = False,
    ) -> None:
        """Stream the rows of `to_frame` to .csv, .tsv, .csv.gz or .parquet, whatever their size."""
        export.check_output(path)
        selection = self._select(where)
        rows = math.prod(map(len, selection))
        source = _sorted_frames if rows <= SORTED_CELLS else export.frames
        frames = source(self.problem, self.fit.estimate, self.value_name, selection)
        export.write_table(_with_progress(frames, rows) if show_progress else frames, path)

    @property
    def maps(self) -> dict[str, pd.DataFrame]:
        """Each given or recovered map: label, group, `confidence`, `origin` and `used`."""
        recovered = {each.name: each for each in self.fit.recovered}
        maps = {}
        for each in filter(needs_map, self.problem.aggregations):
            if each.groups is not None:
                facts = {"confidence": 1.0, "origin": "given", "used": True}
                maps[each.name] = self._map_frame(each, each.groups, facts)
            elif found := recovered.get(each.name):
                origin = "recovered" if found.identified else "guessed"
                facts = {"confidence": found.confidence, "origin": origin, "used": found.used}
                maps[each.name] = self._map_frame(each, found.groups, facts)
        return maps

    @property
    def diagnostics(self) -> dict[str, Any]:
        """JSON values: the estimated error, what the method chose, and `conflicts` by label."""
        return {
            "method": self.method,
            "cells": self.problem.observed.size,
            "observed_cells": len(self.problem.observed),
            "estimated_pof": None,
            **self.fit.diagnostics,
            "conflicts": [asdict(conflict) for conflict in self.fit.conflicts],
        }

    def summary(self) -> str:
        """What was done and how far to trust it, in plain words."""
        return explain(self.problem, self.fit, self.method)

    def forecast(self, horizon: int, forecaster: str = "auto") -> pd.DataFrame:
        """The next `horizon` time steps. `.attrs` names the forecaster and has the backtest."""
        ahead = forecasting.forecast(
            self.fit, self.problem.modes, horizon, forecaster, observed=self.problem.observed
        )
        _require_room(ahead.modes, "Shorten the horizon.")
        future = Problem(ahead.modes, Cells.empty(ahead.estimate.shape))
        frames = export.frames(future, ahead.estimate, self.value_name)
        labels_and_value = len(ahead.modes) + 1
        frame = pd.concat((each.iloc[:, :labels_and_value] for each in frames), ignore_index=True)
        frame.attrs = {"forecaster": ahead.forecaster, "backtest": ahead.backtest}
        return frame

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the result, given cells and totals included, for `mtc.load`."""
        archive.save({name: getattr(self, name) for name in _STORED}, path)

    def _select(self, where: Where | None) -> Selection:
        if where is None:
            return everything(self.problem.shape)
        if not isinstance(where, Mapping):
            raise InputError(f"Select cells with a dict of column to labels, not {where!r}.")
        return select(self.problem.modes, where)

    def _map_frame(
        self, aggregation: Aggregation, groups: np.ndarray, facts: Mapping[str, Any]
    ) -> pd.DataFrame:
        mode = self.problem.modes[aggregation.mode]
        members = pd.Series(aggregation.labels).reindex(groups)  # -1, in no group, turns blank
        frame = pd.DataFrame({mode.name: mode.labels})
        for name, column in ((aggregation.name, members.array), *facts.items()):
            while name in frame:  # the user's own column keeps its name
                name += "_"
            frame[name] = column
        return frame


_STORED = {"problem": Problem, "fit": Fit, "method": str, "value_name": str}


def load(path: str | os.PathLike[str]) -> Result:
    """A result that `Result.save` or `mtc complete --save` stored. Loading runs no code."""
    parts = archive.load(path)
    if not isinstance(parts, dict) or {k: type(v) for k, v in parts.items()} != _STORED:
        raise InputError(f"'{path}' was stored by mtc, but is not a saved result. Check the path.")
    return Result(**parts)


def _sorted_frames(
    problem: Problem, estimate: Estimate, value_name: str, selection: Selection
) -> Iterator[pd.DataFrame]:
    part = Problem(take_modes(problem.modes, selection), problem.observed.take(selection))
    yield from export.frames(part, gather(estimate, selection), value_name)


def _require_room(modes: Sequence[Mode], remedy: str) -> None:
    rows = math.prod(map(len, modes))
    text = sum(np.mean([len(str(x)) for x in m.labels]) for m in modes if m.labels.dtype == object)
    # Three numbers a row are gathered, copied into pieces, and copied again into one frame.
    require_memory(rows * (text + 16 * len(modes) + 75), f"A DataFrame of {rows:,} rows", remedy)


def _with_progress(frames: Iterable[pd.DataFrame], rows: int) -> Iterator[pd.DataFrame]:
    with tqdm(desc="writing", total=rows, unit=" rows", unit_scale=True, leave=False) as bar:
        for frame in frames:
            yield frame
            bar.update(len(frame))
