"""From the user's tables to facts: each one loaded, translated, made long, and its columns
chosen."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mtc.core.ranges import Bounds
from mtc.runtime.errors import InputError, unknown_name
from mtc.tables.facts import Facts
from mtc.tables.inputs import ABSENT, Inputs
from mtc.tables.problem import tidying
from mtc.tables.problem.columns import Choice, Header
from mtc.tables.problem.wide import find_spread, melt, with_margin
from mtc.tables.publishers import translate
from mtc.tables.reading.dates import names_time
from mtc.tables.reading.figures import read_figures
from mtc.tables.reading.frames import as_frame, is_dict
from mtc.tables.reading.numbers import holds_numbers, parse_numbers
from mtc.tables.reading.options import as_tuple
from mtc.tables.reading.reader import load
from mtc.tables.reading.table import FILE, Column, Table, examples, header_key, warn

FLAGGING = re.compile(r"flag|disclos|suppress|withh|confid")


def listed(tables: Any) -> list[Any]:
    """One table or several, as a list. Frames of any library can be iterated, and are one."""
    if (
        tables is None
        or isinstance(tables, str | os.PathLike | Mapping)
        or not hasattr(tables, "__iter__")
    ):
        return [] if tables is None else [tables]
    return (
        list(tables) if isinstance(tables, list | tuple) or as_frame(tables) is None else [tables]
    )


def by_name(tables: Any, kind: str) -> dict[str, Any]:
    """By the name given, else by the file's stem, else by position."""
    if is_dict(tables):
        return {str(name): each for name, each in tables.items()}
    named: dict[str, Any] = {}
    for index, each in enumerate(listed(tables)):
        name = place = f"{kind}[{index}]"
        if isinstance(each, str | os.PathLike):
            name = Path(Path(each).name.removesuffix(".gz")).stem
        named[place if name in named else name] = each
    return named


@dataclass(eq=False)
class Entry:
    """One table of figures, with the settings that apply to it."""

    name: str
    table: Table
    settings: Inputs
    fine: bool


