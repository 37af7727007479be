"""The truth, the held-back future and the coarse views."""
