"""A Kedro session with this project's rules for versions, runners and Ctrl-C."""

from datetime import UTC, datetime
from typing import Any

from kedro.framework.session import KedroSession
from kedro.io import DataCatalog
from kedro.io.core import VERSION_FORMAT
from kedro.pipeline import Pipeline
from kedro.runner import ParallelRunner, ThreadRunner

from mtc.methods.registry import METHODS
from mtc.pipeline_registry import namespaces_of
from mtc.runtime.errors import InputError


class Session(KedroSession):
    def __init__(self, session_id: str, **arguments: Any) -> None:
        # The id names the run's versions. Kedro's stops at milliseconds, which two runs can share.
        super().__init__(datetime.now(UTC).strftime(VERSION_FORMAT), **arguments)

    def run(self, *args: Any, **arguments: Any) -> dict[str, Any]:
        if isinstance(runner := arguments.get("runner"), ThreadRunner | ParallelRunner):
            raise InputError(
                f"{type(runner).__name__} is not supported: each fit already uses every core, and "
                "fits run side by side would spoil each other's time and memory figures. Leave "
                "out --runner. To spread work over processes, use --params scheduler=local."
            )
        if names := arguments.get("namespaces"):
            arguments["namespaces"] = [
                each
                for name in names
                for each in (namespaces_of(name) if name in METHODS else [name])
            ]
        try:
            return super().run(*args, **arguments)
        except KeyboardInterrupt as error:  # Kedro tells the hooks of every error but this one
            self._hook_manager.hook.on_pipeline_error(
                error=error, run_params={}, pipeline=Pipeline([]), catalog=DataCatalog()
            )
            raise
