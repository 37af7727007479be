"""A few real rows that stand in for a table which only the workers read.

A sample has three kinds of row:

- some drawn at random;
- whole lines along each mode, in which a total would stand beside its parts;
- a witness of each fact that detection asks about: a label, a mark, a negative figure.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.util import hash_array

from mtc.cluster.findings import Columns, Findings, chosen, count_marks
from mtc.cluster.partitions import Chunk, Partitioned
from mtc.cluster.waiting import explained, gather
from mtc.runtime.errors import InputError
from mtc.runtime.limits import MAX_MODE_SIZE
from mtc.tables.detection.drafts import Draft
from mtc.tables.detection.meanings import MOST_FLAGS
from mtc.tables.inputs import Inputs
from mtc.tables.layout.layout import Layout
from mtc.tables.layout.unfolding import Rectangle
from mtc.tables.layout.values import Written, read_values
from mtc.tables.reading.reader import as_one, join
from mtc.tables.reading.sheet import Sheet, letter
from mtc.tables.reading.table import Column, Table
from mtc.tables.totals.evidence import FEWEST_CONTEXTS

SAMPLE_ROWS = 100_000  # at random, and again in lines: what the choice of columns looks at
FEW_CELLS = 1000  # a column with no more distinct cells has a witness of each, whatever its role
NEGATIVES = 5  # distinct ones: more than can pass for placeholders
DIGITS = r"\B0|[1-9]"  # all but a leading zero, which tells a decimal mark from a separator

Array = np.ndarray
Witnesses = tuple[Array, Array]  # facts as hashes, and the row that shows each


@dataclass(frozen=True, eq=False)
class Request:
    """`layout` chooses the rows. Each of the `named` has a witness of each choice of its labels."""

    layout: Layout
    share: float
    named: tuple[Columns, ...]
    findings: Findings | None = None
    lines: Mapping[str, float] = field(default_factory=dict)  # the share along each mode

    @classmethod
    def first(cls, source: Partitioned, inputs: Inputs, primary: bool) -> "Request":
        """Settings name labels, which the sample must not seem to lack."""
        given = inputs.first_layout(primary)
        layout = Layout(select={**(given.select or {}), **inputs.selection})
        totalled = [*(inputs.declared_totals or ()), *(given.parts or ())]
        named = (tuple(layout.select or ()), *((name,) for name in totalled))
        return cls(layout, SAMPLE_ROWS / source.rows, named)

    def after(self, draft: Draft, rows: int) -> "Request":
        """`draft` is of the last sample, which tells the labels from the values."""
        findings = Findings.of(draft)
        lines = {
            name: max(SAMPLE_ROWS, FEWEST_CONTEXTS * len(column.distinct)) / max(rows, 1)
            for name, column in draft.figures.columns.items()
        }
        return replace(self, layout=findings.layout, findings=findings, lines=lines)


class Counts(NamedTuple):
    """Of the chosen rows."""

    rows: int
    total: float = 0.0  # of their values
    unknown: int = 0  # rows that have no value
    marks: Counter[str] = Counter()

    def plus(self, other: "Counts") -> "Counts":
        return Counts._make(a + b for a, b in zip(self, other, strict=True))  # type: ignore[operator]


class Digest(NamedTuple):
    """What a worker returns of a partition. `facts[i]` is a hash, shown by row `witnesses[i]`."""

    rows: Table
    drawn: Array  # which rows are kept even if earlier partitions have shown their facts
    facts: Array
    witnesses: Array
    counts: Counts
    stacked: bool


class Sample(NamedTuple):
    sheet: Sheet
    counts: Counts
    stacked: bool  # a file has several rows of headers, which `sheet` does not show


def take_sample(client: Any, source: Partitioned, request: Request) -> Sample:
    chunks = source.chunks()
    with explained(client):
        waiting = client.map(_digest, chunks, request=request, pure=False)[::-1]
    shown, counts, stacked = np.empty(0, np.uint64), Counts(0), False
    by_file: dict[str, list[Table]] = {}
    kinds = 2 * len(request.lines) + len(request.findings.describing if request.findings else ())
    for chunk in chunks:  # in order, so that a fact's witness is its first row
        (digest,) = gather(client, [waiting.pop()])
        new, keep = ~pd.Index(digest.facts).isin(shown), digest.drawn.copy()
        keep[digest.witnesses[new]] = True
        shown = np.concatenate([shown, digest.facts[new]])
        by_file.setdefault(chunk.file, []).append(digest.rows.where(keep))
        counts, stacked = counts.plus(digest.counts), stacked or digest.stacked
        if request.lines and len(shown) > kinds * MAX_MODE_SIZE:
            raise InputError(
                f"{source.name}: one of {', '.join(request.lines)} has over {MAX_MODE_SIZE:,} "
                "labels. If it is an identifier, leave it out of 'modes'."
            )
    tables = [
        replace(own[0], name=file, frame=join([each.frame for each in own]))
        for file, own in by_file.items()
    ]
    whole = as_one(tables, source.name, say_file=True)
    about = {"files": whole.files, "partitions": whole.partitions, "rows_in_all": counts.rows}
    sheet = Sheet.of_frame(source.name, whole.frame, sample_of=about)
    if text := source.text:
        sheet = replace(sheet, delimiter=text.layout.delimiter, stated={"notes": text.around})
    return Sample(sheet, counts, stacked)


def _digest(chunk: Chunk, request: Request) -> Digest:
    sheet, layout = chunk.partition.read(), request.layout
    table = chunk.unfolded(sheet, layout)
    own = {name: labels for name, labels in (layout.select or {}).items() if table.find(name)}
    used = np.flatnonzero(keep := chosen(table, replace(layout, select=own)))
    chance = np.random.default_rng(chunk.row_numbers(table)[0]).random(len(table))
    # However few rows are selected, there are enough of them, and enough of the others.
    drawn = chance < request.share * np.where(keep, len(table) / max(len(used), 1), 1)
    drawn[0] = True  # so that every file's columns are compared
    found = list(_of_any_role(table, request.named))
    table, counts = table.where(keep), Counts(len(used))
    of_used = [] if keep.all() else [_salted("used", *each) for each in _of_any_role(table, ())]
    if request.findings and len(used):
        drawn[used] |= _on_lines(table, request.findings, request.lines)
        counts = _survey_figures(table, request.findings, of_used)
    found += [(facts, used[rows]) for facts, rows in of_used]
    facts, rows = map(np.concatenate, zip(*found, strict=True))
    kept = np.union1d(np.flatnonzero(drawn), rows)
    names = {letter(column): name for column, name in enumerate(sheet.headers[-1])}
    raw = Rectangle(replace(sheet, cells=sheet.cells.iloc[kept]), Layout(names=names)).unfolded()
    witnesses, stacked = np.searchsorted(kept, rows), len(sheet.headers) > 1
    return Digest(raw, drawn[kept], facts, witnesses, counts, stacked)


def _of_any_role(table: Table, named: tuple[Columns, ...]) -> Iterator[Witnesses]:
    """Each cell of a short column. Of a long one, a blank and each way to spell a number."""
    for names in named:
        if present := tuple(filter(table.find, names)):
            yield _witnessed(_hashes(table, present))
    for name, cells in table.frame.items():
        if _is_short(table, str(name), FEW_CELLS):
            yield _witnessed(_hashes(table, (str(name),)))
        elif cells.dtype.kind in "iufM":
            yield _salted(f"{name} is blank", *_witnessed(cells.isna().to_numpy(np.uint64)))
        else:
            column = table.coded(str(name))
            shapes = pd.Series(column.texts, dtype="str").str.replace(DIGITS, "1", regex=True)
            facts, rows = _witnessed(_hashed(f"{name} shape", shapes.tolist())[column.codes])
            yield facts[:FEW_CELLS], rows[:FEW_CELLS]


def _is_short(table: Table, name: str, most: int) -> bool:
    head = table.with_frame(table.frame[[name]].iloc[: 4 * FEW_CELLS])  # a quick no
    return len(Column.of(head, name).distinct) <= most and len(table.coded(name).distinct) <= most


def _on_lines(table: Table, findings: Findings, shares: Mapping[str, float]) -> Array:
    """Every partition chooses the same lines, by the hash of the other modes' labels."""
    hashes = {name: _hashes(table, columns) for name, columns in findings.labels.items()}
    cell, drawn = sum(hashes.values()), np.zeros(len(table), bool)
    for name, share in shares.items():
        drawn |= hash_array(cell - hashes[name]) / 2.0**64 < share
    return drawn


