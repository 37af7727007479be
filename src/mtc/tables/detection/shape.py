"""The shape of a table: its rows, whether it is long or a cross-tab, and what its columns are."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mtc.tables.detection.blocks import Block, stop_text
from mtc.tables.detection.columns import CODED, STEP
from mtc.tables.detection.spread import Context, find_spread, without_keys
from mtc.tables.layout.labelling import depths
from mtc.tables.layout.layout import Layout
from mtc.tables.layout.unfolding import Rectangle, heading_rows
from mtc.tables.reading.dates import is_written_date, names_time
from mtc.tables.reading.header import NOTE
from mtc.tables.reading.kinds import YEAR, Kind, holds_numbers, is_period, kind_of
from mtc.tables.reading.sheet import Row, Sheet, letter
from mtc.tables.reading.table import Table, fold, header_key
from mtc.tables.totals.bands import spans_of
from mtc.tables.totals.structure import suggests_total

UNIT = re.compile(
    r"|[(\[].*[)\]]|units?:?|-+|text|string|name|code|label|id|date|year|[ymd/.-]{4,}"
)
NAMES_VALUES = re.compile(r"count|value|number|total|estimate|amount")
JOINED = re.compile(r"[\w ]+(?:([,;])[\w ]+)*\\[\w ]+")  # as Eurostat's unit,sex,geo\time
JUDGED_ROWS = 2000


def with_rows(sheet: Sheet, block: Block, layout: Layout, notes: list[str]) -> Layout:
    """The layout with the rows of the header, and the first and last rows of figures."""
    numbers, first = list(block.header_rows), block.first_row
    header = sheet.rows(numbers)
    values = [c for c in block.figures if not _names_label(header, c)]
    if len(numbers) > 1 and _holds_units(header[-2], header[-1], values):
        notes.append(f"{sheet.name}, row {numbers.pop()}: left out, as it holds units.")
        header.pop()
    if len(numbers) > 1 and len(values) == 1:
        text = fold(header[-1][values[0]])
        named = NAMES_VALUES.search(text) or len(text) > 12 or is_period(text)
        if named or not all(header[-2][: values[0]]) or NOTE.match(fold(header[-2][0])):
            numbers = numbers[-1:] if all(header[-1][: values[0] + 1]) else numbers
        else:  # a word in the place of the first figure
            numbers, first = numbers[:-1], numbers[-1]
    elif _names_stub(sheet, block, header):
        numbers, first = [*numbers, first], first + 1
    layout = layout.propose("the rows just above the figures", header_rows=numbers, first_row=first)
    if layout.last_row is None and layout.stop_at is None and block.last_row < len(sheet):
        stop = stop_text(sheet, block)
        reason = "below it are notes, or another table"
        layout = layout.propose(reason, stop_at=stop, last_row=0 if stop else block.last_row)
    return layout.propose("", last_row=0, stop_at="")


def _names_label(header: Sequence[Row], column: int) -> bool:
    texts = [header_key(row[column]) for row in header if row[column].strip()]
    return not texts or any(STEP.search(text) or CODED.search(text) for text in texts[:1])


def _holds_units(names: Row, row: Row, values: Sequence[int]) -> bool:
    """Whether `row` gives units: no labels or periods, under `names` that all differ."""
    used = [column for column, cell in enumerate(names) if cell.strip() or row[column].strip()]
    whole = len({fold(names[column]) for column in used} - {""}) == len(used)
    others = (c for c in used if c not in values and fold(row[c]) != fold(names[c]))
    dated = any(is_period(each[column]) for each in (names, row) for column in values)
    return whole and not dated and all(UNIT.fullmatch(fold(row[column])) for column in others)


def _names_stub(sheet: Sheet, block: Block, header: Sequence[Row]) -> bool:
    """Whether the first row only names the labels, as GEO does under a header that begins TIME."""
    rows = sheet.rows(range(block.first_row, min(block.first_row + 1, block.last_row) + 1))
    if len(rows) < 2 or len(block.figures) < 2 or any(rows[0][min(block.figures) :]):
        return False
    dated = sum(is_period(header[-1][column]) for column in block.figures) > 1
    return dated and bool(rows[0][0]) and names_time(header[-1][0])


def with_columns(
    sheet: Sheet, layout: Layout, context: Context, wide: str | None, aside: Collection[str]
) -> Layout:
    """The layout with each column's role. A cross-tab never spreads over the columns `aside`."""
    long = Rectangle(
        sheet, replace(layout, across=(), flag_columns=(), names=None, sections=0, joined="")
    )
    header = long.header
    corner = next((row[0] for row in reversed(header) if row[0]), "")
    joined_header = JOINED.fullmatch(corner)
    layout = layout.propose(
        "its header joins their names", joined=joined_header and joined_header[1] or ""
    )
    if layout.across is None:
        table = (
            long.unfolded()
            if not sheet.lengths
            else Table(sheet.name, long.stub, layout.read_options, True, sheet.delimiter)
        )
        table = replace(
            table, options=replace(table.options, wide=wide, missing=tuple(layout.marks or ()))
        )
        positions = {name: column for column, name in long.labels.items()}
        if len([row for row in header if any(row[1:])]) > 1:
            names, heading, strays = _under_headings(table, long, aside), wide, list[str]()
        elif table.find(layout.value or "value") and not joined_header:
            names, heading, strays = [], None, []
        else:
            names, heading, strays = find_spread(table, context, aside, bool(joined_header))
        columns = [positions[name] for name in names if name in positions]
        if columns:
            reason = "each has the figures of one label" + " or more" * (len(header) > 1)
            layout = layout.propose(reason, across=_ranges(columns, long))
            layout = _with_headings(Rectangle(sheet, layout), heading, context)
            if strays:
                left_out = {(layout.headings or "")[0]: strays}
                layout = layout.extend("leave_out", left_out, "unlike the other headings")
    layout = layout.propose("", across=(), flag_columns=())
    if layout.across and layout.headings is None:
        layout = _with_headings(Rectangle(sheet, layout), wide, context)
    if not sheet.typed:
        layout = _with_sections(Rectangle(sheet, replace(layout, sections=0)), layout)
        layout = _with_fill_down(Rectangle(sheet, layout))
    layout = _with_names(Rectangle(sheet, layout))
    return layout.propose("", sections=0, fill_down=(), headings=(), names={})


