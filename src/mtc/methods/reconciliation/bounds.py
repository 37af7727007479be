"""What the inputs prove about each hidden cell.

Bounds are passed back and forth between cells and totals (the shuttle algorithm of Buzzigoli and
Giusti, 1999). They always hold, but can be wider than the truth allows. `programs` gives the sharp
ones.
"""

from collections.abc import Iterator

import numpy as np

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
                if high[each] - low[each] <= error < width:
                    high[each] = low[each]
                moved |= high[each] - low[each] < (1 - NOTICEABLE) * width
        if not moved:
            break
    return True


@compiled
def narrow(low: Array, high: Array, plan: Plan, wanted: Array, noise: Array) -> None:
    """Narrow bounds in place, but for components in conflict. `noise` is each total's rounding."""
    for index in range(1, len(plan.variable_starts) - 1):
        variables, totals, matrix = component_of(plan, index)
        least, most = gather(low, variables), gather(high, variables)
        if _shuttle(least, most, matrix, gather(wanted, totals), gather(noise, totals)):
            for each in range(len(variables)):
                low[variables[each]], high[variables[each]] = least[each], most[each]


@compiled
def correct(values: Array, loose: Array, plan: Plan, wanted: Array) -> None:
    """Change the `loose` ones of `values`, in place and by least squares, until A x = `wanted`."""
    for index in range(1, len(plan.variable_starts) - 1):
        variables, totals, matrix = component_of(plan, index)
        own, give = gather(values, variables), gather(loose, variables)
        gap, damping, moves = np.empty(len(totals)), np.empty(len(totals)), np.empty(len(own))
        damping[:] = 1e-12
        squares = matrix[0], matrix[1] * matrix[1]
        reach = np.empty(len(totals))
        add_up(squares, give, reach)
        add_up(matrix, own, gap)
        for slot in range(1, len(gap)):
            gap[slot] = wanted[totals[slot]] - gap[slot] if reach[slot] > 0 else 0.0
        hand_down(matrix, multipliers(matrix, give, gap, damping, 1e-11), moves)
        for each in range(len(own)):
            values[variables[each]] = own[each] + give[each] * moves[each]


def null_vectors(plan: Plan, bounds: Bounds, n_totals: int) -> Iterator[Array]:
    """Random changes that no total can see. What none of them changes, the totals fix."""
    loose, rng = 1.0 * (bounds.low < bounds.high), np.random.default_rng(0)
    while True:
        correct(change := rng.standard_normal(len(loose)) * loose, loose, plan, np.zeros(n_totals))
        yield change
