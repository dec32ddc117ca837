"""The look that all figures share: colours, markers, and grids of panels that suit 1 bin or 10."""

import math
from collections.abc import Sequence
from importlib import import_module
from io import BytesIO
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

#: Okabe and Ito's colours, which colour-blind readers can tell apart. Markers differ as well.
BLACK, ORANGE, SKY, GREEN, BLUE, VERMILION, PURPLE, GREY = (
    "#000000",
    "#E69F00",
    "#56B4E9",
    "#009E73",
    "#0072B2",
    "#D55E00",
    "#CC79A7",
    "#777777",
)
#: And three of Tol's.
WINE, INDIGO, FOREST = "#882255", "#332288", "#117733"
_STYLES = {
    "standard": (GREY, "x"),
    "bb": (VERMILION, "v"),
    "cbb": (BLUE, "o"),
    "cbb_linear": (SKY, "P"),
    "fao": (PURPLE, "D"),
    "fao_linear": (ORANGE, "s"),
    "hybrid": (BLACK, "*"),
    "hybrid_linear": (GREEN, "^"),
    "robust": (WINE, "d"),
    "optimal": (INDIGO, "o"),
    "adaptive": (FOREST, "h"),
}
MULTIPOLE = r"multipole $\ell$"


def style(estimator: str, **changes: Any) -> dict[str, Any]:
    colour, marker = _STYLES.get(estimator, (BLACK, "o"))
    return {
        "color": colour,
        "marker": marker,
        "markersize": 3,
        "linewidth": 0.9,
        "label": estimator,
    } | changes


class InlineFigure(Figure):
    """A figure that pyplot does not hold on to, and that a notebook shows without any set-up."""

    def _repr_png_(self) -> bytes:
        return png(self)


def new_figure(width: float, height: float, by_hand: bool = False) -> Figure:
    """The automatic layout measures every label and draws twice, so many panels are placed `by_hand`."""
    figure = InlineFigure((width, height))
    if not by_hand:
        figure.set_layout_engine("constrained")
    elif figure.get_layout_engine():  # from a user's matplotlibrc
        figure.set_layout_engine("none")
    import_module("matplotlib.backends.backend_agg").FigureCanvasAgg(figure)
    return figure


def add_panel(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """At a place in inches. Its axes take no label, and its title needs `y=1`, or it measures every tick."""
    across, up = figure.get_size_inches()
    axes = figure.add_axes((left / across, bottom / up, width / across, height / up))
    axes.xaxis.set_label_coords(0.5, 0)
    axes.yaxis.set_label_coords(0, 0.5)
    return axes


def panel_rows(count: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """So many panels of about this size, in rows of up to four."""
    rows = math.ceil(count / 4)
    columns = math.ceil(count / rows)
    figure = new_figure(max(width * columns + 1, 6.5), max(height * rows + 1, 4.4))
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def png(figure: Figure, dpi: int = 100) -> bytes:
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def pair_panels(pairs: Sequence[str], title: str, ylabel: str) -> tuple[Figure, dict[str, Axes]]:
    """One panel for each pair: a triangle if they make one, and else rows. The figure grows to fit."""
    fields = list(dict.fromkeys(field for pair in pairs for field in pair.split("-")))
    if len(pairs) == len(fields) * (len(fields) + 1) // 2:
        places = {pair: [fields.index(field) for field in reversed(pair.split("-"))] for pair in pairs}
    else:
        columns = len(pairs) if len(pairs) < 4 else min(-(-len(pairs) // 2), 5)
        places = {pair: list(divmod(k, columns)) for k, pair in enumerate(pairs)}
    rows, columns = (max(place[k] for place in places.values()) + 1 for k in (0, 1))
    width, height = max(2.3 * columns + 0.6, 8), max(1.75 * rows + 1.3, 4.4 if rows == 1 else 6)

    figure = new_figure(width, height, by_hand=True)
    panel_width, panel_height = (width - 0.5) / columns, (height - 1.35) / rows
    panels = {}
    for pair, (row, column) in places.items():
        left, bottom = 0.35 + column * panel_width + 0.5, 0.35 + (rows - 1 - row) * panel_height + 0.27
        axes = add_panel(figure, left, bottom, panel_width - 0.55, panel_height - 0.5)
        axes.set_title(pair, fontsize=9, pad=3, loc="right", y=1)
        axes.tick_params(labelsize=8)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.yaxis.set_major_locator(MaxNLocator(4))
        axes.yaxis.set_major_formatter(formatter := ScalarFormatter(useOffset=False, useMathText=True))
        formatter.set_powerlimits((-2, 3))
        axes.yaxis.get_offset_text().set_fontsize(8)
        panels[pair] = axes
    figure.suptitle(title, y=1 - 0.12 / height, parse_math=False)
    figure.supxlabel(MULTIPOLE, y=0.08 / height)
    figure.supylabel(ylabel, x=0.08 / width)
    return figure, panels


def add_legend(figure: Figure) -> None:
    """One legend for all panels, under the title."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    width, height = figure.get_size_inches()
    columns = max(1, int(width / (0.55 + 0.075 * max(map(len, entries), default=0))))
    figure.legend(
        entries.values(),
        entries,
        loc="upper center",
        bbox_to_anchor=(0.5, 1 - 0.38 / height),
        ncols=columns,
        frameon=False,
        fontsize=9,
    )
