"""The coupled CP model, every method that fits one, and their kernels."""
