"""From columns to a Problem."""
