"""What holds for every method."""

import numpy as np
import pytest

from mtc.methods import registry
from mtc.methods.contract import Options

METHODS = [name for name, each in registry.METHODS.items() if not each.needs_truth]
METHODS.remove("midpoint")  # it needs ranges, and is tested with them
QUICK = Options(rank=3, max_iter=8, tol=0, coarse_iter=2)
pytestmark = pytest.mark.filterwarnings("error")


def singular_tables():
    table = np.random.default_rng(0).random((8, 3, 14))
    hollow = table.copy()
    hollow[2:6] = hollow[:, 1] = 0
    return {
        "zeros": 0 * table,
        "constant": 0 * table + 5,
        "empty slabs": hollow,
        "one label": table[:, :1],
        "one cell": 1.0 * (table == table.max()),
        "huge": table * 1e12,
        "tiny": table * 1e-12,
        "signed": table - 0.5,
        "two modes": table[:, 0],
    }


@pytest.mark.parametrize("name", singular_tables())
@pytest.mark.parametrize("method", METHODS)
def test_singular_tables_give_finite_estimates(make_case, method, name):
    case = make_case(table=singular_tables()[name])
    for problem in (case.problem, case.unknown)[: 1 + registry.METHODS[method].has_factors]:
        assert np.isfinite(case.completed(registry.fit(method, problem, QUICK)).values).all()


@pytest.mark.parametrize("method", METHODS)
def test_one_seed_gives_one_answer(make_case, method):
    case = make_case((8, 4, 14), noise=0.2)
    first, second = (case.completed(registry.fit(method, case.problem, QUICK)) for _ in range(2))
    np.testing.assert_array_equal(first.values, second.values)


@pytest.mark.parametrize("method", METHODS)
def test_units_do_not_matter(make_case, method):
    table = make_case(noise=0.2).table
    cases = make_case(table=table), make_case(table=table * 2.0**20)
    small, large = (case.pof(registry.fit(method, case.problem, QUICK)) for case in cases)
    assert small == pytest.approx(large, abs=2e-3)
