"""A completed table, and what one can ask of it."""

import html
import itertools
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mtc.cluster.output import workers_write, write_folder
from mtc.core.cells import Selection, everything
from mtc.core.estimate import Block, Dense, assemble
from mtc.core.problem import Mode, Problem, take_modes
from mtc.core.views import Aggregation
from mtc.forecast import backtest, intervals
from mtc.methods.basis import annotated
from mtc.methods.contract import Fit
from mtc.methods.progress import progress
from mtc.methods.uncertainty.draws import draw_blocks, some_drawn_blocks
from mtc.methods.uncertainty.sums import Sums, count_draws
from mtc.report import estimates
from mtc.report.excerpt import excerpt
from mtc.report.summary import dimensions, explain, needs_map
from mtc.runtime.errors import InputError
from mtc.runtime.limits import require_memory
from mtc.storage import archive
from mtc.storage.stitched import Part, Stitched
from mtc.tables import export, labelled
from mtc.tables.reading.options import as_tuple, check_counts
from mtc.tables.reading.table import warn
from mtc.tables.selection import select, summing

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

SORTED_CELLS = 10_000_000  # a larger file is written in the order that the method computed it
DRAWN_PARTS = 4  # shards on which a forecast's errors are measured
GATHERED_BYTES = 32  # a cell's value, interval, spread and flags
TOO_MANY_ROWS = "Select a part with where={column: labels}, or stream the table with write(path)."

