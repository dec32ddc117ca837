"""A store's plots and tables as one HTML file, with no script and nothing to fetch."""

import base64
import json
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr
from matplotlib.figure import Figure

from ..settings.config import flattened
from ..storage.opening import open_tree
from ..storage.store import Store
from . import check_plots, map_plots, spectrum_plots
from .closing_tables import summary_tables
from .drawing import png
from .saving import check_output, write_output

#: A triangle of more fields than this keeps its size and scrolls, so that its labels stay legible.
_WIDE_INCHES = 16


def _sections(tree: xr.DataTree) -> list[tuple[str, Callable[[], Figure]]]:
    sections: list[tuple[str, Callable[..., Figure]]] = []
    if "spectra" in tree:
        sections.append(("Spectra", spectrum_plots.triangle))
        if "theory" in tree:
            sections.append(("Residuals", spectrum_plots.residuals))
        sections += [("B modes", spectrum_plots.b_modes), ("Noise", spectrum_plots.noise_levels)]
    if "iterations" in tree and tree["iterations/step"].notnull().any():
        sections.append(("Convergence", spectrum_plots.convergence))
    if "proxy" in tree and "alignment" in tree["proxy"]:
        sections += [("Alignment against |e|", check_plots.alignment), ("Rotation", check_plots.rotation)]
    if "maps" in tree and tree.attrs["status"] != "unfinished":
        bins = tree["survey"].to_dataset()["bin"].values.tolist()
        shown = bins if len(bins) < 4 else [bins[0], bins[len(bins) // 2], bins[-1]]
        sections += [(f"Maps of bin {number}", partial(map_plots.maps, bin=number)) for number in shown]
    return [(title, partial(draw, tree)) for title, draw in sections]


def _image(title: str, figure: Figure) -> dict[str, Any]:
    wide = figure.get_figwidth() > _WIDE_INCHES
    return {"title": title, "wide": wide, "data": base64.b64encode(png(figure, 90 if wide else 110)).decode()}


def write_report(store: str, path: Path) -> None:
    check_output(path)
    tree = open_tree(Store(store))
    source = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
    settings = flattened(tree.attrs["config"])
    text = page.render(
        store=store,
        root=tree.attrs,
        tables=summary_tables(tree, every_pair=True),
        figures=[_image(title, draw()) for title, draw in _sections(tree)],
        settings={key: json.dumps(x, ensure_ascii=False) for key, x in settings.items() if x is not None},
    )
    write_output(path, text.encode(errors="replace"))