def _under_headings(table: Table, long: Rectangle, aside: Collection[str]) -> list[str]:
    """The columns of figures under several header rows. One alone makes a long table."""
    header, sheet = long.header, long.sheet
    lowest = Counter(header[-1])  # a heading that comes again is over figures, whatever they are
    numeric = {
        name: column
        for column, name in long.labels.items()
        if (name not in aside or lowest[header[-1][column]] > 1)
        and column >= sheet.index_levels
        and holds_numbers(table, name)
    }
    worded = [
        c
        for c, name in long.labels.items()
        if name not in numeric and any(row[c] for row in header) | (c < 4)
    ]
    start = max(
        (
            c
            for c in worded
            if c < max(numeric.values(), default=0) and c < len(long.labels) / 2 + 1
        ),
        default=-1,
    )
    names = [name for name, column in numeric.items() if column > start]
    while names and not sheet.typed and _names_label(header, numeric[names[0]]):
        names.pop(0)
    dated = bool(names) and any(is_period(row[numeric[names[0]]]) for row in header)
    repeated = bool(names) and lowest[text := header[-1][numeric[names[0]]]] > 1 and bool(text)
    names = names if sheet.typed or dated or repeated else without_keys(table, names)
    return names if len(names) > 1 or sheet.typed else []


def _ranges(columns: Sequence[int], long: Rectangle) -> list[str]:
    """Runs of columns, with those between that have no heading: flags and spacers."""
    unheaded = [not any(row[c] for row in long.header) for c in range(long.sheet.width)]
    runs = [[columns[0], columns[0]]]
    for column in range(columns[0] + 1, long.sheet.width):
        if runs[-1][1] == column - 1 and (column in columns or unheaded[column]):
            runs[-1][1] = column
        elif column in columns:
            runs.append([column, column])
    ends = ("" if last == long.sheet.width - 1 else letter(last) for _, last in runs)
    return [f"{letter(first)}:{end}" for (first, _), end in zip(runs, ends, strict=True)]


def _with_headings(table: Rectangle, given: str | None, context: Context) -> Layout:
    """The layout with a name for each header row.

    It comes from the user, the table's corner, another table, or what the row holds.
    """
    layout, first = table.layout, min(table.across, default=0)
    header = [table.header[level] for level in table.levels]
    corners = [next((cell for cell in reversed(row[:first]) if cell), "") for row in header]
    stub = {fold(name) for name in table.labels.values()}
    varying = [n for n, labels in enumerate(table.headings) if len(set(labels)) > 1]
    names: list[str] = []
    for level, labels in enumerate(table.headings):
        corner = corners[level]
        parted = re.fullmatch(r".+\\(.+)|[A-Z_]+/([A-Z_]+)", corner)
        corner_names_row = (
            len(set(header[level][:first]) - {""}) < 2
        )  # or else each names its column of labels
        choices = [
            given if level == max(varying, default=0) else None,
            table.sheet.headings[table.levels[level]] if table.sheet.headings else None,
            parted and (parted[1] or parted[2]).strip(),
            corner if corner_names_row and fold(corner) not in stub and len(corner) < 40 else None,
            len(header) > 1 and context.column_of(labels, table.labels.values()),
            _by_content(labels, names),
            *(f"heading {n}".removesuffix(" 1") for n in range(1, len(header) + 2)),
        ]
        taken = stub | set(map(fold, names))
        names.append(next(each for each in choices if each and fold(each) not in taken))
    return layout.propose("", headings=names)


