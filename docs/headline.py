"""Draw the README's figure, and print its numbers: python docs/headline.py. It takes about two minutes."""

from pathlib import Path

from matplotlib.figure import Figure

from radiowl.workflow import forecast, load_config

PANELS = {"ska1-discs": ("S8", "SKA1: error of $S_8$"), "ska2-discs": ("w0", "SKA2: error of $w_0$")}
IA_MODELS = {"nla": "IA follows NLA", "free": "IA is free"}
#: Each bar's estimator, polarised fraction and colour.
BARS = {
    "no polarisation": ("standard", 0.0145, "#777777"),
    "polarisation at 1.4 GHz": ("adaptive", 0.0145, "#56B4E9"),
    "at 4.8 GHz": ("adaptive", 0.044, "#0072B2"),
}

figure = Figure((9, 3.9), layout="constrained")
for axes, (suite, (parameter, title)) in zip(figure.subplots(1, 2), PANELS.items(), strict=True):
    vary = {"radio.peak_fraction": [0.0145, 0.044], "fit.ia_model": list(IA_MODELS)}
    joint = forecast(load_config(suite), vary).sel(analysis="joint", parameter=parameter)
    for place, (label, (estimator, fraction, colour)) in enumerate(BARS.items()):
        one = joint.sel({"estimator": estimator, "radio.peak_fraction": fraction})
        errors, floor = one["error"].values, one["budget"].sel(source="all").values
        print(
            f"{suite}, {parameter}, {label}: {errors.round(4)}; with every nuisance known: {floor.round(4)}"
        )
        bars = axes.bar([0.28 * (place - 1), 1 + 0.28 * (place - 1)], errors, 0.26, color=colour, label=label)
        axes.bar_label(bars, [f"{x:#.2g}" if x < 0.1 else f"{x:.3f}" for x in errors], padding=2, fontsize=9)
    axes.set_xticks([0, 1], IA_MODELS.values())
    axes.set_title(title)
    axes.margins(y=0.1)
    axes.spines[["top", "right"]].set_visible(False)
figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
figure.savefig(Path(__file__).with_name("forecast.png"), dpi=110, metadata={"Software": None})
