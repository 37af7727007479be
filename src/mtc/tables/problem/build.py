"""From a user's tables to a Problem."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Problem, check_size
from mtc.core.published import Status
from mtc.core.ranges import ANYTHING, Bounds, Ranges
from mtc.core.totals import Totals
from mtc.core.views import Aggregation
from mtc.runtime.errors import InputError
from mtc.runtime.stages import stage
from mtc.tables.detection.sketch import sketch
from mtc.tables.detection.sources import Source
from mtc.tables.detection.unadded import ERROR
from mtc.tables.figures import Figures
from mtc.tables.inputs import Inputs
from mtc.tables.layout.layout import Layout
from mtc.tables.problem import coarse, doubts
from mtc.tables.problem.axes import Axes, build_axes
from mtc.tables.problem.bands import widths
from mtc.tables.problem.books import Book, grouping
from mtc.tables.problem.denominators import denominator_figures, with_denominator
from mtc.tables.problem.indicators import from_columns, lay_out
from mtc.tables.problem.loading import Loaded, load_tables
from mtc.tables.problem.periods import with_calendars
from mtc.tables.problem.roles import Roles, assign_roles, mean_names
from mtc.tables.problem.rows import published_rows
from mtc.tables.problem.views import form_of, to_view, with_discrepancies
from mtc.tables.reading.options import as_tuple
from mtc.tables.reading.parts import spelt_parts
from mtc.tables.reading.table import kept_warnings, sort_cells, warn
from mtc.tables.totals.evidence import last_digit

Array = np.ndarray
SEEN = 5000  # figures of a table that are sampled to see whether it was rounded
MOST_KEPT_ROWS = 1_000_000  # the most rows that `complete` keeps for `to_table`
DENSE_TOTALS = 1 << 20  # beside listed cells, a view with more blanks than this is kept sparse


class Reading(NamedTuple):
    """The result of reading the tables. `layout` and `source` are the first table's."""

    problem: Problem
    value_name: str
    layout: Layout
    source: Source


def build_problem(*tables: Any, **settings: Any) -> tuple[Problem, str]:
    """The Problem that the fields of `Inputs` state, and the name of its values."""
    return read_tables(Inputs(*tables, **settings))[:2]


def read_tables(inputs: Inputs) -> Reading:
    with kept_warnings() as cautions:
        reading = _read_tables(inputs)
    return reading._replace(problem=replace(reading.problem, cautions=tuple(cautions)))


def _read_tables(inputs: Inputs) -> Reading:
    notes: list[str] = []
    return read_loaded(load_tables(inputs, notes), inputs, notes)


def read_loaded(loaded: Loaded, inputs: Inputs, notes: list[str]) -> Reading:
    stage("checking the sums", 0.85)
    roles = assign_roles(loaded, inputs, notes)
    roles = with_calendars(roles, partial(assemble, inputs=inputs), notes)
    stage("laying out the cells", 1)
    axes = build_axes(roles, _is_listed(roles, inputs))
    problem = assemble(roles, inputs, axes)
    problem, rows = with_totals(problem, roles, axes, inputs)
    no_cell_known = not len(problem.observed) and not (problem.ranges and problem.ranges.bounded)
    blank = (
        np.isnan(v.values).all() and not (v.ranges and v.ranges.bounded) for v in problem.views
    )
    if no_cell_known and problem.totals is None and all(blank):
        raise InputError(f"Every '{roles.value}' is blank, so there is nothing to go on.")
    doubts.check_conversion(problem, roles, inputs)
    doubts.check_cumulative(problem, roles, axes, inputs)
    doubts.question_rolling_means(problem)
    doubts.question_sums(roles, inputs, axes)
    doubts.question_periods(loaded.drafts, inputs)
    doubts.question_errors(problem, roles)
    if not any(each.per for each in roles.tables):
        problem = with_discrepancies(problem, notes)
        question_rounding(problem, notes)
    groupings = {each.name: each for each in problem.levels if each.origin == "calendar"}
    lay_on_modes = partial(
        lay_out, modes=axes.modes, groupings=groupings | axes.aggregations, cells=problem.keys,
        years=roles.years,
    )  # fmt: skip
    column_indicators = (
        [] if roles.observed is None else from_columns(roles.observed, loaded.drafts[0])
    )
    guides = [
        lay_on_modes(each, quiet=each in column_indicators)
        for each in [*column_indicators, *roles.indicators]
    ]
    if (sizes := denominator_figures(roles, inputs.denominator)) is not None:
        cells = lay_on_modes(sizes, quiet=True)
        problem = with_denominator(problem, roles, axes, cells, sizes.table.name, rows)
    elif not any(each.mean for each in roles.coarse):
        guides += widths(axes.modes, guides)
    question_added_rows(problem, roles.observed)
    kept = roles.observed is not None and (inputs.fill or len(roles.observed) <= MOST_KEPT_ROWS)
    problem = replace(
        problem,
        indicators=tuple(guides),
        cumulative=inputs.cumulative,
        published=published_rows(loaded, roles, axes, rows) if kept else None,
        trusted=trusted_tables(inputs, loaded, roles),
        conflicts=tuple(each for book in roles.books.values() for each in book.conflicts),
        notes=(*(note for draft in loaded.drafts for note in draft.account()), *notes),
        sketches=tuple(map(sketch, loaded.drafts)),
    )
    return Reading(problem, roles.value, loaded.drafts[0].layout, loaded.drafts[0].source)


