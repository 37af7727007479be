"""On workers: the rows of a table and of its totals into the shards of `complete`."""

import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mtc.cluster.census import Census
from mtc.cluster.exchange import PART, matching, store
from mtc.cluster.files import cut, write_shard
from mtc.cluster.layout import Layout
from mtc.cluster.partitions import Chunk
from mtc.cluster.reader import Reader
from mtc.cluster.skeleton import Remote, Skeleton
from mtc.cluster.waiting import each_result
from mtc.core.cells import Cells, Selection
from mtc.core.problem import Indicator, Problem
from mtc.core.ranges import Bounds
from mtc.runtime.errors import InputError
from mtc.tables.figures import Figures
from mtc.tables.inputs import Inputs
from mtc.tables.problem import build
from mtc.tables.problem.axes import Axes
from mtc.tables.problem.roles import Roles
from mtc.tables.problem.views import CHECKED_CELLS, Form, with_discrepancies
from mtc.tables.reading.table import Column, Table, duplicated, warn

Array = np.ndarray
# PART is the shard, `table` a view's number or -1, and `key` the flat position in that whole table.
COLUMNS = {
    PART: "i4", "table": "i2", "key": "i8", "row": "i8", "low": "f8", "high": "f8", "status": "u1"
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Sorter:
    """Turns the rows of one table into `COLUMNS`, and a further column for each indicator."""

    number: int
    reader: Reader
    modes: Sequence[str | None]  # None for one that is summed out
    shape: tuple[int, ...]
    axis: int
    owners: Array
    indicators: list[str]

    def deal(self, chunk: Chunk, path: Path) -> list[int]:
        """Returns the shards of which it wrote rows."""
        *_, table, numbers, positions = self.reader.read(chunk)
        if not len(table):
            return []
        findings, nowhere = self.reader.findings, np.zeros(len(table), np.int64)
        (low, high), status = findings.values(table)
        coords = tuple(nowhere if name is None else positions[name] for name in self.modes)
        columns = {
            PART: self.owners[coords[self.axis]],
            "table": nowhere + self.number,
            "key": np.ravel_multi_index(coords, self.shape),
            "row": numbers,
            "low": low,
            "high": high,
            "status": status,
        }
        beside = {
            _beside(name): findings.beside(table, name) if self.number < 0 else np.nan
            for name in self.indicators
        }
        by_shard: Any = dict(iter(pd.DataFrame(columns | beside).astype(COLUMNS).groupby(PART)))
        store(by_shard.values(), path)
        return list(map(int, by_shard))


def _rows_of(shard: int, dealt: Sequence[Path], indicators: list[str]) -> pd.DataFrame:
    if dealt:
        tables = matching(dealt, (PART, "==", shard))
        return pa.concat_tables(tables).to_pandas(split_blocks=True)  # type: ignore[no-any-return]
    kinds = COLUMNS | dict.fromkeys(map(_beside, indicators), "f8")
    return pd.DataFrame({name: np.empty(0, kind) for name, kind in kinds.items()})


def _beside(indicator: str) -> str:
    return f"indicator {indicator}"


class Repeats(NamedTuple):
    """The first cell of a shard that is listed twice: its key, and two of its rows."""

    key: int
    first: int
    second: int
    number: int  # of rows too many


class Written(NamedTuple):
    repeats: dict[int, Repeats]  # by table; if there are any, nothing was written
    census: Census | None = None
    notes: Sequence[str] = ()
    warned: Sequence[str] = ()
    doubts: Sequence[str] = ()  # notes that are true of the table only if every shard has them


@dataclass(frozen=True, eq=False)
class Assembler:
    """Joins a shard's rows with its part of what the client read."""

    folder: Path
    layout: Layout
    forms: dict[int, Form]
    indicators: list[str]
    compared: bool  # whether views are compared with their published cells
    roles: Roles  # with no tables

    def write(self, shard: int, dealt: Sequence[Path], problem: Problem) -> Written:
        rows = _rows_of(shard, dealt, self.indicators)
        numbers = rows["table"].to_numpy()
        tables = {n: _ascending(rows, numbers == n) for n in (-1, *self.forms)}
        del rows, numbers
        pa.default_memory_pool().release_unused()
        if repeats := {n: found for n, own in tables.items() if (found := _repeats(own))}:
            return Written(repeats)
        views, view_rows = list(problem.views), self.layout.view_rows(shard)
        for number, form in self.forms.items():
            own, kept = tables.pop(number), view_rows[number]
            unknown = tuple(each[at] for each, at in zip(form.unknown, kept, strict=True))
            part = replace(form, view=views[number], unknown=unknown)
            views[number] = part.filled(_within(own["key"], form.shape, kept), _bounds(own))
        problem = self._with_cells(replace(problem, views=tuple(views)), tables.pop(-1), shard)
        notes: list[str] = []
        doubts: list[str] = []
        with warnings.catch_warnings(record=True, action="always") as warned:
            problem = with_discrepancies(problem, notes) if self.compared else problem
            build.question_rounding(problem, doubts)
        write_shard(self.folder, shard, problem)
        census = Census.of(problem, self.layout.selection(shard))
        return Written({}, census, notes, [str(each.message) for each in warned], doubts)

    def _with_cells(self, problem: Problem, rows: dict[str, Array], shard: int) -> Problem:
        """As one machine would assemble the shard, were it a table."""
        whole, shape = tuple(map(len, self.layout.modes)), problem.shape
        keys = _within(rows["key"], whole, self.layout.selection(shard))
        table, cells = Table("", pd.DataFrame()), Cells(shape, keys, keys)
        columns = {
            mode.name: Column(table, mode.name, cells.coord(axis), pd.RangeIndex(len(mode)))
            for axis, mode in enumerate(problem.modes)
        }
        figures = Figures(
            "", table, columns, _bounds(rows), rows["status"],
            absent=problem.ranges.rest if problem.ranges else None,
            says_unavailable=problem.unavailable is not None,
        )  # fmt: skip
        axes = Axes(problem.modes, {}, {c: np.arange(len(c.distinct)) for c in columns.values()})
        own = build.assemble(replace(self.roles, observed=figures), Inputs(), axes)
        indicators = tuple(
            Indicator(name, Cells(shape, keys, rows[_beside(name)]).to_dense(np.nan))
            for name in self.indicators
        )
        return replace(
            problem,
            observed=own.observed,
            ranges=own.ranges,
            unavailable=own.unavailable,
            inapplicable=problem.inapplicable if own.inapplicable is None else own.inapplicable,
            indicators=indicators + problem.indicators,
        )


def _ascending(rows: pd.DataFrame, keep: Array) -> dict[str, Array]:
    order = np.flatnonzero(keep)
    order = order[np.argsort(rows["key"].to_numpy()[order], kind="stable")]
    return {name: rows[name].to_numpy()[order] for name in rows.columns.drop([PART, "table"])}


def _bounds(rows: dict[str, Array]) -> Bounds:
    return Bounds(rows["low"], rows["high"])


def _repeats(rows: dict[str, Array]) -> Repeats | None:
    keys = rows["key"]
    if not len(repeated := keys[1:][keys[1:] == keys[:-1]]):
        return None
    first, second = np.sort(rows["row"][keys == repeated[0]])[:2].tolist()
    return Repeats(int(repeated[0]), first, second, len(repeated))


def _within(keys: Array, shape: Sequence[int], selection: Selection) -> Array:
    """Flat positions in a table, as positions in an ascending selection that holds them all."""
    whole, local = Cells(tuple(shape), keys, keys), np.zeros(len(keys), np.int64)
    for axis, rows in enumerate(selection):
        place = np.zeros(shape[axis], np.int64)
        place[rows] = np.arange(len(rows))
        local = local * len(rows) + place[whole.coord(axis)]
    return local


def _sorter(skeleton: Skeleton, remote: Remote, layout: Layout) -> Sorter:
    figures, form = remote.figures, remote.form
    modes = [mode.name for mode in layout.modes] if form is None else form.columns
    positions = {n: skeleton.axes.rows(figures.columns[n]) for n in modes if n is not None}
    return Sorter(
        remote.number,
        Reader.of(remote.findings, figures.table, positions),
        modes,
        skeleton.problem.shape if form is None else form.shape,
        layout.axis,
        layout.owners if form is None else layout.owners_in(form.view),
        skeleton.indicator_columns,
    )


def _assembler(skeleton: Skeleton, layout: Layout, folder: Path) -> Assembler:
    counts = skeleton.tables[0].counts
    return Assembler(
        folder,
        layout,
        {each.number: each.form for each in skeleton.tables if each.form is not None},
        skeleton.indicator_columns,
        counts.rows - counts.unknown <= CHECKED_CELLS,
        replace(
            skeleton.roles, observed=None, coarse=[], books={}, indicators=[], maps={}, calendars=[]
        ),
    )


def _write_shards(client: Any, skeleton: Skeleton, layout: Layout, folder: Path) -> list[Written]:
    with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as between:
        calls: list[tuple[Sorter, Chunk, Path]] = []
        for remote in skeleton.tables:
            sorter = _sorter(skeleton, remote, layout)
            for chunk in remote.source.chunks():
                calls.append((sorter, chunk, Path(between, f"{len(calls)}.parquet")))
        dealt: list[list[Path]] = [[] for _ in range(len(layout))]
        for number, shards in sorted(each_result(client, Sorter.deal, calls)):
            for shard in shards:
                dealt[shard].append(calls[number][-1])
        pieces = [(n, own, cut(skeleton.problem, layout, n)) for n, own in enumerate(dealt)]
        written = dict(each_result(client, _assembler(skeleton, layout, folder).write, pieces))
    return [written[shard] for shard in range(len(layout))]


def shuffle(
    client: Any, skeleton: Skeleton, layout: Layout, folder: Path
) -> tuple[Census, list[str]]:
    """Write every shard into `folder`. Returns what they hold, and notes on their reading."""
    written = _write_shards(client, skeleton, layout, folder)
    for remote in [*skeleton.tables[1:], skeleton.tables[0]]:  # in one machine's order
        if found := [w.repeats[remote.number] for w in written if remote.number in w.repeats]:
            places = map(remote.source.place, (min(found).first, min(found).second))
            raise duplicated(next(places), next(places), sum(each.number for each in found))
    for message in dict.fromkeys(text for each in written for text in each.warned):
        warn(message)
    census = Census.joined([each.census for each in written if each.census])
    for name in (each for each in skeleton.indicator_columns if each not in census.indicators):
        raise InputError(
            f"{skeleton.tables[0].source.name}: the indicator '{name}' is blank wherever the "
            "table has cells."
        )
    notes = list(dict.fromkeys(note for each in written for note in each.notes))
    doubts = [note for note in written[0].doubts if all(note in each.doubts for each in written)]
    return census, notes + doubts
