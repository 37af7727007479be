"""A project folder: running, laying out and pruning it."""
