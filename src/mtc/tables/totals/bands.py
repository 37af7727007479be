"""Bands such as ages, where 0-14 is made of 0-4 and 5-14, and others overlap those."""

import math
import re
from collections.abc import Mapping, Sequence

from mtc.tables.reading.table import fold

Span = tuple[float, float]  # from the first whole number to the one after the last
_YEARS = r"(?: ?(?:years?|yrs?)(?: old)?)?"
BAND = re.compile(
    rf"(?:aged? ?|ages |y ?)?(?:(?:under|less than|below|lt|<) ?(?P<below>\d+){_YEARS}"
    rf"|(?:up to|le|<=|≤) ?(?P<most>\d+){_YEARS}"
    rf"|(?P<until>\d+){_YEARS} (?:and|or) (?:under|younger|less|fewer|below)"
    rf"|(?:ge|>=|≥) ?(?P<least>\d+){_YEARS}"
    rf"|(?:over|more than|above|gt|>) ?(?P<above>\d+){_YEARS}"
    rf"|(?P<from>\d+){_YEARS} ?(?:\+|plus|(?:and|or) (?:over|older|more|above|up|upwards)){_YEARS}"
    rf"|(?P<first>\d+)(?: ?(?:-|–|_|to) ?(?P<last>\d+))?{_YEARS})"
)
BRACKETS = re.compile(r"([\[(])(\d+), ?(\d+|inf)([\])])")  # as R and pandas cut a number
MONEY = re.compile(r"[$£€]|,(?=\d{3}\b)")
# Steps of time are no such unit, as tables mix them: 0-11 months, 1-4 years.
UNIT = re.compile(r"[\d+a-z] (?!(?:year|yr|month|week|day)s?$)([a-z]*[a-rt-z])s?$")
SPACERS = re.compile(r"(?<!\d)_|_(?!\d)")  # as in age_18_plus
MOST_BANDS = 300  # single years of age and their groups; a longer column holds codes


def unit_of(texts: Sequence[str]) -> str:
    """The word in which all the labels that have numbers end, as in 1-9 employees, if any."""
    endings = (UNIT.search(fold(text)) for text in texts if re.search(r"\d", text))
    units = {match[1] if match else "" for match in endings}
    wide = any(re.search(r"\d ?(-|–|to|\+)", text) for text in texts)  # unlike 1 North, 2 North
    return units.pop() if len(units) == 1 and wide else ""


def spans_of(texts: Sequence[str]) -> dict[int, Span]:
    """The span of each label that is a band. Empty unless most labels are."""
    spans: dict[int, Span] = {}
    few = texts if len(texts) <= MOST_BANDS else ()
    unit = re.compile(rf" {unit_of(few) or '$^'}s?$")
    for label, text in enumerate(few):
        text = MONEY.sub("", SPACERS.sub(" ", spelt := fold(text)))
        if match := BRACKETS.fullmatch(spelt):
            spans[label] = int(match[2]) + (match[1] == "("), float(match[3]) + (match[4] == "]")
        elif match := BAND.fullmatch(text) or BAND.fullmatch(unit.sub("", text)):
            start = int(match["least"] or match["from"] or match["first"] or 0)
            start = int(match["above"]) + 1 if match["above"] else start
            last = match["last"] or match["first"] or match["most"] or match["until"]
            spans[label] = start, int(last) + 1 if last else float(match["below"] or math.inf)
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
