"""A map whose weights add up to one for each of the totals' own areas shares those totals out.

new = Σ old x share. Any share may be wrong, so all that is certain of a new area is that it has
its whole old ones and at most all that touch it, and that areas which are linked keep their sum.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtc.core.ranges import ANYTHING
from mtc.runtime.errors import InputError
from mtc.tables.detection.unadded import ERROR
from mtc.tables.figures import Figures
from mtc.tables.problem.labels import positions_among, unite
from mtc.tables.problem.maps import ADDS_UP, RATIOS, partner, weight_columns
from mtc.tables.problem.moving import Move
from mtc.tables.problem.relating import Relating
from mtc.tables.reading.kinds import holds_numbers
from mtc.tables.reading.numbers import parse_numbers
from mtc.tables.reading.table import Column, Table, examples, header_key, warn

Array = np.ndarray
DOUBT = "doubt"  # in `Figures.beside`: how far a figure that was shared out may be off
LARGEST_MISS = 0.25  # weights whose sums miss one by more are not shares


def _miss(column: Column, weights: Array) -> float:
    """How far a label's weights usually are from adding up to one."""
    return max(float(np.mean(np.abs(np.bincount(column.codes, weights) - 1))), ADDS_UP)


class Crosswalk(NamedTuple):
    """Three columns of a map, and each row's share of its old area."""

    old: str
    new: str
    weight: str
    shares: Array


def _read(relating: Relating, table: Table, weight: str, amounts: bool) -> Crosswalk | None:
    """By one column of weights, if they add up for each old area or may be `amounts`."""
    valued = {name for each in relating.tables for name in each.columns}
    weights = np.nan_to_num(parse_numbers(table, weight))
    scaled = weights / (100 if weights.max() > 1 + ADDS_UP else 1)
    sides = [n for n in table.columns if n in valued or n in relating.groups.values()][:2]
    sides += [each for each in [len(sides) == 1 and partner(table, sides[0])] if each]
    if len(sides) < 2 or weight in sides or weights.min() < 0:
        return None
    for old, new in (sides, sides[::-1]):
        grouped = relating.groups.get(old) == new
        if not (old in valued and (grouped or new not in valued)):
            continue
        olds, news = Column.of(table, old), Column.of(table, new)
        other = _miss(news, scaled) if grouped else np.inf
        sums = np.bincount(olds.codes, scaled)
        if _miss(olds, scaled) <= min(other, LARGEST_MISS):
            return Crosswalk(
                old, new, weight, scaled / np.where(sums < 1 - ADDS_UP, 1, sums)[olds.codes]
            )
        overlapping = len(table) > max(len(olds.distinct), len(news.distinct))
        sizes = weights.max() > 1 + ADDS_UP and _miss(news, scaled) > LARGEST_MISS
        if amounts and overlapping and sizes and new not in valued and sums.all():
            return Crosswalk(old, new, weight, scaled / sums[olds.codes])
    return None


def _crosswalk(relating: Relating, table: Table) -> Crosswalk | None:
    """Weights that are named after the figures come first, as wt_pop does for pop."""
    taken = {n for each in relating.tables for n in each.columns} | {*relating.groups.values()}
    spare = [n for n in table.columns if n not in taken and holds_numbers(table, n)]
    usual, words = weight_columns(table, spare), set(header_key(relating.tables[0].value).split())
    namesakes = [n for n in spare if words & set(header_key(n).split())]
    names = dict.fromkeys([*namesakes, *usual, *spare])
    found = [each for n in names if (each := _read(relating, table, n, amounts=False))]
    found = found or [each for n in usual if (each := _read(relating, table, n, amounts=True))]
    if not found:
        return None
    chosen, settled = found[0], namesakes + usual * any(map(table.find, RATIOS))
    rivals = [e.weight for e in found if not np.allclose(e.shares, chosen.shares, atol=ADDS_UP)]
    if rivals and chosen.weight not in settled:
        warn(
            f"{table.name}: the shares are taken from '{chosen.weight}', and not from "
            f"{examples(rivals)}. To use another, leave only that one in the map."
        )
    olds = Column.of(table, chosen.old)
    if (short := np.bincount(olds.codes, chosen.shares) < 1 - ADDS_UP).any():
        warn(
            f"{table.name}: the shares of {examples(np.array(olds.texts)[short], 3)} "
            f"add up to less than one. The rest is taken to lie in no '{chosen.new}'."
        )
    return chosen


