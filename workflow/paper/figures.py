"""The paper's ten figures."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from radiowl.analytic import bb_bias, required_galaxies
from radiowl.estimators.formulas import Estimate

from ..outputs.plots.band_powers import SCALED, draw_points, draw_spectra, load_spectra
from ..outputs.plots.drawing import BLACK, BLUE, GREY, PURPLE, VERMILION, Canvas, new_figure, pair_panels
from ..outputs.plots.merging import scale
from . import cells

_ANGLE_ERROR = r"angle error $\sigma_{\alpha^\mathrm{int}}$ [deg]"
_TITLES = {"bb": "BB", "cbb": "CBB", "fao": "FAO", "hybrid": "hybrid"}


def _titled(title: str, note: str) -> str:
    return f"{title}  [{note}]" if note else title


def bias_figure(sweeps: list[cells.Sweep], name: str, note: str) -> Figure:
    """Figures 1, 3, 6 and 7."""
    figure = new_figure(11, 4.6)
    labels = _ANGLE_ERROR, r"intrinsic alignment $\gamma_1^\mathrm{IA}$"
    titles = rf"$\gamma_1^\mathrm{{IA}}$ = {cells.SWEEP_IA}", f"angle error {cells.SWEEP_ERROR_DEG:g}°"
    for axes, sweep, label, title in zip(figure.subplots(1, 2), sweeps, labels, titles, strict=True):
        errors, step = sweep.errors[name], sweep.setting[1] - sweep.setting[0]
        spread = sweep.setting[:, None] + step * np.linspace(-0.4, 0.4, errors.shape[1])
        axes.plot(
            spread.ravel(), errors.ravel(), ".", color="#bbbbbb", markersize=1.5, label="one realisation"
        )
        error = errors.std(axis=1) / errors.shape[1] ** 0.5
        axes.errorbar(
            sweep.setting, errors.mean(axis=1), error, fmt="o", color=BLUE, markersize=3.5, label="mean"
        )
        linear = [
            bb_bias(ia, angle_error=x).real
            for ia, x in zip(sweep.ia1, np.radians(sweep.angle_error_deg), strict=True)
        ]
        axes.plot(
            sweep.setting,
            linear,
            color=VERMILION,
            label=r"BB to first order: $(1-\beta_4)\,\gamma_1^\mathrm{IA}$",
        )
        axes.axhline(0, color=BLACK, linewidth=0.6)
        axes.set(xlabel=label, ylabel=r"$\hat\gamma_1-\gamma_1$  (dimensionless)", title=title)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, markerscale=2
    )
    figure.suptitle(_titled(f"Bias of the {_TITLES[name]} shear, with 10⁴ galaxies", note), fontsize=11)
    return figure


def scatter_figure(estimates: dict[str, Estimate], names: list[str]) -> Figure:
    """Figures 2 and 5."""
    figure = new_figure(9, 6.6)
    for row, field, truth in zip(
        figure.subplots(2, 2), ("shear", "ia"), (cells.SHEAR, cells.IA), strict=True
    ):
        for k, (axes, part) in enumerate(zip(row, (np.real, np.imag), strict=True), 1):
            edges = part(truth) + np.linspace(-1, 1, 81) * (0.07 if field == "shear" else 0.11)
            for name, colour, dashes in zip(names, (BLUE, VERMILION), ("-", "--"), strict=True):
                values = part(getattr(estimates[name], field))
                density = np.histogram(values, edges)[0] / (len(values) * np.diff(edges))
                axes.stairs(
                    density, edges, color=colour, linestyle=dashes, label=f"{_TITLES[name]}, and its mean"
                )
                axes.axvline(values.mean(), color=colour, linestyle=dashes, linewidth=1)
            axes.axvline(part(truth), color=BLACK, linestyle=":", label="input")
            axes.locator_params("x", nbins=5)
            suffix = r"^\mathrm{IA}" if field == "ia" else ""
            axes.set(xlabel=rf"$\hat\gamma_{k}{suffix}$  (dimensionless)", ylabel="probability density")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(f"Estimates from {cells.GALAXIES} galaxies with {cells.ANGLE_ERROR_DEG:g}° angle errors")
    return figure


def galaxies_figure() -> Figure:
    """Figure 4."""
    figure = new_figure(6.4, 4.4)
    axes, degrees = figure.subplots(), np.linspace(0, 25, 101)
    required = [required_galaxies(angle) for angle in np.radians(degrees)]
    axes.plot(degrees, required, color=BLUE, label=r"$-2\ln(p)/\beta_4^2$, with $p$ at 5σ")
    ten = required_galaxies(np.radians(10))
    axes.plot(10, ten, "o", color=VERMILION, label=f"{ten:.1f} galaxies at 10°")
    axes.set(
        xlabel=_ANGLE_ERROR,
        ylabel="galaxies per cell",
        yscale="log",
        title="Galaxies that CBB needs to be stable",
    )
    axes.set_yticks(ticks := [20, 50, 100, 200, 500], map(str, ticks))
    axes.tick_params(which="minor", labelleft=False)
    axes.grid(color="#e5e5e5")
    axes.legend()
    return figure


def bb_spectra_figure(tree: xr.DataTree, note: str) -> Figure:
    """Figure 8."""
    canvas, spectra = Canvas(), load_spectra(tree, ["bb", "cbb"], None)
    draw_spectra(pair_panels(canvas, spectra["pair"].values.tolist(), SCALED), spectra, "input")
    return canvas.finish(_titled("Spectra from BB and CBB", note))


def angle_spectra_figure(tree: xr.DataTree, note: str) -> Figure:
    """Figure 9."""
    spectra = load_spectra(tree, ["fao_linear", "hybrid_linear"], None)
    panels = pair_panels(canvas := Canvas(), spectra["pair"].values.tolist(), SCALED)
    draw_spectra(panels, spectra, "input")
    first = tree["iterations/cl"].sel(iteration=0, estimator="fao_linear", mode="EE").values * scale(spectra)
    for axes, values in zip(panels, first, strict=True):
        axes.plot(
            spectra["ell"], values, "x", color=PURPLE, markersize=3.5, label="fao_linear before iterating"
        )
    return canvas.finish(_titled("Spectra from FAO and hybrid", note))


def errors_figure(tree: xr.DataTree, note: str) -> Figure:
    """Figure 10. A pair with no signal shows its error itself."""
    spectra = load_spectra(tree, ["cbb", "fao_linear", "hybrid_linear"], None)
    has_signal = tree["spectra/bias"].sel(estimator="cbb", drop=True).notnull()
    values = (spectra["error"] / abs(spectra["theory"])).where(has_signal, spectra["error"])
    panels = pair_panels(
        canvas := Canvas(), spectra["pair"].values.tolist(), r"$\sigma(C_\ell)\,/\,|C_\ell|$"
    )
    draw_points(panels, values, None, lines="-")
    for axes, fractional in zip(panels, has_signal.values, strict=True):
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        axes.set_ylim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))
        axes.tick_params(which="minor", labelleft=False)
        if not fractional:
            axes.set_title(r"no signal: $\sigma(C_\ell)$", loc="left", fontsize=8, pad=3, color=GREY)
    return canvas.finish(_titled("Fractional errors of one survey", note))
