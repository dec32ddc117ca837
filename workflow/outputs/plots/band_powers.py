"""Plots of a store's spectra. `radiowl.workflow.plots` makes them public."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from radiowl.arrays import Real
from radiowl.errors import InputError, RadiowlWarning
from radiowl.theory.field_table import is_auto_pair, kind_of_pair

from ...inference.monte_carlo_errors import monte_carlo_error, undone_residual_ia
from ...notes import Notes
from ...readers.theory_files import TrueSpectra, read_theory
from ...storage.opening import stored_group
from ...storage.stored_settings import stored_config
from .drawing import BLACK, GREY, MULTIPOLE, Canvas, Size, Target, pair_panels, plain_ticks, style
from .merging import band_merging, combined, scale, with_merged_bands

Names = Sequence[str] | str | None
SCALED = r"$\ell(\ell+1)\,C_\ell\,/\,2\pi$"
_KINDS = {"G": "shear", "I": "IA", "O": "optical", "D": "density"}


def load_spectra(tree: xr.DataTree, estimators: Names, pairs: Names, mode: str = "EE") -> xr.Dataset:
    """Load the chosen spectra, without the pairs that no chosen estimator measures."""
    spectra = stored_group(tree, "spectra")[["cl", "noise", "error", "theory", "truth"]].sel(mode=mode)
    for dim, wanted in (("estimator", estimators), ("pair", pairs)):
        known = spectra[dim].values.tolist()
        names = known if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
        if strays := [name for name in names if name not in known]:
            raise InputError(f"This store has no {dim} {strays[0]}. Choose from: {', '.join(known)}.")
        spectra = spectra.sel({dim: names})
    measured = spectra.load().dropna("pair", how="all", subset=["cl"])
    if not measured["cl"].size:
        raise InputError("These estimators measure none of these pairs. Choose a pair such as G1-G1.")
    return measured


def _autos(tree: xr.DataTree, pairs: Names) -> Names:
    return pairs or [pair for pair in stored_group(tree, "spectra")["pair"].values if is_auto_pair(pair)]


def draw_points(
    panels: list[Axes], values: xr.DataArray, errors: xr.DataArray | None, lines: str = "none"
) -> None:
    """Draw values over (estimator, pair, band), with the estimators side by side within each band."""
    names, width = values["estimator"].values.tolist(), (values["ell_below"] - values["ell_from"]).values
    width = np.minimum(width, 0.12 * np.ptp(values["ell"].values)) if len(width) > 1 else width
    for k, name in enumerate(names):
        ell = values["ell"].values + 0.5 * width * ((k + 0.5) / len(names) - 0.5)
        series, bars = values.isel(estimator=k), None if errors is None else errors.isel(estimator=k)
        for p, axes in enumerate(panels):
            y, options = (
                series.values[p],
                style(name, names, linestyle=lines, markersize=4 if len(ell) < 10 else 3),
            )
            axes.plot(ell, y, **options)
            if bars is not None:
                axes.vlines(
                    ell, y - bars.values[p], y + bars.values[p], color=options["color"], linewidth=0.8
                )


def _draw_theory(panels: list[Axes], spectra: xr.Dataset, label: str) -> None:
    for axes, theory in zip(panels, spectra["theory"].isel(estimator=-1).values, strict=True):
        if not np.isnan(theory).all():
            axes.plot(
                spectra["ell"], theory * scale(spectra), color=BLACK, linewidth=1, label=label, zorder=0
            )


def _draw_zero(panels: list[Axes]) -> None:
    for axes in panels:
        axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)


def draw_spectra(panels: list[Axes], spectra: xr.Dataset, theory_label: str = "theory") -> None:
    draw_points(panels, spectra["cl"] * scale(spectra), spectra["error"] * scale(spectra))
    _draw_theory(panels, spectra, theory_label)
    _draw_zero(panels)


def overview(
    tree: xr.DataTree, *, estimators: Names = None, figure: Target = None, size: Size = None
) -> Figure:
    """The E-mode spectra in brief: one panel for the shear, one for the intrinsic alignment, one for both.

    With partners, each further kind of pair has a panel too.

    Each panel is a mean over all pairs of redshift bins, weighted by their expected signal. Bands are merged
    until the signal shows. The error bars are those of one survey, and come from the full covariance.

    Args:
        tree: A store, from `open_suite` or `run`.
        estimators: One name, or a list. The default is all that the store has.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import open_suite, plots
        >>> tree = open_suite("quickstart.zarr")  # from: radiowl run quickstart
        >>> plots.overview(tree).savefig("overview.pdf")
    """
    canvas, spectra = Canvas(figure, size), load_spectra(tree, estimators, None)
    kinds = np.array([kind_of_pair(pair) for pair in spectra["pair"].values])
    shown = list(dict.fromkeys(kinds))
    panels = canvas.panels(canvas.rows_of(len(shown), 3, 1.8), 3.4, 1.9)
    for axes, kind in zip(panels, shown, strict=True):
        of_kind = spectra.isel(pair=kinds == kind)
        draw_spectra([axes], combined(of_kind, stored_group(tree, "spectra")["covariance"]))
        axes.set_title(
            f"{' × '.join(_KINDS[x] for x in dict.fromkeys(kind))} ({kind})", fontsize=10, loc="right"
        )
        plain_ticks(axes)
    canvas.label(MULTIPOLE, SCALED)
    return canvas.finish("")


def triangle(
    tree: xr.DataTree,
    *,
    estimators: Names = None,
    pairs: Names = None,
    bands: int | None = None,
    figure: Target = None,
    size: Size = None,
) -> Figure:
    """Every E-mode spectrum against the theory, with the error bars of one survey.

    Args:
        tree: A store, from `open_suite` or `run`.
        estimators: One name, or a list. The default is all that the store has.
        pairs: One pair of fields, such as "G1-I2", or a list. The default is all.
        bands: Merge neighbouring bands into at most this many, which are wider at high multipoles.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import open_suite, plots
        >>> tree = open_suite("quickstart.zarr")  # from: radiowl run quickstart
        >>> plots.triangle(tree, estimators=["bb", "cbb"]).savefig("triangle.pdf")
    """
    canvas, spectra = Canvas(figure, size), load_spectra(tree, estimators, pairs)
    spectra = with_merged_bands(spectra, stored_group(tree, "spectra")["covariance"], bands)
    draw_spectra(pair_panels(canvas, spectra["pair"].values.tolist(), SCALED), spectra)
    return canvas.finish("E-mode spectra, with one survey's errors")


def residuals(
    tree: xr.DataTree,
    *,
    estimators: Names = None,
    pairs: Names = None,
    bands: int | None = None,
    figure: Target = None,
    size: Size = None,
) -> Figure:
    """The E-mode spectra minus the truth, in units of one survey's error.

    For a simulation, the truth is the power of the mocks' own true fields. The error bars are then the
    Monte-Carlo error of the mean of the mocks, so a point that is several bars from zero is a real bias.
    For a catalogue, the truth is the theory, and the error bars are the catalogue's own.

    Args:
        tree: A store, from `open_suite` or `run`.
        estimators: One name, or a list. The default is all that the store has.
        pairs: One pair of fields, such as "G1-I2", or a list. The default is all.
        bands: Merge neighbouring bands into at most this many, which are wider at high multipoles.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import open_suite, plots
        >>> tree = open_suite("quickstart.zarr")  # from: radiowl run quickstart
        >>> plots.residuals(tree, pairs="G1-G1", size=3.4).savefig("residuals.pdf")
    """
    canvas, unmerged = Canvas(figure, size), load_spectra(tree, estimators, pairs)
    spectra = with_merged_bands(unmerged, stored_group(tree, "spectra")["covariance"], bands)
    against, bars, title = "theory", spectra["error"], "E-mode residuals, with the catalogue's errors"
    if "catalogue" not in tree.attrs:
        against, title = "truth", "E-mode residuals, with the Monte-Carlo error of the mean"
        bars = bars.copy(data=_errors_of_mean(tree, unmerged, band_merging(unmerged, bands)[0]))
    if spectra[against].isnull().all():
        raise InputError("This store has no theory to take residuals from. Add a [theory] section.")
    panels = pair_panels(
        canvas, spectra["pair"].values.tolist(), rf"($C_\ell$ − {against}) / one survey's error"
    )
    draw_points(panels, (spectra["cl"] - spectra[against]) / spectra["error"], bars / spectra["error"])
    _draw_zero(panels)
    return canvas.finish(title)


def _errors_of_mean(tree: xr.DataTree, spectra: xr.Dataset, merging: Real) -> Real:
    """The Monte-Carlo error of `cl` − `truth`, over (estimator, pair, merged band)."""
    places = stored_group(tree, "spectra").indexes["pair"].get_indexer(spectra["pair"].values)

    def theory() -> TrueSpectra:
        with warnings.catch_warnings(action="ignore", category=RadiowlWarning):  # The run has given them.
            return read_theory(stored_config(tree.attrs).theory, Notes())

    def residual(cl: Real, truth: Real) -> Real:
        return np.asarray((cl - truth)[:, places] @ merging.T)

    errors = np.full((spectra.sizes["estimator"], len(places), len(merging)), np.nan)
    for name, out in zip(spectra["estimator"].values, errors, strict=True):
        try:
            residual_ia = undone_residual_ia(tree, name, theory, of_twins=False)
        except InputError as error:
            warnings.warn(f"{name} is drawn with no error bars. {error}", RadiowlWarning, stacklevel=3)
        else:
            out[:] = monte_carlo_error(tree, name, residual, residual_ia, of_twins=False)
    return errors


def b_modes(
    tree: xr.DataTree,
    *,
    estimators: Names = None,
    pairs: Names = None,
    figure: Target = None,
    size: Size = None,
) -> Figure:
    """The B-mode spectra, which should be zero but for the little that the footprint makes of the E modes.

    The error bars are those of the mean of the mocks, or those of the catalogue.

    Args:
        tree: A store, from `open_suite` or `run`.
        estimators: One name, or a list. The default is all that the store has.
        pairs: One pair of fields, such as "G1-I2", or a list. The default is each field with itself.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import open_suite, plots
        >>> tree = open_suite("quickstart.zarr")  # from: radiowl run quickstart
        >>> plots.b_modes(tree).savefig("b_modes.pdf")
    """
    canvas, spectra = Canvas(figure, size), load_spectra(tree, estimators, _autos(tree, pairs), "BB")
    settings, share, title = tree.attrs["config"]["monte_carlo"], 1.0, "B-mode spectra"
    if "catalogue" not in tree.attrs:
        share = (
            1 / settings["mocks"] + (0 if settings.get("self_pairs") else 1 / settings["realisations"])
        ) ** 0.5
        title += f", with errors on the mean of {settings['mocks']} mocks"
    panels = pair_panels(canvas, spectra["pair"].values.tolist(), SCALED)
    draw_spectra(panels, spectra.assign(error=share * spectra["error"]), "expected from the E modes")
    return canvas.finish(title)


def noise_levels(
    tree: xr.DataTree,
    *,
    estimators: Names = None,
    pairs: Names = None,
    figure: Target = None,
    size: Size = None,
) -> Figure:
    """The noise power of each estimator, as it would be with no signal, beside the power of the signal.

    Args:
        tree: A store, from `open_suite` or `run`.
        estimators: One name, or a list. The default is all that the store has.
        pairs: One pair of fields, such as "G1-I2", or a list. The default is each field with itself.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import open_suite, plots
        >>> tree = open_suite("quickstart.zarr")  # from: radiowl run quickstart
        >>> plots.noise_levels(tree).savefig("noise_levels.pdf")
    """
    canvas, spectra = Canvas(figure, size), load_spectra(tree, estimators, _autos(tree, pairs))
    first = stored_group(tree, "iterations")["cl"].sel(
        iteration=0, mode="EE", estimator=spectra["estimator"], pair=spectra["pair"]
    )
    panels = pair_panels(canvas, spectra["pair"].values.tolist(), SCALED)
    draw_points(panels, abs(spectra["cl"] + spectra["noise"] - first) * scale(spectra), None, lines="-")
    _draw_theory(panels, spectra, "signal")
    for axes in panels:
        if any(np.any(np.asarray(line.get_ydata()) > 0) for line in axes.lines):
            axes.set_yscale("log")
            axes.minorticks_off()
    return canvas.finish("Noise power in the E modes")


def convergence(tree: xr.DataTree, *, figure: Target = None, size: Size = None) -> Figure:
    """How much each iteration of the noise changed the spectra, against the tolerance at which it stops.

    Args:
        tree: A store, from `open_suite` or `run`.
        figure: A matplotlib figure or subfigure to draw in. By default a new one is made.
        size: The new figure's width in inches, or its (width, height). By default it fits its panels.

    Returns:
        The matplotlib figure.

    Example:
        >>> from radiowl.workflow import open_suite, plots
        >>> tree = open_suite("quickstart.zarr")  # from: radiowl run quickstart
        >>> plots.convergence(tree).savefig("convergence.pdf")
    """
    canvas, steps = (
        Canvas(figure, size),
        stored_group(tree, "iterations")["step"].dropna("estimator", how="all"),
    )
    if not steps.size:
        raise InputError("No estimator in this store has been iterated. See monte_carlo.iterate.")
    (axes,) = canvas.panels([(0, 0)], 5.5, 2.6)
    for name in steps["estimator"].values:
        axes.plot(steps["iteration"], steps.sel(estimator=name), **style(name, markersize=6))
    axes.axhline(
        tree.attrs["config"]["monte_carlo"]["tolerance"], color=BLACK, linestyle="--", label="tolerance"
    )
    axes.set(xlabel="iteration", ylabel="largest change / error", yscale="log")
    axes.set_xlim(0.5, steps.sizes["iteration"] - 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return canvas.finish("Convergence of the iterations")
