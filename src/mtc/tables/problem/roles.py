"""How a user's tables fit together: the modes, the columns that group them, and the maps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from mtc.core.problem import Part
from mtc.runtime.errors import InputError, unknown_name
from mtc.runtime.paths import file_name
from mtc.tables.detection.drafts import Draft
from mtc.tables.figures import Figures, Map
from mtc.tables.inputs import Inputs
from mtc.tables.problem import conversions, maps, steps, windows
from mtc.tables.problem.bands import add_bands
from mtc.tables.problem.books import Book
from mtc.tables.problem.calendars import Calendar, find_calendars, set_apart
from mtc.tables.problem.crosswalks import add_crosswalks
from mtc.tables.problem.indicators import indicator_figures
from mtc.tables.problem.joining import join_years
from mtc.tables.problem.loading import Loaded
from mtc.tables.problem.relating import Relating
from mtc.tables.reading.options import as_tuple
from mtc.tables.reading.periods import Years
from mtc.tables.reading.table import Column, examples, warn
from mtc.tables.totals.hierarchy import Hierarchy


@dataclass(frozen=True, eq=False)
class Roles:
    """What each table and column is for. `observed` and `coarse` leave out their own total rows."""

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
    denominator: Figures | None
    conversion: str
    years: Years
    added: dict[str, Column]  # labels of a mode beyond those that its tables list
    parts: dict[str, tuple[Part, ...]]  # of the modes that are a year and a part of it
    banded: set[str]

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
    relating = _with_books(loaded, inputs, notes)
    if inputs.calendar:
        conversions.lift_period_totals(relating)
        steps.lower_if_coarser(relating)
        windows.lower_if_windows(relating)
    add_crosswalks(relating)
    calendars: list[Calendar] = []
    headers = set_apart(relating) if inputs.calendar and not inputs.window else {}
    described = _described(relating)
    if inputs.calendar:
        windows.add_windows(relating)
        headers = set_apart(relating) if inputs.window else headers
        steps.bring_down(relating)
        steps.add_up_indicators(relating)
        calendars = find_calendars(relating, headers)
        relating.groups |= {each.name: each.mode for each in calendars}
        windows.ask_for_window(relating, {each.name for each in calendars})
    relating.maps = described | relating.maps
    add_bands(relating)
    modes = _modes(relating)
    steps.check_used(relating, modes)
    parts = {part.name: mode for mode, pair in relating.parts.items() for part in pair}
    ordered = [parts.get(name, name) for name in map(loaded.spell, as_tuple(inputs.ordered))]
    for name in (name for name in ordered if name not in modes):
        source = loaded.drafts[0].table.name
        raise InputError(f"{source}: {unknown_name('ordered column', name, modes)}")
    given = maps.match_maps(relating.map_tables, relating.groups, notes)
    denominator = relating.indicators.pop() if loaded.denominators else None
    return Roles(
        relating.fine, relating.coarse, relating.books, relating.indicators, relating.maps | given,
        calendars, modes, relating.groups, ordered, loaded.value, denominator, inputs.period_is,
        relating.years, relating.added, relating.parts, relating.banded,
    )  # fmt: skip


def _with_books(loaded: Loaded, inputs: Inputs, notes: list[str]) -> Relating:
    """The tables, with their total rows moved to books. A denominator is the last indicator."""
    drafts, groups, tables = loaded.drafts, dict(loaded.groups), list[Figures]()
    means = mean_names(as_tuple(inputs.means), [each for each in drafts if not each.fine])
    for draft in drafts:
        figures = replace(draft.figures, mean=draft.name in means and not draft.fine)
        name = figures.name if draft.fine else _title(figures, groups, tables, drafts)
        tables.append(replace(figures, name=name))
    guides, denominators = (
        indicator_figures(each, tables, groups, loaded.value)
        for each in (loaded.guides, loaded.denominators)
    )
    if len(denominators) > 1:
        raise InputError(
            f"{denominators[0].table.name} has several columns of numbers "
            f"({examples(each.name for each in denominators)}). Keep the denominator alone."
        )
    first, years = int(drafts[0].fine), steps.years_of([*tables, *guides], inputs)
    relating = Relating(
        inputs, tables[0] if first else None, tables[first:], [*guides, *denominators], groups,
        list(loaded.map_tables), notes, years, bool(denominators),
    )  # fmt: skip
    trees: list[Sequence[Hierarchy]] = [each.hierarchies for each in drafts]
    trees = join_years(relating, trees, inputs.joining) if inputs.calendar else trees
    tables = relating.tables
    for index, (draft, figures, hierarchies) in enumerate(zip(drafts, tables, trees, strict=True)):
        if any(each.rules for each in hierarchies):
            hierarchies = conversions.converted_totals(figures, hierarchies, inputs.period_is)
            book_of = partial(
                Book.of, figures, hierarchies, bool(draft.layout.sums) and not figures.mean
            )
            book = book_of(not (inputs.fill and draft.fine), inputs.rounded or 0, notes)
            relating.books[None if draft.fine else figures.name], tables[index] = book, book.cells
            if draft.fine:
                relating.as_coarse = partial(book_of, True, inputs.rounded or 0, [])
    relating.fine, relating.coarse = tables[0] if first else None, tables[first:]
    return relating


def _title(
    figures: Figures, groups: Mapping[str, str], earlier: Sequence[Figures], drafts: Sequence[Draft]
) -> str:
    """A table's name. A DataFrame in a list is called after its grouping, such as `by state`."""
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
    for choice in wanted:
        matches = (
            draft.name
            for position, draft in enumerate(drafts)
            if str(choice)
            in (draft.name, draft.table.name, file_name(draft.table.name), str(position))
        )
        if (name := next(matches, None)) is None:
            raise unknown_name(kind, choice, [draft.name for draft in drafts])
        names.add(name)
    return names


def _described(relating: Relating) -> dict[str, Map]:
    """Maps from columns that describe a finer one, such as each county's state."""
    fine, coarse, groups = relating.fine, relating.coarse, relating.groups
    described: dict[str, Map] = {}
    wanted = {name for each in coarse for name in each.columns}
    for figures in filter(len, relating.everything):
        for mode, names in figures.describing.items():
            for name in (
                n for n in names if n in wanted and n not in described and mode in figures.columns
            ):
                if (fine is None or name not in fine.columns) and groups.setdefault(
                    name, mode
                ) == mode:
                    described[name] = maps.described_map(figures, mode, name)
    return described


def _modes(relating: Relating) -> list[str]:
    fine, views, groups = relating.fine, relating.coarse, relating.groups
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
                for each in relating.indicators
                for name in each.columns
                if len(each.columns[name].distinct) > 1 and name not in relating.passing
            ),
        ]
        modes = list(dict.fromkeys(_mode_of(name, groups) for name in names))
    for name, finer in groups.items():
        if name not in (*coarse_names, *groups.values(), *relating.maps):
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
