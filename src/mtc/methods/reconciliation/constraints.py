"""What the inputs say about the hidden cells of one block: A x + s = b, with x and s in ranges.

A slack s belongs to each total that is not an exact sum of listed cells: one that is itself a
range, was rounded or made noisy, or also counts unlisted labels.
"""

import math
from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mtc.core.blocks import components
from mtc.core.cells import Cells, Selection, along
from mtc.core.problem import Problem
from mtc.core.ranges import Bounds
from mtc.core.views import View, distinct_aggregations
from mtc.methods.reconciliation.plan import Plan, make_plan
from mtc.runtime.limits import require_memory

Array = np.ndarray
BYTES_A_CELL = 250  # the plan, and the working arrays of `auto`
BYTES_A_LAYER = 16
NOISE_SPREADS = 3  # standard deviations in the most that a noisy total may be off


class Totals(NamedTuple):
    """The totals of all views in a row, after a first entry that stands for no total."""

    values: Array  # the figure, or a range's upper end, or failing that its lower. NaN if blank
    slack: Bounds
    usual: Array  # the slack to expect. NaN where only its ends bind
    noise: Array

    @classmethod
    def of(cls, views: list[View]) -> "Totals":
        values = np.concatenate([[np.nan], *(view.totals.ravel() for view in views)])
        low, high, usual, noise = np.zeros((4, len(values)))
        start = 1
        for view in views:
            own = slice(start, start := start + view.values.size)
            if view.unlisted is not None:
                usual[own] = np.abs(view.totals * view.unlisted).ravel()
                high[own] = np.where(
                    np.broadcast_to(view.unlisted, view.values.shape), np.inf, 0
                ).ravel()
            if view.noise is not None:
                noise[own] = view.noise.ravel()
            if view.ranges is not None:
                blank = np.flatnonzero(np.isnan(view.values))
                members = view.as_sums(np.ones(view.values.shape)).ravel()[blank]
                least, most = (end * members for end in view.ranges.at(blank))
                figure = np.where(most < np.inf, most, np.where(least > -np.inf, least, np.nan))
                blank += own.start
                values[blank], usual[blank] = figure, np.nan
                low[blank] = np.nan_to_num(figure) - most
                high[blank] += np.nan_to_num(figure) - least
        return cls(values, Bounds(low - noise, high + noise), usual, noise)


class Slack(NamedTuple):
    totals: Array
    bounds: Bounds
    usual: Array
    variance: Array


