"""Two ways to cut a published table, both by the size of the data alone.

A part holds whole subtrees of one mode, with every period, so it can be modelled alone. The totals
above the subtrees are in no part. A slice holds every row that some total ties to its own, so its
totals can be met alone.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mtc.tables.totals.hierarchy import Hierarchy

Array = np.ndarray
PART_ROWS = 500_000  # enough to learn from, and about a gigabyte while they are fitted
OVERSIZE = 2  # a subtree of up to so many parts' rows stays whole
MOST_SHARE = 0.75  # of the rows: a larger subtree is as good as the table
ABOVE = -1


class Counts(NamedTuple):
    """By label of one mode."""

    rows: Array
    hidden: Array


class Cut(NamedTuple):
    mode: int
    parts: Array  # of each label of that mode, or ABOVE
    tied: list[Array]  # by mode: the labels that totals tie together have one number
    slices: int

    def part_of(self, codes: Sequence[Array]) -> Array:
        return self.parts[codes[self.mode]]

    def slice_of(self, codes: Sequence[Array]) -> Array:
        number = np.zeros(len(codes[0]), np.int64)
        for tied, own in zip(self.tied, codes, strict=True):
            number = (number * (tied.max() + 1) + tied[own]) % self.slices
        return number


def plan_cut(
    hierarchies: Sequence[Hierarchy], counts: Sequence[Counts], timely: Sequence[bool]
) -> Cut:
    """The mode that is cut leaves the fewest hidden figures directly under a total that no part
    has. Time is the last choice, as a series is best modelled whole."""
    pairs = zip(hierarchies, counts, strict=True)
    parts = [_packed(hierarchy, own.rows) for hierarchy, own in pairs]

    def cost(mode: int) -> tuple[float, bool, float]:
        own, (rows, hidden) = parts[mode], counts[mode]
        largest = np.bincount(own[own != ABOVE], rows[own != ABOVE]).max()
        linked = {n for r in hierarchies[mode].rules if own[r.parent] == ABOVE for n in r.members}
        oversize = largest if largest > _most_rows(rows) else 0
        return oversize, timely[mode], hidden[list(linked)].sum()

    mode = min(range(len(parts)), key=cost)
    tied = [_tied(each, np.zeros(len(each), bool)) for each in hierarchies]
    slices = min(_needed(counts[0].rows), math.prod(int(each.max()) + 1 for each in tied))
    return Cut(mode, parts[mode], tied, slices)


def _needed(rows: Array) -> int:
    return math.ceil(rows.sum() / PART_ROWS)


def _most_rows(rows: Array) -> float:
    return float(min(OVERSIZE * PART_ROWS, MOST_SHARE * rows.sum()))


def _tied(hierarchy: Hierarchy, above: Array) -> Array:
    """The labels' connected components, under the rules of totals that are not `above`."""
    members = hierarchy.matrix.tocoo()
    parents = hierarchy.parents[members.row]
    kept = ~above[parents]
    edges = np.ones(kept.sum()), (parents[kept], members.col[kept])
    return connected_components(sparse.coo_array(edges, (len(hierarchy),) * 2), False)[1]


def _packed(hierarchy: Hierarchy, rows: Array) -> Array:
    """Each label's part. The largest subtree goes first, into the emptiest."""
    sizes = rows.copy()
    for rule in hierarchy.rules:  # children come before their parents
        below = sizes[list(rule.members)].sum()
        sizes[rule.parent] = max(sizes[rule.parent], rows[rule.parent] + below)
    above = (sizes > _most_rows(rows)) & (sizes > rows)
    subtrees = _tied(hierarchy, above)
    weights = np.bincount(subtrees, rows * ~above)
    loads, homes = np.zeros(_needed(rows)), np.zeros(len(weights), np.int64)
    for subtree in np.argsort(-weights, kind="stable"):
        homes[subtree] = loads.argmin()
        loads[homes[subtree]] += weights[subtree]
    return np.where(above, ABOVE, homes[subtrees])
