"""The compiled core of reconciliation: moving free cells as little as will meet their totals.

Cells fall into independent pieces, such as a state's week of one symptom, and each is solved while
it is in cache. Proportional fitting settles most. The rest, whose totals contradict each other or
force cells to zero, get damped Gauss-Newton steps, which end at the least-squares compromise.
"""

from typing import NamedTuple

import numpy as np

from mtc.runtime.compiling import compiled

Array = np.ndarray
SWEEPS = 12
STEPS = 60
DAMPING = 1e-7


class Plan(NamedTuple):
    """Free cells and open totals, piece after piece. Slot 0 of a piece stands for no total."""

    cells: Array
    slots: Array  # views x cells: the total that counts the cell, numbered within its piece
    totals: Array
    cell_starts: Array
    total_starts: Array


@compiled
def make_plan(piece: Array, n_pieces: int, free: Array, keys: Array, n_totals: int) -> tuple:
    """`keys` (views x cells) numbers each cell's totals from 1, with 0 for none."""
    ends = np.zeros(n_pieces + 1, np.int64)
    for cell in range(len(piece)):
        ends[piece[cell] + 1] += free[cell]
    ends = np.cumsum(ends)
    cell_starts = ends.copy()
    cells = np.empty(ends[-1], np.uint32)
    for cell in range(len(piece)):
        if free[cell]:
            cells[ends[piece[cell]]] = cell
            ends[piece[cell]] += 1
    slots = np.empty((len(keys), len(cells)), np.uint32)
    slot_of = np.zeros(n_totals + 1, np.uint32)
    totals = np.zeros(n_totals + n_pieces, np.uint32)
    total_starts = np.zeros(n_pieces + 1, np.int64)
    for index in range(n_pieces):
        count = 1
        for view in range(len(keys)):
            for position in range(cell_starts[index], cell_starts[index + 1]):
                key = keys[view, cells[position]]
                if key and not slot_of[key]:
                    slot_of[key] = count
                    totals[total_starts[index] + count] = key
                    count += 1
                slots[view, position] = slot_of[key]
        total_starts[index + 1] = total_starts[index] + count
    return cells, slots, totals, cell_starts, total_starts


@compiled
def _add_up(values: Array, slots: Array, out: Array) -> None:
    out[:] = 0.0
    for view in range(len(slots)):
        for cell in range(len(values)):
            out[slots[view, cell]] += values[cell]
    out[0] = 0.0


@compiled
def _hand_down(amounts: Array, slots: Array, out: Array) -> None:
    out[:] = 0.0
    for view in range(len(slots)):
        for cell in range(len(out)):
            out[cell] += amounts[slots[view, cell]]


@compiled
def _sweep(values: Array, slots: Array, wanted: Array, sizes: Array, sums: Array) -> float:
    """Proportional fitting to each view in turn. Returns the sum of their worst relative gaps."""
    gaps = 0.0
    for view in range(len(slots)):
        sums[:] = 0.0
        for cell in range(len(values)):
            sums[slots[view, cell]] += values[cell]
        worst, sums[0] = 0.0, 1.0
        for slot in range(1, len(sums)):
            if sums[slot] > 0:
                worst = max(worst, abs(wanted[slot] - sums[slot]) / sizes[slot])
                sums[slot] = wanted[slot] / sums[slot]
        for cell in range(len(values)):
            values[cell] *= sums[slots[view, cell]]
        gaps += worst
    return gaps


@compiled
def _misfit(values: Array, slots: Array, wanted: Array, sizes: Array, gap: Array) -> tuple:
    _add_up(values, slots, gap)
    squares = worst = 0.0
    for slot in range(1, len(gap)):
        gap[slot] = wanted[slot] - gap[slot]
        squares += gap[slot] ** 2 / sizes[slot]
        worst = max(worst, abs(gap[slot]) / sizes[slot])
    return squares, worst


