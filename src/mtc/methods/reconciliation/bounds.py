"""What the inputs prove about each hidden cell.

Bounds are passed back and forth between cells and totals (the shuttle algorithm of Buzzigoli and
Giusti, 1999). They always hold, but can be wider than the truth allows. `programs` gives the sharp
ones.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from mtc.core.ranges import Bounds
from mtc.methods.reconciliation.elimination import MOST_ITERATIONS
from mtc.methods.reconciliation.plan import (
    Component,
    Plan,
    add_up,
    component_of,
    gather,
    hand_down,
    multipliers,
)
from mtc.runtime.compiling import compiled
from mtc.runtime.threads import parallel_map

Array = np.ndarray
MOST_ROUNDS = 40  # each carries a bound one total further
NOTICEABLE = 1e-3  # a bound that moves by less than this share of its range starts no new round
GRAIN = 20_000  # variables, whose components are worth a thread
DAMPING, ACCURACY = 1e-12, 1e-11  # of least squares, where totals may repeat each other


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
                width, endless = high[each] - low[each], low[each] == -np.inf
                if floor > low[each] + error:
                    low[each] = min(floor, high[each])
                if ceiling < high[each] - error:
                    high[each] = max(ceiling, low[each])
                if high[each] - low[each] <= error < width:
                    high[each] = low[each]
                moved |= high[each] - low[each] < (1 - NOTICEABLE) * width
                moved |= endless and low[each] > -np.inf
        if not moved:
            break
    return True


@compiled
def _narrow(
    low: Array, high: Array, plan: Plan, wanted: Array, noise: Array, first: int, stop: int
) -> None:
    for index in range(first, stop):
        variables, totals, matrix = component_of(plan, index)
        least, most = gather(low, variables), gather(high, variables)
        if _shuttle(least, most, matrix, gather(wanted, totals), gather(noise, totals)):
            for each in range(len(variables)):
                low[variables[each]], high[variables[each]] = least[each], most[each]


def narrow(low: Array, high: Array, plan: Plan, wanted: Array, noise: Array) -> None:
    """Narrow bounds in place, but for components in conflict. `noise` is each total's rounding."""
    starts = plan.variable_starts
    cuts = np.union1d(
        starts.searchsorted(np.arange(starts[1], starts[-1], GRAIN)), [len(starts) - 1]
    )
    runs = itertools.pairwise(cuts.clip(1).tolist())
    parallel_map(lambda run: _narrow(low, high, plan, wanted, noise, *run), runs)


@compiled
def _gaps(values: Array, give: Array, matrix: tuple, wanted: Array) -> Array:
    """b - A x for each total that has a variable which can move, and 0 for the others."""
    gap, reach = np.empty(len(wanted)), np.empty(len(wanted))
    add_up((matrix[0], matrix[1] * matrix[1]), give, reach)
    add_up(matrix, values, gap)
    for slot in range(1, len(gap)):
        gap[slot] = wanted[slot] - gap[slot] if reach[slot] > 0 else 0.0
    return gap


@compiled
def _correct_small(values: Array, loose: Array, plan: Plan, wanted: Array, is_large: Array) -> None:
    for index in range(1, len(is_large)):
        if is_large[index]:
            continue
        variables, totals, matrix = component_of(plan, index)
        own, give = gather(values, variables), gather(loose, variables)
        gap = _gaps(own, give, matrix, gather(wanted, totals))
        damping, moves = np.empty(len(totals)), np.empty(len(own))
        damping[:] = DAMPING
        amounts, _ = multipliers(matrix, give, gap, damping, ACCURACY, np.int64(MOST_ITERATIONS))
        hand_down(matrix, amounts, moves)
        for each in range(len(own)):
            values[variables[each]] = own[each] + give[each] * moves[each]


def correct(values: Array, loose: Array, plan: Plan, wanted: Array) -> None:
    """Change the `loose` ones of `values`, in place and by least squares, until A x = `wanted`."""
    _correct_small(values, loose, plan, wanted, plan.is_large)

    def correct_large(each: Component) -> None:
        own, give, moves = (
            values[each.variables],
            loose[each.variables],
            np.empty(len(each.variables)),
        )
        gap = _gaps(own, give, each.matrix, wanted[each.totals])
        amounts = each.multipliers(give, gap, np.full(len(gap), DAMPING), ACCURACY)
        hand_down(each.matrix, amounts, moves)
        values[each.variables] = own + give * moves

    parallel_map(correct_large, plan.large)


def null_vectors(plan: Plan, bounds: Bounds, n_totals: int) -> Iterator[Array]:
    """Random changes that no total can see. What none of them changes, the totals fix."""
    loose, rng = 1.0 * (bounds.low < bounds.high), np.random.default_rng(0)
    while True:
        correct(change := rng.standard_normal(len(loose)) * loose, loose, plan, np.zeros(n_totals))
        yield change
