"""The recursions of `auto` against the same sums written with dense matrices."""

import numpy as np
import pytest
from scipy import linalg, optimize, sparse, stats

from mtc.core.cells import Cells, everything
from mtc.core.problem import Mode, Problem
from mtc.core.tensor import Tensor
from mtc.core.views import Aggregation
from mtc.methods.auto import paths
from mtc.methods.auto.family import Link
from mtc.methods.auto.linking import Joint, likeliest
from mtc.methods.auto.paths import Memory, Sites, Smoothed
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.uncertainty.narrowing import Narrowing

COUNTS = np.array([6, 1, 9, 2])
STARTS = np.append(0, COUNTS.cumsum())
SERIES = [slice(*ends) for ends in zip(STARTS, STARTS[1:], strict=False)]
SIZE, DECAY = STARTS[-1], 0.3

pytestmark = pytest.mark.parametrize("seed", range(5))


def uneven_steps(rng):
    return np.concatenate([rng.integers(1, 4, count).cumsum() for count in COUNTS])


def correlation(steps):
    return np.exp(-DECAY * np.abs(steps[:, None] - steps))


def test_the_filter_gives_the_quadratic_forms_and_the_determinant(seed):
    rng = np.random.default_rng(seed)
    steps, z, noise = uneven_steps(rng), rng.normal(size=SIZE), rng.uniform(0.01, 1, SIZE)
    variances = rng.uniform(0.1, 2, len(COUNTS))
    found = paths._filter(STARTS, steps, z, noise, variances, DECAY)
    for own, variance, sums in zip(SERIES, variances, found.T, strict=True):
        covariance = variance * correlation(steps[own]) + np.diag(noise[own])
        inverse = np.linalg.inv(covariance)
        forms = z[own] @ inverse @ z[own], inverse.sum(0) @ z[own], inverse.sum()
        np.testing.assert_allclose(sums, [*forms, np.linalg.slogdet(covariance)[1]])


def smoothed(rng, wanted):
    """The law of the `wanted` cells, and its dense mean and covariance. Series are interleaved."""
    steps, owner = uneven_steps(rng), rng.permutation(np.arange(len(COUNTS)).repeat(COUNTS))
    order = np.argsort(owner, kind="stable")
    precision = rng.uniform(0.5, 20, SIZE) * (rng.random(SIZE) < 0.5)
    pull = precision * rng.normal(size=SIZE)
    levels, (doubts, variances) = rng.normal(size=4), rng.uniform(0.1, 2, (2, 4))
    law = Smoothed(*np.empty((4, wanted.sum())), np.empty(wanted.sum(), np.int64))
    slots = np.where(wanted, wanted.cumsum() - 1, -1)
    priors = levels, doubts, variances
    paths.smooth((STARTS, order, steps), (precision, pull), priors, DECAY, slots, law)

    prior = np.empty((SIZE, SIZE))
    prior[np.ix_(order, order)] = linalg.block_diag(
        *(doubts[n] + variances[n] * correlation(steps[own]) for n, own in enumerate(SERIES))
    )
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(precision))
    mean = covariance @ (np.linalg.solve(prior, levels[owner]) + pull)
    return law, mean[wanted], covariance[np.ix_(wanted, wanted)], owner[wanted]


@pytest.mark.parametrize("share", [0.5, 1])
def test_the_smoother_gives_the_conditional_normal_law(seed, share):
    rng = np.random.default_rng(seed)
    law, mean, covariance, _ = smoothed(rng, rng.random(SIZE) < share)
    np.testing.assert_allclose(law.mean, mean, atol=1e-10)
    np.testing.assert_allclose(law.variance + law.loading**2, np.diag(covariance))
    found = [paths.times_covariance(law, unit) for unit in np.eye(len(mean))]
    np.testing.assert_allclose(found, covariance, atol=1e-10)


def sites_and_laws(rng, memory):
    """With each series' z, its covariance but for the level, and that level's mean and variance."""
    per_site, per_series = rng.uniform(0.01, 0.3, (2, SIZE)), rng.uniform(0.2, 3, (5, len(COUNTS)))
    sites = Sites(STARTS, uneven_steps(rng), rng.normal(size=SIZE), *per_site, *per_series)
    laws = []
    for index, own in enumerate(SERIES):
        variance = memory.variance * sites.sizes[index] ** -memory.exponent
        noise = (1 - memory.lasting) * variance + memory.counting * sites.counting[own]
        covariance = memory.lasting * variance * correlation(sites.steps[own])
        covariance += np.diag(noise + sites.vagueness[own])
        more = memory.levels * memory.sampling / sites.units[index]
        centre = sites.centres[index] + (memory.centre - more / 2) * sites.bends[index]
        level = (memory.levels + more) * sites.spreads[index]
        laws.append((sites.z[own], covariance, centre, level))
    return sites, laws


def test_with_much_freedom_the_surprise_is_that_of_a_normal_law(seed):
    memory = Memory(0.7, 0.8, 1 / DECAY, 0.4, 0.5, 1.3, -0.2, freedom=1e7, sampling=0.6)
    sites, laws = sites_and_laws(np.random.default_rng(seed), memory)
    density = sum(
        stats.multivariate_normal(np.full(len(z), centre), covariance + level).logpdf(z)
        for z, covariance, centre, level in laws
    )
    assert memory.surprise(sites) + SIZE * np.log(2 * np.pi) / 2 == pytest.approx(-density, 1e-5)