@dataclass
class Loader:
    """Each header is spelt as the first table to have it does."""

    inputs: Inputs
    notes: list[str]
    spelling: dict[str, str] = field(default_factory=dict)
    hierarchies: list[Table] = field(default_factory=list)  # maps that publishers imply
    markers: set[str] = field(default_factory=set)

    def spell(self, name: object) -> str:
        return self.spelling.setdefault(header_key(name), str(name))

    def respell(self, table: Table) -> Table:
        return table.with_frame(table.frame.rename(columns=self.spell))

    def entry(self, name: str, source: Any, fine: bool = False) -> Entry:
        table = load(source, self.inputs.read, name, as_published=True)
        settings = self.inputs if fine else replace(self.inputs, indicator=None)
        if len(table) and (found := translate(table, settings.value)):
            table, settings = found.table, settings.over(found.settings)
            self.notes += [f"{table.name}: {note}" for note in found.notes]
            self.hierarchies += [self.respell(Table(table.name, each)) for each in found.maps]
        table = replace(table, options=settings.read_options)
        table = tidying.without_units(tidying.without_marks(table), self.notes)
        table = tidying.filled_down(table, self.notes)
        return Entry(name, self.respell(tidying.with_one_date(table, self.notes)), settings, fine)

    def facts(
        self,
        entries: Sequence[Entry],
        maps: Sequence[Table],
        indicators: Sequence[Table],
        groups: Mapping[str, str],
    ) -> tuple[list[Facts], str]:
        """Also the name of the values."""
        inputs, others = self.inputs, [*maps, *indicators]
        fixed = {
            *groups.values(),
            *map(self.spell, as_tuple(inputs.ordered)),
            *map(self.spell, inputs.declared_totals or ()),
        }
        named = {*fixed, *groups, *map(self.spell, as_tuple(inputs.modes))}
        labelled = named | {
            name
            for table in maps
            for name in table.columns
            if name in table.columns[:2] or not holds_numbers(table, name)
        }
        self._lengthen(entries, others, labelled, groups)
        self._check_named(entries)
        headers = [
            Header(e.table, [n for n in e.table.columns if n not in self._aside(e)])
            for e in entries
        ]
        values = [e.table.find(e.settings.value or "value") for e in entries]
        for entry, header, value in zip(entries, headers, values, strict=True):
            if entry.settings.modes is None:
                labelled |= set(
                    header.numbers_among_labels(
                        labelled, value or entry.table.find(*filter(None, values))
                    )
                )
            else:
                labelled |= set(map(self.spell, as_tuple(entry.settings.modes)))
        names: list[str] = []
        for header, value in zip(headers, values, strict=True):
            names.append(value or header.table.find(*names) or header.value(labelled))
            _check_header(header.table, names[-1], inputs.value)
        found: list[Facts] = []
        ignored: set[str] = set()
        for entry, header, value in zip(entries, headers, names, strict=True):
            elsewhere = [t for t in (*(e.table for e in entries), *others) if t is not entry.table]
            shared = {
                name for name in header.names if _is_shared(name, entry.table, elsewhere)
            } - ignored
            settled = {name for facts in found for name in facts.columns}
            own = fixed | (settled | set(groups) if not entry.fine else set())
            choice = self._choice(entry, header, value, own, shared, labelled, elsewhere)
            ignored |= {
                name for name, why in choice.ignored.items() if why == "the same in every row"
            }
            found.append(self._facts(entry, header, value, choice))
        return found, names[0]

    def _aside(self, entry: Entry) -> list[str]:
        """The flag, and indicators. An indicator's column is no label in any table."""
        names = [
            entry.settings.flag,
            *listed(entry.settings.indicator),
            *listed(self.inputs.indicator),
        ]
        return list(
            filter(None, (entry.table.find(name) for name in names if isinstance(name, str)))
        )

    def _lengthen(
        self,
        entries: Sequence[Entry],
        others: Sequence[Table],
        named: set[str],
        groups: Mapping[str, str],
    ) -> None:
        free = [n for n in groups if not any(e.table.find(n) for e in entries if not e.fine)]
        for entry in entries:
            table, value = entry.table, entry.settings.value
            rest = [*(e.table for e in entries if e is not entry), *others]
            labels = named | set(self._aside(entry))
            if not table.find(value or "value") and (
                spread := find_spread(table, rest, labels, free * (not entry.fine), groups)
            ):
                headers = with_margin(table, spread[0], labels)
                entry.table = melt(
                    table, headers, self.spell(spread[1]), self.spell(value or "value")
                )
                if entry.settings.modes is not None:
                    entry.settings = replace(
                        entry.settings, modes=[*as_tuple(entry.settings.modes), spread[1]]
                    )

    def _check_named(self, entries: Sequence[Entry]) -> None:
        for name in filter(None, (self.inputs.value, self.inputs.flag)):
            if not any(entry.table.find(name) for entry in entries):
                entries[0].table.column(name)

    def _choice(
        self,
        entry: Entry,
        header: Header,
        value: str,
        fixed: set[str],
        shared: set[str],
        numbered: set[str],
        elsewhere: Sequence[Table],
    ) -> Choice:
        table = entry.table
        if entry.settings.modes is None:
            flagged = bool(table.find(entry.settings.flag or ""))
            crossed = partial(_are_crossed, tables=elsewhere)
            return header.choose(value, fixed, shared, numbered, flagged, crossed)
        wanted = list(as_tuple(entry.settings.modes))
        if table.find("date") and (
            parts := [
                n for n in wanted if header_key(n) in ("year", "month", "day") and not table.find(n)
            ]
        ):
            wanted = ["date" if name in parts else name for name in wanted]
        if entry.fine or entry.settings.modes is not self.inputs.modes:
            labels = [table.column(name) for name in wanted]
        else:  # a coarse table may lack modes, and have groupings of them
            mapped = [
                n
                for n in header.names
                if n in fixed
                or (n in shared and n in numbered)
                or names_time(n)
                and header.size(n) > 1
                and not any(names_time(w) and table.find(w) for w in wanted)
            ]
            labels = [*filter(None, map(table.find, wanted)), *(n for n in mapped if n != value)]
        labels = list(dict.fromkeys(labels))
        if value in labels:
            raise InputError(f"{table.name}: '{value}' cannot be both a mode and the value.")
        if (
            table.files
            and FILE in header.names
            and FILE not in labels
            and not header.adds_nothing(FILE, labels)
        ):
            labels.append(FILE)
        rest = [name for name in header.names if name not in (*labels, value)]
        describing: dict[str, list[str]] = {}
        for name in (n for n in rest if n not in header.numeric or n in numbered):
            for label in (
                n for n in labels if header.size(name) > 1 and header.adds_nothing(name, [n])
            ):
                describing.setdefault(label, []).append(name)
        return Choice(
            labels, describing, {name: "no mode, no value" * (name != FILE) for name in rest}
        )

    def _facts(self, entry: Entry, header: Header, value: str, choice: Choice) -> Facts:
        table, settings = entry.table, entry.settings
        ranges, flag = settings.marker_ranges, table.find(settings.flag or "")
        figures = read_figures(table, value, flag, ranges, self.notes)
        self.markers |= figures.markers
        if FILE in choice.labels and table.files:
            self.notes.append(
                f"{table.name}: the names of its files are read as a column, '{FILE}'."
            )
        reasons: dict[str, list[str]] = {}
        for name, why in choice.ignored.items():
            reasons.setdefault(why, []).append(name)
            if flag is None and FLAGGING.search(header_key(name)):
                _question_flag(header.column(name), figures.bounds)
        if shown := [f"{examples(names, 6)} ({why})" for why, names in reasons.items() if why]:
            self.notes.append(f"{table.name}: ignored {'; '.join(shown)}.")
        names = (table.find(each) for each in listed(settings.indicator) if isinstance(each, str))
        beside = {name: parse_numbers(table, name) for name in filter(None, names)}
        columns = {name: header.column(name) for name in choice.labels}
        absent = (
            ranges.get(ABSENT)
            if entry.fine or settings.withheld is not self.inputs.withheld
            else None
        )
        return Facts(
            entry.name, table, columns, *figures[:2], choice.describing, absent, beside, value=value
        )


