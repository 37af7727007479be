"""Totals that the labels themselves suggest: by words, indentation or codes."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from mtc.tables.layout.labelling import rows_above
from mtc.tables.reading.periods import span_of
from mtc.tables.reading.table import fold

Family = dict[int, list[int]]  # parent -> children, in the order of the file
_TOTAL = (
    r"(?:grand |sub-?)?totals?|overall|(?:ins)?gesamt|zusammen|summe|totale|totaal|totalt|ensemble"
    r"|yhteensä|i alt|razem|ogółem|celkem|összesen|ukupno|toplam|всего|итого"
    r"|合计|总计|總計|合計|総数|全体|전체|합계"
)
_FOOTNOTE = r" ?(?:\[\w{1,3}\]|[*†‡]+|\d/)"
PLAIN_TOTAL = re.compile(rf"(?:{_TOTAL}|sum|all|both|both sexes|<aggregated>)[:.]?(?:{_FOOTNOTE})?")
LIKELY_TOTAL = re.compile(
    rf"|{PLAIN_TOTAL.pattern}|_?t|tot|persons|(?:tous|toutes|todos|todas|tutti|alle)(?: .+)?"
    r"|ambos sexos|(?:all|both) (?!other).+"
    rf"|(?:.+[ ,(-])?(?:{_TOTAL})\)?(?:[ ,:].+)?"
)
SUBTOTAL = re.compile(rf"(?:.+[ ,(-])?(?:{_TOTAL})\)?(?:[ ,:].+)?")
CODE = re.compile(r"[A-Za-z0-9][\w./-]*|-+")
SPAN = re.compile(r"(\d+)-(\d+)")  # as 31-33 in NAICS
MOST_SPAN = 9
SHORTEST_STEM = 4  # digits: a shorter number often begins a longer one by chance
RARE = 0.25  # of a tier's labels: if more have labels below them, those are a tier too
MOST_PERIODS = 5000  # more labels than centuries have months
OF_WHICH = re.compile(
    r"\W*(?:of which|darunter|dar\.|dont|di cui|waarvan|de los cuales|w tym|varav|heraf)\b", re.I
)
STATES_TOTAL = re.compile(rf"(?:all|both) |_t$|.*\b(?:{_TOTAL})\b")  # unlike T, or Persons
CODE_IN_NAME = (
    re.compile(r"^([A-Z]*\d[\w.]*|[A-Z]{1,3})(?: - |: | (?=\D))"),
    re.compile(r"[\[(]([\w.-]+)[\])]$"),
)
CODE_RANGE = re.compile(r"([A-Z]*\d*)([-_])([A-Z]*\d*)")  # as I551-I553, B-E and Q862_Q863
ACCOUNTING = re.compile(r"(less|plus|equals):")
FILLERS = {"all", "both", "and", "the", "of", "in"}
SHORT_SPANS = {"32": "31", "33": "31", "45": "44", "49": "48"}  # the Census Bureau writes 31----


def says_total(text: str) -> bool:
    text = fold(text)
    return bool(PLAIN_TOTAL.fullmatch(text if text.isascii() else text.replace(" ", "")))


def suggests_total(text: str) -> bool:
    return (
        bool(LIKELY_TOTAL.fullmatch(fold(text).replace("_total", " total")))
        or not text.isascii()
        and says_total(text)
    )


def family_of(pairs: Iterable[tuple[int, int]]) -> Family:
    """The family that pairs of child and parent make."""
    family: Family = defaultdict(list)
    for child, parent in sorted(set(pairs)):
        if parent >= 0 and child != parent:
            family[parent].append(child)
    return dict(family)


def by_indentation(labels: np.ndarray, depth: np.ndarray) -> Family:
    """Each label under the one that it most often stands under. Both arguments are by row."""
    above = rows_above(depth)
    pairs, counts = np.unique(
        np.column_stack([labels, np.where(above < 0, -1, labels[above])]),
        axis=0,
        return_counts=True,
    )
    return family_of(dict(pairs[np.argsort(counts, kind="stable")].tolist()).items())


def codes_in(texts: Sequence[str]) -> list[str]:
    """The code that begins or ends most labels, as in "BE1 - Brussels" or "Mining [21]"."""
    for form in CODE_IN_NAME if len(texts) <= MOST_PERIODS else ():
        matches = [form.search(text) for text in texts]
        if sum(map(bool, matches)) > 0.8 * len(texts):
            return [match[1] if match else text for match, text in zip(matches, texts, strict=True)]
    return list(texts)


def by_prefix(codes: Sequence[str], padding: str, barren: Collection[int] = ()) -> Family:
    """113 is above 1131. With `padding`, so is 11300 or 113--, and ----- is above all.

    `barren` labels are above none.
    """
    if len({len(code.rstrip(padding)) for code in codes}) < 2:
        return {}
    if not all(CODE.fullmatch(code) or suggests_total(code) for code in codes):
        return {}
    stems: dict[str, int] = {}
    for label, code in enumerate(codes):
        if label in barren:
            continue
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


def by_rare_suffix(codes: Sequence[str]) -> Family:
    """The longest codes, where only a few labels have any: a city, 04210003, in its district,
    04210, or else in 04200 or 04000."""
    digits = {code: label for label, code in enumerate(codes) if code.isdecimal()}
    *_, usual, longest = [0, 0, *sorted(set(map(len, digits)))]
    if usual < SHORTEST_STEM or longest < usual + 2:
        return {}
    pairs = []
    for code in (each for each in digits if len(each) == longest):
        stems = (s for n in range(usual, 1, -1) for s in (code[:n].ljust(usual, "0"), code[:n]))
        if (stem := next((each for each in stems if each in digits), None)) is None:
            return {}
        pairs.append((digits[code], digits[stem]))
    family = family_of(pairs)
    return family if len(family) <= RARE * sum(len(code) == usual for code in digits) else {}


def by_calendar(texts: Sequence[str]) -> Family:
    """2023 is above 2023-Q1, and that above 2023-01 to 2023-03."""
    few = texts if len(texts) <= MOST_PERIODS else ()
    dated = few if len({re.sub(r"\d", "0", text) for text in few}) > 1 else ()
    spans = {span: label for label, text in enumerate(dated) if (span := span_of(text))}
    pairs = []
    for (start, length), label in spans.items():
        above = (spans.get((start // n * n, n)) for n in (3, 6, 12) if n > length)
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


def by_code_ranges(texts: Sequence[str]) -> Family:
    """I551-I553 is above the codes from I551 to I553, and Q862_Q863 above those two."""
    codes, family = codes_in(texts), {}
    ends: dict[int, tuple[str, str]] = {}
    for label, code in enumerate(codes if len(codes) <= MOST_PERIODS else ()):
        match = CODE_RANGE.fullmatch(code)
        if match and len(match[1]) == len(match[3]) > 0 and match[1] < match[3]:
            ends[label] = match[1], match[3]
    for label, (first, last) in ends.items():
        spans = {n: ends.get(n, (code, code)) for n, code in enumerate(codes) if n != label}
        inside = [
            n for n, (a, b) in spans.items() if len(a) == len(first) and first <= a and b <= last
        ]
        if len(inside) > 1:
            family[label] = inside
    return family


def by_shared_words(
    texts: Sequence[str], labels: Iterable[int], tops: Iterable[int] | None = None
) -> Family:
    """Capital is above Capital East, and "All beds" above "Urgent beds"."""
    words = {n: set(re.findall(r"\w+", fold(texts[n]))) for n in labels}
    family = {}
    for parent in words if tops is None else tops:
        stem = {word for word in words[parent] - FILLERS if not says_total(word)}
        if children := [n for n in words if n != parent and stem and stem <= words[n]]:
            family[parent] = children
    return family


def of_which(texts: Sequence[str]) -> Family:
    """Each label that begins "of which", under the nearest one before it that does not."""
    pairs, parent = [], -1
    for label, text in enumerate(texts if len(texts) <= MOST_PERIODS else ()):
        if OF_WHICH.match(text):
            pairs.append((label, parent))
        else:
            parent = label
    return family_of(pairs)


def by_accounting(
    texts: Sequence[str], head: int, lines: Sequence[int]
) -> tuple[list[tuple[int | None, list[int], list[int]]], list[int]]:
    """Chains of "Less:", "Plus:" and "Equals:" below a head: what each comes to, if it says, and
    what it adds and takes off. Also the lines that are in no chain."""
    chains: list[tuple[int | None, list[int], list[int]]] = []
    plus, less, others = [head], list[int](), list[int]()
    for line in lines:
        word = match[1] if (match := ACCOUNTING.match(fold(texts[line]))) else ""
        if word == "equals":
            chains.append((line, plus, less))
            plus, less = [line], []
        else:
            {"plus": plus, "less": less, "": others}[word].append(line)
    return chains + [(None, plus, less)] * (len(plus) + len(less) > 1), others