def question_added_rows(problem: Problem, figures: Figures | None) -> None:
    rows = 0 if figures is None else figures.table.rows_in_all or len(figures)
    if figures is None or problem.listed or problem.size <= rows:
        return
    if figures.says_unavailable or figures.withheld.any() or problem.inapplicable is not None:
        warn(
            f"{figures.table.name} marks its own gaps, and `complete` adds "
            f"{problem.size - rows:,} rows that it does not list. To estimate only its "
            "own figures and get it back as it is, use `fill`."
        )


def trusted_tables(inputs: Inputs, loaded: Loaded, roles: Roles) -> tuple[str, ...]:
    drafts = [each for each in loaded.drafts if not each.fine]
    names = mean_names(as_tuple(inputs.trust), drafts, "table to trust")
    return tuple(f.name for d, f in zip(drafts, roles.coarse, strict=False) if d.name in names)


def question_rounding(problem: Problem, notes: list[str]) -> None:
    """Note figures that look rounded: totals that all agree would prove less than they seem to."""
    totals = [view.values.ravel() for view in problem.views if view.noise is None]
    if problem.totals is not None and not problem.totals.tolerance.any():
        totals.append(problem.totals.low[problem.totals.exact])
    if problem.rounding or not totals:
        return
    if (step := last_digit(np.append(problem.observed.values[:SEEN], totals[0][:SEEN]))) > 1:
        notes.append(
            f"The figures are multiples of {step:g}, but the totals are taken to be exact. If they "
            f"were rounded, say --rounded {step:g}."
        )


def _is_listed(roles: Roles, inputs: Inputs) -> bool:
    return inputs.fill and roles.observed is not None and len(roles.observed) > 0


def assemble(roles: Roles, inputs: Inputs, axes: Axes | None = None) -> Problem:
    """A Problem with the cells, and with the coarse tables that are held dense."""
    axes = axes or build_axes(roles)
    listed = _is_listed(roles, inputs)
    check_size(axes.modes, listed)
    views = (
        to_view(figures, roles, axes, inputs.absent_totals)
        for figures in usable(roles, axes)
        if not _is_sparse(figures, axes, listed, inputs)
    )
    shape, figures, common = tuple(map(len, axes.modes)), roles.observed, inputs.common_range
    problem = Problem(
        axes.modes, Cells(shape, np.empty(0, np.int64), np.empty(0)), tuple(views),
        None if common is None else Ranges.alike(shape, common), listed=listed,
        rounding=float(inputs.rounded or 0), withheld=common not in (None, (0, 0)),
    )  # fmt: skip
    if figures is None or not figures.columns.keys() >= set(roles.modes):
        return problem
    keys = axes.keys(figures, roles.modes, shape)
    order = sort_cells([figures.table], keys)
    keys, bounds, status = keys[order], figures.bounds.at(order), figures.status[order]
    rest = (0.0, 0.0) if listed else figures.absent or ANYTHING
    given = (bounds.low == bounds.high) & (status != Status.NOT_APPLICABLE)
    observed = Cells(shape, keys, bounds.low).where(slice(None) if given.all() else given)
    has_range = ~given & ((bounds.low != rest[0]) | (bounds.high != rest[1]) | listed)
    ranged, ranges = keys[has_range], bounds.at(has_range)
    if rest == (0, 0) and (book := roles.books.get(None)) and len(nodes := book.unknown_cells):
        ranged = np.append(ranged, book.keys(book.places(axes.positions), shape, nodes))
        ranges = Bounds(
            *(
                np.append(a, b)[ranged.argsort()]
                for a, b in zip(ranges, book.bounds.at(nodes), strict=True)
            )
        )
        ranged.sort()
    withheld = status == Status.WITHHELD
    errors = figures.beside[ERROR][order] * given if ERROR in figures.beside else np.zeros(0)
    return replace(
        problem,
        errors=Cells(shape, keys, errors).where(errors > 0) if errors.any() else None,
        observed=observed,
        ranges=Ranges.of(shape, ranged, ranges, rest) if len(ranged) or rest != ANYTHING else None,
        withheld=bool(withheld.any()) or rest not in (ANYTHING, (0, 0)),
        unavailable=keys[status == Status.UNKNOWN]
        if withheld.any() or figures.says_unavailable
        else None,
        inapplicable=keys[status == Status.NOT_APPLICABLE]
        if status.max(initial=0) == Status.NOT_APPLICABLE
        else None,
    )


