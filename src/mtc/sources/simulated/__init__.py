"""Simulated stand-ins for data that a user may not have."""

from mtc.sources.simulated.claims import claims_source, write_claims
from mtc.sources.simulated.gcss import example_tables, gcss_source, write_gcss
from mtc.sources.simulated.synthetic import synthetic_source

__all__ = [
    "claims_source",
    "example_tables",
    "gcss_source",
    "synthetic_source",
    "write_claims",
    "write_gcss",
]
