"""`mtc-exact`: the paper's coupled model, with each row's masked normal equations solved exactly.

With cells and totals weighted to one variance s2 (`weighting`), row i of a factor solves

    (sum E[z z'] + s2 RIDGE L) u_i = sum x z + s2 RIDGE L m

The sums run over the known cells and totals x of that row, and z is the product of the other
factors' rows. N(m, 1/L) is a prior on the rows, and an ordered mode has another on the differences
of neighbours. Both are learnt from the factor at every sweep, so they have no units and fade as
the fit becomes exact. With the expectation E over the other factors' posterior (`posterior`), this
is variational Bayes, and shrinks the components that the data do not support.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mtc.core.problem import Problem
from mtc.core.shards import ShardedProblem
from mtc.methods.contract import Callback, Fit, Options
from mtc.methods.cp.als import interim_als
from mtc.methods.cp.iteration import iterate
from mtc.methods.cp.posterior import Posterior, precision
from mtc.methods.cp.rows import Coupling, Tie, solve_rows, unpack
from mtc.methods.cp.starts import start
from mtc.methods.cp.system import Factors, System
from mtc.methods.cp.terms import triangle
from mtc.methods.cp.weighting import row_scales, row_sizes

POWER = 0.3  # a cell's variance grows as its size to this power
RIDGE = 4.0  # real residuals are correlated, so the data count for less than they claim
STEP_SIZE = 0.3  # of a row: the difference between neighbours, until the data say otherwise
RAMP = 20  # sweeps over which the priors reach full strength: a poor start looks like noise
FIRST_STRENGTH = 0.3  # of the priors, where a ramp begins
PLAIN_SWEEPS = 3  # without momentum: the first steps only undo the start
MOST_MOMENTUM = 0.9  # of a factor's last step, carried into the next
SAFE_PARAMETERS = 0.4  # for each known value: with more, a close fit proves little
UNPROVEN_NOISE = 0.03  # of the mean square, for each parameter a value beyond those


class _Sweeper:
    def __init__(self, system: System, options: Options, power: float, rank: int) -> None:
        sizes = [row_sizes(system, aspect) for aspect in range(len(system.aspects))]
        self.scales = row_scales(system, sizes, power)
        self.system, self.options, self.rank = system.scaled(self.scales), options, rank
        self.sizes = [size * scale for size, scale in zip(sizes, self.scales, strict=True)]
        self.partitions = system.partitions
        self.posterior = Posterior(self.system, self.sizes, rank)
        self.ties = {  # by grouping
            follower: Tie(matrix)
            for mode in range(system.n_modes)
            for follower, matrix in self.system.followers(mode).items()
        }
        for grouping in self.partitions:
            unscaled = 1 / self.scales[system.aspects[grouping].mode]
            self.ties[grouping] = Tie(sparse.csr_array(unscaled[None]))
        self.mean_grams: dict[int, np.ndarray] = {}  # of the partitions, packed
        self.solved: dict[int, np.ndarray] = {}  # each factor before its momentum was added

    def equations(self, aspect: int, factors: Factors) -> tuple[np.ndarray, np.ndarray]:
        """Each row's packed sum of E[z z'], and its sum of x z."""
        terms, posterior = self.system.terms_with(aspect), self.posterior
        upper = triangle(self.rank)[:2]
        counts = np.array([posterior.counts[term, aspect] for term in terms])
        grams = counts.T @ np.array([posterior.inflation(t, aspect, factors)[upper] for t in terms])
        target = np.zeros_like(factors[aspect])
        for term in terms:
            self.system.ask("grams", term, aspect, factors, add_to=grams)
            self.system.ask("mttkrp", term, aspect, factors, add_to=target)
        return grams, target

    def couplings(self, aspect: int, factors: Factors) -> Iterator[Coupling]:
        for follower in self.system.followers(aspect):
            grams, target = self.equations(follower, factors)
            yield Coupling(self.ties[follower], unpack(grams, self.rank), target)
        # Whatever an unknown map is, its mode's factor sums to what the grouping's does.
        for grouping in self.partitions:
            if self.system.aspects[grouping].mode == aspect:
                coarse = 1 / self.scales[grouping]
                gram = unpack(self.mean_grams[grouping], self.rank) / (coarse @ coarse)
                yield Coupling(self.ties[grouping], gram, coarse @ factors[grouping] @ gram)

    def update(self, aspect: int, factors: Factors, noise: float) -> np.ndarray:
        grams, target = self.equations(aspect, factors)
        if aspect in self.partitions:
            self.mean_grams[aspect] = grams.mean(0, keepdims=True)
        by_row, by_component = self.posterior.noise(aspect, factors)
        by_component *= noise
        size, uncertainty = self.sizes[aspect], self.posterior.uncertainty[aspect]
        rows = factors[aspect] / size[:, None]
        centre = rows.mean(0)
        pull = RIDGE * self.options.ridge * by_component
        pull *= precision(rows - centre, uncertainty, rows)
        stiffness = None
        if aspect < self.system.n_modes and self.system.aspects[aspect].ordered and len(rows) > 2:
            stiffness = self.options.smoothness * by_component
            stiffness *= precision(np.diff(rows, axis=0), 2 * uncertainty, STEP_SIZE * rows)
        factor, inverses = solve_rows(
            unpack(grams, self.rank, (by_row / size**2, pull)),
            target + np.outer(by_row / size, centre @ pull),
            factors[aspect],
            list(self.couplings(aspect, factors)),
            stiffness,
        )
        self.posterior.learn(aspect, factor, (grams, target), inverses, (by_row, by_component))
        return factor

    def sweep(self, factors: Factors, noise: float, momentum: float) -> Factors:
        system, factors = self.system, list(factors)
        for aspect in system.free:
            solved = self.update(aspect, factors, noise)
            factors[aspect] = solved + momentum * (solved - self.solved.get(aspect, solved))
            self.solved[aspect] = solved
            for follower, matrix in system.followers(aspect).items():
                factors[follower] = matrix @ factors[aspect]
        multipliers = system.balance(factors)
        self.posterior.rescale(multipliers)
        for aspect, solved in self.solved.items():
            solved *= multipliers[aspect]
        return [factor * by for factor, by in zip(factors, multipliers, strict=True)]


def _least_noise(system: System, factors: Factors) -> float:
    """A model with about as many parameters as data fits them exactly, which proves nothing."""
    count = max(system.counts.sum(), 1)
    parameters = sum(factors[aspect].size for aspect in system.free)
    excess = np.clip(parameters / count - SAFE_PARAMETERS, 0, 1)
    if not excess:
        return 0.0
    squares = system.squared_errors([0 * factor for factor in factors]).sum()
    return float(UNPROVEN_NOISE * excess * squares / count)


def exact_als(
    system: System, factors: Factors, options: Options, power: float = POWER, ramp: int = RAMP
) -> Iterator[tuple[Factors, float]]:
    """`power` is how a cell's variance grows with its size: 0 for least squares, 1 for counts.

    Alternating solves crawl where two components share one pattern. Nesterov's momentum,
    k / (k + 3) after k sweeps that each lowered the loss, carries them through.
    """
    sweeper = _Sweeper(system, options, power, factors[0].shape[1])
    scales = [scale[:, None] for scale in sweeper.scales]
    factors = [factor * scale for factor, scale in zip(factors, scales, strict=True)]
    floor = _least_noise(sweeper.system, factors)
    descents, before = 0, np.inf
    for iteration in itertools.count():
        loss = float(sweeper.system.squared_errors(factors).sum())
        yield [factor / scale for factor, scale in zip(factors, scales, strict=True)], loss
        descents, before = descents + 1 if iteration >= PLAIN_SWEEPS and loss < before else 0, loss
        strength = FIRST_STRENGTH ** (1 - iteration / ramp) if iteration < ramp else 1.0
        noise = max(strength * loss / max(system.counts.sum(), 1), floor)
        if not system.all_zero:
            factors = sweeper.sweep(factors, noise, min(descents / (descents + 3), MOST_MOMENTUM))


def mtc_exact(problem: Problem | ShardedProblem, options: Options, callback: Callback) -> Fit:
    system = System.of(problem)
    # Exact solves would overfit the few cells of the lower resolutions, and keep that optimum.
    sweeps = exact_als(system, start(problem, system, options, interim_als), options)
    return iterate(sweeps, system.model, options, callback)