def usable(roles: Roles, axes: Axes) -> list[Figures]:
    """The coarse tables whose every column leads to a mode."""
    known = {*roles.modes, *axes.aggregations}
    return [each for each in roles.coarse if each.columns.keys() <= known]


def _is_sparse(figures: Figures, axes: Axes, listed: bool, inputs: Inputs) -> bool:
    sizes = {mode.name: len(mode) for mode in axes.modes} | {
        n: len(a) for n, a in axes.aggregations.items()
    }
    known = all(
        axes.aggregations[name].known for name in figures.columns if name in axes.aggregations
    )
    large = (
        listed and math.prod(sizes[name] for name in figures.columns) > len(figures) + DENSE_TOTALS
    )
    if inputs.cumulative and not known:
        raise InputError(f"{figures.table.name}: running totals need their map. Give it.")
    return known and (large or inputs.cumulative)


def with_totals(
    problem: Problem, roles: Roles, axes: Axes, inputs: Inputs
) -> tuple[Problem, Array | None]:
    """The problem with its sparse totals, and each observed row's position among them, or -1."""
    pieces, levels, rows = [], list[Aggregation](), None
    if book := roles.books.get(None):
        places = book.places(axes.positions)
        book_totals, rows = book.totals(places, problem.shape, "totals")
        pieces += [book_totals] * bool(len(book_totals))
        levels = _levels(book, places, problem)
    for figures in usable(roles, axes):
        sparse, book = _is_sparse(figures, axes, problem.listed, inputs), roles.book_of(figures)
        if sparse or (
            book and np.isnan(book.bounds.values[book.is_cell]).any() and not figures.mean
        ):
            form = form_of(figures, roles, axes, inputs.absent_totals)
            pieces += (
                [coarse.as_totals(figures, form, axes, problem.keys, problem.rounding)]
                if sparse
                else []
            )
            if book and form.view.known:
                pieces.append(
                    coarse.own_totals(book, list(figures.columns), form, axes, problem.keys)
                )
    taken = {each.name for each in problem.aggregations}
    levels += [
        Aggregation(part.name, axis, labels, groups, origin="calendar")
        for axis, mode in enumerate(problem.modes)
        for part, labels, groups in spelt_parts(mode)
        if part.name not in taken
    ]
    if roles.observed is not None:
        levels += _classes(
            roles.observed, axes, {each.name for each in (*levels, *problem.aggregations)}
        )
    return replace(
        problem, totals=Totals.joined(pieces) if pieces else None, levels=tuple(levels)
    ), rows


def _levels(book: Book, places: list[Array], problem: Problem) -> list[Aggregation]:
    """Each tier of subtotals, named after the column that it came from, if it did."""
    levels: list[Aggregation] = []
    taken = {mode.name for mode in problem.modes} | {each.name for each in problem.aggregations}
    for axis, hierarchy in enumerate(book.ledger.hierarchies):
        table = book.figures.table
        outer = [
            table.coded(table.column(n)) for n in book.figures.describing.get(hierarchy.name, ())
        ]
        for tier in hierarchy.levels():
            texts = {hierarchy.labels.texts[label].removesuffix(" (total)") for label in tier}
            stem = next(
                (c.name for c in outer if texts <= set(c.texts)), f"{hierarchy.name} subtotal"
            )
            name = next(
                n for n in (stem, *(f"{stem} {i}" for i in range(2, 9999))) if n not in taken
            )
            taken.add(name)
            levels.append(grouping(hierarchy, tier, places[axis], axis, problem.shape[axis], name))
    return levels


def _classes(figures: Figures, axes: Axes, taken: set[str]) -> list[Aggregation]:
    """The columns that class a mode's labels, as each county's state does."""
    groupings = []
    for axis, mode in enumerate(axes.modes):
        for name in (n for n in figures.describing.get(mode.name, ()) if n not in taken):
            column = figures.table.coded(figures.table.column(name))
            if mode.name in figures.columns and 1 < len(column.distinct) <= len(mode) / 2:
                groups = np.full(len(mode), -1)
                groups[axes.rows(figures.columns[mode.name])] = column.codes
                groupings.append(
                    Aggregation(name, axis, np.array(column.texts, object), groups, origin="column")
                )
    return groupings
