"""Matching the labels of one column across tables, and putting them in order."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mtc.core.problem import Mode
from mtc.runtime.errors import InputError
from mtc.runtime.limits import MAX_MODE_SIZE
from mtc.tables.reading.calendar import days, fill_steps
from mtc.tables.reading.dates import holds_dates, names_time, parse_dates
from mtc.tables.reading.languages import months_named, quarters_named
from mtc.tables.reading.numbers import WHOLE
from mtc.tables.reading.periods import unit_named
from mtc.tables.reading.table import Column, Table, examples, fold, loose_key, warn

MARKS = re.compile(
    r"(\s*(\[\w{1,3}\]|\([\da-z]\)| \d+/|[.,;:*†‡§#]+))+$|(?<=[a-z])[.',-](?= ?[a-z])| "
)
DECIMAL = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?")
PERIOD = re.compile(r"\d{4}[-/_ ]?(w|q|wk ?|week ?)\d\d?")
YEAR_LAST = re.compile(r"^((?:w|q|wk ?|week ?)?\d\d?)[-/, ]+(\d{4})$")
UNMARKED = re.compile(r"\d{4}[-/_ ]\d\d?")  # a period only under a header that says so
MOST_WEEKS = 53
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


@dataclass(frozen=True, eq=False)
class Labels:
    """The union of some columns' labels, in order."""

    name: str
    values: np.ndarray
    positions: list[np.ndarray]  # for each column, where each of its distinct cells went
    ranked: bool = False  # the order means something

    def in_order_of(self, column: int) -> "Labels":
        """The labels as one of the columns orders them, so that week 52 can come before week 1."""
        order = pd.unique(np.concatenate([self.positions[column], np.arange(len(self.values))]))
        if self.values.dtype.kind == "M" or len(self.positions[column]) < len(order):
            return self
        return self.in_order(order)

    def in_order(self, order: np.ndarray) -> "Labels":
        place = np.argsort(order)
        return Labels(
            self.name, self.values[order], [place[each] for each in self.positions], self.ranked
        )


def unite(name: str, columns: Sequence[Column]) -> Labels:
    """Match labels whatever their case, spacing, Unicode form, padding or date format."""
    for column in columns:
        if len(column.distinct) > MAX_MODE_SIZE:
            raise InputError(
                f"{column.table.name}: '{column.name}' has {len(column.distinct):,} labels and "
                f"the limit is {MAX_MODE_SIZE:,}. If it is an identifier, drop that column."
            )
        if "" in (texts := column.texts):
            hint = "" if column.table.untyped else " (pandas.read_csv makes a label NA blank.)"
            problem = (
                f"is blank where a label belongs. Fill it in or remove the row.{hint} If a blank "
                f"stands for all the others, say --total '{column.name}='."
            )
            raise column.error(texts.index(""), problem)
    dated = [holds_dates(column) for column in columns]
    return _unite_dates(name, columns) if any(dated) else _unite_texts(name, columns)


def _unite_dates(name: str, columns: Sequence[Column]) -> Labels:
    parsed: dict[int, np.ndarray] = {}
    for index, column in enumerate(columns):
        try:
            parsed[index] = parse_dates(column)
        except InputError:
            continue  # tried again below, with the other tables' dates to settle it
    known = np.concatenate(list(parsed.values())) if parsed else None
    dates = [parsed[i] if i in parsed else parse_dates(c, known) for i, c in enumerate(columns)]
    if _stamps_days(name, dates):
        dates = [days(each) for each in dates]
    values = np.unique(np.concatenate(dates))
    positions = [np.searchsorted(values, each) for each in dates]
    if isinstance(given := columns[0].distinct.dtype, np.dtype) and given.kind == "M":
        values = values.astype(given)
    return Labels(name, values, positions, ranked=True)


def _stamps_days(name: str, dates: Sequence[np.ndarray]) -> bool:
    """Whether times of day are incidental, not steps of their own."""
    if all(len(np.unique(days(each))) == len(np.unique(each)) for each in dates):
        return True
    ticks = np.unique(np.concatenate(dates)).astype(np.int64)
    gaps = np.diff(ticks)
    step = np.gcd.reduce(gaps)
    if step >= 300e6 or np.median(gaps) <= 3 * step:  # whole five minutes, or densely filled
        return False
    warn(f"The times of day in '{name}' follow no regular step, so only their dates are used.")
    return True


def _keys(name: str, columns: Sequence[Column]) -> list[list[str]]:
    """The keys that match labels: loose, unless a table relies on padding to tell labels apart."""
    folded = [[fold(text) for text in column.texts] for column in columns]
    bare = [[loose_key(key) for key in keys] for keys in folded]
    for column, exact, loose in zip(columns, folded, bare, strict=True):
        if len(set(loose)) < len(set(exact)):
            warn(
                f"{column.table.name}: some labels of '{name}' differ only in their zeros, as 01 "
                "and 1 do. They are kept apart."
            )
            return folded
    return bare


