"""Finding the rectangles of figures on a sheet. Rows above one label its columns, and the rest is
titles, legends and notes."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mtc.runtime.errors import InputError
from mtc.tables.detection import legend
from mtc.tables.detection.rows import (
    has_figures,
    is_figure,
    is_first_of_body,
    is_heading,
    kinds_of,
    may_be_counts,
)
from mtc.tables.reading import header as plain
from mtc.tables.reading.kinds import Kind, is_period, kind_of
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.sheet import Row, Sheet
from mtc.tables.reading.table import fold

Array = np.ndarray
WINDOW = 200  # rows in which a table must begin
FOLLOWERS = 30  # rows that show which columns hold figures
MOST_HEADER_ROWS = 8
FOOTER_ROWS = 30  # so near the end, a row that begins as a note does is one
MINOR = 0.1  # of the largest table's cells: less is a scrap of a preamble or a legend
LABEL_WORDS = 4  # a longer text on a row of its own is a note


@dataclass(frozen=True)
class Block:
    """`figures` are the columns of numbers and marks. Some may still be labels, such as years."""

    header_rows: tuple[int, ...]
    first_row: int
    last_row: int
    figures: tuple[int, ...]
    title: str = ""

    @property
    def size(self) -> int:
        return (self.last_row - self.first_row + 1) * len(self.figures)


def _first_block(sheet: Sheet, start: int, pinned: bool) -> Block | None:
    """The first table at or below row `start`, with its last row still unset.

    If `pinned`, its header must begin at `start`.
    """
    numbers = np.arange(start, min(start + WINDOW, len(sheet) + 1))
    rows = sheet.rows(numbers)
    if not rows:
        return None
    kinds = kinds_of(rows)
    filled, candidates = kinds != Kind.EMPTY, has_figures(kinds)
    for at in (np.flatnonzero(candidates[1:]) + 1).tolist():
        text_rows = np.flatnonzero(
            (filled[at:].sum(1) > 1) & (kinds[at:] != Kind.NUMBER).all(1) & ~candidates[at:]
        )
        following = np.flatnonzero(candidates[at:])[:FOLLOWERS] + at
        following = (
            following[following < at + text_rows[0]]
            if len(text_rows) and text_rows[0] > 1
            else following
        )
        counts = filled[following].sum(0)
        mostly_figures = (is_figure(kinds[following]).sum(0) >= 0.6 * counts) & (counts > 0)
        numeric = (kinds[following] == Kind.NUMBER).any(0)
        # One letter may be a label, such as F and M, where it stands left of all numbers.
        figures = np.flatnonzero(
            mostly_figures & (numeric | (numeric.cumsum() > 0) | ~numeric.any())
        ).tolist()
        stub = np.flatnonzero(~mostly_figures & (counts > len(following) / 2))
        body = [rows[each] for each in following[1:]]
        unlabelled = (
            len(stub) and not filled[at, stub].any() and filled[following[1:]][:, stub].any(1).all()
        )
        if not figures or not is_figure(kinds[at, figures]).any() or unlabelled:
            continue
        looks_like_header = is_heading(rows[at], kinds[at], figures, body)
        if looks_like_header and not is_first_of_body(rows, at, figures, counts > 0):
            continue
        header_lines = _header(sheet, rows, kinds, at, figures, start, pinned)
        if header_lines:
            above = [" ".join(filter(None, map(str.strip, row))) for row in rows[: header_lines[0]]]
            title = next((each for each in reversed(above) if each), "")
            header_rows = tuple(int(numbers[each]) for each in header_lines)
            return Block(header_rows, header_rows[-1] + 1, 0, tuple(figures), title)
    return None


def _header(
    sheet: Sheet, rows: Sequence[Row], kinds: Array, at: int, figures: Sequence[int], start: int,
    pinned: bool,
) -> list[int]:  # fmt: skip
    """The rows above `at` that label the columns of figures. Empty if most stay unlabelled."""
    filled = kinds != Kind.EMPTY
    margin = int(filled[at:].any(0).argmax())
    numeric = (kinds[at:] == Kind.NUMBER).any(0)  # the others may be columns of flags
    value_columns = [c for c in figures if c > margin and numeric[c]] or list(figures)
    lines: list[int] = []
    for index in range(at - 1, -1, -1):
        reaches = filled[index, min(value_columns) :].any() and filled[index, value_columns].any()
        if not lines and not reaches:
            continue  # an empty row, a section's heading, or a row whose figures are blank
        lone_sign = kinds[index, value_columns].max() < Kind.TEXT and filled[index].sum() == 1
        if index and not lines and lone_sign and not is_period("".join(rows[index])):
            lines.append(index)  # it gives the unit
            continue
        levels = [rows[line] if line == lines[-1] else _carried(rows[line]) for line in lines]
        names = [tuple(level[c] for level in levels) for c in value_columns]
        all_named = bool(lines) and len(set(names)) == len(names) and all(map(any, names))
        if not filled[index].any() and not all_named and lines[0] == index + 1:
            continue
        spans = filled[index, margin + 1 :].any() or not lines
        if not spans or len(lines) == MOST_HEADER_ROWS:
            break
        if all_named and not pinned and _is_prose(sheet, rows[index], start + index):
            break
        lines.insert(0, index)
    covered = filled[lines][:, [c for c in figures if numeric[c]] or figures].any(0)
    lone = len(lines) == 1 and filled[lines[0]].sum() == 1 and len(figures) > 1
    if pinned and lines[:1] != [0]:
        return []
    return lines if covered.mean() >= 0.5 and not lone else []


def _carried(row: Row) -> Row:
    """The row with each heading copied into the blanks to its right."""
    carried = row[:1]
    for cell in row[1:]:
        carried.append(cell or carried[-1])
    return carried


def _is_prose(sheet: Sheet, row: Row, number: int) -> bool:
    """Whether a row is a title or a setting, which commas or a colon happen to cut up."""
    cells = [cell for cell in row if cell.strip()]
    sentence = (
        len(cells) > 1 and row[0] == cells[0] and all(cell.startswith(" ") for cell in cells[1:])
    )
    short = sheet.lengths.get(number, len(row)) < len(row) - 1 and len(cells) > 1 and bool(row[0])
    return sentence or short or row[0].strip().endswith(":") or row[0].startswith("#")


def _plain_block(sheet: Sheet, options: ReadOptions) -> Block:
    """Where the first rows have no figure, the header is the first row that spans the table."""
    numbers = range(1, min(WINDOW + (options.header_row or 0), len(sheet)) + 1)
    rows = [r[: sheet.lengths.get(n)] for n, r in zip(numbers, sheet.rows(numbers), strict=True)]
    at = plain.find_header([row if any(row) else [] for row in rows], sheet.name, options)
    last = max(column for column, cell in enumerate(rows[at]) if cell.strip())
    return Block((at + 1,), at + 2, 0, (last,))


def _thin(cells: pd.DataFrame, rows: Array) -> Array:
    """The positions among `rows` that have at most one filled cell."""
    count = np.zeros(len(rows), np.int8)
    for _, column in cells.items():
        if len(rows):
            count += (column.iloc[rows].str.strip() != "").to_numpy()
            rows, count = rows[count < 2], count[count < 2]
    return rows


def _last_row(sheet: Sheet, block: Block) -> int:
    """The table's last row: above the notes that end the sheet, or above another header."""
    first = block.first_row
    cells = sheet.cells.iloc[first - 1 :]
    column = cells[block.figures[-1]]
    non_figures = np.flatnonzero(~column.str.fullmatch(r" *-?[0-9][0-9.,]* *").to_numpy(bool))
    codes, texts = pd.factorize(column.iloc[non_figures])
    kinds = np.array([kind_of(text) for text in texts], np.uint8)[codes]
    non_figures, worded = non_figures[~is_figure(kinds)], non_figures[kinds == Kind.TEXT]
    thin = _thin(cells, non_figures)
    sample = sheet.rows(np.setdiff1d(np.arange(min(FOLLOWERS, len(cells))), non_figures) + first)
    starts, stops = (
        non_figures[np.diff(non_figures, **{side: -9}) != step]
        for side, step in (("prepend", 1), ("append", 1))
    )
    header = sheet.rows(block.header_rows)
    for start, stop in zip(starts.tolist(), (stops + 1).tolist(), strict=True):
        breaks, words = (
            each[slice(*np.searchsorted(each, [start, stop]))] for each in (thin, worded)
        )
        if stop == len(cells):
            start = int(min([*breaks[:1], *words[:1], max(start, stop - FOOTER_ROWS)]))
        elif not len(breaks) or not (
            (words > breaks[0]).any()
            or is_period(column.iloc[stop])
            or len(cells) - stop < FOOTER_ROWS
        ):
            continue
        else:
            numbers = np.arange(breaks[0], stop + 1) + first
            if not _begins_anew(sheet.rows(numbers), block, header, sample, len(cells) - stop):
                continue
            start = int(breaks[0])
        rest = range(first + start, first + stop)
        return rest.start - 1 + _count_data(sheet, block, rest, sample, gap=stop < len(cells))
    return len(sheet)


