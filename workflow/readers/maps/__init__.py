"""Masks, maps of convergence or shear, and the footprint that a suite asks for."""
