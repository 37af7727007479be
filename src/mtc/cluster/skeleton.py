"""A problem's labels and maps, from samples of its large tables, by the code of one machine."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mtc.cluster import survey
from mtc.cluster.findings import Findings, recounted
from mtc.cluster.partitions import ParquetTable, parquet_table
from mtc.cluster.scratch import blind_workers
from mtc.core.cells import Cells
from mtc.core.problem import Mode, Problem
from mtc.core.ranges import ANYTHING, Range, Ranges
from mtc.core.support import Support
from mtc.core.views import View
from mtc.tables.detection.drafts import Draft
from mtc.tables.figures import Figures
from mtc.tables.inputs import Inputs, by_name
from mtc.tables.problem import build, periods
from mtc.tables.problem.axes import Axes, build_axes
from mtc.tables.problem.indicators import from_columns, lay_out
from mtc.tables.problem.loading import Loaded, load_tables
from mtc.tables.problem.roles import Roles, assign_roles
from mtc.tables.problem.views import Form, form_of, to_view
from mtc.tables.reading.table import header_key
from mtc.tables.totals.structure import says_total

OBSERVED = None  # its key among the tables; a coarse table's is its name
MOST_SAMPLES = 5  # each may show a label or a mark that changes how the one before was read
Key = str | None


class NotForWorkers(Exception):
    """A table that can only be read whole. `reason` continues "The client read it, as"."""

    def __init__(self, key: Key, reason: str) -> None:
        self.key, self.reason = key, reason


@dataclass(frozen=True, eq=False)
class Remote:
    """A table that workers read: the observed one, or the view of that `number` and `form`."""

    source: ParquetTable
    findings: Findings
    figures: Figures  # of its sample
    counts: survey.Counts
    number: int = -1
    form: Form | None = None


@dataclass(frozen=True, eq=False)
class Skeleton:
    """`problem` has no cells, and only the views and the indicators that the client read."""

    problem: Problem
    roles: Roles
    axes: Axes
    tables: list[Remote]  # the observed one first
    indicator_columns: list[str]


class Settled(NamedTuple):
    """The tables as read from `samples`, which were taken by the very layouts that they gave."""

    loaded: Loaded
    samples: dict[Key, survey.Sample]
    notes: list[str]


def build_skeleton(inputs: Inputs, client: Any) -> Skeleton:
    """Raises NotForWorkers if the observed table is. The client reads any coarse one that is."""
    if (observed := parquet_table(inputs.observed)) is None:
        raise NotForWorkers(OBSERVED, "workers read only an observed table that is in Parquet")
    if inputs.fill:
        raise NotForWorkers(OBSERVED, "`fill` keeps every row of its table")
    if setting := inputs.restates:
        raise NotForWorkers(OBSERVED, f"'{setting}' needs the whole table")
    sources: dict[Key, ParquetTable] = {OBSERVED: observed}
    for name, given in by_name(inputs.coarse, "coarse").items():
        if (source := parquet_table(given)) and source.rows > survey.SAMPLE_ROWS:
            sources[name] = source
    notes: list[str] = []
    while True:
        try:
            with warnings.catch_warnings(record=True, action="always") as warned:
                settled = _settle(inputs, client, sources, warned)
                skeleton = _from_samples(inputs, sources, settled, [*settled.notes, *notes])
        except NotForWorkers as refusal:
            if refusal.key is OBSERVED:
                raise
            notes.append(f"The client read {sources.pop(refusal.key).name}, as {refusal.reason}.")
            continue
        for each in warned:  # only those of the reading that stands
            warnings.warn(each.message, stacklevel=2)
        return skeleton


def _key(draft: Draft) -> Key:
    return OBSERVED if draft.fine else draft.name


def _settle(
    inputs: Inputs, client: Any, sources: Mapping[Key, ParquetTable], warned: list[Any]
) -> Settled:
    """`warned` is left with the warnings of the last reading."""
    for key, source in sources.items():
        if blind := blind_workers(client, source.partitions[0].path):
            raise NotForWorkers(key, f"the worker at {blind[0]} does not see its files")
    requests = {k: survey.Request.first(each, inputs, k is OBSERVED) for k, each in sources.items()}
    samples: dict[Key, survey.Sample] = {}
    unsettled = list(sources)
    for _ in range(MOST_SAMPLES):
        for key in unsettled:
            samples[key] = survey.take_sample(client, sources[key], requests[key])
            if samples[key].stacked:
                raise NotForWorkers(key, "it does not have one row for each cell")
        warned.clear()
        notes: list[str] = []
        loaded = load_tables(_with_samples(inputs, samples), notes)
        drafts = {_key(each): each for each in loaded.drafts if _key(each) in sources}
        for draft in drafts.values():
            _check_layout(draft)
        unsettled = [k for k, each in drafts.items() if Findings.of(each) != requests[k].findings]
        for key in unsettled:
            requests[key] = requests[key].after(drafts[key], samples[key].counts.rows)
        if not unsettled:
            for draft in drafts.values():
                _check_totals(draft)
            return Settled(loaded, samples, notes)
    raise NotForWorkers(unsettled[0], "samples did not settle its layout. Give 'modes'")


def _with_samples(inputs: Inputs, samples: Mapping[Key, survey.Sample]) -> Inputs:
    coarse = {
        name: samples[name].sheet if name in samples else given
        for name, given in by_name(inputs.coarse, "coarse").items()
    }
    return replace(inputs, observed=samples[OBSERVED].sheet, coarse=coarse)


def _check_layout(draft: Draft) -> None:
    """Workers read each row by its own cells."""
    key, layout = _key(draft), draft.layout
    if draft.preset:
        raise NotForWorkers(key, "it is in a publisher's own layout")
    if layout.across:
        raise NotForWorkers(key, "it does not have one row for each cell")
    if (
        layout.sections
        or layout.fill_down
        or any(m.indented for m in (layout.modes or {}).values())
    ):
        raise NotForWorkers(key, "its labels depend on the rows above them")


def _check_totals(draft: Draft) -> None:
    """A sample may lack the figures to prove a total, which must not then pass for a place."""
    if any(each.rules for each in draft.hierarchies):
        raise NotForWorkers(_key(draft), "it has totals among its rows")
    if (declared := draft.inputs.declared_totals) is None or draft.layout.is_whole:
        return
    for name, column in draft.figures.columns.items():
        words = list(filter(says_total, column.texts))
        if words and len(column.texts) > 1 and declared.get(header_key(name)) != ():
            raise NotForWorkers(
                _key(draft),
                f"'{words[0]}' in '{name}' may be a total. If it is none, say totals=False "
                "(--no-totals)",
            )


def _from_samples(
    inputs: Inputs, sources: Mapping[Key, ParquetTable], settled: Settled, notes: list[str]
) -> Skeleton:
    loaded, samples, _ = settled
    for draft in (each for each in loaded.drafts if _key(each) in samples):
        draft.figures = replace(draft.figures, sum_of_all=samples[_key(draft)].counts.total)
    roles = assign_roles(loaded, inputs, notes, joining=False)
    if roles.observed is None or any(
        each.origin in ("bands", "crosswalk") for each in roles.maps.values()
    ):
        raise NotForWorkers(OBSERVED, "its totals are by other bands or areas than its cells")
    roles = periods.with_calendars(roles, partial(_trial, inputs=inputs), notes)
    axes, observed = build_axes(roles), roles.observed
    assert observed is not None
    problem = build.assemble(replace(roles, observed=_once(observed), coarse=[]), inputs, axes)

    def remote(draft: Draft, figures: Figures, *view: Any) -> Remote:
        key = _key(draft)
        return Remote(sources[key], Findings.of(draft), figures, samples[key].counts, *view)

    tables, used = [remote(loaded.drafts[0], observed)], build.usable(roles, axes)
    views = list[View]()
    for draft, figures in zip(loaded.drafts[1:], roles.coarse, strict=True):
        if figures in used and draft.name in sources:
            if len(figures.columns) < len(draft.figures.columns):
                raise NotForWorkers(draft.name, "its periods are in two columns")
            form = form_of(figures, roles, axes, inputs.absent)
            tables.append(remote(draft, figures, len(views), form))
            views.append(form.view)
        elif figures in used:
            views.append(to_view(figures, roles, axes, inputs.absent))
    problem = build.with_totals(replace(problem, views=tuple(views)), roles, axes, inputs)[0]
    if problem.is_sparse:
        raise NotForWorkers(OBSERVED, "a coarse table has totals of its own withheld figures")
    build.question_added_rows(problem, observed)
    accounts = (
        recounted(each, samples[key].counts.marks) if (key := _key(each)) in samples
        else each.account()
        for each in loaded.drafts
    )  # fmt: skip
    rest = problem.ranges.rest if problem.ranges else ANYTHING
    problem = replace(
        _without_cells(problem, rest),
        indicators=tuple(
            lay_out(i, axes.modes, axes.aggregations, False) for i in roles.indicators
        ),
        trusted=build.trusted_tables(inputs, loaded, roles),
        conflicts=tuple(each for book in roles.books.values() for each in book.conflicts),
        notes=(*(sentence for own in accounts for sentence in own), *notes),
        inherited=_support([observed, *used], rest),
    )
    columns = [each.name for each in from_columns(observed, loaded.drafts[0])]
    return Skeleton(problem, roles, axes, tables, columns)


def _without_cells(problem: Problem, rest: Range) -> Problem:
    """It still says whether any cells are marked unavailable or inapplicable."""
    unavailable, inapplicable = (
        None if keys is None else keys[:0] for keys in (problem.unavailable, problem.inapplicable)
    )
    return replace(
        problem,
        observed=Cells(problem.shape, np.empty(0, np.int64), np.empty(0)),
        ranges=None if rest == ANYTHING else Ranges.alike(problem.shape, rest),
        unavailable=unavailable,
        inapplicable=inapplicable,
    )


def _once(figures: Figures) -> Figures:
    """A sample without its duplicates, which are reported when all have been counted."""
    codes = pd.DataFrame({name: each.codes for name, each in figures.columns.items()})
    return figures.where(~codes.duplicated().to_numpy())


def _trial(roles: Roles, inputs: Inputs) -> Problem:
    """The problem on which a way to read a calendar is tried: that of the samples."""
    modes = build_axes(roles).modes
    if math.prod(shape := tuple(map(len, modes))) > periods.MOST_CELLS:  # too large to be tried
        return Problem(modes, Cells.empty(shape))

    def as_sample(figures: Figures) -> Figures:
        if (rows := figures.table.rows_in_all) is None:
            return figures
        figures = _once(figures)
        return figures if len(figures) == rows else replace(figures, absent=ANYTHING)

    assert roles.observed is not None
    coarse = list(map(as_sample, roles.coarse))
    return build.assemble(replace(roles, observed=as_sample(roles.observed), coarse=coarse), inputs)


def _support(tables: list[Figures], rest: Range) -> Support:
    """The whole table's, which every shard inherits. Samples have a witness of each trait."""
    ends = [np.concatenate([*each.bounds, each.absent or rest]) for each in tables]
    ends = [np.where(np.isfinite(each), each, np.nan) for each in ends]
    length = max(map(len, ends))
    views = tuple(
        View(figures.name, (), np.resize(own, length), figures.mean)
        for figures, own in zip(tables, ends, strict=True)
    )
    cells = Cells((length,), np.empty(0, np.int64), np.empty(0))
    return Problem((Mode("figure", np.arange(length)),), cells, views).support
