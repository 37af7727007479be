"""Which columns of one table are labels, which holds the values, and which are left out."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mtc.runtime.errors import InputError
from mtc.tables.detection.questions import Questions
from mtc.tables.layout.labelling import combined
from mtc.tables.reading.dates import holds_dates, names_time
from mtc.tables.reading.kinds import holds_figures, holds_numbers
from mtc.tables.reading.numbers import OWN_RANGE, parse_numbers
from mtc.tables.reading.table import FILE, Column, Table, examples, header_key, quoted
from mtc.tables.totals.structure import says_total

VALUE_NAMES = (
    "value",
    "values",
    "obs value",
    "count",
    "total",
    "n",
    "sum",
    "mean",
    "amount",
    "quantity",
)
BESIDE_COUNTS = re.compile(
    r"rate|per ?cent|pct|%|ratio\b|share|\bper\b|per\d|index|error|\bse\b|\bci\b|lower|upper|margin"
    r"|\bmoe\b|population|\bpop\b|\bje\b|\bpro\b|prozent|anteil|taux|tasa|taxa"
    r"|^(lat|lon|lng)(itude|gitude)?\b"
)
# Less likely to be wanted than a count, though "low" and "high" may also be classes of counts.
UNLIKELY = re.compile(r"average|avg|mean|median|trend|change|^(low|high|min|max)(\.\d+)?$")
REMARKS = re.compile(r"(^| )(notes?|remarks?|comments?|footnotes?|flags?|annotations?)$|qf$")
CODED = re.compile(r"codes?$|(^| )(cd|id|key|no|nr|num|number)$|fips|geoid|zip")
NAMED = re.compile(r" ?(codes?|cd|id|key|fips|name|nm|title|label|desc|description)$")
STEP = re.compile(
    r"(^|(?<!\b\d) )"  # not a length, as in "enrolled 4-year"
    r"(date|day|week|wk|month|quarter|qtr|year|yr|hour|period|step|t)( code| number| no)?$"
)
SURE = 7.0  # logarithm of the odds that columns did not tell rows apart by chance
MANY_ROWS = 30
SAMPLE_ROWS = 100_000


def holds_amounts(table: Table, name: str) -> bool:
    """Whether a column holds numbers, and not codes with a total's label first or last."""
    if not holds_numbers(table, name):
        return False
    ends = table.frame[name].iloc[[0, -1] if len(table) and name != table.columns[-1] else []]
    return not any(isinstance(cell, str) and says_total(cell) for cell in ends)


class Choice(NamedTuple):
    labels: list[str]
    describing: dict[str, list[str]]  # label column -> those that only say more of it
    ignored: dict[str, str]  # column -> why


