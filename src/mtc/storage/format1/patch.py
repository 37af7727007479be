"""Format 1's blocks, and the totals on one. Frozen."""

import math
from collections.abc import Collection
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mtc.core.cells import Cells, Selection, along
from mtc.core.problem import Problem
from mtc.storage.format1.projection import SWEEPS, Plan, make_plan, project

Array = np.ndarray
PATCH_CELLS = 1 << 18


def _membership(groups: Array, count: int) -> sparse.csr_array:
    members = np.flatnonzero(groups >= 0)
    ones = np.ones(len(members), np.float32)
    return sparse.csr_array((ones, (groups[members], members)), shape=(count, len(groups)))


class Totals(NamedTuple):
    """A view on a block: its sums, and the map of each axis that it groups."""

    name: str
    values: Array
    maps: dict[int, Array]

    def sizes(self, axis: int) -> Array:
        groups = self.maps[axis]
        return np.bincount(groups[groups >= 0], minlength=self.values.shape[axis])

    def spread(self, coarse: Array, outside: float, axes: Collection[int] | None = None) -> Array:
        for axis in self.maps if axes is None else axes:
            padding = [(0, int(other == axis)) for other in range(coarse.ndim)]
            coarse = np.pad(coarse, padding, constant_values=outside).take(self.maps[axis], axis)
        return coarse

    def add_up(self, fine: Array) -> Array:
        for axis, groups in self.maps.items():
            front, count = np.moveaxis(fine, axis, 0), self.values.shape[axis]
            summed = _membership(groups, count) @ front.reshape(len(front), -1)
            fine = np.moveaxis(summed.reshape(count, *front.shape[1:]), 0, axis)
        return fine


def totals_on(problem: Problem, selection: Selection) -> list[Totals]:
    found = []
    for view in (each.take(selection) for each in problem.views):
        maps: dict[int, Any] = {each.mode: each.groups for each in view.aggregations}
        totals = Totals(view.name, view.values, maps)
        for axis in maps if view.mean else ():
            sizes = along(totals.sizes(axis).astype(view.values.dtype), axis, len(selection))
            totals = totals._replace(values=totals.values * sizes)
        found.append(totals)
    return found


def _components(size: int, maps: list[Array]) -> Array:
    """Labels that a map ties together share a number."""
    if len(maps) < 2:
        groups = maps[0] if maps else np.full(size, -1)
        tied = np.where(groups < 0, groups.max() + 1 + np.arange(size), groups)
    else:
        membership = sparse.vstack([_membership(each, each.max() + 1) for each in maps])
        graph = sparse.block_array([[None, membership.T], [membership, None]])
        tied = connected_components(graph, directed=False)[1][:size]
    return np.unique(tied, return_inverse=True)[1]


def split(problem: Problem, whole: Collection[int]) -> list[Selection]:
    blocks: list[Selection] = [()]
    for axis, size in enumerate(problem.shape):
        maps: list[Any] = [each.groups for each in problem.aggregations if each.mode == axis]
        tied, shorter, blocks = _components(size, maps), blocks, []
        for chosen in shorter:
            others = math.prod(map(len, chosen)) * math.prod(problem.shape[axis + 1 :])
            capacity = size if axis in whole else PATCH_CELLS // others
            bundle_of, bundle, filled = [], 0, 0
            for count in np.bincount(tied).tolist():
                if filled and filled + count > capacity:
                    bundle, filled = bundle + 1, 0
                bundle_of.append(bundle)
                filled += count
            bundles = np.array(bundle_of)[tied]
            cuts = np.cumsum(np.bincount(bundles))[:-1]
            blocks += [(*chosen, b) for b in np.split(np.argsort(bundles, kind="stable"), cuts)]
    return blocks


class Patch:
    def __init__(self, observed: Cells, views: list[Totals], signed: bool) -> None:
        self.shape, self.observed, self.views, self.signed = observed.shape, observed, views, signed
        # All totals in a row, after a first entry that stands for no total.
        totals = np.concatenate([[np.nan], *(view.values.ravel() for view in views)])
        numbers = np.arange(len(totals), dtype=np.uint32) * ~np.isnan(totals)
        self.keys = np.empty((len(views), observed.size), np.uint32)
        self.remaining, sizes, start = totals.copy(), np.abs(np.nan_to_num(totals)), 1
        for keys, view in zip(self.keys, views, strict=True):
            own = slice(start, start := start + view.values.size)
            keys[:] = view.spread(numbers[own].reshape(view.values.shape), 0).ravel()
            self.remaining -= np.bincount(keys[observed.keys], observed.values, len(totals))
            sizes[own] += 0.1 * sizes[own].mean() if signed and view.values.size else 0
        self.sizes = np.where(sizes > 0, sizes, sizes.max() * 1e-6 or 1.0)
        used_up = (self.remaining <= 2e-7 * totals) & (not signed)
        self.free = ~used_up[self.keys].any(0).reshape(self.shape)
        self.free.ravel()[observed.keys] = False

    @cached_property
    def _plan(self) -> Plan:
        piece, count = np.zeros([1] * len(self.shape), np.uint32), 1
        for axis, size in enumerate(self.shape):
            maps = [view.maps[axis] for view in self.views if axis in view.maps]
            tied = _components(size, maps).astype(np.uint32)
            pieces = int(tied.max()) + 1
            piece, count = piece * pieces + along(tied, axis, piece.ndim), count * pieces
        return Plan(*make_plan(piece.ravel(), count, self.free.ravel(), self.keys, len(self.sizes)))

    def pinned(self, start: Array | float) -> Array:
        table = np.empty(self.shape, np.float32)
        np.multiply(start if self.signed else np.maximum(start, 1e-30), self.free, out=table)
        table.ravel()[self.observed.keys] = self.observed.values
        return table

    def rake(self, start: Array | float, rough: bool = False) -> Array:
        table = self.pinned(start)
        if self.views:
            effort = (1e-2, 3, False) if rough else (1e-5, SWEEPS, True)
            project(table.ravel(), self._plan, self.remaining, self.sizes, self.signed, *effort)
        return table
