"""Galaxies: their model, the kernel that draws them, and their sums over cells."""
