"""One connection to Dask for the whole run, as the catalog entry `cluster`."""

import logging
from contextlib import ExitStack

from kedro.framework.context import KedroContext
from kedro.framework.hooks import hook_impl
from kedro.framework.project import pipelines
from kedro.io import DataCatalog, MemoryDataset
from kedro.pipeline import Pipeline

from mtc.cluster import connect
from mtc.pipeline_registry import register_pipelines

logger = logging.getLogger(__name__)


class ClusterHooks:
    def __init__(self) -> None:
        self._connection = ExitStack()

    @hook_impl(trylast=True)  # once the parameters have been checked
    def after_context_created(self, context: KedroContext) -> None:
        parameters = context.config_loader["parameters"]
        if own := parameters["recovery"].get("scheduler"):
            shaped = register_pipelines({**parameters, "scheduler": own})
            pipelines.update(recovery=shaped["recovery"])

    @hook_impl
    def before_pipeline_run(self, pipeline: Pipeline, catalog: DataCatalog) -> None:
        scheduler = catalog.load("params:scheduler")
        if any(node.namespace == "recovery" for node in pipeline.nodes):
            scheduler = catalog.load("params:recovery").get("scheduler") or scheduler
        if "cluster" not in pipeline.inputs():
            if scheduler:
                logger.info("Nothing in this run works on shards, so it runs in this process.")
            return
        client = self._connection.enter_context(connect(scheduler))
        catalog["cluster"] = MemoryDataset(client, copy_mode="assign")

    @hook_impl
    def after_pipeline_run(self) -> None:
        self._connection.close()

    @hook_impl
    def on_pipeline_error(self) -> None:
        self._connection.close()
