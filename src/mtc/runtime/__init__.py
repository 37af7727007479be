"""What every part needs of the machine: errors, limits, threads, files and compiling."""
