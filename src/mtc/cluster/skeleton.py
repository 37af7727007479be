"""A problem's labels and maps, from samples of its large tables, by the code of one machine."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mtc.cluster import survey
from mtc.cluster.partitions import ParquetTable, parquet_table
from mtc.cluster.scratch import blind_workers
from mtc.core.cells import Cells
from mtc.core.problem import Mode, Problem, Support, check_size
from mtc.core.ranges import ANYTHING, Ranges
from mtc.core.views import View
from mtc.tables.figures import Figures
from mtc.tables.inputs import Inputs
from mtc.tables.problem import periods
from mtc.tables.problem.axes import Axes, build_axes
from mtc.tables.problem.build import assemble, named_coarse, usable
from mtc.tables.problem.indicators import from_columns, lay_out
from mtc.tables.problem.loading import by_name
from mtc.tables.problem.roles import Roles, assign_roles, load_tables
from mtc.tables.problem.views import Form, form_of, to_view
from mtc.tables.publishers import translate
from mtc.tables.reading.table import Table, header_key
from mtc.tables.totals.structure import says_total

OBSERVED = None  # its key among the tables; a coarse table's is its name
MOST_SAMPLES = 4  # each may show a label column that the one before could not tell from a measure
Key = str | None


class NotForWorkers(Exception):
    """A table that can only be read whole. `reason` continues "The client read it, as"."""

    def __init__(self, key: Key, reason: str) -> None:
        self.key, self.reason = key, reason


@dataclass(frozen=True, eq=False)
class Remote:
    """A table that workers read: the observed one, or the view of that `number` and `form`."""

    source: ParquetTable
    facts: Figures  # of its sample
    unknown: int  # rows that have no value
    number: int = -1
    form: Form | None = None


@dataclass(frozen=True, eq=False)
class Skeleton:
    """`problem` has no cells, and only the views and the indicators that the client read."""

    problem: Problem
    roles: Roles
    axes: Axes
    tables: list[Remote]  # the observed one first

    @property
    def indicator_columns(self) -> list[str]:
        return [each.name for each in from_columns(self.tables[0].facts)]


def build_skeleton(inputs: Inputs, client: Any) -> Skeleton:
    """Raises NotForWorkers if the observed table is. The client reads any coarse one that is."""
    if (observed := parquet_table(inputs.observed)) is None:
        raise NotForWorkers(OBSERVED, "workers read only an observed table that is in Parquet")
    sources: dict[Key, ParquetTable] = {OBSERVED: observed}
    for name, given in by_name(inputs.coarse, "coarse").items():
        if (source := parquet_table(given)) and source.rows > survey.SAMPLE_ROWS:
            sources[name] = source
    notes: list[str] = []
    while True:
        try:
            with warnings.catch_warnings(record=True, action="always") as warned:
                skeleton = _from_samples(inputs, client, sources, notes.copy())
        except NotForWorkers as refusal:
            if refusal.key is OBSERVED:
                raise
            notes.append(f"The client read {sources.pop(refusal.key).name}, as {refusal.reason}.")
            continue
        for each in warned:  # only those of the reading that stands
            warnings.warn(each.message, stacklevel=2)
        return skeleton


def _from_samples(
    inputs: Inputs, client: Any, sources: Mapping[Key, ParquetTable], notes: list[str]
) -> Skeleton:
    for key, source in sources.items():
        if blind := blind_workers(client, source.partitions[0].path):
            raise NotForWorkers(key, f"the worker at {blind[0]} does not see its files")
    samples = _settled_samples(inputs, client, sources)
    roles = assign_roles(_with_samples(inputs, samples), notes)
    for key, sample in samples.items():
        _check_rows(key, sample.table, _facts_of(key, roles), inputs)
    coarse = [
        replace(each, sum_of_all=samples[each.name].total) if each.name in samples else each
        for each in roles.coarse
    ]
    keys = [each.name for each in coarse]
    roles = replace(roles, coarse=named_coarse(replace(roles, coarse=coarse)))
    roles = periods.with_calendars(roles, partial(_trial, inputs=inputs, sampled=samples), notes)
    axes = build_axes(roles)
    check_size(axes.modes)

    assert roles.observed is not None
    tables = [Remote(sources[OBSERVED], roles.observed, samples[OBSERVED].unknown)]
    views, used = [], usable(roles, axes)
    for number, facts in enumerate(used):
        if (key := keys[roles.coarse.index(facts)]) in sources:
            form = form_of(facts, roles, axes, inputs.absent)
            tables.append(Remote(sources[key], facts, samples[key].unknown, number, form))
            views.append(form.view)
        else:
            views.append(to_view(facts, roles, axes, inputs.absent))
    shape, rest = tuple(map(len, axes.modes)), roles.common or ANYTHING
    rest = roles.observed.absent or rest
    problem = Problem(
        axes.modes,
        Cells(shape, np.empty(0, np.int64), np.empty(0)),
        tuple(views),
        None if rest == ANYTHING else Ranges.alike(shape, rest),
        tuple(lay_out(each, axes.modes, axes.aggregations, False) for each in roles.indicators),
        float(inputs.rounded or 0),
        bool(roles.observed.marked.any()) or rest not in (ANYTHING, (0, 0)),
        tuple(notes),
        _support([roles.observed, *used], rest),
    )
    return Skeleton(problem, roles, axes, tables)


def _with_samples(inputs: Inputs, samples: Mapping[Key, survey.Sample]) -> Inputs:
    coarse = {
        name: samples[name].table if name in samples else given
        for name, given in by_name(inputs.coarse, "coarse").items()
    }
    return replace(inputs, observed=samples[OBSERVED].table, coarse=coarse)


def _settled_samples(
    inputs: Inputs, client: Any, sources: Mapping[Key, ParquetTable]
) -> dict[Key, survey.Sample]:
    """Samples that were taken along the very columns that the reader then chooses in them."""
    samples: dict[Key, survey.Sample] = {}
    chosen: dict[Key, Figures] = {}
    unsettled = list(sources)
    for _ in range(MOST_SAMPLES):
        for key in unsettled:
            request = survey.request_for(sources[key], inputs, chosen.get(key))
            samples[key] = survey.take_sample(client, sources[key], request)
            if translate(samples[key].table, inputs.value):
                raise NotForWorkers(key, "it is in a publisher's own layout")
        with warnings.catch_warnings(action="ignore"):  # the final reading gives them
            loaded = load_tables(_with_samples(inputs, samples), [])
        unsettled = []
        for entry, facts in zip(loaded.entries, loaded.facts, strict=True):
            if (key := OBSERVED if entry.fine else entry.name) not in sources:
                continue
            sample, earlier = samples[key].table, chosen.get(key)
            if len(facts) != len(sample) or not sample.find(facts.value):
                raise NotForWorkers(key, "it does not have one row for each cell")
            if earlier is None or _choice(earlier) != _choice(facts):
                unsettled.append(key)
            chosen[key] = facts
        if not unsettled:
            return samples
    raise NotForWorkers(unsettled[0], "samples did not settle its label columns. Give 'modes'")


def _choice(facts: Figures) -> tuple[str, set[str]]:
    return facts.value, set(facts.columns)


def _facts_of(key: Key, roles: Roles) -> Figures:
    if key is OBSERVED:
        assert roles.observed is not None
        return roles.observed
    return next(each for each in roles.coarse if each.name == key and not each.inner)


def _check_rows(key: Key, sample: Table, facts: Figures, inputs: Inputs) -> None:
    """Workers label each row by its own cells, so the reader must have left the rows alone."""
    if not facts.table.frame.index.equals(sample.frame.index):
        raise NotForWorkers(key, "it has totals among its rows")
    if not facts.table.frame[facts.value].equals(sample.frame[sample.column(facts.value)]):
        raise NotForWorkers(key, "its figures depend on other columns")
    declared = inputs.declared_totals
    plain = {header_key(name) for name, labels in (declared or {}).items() if not labels}
    for column in facts.columns.values():
        # A sample may lack the figures to prove a total, which must not then pass for a place.
        searched = declared is not None and header_key(column.name) not in plain
        if (
            searched
            and len(column.texts) > 1
            and any(words := list(filter(says_total, column.texts)))
        ):
            raise NotForWorkers(
                key,
                f"'{words[0]}' in '{column.name}' may be a total. If it is none, say totals=False "
                "(--no-totals)",
            )
        header = sample.find(column.name)  # None for a date that was made of its parts
        if header and not sample.frame[header].equals(column.table.frame[column.name]):
            raise NotForWorkers(key, f"its labels of '{column.name}' depend on other columns")


def _trial(roles: Roles, inputs: Inputs, sampled: Mapping[Key, survey.Sample]) -> Problem:
    """The problem on which a way to read a calendar is tried: that of the samples."""
    modes = build_axes(roles).modes
    if math.prod(shape := tuple(map(len, modes))) > periods.MOST_CELLS:  # too large to be tried
        return Problem(modes, Cells.empty(shape))

    def once(facts: Figures) -> Figures:  # duplicates are reported when all have been counted
        if facts.table.rows_in_all is None:
            return facts
        codes = pd.DataFrame({name: each.codes for name, each in facts.columns.items()})
        facts = facts.where(~codes.duplicated().to_numpy())
        return facts if len(facts) == facts.table.rows_in_all else replace(facts, absent=ANYTHING)

    assert roles.observed is not None
    coarse = list(map(once, roles.coarse))
    return assemble(replace(roles, observed=once(roles.observed), coarse=coarse), inputs)


def _support(tables: list[Figures], rest: tuple[float, float]) -> Support:
    """The whole table's, which every shard inherits. Samples have a witness of each trait."""
    figures = [np.concatenate([*each.bounds, each.absent or rest]) for each in tables]
    figures = [np.where(np.isfinite(each), each, np.nan) for each in figures]
    length = max(map(len, figures))
    views = tuple(
        View(facts.name, (), np.resize(own, length), facts.mean)
        for facts, own in zip(tables, figures, strict=True)
    )
    cells = Cells((length,), np.empty(0, np.int64), np.empty(0))
    return Problem((Mode("figure", np.arange(length)),), cells, views).support
