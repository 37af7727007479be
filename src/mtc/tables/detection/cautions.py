"""Warnings where a table was read one way, and may well be meant in another."""

import re
from collections.abc import Sequence

import numpy as np

from mtc.core.published import Status
from mtc.tables.detection.columns import Choice, Header
from mtc.tables.detection.drafts import Draft
from mtc.tables.detection.measures import RATES
from mtc.tables.detection.spread import sum_across
from mtc.tables.layout import marks
from mtc.tables.layout.marks import mark_key
from mtc.tables.reading.dates import holds_dates, names_time
from mtc.tables.reading.table import examples, quoted, warn
from mtc.tables.totals.hierarchy import Rule
from mtc.tables.totals.search import BY_ARITHMETIC, Search
from mtc.tables.totals.structure import suggests_total

NOTHING = re.compile(r"[-–—.]?")  # a dash, one dot or a blank
TOTAL_WORD = re.compile(r"\b(sub-?)?tot(als?|(?! \d))\b", re.IGNORECASE)  # not "15 tot 25"
MANY = 0.05  # of the figures: so many blanks, or so many misses, are no accident
MOST = 0.75  # of the labels: where so many say "total", the word says nothing
MANY_COLUMNS = 5  # fewer may well be codes, totals or rates
FEW_PARTS = 3  # a sum of more parts seldom comes near another label by chance
SLIGHT = 0.01  # of a total, by which rounding may move its parts


def question_labels(draft: Draft, name: str, search: Search) -> None:
    """Warn if a mode's cells hold several measures, or miss what looks like their total."""
    is_time = names_time(name) or holds_dates(draft.figures.columns[name])
    if not draft.inputs.fill or draft.preset or is_time or search.doubtful:
        return
    texts, source = search.texts, draft.source.name
    if loose := [texts[rule.parent] for rule in search.rules if _is_loose(search, rule)]:
        warn(
            f"{source}: {examples(loose, 3)} in '{name}' is read as a total only because it is "
            "often near the sum of a few others. If it is none, take it out of 'parts' in a "
            "layout (--write-layout)."
        )
    for rule in (each for each in search.rules if each.guessed and len(each.children) == 1):
        warn(
            f"{source}: '{texts[rule.parent]}' in '{name}' is read as the total of "
            f"'{texts[rule.children[0]]}' alone, which the figures do not show. If each counts "
            "labels of its own, give their 'parts' in a layout (--write-layout)."
        )
    placed = search.parents | {n for rule in search.rules if rule.partial for n in rule.children}
    worded = [n for n, text in enumerate(texts) if TOTAL_WORD.search(text)]
    unplaced = [texts[n] for n in worded if n not in placed]
    if len(unplaced) > 1 and len(worded) < MOST * len(texts):
        warn(
            f"{source}: {examples(unplaced, 3)} in '{name}' are called totals, but no parts were "
            "found for them, so they are read as cells. If they are totals, give their 'parts' "
            "in a layout (--write-layout)."
        )
    if not search.strays or len(search.roots) < 2:
        return
    top = _grand_total(search)
    if top not in search.parents and (heading := _of_measures(draft, name)):
        measures = [text for text in draft.table.coded(heading).texts if text]
        warn(
            f"{source}: '{heading}' held rates beside {examples(measures, 6)}, so these may be "
            "different measures, yet all are read as cells of one table. If they are, choose one, "
            f"as in --select {quoted(f'{heading}={measures[0]}')}."
        )
    elif top is not None and (others := [texts[n] for n in search.strays if n != top]):
        warn(
            f"{source}: '{texts[top]}' in '{name}' looks like the grand total, but "
            f"{examples(others, 3)} could not be placed under it, so the cells do not add up to "
            "it. They may overlap, or be other measures. Give its 'parts' in a layout "
            "(--write-layout), or name them there under 'leave_out'."
        )


def _of_measures(draft: Draft, name: str) -> str | None:
    """The coarsest header row of a mode, if rates were left out of any of them."""
    layout, table = draft.layout, draft.table
    related = (name, *draft.figures.describing.get(name, ()))
    rows = [each for each in related if each in (layout.headings or ()) and table.find(each)]
    if not any(layout.reasons.get(f"leave_out.{each}") == RATES for each in rows):
        return None
    sizes = {each: len(set(table.coded(each).texts) - {""}) for each in rows}
    return min((each for each in rows if sizes[each] > 1), key=sizes.__getitem__, default=None)


