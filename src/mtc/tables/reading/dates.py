"""Dates as people write them."""

import contextlib
import datetime as dt
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mtc.runtime.errors import InputError
from mtc.tables.reading.calendar import days
from mtc.tables.reading.languages import MONTHS, in_english
from mtc.tables.reading.table import Column, fold

UNIT = "M8[us]"
FIRST_YEAR, LAST_YEAR = 1700, 2200
EXCEL_EPOCH = dt.datetime(1899, 12, 30)
TIME_WORDS = re.compile(
    r"(^|[\W_])(date|day|week|month|quarter|year|hour|minute|time|period|step)s?([\W_\d]|$)"
    r"|^(t|dt|ds|dos|yr|qtr|wk|epiweek|yearmonth|yyyy(mm|ww|mmdd)?|datetime|timestamp)$"
)

_MONTH = "(?P<name>" + "|".join(f"{name[:3]}(?:{name[3:]})?" for name in MONTHS) + r"|sept)\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?:(?:t|,? |:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
WRITTEN = [
    re.compile(_WEEKDAY + form + _CLOCK)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<other>\d\d?)(?P=mark) ?{_YEAR}",
        rf"{_DAY}[-/. ]*{_MONTH}[-/, ]*{_YEAR}",
        rf"{_MONTH}[-/ ]{_DAY}[-/, ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}",
    )
]
WHOLE_MONTHS = [
    re.compile(form)
    for form in (
        r"(?P<year>(?:19|20)\d\d)[-/m](?P<month>0[1-9]|1[0-2])",
        r"(?P<month>0?[1-9]|1[0-2])/(?P<year>(?:19|20)\d\d)",
        rf"{_MONTH}[-/, ]+(?P<year>\d{{4}})",
        rf"{_MONTH}[-/](?P<year>\d\d)",
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH}",
    )
]
COMPACT = re.compile(r"(?P<year>\d{4})(?P<month>0[1-9]|1[0-2])(?P<day>[0-3]\d)" + _CLOCK)
SERIAL = re.compile(r"(?P<serial>[1-7]\d{4}(?:[.,]\d+)?)")  # 1927 to 2119
FORMS = [*WRITTEN, *WHOLE_MONTHS, COMPACT, SERIAL]
ISO = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?"

Parts = dict[str, str]


