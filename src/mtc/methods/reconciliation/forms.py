"""A block's equations in their two forms: dense views, and the problem's sparse totals.

Each says the same of its rows: A x + slack = values, with x the block's cells by flat position.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mtc.core.cells import Cells
from mtc.core.problem import Problem
from mtc.core.totals import Conflict, Remainders, Totals
from mtc.core.views import View
from mtc.methods.reconciliation.plan import Layers, layers_of

Array = np.ndarray
NO_REMAINDERS = Remainders(*np.zeros((4, 0)))


class Rows(NamedTuple):
    """The right-hand sides of some equations.

    `sizes` are those of the published totals in each. `values` is NaN for a blank.
    """

    values: Array
    sizes: Array
    slack: Remainders


class DenseForm:
    """The totals of some views, view after view. Every map must be known."""

    def __init__(self, problem: Problem, views: list[View]) -> None:
        self.problem, self.views = problem, views
        self.starts = np.cumsum([0, *(view.values.size for view in views)])

    def of_view(self, per_row: Array, index: int) -> Array:
        own = per_row[self.starts[index] : self.starts[index + 1]]
        return own.reshape(self.views[index].values.shape)

    @cached_property
    def _published(self) -> Rows:
        """The views' rows.

        A range counts as its upper end, or else its lower, with slack for the rest.
        """
        values = np.concatenate([np.empty(0), *(view.totals.ravel() for view in self.views)])
        low, high, usual, noise, errors = np.zeros((5, len(values)))
        for view, start, stop in zip(self.views, self.starts, self.starts[1:], strict=False):
            own = slice(start, stop)
            if view.unlisted is not None:
                unlisted = np.broadcast_to(view.unlisted, view.values.shape)
                usual[own] = np.abs(view.totals * unlisted).ravel()
                high[own] = np.where(unlisted, np.inf, 0).ravel()
            if view.noise is not None:
                noise[own] = np.fmax(np.broadcast_to(view.noise, view.values.shape), 0).ravel()
            if view.errors is not None:
                errors[own] = view.as_sums(view.errors * ~np.isnan(view.values)).ravel()
            if view.ranges is not None:
                blank = np.flatnonzero(np.isnan(view.values))
                members = view.as_sums(np.ones(view.values.shape)).ravel()[blank]
                least, most = (end * members for end in view.ranges.at(blank))
                figure = np.where(most < np.inf, most, np.where(least > -np.inf, least, np.nan))
                blank += start
                values[blank], usual[blank] = figure, np.nan
                low[blank] = np.nan_to_num(figure) - most
                high[blank] += np.nan_to_num(figure) - least
        variance = np.nan_to_num(usual) ** 2  # an unlisted remainder is taken to be exponential
        noise[errors > 0] = np.inf
        slack = Remainders(low - noise, high + noise, usual, variance + errors**2)
        return Rows(values, np.abs(np.nan_to_num(values)), slack)

    def rows(self, observed: Cells) -> Rows:
        """The rows, with slack for rounding: each published figure may be off by half a step."""
        rows, step = self._published, self.problem.rounding
        if not step:
            return rows
        reach, squares = (self._rounded_figures(observed.keys, power) for power in (1, 2))
        low, high, usual, variance = rows.slack
        slack = Remainders(
            low - step / 2 * reach,
            high + step / 2 * reach,
            usual,
            variance + step**2 / 12 * squares,
        )
        return rows._replace(slack=slack)

    def _rounded_figures(self, observed: Array, power: int) -> Array:
        """Each total's published figures, itself included, by their weights to a `power`."""
        layers = self.layers(observed)
        if layers.weights is not None:
            layers = layers._replace(weights=np.abs(layers.weights))
        figures = layers.add_up(np.ones(len(observed)), self.starts[-1] + 1, power)[1:]
        for index, view in enumerate(self.views):
            own = view.as_sums(1.0 * ~np.isnan(view.values)) ** power
            self.of_view(figures, index)[...] += own * (not view.is_balance)
        return figures

    def add_up(self, cells: Cells) -> Array:
        return self.layers(cells.keys).add_up(cells.values, self.starts[-1] + 1)[1:]

    @cached_property
    def _numbers(self) -> Array:
        values = self._published.values
        return np.arange(1, len(values) + 1, dtype=np.uint32) * ~np.isnan(values)

    @cached_property
    def families(self) -> list[int]:
        """For each layer, the first mode that its view sums over."""
        return [
            min((each.mode for each in view.aggregations), default=-1)
            for view in self.views
            for _ in range(math.prod(len(each.layers) for each in view.aggregations))
        ]

    @cached_property
    def _of_every_cell(self) -> Layers:
        found = (
            layer
            for index, view in enumerate(self.views)
            for layer in view.layers(self.of_view(self._numbers, index))
        )
        return Layers.stacked(list(found), self.problem.shape)

    def layers(self, cells: Array) -> Layers:
        if not self.problem.is_sparse:
            return self._of_every_cell.at(cells)
        coords = list(np.unravel_index(cells, self.problem.shape)) if self.views else []
        found = [
            (np.where(keys < 0, 0, self._numbers[start + keys]), weights)
            for view, start in zip(self.views, self.starts, strict=False)
            for keys, weights in view.layers_at(coords)
        ]
        return Layers.stacked(found, (len(cells),))

    def of_tables(self, names: set[str]) -> Array:
        chosen = np.array([view.name in names for view in self.views], bool)
        return np.repeat(chosen, np.diff(self.starts))

    def conflict(self, row: int, gap: float) -> Conflict:
        index = int(np.searchsorted(self.starts, row, "right")) - 1
        view, key, labels = self.views[index], row - self.starts[index], {}
        for axis, position in enumerate(np.unravel_index(key, view.values.shape)):
            named: Any = view.aggregation(axis)
            if named is None:
                named = self.problem.modes[axis]
            elif view.mean:
                gap /= named.sizes[position] or 1
            summed_out = named.name.startswith("all ") and len(named) == 1
            if not (summed_out and view.values.ndim > len(view.aggregations)):
                labels[named.name] = _text(named.labels[position])
        published = float(view.values.flat[key])
        if np.isnan(published):  # a range: the end that was missed
            assert view.ranges is not None
            published = float(view.ranges.at(np.array([key]))[int(gap < 0)][0])
        return Conflict(view.name, labels, published, published - gap)


