"""What a cell looks like, before its column has a role."""

import re
from collections import Counter
from enum import IntEnum
from functools import lru_cache

import pandas as pd

from mtc.tables.reading.dates import is_written_date
from mtc.tables.reading.numbers import NOTED, OWN_RANGE, UNKNOWN, is_number, is_unknown, tidy_number
from mtc.tables.reading.periods import span_of
from mtc.tables.reading.table import Column, Table, fold

# Signs, one letter, or two in brackets; perhaps with a flag: .., (Z), [c], : @C
MARK = re.compile(r"[^\w\s]+( ?@?[a-z]{1,3})?|[a-z]|[(\[]\w{1,3}[)\]]|#uncomputed|\[low\]|n\.\w\.")
# Perhaps with a mark or a note: 2021*, 2021 (p), 2021 [YR2021]
YEAR = re.compile(r"((?:19|20)\d\d)(?: ?(?:[*†‡]+|[pre]|[(\[][\w .]+[)\]]|\d\)))?", re.IGNORECASE)
UNIT_AFTER = re.compile(
    r"\d[a-z]{2,}$|\d[^\W\dpre]$| (?![bcdefinprsu]{1,2}$|bep$)[a-z]+$"
)  # not a flag
THOUSANDS = re.compile(r"[$€£]?\([$€£]?'?000\)|[$€£]'?000|'000")  # a unit, and no negative zero
PLAIN = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?")
SAMPLE = 2000
WEEK = re.compile(r"\d{4}[-/_ ]?(w|wk ?|week ?)\d\d?")
YEARS = re.compile(r"(fy ?)?(19|20)\d\d ?[-/–] ?(\d\d){1,2}|fy ?(\d\d){1,2}")


class Kind(IntEnum):
    EMPTY = 0
    NUMBER = 1
    MARK = 2
    TEXT = 3


@lru_cache(1 << 16)
def kind_of(cell: str) -> Kind:
    if cell.isdecimal() or PLAIN.fullmatch(cell):
        return Kind.NUMBER
    if not (text := tidy_number(cell)):
        return Kind.EMPTY
    if THOUSANDS.fullmatch(cell.strip()):
        return Kind.TEXT
    if is_number(text) or text in ("inf", "-inf"):
        return Kind.NUMBER
    if (
        UNKNOWN.fullmatch(text)
        or OWN_RANGE.fullmatch(text.replace("%", ""))
        or MARK.fullmatch(text)
    ):
        return Kind.MARK
    noted = NOTED.fullmatch(text)
    if noted and is_number(noted["number"] or noted["after"]) and not UNIT_AFTER.search(text):
        return Kind.NUMBER
    return Kind.TEXT


def holds_numbers(table: Table, name: str) -> bool:
    """Whether a column could hold values, judged on a sample. Codes such as 007 could not."""
    if name not in table.numeric:
        table.numeric[name] = _holds_numbers(table, name)
    return table.numeric[name]


def _holds_numbers(table: Table, name: str) -> bool:
    series = table.frame[name]
    if series.dtype.kind in "iufbM" and not isinstance(series.dtype, pd.CategoricalDtype):
        return series.dtype.kind in "iuf"
    sample = table.with_frame(series.iloc[:: len(series) // SAMPLE + 1].to_frame())
    plain = 0
    if isinstance(series.dtype, pd.StringDtype):  # only the unusual cells are looked at one by one
        distinct = sample.frame[name].drop_duplicates()
        is_plain = distinct.str.fullmatch(PLAIN.pattern).to_numpy(bool, na_value=False)
        plain, sample = int(is_plain.sum()), table.with_frame(distinct[~is_plain].to_frame())
    texts = [tidy_number(text) for text in Column.of(sample, name).texts]
    bands = [text for text in texts if (match := OWN_RANGE.fullmatch(text)) and match["low"]]
    letters = any(len(text) == 1 and text.isalpha() for text in texts)
    texts = [text for text in texts if not is_unknown(text, table)]
    if any(re.match(r"0\d", text) for text in texts + bands) or len(bands) > len(texts) + plain:
        return False  # bands such as 1-4 and 5-14 are more often ages than withheld figures
    kinds = Counter(map(kind_of, texts))
    against = kinds[Kind.TEXT] + kinds[Kind.MARK] / 2
    return kinds[Kind.NUMBER] + plain >= against and bool(plain or texts or not letters)


def holds_figures(table: Table, name: str) -> bool:
    """Whether every cell is a number or stands for one, however few the numbers are."""
    texts = [tidy_number(text) for text in Column.of(table, name).texts[:SAMPLE]]
    return all(is_unknown(text, table) or is_number(text) for text in texts)


@lru_cache(1 << 14)
def is_period(cell: str) -> bool:
    text = fold(cell)
    if not re.search(r"\d\d", text) or len(text) > 40:
        return False
    forms = (YEAR, WEEK, YEARS)
    return any(f.fullmatch(text) for f in forms) or is_written_date(text) or bool(span_of(text))
