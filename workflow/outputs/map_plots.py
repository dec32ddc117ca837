"""Plots of a store's maps. `radiowl.workflow.plots` makes them public."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from radiowl.arrays import Real
from radiowl.errors import InputError

from ..errors import Notes
from ..readers.footprint import make_grid
from ..settings.config import Config
from ..storage.opening import stored_group
from .drawing import new_figure
from .spectrum_plots import Names


def maps(tree: xr.DataTree, *, estimators: Names = None, bin: int = 1, realisation: int = 0) -> Figure:
    """One bin's shear and IA beside the truth, averaged over squares so that signal shows above noise."""
    config = Config.model_validate(tree.attrs["config"])
    names = [estimators] if isinstance(estimators, str) else list(estimators or config.monte_carlo.estimators)
    if config.catalogue is None:
        names.insert(0, "truth")
    groups = [stored_group(tree, f"maps/{name}") for name in names]
    if bin not in groups[0]["bin"] or realisation not in groups[0]["realisation"]:
        raise InputError(
            f"This store has no map of bin {bin} in realisation {realisation}. See monte_carlo.keep_maps."
        )
    survey = stored_group(tree, "survey").sel(bin=bin)
    grid = make_grid(config.sky, Notes()).on(survey["pixel"].values, np.zeros(0, int))
    east, north = grid.plane()
    cell = float(np.degrees(grid.cell_area**0.5))
    fewest = 2 if config.sky.geometry == "healpix" else 1  # so that no square falls between cells
    step = cell * max(np.ceil(max(np.ptp(east), np.ptp(north)) / cell / 32), fewest)
    edges = [np.arange(x.min() - cell / 2, x.max() + step, step) for x in (north, east)]

    def binned(values: Real) -> Real:
        return np.asarray(np.histogram2d(north, east, edges, weights=values)[0])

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
            weight = survey["weight_all" if name in ("standard", "truth") else "weight"].values
            with np.errstate(invalid="ignore"):
                images.append(
                    binned(weight * group[field].sel(bin=bin, realisation=realisation).values)
                    / binned(weight)
                )
        finite = np.abs(images)[np.isfinite(images)]
        limit = max(float(np.percentile(finite, 99)), 1e-9) if finite.size else 1.0
        for axes, name, image in zip(row, names, images, strict=True):
            extent = (edges[1][0], edges[1][-1], edges[0][0], edges[0][-1])
            shown = axes.imshow(image, origin="lower", extent=extent, cmap="RdBu_r", vmin=-limit, vmax=limit)
            axes.set(facecolor="#cccccc", title=name if field == "gamma1" else "", xlim=extent[1::-1])
            if np.isnan(image).all():
                axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes)
        figure.colorbar(shown, ax=row, label=label, aspect=12)
    figure.suptitle(
        f"Bin {bin}, in squares of {step * 60:.3g}′" if step < 1 else f"Bin {bin}, in squares of {step:.2g}°"
    )
    figure.supxlabel("east of the centre [deg]")
    figure.supylabel("north of the centre [deg]")
    return figure
