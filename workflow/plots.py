"""Plots of a store. Each takes the tree from `open_suite` or `run`, and returns a matplotlib figure.

`estimators` and `pairs` choose what to show. Figures grow with the number of panels.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from radiowl.arrays import Real
from radiowl.errors import InputError

from .config import Config
from .drawing import BLACK, GREY, add_legend, new_figure, pair_panels, style
from .errors import Notes
from .footprint import make_grid

__all__ = ["b_modes", "convergence", "maps", "noise_levels", "residuals", "triangle"]

Names = Sequence[str] | str | None
SCALED = r"$\ell(\ell+1)\,C_\ell\,/\,2\pi$  (dimensionless)"


def _group(tree: xr.DataTree, path: str) -> xr.Dataset:
    if path not in (node.relative_to(tree) for node in tree.subtree):
        raise InputError(f"This store has no /{path}. Finish its run, with settings that make it.")
    group: xr.Dataset = tree[path].to_dataset()
    return group


def select(tree: xr.DataTree, estimators: Names, pairs: Names, mode: str = "EE") -> xr.Dataset:
    """Load the chosen spectra, without the pairs that no chosen estimator measures."""
    spectra = _group(tree, "spectra")[["cl", "noise", "error", "theory", "truth"]].sel(mode=mode)
    for dim, wanted in (("estimator", estimators), ("pair", pairs)):
        known = spectra[dim].values.tolist()
        names = known if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
        if strays := [name for name in names if name not in known]:
            raise InputError(f"This store has no {dim} {strays[0]}. Choose from: {', '.join(known)}.")
        spectra = spectra.sel({dim: names})
    return spectra.load().dropna("pair", how="all", subset=["cl"])


def _autos(tree: xr.DataTree, pairs: Names) -> Names:
    return pairs or [
        pair for pair in _group(tree, "spectra")["pair"].values if len(set(pair.split("-"))) == 1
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


def _with_zero_line(figure: Figure) -> Figure:
    for axes in figure.axes:
        axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)
    add_legend(figure)
    return figure


def triangle(tree: xr.DataTree, *, estimators: Names = None, pairs: Names = None) -> Figure:
    """Every EE spectrum with one survey's error bars, against the theory."""
    spectra = select(tree, estimators, pairs)
    values, errors = (spectra[name] * scale(spectra) for name in ("cl", "error"))
    figure = draw_points(spectra, values, errors, "E-mode spectra, with one survey's errors", SCALED)
    draw_theory(figure, spectra)
    return _with_zero_line(figure)


def residuals(tree: xr.DataTree, *, estimators: Names = None, pairs: Names = None) -> Figure:
    """EE minus the mocks' own truth, or minus the theory for a catalogue, in units of one survey's error."""
    spectra = select(tree, estimators, pairs)
    against = "theory" if "catalogue" in tree.attrs else "truth"
    if spectra[against].isnull().all():
        raise InputError("This store has no theory to take residuals from. Add a [theory] section.")
    values = (spectra["cl"] - spectra[against]) / spectra["error"]
    label = rf"($C_\ell$ − {against}) / one survey's error"
    return _with_zero_line(draw_points(spectra, values, None, "E-mode residuals", label, lines="-"))


def b_modes(tree: xr.DataTree, *, estimators: Names = None, pairs: Names = None) -> Figure:
    """B-mode spectra, by default the auto-spectra, with the errors of what is shown."""
    spectra = select(tree, estimators, _autos(tree, pairs), "BB")
    settings, share, title = tree.attrs["config"]["monte_carlo"], 1.0, "B-mode spectra"
    if "catalogue" not in tree.attrs:
        share = (1 / settings["mocks"] + 1 / settings["realisations"]) ** 0.5
        title += f", with errors on the mean of {settings['mocks']} mocks"
    figure = draw_points(
        spectra, spectra["cl"] * scale(spectra), share * spectra["error"] * scale(spectra), title, SCALED
    )
    draw_theory(figure, spectra, "leakage of theory's E")
    return _with_zero_line(figure)


def noise_levels(tree: xr.DataTree, *, estimators: Names = None, pairs: Names = None) -> Figure:
    """The zero-signal noise of each estimator beside the signal, by default for the auto-spectra."""
    spectra = select(tree, estimators, _autos(tree, pairs))
    first = _group(tree, "iterations")["cl"].sel(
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
    steps = _group(tree, "iterations")["step"].dropna("estimator", how="all")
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


def maps(tree: xr.DataTree, *, estimators: Names = None, bin: int = 1, realisation: int = 0) -> Figure:
    """One bin's shear and IA beside the truth, averaged over squares so that signal shows above noise."""
    config = Config.model_validate(tree.attrs["config"])
    names = [estimators] if isinstance(estimators, str) else list(estimators or config.monte_carlo.estimators)
    names = ["truth"] * (config.catalogue is None) + names
    groups = [_group(tree, f"maps/{name}") for name in names]
    if bin not in groups[0]["bin"] or realisation not in groups[0]["realisation"]:
        raise InputError(
            f"This store has no map of bin {bin} in realisation {realisation}. See monte_carlo.keep_maps."
        )
    survey = _group(tree, "survey").sel(bin=bin)
    grid = make_grid(config.sky, Notes()).on(survey["pixel"].values, np.zeros(0, int))
    east, north = grid.plane()
    cell = float(np.degrees(grid.cell_area**0.5))
    step = cell * max(
        np.ceil(max(np.ptp(east), np.ptp(north)) / cell / 32), 1 + (config.sky.geometry == "healpix")
    )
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
