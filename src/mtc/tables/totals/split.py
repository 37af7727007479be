"""From a table as published to its fine rows, tables of its totals, and the maps between them."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mtc.core.ranges import ANYTHING, Bounds
from mtc.runtime.errors import InputError, unknown_name
from mtc.tables.facts import NOISE, UNLISTED, Facts, Map
from mtc.tables.reading.dates import holds_dates, names_time
from mtc.tables.reading.table import Column, examples, fold, header_key, loose_key, warn
from mtc.tables.totals import nesting, structure
from mtc.tables.totals.evidence import Grid
from mtc.tables.totals.hierarchy import Hierarchy
from mtc.tables.totals.remainders import contexts_of, shows_sums, with_remainders
from mtc.tables.totals.rules import Search

AVERAGED = re.compile(r"\b(mean|average|avg|median|rate|ratio|index|per)\b")

Pairs = Sequence[tuple[str, str]]  # child, parent


@dataclass
class Splitter:
    """Holds what the user said, and gathers the groupings that the totals make.

    `declared` is None where no totals are to be found.
    """

    declared: Mapping[str, Sequence[str]] | None
    pairs: Mapping[str, Pairs]
    rounding: float
    groupings: Collection[str]  # columns that are themselves coarse
    notes: list[str]
    implied: Collection[str] = ()  # columns whose pairs are a publisher's, and not the user's
    maps: dict[str, Map] = field(default_factory=dict)
    groups: dict[str, str] = field(default_factory=dict)  # level -> the column that it groups
    met: set[tuple[str, str]] = field(default_factory=set)  # declared labels that a table has

    def split(self, facts: Facts, kept: set[str], infer_absent: bool) -> tuple[Facts, list[Facts]]:
        if not len(facts):
            return facts, []
        if self.declared is not None:
            facts = nesting.with_paths(nesting.with_totals_spelt_out(facts))
        facts, nested = nesting.merge_nested(facts, kept | self.pairs.keys(), self.notes)
        if self.declared is None and not self.pairs and not any(nested.values()):
            return facts, []
        hierarchies = [Hierarchy.of(name, column) for name, column in facts.columns.items()]
        for own in hierarchies:
            others = [each for each in hierarchies if each is not own]
            self._find(facts, own, others, nested.get(own.name, {}))
        if not any(each.rules for each in hierarchies):
            return facts, []
        doubtful = AVERAGED.search(header_key(facts.value)) and not facts.mean
        if (
            doubtful
            and not any((self.declared or {}).values())
            and not shows_sums(facts, hierarchies)
        ):
            self.notes.append(
                f"{facts.table.name}: '{facts.value}' may be a rate or a mean, and no total is "
                "seen to be the sum of its parts, so the totals are left out. If they are sums, "
                "name them with --total."
            )
            facts = replace(facts, mean=True)
        if not facts.mean:
            facts = with_remainders(facts, hierarchies, self.rounding, infer_absent, self.notes)
        named = [self._named_levels(facts, own, nested.get(own.name, {})) for own in hierarchies]
        fine, *totals = _tables(facts, hierarchies, named, np.ones(len(facts), bool), ())
        return fine, [each for each in totals if len(each) and not facts.mean]

    def check_declared(self, tables: Sequence[Facts]) -> None:
        for name, labels in (self.declared or {}).items():
            having = [each.columns[name] for each in tables if name in each.columns]
            if not having:
                columns = dict.fromkeys(name for each in tables for name in each.columns)
                raise InputError(
                    f"{tables[0].table.name}: {unknown_name('column in totals', name, columns)}"
                )
            for label in (each for each in labels if (name, each) not in self.met):
                raise InputError(
                    f"{having[0].table.name}: {unknown_name(name, label, having[0].texts)}"
                )

    def _find(
        self,
        facts: Facts,
        own: Hierarchy,
        others: Sequence[Hierarchy],
        nested: Mapping[str, tuple[str, list[str]]],
    ) -> None:
        given = (self.declared or {}).get(own.name)
        pairs = [
            *self.pairs.get(own.name, ()),
            *((c, p) for p, (_, each) in nested.items() for c in each),
        ]
        searching = self.declared is not None and given != ()
        if len(own.texts) < 2 or not (searching or pairs):
            return
        column = facts.columns[own.name]
        grid = Grid.of(
            own.codes, len(own.texts), contexts_of(others, len(facts)), facts.bounds, self.rounding
        )
        search = Search(own.texts, grid)
        family = _stated(own.texts, pairs) if pairs else {}
        if family and own.name in self.implied and not search.adds_up(family):
            warn(
                f"{facts.table.name}: the figures do not add up over '{own.name}', as rates and "
                "averages do not. Its totals are read as labels like the others."
            )
            return
        search.adopt(family, "the layout" if nested else "the map", stated=True)
        dated = holds_dates(column)
        timely = dated or names_time(own.name)
        periods = structure.by_calendar(own.texts) if searching and not family else {}
        if periods and search.unopposed(periods):
            search.adopt(family := periods, "the calendar")
        if searching and not family and not dated:
            indented, codes, groups = _hints(facts, own)
            # 2020 is not the stem of 2021, but it is that of 2020-Q1.
            lengths = len(set(map(len, own.texts)))
            search.add_structure(indented, codes * (not timely or lengths > 1), groups)
        if searching:
            declared = self._labels(own, given or ())
            named = declared or _worded(search)
            if not (dated or facts.mean):
                search.add_bands(named)
                search.add_strays(sums=False)
            if named or not (dated or facts.mean):
                search.add_top(named, not timely)
            if not (timely or facts.mean or family):
                search.add_strays(sums=True)
            if declared:
                search.keep_to(declared)
        own.settle(search.rules, facts.table.name)
        self._report(facts, own, search.doubtful)

    def _labels(self, own: Hierarchy, wanted: Sequence[str]) -> list[int]:
        labels = {loose_key(text): label for label, text in enumerate(own.texts)} if wanted else {}
        self.met |= {(own.name, each) for each in wanted if loose_key(each) in labels}
        return [labels[key] for key in map(loose_key, wanted) if key in labels]

    def _report(self, facts: Facts, own: Hierarchy, doubtful: Sequence[int]) -> None:
        source = facts.table.name
        for label in doubtful:
            text = own.texts[label]
            warn(
                f"{source}: '{text}' in '{own.name}' may be a total, but the figures do not show "
                f"that it is, so it is read as a label like the others. If it is, say --total "
                f"'{own.name}={text}'."
            )
        for rule in own.rules:
            parts = [own.texts[each] for each in rule.children]
            partial = [text for text in parts if structure.OF_WHICH.match(text)]
            if 0 < len(partial) < len(parts):
                warn(
                    f"{source}: '{partial[0]}' in '{own.name}' seems to be a part of another "
                    f"label, but is added into '{own.texts[rule.parent]}' too. Remove such rows."
                )
                break
        if not own.rules:
            return
        parents = list(dict.fromkeys(rule.parent for rule in reversed(own.rules)))
        ways = " and ".join(dict.fromkeys(rule.found_by for rule in own.rules))
        shown = examples([own.texts[each] or "(blank)" for each in parents], 3)
        what = (
            f"{shown} is a total"
            if len(parents) == 1
            else f"{len(parents):,} labels are totals ({shown})"
        )
        self.notes.append(f"{source}: in '{own.name}', {what}, going by {ways}.")

    def _named_levels(
        self, facts: Facts, own: Hierarchy, nested: Mapping[str, tuple[str, list[str]]]
    ) -> list["Named"]:
        fine = own.fine
        named = [Named(own.name, fine)]
        for level in own.levels():
            parents = set(level.members)
            if own.name not in self.groupings and [fine] == list(level.members.values()):
                named.append(Named(None, parents))
                continue
            if level.against:
                self.notes.append(
                    f"{facts.table.name}: '{own.texts[min(parents)]}' is split in two ways, so "
                    f"adding up every '{own.name}' counts it twice."
                )
            outer = {nested.get(own.texts[parent], ("",))[0] for parent in parents}
            stem = outer.pop() if len(outer) == 1 and "" not in outer else f"{own.name} subtotal"
            name = next(
                n
                for n in (stem, *(f"{stem} {i}" for i in range(2, 9999)))
                if n not in self.groups and n not in self.groupings
            )
            rows = [
                (leaf, p, 1.0) for p, leaves in level.members.items() for leaf in sorted(leaves)
            ]
            rows += [
                (leaf, p, -1.0)
                for p, leaves in (level.against or {}).items()
                for leaf in sorted(leaves)
            ]
            members, groups, weights = map(np.array, zip(*rows, strict=True))
            self.maps[name] = Map.made(
                facts.table,
                (own.name, name),
                own.cells[members],
                own.cells[groups],
                weights if level.against else None,
                "table",
            )
            self.groups[name] = own.name
            named.append(Named(name, parents, bool(level.against)))
        return named


class Named(NamedTuple):
    """A level's column, or None if it is summed out, and the labels whose rows it takes."""

    column: str | None
    labels: set[int]
    balance: bool = False


