"""How a user's tables fit together: the modes, the columns that group them, and the maps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mtc.runtime.errors import InputError, unknown_name
from mtc.tables.detection.drafts import Draft
from mtc.tables.figures import Figures, Map
from mtc.tables.inputs import Inputs
from mtc.tables.problem import maps
from mtc.tables.problem.books import Book
from mtc.tables.problem.calendars import Calendar, find_calendars
from mtc.tables.problem.indicators import indicator_figures
from mtc.tables.problem.loading import Loaded
from mtc.tables.reading.dates import holds_dates, names_time
from mtc.tables.reading.options import as_tuple
from mtc.tables.reading.table import examples, warn


@dataclass(frozen=True, eq=False)
class Roles:
    """`observed` and `coarse` have the rows that are no totals of their own table."""

    observed: Figures | None
    coarse: list[Figures]
    books: dict[str | None, Book]  # of the tables that have such totals; None is the observed one
    indicators: list[Figures]
    maps: dict[str, Map]  # by grouping
    calendars: list[Calendar]  # maps that are still to be chosen
    modes: list[str]
    groups: dict[str, str]  # grouping -> the mode or the finer grouping that it groups
    ordered: list[str]
    value: str

    @property
    def tables(self) -> list[Figures]:
        return self.coarse if self.observed is None else [self.observed, *self.coarse]

    def mode_of(self, name: str) -> str:
        return _mode_of(name, self.groups)

    def book_of(self, figures: Figures) -> Book | None:
        return self.books.get(None if figures is self.observed else figures.name)


def _mode_of(name: str, groups: Mapping[str, str]) -> str:
    for _ in groups:
        name = groups.get(name, name)
    return name


def assign_roles(loaded: Loaded, inputs: Inputs, notes: list[str]) -> Roles:
    groups, books, tables = dict(loaded.groups), {}, list[Figures]()
    means = mean_names(as_tuple(inputs.means), [each for each in loaded.drafts if not each.fine])
    for draft in loaded.drafts:
        figures = replace(draft.figures, mean=draft.name in means and not draft.fine)
        if not draft.fine:
            figures = replace(figures, name=_title(figures, groups, tables, loaded.drafts))
        if any(each.rules for each in draft.hierarchies):
            sums, every_cell = (
                bool(draft.layout.sums) and not figures.mean,
                not (inputs.fill and draft.fine),
            )
            book = Book.of(figures, draft.hierarchies, sums, every_cell, inputs.rounded or 0, notes)
            books[None if draft.fine else figures.name], figures = book, book.cells
        tables.append(figures)
    fine = tables.pop(0) if loaded.drafts[0].fine else None
    coarse = tables
    indicators = indicator_figures(
        loaded.guides, [*filter(None, [fine]), *coarse], groups, loaded.value
    )
    derived = _described(fine, coarse, indicators, groups)
    calendars: list[Calendar] = []
    if inputs.calendar:
        coarse, calendars = find_calendars(fine, coarse, indicators, groups, loaded.map_tables)
        groups |= {each.name: each.mode for each in calendars}
    modes = _modes(fine, coarse, indicators, groups)
    ordered = list(map(loaded.spell, as_tuple(inputs.ordered)))
    for name in (name for name in ordered if name not in modes):
        source = loaded.drafts[0].table.name
        raise InputError(f"{source}: {unknown_name('ordered column', name, modes)}")
    given = maps.match_maps(loaded.map_tables, groups, notes)
    return Roles(
        fine,
        coarse,
        books,
        indicators,
        derived | given,
        calendars,
        modes,
        groups,
        ordered,
        loaded.value,
    )


def _title(
    figures: Figures, groups: Mapping[str, str], earlier: Sequence[Figures], drafts: Sequence[Draft]
) -> str:
    """A DataFrame in a list is called after what sets it apart, such as `by state`."""
    if not figures.name.startswith("coarse["):
        return figures.name
    fine = drafts[0].figures.columns if drafts[0].fine else figures.columns
    grouped = [column for column in figures.columns if column in groups or column not in fine]
    name = f"by {', '.join(grouped or figures.columns) or 'nothing'}"
    return figures.name if name in {e.name for e in earlier} | {d.name for d in drafts} else name


def mean_names(
    wanted: Sequence[str | int], drafts: Sequence[Draft], kind: str = "table of means"
) -> set[str]:
    """The coarse tables that a setting names: by name, by file or by position."""
    names = set()
    for each in wanted:
        found = (
            draft.name
            for position, draft in enumerate(drafts)
            if str(each)
            in (draft.name, draft.table.name, Path(draft.table.name).name, str(position))
        )
        if (name := next(found, None)) is None:
            raise unknown_name(kind, each, [draft.name for draft in drafts])
        names.add(name)
    return names


def _described(
    fine: Figures | None,
    coarse: Sequence[Figures],
    indicators: Sequence[Figures],
    groups: dict[str, str],
) -> dict[str, Map]:
    """Maps from columns that describe a finer one, such as each county's state. Adds to
    `groups`."""
    found: dict[str, Map] = {}
    wanted = {name for each in coarse for name in each.columns}
    for figures in (
        each for each in (fine, *coarse, *indicators) if each is not None and len(each)
    ):
        for mode, names in figures.describing.items():
            for name in (
                n for n in names if n in wanted and n not in found and mode in figures.columns
            ):
                if (fine is None or name not in fine.columns) and groups.setdefault(
                    name, mode
                ) == mode:
                    found[name] = maps.described_map(figures, mode, name)
    return found


def _refuse_crossed_times(
    views: Sequence[Figures], indicators: Sequence[Figures], modes: Sequence[str]
) -> None:
    """Periods that the calendar does not know, such as fiscal years, are no mode beside dates."""
    periods = {name: view for view in views for name in view.columns if name in modes}
    for guide in indicators:
        for name in (n for n in guide.columns if n in modes and n not in periods):
            for period in filter(names_time, periods if holds_dates(guide.columns[name]) else ()):
                raise InputError(
                    f"{periods[period].table.name}: the calendar does not say which '{name}' of "
                    f"{guide.table.name} lie in each '{period}'. Give a map of those two columns."
                )


def _modes(
    fine: Figures | None,
    views: Sequence[Figures],
    indicators: Sequence[Figures],
    groups: Mapping[str, str],
) -> list[str]:
    coarse_names = list(dict.fromkeys(name for view in views for name in view.columns))
    files = examples(dict.fromkeys(view.table.name for view in views)) or "any coarse table"
    if fine is not None:
        for name in [name for name in fine.columns if name in groups]:
            if groups[name] not in fine.columns or groups[name] == name:
                raise InputError(
                    f"'{name}' is a column of {fine.table.name}, so it cannot group "
                    f"'{groups[name]}'. Write each group as coarse column = the column it groups."
                )
            warn(f"{fine.table.name}: the coarse column '{name}' is not used. Give it as a map.")
            del fine.columns[name]
        modes = list(fine.columns)
    else:
        names = [
            *coarse_names,
            *(
                name
                for each in indicators
                for name in each.columns
                if len(each.columns[name].distinct) > 1
            ),
        ]
        modes = list(dict.fromkeys(_mode_of(name, groups) for name in names))
        _refuse_crossed_times(views, indicators, modes)
    for name, finer in groups.items():
        if name not in coarse_names and name not in groups.values():
            raise InputError(f"Not in {files}: {unknown_name('coarse column', name, coarse_names)}")
        if (mode := _mode_of(finer, groups)) not in modes or mode in groups:
            where = files if fine is None else fine.table.name
            raise InputError(f"Not in {where}: {unknown_name('column to group', finer, modes)}")
    for view in views:
        covered = [_mode_of(name, groups) for name in view.columns]
        for name, mode in zip(view.columns, covered, strict=True):
            if mode not in modes:
                assert fine is not None
                guess = next((each for each in modes if each not in covered), None)
                raise InputError(
                    f"{fine.table.name} lacks the column '{name}' of {view.table.name}; its "
                    "own are "
                    f"{', '.join(modes)}. "
                    + (
                        f"Say which it groups, as in {name}={guess}."
                        if guess
                        else "Add it there, or drop it."
                    )
                )
            if covered.count(mode) > 1:
                raise InputError(
                    f"{view.table.name} has two columns for '{mode}'. Keep the finer one."
                )
    if not modes:
        name = (views[0] if fine is None else fine).table.name
        raise InputError(f"{name} has no column of labels beside its values. Name one in 'modes'.")
    return modes
