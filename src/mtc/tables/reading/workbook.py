"""A workbook's sheets as they are shown: 62% is not 0.62, and a 0 that shows as [c] is a mark."""

import io
import operator
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any
from xml.etree import ElementTree

from mtc.runtime.errors import InputError, unknown_name
from mtc.tables.reading.sheet import Row, Sheet
from mtc.tables.reading.table import fold

Shown = Iterator[tuple[int, int, str]]  # row, column and text, counted from 0
Merged = list[tuple[tuple[int, int], tuple[int, int]]]

UNCOMPUTED = "#UNCOMPUTED"  # stands for a formula whose value the file does not hold
SECTION = re.compile(r'(?:"[^"]*"|\\.|\[[^\]]*\]|[^;])*')
CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=)(-?[\d.]+)\]")
TESTS: dict[str, Callable[[float, float], bool]] = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq,
    "<>": operator.ne,
}  # fmt: skip
TOKEN = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^\]]*\]|(.)')
# Calamine reads values ten times as fast as openpyxl, which is asked only where these occur.
TELLING_FORMAT = re.compile(rb'numFmtId="(9|10)"|formatCode="[^"]*(%|&quot;|\\[^-()\s]|^000)')
BARE_FORMULA = re.compile(rb"(</f>|<f [^>]*/>)\s*(<v\s*/>|<v></v>)?\s*</c>")
ODS = "{urn:oasis:names:tc:opendocument:xmlns:%s:1.0}"


