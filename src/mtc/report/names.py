"""Labels under the names that the user's file gives them, where it gives any."""

from typing import Any

import numpy as np

from mtc.core.problem import Mode, Problem
from mtc.tables.reading.calendar import show
from mtc.tables.reading.parts import spelt_parts

YEAR_DIGITS = 4  # a shorter number says nothing without its column


def _names(problem: Problem, column: str) -> dict[str, Any]:
    found = (each["names"].get(column) for each in problem.sketches)
    return next(filter(None, found), {"column": column, "labels": {}})


def heading(problem: Problem, column: str) -> str:
    return _names(problem, column)["column"]


def name_of(problem: Problem, column: str, label: object) -> str:
    return _names(problem, column)["labels"].get(show(label), show(label))


def with_code(problem: Problem, column: str, label: object) -> str:
    """The code is what a selection takes."""
    name, code = name_of(problem, column, label), show(label)
    return name if code in name else f"{name} ({code})"


def spelt_labels(mode: Mode) -> np.ndarray:
    """Dates that the user has in two columns, such as year and month, as she spells them."""
    if not mode.parts:
        return mode.labels
    parts = sorted(spelt_parts(mode), key=lambda each: each[0].place)
    texts = (labels[codes].astype(str) for _, labels, codes in parts)
    return np.array(list(map(" ".join, zip(*texts, strict=True))), object)


def in_title(problem: Problem, column: str, label: object) -> str:
    name = name_of(problem, column, label)
    return f"{column} {name}" if name.isdecimal() and len(name) < YEAR_DIGITS else name
