"""What `completion` and `recovery` do alike on a Dask cluster."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mtc.core.estimate import Estimate
from mtc.core.problem import Problem
from mtc.core.tensor import Tensor
from mtc.methods import registry
from mtc.methods.contract import Options
from mtc.methods.reconciliation.estimate import Raked, Reconciled
from mtc.methods.reconciliation.reconcile import ShardedReconciled
from mtc.runtime.errors import InputError, MethodNotApplicable
from mtc.scoring.trial import Trial, measure

SHARD_CELLS = 5_000_000  # listed cells of a shard, so that a worker never needs much at once


def shard_writer(problem: Problem, truth: Tensor | None, client: Any) -> Callable[[Path], None]:
    from mtc.cluster import write_shards

    workers = max(1, len(client.nthreads()))
    cells = len(problem.observed) + (0 if truth is None else len(truth.cells))
    count = workers * max(1, math.ceil(cells / SHARD_CELLS / workers))
    return lambda folder: write_shards(folder, problem, truth, count)


def sharded_trial(
    method: str, shards: Path, client: Any, options: Options, whole: Problem | None, scored: bool
) -> Trial:
    """`run_trial` on the workers. CPU time and memory are those of this process alone.

    A reconciled estimate is stored together with its cells and totals, and so needs `whole`.
    """
    from mtc.cluster import open_shards, score

    problem = open_shards(shards, client)
    given = tuple(each.name for each in problem.aggregations if each.known)
    try:
        fit, metrics, curve = measure(
            partial(registry.fit, method, problem, options),
            label=method,
            show_progress=sys.stderr.isatty(),
        )
    except MethodNotApplicable as reason:
        return Trial(method, options, given, skipped=str(reason))
    if scored:
        start = time.perf_counter()
        metrics = score(problem, fit.estimate) | metrics
        metrics["score_seconds"] = time.perf_counter() - start
    if isinstance(fit.estimate, ShardedReconciled):
        assert whole is not None
        fit = replace(fit, estimate=fit.estimate.beside(whole))
    return Trial(method, options, given, fit, None, metrics, curve)


def sharded_export(
    estimate: Estimate, shards: Path, client: Any, value_name: str
) -> Callable[[Path], None]:
    from mtc.cluster import export, open_shards

    problem = open_shards(shards, client)
    if isinstance(estimate, Reconciled):  # only the recipe travels
        assert isinstance(estimate.recipe, Raked)
        estimate = ShardedReconciled(problem, estimate.recipe, estimate.signed)

    def write(folder: Path) -> None:
        if folder.suffix != ".parquet":
            raise InputError("Workers write Parquet. End the path of 'completed' in .parquet.")
        export(problem, estimate, folder, value_name)

    return write