def _grand_total(search: Search) -> int | None:
    """The largest label, if it is called so or counts most others; or a total of unknown parts."""
    roots, sizes = search.roots, search.grid.sizes
    top = max(roots, key=sizes.__getitem__)
    text = search.texts[top]
    inferred = any(r.parent == top and r.found_by == BY_ARITHMETIC for r in search.rules)
    wide = inferred and 2 * len(search.under([top])) > len(search.texts)
    if wide or text and suggests_total(text):
        return top
    empty = [rule.parent for rule in search.rules if not rule.members]
    return max(empty, key=sizes.__getitem__, default=None)


def _is_loose(search: Search, rule: Rule) -> bool:
    """Whether a total found by arithmetic is often exceeded by its few parts.

    The pupils in mathematics, say, may be nearly the sum of those in two languages.
    """
    has_few_parts = 0 < len(rule.children) <= FEW_PARTS and not (rule.less or rule.partial)
    if (
        not has_few_parts
        or rule.found_by != BY_ARITHMETIC
        or suggests_total(search.texts[rule.parent])
    ):
        return False
    labels = [rule.parent, *rule.children]
    total, *parts = search.grid.low[labels][:, search.grid.known[labels].all(0)]
    exceeded = sum(parts) - total > len(parts) * search.grid.step + SLIGHT * abs(total)
    return bool(exceeded.sum() > MANY * len(total))


def question_ignored(draft: Draft, header: Header, choice: Choice) -> None:
    """Warn of ignored columns of numbers that may be a cross-tab's figures, or labels."""
    numbers = [name for name, why in choice.ignored.items() if why == "other numbers"]
    if not draft.inputs.fill or draft.preset or not numbers:
        return
    if draft.layout.across and len(numbers) >= MANY_COLUMNS:
        warn(
            f"{draft.source.name}: {len(numbers)} columns of numbers ({examples(numbers, 3)}) "
            "stand beside the cross-tab, and are left out. If they belong to it, add them to "
            "'across' in a layout (--write-layout)."
        )
    elif header.distinct(choice.labels) < (rows := len(header.table)):
        few = (name for name in numbers if header.size(name) <= MANY * rows)
        if name := next((n for n in few if header.distinct([*choice.labels, n]) == rows), ""):
            flags = " ".join(f"--mode {quoted(each)}" for each in (*choice.labels, name))
            warn(
                f"{draft.source.name}: '{name}' is left out as a column of numbers, but only it "
                f"tells some rows apart. If it holds labels, say {flags}"
            )


def question_columns(draft: Draft) -> None:
    """Warn if one column is read, though a sum across the columns would narrow its gaps."""
    layout, figures = draft.layout, draft.figures
    if not draft.inputs.fill or layout.is_whole or layout.across or draft.preset:
        return
    labels = {name for each in (layout.modes or {}).values() for name in each.columns}
    others = [name for name in draft.table.columns if name not in labels]
    if len(others) < 3 or not np.isnan(figures.values).any():
        return
    if summed := sum_across(draft.table.with_frame(draft.table.frame[others]), figures.value):
        flags = " ".join(f"--select {quoted(f'part={name}')}" for name in summed)
        warn(
            f"{draft.source.name}: '{summed[0]}' is the sum of {examples(summed[1:], 12)}, which "
            f"would narrow the gaps, but only '{figures.value}' is read. To read them together, "
            f"say instead of --value: --wide part {flags}"
        )


def question_marks(draft: Draft, guessed: Sequence[str]) -> None:
    """Warn of an unexplained dash, dot or blank, which may mean zero if gaps have another mark."""
    layout, tally = draft.layout, draft.written.tally()
    if not draft.inputs.fill or layout.is_whole or layout.flags:
        return
    meanings = {mark_key(mark): meaning for mark, meaning in (layout.marks or {}).items()}
    spelt = {mark_key(mark): mark for mark in layout.marks or ()}
    gaps = [
        key
        for key, meaning in meanings.items()
        if meaning.status in (Status.WITHHELD, Status.UNKNOWN) and not NOTHING.fullmatch(key)
    ]
    keys = map(mark_key, guessed)
    doubtful = [key for key in keys if NOTHING.fullmatch(key) and meanings[key] == marks.UNKNOWN]
    doubtful += [""] * ("" not in meanings and tally.get("", 0) > MANY * len(draft.table))
    for key in doubtful if gaps else ():
        shown = f"'{key}'" if key else "a blank"
        warn(
            f"{draft.source.name}: nothing explains {shown}, which is estimated as a gap, though "
            f"the table also has '{spelt[gaps[0]]}' for its gaps. If it means that there is "
            f"nothing, say --mark={quoted(f'{key}=0')}, and otherwise "
            f"--mark={quoted(f'{key}=unknown')}."
        )
