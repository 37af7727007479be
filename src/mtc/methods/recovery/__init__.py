"""Estimating an unknown map from the data."""
