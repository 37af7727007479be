"""A year in one column and its month, quarter or week in another, as one mode of dates."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtc.core.problem import Mode, Part
from mtc.runtime.errors import InputError
from mtc.tables.figures import Figures
from mtc.tables.layout.labelling import choices, relabelled
from mtc.tables.layout.layout import Split
from mtc.tables.problem.labels import unite
from mtc.tables.problem.relating import Relating, column_of
from mtc.tables.reading.calendar import week_numbers
from mtc.tables.reading.dates import holds_dates
from mtc.tables.reading.languages import english_month, month_named, quarter_named, unit_of_time
from mtc.tables.reading.parts import spelt_parts
from mtc.tables.reading.periods import YEARS, Years, fiscal_years, unit_named
from mtc.tables.reading.table import Column, fold
from mtc.tables.totals.hierarchy import Hierarchy, Labels

Array = np.ndarray
Hierarchies = Sequence[Hierarchy]
PER_YEAR = {"week": 52, "month": 12, "quarter": 4}  # the finest first
NUMBERED = re.compile(r"(?:[wmq]|wk|week|month|qtr|quarter)?\.? ?(\d\d?)")


class Pair(NamedTuple):
    """A table's two columns, and the number of each label that is no total."""

    year: str
    part: str
    unit: str
    years: dict[str, int]
    parts: dict[str, int]
    fiscal: bool


def _quarter(key: str) -> int | None:
    """The number of the quarter that a label names, also in the forms III and Jul-Sep."""
    ends = [english_month(each.strip()) or 0 for each in re.split(r"-|–| to ", key)]
    if len(ends) == 2 and ends[1] == ends[0] + 2 and ends[1] % 3 == 0:
        return ends[1] // 3
    return quarter_named(key) or {"i": 1, "ii": 2, "iii": 3, "iv": 4}.get(key)


def _number(text: str, unit: str) -> int:
    match = NUMBERED.fullmatch(key := fold(text))
    named = {"month": month_named, "quarter": _quarter}.get(unit, lambda _: None)
    number = int(match[1]) if match else named(key) or 0
    return number if number <= PER_YEAR[unit] + (unit == "week") else 0


def _unit_of(name: str, column: Column) -> str | None:
    """The unit of time that a foreign header shows, or labels such as M01, Q1 or Jan."""
    texts = [fold(text) for text in column.texts[:20] if re.fullmatch(r"\w{1,9}", text)]
    if not 3 < len(column.distinct) <= PER_YEAR["week"] + 2:
        return None
    for unit, matches in (
        ("month", [re.fullmatch(r"m\d\d", text) or english_month(text) for text in texts]),
        ("quarter", [re.fullmatch(r"q0?[1-4]", text) for text in texts]),
    ):
        if sum(map(bool, matches)) >= max(len(column.distinct) - 1, PER_YEAR[unit]):
            return unit
    numbered = sum(map(str.isdecimal, texts)) > 3 and {"1", "01"} & set(texts)
    return unit_of_time(name) if numbered else None


def _pair(figures: Figures, hierarchies: Hierarchies, years: Years) -> Pair | None:
    units = [unit_named(name) for name in figures.columns]
    if "year" in units and not PER_YEAR.keys() & set(units):
        units = [
            named or _unit_of(*each)
            for named, each in zip(units, figures.columns.items(), strict=True)
        ]
    unit = next((each for each in PER_YEAR if each in units), None)
    if unit is None or units.count("year") != 1 or not len(figures):
        return None
    year, part = (list(figures.columns)[units.index(each)] for each in ("year", unit))
    totals = {h.name: {fold(h.labels.texts[n]) for n in h.parents} for h in hierarchies}
    of_years, of_parts = (
        [text for text in figures.columns[name].texts if fold(text) not in totals.get(name, ())]
        for name in (year, part)
    )
    fiscal = fiscal_years(year, of_years, Years(years.starts))
    numbers = [n for n, _ in fiscal or ()] or [
        int(t) * (len(t) == 4) for t in of_years if t.isdecimal()
    ]
    parts = {text: _number(text, unit) for text in of_parts}
    valid = len(numbers) == len(of_years) and all(YEARS[0] < n < YEARS[1] for n in numbers)
    if not (valid and numbers and parts and all(parts.values())) or (
        fiscal and (unit == "week" or "-" in next(iter(parts)))
    ):
        return None
    return Pair(year, part, unit, dict(zip(of_years, numbers, strict=True)), parts, bool(fiscal))


