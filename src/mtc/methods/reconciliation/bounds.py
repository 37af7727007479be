"""What the inputs prove about each hidden cell.

Bounds are passed back and forth between cells and totals (the shuttle algorithm of Buzzigoli and
Giusti, 1999). They always hold, but can be wider than the truth allows. Linear programs give the
sharp ones.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mtc.core.ranges import Bounds
from mtc.methods.reconciliation.plan import (
    Plan,
    add_up,
    component_of,
    gather,
    hand_down,
    multipliers,
)
from mtc.runtime.compiling import compiled

Array = np.ndarray
MOST_ROUNDS = 40  # each carries news one total further
NOTICEABLE = 1e-3  # a bound that moves by less than this share of its range starts no new round
BATCH = 300  # variables a linear program: below this the solver's set-up outweighs its work


@compiled
def _shuttle(low: Array, high: Array, matrix: tuple, wanted: Array, noise: Array) -> bool:
    """Narrow the bounds of one component in place. False if they cross."""
    slots, weights = matrix
    sums = np.empty((len(wanted), 4))  # the least and greatest finite terms, and how many are not
    for _ in range(MOST_ROUNDS):
        moved = False
        for layer in range(len(slots)):
            if layer == 0 or not len(weights):
                sums[:] = 0.0
                # With weights, one total may lie in several layers.
                for other in range(layer, len(slots) if len(weights) else layer + 1):
                    for each in range(len(low)):
                        weight = weights[other, each] if len(weights) else 1.0
                        slot = slots[other, each]
                        if slot:
                            least, most = weight * low[each], weight * high[each]
                            least, most = min(least, most), max(least, most)
                            sums[slot, 0] += least if least > -np.inf else 0.0
                            sums[slot, 1] += most if most < np.inf else 0.0
                            sums[slot, 2] += least == -np.inf
                            sums[slot, 3] += most == np.inf
                old_low, old_high = low.copy(), high.copy()
            for each in range(len(low)):
                slot = slots[layer, each]
                if not slot:
                    continue
                weight = weights[layer, each] if len(weights) else 1.0
                least, most = weight * old_low[each], weight * old_high[each]
                least, most = min(least, most), max(least, most)
                floor, ceiling = -np.inf, np.inf
                if sums[slot, 3] == (most == np.inf):
                    floor = wanted[slot] - sums[slot, 1] + (most if most < np.inf else 0.0)
                if sums[slot, 2] == (least == -np.inf):
                    ceiling = wanted[slot] - sums[slot, 0] + (least if least > -np.inf else 0.0)
                floor, ceiling = floor / weight, ceiling / weight
                floor, ceiling = min(floor, ceiling), max(floor, ceiling)
                error = noise[slot] / abs(weight)
                if floor > high[each] + error or ceiling < low[each] - error:
                    return False
                width = high[each] - low[each]
                if floor > low[each] + error:
                    low[each] = min(floor, high[each])
                if ceiling < high[each] - error:
                    high[each] = max(ceiling, low[each])
                if high[each] - low[each] <= error:
                    high[each] = low[each]
                moved |= high[each] - low[each] < (1 - NOTICEABLE) * width
        if not moved:
            break
    return True


@compiled
def narrow(low: Array, high: Array, plan: Plan, wanted: Array, noise: Array) -> None:
    """Narrow bounds in place, but for components in conflict. `noise` is each total's rounding."""
    for index in range(len(plan.variable_starts) - 1):
        variables, totals, matrix = component_of(plan, index)
        least, most = gather(low, variables), gather(high, variables)
        if _shuttle(least, most, matrix, gather(wanted, totals), gather(noise, totals)):
            for each in range(len(variables)):
                low[variables[each]], high[variables[each]] = least[each], most[each]


@compiled
def leftover(values: Array, loose: Array, plan: Plan) -> None:
    """Take from `values`, in place, all that combinations of the totals can see of `loose` ones."""
    for index in range(len(plan.variable_starts) - 1):
        variables, totals, matrix = component_of(plan, index)
        own, give = gather(values, variables), gather(loose, variables)
        sums, damping, seen = np.empty(len(totals)), np.empty(len(totals)), np.empty(len(own))
        damping[:] = 1e-12
        add_up(matrix, own, sums)
        hand_down(matrix, multipliers(matrix, give, sums, damping, 1e-11), seen)
        for each in range(len(own)):
            values[variables[each]] = own[each] - give[each] * seen[each]


