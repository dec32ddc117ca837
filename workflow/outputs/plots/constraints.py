"""Plots of a forecast or a fit. `radiowl.workflow.plots` makes them public."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from radiowl.arrays import Real
from radiowl.errors import InputError, suggest
from radiowl.theory.matrices import positive_power

from ...inference.analyses import ANALYSES
from ...inference.nuisances import SOURCE_NAMES
from ...inference.parameters import PARAMETERS
from ...settings.theory_sections import IA_PARAMETERS
from ..tables.errors_and_shifts import budget_sources, leading_parameter, main_analysis, varied_keys
from .drawing import BLACK, Canvas, Size, Target, style

#: The radius, in σ, that holds 68% of a Gaussian in two dimensions.
_RADIUS = 1.515
_TITLES = {name: f"{name} analysis: {scope.brief}" for name, scope in ANALYSES.items()}
_DASHES = ["-", "--", "-.", ":"]


def _line(estimator: str, among: Sequence[str], place: int, **changes: Any) -> dict[str, Any]:
    return style(estimator, among, linewidth=1.6, linestyle=_DASHES[place % len(_DASHES)]) | changes


def _dashes(place: int) -> str | tuple[int, tuple[int, ...]]:
    """A line style for each place. After the usual four, it is a dash with more and more dots."""
    return _DASHES[place] if place < len(_DASHES) else (0, (6, 1, *(1, 1) * (place - 2)))


def _check_results(results: xr.Dataset, parameters: Sequence[str]) -> None:
    if not isinstance(results, xr.Dataset) or "shift" not in results:
        raise InputError("Expected the Dataset that forecast or fit returns.")
    known = results["parameter"].values.tolist()
    for name in parameters:
        if name not in known:
            raise InputError(f"{name} was not free. {suggest(name, known)}")


def _handles(estimators: Sequence[str], dashed: bool = True) -> list[Line2D]:
    return [Line2D([], [], **_line(name, estimators, k * dashed)) for k, name in enumerate(estimators)]


def _share(panels: Sequence[Axes]) -> None:
    for axes in panels[1:]:
        axes.sharex(panels[0])
        axes.sharey(panels[0])


def contours(
    results: xr.Dataset, *, parameters: Sequence[str] | None = None, figure: Target = None, size: Size = None
) -> Figure:
    """The region that holds 68% of the probability, for each estimator, with one panel for each analysis.

    Each region is centred on the best fit. For mocks, that centre leaves out their cosmic variance.

    Args:
        results: The Dataset from `forecast` or `fit`.
        parameters: Two parameters, or one for error bars. The default is the first two that are free.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import forecast, load_config, plots
        >>> results = forecast(load_config("ska1"))
        >>> plots.contours(results, parameters=["omega_m", "S8"]).savefig("contours.pdf")
    """
    _check_results(results, parameters or [])
    if keys := varied_keys(results):
        raise InputError(f"These results vary {keys[0]}. Select one of its values first.")
    names = list(parameters or [x for x in results["parameter"].values if x not in IA_PARAMETERS][:2])
    if not 1 <= len(names) <= 2:
        raise InputError("Name one parameter or two.")
    chosen = results.sel(parameter=names, parameter2=names).dropna("analysis", subset=["error"])
    truth = _truth(results, names)
    if not chosen.sizes["analysis"]:
        raise InputError(f"{' and '.join(names)} was not free at this point of the sweep. Select another.")
    centres = chosen["value"] if truth is None else chosen["shift"] + xr.DataArray(truth, dims="parameter")
    estimators = chosen["estimator"].values.tolist()
    canvas = Canvas(figure, size)
    _share(panels := canvas.panels(canvas.rows_of(chosen.sizes["analysis"], 2, 2.2), 3.8, 2.9))
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 201))
    for axes, analysis in zip(panels, chosen["analysis"].values, strict=True):
        for k, name in enumerate(estimators):
            centre, covariance = (
                x.sel(analysis=analysis, estimator=name).values for x in (centres, chosen["covariance"])
            )
            if len(names) == 1:
                axes.errorbar(
                    centre,
                    [k],
                    xerr=np.sqrt(covariance[0]),
                    **_line(name, estimators, k, linestyle="none", markersize=5),
                )
                continue
            x, y = centre[:, None] + _RADIUS * positive_power(covariance, 0.5) @ [circle.real, circle.imag]
            axes.plot(x, y, **_line(name, estimators, k, marker=""))
            axes.plot(*centre, **_line(name, estimators, k, markersize=4))
        for mark, value in zip((axes.axvline, axes.axhline), [] if truth is None else truth, strict=False):
            mark(value, color=BLACK, linewidth=0.5, zorder=0)
        axes.set_title(_TITLES[analysis], fontsize=10)
        axes.locator_params(nbins=4)
    if len(names) == 1:
        panels[0].set_yticks(range(len(estimators)), estimators)
    canvas.label(PARAMETERS[names[0]].label, PARAMETERS[names[1]].label if names[1:] else "")
    marks = [] if truth is None else [Line2D([], [], color=BLACK, linewidth=0.5, label="truth")]
    return canvas.finish("68% regions of one survey", _handles(estimators) + marks)


def _truth(results: xr.Dataset, names: list[str]) -> Real | None:
    truth = results["truth"].sel(parameter=names).values
    return None if np.isnan(truth).any() else truth


def curves(
    results: xr.Dataset,
    *,
    key: str | None = None,
    parameter: str | None = None,
    figure: Target = None,
    size: Size = None,
) -> Figure:
    """A parameter's error and shift against a setting that a forecast has varied.

    If a second setting was varied, each of its values has a line of its own. Any further setting is held at
    its middle value.

    Args:
        results: The Dataset from `forecast`, with `vary`.
        key: The setting on the horizontal axis. The default is the first that was varied.
        parameter: The default is S8 or sigma_8, or else the first that is free.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import forecast, load_config, plots
        >>> results = forecast(load_config("ska1"), {"galaxies.angle_error_deg": [10, 20, 30]})
        >>> plots.curves(results).savefig("curves.pdf")
    """
    _check_results(results, [parameter] if parameter else [])
    keys = varied_keys(results)
    if not keys or key not in (None, *keys):
        raise InputError(
            f"These results vary {', '.join(keys) or 'nothing'}. Pass the key to forecast's vary."
        )
    key, parameter = key or keys[0], parameter or leading_parameter(results)
    others = [x for x in keys if x != key]
    chosen = (
        middle_of(results, others[1:])
        .sel(parameter=parameter)
        .dropna("analysis", subset=["error"], how="all")
    )
    # Colours tell the estimators apart, and dashes the values of the second key.
    versions: list[tuple[dict[str, int], dict[str, Any]]] = (
        [({}, {})]
        if not others
        else [
            ({others[0]: k}, {"linestyle": _dashes(k), "label": f"{others[0]} = {str(value)[-24:]}"})
            for k, value in enumerate(chosen[others[0]].values)
        ]
    )
    is_number = chosen[key].dtype.kind in "iuf"
    chosen = chosen.sortby(key) if is_number else chosen
    places = chosen[key].values if is_number else np.arange(chosen.sizes[key])
    estimators, label = chosen["estimator"].values.tolist(), PARAMETERS[parameter].label
    canvas, count = Canvas(figure, size), chosen.sizes["analysis"]
    panels = canvas.panels(list(product(range(2), range(count))), 4.0, 2.4)
    errors, shifts = panels[:count], panels[count:]
    for row in (errors, shifts):
        _share(row)
    for above, below, analysis in zip(errors, shifts, chosen["analysis"].values, strict=True):
        for (k, name), (place, dashes) in product(enumerate(estimators), versions):
            one = chosen.sel(analysis=analysis, estimator=name).isel(place)
            above.plot(places, one["error"], **_line(name, estimators, k) | dashes)
            below.plot(places, one["shift"] / one["error"], **_line(name, estimators, k) | dashes)
        above.set_title(analysis if canvas.is_narrow else _TITLES[analysis], fontsize=10)
        above.tick_params(labelbottom=False, labelleft=above is errors[0])
        below.tick_params(labelleft=below is shifts[0])
        below.axhspan(-1, 1, color="#eeeeee", zorder=0)
        below.set_xlabel(key.rpartition(".")[2] if canvas.is_narrow else key)
        if not is_number:
            below.set_xticks(
                places, [str(x)[-24:] for x in chosen[key].values], parse_math=False, rotation=20, ha="right"
            )
    errors[0].set(ylabel=f"error of {label}", ylim=(0, None))
    shifts[0].set_ylabel(f"shift of {label} / error")
    handles = _handles(estimators, not others) + [Line2D([], [], color=BLACK, **x) for _, x in versions if x]
    return canvas.finish(f"Against {key}{held_at(chosen, keys, ', with')}", handles, 4 if others else 2)


def budget(
    results: xr.Dataset, *, parameter: str | None = None, figure: Target = None, size: Size = None
) -> Figure:
    """A parameter's error in the joint analysis, and what it would be if one group of nuisances were known.

    With partners it is the error in the combined analysis.

    Args:
        results: The Dataset from `forecast` or `fit`.
        parameter: The default is S8 or sigma_8, or else the first that is free.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import forecast, load_config, plots
        >>> results = forecast(load_config("ska1", {"fit.calibration.shear_bias": 0.01}))
        >>> plots.budget(results).savefig("budget.pdf")
    """
    _check_results(results, [parameter] if parameter else [])
    if keys := varied_keys(results):
        raise InputError(f"These results vary {keys[0]}. Select one of its values first.")
    parameter = parameter or leading_parameter(results)
    sources, estimators = budget_sources(results, parameter), results["estimator"].values.tolist()
    canvas, height = Canvas(figure, size), 0.8 / len(estimators)
    (axes,) = canvas.panels([(0, 0)], 6.7, 0.5 + (len(sources) + 1) * (0.15 + 0.12 * len(estimators)))
    for k, name in enumerate(estimators):
        one = results.sel(analysis=main_analysis(results), parameter=parameter, estimator=name)
        errors = np.r_[one["error"].values, one["budget"].sel(source=sources).values]
        colour, places = style(name, estimators)["color"], np.arange(len(errors)) + (k + 0.5) * height - 0.4
        axes.barh(places, errors, height, color=colour, label=name)
        axes.axvline(errors[0], color=colour, linewidth=0.8, linestyle="--", zorder=0)
    axes.set_yticks(range(len(sources) + 1), ["nothing", *(SOURCE_NAMES[x] for x in sources)])
    axes.set(
        xlabel=f"{main_analysis(results)} error of {PARAMETERS[parameter].label}", ylabel="what is known"
    )
    axes.invert_yaxis()
    axes.locator_params("x", nbins=3 if canvas.is_narrow else 6)
    return canvas.finish("Error budget: what knowing each group of nuisances would give")


def middle_of(results: xr.Dataset, keys: Sequence[str]) -> xr.Dataset:
    return results.isel({key: (results.sizes[key] - 1) // 2 for key in keys})


def held_at(results: xr.Dataset, keys: Sequence[str], lead: str) -> str:
    """Words that give the values at which some of the varied settings are held."""
    held = [f"{key} = {results[key].item()}" for key in keys if key not in results.dims]
    return f"{lead} {' and '.join(held)}" if held else ""
