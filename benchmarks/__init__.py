"""Measurements behind docs/benchmarks.md. Run them from the repository's root."""