def _survey_figures(table: Table, findings: Findings, found: list[Witnesses]) -> Counts:
    """Adds to `found` the witnesses of the labels, the marks and the flags."""
    layout, written = findings.layout, findings.written(table)
    try:
        bounds, status = read_values(table, layout, written)
        values, marks = bounds.values, count_marks(table, layout, written, status)
    except InputError:  # the next sample shows the cause to the client, which reads or refuses it
        values, marks = written.numbers, Counter()
    nonzero = np.flatnonzero(np.abs(values) > 0)
    for columns in findings.labels.values():
        hashes = _hashes(table, columns)
        found += [_witnessed(hashes), _salted("not zero", *_witnessed(hashes, nonzero))]
    found += [_witnessed(_hashes(table, columns)) for columns in findings.describing]
    kinds, flag = _kinds(written, layout), table.find(layout.flag or "")
    facts, rows = _witnessed(kinds)
    found.append((facts[:FEW_CELLS], rows[:FEW_CELLS]))
    for name in (n for n in table.columns if n == flag or _is_short(table, n, MOST_FLAGS)):
        found.append(_witnessed(_hashes(table, (name,))))
        facts, rows = _witnessed(kinds + _hashes(table, (name,)))
        found.append((facts[:FEW_CELLS], rows[:FEW_CELLS]))
    for kind, figures in (("number", written.numbers), ("value", values)):
        found += [(_hashed(kind, names), rows) for names, rows in _telling_figures(figures)]
    return Counts(len(table), float(np.nansum(values)), int(np.isnan(values).sum()), marks)


