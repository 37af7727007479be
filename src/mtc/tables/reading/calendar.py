"""Regular steps along time, and their grouping into periods."""

from numbers import Integral

import numpy as np

from mtc.core.problem import Mode
from mtc.core.views import Aggregation
from mtc.runtime.errors import InputError, unknown_name
from mtc.runtime.limits import MAX_MODE_SIZE

RULES = ("iso-week", "mmwr-week", "month", "year")
DAY = np.timedelta64(1, "D")
# A gap this many steps long, and ten times the rest of the axis, is a typo or a placeholder.
LONGEST_GAP = 3650


def days(dates: np.ndarray) -> np.ndarray:
    """The dates without their time of day."""
    return dates.astype("M8[D]").astype(dates.dtype)


def fill_steps(labels: np.ndarray, name: str) -> np.ndarray:
    """Every step from the first to the last of ascending, distinct dates or whole numbers."""
    if len(labels) < 2:
        return labels
    if labels.dtype.kind != "M":
        return _steps(labels.astype(np.int64), labels, name).astype(labels.dtype)
    # Months differ in length: count them from their start, or from their end.
    for shift in (0 * DAY, DAY):
        months = (labels + shift).astype("M8[M]")
        offset = labels - months.astype(labels.dtype)
        if (offset == offset[0]).all() and offset[0] < 28 * DAY:
            steps = _steps(months.astype(np.int64), labels, name)
            return steps.astype("M8[M]").astype(labels.dtype) + offset[0]
    return _steps(labels.astype(np.int64), labels, name).astype(labels.dtype)


def _steps(ticks: np.ndarray, labels: np.ndarray, name: str) -> np.ndarray:
    step = np.gcd.reduce(np.diff(ticks))
    gaps = np.diff(ticks) // step
    widest = int(gaps.argmax())
    stray = gaps[widest] > max(LONGEST_GAP, 10 * (gaps.sum() - gaps[widest]))
    if stray or gaps.sum() >= MAX_MODE_SIZE:
        before, after = (show(label) for label in labels[widest : widest + 2])
        raise InputError(
            f"'{name}' would have {gaps.sum() + 1:,} steps for {len(ticks):,} listed ones: it "
            f"jumps from {before} to {after}. Correct or remove the rows that do not belong."
        )
    return np.arange(ticks[0], ticks[-1] + 1, step)


def show(label: object) -> str:
    """A label as a person writes it."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="s")).removesuffix("T00:00:00")
    return str(label)


def group_dates(mode: Mode, axis: int, rule: int | str, name: str) -> Aggregation:
    """Group an ordered mode into runs of `rule` steps, or by a calendar rule in RULES.

    A run is labelled by its first step; a period as in 2020-W07, 2020-02 or 2020.
    """
    if isinstance(rule, Integral) and not isinstance(rule, bool):
        length = int(rule)
        if length < 1:
            raise InputError(f"Grouping '{name}' needs runs of at least 1 step, not {rule}.")
        return Aggregation(name, axis, mode.labels[::length], np.arange(len(mode)) // length)
    if rule not in RULES:
        raise unknown_name("date rule", rule, ("a number of steps", *RULES))
    if mode.labels.dtype.kind != "M":
        raise InputError(
            f"Grouping '{name}' by {rule} needs dates, and '{mode.name}' holds none. "
            "Give a number of steps instead."
        )
    if rule in ("month", "year"):
        periods = np.datetime_as_string(mode.labels, unit="M" if rule == "month" else "Y")
    else:
        numbers = week_numbers(mode.labels.astype("M8[D]"), "Mon" if rule == "iso-week" else "Sun")
        periods = np.array([f"{year}-W{week:02d}" for year, week in zip(*numbers, strict=True)])
    labels, groups = np.unique(periods, return_inverse=True)
    return Aggregation(name, axis, labels.astype(object), groups)


def week_numbers(dates: np.ndarray, first_day: str) -> tuple[np.ndarray, np.ndarray]:
    """Years and weeks. For ISO and MMWR alike, a week belongs to the year of its fourth day."""
    middle = np.busday_offset(dates, 0, roll="backward", weekmask=first_day) + 3 * DAY
    years = middle.astype("M8[Y]")
    return years.astype(int) + 1970, (middle - years).astype(int) // 7 + 1