def _begins_anew(
    rows: Sequence[Row], block: Block, header: Sequence[Row], body: Sequence[Row], rows_left: int
) -> bool:
    """Whether rows from a break up to the next figure hold another header, or a footer."""
    kinds = kinds_of(rows)
    counts = (kinds != Kind.EMPTY).sum(1)
    if rows_left < FOOTER_ROWS and not counts.all() and _is_note(fold("".join(rows[-1][:1]))):
        return True
    titled, figures = bool((counts == 1).any()), list(block.figures)
    return any(
        count > 1
        and is_heading(row, row_kinds, block.figures, body)
        and (titled or row not in header)
        and (row in header or Kind.TEXT in row_kinds[figures] or not may_be_counts(row, figures, 2))
        for row, row_kinds, count in zip(rows, kinds, counts, strict=True)
    )


def _is_note(text: str) -> bool:
    return bool(plain.NOTE.match(text) or re.match(r"_{3}|last updated?\b", text))


def _explains_mark(text: str) -> bool:
    """Whether the text is a line of a legend, such as "X Not applicable"."""
    mark, _, rest = text.strip().partition(" ")
    return kind_of(mark) == Kind.MARK and legend.described(rest) is not None


def _count_data(sheet: Sheet, block: Block, numbers: range, body: Sequence[Row], gap: bool) -> int:
    """How many of the last rows before the end, or before another table, are still the table's.

    After a `gap`, as before another table, a lone word is a title and no label.
    """
    rows = sheet.rows(numbers)
    used = (kinds_of([*body, *sheet.rows(block.header_rows)]) != Kind.EMPTY).any(0)
    labels = {fold(row[0]) for row in body}
    lone_label = used.sum() - len(block.figures) <= 1
    count = 0
    for index, (number, row, kinds) in enumerate(zip(numbers, rows, kinds_of(rows), strict=True)):
        cells = [cell for cell in row if cell.strip()]
        if not cells:
            gap = True
            continue
        first, words = fold(cells[0]), min(len(cell.split()) for cell in cells)
        short = sheet.lengths.get(number, len(row)) <= np.flatnonzero(used)[-1]
        cut = number == len(sheet) and not sheet.ended and words < LABEL_WORDS
        worded = (kinds[list(block.figures)] == Kind.TEXT).any()
        if any(label.startswith(first) for label in labels) and not (gap and worded):
            is_note = False
        elif len(cells) == 1:
            prose = words > (LABEL_WORDS if lone_label and not short else 1) or not (
                lone_label or short
            )
            is_note = (
                _is_note(first)
                or _explains_mark(cells[0])
                or ((prose or gap) and not cut)
                or kinds[0] == Kind.MARK
                and len(first) < 3
                and not first.isalpha()
            )
        else:
            strange = worded or short or (kinds[~used] != Kind.EMPTY).any()
            begins = _is_note(first) or kinds[kinds > 0][0] == Kind.MARK and not first.isalpha()
            is_note = strange and (begins or (gap or short and words > 1) and not cut)
        if is_note:
            break
        count, gap = index + 1, False
    return count


