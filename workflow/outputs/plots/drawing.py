"""The look that all figures share: colours, markers, and grids of panels that fit the space they have."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from importlib import import_module
from io import BytesIO
from itertools import cycle
from typing import Any, TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from radiowl.errors import InputError

#: A caller's own figure, and a caller's width, or width and height, in inches.
Target: TypeAlias = Figure | SubFigure | None
Size: TypeAlias = float | tuple[float, float] | None
#: A figure narrower than this many inches is for a journal's column. It has small text and no title.
_NARROW = 5.0
#: Matplotlib's automatic layout draws everything twice, so more panels than this get fixed margins.
_MOST_MEASURED = 6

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
#: For users' estimators, in turn. These colours are Tol's too.
_SPARE_STYLES = [("#AA4499", ">"), ("#999933", "<"), ("#44AA99", "X"), ("#CC6677", "p"), ("#664400", "H")]
MULTIPOLE = r"multipole $\ell$"


def style(estimator: str, among: Iterable[str] = (), **changes: Any) -> dict[str, Any]:
    """How to draw an estimator. A user's takes its style from its place `among` the names in the figure."""
    users = [name for name in among if name not in (*_STYLES, "truth")]
    colour, marker = (dict(zip(users, cycle(_SPARE_STYLES))) | _STYLES).get(estimator, (BLACK, "o"))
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


def new_figure(width: float, height: float) -> Figure:
    figure = InlineFigure((width, height), layout="constrained")
    import_module("matplotlib.backends.backend_agg").FigureCanvasAgg(figure)
    return figure


def png(figure: Figure, dpi: int = 100) -> bytes:
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


