"""Plots of a forecast or a fit. `radiowl.workflow.plots` makes them public."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from radiowl.arrays import Real
from radiowl.errors import InputError, suggest
from radiowl.theory.matrices import positive_power

from ...inference.parameters import PARAMETERS
from ...settings.sections import IA_PARAMETERS
from ..tables.errors_and_shifts import budget_sources, leading_parameter, varied_keys
from .drawing import BLACK, new_figure, style

#: The radius, in σ, that holds 68% of a Gaussian in two dimensions.
_RADIUS = 1.515
_TITLES = {"shear": "shear spectra alone", "joint": "all spectra, with the IA modelled"}
_DASHES = ["-", "--", "-.", ":"]


def _line(estimator: str, place: int) -> dict[str, Any]:
    return style(estimator, linewidth=1.6, linestyle=_DASHES[place % len(_DASHES)])


def _dashes(place: int) -> str | tuple[int, tuple[int, ...]]:
    """After the usual four, a dash with more and more dots."""
    return _DASHES[place] if place < len(_DASHES) else (0, (6, 1, *(1, 1) * (place - 2)))


def _check_results(results: xr.Dataset, parameters: Sequence[str]) -> None:
    if not isinstance(results, xr.Dataset) or "shift" not in results:
        raise InputError("Expected the Dataset that forecast or fit returns.")
    known = results["parameter"].values.tolist()
    for name in parameters:
        if name not in known:
            raise InputError(f"{name} was not free. {suggest(name, known)}")


def _legend(
    figure: Figure, estimators: Sequence[str], extra: Sequence[Line2D] = (), dashed: bool = True
) -> None:
    handles = [Line2D([], [], **_line(name, k * dashed)) for k, name in enumerate(estimators)]
    legend = figure.legend(
        handles=[*handles, *extra],
        loc="outside lower center",
        ncols=min(len(handles) + len(extra), 6 if dashed else 3),
        frameon=False,
        handlelength=2 if dashed else 4,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def contours(results: xr.Dataset, *, parameters: Sequence[str] | None = None) -> Figure:
    """Each estimator's 68% region about its best fit, in two parameters: by default the first two.

    With one parameter it shows error bars. For mocks, the centres leave out their cosmic variance.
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
    figure = new_figure(4.4 * chosen.sizes["analysis"] + 0.6 if chosen.sizes["analysis"] > 1 else 6.5, 4.6)
    panels = figure.subplots(1, chosen.sizes["analysis"], sharex=True, sharey=True, squeeze=False)[0]
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 201))
    for axes, analysis in zip(panels, chosen["analysis"].values, strict=True):
        for k, name in enumerate(estimators):
            centre, covariance = (
                x.sel(analysis=analysis, estimator=name).values for x in (centres, chosen["covariance"])
            )
            line = _line(name, k)
            if len(names) == 1:
                axes.errorbar(
                    centre, [k], xerr=np.sqrt(covariance[0]), **line | {"linestyle": "none", "markersize": 5}
                )
                continue
            x, y = centre[:, None] + _RADIUS * positive_power(covariance, 0.5) @ [circle.real, circle.imag]
            axes.plot(x, y, **line | {"marker": ""})
            axes.plot(*centre, **line | {"markersize": 4})
        for mark, value in zip((axes.axvline, axes.axhline), [] if truth is None else truth, strict=False):
            mark(value, color=BLACK, linewidth=0.5, zorder=0)
        axes.set(title=_TITLES[analysis], xlabel=PARAMETERS[names[0]].label)
        axes.locator_params(nbins=5)
    if len(names) == 1:
        panels[0].set_yticks(range(len(estimators)), estimators)
    else:
        panels[0].set_ylabel(PARAMETERS[names[1]].label)
    _legend(
        figure,
        estimators,
        [] if truth is None else [Line2D([], [], color=BLACK, linewidth=0.5, label="truth")],
    )
    figure.suptitle("68% regions of one survey")
    return figure


def _truth(results: xr.Dataset, names: list[str]) -> Real | None:
    truth = results["truth"].sel(parameter=names).values
    return None if np.isnan(truth).any() else truth


def curves(results: xr.Dataset, *, key: str | None = None, parameter: str | None = None) -> Figure:
    """A sweep's error and shift against one varied key.

    Each value of a second varied key has a line of its own. Any further key is held at its middle value.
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
    figure = new_figure(9.4, 6.4)
    panels = figure.subplots(2, chosen.sizes["analysis"], sharex=True, sharey="row", squeeze=False)
    for (above, below), analysis in zip(panels.T, chosen["analysis"].values, strict=True):
        for (k, name), (place, dashes) in product(enumerate(estimators), versions):
            one = chosen.sel(analysis=analysis, estimator=name).isel(place)
            above.plot(places, one["error"], **_line(name, k) | dashes)
            below.plot(places, one["shift"] / one["error"], **_line(name, k) | dashes)
        above.set_title(_TITLES[analysis])
        below.axhspan(-1, 1, color="#eeeeee", zorder=0)
        below.set_xlabel(key)
        if not is_number:
            below.set_xticks(
                places, [str(x)[-24:] for x in chosen[key].values], parse_math=False, rotation=20, ha="right"
            )
    panels[0, 0].set(ylabel=f"error of {label}", ylim=(0, None))
    panels[1, 0].set_ylabel(f"shift of {label} / its error")
    _legend(figure, estimators, [Line2D([], [], color=BLACK, **x) for _, x in versions if x], not others)
    figure.suptitle(f"Against {key}{held_at(chosen, keys, ', with')}", parse_math=False, wrap=True)
    return figure


def budget(results: xr.Dataset, *, parameter: str | None = None) -> Figure:
    """A parameter's joint error, and what it would be if one group of nuisances were known."""
    _check_results(results, [parameter] if parameter else [])
    if keys := varied_keys(results):
        raise InputError(f"These results vary {keys[0]}. Select one of its values first.")
    parameter = parameter or leading_parameter(results)
    sources, estimators = budget_sources(results, parameter), results["estimator"].values.tolist()
    figure = new_figure(7.2, 1.6 + (len(sources) + 1) * (0.15 + 0.16 * len(estimators)))
    axes, height = figure.subplots(), 0.8 / len(estimators)
    for k, name in enumerate(estimators):
        one = results.sel(analysis="joint", parameter=parameter, estimator=name)
        errors = np.r_[one["error"].values, one["budget"].sel(source=sources).values]
        colour, places = style(name)["color"], np.arange(len(errors)) + (k + 0.5) * height - 0.4
        axes.barh(places, errors, height, color=colour, label=name)
        axes.axvline(errors[0], color=colour, linewidth=0.8, linestyle="--", zorder=0)
    axes.set_yticks(range(len(sources) + 1), ["none", *sources])
    axes.set(xlabel=f"joint error of {PARAMETERS[parameter].label}", ylabel="nuisances that are known")
    axes.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=min(len(estimators), 4), frameon=False)
    figure.suptitle("Error budget: what knowing each group of nuisances would give")
    return figure


def middle_of(results: xr.Dataset, keys: Sequence[str]) -> xr.Dataset:
    return results.isel({key: (results.sizes[key] - 1) // 2 for key in keys})


def held_at(results: xr.Dataset, keys: Sequence[str], lead: str) -> str:
    """Words for those of these keys that have been selected away."""
    held = [f"{key} = {results[key].item()}" for key in keys if key not in results.dims]
    return f"{lead} {' and '.join(held)}" if held else ""
