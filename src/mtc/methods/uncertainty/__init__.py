"""How far estimates may be off: laws of a cell, intervals, plausible tables and sums."""