def find_blocks(sheet: Sheet, options: ReadOptions) -> list[Block]:
    """The tables of a sheet, or the one whose header begins at the setting `header_row`."""
    if options.header_row is not None:
        if (
            options.header_row > len(sheet)
            or not "".join(*sheet.rows([options.header_row])).strip()
        ):
            raise InputError(f"{sheet.name}: row {options.header_row}, the 'header_row', is empty.")
        block = _first_block(sheet, options.header_row, True) or _plain_block(sheet, options)
        return [replace(block, last_row=_last_row(sheet, block))]
    blocks = list(itertools.islice(_blocks(sheet), WINDOW))
    if not blocks:
        block = _plain_block(sheet, options)
        return [replace(block, last_row=_last_row(sheet, block))]
    largest = max(blocks, key=lambda each: each.size)
    return [
        each
        for each in blocks
        if each.size >= MINOR * largest.size
        and (each.size > 2 or largest.size < 4)
        or each.figures == largest.figures
        and len(each.figures) > 1
    ]


def _blocks(sheet: Sheet) -> Iterator[Block]:
    start = 1
    while block := _first_block(sheet, start, False):
        block = replace(block, last_row=max(_last_row(sheet, block), block.first_row))
        yield block
        start = block.last_row + 1


def holds_table(sheet: Sheet) -> int:
    """The size of the sheet's largest table, or 0 for a list of contents or a page of notes."""
    sizes = [0]
    for block in itertools.islice(_blocks(sheet), 5):
        kinds = kinds_of(
            sheet.rows(range(block.first_row, min(block.last_row, block.first_row + WINDOW) + 1))
        )
        filled = kinds != Kind.EMPTY
        last = np.flatnonzero(filled.any(0))[-1]
        if len(block.figures) > 1 or block.figures[-1] == last or filled.any(0).sum() > 2:
            sizes.append(block.size)
    return max(sizes)


def stop_text(sheet: Sheet, block: Block) -> str:
    """How the first note below a table begins, if no row of the table begins so too."""
    below = sheet.rows(range(block.last_row + 1, min(block.last_row + 5, len(sheet)) + 1))
    row = next((row for row in below if "".join(row).strip()), [])
    text = next((cell.strip() for cell in row[:3] if cell.strip()), "")
    text = re.split(r"\d|\n", text)[0][:24].strip()  # a date would change with the download
    body = sheet.cells.iloc[block.first_row - 1 : block.last_row, :3]
    if len(text) < 3 or any(c.str.lstrip().str.startswith(text).any() for _, c in body.items()):
        return ""
    return text
