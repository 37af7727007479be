"""Controlled rounding (Cox and Ernst, 1982): whole numbers that still meet totals and ranges."""

import numpy as np

from mtc.core.ranges import Bounds
from mtc.methods.reconciliation.bounds import programs
from mtc.methods.reconciliation.plan import Plan

Array = np.ndarray
NEARLY_WHOLE = 1e-6
REACH = (0, 2, np.inf)  # whole numbers beyond a value's two neighbours that are tried in turn
MOST_NODES = 2000  # of a search; unlike a time limit, it gives every machine the same answer


def round_to_totals(
    values: Array, bounds: Bounds, is_cell: Array, plan: Plan, wanted: Array
) -> Array:
    """`values` with the cells made whole, each as near as the totals allow.

    Under two families of nested totals, rounding every cell up or down is a flow problem, and
    always has a solution. Cells for which none is found are rounded to the nearest whole number.
    """
    from scipy import sparse
    from scipy.optimize import milp

    low = np.where(is_cell, np.ceil(bounds.low - NEARLY_WHOLE), bounds.low)
    high = np.where(is_cell, np.floor(bounds.high + NEARLY_WHOLE), bounds.high)
    rounded = np.where(is_cell, np.clip(np.rint(values), low, np.maximum(low, high)), values)
    for own, totals, matrix in programs(plan, np.ones(len(values), bool)):
        cell, near = is_cell[own], rounded[own]
        if not (gaps := wanted[totals] - matrix @ near).any():
            continue
        # x = nearest + up - down. Passing the value is cheaper than moving away from it.
        lean = (values[own] - near) * cell
        cost = np.concatenate(
            [1.001 - 2 * lean.clip(0, 0.5), 1.001 + 2 * lean.clip(-0.5, 0)]
        ) * np.tile(cell, 2)
        room = np.concatenate([high[own] - near, near - low[own]]).clip(0)
        neighbour = np.concatenate([lean > NEARLY_WHOLE, lean < -NEARLY_WHOLE])
        equations = sparse.hstack([matrix, -matrix]), gaps, gaps
        for reach in REACH:
            limits = np.where(np.tile(cell, 2), np.minimum(room, neighbour + reach), room)
            options = {"node_limit": MOST_NODES, "mip_rel_gap": 0.02}
            # The plain program is quicker, and on a flow problem its answer is whole already.
            for integrality in (None, np.tile(cell, 2)):
                moves = milp(
                    cost,
                    integrality=integrality,
                    bounds=(0, limits),
                    constraints=equations,
                    options=options,
                ).x
                if (
                    moves is None
                    or np.abs(moves - np.rint(moves))[np.tile(cell, 2)].max(initial=0) < 1e-5
                ):
                    break
            if moves is not None:
                moved = near + moves[: len(own)] - moves[len(own) :]
                rounded[own] = np.where(cell, np.rint(moved), moved)
                break
    return rounded + 0.0  # no negative zero
