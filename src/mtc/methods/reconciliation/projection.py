"""Moving estimates as little as will meet the totals, and keeping each within its range.

This is calibration (Deville and Särndal, JASA 87, 1992). Each total has a multiplier, and a
variable x in [l, h] feels the sum θ of the multipliers of its totals:

    dx/dθ = c g(x),    g(x) = 1 / (1/(x - l) + 1/(h - x)),    or 1 where both ends are open.

That is a logistic curve between two ends and an exponential one beside a single end. With l = 0,
no h and c = 1 it is raking, which proportional fitting solves. Anything else takes damped
Gauss-Newton steps. Where totals contradict each other, those end at the compromise that
minimises the sum of miss² / total.
"""

import math
from typing import NamedTuple

import numpy as np

from mtc.methods.reconciliation.elimination import MOST_ITERATIONS
from mtc.methods.reconciliation.plan import (
    DAMPING,
    Component,
    Plan,
    add_up,
    component_of,
    gather,
    hand_down,
    multipliers,
)
from mtc.runtime.compiling import compiled
from mtc.runtime.threads import checkpoint, parallel_map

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
def _fit_in_proportion(values: Array, slots: Array, targets: Targets, sweeps: int) -> float:
    miss, sums = np.inf, np.empty(len(targets.wanted))
    for _ in range(sweeps):
        before, miss = miss, _sweep(values, slots, targets, sums)
        if miss <= 1 or miss > 0.9 * before:
            break
    return miss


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
    """The value after a `push` along the link.

    Beyond a push of one, a tangent stands for exp, so that no step is wild.
    """
    factor = np.exp(push) if abs(push) < 1 else math.e * push if push > 0 else -1 / (math.e * push)
    below, above = (value - low) * factor, high - value
    if above == np.inf:
        return value + push if below == np.inf else low + max(below, 1e-200)
    if below == np.inf:
        return high - above / factor
    return min(low + (high - low) * below / (below + above + 1e-300), high)


@compiled
def _damping(targets: Targets) -> Array:
    least = 1.0  # what a huge total leaves may be tiny, and must not drown in the damping
    for slot in range(1, len(targets.wanted)):
        left = abs(targets.wanted[slot])
        if left > targets.allowed[slot]:
            least = min(least, left / targets.sizes[slot])
    damping = np.empty(len(targets.wanted))
    for slot in range(len(damping)):
        damping[slot] = DAMPING * max(least, 1e-4) * targets.sizes[slot]
    return damping


@compiled
def _give(values: Array, link: tuple) -> Array:
    """dx/dθ = c g(x): how far each variable moves for a unit of its multipliers."""
    low, high, scale = link
    give = np.empty(len(values))
    for each in range(len(values)):
        steepness = 1 / (values[each] - low[each]) + 1 / (high[each] - values[each])
        give[each] = scale[each] / (steepness or 1.0)
    return give


@compiled
def _advance(
    values: Array, link: tuple, matrix: tuple, targets: Targets, gap: Array, give: Array,
    amounts: Array, before: float,
) -> tuple:  # fmt: skip
    """Follow the multipliers' `amounts` as far as helps. The new misfit, and whether to go on."""
    low, high, scale = link
    push, trial = np.empty(len(values)), np.empty(len(values))
    hand_down(matrix, amounts, push)
    squares, worst, step = before, np.inf, 1.0
    while not squares < before:
        if step < 1e-9:
            squares, worst = _misfit(values, matrix, targets, gap)
            return squares, worst, False
        for each in range(len(values)):
            trial[each] = values[each]
            if give[each] > 0:
                move = step * scale[each] * push[each]
                trial[each] = _moved(values[each], low[each], high[each], move)
        squares, worst = _misfit(trial, matrix, targets, gap)
        step /= 4
    for each in range(len(values)):
        values[each] = trial[each]
    return squares, worst, squares <= 0.999 * before or step <= 0.1