def _first_days(years: Array, parts: Array, unit: str, starts: int) -> Array:
    """The first day of each part of a year, or NaT for a week that its year lacks."""
    january = (years - 1970).astype("M8[Y]")
    if unit == "month":
        return (january.astype("M8[M]") + parts - 1 + 12 * (parts < starts)).astype("M8[D]")
    if unit == "quarter":
        return (january.astype("M8[M]") + 3 * (parts - 1) + starts - 1).astype("M8[D]")
    first = np.busday_offset(january.astype("M8[D]") + 3, 0, roll="backward", weekmask=unit)
    days = first + 7 * (parts - 1)
    return np.where(week_numbers(days, unit)[0] == years, days, np.datetime64("NaT"))


def _listed(figures: Figures, pair: Pair) -> tuple[Array, Array]:
    paths = choices([figures.columns[pair.year], figures.columns[pair.part]])[1]
    numbers = [
        (pair.years[y], pair.parts[p]) for y, p in paths if y in pair.years and p in pair.parts
    ]
    years, parts = np.unique(np.array(numbers, int).reshape(-1, 2), axis=0).T
    return years, parts


def _calendar(figures: Figures, pair: Pair, starts: int, totalled: bool) -> str | None:
    """The unit of the parts, if the table runs through its years with no season left out."""
    (years, parts), units = _listed(figures, pair), [pair.unit]
    if pair.unit == "week":
        units = (
            ["Sun"] if re.search("mmwr|epi|cdc", fold(pair.year + pair.part)) else ["Mon", "Sun"]
        )
    for unit in units if len(set(years)) > 1 else ():
        if np.isnat(days := np.sort(_first_days(years, parts, unit, starts))).any():
            continue
        long_years = ~np.isnat(_first_days(years, np.full(len(years), 53), unit, starts))
        if pair.unit == "week" and parts.max() < 53 and (long_years & (years < years.max())).any():
            continue  # its years have 52 weeks each, which no calendar's do
        all_year = len(set(parts)) >= PER_YEAR[pair.unit]
        unbroken = np.diff(days).max().astype(int) < 1.5 * 366 / PER_YEAR[pair.unit]
        if unbroken or (all_year and not totalled and (np.diff(np.unique(years)) == 1).any()):
            return unit
    return None


def _joined(
    figures: Figures, hierarchies: Hierarchies, pair: Pair, name: str, text_of: dict
) -> tuple[Figures, Hierarchies]:
    """The table and its hierarchies, with the pair of columns joined into one.

    `text_of` has the label of each pair of numbers. A total keeps its words.
    """

    def label(year: str, part: str) -> str:
        return text_of.get((pair.years.get(year), pair.parts.get(part)), f"{year} {part}".strip())

    both = pair.year, pair.part
    codes, paths = choices([figures.columns[each] for each in both])
    column = relabelled(
        figures.table, name, codes, pd.Index([label(*p) for p in paths], dtype=object)
    )
    columns = {
        name if n in both else n: column if n in both else c for n, c in figures.columns.items()
    }
    by_name, splits = {each.name: each for each in hierarchies}, []
    for side, (header, other) in enumerate((both, both[::-1]) if hierarchies else ()):
        texts = by_name[header].labels.texts
        for rule, beside in itertools.product(by_name[header].rules, by_name[other].labels.texts):
            total, added, less = (
                tuple(label(*(texts[n], beside)[:: 1 - 2 * side]) for n in each)
                for each in ((rule.parent,), rule.children, rule.less)
            )
            splits.append(Split(total[0], added, less, rule.partial, rule.guessed))
    by_name[name] = Hierarchy.of(name, Labels.of(column), splits[::-1], figures.table.name)
    return replace(figures, columns=columns), [by_name[n] for n in columns if hierarchies]


