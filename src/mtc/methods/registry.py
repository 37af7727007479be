"""Every method by name."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from mtc.core.cells import Cells, Selection
from mtc.core.estimate import CPModel
from mtc.core.problem import Mode, Problem
from mtc.core.shards import ShardedProblem
from mtc.core.views import Aggregation, View
from mtc.methods import interpolation, splitting, temporal
from mtc.methods.auto import method as automatic
from mtc.methods.contract import Callback, Fit, Options, ignore
from mtc.methods.cp import gradient, paper
from mtc.methods.cp.cpc import cpc_als
from mtc.methods.cp.exact import mtc_exact
from mtc.methods.cp.oracle import oracle_cpd
from mtc.methods.reconciliation.constraints import Constraints
from mtc.methods.reconciliation.reconcile import reconcile
from mtc.methods.restating.choice import restatement_of
from mtc.methods.restating.weighing import has_exact_cells, loosened
from mtc.runtime.errors import MethodNotApplicable, unknown_name
from mtc.runtime.limits import require_memory
from mtc.runtime.threads import single_threaded_blas


@dataclass(frozen=True)
class Method:
    fit: Callable[[Any, Options, Callback], Fit]
    has_factors: bool = True
    joint: bool = False  # also takes a ShardedProblem, and fits one model to all its shards
    by_shard: bool = False  # may be fitted to each shard on its own
    needs_truth: bool = False  # is given `oracle_problem(truth)`
    row_grams: bool = False  # holds a rank x rank matrix for each label
    weighs: bool = False  # sets figures with errors against its own model

    @property
    def sharded(self) -> bool:
        return self.joint or self.by_shard


METHODS = {
    "auto": Method(automatic.auto, by_shard=True, row_grams=True, weighs=True),
    "mtc": Method(paper.mtc, joint=True),
    "mtc-exact": Method(mtc_exact, joint=True, row_grams=True),
    "mtc-no-multiresolution": Method(paper.no_multiresolution, joint=True),
    "mtc-no-jacobi": Method(paper.no_jacobi, joint=True),
    "mtc-neither": Method(paper.neither, joint=True),
    "cpc-als": Method(cpc_als, row_grams=True),
    "bgd": Method(gradient.bgd),
    "b-prema": Method(gradient.b_prema),
    "cmtf-opt": Method(gradient.cmtf_opt),
    "raking": Method(splitting.raking, has_factors=False, by_shard=True),
    "interpolate": Method(interpolation.interpolate, has_factors=False),
    "even-split": Method(splitting.even_split, has_factors=False),
    "midpoint": Method(splitting.midpoint, has_factors=False),
    "denton": Method(temporal.denton, has_factors=False),
    "chow-lin": Method(temporal.chow_lin, has_factors=False),
    "oracle-cpd": Method(oracle_cpd, needs_truth=True),
}


def get_method(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise unknown_name("method", name, METHODS)
    return METHODS[name]


def fit(
    name: str, problem: Problem | ShardedProblem, options: Options, callback: Callback = ignore
) -> Fit:
    method = get_method(name)
    if isinstance(problem, ShardedProblem) and not method.joint:
        able = ", ".join(other for other, each in METHODS.items() if each.sharded)
        raise MethodNotApplicable(
            f"'{name}' needs the cells on one machine. On shards use: {able}."
        )
    if isinstance(problem, Problem):
        problem.check_values()
        if method.weighs and problem.is_uncertain and has_exact_cells(problem):
            problem = loosened(problem)
        elif problem.is_restated:
            return restatement_of(problem).fit(
                partial(fit, name, callback=callback), replace(options, reconcile=True)
            )
    if method.has_factors:
        per_label = options.fixed_rank ** (2 if method.row_grams else 1)
        require_memory(64 * per_label * sum(problem.shape), f"'{name}'", "Lower the rank.")
    with single_threaded_blas():
        dense = method.has_factors and not method.by_shard and isinstance(problem, Problem)
        result = method.fit(problem.in_dense_form() if dense else problem, options, callback)  # type: ignore[union-attr]
        if (
            options.reconciles
            and isinstance(problem, Problem)
            and isinstance(result.estimate, CPModel)
            and not method.needs_truth
        ):
            raked = reconcile_model(problem, result.estimate, options)
            diagnostics = result.diagnostics | raked.diagnostics
            return replace(raked, model=result.model, diagnostics=diagnostics)
    return result


def reconcile_model(
    problem: Problem, model: CPModel, options: Options, within: Selection | None = None
) -> Fit:
    """`within` is the part of the model's table that `problem` is, if it is a shard."""
    # Raking multiplies, so it could never lift a cell from zero.
    # The floor is the whole model's, so that shards agree with one machine.
    mean = np.prod([each.mean(0, np.float64) for each in model.factors], axis=0).sum()
    floor = -np.inf if problem.support.signed else 1e-3 * abs(mean)
    model = model if within is None else model.take(within)

    def start(block: Constraints) -> np.ndarray:
        if problem.is_sparse:
            return np.maximum(model.at(Cells(problem.shape, block.cells, block.cells)), floor)
        return np.maximum(model.block(block.selection).values.ravel().take(block.cells), floor)

    return reconcile(problem, start, options)


def warm_up(options: Options) -> None:
    """Load or compile the kernels, so that no fit's time includes that."""
    _warm_up(options.rank)


@cache
def _warm_up(rank: int | None) -> None:
    table = np.random.default_rng(0).random((8, 6, 8), np.float32)
    modes = tuple(Mode(str(axis), np.arange(n), axis == 2) for axis, n in enumerate(table.shape))
    pairs = [Aggregation(f"by{axis}", axis, np.arange(4), np.arange(8) // 2) for axis in (0, 2)]
    views = tuple(View(each.name, (each,), each.sum(table, each.mode)) for each in pairs)
    problem = Problem(modes, Cells.from_dense(table, table < 0.5), views)
    for name in ("mtc", "mtc-exact", "auto"):
        fit(name, problem, Options(rank=rank, max_iter=1, tol=0, coarse_iter=1))
