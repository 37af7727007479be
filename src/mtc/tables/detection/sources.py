"""From a source to its table: which sheet, which rectangle on it, and a row for each figure."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mtc.runtime.errors import InputError
from mtc.tables.detection import blocks, shape
from mtc.tables.detection.questions import Questions
from mtc.tables.detection.spread import Context
from mtc.tables.layout.layout import Layout
from mtc.tables.layout.text import READERS
from mtc.tables.layout.unfolding import Rectangle
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.reader import as_one
from mtc.tables.reading.sheet import Sheet
from mtc.tables.reading.sheets import Document, documents
from mtc.tables.reading.table import Table, examples, quoted

MOST_LINES = 400  # above a table and below it, that are searched for a legend
SHOWN_TABLES, SHOWN_SHEETS = 12, 40
FROM_FORMAT = ("header_rows", "first_row", "value", "decimal", "flag")


@dataclass(eq=False)
class Source:
    """The files of one table. Like files may differ in their rows, so each has its rectangle."""

    name: str
    rectangles: list[Rectangle]
    lines: list[str]  # the titles, legends and notes around it

    @classmethod
    def of(
        cls, name: str, given: Any, layout: Layout, options: ReadOptions, notes: list[str],
        questions: Questions,
    ) -> "Source":  # fmt: skip
        """The source with its rows located. It is read as a long table until `with_columns`."""
        reading = replace(layout.read_options, header_row=options.header_row)
        rectangles, lines = [], list[str]()
        for document in documents(given, reading, name):
            sheet = replace(_sheet(document, questions, lines), labels=document.labels)
            file_layout = layout.propose("", sheet=sheet.title, delimiter=sheet.delimiter)
            stated = {k: READERS[k](v) for k, v in sheet.stated.items() if k in FROM_FORMAT}
            file_layout = file_layout.propose("its format says so", **stated)
            if not sheet.typed and None in (file_layout.header_rows, file_layout.first_row):
                reading = replace(
                    reading, header_row=min(file_layout.header_rows or [0]) or options.header_row
                )
                file_layout = shape.with_rows(
                    sheet, _block(sheet, reading, questions), file_layout, notes
                )
            rectangles.append(Rectangle(sheet, file_layout))
        first, name = rectangles[0], given.name if isinstance(given, Sheet) else name
        paths = given if isinstance(given, list | tuple) else [given]
        if isinstance(paths[0], str | os.PathLike):
            name = os.fspath(paths[0]) + f" and {len(paths) - 1} more" * (len(paths) > 1)
        return cls(
            name, rectangles, _lines_around(first) + lines + [*first.sheet.stated.get("notes", ())]
        )

    @property
    def layout(self) -> Layout:
        first = self.rectangles[0].layout
        if len({each.sheet.delimiter for each in self.rectangles}) > 1:
            return replace(first, delimiter=None)
        return first

    @property
    def sheet(self) -> Sheet:
        return self.rectangles[0].sheet

    def glance(self) -> Table:
        """The first file's columns as they stand, for other tables to be compared with."""
        first = self.rectangles[0]
        long = Rectangle(first.sheet, replace(first.layout, across=(), flag_columns=()))
        frame = long.stub.assign(**first.sheet.labels)
        return Table(self.name, frame, first.layout.read_options, first.sheet.is_text)

    def with_columns(self, context: Context, wide: str | None, aside: Collection[str]) -> None:
        self.rectangles = [
            Rectangle(each.sheet, shape.with_columns(each.sheet, each.layout, context, wide, aside))
            for each in self.rectangles
        ]

    def rename_values(self, name: str) -> None:
        self.rectangles = [
            Rectangle(r.sheet, replace(r.layout, value=name)) for r in self.rectangles
        ]

    def unfolded(self) -> Table:
        table = as_one([each.unfolded() for each in self.rectangles], self.name, say_file=True)
        return replace(table, **self.sheet.sample_of) if self.sheet.sample_of else table

    def set_aside(self) -> str | None:
        """A sentence naming the rows of the first file that are no part of its table."""
        sheet, layout = self.sheet, self.layout
        if sheet.typed or not layout.header_rows:
            return None
        above = _filled_rows(sheet, range(1, min(layout.header_rows)))
        below = _filled_rows(sheet, range(self.rectangles[0].last_row + 1, len(sheet) + 1))
        spans = [f"{r[0]:,}" + f" to {r[-1]:,}" * (len(r) > 1) for r in (above, below) if r]
        several = len(above) + len(below) > 1
        what = (
            "are titles, notes or other tables, and are"
            if several
            else "is a title or a note, and is"
        )
        return f"row{'s' * several} {' and '.join(spans)} {what} set aside." if spans else None


