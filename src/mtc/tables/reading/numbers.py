"""Numbers as people write them."""

import re
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mtc.tables.reading.table import Column, Table, fold

WHOLE = re.compile(r"0|-?[1-9]\d{0,17}")
_END = r"\d(?:[\d.,' ]*\d)?"
OWN_RANGE = re.compile(
    rf"(?:n ?)?(?:(?:<|less than|fewer than|under|below) ?(?P<below>{_END})"
    rf"|(?:<=|=<|≤|at most|up to) ?(?P<most>{_END})"
    rf"|(?:>|more than|greater than|over|above) ?(?P<above>{_END})"
    rf"|(?:>=|≥|at least) ?(?P<least>{_END}))\*?"
    rf"|(?P<plus>{_END}) ?(?:\+|or more|and over)|(?P<fewer>{_END}) or (?:fewer|less)"
    rf"|(?P<low>{_END}) ?(?:-|–|—|to|\.\.) ?(?P<high>{_END})"
)
ERRORS = r"#(n/a|div/0!|value!|ref!|name\?|num!|null!|spill!|calc!)"
UNKNOWN = re.compile(
    r"|[-–—.…*?†‡:]+|#?n[/.]?a\.?|<na>|nan|null|none|\\n|n\.?[dp]\.?|[(\[]?[xsdc][)\]]?"
    r"|suppressed|masked|redacted|withheld|censored|missing|unknown|unreliable"
    rf"|not (available|applicable|reported)|\((na|nm|l|t|u)\)|\[[uz]\]|{ERRORS}"
)
# A figure and its note: 41 p, 12*, 3.5%, 7 [e], or the note first: *12
NOTED = re.compile(
    r"(?P<number>[-+]?\d(?:[\d.,' ]*\d)?) ?(?P<note>%?[*†‡#]*| ?[a-z@]{1,4}|[(\[][\w ,]{1,9}[)\]])"
    r"|(?P<lead>[*†‡~^]+) ?(?P<after>\d(?:[\d.,' ]*\d)?)"
)
CURRENCY = re.compile(r"^([-+]?) ?[$€£¥] ?| ?[$€£¥]$")
PATTERNS = {
    point: (
        rf"[-+]?(([0-9]+|[1-9][0-9]{{0,2}}([{group} '][0-9]{{2,3}})*[{group} '][0-9]{{3}})"
        rf"([{point}][0-9]*)?|[{point}][0-9]+)(e[-+]?[0-9]+)?"
    )
    for point, group in (".,", ",.")
}
FEWEST_WHOLE = 30  # distinct numbers without decimals, that show a column to have none
INFINITE = re.compile(r"[-+]?(inf|infinity|∞)")


def tidy_number(text: str) -> str:
    text = CURRENCY.sub(r"\1", fold(text).replace("\u2212", "-"))
    return f"-{text[1:-1]}" if re.fullmatch(r"\([\d., ']+\)", text) else text


def is_unknown(text: str, table: Table) -> bool:
    return bool(UNKNOWN.fullmatch(text) or OWN_RANGE.fullmatch(text)) or text in map(
        tidy_number, table.options.missing
    )


def is_number(text: str) -> bool:
    return any(re.fullmatch(each, text) for each in PATTERNS.values())


def parse_numbers(table: Table, name: str) -> np.ndarray:
    """A column as float64, with NaN for each spelling of an unknown value."""
    return read_numbers(table, name)[0]


def read_numbers(table: Table, name: str) -> tuple[np.ndarray, str]:
    """A column as `parse_numbers` gives it, and the decimal mark that it was read with."""
    values, point = plain_numbers(table, name), "."
    if values is None:
        column = Column.of(table, name)
        distinct, point = _spelt(column)
        values = distinct[column.codes]
    if (infinite := np.isinf(values)).any():
        problem = "is infinite. Correct it, or leave it blank if unknown."
        raise table.error(name, int(infinite.argmax()), problem)
    return values, point


