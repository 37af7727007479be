"""Figures that need not add up as they stand: rates, estimates with errors, and stocks."""

import re
from dataclasses import replace

import numpy as np

from mtc.core.published import Status
from mtc.core.ranges import Bounds
from mtc.runtime.errors import InputError
from mtc.tables.detection.drafts import Draft
from mtc.tables.figures import Figures
from mtc.tables.inputs import MARGIN, listed
from mtc.tables.reading.dates import holds_dates, names_time
from mtc.tables.reading.kinds import holds_numbers, is_period
from mtc.tables.reading.languages import english_month, quarter_named
from mtc.tables.reading.numbers import parse_numbers
from mtc.tables.reading.table import Column, fold, header_key, quoted, warn
from mtc.tables.totals.structure import by_prefix, family_of

Array = np.ndarray
ERROR, DENOMINATOR = "standard error", "denominator of the row"  # keys in `Figures.beside`
PERCENT = re.compile(r"per ?cent|pct|%|prozent|pourcent|porcent")
PER = re.compile(r"per ?(\d[\d, ]*)(k?)|per (thousand|mille|million)")
RATE = re.compile(
    r"(^| )(rates?|shares?|proportions?|ratios?|prevalence|taux|tasa)( |$)"
    rf"|{PERCENT.pattern}|{PER.pattern}"
)
USUAL_UNITS = (1, 100, 1000, 100_000, 1_000_000)
ERRORS = {
    "--standard-error": re.compile(r"(^| )(se|std ?err(or)?|stderr|standard error)$"),
    "--margin-of-error": re.compile(r"(^| )(moe|margin of error)( |$)"),
}
# The Census Bureau's margins for a figure with no sampling error.
CONTROLLED = ("*****", "-555555555", -555555555)
SEEN = 1000  # figures, that show how a column is written
NEAR = 0.25  # of an uncertain total, within which the labels under its code must add up to it
WHOLE_YEAR = re.compile(r"(annual|year(ly)?)( (average|avg|mean|total|end))?|average|mean|m13|q05")


def holds_time(name: str, column: Column) -> bool:
    texts = column.texts[:200]
    return names_time(name) or holds_dates(column) or 2 * sum(map(_is_time, texts)) > len(texts)


def _is_time(text: str) -> bool:
    return is_period(text) or bool(english_month(fold(text)) or quarter_named(fold(text)))


def read_beside(draft: Draft) -> None:
    """Give the draft's figures their errors and denominators, and say whether they are rates."""
    inputs, figures, table = draft.inputs, draft.figures, draft.table
    if not len(table):
        return
    beside = dict(figures.beside)
    if inputs.error_column and (name := table.find(inputs.error_column)):
        beside[ERROR] = _errors(draft, name) / (MARGIN if inputs.margin_of_error else 1)
    elif not inputs.error_column:
        _question_errors(draft)
    if isinstance(inputs.denominator, str) and (name := table.find(inputs.denominator)):
        beside[DENOMINATOR] = draft.numbers(name)
    draft.figures = replace(figures, beside=beside)
    if inputs.denominator is not None:
        draft.figures = replace(draft.figures, per=_rate_unit(draft))


def _errors(draft: Draft, name: str) -> Array:
    table, published = draft.table, draft.figures.status == Status.PUBLISHED
    cells = table.frame[name][published]
    if cells.dtype.kind not in "fiu":
        cells = cells.astype("str").str.replace(r"^\s*(\+/-|±)", "", regex=True)
    error_table = table.with_frame(
        cells.replace(dict.fromkeys(CONTROLLED, "0" if cells.dtype == "str" else 0)).to_frame()
    )
    errors = np.zeros(len(table))
    errors[published] = parsed = parse_numbers(error_table, name)
    if (parsed < 0).any():
        raise error_table.error(
            name,
            int(np.argmax(parsed < 0)),
            "is negative, so it is no error. Write 0 beside a figure that is exact.",
        )
    if blank := np.isnan(parsed).sum():
        draft.note(f"{blank:,} figures have no '{name}', and are taken to be exact.")
    return np.nan_to_num(errors)


def _question_errors(draft: Draft) -> None:
    if draft.fine and not np.isnan(draft.figures.values).any() and not listed(draft.inputs.coarse):
        return
    spare = [
        n
        for n in draft.table.columns
        if n != draft.figures.value and n not in draft.figures.columns
    ]
    for flag, words in ERRORS.items():
        for name in (n for n in spare if words.search(header_key(n))):
            if holds_numbers(draft.table, name):
                warn(
                    f"{draft.source.name}: its figures are taken to be exact, though '{name}' "
                    f"looks like their error. To allow for it, say {flag} {quoted(name)}."
                )
                return