def _kinds(written: Written, layout: Layout) -> Array:
    """A hash for each row: of its mark or note, or else of whether its number is zero."""
    kinds = _hashed("kind", ["other", "zero"])[1 * (written.numbers == 0)]
    for mark in (each for each in layout.marks or () if each.lstrip("-").isdecimal()):
        kinds[written.numbers == float(mark)] = _hashed("mark", [mark])[0]
    marks = [f"{noted} {key}" for key, noted in zip(written.keys, written.noted, strict=True)]
    kinds[written.rows] = _hashed("mark", marks)[written.odd.codes]
    return kinds


def _hashed(kind: str, texts: list[str]) -> Array:
    return hash_array(np.array([f"{kind}\0{text}" for text in texts], object), categorize=False)


def _hashes(table: Table, names: Columns) -> Array:
    """Of each row's cells in some columns. Text is not trimmed, since indentation tells."""
    hashes = np.zeros(len(table), np.uint64)
    for name in names:
        column = table.coded(table.column(name))
        pairs = zip(column.distinct.tolist(), column.texts, strict=True)
        cells = [cell if isinstance(cell, str) else text for cell, text in pairs]
        hashes += _hashed(name, cells)[column.codes]
    return hashes


def _firsts(codes: Array) -> Array:
    return pd.Series(codes).drop_duplicates().index.to_numpy()


def _witnessed(hashes: Array, among: Array | None = None) -> Witnesses:
    rows = _firsts(hashes) if among is None else among[_firsts(hashes[among])]
    return hashes[rows], rows


def _salted(kind: str, facts: Array, rows: Array) -> Witnesses:
    return facts + _hashed(kind, [""]), rows


def _telling_figures(values: Array) -> Iterator[tuple[list[str], Array]]:
    """The rows that show what kind of values a table has, each with a name for what it shows."""
    with np.errstate(over="ignore"):  # the client refuses such a figure
        narrowed = values.astype(np.float32)
    kinds = {"fraction": values > np.floor(values), "beyond float32": np.abs(values - narrowed) > 0}
    for name, rows in kinds.items():
        if rows.any():
            yield [name], np.array([rows.argmax()])
    negative = np.flatnonzero(values < 0)
    extreme = negative[_firsts(values[negative])[:NEGATIVES]]
    if not np.isnan(values).all():
        extreme = np.append(extreme, [np.nanargmin(values), np.nanargmax(values)])
    yield list(map(str, values[extreme])), extreme
