"""The labels that follow those of a time mode."""

import re
from datetime import date

import numpy as np


def future_labels(labels: np.ndarray, horizon: int) -> np.ndarray:
    """The `horizon` labels that follow two or more evenly spaced ones."""
    ahead = np.arange(1, horizon + 1)
    if labels.dtype.kind not in "Miuf":
        return np.array(_future_texts(str(labels[-1]), horizon), object)
    if labels.dtype.kind == "M" and (monthly := _future_months(labels, ahead)) is not None:
        return monthly
    if labels.dtype.kind == "i" and (coded := _future_codes(labels, horizon)) is not None:
        return coded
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


def _future_codes(codes: np.ndarray, horizon: int) -> np.ndarray | None:
    """For months or ISO weeks written as numbers, where 202101 follows 202012."""
    years, parts = np.divmod(codes, 100)
    if not np.all((years >= 1900) & (years < 2200) & (parts >= 1) & (parts <= 53)):
        return None
    per_year = 12 if parts.max() <= 12 else None
    future = _following(int(years[-1]), int(parts[-1]), per_year, horizon)
    return np.array([100 * year + part for year, part in future], codes.dtype)


def _future_texts(last: str, horizon: int) -> list[str]:
    """Quarters and ISO weeks, such as 2020Q4 and 2020-W53. Other text is counted on from."""
    if not (found := re.fullmatch(r"([12]\d{3})([- ]?([QW]))(\d\d?)", last, re.IGNORECASE)):
        return [f"{last}+{step}" for step in range(1, horizon + 1)]
    per_year, width = (4, 1) if found[3] in "Qq" else (None, len(found[4]))
    future = _following(int(found[1]), int(found[4]), per_year, horizon)
    return [f"{year}{found[2]}{part:0{width}}" for year, part in future]


def _following(year: int, part: int, per_year: int | None, count: int) -> list[tuple[int, int]]:
    """The next parts of years. Without `per_year` they are ISO weeks."""
    future = []
    for _ in range(count):
        last = per_year or date(year, 12, 28).isocalendar().week
        year, part = (year, part + 1) if part < last else (year + 1, 1)
        future.append((year, part))
    return future


def _usual(steps: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(steps, return_counts=True)
    return distinct[counts.argmax()]
