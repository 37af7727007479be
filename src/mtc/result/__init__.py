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

from mtc.core.cells import Selection, everything
from mtc.core.estimate import Block, Dense, Estimate, Listed, assemble
from mtc.core.problem import Mode, Problem, check_size, take_modes
from mtc.methods.basis import annotated
from mtc.methods.contract import Fit
from mtc.methods.restating.drawing import draw_listed, some_drawn_blocks
from mtc.methods.uncertainty.draws import draw_blocks
from mtc.report import estimates
from mtc.report.excerpt import excerpt
from mtc.report.summary import explain
from mtc.report.wording import dimensions
from mtc.result import listed
from mtc.result.factors import factors_of
from mtc.result.forecasts import forecast
from mtc.result.maps import map_frames
from mtc.result.sums import sum_frame
from mtc.runtime.errors import InputError
from mtc.runtime.limits import require_memory
from mtc.runtime.paths import names_folder
from mtc.storage import archive
from mtc.storage.stitched import Part, Stitched
from mtc.tables import export, labelled, published, writing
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
    """What `mtc.fill` and `mtc.complete` return. Cells are read when they are asked for."""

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
        if self.problem.listed:
            return self._listed_frame(self.fit.estimate, selection, basis)
        _require_room(take_modes(self.problem.modes, selection), TOO_MANY_ROWS)
        return pd.concat(self._frames(self._gather(selection), basis), ignore_index=True)

    def to_table(self) -> pd.DataFrame:
        """The user's table again: a row for each of its figures, totals included, in its order.

        It gains the columns `estimate`, `lower`, `upper`, `basis` and `role`. A result that holds
        no such table, as one of arrays or of totals alone, has a row for each cell.
        """
        if self.problem.published is None:
            return published.of_cells(
                self.to_frame(basis=True), export.label_columns(self.problem.modes)
            )
        return published.filled_table(self.problem, self.fit)

    def to_array(self) -> np.ndarray:
        """The completed table, with an axis for each label column. NaN is no cell."""
        require_memory(8 * self.problem.observed.size, "The completed array", TOO_MANY_ROWS)
        selection = everything(self.problem.shape)
        values = (Block(each.selection, each.values) for each in self._with_blanks(selection))
        whole = export.with_parts_apart(self.problem.modes, assemble(selection, values))[1]
        return whole.values.astype(np.float64, copy=False)

    def to_xarray(self, where: Where | None = None) -> "xarray.Dataset":
        """The columns of `to_frame` as variables, with a dimension for each label column."""
        selection = self._select(where)
        size = GATHERED_BYTES * math.prod(map(len, selection))
        require_memory(size, "The completed Dataset", TOO_MANY_ROWS)
        modes = take_modes(self.problem.modes, selection)
        return labelled.dataset(modes, self._with_blanks(selection), selection, self.value_name)

    def plot(self, where: Where | None = None) -> "Figure":
        """The least certain series: estimates, intervals and ranges, beside the given cells.

        `where` narrows the choice, as in `to_frame`. Keep the figure with its `savefig`.
        """
        shown = excerpt(self.problem, self.fit, self._select(where))
        return estimates.figure(shown, self.value_name)

    @property
    def cp(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The low-rank model as `(weights, factors)`, the form that TensorLy takes."""
        return factors_of(self.problem, self.fit, self.method)

    def write(
        self,
        path: str | os.PathLike[str],
        where: Where | None = None,
        *,
        show_progress: bool = False,
        basis: bool = False,
    ) -> None:
        """Stream the rows of `to_frame` to .csv, .tsv, .csv.gz, .xlsx or .parquet.

        A whole result of `fill` writes `to_table`. After a fit on Dask, the workers write the whole
        table as a folder of Parquet files.
        """
        if where is None and names_folder(path):
            from mtc.cluster.output import workers_write, write_folder  # slow to import

            if workers_write(self.fit.estimate):
                write_folder(self.fit.estimate, path, self.value_name, basis, show_progress)
                return
        writing.check_output(path)
        if self.problem.listed and where is None:
            published.write(self.to_table(), path, show_progress)
            return
        selection = self._select(where)
        rows = math.prod(map(len, selection))
        if self.problem.listed:
            frames = iter([frame := self.to_frame(where, basis=basis)])
            rows = len(frame)
        elif rows <= SORTED_CELLS:
            frames = self._frames(self._gather(selection), basis)
        else:
            modes, blocks = self.problem.modes, self._blocks(selection)
            frames = export.frames(modes, blocks, self.value_name, basis)
        writing.check_output(path, rows)
        value = export.label_columns(self.problem.modes)  # its column, which `observed` follows
        writing.write_table(
            frames,
            path,
            lambda frame: (value, ~frame.iloc[:, value + 1].to_numpy()),
            shown_rows=rows * show_progress,
        )

    def sum(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """The cells added up by some columns or groupings, and from `auto` each sum's interval."""
        told = self.problem.with_maps({each.name: each.groups for each in self.fit.recovered})
        modes, matrices, order = summing(told, as_tuple(by))
        if len(modes) == len(told.modes) and all(
            a is b for a, b in zip(modes, told.modes, strict=True)
        ):
            frame = self.to_frame()
            frame = frame.drop(columns=frame.columns[len(order) + 1])
        else:
            frame = sum_frame(
                self.problem, self.fit, self._parts(), modes, matrices, self.value_name
            )
        return frame[[*order, *frame.columns[len(order) :]]]

    def draws(
        self, n: int, random_state: int | None = 0, *, where: Where | None = None
    ) -> Iterator[pd.DataFrame]:
        """`n` plausible tables, like `to_frame()`, each of which meets the totals and the
        ranges."""
        check_counts(0, n=n, random_state=random_state or 0)
        selection = self._select(where)
        if not self.problem.listed:
            _require_room(take_modes(self.problem.modes, selection), TOO_MANY_ROWS)
        self._require_uncertainty()
        if self.fit.diagnostics["spread_from"] is None:
            warn("The spread of these draws is a guess: there was too little to measure it by.")
        seed = np.random.SeedSequence(random_state).generate_state(1).item()
        return (self._draw(selection, (seed, index)) for index in range(n))

    @property
    def maps(self) -> dict[str, pd.DataFrame]:
        """Each given or recovered map: label, group, `confidence`, `origin` and `used`."""
        return map_frames(self.problem, self.fit)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """JSON values: the estimated error, what the method chose, and `conflicts` by label."""
        counts = self.fit.diagnostics.get("basis", {})
        return {
            "method": self.method,
            "cells": self.problem.size,
            "observed_cells": counts.get("given", len(self.problem.observed)),
            "estimated_pof": None,
            **self.fit.diagnostics,
            "conflicts": [asdict(conflict) for conflict in self.fit.conflicts],
        }

    def summary(self) -> str:
        """What was filled, how wrong it may be and what needs attention, in plain words."""
        return explain(self.problem, self.fit, self.method, self.value_name)

    def forecast(
        self, horizon: int, forecaster: str = "auto", *, level: float | None = None
    ) -> pd.DataFrame:
        """The next `horizon` time steps, with `lower` and `upper` if a `level` is given.

        `.attrs` names the forecaster and has the backtest.
        """
        check_size(self.problem.modes)  # it goes through every combination of labels
        plausible = self._some_drawn_blocks() if self._has_uncertainty else None
        ahead = forecast(self.problem, self.fit, horizon, forecaster, level, plausible)
        _require_room(ahead.modes, "Shorten the horizon.")
        frames = export.frames(ahead.modes, ahead.blocks(), self.value_name)
        frame = pd.concat(frames, ignore_index=True)
        if self.problem.listed:
            frame = listed.of_listed_series(self.problem, frame)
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

    def _with_blanks(self, selection: Selection) -> Iterator[Block]:
        return (listed.with_blanks(self.problem, block) for block in self._blocks(selection))

    def _listed_frame(self, estimate: Estimate, selection: Selection, basis: bool) -> pd.DataFrame:
        return listed.frame(self.problem, estimate, selection, self.value_name, basis)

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

    def _draw(self, selection: Selection, seed: tuple[int, ...]) -> pd.DataFrame:
        if isinstance(self.fit.estimate, Listed):
            assert self.fit.uncertainty is not None
            table = draw_listed(
                self.fit.uncertainty, self.fit.estimate, (*seed, *[0] * len(selection))
            )
            if self.problem.listed:
                return self._listed_frame(table, selection, False)
            whole = annotated(self.problem, table.block(selection))
        else:
            whole = assemble(selection, self._drawn(selection, seed))
            whole = annotated(self.problem, whole)
        return pd.concat(self._frames(whole, False), ignore_index=True)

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
