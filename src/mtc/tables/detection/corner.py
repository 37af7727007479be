"""Some rows and columns of a sheet, each cell with what the applied layout made of it."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mtc.core.published import Status
from mtc.tables.detection.drafts import Draft
from mtc.tables.layout.unfolding import Rectangle
from mtc.tables.reading.sheet import letter
from mtc.tables.totals.discrepancy import short_name

Array = np.ndarray
Cell = tuple[str, str, bool]  # its text, its kind, and whether the text is only implied
FIRST_ROWS, LAST_ROWS, AROUND_ROWS, WHOLE_ROWS = 8, 2, 3, 24
FIRST_ACROSS, FIRST_UNUSED, WHOLE_COLUMNS, MOST_COLUMNS = 4, 1, 10, 20
SEARCHED_FIGURES = 100_000  # figures searched for the first cell of each kind
SEARCHED_ROWS = 50  # above the table and below it, for titles and notes
MOST_LETTERS = 120
ASIDE, LABEL, TOTAL_LABEL = "aside", "label", "total-label"
ZERO, TOTAL, UNUSED = range(len(Status), len(Status) + 3)
FIGURE_KINDS: dict[int, str] = {
    Status.PUBLISHED: "figure", Status.WITHHELD: "withheld", Status.UNKNOWN: "unknown",
    Status.NOT_APPLICABLE: "void", ZERO: "zero", TOTAL: "total", UNUSED: ASIDE,
}  # fmt: skip
NOT_USED = "not used"
# What a column is for, and the kind of its cells.
ROLES = {"labels": LABEL, "names": LABEL, "chooses rows": LABEL}
ROLES |= dict.fromkeys(("flags", "indicator", "errors", "denominator"), "beside")


def corner(draft: Draft, naming: Collection[str]) -> dict[str, Any] | None:
    """An excerpt of the first file that has figures. None stands for omitted rows or columns."""
    rectangle = next((each for each in draft.source.rectangles if len(each.stub)), None)
    if rectangle is None:
        return None
    read, sheet = _AsRead(draft, rectangle, naming), rectangle.sheet
    columns = _with_gaps(read.columns, 0, sheet.width)
    return {
        "file": short_name(sheet.name),
        "sheet": sheet.title,
        "files": len(draft.source.rectangles),
        "columns": [
            None if n is None else ["" if sheet.typed else letter(n), read.role(n)] for n in columns
        ],
        "rows": [
            row and {**row, "cells": [None if n is None else row["cells"][n] for n in columns]}
            for row in read.rows()
        ],
    }


def _with_gaps(positions: Iterable[int], start: int, stop: int) -> list[int | None]:
    shown: list[int | None] = []
    for position in sorted(set(positions)):
        shown += [*[None] * (position > start), position]
        start = position + 1
    return shown + [None] * (stop > start)


def _text(cell: Any) -> str:
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return ""
    text = f"{cell:.12g}" if isinstance(cell, float) else str(cell).removesuffix(" 00:00:00")
    text = text.rstrip().replace("\n", " ")
    return text if len(text) <= MOST_LETTERS else text[:MOST_LETTERS] + "…"


@dataclass(frozen=True, eq=False)
class _AsRead:
    """A line is a row of the rectangle's stub. Its records are one for each column of figures."""

    draft: Draft
    rectangle: Rectangle
    naming: Collection[str]

    @cached_property
    def figure_columns(self) -> list[int]:
        value = self.draft.figures.value
        value_columns = [n for n, name in self.names.items() if name == value]
        return list(self.rectangle.across) or value_columns

    @cached_property
    def names(self) -> dict[int, str | None]:
        """The name of each column outside a cross-tab's figures, as the draft spells it."""
        table = self.draft.table
        table_columns = set(table.columns)
        return {
            n: name if name in table_columns else table.find(name)
            for n, name in self.rectangle.labels.items()
        }

    @cached_property
    def modes(self) -> dict[str | None, int]:
        """The mode that each column of labels is a part of."""
        labellings, find = (self.draft.layout.modes or {}).values(), self.draft.table.find
        return {find(name): n for n, each in enumerate(labellings) for name in each.columns}

    @cached_property
    def _roles(self) -> dict[str | None, str]:
        """The role of each column, by name. If it has two, the later one below is shown."""
        layout, inputs, find = self.draft.layout, self.draft.inputs, self.draft.table.find
        named = {
            "chooses rows": map(find, [*(layout.select or ()), *(layout.leave_out or ())]),
            "indicator": self.draft.figures.beside,
            "errors": [find(inputs.error_column)] if inputs.error_column else [],
            "denominator": [find(n) for n in [inputs.denominator] if isinstance(n, str)],
            "flags": [find(layout.flag)] if layout.flag else [],
            "names": self.naming,
            "labels": self.modes,
        }
        return {name: role for role, names in named.items() for name in filter(None, names)}

    def role(self, column: int) -> str:
        if column in self.figure_columns:
            used = self._chosen[:, self.figure_columns.index(column)].any()
            return "figures" if used or len(self.draft.source.rectangles) > 1 else NOT_USED
        if column in self.rectangle.across.values():
            return "flags"
        if self.draft.layout.joined and column == min(self.names, default=None):
            return "labels"
        return self._roles.get(self.names.get(column), NOT_USED)

    @cached_property
    def _chosen(self) -> Array:
        shape = len(self.rectangle.stub), len(self.figure_columns)
        return self.draft.chosen[: shape[0] * shape[1]].reshape(shape)

    @cached_property
    def _figure_numbers(self) -> Array:
        return self._chosen.cumsum().reshape(self._chosen.shape)

    def _figures(self, lines: Array) -> Array:
        """Lines x columns of figures: each one's position among the draft's, or -1 if not used."""
        return np.where(self._chosen[lines], self._figure_numbers[lines] - 1, -1)

    def _is_total(self, mode: int, figures: Any) -> Any:
        hierarchy = self.draft.hierarchies[mode]
        return hierarchy.is_total[hierarchy.labels.codes[figures]]

    def _kinds(self, figures: Array) -> Array:
        draft = self.draft
        kinds = draft.figures.status[figures].astype(np.int8)
        published = kinds == Status.PUBLISHED
        for mode in range(len(draft.hierarchies)):
            kinds[published & self._is_total(mode, figures)] = TOTAL
        kinds[published & np.isnan(draft.written.numbers[figures])] = ZERO
        return np.where(figures < 0, UNUSED, kinds)

    @cached_property
    def _searched(self) -> Array:
        lines = SEARCHED_FIGURES // max(len(self.figure_columns), 1) + 1
        return self._figures(np.arange(min(lines, len(self.rectangle.stub))))

    @cached_property
    def _firsts(self) -> tuple[Array, Array]:
        """The line and the column of figures of the first of each kind."""
        first = np.unique(self._kinds(self._searched), return_index=True)[1]
        return np.divmod(first, max(len(self.figure_columns), 1))

    @cached_property
    def columns(self) -> list[int]:
        width, across = self.rectangle.sheet.width, self.figure_columns
        if width <= WHOLE_COLUMNS:
            return list(range(width))
        figures = [*across[:FIRST_ACROSS], *(across[n] for n in self._firsts[1]), *across[-1:]]
        flags = filter(None, map(self.rectangle.across.get, figures))
        unused = [n for n in self.rectangle.labels if self.role(n) == NOT_USED]
        used = sorted(self.rectangle.labels.keys() - unused)[:MOST_COLUMNS]
        return sorted({*used, *figures, *flags, *unused[:FIRST_UNUSED]})

    def rows(self) -> list[dict[str, Any] | None]:
        rectangle, sheet = self.rectangle, self.rectangle.sheet
        count = len(rectangle.stub)
        lines = np.r_[: FIRST_ROWS if count > WHOLE_ROWS else count, count - LAST_ROWS : count]
        lines = np.union1d(lines.clip(0, count - 1), self._firsts[0])
        places = lines if sheet.typed else rectangle.stub.index.to_numpy()[lines] - 1
        line_at = dict(zip(places.tolist(), lines.tolist(), strict=True))
        headers = {} if sheet.typed else self._header_places()
        shown = _with_gaps([*line_at, *headers, *self._around(places)], 0, len(sheet))
        kept = [place for place in shown if place is not None]
        cells = sheet.cells.iloc[kept, self.columns].to_numpy(object)
        texts = {
            place: dict(zip(self.columns, map(_text, row), strict=True))
            for place, row in zip(kept, cells, strict=True)
        }
        rows: list[dict[str, Any] | None] = [
            {"number": "", **self._header(n, {c: _text(row[c]) for c in self.columns})}
            for n, row in enumerate(sheet.headers)
        ]
        for place in shown:
            if place is None:
                rows.append(None)
                continue
            row: dict[str, Any] = {"number": str(place + 1)}
            if place in line_at:
                row["cells"] = self._line(line_at[place], texts[place])
            elif place in headers:
                row |= self._header(headers[place], texts[place])
            else:  # a title, a note or the heading of a section, in whichever column it stands
                text = _text("  ".join(filter(None, sheet.rows([place + 1])[0])))
                kind = LABEL if place + 1 in self._sections else ASIDE
                row |= {"across": (text, kind), "cells": dict.fromkeys(self.columns)}
            rows.append(row)
        return rows

    def _header_places(self) -> dict[int, int]:
        return {number - 1: n for n, number in enumerate(self.rectangle.layout.header_rows or ())}

    @cached_property
    def _sections(self) -> pd.Index:
        return self.rectangle.body.index[self.rectangle.is_section]

    def _around(self, places: Array) -> list[int]:
        """The positions of titles, notes, and whatever stands among the first rows of figures."""
        sheet = self.rectangle.sheet
        if sheet.typed:
            return []
        top, last = min(self._header_places()), int(places[-1])
        run = places[: FIRST_ROWS if len(self.rectangle.stub) > WHOLE_ROWS else None]
        positions = list(range(top, run[-1])[:SEARCHED_ROWS])
        for span in (range(top), range(last + 1, len(sheet))):
            span = span[:SEARCHED_ROWS]
            rows = sheet.rows([place + 1 for place in span])
            filled = [place for place, row in zip(span, rows, strict=True) if any(row)]
            positions += span if len(span) <= AROUND_ROWS + 2 else filled[:AROUND_ROWS]
        return positions

    def _label_kind(self, name: str | None, figures: Array) -> str:
        """The kind of cell for a label that `figures` share: label, total's label or unused."""
        if not len(used := figures[figures >= 0]):
            return ASIDE
        is_total = name in self.modes and self._is_total(self.modes[name], used).all()
        return TOTAL_LABEL if is_total else LABEL

    def _header(self, index: int, texts: dict[int, str]) -> dict[str, Any]:
        rectangle, cells = self.rectangle, {}
        for column, text in texts.items():
            cells[column] = text, ASIDE if self.role(column) == NOT_USED else "header", False
            if column in rectangle.across and index in rectangle.levels:
                level, place = rectangle.levels.index(index), self.figure_columns.index(column)
                name = self.draft.table.find((rectangle.layout.headings or ())[level])
                read = _text(rectangle.headings[level][place])
                kind = self._label_kind(name, self._searched[:, place])
                cells[column] = text or read, kind, not text.strip() and bool(read)
        return {"heading": True, "cells": cells}

    def _line(self, line: int, texts: dict[int, str]) -> dict[int, Cell]:
        (figures,), stub, cells = self._figures(np.array([line])), self.rectangle.stub, {}
        kinds = dict(zip(self.figure_columns, self._kinds(figures), strict=True))
        for column, text in texts.items():
            role, name = self.role(column), self.rectangle.labels.get(column)
            kind, read = ROLES.get(role, ASIDE), ""
            if column in kinds:
                kind = FIGURE_KINDS[kinds[column]]
            elif kind == LABEL:
                kind = self._label_kind(self.names.get(column), figures)
                read = _text(stub[name].iloc[line]) if name in stub and not text.strip() else ""
            cells[column] = read or text, kind if (figures >= 0).any() else ASIDE, bool(read)
        return cells
