"""The one-point distribution of a store's maps. `radiowl.workflow.plots` makes it public."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from radiowl.arrays import Integer, Real
from radiowl.errors import InputError

from ...settings.config import Config
from ...storage.opening import stored_group
from .band_powers import Names
from .drawing import new_figure, style
from .sky_maps import map_names, map_weight, stored_grid

#: A block of cells has this side, as a power of two. Averaging over it lets the signal show above the noise.
_BLOCK_ORDER = 2
#: Realisations are pooled until there are this many cells.
_ENOUGH_CELLS = 10**6
#: Of the legend, in inches.
_LINE = 0.18


def one_point(tree: xr.DataTree, *, estimators: Names = None, bin: int | None = None) -> Figure:
    """How the true and estimated shear are distributed, in one bin: by default the last.

    Both components of the kept realisations count. Each curve has the Gaussian of its variance beside it.
    """
    survey = stored_group(tree, "survey")
    number = int(survey["bin"][-1]) if bin is None else bin
    if number not in survey["bin"]:
        raise InputError(f"This store has no bin {number}. It has {survey['bin'].values.tolist()}.")
    kept = slice(max(_ENOUGH_CELLS // survey.sizes["cell"], 1))
    column, row = (x >> _BLOCK_ORDER for x in stored_grid(tree).lattice())
    block = np.unique(row * (column.max() + 1) + column, return_inverse=True)[1]
    curves: list[dict[str, Real]] = [{}, {}]
    for name in map_names(Config.model_validate(tree.attrs["config"]), estimators):
        maps = stored_group(tree, f"maps/{name}").sel(bin=number).isel(realisation=kept)
        shear = np.concatenate([maps["gamma1"].values, maps["gamma2"].values])
        weight = map_weight(survey.sel(bin=number), name)
        curves[0][name], curves[1][name] = shear[:, weight > 0].ravel(), _block_means(shear, weight, block)

    figure, side = new_figure(11, 4.9 + _LINE * len(curves[0]), by_hand=True), 2**_BLOCK_ORDER
    height = figure.get_figheight()
    margins = {
        "left": 0.075,
        "right": 0.985,
        "wspace": 0.2,
        "top": 1 - 0.75 / height,
        "bottom": 1 - 4.15 / height,
    }
    titles = "in cells", f"in blocks of {side} × {side} cells"
    for axes, title, values in zip(figure.subplots(1, 2, gridspec_kw=margins), titles, curves, strict=True):
        _draw(axes, values)
        axes.set_title(title, y=1)
        axes.set(xlabel="one component of the shear", ylabel="probability density")
    figure.suptitle(f"Bin {number}. Dotted curves are Gaussians of the same variance.")
    return figure


def _block_means(shear: Real, weight: Real, block: Integer) -> Real:
    """Blocks that the footprint cuts are noisier, and would pass for tails. So they are left out."""
    cells, total = np.bincount(block), np.bincount(block, weight)
    used = (cells == cells.max()) & (total > 0)
    return np.concatenate(
        [np.bincount(block, np.nan_to_num(one) * weight)[used] / total[used] for one in shear]
    )


def _draw(axes: Axes, curves: dict[str, Real]) -> None:
    curves = {name: x[np.isfinite(x)] for name, x in curves.items()}
    curves = {name: x for name, x in curves.items() if x.size and np.ptp(x)}
    if not curves:
        return
    # An estimator that divides by a noisy sum has a few wild cells, which must not set the scale.
    reach = {
        name: 9 * np.percentile(np.abs(x[:: 1 + len(x) // 10**5]), 68.3) or np.abs(x).max()
        for name, x in curves.items()
    }
    lowest, highest, widest = np.inf, 0.0, 0.0
    for name, values in curves.items():
        counts, edges = np.histogram(values, 73, (-reach[name], reach[name]))
        centres, unit = (edges[1:] + edges[:-1]) / 2, 1 / (len(values) * (edges[1] - edges[0]))
        mean = values.mean(dtype=float)
        squares = (values - mean) ** 2
        variance = squares.mean()
        kurtosis = squares @ squares / len(squares) / variance**2 - 3
        label = f"{name}: σ = {variance**0.5:.2g}, excess kurtosis {kurtosis:.2f}"
        look = style(name, marker="", linewidth=2.0 if name == "truth" else 1.1, label=label)
        axes.plot(centres, np.where(counts > 0, counts * unit, np.nan), **look)
        gaussian = np.exp(-((centres - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        axes.plot(centres, gaussian, ":", color=look["color"], linewidth=0.9)
        lowest, highest = min(lowest, unit), max(highest, counts.max() * unit)
        widest = max(widest, np.abs(edges[np.flatnonzero(counts)]).max())
    axes.set(yscale="log", ylim=(lowest / 2, highest * 2), xlim=(-1.1 * widest, 1.1 * widest))
    axes.minorticks_off()
    axes.legend(fontsize=8, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.16))
