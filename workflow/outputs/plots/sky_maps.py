"""Plots of a store's maps. `radiowl.workflow.plots` makes them public."""

import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from radiowl.arrays import Real
from radiowl.errors import InputError, RadiowlWarning
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.sky.geometry import Geometry

from ...notes import Notes
from ...readers.maps.footprint import make_grid
from ...settings.config import Config
from ...storage.opening import stored_group
from .band_powers import Names
from .drawing import new_figure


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

    north: Real
    east: Real
    step: float
    edges: list[Real]

    @classmethod
    def of(cls, tree: xr.DataTree, across: int) -> "Squares":
        sky, grid = Config.model_validate(tree.attrs["config"]).sky, stored_grid(tree)
        east, north = grid.plane()
        cell = float(np.degrees(grid.cell_area**0.5))
        fewest = 2 if sky.geometry == "healpix" else 1  # so that no square falls between cells
        step = cell * max(np.ceil(max(np.ptp(east), np.ptp(north)) / cell / across), fewest)
        return cls(
            north, east, step, [np.arange(x.min() - cell / 2, x.max() + step, step) for x in (north, east)]
        )

    def mean(self, values: Real, weight: Real) -> Real:
        total, norm = (
            np.histogram2d(self.north, self.east, self.edges, weights=x)[0] for x in (weight * values, weight)
        )
        with np.errstate(invalid="ignore"):
            return np.asarray(total / norm)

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
        "gamma1": r"shear $\gamma_1$",
        "gamma2": r"shear $\gamma_2$",
        "ia1": r"IA $\gamma_1$",
        "ia2": r"IA $\gamma_2$",
    }
    if names == ["standard"]:
        fields = dict(list(fields.items())[:2])
    figure = new_figure(max(2.3 * len(names) + 1.8, 6.5), 2.3 * len(fields) + 0.9)
    panels = figure.subplots(len(fields), len(names), sharex=True, sharey=True, squeeze=False)
    for row, (field, label) in zip(panels, fields.items(), strict=True):
        images = []
        for name, group in zip(names, groups, strict=True):
            weight = map_weight(survey, name)
            images.append(squares.mean(group[field].sel(bin=bin, realisation=realisation).values, weight))
        finite = np.abs(images)[np.isfinite(images)]
        limit = max(float(np.percentile(finite, 99)), 1e-9) if finite.size else 1.0
        for axes, name, image in zip(row, names, images, strict=True):
            shown = squares.draw(axes, image, limit)
            axes.set_title(name if field == "gamma1" else "")
            if np.isnan(image).all():
                axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes)
        figure.colorbar(shown, ax=row, label=label, aspect=12)
    side = f"{squares.step * 60:.3g}′" if squares.step < 1 else f"{squares.step:.2g}°"
    figure.suptitle(f"Bin {bin}, in squares of {side}")
    label_sky(figure)
    return figure
