"""Groups of an ordered mode as consecutive runs of steps, by dynamic programming."""

import numpy as np

from mtc.methods.maps.equations import Equations, misfit

Array = np.ndarray
MOST_STATES = 5e7


def _costs(equations: Equations, longest: int, mean: bool) -> Array:
    """[group, length, end]: the squared error of the group as that run of steps."""
    steps = len(equations.fine)
    running = np.vstack(
        [np.zeros(equations.fine.shape[1]), np.cumsum(equations.fine, 0, np.float64)]
    )
    overlap = equations.coarse @ running.T
    norms = (equations.coarse**2).sum(1)[:, None]
    costs = np.full((len(overlap), longest + 1, steps + 1), np.inf)
    for length in range(1, longest + 1):
        sums, share = running[length:] - running[:-length], 1 / length if mean else 1
        crossed = overlap[:, length:] - overlap[:, :-length]
        costs[:, length, length:] = (
            norms - 2 * share * crossed + share**2 * np.einsum("te,te->t", sums, sums)
        )
    # Among runs that fit equally well, as across empty steps, prefer those of even length.
    uneven = (np.arange(longest + 1) - steps / len(overlap)) ** 2
    return costs + 1e-12 * norms.mean() * uneven[:, None]


def _segment(costs: Array, order: Array) -> Array:
    """Runs in this order of groups. Steps before the first and after the last are in none."""
    ends = np.arange(costs.shape[2])
    starts = np.maximum(ends - np.arange(costs.shape[1])[:, None], 0)
    best, lengths = np.zeros(len(ends)), []
    for group in order:
        totals = best[starts] + costs[group]
        best = totals.min(0)
        lengths.append(totals.argmin(0))
    groups, end = np.full(len(ends) - 1, -1), int(best.argmin())
    for group, length in zip(order[::-1], lengths[::-1], strict=True):
        groups[end - length[end] : end] = group
        end -= length[end]
    return groups


def find_runs(equations: Equations, mean: bool) -> tuple[Array, Array] | None:
    """Each step's group and confidence, or None if there is no such division to look for."""
    steps, count = len(equations.fine), len(equations.coarse)
    longest = min(steps - count + 1, 3 * steps // count + 2)
    if longest < 1 or count * longest * steps > MOST_STATES:
        return None
    costs = _costs(equations, longest, mean)
    # The groups' labels need not sort in time, so also try the order in which each fits best.
    orders = np.arange(count), np.argsort(costs.min(1).argmin(1), kind="stable")
    groups = min(
        (_segment(costs, order) for order in orders), key=lambda g: misfit(equations, g, mean)
    )
    return groups, _confidence(equations, costs, groups, misfit(equations, groups, mean))


def _confidence(equations: Equations, costs: Array, groups: Array, noise: float) -> Array:
    """A step's chance of lying on its side of each nearby boundary, the others held fixed."""
    confidence = np.ones(len(groups))
    edges = np.flatnonzero(np.diff(groups, prepend=-2, append=-2))
    for first, edge, stop in zip(edges, edges[1:], edges[2:], strict=False):
        left, right, longest = groups[first], groups[edge], costs.shape[1] - 1
        if min(left, right) >= 0:
            cuts = np.arange(max(first + 1, stop - longest), min(stop, first + longest + 1))
            cost = costs[left, cuts - first, cuts] + costs[right, stop - cuts, stop]
            # Errors of neighbouring equations go together, so count at most 20 as independent.
            variance = max(noise, 1e-12) * max(equations.fine.shape[1] / 20, 1)
            chance = np.exp((cost.min() - cost) / (2 * variance))
            steps = np.arange(first, stop)
            on_left = (cuts > steps[:, None]) @ chance / chance.sum()
            confidence[first:stop] *= np.where(steps < edge, on_left, 1 - on_left)
    return confidence.clip(0, 1)