class Workbook:
    """An open workbook. `point` is the decimal mark that numbers will be read with."""

    def __init__(self, content: bytes, name: str, point: str = ".") -> None:
        from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

        self.content, self.name, self.point = content, name, point
        self.book: Any = None
        if not content.startswith(b"PK"):
            sheets = self._old.sheets()
            self.titles = [each.name for each in sheets]
            self.visible = [each.name for each in sheets if not each.visibility]
            return
        try:
            self.book = CalamineWorkbook.from_filelike(io.BytesIO(content))  # type: ignore[arg-type]
        except CalamineError as error:
            raise self._damaged(error) from None
        self.titles = self.book.sheet_names
        self.visible = [
            each.name
            for each in self.book.sheets_metadata
            if each.visible == SheetVisibleEnum.Visible
        ]

    def _damaged(self, error: Exception) -> InputError:
        return InputError(f"{self.name} is truncated, damaged or locked ({error}).")

    def find(self, wanted: str) -> str:
        for title in self.titles:
            if fold(title) == fold(str(wanted)):
                return title
        raise InputError(f"{self.name}: {unknown_name('sheet', wanted, self.titles)}")

    def sheet(self, title: str, as_shown: bool = True) -> Sheet:
        """One sheet. Without `as_shown` it is quicker, and enough to tell if it holds a table."""
        from python_calamine import CalamineError

        try:
            rows, merged = self._old_rows(title) if self.book is None else self._rows(title)
        except CalamineError as error:
            raise self._damaged(error) from None
        for row, column, text in self._shown(title) if as_shown and self.book else ():
            rows += [[] for _ in range(row + 1 - len(rows))]
            rows[row] += [""] * (column + 1 - len(rows[row]))
            rows[row][column] = text
        spans = []
        for (top, left), (bottom, right) in merged:
            for number in range(top, min(bottom + 1, len(rows))):
                rows[number][left : left + 1] = rows[top][left : left + 1]
                spans += [(number + 1, left, right)] * (right > left)
        return Sheet.of_rows(self.name, rows, title=title, merged=spans)

    def _rows(self, title: str) -> tuple[list[Row], Merged]:
        sheet = self.book.get_sheet_by_name(title)
        cells = sheet.to_python(skip_empty_area=False)
        return [list(map(self._text, row)) for row in cells], sheet.merged_cell_ranges or []

    def _text(self, cell: object) -> str:
        if not isinstance(cell, float):
            return str(cell)
        whole = cell.is_integer() and abs(cell) < 1e16
        return str(int(cell)) if whole else str(cell).replace(".", self.point)

    def _formatted(self, number: float, code: str) -> str | None:
        """A number as the format `code` shows it, or None where the number itself says as much."""
        pattern, literal = _parts(_section(code, number))
        if not re.search(r"[0#?@dmyhs]|general", pattern, re.IGNORECASE):
            # Accountants show zero as a dash, and the file holds that it is zero.
            return None if not number and not literal.strip("-–— ") else literal.strip() or None
        if "%" in pattern:
            return self._text(round(100.0 * number, 10)) + "%"
        if re.fullmatch("000+", pattern) and number == int(number):
            return str(int(number)).zfill(len(pattern))
        return None

    def _shown(self, title: str) -> Shown:
        members = set(self._archive.namelist())
        if "content.xml" in members:
            return self._shown_in_ods(title)
        telling = "xl/styles.xml" in members and "xl/workbook.xml" in members
        return self._shown_in_xlsx(title) if telling else iter(())

    @cached_property
    def _archive(self) -> zipfile.ZipFile:
        return zipfile.ZipFile(io.BytesIO(self.content))

    def _shown_in_xlsx(self, title: str) -> Shown:
        import openpyxl

        sheets = (n for n in self._archive.namelist() if n.startswith("xl/worksheets/sheet"))
        bare = any(BARE_FORMULA.search(self._archive.read(each)) for each in sheets)
        if not bare and not TELLING_FORMAT.search(self._archive.read("xl/styles.xml")):
            return

        def cells(values: bool) -> Iterator[Any]:
            with warnings.catch_warnings():  # of print areas and the like, which it would not keep
                warnings.simplefilter("ignore")
                book = openpyxl.load_workbook(io.BytesIO(self.content), True, data_only=values)
            book[title].reset_dimensions()
            return (cell for row in book[title].iter_rows() for cell in row)

        formulas = {(c.row, c.column) for c in cells(False) if c.data_type == "f"} if bare else ()
        for cell in cells(True):
            text = None
            if type(cell.value) in (int, float):
                text = self._formatted(cell.value, cell.number_format)
            elif cell.value is None and cell.data_type == "n" and hasattr(cell, "row"):
                text = UNCOMPUTED if (cell.row, cell.column) in formulas else None
            if text is not None:
                yield cell.row - 1, cell.column - 1, text

    def _shown_in_ods(self, title: str) -> Shown:
        """OpenDocument stores what each cell shows beside its value."""
        table, office = ODS % "table", ODS % "office"
        root = ElementTree.fromstring(self._archive.read("content.xml"))
        (sheet,) = (t for t in root.iter(f"{table}table") if t.get(f"{table}name") == title)
        top = 0
        for row in sheet.iter(f"{table}table-row"):
            height, left = int(row.get(f"{table}number-rows-repeated", 1)), 0
            for cell in row:
                width, text = int(cell.get(f"{table}number-columns-repeated", 1)), None
                if (value := cell.get(f"{office}value")) is not None:
                    shown = "".join(cell.itertext()).strip()
                    if cell.get(f"{office}value-type") == "percentage":
                        text = self._formatted(float(value), "0%")
                    elif shown and not re.match(r"[-−+($€£\s]*\d", shown):
                        text = self._formatted(float(value), f'"{shown}"')
                if text is not None:
                    yield from (
                        (top + i, left + j, text) for i in range(height) for j in range(width)
                    )
                left += width
            top += height

    @cached_property
    def _old(self) -> Any:
        """The workbook in xlrd, as Calamine refuses some of Excel 97 that offices still publish."""
        import xlrd

        try:
            return xlrd.open_workbook(
                file_contents=self.content, formatting_info=True, logfile=io.StringIO()
            )
        except Exception as error:  # xlrd has no error of its own for a damaged file
            raise self._damaged(error) from None

    def _old_rows(self, title: str) -> tuple[list[Row], Merged]:
        import xlrd

        book = self._old
        sheet = book.sheet_by_name(title)

        def text(cell: Any) -> str:
            if cell.ctype == xlrd.XL_CELL_DATE:
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                return str(moment).removesuffix(" 00:00:00")
            if cell.ctype == xlrd.XL_CELL_ERROR:
                return xlrd.error_text_from_code[cell.value]
            if cell.ctype == xlrd.XL_CELL_NUMBER:
                style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
                shown = self._formatted(cell.value, style and style.format_str or "General")
                return shown or self._text(cell.value)
            return str(cell.value)

        merged = [((a, c), (b - 1, d - 1)) for a, b, c, d in sheet.merged_cells]
        return [list(map(text, row)) for row in sheet.get_rows()], merged


@cache
def _sections(code: str) -> list[str]:
    sections, start = [], 0
    while start <= len(code):
        match = SECTION.match(code, start)
        assert match
        sections.append(match[0])
        start = match.end() + 1
    return sections[:3]


def _section(code: str, number: float) -> str:
    """The section of a number format (ECMA-376, 18.8.31) that applies: by its conditions, or else
    by the number's sign."""
    sections = _sections(code)
    if any(conditions := [CONDITION.search(each) for each in sections]):
        pairs = zip(sections, conditions, strict=True)
        return next((s for s, c in pairs if not c or TESTS[c[1]](number, float(c[2]))), "General")
    index = 1 if number < 0 else 2 if number == 0 else 0
    return sections[index if index < len(sections) else 0]


@cache
def _parts(section: str) -> tuple[str, str]:
    """A section's pattern of digits, and the text that it shows."""
    tokens = TOKEN.findall(section)
    pattern = "".join(plain for _, _, plain in tokens)
    return pattern, "".join("".join(each) for each in tokens)