def _measure(draft: Draft) -> str:
    """What the figures are called: by their column, or by a heading that all of them are under."""
    headings = (draft.table.coded(draft.table.column(n)).texts for n in draft.layout.headings or ())
    return header_key(" ".join([draft.figures.value, *(t[0] for t in headings if len(t) == 1)]))


def _has_percent_signs(draft: Draft) -> bool:
    """Whether most published figures end in one. A mark among counts may be a share, as <5%."""
    published = draft.figures.status[:SEEN] == Status.PUBLISHED
    cells = draft.table.frame[draft.figures.value].iloc[:SEEN][published].astype("str")
    return bool(2 * cells.str.contains("%").sum() > len(cells))


def _rate_unit(draft: Draft) -> float:
    """The base of a rate, such as 1000 for "per 1000", or 0 if the figures are counts."""
    figures, key = draft.figures, _measure(draft)
    known = np.concatenate([end[np.isfinite(end)] for end in figures.bounds])
    largest = known.max(initial=0)
    if match := PER.search(key):
        named = {"million": 1e6}.get(match[3], 1e3)
        unit = float(re.sub(r"\D", "", match[1])) * (1000 if match[2] else 1) if match[1] else named
    elif PERCENT.search(key) or _has_percent_signs(draft):
        unit = 100
    elif RATE.search(key) or (largest <= 1 and (known % 1).any()):
        unit = next((each for each in USUAL_UNITS if largest <= each), np.inf)
    else:
        if (
            (known % 1).any()
            and not draft.inputs.error_column
            and not (figures.beside.get(DENOMINATOR, np.zeros(1)) % 1).any()
        ):
            warn(
                f"{draft.source.name}: '{figures.value}' has fractions, but is read as an amount. "
                "If it is a rate, end its header in 'pct' or, say, 'per 1000'."
            )
        return 0.0
    if largest > unit or unit == np.inf:
        raise InputError(
            f"{draft.source.name}: '{figures.value}' reaches {largest:g}, which is more than its "
            "whole denominator. Give it as an indicator instead, and the figures as counts."
        )
    draft.note(
        f"'{figures.value}' is read as a rate for each {unit:,.0f} of the denominator."
        + " If not, end its header in, say, 'per 1000'." * (not (match or PERCENT.search(key)))
    )
    return unit


def are_percentages(draft: Draft) -> bool:
    """Whether the figures are percentages of something else, and not shares of a total of 100."""
    figures = draft.figures
    said = PERCENT.search(_measure(draft)) or _has_percent_signs(draft)
    return bool(said) and not (np.abs(figures.values - 100) < 0.5).any()


def nested_by_code(figures: Figures, name: str) -> list[tuple[str, str]]:
    """Each uncertain label and its parent, such as a/b/c and a/b, if they roughly add up."""
    if ERROR not in figures.beside:
        return []
    column = figures.columns[name]
    texts, sizes = column.texts, np.bincount(column.codes, np.nan_to_num(figures.values))
    numbers = {text: label for label, text in enumerate(texts)}
    paths = family_of(
        (n, numbers.get(re.sub(r"[/|>:_.][^/|>:_.]*$", "", t), -1)) for t, n in numbers.items()
    )
    for family in (paths, by_prefix(texts, "-/")):
        if family and all(
            abs(sizes[children].sum() - sizes[p]) <= NEAR * abs(sizes[p])
            for p, children in family.items()
        ):
            return [
                (texts[child], texts[parent])
                for parent, children in family.items()
                for child in children
            ]
    return []


def whole_years(draft: Draft, name: str) -> list[str]:
    """Labels such as "Annual average" among quarters, once a setting says what a year is."""
    column = draft.figures.columns[name]
    timely = draft.inputs.conversion and holds_time(name, column)
    return [text for text in column.texts if WHOLE_YEAR.fullmatch(fold(text))] if timely else []


def without_arithmetic(figures: Figures) -> Figures:
    """The figures with inexact ones blanked. Rates are replaced by denominators, which add up."""
    if figures.per:
        values = figures.beside.get(DENOMINATOR, np.full(len(figures), np.nan))
        return replace(figures, bounds=Bounds.of(values))
    if ERROR not in figures.beside:
        return figures
    exact = figures.beside[ERROR] == 0
    ends = zip(figures.bounds, (-np.inf, np.inf), strict=True)
    return replace(figures, bounds=Bounds(*(np.where(exact, *pair) for pair in ends)))
