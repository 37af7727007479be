"""The modes: columns of labels, of which some are levels of one thing, as state and county are."""

import itertools
import math
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from mtc.tables.layout.labelling import (
    DATE_PARTS,
    choices,
    combined,
    date_part,
    depths,
    label_column,
    names_of,
    sheet_rows,
    trimmed,
)
from mtc.tables.layout.layout import Labelling
from mtc.tables.reading.dates import names_time
from mtc.tables.reading.kinds import YEAR
from mtc.tables.reading.table import Column, Table, header_key
from mtc.tables.totals.structure import says_total, suggests_total

Array = np.ndarray
Modes = dict[str, Labelling]
OWN_SHARE = 0.6  # of the inner labels that must lie in one outer label alone
# Codes of counties start again in each state, so only their headers show that they are nested.
COUNTY, STATE = re.compile(r"county|cty"), re.compile(r"state|^st( |$)")
ROUNDING = 0.01  # of a total, by which its parts may miss it
MOSTLY = 0.9
SUBTOTAL = r" [Tt]otal$"  # as a spreadsheet names one
NOTE_AFTER_YEAR = r"^(\d{4})\D.*"


def date_columns(table: Table) -> tuple[str, ...]:
    """The columns Year, Month and Day, if any. They are one date, lest 30 February be filled in."""
    wanted = (("year", "yr"), ("month", "mon"), ("day", "day of month"))
    names = tuple(filter(None, (table.find(*each) for each in wanted)))
    if len(names) < len(wanted) or not len(table):
        return ()
    parts = zip(names, DATE_PARTS, strict=True)
    valid = all(date_part(t, *ends) for n, ends in parts for t in table.coded(n).texts)
    return names if valid else ()


def plain_modes(table: Table, labels: Sequence[str], headings: Collection[str]) -> Modes:
    """A mode for each column, its labels tidied where a note or a heading is part of one."""
    modes = {name: Labelling((name,)) for name in labels}
    blanks = any("" in table.coded(name).texts for name in labels)
    for name in labels:
        column = table.coded(name)
        texts = column.texts
        years = (
            [match[1] for text in texts if (match := YEAR.fullmatch(text))]
            if name in headings
            else []
        )
        if years and len(set(years)) == len(years) and not set(years) <= set(texts):
            modes[name] = Labelling((name,), replace=((NOTE_AFTER_YEAR, r"\1"),))
        elif blanks and any(
            t.endswith("otal") and re.sub(SUBTOTAL, "", t) in set(texts) - {t} for t in texts[:1000]
        ):
            modes[name] = Labelling((name,), replace=((SUBTOTAL, ""),))
        elif (
            table.untyped
            and len(texts) < 5000
            and _repeats_under_headings(table, column, labels, headings)
        ):
            modes[name] = Labelling((name,), indented=True)
    return modes


def _repeats_under_headings(
    table: Table, column: Column, labels: Sequence[str], headings: Collection[str]
) -> bool:
    keys = combined([table.coded(name) for name in labels])
    if len(np.unique(depths(column.distinct.tolist()))) > 1:
        return len(set(column.texts)) < len(column.texts) or len(pd.unique(keys)) < len(keys)
    # One label that comes twice is a mistake. Several, each under different rows, are nested.
    if set(labels) - set(headings) != {column.name} or (sheet_rows(column) > 1).sum() < 2:
        return False
    named = label_column(table, column.name, Labelling((column.name,), indented=True))
    return bool((sheet_rows(named) == 1).all())


def level_columns(table: Table, labels: Sequence[str]) -> list[str]:
    """Columns such as `geographic_level`, which only say which others are blank or a total."""
    columns = {name: table.coded(name) for name in labels}
    level_names = []
    for name, column in columns.items():
        others = [
            c for n, c in columns.items() if n != name and n not in level_names and "" in c.texts
        ]
        if others and len(column.distinct) <= 2 * len(others) + 1 and "" not in column.texts:
            others += [
                c
                for n, c in columns.items()
                if n != name and c not in others and n not in level_names
            ]
            pattern = np.zeros(len(table), np.int64)
            for other in others[:30]:
                empty = [not text or suggests_total(text) for text in other.texts]
                pattern = 2 * pattern + np.array(empty)[other.codes]
            both = pattern * len(column.distinct) + column.codes
            if len(pd.unique(both)) == len(pd.unique(pattern)):
                level_names.append(name)
    return level_names


def nested(
    table: Table, values: Array, modes: Modes, kept: Collection[str], headings: Collection[str]
) -> Modes:
    """The modes with each outer column joined to its inner one, except those in `kept`."""
    modes = dict(modes)
    columns = {name: label_column(table, name, each).folded for name, each in modes.items()}
    order = sorted(columns, key=lambda name: -len(columns[name].distinct))
    stacked = [name for name in headings if name in modes]
    if len(stacked) > 1 and _is_tree(table, stacked):
        order = [name for name in order if name not in stacked]
        modes = {n: m for n, m in modes.items() if n not in stacked[:-1]}
        totals = {"", *(t for n in stacked[1:] for t in table.coded(n).texts if says_total(t))}
        modes[stacked[-1]] = Labelling(tuple(stacked), tuple(sorted(totals)))
        columns = {name: label_column(table, name, each).folded for name, each in modes.items()}
    for inner, outer in itertools.permutations(order, 2):
        if inner not in modes or outer not in modes or outer in kept or modes[outer].is_date:
            continue
        if (above := _words_above(table, values, columns, inner, outer)) is not None:
            old, new = modes[inner], modes[outer]
            words = dict.fromkeys([*old.above, *new.above, *above])
            replace = old.replace + new.replace
            joined = Labelling((*new.columns, *old.columns), tuple(words), replace=replace)
            column = label_column(table, inner, joined)
            if old.indented and len(pd.unique(combined([column, columns[inner]]))) > len(
                column.distinct
            ):
                joined = joined._replace(indented=True)  # only that tells some labels apart
                column = label_column(table, inner, joined)
            modes[inner], columns[inner] = joined, column
            del modes[outer]
            del columns[outer]
    return modes


