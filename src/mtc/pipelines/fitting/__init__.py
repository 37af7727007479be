"""One fit a method."""
