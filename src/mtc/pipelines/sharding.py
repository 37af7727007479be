"""What `completion` and `recovery` do alike on a Dask cluster."""

import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mtc import cluster
from mtc.cluster.sizing import Load, Workers
from mtc.core.problem import Problem
from mtc.core.tensor import Tensor
from mtc.methods.contract import Options
from mtc.runtime.errors import MethodNotApplicable
from mtc.scoring.trial import Trial, measure

SHARD_CELLS = 5_000_000  # listed cells of a shard, so that a worker never needs much at once


def shard_writer(problem: Problem, truth: Tensor | None, client: Any) -> Callable[[Path], None]:
    """For a study, whose factor methods hold every shard at once."""
    workers = Workers.of(client)
    workers.require_share(Load.of(problem))
    cells = len(problem.observed) + (0 if truth is None else len(truth.cells))
    count = workers.number * max(1, math.ceil(cells / SHARD_CELLS / workers.number))
    return lambda folder: cluster.write_shards(folder, problem, truth, count)


def sharded_trial(method: str, shards: Path, client: Any, options: Options, scored: bool) -> Trial:
    """`run_trial` on the workers. CPU time and memory are those of this process alone."""
    problem = cluster.open_shards(shards, client)
    given = tuple(each.name for each in problem.aggregations if each.known)
    # Beside the shards, where the workers can reach it, until the trial has been stored.
    work = tempfile.TemporaryDirectory(prefix=".fit-", dir=shards.resolve().parent)
    fitting = partial(
        cluster.fit, method, problem, options, Path(work.name), keeper=work, stitched=not scored,
        kept=shards.resolve().parents[1],  # above this version's folder
    )  # fmt: skip
    try:
        fit, metrics, curve = measure(fitting, label=method, show_progress=True)
    except MethodNotApplicable as reason:
        return Trial(method, options, given, skipped=str(reason))
    if scored:
        start = time.perf_counter()
        metrics = cluster.score(problem, fit.estimate) | metrics
        metrics["score_seconds"] = time.perf_counter() - start
    return Trial(method, options, given, fit, None, metrics, curve)