class Constraints:
    """The block `selection`, which holds whole groups. Every map must be known.

    Its variables are the `cells` that are still open, followed by the slacks.
    """

    def __init__(self, problem: Problem, selection: Selection) -> None:
        self.selection, self.support = selection, problem.support
        self.shape = tuple(map(len, selection))
        require_memory(
            math.prod(self.shape) * (BYTES_A_CELL + BYTES_A_LAYER * len(problem.views)),
            f"Reconciling {math.prod(self.shape):,} cells that the totals tie together",
            "Leave out the coarsest table, or complete the table in parts.",
        )
        self.problem = problem.take(selection)
        self.observed, self.views = self.problem.observed, list(self.problem.views)

    def _copy(self, *kept: str) -> "Constraints":
        other = object.__new__(Constraints)
        names = ("selection", "support", "shape", "problem", "observed", "views", *kept)
        vars(other).update({name: getattr(self, name) for name in names})
        return other

    def with_observed(self, observed: Cells) -> "Constraints":
        """As if other cells had been given. Those that no longer are have no range."""
        other = self._copy("totals", "_layers", "sizes", "_components", "_empty")
        other.observed = observed
        return other

    def without(self, views: Collection[str]) -> "Constraints":
        if not views:
            return self
        other = self._copy()
        other.views = [view for view in self.views if view.name not in views]
        return other

    @cached_property
    def totals(self) -> Totals:
        return Totals.of(self.views)

    def of_view(self, per_total: Array, index: int) -> Array:
        start = 1 + sum(view.values.size for view in self.views[:index])
        shape = self.views[index].values.shape
        return per_total[start : start + math.prod(shape)].reshape(shape)

    @cached_property
    def _layers(self) -> tuple[Array, Array | None, list[View]]:
        """Layers x all cells: a total that counts the cell, and its weight. And each one's view."""
        numbers = np.arange(len(self.totals.values), dtype=np.uint32) * ~np.isnan(
            self.totals.values
        )
        found = [
            (view, *layer)
            for index, view in enumerate(self.views)
            for layer in view.layers(self.of_view(numbers, index))
        ]
        keys = np.empty((len(found), *self.shape), np.uint32)
        weighted = any(weights is not None for _, _, weights in found)
        entries = np.ones(keys.shape) if weighted else None
        for layer, (_, own, weights) in enumerate(found):
            keys[layer] = own
            if entries is not None and weights is not None:
                entries[layer] = weights
        flat = len(found), math.prod(self.shape)
        views = [view for view, _, _ in found]
        return keys.reshape(flat), None if entries is None else entries.reshape(flat), views

    def add_up(self, cells: Array, values: Array, power: int = 1) -> Array:
        """Each total's weighted sum of `values` at flat positions; the weights to a `power`."""
        keys, weights, _ = self._layers
        sums = np.zeros(len(self.totals.values))
        for layer, own in enumerate(keys):
            terms = values if weights is None else values * weights[layer, cells] ** power
            sums += np.bincount(own.take(cells), terms, len(sums))
        return sums

    @cached_property
    def remaining(self) -> Array:
        """What each total leaves for its hidden cells and its slack."""
        return self.totals.values - self.add_up(self.observed.keys, self.observed.values)

    @cached_property
    def sizes(self) -> Array:
        """What a total's miss is measured against. Signed totals may cancel to nothing."""
        sizes = np.abs(np.nan_to_num(self.totals.values))
        for index, view in enumerate(self.views):
            own = self.of_view(sizes, index)
            if view.is_balance:
                own += sizes.mean()
            elif self.support.signed and own.size:
                own += 0.1 * own.mean()
        return np.where(sizes > 0, sizes, sizes.max() * 1e-6 or 1.0)

    @cached_property
    def slack_bounds(self) -> Bounds:
        """With rounding, each published figure in a total may be off by half a step."""
        low, high = self.totals.slack
        if not self.problem.rounding:
            return self.totals.slack
        error = self.problem.rounding / 2 * self._rounded_figures(1)
        return Bounds(low - error, high + error)

    def _rounded_figures(self, power: int) -> Array:
        """Each total's published figures, itself included, by their weights to a `power`."""
        keys, weights, _ = self._layers
        figures = np.zeros(len(self.sizes))
        for layer, own in enumerate(keys):
            terms = None if weights is None else np.abs(weights[layer, self.observed.keys]) ** power
            figures += np.bincount(own.take(self.observed.keys), terms, len(figures))
        for index, view in enumerate(self.views):
            own = view.as_sums(1.0 * ~np.isnan(view.values)) ** power
            self.of_view(figures, index)[...] += own * (not view.is_balance)
        return figures

    @cached_property
    def _empty(self) -> Array | None:
        """Flat: the cells whose range is zero alone."""
        if (ranges := self.problem.ranges) is None:
            return None
        empty = np.full(self.observed.size, ranges.rest == (0, 0))
        empty[ranges.low.keys] = (ranges.low.values == 0) & (ranges.high.values == 0)
        empty[self.problem.observed.keys] = False
        return empty

    @cached_property
    def cells(self) -> Array:
        """Flat positions of the cells that are neither observed nor plainly zero."""
        is_open = np.ones(self.shape, bool)
        if not self.support.signed:
            most = self.remaining - self.slack_bounds.low
            has_room = ~(most <= self.support.precision * self.totals.values)
            for index, view in enumerate(self.views):
                if not view.is_balance:
                    is_open &= view.spread(self.of_view(has_room, index), True)
        is_open = is_open.ravel()
        if self._empty is not None:
            closed = np.flatnonzero(~is_open)
            is_open[closed] = self.declared(closed).low > 0  # in conflict, and left to show it
            is_open &= ~self._empty
        is_open[self.observed.keys] = False
        return np.flatnonzero(is_open)

    def declared(self, cells: Array) -> Bounds:
        """The ranges that some hidden cells were published with."""
        if self.problem.ranges is None:
            return Bounds(np.full(len(cells), -np.inf), np.full(len(cells), np.inf))
        bounds = self.problem.ranges.at(cells)
        if self.observed is not self.problem.observed:
            held_out = self.problem.observed.find(cells) >= 0
            bounds.low[held_out], bounds.high[held_out] = -np.inf, np.inf
        return bounds

    @cached_property
    def ranged(self) -> Array:
        """Which of `cells` have a range."""
        if self.problem.ranges is None:
            return np.zeros(len(self.cells), bool)
        low, high = self.declared(self.cells)
        return (high < np.inf) | (low > (-np.inf if self.support.signed else 0))

    @cached_property
    def keys(self) -> Array:
        """Layers x `cells`: the totals that count each."""
        return self._layers[0].take(self.cells, 1)

    @cached_property
    def slack(self) -> Slack:
        low, high = self.slack_bounds
        totals = np.flatnonzero(low < high)
        if len(totals):
            totals = np.intersect1d(totals, self.keys[self.keys > 0])
        usual = self.totals.usual[totals]
        variance = usual**2  # an unlisted remainder is taken to be exponential
        if self.problem.rounding:
            variance += self.problem.rounding**2 / 12 * self._rounded_figures(2)[totals]
        return Slack(totals, self.slack_bounds.at(totals), usual, variance)

    def bounds(self, ranges: bool = True) -> Bounds:
        """Of the variables: a new copy. Without `ranges`, only a cell's sign is bounded."""
        count = len(self.cells)
        low, high = (
            self.declared(self.cells)
            if ranges
            else (np.full(count, -np.inf), np.full(count, np.inf))
        )
        if not self.support.signed:
            low = np.maximum(low, 0)
        if not len(self.slack.totals):
            return Bounds(low, high)
        return Bounds(*map(np.concatenate, zip((low, high), self.slack.bounds, strict=True)))

    @property
    def is_plain(self) -> bool:
        """Exact, unweighted sums of cells that cannot be negative: proportional fitting applies."""
        return not (self.support.signed or len(self.slack.totals) or self._layers[1] is not None)

    @cached_property
    def _components(self) -> Array:
        """Flat: each cell's component."""
        aggregations = distinct_aggregations(self.views)
        component = np.zeros([1] * len(self.shape), np.uint32)
        for mode, size in enumerate(self.shape):
            tied = components(size, mode, aggregations).astype(np.uint32)
            component = component * (tied.max() + 1) + along(tied, mode, component.ndim)
        return component.ravel()

    @cached_property
    def plan(self) -> Plan:
        keys, component = self.keys, self._components.take(self.cells)
        weights = None if self._layers[1] is None else self._layers[1].take(self.cells, 1)
        if count := len(totals := self.slack.totals):
            layer_of, component_of = np.zeros((2, len(self.sizes)), np.uint32)
            for layer, own in enumerate(keys):
                layer_of[own], component_of[own] = layer, component
            slacks = np.zeros((len(keys), count), np.uint32)
            slacks[layer_of[totals], np.arange(count)] = totals
            keys, component = np.hstack([keys, slacks]), np.append(component, component_of[totals])
            weights = None if weights is None else np.hstack([weights, np.ones(slacks.shape)])
        return make_plan(component, keys, weights, len(self.sizes))

    def freedom(self, variance: Array) -> Array:
        """The share of each open cell's `variance` that its totals leave it.

        A total leaves 1 - variance / (the total's variance). Totals along different modes
        multiply. Of those along one mode, which may well repeat each other, the tightest counts.
        """
        keys, weights, views = self._layers
        sums = self.add_up(self.cells, variance, 2)
        sums[self.slack.totals] += np.nan_to_num(self.slack.variance, nan=np.inf, posinf=np.inf)
        sums += (self.totals.noise / NOISE_SPREADS) ** 2
        sums[0] = np.inf
        tightest: dict[int, Array] = {}
        for layer, view in enumerate(views):
            own = variance if weights is None else variance * weights[layer, self.cells] ** 2
            left = 1 - own / (sums.take(self.keys[layer]) + 1e-300)
            mode = min((each.mode for each in view.aggregations), default=-1)
            tightest[mode] = np.minimum(tightest.get(mode, 1.0), left)
        return np.prod([np.ones(len(variance)), *tightest.values()], axis=0).clip(0)

    def dense(self, values: Array, dtype: type = np.float32) -> Array:
        """The block with `values` in the open cells."""
        table: Array = np.zeros(self.observed.size, dtype)
        table[self.cells], table[self.observed.keys] = values, self.observed.values
        return table.reshape(self.shape)