def _unite_texts(name: str, columns: Sequence[Column]) -> Labels:
    keys = _keys(name, columns)
    spelling: dict[str, object] = {}
    for column, column_keys in zip(columns, keys, strict=True):
        for key, cell in _spellings(column, column_keys).items():
            old = spelling.setdefault(key, cell)
            if (
                column.table.untyped
                and str(cell).startswith("0")
                and len(str(old)) < len(str(cell))
            ):
                spelling[key] = cell if isinstance(old, str) else old
    _question_twins(name, spelling, columns[0].table)
    order, ranked = _order(list(spelling), columns[0])
    position = {key: index for index, key in enumerate(order)}
    positions = [np.array([position[key] for key in each], np.int64) for each in keys]
    values = _typed(order, [spelling[key] for key in order], columns)
    return Labels(name, values, positions, ranked)


def _question_twins(name: str, spelling: dict[str, object], table: Table) -> None:
    """Warn of labels such as Ash, Ash. and Ash [1], which stay three but are more likely one."""
    if table.private or not re.search(r"[^0-9A-Za-z _]", "".join(map(str, spelling.values()))):
        return
    bare: dict[str, list[object]] = {}
    for cell in spelling.values():
        bare.setdefault(MARKS.sub("", fold(str(cell).rstrip("⁰¹²³⁴⁵⁶⁷⁸⁹"))), []).append(cell)
    if twins := [
        cells for stem, cells in bare.items() if len(cells) > 1 and re.search(r"[^\W\d]", stem)
    ]:
        warn(
            f"{table.name}: {sum(map(len, twins)):,} labels of '{name}' differ only by "
            f"punctuation or a footnote mark, such as {examples(twins[0])}. They are kept apart; "
            "if they are the same, spell them alike."
        )


def _spellings(column: Column, keys: list[str]) -> dict[str, object]:
    """The commonest spelling of each label, so that row order cannot matter."""
    cells = column.texts if column.table.untyped else column.distinct.tolist()
    if len(set(keys)) == len(keys):
        return dict(zip(keys, cells, strict=True))
    counts = np.bincount(column.codes, minlength=len(keys))
    chosen: dict[str, object] = {}
    merged = set()
    for index in sorted(range(len(keys)), key=lambda i: (-counts[i], str(cells[i]))):
        if str(chosen.setdefault(keys[index], cells[index])) not in (
            str(cells[index]),
            column.texts[index],
        ):
            merged.add(f"{cells[index]}' as '{chosen[keys[index]]}")
    if merged and not column.table.private:
        warn(
            f"{column.table.name}: '{column.name}' spells some labels in several ways. "
            f"Read {examples(sorted(merged), 3)}."
        )
    return chosen


def natural(key: str) -> tuple[list[str | int], str]:
    """A sort key that puts w2 before w10."""
    pieces = re.split(r"([0-9]{1,30})", key)
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], key


def _order(keys: list[str], first: Column) -> tuple[list[str], bool]:
    dtype = first.table.frame[first.name].dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        rank = {fold(str(label)): index for index, label in enumerate(dtype.categories)}
        if all(key in rank for key in keys):
            return sorted(keys, key=rank.__getitem__), True
    if all(DECIMAL.fullmatch(key) for key in keys):
        return sorted(keys, key=lambda key: (float(key), key)), False
    if numbers := months_named(keys) or quarters_named(keys):
        return [key for _, key in sorted(zip(numbers, keys, strict=True))], True
    weekday = {spelt: i for i, day in enumerate(WEEKDAYS) for spelt in (day, day[:3])}
    if all(key in weekday for key in keys):
        return sorted(keys, key=lambda key: (weekday[key], key)), True
    year_first = partial(YEAR_LAST.sub, r"\2 \1")
    forms = (PERIOD, UNMARKED) if names_time(first.name) else (PERIOD,)
    if any(all(form.fullmatch(year_first(key)) for key in keys) for form in forms):
        return sorted(keys, key=lambda key: (natural(year_first(key)), key)), True
    return sorted(keys, key=natural), False


def _typed(keys: list[str], cells: list[object], columns: Sequence[Column]) -> np.ndarray:
    """Labels in the type that the first table gave them."""
    first = next((column for column in columns if len(column.distinct)), columns[0])
    kind = first.distinct.infer_objects().dtype.kind
    whole = all(WHOLE.fullmatch(key) for key in keys)
    plain = first.table.untyped and all(WHOLE.fullmatch(str(cell)) for cell in cells)
    if whole and (kind in "iu" or plain):
        return np.array([int(key) for key in keys], np.int64)
    if kind == "f" and all(DECIMAL.fullmatch(key) for key in keys):
        return np.array([float(key) for key in keys])
    if all(isinstance(cell, bool) for cell in cells):
        return np.array(cells, bool)
    return np.array([str(cell) for cell in cells], object)


