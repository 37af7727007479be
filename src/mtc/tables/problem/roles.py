"""How a user's tables fit together: the modes, the columns that group them, and the maps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mtc.core.ranges import Range
from mtc.runtime.errors import InputError, unknown_name
from mtc.tables.facts import Facts, Map
from mtc.tables.inputs import ABSENT, Inputs
from mtc.tables.problem import loading, maps
from mtc.tables.problem.calendars import Calendar, find_calendars
from mtc.tables.problem.indicators import indicator_facts, indicator_tables
from mtc.tables.reading.dates import holds_dates, names_time
from mtc.tables.reading.frames import is_dict
from mtc.tables.reading.options import as_tuple
from mtc.tables.reading.reader import load
from mtc.tables.reading.table import Table, examples, warn
from mtc.tables.totals.split import Splitter


@dataclass(frozen=True, eq=False)
class Roles:
    observed: Facts | None
    coarse: list[Facts]
    indicators: list[Facts]
    maps: dict[str, Map]  # by grouping
    calendars: list[Calendar]  # maps that are still to be chosen
    modes: list[str]
    groups: dict[str, str]  # grouping -> the mode or the finer grouping that it groups
    ordered: list[str]
    value: str
    common: Range | None  # of every unknown cell that has no other

    @property
    def facts(self) -> list[Facts]:
        return self.coarse if self.observed is None else [self.observed, *self.coarse]

    def mode_of(self, name: str) -> str:
        return _mode_of(name, self.groups)


def _mode_of(name: str, groups: Mapping[str, str]) -> str:
    for _ in groups:
        name = groups.get(name, name)
    return name


class Loaded(NamedTuple):
    """Every table with its columns chosen. `facts` has one for each of `entries`."""

    loader: loading.Loader
    entries: list[loading.Entry]
    groups: dict[str, str]
    map_tables: list[Table]
    guides: list[Table]
    facts: list[Facts]
    value: str


def load_tables(inputs: Inputs, notes: list[str]) -> Loaded:
    loader = loading.Loader(inputs, notes)
    entries = _entries(inputs, loader)
    groups = {loader.spell(n): loader.spell(mode) for n, mode in (inputs.groups or {}).items()}
    map_tables = _map_tables(inputs, loader, [entry.table for entry in entries], groups)
    guides = indicator_tables(inputs, entries, loader)
    facts, value = loader.facts(entries, map_tables, guides, groups)
    return Loaded(loader, entries, groups, map_tables, guides, facts, value)


def assign_roles(inputs: Inputs, notes: list[str]) -> Roles:
    loader, entries, groups, map_tables, guides, facts, value = load_tables(inputs, notes)
    for marker in set(inputs.marker_ranges) - loader.markers - {ABSENT}:
        if len(inputs.marker_ranges) == 1 or not loader.markers & set(inputs.marker_ranges):
            warn(f"'withheld' names the marker '{marker}', which no table has.")
    means = loading.mean_names(as_tuple(inputs.means), [each for each in entries if not each.fine])
    fine = facts.pop(0) if entries[0].fine else None
    coarse = [replace(each, mean=each.name in means) for each in facts]

    pairs: dict[str, list[tuple[str, str]]] = {}
    implied: set[str] = set()
    for table in [*map_tables, *loader.hierarchies * (inputs.totals is not False)]:
        if found := maps.parent_pairs(table, [*filter(None, [fine]), *coarse], groups):
            if found[0] not in pairs and table in loader.hierarchies:
                implied.add(found[0])
            pairs.setdefault(found[0], []).extend(found[1])
            map_tables = [each for each in map_tables if each is not table]
    groups = maps.infer_groups(fine, coarse, map_tables) | groups
    declared = inputs.declared_totals
    splitter = Splitter(
        declared and {loader.spell(name): labels for name, labels in declared.items()},
        pairs, inputs.rounded or 0.0, set(groups), notes, implied,
    )  # fmt: skip
    as_given = [*([] if fine is None else [fine]), *coarse]
    common = entries[0].settings.common_range
    fine, coarse = _set_totals_apart(fine, coarse, splitter, common)
    splitter.check_declared(as_given)

    indicators = indicator_facts(guides, [*filter(None, [fine]), *coarse], groups, value, notes)
    groups |= splitter.groups
    derived = splitter.maps | _described(fine, coarse, indicators, groups)
    calendars: list[Calendar] = []
    if inputs.calendar:
        coarse, calendars = find_calendars(fine, coarse, indicators, groups, map_tables)
        groups |= {each.name: each.mode for each in calendars}
    modes = _modes(fine, coarse, indicators, groups)
    ordered = list(map(loader.spell, as_tuple(inputs.ordered)))
    for name in (name for name in ordered if name not in modes):
        raise InputError(f"{as_given[0].table.name}: {unknown_name('ordered column', name, modes)}")
    given = maps.match_maps(map_tables, groups, notes)
    return Roles(
        fine, coarse, indicators, derived | given, calendars, modes, groups, ordered, value, common
    )


def _entries(inputs: Inputs, loader: loading.Loader) -> list[loading.Entry]:
    entries = []
    if not loading.is_nothing(inputs.observed):
        entries.append(loader.entry("observed", inputs.observed, fine=True))
    entries += [loader.entry(*each) for each in loading.by_name(inputs.coarse, "coarse").items()]
    for entry in (each for each in entries if not len(each.table)):
        empty = f"{entry.table.name} is empty: it has no rows below its header."
        if not entry.fine or len(entries) == 1:
            raise InputError(empty + " Give some observed rows or a coarse table." * entry.fine)
        if entry.table.name != entry.name:  # a file, which may have been cut short
            warn(f"{empty} The table is completed from the totals alone.")
    if not entries:
        raise InputError("Give some observed rows or a coarse table.")
    return entries


def _map_tables(
    inputs: Inputs, loader: loading.Loader, tables: Sequence[Table], groups: Mapping[str, str]
) -> list[Table]:
    given = loading.by_name([inputs.maps] if maps.is_lookup(inputs.maps) else inputs.maps, "maps")
    return [
        maps.from_lookup(each, name, tables, groups)
        if is_dict(each)
        else loader.respell(load(each, inputs.read, name))
        for name, each in given.items()
    ]


def _set_totals_apart(
    fine: Facts | None, coarse: Sequence[Facts], splitter: Splitter, common: Range | None
) -> tuple[Facts | None, list[Facts]]:
    tables: list[Facts] = []
    if fine is not None:
        kept = {
            name
            for each in coarse
            for name in each.columns
            if len(each.columns.keys() & fine.columns.keys()) > 1 and name not in splitter.groupings
        }
        infer_absent = fine.absent is None and bool(fine.marked.any())
        fine, tables = splitter.split(fine.within(common, everywhere=True), kept, infer_absent)
    for each in coarse:
        kept = set((fine or each).columns)
        own, totals = splitter.split(each.within(common), kept, False)
        tables += [own, *totals]
    return fine, sorted(tables, key=lambda each: each.inner)


def _described(
    fine: Facts | None, coarse: Sequence[Facts], indicators: Sequence[Facts], groups: dict[str, str]
) -> dict[str, Map]:
    """Maps from columns that describe a finer one, such as each county's state. Adds to
    `groups`."""
    found: dict[str, Map] = {}
    wanted = {name for each in coarse if not each.inner for name in each.columns}
    for facts in (each for each in (fine, *coarse, *indicators) if each is not None and len(each)):
        for mode, names in facts.describing.items():
            for name in (
                n for n in names if n in wanted and n not in found and mode in facts.columns
            ):
                if (fine is None or name not in fine.columns) and groups.setdefault(
                    name, mode
                ) == mode:
                    found[name] = maps.described_map(facts, mode, name)
    return found


def _refuse_crossed_times(
    views: Sequence[Facts], indicators: Sequence[Facts], modes: Sequence[str]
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
    fine: Facts | None,
    views: Sequence[Facts],
    indicators: Sequence[Facts],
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
        if (
            name not in coarse_names
            and name not in groups.values()
            and not any(each.inner for each in views)
        ):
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
