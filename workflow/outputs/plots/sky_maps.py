"""Plots of a store's maps. `radiowl.workflow.plots` makes them public."""

from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from radiowl.arrays import Integer, Real
from radiowl.errors import InputError

from ...settings.config import Config
from ...storage.opening import stored_grid, stored_group
from ...surveys.populations import SUFFIXES
from .band_powers import Names
from .drawing import Canvas, Size, Target

SKY_LABELS = "east [deg]", "north of the centre [deg]"


def map_names(config: Config, estimators: Names) -> list[str]:
    """The groups under /maps to show: any truth, and these estimators or all."""
    names = [estimators] if isinstance(estimators, str) else list(estimators or config.estimators)
    return names if config.catalogue else ["truth", *names]


def map_weight(config: Config, survey: xr.Dataset, name: str) -> Real:
    """The cells' weights for one group under /maps, from one bin of /survey."""
    sample = "all" if name == "truth" else config.estimator_table[name].sample
    return np.asarray(survey[f"weight{SUFFIXES[sample]}"].values)


class Squares(NamedTuple):
    """A store's cells, in a projection, and a grid of squares to average them over. All are in degrees."""

    #: Each cell's square, row by row from the south west.
    number: Integer
    step: float
    edges: list[Real]

    @classmethod
    def of(cls, tree: xr.DataTree, across: int) -> "Squares":
        sky, grid = Config.model_validate(tree.attrs["config"]).sky, stored_grid(tree)
        east, north = grid.plane()
        cell = float(np.degrees(grid.cell_area**0.5))
        fewest = 2 if sky.geometry == "healpix" else 1  # so that no square falls between cells
        step = cell * max(np.ceil(max(np.ptp(east), np.ptp(north)) / cell / across), fewest)
        row, column = (((x - x.min() + cell / 2) / step).astype(int) for x in (north, east))
        edges = [
            x.min() - cell / 2 + step * np.arange(k.max() + 2) for x, k in ((north, row), (east, column))
        ]
        return cls(row * (column.max() + 1) + column, step, edges)

    def mean(self, values: Real, weight: Real) -> Real:
        rows, columns = (len(edges) - 1 for edges in self.edges)
        total, norm = (np.bincount(self.number, x, rows * columns) for x in (weight * values, weight))
        with np.errstate(invalid="ignore"):
            return np.reshape(total / norm, (rows, columns))

    def draw(self, axes: Axes, image: Real, limit: float) -> AxesImage:
        (south, *_, north), (west, *_, east) = self.edges
        shown = axes.imshow(
            image, origin="lower", extent=(west, east, south, north), cmap="RdBu_r", vmin=-limit, vmax=limit
        )
        axes.set(facecolor="#cccccc", xlim=(east, west))
        return shown


def maps(
    tree: xr.DataTree,
    *,
    estimators: Names = None,
    bin: int = 1,
    realisation: int = 0,
    figure: Target = None,
    size: Size = None,
) -> Figure:
    """One bin's maps of the shear and the intrinsic alignment, beside the true maps if there are any.

    The cells are averaged over larger squares, so that the signal shows above the noise.

    Args:
        tree: A store, from `open_suite` or `run`.
        estimators: One name, or a list. The default is all that the store has.
        bin: The redshift bin, counted from 1.
        realisation: The mock, counted from 0. A store has the maps of the first `monte_carlo.keep_maps`.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import open_suite, plots
        >>> tree = open_suite("quickstart.zarr")  # from: radiowl run quickstart
        >>> plots.maps(tree, estimators="cbb", bin=2).savefig("maps.pdf")
    """
    config = Config.model_validate(tree.attrs["config"])
    names = map_names(config, estimators)
    groups = [stored_group(tree, f"maps/{name}") for name in names]
    if bin not in groups[0]["bin"] or realisation not in groups[0]["realisation"]:
        raise InputError(
            f"This store has no map of bin {bin} in realisation {realisation}. See monte_carlo.keep_maps."
        )
    survey = stored_group(tree, "survey").sel(bin=bin)
    squares = Squares.of(tree, across=32)
    fields = {
        "gamma1": "shear γ₁",
        "gamma2": "shear γ₂",
        "ia1": "IA γ₁",
        "ia2": "IA γ₂",
    }
    if not any(name == "truth" or config.estimator_table[name].has_ia for name in names):
        fields = dict(list(fields.items())[:2])
    weights = [map_weight(config, survey, name) for name in names]
    chosen = [group.sel(bin=bin, realisation=realisation) for group in groups]
    canvas = Canvas(figure, size, has_colour_bar=True)
    panels = canvas.panels(list(product(range(len(names)), range(len(fields)))), 2.2, 1.9)
    for column, (field, label) in enumerate(fields.items()):
        images = [squares.mean(x[field].values, weight) for x, weight in zip(chosen, weights, strict=True)]
        finite = np.abs(images)[np.isfinite(images)]
        limit = max(float(np.percentile(finite, 99)), 1e-9) if finite.size else 1.0
        of_field = panels[column :: len(fields)]
        for axes, name, image in zip(of_field, names, images, strict=True):
            shown = squares.draw(axes, image, limit)
            axes.locator_params(nbins=3)
            axes.xaxis.set_visible(axes in canvas.lowest)
            axes.yaxis.set_visible(column == 0)
            axes.set_ylabel(name)
            if np.isnan(image).all():
                axes.text(0.5, 0.5, "not\nmeasured", ha="center", va="center", transform=axes.transAxes)
        ticks = [-(round_limit := float(f"{0.7 * limit:.1g}")), round_limit]
        canvas.figure.colorbar(
            shown, ax=of_field, location="top", ticks=ticks, label=label, aspect=12, pad=0.01
        )
    side = f"{squares.step * 60:.3g}′" if squares.step < 1 else f"{squares.step:.2g}°"
    canvas.label(*SKY_LABELS)
    return canvas.finish(f"Bin {bin}, in squares of {side}")
