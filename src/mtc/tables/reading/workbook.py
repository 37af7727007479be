"""Reading one sheet of a workbook."""

from typing import IO

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetVisibleEnum

from mtc.runtime.errors import InputError, unknown_name
from mtc.tables.reading import layout
from mtc.tables.reading.options import ReadOptions
from mtc.tables.reading.table import Table, examples, fold


def read_workbook(stream: IO[bytes], name: str, options: ReadOptions) -> Table:
    try:
        rows = _choose_sheet(CalamineWorkbook.from_filelike(stream), name, options)  # type: ignore[arg-type]
    except CalamineError as error:
        raise InputError(f"{name} is truncated, damaged or locked ({error}).") from None
    at = layout.find_header(rows[: layout.SAMPLE_ROWS + (options.header_row or 0)], name, options)
    margin = next(index for index in range(len(rows[at])) if any(row[index] for row in rows[at:]))
    header, *body = (row[margin:] for row in rows[at:])
    names = layout.header_names(header, name)
    body = body[: len(body) - layout.count_notes(body, len(names))]
    frame = layout.drop_filler(layout.to_frame(body, at + 2, names, name))
    return Table(name, frame, options, untyped=True)


def _choose_sheet(book: CalamineWorkbook, name: str, options: ReadOptions) -> list[layout.Row]:
    if options.sheet is not None:
        for title in book.sheet_names:
            if fold(title) == fold(str(options.sheet)):
                return _rows(book.get_sheet_by_name(title), options)
        raise InputError(f"{name}: {unknown_name('sheet', options.sheet, book.sheet_names)}")
    visible = [
        each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible
    ]
    sheets = {title: book.get_sheet_by_name(title) for title in visible}
    tables = [title for title, sheet in sheets.items() if sheet.width > 1]
    if not tables:
        raise InputError(f"{name} is empty: row 1 should hold the column names.")
    if len(tables) > 1:
        raise InputError(
            f"{name} has tables on several sheets ({examples(tables)}). Name one in the read "
            "setting 'sheet'."
        )
    return _rows(sheets[tables[0]], options)


def _rows(sheet: CalamineSheet, options: ReadOptions) -> list[layout.Row]:
    point = options.decimal or "."
    rows = [[_text(cell, point) for cell in row] for row in sheet.to_python(skip_empty_area=False)]
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if left == right:  # a label merged down its rows; merged across, it is a title
            for row in rows[top + 1 : bottom + 1]:
                row[left : left + 1] = rows[top][left : left + 1]
    return rows


def _text(cell: object, point: str) -> str:
    """A cell as text. A number takes the decimal mark that it will be read with."""
    if not isinstance(cell, float):
        return str(cell)
    whole = cell.is_integer() and abs(cell) < 1e16
    return str(int(cell)) if whole else str(cell).replace(".", point)
