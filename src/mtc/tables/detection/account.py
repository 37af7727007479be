"""How one table was read, in words: the rows that are used, each mark, and the totals."""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from mtc.core.published import Status
from mtc.tables.detection.naming import names_of
from mtc.tables.layout import marks
from mtc.tables.layout.marks import Meaning, mark_key
from mtc.tables.layout.values import own_range
from mtc.tables.reading.table import examples, loose_key
from mtc.tables.totals.hierarchy import Hierarchy

if TYPE_CHECKING:
    from mtc.tables.detection.drafts import Draft

MOST_MARKS = 12  # ranges such as 280-520 may each stand once
WORDS = {
    marks.ZERO: "zero",
    marks.NOTE: "a note, and its figure stands",
    marks.UNKNOWN: "not available",
    marks.NOT_APPLICABLE: "not applicable",
    marks.WITHHELD: "withheld",
}
SIGNS = {  # the layout's reason for a total -> the words shown to the user
    "words": "the wording",
    "arithmetic": "how the figures add up",
    "indentation": "the indentation",
    "codes": "the codes",
    "bands": "the limits of the bands",
    "its columns": "the nested columns",
    "its publisher": "the publisher's classification",
    "what the file states": "the file itself",
    "the map": "your settings",
    "the setting 'totals'": "your settings",
}


def range_in_words(low: float, high: float) -> str:
    least, most = (f"{end:,.10g}" for end in (low, high))
    if np.isinf([low, high]).any():
        return f"at most {most}" if np.isinf(low) else f"at least {least}"
    return least if low == high else f"{least} to {most}"


def _in_words(meaning: Meaning) -> str:
    return WORDS.get(meaning) or f"withheld, and {range_in_words(*meaning[1:])}"


def sentences(draft: "Draft") -> Iterator[str]:
    """Yield a sentence for each choice of rows, each mark and flag, and each mode's totals."""
    layout = draft.layout
    for name, labels in (layout.select or {}).items():
        reason = _why(draft, f"select.{name}")
        texts, keys = (
            draft.records.coded(draft.records.column(name)).texts,
            set(map(loose_key, labels)),
        )
        others = examples(text for text in texts if loose_key(text) not in keys)
        but = f", not those with {others}" * bool(others)
        yield f"only rows with {examples(labels)} in '{name}' are used{but}{reason}."
    for name, labels in (layout.leave_out or {}).items():
        yield f"left out {examples(labels)} in '{name}'{_why(draft, f'leave_out.{name}')}."
    if layout.fill_down:
        yield f"a blank in {examples(layout.fill_down)} is read as the label above it."
    yield from _marks(draft)
    yield from _flags(draft)
    for hierarchy in draft.hierarchies:
        yield from _totals(draft, hierarchy)


def _totals(draft: "Draft", hierarchy: Hierarchy) -> Iterator[str]:
    splits = Counter(rule.parent for rule in reversed(hierarchy.rules) if not rule.partial)
    if not splits:
        return
    labels = names_of(draft, hierarchy).labels
    texts = [labels[each] for each in splits]
    subject = f"{len(texts):,} labels are totals ({examples(texts, 3)})"
    subject = subject if len(texts) > 1 else f"'{texts[0]}' is a total"
    found_by = draft.layout.reasons.get(f"parts.{hierarchy.name}", "").split(" and ")
    signs = " and ".join(dict.fromkeys(SIGNS.get(each, each) for each in found_by))
    yield f"in '{hierarchy.name}', {subject}" + f", according to {signs}" * bool(signs) + "."
    twice = [label for label, count in splits.items() if count > 1]
    if twice and not draft.inputs.fill:
        yield (
            f"'{labels[twice[0]]}' is split in two ways, so adding up every '{hierarchy.name}' "
            "counts it twice."
        )


def _why(draft: "Draft", key: str) -> str:
    reason = draft.layout.reasons.get(key)
    return f" ({reason})" if reason else ""


def _marks(draft: "Draft") -> Iterator[str]:
    layout, written = draft.layout, draft.written
    known = {mark_key(mark): (mark, meaning) for mark, meaning in (layout.marks or {}).items()}
    tally = written.tally()
    tally |= {
        k: int((written.numbers == float(k)).sum()) for k in known if k.lstrip("-").isdecimal()
    }
    keys = sorted(
        (key for key in tally if tally[key] and key != "%"),
        key=lambda key: (key not in known, -tally[key]),
    )
    most = max(MOST_MARKS, len(known))
    for key in keys[:most]:
        mark, meaning = known.get(key) or (key, own_range(written, written.keys.index(key), layout))
        shown = f"'{written.spelling(key) if key in written.keys else mark}'" if key else "a blank"
        if key or not layout.flags:
            yield _stands(shown, tally[key], meaning, _why(draft, f"marks.{mark}"))
    if len(keys) > most:
        yield f"{len(keys) - most:,} more ranges stand in place of figures."


def _flags(draft: "Draft") -> Iterator[str]:
    layout, written = draft.layout, draft.written
    if not (layout.flags and (name := draft.table.find(layout.flag or ""))):
        return
    column = draft.table.coded(name)
    hidden = (draft.figures.status != Status.PUBLISHED) | np.isnan(written.numbers)
    for flag, meaning in layout.flags.items():
        texts = {text for text in column.texts if mark_key(text) == mark_key(flag)}
        if count := int((column.rows_with(texts) & hidden).sum()):
            yield _stands(f"'{flag}' in '{name}'", count, meaning, _why(draft, f"flags.{flag}"))
    if count := int(column.rows_with({""})[written.rows_with("")].sum()):
        yield _stands("a blank with no flag", count, (layout.marks or {}).get(""), "")


def _stands(subject: str, count: int, meaning: Meaning | None, why: str) -> str:
    times = f"{count:,} times" if count > 1 else "once"
    return f"{subject} stands {times}: {_in_words(meaning or marks.UNKNOWN)}{why}."
