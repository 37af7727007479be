"""Kedro's settings. Every way of starting the project imports this module first."""

import warnings

from mtc.hooks import (
    ClusterHooks,
    ConsoleHooks,
    LineageHooks,
    ParameterHooks,
    StockDatasetHooks,
    TrackingHooks,
)
from mtc.project.session import Session
from mtc.tracking import telemetry

telemetry.switch_off()
# Between Kedro and OmegaConf; nothing that a user could act on.
warnings.filterwarnings("ignore", "register_new_resolver", module="kedro.config")

_lineage = LineageHooks()
# Kedro calls the last one first: versions are settled before they are tracked.
HOOKS = (
    ConsoleHooks(),
    StockDatasetHooks(),
    ClusterHooks(),
    TrackingHooks(_lineage),
    _lineage,
    ParameterHooks(),
)
DISABLE_HOOKS_FOR_PLUGINS = ("kedro-telemetry",)
SESSION_CLASS = Session
CONFIG_LOADER_ARGS = {
    "base_env": "base",
    "default_run_env": "local",
    "merge_strategy": {"parameters": "soft"},
}