def _is_tree(table: Table, headings: Sequence[str]) -> bool:
    """Whether the header rows, but for their totals, fail to cross each other."""
    paths = choices([table.coded(name) for name in headings])[1]
    paths = [path for path in paths if not any(map(says_total, path))]
    crossed = math.prod(len(set(level)) for level in zip(*paths, strict=True))
    return bool(paths) and (len(paths) < OWN_SHARE * crossed or any("" in path for path in paths))


def _words_above(
    table: Table, values: Array, columns: dict[str, Column], inner_name: str, outer_name: str
) -> list[str] | None:
    """The inner labels that stand for the outer level, if the others are nested in the outer."""
    inner, outer = columns[inner_name], columns[outer_name]
    contexts = [each for name, each in columns.items() if name not in (inner_name, outer_name)]
    others = float(np.prod([len(each.distinct) for each in contexts], dtype=float))
    size, rows = len(outer.distinct), table.rows_in_all or len(table)
    county_in_state = bool(
        COUNTY.search(header_key(inner_name)) and STATE.search(header_key(outer_name))
    )
    crossed = rows > len(inner.distinct) * others * 2 + size * others
    if size < 2 or len(inner.distinct) < 3 or (crossed and not county_in_state):
        return None
    pairs = pd.unique(inner.codes.astype(np.int64) * size + outer.codes)
    is_outer_part = ~np.array([suggests_total(text) for text in outer.texts])
    spread = np.bincount(pairs[is_outer_part[pairs % size]] // size, minlength=len(inner.distinct))
    county_in_state &= bool((spread < is_outer_part.sum()).any())
    if (spread == 1).sum() < 2 and not county_in_state:
        return None
    is_total = np.array([not text or says_total(text) for text in inner.texts])
    overall = np.bincount(pairs[~is_outer_part[pairs % size]] // size, minlength=len(is_total)) > 0
    if (overall & (spread > 0) & ~is_total).sum() > len(is_total) / 2:
        return None  # each inner label has a total over the outer ones, so the two are crossed
    everywhere = spread >= max(is_outer_part.sum(), 2)
    alone = not is_total.any() and everywhere.sum() == 1 and (spread[~everywhere] <= 1).all()
    if alone and _adds_up(values, [outer, *contexts], everywhere[inner.codes]):
        is_total = everywhere  # a word for total that we do not know
    words = [text for text, mark in zip(inner.texts, is_total, strict=True) if mark]
    if county_in_state:
        return words
    outer_counts = spread[~is_total & (spread > 0)]
    if len(np.unique(pairs[~is_total[pairs // size]] % size)) < 2:
        return None  # one outer label alone is split, as when a total is by county and others not
    if is_outer_part.sum() < 2 or (outer_counts == 1).mean() < OWN_SHARE or len(inner.distinct) < 4:
        return None
    if names_time(inner_name) and names_time(outer_name) and (outer_counts > 1).any():
        return None  # months, of which the last year has only some
    if (spread[is_total] > 1).any():  # totals of several outer labels
        return words
    # In a thin sample of a crossed table labels also meet seldom, but few of its rows are there.
    filled = rows >= OWN_SHARE * len(pairs) * others and len(outer_counts) > is_outer_part.sum()
    return words if filled and (is_total.any() or np.isnan(values).any() or others > 1) else None


def _adds_up(values: Array, contexts: Sequence[Column], total: Array) -> bool:
    """Whether the rows `total` may be sums of the others, and not a county that every state has."""
    signed, keys = pd.Series(np.where(total, 1, -1) * values), combined(contexts)
    totals = signed.where(total).groupby(keys).sum(min_count=1)
    gaps = (signed.groupby(keys).sum() / totals)[totals > 0]
    complete = signed.notna().groupby(keys).all()[totals > 0]
    fitting = (gaps >= -ROUNDING) & ((gaps <= ROUNDING) | ~complete)
    return bool(fitting.mean() >= MOSTLY)


def stated_pairs(table: Table, name: str, labelling: Labelling) -> list[tuple[str, str]]:
    """Each label of a mode of several levels, with the nearest listed label above it."""
    if len(labelling.columns) < 2 or labelling.is_date:
        return []
    levels = [
        label_column(table, name, Labelling((n,), replace=labelling.replace))
        for n in labelling.columns
    ]
    if labelling.indented:
        levels[-1] = label_column(table, name, Labelling(labelling.columns[-1:], indented=True))
    paths = list(dict.fromkeys(trimmed(path, labelling.above) for path in choices(levels)[1]))
    names = dict(zip(paths, names_of(paths), strict=True))
    above = (
        (path, next((path[:n] for n in range(len(path) - 1, -1, -1) if path[:n] in names), None))
        for path in paths
    )
    return [(names[path], names[parent]) for path, parent in above if parent is not None]