def _tables(
    facts: Facts, hierarchies: Sequence[Hierarchy], levels: Sequence[Sequence[Named]],
    keep: np.ndarray, chosen: tuple[Named, ...],
) -> Iterator[Facts]:  # fmt: skip
    """One for each choice of a level in every column. The first is of the fine rows."""
    if len(chosen) < len(hierarchies):
        own = hierarchies[len(chosen)]
        for level in levels[len(chosen)]:
            rows = keep & np.isin(np.arange(len(own.texts)), list(level.labels))[own.codes]
            if rows.any() or (level.column == own.name and _coarse(hierarchies, chosen) == []):
                yield from _tables(facts, hierarchies, levels, rows, (*chosen, level))
        return
    if not (coarse := _coarse(hierarchies, chosen)):
        yield facts.where(keep)
        return
    if any(level.balance for level in chosen):  # a published total ties its two splits already
        doubt = facts.beside.keys() & {UNLISTED, NOISE}
        facts = facts.where(keep & np.isnan(facts.values) & (len(coarse) == 1 and not doubt))
        facts = replace(facts, bounds=Bounds.of(np.zeros(len(facts))))
    else:
        facts = facts.where(keep)
    for own, level in coarse:
        facts = facts.renamed(own.name, level.column)
    words = (f"by {level.column}" if level.column else f"over {own.name}" for own, level in coarse)
    name = f"{facts.name} {', '.join(words)}"
    yield replace(facts, name=name, absent=ANYTHING, inner=True, describing={})


