import logging
from pathlib import Path
from typing import Any

from mtc.core.problem import Problem
from mtc.core.tensor import Tensor
from mtc.methods.contract import Options
from mtc.pipelines.sharding import sharded_trial
from mtc.report.records import Record
from mtc.scoring.trial import Trial, run_trial

logger = logging.getLogger(__name__)


def fit(
    method: str, problem: Problem, truth: Tensor, description: Record, options: dict[str, Any]
) -> Trial:
    """The truth only scores the fit, between iterations and after the last."""
    trial = run_trial(method, problem, truth, Options.parse(options), show_progress=True)
    return _told(trial, description)


def fit_on_cluster(
    method: str,
    shards: Path,
    cluster: Any,
    description: Record,
    options: dict[str, Any],
) -> Trial:
    trial = sharded_trial(method, shards, cluster, Options.parse(options), scored=True)
    return _told(trial, description)


def _told(trial: Trial, description: Record) -> Trial:
    if not trial.skipped:  # the run ends by saying why it was
        outcome = f"in {trial.metrics['fit_seconds']:.1f} s: PoF {trial.metrics['pof']:.3f}"
        logger.info("Fitted %s to %s %s", trial.method, description["name"], outcome)
    return trial
