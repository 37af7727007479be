"""Linear equations that an unknown map must satisfy: coarse = P @ fine.

Two views of one tensor agree once both are summed to a resolution that they share.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mtc.core.problem import Problem
from mtc.core.views import Aggregation, View

Array = np.ndarray
MOST_EQUATIONS = 5000


class Equations(NamedTuple):
    fine: Array  # labels x equations
    coarse: Array  # groups x equations
    noise: float  # the variance of an equation, to judge by how far the two sides' sums differ
    complete: bool  # no blank had to be filled in


def _filled(view: View) -> Array:
    """A blank takes a product of its fibers' means. A wholly blank fiber counts as average."""
    values, blank = view.totals, np.isnan(view.totals)
    if not blank.any():
        return values
    filled = np.where(blank, 0, values)
    guess = np.full_like(filled, filled.sum() / max(np.count_nonzero(~blank), 1))
    for axis in [*range(values.ndim)] * 2:
        found, expected = filled.sum(axis, keepdims=True), (guess * ~blank).sum(axis, keepdims=True)
        guess *= np.divide(found, expected, out=np.ones_like(found), where=expected != 0)
    return np.where(blank, guess, values)


def _sum_to(values: Array, own: Aggregation | None, other: Aggregation | None, axis: int) -> Array:
    """One view's values at the resolution that it shares with another along `axis`."""
    if (own and own.name) == (other and other.name):
        return values
    if own is None and other is not None and other.known:
        return other.sum(values, axis)
    if other is None and own is not None and own.known:
        return values
    return values.sum(axis, np.float64, keepdims=True)


def _sides(view: View, other: View, mode: int, fill: bool) -> list[Array]:
    sides = []
    for first, second in ((other, view), (view, other)):
        values = _filled(first) if fill else first.totals
        for axis in range(values.ndim):
            if axis != mode:
                values = _sum_to(values, first.aggregation(axis), second.aggregation(axis), axis)
        sides.append(np.moveaxis(values, mode, 0).reshape(values.shape[mode], -1))
    return sides


def _pair(view: View, other: View, mode: int) -> Equations:
    """Without the equations that blanks touch, unless that would leave too few."""
    fine, coarse = _sides(view, other, mode, fill=False)
    whole = ~np.isnan(fine.sum(0) + coarse.sum(0))
    if whole.mean() >= 0.25:
        return normalised(fine, np.where(whole, coarse, 0), True)  # an emptied equation is dropped
    fine, coarse = _sides(view, other, mode, fill=True)
    return normalised(fine, coarse, False)


def normalised(fine: Array, coarse: Array, complete: bool) -> Equations:
    """Without the empty equations, and the others of like size."""
    sizes = np.sqrt(np.einsum("ge,ge->e", coarse, coarse, dtype=np.float64))
    kept = np.flatnonzero(sizes)
    gaps = (fine.sum(0, np.float64) - coarse.sum(0, np.float64))[kept] / sizes[kept]
    noise = float(gaps @ gaps) / max(len(kept), 1) / len(coarse)
    scale = 1 / sizes[kept]
    return Equations(
        fine.take(kept, 1) * scale.astype(fine.dtype), coarse[:, kept] * scale, noise, complete
    )


def between_views(problem: Problem, unknown: Aggregation) -> list[tuple[View, Equations]]:
    """For each view with the grouping, against each that has the mode in full. Best first."""

    def in_sums(view: View) -> bool:
        return not view.mean or all(a.known or a is unknown for a in view.aggregations)

    found = [
        (view, _pair(view, other, unknown.mode))
        for view in problem.views
        for other in problem.views
        if (own := view.aggregation(unknown.mode)) is not None and own.name == unknown.name
        if other.aggregation(unknown.mode) is None and in_sums(view) and in_sums(other)
    ]
    usable = [(view, each) for view, each in found if each.coarse.size]
    return sorted(usable, key=lambda pair: (not pair[1].complete, -pair[1].coarse.size))


def sketched(equations: Equations, rng: np.random.Generator) -> Equations:
    """With surplus equations added together under random signs, so that none is lost."""
    labels, count = equations.fine.shape
    wanted = min(int(1.2 * labels) + (200 if equations.noise < 1e-10 else 1000), MOST_EQUATIONS)
    if count <= wanted:
        return equations._replace(fine=equations.fine.astype(np.float64))
    signs = rng.choice([-1.0, 1.0], count) * np.sqrt(wanted / count)
    mixer = sparse.csc_array((signs, (np.arange(count), rng.permutation(count) % wanted)))
    pieces = np.array_split(equations.fine, labels // 64 + 1)
    fine = np.vstack([piece @ mixer for piece in pieces])
    return equations._replace(fine=fine, coarse=equations.coarse @ mixer)


def misfit(equations: Equations, groups: Array, mean: bool = False) -> float:
    """The mean squared error of the equations under a map."""
    grouping = Aggregation("", 0, np.arange(len(equations.coarse)), groups)
    sums = grouping.sum(equations.fine, 0) / (np.maximum(grouping.sizes, 1)[:, None] if mean else 1)
    return float(np.mean((sums - equations.coarse) ** 2))
