"""Fully known tables for studies: GCSS, claims, any table, and simulated ones."""
