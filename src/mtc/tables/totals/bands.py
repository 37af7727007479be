"""Bands such as ages, where 0-14 is made of 0-4 and 5-14, and others overlap those."""

import math
import re
from collections.abc import Mapping, Sequence

from mtc.tables.reading.table import fold

Span = tuple[float, float]  # from the first whole number to the one after the last
_YEARS = r"(?: ?(?:years?|yrs?)(?: old)?)?"
BAND = re.compile(
    rf"(?:aged? |ages |y_?)?(?:(?:under|less than|lt|<) ?(?P<below>\d+){_YEARS}"
    rf"|(?:ge|>=|≥) ?(?P<least>\d+){_YEARS}"
    rf"|(?P<from>\d+){_YEARS} ?(?:\+|(?:and|or) (?:over|older|more|above)){_YEARS}"
    rf"|(?P<first>\d+)(?: ?(?:-|–|to) ?(?P<last>\d+))?{_YEARS})"
)
MOST_BANDS = 300  # single years of age and their groups; a longer column holds codes


def spans_of(texts: Sequence[str]) -> dict[int, Span]:
    """Of the labels that are bands, if most are."""
    spans: dict[int, Span] = {}
    for label, text in enumerate(texts if len(texts) <= MOST_BANDS else ()):
        if found := BAND.fullmatch(fold(text)):
            start = int(found["least"] or found["from"] or found["first"] or 0)
            last = found["last"] or found["first"]
            spans[label] = start, int(last) + 1 if last else float(found["below"] or math.inf)
    spans = {label: span for label, span in spans.items() if span[0] < span[1]}
    return spans if 2 * len(spans) > len(texts) else {}


def tiling(whole: Span, spans: Mapping[int, Span], wanted: Sequence[int] = ()) -> list[int]:
    """Bands that fill `whole` without overlap: with the most of `wanted`, and then the fewest."""
    best: dict[float, list[int]] = {whole[0]: []}  # by how far they reach

    def cost(labels: list[int]) -> tuple[int, int]:
        return -sum(label in wanted for label in labels), len(labels)

    for label, (start, end) in sorted(spans.items(), key=lambda each: each[1]):
        if start in best and (start, end) != whole:
            longer = [*best[start], label]
            best[end] = min(best.get(end, longer), longer, key=cost)
    return sorted(best.get(whole[1], []))
