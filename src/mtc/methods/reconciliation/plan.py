"""The totals as linear equations, A x = b, laid out for the compiled loops.

The variables fall into components that share no total, such as one state's week of one symptom.
Each is solved on its own, while it is in cache.
"""

from typing import NamedTuple

import numpy as np

from mtc.runtime.compiling import compiled

Array = np.ndarray
DAMPING = 1e-7  # of a total's size: makes dependent equations solvable, and barely slows a step


class Plan(NamedTuple):
    """Variables and totals, component after component. Slot 0 of each stands for no total."""

    variables: Array
    slots: Array  # layers x variables: a total that counts it, numbered within its component
    weights: Array  # the same shape: its entry in A. Empty where all are one
    totals: Array
    variable_starts: Array
    total_starts: Array


def make_plan(component: Array, keys: Array, weights: Array | None, n_totals: int) -> Plan:
    """`keys` (layers x variables) numbers each variable's totals from 1, with 0 for none."""
    count = int(component.max(initial=0)) + 1
    variables, slots, totals, *starts = _sort(component, count, keys, n_totals)
    ordered = np.empty((0, 0)) if weights is None else weights.take(variables, 1)
    return Plan(variables, slots, ordered, totals, *starts)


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
    """Its variables, its totals, and its part of A."""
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
def multipliers(matrix: tuple, give: Array, gap: Array, damping: Array, accuracy: float) -> Array:
    """Solve (A diag(give) A' + diag(damping)) d = gap, by preconditioned conjugate gradients."""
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
    for _ in range(min(2 * count + 10, 1000)):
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
    return solution