def _texts(figures: Figures, pair: Pair, starts: int | None) -> dict[tuple[int, int], str]:
    """Each period's label as a single column would spell it, for the calendar to read."""
    if pair.fiscal and starts is None:
        raise InputError(ask_for_start(figures, pair.year))
    forms = {"week": "{0}-W{1:02}", "month": "{0}-M{1:02}", "quarter": "{0}-Q{1}"}
    form = "{0}-{2:02} Q{1}" if pair.fiscal and pair.unit == "quarter" else forms[pair.unit]
    late = starts if starts and pair.fiscal and pair.unit == "month" else 1
    listed = zip(*(each.tolist() for each in _listed(figures, pair)), strict=True)
    return {(y, p): form.format(y + (p < late), p, (y + 1) % 100) for y, p in listed}


def ask_for_start(figures: Figures, name: str) -> str:
    return (
        f"{figures.table.name}: '{name}' holds fiscal years, such as "
        f"'{figures.columns[name].texts[0]}', and nothing says in which month they begin. Give its "
        "number as 'year_starts' (--year-starts 4 for April, or 1 for the calendar's years). "
        "Give a map instead if they follow no calendar."
    )


def join_years(
    relating: Relating, hierarchies: list[Hierarchies], as_mode: bool
) -> list[Hierarchies]:
    """Join the two columns in every table that has both, and return the new `hierarchies`.

    Those are by table of figures. Unless `as_mode`, the cells keep the columns as two modes.
    """
    tables, fine, starts = relating.everything, relating.fine, relating.years.starts
    trees = [*hierarchies, *[()] * len(relating.indicators)]
    pairs = [_pair(*each, relating.years) for each in zip(tables, trees, strict=True)]
    stated = {*relating.groups.values(), *(n for t in relating.map_tables for n in t.columns)}
    pairs = [None if pair and {pair.year, pair.part} & stated else pair for pair in pairs]
    holders = [n for n, pair in enumerate(pairs) if pair and (fine is None or n == 0)]
    holder = max(holders, key=lambda n: PER_YEAR[pairs[n].unit], default=None)  # type: ignore[union-attr]
    finest = None if holder is None else pairs[holder]
    kept = set(fine.columns) if fine else {finest.year, finest.part} if finest else set()
    others = (each for each, pair in zip(tables, pairs, strict=True) if not pair)
    if fine is None and any(holds_dates(c) for each in others for c in each.columns.values()):
        kept = set()
    dated = {}
    if finest and holder is not None and as_mode:
        alike = [n for n, pair in enumerate(pairs) if pair and pair[:3] == finest[:3]]
        if finest.fiscal and starts is None and fine is None:
            raise InputError(ask_for_start(tables[holder], finest.year))
        if finest.fiscal and starts is None:
            relating.notes.append(
                f"{tables[holder].table.name}: each '{finest.year}' stands apart from the next, as "
                "'year_starts' (--year-starts) does not say in which month they begin."
            )
        elif joined_mode := _as_mode(
            relating, [(tables[n], pairs[n], trees[n]) for n in alike], finest
        ):
            dated, kept = dict.fromkeys(alike, joined_mode), set()
    for index, pair in enumerate(pairs):
        if pair and (index in dated or not {pair.year, pair.part} & kept):
            name, texts = dated.get(index) or (pair.part, _texts(tables[index], pair, starts))
            tables[index], trees[index] = _joined(tables[index], trees[index], pair, name, texts)
    count = len(hierarchies)
    relating.fine = tables[0] if fine else None
    relating.coarse, relating.indicators = tables[bool(fine) : count], tables[count:]
    for mode in relating.parts:
        _group_by_parts(relating, mode)
    return trees[:count]


