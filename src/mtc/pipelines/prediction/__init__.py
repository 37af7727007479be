"""Forecasts from each completed history."""
