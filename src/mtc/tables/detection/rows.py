"""What a row of a sheet holds: figures, or the headings of the figures below it."""

import re
from collections.abc import Sequence

import numpy as np

from mtc.tables.reading.dates import names_time
from mtc.tables.reading.kinds import Kind, is_period, kind_of
from mtc.tables.reading.sheet import Row
from mtc.tables.reading.table import fold

Array = np.ndarray
LONGEST_STEP = 10  # between the years of a header, as between censuses


def kinds_of(rows: Sequence[Row]) -> Array:
    return np.array([[kind_of(cell) for cell in row] for row in rows], np.uint8)


def is_figure(kinds: Array) -> Array:
    return (kinds == Kind.NUMBER) | (kinds == Kind.MARK)


def has_figures(kinds: Array) -> Array:
    """Whether each row holds figures. A mark that leads a row begins a legend, and is none."""
    filled = kinds != Kind.EMPTY
    marks = (kinds == Kind.MARK) & (filled.cumsum(1) > 1)
    return (filled.sum(1) > 1) & ((kinds == Kind.NUMBER) | marks).any(1)


def _are_periods(row: Row, columns: Sequence[int]) -> bool:
    numbers = [row[c] for c in columns if re.search(r"\d", row[c])]
    periods = sum(map(is_period, numbers))
    return periods > 0 and periods >= 0.75 * len(numbers) and (periods > 1 or len(columns) < 3)


def may_be_counts(row: Row, columns: Sequence[int], fewest: int) -> bool:
    """Whether cells such as 1950 and 2013 may be counts: years, `fewest` or more, step evenly."""
    cells = dict.fromkeys(row[c].strip() for c in columns if re.search(r"\d", row[c]))
    if not cells or not all(cell.isdecimal() and len(cell) < 6 for cell in cells):
        return False
    steps = np.abs(np.diff(list(map(int, cells))))
    return len(cells) < fewest or len(set(steps)) > 1 or steps[0] > LONGEST_STEP


def is_first_of_body(rows: Sequence[Row], at: int, figures: Sequence[int], used: Array) -> bool:
    """Whether row `at` has labels and possible counts, under a row that names each column once."""
    above, cells = ([fold(row[c]) for c in np.flatnonzero(used)] for row in rows[at - 1 : at + 1])
    named = len(set(above)) == len(above) and all(above[1:])
    labelled = bool(cells[0]) and not names_time(cells[0])
    worded = any(kind_of(rows[at][c]) == Kind.TEXT for c in figures)
    return named and labelled and not worded and may_be_counts(rows[at], figures, 3)


def is_heading(row: Row, kinds: Array, figures: Sequence[int], body: Sequence[Row]) -> bool:
    """Whether a row says what the columns of figures hold, where `body` has the figures."""
    figure_kinds = kinds[list(figures)]
    words, numbers = (figure_kinds == Kind.TEXT).sum(), (figure_kinds == Kind.NUMBER).sum()
    if words > is_figure(figure_kinds).sum() or (
        words and not numbers and words >= len(figure_kinds) / 2
    ):
        return True
    if not (body and _are_periods(row, figures)):
        return False
    dated = [each for each in body if _are_periods(each, figures)]
    if not may_be_counts(row, figures, 2):
        dated = [each for each in dated if not may_be_counts(each, figures, 2)]
    return len(dated) <= len(body) / 4