class SparseForm:
    """The sparse totals' equations. Their variables are the cells and the equations' `extras`."""

    def __init__(self, problem: Problem, totals: Totals) -> None:
        self.problem, self.totals = problem, totals
        found = problem.observed.find(totals.keys)
        self.is_observed = found >= 0
        self.equations = totals.equations(self.is_observed)
        self.given = np.zeros(self.equations.matrix.shape[1])
        self.given[np.flatnonzero(self.is_observed)] = problem.observed.values[found[found >= 0]]

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.equations.values, self.equations.sizes, self.equations.slack)

    def columns(self, cells: Array) -> Array:
        """The columns of some cells (-1 for one that no total counts), and then of the extras."""
        keys = self.totals.keys
        own = Cells(self.problem.shape, keys, keys).find(cells)
        return np.append(own, np.arange(len(keys), len(self.given)))

    def layers(self, cells: Array) -> Layers:
        columns = self.columns(cells)
        variables = np.full(len(self.given), -1)
        variables[columns[columns >= 0]] = np.flatnonzero(columns >= 0)
        return layers_of(self.equations.matrix, variables, len(columns))

    def of_tables(self, names: set[str]) -> Array:
        chosen = np.append(np.zeros(len(self.totals.keys), bool), self.totals.of_tables(names))
        return chosen[self.equations.owners]

    def conflict(self, row: int, gap: float, sums: Array) -> Conflict:
        """The conflict in one row. `sums` are the totals as they were completed."""
        totals, node = self.totals, int(self.equations.owners[row])
        if (total := node - len(totals.keys)) < 0:
            coords = np.unravel_index(totals.keys[node], self.problem.shape)
            pairs = zip(self.problem.modes, coords, strict=True)
            labels = {mode.name: _text(mode.labels[each]) for mode, each in pairs}
            return Conflict(
                totals.listings[0].table, labels, self.given[node], self.given[node] - gap
            )
        nearest = float(np.clip(sums[total], totals.low[total], totals.high[total]))
        return Conflict(*totals.named(total), nearest, nearest - gap)


def _text(label: Any) -> str:
    is_date = isinstance(label, np.datetime64)
    return str(np.datetime_as_string(label, unit="auto") if is_date else label)
