"""`mtc-exact`: the paper's coupled model, with each row's masked normal equations solved exactly.

A total is weighted by one over the summed variance of its cells. The ridge and the smoothness are
Gaussian priors on a factor's rows and on their differences, re-estimated from the factor at every
sweep, so they have no units and fade as the fit becomes exact.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mtc.core.problem import Problem
from mtc.core.shards import ShardedProblem
from mtc.methods.contract import Callback, Fit, Options
from mtc.methods.cp.iteration import iterate
from mtc.methods.cp.rows import Coupling, solve_rows, unpack
from mtc.methods.cp.starts import start
from mtc.methods.cp.system import Factors, System

POWER = 0.3  # a cell's variance grows as its size to this power
RIDGE = 6.0  # real residuals are correlated, so the data count for less than they claim
VAGUENESS = 0.5  # imagined rows a component that keep an estimated covariance from collapsing
RAMP = 30  # sweeps over which the priors reach full strength: a poor start looks like noise


def row_sizes(system: System, aspect: int) -> np.ndarray:
    """Each row's typical magnitude, relative to its aspect's, by every table that has the row."""
    each = system.aspects[aspect]
    found = expected = np.zeros(each.size)
    if not each.ordered:
        for term in system.terms_with(aspect):
            cells, _, mass = system.slabs[term][each.mode].T
            found, expected = found + mass, expected + cells * mass.sum() / max(cells.sum(), 1)
    # A row that is barely seen counts as average; an empty one, as small.
    unseen = 2 * system.level + 0.01 * expected
    return (found + unseen) / (expected + unseen)


def _scales(system: System, sizes: Factors, power: float) -> Factors:
    """One over the noise of each row, if a cell's variance is its size to the `power`."""
    variances = [size**power for size in sizes[: system.n_modes]]
    for each, size in zip(system.aspects[system.n_modes :], sizes[system.n_modes :], strict=True):
        fine = variances[each.mode]
        if each.matrix is not None:
            variances.append(np.maximum(each.matrix @ fine, fine.min()))
        elif each.mean:
            variances.append(np.full(each.size, fine.sum() / len(fine) ** 2 * each.size))
        else:
            variances.append(size**power * fine.sum() / (size**power).sum())
    return [variance**-0.5 for variance in variances]


def _precision(deviations: np.ndarray, doubt: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The inverse covariance of `deviations`, widened where there are few rows to tell it."""
    count, rank = deviations.shape
    squares = (rows**2).mean(0)
    vague = np.diag(squares + 1e-9 * squares.mean() + 1e-100)
    imagined = VAGUENESS * rank
    return (count + imagined) * np.linalg.inv(deviations.T @ deviations + doubt + imagined * vague)


class _Sweeper:
    def __init__(self, system: System, options: Options, power: float) -> None:
        sizes = [row_sizes(system, aspect) for aspect in range(len(system.aspects))]
        self.scales = _scales(system, sizes, power)
        self.system, self.options = system.scaled(self.scales), options
        self.sizes = [size * scale for size, scale in zip(sizes, self.scales, strict=True)]
        self.partitions = system.partitions
        self.grams: dict[int, np.ndarray] = {}
        self.doubt: dict[int, np.ndarray] = {}  # by aspect: the rows' summed covariances

    def equations(self, aspect: int, factors: Factors) -> tuple[np.ndarray, ...]:
        terms, ask = self.system.terms_with(aspect), self.system.ask
        grams = np.sum([ask("grams", term, aspect, factors) for term in terms], axis=0)
        target = np.sum([ask("mttkrp", term, aspect, factors) for term in terms], axis=0)
        return unpack(grams, target.shape[1]), target

    def column_sums(self, grouping: int, factors: Factors) -> Coupling:
        """Whatever an unknown map is, its mode's factor sums to what the grouping's does."""
        fine, coarse = (1 / self.scales[a] for a in (self.system.aspects[grouping].mode, grouping))
        gram = self.grams[grouping].mean(0) / (coarse @ coarse)
        wanted = coarse @ factors[grouping] @ gram
        return Coupling(sparse.csr_array(fine[None]), gram[None], wanted[None])

    def update(self, aspect: int, factors: Factors, noise: float) -> np.ndarray:
        grams, target = self.equations(aspect, factors)
        couplings = [
            Coupling(matrix, *self.equations(follower, factors))
            for follower, matrix in self.system.followers(aspect).items()
        ]
        couplings += [
            self.column_sums(a, factors)
            for a in self.partitions
            if self.system.aspects[a].mode == aspect
        ]
        self.grams[aspect] = grams
        size = self.sizes[aspect][:, None]
        rows, doubt = factors[aspect] / size, self.doubt.get(aspect, np.zeros(()))
        centre = rows.mean(0)
        pull = RIDGE * self.options.ridge * noise * _precision(rows - centre, doubt, rows)
        grams, target = grams + pull / size[:, None] ** 2, target + centre @ pull / size
        stiffness = None
        if aspect < self.system.n_modes and self.system.aspects[aspect].ordered and len(rows) > 2:
            rough = _precision(np.diff(rows, axis=0), 2 * doubt, 0.3 * rows)
            stiffness = self.options.smoothness * noise * rough
        factor, inverses = solve_rows(grams, target, factors[aspect], couplings, stiffness)
        self.doubt[aspect] = noise * np.einsum("irs,i->rs", inverses, size[:, 0] ** -2)
        return factor

    def sweep(self, factors: Factors, noise: float) -> Factors:
        system, factors = self.system, list(factors)
        for aspect in system.free:
            factors[aspect] = self.update(aspect, factors, noise)
            for follower, matrix in system.followers(aspect).items():
                factors[follower] = matrix @ factors[aspect]
        multipliers = system.balance(factors)
        for aspect, doubt in self.doubt.items():
            doubt *= np.outer(multipliers[aspect], multipliers[aspect])
        return [factor * by for factor, by in zip(factors, multipliers, strict=True)]


def _least_noise(system: System, factors: Factors) -> float:
    """A model with about as many parameters as data fits them exactly, which proves nothing."""
    count = max(system.counts.sum(), 1)
    excess = np.clip(sum(factors[aspect].size for aspect in system.free) / count - 0.4, 0, 1)
    if not excess:
        return 0.0
    return float(0.03 * excess * system.squared_errors([0 * f for f in factors]).sum() / count)


def exact_als(
    system: System, factors: Factors, options: Options, power: float = POWER, ramp: int = RAMP
) -> Iterator[tuple[Factors, float]]:
    """`power` is how a cell's variance grows with its size: 0 for least squares, 1 for counts."""
    sweeper = _Sweeper(system, options, power)
    scales = [scale[:, None] for scale in sweeper.scales]
    factors = [factor * scale for factor, scale in zip(factors, scales, strict=True)]
    floor = _least_noise(sweeper.system, factors)
    for iteration in itertools.count():
        loss = float(sweeper.system.squared_errors(factors).sum())
        yield [factor / scale for factor, scale in zip(factors, scales, strict=True)], loss
        strength = 0.03 ** (1 - iteration / ramp) if iteration < ramp else 1.0
        noise = loss / max(system.counts.sum(), 1)
        if not system.all_zero:
            factors = sweeper.sweep(factors, max(strength * noise, floor))


def mtc_exact(problem: Problem | ShardedProblem, options: Options, callback: Callback) -> Fit:
    system = System.of(problem)
    sweeps = exact_als(system, start(problem, system, options, exact_als), options)
    return iterate(sweeps, system.model, options, callback)
