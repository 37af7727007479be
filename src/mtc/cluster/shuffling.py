"""From the rows of files to shards, on the workers: label, shuffle, write."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtc.cluster.census import Census
from mtc.cluster.files import cut, write_shard
from mtc.cluster.findings import Findings, Lookup, chosen
from mtc.cluster.layout import Layout
from mtc.cluster.partitions import Chunk
from mtc.cluster.skeleton import Remote, Skeleton
from mtc.cluster.waiting import explained, gather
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
# `table` is a view's number, or -1. `key` is the flat position in that whole table.
COLUMNS = {
    "shard": "i4", "table": "i2", "key": "i8", "row": "i8", "low": "f8", "high": "f8",
    "status": "u1",
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Labeller:
    """Turns the rows of one table into `COLUMNS`, and a further column for each indicator."""

    number: int
    findings: Findings
    lookups: list[Lookup | None]  # None for a mode that is summed out
    shape: tuple[int, ...]
    axis: int
    owners: Array
    indicators: list[str]

    def label(self, chunk: Chunk) -> pd.DataFrame:
        findings = self.findings
        table = chunk.unfolded(chunk.partition.read(), findings.layout)
        if not len(table := table.where(chosen(table, findings.layout))):
            return _no_rows(self.indicators)
        (low, high), status = findings.values(table)
        nowhere = np.zeros(len(table), np.int64)
        coords = tuple(each.rows(table) if each else nowhere for each in self.lookups)
        columns = {
            "shard": self.owners[coords[self.axis]],
            "table": nowhere + self.number,
            "key": np.ravel_multi_index(coords, self.shape),
            "row": chunk.row_numbers(table),
            "low": low,
            "high": high,
            "status": status,
        }
        beside = {
            _beside(name): findings.beside(table, name) if self.number < 0 else np.nan
            for name in self.indicators
        }
        return pd.DataFrame(columns | beside).astype(COLUMNS)


def _no_rows(indicators: list[str]) -> pd.DataFrame:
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

    def write(self, rows: pd.DataFrame, shard: int, problem: Problem) -> Written:
        numbers = rows["table"].to_numpy()
        tables = {n: _ascending(rows, numbers == n) for n in (-1, *self.forms)}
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
    return {name: rows[name].to_numpy()[order] for name in rows.columns.drop("table")}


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


def _labeller(skeleton: Skeleton, remote: Remote, layout: Layout) -> Labeller:
    figures, form = remote.figures, remote.form

    def lookup(column: Column) -> Lookup:
        headers = remote.findings.labels[column.name]
        return Lookup.of(figures.table, headers, skeleton.axes.rows(column))

    names = [mode.name for mode in layout.modes] if form is None else form.columns
    return Labeller(
        remote.number,
        remote.findings,
        [None if name is None else lookup(figures.columns[name]) for name in names],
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


@dataclass(frozen=True, eq=False)
class _Task:
    """Opaque to Dask, which would otherwise search and hash every label in it."""

    labeller: Labeller
    chunk: Chunk
    token: tuple[str, int]

    def __dask_tokenize__(self) -> tuple[str, int]:
        return self.token

    def run(self) -> pd.DataFrame:
        return self.labeller.label(self.chunk)


def shuffle(
    client: Any, skeleton: Skeleton, layout: Layout, folder: Path
) -> tuple[Census, list[str]]:
    """Write every shard into `folder`. Returns what they hold, and notes on their reading."""
    import dask
    from dask import dataframe

    problem, indicators, tasks = skeleton.problem, skeleton.indicator_columns, list[_Task]()
    for remote in skeleton.tables:
        labeller = _labeller(skeleton, remote, layout)
        for chunk in remote.source.chunks():
            tasks.append(_Task(labeller, chunk, (str(folder), len(tasks))))
    empty = _no_rows(indicators)
    rows = dataframe.from_map(_Task.run, tasks, meta=empty, label="label", enforce_metadata=False)
    # Divisions, not a hash, so that partition n is shard n.
    divisions = [*range(len(layout)), len(layout) - 1]
    rows = rows.set_index("shard", divisions=divisions, shuffle_method="p2p")

    write = dask.delayed(_assembler(skeleton, layout, folder).write, "write-shard")
    shards = [
        write(own, shard, dask.delayed(cut(problem, layout, shard), traverse=False))
        for shard, own in enumerate(rows.to_delayed())
    ]
    with explained(client):
        written: list[Written] = gather(client, client.compute(shards))
    for remote in [*skeleton.tables[1:], skeleton.tables[0]]:  # in one machine's order
        if found := [w.repeats[remote.number] for w in written if remote.number in w.repeats]:
            places = map(remote.source.place, (min(found).first, min(found).second))
            raise duplicated(next(places), next(places), sum(each.number for each in found))
    for message in dict.fromkeys(text for each in written for text in each.warned):
        warn(message)
    census = Census.joined([each.census for each in written if each.census])
    for name in (each for each in indicators if each not in census.indicators):
        raise InputError(
            f"{skeleton.tables[0].source.name}: the indicator '{name}' is blank wherever the "
            "table has cells."
        )
    notes = list(dict.fromkeys(note for each in written for note in each.notes))
    doubts = [note for note in written[0].doubts if all(note in each.doubts for each in written)]
    return census, notes + doubts
