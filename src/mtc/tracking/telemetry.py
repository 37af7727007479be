"""Keeping Kedro, Kedro-Viz and MLflow from calling home. Our users hold health data."""

import os
from contextlib import suppress

SWITCHES = {
    "KEDRO_DISABLE_TELEMETRY": "true",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
}


def switch_off() -> None:
    """For this process and those it starts. Call it before MLflow is imported."""
    os.environ.update(SWITCHES)
    with suppress(ImportError):
        import kedro_viz
        from kedro_viz.integrations import pypi

        # Its check for updates has no switch.
        pypi.get_latest_version = lambda: pypi.parse(kedro_viz.__version__)
