"""Proposing a Layout, with a reason for each choice. All guessing about one table is here."""