def test_otherwise_the_steps_of_a_series_follow_students_t(seed):
    memory = Memory(0.7, 0.8, 1 / DECAY, 0.4, 0.5, 1.3, -0.2, freedom=3.0)
    sites, laws = sites_and_laws(np.random.default_rng(seed), memory)
    density, freedom = 0.0, memory.freedom + 2
    for (z, covariance, centre, level), volatility in zip(
        laws, memory.volatility(sites), strict=True
    ):
        if len(z) > 1:
            steps = np.diff(np.eye(len(z)), axis=0)
            shape = steps @ covariance @ steps.T * memory.freedom / freedom
            density += stats.multivariate_t(shape=shape, df=freedom).logpdf(steps @ z)
        weights = np.linalg.inv(covariance).sum(0)
        spread = np.sqrt(level + volatility / weights.sum())
        density += stats.norm(centre, spread).logpdf(weights @ z / weights.sum())
    assert memory.surprise(sites) + SIZE * np.log(2 * np.pi) / 2 == pytest.approx(-density)


def with_margins(table, hidden, blank=()):
    """The block under the sums of its rows and columns, and those as a matrix of its open cells."""
    modes = tuple(Mode(f"m{axis}", np.arange(size)) for axis, size in enumerate(table.shape))
    truth = Tensor("table", modes, Cells.from_dense(table))
    views = tuple(
        truth.view(f"v{axis}", [Aggregation(f"a{axis}", axis, np.arange(1), np.zeros(size, int))])
        for axis, size in enumerate(table.shape)
    )
    views[0].values[0, list(blank)] = np.nan
    problem = Problem(modes, Cells.from_dense(table, ~hidden), views)
    block = Constraints(problem, everything(table.shape))
    rows, columns = np.unravel_index(block.cells, table.shape)
    sums = [rows == np.unique(rows)[:, None], columns == np.setdiff1d(columns, blank)[:, None]]
    return block, np.vstack(sums) * 1.0


@pytest.mark.parametrize("reach", [1e7, 100], ids=["linear", "logarithmic"])
def test_linking_finds_the_likeliest_courses_that_meet_the_totals(seed, reach):
    rng = np.random.default_rng(seed)
    law, mean, covariance, series = smoothed(rng, np.ones(SIZE, bool))
    table = rng.integers(80, 120, (3, SIZE // 3)).astype(np.float32)
    block, sums = with_margins(table, np.ones(table.shape, bool))
    sums, truth = sums[1:], table.ravel().astype(float)  # the other totals imply the first
    left, own = rng.uniform(0.1, 0.2, SIZE), rng.uniform(0.001, 0.01, SIZE)
    link, skew = Link(*np.outer([100.0, reach, 100], np.ones(SIZE))), np.full(SIZE, 0.02)
    joint = Joint(left * mean, law, left, own, link, skew, 1.0, series)
    covariance = left[:, None] * covariance * left + np.diag(own)
    precision = np.linalg.inv(covariance)
    best = optimize.minimize(
        lambda z: (z - joint.mean) @ precision @ (z - joint.mean) / 2,
        joint.mean,
        jac=lambda z: precision @ (z - joint.mean),
        constraints={"type": "eq", "fun": lambda z: sums @ (link.mean(z, skew) - truth) / 100},
        tol=1e-10,
    )
    z, pull = likeliest(block, joint, truth, steps=20)
    assert best.success
    np.testing.assert_allclose(z, best.x, atol=2e-3)
    np.testing.assert_allclose(joint.mean + covariance @ pull, best.x, atol=2e-3)


def test_on_a_tree_narrowing_gives_the_conditional_variance(seed, monkeypatch):
    """A total of three cells, each of which shares another total with two more."""
    rng = np.random.default_rng(seed)
    hidden = np.zeros((3, 7), bool)
    hidden[:, 0] = hidden[np.arange(6) // 2, np.arange(1, 7)] = True
    table = rng.integers(80, 120, hidden.shape).astype(np.float32)
    block, sums = with_margins(table, hidden, blank=np.arange(1, 7))
    variance = rng.lognormal(0, 1, hidden.sum())
    gain = variance[:, None] * sums.T
    covariance = np.diag(variance) - gain @ np.linalg.solve(sums @ gain, gain.T)
    early = Narrowing(block, variance).variance
    assert (early > np.diag(covariance) - 1e-12).all() and (early < variance).all()
    monkeypatch.setattr("mtc.methods.uncertainty.narrowing.ROUNDS", 3)  # from leaf to leaf
    narrowing = Narrowing(block, variance)
    np.testing.assert_allclose(narrowing.variance, np.diag(covariance))
    pairs = np.array([[0, 1, 1, 0, 0, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0, 0, 0, 0]], float)
    expected = np.diag(pairs @ covariance @ pairs.T)
    np.testing.assert_allclose(narrowing.of_sums(sparse.csr_array(pairs)), expected)
