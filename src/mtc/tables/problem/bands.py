"""Labels such as 0-17, under 5 and 85+ are intervals, which say by themselves what they count."""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mtc.core.cells import along
from mtc.core.problem import Indicator, Mode
from mtc.runtime.errors import InputError
from mtc.tables.detection.unadded import RATE
from mtc.tables.figures import Figures
from mtc.tables.problem.moving import Move
from mtc.tables.problem.relating import Relating
from mtc.tables.reading.dates import names_time
from mtc.tables.reading.table import examples, fold, header_key, warn
from mtc.tables.totals.bands import Span, spans_of, unit_of

Spans = dict[str, Span]
OLDEST = 130  # bands that run beyond it are not ages, and are not cut into single years
DURATION = re.compile(r"(^| |\()(age[ds]?|old|duration|length|tenure|experience|schooling)\b")
UNKNOWN = re.compile(
    r"unk(nown)?|missing|unspecified|not (known|stated|specified|reported)|n/?[as]"
)


def intervals(texts: list[str]) -> Spans:
    """Each band's half-open interval. In 0-10, 10-20 the shared 10 belongs to the later band."""
    spans = {texts[label]: span for label, span in spans_of(texts).items()}
    wide = {span for span in spans.values() if span[1] - span[0] > 1}
    touching = any(a[1] - 1 == b[0] and a != b for a, b in itertools.product(wide, wide))
    ends = {end - touching for _, end in wide}
    return {
        # Over 65 follows 18-64 with no gap, as people write it.
        text: (
            start - (end == math.inf and start - 1 in ends),
            end - (touching and (start, end) in wide and fold(text).lstrip("$£€")[0].isdigit()),
        )
        for text, (start, end) in spans.items()
    }


def by_interval(labels: np.ndarray) -> np.ndarray:
    """The order of bands, with any other labels last."""
    spans = intervals(texts := list(map(str, labels)))
    return np.argsort([spans.get(text, (math.inf,))[0] for text in texts], kind="stable")


def widths_of(labels: np.ndarray) -> np.ndarray:
    """Each band's width: infinite for an open band, and for a label that is no band."""
    spans = intervals(texts := list(map(str, labels)))
    return np.array([spans[t][1] - spans[t][0] if t in spans else np.inf for t in texts], float)


def _overlap(a: Span, b: Span) -> bool:
    return max(a[0], b[0]) < min(a[1], b[1])


def _text(span: Span) -> str:
    start, last = int(span[0]), span[1] - 1
    return (
        f"{start}+" if last == math.inf else f"{start}-{last:.0f}" if last > start else str(start)
    )


def _spans_in(figures: Figures, name: str) -> Spans:
    return intervals(figures.columns[name].texts) if name in figures.columns else {}


def _is_banded(spans: Spans) -> bool:
    return any(end - start > 1 for start, end in spans.values())


def _names_dates(name: str) -> bool:
    """The years of `Age (years)` are not the calendar's."""
    return names_time(name) and not DURATION.search(header_key(name))


def add_bands(relating: Relating) -> None:
    """Turn tables whose bands overlap into totals of the pieces that all have in common."""
    for name in dict.fromkeys(n for each in relating.tables for n in each.columns):
        banded = any(_is_banded(_spans_in(each, name)) for each in relating.tables)
        if banded and not (_names_dates(name) or relating.is_mapped(name)):
            _resolve(relating, _mode_for(relating, name))


def _mode_for(relating: Relating, name: str) -> str:
    """The mode for a column of bands: another column with numbers in just those, or itself."""
    if name in relating.groups or (relating.fine and name in relating.fine.columns):
        return relating.groups.get(name, name)
    bands = [span for each in relating.coarse for span in _spans_in(each, name).values()]
    for other in (n for n in relating.apart_from(name) if not _names_dates(n)):
        spans = [span for each in relating.everything for span in _spans_in(each, other).values()]
        hits = np.array([[_overlap(a, b) for b in spans] for a in bands], bool)
        related = relating.fine or "age" in fold(name) and "age" in fold(other)
        finer = len(set(spans)) >= len(set(bands)) and other not in relating.groups
        if spans and related and finer and hits.any(1).all() and hits.any(0).all():
            relating.groups[name] = other
            return other
    return name


