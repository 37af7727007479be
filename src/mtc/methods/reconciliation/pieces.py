"""Cutting a large table into pieces that its totals link only weakly.

A national total counts the cells of every state. But a published state's figure takes the place of
its cells in that equation, so few hidden cells are in it. Without such linking equations each
piece is a problem of its own. They are met afterwards, by a small move of all pieces together.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtc.core.cells import Cells, Selection, everything
from mtc.core.problem import Problem
from mtc.core.totals import Totals
from mtc.methods.reconciliation.constraints import Constraints

Array = np.ndarray
WEAK = 0.15  # of the hidden cells, that may be in a linking equation
LINKING, EVERY = -1, -2  # in place of a piece: a total counts cells of several, or none at all


class Piece(NamedTuple):
    """Some labels of one mode, with the totals that count no others."""

    selection: Selection
    problem: Problem


def cut(block: Constraints, cells: int) -> list[Piece]:
    """Pieces of about so many `cells`, by the finest grouping of labels that leaves the links weak.

    With no such grouping there are none. The block's totals must all be sparse.
    """
    problem, hidden = block.problem, Cells(block.shape, block.cells, block.cells)
    best: tuple[float, int, Array, Array] | None = None
    for mode, groups in _groupings(problem):
        of_hidden = groups[hidden.coord(mode)]
        sizes = np.bincount(np.append(of_hidden, groups[problem.observed.coord(mode)]))
        if sizes.max() < (sizes.sum() if best is None else best[0]) and _is_weak(block, of_hidden):
            best = sizes.max(), mode, groups, sizes
    if best is None:
        return []
    _, mode, groups, sizes = best
    pieces = _packed(np.pad(sizes, (0, groups.max() + 1 - len(sizes))), cells)[groups]
    return list(_pieces(problem, mode, pieces)) if pieces.any() else []


def _groupings(problem: Problem) -> Iterator[tuple[int, Array]]:
    """Each label alone, and each tier of subtotals. Series stay whole."""
    for axis, mode in enumerate(problem.modes):
        if not mode.ordered and len(mode) > 1:
            yield axis, np.arange(len(mode))
            tiers = (each.groups for each in problem.levels if each.mode == axis)
            yield from ((axis, groups + 1) for groups in tiers if groups is not None)


def _is_weak(block: Constraints, groups: Array) -> bool:
    """Whether few open cells are in totals that link groups. `groups` has each open cell's."""
    some, is_linking = (
        np.zeros(len(block.remaining), groups.dtype),
        np.zeros(len(block.remaining), bool),
    )
    for totals in block.keys:
        some[totals] = groups
    for totals in block.keys:
        is_linking[totals[some[totals] != groups]] = True
    is_linking[0] = False
    return bool(np.count_nonzero(is_linking[block.keys].any(0)) <= WEAK * len(groups))


def _packed(sizes: Array, cells: int) -> Array:
    """Each group's piece. The largest go first, each to the piece that is the smallest so far."""
    count = min(math.ceil(sizes.sum() / cells), np.count_nonzero(sizes))
    loads, pieces = np.zeros(count, np.int64), np.empty(len(sizes), np.int32)
    for group in np.argsort(-sizes, kind="stable").tolist():
        pieces[group] = piece = loads.argmin()
        loads[piece] += sizes[group]
    return pieces


def _pieces(problem: Problem, mode: int, of_labels: Array) -> Iterator[Piece]:
    totals, whole = problem.totals, everything(problem.shape)
    assert totals is not None
    cells, bare = Cells(problem.shape, totals.keys, totals.keys), problem.changed(totals=None)
    of_nodes, of_sums = _owning(totals, of_labels[cells.coord(mode)])
    for piece in range(of_labels.max() + 1):
        selection = (*whole[:mode], np.flatnonzero(of_labels == piece), *whole[mode + 1 :])
        nodes, sums = (np.flatnonzero((e == piece) | (e == EVERY)) for e in (of_nodes, of_sums))
        own = _some_totals(totals, cells.locate(selection)[1], nodes, sums)
        yield Piece(selection, bare.take(selection).changed(totals=own))


def _owning(totals: Totals, of_cells: Array) -> tuple[Array, Array]:
    """The piece of each node and of each sum, from the cells upwards."""
    matrix, count = totals.matrix, len(of_cells)
    filled, most = np.flatnonzero(np.diff(matrix.indptr)), np.iinfo(np.int32).max
    ends = []
    for extreme, nothing in ((np.minimum, most), (np.maximum, -1)):
        of_nodes = np.append(of_cells, np.full(len(totals), nothing)).astype(np.int32)
        of_sums, before = np.full(matrix.shape[0], nothing, np.int32), None
        while before is None or (of_nodes != before).any():
            before = of_nodes.copy()
            of_sums[filled] = extreme.reduceat(of_nodes[matrix.indices], matrix.indptr[filled])
            extreme.at(of_nodes, totals.owners, of_sums)
            of_nodes[:count] = of_cells
        ends.append(np.append(of_nodes, extreme(of_sums, of_nodes[totals.owners])))
    pieces = np.where(ends[0] == ends[1], ends[0], np.where(ends[0] > ends[1], EVERY, LINKING))
    return pieces[: matrix.shape[1]], pieces[matrix.shape[1] :]


def _some_totals(totals: Totals, keys: Array, nodes: Array, sums: Array) -> Totals:
    """The totals cut down to some `nodes` and `sums`. `keys` are the new keys of their cells."""
    rows, own = totals.matrix[sums], nodes[len(keys) :] - len(totals.keys)
    entries = rows.data, nodes.searchsorted(rows.indices), rows.indptr
    starts = np.cumsum([0, *map(len, totals.listings)])
    listings = (
        replace(each, codes=each.codes[:, own[(own >= start) & (own < stop)] - start], groupings=())
        for each, start, stop in zip(totals.listings, starts, starts[1:], strict=False)
    )
    return Totals(
        keys,
        Cells.from_sparse(sparse.csr_array(entries, (len(sums), len(nodes)))),
        nodes.searchsorted(totals.owners[sums]),
        totals.roles[sums],
        totals.remainders[:, sums],
        totals.low[own],
        totals.high[own],
        totals.errors[own],
        totals.tolerance[nodes],
        tuple(listings),
    )
