"""One table on its way to its figures. Each step proposes a part of its layout and applies that."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mtc.runtime.errors import InputError, unknown_name
from mtc.tables.detection import account, meanings, measures
from mtc.tables.detection.pairing import with_partners
from mtc.tables.detection.presets import find_preset
from mtc.tables.detection.presets.proposal import Preset
from mtc.tables.detection.questions import Questions
from mtc.tables.detection.sources import Source
from mtc.tables.figures import Figures
from mtc.tables.inputs import ABSENT, Inputs, listed
from mtc.tables.layout import marks
from mtc.tables.layout.labelling import chosen_rows, combined, label_column
from mtc.tables.layout.layout import Labelling, Layout
from mtc.tables.layout.marks import Meaning, mark_key
from mtc.tables.layout.unfolding import FLAG
from mtc.tables.layout.values import Written, read_values
from mtc.tables.reading.dates import names_time
from mtc.tables.reading.kinds import holds_numbers
from mtc.tables.reading.negatives import question_negatives
from mtc.tables.reading.numbers import is_number, parse_numbers
from mtc.tables.reading.table import Column, Table, duplicated, fold, header_key, place, warn
from mtc.tables.totals.hierarchy import Hierarchy, Labels

Array = np.ndarray
ASKED = "as asked"


@dataclass(eq=False)
class Draft:
    """`records` has a row for each figure of the source, and `table` those that are `chosen`."""

    name: str
    fine: bool
    source: Source
    inputs: Inputs
    notes: list[str]
    questions: Questions
    layout: Layout = field(init=False)
    records: Table = field(init=False)
    published: list[str] = field(init=False)  # the names of its columns, as the source spells them
    table: Table = field(init=False)
    chosen: Array = field(init=False)
    written: Written = field(init=False)
    figures: Figures = field(init=False)
    preset: Preset | None = None
    hierarchies: list[Hierarchy] = field(default_factory=list)

    def note(self, sentence: str | None) -> None:
        self.notes += [f"{self.source.name}: {sentence}"] * bool(sentence)

    def unfold(self, spelling: dict[str, str]) -> None:
        """Make a record of each figure. `spelling` maps each header to its first spelling seen."""
        source, wanted = self.source, self.inputs.value
        heading = self._heading_named(wanted) if source.layout.across and wanted else None
        if heading:
            source.rename_values("value")
        table, layout = source.unfolded(), source.layout
        partners = (self.inputs.error_column, self.inputs.denominator)
        table, layout = with_partners(table, layout, [n for n in partners if isinstance(n, str)])
        self.published = table.columns
        if len({header_key(name) for name in table.columns}) == len(table.columns):
            names = [spelling.setdefault(header_key(name), name) for name in table.columns]
            table = table.with_frame(table.frame.set_axis(names, axis=1))
        select = {n: labels for n, labels in self.inputs.selection.items() if table.find(n)}
        select |= {heading: [wanted]} if heading and wanted else {}
        layout = layout.decide(
            ASKED, select={**(layout.select or {}), **select} if select else None
        )
        if layout.across:
            flagged = any(source.rectangles[0].across.values())
            layout = layout.propose("", value="value", flag=FLAG if flagged else None)
        elif layout.value and not table.find(layout.value) and not layout.is_whole:
            layout = replace(layout, value=None)  # it is another table's
        if self.inputs.flag and table.find(self.inputs.flag):
            layout = layout.decide(ASKED, flag=self.inputs.flag, flag_hides=True)
        self.note(source.set_aside())
        self.records, self.layout = table, layout
        if len(table) and not layout.is_whole:
            self._take_preset()
        self._choose()

    def _heading_named(self, wanted: str) -> str | None:
        table = self.source.rectangles[0]
        levels = dict(zip(table.layout.headings or (), table.headings, strict=False))
        for name, labels in levels.items():
            if fold(wanted) in map(fold, labels):
                return name
        if len(levels) > 1 and fold(wanted) != "value" and not table.layout.is_whole:
            every = dict.fromkeys(label for labels in levels.values() for label in labels if label)
            raise InputError(f"{self.source.name}: {unknown_name('heading', wanted, every)}")
        return None

    def _take_preset(self) -> None:
        self.preset = find_preset(self.records, self.layout, self.source.lines)
        if self.preset is None:
            return
        reason = f"as {self.preset.office} has it"
        for name, value in self.preset.fields.items():
            if name in ("select", "leave_out", "flags") and value:
                asked = {header_key(key) for key in self.layout.select or ()}
                entries = {k: v for k, v in value.items() if header_key(k) not in asked}
                self.layout = self.layout.extend(name, entries, reason)
            elif name not in ("select", "leave_out", "marks", "parts", "modes"):
                self.layout = self.layout.propose(reason, **{name: value})
        self.note(f"read as an export of {self.preset.office}.")
        for sentence in self.preset.notes:
            self.note(sentence)
        if self.preset.warning:
            warn(f"{self.source.name}: {self.preset.warning}")

    def _choose(self) -> None:
        self.chosen = chosen_rows(
            self.records, self.layout.select or {}, self.layout.leave_out or {}
        )
        self.table = self.records.where(self.chosen)

    @property
    def aside(self) -> list[str]:
        """Columns that a setting gives another role, and so hold no labels."""
        names = [
            self.layout.flag, *(self.layout.indicator or ()), *self.inputs.columns_beside,
            *(self.preset.ignored if self.preset else ()),
        ]  # fmt: skip
        return list(filter(None, (self.records.find(name) for name in names if name)))

    def read_figures(self, value: str) -> None:
        """Choose the measure, and say what each mark and flag means."""
        meanings.check_header(self.table, value, self.layout.value)
        layout = self.layout.propose("the column that is left for figures", value=value)
        asked = self.inputs.meanings
        worded = self._worded_marks()
        self.written = Written.of(self.table, value, worded)
        if not layout.is_whole and len(self.table):
            labels = [
                name
                for name in self.table.columns
                if name not in (value, *self.aside)
                and not (self.inputs.conversion and names_time(name))  # "Average" is then a year
                and (name in (layout.headings or ()) or not holds_numbers(self.table, name))
            ]
            stated = self.source.sheet.stated.get("measures", ())
            before, self.layout = (
                len(self.table),
                measures.with_measure(
                    self.table,
                    self.written.numbers,
                    layout,
                    labels,
                    stated,
                    self.inputs.fill,
                    self.questions,
                ),
            )
            self._choose()
            if len(self.table) < before:
                self.written = Written.of(self.table, value, worded)
            layout = self.layout
        self.layout = self._with_meanings(layout, asked)
        self.apply_marks()
        question_negatives(self.table, value, self.figures.values)
        meanings.question_flags(
            self.table, self.written, self.layout, self.inputs.common_range is not None
        )

    def _worded_marks(self) -> dict[str, Meaning]:
        stated = {mark_key(key): each for key, each in (self.layout.marks or {}).items()}
        known = {**self.inputs.meanings, **stated}
        return {key: each for key, each in known.items() if not is_number(key)}

    def _with_meanings(self, layout: Layout, asked: Mapping[str, Meaning]) -> Layout:
        table, written, lines = self.table, self.written, self.source.lines
        layout = meanings.with_flags(
            table, written, layout, lines, self.source.sheet.stated.get("legend", {})
        )
        flags = (
            {mark_key(t): t for t in table.coded(table.column(layout.flag)).texts}
            if layout.flag
            else {}
        )
        present = set(written.tally())
        for key, meaning in asked.items():
            if key in flags:
                layout = meanings.with_meaning(layout, flags[key], meaning, ASKED, "flags")
            if key in present or (is_number(key) and key not in flags):
                layout = meanings.with_meaning(layout, key, meaning, ASKED)
        known = {mark_key(mark) for mark in layout.marks or ()}
        if self.preset:
            preset_marks = self.preset.fields.get("marks", {})
            usual = {m: each for m, each in preset_marks.items() if mark_key(m) in present - known}
            layout = layout.extend("marks", usual, f"as {self.preset.office} has it")
        layout = meanings.with_marks(table, written, layout, lines, self.questions)
        if layout.flag_hides and not layout.is_whole:
            listed = {mark_key(flag) for flag in layout.flags or ()}
            rest = {
                text: marks.WITHHELD for key, text in flags.items() if text and key not in listed
            }
            layout = layout.extend("flags", rest, "any flag withholds")
        if ABSENT in self.inputs.marker_ranges and self.fine:
            layout = layout.decide(ASKED, absent=self.inputs.marker_ranges[ABSENT])
        if (common := self.inputs.common_range) is not None:
            layout = meanings.within(layout, common, everywhere=self.fine)
        return layout

    def apply_marks(self) -> None:
        values = read_values(self.table, self.layout, self.written)
        name = self.table.column(self.layout.value or "value")
        old = getattr(self, "figures", None) or Figures(
            self.name, self.table, {}, *values, value=name
        )
        worded = marks.UNKNOWN in (self.layout.marks or {}).values()
        self.figures = replace(
            old,
            bounds=values.bounds,
            status=values.status,
            absent=self.layout.absent,
            says_unavailable=worded,
        )

    def account(self) -> list[str]:
        """Sentences that describe the rows used, each mark, and the totals."""
        return [f"{self.source.name}: {each}" for each in account.sentences(self)]

    def label(self, labellings: Mapping[str, Labelling], describing: dict[str, list[str]]) -> None:
        self.layout = replace(self.layout, modes=dict(labellings))
        columns = {
            self.table.find(name) or name: label_column(
                self.table, self.table.find(name) or name, each
            )
            for name, each in labellings.items()
        }
        asked = [
            *(self.layout.indicator or () if self.fine else ()),
            *listed(self.inputs.indicator),
        ]
        names = filter(None, (self.table.find(each) for each in asked if isinstance(each, str)))
        beside = self.figures.beside | {name: self.numbers(name) for name in names}
        self.figures = replace(self.figures, columns=columns, describing=describing, beside=beside)

    def choose_repeat(self) -> None:
        """Of rows with the same labels, keep the one that `repeat` names, or ask the user."""
        wanted, before = self.layout.repeat, len(self.table)
        if not (wanted or self.inputs.fill) or not self.figures.columns:
            return
        keys = self._keys()
        if not wanted and not keys.is_unique:
            again = keys.duplicated()
            rows = np.flatnonzero(keys == keys[again].iloc[0])
            first, second = (place([self.table], int(row)) for row in rows[:2])
            self.questions.ask(
                f"{duplicated(first, second, int(again.sum()))} Or say which of them to use, with "
                "the read setting 'repeat' (--repeat).",
                "--repeat 1",
            )
        while wanted and not (keep := (keys.groupby(keys).cumcount() + 1 == wanted)).all():
            if not keep.any():
                problem = f"no labels come {wanted} times. Lower 'repeat'."
                raise InputError(f"{self.source.name}: {problem}")
            self.chosen[self.chosen.copy()] = keep
            self.figures = self.figures.where(keep.to_numpy())
            self.table = self.figures.table
            self.written = Written.of(self.table, self.figures.value, self._worded_marks())
            # Labels that are named by the rows above them may only now be alike.
            self.label(self.layout.modes or {}, self.figures.describing)
            keys, wanted = self._keys(), 1
        if dropped := before - len(self.table):
            self.note(
                f"of rows with the same labels, only number {self.layout.repeat} is used. That "
                f"leaves out {dropped:,} figures, whose gaps stay unfilled."
            )

    def _keys(self) -> pd.Series:
        columns = self.figures.columns.values()
        alike = [Column(c.table, c.name, Labels.of(c).codes, c.distinct) for c in columns]
        return pd.Series(combined(alike))

    def numbers(self, name: str) -> Array:
        options = replace(self.table.options, missing=tuple(self.layout.marks or ()))
        return parse_numbers(replace(self.table, options=options), name)


def other_figures(others: Table, value: str, layout: Layout) -> Array:
    """The numbers in the rows of other measures, whose marks nobody was asked about."""
    try:
        written = Written.of(others, value)
    except InputError:
        return np.full(len(others), np.nan)
    numbers = written.numbers.copy()
    for mark in (m for m, meaning in (layout.marks or {}).items() if meaning == marks.ZERO):
        numbers[written.rows_with(mark_key(mark))] = 0
    return numbers
