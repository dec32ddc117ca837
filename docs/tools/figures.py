"""Draw the pictures of the README and of the science pages: python docs/tools/figures.py FOLDER."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Arc, Ellipse

import radiowl
from radiowl.workflow import forecast, load_config, run
from radiowl.workflow.outputs.plots.drawing import BLACK, BLUE, GREY, SKY, VERMILION, style


def _galaxy(axes, x, e, polarisation):
    """An ellipse of ellipticity e at (x, 0), with its major axis and its polarisation, in radians."""
    angle, stretch = np.angle(e) / 2, np.sqrt((1 + abs(e)) / (1 - abs(e)))
    for size in np.linspace(1.2, 0.2, 6):
        width, height = size * stretch, size / stretch
        axes.add_patch(Ellipse((x, 0), width, height, angle=np.degrees(angle), color=SKY, alpha=0.25, lw=0))
    major, across = 1.25 * np.exp(1j * angle), 0.85 * np.exp(1j * polarisation)
    axes.plot([x - major.real, x + major.real], [-major.imag, major.imag], color=BLUE, lw=1.6)
    arrow = {"arrowstyle": "<|-|>", "color": VERMILION, "lw": 2.2}
    axes.annotate("", (x + across.real, across.imag), (x - across.real, -across.imag), arrowprops=arrow)
    return angle


def idea():
    figure = Figure((8.6, 2.5))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-2.1, 7.5), ylim=(-1.5, 1.3), aspect="equal")
    axes.axis("off")
    intrinsic, shear, right = 0.33 * np.exp(2j * np.radians(12)), 0.3 * np.exp(2j * np.radians(70)), 4.6
    polarisation = np.angle(intrinsic) / 2 + np.pi / 2
    before = _galaxy(axes, 0, intrinsic, polarisation)
    after = _galaxy(axes, right, (intrinsic + shear) / (1 + shear.conjugate() * intrinsic), polarisation)
    old = 1.25 * np.exp(1j * before)
    axes.plot([right - old.real, right + old.real], [-old.imag, old.imag], "--", color=GREY, lw=1.2)
    axes.add_patch(Arc((right, 0), 2.3, 2.3, theta1=np.degrees(before), theta2=np.degrees(after), color=BLUE))
    axes.annotate("", (3.0, -0.25), (1.7, -0.25), arrowprops={"arrowstyle": "-|>", "color": BLACK, "lw": 2})
    for x, y, text, colour, side in (
        (2.35, -0.55, "lensing\n(exaggerated)", BLACK, "center"),
        (-0.3, 0.95, "radio polarisation", VERMILION, "right"),
        (1.3, 0.35, "major axis", BLUE, "left"),
        (right - 0.3, 0.95, "the polarisation stays", VERMILION, "right"),
        (right + 1.25, 0.62, "the shape turns", BLUE, "left"),
        (0, -1.2, "A disc galaxy is polarised across its major axis.", BLACK, "center"),
        (right + 0.3, -1.2, "The angle between the two now measures the shear.", BLACK, "center"),
    ):
        axes.text(x, y, text, color=colour, ha=side, va="center", fontsize=10.5)
    return figure


def _one_panel():
    figure = Figure((5.6, 3.3), layout="constrained")
    return figure, figure.subplots()


def bb_bias():
    (figure, axes), rng, ia = _one_panel(), np.random.default_rng(1), 0.05
    intrinsic = ia + rng.normal(0, 0.2121, 4_000_000).view(complex)
    noise, errors = rng.normal(size=len(intrinsic)), np.radians(np.arange(0, 21, 2.5))
    for name in ("bb", "cbb", "fao", "hybrid"):
        found = [
            radiowl.estimate(
                name, intrinsic, np.angle(intrinsic) / 2 + x * noise, angle_error=x, lensing="additive"
            )
            for x in errors
        ]
        axes.plot(np.degrees(errors), [x.shear.real / ia for x in found], **style(name, markersize=5))
    axes.set(xlabel="error of the proxy angle [deg]", ylabel="share of the IA that is taken for shear")
    axes.legend(frameon=False)
    return figure


def discs():
    figure, rng, count = Figure((8.4, 3.1), layout="constrained"), np.random.default_rng(1), 1_000_000
    left, right = figure.subplots(1, 2)
    cosine = rng.random(count)
    ratio, degrees = np.sqrt(0.04 + 0.96 * cosine**2), np.degrees(np.arccos(cosine))
    look = {"histtype": "step", "lw": 1.6}
    edges = np.linspace(0, 0.9, 55)
    left.hist(rng.rayleigh(0.2121, count), edges, density=True, color=GREY, label="the paper's", **look)
    left.hist((1 - ratio) / (1 + ratio), edges, density=True, color=BLUE, label="discs", **look)
    left.set(xlabel="intrinsic ellipticity |e|", ylabel="probability density")
    left.legend(frameon=False)
    percent = 0.208 + degrees * (0.0326 - degrees * (1.31e-4 + 1.18e-6 * degrees))
    polarised = 10 * rng.random(count) ** (-1 / 1.2) * percent / 100
    for label, factor, colour in (("1.4 GHz", 1, SKY), ("4.8 GHz", 0.044 / 0.0145, BLUE)):
        snrs = np.geomspace(0.02, 50, 60)
        right.loglog(snrs, [np.mean(factor * polarised > x) for x in snrs], color=colour, label=label)
    right.axvline(5, color=BLACK, ls="--", lw=1, label="5σ")
    right.set(xlabel="true signal to noise in polarisation", ylabel="share of the sources above it")
    right.legend(frameon=False)
    return figure


def adaptive_noise():
    (figure, axes), fractions = _one_panel(), [0.01, 0.0145, 0.025, 0.044, 0.1]
    changes = {"theory.bin_edges": [0, 8], "sky.nside": 64, "spectra.lmax": 128, "fit.ia_parameters": []}
    changes |= {"fit.priors.omega_m": 0.02}
    changes |= {"monte_carlo.estimators": ["standard", "robust", "adaptive"], "galaxies.unresolved_shear": 0}
    results = forecast(load_config("ska1-discs", changes), {"radio.peak_fraction": fractions})
    noise = results["noise"].sel(pair="G1-G1").mean("band") ** 0.5
    for name in ("robust", "adaptive"):
        ratio = noise.sel(estimator=name) / noise.sel(estimator="standard")
        axes.plot(100 * np.array(fractions), ratio, **style(name, markersize=5, linewidth=1.4))
    axes.axhline(1, color=GREY, ls="--", lw=1, label="standard")
    axes.set(
        xscale="log",
        xlabel="polarised fraction [%]",
        ylabel="noise of the shear, over standard's",
        ylim=(0, None),
    )
    axes.set_xticks([1, 1.45, 2.5, 4.4, 10], ["1", "1.45\n(1.4 GHz)", "2.5", "4.4\n(4.8 GHz)", "10"])
    axes.minorticks_off()
    axes.legend(frameon=False)
    return figure


def noise_removal():
    changes = {
        "monte_carlo": {"estimators": ["cbb"], "mocks": 10, "realisations": 10},
        "spectra.band_width": 32,
    }
    with tempfile.TemporaryDirectory() as folder:
        tree = run(load_config("quickstart", changes), f"{folder}/a.zarr", progress=False)
        one = (
            tree["spectra"]
            .to_dataset()[["cl", "noise", "theory"]]
            .sel(estimator="cbb", mode="EE", pair="G1-G1")
            .load()
        )
    (figure, axes), one = _one_panel(), one * one["ell"] * (one["ell"] + 1) / (2 * np.pi)
    axes.plot(one["ell"], one["cl"] + one["noise"], "s", color=GREY, ms=4, label="observed")
    axes.plot(one["ell"], one["noise"], "--", color=VERMILION, label="noise")
    axes.plot(one["ell"], one["cl"], "o", color=BLUE, ms=4, label="observed minus noise")
    axes.plot(one["ell"], one["theory"], color=BLACK, lw=1, label="theory")
    axes.set(xlabel=r"multipole $\ell$", ylabel=r"$\ell(\ell+1)\,C_\ell\,/\,2\pi$ of the shear")
    axes.ticklabel_format(axis="y", scilimits=(-2, 3), useMathText=True)
    axes.legend(frameon=False)
    return figure


def what_polarisation_buys():
    panels = {"ska1-discs": ("S8", "SKA1: error of $S_8$"), "ska2-discs": ("w0", "SKA2: error of $w_0$")}
    models = {"nla": "usual model (NLA)", "free": "free form"}
    bands = {"1.4 GHz": (0.0145, 1.4e9), "4.8 GHz": (0.044, 4.8e9)}
    bars = {
        "no polarisation": ("standard", "1.4 GHz", GREY),
        "polarisation at 1.4 GHz": ("adaptive", "1.4 GHz", SKY),
        "at 4.8 GHz": ("adaptive", "4.8 GHz", BLUE),
    }
    figure = Figure((8.4, 3.2), layout="constrained")
    for axes, (suite, (parameter, title)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        results = {}
        for band, (fraction, frequency) in bands.items():
            changes = {"radio.peak_fraction": fraction, "faraday.frequency_hz": frequency}
            config = load_config(suite, changes | {"derotation.measure": True})
            results[band] = forecast(config, {"fit.ia_model": list(models)})["error"]
        for place, (label, (estimator, band, colour)) in enumerate(bars.items()):
            errors = results[band].sel(estimator=estimator, analysis="joint", parameter=parameter).values
            drawn = axes.bar(np.arange(2) + 0.28 * (place - 1), errors, 0.26, color=colour, label=label)
            axes.bar_label(
                drawn, [f"{x:.4f}" if parameter == "S8" else f"{x:.3f}" for x in errors], fontsize=9
            )
        axes.set_xticks([0, 1], models.values())
        axes.set(title=title, xlabel="model of the intrinsic alignment")
        axes.margins(y=0.1)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


FIGURES = idea, bb_bias, discs, adaptive_noise, noise_removal, what_polarisation_buys

if __name__ == "__main__":
    for draw in (x for x in FIGURES if x.__name__ in sys.argv[2:] or not sys.argv[2:]):
        draw().savefig(Path(sys.argv[1], f"{draw.__name__}.png"), dpi=100, metadata={"Software": None})
