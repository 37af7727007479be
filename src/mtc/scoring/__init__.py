"""Hiding cells of a known table, and timing and scoring a method on them."""
