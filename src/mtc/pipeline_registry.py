"""The pipelines, by name."""

from collections.abc import Mapping
from typing import Any

from kedro.pipeline import Pipeline

from mtc.methods.registry import METHODS
from mtc.pipelines.evaluation import pipeline as evaluation
from mtc.pipelines.experiments import design
from mtc.pipelines.experiments import pipeline as experiments
from mtc.pipelines.fitting import pipeline as fitting
from mtc.pipelines.ingestion import pipeline as ingestion
from mtc.pipelines.masking import pipeline as masking
from mtc.pipelines.parameters import chosen_methods
from mtc.pipelines.prediction import pipeline as prediction
from mtc.pipelines.recovery import pipeline as recovery
from mtc.pipelines.reporting import pipeline as reporting
from mtc.pipelines.tensor import pipeline as tensor


def register_pipelines(parameters: Mapping[str, Any] | None = None) -> dict[str, Pipeline]:
    """Kedro calls this bare. A session calls it again with the parameters, which choose nodes."""
    parameters = parameters or {}
    methods = chosen_methods(parameters.get("methods", "all"))
    studies = design.Settings.parse(parameters.get("experiments", {})).studies
    recovering = METHODS[parameters.get("recovery", {}).get("method", "auto")]
    on_cluster = bool(parameters.get("scheduler"))
    stages = {
        "ingestion": ingestion.create_pipeline(),
        "tensor": tensor.create_pipeline(),
        "masking": masking.create_pipeline(
            on_cluster and any(map(fitting.runs_on_shards, methods))
        ),
        "fitting": fitting.create_pipeline(methods, on_cluster),
        "prediction": prediction.create_pipeline(methods),
        "evaluation": evaluation.create_pipeline(methods),
        "reporting": reporting.create_pipeline(methods),
    }
    completion = Pipeline(stages.values())
    return {
        "__default__": completion,
        "completion": completion,
        "experiments": stages["ingestion"] + experiments.create_pipeline(studies, on_cluster),
        "recovery": recovery.create_pipeline(on_cluster and recovering.sharded),
        **stages,
    }


def namespaces_of(method: str) -> list[str]:
    """Where a method's nodes are in `completion`."""
    return [f"{stage}.{method}" for stage in ("fitting", "prediction", "evaluation")]
