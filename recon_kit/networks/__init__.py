"""Network architectures, their file format, and the shipped weights."""
