"""Shear and intrinsic alignment from galaxies: the paper's estimators, and radiowl's own."""
