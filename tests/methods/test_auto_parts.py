"""Each part of `auto` must pay on a simulated table that has the pattern it is there for."""

import numpy as np
import pytest

from benchmarks.ablation import SAMPLED, WITHHELD
from mtc.core.cells import Cells
from mtc.core.ranges import Ranges
from mtc.methods import registry
from mtc.methods.contract import Options

SHAPE = 24, 10, 56


def pattern(name, rng):
    """The logarithm of a table."""

    def noise(*axes):
        return rng.standard_normal([n if axis in axes else 1 for axis, n in enumerate(SHAPE)])

    days = np.arange(SHAPE[2])
    return {
        "smooth path in time": lambda: np.sin(days / 6 + 9 * noise(0, 1)),
        "effects": lambda: 0.5 * rng.standard_normal((*SHAPE[:2], 7))[..., days % 7],
        "low-rank model": lambda: np.log(
            sum(np.exp(noise(0) + noise(1) + noise(2)) for _ in range(3))
        ),
        "neighbours in time": lambda: 0.3 * noise(0, 1, 2).cumsum(2) % 2,
        "many components": lambda: np.log(
            sum(np.exp(noise(0) + noise(1) + noise(2)) for _ in range(16))
        ),
        "pooling": lambda: 0.5 * noise(0, 2),
        "swings by variance": lambda: np.log(
            3 + np.exp(noise(0, 1)).clip(0, 2) ** 2 * np.exp(np.sin(days / 9) + noise(1, 2) / 2)
        ),
    }[name]() + 0.03 * noise(0, 1, 2)


def error(case, problem):
    return 1 - case.pof(registry.fit("auto", problem, Options()))


@pytest.mark.parametrize(
    ("part", "table", "fraction", "share"),
    [
        ("smooth path in time", "smooth path in time", 0.01, 0.9),
        ("effects", "effects", 0.3, 0.9),
        ("low-rank model", "low-rank model", 0.1, 0.9),
        ("search of its settings", "many components", 0.6, 0.9),
        ("correction", "neighbours in time", 0.3, 0.99),
        ("neighbours in time", "neighbours in time", 0.3, 0.99),
        ("pooling", "pooling", 0.03, 0.98),
        ("swings by variance", "swings by variance", 0.03, 0.95),
    ],
)
def test_a_part_lowers_the_error_on_a_sample(make_case, part, table, fraction, share):
    case = make_case(table=10 * np.exp(pattern(table, np.random.default_rng(0))), fraction=fraction)
    with SAMPLED[part]():
        without = error(case, case.problem)
    assert error(case, case.problem) < share * without


@pytest.mark.parametrize(
    ("part", "share"),
    [
        ("effects", 0.95),
        ("classes by size", 0.99),
        ("overdispersion", 0.99),
        ("rounds after the first", 0.99),
    ],
)
def test_a_part_lowers_the_error_on_withheld_counts(make_case, part, share):
    rng = np.random.default_rng(0)
    size = rng.normal(0, 1, (200, 1, 1))
    mean = np.exp(2 + size + 0.5 * size * rng.normal(0, 1, (8, 1)) + np.linspace(0, 0.3, 3))
    counts = rng.poisson(mean * rng.gamma(5, 0.2, mean.shape)).astype(float)
    case = make_case(table=counts, views=(0,))
    hidden = (counts >= 1) & (counts <= 9)
    problem = case.problem.changed(
        observed=Cells.from_dense(counts, ~hidden), ranges=Ranges.alike(counts.shape, (1, 9))
    )
    with WITHHELD[part]():
        without = error(case, problem)
    assert error(case, problem) < share * without
