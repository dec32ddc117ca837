"""Measurements on subsets of the sources: stacks round lenses, and null tests."""

#: The defaults of a stack. They stand here so that the command's help can show them without a slow import.
EDGES_ARCMIN = (0.5, 1, 2, 4, 8, 16)
Z_GAP = 0.1
