"""Fitting and scoring where the shards are."""

import hashlib
import os
import shutil
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import mtc
from mtc.cluster.files import StoredShard, require_folder, shard_files
from mtc.cluster.output import Files
from mtc.cluster.waiting import ClusterFault, finished, gather
from mtc.core.cells import Selection
from mtc.core.estimate import CPModel
from mtc.core.shards import ShardedProblem
from mtc.methods import registry
from mtc.methods.basis import count_basis
from mtc.methods.contract import Callback, Fit, Options, Step, ignore
from mtc.methods.merging import merge_diagnostics, merge_maps
from mtc.methods.reconciliation.audit import largest
from mtc.scoring.metrics import error_sums, scores_from
from mtc.storage import archive
from mtc.storage.stitched import Stitched

FITS = "fit-*.mtc"
USER = os.getuid() if hasattr(os, "getuid") else 0  # Windows has none, and gives files owner 0


class Account(NamedTuple):
    """What comes back of a shard's fit. `fit` has no estimate: that is in the file."""

    path: Path
    selection: Selection
    fit: Fit
    warned: list[Warning | str]


def _fit_name(shard: StoredShard, method: str, options: Options, model: CPModel | None) -> str:
    """It changes with the figures, the settings and the release, and with nothing else."""
    sha = hashlib.sha256(repr((mtc.__version__, shard.index, method, options)).encode())
    for path in shard_files(shard.folder, shard.index):
        with path.open("rb") as file:
            sha.update(hashlib.file_digest(file, "sha256").digest())
    for factor in model.factors if model else ():
        sha.update(factor.tobytes())
    return FITS.replace("*", sha.hexdigest()[:32])


def _fit_shard(
    shard: StoredShard, method: str, options: Options, model: CPModel | None, folder: Path,
    kept: Path | None,
) -> Account:  # fmt: skip
    """Store the shard's own fit, unless a worker that was lost or an earlier run has done so."""
    problem, path = shard.problem, folder / _fit_name(shard, method, options, model)
    if kept is not None:
        with suppress(FileNotFoundError):
            (kept / path.name).replace(path)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as warned:
        if path.exists():
            fit = archive.load(path)["fit"]
        elif model is None:
            fit = registry.fit(method, problem, options)
        elif options.reconciles:
            fit = registry.reconcile_model(problem, model, options, shard.selection)
        else:
            fit = Fit(model.take(shard.selection), diagnostics={"basis": count_basis(problem)})
    if not path.exists():
        require_folder(folder)
        archive.save({"problem": problem, "fit": fit}, path)
    account = replace(fit, estimate=CPModel(()), uncertainty=None)
    return Account(path, shard.selection, account, [each.message for each in warned])


def _keep(folder: Path, kept: Path) -> int:
    """Move the finished fits to where the next run looks for them, and count them."""
    if fits := list(folder.glob(FITS)):
        kept.mkdir(mode=0o700, exist_ok=True)
        if kept.lstat().st_uid != USER:  # another user made it, and could read them
            return 0
    for each in fits:
        shutil.move(each, kept / each.name)
    return len(fits)


def fit(
    method: str, problem: ShardedProblem, options: Options, folder: Path,
    callback: Callback = ignore, *, keeper: object = None, stitched: bool = True,
    kept: Path | None = None,
) -> Fit:  # fmt: skip
    """A factor method is fitted to all shards together, and any other to each on its own.

    Workers write their shards' results into `folder`. Unless `stitched`, a model that is not
    reconciled is returned as it is. If the cluster fails, finished shards wait for the next run
    in a folder within `kept`.
    """
    joint = None
    if not registry.get_method(method).by_shard:
        joint = registry.fit(
            method, problem, replace(options, reconcile=False, whole=False, level=0.9), callback
        )
        if not (stitched or options.reconciles):
            return joint
    pool: Any = problem.shards
    kept = None if kept is None or joint else kept / f".mtc-finished-{USER}"
    futures = pool.visit(_fit_shard, method, options, joint and joint.model, folder, kept)
    try:
        for count, _ in enumerate(finished(pool.client, futures), 1):
            if joint is None:
                callback(Step(count, len(futures), stage="shards"))
        accounts: list[Account] = gather(pool.client, futures)
    except ClusterFault as fault:
        if kept is None or not (count := _keep(folder, kept)):
            raise
        raise ClusterFault(
            f"{fault} The same run will take up the {count:,} of {len(futures):,} shards that are "
            f"finished, from '{kept}'."
        ) from None
    finally:
        for future in futures:  # or a traceback would keep the rest running
            future.release()
    if kept is not None:
        with suppress(OSError):  # it stays if it holds another run's
            kept.rmdir()
    for message in {str(m): m for each in accounts for m in each.warned}.values():
        warnings.warn(message, stacklevel=2)
    return _stitch(problem, accounts, joint, keeper)


def _stitch(
    problem: ShardedProblem, accounts: list[Account], joint: Fit | None, keeper: object
) -> Fit:
    paths, selections, fits, _ = zip(*accounts, strict=True)
    diagnostics = merge_diagnostics([each.diagnostics for each in fits])
    diagnostics["shards"] = len(fits)
    recovered, disputed = merge_maps([each.recovered for each in fits])
    if loose := [v.name for v in problem.views if disputed & {a.name for a in v.aggregations}]:
        diagnostics["guiding_views"] = list(dict.fromkeys(diagnostics["guiding_views"] + loose))
    return Fit(
        Stitched.of(problem.shape, selections, Files(list(paths), keeper)),
        joint.model if joint else fits[0].model if len(fits) == 1 else None,
        (joint.diagnostics if joint else {}) | diagnostics,
        recovered,
        largest(conflict for each in fits for conflict in each.conflicts),
    )


def _error_sums(shard: StoredShard, estimate: CPModel | list[Path]) -> dict[str, float]:
    if isinstance(estimate, CPModel):
        return error_sums(estimate.take(shard.selection), shard.truth(), shard.problem.observed)
    own = archive.load(estimate[shard.index])["fit"]
    level = own.diagnostics.get("level")
    return error_sums(own.estimate, shard.truth(), shard.problem.observed, level)


def score(problem: ShardedProblem, estimate: Any) -> dict[str, float]:
    """The scores of what `fit` returned, against the truth that was written with the shards."""
    portable = estimate if isinstance(estimate, CPModel) else estimate.pages.paths
    parts = problem.shards.map(_error_sums, portable)
    names = {name for part in parts for name in part}
    return scores_from({name: sum(part.get(name, 0) for part in parts) for name in names})
