"""What each mark means: by the user, the format, the legend, a column of flags, or convention."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from mtc.core.published import Status
from mtc.core.ranges import Range
from mtc.runtime.errors import InputError
from mtc.tables.detection import legend
from mtc.tables.detection.questions import Questions
from mtc.tables.layout import marks
from mtc.tables.layout.layout import Layout
from mtc.tables.layout.marks import Meaning, mark_key
from mtc.tables.layout.text import GIVEN
from mtc.tables.layout.values import Written, suggestion, unknown_marks
from mtc.tables.reading.negatives import placeholders
from mtc.tables.reading.numbers import ERRORS, OWN_RANGE, UNKNOWN
from mtc.tables.reading.table import Column, Table, header_key, quoted, warn
from mtc.tables.reading.workbook import UNCOMPUTED

WITHHELD = re.compile(
    r"\*+|[†‡]|[(\[]?[xsdc][)\]]?|suppressed|masked|redacted|withheld|censored|confidential"
)
NOT_APPLICABLE = re.compile(r"not applicable|\[z\]")
NOTES = re.compile(r"%?[*†‡#]*|[(\[][\w ,]+[)\]]|[bepru]{1,3}")  # such as provisional
DASH = re.compile(r"[-–—]")
DOTS = re.compile(r"[-–—.]+")  # some offices write these for nothing, and some for no figure
FLAGGING = re.compile(
    r"flag|disclos|suppress|withh|confid|status|annotation|remark|note|comment|symbol|marker|qf$"
)
PERCENT = re.compile(r"per ?cent|pct|%|\brate\b(?!.*\bper\b)|share|proficien")
MOST_FLAGS = 50  # a column with more texts holds no flags
BY_USAGE, BY_LEGEND = "as most offices use it", "by the file's legend"
AS_NIL = "a dash, in a table with another mark for its gaps and no 0"


def conventional(key: str) -> Meaning | None:
    if flagged := re.fullmatch(r"[:.]+ ?\(?(@?[a-z]{1,4})\)?", key):  # as Eurostat's ": c"
        flags = flagged[1]
        return (
            marks.WITHHELD
            if "c" in flags
            else marks.NOT_APPLICABLE
            if {"z", "m"} & set(flags)
            else marks.UNKNOWN
        )
    if WITHHELD.fullmatch(key):
        return marks.WITHHELD
    if NOT_APPLICABLE.fullmatch(key):
        return marks.NOT_APPLICABLE
    return marks.UNKNOWN if UNKNOWN.fullmatch(key) else None


def with_marks(
    table: Table, written: Written, layout: Layout, notes: Sequence[str], questions: Questions
) -> Layout:
    """The layout with a meaning for each mark in the table. `notes` are the lines around it."""
    numbers, tally = written.numbers, written.tally()
    if UNCOMPUTED.lower() in tally:
        raise written.odd.error(
            written.keys.index(UNCOMPUTED.lower()),
            "stands for a formula whose value the file does not hold. Open the workbook in a "
            "spreadsheet program and save it, so that its formulas are computed.",
        )
    whole = not (numbers > np.floor(numbers)).any()
    percent = bool(PERCENT.search(header_key(layout.value))) or any("%" in key for key in tally)
    layout = layout.propose(
        "",
        decimal=written.decimal,
        whole_numbers=whole,
        percentages=percent and not (numbers > 100).any(),
    )
    known = {mark_key(mark) for mark in layout.marks or ()}
    noted = {key for key, has_number in zip(written.keys, written.noted, strict=True) if has_number}
    bare = {
        key for key, has_number in zip(written.keys, written.noted, strict=True) if not has_number
    }
    unknown = []
    for key in (k for k in tally if k not in {*known, "", "%"}):
        if OWN_RANGE.fullmatch(key.replace("%", "")):
            continue
        meaning, reason = None, BY_LEGEND
        if layout.is_whole:
            pass
        elif key in noted - bare:
            explained = any(re.search(rf"(^|\t){re.escape(key)}\t", line) for line in notes)
            meaning = marks.NOTE if explained or NOTES.fullmatch(key) else None
            reason = "beside a number"
        elif not (meaning := _by_legend(key, notes, numbers)):
            meaning, reason = conventional(key), BY_USAGE
            if re.fullmatch(ERRORS, key):
                reason = "a spreadsheet's error"
        if meaning is None:
            unknown.append(key)
        else:
            layout = layout.extend("marks", {written.spelling(key): meaning}, reason)
    if unknown:
        flags = (suggestion(written, key) for key in unknown)
        questions.ask(unknown_marks(written, unknown), *flags)
        guesses = {k: marks.NOTE if k in noted - bare else marks.UNKNOWN for k in unknown}
        layout = layout.extend("marks", guesses, "")
    for code in () if layout.is_whole else placeholders(numbers):
        if code not in known and (meaning := _by_legend(code, notes, numbers)):
            layout = layout.extend("marks", {code: meaning}, BY_LEGEND)
    return _with_nil(layout, written).propose("", marks={})


def _by_legend(key: str, notes: Sequence[str], numbers: np.ndarray) -> Meaning | None:
    text = legend.explanation(key, notes)
    return None if text is None else _checked(legend.described(text), numbers)


def _checked(meaning: Meaning | None, numbers: np.ndarray) -> Meaning | None:
    """The meaning, without its range if published figures contradict that range.

    Such a range limits something else, such as the number of records behind a figure.
    """
    if meaning and meaning.status == Status.WITHHELD and meaning.ranged:
        inside = (numbers > max(meaning.low - 1, 0)) & (numbers <= meaning.high)
        if meaning.high > 1 and not (numbers % meaning.high > 0).any():
            inside &= numbers < meaning.high  # larger figures are rounded to the range's end
        if inside.sum() > 0.002 * len(numbers) or (meaning.high >= 1 and (numbers % 1 > 0).any()):
            return marks.WITHHELD
    return meaning


def undecided_dots(layout: Layout) -> list[str]:
    """The marks that the arithmetic may show to be zeros, or not to be."""
    return [
        mark
        for mark in layout.marks or ()
        if DOTS.fullmatch(mark_key(mark))
        and layout.reasons.get(f"marks.{mark}") in (BY_USAGE, AS_NIL)
    ]


def with_meaning(
    layout: Layout, mark: str, meaning: Meaning, reason: str, among: str = "marks"
) -> Layout:
    """The layout with a mark's meaning replaced. `among` is "marks" or "flags"."""
    old = getattr(layout, among) or {}
    others = {key: each for key, each in old.items() if mark_key(key) != mark_key(mark)}
    return layout.decide("", **{among: others}).extend(among, {mark: meaning}, reason)


