"""A draft's last steps: which columns are levels of one mode, and which labels are totals."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mtc.core.ranges import Bounds
from mtc.runtime.errors import InputError, unknown_name
from mtc.tables.detection import cautions, meanings, modes, parts, unadded
from mtc.tables.detection.drafts import Draft
from mtc.tables.detection.presets.proposal import splits_of
from mtc.tables.figures import Figures
from mtc.tables.layout import marks
from mtc.tables.layout.labelling import combined, label_column
from mtc.tables.layout.layout import Labelling, Layout, Split
from mtc.tables.layout.marks import mark_key
from mtc.tables.reading.table import examples, header_key, warn
from mtc.tables.totals.hierarchy import Hierarchy, Labels
from mtc.tables.totals.structure import says_total

OFTEN = 0.2  # of the rows: labels that are merely missing are rarer
ALL = "(all)"


def nest(draft: Draft, kept: Collection[str]) -> None:
    """Join the columns that are levels of one mode. Those in `kept` stay modes of their own."""
    old, table, figures = dict(draft.layout.modes or {}), draft.table, draft.figures
    if draft.source.layout.modes is not None or not len(table):
        return
    plain = [name for name, each in old.items() if each == Labelling((name,))]
    levels = [] if draft.inputs.modes is not None else modes.level_columns(table, plain)
    levels = [name for name in levels if name not in kept]
    rest = {name: each for name, each in old.items() if name not in levels}
    new = modes.nested(table, figures.values, rest, kept, draft.layout.headings or ())
    if len(new) == len(rest) and levels:
        new = modes.nested(table, figures.values, old, kept, draft.layout.headings or ())
    if len(new) == len(old):
        return
    columns = {name: label_column(table, name, each) for name, each in new.items()}
    describing = {n: list(describers) for n, describers in figures.describing.items() if n in new}
    for name in [n for n, each in new.items() if len(each.columns) > 1 and not each.is_date]:
        if name not in new:
            continue
        *_, outer, inner = joined = new[name].columns
        draft.note(f"'{inner}' lies within '{outer}', so they are levels of one hierarchy.")
        related = [each for level in joined for each in figures.describing.get(level, ())]
        describing[name] = []
        for other in dict.fromkeys([*joined[:-1], *related, *levels, *new]):
            if other == name or not table.find(other):
                continue
            column = table.coded(other)
            if len(pd.unique(combined([columns[name], column]))) == len(columns[name].distinct):
                describing[name].append(other)
                if other in new and other not in kept and len(column.distinct) > 1:
                    del new[other]
    draft.label(new, describing)


def _name_blanks(draft: Draft) -> None:
    """Where several columns are often blank, as ROLLUP writes them, a blank stands for all."""
    columns, old = draft.figures.columns, draft.layout.modes or {}
    blank = {n: each.rows_with({""}).mean() for n, each in columns.items() if "" in each.texts}
    stated = draft.layout.is_whole or draft.layout.parts or draft.inputs.totals is False
    if stated or sum(share > OFTEN for share in blank.values()) < 2 or not draft.inputs.fill:
        return
    declared = draft.inputs.declared_totals or {}
    names = [n for n in blank if n in old and header_key(n) not in declared]
    new = {n: old[n]._replace(replace=(*old[n].replace, ("^$", ALL))) for n in names}
    draft.label({**old, **new}, draft.figures.describing)
    draft.note(f"a blank in {examples(names)} is read as '{ALL}'." if names else None)


def find_totals(draft: Draft, given: Mapping[str, Sequence[Split]]) -> None:
    """Find and apply each mode's totals. `given` are the user's maps of child and parent."""
    _name_blanks(draft)
    layout, figures, declared = draft.layout, draft.figures, draft.inputs.declared_totals
    by_key = {header_key(name): mode_splits for name, mode_splits in (layout.parts or {}).items()}
    for name in layout.parts or ():
        if header_key(name) not in map(header_key, figures.columns):
            unknown = unknown_name("mode in parts", name, figures.columns)
            raise InputError(f"{draft.source.name}: {unknown}")
    detected, splits = {}, {}
    for name, labelling in zip(figures.columns, (layout.modes or {}).values(), strict=True):
        totals = () if declared is None else declared.get(header_key(name))
        mode_splits = [] if totals == () else list(by_key.get(header_key(name), ()))
        splits[name] = [*mode_splits, *given.get(name, ())]
        stated = _stated(draft, name, labelling, splits[name], totals)
        if layout.is_whole and not (totals or name in given):
            continue
        if len(figures.columns[name].distinct) > 1 and (totals != () or any(stated[:3])):
            rounding = draft.inputs.rounded or 0
            detected[name] = parts.find_parts(
                _evidence(draft, name), name, labelling, stated, rounding
            )
            parts.report(figures, name, detected[name], draft.notes)
            if totals is None and not mode_splits:
                cautions.question_labels(draft, name, detected[name].search)
            splits[name] = detected[name].splits
    layout = replace(layout, parts={})
    for name, mode_splits in splits.items():
        if name in detected and not detected[name].adds_up:
            layout = _of_rates(draft, layout, name)
            mode_splits = mode_splits if draft.inputs.fill or layout.sums is False else []
        layout = layout.extend(
            "parts", {name: mode_splits}, detected[name].reason if name in detected else ""
        )
    if (
        any(splits.values())
        and layout.sums is None
        and not (figures.per or unadded.ERROR in figures.beside or draft.inputs.conversion)
        and (parts.may_be_means(figures) or unadded.are_percentages(draft))
        and not any((declared or {}).values())
        and not parts.shows_sums([each.search for each in detected.values()])
    ):
        layout = layout.propose("its header may mean a rate, and no total is a sum", sums=False)
        draft.note(
            f"'{figures.value}' may be a rate or a mean, and no total is seen to be the sum of its "
            "parts, so the totals are left out. If they are sums, name them with --total."
        )
    draft.layout = layout.propose("", sums=not figures.mean)
    _settle(draft)
    cautions.question_columns(draft)
    cautions.question_marks(draft, meanings.undecided_dots(layout))


def _evidence(draft: Draft, name: str) -> Figures:
    """The figures whose arithmetic can show a mode's totals."""
    figures = draft.figures
    if draft.inputs.period_is != "sum" and unadded.holds_time(name, figures.columns[name]):
        return replace(figures, bounds=Bounds.of(np.full(len(figures), np.nan)))
    return unadded.without_arithmetic(figures)


