"""Finding the totals that stand among a table's own rows, and setting them apart."""