@compiled
def _multipliers(weights: Array, slots: Array, gap: Array, sizes: Array, per_cell: Array) -> Array:
    """Conjugate gradients on (A W A' + damping) d = gap."""
    count = len(gap)
    diagonal, pushed, residual = np.empty(count), np.empty(count), gap.copy()
    solution, direction = np.zeros(count), np.zeros(count)
    _add_up(weights, slots, diagonal)
    norm, first = 1.0, 0.0
    for slot in range(count):
        diagonal[slot] += DAMPING * sizes[slot]
    for _ in range(min(2 * count, 200)):
        before, norm = norm, 0.0
        for slot in range(1, count):
            norm += residual[slot] ** 2 / diagonal[slot]
        first = first or norm
        if norm <= 1e-8 * first:
            break
        for slot in range(1, count):
            direction[slot] = residual[slot] / diagonal[slot] + norm / before * direction[slot]
        _hand_down(direction, slots, per_cell)
        for cell in range(len(weights)):
            per_cell[cell] *= weights[cell]
        _add_up(per_cell, slots, pushed)
        bend = 0.0
        for slot in range(1, count):
            pushed[slot] += DAMPING * sizes[slot] * direction[slot]
            bend += pushed[slot] * direction[slot]
        for slot in range(1, count):
            solution[slot] += norm / bend * direction[slot]
            residual[slot] -= norm / bend * pushed[slot]
    return solution


@compiled
def _newton(
    values: Array, slots: Array, wanted: Array, sizes: Array, signed: bool, tolerance: float
) -> tuple:
    """Returns the weighted squared gaps that are left, and the worst relative one."""
    gap, push, trial = np.empty(len(wanted)), np.empty(len(values)), np.empty(len(values))
    weights = values
    if signed:  # cells of either sign move by addition, each in step with its own size
        weights = np.abs(values)
        _add_up(np.ones(len(values)), slots, gap)
        _hand_down(sizes / np.maximum(gap, 1.0) * (gap > 0), slots, push)
        for cell in range(len(values)):
            weights[cell] += push[cell]
    squares, worst = _misfit(values, slots, wanted, sizes, gap)
    for _ in range(STEPS):
        if worst <= tolerance:
            break
        _hand_down(_multipliers(weights, slots, gap, sizes, push), slots, push)
        before, step = squares, 1.0
        while squares >= before:
            if step < 1e-7:
                return _misfit(values, slots, wanted, sizes, gap)
            for cell in range(len(values)):
                move = step * push[cell]
                if signed:
                    trial[cell] = values[cell] + move * weights[cell]
                else:  # exp(move) to first order, but positive and never wild
                    trial[cell] = values[cell] * (1 + move if move > -0.8 else 0.04 / (-0.6 - move))
            squares, worst = _misfit(trial, slots, wanted, sizes, gap)
            step /= 4
        for cell in range(len(values)):
            values[cell] = trial[cell] if signed else max(trial[cell], 1e-200)
        if squares > 0.999 * before and step > 0.1:
            break
    return squares, worst


@compiled
def _finish(
    values: Array, slots: Array, wanted: Array, sizes: Array, signed: bool, tolerance: float
) -> None:
    squares, worst = _newton(values, slots, wanted, sizes, signed, tolerance)
    if worst > 5 * tolerance and not signed:  # a cell that must grow may be too near zero to move
        lifted = values + 1e-3 * values.mean()
        if _newton(lifted, slots, wanted, sizes, signed, tolerance)[0] < 0.5 * squares:
            for cell in range(len(values)):
                values[cell] = lifted[cell]


@compiled
def project(
    table: Array, plan: Plan, wanted: Array, sizes: Array, signed: bool, tolerance: float,
    sweeps: int, finish: bool,
) -> None:  # fmt: skip
    """Move the free cells of the flat `table` to the `wanted` sums, judged against `sizes`."""
    for index in range(len(plan.cell_starts) - 1):
        first, stop = plan.cell_starts[index], plan.cell_starts[index + 1]
        totals = plan.totals[plan.total_starts[index] : plan.total_starts[index + 1]]
        if len(totals) == 1:
            continue
        values, slots = np.empty(stop - first), plan.slots[:, first:stop]
        goal, size, sums = np.empty(len(totals)), np.empty(len(totals)), np.empty(len(totals))
        for slot in range(len(totals)):
            goal[slot], size[slot] = wanted[totals[slot]], sizes[totals[slot]]
        for cell in range(len(values)):
            values[cell] = table[plan.cells[first + cell]]
        gaps = np.inf
        for _ in range(0 if signed else sweeps):
            before, gaps = gaps, _sweep(values, slots, goal, size, sums)
            if gaps <= tolerance or len(slots) == 1 or gaps > 0.9 * before:
                break
        if signed or (finish and gaps > tolerance and len(slots) > 1):
            _finish(values, slots, goal, size, signed, tolerance)
        for cell in range(len(values)):
            table[plan.cells[first + cell]] = values[cell]
