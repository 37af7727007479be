"""Linear programs over the totals: the sharp bounds of each variable. All have a limit of work."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mtc.core.ranges import Bounds
from mtc.methods.reconciliation.plan import Plan

Array = np.ndarray
BATCH = 300  # variables a linear program: below this the solver's set-up outweighs its work
MOST_VARIABLES = 100_000  # of one program; unlike a time limit, it is the same on every machine
STEPS_A_VARIABLE = 5  # of the simplex method
PROGRAM_WORK = 3e6  # variables times linear programs, for the sharp bounds of one block
TIER = 1e5  # the widest range over the narrowest, among those that one program settles
SOLVER_ERROR = 1e-6  # in the units of a program
BOX = 1e9  # units: it keeps a program bounded, and a variable that runs to it has no bound


def batches(plan: Plan, chosen: Array) -> Iterator[tuple[Array, Array, sparse.csr_array]]:
    """The `chosen` variables in batches of whole components, with their totals and their A."""
    sizes = np.diff(plan.variable_starts)
    component = np.repeat(np.arange(len(sizes)), sizes)
    places = np.flatnonzero(chosen[plan.variables] & (component > 0))
    counts = np.bincount(component[places], minlength=len(sizes))
    batch = ((np.cumsum(counts) - counts) // BATCH)[component[places]]
    for own in np.split(places, np.flatnonzero(np.diff(batch)) + 1) if len(places) else ():
        layer, column = np.nonzero(plan.slots[:, own])
        slots = plan.total_starts[component[own[column]]] + plan.slots[layer, own[column]]
        totals, row = np.unique(plan.totals[slots], return_inverse=True)
        entries = plan.weights[layer, own[column]] if plan.weights.size else np.ones(len(row))
        matrix = sparse.csr_array((entries, (row, column)), shape=(len(totals), len(own)))
        yield plan.variables[own], totals, matrix


def sharpen(
    plan: Plan, centre: Array, misses: Array, bounds: Bounds, errors: Array, whole: bool
) -> bool:
    """Narrow `bounds` in place to the least and greatest x under which A (x - centre) = misses.

    `errors` are those of each variable's own figures. Returns whether the work was enough.
    """
    loose, sharp = bounds.low < bounds.high, True
    budget = math.ceil(PROGRAM_WORK / max(loose.sum(), 1))
    for own, totals, matrix in batches(plan, loose):
        if len(own) > MOST_VARIABLES:
            sharp = False
            continue
        ends = bounds.at(own)
        sharp &= _in_tiers(matrix, centre[own], misses[totals], ends, errors[own], whole, budget)
        bounds.low[own], bounds.high[own] = ends
    return sharp


def _in_tiers(
    matrix: sparse.csr_array, centre: Array, misses: Array, bounds: Bounds, errors: Array,
    whole: bool, budget: int,
) -> bool:  # fmt: skip
    """Narrow one batch's `bounds` in place, and return whether the work was enough.

    The solver's error is a share of its unit, so small ranges get programs in smaller units.
    """
    low, high = bounds
    sizes = np.where(high - low < np.inf, high - low, np.abs(centre))
    unit, sharp = max(sizes.max(), 1e-300) / TIER, True
    unit = 10.0 ** np.ceil(np.log10(max(unit, 1) if whole else unit))
    wanted = np.ones(len(centre), bool)
    while wanted.any():
        room = np.column_stack([low - centre, high - centre]) / unit
        doubtful = (
            wanted[:, None] & (np.abs(room) > SOLVER_ERROR) | (room[:, :1] > 0) | (room[:, 1:] < 0)
        )
        found, done = _extremes(matrix, misses / unit, room, doubtful, budget)
        sharp &= done
        error = SOLVER_ERROR * unit
        for side, (end, outward) in enumerate(((low, -1), (high, 1))):
            moved = found[:, side] != room[:, side]
            new = centre[moved] + unit * found[moved, side]
            tidy = np.round(new, int(-np.log10(error)) - 2)
            is_tidy = (np.abs(tidy - new) <= error) & (unit <= 1 if whole else True)
            end[moved] = np.where(is_tidy, tidy + 0.0, new + outward * error)
        pinned = high - low <= np.maximum(errors, 1e-12 * np.abs(centre))
        low[pinned] = high[pinned] = (low[pinned] + high[pinned]) / 2
        wanted = (high - low < unit) & ~pinned & (unit > (1 if whole else 1e-300))
        unit = max(unit / TIER, 1) if whole else unit / TIER
    return sharp


def _extremes(
    matrix: sparse.csr_array, misses: Array, room: Array, doubtful: Array, budget: int
) -> tuple[Array, bool]:
    """Each variable's least and greatest move, and whether all the `doubtful` ones were settled.

    `room` and `doubtful` are variables x (low, high). A program that pushes many variables at once
    shows most bounds to be reached already, so few need a program of their own.
    """
    from scipy.optimize import linprog
    from scipy.sparse.csgraph import connected_components

    links = sparse.block_array([[None, matrix.T], [matrix, None]])
    component = connected_components(links, directed=False)[1][: len(room)]
    rng, together = np.random.default_rng(0), True
    found, box = room.copy(), np.clip(room, -BOX, BOX)
    options = {"maxiter": STEPS_A_VARIABLE * len(room) + 100}
    for _ in range(budget):
        variables, sides = np.nonzero(doubtful)
        if not len(variables):
            break
        order = rng.permutation(len(variables))
        if together:
            order = order[np.abs(room[variables[order], sides[order]]) < BOX]
        groups = (variables if together else component[variables])[order]
        order = order[np.unique(groups, return_index=True)[1]]
        variables, sides = variables[order], sides[order]
        cost = np.zeros(len(room))
        cost[variables] = (1 - 2 * sides) * rng.uniform(0.5, 1, len(sides))
        solved = linprog(cost, A_eq=matrix, b_eq=misses, bounds=box, options=options)
        if solved.status:
            return found, False
        reached = doubtful & (np.abs(box - solved.x[:, None]) <= SOLVER_ERROR / 100)
        doubtful = doubtful & ~reached
        if not together:
            own = (np.abs(solved.x[variables]) < BOX / 100) & ~reached[variables, sides]
            found[variables[own], sides[own]] = solved.x[variables[own]]
            doubtful[variables, sides] = False
        together = together and reached.sum() > 2 * (component.max() + 1)
    return found, not doubtful.any()