def _filled_rows(sheet: Sheet, numbers: range) -> list[int]:
    cells = sheet.cells.iloc[numbers.start - 1 : numbers.stop - 1]
    return cells.index[(cells != "").any(axis=1)].tolist() if len(cells) else []


def _lines(sheet: Sheet, numbers: Sequence[int]) -> list[str]:
    rows = ("\t".join(filter(None, map(str.strip, row))) for row in sheet.rows(numbers))
    return [row for row in rows if row]


def _lines_around(table: Rectangle) -> list[str]:
    sheet = table.sheet
    if sheet.typed:
        return []
    above = range(1, min([*(table.layout.header_rows or [1]), len(sheet)]))
    below = range(table.last_row + 1, len(sheet) + 1)
    numbers = [*below[:MOST_LINES], *below[MOST_LINES:][-MOST_LINES:], *above[-MOST_LINES:]]
    return _lines(sheet, numbers)


def _sheet(document: Document, questions: Questions, lines: list[str]) -> Sheet:
    """The sheet to read. Adds to `lines` what a workbook's sheets of notes say."""
    sheet, book = document[:2]
    if book is None:
        assert sheet is not None
        return sheet
    noting = [
        t
        for t in book.visible
        if any(w in t.lower() for w in ("note", "cover", "legend", "symbol"))
    ]
    for other in (book.sheet(title, as_shown=False) for title in noting):
        lines += _lines(other, range(1, min(len(other), MOST_LINES) + 1))
    if sheet is not None:
        return sheet
    sheets = {title: book.sheet(title, as_shown=False) for title in book.visible}
    sheets = {title: each for title, each in sheets.items() if each.width > 1}
    if not sheets:
        raise InputError(f"{book.name} is empty: row 1 should hold the column names.")
    sizes = (
        {title: blocks.holds_table(each) for title, each in sheets.items()}
        if len(sheets) > 1
        else {}
    )
    tables = [title for title, size in sizes.items() if size] or list(sheets)
    best = next(
        title for title in tables if 4 * sizes.get(title, 0) >= max(sizes.values(), default=0)
    )
    if len(tables) > 1:
        questions.ask(
            f"{book.name} has tables on several sheets ({examples(tables, SHOWN_SHEETS)}). Name "
            "one in the read setting 'sheet' (--sheet)."
            + _stacked({title: sheets[title] for title in tables}),
            f"--sheet {quoted(best)}",
        )
    return book.sheet(best)


def _stacked(sheets: Mapping[str, Sheet]) -> str:
    """Advice on sheets with several tables, so that one refusal asks for both sheet and row."""
    listed = []
    for title, sheet in list(sheets.items())[:SHOWN_SHEETS]:
        if len(tables := blocks.find_blocks(sheet, ReadOptions())) > 1:
            rows = ", ".join(str(each.header_rows[0]) for each in tables[:SHOWN_TABLES])
            listed.append(f"'{title}' at rows {rows}")
    advice = " Where a sheet has several, also give the row of its header (--header-row): "
    return f"{advice}{'; '.join(listed)}." * bool(listed)


def _block(sheet: Sheet, options: ReadOptions, questions: Questions) -> blocks.Block:
    tables = blocks.find_blocks(sheet, options)
    best = next(each for each in tables if 4 * each.size >= max(other.size for other in tables))
    if len(tables) > 1:
        listed = [
            f"at row {each.header_rows[0]} ({each.title[:70] or 'no title'})" for each in tables
        ]
        questions.ask(
            f"{sheet.name} holds {len(tables)} tables: {'; '.join(listed[:SHOWN_TABLES])}. "
            "Choose one by the row of its header, with the read setting 'header_row' "
            "(--header-row).",
            f"--header-row {best.header_rows[0]}",
        )
    return best
