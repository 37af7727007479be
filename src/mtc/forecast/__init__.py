"""Carrying a completed table forward in time."""
