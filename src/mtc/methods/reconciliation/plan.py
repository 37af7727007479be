"""The totals as linear equations, A x = b, laid out for the compiled loops.

The variables fall into components that share no total, such as one state's week of one symptom.
Each is solved on its own: a small one while it is in cache, and a large one on a thread.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtc.core.totals import placing
from mtc.methods.reconciliation.elimination import Elimination
from mtc.runtime.compiling import compiled

Array = np.ndarray
DAMPING = 1e-7  # of a total's size: makes dependent equations solvable, and barely slows a step
FEW_TOTALS = 300  # of a small component, for which conjugate gradients are always the quicker
QUICK_STEPS = 15  # of conjugate gradients, for each digit: about what elimination would cost


class Layers(NamedTuple):
    """A sparse matrix by its columns. In each layer, a variable has one total, or 0 for none."""

    keys: Array  # layers x variables
    weights: Array | None = None  # its entries, unless all are one

    @classmethod
    def stacked(cls, found: Sequence[tuple[Array, Array | None]], shape: Sequence[int]) -> "Layers":
        """Layers made from each one's totals and weights, which broadcast to `shape`."""
        keys = np.empty((len(found), *shape), np.uint32)
        weighted = any(weights is not None for _, weights in found)
        entries = np.ones(keys.shape) if weighted else None
        for layer, (own, weights) in enumerate(found):
            keys[layer] = own
            if entries is not None and weights is not None:
                entries[layer] = weights
        flat = len(found), math.prod(shape)
        return cls(keys.reshape(flat), None if entries is None else entries.reshape(flat))

    def at(self, variables: Array | slice) -> "Layers":
        if isinstance(variables, slice):
            return Layers(*(None if each is None else each[:, variables] for each in self))  # type: ignore[arg-type]
        return Layers(*(None if each is None else each.take(variables, 1) for each in self))  # type: ignore[arg-type]

    def above(self, other: "Layers", offset: int) -> "Layers":
        """These layers, then those of `other`, which may have more variables.

        Its totals are numbered on from `offset`.
        """
        padding = (0, 0), (0, other.keys.shape[1] - self.keys.shape[1])
        keys = np.vstack(
            [np.pad(self.keys, padding), other.keys + (other.keys > 0) * np.uint32(offset)]
        )
        if self.weights is None and other.weights is None:
            return Layers(keys)
        own, others = (
            np.ones(e.keys.shape) if e.weights is None else e.weights for e in (self, other)
        )
        return Layers(keys, np.vstack([np.pad(own, padding), others]))

    def with_slacks(self, totals: Array, count: int) -> tuple["Layers", Array]:
        """The layers with a slack in each of `totals` that has a variable; and those totals."""
        if not len(totals):
            return self, totals
        layer_of = np.full(count, -1)
        for layer, own in enumerate(self.keys):
            layer_of[own] = layer
        totals = totals[layer_of[totals] >= 0]
        slacks = np.zeros((len(self.keys), len(totals)), np.uint32)
        slacks[layer_of[totals], np.arange(len(totals))] = totals
        weights = None if self.weights is None else np.hstack([self.weights, np.ones(slacks.shape)])
        return Layers(np.hstack([self.keys, slacks]), weights), totals

    def add_up(self, values: Array, count: int, power: int = 1) -> Array:
        sums = np.zeros(count)
        for layer, own in enumerate(self.keys):
            terms = values if self.weights is None else values * self.weights[layer] ** power
            sums += np.bincount(own, terms, count)
        return sums

    def matrix(self, count: int) -> sparse.csr_array:
        layer, variable = np.nonzero(self.keys)
        entries = None if self.weights is None else self.weights[layer, variable]
        return placing(self.keys[layer, variable], variable, (count, self.keys.shape[1]), entries)


def layers_of(matrix: sparse.csr_array, variables: Array, count: int) -> Layers:
    """A sparse matrix as layers.

    `variables` numbers each column among `count`, or is -1. Rows are numbered from 1.
    """
    columns = variables[matrix.indices]
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))[columns >= 0]
    entries, columns = matrix.data[columns >= 0], columns[columns >= 0]
    starts = np.append(0, np.bincount(rows, minlength=matrix.shape[0]).cumsum())
    layer = _colour(starts, columns, count)[rows]
    keys = np.zeros((layer.max(initial=-1) + 1, count), np.uint32)
    keys[layer, columns] = rows + 1
    if (entries == 1).all():
        return Layers(keys)
    weights = np.ones(keys.shape)
    weights[layer, columns] = entries
    return Layers(keys, weights)


