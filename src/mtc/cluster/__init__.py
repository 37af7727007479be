"""Shards on a Dask cluster: reading tables into them, their files, and what is done with them.

Dask itself is imported only when a function needs it.
"""

from mtc.cluster.completion import sharded
from mtc.cluster.connection import connect
from mtc.cluster.files import write_shards
from mtc.cluster.ingestion import ingest
from mtc.cluster.jobs import fit, score
from mtc.cluster.layout import plan_layout
from mtc.cluster.output import export
from mtc.cluster.pool import open_shards

__all__ = [
    "connect",
    "export",
    "fit",
    "ingest",
    "open_shards",
    "plan_layout",
    "score",
    "sharded",
    "write_shards",
]
