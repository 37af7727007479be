"""A user's own tables, from her files to a Problem and from an estimate back to rows."""
