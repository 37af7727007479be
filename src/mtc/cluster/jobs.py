"""Scoring and export where the shards are."""

from pathlib import Path

from mtc.cluster.files import StoredShard
from mtc.core.estimate import CPModel, Estimate
from mtc.core.shards import ShardedProblem
from mtc.methods.reconciliation.estimate import Raked
from mtc.methods.reconciliation.reconcile import ShardedReconciled, on_shard
from mtc.runtime.atomic import atomic_path
from mtc.scoring.metrics import error_sums, scores_from
from mtc.tables.export import frames, write_table

Portable = CPModel | tuple[Raked, bool]


def _portable(estimate: Estimate) -> Portable:
    if isinstance(estimate, ShardedReconciled):
        return estimate.recipe, estimate.signed
    assert isinstance(estimate, CPModel)
    return estimate


def _own(shard: StoredShard, estimate: Portable) -> Estimate:
    if isinstance(estimate, CPModel):
        return estimate.take(shard.selection)
    return on_shard(shard, *estimate)


def _error_sums(shard: StoredShard, estimate: Portable) -> dict[str, float]:
    return error_sums(_own(shard, estimate), shard.truth(), shard.problem.observed)


def score(problem: ShardedProblem, estimate: Estimate) -> dict[str, float]:
    """`pof` and `pof_hidden` against the truth that was written with the shards."""
    parts = problem.shards.map(_error_sums, _portable(estimate))
    return scores_from({name: sum(part[name] for part in parts) for name in parts[0]})


def _write(shard: StoredShard, estimate: Portable, folder: Path, value_name: str) -> None:
    rows = frames(shard.problem, _own(shard, estimate), value_name)
    write_table(rows, folder / f"part-{shard.index:05}.parquet")


def export(problem: ShardedProblem, estimate: Estimate, folder: Path, value_name: str) -> None:
    """Every cell, as a folder of Parquet files that appears whole or not at all."""
    with atomic_path(folder) as temporary:
        temporary.mkdir()
        problem.shards.map(_write, _portable(estimate), temporary, value_name)