def _resolve(relating: Relating, mode: str) -> None:
    names = [
        mode,
        *(n for n, m in relating.groups.items() if m == mode and not relating.is_mapped(n)),
    ]
    band_columns = [
        (each, n, spans)
        for each in relating.everything
        for n in names
        if (spans := _spans_in(each, n))
    ]
    totalled = [spans for each, _, spans in band_columns if each in relating.tables]
    all_spans = {span for *_, spans in band_columns for span in spans.values()}
    yearly = (
        relating.inputs.to == "year" and not relating.maps and not relating.groups.keys() - names
    )
    if mode in relating.banded or not any(n == mode for _, n, _ in band_columns):
        return
    span_sets = [set(spans.values()) for *_, spans in band_columns]
    differing = (
        pair
        for a, b in itertools.combinations(span_sets, 2)
        for pair in itertools.product(a - b, b - a)
    )
    if not (yearly or len(names) > 1 or any(_overlap(*pair) for pair in differing)):
        return
    for figures, name, spans in band_columns:
        if unread := [
            t for t in figures.columns[name].texts if t not in spans and re.search(r"\d", t)
        ]:
            raise InputError(
                f"{figures.table.name}: {examples(unread, 3)} in '{name}' cannot be read as a "
                "band, as the others are. Write it like 0-17 or 65+, in their unit, or give a map."
            )
    if len(units := {unit_of(each.columns[n].texts) for each, n, _ in band_columns} - {""}) > 1:
        raise InputError(
            f"{band_columns[-1][0].table.name}: the bands of '{mode}' are in several units "
            f"({examples(sorted(units))}). Write them in one, or give a map."
        )
    edges = {end for span in all_spans for end in span}
    if relating.fine is not None:  # an indicator makes its cells no finer
        edges = {end for spans in totalled for span in spans.values() for end in span}
    if yearly and (last := max(edges - {math.inf})) <= OLDEST:
        edges |= set(range(int(min(edges)), int(last)))
    counted = {span for spans in totalled for span in spans.values()}
    pieces = [p for p in itertools.pairwise(sorted(edges)) if any(_overlap(p, s) for s in counted)]
    if relating.fine is not None and (cut := _cut(_spans_in(relating.fine, mode), pieces)):
        if relating.inputs.fill and not yearly:
            raise InputError(
                f"{relating.fine.table.name}: the bands of the totals cut through "
                f"{examples(cut, 3)} of '{mode}', so they are no sums of its cells. Use "
                "`complete`, which has a row for each piece."
            )
        relating.lower(f"finer bands cut through {examples(cut, 3)}")
    _group(relating, mode, names, pieces)


def _cut(spans: Spans, pieces: list[Span]) -> list[str]:
    return [text for text, span in spans.items() if span not in pieces]


def _unbanded(relating: Relating, mode: str, names: list[str]) -> dict[str, str]:
    """The mode's label for each one that is no band. Unknown and Not stated are the same."""
    tables = [each for name in names for each in relating.tables if name in each.columns]
    by_table = [
        [
            t
            for n in names
            if n in each.columns
            for t in each.columns[n].texts
            if t not in _spans_in(each, n)
        ]
        for each in tables
    ]
    unknowns = [[text for text in own if UNKNOWN.fullmatch(fold(text))] for own in by_table]
    alike = [own[0] for own in unknowns if own] if max(map(len, unknowns)) == 1 else []
    labels = {t: alike[0] if t in alike else t for own in by_table for t in own}
    kinds = [{fold(labels[text]) for text in own} for own in by_table]
    if any(a - b and b - a for a, b in itertools.combinations(kinds, 2)):
        warn(
            f"{tables[-1].table.name}: beside the bands of '{mode}' the tables have "
            f"{examples(dict.fromkeys(labels.values()))}, which are counted apart. If they are "
            "the same, spell them alike."
        )
    return labels


