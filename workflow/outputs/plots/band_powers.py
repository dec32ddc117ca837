"""Plots of a store's spectra. `radiowl.workflow.plots` makes them public."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from radiowl.arrays import Real
from radiowl.errors import InputError

from ...storage.opening import stored_group
from .drawing import BLACK, GREY, add_legend, new_figure, pair_panels, style

Names = Sequence[str] | str | None
SCALED = r"$\ell(\ell+1)\,C_\ell\,/\,2\pi$  (dimensionless)"


def load_spectra(tree: xr.DataTree, estimators: Names, pairs: Names, mode: str = "EE") -> xr.Dataset:
    """Load the chosen spectra, without the pairs that no chosen estimator measures."""
    spectra = stored_group(tree, "spectra")[["cl", "noise", "error", "theory", "truth"]].sel(mode=mode)
    for dim, wanted in (("estimator", estimators), ("pair", pairs)):
        known = spectra[dim].values.tolist()
        names = known if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
        if strays := [name for name in names if name not in known]:
            raise InputError(f"This store has no {dim} {strays[0]}. Choose from: {', '.join(known)}.")
        spectra = spectra.sel({dim: names})
    return spectra.load().dropna("pair", how="all", subset=["cl"])


def _autos(tree: xr.DataTree, pairs: Names) -> Names:
    return pairs or [
        pair for pair in stored_group(tree, "spectra")["pair"].values if len(set(pair.split("-"))) == 1
    ]


def scale(spectra: xr.Dataset) -> Real:
    return np.asarray(spectra["ell"] * (spectra["ell"] + 1) / (2 * np.pi))


def draw_points(
    spectra: xr.Dataset,
    values: xr.DataArray,
    errors: xr.DataArray | None,
    title: str,
    ylabel: str,
    lines: str = "none",
) -> Figure:
    """A panel for each pair, with the estimators side by side within each band."""
    figure, panels = pair_panels(spectra["pair"].values.tolist(), title, ylabel)
    names, width = values["estimator"].values.tolist(), (spectra["ell_below"] - spectra["ell_from"]).values
    for k, name in enumerate(names):
        ell = spectra["ell"].values + 0.5 * width * ((k + 0.5) / len(names) - 0.5)
        series, bars = values.isel(estimator=k), None if errors is None else errors.isel(estimator=k)
        for p, axes in enumerate(panels.values()):
            y, options = series.values[p], style(name, linestyle=lines)
            axes.plot(ell, y, **options)
            if bars is not None:
                axes.vlines(
                    ell, y - bars.values[p], y + bars.values[p], color=options["color"], linewidth=0.8
                )
    return figure


def draw_theory(figure: Figure, spectra: xr.Dataset, label: str = "theory") -> None:
    for axes, theory in zip(figure.axes, spectra["theory"].isel(estimator=-1).values, strict=True):
        if not np.isnan(theory).all():
            axes.plot(
                spectra["ell"], theory * scale(spectra), color=BLACK, linewidth=1, label=label, zorder=0
            )


def draw_spectra(spectra: xr.Dataset, title: str, theory_label: str = "theory") -> Figure:
    values, errors = (spectra[name] * scale(spectra) for name in ("cl", "error"))
    figure = draw_points(spectra, values, errors, title, SCALED)
    draw_theory(figure, spectra, theory_label)
    return figure


def _with_zero_line(figure: Figure) -> Figure:
    for axes in figure.axes:
        axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    add_legend(figure)
    return figure


def triangle(tree: xr.DataTree, *, estimators: Names = None, pairs: Names = None) -> Figure:
    """Every EE spectrum with one survey's error bars, against the theory."""
    spectra = load_spectra(tree, estimators, pairs)
    return _with_zero_line(draw_spectra(spectra, "E-mode spectra, with one survey's errors"))


def residuals(tree: xr.DataTree, *, estimators: Names = None, pairs: Names = None) -> Figure:
    """EE minus the mocks' own truth, or minus the theory for a catalogue, in units of one survey's error."""
    spectra = load_spectra(tree, estimators, pairs)
    against = "theory" if "catalogue" in tree.attrs else "truth"
    if spectra[against].isnull().all():
        raise InputError("This store has no theory to take residuals from. Add a [theory] section.")
    values = (spectra["cl"] - spectra[against]) / spectra["error"]
    label = rf"($C_\ell$ − {against}) / one survey's error"
    return _with_zero_line(draw_points(spectra, values, None, "E-mode residuals", label, lines="-"))


def b_modes(tree: xr.DataTree, *, estimators: Names = None, pairs: Names = None) -> Figure:
    """B-mode spectra, by default the auto-spectra, with the errors of what is shown."""
    spectra = load_spectra(tree, estimators, _autos(tree, pairs), "BB")
    settings, share, title = tree.attrs["config"]["monte_carlo"], 1.0, "B-mode spectra"
    if "catalogue" not in tree.attrs:
        share = (
            1 / settings["mocks"] + (0 if settings.get("self_pairs") else 1 / settings["realisations"])
        ) ** 0.5
        title += f", with errors on the mean of {settings['mocks']} mocks"
    spectra = spectra.assign(error=share * spectra["error"])
    return _with_zero_line(draw_spectra(spectra, title, "leakage of theory's E"))


def noise_levels(tree: xr.DataTree, *, estimators: Names = None, pairs: Names = None) -> Figure:
    """The zero-signal noise of each estimator beside the signal, by default for the auto-spectra."""
    spectra = load_spectra(tree, estimators, _autos(tree, pairs))
    first = stored_group(tree, "iterations")["cl"].sel(
        iteration=0, mode="EE", estimator=spectra["estimator"], pair=spectra["pair"]
    )
    noise = abs(spectra["cl"] + spectra["noise"] - first) * scale(spectra)
    figure = draw_points(spectra, noise, None, "Noise power in E", SCALED, lines="-")
    draw_theory(figure, spectra, "signal")
    for axes in figure.axes:
        if any(np.any(np.asarray(line.get_ydata()) > 0) for line in axes.lines):
            axes.set_yscale("log")
            axes.tick_params(which="minor", labelleft=False)
    add_legend(figure)
    return figure


def convergence(tree: xr.DataTree) -> Figure:
    """Each iterated estimator's largest step, against the tolerance."""
    steps = stored_group(tree, "iterations")["step"].dropna("estimator", how="all")
    if not steps.size:
        raise InputError("No estimator in this store has been iterated. See monte_carlo.iterate.")
    figure = new_figure(7, 3.6)
    axes = figure.subplots()
    for name in steps["estimator"].values:
        axes.plot(steps["iteration"], steps.sel(estimator=name), **style(name, markersize=6))
    axes.axhline(
        tree.attrs["config"]["monte_carlo"]["tolerance"], color=BLACK, linestyle="--", label="tolerance"
    )
    axes.set(
        xlabel="iteration", ylabel="largest step / one survey's error", yscale="log", title="Convergence"
    )
    axes.set_xlim(0.5, steps.sizes["iteration"] - 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend()
    return figure
