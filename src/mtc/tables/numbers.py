"""Numbers as people write them."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mtc.tables.table import Column, Table, fold

UNKNOWN = re.compile(
    r"|[-–—.…*?†‡:]+|#?n[/.]?a\.?|<na>|nan|null|none|\\n|n\.?d\.?|[(\[]?[xsdc][)\]]?"
    r"|suppressed|masked|redacted|withheld|censored|missing|unknown|unreliable"
    r"|not (available|applicable|reported)|(<=?|≤) ?\d+([.,]\d+)?"
)
CURRENCY = re.compile(r"^([-+]?) ?[$€£¥] ?| ?[$€£¥]$")
PATTERNS = {
    point: re.compile(
        rf"[-+]?(?=[{point}]?\d)(\d*|[1-9]\d{{0,2}}([{group} ']\d{{2,3}})*[{group} ']\d{{3}})"
        rf"([{point}]\d*)?(e[-+]?\d+)?"
    )
    for point, group in (".,", ",.")
}
INFINITE = re.compile(r"[-+]?(inf|infinity|∞)")


def _tidy(text: str) -> str:
    text = CURRENCY.sub(r"\1", fold(text).replace("\u2212", "-"))
    return f"-{text[1:-1]}" if re.fullmatch(r"\([\d., ']+\)", text) else text


def _is_unknown(text: str, table: Table) -> bool:
    return bool(UNKNOWN.fullmatch(text)) or text in map(_tidy, table.options.missing)


def holds_numbers(table: Table, name: str) -> bool:
    """Whether a column could hold values, judged on a sample. Codes such as 007 could not."""
    series = table.frame[name]
    if series.dtype.kind in "iufbM" and not isinstance(series.dtype, pd.CategoricalDtype):
        return series.dtype.kind in "iuf"
    sample = table.with_frame(table.frame[[name]].iloc[:: len(series) // 2000 + 1])
    texts = [_tidy(text) for text in Column.of(sample, name).texts]
    texts = [text for text in texts if not _is_unknown(text, table)]
    if any(re.match(r"0\d", text) for text in texts):
        return False
    numbers = sum(any(each.fullmatch(text) for each in PATTERNS.values()) for text in texts)
    return 2 * numbers >= len(texts)


def parse_numbers(table: Table, name: str) -> np.ndarray:
    """A column as float64, with NaN for each spelling of an unknown value."""
    values = _plain(table, name)
    if values is None:
        column = Column.of(table, name)
        values = _spelt(column)[column.codes]
    if (infinite := np.isinf(values)).any():
        problem = "is infinite. Correct it, or leave it blank if it is unknown."
        raise table.error(name, int(infinite.argmax()), problem)
    return values


def _plain(table: Table, name: str) -> np.ndarray | None:
    """The fast path: real numbers, or text that needs no interpretation."""
    series, options = table.frame[name], table.options
    if series.dtype.kind in "iufb":
        values = series.to_numpy(np.float64, na_value=np.nan)
        codes = pd.to_numeric(pd.Series(options.missing, dtype=object), errors="coerce")
        return np.where(np.isin(values, codes), np.nan, values) if len(codes) else values
    if options.missing or options.decimal == "," or not isinstance(series.dtype, pd.StringDtype):
        return None
    texts = pa.array(series)
    if table.delimiter == ";" and pc.any(pc.match_substring(texts, ".")).as_py():
        return None
    try:
        numbers = pc.cast(pc.if_else(pc.equal(texts, ""), None, texts), pa.float64())
    except pa.ArrowInvalid:
        return None
    return numbers.to_numpy(zero_copy_only=False)


def _spelt(column: Column) -> np.ndarray:
    values = np.full(len(column.distinct), np.nan)
    texts = {}
    for index, (cell, text) in enumerate(zip(column.distinct.tolist(), column.texts, strict=True)):
        if _is_unknown(text := _tidy(text), column.table):
            continue
        if isinstance(cell, int | float) or INFINITE.fullmatch(text):
            values[index] = np.inf if isinstance(cell, str) else cell
        else:
            texts[index] = text
    point = _decimal_mark(column, texts)
    separators = str.maketrans({" ": "", "'": "", ".": "", ",": ""} | {point: "."})
    for index, text in texts.items():
        values[index] = float(text.translate(separators))
    return values


def _decimal_mark(column: Column, texts: dict[int, str]) -> str:
    """The one mark under which every cell is a number."""
    table = column.table
    misfits = {
        point: [index for index, text in texts.items() if not pattern.fullmatch(text)]
        for point, pattern in PATTERNS.items()
    }
    if neither := set(misfits["."]) & set(misfits[","]):
        raise column.error(
            min(neither),
            "is not a number. Correct it, or list it in the read setting 'missing' if it "
            "stands for an unknown value.",
        )
    point = table.options.decimal or min(misfits, key=lambda mark: len(misfits[mark]))
    if misfits[point]:
        raise column.error(
            misfits[point][0],
            f"does not use '{point}' as its decimal mark, as the rest of the column or the read "
            "setting 'decimal' does. Write all numbers one way.",
        )
    if table.options.decimal or any(misfits.values()):
        return point
    # Only cells such as 1,234 or 1.234 are left. A comma-separated file has decimal points.
    doubtful = {",": "", ";": ".,"}.get(table.delimiter or "", ",")
    for index, text in texts.items():
        if any(mark in text for mark in doubtful):
            raise column.error(
                index,
                "may have a decimal mark or a thousands separator. Set the read setting "
                "'decimal' to '.' or ','.",
            )
    return "."
