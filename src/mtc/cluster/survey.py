"""A few real rows that stand in for a table which only the workers read.

A sample has three kinds of row:

- some drawn at random;
- whole lines along each label column, in which a total would stand beside its parts;
- a witness of each fact that the reader asks about: a label, a marker, a negative figure.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.util import hash_array

from mtc.cluster.partitions import FigureReader, ParquetTable, Part
from mtc.cluster.waiting import explained, gather
from mtc.runtime.errors import InputError
from mtc.runtime.limits import MAX_MODE_SIZE
from mtc.tables.figures import Figures
from mtc.tables.inputs import Inputs
from mtc.tables.reading.header import drop_unnamed
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.reader import as_one, join
from mtc.tables.reading.table import Column, Table
from mtc.tables.totals.evidence import FEWEST_CONTEXTS

SAMPLE_ROWS = 100_000  # at random, and again in lines: what the choice of columns looks at
FEW_CELLS = 1000  # a column with no more distinct cells has a witness of each, whatever its role
NEGATIVES = 5  # distinct ones: more than can pass for placeholders
COMPANY_ROWS = 1000  # enough to show which decimal mark a column of text uses

Array = np.ndarray


@dataclass(frozen=True, eq=False)
class Request:
    """`lines` has, for each label column, the share of the lines along it that are wanted."""

    options: ReadOptions
    share: float
    lines: Mapping[str, float] = field(default_factory=dict)
    figures: FigureReader | None = None


class Digest(NamedTuple):
    """What a worker returns of a partition. `facts[i]` is a hash, shown by row `witnesses[i]`."""

    rows: Table
    drawn: Array  # which rows are kept even if earlier partitions have shown their facts
    facts: Array
    witnesses: Array
    total: float
    unknown: int


class Sample(NamedTuple):
    table: Table
    total: float  # of all rows' values
    unknown: int  # rows that have no value


def request_for(source: ParquetTable, inputs: Inputs, facts: Figures | None) -> Request:
    """`facts` are those of an earlier sample, which tell the labels from the values."""
    request = Request(inputs.read_options, SAMPLE_ROWS / source.rows)
    if facts is None:
        return request
    lines = {
        name: max(SAMPLE_ROWS, FEWEST_CONTEXTS * len(column.distinct)) / source.rows
        for name, column in facts.columns.items()
    }
    return replace(request, lines=lines, figures=figure_reader(facts, inputs))


def figure_reader(facts: Figures, inputs: Inputs) -> FigureReader:
    table = facts.table
    flag = table.find(inputs.flag or "")
    rows = [np.arange(0, len(table), len(table) // COMPANY_ROWS + 1)]
    rows += [each for _, each in _telling_figures(facts.values)]
    rows += [_firsts(Column.of(table, flag).codes)] if flag else []
    company = table.frame[list(filter(None, [facts.value, flag]))]
    company = company.iloc[np.unique(np.concatenate(rows))]
    return FigureReader(facts.value, flag, inputs.marker_ranges, company)


def take_sample(client: Any, source: ParquetTable, request: Request) -> Sample:
    parts = source.parts()
    with explained(client):
        waiting = client.map(_digest, parts, request=request, pure=False)[::-1]
    shown, total, unknown = np.empty(0, np.uint64), 0.0, 0
    by_file: dict[str, list[Table]] = {}
    for part in parts:  # in order, so that a fact's witness is its first row
        (digest,) = gather(client, [waiting.pop()])
        new, keep = ~pd.Index(digest.facts).isin(shown), digest.drawn.copy()
        keep[digest.witnesses[new]] = True
        shown = np.concatenate([shown, digest.facts[new]])
        by_file.setdefault(part.file, []).append(digest.rows.where(keep))
        total, unknown = total + digest.total, unknown + digest.unknown
        if request.lines and len(shown) > 2 * MAX_MODE_SIZE * len(request.lines):
            raise InputError(
                f"{source.name}: one of {', '.join(request.lines)} has over {MAX_MODE_SIZE:,} "
                "labels. If it is an identifier, leave it out of 'modes'."
            )
    tables = [
        replace(own[0], name=file, frame=drop_unnamed(join([each.frame for each in own])))
        for file, own in by_file.items()
    ]
    whole = as_one(tables, source.name, say_file=True)
    return Sample(replace(whole, rows_in_all=source.rows), total, unknown)


def _digest(part: Part, request: Request) -> Digest:
    raw = part.partition.read(request.options)
    table = part.as_in_whole(raw, request.lines)
    rng = np.random.default_rng(part.row_numbers(raw)[0])
    drawn = rng.random(len(raw)) < request.share
    drawn[0] = True  # so that every file's columns are compared
    labels = {name: Column.of(table, table.column(name)) for name in request.lines}
    hashes = {name: _hashed(name, column.texts)[column.codes] for name, column in labels.items()}
    cell = sum(hashes.values())
    for name, share in request.lines.items():
        drawn |= hash_array(cell - hashes[name]) / 2.0**64 < share
    values = request.figures.read(table).bounds.values if request.figures else np.empty(0)

    found = [_witnessed(column) for column in (*labels.values(), *_short_columns(raw, labels))]
    if request.figures:
        nonzero, blank = np.flatnonzero(np.abs(values) > 0), np.flatnonzero(np.isnan(values))
        found += [_witnessed(column, "not zero", nonzero) for column in labels.values()]
        for name in map(table.column, request.figures.company.columns):
            markers = Column.of(table.with_frame(table.frame[[name]].iloc[blank]), name)
            facts, rows = _witnessed(markers, "marker")
            found.append((facts[:FEW_CELLS], blank[rows[:FEW_CELLS]]))
        found += [(_hashed("figure", names), rows) for names, rows in _telling_figures(values)]
    facts = np.concatenate([np.empty(0, np.uint64), *(each for each, _ in found)])
    rows = np.concatenate([np.empty(0, np.int64), *(each for _, each in found)])
    kept = np.union1d(np.flatnonzero(drawn), rows)
    return Digest(
        raw.with_frame(raw.frame.iloc[kept]), drawn[kept], facts, np.searchsorted(kept, rows),
        float(np.nansum(values)), int(np.isnan(values).sum()),
    )  # fmt: skip


def _short_columns(table: Table, labels: Mapping[str, Column]) -> Iterator[Column]:
    for name in table.columns:
        if not any(name == each.name for each in labels.values()):
            head = table.with_frame(table.frame.iloc[: 4 * FEW_CELLS])  # a quick no
            columns = (Column.of(each, name) for each in (head, table))
            short = list(itertools.takewhile(lambda c: len(c.distinct) <= FEW_CELLS, columns))
            yield from short[1:]


def _hashed(kind: str, texts: list[str]) -> Array:
    return hash_array(np.array([f"{kind}\0{text}" for text in texts], object), categorize=False)


def _firsts(codes: Array) -> Array:
    return pd.Series(codes).drop_duplicates().index.to_numpy()


def _witnessed(column: Column, kind: str = "", among: Array | None = None) -> tuple[Array, Array]:
    """A fact for each distinct cell, untrimmed since indentation tells, and its first row."""
    rows = _firsts(column.codes) if among is None else among[_firsts(column.codes[among])]
    cells = list(map(str, column.distinct.tolist()))
    return _hashed(f"{column.name}\0{kind}", cells)[column.codes[rows]], rows


def _telling_figures(values: Array) -> Iterator[tuple[list[str], Array]]:
    """The rows that show what kind of values a table has, each with a name for what it shows."""
    kinds = {
        "fraction": values > np.floor(values),
        "beyond float32": np.abs(values - values.astype(np.float32)) > 0,
    }
    for name, rows in kinds.items():
        if rows.any():
            yield [name], np.array([rows.argmax()])
    negative = np.flatnonzero(values < 0)
    extreme = negative[_firsts(values[negative])[:NEGATIVES]]
    if not np.isnan(values).all():
        extreme = np.append(extreme, [np.nanargmin(values), np.nanargmax(values)])
    yield list(map(str, values[extreme])), extreme
