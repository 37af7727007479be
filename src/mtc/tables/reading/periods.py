"""Labels of time as stretches of the calendar. A reading names the period that each day is in."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtc.forecast.timeline import MARK
from mtc.tables.reading.calendar import week_numbers
from mtc.tables.reading.languages import (
    MONTHS,
    YEAR,
    english_month,
    month_named,
    months_named,
    quarter_named,
)
from mtc.tables.reading.table import fold

Array = np.ndarray
Numbering = Callable[[Array], tuple[Array, Array]]  # days -> years, and parts of those
YEARS = (1800, 2200)
USUAL_START = 7  # only to see whether fiscal years meet other dates. If they do, the user is asked
MONTH_DAYS = 30.44
UNITS = {"week": 7, "month": MONTH_DAYS, "quarter": 3 * MONTH_DAYS, "year": 12 * MONTH_DAYS}
SHORT_UNITS = {
    "wk": "week", "yyyyww": "week", "mo": "month", "mth": "month", "yyyymm": "month",
    "qtr": "quarter", "yyyy": "year",
}  # fmt: skip
YEAR_WORDS = re.compile(r"(^|[\W_])(yr|fy|sfy|jahr|année|annee|año|ann?o|jaar|år|vuosi)([\W_]|$)")
FISCAL_HEADER = re.compile(r"fiscal|financial|academic|school|tax|crop|(^|[\W_])s?fy([\W_]|$)")
FISCAL = re.compile(
    r"(?P<mark>(?:s?fy|sy|ay)[ ']?)?(?P<year>\d{4}|(?(mark)\d\d|$^))"
    r"(?:(?: ?[-/–] ?)?(?P<next>\d\d|\d{4}))?(?:[-/ ]?q(?P<quarter>[1-4]))?",
    re.IGNORECASE,
)
ENDS = re.compile(r"(^|[\W_])(end(s|ed|ing)?|fye|ye)([\W_]|$)")
# A year that names its last month: Year ending March 2020, YE Mar 2020, Apr 2019 to Mar 2020.
ENDING = re.compile(
    r"(?:(?:year|yr|12 months|ye)(?: end(?:ing|ed)?| to)?"
    r"|(?P<first>[a-z]+) (?P<since>\d{4}) ?(?:-|–|to))"
    r" ?(?P<last>[a-z]+)\.? (?P<year>\d{4})"
)
STARTS = r"start|begin|commenc"
NUMBERED = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?P<year>\d{{4}})[-/_ ]?(?P<mark>{MARK})(?P<part>\d\d?)",
        rf"(?P<mark>{MARK})(?P<part>\d\d?)[-/_, ]+(?P<year>\d{{4}})",
        r"(?P<part>[1-4])(?P<mark>[qh])[-/ ']?(?P<year>\d{4}|\d\d)",
        r"(?P<mark>[qh])(?P<part>[1-4])[-/ ']+(?P<year>\d\d)",
        r"(?P<year>\d\d)[-/ ]?(?P<mark>[qh])(?P<part>[1-4])",
        r"(?P<year>\d{4})[-/_ ]?(?P<mark>)(?P<part>\d\d?)",
        rf"(?P<mark>(?:{MARK})?)(?P<part>\d\d?)(?P<year>)",
    )
]


class Reading(NamedTuple):
    words: str
    days: float  # of a period
    label: Callable[[Array], Array]  # of each day
    near: Array  # a day in or beside each label's period; empty where labels have no year
    unsettled: bool = False  # its years are fiscal, and nothing says when they begin


class Years(NamedTuple):
    """What the settings say of the calendar."""

    starts: int | None = None  # the month in which fiscal years begin
    plain: bool = False  # years that do not say so are fiscal too
    as_of: bool = False  # a figure holds on its date, which thus ends its period


CALENDAR_YEARS = Years()


def span_of(text: str) -> tuple[int, int] | None:
    """The first month of a year, half-year, quarter or month, counted from year 0, and how many."""
    text = fold(text)
    if len(years := YEAR.findall(text)) != 1 or len(text) > 30:
        return None
    rest = re.sub(
        r"^[-/_,:. ]+|[-/_,:. ]+$| (de|del|of)$", "", text.replace(years[0], " ", 1).strip()
    )
    if not rest:
        return 12 * int(years[0]), 12
    if match := re.fullmatch(r"m(\d\d?)|(\d\d)|[hs]([12])", rest):
        part, months = int(match[1] or match[2] or match[3]), 6 if match[3] else 1
    elif quarter := quarter_named(rest):
        part, months = quarter, 3
    else:
        part, months = (rest.isalpha() and month_named(rest)) or 0, 1
    return (12 * int(years[0]) + (part - 1) * months, months) if 0 < part <= 12 // months else None


def unit_named(header: str) -> str | None:
    key = fold(header)
    units = (unit for unit in UNITS if unit in key)
    return next(units, "year" if YEAR_WORDS.search(key) else SHORT_UNITS.get(key))


def fiscal_years(header: str, texts: Sequence[str], years: Years) -> list[tuple[int, int]] | None:
    """If the labels are of fiscal years: the year in which each begins, and its quarter or 0."""
    matches = [match for match in map(FISCAL.fullmatch, texts) if match]
    if not matches or len(matches) < len(texts) or unit_named(header) in ("week", "month"):
        return None
    words = re.split(r"[\W_]+", key := fold(header))
    ended = bool(ENDS.search(key))
    early = ended and any((english_month(word) or 12) < 12 for word in words)  # year ended June
    said = bool(FISCAL_HEADER.search(key) or early) and unit_named(header) is not None
    if len(matches) == 1 and texts[0].isdecimal() and matches[0]["next"] and not years.starts:
        return None  # 201011 is rather a month
    periods = []
    for match in matches:
        year, quarter = _in_full(match["year"]), int(match["quarter"] or 0)
        plain = years.plain and not quarter and _names_years(header)
        if match["next"] and int(match["next"]) not in (year + 1, (year + 1) % 100):
            return None
        if not (YEARS[0] < year < YEARS[1] and (match["mark"] or match["next"] or said or plain)):
            return None
        ends_then = (match["mark"] or ended) and not match["next"] and years.starts != 1
        periods.append((year - bool(ends_then), quarter))
    alike = len({bool(quarter) for _, quarter in periods}) == 1
    # 2018-2019 and 2020-2021 are two years each.
    pairs = (
        len(matches) > 1 and all(match["next"] for match in matches) and not (said or years.starts)
    )
    apart = pairs and np.diff(np.unique([year for year, _ in periods])).min(initial=9) == 2
    return periods if alike and not apart else None


def _in_full(year: str) -> int:
    return int(year) + (len(year) == 2) * (2000 if int(year) < 69 else 1900)


def _ending(labels: Array, texts: Sequence[str]) -> Reading | None:
    """Years that all say in which month they end."""
    matches = [ENDING.fullmatch(fold(text)) for text in texts]
    lasts = {match and english_month(match["last"]) for match in matches}
    if len(lasts) > 1 or not (last := lasts.pop()):
        return None
    starts, periods = last % 12 + 1, []
    for match in filter(None, matches):
        periods.append((year := int(match["year"]) - (starts > 1), 0))
        if match["first"] and (english_month(match["first"]), int(match["since"])) != (
            starts,
            year,
        ):
            return None
    return _fiscal(labels, periods, starts)


def _names_years(header: str) -> bool:
    return unit_named(header) == "year" or fold(header) in ("time", "period", "date")


def _fiscal(labels: Array, periods: list[tuple[int, int]], starts: int | None) -> Reading:
    months, shift = 3 if periods[0][1] else 12, (starts or USUAL_START) - 1
    spelt = dict(zip(periods, labels.tolist(), strict=True))

    def label(days: Array) -> Array:
        years, quarters = year_parts(3, days.astype("M8[M]") - shift)
        pairs, position = np.unique([years, quarters * (months == 3)], axis=1, return_inverse=True)
        unlisted = "{0}-{2:02}" + " Q{1}" * (months == 3)
        texts = [
            spelt.get(
                (y, q), y if labels.dtype.kind == "i" else unlisted.format(y, q, (y + 1) % 100)
            )
            for y, q in pairs.T.tolist()
        ]
        return np.array(texts, labels.dtype)[position]

    firsts = [12 * (year - 1970) + shift + 3 * max(quarter - 1, 0) for year, quarter in periods]
    words = f"{'quarters of ' * (months == 3)}years that begin in {MONTHS[shift].title()}"
    near = np.array(firsts, "M8[M]").astype("M8[D]")
    return Reading(words, months * MONTH_DAYS, label, near, starts is None)


def readings(header: str, labels: Array, years: Years = CALENDAR_YEARS) -> list[Reading]:
    """The ways to read a column's distinct labels, the usual one first. Empty if not of time."""
    if not len(labels):
        return []
    if labels.dtype.kind == "M":
        return list(_dated(fold(header), labels, years.as_of))
    texts = [str(label) for label in labels]
    if reading := _ending(labels, texts):
        return [reading]
    if periods := fiscal_years(header, texts, years):
        return [_fiscal(labels, periods, years.starts)]
    if all(re.fullmatch(r"\d{4}", text) and YEARS[0] < int(text) < YEARS[1] for text in texts):
        near = np.array(texts, "M8[Y]").astype("M8[D]")
        return [WHOLE_YEARS._replace(near=near)] * _names_years(header)
    if numbers := months_named(list(map(fold, texts))):
        names = np.array(MONTHS, object)
        names[np.array(numbers) - 1] = texts
        return [Reading("months", MONTH_DAYS, lambda d: names[year_parts(1, d)[1] - 1], _NO_DAYS)]
    for form in NUMBERED:
        if all(matches := [form.fullmatch(text) for text in texts]):
            return list(
                _numbered(header, [each for each in matches if each], labels.dtype.kind == "i")
            )
    return []


