"""What every part needs of the machine: errors, limits, threads, atomic writes and compiling."""
