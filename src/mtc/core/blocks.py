"""Cutting a tensor into blocks that no total straddles."""

import itertools
import math
from collections.abc import Collection, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mtc.core.cells import Selection
from mtc.core.views import Aggregation

BLOCK_CELLS = 1 << 20


def components(size: int, mode: int, aggregations: Sequence[Aggregation]) -> np.ndarray:
    """Number a mode's labels so that those tied by any known map share a number."""
    known = [each for each in aggregations if each.mode == mode and each.known]
    if not known:
        return np.arange(size)
    if len(known) == 1 and known[0].weights is None and (groups := known[0].groups) is not None:
        alone = len(known[0]) + np.arange(size)
        return np.unique(np.where(groups < 0, alone, groups), return_inverse=True)[1]
    membership = sparse.vstack([abs(each.matrix) for each in known])
    graph = sparse.block_array([[None, membership.T], [membership, None]])
    return np.unique(connected_components(graph, directed=False)[1][:size], return_inverse=True)[1]


def pack(component: np.ndarray, capacity: int) -> list[np.ndarray]:
    """Labels in bundles of whole components, each of at most `capacity` where possible."""
    bundle_of = np.empty(component.max() + 1, np.int64)
    bundle = filled = 0
    for index, count in enumerate(np.bincount(component).tolist()):
        if filled and filled + count > capacity:
            bundle, filled = bundle + 1, 0
        bundle_of[index] = bundle
        filled += count
    bundles = bundle_of[component]
    return np.split(np.argsort(bundles, kind="stable"), np.cumsum(np.bincount(bundles))[:-1])


def split(
    shape: Sequence[int],
    aggregations: Sequence[Aggregation] = (),
    whole: Collection[int] = (),
    cells: int = BLOCK_CELLS,
) -> list[Selection]:
    """Blocks of whole groups, of about `cells` cells, that span the modes in `whole`."""

    def cut(mode: int, chosen: Selection) -> list[Selection]:
        if mode == len(shape):
            return [chosen]
        others = math.prod(map(len, chosen)) * math.prod(shape[mode + 1 :])
        capacity = shape[mode] if mode in whole else cells // others
        bundles = pack(tied[mode], capacity)
        return list(itertools.chain.from_iterable(cut(mode + 1, (*chosen, b)) for b in bundles))

    tied = [components(size, mode, aggregations) for mode, size in enumerate(shape)]
    return cut(0, ())
