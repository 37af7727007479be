"""Completing a user's own tables."""
