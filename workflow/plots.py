"""Figures of a store, or of the results of a function such as `fit`. Each returns a matplotlib figure.

Each one can draw into your own `figure`, or make one of the `size` that you give. By default, a figure grows
with its number of panels.
"""

from .outputs.plots.angles import alignment, derotation, rotation
from .outputs.plots.band_powers import b_modes, convergence, noise_levels, overview, residuals, triangle
from .outputs.plots.constraints import budget, contours, curves
from .outputs.plots.mass import mass_map
from .outputs.plots.one_point import one_point
from .outputs.plots.sky_maps import maps
from .outputs.plots.subset_plots import null_tests, stack

__all__ = [
    "alignment",
    "b_modes",
    "budget",
    "contours",
    "convergence",
    "curves",
    "derotation",
    "maps",
    "mass_map",
    "noise_levels",
    "null_tests",
    "one_point",
    "overview",
    "residuals",
    "rotation",
    "stack",
    "triangle",
]
