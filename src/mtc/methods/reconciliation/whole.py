"""Controlled rounding (Cox and Ernst, 1982): whole numbers that still meet totals and ranges."""

import numpy as np
from scipy import sparse

from mtc.core.ranges import Bounds
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.programs import MOST_VARIABLES, STEPS_A_VARIABLE, batches

Array = np.ndarray
NEARLY_WHOLE = 1e-6
REACH = (0, 2, np.inf)  # whole numbers beyond a value's two neighbours that are tried in turn
MOST_INTEGERS = 20_000  # of a search
MOST_NODES = 2000  # of a search; unlike a time limit, it gives every machine the same answer


def made_whole(
    block: Constraints, values: Array, bounds: Bounds, ignored: Array | None = None
) -> tuple[Array, bool]:
    """All variables, with the cells made whole, each as near as the totals allow; and whether
    those are still met.

    Under two families of nested totals, rounding every cell up or down is a flow problem, and
    always has a solution. Where none is found within the limits, one family is met.
    """
    is_cell, met = np.arange(len(values)) < len(block.cells), True
    low = np.where(is_cell, np.ceil(bounds.low - NEARLY_WHOLE), bounds.low)
    high = np.where(is_cell, np.floor(bounds.high + NEARLY_WHOLE), bounds.high)
    rounded = np.where(is_cell, np.clip(np.rint(values), low, np.maximum(low, high)), values)
    for own, totals, matrix in batches(block.plan_without(ignored), np.ones(len(values), bool)):
        cell, near = is_cell[own], rounded[own]
        if not (gaps := block.remaining[totals] - matrix @ near).any():
            continue
        room = np.concatenate([high[own] - near, near - low[own]]).clip(0)
        moves = _moves(matrix, gaps, (values[own] - near) * cell, room, cell)
        if moves is None:
            met, cells = False, own[cell]
            rounded[cells] = _in_turn(values[cells], block.keys[0, cells]).clip(
                low[cells], high[cells]
            )
        else:
            rounded[own] = np.where(cell, np.rint(near + moves), near + moves)
    return rounded + 0.0, met  # no negative zero


def _moves(
    matrix: sparse.csr_array, gaps: Array, lean: Array, room: Array, is_cell: Array
) -> Array | None:
    """Moves from the nearest whole numbers that close the `gaps`, or None.

    A move towards a cell's unrounded value costs less than one away from it.
    """
    from scipy.optimize import linprog, milp

    count, integral = len(lean), np.tile(is_cell, 2)
    cost = np.append(1.001 - 2 * lean.clip(0, 0.5), 1.001 + 2 * lean.clip(-0.5, 0)) * integral
    neighbour = np.append(lean > NEARLY_WHOLE, lean < -NEARLY_WHOLE)
    both = sparse.hstack([matrix, -matrix], "csr")
    for reach in REACH if count <= MOST_VARIABLES else ():
        limits = np.where(integral, np.minimum(room, neighbour + reach), room)
        # The plain program is quicker, and on a flow problem its answer is whole already.
        moves = linprog(
            cost, A_eq=both, b_eq=gaps, bounds=np.column_stack([np.zeros(2 * count), limits]),
            options={"maxiter": STEPS_A_VARIABLE * count + 100},
        ).x  # fmt: skip
        if moves is not None and np.abs(moves - np.rint(moves))[integral].max(initial=0) > 1e-5:
            if count > MOST_INTEGERS:
                return None
            moves = milp(
                cost, integrality=integral, bounds=(0, limits), constraints=(both, gaps, gaps),
                options={"node_limit": MOST_NODES, "mip_rel_gap": 0.02},
            ).x  # fmt: skip
        if moves is not None:
            return moves[:count] - moves[count:]
    return None


def _in_turn(values: Array, totals: Array) -> Array:
    """The values rounded in turn within each total, with the error of rounding carried along."""
    order, rounded = np.argsort(totals, kind="stable"), np.floor(values)
    rounded[order] += np.diff(np.rint(np.cumsum((values - rounded)[order])), prepend=0)
    return rounded
