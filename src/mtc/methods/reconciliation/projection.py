"""Moving estimates as little as will meet the totals, and keeping each within its range.

This is calibration (Deville and Särndal, JASA 87, 1992). Each total has a multiplier, and a
variable x in [l, h] feels the sum θ of the multipliers of its totals:

    dx/dθ = c g(x),    g(x) = 1 / (1/(x - l) + 1/(h - x)),    or 1 where both ends are open.

That is a logistic curve between two ends and an exponential one beside a single end. With l = 0,
no h and c = 1 it is raking, which proportional fitting solves. Anything else takes damped
Gauss-Newton steps. Where totals contradict each other, those end at the compromise that
minimises the sum of miss² / total.
"""

from typing import NamedTuple

import numpy as np

from mtc.methods.reconciliation.plan import (
    DAMPING,
    Plan,
    add_up,
    component_of,
    gather,
    hand_down,
    multipliers,
)
from mtc.runtime.compiling import compiled

Array = np.ndarray
MOST_STEPS = 80  # a variable that the totals force to its end halves its distance at each
STEP_ACCURACY = 1e-4  # of a step's linear solve: the next step mends the rest
NEARLY_MET = 100.0  # allowances that rounding may cost before a component counts as in conflict


class Targets(NamedTuple):
    """For each total: its sum, what a miss is measured against, and the miss that is allowed."""

    wanted: Array
    sizes: Array
    allowed: Array


@compiled
def _sweep(values: Array, slots: Array, targets: Targets, sums: Array) -> float:
    """Proportional fitting to each view in turn. Returns their worst misses, in allowances."""
    misses = 0.0
    for layer in range(len(slots)):
        sums[:] = 0.0
        for each in range(len(values)):
            sums[slots[layer, each]] += values[each]
        worst, sums[0] = 0.0, 1.0
        for slot in range(1, len(sums)):
            worst = max(worst, abs(targets.wanted[slot] - sums[slot]) / targets.allowed[slot])
            if sums[slot] > 0:
                sums[slot] = max(targets.wanted[slot] / sums[slot], 1e-100)
        for each in range(len(values)):
            values[each] *= sums[slots[layer, each]]
        misses += worst
    return misses


@compiled
def _misfit(values: Array, matrix: tuple, targets: Targets, gap: Array) -> tuple:
    """The weighted squared misses, and the worst in allowances. The misses go to `gap`."""
    add_up(matrix, values, gap)
    squares = worst = 0.0
    for slot in range(1, len(gap)):
        gap[slot] = targets.wanted[slot] - gap[slot]
        squares += gap[slot] ** 2 / targets.sizes[slot]
        worst = max(worst, abs(gap[slot]) / targets.allowed[slot])
    return squares, worst


@compiled
def _moved(value: float, low: float, high: float, push: float) -> float:
    """Along the link. exp(asinh(push)) stands for exp(push): as good nearby, and never wild."""
    root = np.sqrt(1 + push * push)
    factor = root + push if push > 0 else 1 / (root - push)
    below, above = (value - low) * factor, high - value
    if above == np.inf:
        return value + push if below == np.inf else low + max(below, 1e-200)
    if below == np.inf:
        return high - above / factor
    return min(low + (high - low) * below / (below + above + 1e-300), high)


@compiled
def _newton(values: Array, link: tuple, matrix: tuple, targets: Targets) -> tuple:
    low, high, scale = link
    gap, damping = np.empty(len(targets.wanted)), np.empty(len(targets.wanted))
    give, push, trial = np.empty(len(values)), np.empty(len(values)), np.empty(len(values))
    least = 1.0  # what a huge total leaves may be tiny, and must not drown in the damping
    for slot in range(1, len(gap)):
        left = abs(targets.wanted[slot])
        if left > targets.allowed[slot]:
            least = min(least, left / targets.sizes[slot])
    for slot in range(len(gap)):
        damping[slot] = DAMPING * max(least, 1e-4) * targets.sizes[slot]
    squares, worst = _misfit(values, matrix, targets, gap)
    for _ in range(MOST_STEPS):
        if worst <= 1:
            break
        for each in range(len(values)):
            steepness = 1 / (values[each] - low[each]) + 1 / (high[each] - values[each])
            give[each] = scale[each] / (steepness or 1.0)
        hand_down(matrix, multipliers(matrix, give, gap, damping, STEP_ACCURACY), push)
        before, step = squares, 1.0
        while not squares < before:
            if step < 1e-9:
                return _misfit(values, matrix, targets, gap)
            for each in range(len(values)):
                trial[each] = values[each]
                if give[each] > 0:
                    move = step * scale[each] * push[each]
                    trial[each] = _moved(values[each], low[each], high[each], move)
            squares, worst = _misfit(trial, matrix, targets, gap)
            step /= 4
        for each in range(len(values)):
            values[each] = trial[each]
        if squares > 0.999 * before and step > 0.1:
            break
    return squares, worst


@compiled
def _finish(values: Array, link: tuple, matrix: tuple, targets: Targets) -> float:
    """Gauss-Newton, and again from further inside if a variable may be stuck at an end."""
    low, high, scale = link
    squares, worst = _newton(values, link, matrix, targets)
    if worst > NEARLY_MET:
        inside, typical = values.copy(), 0.0
        for value in values:
            typical += abs(value) / len(values)
        for each in range(len(values)):
            if scale[each] > 0:
                margin = min(1e-3 * typical, 0.05 * (high[each] - low[each]))
                inside[each] = min(max(values[each], low[each] + margin), high[each] - margin)
        again, worst_again = _newton(inside, link, matrix, targets)
        if again < 0.5 * squares:
            for each in range(len(values)):
                values[each] = inside[each]
            return worst_again
    return worst


@compiled
def project(
    values: Array, link: tuple, plan: Plan, targets: Targets, sweeps: int, finish: bool
) -> Array:
    """Move `values` in place: by `sweeps` of proportional fitting, then if `finish` by Newton.

    `link` has each variable's l, h and c. Returns whether each one's totals were all met.
    """
    met = np.ones(len(values), np.bool_)
    for index in range(len(plan.variable_starts) - 1):
        variables, totals, matrix = component_of(plan, index)
        if len(totals) == 1:
            continue
        own, sums = gather(values, variables), np.empty(len(totals))
        goal = Targets(
            gather(targets.wanted, totals),
            gather(targets.sizes, totals),
            gather(targets.allowed, totals),
        )
        miss = np.inf
        for _ in range(sweeps):
            before, miss = miss, _sweep(own, matrix[0], goal, sums)
            if miss <= 1 or miss > 0.9 * before:
                break
        if finish and miss > 1:
            ends = gather(link[0], variables), gather(link[1], variables)
            miss = _finish(own, (ends[0], ends[1], gather(link[2], variables)), matrix, goal)
        for each in range(len(own)):
            values[variables[each]], met[variables[each]] = own[each], miss <= NEARLY_MET
    return met
