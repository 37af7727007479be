"""Totals that the labels themselves suggest: by words, indentation or codes."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from mtc.tables.reading.table import fold

Family = dict[int, list[int]]  # parent -> children, in the order of the file
_TOTAL = (
    r"(?:grand |sub-?)?totals?|overall|(?:ins)?gesamt|zusammen|summe|totale|totaal|totalt|ensemble"
    r"|yhteensä|i alt|razem|ogółem|celkem|összesen|ukupno|toplam|всего|итого"
    r"|合计|总计|總計|合計|総数|全体|전체|합계"
)
_FOOTNOTE = r" ?(?:\[\w{1,3}\]|[*†‡]+|\d/)"
PLAIN_TOTAL = re.compile(rf"(?:{_TOTAL}|sum|all|both|both sexes)[:.]?(?:{_FOOTNOTE})?")
LIKELY_TOTAL = re.compile(
    rf"|{PLAIN_TOTAL.pattern}|_?t|tot|persons|alle|tous|toutes|todos|todas|ambos sexos|tutti"
    r"|(?:all|both) (?!other).+"
    rf"|(?:.+[ ,(-])?(?:{_TOTAL})\)?(?:[ ,:].+)?"
)
SUBTOTAL = re.compile(rf"(?:.+[ ,(-])?(?:{_TOTAL})\)?(?:[ ,:].+)?")
INDENT = re.compile(r"[\s.·]*")
CODE = re.compile(r"[A-Za-z0-9][\w./-]*|-+")
SPAN = re.compile(r"(\d+)-(\d+)")  # as 31-33 in NAICS
MOST_SPAN = 9
PERIOD = re.compile(
    r"(?P<year>(?:19|20)\d\d)(?:[- ]?q(?P<quarter>[1-4])|(?:[- ]?m|-)(?P<month>0[1-9]|1[0-2]))?"
)
MOST_PERIODS = 5000  # more labels than centuries have months
OF_WHICH = re.compile(r"(?:of which|darunter|dont|di cui|waarvan|de los cuales|w tym)\b", re.I)
SHORT_SPANS = {"32": "31", "33": "31", "45": "44", "49": "48"}  # the Census Bureau writes 31----


def says_total(text: str) -> bool:
    return bool(PLAIN_TOTAL.fullmatch(fold(text)))


def suggests_total(text: str) -> bool:
    return bool(LIKELY_TOTAL.fullmatch(fold(text)))


def family_of(pairs: Iterable[tuple[int, int]]) -> Family:
    """From pairs of child and parent."""
    family: Family = defaultdict(list)
    for child, parent in sorted(set(pairs)):
        if parent >= 0 and child != parent:
            family[parent].append(child)
    return dict(family)


def depths(cells: Sequence[object]) -> np.ndarray:
    found = (INDENT.match(cell) if isinstance(cell, str) else None for cell in cells)
    return np.array([len(each[0].expandtabs(4)) if each else 0 for each in found])


def rows_above(depth: np.ndarray) -> np.ndarray:
    """For each row, the nearest one before it that is indented less, or -1."""
    above, rows = np.full(len(depth), -1), np.arange(len(depth))
    for level in np.unique(depth)[1:]:
        own = depth == level
        above[own] = np.maximum.accumulate(np.where(depth < level, rows, -1))[own]
    return above


def by_indentation(labels: np.ndarray, depth: np.ndarray) -> Family:
    """Both are by row. A label goes under the one that it most often stands under."""
    above = rows_above(depth)
    pairs, counts = np.unique(
        np.column_stack([labels, np.where(above < 0, -1, labels[above])]),
        axis=0,
        return_counts=True,
    )
    return family_of(dict(pairs[np.argsort(counts, kind="stable")].tolist()).items())


def by_prefix(codes: Sequence[str], padding: str) -> Family:
    """113 is above 1131. With `padding`, so is 11300 or 113--, and ----- is above all."""
    if len({len(code.rstrip(padding)) for code in codes}) < 2:
        return {}
    if not all(CODE.fullmatch(code) or suggests_total(code) for code in codes):
        return {}
    stems: dict[str, int] = {}
    for label, code in enumerate(codes):
        span = "-" in code and SPAN.fullmatch(code)
        if span and len(span[1]) == len(span[2]) and 0 < int(span[2]) - int(span[1]) <= MOST_SPAN:
            numbers = range(int(span[1]), int(span[2]) + 1)
            stems |= {str(number).zfill(len(span[1])): label for number in numbers}
        else:
            stems.setdefault(code.rstrip(padding), label)
    if "" in stems and len(codes[stems[""]]) < 2:  # a lone 0 or dash is a label like any other
        del stems[""]
    stems = {rest: stems[first] for rest, first in SHORT_SPANS.items() if first in stems} | stems
    pairs = []
    for label, code in enumerate(codes):
        stem = code.rstrip(padding)
        if "-" in code and SPAN.fullmatch(code):
            stem = stem.partition("-")[0]
        for length in range(len(stem) - 1, -1, -1):
            if (parent := stems.get(stem[:length])) is not None:
                pairs.append((label, parent))
                break
    return family_of(pairs)


def by_calendar(texts: Sequence[str]) -> Family:
    """2023 is above 2023-Q1, and that above 2023-01 to 2023-03."""
    spans = {}
    for label, text in enumerate(texts if len(texts) <= MOST_PERIODS else ()):
        if found := PERIOD.fullmatch(fold(text)):
            length = 1 if found["month"] else 3 if found["quarter"] else 12
            number = int(found["month"] or found["quarter"] or 1)
            spans[int(found["year"]), length, number - 1] = label
    pairs = []
    for (year, length, index), label in spans.items():
        above = (spans.get((year, n, index * length // n)) for n in (3, 12) if n > length)
        pairs.append((label, next((each for each in above if each is not None), -1)))
    return family_of(pairs)


def by_group(groups: np.ndarray, sizes: np.ndarray) -> Family:
    """The largest label of each group, as a state is among the counties that carry its name."""
    order = np.argsort(sizes, kind="stable")
    largest = dict(zip(groups[order].tolist(), order.tolist(), strict=True))
    return family_of((label, largest[group]) for label, group in enumerate(groups.tolist()))


def by_subtotal_words(texts: Sequence[str]) -> list[Family]:
    """Labels such as "North, total", read as standing above their parts and as standing below."""
    if not re.search(_TOTAL, fold(" ".join(texts))):
        return []
    marks = [bool(SUBTOTAL.fullmatch(fold(text))) for text in texts]
    families = []
    for order in (range(len(texts)), reversed(range(len(texts)))) if sum(marks) > 1 else ():
        parent, pairs = -1, []
        for label in order:
            parent = label if marks[label] else parent
            pairs.append((label, parent))
        families.append(family_of(pairs))
    return families
