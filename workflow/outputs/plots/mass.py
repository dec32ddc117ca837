"""The plot of a store's mass maps. `radiowl.workflow.plots` makes it public."""

from itertools import product

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from radiowl.errors import InputError

from ...stages.mass_maps import stored_mass_maps
from ...storage.stored_settings import stored_config
from .band_powers import Names
from .drawing import Canvas, Size, Target
from .sky_maps import SKY_LABELS, Squares, map_names


def mass_map(
    tree: xr.DataTree,
    *,
    estimators: Names = None,
    bin: int | None = None,
    realisation: int = 0,
    smooth_arcmin: float | None = None,
    figure: Target = None,
    size: Size = None,
) -> Figure:
    """Each estimator's convergence and its B mode, over their noise, and beside the truth for a mock.

    Args:
        tree: A store, from `open_suite` or `run`.
        estimators: One name, or a list. The default is all that the store has.
        bin: The redshift bin, counted from 1. The default combines them all.
        realisation: The mock, counted from 0. A store has the maps of the first `monte_carlo.keep_maps`.
        smooth_arcmin: The σ of the smoothing. The default is that of `mass_map`.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import open_suite, plots
        >>> tree = open_suite("quickstart.zarr")  # from: radiowl run quickstart
        >>> plots.mass_map(tree, estimators="cbb").savefig("mass_map.pdf")
    """
    canvas, names = (
        Canvas(figure, size, has_colour_bar=True),
        map_names(stored_config(tree.attrs), estimators),
    )
    if names.count("truth") > 1:
        raise InputError("The truth is drawn beside each estimator. Name estimators alone.")
    maps = stored_mass_maps(tree, names, smooth_arcmin, bin, realisation, with_ia=False)
    truth, squares, rows = maps.pop("truth", None), Squares.of(tree, across=250), {}
    for name, own in maps.items():
        fields = {} if truth is None else {"true κ": truth["kappa_e"]}
        fields |= {"measured κ": own["kappa_e"], "its B mode": own["kappa_b"]}
        noise = np.where(own["noise"] > 0, own["noise"], np.inf)
        rows[name] = {
            label: squares.mean(x.values / noise, np.ones(len(noise))) for label, x in fields.items()
        }
    images = [image for row in rows.values() for image in row.values()]
    limit = max(4, round(float(np.nanpercentile(np.abs(images), 99.9))))
    panels = canvas.panels(list(product(range(len(rows)), range(len(fields)))), 3.2, 2.4)
    for axes, (name, label) in zip(panels, product(rows, fields), strict=True):
        shown = squares.draw(axes, rows[name][label], limit)
        axes.locator_params(nbins=4)
        axes.xaxis.set_visible(axes in canvas.lowest)
        axes.yaxis.set_visible(label == next(iter(fields)))
        axes.set_ylabel(name)
        axes.set_title(label if name == next(iter(rows)) else "", fontsize=10)
    canvas.figure.colorbar(shown, ax=panels, label="signal to noise", aspect=10 + 10 * len(rows), shrink=0.9)
    canvas.label(*SKY_LABELS)
    bins = "All bins" if bin is None else f"Bin {bin}"
    return canvas.finish(f"{bins}, smoothed by σ = {own.attrs['smooth_arcmin']:g}′")
