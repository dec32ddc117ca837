"""Measurements on subsets of the sources: stacks round lenses, and null tests."""
