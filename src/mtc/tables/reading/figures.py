"""What is known of each figure in a column: its value, or else the range that it lies in."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtc.core.ranges import ANYTHING, Bounds, Range
from mtc.runtime.errors import InputError
from mtc.runtime.limits import MAX_VALUE
from mtc.tables.reading.numbers import ERRORS, OWN_RANGE, parse_numbers, tidy_number
from mtc.tables.reading.table import Column, Table, examples, header_key, warn

WITHHELD = re.compile(r"\*+|[†‡]|[(\[]?[xsdc][)\]]?|suppressed|masked|redacted|withheld|censored")
PLACEHOLDER = re.compile(r"-(\d)\1*")  # -1, -99, -666666666
PLAIN_PLACEHOLDER = 999  # from here on, such a figure among positive ones is no real one
PERCENT = re.compile(r"per ?cent|pct|%|\brate\b(?!.*\bper\b)|share|proficien")
HIGH_PERCENT = 50  # a percentage is withheld for being near 100, as in >95
RARE = 0.02  # of the figures


class Figures(NamedTuple):
    bounds: Bounds
    marked: np.ndarray  # kept back by a marker, a flag or a range; not just blank
    markers: set[str]  # those that were met


def read_figures(
    table: Table, name: str, flag: str | None, ranges: Mapping[str, Range], notes: list[str]
) -> Figures:
    """`ranges` goes by marker, which may stand in place of the value or in the column `flag`."""
    values = parse_numbers(table, name)
    flags = None if flag is None else Column.of(table, flag)
    if flags is not None:
        values = np.where(_is_set(flags)[flags.codes], np.nan, values)
    if (huge := np.abs(values) > MAX_VALUE).any():
        problem = (
            f"is as good as infinite: the limit is {MAX_VALUE:.0e}. Use larger units, or leave it "
            "blank if unknown."
        )
        raise table.error(name, int(huge.argmax()), problem)
    _question_negatives(table, name, values)
    marked, met = np.zeros(len(values), bool), set[str]()
    if not (unknown := np.isnan(values)).any():
        return Figures(Bounds(values, values), marked, met)

    bounds, hidden = Bounds.of(values), table.where(unknown)
    whole = not (values > np.floor(values)).any()
    rows = np.flatnonzero(unknown)
    # The flag comes first, so that a range in the value's place overrides it.
    for column in (Column.of(hidden, each) for each in (flag, name) if each is not None):
        markers = [tidy_number(text) for text in column.texts]
        met |= set(markers)
        ends = np.array(
            [ranges.get(m) or _own_range(column, i, m, whole) for i, m in enumerate(markers)]
        )
        ranged = np.isfinite(ends).any(1)
        kept_back = ranged | [bool(WITHHELD.fullmatch(marker)) for marker in markers]
        marked[rows] |= (_is_set(column) if column.name == flag else kept_back)[column.codes]
        own = ranged[column.codes]
        bounds.low[rows[own]], bounds.high[rows[own]] = ends[column.codes[own]].T
    if PERCENT.search(header_key(name)) and not (np.fmax(values, bounds.low) > 100).any():
        above = np.isfinite(bounds.low) & (bounds.high == np.inf) & (bounds.low >= HIGH_PERCENT)
        if above.any():
            bounds.high[above] = 100
            notes.append(f"{table.name}: '{name}' is read as a percentage, so ranges end at 100.")
    if errors := sorted(marker.upper() for marker in met if re.fullmatch(ERRORS, marker)):
        notes.append(f"{table.name}: spreadsheet errors ({examples(errors)}) are read as unknown.")
    return Figures(bounds, marked, met)


def _is_set(flags: Column) -> np.ndarray:
    """A column of truth values is blank where it is false."""
    texts = [text.lower() for text in flags.texts]
    blank = ("", "false", "0") if set(texts) <= {"", "true", "false", "0", "1"} else ("",)
    return np.array([text not in blank for text in texts], bool)


def _own_range(column: Column, index: int, text: str, whole: bool) -> Range:
    if not (found := OWN_RANGE.fullmatch(text)):
        return ANYTHING
    ends = {side: end for side, end in found.groupdict().items() if end}
    frame = pd.DataFrame({column.name: list(ends.values())}, dtype="str")
    frame.index = column.table.frame.index[[int(np.argmax(column.codes == index))] * len(ends)]
    numbers = dict(zip(ends, parse_numbers(column.table.plainly(frame), column.name), strict=True))
    step = float(whole and all(number.is_integer() for number in numbers.values()))
    low = numbers.get("low", numbers.get("least", numbers.get("plus", -math.inf)))
    high = numbers.get("high", numbers.get("most", math.inf))
    low, high = (
        max(low, numbers.get("above", -math.inf) + step),
        min(high, numbers.get("below", math.inf) - step),
    )
    if low > high:
        raise column.error(index, "is a range whose lower end is above its upper. Correct it.")
    return low, high


def _question_negatives(table: Table, name: str, values: np.ndarray) -> None:
    """One negative value would make every estimate free to be negative."""
    if not (negative := values < 0).any():
        return
    if problem := odd_negatives(values):
        message = table.error(
            name,
            int(negative.argmax()),
            f"{problem[0]} If it stands for an unknown value, list it in the read setting "
            f"'missing' (--missing={values[negative.argmax()]:.15g}).",
        )
        if problem[1]:
            raise InputError(str(message))
        warn(f"{message} As it is, estimates may be negative too.")


def odd_negatives(values: np.ndarray) -> tuple[str, bool] | None:
    """What is odd about the negative ones among `values`, and whether they are plainly not real."""
    negative, positive = values[values < 0], values[values > 0]
    if not len(negative) or not len(positive):
        return None
    distinct = np.unique(negative)
    coded = len(distinct) <= 4 and all(PLACEHOLDER.fullmatch(f"{x:.15g}") for x in distinct)
    if coded and (len(distinct) == 1 or distinct.min() < -8):
        return "looks like a placeholder: no other figure is negative.", -distinct[0] >= max(
            PLAIN_PLACEHOLDER, positive.max()
        )
    counts = not (values > np.floor(values)).any()
    if len(negative) <= max(counts, RARE * len(positive) * counts, len(positive) > 1 / RARE):
        return "is negative, which few or none of the other figures are.", False
    return None