def _coarse(
    hierarchies: Sequence[Hierarchy], chosen: Sequence[Named]
) -> list[tuple[Hierarchy, Named]]:
    return [
        (own, level)
        for own, level in zip(hierarchies, chosen, strict=False)
        if level.column != own.name
    ]


def _stated(texts: Sequence[str], pairs: Pairs) -> structure.Family:
    """A parent that the table lacks passes its children on to its own parents."""
    labels = {fold(text): label for label, text in enumerate(texts)}
    labels = {loose_key(key): label for key, label in labels.items()} | labels

    def key(text: str) -> str:
        return fold(text) if fold(text) in labels else loose_key(text)

    above: dict[str, set[str]] = {}
    for child, parent in pairs:
        above.setdefault(key(child), set()).add(key(parent))
    found = []
    for child in above.keys() & labels.keys():
        waiting, seen = list(above[child]), set()
        while waiting:
            if (parent := waiting.pop()) in labels:
                found.append((labels[child], labels[parent]))
            elif parent not in seen:
                seen.add(parent)
                waiting += above.get(parent, ())
    return structure.family_of(found)


def _hints(
    facts: Facts, own: Hierarchy
) -> tuple[structure.Family, list[list[str]], list[np.ndarray]]:
    """The family by indentation, each way to code the labels, and each way to group them."""
    indented, codes, groups = {}, [own.texts], []
    for name in (own.name, *facts.describing.get(own.name, ())):
        column = facts.columns.get(name) or Column.of(facts.table, name)
        if len(np.unique(depth := structure.depths(column.distinct.tolist()))) > 1:
            indented = structure.by_indentation(own.codes, depth[column.codes])
        if name != own.name:
            implied = np.zeros(len(own.texts), np.int64)
            implied[own.codes] = column.codes
            if len(column.distinct) == len(own.texts):
                codes.append([column.texts[each] for each in implied])
            else:
                groups.append(implied)
    return indented, codes, groups


def _worded(search: Search) -> list[int]:
    """A word that only suggests a total, as "All Saints" does, must be the largest label's."""
    roots = search.roots
    named = [label for label in roots if structure.suggests_total(search.texts[label])]
    largest = search.grid.sizes[roots].max()
    return [
        label
        for label in named
        if structure.says_total(search.texts[label])
        or not 0 < search.grid.sizes[label] < 0.9 * largest
    ]
