"""Plots of stacks and of null tests. `radiowl.workflow.plots` makes them public."""

from itertools import product

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from radiowl.arrays import Real
from radiowl.errors import InputError

from .drawing import GREY, MULTIPOLE, Canvas, Size, Target, style


def _over(result: object, variable: str, dims: tuple[str, ...], maker: str) -> xr.Dataset:
    """The Dataset, with any of these dimensions that a selection has dropped."""
    if not isinstance(result, xr.Dataset) or variable not in result:
        raise InputError(f"This plot takes the Dataset that {maker} returns.")
    return result.expand_dims([dim for dim in dims if dim not in result.dims])


def _draw(
    axes: Axes, x: Real, values: xr.DataArray, errors: xr.DataArray, names: list[str], name: str
) -> None:
    options = style(name, names, linestyle="none", markersize=4)
    if values.notnull().any():
        axes.plot(x, values, **options)
        axes.vlines(x, values - errors, values + errors, color=options["color"], linewidth=0.8)


def _shift(names: list[str], name: str) -> float:
    """From −0.5 to 0.5, which sets the estimators side by side."""
    return (names.index(name) + 0.5) / len(names) - 0.5


def _finish_panel(axes: Axes, title: str) -> None:
    axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    axes.set_title(title, fontsize=9, loc="right", parse_math=False)
    axes.tick_params(labelsize=8)


def stack(profile: xr.Dataset, *, figure: Target = None, size: Size = None) -> Figure:
    """The tangential shear, the tangential intrinsic alignment and the cross shear, for each bin of sources.

    Args:
        profile: The Dataset from `stack`, or a selection of its estimators and bins.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import load_config, plots, stack
        >>> with open("lenses.csv", "w") as file:
        ...     _ = file.write("ra,dec\\n0,87\\n120,87\\n240,87\\n")
        >>> config = load_config("quickstart", {"sky.area_deg2": 100})
        >>> plots.stack(stack(config, "lenses.csv", edges_arcmin=[30, 60, 120])).savefig("stack.pdf")
    """
    canvas, profile = (
        Canvas(figure, size),
        _over(profile, "tangential", ("estimator", "field", "bin"), "stack"),
    )
    names, bins = profile["estimator"].values.tolist(), profile["bin"].values.tolist()
    fields = (
        profile["tangential"].dropna("field", how="all")["field"].values.tolist() or profile["field"].values
    )
    kinds = [
        ("G", "tangential", "shear"),
        ("I", "tangential", "intrinsic alignment"),
        ("G", "cross", "cross shear"),
    ]
    kinds = [kind for kind in kinds if kind[0] in fields]
    inner, outer = profile["from_arcmin"].values, profile["below_arcmin"].values
    panels = canvas.panels(list(product(range(len(bins)), range(len(kinds)))), 3.1, 2.2)
    for axes, (number, (field, component, title)) in zip(panels, product(bins, kinds), strict=True):
        for name in names:
            own = profile.sel(estimator=name, field=field, bin=number)
            radius = np.sqrt(inner * outer) * (outer / inner) ** (0.3 * _shift(names, name))
            _draw(
                axes,
                radius,
                own[component],
                own["error" if component == "tangential" else "cross_error"],
                names,
                name,
            )
        axes.set(xscale="log", xlim=(inner[0], outer[-1]))
        axes.set_xticks(np.r_[inner, outer[-1]][:: len(inner) // 7 + 1])
        axes.xaxis.set(major_formatter=FuncFormatter(lambda x, _: f"{x:.3g}"), minor_locator=NullLocator())
        _finish_panel(axes, title + f", bin {number}" * (len(bins) > 1))
    canvas.label("radius [arcmin]", "stacked ellipticity")
    return canvas.finish(
        f"Stack round {profile.attrs['lenses']:,} lenses" if "lenses" in profile.attrs else ""
    )


def null_tests(checks: xr.Dataset, *, figure: Target = None, size: Size = None) -> Figure:
    """For each column: the mean shear in its quantiles, and the spectra of its two halves' difference.

    Every point should be consistent with zero. The spectra are in units of their errors.

    Args:
        checks: The Dataset from `null_tests`, or a selection of its estimators and columns.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import load_config, null_tests, plots
        >>> checks = null_tests(load_config("quickstart", {"sky.area_deg2": 500}), by="ra")
        >>> plots.null_tests(checks).savefig("null_tests.pdf")
    """
    canvas, checks = Canvas(figure, size), _over(checks, "mean_shear", ("estimator", "column"), "null_tests")
    names, columns = checks["estimator"].values.tolist(), checks["column"].values.tolist()
    panels = canvas.panels(list(product(range(2 * len(columns)), range(2))), 3.9, 2.1)
    for column, own in zip(columns, np.reshape(np.array(panels), (-1, 2, 2)), strict=True):
        found = checks.sel(column=column)
        medians = found["column_value"].values.reshape(-1, found.sizes["quantile"])[0]
        places = np.cumsum(is_used := np.isfinite(medians))
        for k, (trend, difference) in enumerate(own.T):
            for name in names:
                one, shift = found.sel(estimator=name).isel(component=k, mode=k), _shift(names, name)
                _draw(trend, places + 0.5 * shift, one["mean_shear"], one["mean_shear_error"], names, name)
                ell, pulls = (one["ell_from"] + one["ell_below"]).values / 2, one["cl"] / one["cl_error"]
                _draw(difference, ell * 1.2**shift, pulls, xr.ones_like(pulls), names, name)
            trend.set_xticks(places[is_used], [f"{x:.4g}" for x in medians[is_used]])
            trend.set_xlabel(f"median {column}", parse_math=False)
            trend.tick_params(axis="x", labelrotation=90 * canvas.is_narrow)
            _finish_panel(trend, f"mean γ{'₁₂'[k]} − overall")
            _finish_panel(difference, f"{found['mode'].values[k]} of difference, in σ")
            if found["cl"].notnull().any():
                difference.set(xscale="log", xlabel=MULTIPOLE)
            else:
                difference.set(xticks=[], yticks=[], ylim=(0, 1))
                difference.text(0.5, 0.5, "cannot be\ntested", ha="center", transform=difference.transAxes)
    return canvas.finish("")
