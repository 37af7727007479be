"""Coarse tables, and the groupings of labels that they sum over."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mtc.core.cells import Cells, Selection, along, take_dense
from mtc.core.ranges import Ranges


@dataclass(frozen=True, eq=False)
class Aggregation:
    """A grouping of one mode's labels, such as counties into states.

    `groups` is the map: each fine label's position in `labels`, or -1 for a label that no group
    counts. It is None when the map is unknown. A mode summed out entirely has one group.

    Where labels are split between groups, `weights` (groups x labels) has the share that each
    group counts, and `groups` each label's main one. Weights of -1 state that two sums are equal.
    """

    name: str
    mode: int
    labels: np.ndarray
    groups: np.ndarray | None = None
    weights: Cells | None = None
    origin: str = "given"  # of a known map; or calendar, table or column

    @classmethod
    def weighted(cls, name: str, mode: int, labels: np.ndarray, weights: Cells) -> "Aggregation":
        order = np.argsort(np.abs(weights.values), kind="stable")
        groups = np.full(weights.shape[1], -1)
        groups[weights.coord(1)[order]] = weights.coord(0)[order]
        plain = (weights.values == 1).all() and np.count_nonzero(groups >= 0) == len(weights)
        return cls(name, mode, labels, groups, None if plain else weights)

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, labels: np.ndarray) -> "Aggregation":
        """Of some fine labels, with all its groups."""
        weights = (
            None if self.weights is None else self.weights.take((np.arange(len(self)), labels))
        )
        return replace(
            self, groups=None if self.groups is None else self.groups[labels], weights=weights
        )

    @property
    def known(self) -> bool:
        return self.groups is not None

    @property
    def is_balance(self) -> bool:
        return self.weights is not None and bool((self.weights.values < 0).any())

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The aggregation matrix P, groups by fine labels."""
        assert self.groups is not None
        if self.weights is not None:
            entries = self.weights.values, (self.weights.coord(0), self.weights.coord(1))
        else:
            members = np.flatnonzero(self.groups >= 0)
            entries = np.ones(len(members), np.float32), (self.groups[members], members)
        return sparse.csr_array(entries, shape=(len(self), len(self.groups)))

    @cached_property
    def sizes(self) -> np.ndarray:
        """How many labels each group counts."""
        if self.weights is None:
            return np.diff(self.matrix.indptr)
        return abs(self.matrix).sum(1)

    @cached_property
    def layers(self) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """Plain maps, with any weights, that add up to P: each label's first group, its
        second..."""
        assert self.groups is not None
        if self.weights is None:
            return [(self.groups, None)]
        columns = self.matrix.tocsc()
        counts, layers = np.diff(columns.indptr), []
        for depth in range(max(counts.max(), 1)):
            groups, weights = np.full(len(counts), -1), np.zeros(len(counts))
            entries = columns.indptr[:-1][counts > depth] + depth
            groups[counts > depth] = columns.indices[entries]
            weights[counts > depth] = columns.data[entries]
            layers.append((groups, weights))
        return list(layers)

    def sum(self, array: np.ndarray, axis: int) -> np.ndarray:
        """Sum `array` within groups along `axis`."""
        front = np.moveaxis(array, axis, 0)
        summed = self.matrix @ front.reshape(len(front), math.prod(front.shape[1:]))
        return np.moveaxis(summed.reshape(len(self), *front.shape[1:]), 0, axis)

    def spread(self, coarse: np.ndarray, outside: float) -> np.ndarray:
        """Each group's entry, copied to the labels whose main group it is."""
        assert self.groups is not None
        return spread_along(coarse, self.groups, self.mode, outside)


def spread_along(coarse: np.ndarray, groups: np.ndarray, axis: int, outside: float) -> np.ndarray:
    if (groups < 0).any():
        padding = [(0, int(other == axis)) for other in range(coarse.ndim)]
        coarse = np.pad(coarse, padding, constant_values=outside)
    return coarse.take(groups, axis)


