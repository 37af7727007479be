"""How a file is read, as plain data, and applying that. Nothing here guesses."""
