"""A map whose weights add up to one for each of the totals' own areas shares those totals out.

new = Σ old x share. Any share may be wrong, so all that is certain of a new area is that it has
its whole old ones and at most all that touch it, and that areas which are linked keep their sum.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from mtc.core.kronecker import column_entries
from mtc.core.ranges import ANYTHING
from mtc.runtime.errors import InputError
from mtc.tables.detection.unadded import ERROR
from mtc.tables.figures import Figures
from mtc.tables.layout.labelling import combined
from mtc.tables.problem.labels import positions_among, unite
from mtc.tables.problem.maps import ADDS_UP, weight_columns
from mtc.tables.problem.relating import Relating
from mtc.tables.reading.numbers import parse_numbers
from mtc.tables.reading.table import Column, Table, examples, warn

Array = np.ndarray
DOUBT = "doubt"  # in `Figures.beside`: how far a figure that was shared out may be off
LARGEST_MISS = 0.25  # weights whose sums miss one by more are not shares


def _miss(column: Column, weights: Array) -> float:
    """How far a label's weights usually are from adding up to one."""
    return max(float(np.mean(np.abs(np.bincount(column.codes, weights) - 1))), ADDS_UP)


def _direction(relating: Relating, table: Table) -> tuple[str, str, Array] | None:
    """The old areas' column, the new ones', and each row's share of its old one."""
    valued = {name for each in relating.tables for name in each.columns}
    for weight in weight_columns(table, [n for n in table.columns if n not in valued]):
        weights = np.nan_to_num(parse_numbers(table, weight))
        weights = weights / (100 if weights.max() > 1 + ADDS_UP else 1)
        named = [n for n in table.columns if n in valued or n in relating.groups.values()]
        sides = [*named, *(n for n in table.columns[:3] if n not in (*named, weight))][:2]
        for old, new in (sides, sides[::-1]) if len(sides) == 2 and weights.min() >= 0 else ():
            grouped = relating.groups.get(old) == new
            if not (old in valued and (grouped or new not in valued)):
                continue
            column = Column.of(table, old)
            other = _miss(Column.of(table, new), weights) if grouped else np.inf
            if _miss(column, weights) <= min(other, LARGEST_MISS):
                sums = np.bincount(column.codes, weights)
                if (short := sums < 1 - ADDS_UP).any():
                    warn(
                        f"{table.name}: the shares of {examples(np.array(column.texts)[short], 3)} "
                        f"add up to less than one. The rest is taken to lie in no '{new}'."
                    )
                return old, new, weights / np.where(short, 1, sums)[column.codes]
    return None


def add_crosswalks(relating: Relating) -> None:
    for table in list(relating.map_tables):
        if len(table) and (direction := _direction(relating, table)):
            old, new, shares = direction
            if relating.fine is not None and old in relating.fine.columns:
                if relating.coarse:
                    continue
                relating.lower(f"{table.name} shares it out among each '{new}'")
            relating.map_tables.remove(table)
            relating.groups.pop(old, None)
            _share_out(relating, table.where(shares > 0), old, new, shares[shares > 0])
            relating.notes.append(
                f"{table.name} has each {old}'s shares among the labels of '{new}'. They are an "
                "assumption, so a figure that rests on them is an estimate."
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


def _moved(
    figures: Figures, old: str, new: str, labels: Array, matrix: sparse.csc_array, rows: Array,
    zeros: bool,
) -> Figures:  # fmt: skip
    """The figures shared out among the new areas. Absent rows may be `zeros`.

    A new figure is unknown if an old one that it takes from is.
    """
    which, areas, shares = column_entries(matrix, rows)
    others = [column for name, column in figures.columns.items() if name != old]
    context = pd.factorize(combined(others))[0][which] if others else 0
    _, first, number = np.unique(
        context * len(labels) + areas, return_index=True, return_inverse=True
    )
    values = figures.values[which]
    sums = np.bincount(number, values * shares)
    if not zeros:
        sums[np.bincount(number) < np.bincount(matrix.indices)[areas[first]]] = np.nan
    split = np.abs(values) * (shares < 1)
    beside = {DOUBT: np.maximum(*(np.bincount(number, split * s) for s in (shares, 1 - shares)))}
    if ERROR in figures.beside:
        errors = np.nan_to_num(figures.beside[ERROR])[which] * shares
        beside[ERROR] = np.sqrt(np.bincount(number, errors**2))
    frame = {
        new if name == old else name: labels[areas[first]]
        if name == old
        else c.distinct.take(c.codes[which[first]])
        for name, c in figures.columns.items()
    }
    table = figures.table.with_frame(pd.DataFrame(frame, figures.table.frame.index[which[first]]))
    moved = Figures.of(figures.name, table, {name: Column.of(table, name) for name in frame}, sums)
    return replace(moved, beside=beside, value=figures.value, absent=None if zeros else ANYTHING)