def fresh(header: str) -> Reading | None:
    """The reading that a column's name implies, where no table lists its labels."""
    unit, key = unit_named(header), fold(header)
    if unit == "year":
        return WHOLE_YEARS
    if unit == "week":
        return _runs(7, np.array(["2001-01-01"], "M8[D]"), last=False)  # a Monday
    if unit == "month":
        return Reading("months", MONTH_DAYS, lambda d: d.astype("M8[M]").astype(d.dtype), _NO_DAYS)
    if unit == "quarter":
        return readings(header, np.array(["2001-Q1"], object))[0]
    return Reading("days", 1, lambda days: days, _NO_DAYS) if key in ("date", "day") else None


_NO_DAYS = np.empty(0, "M8[D]")
WHOLE_YEARS = Reading("years", UNITS["year"], lambda days: year_parts(12, days)[0], _NO_DAYS)


def year_parts(months: int, days: Array) -> tuple[Array, Array]:
    years, month = np.divmod(days.astype("M8[M]").astype(int), 12)
    return years + 1970, month // months + 1


def _numbered(header: str, matches: list[re.Match[str]], whole: bool) -> Iterator[Reading]:
    """The readings of labels such as 2020-W07, Q3 2020 and 202007, or W07 and 7 with no year."""
    first, parts = matches[0], np.array([int(each["part"]) for each in matches])
    mark = first["mark"][:1].lower() or (unit_named(header) or " ")[0]
    if mark == " " and first["year"] and fold(header) in ("time", "period", "date"):
        mark = "m" if parts.max() <= 12 else "w"
    months = {"m": 1, "q": 3, "h": 6, "s": 6}.get(mark)
    if (
        (mark != "w" and not months)
        or parts.min() < 1
        or parts.max() > (12 // months if months else 53)
    ):
        return
    years = np.array([_in_full(each["year"]) for each in matches if each["year"]], int)
    if ((years <= YEARS[0]) | (years >= YEARS[1])).any():
        return
    length = months * MONTH_DAYS if months else 7
    near = (years - 1970).astype("M8[Y]").astype("M8[D]")
    near += ((parts[: len(years)] - 0.5) * length).astype(int)
    width = min(len(each["part"]) for each in matches)
    pattern, century = first.string, 100 if len(first["year"]) == 2 else 10_000
    for name in sorted(("year", "part"), key=first.start, reverse=True):
        field = f"{{{name}:0{width if name == 'part' else 2}}}" * bool(first[name])
        pattern = pattern[: first.start(name)] + field + pattern[first.end(name) :]

    def label(numbering: Numbering, days: Array) -> Array:
        pairs, position = np.unique(np.column_stack(numbering(days)), axis=0, return_inverse=True)
        texts = [pattern.format(year=year % century, part=part) for year, part in pairs]
        return np.array(texts, int if whole else object)[position]

    if months:
        words = {1: "months", 3: "quarters", 6: "half-years"}[months]
        yield Reading(words, length, partial(label, partial(year_parts, months)), near)
        return
    key = fold(header)
    if not re.search("mmwr|epi|cdc", key):
        yield Reading("ISO weeks", 7, partial(label, partial(week_numbers, first_day="Mon")), near)
    if "iso" not in key:
        yield Reading("MMWR weeks", 7, partial(label, partial(week_numbers, first_day="Sun")), near)


def _dated(header: str, labels: Array, as_of: bool) -> Iterator[Reading]:
    days = np.unique(labels.astype("M8[D]"))
    unit = unit_named(header)
    months = days.astype("M8[M]")
    at_end = bool(((days + 1).astype("M8[M]") != months).all())
    if (at_end or len(set(days - months)) == 1) and (
        unit in ("month", "quarter", "year") or len(days) > 1
    ):
        step = int(np.gcd.reduce(np.diff(months).astype(int))) if len(days) > 1 else 0
        if unit in ("month", "quarter", "year") and not step % round(UNITS[unit] / MONTH_DAYS):
            step = round(UNITS[unit] / MONTH_DAYS)
        yield _months(step, days, at_end, bool(re.search(STARTS, header)))
        return
    step = int(np.gcd.reduce(np.diff(days).astype(int))) if len(days) > 1 else 0
    step = 7 if unit == "week" and step % 14 == 0 and not (step and len(days) > 3) else step or 1
    ends, starts = (bool(re.search(words, header)) for words in ("end", STARTS))
    ends |= as_of and not starts and unit is None
    saturdays = bool(np.is_busday(days[0], weekmask="Sat"))
    for last in (True, False) if saturdays else (False, True):
        if (step > 1 and not (starts if last else ends)) or (step == 1 and not last):
            yield _runs(step, days, last)


def _runs(step: int, labels: Array, last: bool) -> Reading:
    def label(days: Array) -> Array:
        return labels[0] + ((days - labels[0]).astype(int) + last * (step - 1)) // step * step

    words = {1: "days", 7: "weeks"}.get(step, f"runs of {step} days")
    words += f" dated by their {'last' if last else 'first'} day" * (step > 1)
    return Reading(words, step, label, labels)


def _months(step: int, labels: Array, at_end: bool, at_start: bool) -> Reading:
    anchor = labels[0].astype("M8[M]")
    into = int(anchor.astype(int)) % step
    # A date in the last month of a calendar quarter or year stands for that one.
    shift = step - 1 if (into == step - 1 and not at_start) or (at_end and into) else 0
    offset = labels[0] - anchor.astype("M8[D]")

    def label(days: Array) -> Array:
        month = anchor + ((days.astype("M8[M]") - anchor).astype(int) + shift) // step * step
        return (month + 1).astype("M8[D]") - 1 if at_end else month.astype("M8[D]") + offset

    words = {1: "months", 3: "quarters", 12: "years"}.get(step, f"runs of {step} months")
    return Reading(words, step * MONTH_DAYS, label, labels)


def middle_days(reading: Reading, labels: Array) -> Array:
    """The middle day of the period that each label names."""
    days = days_around(reading)
    return pd.Series(days).groupby(reading.label(days)).median().reindex(labels).to_numpy("M8[D]")


def days_around(*each: Reading) -> Array:
    """Every day of the periods that some readings' labels name, and a margin."""
    near = np.concatenate([reading.near for reading in each])
    margin = int(max(reading.days for reading in each)) + 14
    return np.arange(near.min() - margin, near.max() + margin)
