"""Tables that hold several measures or units: take the one that is plain, or list them and ask."""

import re
from collections.abc import Sequence

import numpy as np

from mtc.tables.detection.questions import Questions
from mtc.tables.layout.labelling import choices, chosen_rows
from mtc.tables.layout.layout import Layout
from mtc.tables.layout.unfolding import SECTION
from mtc.tables.reading.dates import names_time
from mtc.tables.reading.kinds import is_period
from mtc.tables.reading.table import Column, Table, examples, fold, header_key, quoted
from mtc.tables.totals.structure import suggests_total

Array = np.ndarray
MEASURE = re.compile(
    r"measure|indi[ck]ator|^indic\b|variable( (label|code|name))?$|statistics?$|metric|concept"
    r"|data item|^element$|^series|contents|kennzahl|merkmal|indicador|indicateur|medida|mesure"
)
UNIT = re.compile(r"(^| )(units?|uom|einheit|unité|unidade?|unità|eenheid|enhet)( |$)")
RATIO = re.compile(
    r"%|‰|\b(per ?cent(age)?s?|pct|rates?|ratios?|shares?|proportions?|per|average|avg|mean|median"
    r"|\d+th percentile|index|change|growth|margin of error|moe|standard error|confidence|cv"
    r"|je|pro|prozent|anteil|\w*quote|veränderung|durchschnitt\w*|taux|pourcentage|moyenne?"
    r"|tasa|porcentaje|promedio|taxa|percentual[e]?|média|médio|tasso|andel|procent"
    r"|g[ej]e?n+[eo]msnit\w*|gemiddeld\w*|keskiarvo|promedios|mittelwert)\b"
)
RATIO_CODE = re.compile(r"(pc|rt|pch|i\d+|p|avg|per|pt|ix|idx)([_ ].*)?")
UNIT_WORDS = re.compile(
    r"\b(numbers?|nr|counts?|persons?|people|units?|thousands?|ths|000s?|millions?|mio|tonnes?|tons?"
    r"|t|kg|ha|hectares?|acres?|dollars?|usd|eur|euros?|gbp|jobs|hours?|days?|anzahl|tsd|nombre)\b|[$€£]"
)
IN_PERCENT = re.compile(r"(\b(in|en|em|i) |, ?|[(\[])%[)\]]?$")  # unlike a band, as "under 5%"
AMOUNT_BAND = re.compile(r"\b(to|under|below|over|above|more|less)\b|\d ?[-–+]|[<>≤≥]")
RATES = "rates, shares or means"
MOST_MEASURES = 2000
FEWEST_FIGURES = 3  # needed to show that a label's figures are whole numbers


def with_measure(
    table: Table, numbers: Array, layout: Layout, labels: Sequence[str], stated: Sequence[str],
    strict: bool, questions: Questions,
) -> Layout:  # fmt: skip
    """The layout with one measure selected, or with rates left out.

    `labels` are the columns that may tell measures apart, and `stated` those that do. Unless
    `strict`, counts in several units stay in one table, each unit a label.
    """
    headings = [name for name in layout.headings or () if name in labels]

    def rank(name: str) -> tuple[bool, bool, float]:
        wordy = np.mean([len(text) for text in table.coded(name).texts[:50]] or [0])
        return not UNIT.search(header_key(name)), name in headings, -float(wordy)

    for name in sorted(labels, key=rank):
        rows = chosen_rows(table, layout.select or {}, layout.leave_out or {})
        if name in (layout.select or {}) or not 1 < len(table.coded(name).distinct) < MOST_MEASURES:
            continue
        key = header_key(name)
        is_unit = bool(UNIT.search(key))
        named = bool(MEASURE.search(key)) or name in stated
        likely = named or is_unit or name in headings or name.startswith(SECTION)
        if not likely and not any(map(_is_ratio, table.coded(name).texts)):
            continue
        selected = table.where(rows)
        column = selected.coded(name).folded
        ratios = _ratios(column, numbers[rows], likely, is_unit)
        counts = [text for text in dict.fromkeys(column.texts) if text not in ratios]
        if ratios and counts:
            layout = _without(layout, name, ratios, counts)
        if len(counts or ratios) < 2 or name in headings:
            continue
        in_units = (
            is_unit and sum(bool(UNIT_WORDS.search(fold(t).replace("_", " "))) for t in counts) > 1
        )
        ragged = (named or in_units) and _is_ragged(selected, column, counts, labels)
        if (named and ratios and counts) or ragged or (strict and in_units):
            best = _likeliest(column, numbers[rows], counts or ratios)
            what = "units" if is_unit else "measures"
            questions.ask(
                f"{table.name}: '{name}' has several {what}: {examples(counts or ratios, 60)}. "
                "Choose one with 'select' (--select).",
                f"--select {quoted(f'{name}={best}')}",
            )
            layout = layout.extend("select", {name: [best]}, "")
    if len(headings) > 1:
        layout = _with_one_unit(table, numbers, layout, headings, questions)
    return layout.propose("", select={}, leave_out={})


def _without(layout: Layout, name: str, ratios: list[str], counts: list[str]) -> Layout:
    if len(counts) == 1:
        return layout.extend("select", {name: counts}, "the others are rates, shares or means")
    left = dict(layout.leave_out or {})
    ratios = [*left.pop(name, ()), *ratios]
    return layout.decide("", leave_out=left).extend("leave_out", {name: ratios}, RATES)


