"""Each mode's totals and their parts, and what the sums then show of the marks."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mtc.core.ranges import Bounds
from mtc.runtime.errors import InputError, unknown_name
from mtc.tables.figures import Figures
from mtc.tables.layout.labelling import combined, depths, sheet_rows
from mtc.tables.layout.layout import Labelling, Split
from mtc.tables.reading.dates import holds_dates, names_time
from mtc.tables.reading.table import examples, header_key, loose_key, quoted, warn
from mtc.tables.totals import families, structure, tangles, tops
from mtc.tables.totals.evidence import Grid, Parts
from mtc.tables.totals.hierarchy import Labels, Rule, rules_of, splits_of
from mtc.tables.totals.search import Hints, Search

Array = np.ndarray
AVERAGED = re.compile(r"\b(mean|average|avg|median|rate|ratio|index|per)\b")
TRACE = 1e-9  # the range that stands for a mark which may be zero
FEWEST_NOTHINGS = 2
NARROW = 0.1  # of a sum: if its withheld parts leave a range this narrow, it is still evidence


class Stated(NamedTuple):
    """What is known of one mode's totals before its figures are looked at."""

    fixed: Sequence[Split] = ()  # by the user or the format, and taken as they are
    implied: Sequence[Split] = ()  # by a publisher, unless the figures are rates
    nested: Sequence[Split] = ()  # by columns of levels; some may still count others
    totals: Sequence[str] | None = None  # the user's, and no others. None is to search
    tops: Sequence[str] = ()  # totals of unstated parts
    implied_by: str = "its publisher"


class Found(NamedTuple):
    splits: list[Split]
    reason: str
    search: Search
    adds_up: bool = True


def grid_of(
    figures: Figures, name: str, labels: Labels, bounds: Bounds, rounding: float,
    beside: Array | None = None,
) -> Grid:  # fmt: skip
    """One mode's figures by label and context. With `beside`, only the contexts of those rows."""
    others = [column.folded for other, column in figures.columns.items() if other != name]
    contexts = combined(others) if others else np.zeros(len(figures), np.int64)
    rows = slice(None) if beside is None else np.isin(contexts, contexts[beside])
    return Grid.of(labels.codes[rows], len(labels.texts), contexts[rows], bounds.at(rows), rounding)


def find_parts(
    figures: Figures, name: str, labelling: Labelling, stated: Stated, rounding: float
) -> Found:
    labels = Labels.of(figures.columns[name])
    texts, searching = labels.texts, stated.totals != ()
    grid = grid_of(figures, name, labels, figures.bounds, rounding)
    search = Search(texts, grid, _hints(figures, name, labelling, labels) if searching else Hints())
    implied = rules_of(texts, stated.implied)
    adds_up = tangles.adds_up(search, {rule.parent: list(rule.children) for rule in implied})
    search.rules += [rule._replace(found_by="the map") for rule in rules_of(texts, stated.fixed)]
    taken = search.parents
    search.rules += [
        rule._replace(found_by=stated.implied_by) for rule in implied if rule.parent not in taken
    ]
    nested = {r.parent: list(r.children) for r in rules_of(texts, stated.nested)}
    if searching and not nested:
        namesakes = _namesakes(figures, name, labels)
        nested = {} if tangles.refuted(search, namesakes) else namesakes
    nested = {parent: children for parent, children in nested.items() if parent not in taken}
    below = search.under([label for rule in search.rules for label in rule.members])
    nested = {
        p: [c for c in children if c not in below] or children for p, children in nested.items()
    }
    tangles.adopt(search, nested, "its columns", stated=True)
    if searching and adds_up:
        _search(search, figures, name, stated)
    reason = " and ".join(dict.fromkeys(rule.found_by for rule in search.rules))
    splits = splits_of(texts, search.rules)
    # The user's own splits stay as given, with any parts that the table lacks.
    given = {texts[parent] for parent in taken}
    splits = [*stated.fixed, *(each for each in splits if each.total not in given)]
    return Found(splits, reason, search, adds_up)


