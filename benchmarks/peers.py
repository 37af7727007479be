"""Seconds an iteration takes, for `mtc` and its peers, on float32 unless it says otherwise."""

import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import problems
from mtc.core.estimate import gram_product, khatri_rao
from mtc.core.problem import Problem
from mtc.methods import registry
from mtc.methods.contract import Options
from mtc.methods.cp.terms import without

RANK = 20
Tick = Callable[..., None]  # called after each iteration
Factors = list[np.ndarray]


def ours(problem: Problem, count: int, tick: Tick) -> None:
    options = Options(RANK, 10 * count, tol=0, init="random", jacobi_iter=0)
    registry.fit("mtc", problem, options, tick)


def _dense(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    table = problem.observed.to_dense(np.nan)
    mask = ~np.isnan(table)
    return np.nan_to_num(table, copy=False), mask


def tensorly(problem: Problem, count: int, tick: Tick) -> None:
    from tensorly.decomposition import parafac

    table, mask = _dense(problem)
    parafac(table, RANK, count, "random", tol=1e-30, mask=mask.astype(table.dtype), callback=tick)


def tensorly_fixed(problem: Problem, count: int, tick: Tick, dtype: type = np.float32) -> None:
    """With tol=0 it imputes by a far slower route, and its callback fails: one call a step."""
    from tensorly.decomposition import parafac

    table, mask = _dense(problem)
    model, table, weights = "random", table.astype(dtype), mask.astype(dtype)
    for _ in range(count):
        model = parafac(table, RANK, 1, model, tol=0, mask=weights)
        tick()


def pyttb(problem: Problem, count: int, tick: Tick) -> None:
    """A step of L-BFGS-B, on float64."""
    import pyttb as ttb
    from pyttb.gcp.handles import Objectives
    from pyttb.gcp.optimizers import LBFGSB

    table, mask = (
        ttb.tensor(each.astype(float, order="F"), copy=False) for each in _dense(problem)
    )
    logging.disable(logging.WARNING)  # it remarks on every copy of a factor
    solver = LBFGSB(maxiter=count, callback=tick)
    ttb.gcp_opt(table, RANK, Objectives.GAUSSIAN, solver, mask=mask, printitn=0)


def _mttkrp(table: np.ndarray, factors: Factors, axis: int) -> np.ndarray:
    """One GEMM on the table as it lies in memory: nothing is transposed or copied."""
    if axis == 0:
        return table.reshape(len(table), -1) @ khatri_rao(factors[1:])
    rows = table.reshape(-1, table.shape[2])
    if axis == 2:
        return rows.T @ khatri_rao(factors[:2])
    return np.einsum("ijr,ir->jr", (rows @ factors[2]).reshape(*table.shape[:2], -1), factors[0])


def _dense_em(
    problem: Problem, count: int, tick: Tick, impute: Callable[[Factors], np.ndarray]
) -> None:
    """The paper's iteration, with the interim tensor held whole."""
    rng = np.random.default_rng(0)
    sizes = [*problem.shape, *map(len, problem.aggregations)]
    factors = [rng.random((size, RANK), np.float32) for size in sizes]
    terms = [[0, 1, 2]] + [
        [3 + index if mode == each.mode else mode for mode in range(3)]
        for index, each in enumerate(problem.aggregations)
    ]
    for _ in range(count):
        tables = [impute(factors[:3]), *(view.values for view in problem.views)]
        for aspect in range(len(factors)):
            gram, target = np.eye(RANK, dtype=np.float32) * 1e-3, np.zeros_like(factors[aspect])
            for table, axes in zip(tables, terms, strict=True):
                if aspect in axes:
                    own, axis = [factors[a] for a in axes], axes.index(aspect)
                    gram += gram_product(without(own, axis), without(own, axis))
                    target += _mttkrp(table, own, axis)
            factors[aspect] = target @ np.linalg.inv(gram)
        tick()


def dense(problem: Problem, count: int, tick: Tick) -> None:
    """The interim tensor as the equation has it: the data under a mask, the model elsewhere."""
    table, mask = _dense(problem)

    def impute(factors: Factors) -> np.ndarray:
        return np.where(mask, table, (khatri_rao(factors[:2]) @ factors[2].T).reshape(table.shape))

    _dense_em(problem, count, tick, impute)


def dense_in_place(problem: Problem, count: int, tick: Tick) -> None:
    """No mask and no temporary: GEMM into one buffer, then scatter the observed cells."""
    table = np.empty(problem.shape, np.float32)

    def impute(factors: Factors) -> np.ndarray:
        np.matmul(khatri_rao(factors[:2]), factors[2].T, out=table.reshape(-1, table.shape[2]))
        table.ravel()[problem.observed.keys] = problem.observed.values
        return table

    _dense_em(problem, count, tick, impute)


PEERS = {
    "TensorLy parafac, tol>0": tensorly,
    "pyttb gcp_opt(mask=)": pyttb,
    "dense step": dense,
    "dense step, in place": dense_in_place,
}
SLOW_ROUTES = {
    "TensorLy parafac, tol=0": tensorly_fixed,
    "TensorLy parafac, tol=0, float64": partial(tensorly_fixed, dtype=np.float64),
}


def iteration_seconds(fit: Callable[[Problem, int, Tick], None], folder: Path, count: int) -> float:
    ticks: list[float] = []
    fit(problems.load(folder), count, lambda *_, **__: ticks.append(time.perf_counter()))
    return float(np.median(np.diff(ticks)))