class Canvas:
    """The space for one plot: the caller's figure, one of the caller's size, or one that grows to fit."""

    def __init__(self, figure: Target = None, size: Size = None, has_colour_bar: bool = False) -> None:
        if figure is not None and not isinstance(figure, Figure | SubFigure):
            raise InputError("figure must be a matplotlib Figure or SubFigure. For an Axes, use subfigures.")
        if figure is not None and size is not None:
            raise InputError("figure and size exclude each other. Pass one.")
        inches = np.ravel(np.divide(figure.bbox.size, figure.dpi) if figure else [] if size is None else size)
        if inches.dtype.kind not in "iuf" or len(inches) > 2 or not np.all((inches >= 1) & (inches < 200)):
            raise InputError(
                f"size = {size!r} must be a width in inches, or a width and a height, from 1 up."
            )
        self._given, self._inches = figure, [float(x) for x in inches]
        self.is_narrow = bool(self._inches) and self._inches[0] < _NARROW
        self._has_fixed_margins, self._may_fix_margins = False, not (self._inches or has_colour_bar)

    def columns(self, most: int, narrowest: float) -> int:
        """How many panels of at least this width go side by side."""
        return max(min(most, int((self._inches[0] - 0.3) / narrowest)), 1) if self._inches else most

    def rows_of(self, count: int, most: int, narrowest: float) -> list[tuple[int, int]]:
        """The places of so many panels, in even rows of up to `most`."""
        columns = math.ceil(count / math.ceil(count / self.columns(most, narrowest)))
        return [divmod(k, columns) for k in range(count)]

    def panels(self, places: Sequence[Sequence[int]], width: float, height: float) -> list[Axes]:
        """Make the figure, with a panel at each (row, column). The sizes are a panel's, if there is room."""
        rows, columns = (max(place[k] for place in places) + 1 for k in (0, 1))
        across = self._inches[0] if self._inches else max(width * columns + 0.5, 6.0)
        up = rows * height * min(max(across / columns / width, 0.7), 1.4 if rows == 1 else 1) + 1.1
        across, up = [*self._inches, up][:2] if self._inches else (across, up)
        self.figure = self._given or new_figure(across, up - 0.4 * (self.is_narrow and len(self._inches) < 2))
        self._width, margins = across, dict[str, Any]()
        self._has_fixed_margins = len(places) > _MOST_MEASURED and self._may_fix_margins
        self._root.set_layout_engine("none" if self._has_fixed_margins else "constrained")
        if self._has_fixed_margins:
            margins = {"left": 0.9 / across, "right": 1 - 0.15 / across, "wspace": 0.55 / (width - 0.55)}
            margins |= {"bottom": 1.0 / up, "top": 1 - 0.6 / up, "hspace": 0.5 / (height - 0.5)}
        grid = self.figure.add_gridspec(rows, columns, **margins)
        self.axes = [self.figure.add_subplot(grid[row, column]) for row, column in places]
        lowest = {column: axes for (_, column), axes in sorted(zip(places, self.axes, strict=True), key=_row)}
        #: The panel at the foot of each column.
        self.lowest = list(lowest.values())
        for axes in self.axes if self._has_fixed_margins else []:  # Or each label measures all its ticks.
            axes.yaxis.set_label_coords(0, 0.5)
            if axes not in self.lowest:
                axes.xaxis.set_label_coords(0.5, 0)
        return self.axes

    @property
    def _root(self) -> Figure:
        root = self.figure if isinstance(self.figure, Figure) else self.figure.figure
        assert isinstance(root, Figure)
        return root

    def label(self, across: str, up: str) -> None:
        """Label the axes once for all panels."""
        for axes in self.lowest:
            axes.set_xlabel(across)
        if len(self.axes) == 1:
            self.axes[0].set_ylabel(up)
        else:
            place: dict[str, Any] = {"x": 0.08 / self._width} if self._has_fixed_margins else {}
            self.figure.supylabel(up, fontsize="medium", **place)

    def finish(self, title: str, handles: Sequence[Artist] | None = None, handle_length: float = 2) -> Figure:
        """Add the title, and one legend for all panels. By default it has everything that has a label."""
        if handles is None:
            found = (zip(*x.get_legend_handles_labels(), strict=True) for x in self.axes)
            handles = list({label: handle for pairs in found for handle, label in pairs}.values())
        size = 7 if self.is_narrow else 9
        if handles:
            longest = max(len(str(handle.get_label())) for handle in handles)
            fitting = max(int(72 * self._width / size / (handle_length + 2 + 0.56 * longest)), 1)
            legend = self.figure.legend(
                handles=handles,
                loc="lower center" if self._has_fixed_margins else "outside lower center",
                ncols=math.ceil(len(handles) / math.ceil(len(handles) / fitting)),
                frameon=False,
                fontsize=size,
                handlelength=handle_length,
                columnspacing=1.2,
            )
            for text in legend.get_texts():
                text.set_parse_math("=" not in text.get_text())  # It may hold the value of a user's setting.
        if self.is_narrow:
            for text in self.figure.findobj(Text):
                text.set_fontsize(min(float(text.get_fontsize()), 8))
            for axes in self.figure.axes:
                axes.tick_params(labelsize=7)
        elif title:
            place: dict[str, Any] = (
                {"y": 1 - 0.1 / self._root.get_figheight()} if self._has_fixed_margins else {}
            )
            self.figure.suptitle(textwrap.fill(title, int(11 * self._width)), parse_math=False, **place)
        return self._root


def _row(panel: tuple[Sequence[int], Axes]) -> int:
    return panel[0][0]


def plain_ticks(axes: Axes) -> None:
    """Few and short, for a small panel."""
    axes.tick_params(labelsize=8)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.yaxis.set_major_locator(MaxNLocator(4))
    axes.yaxis.set_major_formatter(formatter := ScalarFormatter(useOffset=False, useMathText=True))
    formatter.set_powerlimits((-2, 3))
    axes.yaxis.get_offset_text().set_fontsize(8)


def pair_panels(canvas: Canvas, pairs: Sequence[str], ylabel: str) -> list[Axes]:
    """One panel for each pair: a triangle if they make one, and else rows."""
    fields = list(dict.fromkeys(field for pair in pairs for field in pair.split("-")))
    places: Sequence[Sequence[int]] = canvas.rows_of(len(pairs), 5 if len(pairs) > 4 else 3, 1.7)
    if len(pairs) == len(fields) * (len(fields) + 1) // 2:
        places = [[fields.index(field) for field in reversed(pair.split("-"))] for pair in pairs]
    panels = canvas.panels(places, *((2.3, 1.75) if len(pairs) > 3 else (3.0, 2.0)))
    for axes, pair in zip(panels, pairs, strict=True):
        axes.set_title(pair, fontsize=9, pad=3, loc="right", y=1)
        plain_ticks(axes)
    canvas.label(MULTIPOLE, ylabel)
    return panels
