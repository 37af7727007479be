"""Dates as a year and a part of it, for tables that have those in two columns."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mtc.core.problem import Mode, Part
from mtc.tables.reading.calendar import week_numbers
from mtc.tables.reading.languages import MONTHS
from mtc.tables.reading.periods import year_parts

Array = np.ndarray


def part_numbers(part: Part, dates: Array, weeks: str | None) -> Array:
    """Each date's year, quarter, month or week. `weeks` is their first day, if they are steps."""
    if weeks:
        return week_numbers(dates.astype("M8[D]"), weeks)[part.unit != "year"]
    if part.unit == "month":
        return year_parts(1, dates)[1]
    return year_parts(3, dates.astype("M8[M]") - (part.year_starts - 1))[part.unit != "year"]


def spelt_parts(mode: Mode) -> Iterator[tuple[Part, Array, Array]]:
    """Each of a mode's parts, with its labels and each step's position among them."""
    weeks = next((part.unit for part in mode.parts if part.unit in ("Mon", "Sun")), None)
    for part in mode.parts:
        numbers, labels, known = part_numbers(part, mode.labels, weeks), part.labels, part.numbers
        if len(new := np.setdiff1d(numbers, known)):  # in a forecast
            known = np.append(known, new)
            texts = (_renumbered(str(labels[-1]), each - part.numbers[-1], part) for each in new)
            labels = np.append(labels, np.array(list(texts), object).astype(labels.dtype))
        yield part, labels, pd.Index(known).get_indexer(pd.Index(numbers))


def _renumbered(text: str, steps: int, part: Part) -> str:
    def later(digits: re.Match[str]) -> str:
        number, width = int(digits[0]) + steps, len(digits[0])
        return f"{number % 10**width if part.unit == 'year' else number:0{width}}"

    if re.search(r"\d", text):
        return re.sub(r"\d+", later, text)
    number = part.numbers[-1] + steps
    return MONTHS[number - 1].title() if part.unit == "month" else str(number)
