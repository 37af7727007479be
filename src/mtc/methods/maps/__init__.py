"""Inferring an unknown map from the data."""
