"""Files and DataFrames to and from the core types."""