def fixed_by_combination(plan: Plan, bounds: Bounds) -> Array:
    """Variables that no single total fixes, but some sum and difference of totals does.

    Those have no part in the null space of A, onto which random vectors are projected.
    """
    loose = 1.0 * (bounds.low < bounds.high)
    rng, fixed = np.random.default_rng(0), loose > 0
    for _ in range(2):  # one vector would mistake a variable in ten million
        if fixed.any():
            leftover(probe := rng.standard_normal(len(loose)) * loose, loose, plan)
            fixed &= np.abs(probe) < 1e-7
    return fixed


def programs(plan: Plan, chosen: Array) -> Iterator[tuple[Array, Array, sparse.csr_array]]:
    """The `chosen` variables in batches of whole components, with their totals and their A."""
    sizes = np.diff(plan.variable_starts)
    component = np.repeat(np.arange(len(sizes)), sizes)
    places = np.flatnonzero(chosen[plan.variables])
    counts = np.bincount(component[places], minlength=len(sizes))
    batch = ((np.cumsum(counts) - counts) // BATCH)[component[places]]
    for own in np.split(places, np.flatnonzero(np.diff(batch)) + 1) if len(places) else ():
        layer, column = np.nonzero(plan.slots[:, own])
        slots = plan.total_starts[component[own[column]]] + plan.slots[layer, own[column]]
        totals, row = np.unique(plan.totals[slots], return_inverse=True)
        entries = plan.weights[layer, own[column]] if plan.weights.size else np.ones(len(row))
        matrix = sparse.csr_array((entries, (row, column)), shape=(len(totals), len(own)))
        yield plan.variables[own], totals, matrix


def sharpen(matrix: sparse.csr_array, feasible: Array, bounds: Bounds, budget: int) -> bool:
    """Narrow `bounds` in place to the least and greatest values under which A x = A `feasible`.

    Returns whether `budget` programs were enough. A program that pushes many variables at once
    shows most bounds to be reached already, so few need a program of their own.
    """
    from scipy.optimize import linprog
    from scipy.sparse.csgraph import connected_components

    # Relative to a feasible table, so that rounding cannot make the programs infeasible.
    unit = max(np.abs(feasible).mean(), 1e-300)
    room = (
        np.column_stack(
            [np.minimum(bounds.low - feasible, 0), np.maximum(bounds.high - feasible, 0)]
        )
        / unit
    )
    links = sparse.block_array([[None, matrix.T], [matrix, None]])
    component = connected_components(links, directed=False)[1][: len(feasible)]
    doubtful = np.abs(room) > 1e-9  # variables x (low, high)
    rng, together = np.random.default_rng(0), True

    for _ in range(budget):
        variables, sides = np.nonzero(doubtful)
        if not len(variables):
            return True
        order = rng.permutation(len(variables))
        if together:
            order = order[np.isfinite(room[variables[order], sides[order]])]
        order = order[
            np.unique((variables if together else component[variables])[order], return_index=True)[
                1
            ]
        ]
        variables, sides = variables[order], sides[order]
        cost = np.zeros(len(feasible))
        cost[variables] = (1 - 2 * sides) * rng.uniform(0.5, 1, len(sides))
        # The box keeps the program bounded; a variable that runs to it has no bound.
        box = np.clip(room, -1e9, 1e9)
        solved = linprog(cost, A_eq=matrix, b_eq=np.zeros(matrix.shape[0]), bounds=box)
        if solved.status:
            return False
        reached = doubtful & (np.abs(box - solved.x[:, None]) <= 1e-8)
        doubtful &= ~reached
        if not together:
            for variable, side in zip(variables, sides, strict=True):
                if abs(solved.x[variable]) < 1e7 and not reached[variable, side]:
                    bounds[side][variable] = feasible[variable] + unit * solved.x[variable]
            doubtful[variables, sides] = False
        together = together and reached.sum() > 2 * (component.max() + 1)
    return not doubtful.any()