def within(layout: Layout, common: Range, everywhere: bool) -> Layout:
    """The layout with the `common` range for withheld figures, and unknown ones if `everywhere`."""
    ranged = Meaning(Status.WITHHELD, *common)
    statuses = (Status.WITHHELD, Status.UNKNOWN)[: 1 + everywhere]
    for among in ("marks", "flags"):
        for mark, meaning in dict(getattr(layout, among) or {}).items():
            reason = layout.reasons.get(f"{among}.{mark}", "")
            keeps_range = meaning.ranged and (among == "flags" or reason in ("as asked", GIVEN))
            if meaning.status in statuses and not keeps_range:
                layout = with_meaning(layout, mark, ranged, "as asked", among)
    if everywhere:
        layout = layout.extend("marks", {"": ranged}, "as asked").propose("as asked", absent=common)
    return layout


def _with_nil(layout: Layout, written: Written) -> Layout:
    dashes = [mark for mark in undecided_dots(layout) if DASH.fullmatch(mark)]
    present = {key for key, noted in zip(written.keys, written.noted, strict=True) if not noted}
    others = [key for key in present if key and not DASH.fullmatch(key)]
    gaps = [key for key in others if not re.fullmatch(r"#?n[/.]?a\.?|nan|null", key)]
    if gaps and len(others) < 4 and not (written.numbers <= 0).any():
        for mark in dashes:
            layout = with_meaning(layout, mark, marks.ZERO, AS_NIL)
    return layout


