"""Plots of a store. Each takes the tree from `open_suite` or `run`, and returns a matplotlib figure.
`contours`, `curves` and `budget` take the results of `forecast` or `fit` instead.

`estimators` and `pairs` choose what to show. Figures grow with the number of panels.
"""

from .outputs.plots.angles import alignment, rotation
from .outputs.plots.band_powers import b_modes, convergence, noise_levels, residuals, triangle
from .outputs.plots.constraints import budget, contours, curves
from .outputs.plots.one_point import one_point
from .outputs.plots.sky_maps import maps

__all__ = [
    "alignment",
    "b_modes",
    "budget",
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