def _of_rates(draft: Draft, layout: Layout, name: str) -> Layout:
    if layout.sums is False:
        return layout
    warn(
        f"{draft.source.name}: the figures do not add up over '{name}', as rates and averages "
        "do not. Its totals are estimated as its other labels are."
    )
    return layout.propose("they do not add up", sums=False) if draft.inputs.fill else layout


def _stated(
    draft: Draft, name: str, labelling: Labelling, fixed: Sequence[Split],
    totals: Sequence[str] | None,
) -> parts.Stated:  # fmt: skip
    stated = draft.source.sheet.stated
    in_format = stated.get("parts", {}).get(name, {}) if totals != () else {}
    wanted = draft.inputs.totals is not False
    preset = draft.preset if wanted else None
    presets: Mapping[str, Sequence[Split]] = preset.fields.get("parts", {}) if preset else {}
    implied = next(
        (entries for n, entries in presets.items() if header_key(n) == header_key(name)), []
    )
    pairs = modes.stated_pairs(draft.table, name, labelling) if wanted else []
    tops = stated.get("totals", {}).get(name, ()) or unadded.whole_years(draft, name)
    return parts.Stated(
        fixed,
        [*implied, *(Split(total, tuple(entries)) for total, entries in in_format.items())],
        splits_of(pairs or unadded.nested_by_code(draft.figures, name) if wanted else []),
        totals,
        tops or _blank_totals(draft.figures, name),
        implied_by="what the file states" if in_format else "its publisher",
    )


def _blank_totals(figures: Figures, name: str) -> list[str]:
    """The blank label, if it stands only beside other totals, as in the row "Total,,,950"."""
    if ALL in figures.columns[name].texts:
        return [ALL]
    if "" not in (column := figures.columns[name]).texts:
        return []
    alone = column.rows_with({""})
    for other in (each for each in figures.columns.values() if each is not column):
        alone &= ~other.rows_with(set(filter(says_total, other.texts)))
    return [] if alone.any() else [""]


def _settle(draft: Draft) -> None:
    """Apply the parts. They may then show that a mark is zero, or that it is not."""
    figures, layout = draft.figures, draft.layout
    draft.hierarchies = [
        Hierarchy.of(name, Labels.of(column), (layout.parts or {}).get(name, ()), draft.source.name)
        for name, column in figures.columns.items()
    ]
    rules = {each.name: each.sums for each in draft.hierarchies if each.sums and layout.sums}
    for mark in meanings.undecided_dots(layout) if rules else ():
        rows = draft.written.rows_with(mark_key(mark))
        is_zero = parts.leaves_nothing(figures, rules, rows, draft.inputs.rounded or 0)
        if is_zero is not None:
            reason = f"the totals leave {'nothing' if is_zero else 'something'} for it"
            meaning = marks.ZERO if is_zero else marks.UNKNOWN
            layout = meanings.with_meaning(layout, mark, meaning, reason)
    changed, draft.layout = layout.marks != draft.layout.marks, layout
    if changed:
        draft.apply_marks()