Where = Mapping[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `mtc.complete` returns. Cells are read when they are asked for."""

    problem: Problem
    fit: Fit
    method: str
    value_name: str

    def __repr__(self) -> str:
        return f"<mtc.Result of '{self.method}': {dimensions(self.problem)}>"

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(self.summary())}</pre>'

    def to_frame(self, where: Where | None = None, *, basis: bool = False) -> pd.DataFrame:
        """Every cell in label order: its labels, value, `observed`, and any `lower` and `upper`.

        `where` narrows it by label: `{"county": ["a", "b"], "date": slice("2020-03-01", None)}`.
        `basis` adds what each cell rests on: given, determined, estimated or extrapolated.
        """
        selection = self._select(where)
        _require_room(take_modes(self.problem.modes, selection), TOO_MANY_ROWS)
        return pd.concat(self._frames(self._gather(selection), basis), ignore_index=True)

    def to_array(self) -> np.ndarray:
        """The completed table, with an axis for each label column."""
        require_memory(8 * self.problem.observed.size, "The completed array", TOO_MANY_ROWS)
        selection = everything(self.problem.shape)
        values = (Block(each.selection, each.values) for each in self._blocks(selection))
        return assemble(selection, values).values.astype(np.float64, copy=False)

    def to_xarray(self, where: Where | None = None) -> "xarray.Dataset":
        """The columns of `to_frame` as variables, with a dimension for each label column."""
        selection = self._select(where)
        size = GATHERED_BYTES * math.prod(map(len, selection))
        require_memory(size, "The completed Dataset", TOO_MANY_ROWS)
        modes = take_modes(self.problem.modes, selection)
        return labelled.dataset(modes, self._blocks(selection), selection, self.value_name)

    def plot(self, where: Where | None = None) -> "Figure":
        """The least certain series: estimates, intervals and ranges, beside the given cells.

        `where` narrows the choice, as in `to_frame`. Keep the figure with its `savefig`.
        """
        shown = excerpt(self.problem, self.fit, self._select(where))
        return estimates.figure(shown, self.value_name)

    @property
    def cp(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The low-rank model as `(weights, factors)`, the form that TensorLy takes."""
        if self.fit.model is None:
            raise InputError(
                f"This fit of '{self.method}' has no factors. Use to_array(), or a factor method "
                "such as 'mtc-exact'."
            )
        return np.ones(self.fit.model.rank), list(self.fit.model.factors)

    def write(
        self,
        path: str | os.PathLike[str],
        where: Where | None = None,
        *,
        show_progress: bool = False,
        basis: bool = False,
    ) -> None:
        """Stream the rows of `to_frame` to .csv, .tsv, .csv.gz or .parquet, whatever their size.

        After a fit on Dask, the workers write the whole table as a folder of Parquet files.
        """
        if where is None and workers_write(self.fit.estimate, path):
            write_folder(self.fit.estimate, path, self.value_name, basis, show_progress)
            return
        export.check_output(path)
        selection = self._select(where)
        rows = math.prod(map(len, selection))
        if rows <= SORTED_CELLS:
            frames = self._frames(self._gather(selection), basis)
        else:
            modes, blocks = self.problem.modes, self._blocks(selection)
            frames = export.frames(modes, blocks, self.value_name, basis)
        export.write_table(_counted(frames, rows, show_progress), path)

    def sum(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """The cells added up by some columns or groupings, and from `auto` each sum's interval."""
        told = self.problem.with_maps({each.name: each.groups for each in self.fit.recovered})
        modes, matrices, order = summing(told, as_tuple(by))
        if len(modes) == len(told.modes) and all(
            a is b for a, b in zip(modes, told.modes, strict=True)
        ):
            frame = self.to_frame()
            frame = frame.drop(columns=frame.columns[len(modes) + 1])
            return frame[[*order, *frame.columns[len(modes) :]]]
        level = self.fit.diagnostics.get("level", 0.9)
        counts = self.fit.diagnostics.get("basis", {})
        uncertain = counts.get("estimated", 0) + counts.get("extrapolated", 0)
        sums = Sums(matrices, level, count_draws(uncertain, level) if self._has_uncertainty else 0)
        for index, part in enumerate(self._parts()):
            for block in part.fit.estimate.blocks():
                block = annotated(part.problem, block)
                sums.add(block, part.placed(block).selection, part.fit.uncertainty, index)
        shape = [len(mode) for mode in modes]
        whole = Block(everything(shape), sums.values, *(sums.interval() or ()))
        whole = whole.map(whole.selection, lambda array: array.reshape(shape))
        (frame,) = export.frames(modes, [whole], self.value_name)
        return frame[[*order, *frame.columns[len(modes) :]]]

    def draws(
        self, n: int, random_state: int | None = 0, *, where: Where | None = None
    ) -> Iterator[pd.DataFrame]:
        """`n` plausible tables, like `to_frame()`, each of which meets the totals and the
        ranges."""
        check_counts(0, n=n, random_state=random_state or 0)
        selection = self._select(where)
        _require_room(take_modes(self.problem.modes, selection), TOO_MANY_ROWS)
        self._require_uncertainty()
        if self.fit.diagnostics["spread_from"] is None:
            warn("The spread of these draws is a guess: there was too little to measure it by.")
        seed = np.random.SeedSequence(random_state).generate_state(1).item()
        blocks = (self._drawn(selection, (seed, index)) for index in range(n))
        frames = (self._frames(assemble(selection, each), False) for each in blocks)
        return (pd.concat(each, ignore_index=True) for each in frames)

    @property
    def maps(self) -> dict[str, pd.DataFrame]:
        """Each given or recovered map: label, group, `confidence`, `origin` and `used`."""
        recovered = {each.name: each for each in self.fit.recovered}
        maps = {}
        for each in filter(needs_map, self.problem.aggregations):
            if each.groups is not None:
                facts = {"confidence": 1.0, "origin": each.origin, "used": True}
                maps[each.name] = self._map_frame(each, each.groups, facts)
            elif found := recovered.get(each.name):
                origin = "recovered" if found.identified else "guessed"
                facts = {"confidence": found.confidence, "origin": origin, "used": found.used}
                maps[each.name] = self._map_frame(each, found.groups, facts)
        return maps

    @property
    def diagnostics(self) -> dict[str, Any]:
        """JSON values: the estimated error, what the method chose, and `conflicts` by label."""
        counts = self.fit.diagnostics.get("basis", {})
        return {
            "method": self.method,
            "cells": self.problem.observed.size,
            "observed_cells": counts.get("given", len(self.problem.observed)),
            "estimated_pof": None,
            **self.fit.diagnostics,
            "conflicts": [asdict(conflict) for conflict in self.fit.conflicts],
        }

    def summary(self) -> str:
        """What was done and how far to trust it, in plain words."""
        return explain(self.problem, self.fit, self.method)

    def forecast(
        self, horizon: int, forecaster: str = "auto", *, level: float | None = None
    ) -> pd.DataFrame:
        """The next `horizon` time steps, with `lower` and `upper` if a `level` is given.

        `.attrs` names the forecaster and has the backtest.
        """
        modes, observed = self.problem.modes, self.problem.observed
        if level is not None:
            intervals.check_level(level)
        plausible = self._some_drawn_blocks() if self._has_uncertainty else None
        ahead = backtest.forecast(
            self.fit,
            modes,
            horizon,
            forecaster,
            observed=observed,
            level=level,
            plausible=plausible,
        )
        _require_room(ahead.modes, "Shorten the horizon.")
        frames = export.frames(ahead.modes, ahead.blocks(), self.value_name)
        frame = pd.concat(frames, ignore_index=True)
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

    def _parts(self, within: Selection | None = None) -> Iterable[Part]:
        if isinstance(self.fit.estimate, Stitched):
            return self.fit.estimate.parts(within)
        return [Part(everything(self.problem.shape), self.problem, self.fit)]

    def _blocks(self, selection: Selection) -> Iterator[Block]:
        """Those of a selection, with nothing outside it."""
        blocks = export.blocks_on(self.fit.estimate, selection)
        return (annotated(self.problem, block) for block in blocks)

    def _gather(self, selection: Selection) -> Block:
        return assemble(selection, self._blocks(selection))

    def _frames(self, whole: Block, basis: bool) -> Iterator[pd.DataFrame]:
        modes = take_modes(self.problem.modes, whole.selection)
        return export.frames(modes, Dense(whole).blocks(), self.value_name, basis)

    @property
    def _has_uncertainty(self) -> bool:
        return "spread_from" in self.fit.diagnostics

    def _require_uncertainty(self) -> None:
        if not self._has_uncertainty:
            cause = (
                "this result was stored by mtc 0.1"
                if self.method == "auto"
                else f"'{self.method}' has none"
            )
            raise InputError(
                "Plausible tables need the uncertainty that the method 'auto' measures, and "
                f"{cause}. "
                "Complete the table again with 'auto'."
            )

    def _drawn(self, selection: Selection, seed: tuple[int, ...]) -> Iterator[Block]:
        for part in self._parts(selection):
            table: Any = part.fit.estimate
            assert part.fit.uncertainty is not None
            own = (*seed, *(int(rows[0]) for rows in part.selection))
            touched = table.touching(part.inside(selection))
            yield from map(part.placed, draw_blocks(part.fit.uncertainty, table, touched, own))

    def _some_drawn_blocks(self) -> Iterator[Block]:
        for part in itertools.islice(self._parts(), DRAWN_PARTS):
            table: Any = part.fit.estimate
            assert part.fit.uncertainty is not None
            yield from map(part.placed, some_drawn_blocks(part.fit.uncertainty, table))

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


def _require_room(modes: Sequence[Mode], remedy: str) -> None:
    rows = math.prod(map(len, modes))
    text = sum(np.mean([len(str(x)) for x in m.labels]) for m in modes if m.labels.dtype == object)
    # Three numbers a row are gathered, copied into pieces, and copied again into one frame.
    require_memory(rows * (text + 16 * len(modes) + 80), f"A DataFrame of {rows:,} rows", remedy)


def _counted(frames: Iterable[pd.DataFrame], rows: int, show: bool) -> Iterator[pd.DataFrame]:
    with progress("writing", show, "rows") as advance:
        done = 0
        for frame in frames:
            yield frame
            advance(done := done + len(frame), rows, "")