def names_time(name: str) -> bool:
    """Whether a header such as `week` or `ServiceDate` speaks of time."""
    return bool(TIME_WORDS.search(fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def _match(text: str, forms: Sequence[re.Pattern[str]]) -> Parts:
    text = in_english(fold(text))
    match = next(filter(None, (form.fullmatch(text) for form in forms)), None)
    return {key: part for key, part in match.groupdict().items() if part} if match else {}


def is_written_date(text: str) -> bool:
    return bool(_match(text, [*WRITTEN, *WHOLE_MONTHS, COMPACT]))


def holds_dates(column: Column) -> bool:
    """Whether a column is meant as dates. Bare numbers need a header that says so."""
    if isinstance(column.distinct, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    texts = [text for text in column.texts if text]
    texts = sorted(texts)[:: len(texts) // 400 + 1]
    if not texts:
        return False
    if all(re.fullmatch(ISO, text) for text in texts):
        return True
    timely = names_time(column.name)
    written = [parts for text in texts if (parts := _match(text, WRITTEN))]
    # 1.2.10 may be a section number.
    sure = sum(timely or len(each["year"]) == 4 or each.get("mark", "/") == "/" for each in written)
    if 2 * sure > len(texts) or (sure and timely):
        return True
    if all(_match(text, WHOLE_MONTHS) for text in texts):
        if "week" in fold(column.name):  # 2020-07 is then the seventh week
            return False
        seasons = (re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", text) for text in texts)  # 2010-11
        return not all(each and int(each[2]) == int(each[1]) + 1 for each in seasons)
    if timely:
        return 2 * sum(bool(_match(text, [COMPACT, SERIAL])) for text in texts) > len(texts)
    return len(texts) > 6 and all(
        text[:2] in ("19", "20") and _match(text, [COMPACT]) for text in texts
    )


def parse_dates(column: Column, known: np.ndarray | None = None, whole: bool = False) -> np.ndarray:
    """The date of each distinct cell, as whole local days if `whole`.

    Dates `known` from other tables can settle day against month.
    """
    distinct = column.distinct
    if isinstance(distinct, pd.PeriodIndex):
        distinct = distinct.to_timestamp()
    elif not isinstance(distinct, pd.DatetimeIndex):
        texts = pd.Series(column.texts, dtype="str")
        if texts.str.fullmatch(ISO).all():
            with contextlib.suppress(ValueError):
                distinct = pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601"))
    if isinstance(distinct, pd.DatetimeIndex):
        local = distinct.tz_localize(None).to_numpy(UNIT)
        universal = distinct.tz_convert(None).to_numpy(UNIT) if distinct.tz else local
    else:
        local, universal = _parse_texts(column, known)
    years = local.astype("M8[Y]").astype(np.int64) + 1970
    if (wrong := np.isnat(local) | (years < FIRST_YEAR) | (years > LAST_YEAR)).any():
        raise column.error(
            wrong.argmax(),
            f"is not a date in the years {FIRST_YEAR} to {LAST_YEAR}. If it is a placeholder, "
            "remove the row.",
        )
    if whole:
        return days(local)
    # Daily stamps name a local day. Finer ones need a clock that never jumps.
    return local if len(np.unique(local - days(local))) == 1 else universal


def span(column: Column) -> np.ndarray:
    """The first moment of the year, month, day or instant in a lone cell, and the first after."""
    (text,) = column.texts
    if re.fullmatch(r"\d{4}", text):
        return (np.datetime64(text) + np.arange(2)).astype(UNIT)
    unit = "M8[M]" if _match(text, WHOLE_MONTHS) else UNIT if ":" in text else "M8[D]"
    return (parse_dates(column).astype(unit) + np.arange(2)).astype(UNIT)


def _parse_texts(column: Column, known: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    parts = [_match(text, FORMS) for text in column.texts]
    day_first = _day_first(column, parts, known)
    local = np.array([_moment(each, day_first) for each in parts], UNIT)
    if (wrong := np.isnat(local)).any():
        raise column.error(wrong.argmax(), "is not a date. Write it like 2020-03-15.")
    offsets = np.array([_offset(each.get("zone", "")) for each in parts], "m8[m]")
    return local, local - offsets


def _day_first(column: Column, parts: list[Parts], known: np.ndarray | None) -> bool:
    """Decide day against month once for the whole column."""
    unordered = {index: date for index, date in enumerate(parts) if "first" in date}
    day_leads = [index for index, date in unordered.items() if int(date["first"]) > 12]
    month_leads = [index for index, date in unordered.items() if int(date["other"]) > 12]
    if day_leads and month_leads:
        raise column.error(
            min(day_leads, month_leads, key=len)[0],
            "has day and month in another order than the other dates. Write them all one way.",
        )
    if day_leads or month_leads:
        return bool(day_leads)
    if column.table.options.day_first is not None:
        return column.table.options.day_first
    doubtful = [i for i, date in unordered.items() if int(date["first"]) != int(date["other"])]
    if all(parts[index]["mark"] == "." for index in doubtful):  # nobody writes month.day.year
        return True
    if known is not None:
        fits = [
            np.isin(np.array([_moment(parts[i], order) for i in doubtful], UNIT), known).all()
            for order in (False, True)
        ]
        if fits[0] != fits[1]:
            return bool(fits[1])
    raise column.error(
        doubtful[0],
        "may be day/month or month/day, and no date in the column settles it. Set the read "
        "setting 'day_first' to true or false.",
    )


def _moment(parts: Parts, day_first: bool) -> dt.datetime | None:
    if "serial" in parts:
        seconds = round(float(parts["serial"].replace(",", ".")) * 86400)
        return EXCEL_EPOCH + dt.timedelta(seconds=seconds)
    if not parts:
        return None
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900
    if "first" in parts:
        month, day = (int(parts[key]) for key in ("first", "other")[:: -1 if day_first else 1])
    else:
        month = int(parts["month"]) if "month" in parts else month_number(parts["name"])
        day = int(parts.get("day", 1))
    hour = int(parts.get("hour", 0))
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    second = dt.timedelta(seconds=float(parts.get("second", "0").replace(",", ".")))
    try:
        return dt.datetime(year, month, day, hour, int(parts.get("minute", 0))) + second
    except (ValueError, OverflowError):
        return None


def month_number(name: str) -> int:
    return [month[:3] for month in MONTHS].index(name[:3]) + 1


def _offset(zone: str) -> int:
    digits = re.sub(r"\D", "", zone)
    minutes = 60 * int(digits[:2] or 0) + int(digits[2:] or 0)
    return -minutes if zone.startswith("-") else minutes


def parse_setting(name: str, value: object) -> np.datetime64 | None:
    """A date given in the configuration."""
    if value is None:
        return None
    try:
        return np.datetime64(dt.datetime.fromisoformat(str(value)).replace(tzinfo=None), "us")
    except ValueError:
        raise InputError(f"'{name}' must be a date like 2020-03-15, not {value!r}.") from None


def within(dates: np.ndarray, start: object, end: object) -> np.ndarray:
    """Which dates lie from `start` to `end`, both included and both optional."""
    keep = np.ones(len(dates), bool)
    if (first := parse_setting("start", start)) is not None:
        keep &= dates >= first
    if (last := parse_setting("end", end)) is not None:
        keep &= dates <= last
    return keep
