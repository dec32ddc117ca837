"""Plots of a store's maps. `radiowl.workflow.plots` makes them public."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from radiowl.arrays import Integer, Real
from radiowl.errors import InputError, RadiowlWarning
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.sky.geometry import Geometry

from ...notes import Notes
from ...readers.maps.footprint import make_grid
from ...settings.config import Config
from ...storage.opening import stored_group
from .band_powers import Names
from .drawing import add_panel, new_figure

#: In inches: a map's side, and the step from one to the next.
_SIDE, _PITCH = 2.1, 2.25


def stored_grid(tree: xr.DataTree) -> Geometry:
    """A store's cells, with no bands."""
    sky = Config.model_validate(tree.attrs["config"]).sky
    with warnings.catch_warnings(action="ignore", category=RadiowlWarning):  # The run has given them.
        return make_grid(sky, Notes()).on(stored_group(tree, "survey")["pixel"].values, np.zeros(0, int))


def map_names(config: Config, estimators: Names) -> list[str]:
    """The groups under /maps to show: any truth, and these estimators or all."""
    names = [estimators] if isinstance(estimators, str) else list(estimators or config.monte_carlo.estimators)
    return names if config.catalogue else ["truth", *names]


def map_weight(survey: xr.Dataset, name: str) -> Real:
    """The cells' weights for one of those groups, from one bin of /survey."""
    everything = name == "truth" or ESTIMATORS[name].uses_all_galaxies
    return np.asarray(survey["weight_all" if everything else "weight"].values)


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


def label_sky(figure: Figure) -> None:
    figure.supxlabel("east of the centre [deg]")
    figure.supylabel("north of the centre [deg]")


def maps(tree: xr.DataTree, *, estimators: Names = None, bin: int = 1, realisation: int = 0) -> Figure:
    """One bin's shear and IA beside the truth, averaged over squares so that signal shows above noise."""
    names = map_names(Config.model_validate(tree.attrs["config"]), estimators)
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
    if names == ["standard"]:
        fields = dict(list(fields.items())[:2])
    weights = [map_weight(survey, name) for name in names]
    chosen = [group.sel(bin=bin, realisation=realisation) for group in groups]
    width = max(_PITCH * len(names) + 2.1, 6.5)
    figure, left = (
        new_figure(width, _PITCH * len(fields) + 1.35, by_hand=True),
        (width - _PITCH * len(names)) / 2,
    )
    for row, (field, label) in enumerate(fields.items()):
        images = [squares.mean(x[field].values, weight) for x, weight in zip(chosen, weights, strict=True)]
        finite = np.abs(images)[np.isfinite(images)]
        limit = max(float(np.percentile(finite, 99)), 1e-9) if finite.size else 1.0
        bottom = 0.7 + _PITCH * (len(fields) - 1 - row)
        for column, (name, image) in enumerate(zip(names, images, strict=True)):
            axes = add_panel(figure, left - 0.1 + _PITCH * column, bottom, _SIDE, _SIDE)
            shown = squares.draw(axes, image, limit)
            axes.set_title("" if row else name, y=1)
            axes.locator_params(nbins=4)
            axes.xaxis.set_visible(row == len(fields) - 1)
            axes.yaxis.set_visible(column == 0)
            if np.isnan(image).all():
                axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes)
        bar = add_panel(figure, left - 0.1 + _PITCH * len(names), bottom, 0.12, _SIDE)
        figure.colorbar(shown, cax=bar, ticks=MaxNLocator(4, symmetric=True))
        bar.text(7.6, 0.5, label, rotation=90, va="center", transform=bar.transAxes)
    side = f"{squares.step * 60:.3g}′" if squares.step < 1 else f"{squares.step:.2g}°"
    figure.suptitle(f"Bin {bin}, in squares of {side}", y=1 - 0.12 / figure.get_figheight())
    label_sky(figure)
    return figure