def _namesakes(figures: Figures, name: str, labels: Labels) -> structure.Family:
    """Where a column gives each label's group, the label that is called as its group is."""
    numbers = {text: label for label, text in enumerate(labels.texts)}
    for header in figures.describing.get(name, ()):
        column = figures.table.coded(figures.table.column(header))
        heads = np.array([numbers.get(text, -1) for text in column.texts])
        if len(heads) < len(numbers) and (heads >= 0).mean() > 0.5:
            parents = np.full(len(numbers), -1)
            parents[labels.codes] = heads[column.codes]
            return structure.family_of(enumerate(parents.tolist()))
    return {}


def _search(search: Search, figures: Figures, name: str, stated: Stated) -> None:
    texts, fixed = search.texts, search.parents
    dated = holds_dates(figures.columns[name])
    is_time = dated or names_time(name)
    if not fixed and tangles.unopposed(search, periods := structure.by_calendar(texts)):
        tangles.adopt(search, periods, "the calendar")
    if not search.rules and not dated:
        # 2020 is not the stem of 2021, but it is that of 2020-Q1.
        families.add_structure(search, coded=not is_time or len(set(map(len, texts))) > 1)
    numbers = (
        {loose_key(text): n for n, text in enumerate(texts)} if stated.totals or stated.tops else {}
    )
    declared, grand = (
        [numbers[k] for k in map(loose_key, total_labels) if k in numbers]
        for total_labels in (stated.totals or (), stated.tops)
    )
    named = declared or grand or _worded(search)
    if not (dated or figures.mean):
        families.add_bands(search, named)
        tops.add_strays(search, named, False, fixed)
    if named or not (dated or figures.mean):
        tops.add_top(search, named, not is_time)
    if not (is_time or figures.mean or fixed):
        tops.add_strays(search, named, True)
    if not (is_time or figures.mean or stated.fixed):
        tops.join_twins(search)
    if declared or grand:
        below = search.under(grand)
        kept = [rule for rule in search.rules if not declared and rule.parent not in below]
        tops.keep_to(search, [*declared, *grand, *fixed])
        search.rules += [rule for rule in kept if rule not in search.rules]


def _hints(figures: Figures, name: str, labelling: Labelling, labels: Labels) -> Hints:
    table, indented, names, groups = figures.table, {}, [], []
    mode_columns = [table.column(each) for each in labelling.columns]
    for header in dict.fromkeys(
        [*mode_columns, *map(table.column, figures.describing.get(name, ()))]
    ):
        column = table.coded(header)
        if len(np.unique(depth := depths(column.distinct.tolist()))) > 1:
            indented = structure.by_indentation(labels.codes, depth[column.codes])
        if header != mode_columns[-1] and not labelling.is_date:
            implied = np.zeros(len(labels.texts), np.int64)
            implied[labels.codes] = column.codes
            if len(column.distinct) == len(labels.texts):
                names.append([column.texts[each] for each in implied])
            elif len(column.distinct) > 1:
                groups.append(implied)
                if sum(map(structure.says_total, column.texts)) == 1:  # as a class of one, Total
                    alone = np.bincount(implied)[implied] == 1
                    names.append(
                        [
                            column.texts[g] if a else t
                            for g, a, t in zip(implied, alone, labels.texts, strict=True)
                        ]
                    )
    headed = {}
    if labelling.indented and not indented:
        column = table.coded(mode_columns[-1])
        repeated = (sheet_rows(column) > 1)[column.codes]
        headed = structure.by_indentation(labels.codes, repeated.astype(int))
    return Hints(indented, names, groups, headed)


def _worded(search: Search) -> list[int]:
    """The top labels that are worded as totals.

    One that only suggests a total, as "All Saints" does, must also be about the largest.
    """
    roots, sizes = search.roots, search.grid.sizes
    largest, named = sizes[roots].max(), []
    # Among "Total sheep" and "Total deer", the word says nothing.
    telling = 2 * sum(map(structure.suggests_total, search.texts)) <= max(len(search.texts), 3)
    for label in roots:
        others = [each[label] for each in search.hints.names]
        text = search.texts[label]
        if (
            structure.says_total(text)
            or any(structure.says_total(t) or t == "_T" for t in others)
            or telling
            and structure.suggests_total(text)
            and not 0 < sizes[label] < 0.9 * largest
        ):
            named.append(label)
    return named


