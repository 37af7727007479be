"""Rates, figures with errors and running totals, put as the plain sums that methods take."""