def plain_numbers(table: Table, name: str) -> np.ndarray | None:
    """The fast path: real numbers, or text that needs no interpretation."""
    series, options = table.frame[name], table.options
    if series.dtype.kind in "iufb":
        values = series.to_numpy(np.float64, na_value=np.nan)
        codes = pd.to_numeric(pd.Series(options.missing, dtype=object), errors="coerce")
        return np.where(np.isin(values, codes), np.nan, values) if len(codes) else values
    if options.missing or not isinstance(series.dtype, pd.StringDtype):
        return None
    texts = pa.array(series)
    doubtful = options.decimal == "," or (table.delimiter == ";" and not options.decimal)
    if doubtful and pc.any(pc.match_substring(texts, ".")).as_py():
        return None
    try:
        numbers = pc.cast(pc.if_else(pc.equal(texts, ""), None, texts), pa.float64())
    except pa.ArrowInvalid:
        return None
    return numbers.to_numpy(zero_copy_only=False)


def _spelt(column: Column) -> tuple[np.ndarray, str]:
    """The value of each distinct cell. Only the unusual ones are looked at one by one."""
    values = np.full(len(column.distinct), np.nan)
    texts = pd.Series(column.texts, dtype="str")
    usual = texts.str.fullmatch(r"-?[0-9][0-9.,]*") & ~texts.isin(column.table.options.missing)
    typed = column.distinct.dtype == object  # real numbers may stand among the text
    cells, others = column.distinct.to_numpy(object) if typed else column.texts, {}
    for index in range(len(texts)) if typed else np.flatnonzero(~usual).tolist():
        if is_unknown(text := tidy_number(column.texts[index]), column.table):
            continue
        if INFINITE.fullmatch(text):
            values[index] = np.inf
        elif isinstance(cells[index], Real | Decimal):
            values[index] = cells[index]
        else:
            others[index] = text
    texts = pd.concat([texts[usual & (not typed)], pd.Series(others, dtype="str")]).sort_index()
    point = _decimal_mark(column, texts)
    digits = texts.str.replace(f"[^-+0-9e{point}]", "", regex=True).str.replace(",", ".")
    values[texts.index.to_numpy(int)] = pc.cast(pa.array(digits), pa.float64())
    return values, point


def _only_thousands(texts: pd.Series) -> str | None:
    """The thousands separator: a column's only mark, if many numbers lack it, all below 1,000."""
    bare = texts[~texts.str.contains("[.,]")]
    used = [mark for mark in ".," if texts.str.contains(mark, regex=False).any()]
    sure = len(bare) >= FEWEST_WHOLE and not bare.str.contains(r"\d{4}").any()
    return used[0] if sure and len(used) == 1 else None


def _decimal_mark(column: Column, texts: pd.Series) -> str:
    """The one mark under which every cell is a number. The setting only settles a tie."""
    table = column.table
    misfits = {point: texts.index[~texts.str.fullmatch(each)] for point, each in PATTERNS.items()}
    if len(neither := misfits["."].intersection(misfits[","])):
        raise column.error(
            neither[0],
            "is not a number. Correct it, or list it in the read setting 'missing' if it "
            "stands for an unknown value.",
        )
    point = min(misfits, key=lambda mark: len(misfits[mark]))
    if len(misfits[point]):
        raise column.error(
            misfits[point][0],
            f"does not use '{point}' as its decimal mark, as the rest of the column does. Write "
            "all numbers one way.",
        )
    if any(map(len, misfits.values())):
        return point
    if table.options.decimal:
        return table.options.decimal
    # Only cells such as 1,234 or 1.234 are left. A comma-separated file has decimal points.
    if table.delimiter != ",":
        doubtful = texts.index[texts.str.contains("[.,]" if table.delimiter == ";" else ",")]
        if len(doubtful) and (group := _only_thousands(texts)):
            return "," if group == "." else "."
        if len(doubtful):
            raise column.error(
                doubtful[0],
                "may have a decimal mark or a thousands separator. Set the read setting "
                "'decimal' to '.' or ','.",
            )
    return "."
