"""Fitting, scoring and export where the shards are."""

import io
from collections import deque
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mtc.cluster.files import StoredShard
from mtc.cluster.waiting import finished, gather
from mtc.core.estimate import CPModel
from mtc.core.shards import ShardedProblem
from mtc.core.tabulated import Pages
from mtc.methods import registry
from mtc.methods.basis import annotated, count_basis
from mtc.methods.contract import Callback, Fit, Options, Step, ignore
from mtc.methods.merging import merge_diagnostics
from mtc.methods.reconciliation.audit import largest
from mtc.runtime.atomic import atomic_path
from mtc.scoring.metrics import error_sums, scores_from
from mtc.storage import archive
from mtc.storage.stitched import Stitched
from mtc.tables.export import frames, write_table


class Files(Pages):
    """Pages that workers wrote. `keeper` lives as long as they must."""

    def __init__(self, paths: list[Path], keeper: object = None) -> None:
        self.paths, self._keeper = paths, keeper

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        return self.paths[index].read_bytes()


def _fit_path(folder: Path, index: int) -> Path:
    return folder / f"fit-{index:05}.mtc"


def _fit_shard(
    shard: StoredShard, method: str, options: Options, model: CPModel | None, folder: Path
) -> tuple[Any, Fit]:
    """Store the shard's own fit, and bring back only its account."""
    problem = shard.problem
    if model is None:
        fit = registry.fit(method, problem, options)
    elif options.reconciles:
        fit = registry.reconcile_model(problem, model, options, shard.selection)
    else:
        fit = Fit(model.take(shard.selection), diagnostics={"basis": count_basis(problem)})
    archive.save({"problem": problem, "fit": fit}, _fit_path(folder, shard.index))
    return shard.selection, replace(fit, estimate=CPModel(()), uncertainty=None)


def fit(
    method: str, problem: ShardedProblem, options: Options, folder: Path,
    callback: Callback = ignore, *, keeper: object = None, stitched: bool = True,
) -> Fit:  # fmt: skip
    """A factor method is fitted to all shards together, and any other to each on its own.

    Workers write their shards' results into `folder`. Unless `stitched`, a model that is not
    reconciled is returned as it is.
    """
    joint = None
    if not registry.get_method(method).by_shard:
        joint = registry.fit(
            method, problem, replace(options, reconcile=False, whole=False, level=0.9), callback
        )
        if not (stitched or options.reconciles):
            return joint
    pool: Any = problem.shards
    futures = pool.submit(_fit_shard, method, options, joint and joint.model, folder)
    for count, _ in enumerate(finished(pool.client, futures), 1):
        if joint is None:
            callback(Step(count, len(futures), stage="shards"))
    selections, fits = zip(*gather(pool.client, futures), strict=True)
    pages = Files([_fit_path(folder, index) for index in range(len(fits))], keeper)
    diagnostics = merge_diagnostics([each.diagnostics for each in fits]) | {"shards": len(fits)}
    alone = fits[0] if len(fits) == 1 else None
    return Fit(
        Stitched.of(problem.shape, selections, pages),
        joint.model if joint else alone and alone.model,
        (joint.diagnostics if joint else {}) | diagnostics,
        alone.recovered if alone else (),
        largest(conflict for each in fits for conflict in each.conflicts),
    )


def _error_sums(shard: StoredShard, estimate: CPModel | list[Path]) -> dict[str, float]:
    if isinstance(estimate, CPModel):
        own = estimate.take(shard.selection)
    else:
        own = archive.load(estimate[shard.index])["fit"].estimate
    return error_sums(own, shard.truth(), shard.problem.observed)


def score(problem: ShardedProblem, estimate: Any) -> dict[str, float]:
    """The scores of what `fit` returned, against the truth that was written with the shards."""
    portable = estimate if isinstance(estimate, CPModel) else estimate.pages.paths
    parts = problem.shards.map(_error_sums, portable)
    names = {name for part in parts for name in part}
    return scores_from({name: sum(part.get(name, 0) for part in parts) for name in names})


def _write(page: Path | np.ndarray, path: Path, value_name: str, basis: bool) -> None:
    part = (
        archive.load(page)
        if isinstance(page, Path)
        else archive.read(io.BytesIO(page.data), path.name)
    )
    problem = part["problem"]
    blocks = (annotated(problem, block) for block in part["fit"].estimate.blocks())
    write_table(frames(problem.modes, blocks, value_name, basis), path)


def export(
    client: Any, table: Stitched, folder: Path, value_name: str, basis: bool = False
) -> None:
    """Every cell, as a folder of Parquet files that appears whole or not at all."""
    pages, waiting = table.pages, deque[Any]()
    with atomic_path(folder) as temporary:
        temporary.mkdir()
        for index in range(len(pages)):
            # Pages from a stored result pass through the client, a few at a time.
            page = (
                pages.paths[index]
                if isinstance(pages, Files)
                else np.frombuffer(pages[index], np.uint8)
            )
            path = temporary / f"part-{index:05}.parquet"
            waiting.append(client.submit(_write, page, path, value_name, basis, pure=False))
            if len(waiting) > len(client.nthreads()):
                gather(client, [waiting.popleft()])
        gather(client, list(waiting))