class Header:
    """A table's columns, each factorised when it is first needed."""

    def __init__(self, table: Table, names: Sequence[str]) -> None:
        self.table, self.names = table, list(names)
        self.numeric = [name for name in names if not len(table) or holds_amounts(table, name)]

    def column(self, name: str) -> Column:
        return self.table.coded(name).folded

    def size(self, name: str) -> int:
        return len(self.column(name).distinct)

    def distinct(self, names: Collection[str], rows: int | None = None) -> int:
        keys = combined([self.column(name) for name in names], rows)
        return len(pd.unique(keys)) if names else min(len(self.table), 1)

    def adds_nothing(self, name: str, others: Collection[str]) -> bool:
        """Whether `others` tell rows apart as well without `name`. Tries the first rows first."""
        spans = (SAMPLE_ROWS, None) if len(self.table) > SAMPLE_ROWS else (None,)
        return all(self.distinct(others, n) == self.distinct([*others, name], n) for n in spans)

    def is_whole(self, name: str) -> bool:
        sample = self.table.with_frame(self.table.frame[[name]].iloc[:SAMPLE_ROWS])
        try:
            values = parse_numbers(sample, name)
        except InputError:  # such as codes among which Total stands
            return True
        return bool((values % 1 == 0).all())

    def may_label(self, name: str) -> bool:
        """Whether a column holds whole numbers, perhaps with bands such as 85+ among ages."""
        if self.is_whole(name):
            return True
        texts = self.column(name).texts[:SAMPLE_ROWS]
        if STEP.search(header_key(name)):  # the row of a grand total has no year
            texts = [text for text in texts if text] or texts
        return all(text.isdigit() or OWN_RANGE.fullmatch(text.lower()) for text in texts)

    def fills_grid(self, names: Collection[str]) -> bool:
        """Whether there is one row for each choice of labels, so that no more are wanted."""
        slots = math.prod(self.size(name) for name in names)
        return len(names) > 1 and slots == len(self.table) == self.distinct(names)

    def needed(self, labels: Sequence[str], numbers: Sequence[str]) -> list[str]:
        """Those columns of `numbers` that rows need beside `labels` to differ.

        Labels cross each other to fill a grid, while a measure leaves most of one empty.
        """
        chosen: list[str] = []
        spare = [name for name in numbers if self.may_label(name)]
        while spare and (before := self.distinct([*labels, *chosen])) < len(self.table):
            gains = {name: self.distinct([*labels, *chosen, name]) / before for name in spare}
            spare = [name for name in spare if gains[name] > 1]
            if spare:
                chosen.append(
                    max(
                        spare,
                        key=lambda n: (
                            gains[n] / self.size(n) * (1 + bool(CODED.search(header_key(n)))),
                            -self.size(n),
                        ),
                    )
                )
                spare.remove(chosen[-1])
        while chosen:
            without = {
                n: self.distinct([*labels, *(c for c in chosen if c != n)])
                for n in reversed(self.names)
                if n in chosen
            }
            least = max(without, key=without.__getitem__)
            # A column that only tells a few duplicate rows apart is no label.
            if without[least] < 0.9 * self.distinct([*labels, *chosen]) and len(chosen) < len(
                self.numeric
            ):
                break
            chosen.remove(least)
        return chosen

    def numbers_among_labels(self, named: Collection[str], value: str | None) -> list[str]:
        """The columns of numbers that are labels."""
        numbers = [name for name in self.numeric if name != value and name not in named]
        if value is None and len(numbers) < 2:
            return []
        steps = [n for n in numbers if STEP.search(header_key(n)) and self.may_label(n)]
        steps = steps[: len(numbers) - (value is None)]
        spare = [n for n in numbers if n not in steps and header_key(n) not in VALUE_NAMES]
        labels = [
            n for n in self.names if n != value and n not in numbers and not self._is_remark(n)
        ]
        sparse = [n for n in self.names if n not in (value, *numbers, *labels)]
        sparse = [n for n in sparse if not REMARKS.search(header_key(n))]
        blank = sum("" in self.column(n).texts for n in [*labels, *sparse]) if sparse else 0
        if blank > 1 and self.distinct([*labels, *steps, *sparse]) == len(self.table):
            labels += sparse  # as ROLLUP leaves blank what it sums over
        return steps + (self.needed([*labels, *steps], spare) if spare else [])

    def _is_remark(self, name: str) -> bool:
        column = self.column(name)
        blank = "" in column.texts and np.mean(column.codes == column.texts.index("")) > 0.3
        return bool(blank or REMARKS.search(header_key(name)))

    def value(self, labels: Collection[str], questions: Questions) -> str:
        """The column of values, where no name says which it is."""
        table, spare = self.table, [name for name in self.names if name not in labels]
        measures = [name for name in spare if name in self.numeric]
        worded = [name for name in self.names if name not in measures]
        settled = len(measures) > 1 and self.fills_grid(
            [name for name in worded if not self._is_remark(name)]
        )
        measures = measures or [name for name in spare[-1:] if holds_figures(table, name)]
        if not measures:
            raise InputError(
                f"{table.name} has no column of values among {examples(table.columns, 12)}. Name "
                "it with 'value', and check that the first row is the header."
            )
        filled = [name for name in measures if len(measures) == 1 or self._has_digits(name)]
        likely = [name for name in filled if self.may_count(name)]
        likely = likely or filled or measures
        usual = [
            n
            for n in likely
            if header_key(n) in VALUE_NAMES
            and (header_key(n) != "total" or len(likely) < 3 - settled)
        ]
        if (
            len(likely) > 1
            and len(usual) != 1
            and len(table) < MANY_ROWS
            and set(labels) & set(self.numeric)
            and not settled
        ):
            usual = [name for name in likely if not self.is_whole(name)]  # the rest may be labels
        if len(candidates := usual if len(usual) == 1 else likely) == 1:
            return candidates[0]
        best = max(likely, key=lambda n: (not UNLIKELY.search(header_key(n)), self._gaps(n)))
        questions.ask(
            f"{table.name} has several columns of numbers: {examples(measures, 12)}. If one holds "
            "the values, name it with 'value' (--value). If each stands for a label, say what they "
            "are with the read setting 'wide' (--wide).",
            f"--value {quoted(best)}",
        )
        return best

    def may_count(self, name: str) -> bool:
        """Whether the header suggests counts, and not rates, codes or coordinates."""
        key = header_key(name)
        longitude = key == "long" and self.table.find("lat")
        return not (BESIDE_COUNTS.search(key) or CODED.search(key) or longitude)

    def _has_digits(self, name: str) -> bool:
        return any(re.search(r"\d", text) for text in self.column(name).texts)

    def _gaps(self, name: str) -> bool:
        """Whether some of its cells are no numbers, and most are."""
        cells = self.table.frame[name].iloc[:SAMPLE_ROWS].astype("str")
        return bool(0 < (~cells.str.match(r" *-?\d", na=False)).mean() < 0.5)

    def choose(
        self,
        value: str,
        fixed: Collection[str],
        shared: Collection[str],
        numbered: Collection[str],
        lists_gaps: bool = False,
        crossed: Callable[[str, str], bool] = lambda *_: False,
    ) -> Choice:
        """Sort the columns other than `value` into labels, their descriptions and the ignored.

        The user named the `fixed` ones, and other tables have the `shared` ones. `crossed` says if
        those show two columns to be separate modes. A table that `lists_gaps` is no thin sample.
        """
        choice = Choice([name for name in self.names if name != value], {}, {})
        if not len(self.table):
            return choice
        labels, rows = choice.labels, len(self.table)

        def drop(name: str, why: str) -> None:
            labels.remove(name)
            choice.ignored[name] = why

        def others(name: str) -> list[str]:
            return [each for each in labels if each != name]

        numbers = [n for n in labels if n in self.numeric and n not in {*fixed, *numbered}]
        open_ended = rows < MANY_ROWS and not self.fills_grid(
            [n for n in labels if n not in numbers]
        )
        for name in numbers:
            tiny = open_ended and self.names.index(name) < self.names.index(value)
            if not (
                tiny
                and self.is_whole(name)
                and not BESIDE_COUNTS.search(header_key(name))
                and not lists_gaps
            ):
                drop(name, "other numbers")
        for name in [n for n in labels if n not in fixed and (n == FILE or self._is_remark(n))]:
            if self.adds_nothing(name, others(name)):
                drop(name, "" if name == FILE and self.table.files else "remarks")
        free = [name for name in labels if name not in fixed and name not in shared]
        for name in self._constant(free, labels):
            drop(name, "the same in every row")
        unique = [name for name in labels if self.size(name) == rows]
        rest = [name for name in labels if name not in unique and self.size(name) > 1]
        if unique and rows >= MANY_ROWS and len(rest) > 1 and self.distinct(rest) == rows:
            for name in (n for n in unique if n in free and not names_time(n)):
                drop(name, "an identifier")
        for name in [n for n in free if n in labels and len(labels) > 2]:
            if self._names_series(name, others(name)):
                drop(name, "an identifier")
        for name in sorted(
            (n for n in labels if n not in fixed), key=lambda n: self._worth(n, shared)
        ):
            for other in sorted(others(name), key=self.size):
                if 1 < self.size(name) <= self.size(other) and self.adds_nothing(name, [other]):
                    if name in shared and crossed(name, other):
                        continue  # as when a sample takes every second row
                    alike = NAMED.sub("", header_key(name)) == NAMED.sub("", header_key(other))
                    odds = (rows - self.size(other)) * math.log(self.size(name))
                    listed = self.size(other) > 3 or name not in shared
                    if alike or odds >= SURE or rows >= MANY_ROWS or (listed and lists_gaps):
                        drop(name, f"describes '{other}'")
                        describers = choice.describing.pop(name, [])
                        choice.describing.setdefault(other, []).extend([name, *describers])
                        break
        for name in sorted((n for n in free if n in labels and self.size(n) > 1), key=self.size):
            # Had it been a label, rows would have met without it about rows² / 2 slots times.
            slots = math.prod(self.size(each) for each in others(name))
            if (
                rows**2 / slots / 2 * (1 - 1 / self.size(name)) >= SURE
                and rows <= slots
                # A sample may well have one cell for each choice of the other labels.
                and (self.names.index(name) > self.names.index(value) or lists_gaps)
                and self.adds_nothing(name, others(name))
            ):
                drop(name, "not needed to tell rows apart")
        for name in (n for n, why in choice.ignored.items() if why == "other numbers"):
            if CODED.search(header_key(name)) and self.size(name) > 1:
                for other in (n for n in labels if self.adds_nothing(name, [n])):
                    choice.describing.setdefault(other, []).append(name)
        return choice

    def _names_series(self, name: str, others: Sequence[str]) -> bool:
        """Whether it only numbers the choices of some other labels, such as place and sex."""
        smaller = [each for each in others if 1 < self.size(each) <= self.size(name) / 2]
        if len(smaller) < 2 or names_time(name) or holds_dates(self.column(name)):
            return False
        parts: list[str] = []
        for each in sorted(smaller, key=self.size, reverse=True):
            if self.adds_nothing(each, [name]) and not self.adds_nothing(each, parts):
                parts.append(each)
        slots = math.prod(map(self.size, parts))
        return len(parts) > 1 and slots <= 2 * self.size(name) and self.adds_nothing(name, parts)

    def _constant(self, free: Sequence[str], labels: Sequence[str]) -> list[str]:
        """The `free` columns with one label, unless needed as the only date or a second mode."""
        constant = [name for name in free if self.size(name) == 1]
        timely = [name for name in labels if names_time(name) or holds_dates(self.column(name))]
        constant = [name for name in constant if [name] != timely or "as of" in header_key(name)]
        return (
            constant if len(labels) > 2 or len(constant) > 1 and len(labels) > len(constant) else []
        )

    def _worth(self, name: str, shared: Collection[str]) -> tuple[object, ...]:
        """A sort key. Of two equivalent columns the higher stays: a date, or a name over a code."""
        column = self.column(name)
        coded = (
            name in self.numeric
            or bool(CODED.search(header_key(name)))
            or all(t.isdigit() for t in column.texts)
        )
        return (
            self.size(name),
            name in shared,
            holds_dates(column),
            names_time(name),
            coded == names_time(name),
            -self.names.index(name),
        )
