"""Columns that are levels of one thing, such as state and county, made into one."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mtc.tables.facts import Facts
from mtc.tables.reading.dates import names_time
from mtc.tables.reading.table import Column, header_key
from mtc.tables.totals.structure import depths, rows_above, says_total, suggests_total

TOTAL = "Total"
OWN_SHARE = 0.6  # of the inner labels that must lie in one outer label alone
# Codes of counties start again in each state, so only their headers show that they are nested.
COUNTY, STATE = re.compile(r"county|cty"), re.compile(r"state|^st( |$)")
ROUNDING = 0.01  # of a total, by which its parts may miss it
MOSTLY = 0.9
# mode -> each parent's label, with the column that it came from and its children's labels
Stated = dict[str, dict[str, tuple[str, list[str]]]]


def texts_by_row(column: Column) -> np.ndarray:
    return np.array(column.texts, object)[column.codes]


def with_totals_spelt_out(facts: Facts) -> Facts:
    """In a row that says Total once, a blank label is a total too. "Ash Total" is then Ash."""
    blank = {n: c for n, c in facts.columns.items() if "" in c.texts}
    if not blank:
        return facts
    gaps = np.any([texts_by_row(column) == "" for column in blank.values()], axis=0)
    said = np.zeros(len(facts), bool)
    for name, column in facts.columns.items():
        stems = [text.removesuffix(" Total").removesuffix(" total") for text in column.texts]
        known = set(column.texts)
        cut = np.array([s != t and s in known for s, t in zip(stems, column.texts, strict=True)])
        cut = cut[column.codes] & gaps
        said |= cut | np.array(list(map(says_total, column.texts)))[column.codes]
        if cut.any():
            facts = facts.relabelled(
                name, np.where(cut, np.array(stems, object)[column.codes], texts_by_row(column))
            )
    for name in blank:
        column = facts.columns[name]
        cells = column.distinct.to_numpy(object)[column.codes]
        if (own := said & (texts_by_row(column) == "")).any():
            word = next(filter(says_total, column.texts), TOTAL)
            facts = facts.relabelled(name, np.where(own, word, cells))
    return facts


def with_paths(facts: Facts) -> Facts:
    """An indented label that stands under several parents, as "Other" may, is named by each."""
    for name, column in facts.columns.items():
        if len(np.unique(depth := depths(column.distinct.tolist()))) < 2:
            continue
        if not facts.table.frame.duplicated(list(facts.columns)).any() and len(
            set(column.texts)
        ) == len(depth):
            continue
        texts, above = texts_by_row(column), rows_above(depth[column.codes])
        parents = np.where(above < 0, "", texts[above])
        several = pd.Series(parents).groupby(texts).transform("nunique").to_numpy() > 1
        cells = column.distinct.to_numpy(object)[column.codes].astype(str).astype(object)
        cells = np.array([cell.rstrip() for cell in cells], object)
        facts = facts.relabelled(
            name, np.where(several & (above >= 0), cells + " (" + parents + ")", cells)
        )
    return facts


def merge_nested(facts: Facts, kept: set[str], notes: list[str]) -> tuple[Facts, Stated]:
    """The outer column goes. A row that totals its inner labels takes the outer one for its own.

    Columns in `kept` stay, as other tables have them for modes, or a map has their hierarchy.
    """
    stated: Stated = {}
    order = sorted(facts.columns, key=lambda name: -len(facts.columns[name].distinct))
    for inner, outer in itertools.permutations(order, 2):
        if inner in facts.columns and outer in facts.columns and outer not in kept:
            marks = _total_marks(facts, facts.columns[inner], facts.columns[outer])
            if marks is not None:
                facts = _merged(facts, inner, outer, marks, stated.setdefault(inner, {}))
                notes.append(
                    f"{facts.table.name}: '{inner}' lies within '{outer}', so they are one mode."
                )
    return facts, stated


def _total_marks(facts: Facts, inner: Column, outer: Column) -> np.ndarray | None:
    """Which inner labels stand for a total, if the others are nested in the outer ones."""
    size, rows = len(outer.distinct), facts.table.rows_in_all or len(facts)
    plain = bool(COUNTY.search(header_key(inner.name)) and STATE.search(header_key(outer.name)))
    crossed = rows > len(inner.distinct) * _others(facts, inner, outer) * 2
    if size < 2 or len(inner.distinct) < 4 or (crossed and not plain):
        return None
    pairs = pd.unique(inner.codes.astype(np.int64) * size + outer.codes)
    real = ~np.array([suggests_total(text) for text in outer.texts])
    spread = np.bincount(pairs[real[pairs % size]] // size, minlength=len(inner.distinct))
    plain &= bool((spread < real.sum()).any())
    if (spread == 1).sum() < 2 and not plain:
        return None
    marks = np.array([says_total(text) or not text for text in inner.texts])
    everywhere = spread >= max(real.sum(), 2)
    alone = not marks.any() and everywhere.sum() == 1 and (spread[~everywhere] <= 1).all()
    if alone and _adds_up(facts, inner, everywhere[inner.codes]):
        marks = everywhere  # a word for total that we do not know
    if plain:
        return marks
    own = spread[~marks & (spread > 0)]
    if real.sum() < 2 or len(own) <= real.sum() or (own == 1).mean() < OWN_SHARE:
        return None
    if names_time(inner.name) and names_time(outer.name) and (own > 1).any():
        return None  # months, of which the last year has only some
    # In a thin sample of a crossed table labels also meet seldom, but few of its rows are there.
    filled = rows >= OWN_SHARE * len(pairs) * _others(facts, inner, outer)
    listed = marks.any() or np.isnan(facts.values).any() or _others(facts, inner, outer) > 1
    return marks if filled and listed else None


def _adds_up(facts: Facts, inner: Column, total: np.ndarray) -> bool:
    """Whether the rows `total` may be sums over `inner`, and not a county that every state has."""
    signed = pd.Series(np.where(total, 1, -1) * facts.values)
    contexts = [column.codes for column in facts.columns.values() if column is not inner]
    own = signed.where(total).groupby(contexts).sum(min_count=1)
    gaps = (signed.groupby(contexts).sum() / own)[own > 0]
    complete = signed.notna().groupby(contexts).all()[own > 0]
    fitting = (gaps >= -ROUNDING) & ((gaps <= ROUNDING) | ~complete)
    return bool(fitting.mean() >= MOSTLY)


def _others(facts: Facts, *pair: Column) -> float:
    return float(
        np.prod([len(c.distinct) for c in facts.columns.values() if c not in pair], dtype=float)
    )


def _merged(
    facts: Facts,
    inner: str,
    outer: str,
    marks: np.ndarray,
    parents: dict[str, tuple[str, list[str]]],
) -> Facts:
    labels, groups = (texts_by_row(facts.columns[name]) for name in (inner, outer))
    totals = marks[facts.columns[inner].codes]
    overall = np.array([suggests_total(text) for text in facts.columns[outer].texts])[
        facts.columns[outer].codes
    ]
    own = ~totals & ~overall
    shared = pd.Series(groups[own]).groupby(labels[own]).transform("nunique").to_numpy() > 1
    labels[np.flatnonzero(own)[shared]] += ", " + groups[own][shared]
    clash = np.isin(groups, list(set(groups) & set(labels[own])))
    names = np.where(clash, groups + " (total)", groups)
    labels = np.where(totals, np.where(overall, TOTAL, names), labels)
    below = {child for _, children in parents.values() for child in children}
    listed = set(labels[totals])
    for child, parent in dict.fromkeys(zip(labels[own], names[own], strict=True)):
        if parent in listed and child not in below:
            parents.setdefault(parent, (outer, []))[1].append(child)
    describing = {name: each for name, each in facts.describing.items() if name != outer}
    describing[inner] = [] if totals.any() or shared.any() else [*describing.get(inner, []), outer]
    cells = facts.columns[inner].distinct.to_numpy(object)[facts.columns[inner].codes]
    labels = np.where(labels == texts_by_row(facts.columns[inner]), cells, labels)
    return replace(facts.relabelled(inner, labels).renamed(outer, None), describing=describing)