@compiled
def _newton(values: Array, link: tuple, matrix: tuple, targets: Targets) -> tuple:
    gap, damping = np.empty(len(targets.wanted)), _damping(targets)
    squares, worst = _misfit(values, matrix, targets, gap)
    going = True
    for _ in range(MOST_STEPS):
        if worst <= 1 or not going:
            break
        give = _give(values, link)
        amounts = multipliers(matrix, give, gap, damping, STEP_ACCURACY, np.int64(MOST_ITERATIONS))[
            0
        ]
        squares, worst, going = _advance(values, link, matrix, targets, gap, give, amounts, squares)
    return squares, worst


def _newton_on_large(values: Array, link: tuple, component: Component, targets: Targets) -> tuple:
    """`_newton`, by elimination, and with a chance to be interrupted at each step."""
    matrix, gap, damping = component.matrix, np.empty(len(targets.wanted)), _damping(targets)
    squares, worst = _misfit(values, matrix, targets, gap)
    going = True
    for _ in range(MOST_STEPS):
        if worst <= 1 or not going:
            break
        give = _give(values, link)
        amounts = component.multipliers(give, gap, damping, STEP_ACCURACY)
        squares, worst, going = _advance(values, link, matrix, targets, gap, give, amounts, squares)
    return squares, worst


@compiled
def _further_inside(values: Array, link: tuple) -> Array:
    """A second start, since a variable may be stuck at an end."""
    low, high, scale = link
    inside, typical = values.copy(), 0.0
    for value in values:
        typical += abs(value) / len(values)
    for each in range(len(values)):
        if scale[each] > 0:
            margin = min(1e-3 * typical, 0.05 * (high[each] - low[each]))
            inside[each] = min(max(values[each], low[each] + margin), high[each] - margin)
    return inside


@compiled
def _project_small(
    values: Array, link: tuple, plan: Plan, targets: Targets, sweeps: int, finish: bool,
    is_large: Array,
) -> Array:  # fmt: skip
    met = np.ones(len(values), np.bool_)
    for index in range(len(is_large)):
        if is_large[index] or plan.total_starts[index + 1] - plan.total_starts[index] == 1:
            continue
        variables, totals, matrix = component_of(plan, index)
        goal = Targets(
            gather(targets.wanted, totals),
            gather(targets.sizes, totals),
            gather(targets.allowed, totals),
        )
        ends = gather(link[0], variables), gather(link[1], variables), gather(link[2], variables)
        own = gather(values, variables)
        miss = _fit_in_proportion(own, matrix[0], goal, sweeps)
        if finish and miss > 1:
            squares, miss = _newton(own, ends, matrix, goal)
            if miss > NEARLY_MET:
                inside = _further_inside(own, ends)
                again, miss_again = _newton(inside, ends, matrix, goal)
                if again < 0.5 * squares:
                    own, miss = inside, miss_again
        for each in range(len(own)):
            values[variables[each]], met[variables[each]] = own[each], miss <= NEARLY_MET
    return met


def project_large(
    component: Component, values: Array, link: tuple, targets: Targets, sweeps: int, finish: bool
) -> tuple[Array, bool]:
    """One component's variables moved, and whether they meet its totals.

    The other arguments hold only that component's part.
    """
    checkpoint()
    values = values.copy()
    miss = _fit_in_proportion(values, component.matrix[0], targets, sweeps)
    if finish and miss > 1:
        squares, miss = _newton_on_large(values, link, component, targets)
        if miss > NEARLY_MET:
            inside = _further_inside(values, link)
            again, miss_again = _newton_on_large(inside, link, component, targets)
            if again < 0.5 * squares:
                values, miss = inside, miss_again
    return values, miss <= NEARLY_MET


def project(
    values: Array, link: tuple, plan: Plan, targets: Targets, sweeps: int, finish: bool
) -> Array:
    """Move `values` in place: by `sweeps` of proportional fitting, then if `finish` by Newton.

    `link` has each variable's l, h and c. Returns whether each one's totals were all met.
    """
    checkpoint()
    met = _project_small(values, link, plan, targets, sweeps, bool(finish), plan.is_large)

    def move(each: Component) -> None:
        ends = tuple(end[each.variables] for end in link)
        goal = Targets._make(of_all[each.totals] for of_all in targets)
        moved = project_large(each, values[each.variables], ends, goal, sweeps, finish)
        values[each.variables], met[each.variables] = moved

    parallel_map(move, plan.large)
    return met
