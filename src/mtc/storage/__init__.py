"""One open, versioned file format for everything the project stores."""
