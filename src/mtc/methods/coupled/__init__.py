"""The coupled CP model that every factor method fits, and the ways to start it."""
