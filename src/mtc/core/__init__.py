"""The types every other layer speaks in, and the compiled kernels."""