def add_crosswalks(relating: Relating) -> None:
    for table in list(relating.map_tables):
        if len(table) and (crosswalk := _crosswalk(relating, table)):
            old, new, weight, shares = crosswalk
            if relating.fine is not None and old in relating.fine.columns:
                if relating.coarse:
                    continue
                relating.lower(f"{table.name} shares it out among each '{new}'")
            relating.map_tables.remove(table)
            relating.groups.pop(old, None)
            _share_out(relating, table.where(shares > 0), old, new, shares[shares > 0])
            relating.notes.append(
                f"{table.name}: '{weight}' gives each {old}'s shares among the labels of '{new}'. "
                "They are an assumption, so a figure that rests on them is an estimate."
            )


def _share_out(relating: Relating, table: Table, old: str, new: str, shares: Array) -> None:
    from scipy.sparse.csgraph import connected_components

    columns = Column.of(table, old), Column.of(table, new)
    olds, news = (unite(each.name, [each]) for each in columns)
    places = news.positions[0][columns[1].codes], olds.positions[0][columns[0].codes]
    matrix = sparse.csc_array((shares, places), (len(news.values), len(olds.values)))
    count, linked = connected_components(sparse.block_array([[None, matrix], [matrix.T, None]]))
    of_new, of_old = np.split(linked, [len(news.values)])
    names = news.values[np.unique(of_new, return_index=True)[1]].astype(str).astype(object)
    names += np.where(np.bincount(of_new) > 1, " and its neighbours", "")
    whole = sparse.csc_array(
        (matrix.sum(0).round(9), (of_old, np.arange(len(of_old)))), (count, len(of_old))
    )
    linking = relating.free(f"linked {new}")
    for index, figures in enumerate(list(relating.coarse)):
        if old not in figures.columns:
            continue
        if figures.mean or figures.per:
            raise InputError(
                f"{figures.table.name} holds means or rates, which {table.name} cannot share out. "
                "Give the counts."
            )
        rows = positions_among(olds.values, figures.columns[old])
        if (rows < 0).any():
            strays = np.array(figures.columns[old].texts, object)[rows < 0]
            raise InputError(
                f"{table.name} has no shares for {examples(strays)} of {figures.table.name}, whose "
                "figures would be lost. Add them, or remove those rows."
            )
        relating.books.pop(figures.name, None)
        rows, zeros = rows[figures.columns[old].codes], relating.inputs.absent_totals == "zero"
        zeros &= figures.absent is None
        relating.coarse[index] = _moved(figures, old, new, news.values, matrix, rows, zeros)
        if ERROR not in figures.beside:
            sums = _moved(figures, old, linking, names, whole, rows, zeros)
            relating.coarse.append(replace(sums, name=f"{figures.name} by {linking}"))
            relating.group(linking, new, news.values, names[of_new], origin="crosswalk")


def _stand_ins(figures: Figures) -> tuple[Array, Array]:
    """A value for each figure, and how far off it may be: that of a withheld one is the middle of
    its range, or else the median of the others."""
    values, (low, high) = figures.values, figures.bounds
    published = ~np.isnan(values)
    usual = np.median(values[published]) if published.any() else np.nan
    low = np.where(np.isinf(low) & ~(values < 0).any(), 0, low)
    closed = np.isfinite(low) & np.isfinite(high)
    middles = np.add(low, high, out=np.zeros(len(low)), where=closed) / 2
    values = np.where(closed, middles, np.clip(usual, low, high))
    return values, np.maximum(values - low, high - values)


def _moved(
    figures: Figures, old: str, new: str, labels: Array, matrix: sparse.csc_array, rows: Array,
    zeros: bool,
) -> Figures:  # fmt: skip
    """The figures shared out among the new areas. Absent rows may be `zeros`.

    A new figure is unknown if nothing is known of any old one that it takes from.
    """
    move, (values, doubts) = Move(figures, old, matrix, rows), _stand_ins(figures)
    sums, shares = move.of(values), move.weights
    unknown = move.of(1.0 * (doubts < np.inf)) == 0
    sums[unknown | move.is_partial & (not zeros)] = np.nan
    split = np.abs(values[move.rows]) * (shares < 1)
    doubt = np.maximum(move.add_up(split * shares), move.add_up(split * (1 - shares)))
    beside = {DOUBT: doubt + move.add_up(doubts[move.rows])}
    if ERROR in figures.beside:
        errors = np.nan_to_num(figures.beside[ERROR])[move.rows] * shares
        beside[ERROR] = np.sqrt(move.add_up(errors**2))
    moved = move.with_values(sums, new, labels)
    return replace(moved, beside=beside, absent=None if zeros else ANYTHING)
