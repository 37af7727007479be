"""Masking, scoring, measuring and forecasting."""
