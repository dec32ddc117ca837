"""Plots of a store. Each takes the tree from `open_suite` or `run`, and returns a matplotlib figure.
`contours` and `curves` take the results of `forecast` or `fit` instead.

`estimators` and `pairs` choose what to show. Figures grow with the number of panels.
"""

from .outputs.check_plots import alignment, rotation
from .outputs.distribution_plots import one_point
from .outputs.map_plots import maps
from .outputs.parameter_plots import contours, curves
from .outputs.spectrum_plots import b_modes, convergence, noise_levels, residuals, triangle

__all__ = [
    "alignment",
    "b_modes",
    "contours",
    "convergence",
    "curves",
    "maps",
    "noise_levels",
    "one_point",
    "residuals",
    "rotation",
    "triangle",
]