def _on_pieces(indicator: Figures, name: str, mode: str, labels: dict[Span, str]) -> Figures:
    """An amount is shared among the pieces by their widths, and a rate is multiplied by those."""
    spans, texts = _spans_in(indicator, name), indicator.columns[name].texts
    edges = [end for span in (*labels, *spans.values()) for end in span if end < math.inf]
    widest = max((b - a for a, b in (*labels, *spans.values()) if b < math.inf), default=1)
    others = [text for text in texts if text not in spans]
    old = np.array([spans.get(text, (0, 0)) for text in texts], float).clip(max=max(edges) + widest)
    new = np.array(list(labels), float).clip(max=max(edges) + widest)
    shared = (np.minimum(new[:, 1:], old[:, 1]) - np.maximum(new[:, :1], old[:, 0])).clip(0)
    if not RATE.search(header_key(indicator.name)):
        shared /= np.diff(old).ravel().clip(1)
    matrix = sparse.csc_array(np.vstack([shared, *(np.equal(texts, text) for text in others)]))
    move = Move(indicator, name, matrix, indicator.columns[name].codes)
    return move.with_values(move.of(indicator.values), mode, _typed([*labels.values(), *others]))


def _typed(texts: Sequence[str]) -> np.ndarray:
    return np.array(texts, int if all(map(str.isdecimal, texts)) else object)


def _group(relating: Relating, mode: str, names: list[str], pieces: list[Span]) -> None:
    spelt = {s: t for e in relating.everything[::-1] for t, s in _spans_in(e, mode).items()}
    labels = {piece: spelt.get(piece, _text(piece)) for piece in pieces}
    unbanded = _unbanded(relating, mode, names)
    for tables in (relating.coarse, relating.indicators):
        for index, figures in enumerate(tables):
            for name in (n for n in names if n in figures.columns):
                spans, texts = _spans_in(figures, name), figures.columns[name].texts
                pairs = [(labels[p], t) for p in pieces for t, s in spans.items() if _overlap(p, s)]
                pairs += [(unbanded[text], text) for text in texts if text in unbanded]
                same = name == mode and all(labels.get(s) == t for t, s in spans.items())
                if not (spans and pairs) or same and all(a == b for a, b in pairs):
                    continue
                split = len({text for _, text in pairs}) < len(pairs)
                if tables is relating.indicators and not (split and relating.is_denominator(index)):
                    tables[index] = _on_pieces(figures, name, mode, labels)
                    continue
                grouping_name = (
                    relating.free(f"{name} in {figures.name}")
                    if name == mode or name in relating.maps
                    else name
                )
                tables[index] = tables[index].renamed(name, grouping_name)
                members, groups = zip(*pairs, strict=True)
                relating.group(
                    grouping_name, mode, _typed(members), np.array(groups, object),
                    np.ones(len(pairs)), "bands",
                )  # fmt: skip
    relating.banded.add(mode)
    relating.notes.append(f"The labels of '{mode}' are read as intervals, in {len(pieces)} pieces.")
    if any(end - start > 1 for start, end in pieces[:-1]) and relating.inputs.to == "year":
        warn(f"The bands of '{mode}' run beyond {OLDEST}, so they are not cut into single years.")


def widths(modes: tuple[Mode, ...], indicators: list[Indicator]) -> list[Indicator]:
    """Band widths as exposures, unless an indicator varies by band. Open bands get the widest."""
    exposures = []
    for axis, mode in enumerate(modes):
        guided = any(each.keys is not None or each.values.shape[axis] > 1 for each in indicators)
        if mode.open_bands is not None and not guided:
            band_widths = widths_of(mode.labels)
            band_widths[np.isinf(band_widths)] = band_widths[np.isfinite(band_widths)].max(
                initial=1
            )
            values = along(band_widths, axis, len(modes))
            exposures += [Indicator(f"width of {mode.name}", values, exposure=True)] * bool(
                np.ptp(band_widths)
            )
    return exposures
