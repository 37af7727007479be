"""The totals that stand among a table's own rows: finding them, and the sums that they state."""