@dataclass(frozen=True, eq=False)
class View:
    """A coarse table: dense, with an axis for each mode in order, and NaN for a blank.

    `ranges` bounds the blanks. `unlisted` says that the totals also count labels that the modes
    lack: it is the share that those usually take, and broadcasts over `values`. `noise` is how far
    each total may be off, and `errors` are their standard errors.
    """

    name: str
    aggregations: tuple[Aggregation, ...]
    values: np.ndarray
    mean: bool = False
    ranges: Ranges | None = None
    unlisted: np.ndarray | None = None
    noise: np.ndarray | None = None
    errors: np.ndarray | None = None

    @property
    def known(self) -> bool:
        return all(aggregation.known for aggregation in self.aggregations)

    @property
    def is_balance(self) -> bool:
        """It states that two sums are equal, and nothing of how large either is."""
        return any(each.is_balance for each in self.aggregations)

    def aggregation(self, mode: int) -> Aggregation | None:
        return next((each for each in self.aggregations if each.mode == mode), None)

    def as_sums(self, values: np.ndarray) -> np.ndarray:
        """Figures of this view, with means turned into sums along every known map."""
        for each in self.aggregations:
            if self.mean and each.known:
                values = values * along(each.sizes.astype(values.dtype), each.mode, values.ndim)
        return values

    @cached_property
    def totals(self) -> np.ndarray:
        return self.as_sums(self.values)

    @cached_property
    def likely_totals(self) -> np.ndarray:
        """With the middle of each closed range."""
        if self.ranges is None or not self.ranges.bounded:
            return self.totals
        values, blank = self.values.copy(), np.flatnonzero(np.isnan(self.values))
        low, high = self.ranges.at(blank)
        closed = np.isfinite(low) & np.isfinite(high)
        values.ravel()[blank[closed]] = (low[closed] + high[closed]) / 2
        return self.as_sums(values)

    @property
    def overlaps(self) -> bool:
        """Whether a step lies in many of its totals, as in rolling ones."""
        weighted = (each for each in self.aggregations if each.weights is not None)
        return any(
            len(each.layers) > 1 + (each.matrix.data < 1).any()
            for each in weighted
            if each.origin == "calendar"
        )

    def add_up(self, fine: np.ndarray) -> np.ndarray:
        for each in self.aggregations:
            fine = each.sum(fine, each.mode)
        return fine

    def spread(self, coarse: np.ndarray, outside: float) -> np.ndarray:
        """An array of the view's shape, copied to each fine cell that it counts."""
        for each in self.aggregations:
            coarse = each.spread(coarse, outside)
        return coarse

    def layers(self, numbers: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """For every fine cell, one of the `numbers` of its totals (0 for none) and any weight."""
        for layer in itertools.product(*(each.layers for each in self.aggregations)):
            spread, product = numbers, None
            for each, (groups, weights) in zip(self.aggregations, layer, strict=True):
                spread = spread_along(spread, groups, each.mode, 0)
                if weights is not None:
                    weights = along(weights, each.mode, numbers.ndim)
                    product = weights if product is None else product * weights
            yield spread, product

    def layers_at(
        self, coords: Sequence[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """`layers` for some fine cells: the flat position of one of their totals, or -1."""
        for layer in itertools.product(*(each.layers for each in self.aggregations)):
            pairs = list(zip(self.aggregations, layer, strict=True))
            plain = tuple(replace(each, groups=groups, weights=None) for each, (groups, _) in pairs)
            weights = [own[coords[each.mode]] for each, (_, own) in pairs if own is not None]
            yield (
                replace(self, aggregations=plain).keys_of(coords),
                math.prod(weights) if weights else None,
            )  # type: ignore[misc]

    def tally(self, cells: Cells) -> np.ndarray:
        """Flat: each total's weighted sum of some cells."""
        sums = np.zeros(self.values.size + 1)
        for chunk in cells.chunks():
            for keys, weights in self.layers_at(
                [chunk.coord(axis) for axis in range(len(cells.shape))]
            ):
                terms = chunk.values if weights is None else chunk.values * weights
                sums += np.bincount(keys + 1, terms, len(sums))
        return sums[1:]

    def keys_of(self, coords: Sequence[np.ndarray]) -> np.ndarray:
        """The flat position of the total that counts each fine cell, or -1. Needs known maps."""
        keys: np.ndarray = np.zeros((), np.int64)
        outside: np.ndarray = np.zeros((), bool)
        for mode, coord in enumerate(coords):
            if (aggregation := self.aggregation(mode)) is not None:
                assert aggregation.groups is not None
                coord = aggregation.groups[coord]
                outside = outside | (coord < 0)
            keys = keys * self.values.shape[mode] + coord
        return np.where(outside, -1, keys) if outside.any() else keys

    def rows(self, selection: Selection) -> Selection:
        """The rows of this view that count a selection of fine labels."""
        rows = list(selection)
        for each in self.aggregations:
            if each.groups is None:
                rows[each.mode] = np.arange(len(each))
            else:
                counting = [groups[selection[each.mode]] for groups, _ in each.layers]
                rows[each.mode] = np.setdiff1d(counting, [-1])
        return tuple(rows)

    def take(self, selection: Selection, rows: Selection | None = None) -> "View":
        """This view of the sub-tensor on `selection`, which must hold whole groups."""
        rows = self.rows(selection) if rows is None else rows
        return View(
            self.name,
            self.regrouped(selection, rows),
            take_dense(self.values, rows),
            self.mean,
            None if self.ranges is None else self.ranges.take(rows),
            None if self.unlisted is None else take_broadcast(self.unlisted, rows),
            None if self.noise is None else take_broadcast(self.noise, rows),
            None if self.errors is None else take_dense(self.errors, rows),
        )

    def regrouped(self, selection: Selection, rows: Selection) -> tuple[Aggregation, ...]:
        """The aggregations between a selection of fine labels and some rows of this view."""
        aggregations = []
        for each in self.aggregations:
            groups, own, labels = None, rows[each.mode], selection[each.mode]
            if each.groups is not None:
                renumbered = np.full(len(each) + 1, -1)
                renumbered[own] = np.arange(len(own))
                groups = renumbered[each.groups[labels]]
            weights = None if each.weights is None else each.weights.take((own, labels))
            aggregations.append(
                replace(each, labels=each.labels[own], groups=groups, weights=weights)
            )
        return tuple(aggregations)


def take_broadcast(array: np.ndarray, selection: Selection) -> np.ndarray:
    """`take_dense` for an array that stands for every label along its axes of length one."""
    first = np.zeros(1, np.int64)
    pairs = zip(array.shape, selection, strict=True)
    return take_dense(array, tuple(first if size == 1 else rows for size, rows in pairs))


def distinct_aggregations(views: Sequence[View]) -> tuple[Aggregation, ...]:
    """Views share an aggregation by giving it the same name."""
    return tuple({each.name: each for view in views for each in view.aggregations}.values())
