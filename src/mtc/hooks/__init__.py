"""What happens around the nodes: checks, versions, MLflow, Dask and the console."""

from mtc.hooks.cluster import ClusterHooks
from mtc.hooks.console import ConsoleHooks
from mtc.hooks.lineage import LineageHooks
from mtc.hooks.parameters import ParameterHooks
from mtc.hooks.stock import StockDatasetHooks
from mtc.hooks.tracking import TrackingHooks

__all__ = [
    "ClusterHooks",
    "ConsoleHooks",
    "LineageHooks",
    "ParameterHooks",
    "StockDatasetHooks",
    "TrackingHooks",
]
