"""What the inputs say about the hidden cells of one block: A x + r = b, with x and r in ranges.

A remainder r belongs to each total that is not an exact sum of listed cells: one that is itself a
range or uncertain, was rounded or made noisy, or also counts unlisted labels.
"""

import copy
import math
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from mtc.core.cells import Cells, Selection
from mtc.core.problem import Indicator, Problem
from mtc.core.ranges import Bounds
from mtc.core.totals import Remainders
from mtc.methods.reconciliation.forms import NO_REMAINDERS, DenseForm, Rows, SparseForm
from mtc.methods.reconciliation.plan import Layers, Plan, make_plan
from mtc.runtime.limits import require_memory

Array = np.ndarray
BYTES_A_CELL = 250  # the plan, and the working arrays of `auto`
BYTES_A_LAYER = 16
NOISE_SPREADS = 3  # standard deviations in the most that a noisy total may be off
FLOAT64_ERROR = 1e-14  # of a long sum


class Constraints:
    """The block `selection`, which holds whole groups. Every map must be known.

    Its variables are the `cells` that are still open, followed by the `remainders`. Its totals are
    a first one that stands for none, those of its views, and then the sparse ones.
    """

    def __init__(self, problem: Problem, selection: Selection) -> None:
        self.selection, self.support = selection, problem.support
        self.shape = tuple(map(len, selection))
        self.existing = problem.keys if problem.is_sparse else None  # unless all cells do
        self.size = math.prod(self.shape) if self.existing is None else len(self.existing)
        require_memory(
            self.size * (BYTES_A_CELL + BYTES_A_LAYER * len(problem.views)),
            f"Reconciling {self.size:,} cells that the totals tie together",
            "Leave out the coarsest table, or complete the table in parts.",
        )
        self.problem = problem.take(selection)
        self.observed, self.views = self.problem.observed, list(self.problem.views)
        self.dense_form = DenseForm(self.problem, self.views)
        totals = self.problem.totals
        self.sparse_form = None if totals is None else SparseForm(self.problem, totals)

    def _copy(self) -> "Constraints":
        other = object.__new__(Constraints)
        shared = ("selection", "support", "shape", "existing", "size", "problem", "observed")
        for name in (*shared, "views", "dense_form", "sparse_form"):
            setattr(other, name, getattr(self, name))
        return other

    def with_observed(self, observed: Cells) -> "Constraints":
        """A copy under its views alone, as if `observed` were the given cells.

        Those that were given before have no range.
        """
        other = self._copy()
        other.observed, other.sparse_form = observed, None
        return other

    def unsigned(self) -> "Constraints":
        """A copy that cannot be negative, with the magnitudes of its views' totals."""
        other = self._copy()
        other.views = [replace(view, values=np.abs(view.values)) for view in self.views]
        other.support = replace(self.support, signed=False)
        other.dense_form = DenseForm(self.problem, other.views)
        return other

    def without(self, views: Collection[str]) -> "Constraints":
        if not views:
            return self
        other = self._copy()
        other.views = [view for view in self.views if view.name not in views]
        other.dense_form = DenseForm(self.problem, other.views)
        return other

    @cached_property
    def rows(self) -> Rows:
        none = Rows(np.array([np.nan]), np.zeros(1), Remainders(*np.zeros((4, 1))))
        forms = [none, self.dense_form.rows(self.observed)]
        forms += [self.sparse_form.rows] if self.sparse_form else []
        values, sizes, slack = zip(*forms, strict=True)
        return Rows(np.concatenate(values), np.concatenate(sizes), Remainders.joined(slack))

    @property
    def first_sparse(self) -> int:
        return 1 + int(self.dense_form.starts[-1])

    @property
    def has_totals(self) -> bool:
        return len(self.rows.values) > 1

    def of_view(self, per_total: Array, index: int) -> Array:
        return self.dense_form.of_view(per_total[1:], index)

    def of_tables(self, names: set[str]) -> Array:
        sparse = [] if self.sparse_form is None else [self.sparse_form.of_tables(names)]
        return np.concatenate([[False], self.dense_form.of_tables(names), *sparse])

    def _given(self, magnitudes: bool) -> Array:
        observed, sparse = self.observed, self.sparse_form
        if magnitudes:
            observed = Cells(observed.shape, observed.keys, np.abs(observed.values))
        sums = [np.zeros(1), self.dense_form.add_up(observed)]
        if sparse is not None:
            matrix = sparse.equations.matrix
            sums.append(abs(matrix) @ np.abs(sparse.given) if magnitudes else matrix @ sparse.given)
        return np.concatenate(sums)

    @cached_property
    def remaining(self) -> Array:
        """What each total leaves for its hidden cells and its remainders."""
        return self.rows.values - self._given(False)

    @cached_property
    def errors(self) -> Array:
        """Each total's standard error, or 0."""
        low, high, usual, variance = self.rows.slack
        return np.sqrt(variance * (np.isinf(low) & np.isinf(high) & (usual == 0)))

    def around(self, cells: Array, shifts: Array) -> "Constraints":
        """A copy whose uncertain totals are what the open `cells` make them, plus `shifts`."""
        other = copy.copy(self)
        other.remaining = np.where(self.errors > 0, self.add_up(cells) + shifts, self.remaining)
        return other

    @cached_property
    def magnitudes(self) -> Array:
        """The size of the published figures in each equation."""
        if self.support.signed or self.sparse_form:
            return np.maximum(self.rows.sizes, np.abs(self._given(True)))
        return self.rows.sizes

    @cached_property
    def noise(self) -> Array:
        """How far arithmetic alone may have moved what each total leaves."""
        return (self.support.precision + FLOAT64_ERROR) * self.magnitudes

    @cached_property
    def cells(self) -> Array:
        """Flat positions of the cells that are neither observed nor plainly zero."""
        if self.problem.is_sparse:
            cells = self.existing
            cells = np.arange(self.size) if cells is None else cells
            cells = cells[self.observed.find(cells) < 0]
            low, high = self.declared(cells)
            return cells[(low != 0) | (high != 0)]
        is_open = np.ones(self.shape, bool)
        if not self.support.signed:
            left = self.remaining - self.rows.slack.low
            has_room = ~(np.abs(left) <= self.support.precision * self.rows.values)
            for index, view in enumerate(self.views):
                if not view.is_balance:
                    is_open &= view.spread(self.of_view(has_room, index), True)
        is_open = is_open.ravel()
        if (ranges := self.problem.ranges) is not None:
            closed = np.flatnonzero(~is_open)
            is_open[closed] = self.declared(closed).low > 0  # in conflict, and left to show it
            empty = np.full(self.size, ranges.rest == (0, 0))
            empty[ranges.low.keys] = (ranges.low.values == 0) & (ranges.high.values == 0)
            empty[self.problem.observed.keys] = False
            is_open &= ~empty
        is_open[self.observed.keys] = False
        return np.flatnonzero(is_open)

    def at_cells(self, indicator: Indicator) -> Array:
        """One of the block's own indicators, at its open cells."""
        return indicator.at(Cells(self.shape, self.cells, self.cells))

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
    def _variables(self) -> tuple[Layers, Remainders, Array]:
        layers, extras = self.dense_form.layers(self.cells), NO_REMAINDERS
        if self.sparse_form is not None:
            extras = self.sparse_form.equations.extras
            layers = layers.above(self.sparse_form.layers(self.cells), self.first_sparse - 1)
        slack = self.rows.slack
        owners = np.flatnonzero(slack.low < slack.high)
        layers, owners = layers.with_slacks(owners, len(slack.low))
        return layers, Remainders.joined([extras, slack.at(owners)]), owners

    @property
    def layers(self) -> Layers:
        """A, over all the variables."""
        return self._variables[0]

    @property
    def remainders(self) -> Remainders:
        return self._variables[1]

    @property
    def slack_owners(self) -> Array:
        """The totals whose own slacks are the last variables."""
        return self._variables[2]

    @property
    def keys(self) -> Array:
        """Layers x `cells`: the totals that count each."""
        return self.layers.keys[:, : len(self.cells)]

    @cached_property
    def given_layers(self) -> Layers:
        """A, over the observed cells."""
        keys = self.observed.keys
        layers = self.dense_form.layers(keys)
        if self.sparse_form is not None:
            layers = layers.above(self.sparse_form.layers(keys), self.first_sparse - 1)
        return layers.at(slice(len(keys)))

    def add_up(self, values: Array, power: int = 1) -> Array:
        """Each total's sum of the first variables' `values`, by their weights to a `power`."""
        return self.layers.at(slice(len(values))).add_up(values, len(self.remaining), power)

    def bounds(self, ranges: bool = True) -> Bounds:
        """A new copy of the variables' bounds. Without `ranges`, only a cell's sign is bounded."""
        low, high = np.full(len(self.cells), -np.inf), np.full(len(self.cells), np.inf)
        if ranges:
            low, high = self.declared(self.cells)
        if ranges and self.problem.ceiling is not None:
            high = np.fmin(high, self.at_cells(self.problem.ceiling))
        if not self.support.signed:
            low = np.maximum(low, 0)
        if not len(self.remainders.low):
            return Bounds(low, high)
        return Bounds(np.append(low, self.remainders.low), np.append(high, self.remainders.high))

    @property
    def is_plain(self) -> bool:
        """Whether raking applies: exact, unweighted sums of cells that cannot be negative."""
        unbounded = not (self.support.signed or len(self.remainders.low) or self.problem.ceiling)
        return unbounded and self.layers.weights is None

    @property
    def rakes_by_declared_bounds(self) -> bool:
        """Whether raking ignores the bounds that follow from the totals.

        With weights or a denominator, they would only bend the proportions of the start.
        """
        unbounded = not (self.support.signed or len(self.remainders.low) or self.ranged.any())
        return self.problem.ceiling is not None or (unbounded and self.layers.weights is not None)

    @cached_property
    def plan(self) -> Plan:
        return make_plan(self.layers, len(self.remaining))

    def plan_without(self, totals: Array | None) -> Plan:
        if totals is None:
            return self.plan
        keys = self.layers.keys * ~totals[self.layers.keys]
        return make_plan(self.layers._replace(keys=keys), len(self.remaining))

    def freedom(self, variance: Array) -> Array:
        """The share of each open cell's `variance` that its totals leave it.

        A total leaves 1 - variance / (the total's variance). Totals along different modes
        multiply. Of those along one mode, which may well repeat each other, the tightest counts.
        """
        low, high, usual, own = self.remainders
        own = np.where(own > 0, own, ((high - low) / 2 / NOISE_SPREADS) ** 2)
        sums = self.add_up(np.append(variance, np.where(np.isnan(usual), np.inf, own)), 2)
        sums[0] = np.inf
        families, weights = self.dense_form.families, self.layers.weights
        tightest: dict[int, Array] = {}
        for layer, keys in enumerate(self.keys):
            own = variance if weights is None else variance * weights[layer, : len(keys)] ** 2
            left = 1 - own / (sums.take(keys) + 1e-300)
            family = families[layer] if layer < len(families) else -2 - layer
            tightest[family] = np.minimum(tightest.get(family, 1.0), left)
        return np.prod([np.ones(len(variance)), *tightest.values()], axis=0).clip(0)

    def dense(self, values: Array, dtype: type = np.float32) -> Array:
        """The block with `values` in the open cells."""
        table: Array = np.zeros(self.observed.size, dtype)
        table[self.cells], table[self.observed.keys] = values, self.observed.values
        return table.reshape(self.shape)
