"""Code that tests and benchmarks share. None of it imports the routines that it checks."""