def _as_mode(
    relating: Relating, tables: list[tuple[Figures, Pair | None, Hierarchies]], pair: Pair
) -> tuple[str, dict[tuple[int, int], str]] | None:
    """The mode's name and the label of each pair of numbers, if the columns make one calendar."""
    starts, both = (relating.years.starts or 1) if pair.fiscal else 1, (pair.year, pair.part)
    totalled = any(h.rules for *_, trees in tables for h in trees if h.name in both)
    if (unit := _calendar(tables[0][0], pair, starts, totalled)) is None:
        return None
    listed = np.hstack(
        [_listed(figures, table_pair) for figures, table_pair, _ in tables if table_pair]
    )
    years = np.arange(listed[0].min(), listed[0].max() + 1)
    every = np.array(list(itertools.product(years, range(1, PER_YEAR[pair.unit] + 2)))).T
    every = every[:, every[1] <= max(PER_YEAR[pair.unit], listed[1].max())]
    days = _first_days(every[0], every[1], unit, starts)
    text_of = {
        (y, p): str(day) for y, p, day in zip(*every.tolist(), days, strict=True) if day == day
    }
    if not set(zip(*listed.tolist(), strict=True)) <= text_of.keys():
        return None
    if totalled and len(np.unique(listed, axis=1).T) < len(text_of):
        return None  # a year's total would count steps that have no label
    name = relating.free(f"{pair.unit} of {pair.year}" + ", by its start" * pair.fiscal)
    names = [n for each in relating.everything for n in each.columns if n not in relating.groups]
    order, figures = list(dict.fromkeys(names)), tables[0][0]
    relating.parts[name] = tuple(
        _part(figures.columns[n], numbers, kind, order.index(n), starts)
        for n, numbers, kind in ((pair.year, pair.years, "year"), (pair.part, pair.parts, unit))
    )
    if relating.fine and not relating.inputs.fill and len(set(listed[1])) >= PER_YEAR[pair.unit]:
        relating.added[name] = column_of(name, days[~np.isnat(days)].astype("M8[us]"))
    relating.notes.append(
        f"{figures.table.name}: '{pair.year}' and '{pair.part}' are one calendar."
    )
    return name, text_of


def _part(column: Column, numbers: dict[str, int], unit: str, place: int, starts: int) -> Part:
    rows = column.rows_with(numbers)
    column = column.where(rows, column.table.where(rows))
    labels = unite(column.name, [column])
    part_numbers, first = np.unique([numbers[text] for text in column.texts], return_index=True)
    return Part(
        column.name, unit, labels.values[labels.positions[0][first]], part_numbers, place, starts
    )


def _group_by_parts(relating: Relating, mode: str) -> None:
    """Group the joined mode by its year or its part, where a coarse table has that column."""
    year, part = parts = relating.parts[mode]
    yearly_tables = [each for each in relating.coarse if year.name in each.columns]
    texts = [text for each in yearly_tables for text in each.columns[year.name].texts]
    numbers = [*year.numbers, *(int(t[:4]) for t in texts if re.match(r"(19|20)\d\d", t))]
    every = itertools.product(range(min(numbers) - 1, max(numbers) + 2), range(1, 54))
    years, steps = np.array(
        [p for p in every if p[1] <= PER_YEAR.get(part.unit, max(52, *part.numbers))]
    ).T
    days = _first_days(years, steps, part.unit, part.year_starts)
    days = np.sort(days[~np.isnat(days)]).astype("M8[us]")
    columns = [*relating.columns(mode), *filter(None, [relating.added.get(mode)])]
    listed = [text[:10] for column in columns for text in column.texts]
    for each, labels, codes in spelt_parts(Mode(mode, days, parts=parts)):
        fiscal_totals = each is year and relating.years.plain  # the totals' years are fiscal
        if any(each.name in table.columns for table in relating.coarse) and not fiscal_totals:
            kept = np.isin(days.astype("M8[D]").astype(str), listed) | (each is year)
            relating.group(each.name, mode, days[kept], labels[codes[kept]])
