"""What the client found in a sample of a table, as workers apply it to their partitions."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mtc.core.published import Status
from mtc.runtime.errors import InputError
from mtc.tables.detection.drafts import Draft
from mtc.tables.layout.labelling import chosen_rows
from mtc.tables.layout.layout import Layout
from mtc.tables.layout.marks import Meaning, mark_key
from mtc.tables.layout.values import Values, Written, read_values
from mtc.tables.reading.numbers import is_number, parse_numbers, read_numbers
from mtc.tables.reading.table import Table

Array = np.ndarray
Columns = tuple[str, ...]
COUNTED = re.compile(r"(.+?) stands (?:once|[\d,]+ times)(: .*)")  # a sentence about a mark


@dataclass(frozen=True)
class Findings:
    """`decimals` are those that the cells showed, which a partition may have too few to tell."""

    layout: Layout
    value: str
    labels: Mapping[str, Columns]  # the columns that make up each mode
    describing: tuple[Columns, ...]  # a mode's columns, and then one that only says more of it
    decimals: Mapping[str, str]  # by column of numbers
    worded: Mapping[str, Meaning]  # the marks that are no numbers, by `mark_key`

    @classmethod
    def of(cls, draft: Draft) -> "Findings":
        layout, figures = draft.layout, draft.figures
        labels = {
            name: (*each.columns, *filter(None, [each.code]))
            for name, each in zip(figures.columns, (layout.modes or {}).values(), strict=True)
        }
        describing = tuple(
            (*labels[mode], name) for mode in labels for name in figures.describing.get(mode, ())
        )
        beside = _with_options(draft.table, missing=tuple(layout.marks or ()))
        decimals = {name: read_numbers(beside, name)[1] for name in figures.beside}
        marks = draft.inputs.meanings | {mark_key(m): x for m, x in (layout.marks or {}).items()}
        return cls(
            layout,
            figures.value,
            labels,
            describing,
            decimals | {figures.value: draft.written.decimal},
            {key: each for key, each in marks.items() if not is_number(key)},
        )

    def written(self, table: Table) -> Written:
        table = _with_options(table, decimal=self.decimals[self.value])
        return Written.of(table, table.column(self.value), self.worded)

    def values(self, table: Table) -> Values:
        """Refuses a mark that the layout lacks."""
        return read_values(table, self.layout, self.written(table))

    def beside(self, table: Table, name: str) -> Array:
        missing = tuple(self.layout.marks or ())
        table = _with_options(table, decimal=self.decimals[name], missing=missing)
        return parse_numbers(table, table.column(name))


def _with_options(table: Table, **options: object) -> Table:
    return replace(table, options=replace(table.options, **options))  # type: ignore[arg-type]


def chosen(table: Table, layout: Layout) -> Array:
    """A partition may have none of the selected rows. The client refuses a table that has none."""
    try:
        return chosen_rows(table, layout.select or {}, layout.leave_out or {})
    except InputError:
        return np.zeros(len(table), bool)


def count_marks(table: Table, layout: Layout, written: Written, status: Array) -> Counter[str]:
    """Each mark and flag, by the `mark_key` of what the account of a table calls it."""
    tally = written.tally()
    for key in (k for k in map(mark_key, layout.marks or ()) if k.lstrip("-").isdecimal()):
        tally[key] = int((written.numbers == float(key)).sum())
    counts = Counter({f"'{key}'" if key else "a blank": count for key, count in tally.items()})
    if layout.flag and (name := table.find(layout.flag)):
        flags, hidden = table.coded(name), (status != Status.PUBLISHED) | np.isnan(written.numbers)
        stands = np.bincount(flags.codes[hidden], minlength=len(flags.texts)).tolist()
        for text, count in zip(flags.texts, stands, strict=True):
            counts[mark_key(f"'{text}' in '{layout.flag}'")] += count
        counts["a blank with no flag"] = int(flags.rows_with({""})[written.rows_with("")].sum())
    return counts


def recounted(draft: Draft, counts: Mapping[str, int]) -> list[str]:
    """The account of a sample, with the whole table's `counts` of its marks."""
    prefix, sentences = f"{draft.source.name}: ", []
    for sentence in draft.account():
        if found := COUNTED.fullmatch(sentence.removeprefix(prefix)):
            count = counts.get(mark_key(found[1]))
            times = "in it" if not count else "once" if count == 1 else f"{count:,} times"
            sentence = f"{prefix}{found[1]} stands {times}{found[2]}"
        sentences.append(sentence)
    return sentences
