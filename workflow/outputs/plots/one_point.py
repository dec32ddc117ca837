"""The one-point distribution of a store's maps. `radiowl.workflow.plots` makes it public."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from radiowl.arrays import Integer, Real
from radiowl.errors import InputError

from ...settings.config import Config
from ...storage.opening import stored_grid, stored_group
from .band_powers import Names
from .drawing import Canvas, Size, Target, style
from .sky_maps import map_names, map_weight

#: A block of cells has this side, as a power of two. Averaging over it lets the signal show above the noise.
_BLOCK_ORDER = 2
#: Realisations are pooled until there are this many cells.
_ENOUGH_CELLS = 10**6


def one_point(
    tree: xr.DataTree,
    *,
    estimators: Names = None,
    bin: int | None = None,
    figure: Target = None,
    size: Size = None,
) -> Figure:
    """The distribution of the true and the estimated shear, which shows any heavy tails.

    It holds both components, from all the maps that the store has kept. Each curve has the Gaussian of the
    same variance beside it.

    Args:
        tree: A store, from `open_suite` or `run`.
        estimators: One name, or a list. The default is all that the store has.
        bin: The redshift bin, counted from 1. The default is the last.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import open_suite, plots
        >>> tree = open_suite("quickstart.zarr")  # from: radiowl run quickstart
        >>> plots.one_point(tree).savefig("one_point.pdf")
    """
    survey = stored_group(tree, "survey")
    number = int(survey["bin"][-1]) if bin is None else bin
    if number not in survey["bin"]:
        raise InputError(f"This store has no bin {number}. It has {survey['bin'].values.tolist()}.")
    kept = slice(max(_ENOUGH_CELLS // survey.sizes["cell"], 1))
    column, row = (x >> _BLOCK_ORDER for x in stored_grid(tree).lattice())
    block = np.unique(row * (column.max() + 1) + column, return_inverse=True)[1]
    curves: list[dict[str, Real]] = [{}, {}]
    config = Config.model_validate(tree.attrs["config"])
    for name in map_names(config, estimators):
        maps = stored_group(tree, f"maps/{name}").sel(bin=number).isel(realisation=kept)
        shear = np.concatenate([maps["gamma1"].values, maps["gamma2"].values])
        weight = map_weight(config, survey.sel(bin=number), name)
        curves[0][name], curves[1][name] = shear[:, weight > 0].ravel(), _block_means(shear, weight, block)

    canvas, side = Canvas(figure, size), 2**_BLOCK_ORDER
    panels = canvas.panels(canvas.rows_of(2, 2, 3.0), 5.0, 3.2)
    moments = []
    for axes, title, values in zip(
        panels, ("cells", f"blocks of {side} × {side} cells"), curves, strict=True
    ):
        moments.append(_draw(axes, values))
        axes.set_title(f"in {title}", fontsize=10, y=1)
    canvas.label("one component of the shear", "probability density")
    handles = []
    for name, (sigma, _) in moments[0].items():
        kurtoses = " and ".join(f"{of_panel[name][1]:.2f}" for of_panel in moments if name in of_panel)
        label = f"{name}: σ = {sigma:.2g}, excess kurtosis {kurtoses}"
        handles.append(Line2D([], [], **style(name, moments[0], marker="", linewidth=1.5, label=label)))
    return canvas.finish(f"Bin {number}. Dotted curves are Gaussians of the same variance.", handles)


def _block_means(shear: Real, weight: Real, block: Integer) -> Real:
    """The mean shear in each whole block of cells.

    Blocks that the footprint cuts are noisier and would pass for tails, so they are left out.
    """
    cells, total = np.bincount(block), np.bincount(block, weight)
    used = (cells == cells.max()) & (total > 0)
    return np.concatenate(
        [np.bincount(block, np.nan_to_num(one) * weight)[used] / total[used] for one in shear]
    )


def _draw(axes: Axes, curves: dict[str, Real]) -> dict[str, tuple[float, float]]:
    """Draw each distribution, and return its σ and its excess kurtosis."""
    curves = {name: x[np.isfinite(x)] for name, x in curves.items()}
    curves = {name: x for name, x in curves.items() if x.size and np.ptp(x)}
    if not curves:
        return {}
    # An estimator that divides by a noisy sum has a few wild cells, which must not set the scale.
    reach = {
        name: 9 * np.percentile(np.abs(x[:: 1 + len(x) // 10**5]), 68.3) or np.abs(x).max()
        for name, x in curves.items()
    }
    lowest, highest, widest, moments = np.inf, 0.0, 0.0, {}
    for name, values in curves.items():
        counts, edges = np.histogram(values, 73, (-reach[name], reach[name]))
        centres, unit = (edges[1:] + edges[:-1]) / 2, 1 / (len(values) * (edges[1] - edges[0]))
        mean = values.mean(dtype=float)
        squares = (values - mean) ** 2
        variance = squares.mean()
        moments[name] = variance**0.5, squares @ squares / len(squares) / variance**2 - 3
        look = style(name, curves, marker="", linewidth=2.0 if name == "truth" else 1.1)
        axes.plot(centres, np.where(counts > 0, counts * unit, np.nan), **look)
        gaussian = np.exp(-((centres - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        axes.plot(centres, gaussian, ":", color=look["color"], linewidth=0.9)
        lowest, highest = min(lowest, unit), max(highest, counts.max() * unit)
        widest = max(widest, np.abs(edges[np.flatnonzero(counts)]).max())
    axes.set(yscale="log", ylim=(lowest / 2, highest * 2), xlim=(-1.1 * widest, 1.1 * widest))
    axes.minorticks_off()
    axes.locator_params("x", nbins=5)
    return moments