@compiled
def _colour(starts: Array, columns: Array, count: int) -> Array:
    """For each row, the first layer in which all its variables are free, 64 layers at a time."""
    layers, first, left = np.full(len(starts) - 1, -1), 0, True
    while left:
        taken, left = np.zeros(count, np.int64), False
        for row in range(len(layers)):
            if layers[row] < 0:
                used, bit = 0, 0
                for entry in range(starts[row], starts[row + 1]):
                    used |= taken[columns[entry]]
                while bit < 64 and used >> bit & 1:
                    bit += 1
                if bit == 64:
                    left = True
                    continue
                layers[row] = first + bit
                for entry in range(starts[row], starts[row + 1]):
                    taken[columns[entry]] |= 1 << bit
        first += 64
    return layers


class _Plan(NamedTuple):
    """Variables and totals, component after component. Slot 0 of each stands for no total."""

    variables: Array
    slots: Array  # layers x variables: a total that counts it, numbered within its component
    weights: Array  # the same shape: its entry in A. Empty where all are one
    totals: Array
    variable_starts: Array
    total_starts: Array


class Component:
    """A large component of a plan. It can be pickled, and solved elsewhere."""

    def __init__(self, variables: Array, totals: Array, matrix: tuple) -> None:
        self.variables, self.totals, self.matrix = variables, totals, matrix
        self.elimination: Elimination | None = None

    def multipliers(self, give: Array, gap: Array, damping: Array, accuracy: float) -> Array:
        """Solve as `multipliers` does, by elimination once conjugate gradients have been slow."""
        if self.elimination is None:
            steps = round(-QUICK_STEPS * math.log10(accuracy))
            found, solved = multipliers(self.matrix, give, gap, damping, accuracy, steps)
            if solved:
                return found
            slots, weights = self.matrix
            layers = Layers(slots, weights if len(weights) else None)
            self.elimination = Elimination(layers.matrix(len(self.totals)))
        return self.elimination.multipliers(give, gap, damping, accuracy)


class Plan(_Plan):
    @property
    def is_large(self) -> Array:
        return np.diff(self.total_starts) > FEW_TOTALS

    @property
    def is_hard(self) -> bool:
        """Whether some component has needed elimination so far."""
        return any(each.elimination is not None for each in self.large)

    @cached_property
    def large(self) -> list[Component]:
        """The large components, largest first, so that threads end together."""
        found = (Component(*component_of(self, n)) for n in np.flatnonzero(self.is_large).tolist())
        return sorted(found, key=lambda each: -len(each.variables))


def make_plan(layers: Layers, n_totals: int) -> Plan:
    keys = np.ascontiguousarray(layers.keys)
    variables, slots, totals, *starts = _sort(*_components(keys, n_totals), keys, n_totals)
    ordered = np.empty((0, 0)) if layers.weights is None else layers.weights.take(variables, 1)
    return Plan(variables, slots, ordered, totals, *starts)


@compiled
def _root(above: Array, key: int) -> int:
    node = above[key]
    while above[node] != node:
        above[node] = above[above[node]]
        node = above[node]
    return node


@compiled
def _components(keys: Array, n_totals: int) -> tuple:
    """Each variable's component, by union-find on the totals, and how many there are."""
    above, component = np.arange(n_totals), np.zeros(keys.shape[1], np.uint32)
    for variable in range(len(component)):
        root = np.int64(0)
        for layer in range(len(keys)):
            if keys[layer, variable]:
                other = _root(above, keys[layer, variable])
                if root == 0:
                    root = other
                above[max(other, root)] = min(other, root)
                root = min(other, root)
        component[variable] = root
    for key in range(n_totals):  # a root is the least of its component
        above[key] = above[above[key]]
    numbers, count = np.zeros(n_totals, np.uint32), 1
    for variable in range(len(component)):
        root = above[component[variable]]
        if root and not numbers[root]:
            numbers[root], count = count, count + 1
        component[variable] = numbers[root]
    return component, count


