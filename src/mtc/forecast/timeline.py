"""The labels that follow those of a time mode."""

import re
from datetime import date

import numpy as np

MONTHS = [
    "January", "February", "March", "April", "May", "June", "July", "August", "September",
    "October", "November", "December",
]  # fmt: skip
MARK = r"(?:w|wk|week|q|qtr|quarter|m|h|s)\.? ?"  # of a numbered period; the reader shares it
_MARK = rf"(?P<mark>{MARK})"
NUMBERED = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?P<year>(?:19|20|21)\d\d)(?:[-/_ ]?{_MARK}|[-/_ ]|(?=\d\d))(?P<part>\d\d?)",
        rf"{_MARK}?(?P<part>\d\d?)[-/_, ]+(?P<year>\d{{4}})",
        rf"{_MARK}?(?P<part>\d\d?)(?P<year>)",
    )
]
PER_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2, "s": 2}  # by the mark's first letter
WEEKS = PER_YEAR["w"]
UNITS = {"w": "week|wk", "m": "month", "q": "quarter|qtr"}  # as a header names them
FROM_SUNDAY = re.compile("mmwr|epi|cdc")  # their years with a 53rd week are not ISO's


def future_labels(labels: np.ndarray, horizon: int, name: str = "") -> np.ndarray:
    """The `horizon` labels that follow two or more evenly spaced ones, under the header `name`."""
    ahead = np.arange(1, horizon + 1)
    if labels.dtype.kind == "M" and (monthly := _future_months(labels, ahead)) is not None:
        return monthly
    texts = [str(label) for label in labels]
    if labels.dtype.kind not in "Mf" and (periods := _future_periods(texts, horizon, name.lower())):
        return np.array(periods).astype(labels.dtype if labels.dtype.kind in "iu" else object)
    if labels.dtype.kind not in "Miuf":
        counted = [f"{texts[-1]}+{step}" for step in ahead]
        return np.array(_future_names(texts, ahead) or counted, object)
    return labels[-1] + _usual(np.diff(labels)) * ahead


def _future_months(dates: np.ndarray, ahead: np.ndarray) -> np.ndarray | None:
    """For dates on one day of the month, or as near to it as a short month allows."""
    months, days = dates.astype("M8[M]"), dates.astype("M8[D]")
    into_month = (days - months).max()

    def day_in(months: np.ndarray) -> np.ndarray:
        return np.minimum(months + into_month, (months + 1).astype("M8[D]") - 1)

    if not (np.all(months[1:] > months[:-1]) and np.array_equal(day_in(months), days)):
        return None
    future = day_in(months[-1] + _usual(np.diff(months)) * ahead)
    return (future + (dates[-1] - days[-1])).astype(dates.dtype)


def _future_names(texts: list[str], ahead: np.ndarray) -> list[str]:
    """For months by name, whole or cut to three letters."""
    for names in (MONTHS, [month[:3] for month in MONTHS]):
        if all(text.title() in names for text in texts):
            return [names[(names.index(texts[-1].title()) + step) % 12] for step in ahead]
    return []


def _future_periods(texts: list[str], horizon: int, name: str) -> list[str]:
    """For numbered parts of years, spelt as the last is: 2020-W53, Q4 2020, 202012 or week 52."""
    matches = ([form.fullmatch(text) for text in texts] for form in NUMBERED)
    if not (found := [each for each in next(filter(all, matches), []) if each]):
        return []
    last, parts = found[-1], [int(each["part"]) for each in found]
    named = next((unit for unit, words in UNITS.items() if re.search(words, name)), "")
    unit = (last["mark"] or named)[:1].lower()
    if not unit and last["year"] and len(last["part"]) == 2 and not re.search("year", name):
        unit = "m" if max(parts) <= PER_YEAR["m"] else "w"
    if not unit or not 0 < min(parts) <= max(parts) <= PER_YEAR[unit] + (unit == "w"):
        return []
    if not last["year"] and parts[0] == 1:  # these count from the start, and may go on counting
        return [_spelt(last, 0, parts[-1] + 1 + step, found) for step in range(horizon)]
    from_sunday = bool(FROM_SUNDAY.search(name)) or any(
        part > _weeks_in(int(each["year"] or 0), False)
        for part, each in zip(parts, found, strict=True)
    )
    year, part, future = int(last["year"] or 0), parts[-1], []
    for _ in range(horizon):
        length = _weeks_in(year, from_sunday) if unit == "w" else PER_YEAR[unit]
        year, part = (year, part + 1) if part < length else (year + bool(year), 1)
        future.append(_spelt(last, year, part, found))
    return future


def _weeks_in(year: int, from_sunday: bool) -> int:
    """A week belongs to the year of its fourth day. An unknown year, 0, has the usual number."""
    fourth = 2 if from_sunday else 3  # Wednesday or Thursday
    return WEEKS + bool(
        year and fourth in (date(year, 1, 1).weekday(), date(year, 12, 31).weekday())
    )


def _spelt(like: re.Match[str], year: int, part: int, known: list[re.Match[str]]) -> str:
    """Weeks 51 and 52 do not show whether the next is 01 or 1. Beside a year it is mostly 01."""
    width = min(len(each["part"]) for each in known)
    if not like["year"] and not any(each["part"].startswith("0") for each in known):
        width = 1
    text, fields = like.string, {"year": str(year) * bool(year), "part": f"{part:0{width}}"}
    for field in sorted(fields, key=like.start, reverse=True):
        text = text[: like.start(field)] + fields[field] + text[like.end(field) :]
    return text


def _usual(steps: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(steps, return_counts=True)
    return distinct[counts.argmax()]
