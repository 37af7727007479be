"""Checking the parameters before any work, and shaping the pipelines by them."""

from kedro.framework.context import KedroContext
from kedro.framework.hooks import hook_impl
from kedro.framework.project import pipelines

from mtc.pipeline_registry import register_pipelines
from mtc.pipelines.validation import validate


class ParameterHooks:
    @hook_impl
    def after_context_created(self, context: KedroContext) -> None:
        parameters = context.config_loader["parameters"]
        validate(parameters)
        pipelines.update(register_pipelines(parameters))