@compiled
def _sort(component: Array, count: int, keys: Array, n_totals: int) -> tuple:
    starts = np.zeros(count + 1, np.int64)
    for index in component:
        starts[index + 1] += 1
    for index in range(count):
        starts[index + 1] += starts[index]
    ends, variables = starts.copy(), np.empty(len(component), np.uint32)
    for variable in range(len(component)):
        variables[ends[component[variable]]] = variable
        ends[component[variable]] += 1
    slots = np.empty(keys.shape, np.uint32)
    slot_of, totals = np.zeros(n_totals + 1, np.uint32), np.zeros(n_totals + count, np.uint32)
    total_starts = np.zeros(count + 1, np.int64)
    for index in range(count):
        used = 1
        for layer in range(len(keys)):
            for position in range(starts[index], starts[index + 1]):
                key = keys[layer, variables[position]]
                if key and not slot_of[key]:
                    slot_of[key] = used
                    totals[total_starts[index] + used] = key
                    used += 1
                slots[layer, position] = slot_of[key]
        total_starts[index + 1] = total_starts[index] + used
    return variables, slots, totals, starts, total_starts


@compiled
def component_of(plan: Plan, index: int) -> tuple:
    """One component's variables, its totals, and its part of A."""
    first, stop = plan.variable_starts[index], plan.variable_starts[index + 1]
    totals = plan.totals[plan.total_starts[index] : plan.total_starts[index + 1]]
    matrix = plan.slots[:, first:stop].copy(), plan.weights[:, first:stop].copy()
    return plan.variables[first:stop], totals, matrix


@compiled
def gather(array: Array, positions: Array) -> Array:
    """`array[positions]`, which takes Numba far longer to compile."""
    out = np.empty(len(positions))
    for index in range(len(out)):
        out[index] = array[positions[index]]
    return out


@compiled
def add_up(matrix: tuple, values: Array, out: Array) -> None:
    """out = A values"""
    slots, weights = matrix
    out[:] = 0.0
    for layer in range(len(slots)):
        if len(weights):
            for each in range(len(values)):
                out[slots[layer, each]] += weights[layer, each] * values[each]
        else:
            for each in range(len(values)):
                out[slots[layer, each]] += values[each]
    out[0] = 0.0


@compiled
def hand_down(matrix: tuple, amounts: Array, out: Array) -> None:
    """out = A' amounts"""
    slots, weights = matrix
    out[:] = 0.0
    for layer in range(len(slots)):
        if len(weights):
            for each in range(len(out)):
                out[each] += weights[layer, each] * amounts[slots[layer, each]]
        else:
            for each in range(len(out)):
                out[each] += amounts[slots[layer, each]]


@compiled
def multipliers(
    matrix: tuple, give: Array, gap: Array, damping: Array, accuracy: float, steps: int
) -> tuple:
    """Solve (A diag(give) A' + diag(damping)) d = gap, by preconditioned conjugate gradients. Also
    whether so many `steps` were enough."""
    count = len(gap)
    diagonal, pushed, residual = np.empty(count), np.empty(count), gap.copy()
    solution, direction, moves = np.zeros(count), np.zeros(count), np.empty(len(give))
    slots, squares = matrix[0], matrix[1].copy()
    for layer in range(len(squares)):
        for each in range(len(give)):
            squares[layer, each] **= 2
    add_up((slots, squares), give, diagonal)
    norm, first = 1.0, 0.0
    for slot in range(count):
        diagonal[slot] += damping[slot]
    for _ in range(min(2 * count + 10, steps)):
        before, norm = norm, 0.0
        for slot in range(1, count):
            norm += residual[slot] ** 2 / diagonal[slot]
        first = first or norm
        if norm <= accuracy**2 * first:
            break
        for slot in range(1, count):
            direction[slot] = residual[slot] / diagonal[slot] + norm / before * direction[slot]
        hand_down(matrix, direction, moves)
        for each in range(len(give)):
            moves[each] *= give[each]
        add_up(matrix, moves, pushed)
        bend = 0.0
        for slot in range(1, count):
            pushed[slot] += damping[slot] * direction[slot]
            bend += pushed[slot] * direction[slot]
        if not bend > 0:
            break
        for slot in range(1, count):
            solution[slot] += norm / bend * direction[slot]
            residual[slot] -= norm / bend * pushed[slot]
    return solution, norm <= accuracy**2 * first
