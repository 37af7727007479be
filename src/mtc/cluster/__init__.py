"""Shards on a Dask cluster: their files, the workers that keep them, and what is done there."""

from mtc.cluster.connection import connect
from mtc.cluster.files import write_pieces, write_shards
from mtc.cluster.jobs import export, fit, score
from mtc.cluster.layout import plan_layout
from mtc.cluster.pool import open_shards

__all__ = [
    "connect",
    "export",
    "fit",
    "open_shards",
    "plan_layout",
    "score",
    "write_pieces",
    "write_shards",
]