def _by_content(labels: Sequence[str], above: Sequence[str]) -> str | None:
    """A header row's name by its labels, such as "year". `above` names the rows above it."""
    filled = [each for each in labels if each]
    for name, test in (("year", YEAR.fullmatch), ("date", is_written_date), ("period", is_period)):
        if 2 * sum(bool(test(each)) for each in filled) > len(filled):
            return name
    if "year" in above and {each for each in filled if not suggests_total(each)} == set("1234"):
        return "quarter"
    spans = set(spans_of(filled).values())
    counted = all(end - start == 1 for start, end in spans) and min(spans, default=None) == (1, 2)
    return "age" if len(spans) > 3 and not counted else None  # 1, 2, 3 may number anything


def _with_sections(table: Rectangle, layout: Layout) -> Layout:
    """The layout with sections, if rows with a label and no figure are headings and not gaps."""
    body = table.body
    if layout.sections is not None or len(body) > 50 * JUDGED_ROWS or not table.labels:
        return layout
    figures = list(table.across) or list(table.labels)[-1:]
    labels = [column for column in table.labels if column not in figures]
    if not labels or not (rows := heading_rows(body, figures)).any() or rows.all() or rows[-1]:
        return layout
    keys = body[labels].apply(lambda each: each.str.strip())
    texts = keys[rows].sum(axis=1)
    blank = (body[figures].apply(lambda each: each.str.strip()) == "").all(axis=1).to_numpy()
    if not table.across and ((texts == "").any() or (blank & ~rows).any() and len(labels) == 1):
        return layout
    repeated = (
        keys[~rows].duplicated().any()
        or keys[~rows].iloc[:, 0].duplicated().any()
        and len(labels) > 1
    )
    indents = depths(body[labels[0]].tolist())
    below = np.flatnonzero(rows) + 1
    others = keys[~rows].iloc[:, 0]
    styled = (
        texts.str.endswith(":").all()
        or (texts == "").all()
        or ((indents[below] > indents[below - 1]) | rows[below]).all()
        or (rows[0] and texts.str.isupper().all() and not others.str.isupper().any())
        or (len(labels) > 1 and not table.across and rows[0])
    )
    marks = any(kind_of(cell) == Kind.MARK for cell in pd.unique(body[figures].to_numpy().ravel()))
    leads = rows[0] or rows[1] and any(map(suggests_total, filter(None, keys.iloc[0])))
    marked = marks and leads and rows.sum() > 1 and not (blank & ~rows).any()
    if not (repeated or styled or marked and not any(map(is_period, texts))):
        return layout
    depth = int(np.diff(np.flatnonzero(np.append(True, ~rows))).max()) - 1
    return layout.propose(
        "rows with a label and no figure head those below", sections=min(depth, 3)
    )


def _with_fill_down(table: Rectangle) -> Layout:
    """The layout with the columns to fill down: a pivot table writes an outer label only once."""
    layout = table.layout
    if layout.fill_down is not None:
        return layout
    stub = table.stub
    names = list(stub.columns if table.across else stub.columns[:-1])
    filled: list[str] = []
    for index, name in enumerate(names[:-1]):
        if "" not in (top := stub[name].iloc[:JUDGED_ROWS].str.strip().to_numpy())[1:]:
            continue
        if _is_measure(stub, name, table) and not CODED.search(header_key(name)):
            break  # its blanks are gaps
        blank = (stub[name].str.strip() == "").to_numpy()
        outer = stub[[*filled, name]].mask(stub[[*filled, name]] == "").ffill()[~blank]
        inner = stub[[n for n in names[index + 1 :] if not _is_measure(stub, n, table)]]
        if not top[0] or outer.duplicated().any() or not inner.shape[1] or blank.sum() < 2:
            break
        # Were the blanks one label, such as a total, the rows that have them would differ. If they
        # do, as towns within counties, a row that names the county must also have a town.
        labelled = (inner[~blank] != "").any(axis=1).mean() > 0.5
        if not inner[blank].duplicated().any() and not (labelled and blank.mean() >= 0.5):
            break
        filled.append(name)
    return layout.propose("each label is written once", fill_down=filled or None)


def _is_measure(stub: pd.DataFrame, name: str, table: Rectangle) -> bool:
    if table.across or header_key(name) == header_key(table.layout.value or "value"):
        return not table.across
    return not names_time(name) and holds_numbers(Table("", stub), name)


def _with_names(table: Rectangle) -> Layout:
    """The layout with names for label columns: from a two-part corner, or "year" for bare years."""
    if table.layout.names is not None:
        return table.layout
    names = {}
    for column, name in table.labels.items():
        parted = re.fullmatch(r"(.+)\\.+|([A-Z_]+)/[A-Z_]+", name)
        if parted and table.across and not table.layout.joined:
            names[letter(column)] = (parted[1] or parted[2]).strip()
        elif name.startswith("Unnamed: ") and "year" not in (
            *names.values(),
            *(table.layout.headings or ()),
        ):
            cells = table.body[column].iloc[:JUDGED_ROWS].astype("str").fillna("").str.strip()
            if cells[cells != ""].str.fullmatch(r"(19|20)\d\d").all():
                names[letter(column)] = "year"
    return table.layout.propose("", names=names)
