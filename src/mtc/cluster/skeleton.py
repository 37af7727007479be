"""A problem's labels and maps, from samples of its large tables, by the code of one machine."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mtc.cluster import survey
from mtc.cluster.findings import Findings, recounted
from mtc.cluster.partitions import Partitioned, partitioned
from mtc.cluster.settling import (
    OBSERVED,
    Key,
    Settled,
    check_unproven_totals,
    held_warnings,
    key_of,
    settle,
    support_of_samples,
)
from mtc.cluster.text import NotForWorkers
from mtc.core.cells import Cells
from mtc.core.problem import Problem
from mtc.core.ranges import ANYTHING, Range, Ranges
from mtc.core.views import View
from mtc.tables.detection.drafts import Draft
from mtc.tables.figures import Figures
from mtc.tables.inputs import Inputs, by_name
from mtc.tables.problem import build, periods
from mtc.tables.problem.axes import Axes, build_axes
from mtc.tables.problem.indicators import from_columns, lay_out
from mtc.tables.problem.roles import Roles, assign_roles
from mtc.tables.problem.views import Form, form_of, to_view


@dataclass(frozen=True, eq=False)
class Remote:
    """A table that workers read: the observed one, or the view of that `number` and `form`."""

    source: Partitioned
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


def build_skeleton(inputs: Inputs, client: Any) -> Skeleton:
    """Raises NotForWorkers if the observed table is. The client reads any coarse one that is."""
    if inputs.fill:
        raise NotForWorkers("a pipeline stores the table of `fill` whole")
    if setting := inputs.restates:
        raise NotForWorkers(f"'{setting}' needs the whole table")
    sources: dict[Key, Partitioned] = {OBSERVED: partitioned(inputs.observed, inputs, client)}
    for name, given in by_name(inputs.coarse, "coarse").items():
        with suppress(NotForWorkers):
            if (source := partitioned(given, inputs, client, False)).rows > survey.SAMPLE_ROWS:
                sources[name] = source
    notes: list[str] = []
    while True:
        try:
            with held_warnings() as warned:
                settled = settle(inputs, client, sources, warned)
                for draft in (each for each in settled.loaded.drafts if key_of(each) in sources):
                    _check_plain(draft)
                return _from_samples(inputs, sources, settled, [*settled.notes, *notes])
        except NotForWorkers as refusal:
            if refusal.key is OBSERVED:
                raise
            notes.append(f"The client read {sources.pop(refusal.key).name}, as {refusal.reason}.")


def _check_plain(draft: Draft) -> None:
    """Shards hold cells, and totals from other tables."""
    if any(each.rules for each in draft.hierarchies):
        raise NotForWorkers("it has totals among its rows", key_of(draft))
    check_unproven_totals(draft)


def _from_samples(
    inputs: Inputs, sources: Mapping[Key, Partitioned], settled: Settled, notes: list[str]
) -> Skeleton:
    loaded, samples, _ = settled
    for draft in (each for each in loaded.drafts if key_of(each) in samples):
        draft.figures = replace(draft.figures, sum_of_all=samples[key_of(draft)].counts.total)
    roles = assign_roles(loaded, replace(inputs, joining=False), notes)
    if roles.observed is None or any(
        each.origin in ("bands", "crosswalk") for each in roles.maps.values()
    ):
        raise NotForWorkers("its totals are by other bands or areas than its cells")
    roles = periods.with_calendars(roles, partial(_trial, inputs=inputs), notes)
    axes, observed = build_axes(roles), roles.observed
    assert observed is not None
    problem = build.assemble(replace(roles, observed=_once(observed), coarse=[]), inputs, axes)

    def remote(draft: Draft, figures: Figures, *view: Any) -> Remote:
        key = key_of(draft)
        return Remote(sources[key], Findings.of(draft), figures, samples[key].counts, *view)

    tables, used = [remote(loaded.drafts[0], observed)], build.usable(roles, axes)
    views = list[View]()
    for draft, figures in zip(loaded.drafts[1:], roles.coarse, strict=True):
        if figures in used and draft.name in sources:
            if len(figures.columns) < len(draft.figures.columns):
                raise NotForWorkers("its periods are in two columns", draft.name)
            form = form_of(figures, roles, axes, inputs.absent)
            tables.append(remote(draft, figures, len(views), form))
            views.append(form.view)
        elif figures in used:
            views.append(to_view(figures, roles, axes, inputs.absent))
    problem = build.with_totals(replace(problem, views=tuple(views)), roles, axes, inputs)[0]
    if problem.is_sparse:
        raise NotForWorkers("a coarse table has totals of its own withheld figures")
    build.question_added_rows(problem, observed)
    accounts = (
        recounted(each, samples[key].counts.marks) if (key := key_of(each)) in samples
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
        inherited=support_of_samples([observed, *used], rest),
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