def report(figures: Figures, name: str, mode_parts: Found, notes: list[str]) -> None:
    search, source = mode_parts.search, figures.table.name
    for label in {*search.doubtful, tops.counts_twice(search)} - {None}:
        text = search.texts[label]  # type: ignore[index]
        warn(
            f"{source}: '{text}' in '{name}' may be a total, but the figures do not show that it "
            f"is, so it is read as a label like the others. If it is, say --total "
            f"{quoted(f'{name}={text}')}, or give its parts in a layout (--write-layout)."
        )
    if within := [search.texts[n] for r in search.rules if r.partial for n in r.children]:
        warn(
            f"{source}: {examples(within, 3)} in '{name}' seem to be parts of other labels, so "
            "they are not added into any total."
        )
    if guessed := [search.texts[rule.parent] for rule in search.rules if rule.guessed]:
        notes.append(
            f"{source}: that {examples(guessed, 3)} in '{name}' is a total is a guess, so it "
            f"proves nothing. To confirm it, say --total {quoted(f'{name}={guessed[0]}')}."
        )


def shows_sums(searches: Sequence[Search]) -> bool:
    """Whether totals of several published parts are mostly nearer to their sum than their mean."""
    nearer = tested = 0
    for search in searches:
        for rule in (each for each in search.rules[-200:] if len(each.children) > 1):
            parts, total = Parts.of(search.grid, rule.children), search.grid.low[rule.parent]
            narrow = parts.high - parts.low <= NARROW * parts.low
            testable = narrow & search.grid.known[rule.parent] & (total > 0)
            misses = [
                np.abs(total - parts.low / count)[testable] for count in (1, len(rule.children))
            ]
            nearer, tested = nearer + (misses[0] < misses[1]).sum(), tested + testable.sum()
    return 2 * nearer > tested


def may_be_means(figures: Figures) -> bool:
    return bool(AVERAGED.search(header_key(figures.value))) and not figures.mean


def leaves_nothing(
    figures: Figures, rules: Mapping[str, Sequence[Rule]], rows: Array, rounding: float
) -> bool | None:
    """Whether totals leave nothing for the `rows` of one mark. None if too few can tell."""
    low, high = map(np.copy, figures.bounds)
    low[rows], high[rows] = 0, TRACE
    nothing = something = 0
    for name, mode_rules in rules.items() if np.any(high == TRACE) else ():
        labels = Labels.of(figures.columns[name])
        grid = grid_of(figures, name, labels, Bounds(low, high), rounding, rows)
        for rule in (each for each in mode_rules[-200:] if each.children and not each.partial):
            parts, total = Parts.of(grid, rule.children, rule.less), grid.low[rule.parent]
            marked = (grid.high[list(rule.children)] == TRACE).any(0)
            width = np.subtract(parts.high, parts.low, out=np.ones(len(total)), where=marked)
            tested = grid.known[rule.parent] & marked & (width < 1e-3)
            allowed = (parts.rounding + grid.rounding[rule.parent]) / 2 + 1e-9 * np.abs(total)
            allowed = allowed + grid.step * (grid.step < 1) * parts.number / 2
            remainder = total[tested] - parts.low[tested]
            # Parts that exceed their total show a misreading, not a zero.
            nothing += int(np.sum(np.abs(remainder) <= allowed[tested]))
            something += int(np.sum(remainder > allowed[tested]))
    if something > 0.2 * (nothing + something):
        return False
    return True if nothing >= min(FEWEST_NOTHINGS, len(rows)) else None


def check_declared(declared: Mapping[str, Sequence[str]], tables: Sequence[Figures]) -> None:
    for name, labels in declared.items():
        mode_columns = [each.columns[name] for each in tables if name in each.columns]
        if not mode_columns:
            columns = dict.fromkeys(name for each in tables for name in each.columns)
            raise InputError(
                f"{tables[0].table.name}: {unknown_name('column in totals', name, columns)}"
            )
        listed = {loose_key(text) for column in mode_columns for text in column.texts}
        for label in (each for each in labels if loose_key(each) not in listed):
            raise InputError(
                f"{mode_columns[0].table.name}: {unknown_name(name, label, mode_columns[0].texts)}"
            )