def is_regular(values: np.ndarray) -> bool:
    """Whether most neighbours among dates or whole numbers are one step apart."""
    if values.dtype.kind not in "Mi" or len(values) < 3:
        return False
    gaps = np.diff(values).astype(np.int64)
    months = values.dtype.kind == "M" and np.diff(values).min() >= np.timedelta64(28, "D")
    return bool(months or np.median(gaps) == np.gcd.reduce(gaps))


def fill_gaps(values: np.ndarray, name: str) -> np.ndarray:
    """Every step between dates or whole numbers, knowing that 202101 follows 202012.

    Labels with no common step, such as the dates of a few surveys, stay as they are.
    """
    steps = fill_steps(values, name)
    if values.dtype.kind == "i" and len(values) and values[0] > 190000 and values[-1] < 220000:
        within_year = values % 100
        if within_year.min() >= 1 and within_year.max() <= 53:
            last = 12 if within_year.max() <= 12 else 52
            return np.union1d(values, steps[(steps % 100 >= 1) & (steps % 100 <= last)])
    neighbours = (np.diff(np.searchsorted(steps, values)) == 1).any()
    return steps if neighbours or len(steps) <= 3 * len(values) else values


def periods_of(mode: Mode, labels: np.ndarray, name: str) -> np.ndarray:
    """The labels that group an ordered mode by an unknown map: in order, and none skipped."""
    if turn := _turn(labels, name, mode.labels[0] if mode.labels.dtype.kind == "M" else None):
        return np.roll(labels, -turn)
    if is_regular(labels) and (labels.dtype.kind == "M" or names_time(name)):
        filled = fill_gaps(labels, name)  # a missing week still has its days
        return filled if len(filled) <= len(mode) else labels
    return labels


def _turn(labels: np.ndarray, name: str, first_day: np.datetime64 | None = None) -> int:
    """Where weeks or months without a year start, as week 51 does in 1, 2, 51, 52."""
    if not 1 < len(labels) <= MOST_WEEKS:
        return 0
    texts = [fold(str(label)) for label in labels]
    if numbers := months_named(texts):
        cycle = 12
    elif all(matches := [re.fullmatch(r"[^\d]*(\d\d?)", text) for text in texts]):
        numbers = [int(each[1]) for each in matches if each]
        cycle = 12 if "month" in fold(name) else 52
    else:
        return 0
    gaps = np.diff(numbers, prepend=numbers[-1] - cycle)
    turn = int(gaps.argmax())
    if gaps[0] > 1 or gaps[turn] < 2 or numbers[-1] > cycle + 1:
        return 0
    if first_day is None:
        return turn if gaps[turn] > cycle / 4 else 0
    start = pd.Timestamp(first_day).day_of_year / 366 * cycle
    return turn if abs(numbers[turn] - 0.5 - start) < 2 else 0


def to_mode(
    labels: Labels, ordered: bool = False, keep: np.ndarray | None = None
) -> tuple[Mode, np.ndarray]:
    """The mode of the labels to `keep`, and each label's position in it (-1 if left out)."""
    name = labels.name
    values = labels.values if keep is None else labels.values[keep]
    timely = names_time(name) and values.dtype.kind in "iO" and _counts_up(values)
    steps = values
    if unit_named(name) in ("week", "month") and (turn := _turn(values, name)):
        steps = np.roll(values, -turn)
    elif values.dtype.kind == "M" or (
        values.dtype.kind == "i" and (timely or (ordered and is_regular(values)))
    ):
        steps = fill_gaps(values, name) if (values[1:] > values[:-1]).all() else values
    mode = Mode(name, steps, ordered or timely or labels.ranked)
    return mode, pd.Index(steps).get_indexer(pd.Index(labels.values))


def _counts_up(values: np.ndarray) -> bool:
    """Whole numbers, or text that differs only in a number, such as d1, d2."""
    if values.dtype.kind == "i":
        return True
    return len({re.sub(r"\d+", "0", fold(label), count=1) for label in values}) == 1


def positions_among(labels: np.ndarray, column: Column) -> np.ndarray:
    """Where each of a column's distinct cells is among `labels`, or -1."""
    usable = np.array(
        [
            bool(text) and (labels.dtype.kind != "M" or text[-1].isdigit() or ":" in text)
            for text in column.texts
        ],
        bool,
    )
    positions = np.full(len(usable), -1)
    if usable.any():
        label_column = Column.of(
            Table("the tables", pd.DataFrame({column.name: labels})), column.name
        )
        rows = usable[column.codes]
        known, asked = unite(
            column.name, [label_column, column.where(rows, column.table.where(rows))]
        ).positions
        position = np.full(max(known.max(), asked.max()) + 1, -1)
        position[known] = np.arange(len(known))
        positions[usable] = position[asked]
    return positions


def read_mode(name: str, columns: Sequence[Column], ordered: bool) -> tuple[Mode, np.ndarray]:
    """The mode that some columns make up, and the position of each of their rows, end to end."""
    labels = unite(name, columns)
    mode, place = to_mode(labels, ordered)
    pairs = zip(labels.positions, columns, strict=True)
    return mode, np.concatenate([place[where][column.codes] for where, column in pairs])