def with_flags(
    table: Table, written: Written, layout: Layout, notes: Sequence[str], stated: Mapping[str, str]
) -> Layout:
    """The layout with any column that says why figures are missing, and its flags' meanings.

    `stated` is the file format's own legend.
    """
    missing = np.isnan(written.numbers)
    if layout.flag is None and missing.any():
        names = [n for n in table.columns if n != layout.value and FLAGGING.search(header_key(n))]
        explained = {
            name: _told(table.coded(name), missing, written, notes, stated) for name in names
        }
        value_key = header_key(layout.value).replace(" ", "")
        explained = {n: t for n, t in explained.items() if not _flags_another(n, value_key, table)}
        if best := max(explained, key=lambda name: explained[name][0], default=None):
            layout = layout.propose(
                "it says why figures are missing", flag=best if explained[best][0] else None
            )
    layout = layout.propose("", flag="", flag_hides=False)
    if layout.flag and not layout.is_whole:
        column = table.coded(table.column(layout.flag))
        if layout.flag_hides:
            texts = {text.lower() for text in column.texts}
            unset = {"false", "0"} & texts if texts <= {"", "true", "false", "0", "1"} else ()
            layout = layout.extend("flags", dict.fromkeys(unset, marks.NOTE), "false")
        else:
            known = {mark_key(flag) for flag in layout.flags or ()}
            for text, meaning in _told(column, missing, written, notes, stated)[1].items():
                if mark_key(text) not in known:
                    layout = layout.extend("flags", {text: meaning}, "by its words or its legend")
    return layout.propose("", flags={})


def _flags_another(name: str, value: str, table: Table) -> bool:
    """Whether a column flags one other than the values, as AgeQF flags Age."""
    key = header_key(name).replace(" ", "")
    stems = [header_key(n).replace(" ", "") for n in table.columns if n != name]
    stem = max((each for each in stems if each and key.startswith(each)), key=len, default=value)
    return stem != value


def _told(
    column: Column, missing: np.ndarray, written: Written, notes: Sequence[str],
    stated: Mapping[str, str],
) -> tuple[int, dict[str, Meaning]]:  # fmt: skip
    """How many missing figures a column explains, and what each of its flags means."""
    counts = np.bincount(column.codes[missing], minlength=len(column.texts))
    meanings = {}
    for text, count in zip(column.texts, counts, strict=True):
        if count and text and np.count_nonzero(counts) <= MOST_FLAGS:
            key = mark_key(text)
            meaning = legend.described(
                stated.get(text, text) if len(stated.get(text, key)) > 3 else ""
            )
            meaning = (
                meaning
                or _by_legend(key, notes, written.numbers)
                or conventional(f": {key}" if key in ("z", "m") else key)
            )
            if meaning := _checked(meaning, written.numbers):
                meanings[text] = meaning
    return int(
        sum(n for text, n in zip(column.texts, counts, strict=True) if text in meanings)
    ), meanings


def question_flags(table: Table, written: Written, layout: Layout, has_range: bool) -> None:
    """Warn of a range that a remark hints at, and of zeros that a flag may stand beside."""
    small = [
        flag
        for flag, meaning in (layout.flags or {}).items()
        if meaning == marks.WITHHELD and legend.SMALL.search(flag.lower())
    ]
    if small and not has_range:
        warn(
            f"{table.name}: '{small[0]}' says that figures are withheld for being small, but not "
            f"how small. Give their range, as in --mark {quoted(small[0] + '=1-9')}."
        )
    for name in () if layout.flag_hides or layout.is_whole else table.columns:
        if name != layout.value and re.search(
            "flag|disclos|suppress|withh|confid", header_key(name)
        ):
            flagged = ~table.coded(name).rows_with({""})
            if flagged.any() and not flagged.all() and (written.numbers[flagged] == 0).all():
                warn(
                    f"{table.name}: wherever '{name}' is filled in, the value is 0. If those are "
                    f"withheld, say --flag '{name}'."
                )


def check_header(table: Table, name: str, given: str | None) -> None:
    if table.untyped and name != given and re.fullmatch(r"-?[\d.,]+", name):
        raise InputError(
            f"{table.name} seems to have no header: its values are called '{name}'. Add a row of "
            "column names or, if that is the name, give it as 'value'."
        )
