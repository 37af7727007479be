"""From the rows of Parquet files to shards, on the workers: label, shuffle, write."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtc.cluster.census import Census
from mtc.cluster.files import cut, write_shard
from mtc.cluster.layout import Layout
from mtc.cluster.partitions import FigureReader, Part
from mtc.cluster.skeleton import Remote, Skeleton
from mtc.cluster.survey import figure_reader
from mtc.cluster.waiting import explained, gather
from mtc.core.cells import Cells, Selection
from mtc.core.problem import Indicator, Problem
from mtc.core.ranges import ANYTHING, Bounds, Range
from mtc.runtime.errors import InputError
from mtc.tables.figures import Figures
from mtc.tables.inputs import Inputs
from mtc.tables.problem.views import CHECKED_CELLS, Form, ranges_of, with_discrepancies
from mtc.tables.reading.numbers import parse_numbers
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.table import Column, Table, duplicated, warn

Array = np.ndarray
# `table` is a view's number, or -1. `key` is the flat position in that whole table.
COLUMNS = {"shard": "i4", "table": "i2", "key": "i8", "row": "i8", "low": "f8", "high": "f8"}


class Lookup(NamedTuple):
    """Where each text of a column lies along an axis."""

    header: str
    texts: pd.Index
    positions: Array

    @classmethod
    def of(cls, column: Column, positions: Array) -> "Lookup":
        first = ~(texts := pd.Index(column.texts)).duplicated()
        return cls(column.name, texts[first], positions[first])

    def rows(self, table: Table) -> Array:
        column = Column.of(table, table.column(self.header))
        if ((found := self.texts.get_indexer(pd.Index(column.texts))) < 0).any():
            raise column.error(
                found.argmin(),
                "was not among the labels a moment ago. Leave the files unchanged while they are "
                "read, and give the column one type in all of them.",
            )
        return self.positions[found][column.codes]


@dataclass(frozen=True, eq=False)
class Labeller:
    """Turns the rows of one table into `COLUMNS`, and a further column for each indicator."""

    number: int
    options: ReadOptions
    lookups: list[Lookup | None]  # None for a mode that is summed out
    shape: tuple[int, ...]
    axis: int
    owners: Array
    figures: FigureReader
    common: Range | None
    indicators: list[str]

    def label(self, part: Part) -> pd.DataFrame:
        wanted = [each.header for each in self.lookups if each]
        table = part.as_in_whole(part.partition.read(self.options), wanted)
        facts = Figures("", table, {}, *self.figures.read(table)[:2])
        low, high = facts.within(self.common, everywhere=self.number < 0).bounds
        nowhere = np.zeros(len(table), np.int64)
        coords = tuple(each.rows(table) if each else nowhere for each in self.lookups)
        columns = {
            "shard": self.owners[coords[self.axis]],
            "table": nowhere + self.number,
            "key": np.ravel_multi_index(coords, self.shape),
            "row": part.row_numbers(table),
            "low": low,
            "high": high,
        }
        beside = {
            _beside(name): parse_numbers(table, table.column(name)) if self.number < 0 else np.nan
            for name in self.indicators
        }
        return pd.DataFrame(columns | beside).astype(COLUMNS)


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


@dataclass(frozen=True, eq=False)
class Assembler:
    """Joins a shard's rows with its part of what the client read."""

    folder: Path
    layout: Layout
    forms: dict[int, Form]
    indicators: list[str]
    compared: list[str]  # the views to compare with their published cells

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
        with warnings.catch_warnings(record=True, action="always") as warned:
            problem = with_discrepancies(problem, self.compared, notes)
        write_shard(self.folder, shard, problem)
        census = Census.of(problem, self.layout.selection(shard))
        return Written({}, census, notes, [str(each.message) for each in warned])

    def _with_cells(self, problem: Problem, rows: dict[str, Array], shard: int) -> Problem:
        shape, bounds = problem.shape, _bounds(rows)
        keys = _within(
            rows["key"], tuple(map(len, self.layout.modes)), self.layout.selection(shard)
        )
        cells = Cells(shape, keys, bounds.values)
        indicators = tuple(
            Indicator(name, Cells(shape, keys, rows[_beside(name)]).to_dense(np.nan))
            for name in self.indicators
        )
        return replace(
            problem,
            observed=cells.where(~np.isnan(cells.values)),
            ranges=ranges_of(
                shape, keys, bounds, problem.ranges.rest if problem.ranges else ANYTHING
            ),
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


def _labeller(skeleton: Skeleton, remote: Remote, layout: Layout, inputs: Inputs) -> Labeller:
    facts, form = remote.facts, remote.form
    names = [mode.name for mode in layout.modes] if form is None else form.columns
    columns = [None if name is None else facts.columns[name] for name in names]
    return Labeller(
        remote.number,
        inputs.read_options,
        [None if c is None else Lookup.of(c, skeleton.axes.positions[c]) for c in columns],
        skeleton.problem.shape if form is None else form.shape,
        layout.axis,
        layout.owners if form is None else layout.owners_in(form.view),
        figure_reader(facts, inputs),
        skeleton.roles.common,
        skeleton.indicator_columns,
    )


@dataclass(frozen=True, eq=False)
class _Task:
    """Opaque to Dask, which would otherwise search and hash every label in it."""

    labeller: Labeller
    part: Part
    token: tuple[str, int]

    def __dask_tokenize__(self) -> tuple[str, int]:
        return self.token

    def run(self) -> pd.DataFrame:
        return self.labeller.label(self.part)


def shuffle(
    client: Any, skeleton: Skeleton, layout: Layout, inputs: Inputs, folder: Path
) -> tuple[Census, list[str]]:
    """Write every shard into `folder`. Returns what they hold, and notes on their reading."""
    import dask
    from dask import dataframe

    problem, indicators, tasks = skeleton.problem, skeleton.indicator_columns, list[_Task]()
    for remote in skeleton.tables:
        labeller = _labeller(skeleton, remote, layout, inputs)
        for part in remote.source.parts():
            tasks.append(_Task(labeller, part, (str(folder), len(tasks))))
    kinds = COLUMNS | dict.fromkeys(map(_beside, indicators), "f8")
    empty = pd.DataFrame({name: np.empty(0, kind) for name, kind in kinds.items()})
    rows = dataframe.from_map(_Task.run, tasks, meta=empty, label="label", enforce_metadata=False)
    # Divisions, not a hash, so that partition n is shard n.
    divisions = [*range(len(layout)), len(layout) - 1]
    rows = rows.set_index("shard", divisions=divisions, shuffle_method="p2p")

    forms = {each.number: each.form for each in skeleton.tables if each.form is not None}
    small = problem.observed.size <= CHECKED_CELLS
    compared = [each.name for each in skeleton.roles.coarse if small and not each.inner]
    write = dask.delayed(
        Assembler(folder, layout, forms, indicators, compared).write, "write-shard"
    )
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
    return census, list(dict.fromkeys(note for each in written for note in each.notes))
