"""Making an estimate keep the observed cells and meet the known totals, block by block."""
