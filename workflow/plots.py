"""Plots of a store. Each takes the tree from `open_suite` or `run`, and returns a matplotlib figure.

`estimators` and `pairs` choose what to show. Figures grow with the number of panels.
"""

from .outputs.check_plots import alignment, rotation
from .outputs.map_plots import maps
from .outputs.spectrum_plots import b_modes, convergence, noise_levels, residuals, triangle

__all__ = ["alignment", "b_modes", "convergence", "maps", "noise_levels", "residuals", "rotation", "triangle"]