def _is_ratio(text: str) -> bool:
    return bool(RATIO.search(fold(text).replace("_", " ")))


def _ratios(column: Column, numbers: Array, likely: bool, is_unit: bool) -> list[str]:
    """The labels of rates, shares and means: by their words, or by fractions among counts.

    Both signs are needed unless the column is `likely` to hold measures.
    """
    size = len(column.distinct)
    filled = np.bincount(column.codes, np.abs(numbers) > 0, size)
    fractions = np.bincount(column.codes, numbers > np.floor(numbers), size)
    whole = (fractions == 0) & (filled >= min(FEWEST_FIGURES, filled.max()))
    mixed = (fractions > 0) & (fractions < filled / 4)
    worded = np.array(
        [_is_ratio(t) or (is_unit and bool(RATIO_CODE.fullmatch(fold(t)))) for t in column.texts]
    )
    fractional = (
        (fractions >= filled / 4) & (fractions > 0) & (whole & ~worded).any() & ~mixed.any()
    )
    if names_time(column.name) or sum(map(is_period, column.texts)) > 1:
        fractional &= ~np.array([is_period(text) or text.isdecimal() for text in column.texts])
    if not likely:
        percent = np.array([bool(IN_PERCENT.search(fold(text))) for text in column.texts])
        is_ratio = worded & fractional | percent & (fractions > 0)
    elif (
        worded & (fractions > 0)
    ).any() or is_unit:  # the words tell, and amounts may have fractions
        is_ratio = worded
    else:
        is_ratio = worded | fractional & ~np.array(list(map(suggests_total, column.texts)))
    return list(
        dict.fromkeys(text for text, flagged in zip(column.texts, is_ratio, strict=True) if flagged)
    )


def _is_ragged(table: Table, column: Column, texts: Sequence[str], labels: Sequence[str]) -> bool:
    """Whether some measures are split by a column that is blank for others."""
    kept = np.array([text in texts for text in column.texts])
    for other in (table.coded(name) for name in labels if name != column.name):
        if "" in other.texts:
            filled = np.bincount(column.codes, ~other.rows_with({""}), len(kept))[kept]
            splits = len(choices([column, other])[1]) > len(column.distinct)
            if filled.any() and not filled.all() and splits:
                return True
    return False


def _likeliest(column: Column, numbers: Array, texts: Sequence[str]) -> str:
    """The measure with the most gaps beside published figures, as the user wants gaps filled."""
    gaps = np.bincount(column.codes, np.isnan(numbers), len(column.distinct))
    worth = np.minimum(gaps, column.counts - gaps) + column.counts / (len(numbers) + 1)
    return max(texts, key=dict(zip(column.texts, worth, strict=True)).__getitem__)


def _with_one_unit(
    table: Table, numbers: Array, layout: Layout, headings: Sequence[str], questions: Questions
) -> Layout:
    """The layout with one heading selected, and the user asked, if there are several units."""
    rows = chosen_rows(table, layout.select or {}, layout.leave_out or {})
    table, numbers = table.where(rows), numbers[rows]
    paths = choices([table.coded(name) for name in headings])[1]
    levels = list(zip(*paths, strict=True))
    units = [n for n in range(1, len(headings)) if _holds_units(paths, n)]
    if not units or len(set(levels[units[-1]])) < 2:
        return layout
    options: dict[str, tuple[int, str]] = {}
    for level, name in enumerate(headings):
        for text in filter(None, dict.fromkeys(levels[level]) if level not in units else ()):
            paths_under = [path for path in paths if path[level] == text]
            filled = {tuple(map(bool, path)) for path in paths_under}
            if len({path[units[-1]] for path in paths_under}) == 1 and len(filled) == 1:
                gaps = np.isnan(numbers[table.coded(name).rows_with({text})])
                options.setdefault(text, (min(gaps.sum(), (~gaps).sum()), name))
    options = options or dict.fromkeys(levels[units[-1]], (0, headings[units[-1]]))
    best = max(options, key=lambda text: options[text][0])
    questions.ask(
        f"{table.name} has figures in several units, under the headings {examples(options, 40)}. "
        "Name one with 'value' (--value).",
        f"--value {quoted(best)}",
    )
    return layout.extend("select", {options[best][1]: [best]}, "")


def _holds_units(paths: Sequence[tuple[str, ...]], level: int) -> bool:
    """Whether a header row holds units.

    Either its words say so, or it is the last of three or more and has one text per top heading.
    """
    texts = [path[level] for path in paths]
    if any(map(is_period, texts)):
        return False
    bands = [text for text in texts if re.search(r"\d", text) and AMOUNT_BAND.search(fold(text))]
    short = [fold(text) for text in texts if len(text) < 25 and text not in bands]
    worded = sum(bool(UNIT_WORDS.search(text)) for text in short)
    firsts = {path[0] for path in paths}
    follows = len({(path[0], path[level]) for path in paths}) == len(firsts) < len(paths)
    return worded > len(texts) / 2 or (follows and level == len(paths[0]) - 1 > 1)
