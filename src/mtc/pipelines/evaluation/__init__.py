"""Scores, and the tables of results."""