def _is_shared(name: str, table: Table, others: Sequence[Table]) -> bool:
    """Not a column that has one label in each table and only says which table that is."""
    having = [each for each in others if name in each.columns]
    if not having or not len(table) or names_time(name):
        return bool(having)
    cells = [each.frame[name] for each in (table, *having) if len(each)]
    constant = all(each.iloc[:1000].nunique() == 1 == each.nunique() for each in cells)
    return not (constant and len({str(each.iloc[0]).casefold() for each in cells}) > 1)


def _are_crossed(name: str, other: str, tables: Sequence[Table]) -> bool:
    """Whether some table has several labels of `name` for one of `other`, or for one period."""
    for table in (each for each in tables if name in each.columns):
        periods = [n for n in table.columns if names_time(n) and names_time(other) and n != name]
        for column in [other] if other in table.columns else periods * (not names_time(name)):
            if not Header(table, []).adds_nothing(name, [column]):
                return True
    return False


def _check_header(table: Table, name: str, given: str | None) -> None:
    if table.untyped and name != given and re.fullmatch(r"-?[\d.,]+", name):
        raise InputError(
            f"{table.name} seems to have no header: its values are called '{name}'. Add a row of "
            "column names or, if that is the name, give it as 'value'."
        )


def _question_flag(column: Column, bounds: Bounds) -> None:
    flagged = np.array([bool(text) for text in column.texts])[column.codes]
    if flagged.any() and not flagged.all() and (bounds.values[flagged] == 0).all():
        warn(
            f"{column.table.name}: wherever '{column.name}' is filled in, the value is 0. If those "
            f"are withheld, say --flag '{column.name}'."
        )


def mean_names(wanted: Sequence[str | int], entries: Sequence[Entry]) -> set[str]:
    names = set()
    for each in wanted:
        found = (
            entry.name
            for position, entry in enumerate(entries)
            if str(each)
            in (entry.name, entry.table.name, Path(entry.table.name).name, str(position))
        )
        if (name := next(found, None)) is None:
            raise unknown_name("table of means", each, [entry.name for entry in entries])
        names.add(name)
    return names


def is_nothing(observed: Any) -> bool:
    return observed is None or (isinstance(observed, pd.DataFrame) and observed.shape[1] == 0)
