"""A store's plots and tables as one HTML file, with no script and nothing to fetch."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

from radiowl.errors import InputError, RadiowlWarning

from ..inference.fit import fit
from ..storage.identity import NOT_CONVERGED, UNFINISHED
from ..storage.opening import open_tree
from ..storage.store import Store
from .headlines import described, parameter_headline, spectra_headline
from .pages import Drawing, Page
from .parameter_files import parameter_figures
from .plots import angles, band_powers, one_point, sky_maps
from .saving import check_output, write_output
from .tables.closing import summary_tables
from .tables.errors_and_shifts import parameter_tables
from .tables.plain import PlainTable

_MOST_DIGESTS = 10
_ALERTS = {
    UNFINISHED: (
        "This store is unfinished.",
        "Its run is still going or was stopped. Run the same command again to resume it.",
    ),
    NOT_CONVERGED: (
        "This suite has not converged.",
        "The spectra of the estimators marked below still hold some noise bias.",
    ),
}


def _spectra(tree: xr.DataTree) -> list[Drawing]:
    if "spectra" not in tree:
        return []
    residuals = [("Residuals", partial(band_powers.residuals, tree))] if "theory" in tree else []
    return [("Spectra", partial(band_powers.triangle, tree)), *residuals]


def _checks(tree: xr.DataTree) -> list[Drawing]:
    sections: list[tuple[str, Callable[..., Figure]]] = []
    if "spectra" in tree:
        sections += [("B modes", band_powers.b_modes), ("Noise", band_powers.noise_levels)]
    if "iterations" in tree and tree["iterations/step"].notnull().any():
        sections.append(("Convergence", band_powers.convergence))
    if "proxy" in tree and "alignment" in tree["proxy"]:
        sections += [("Alignment against |e|", angles.alignment), ("Rotation", angles.rotation)]
    if "maps" in tree and tree.attrs["status"] != UNFINISHED:
        bins = tree["survey"].to_dataset()["bin"].values.tolist()
        shown = bins if len(bins) < 4 else [bins[0], bins[len(bins) // 2], bins[-1]]
        sections += [(f"Maps of bin {number}", partial(sky_maps.maps, bin=number)) for number in shown]
        sections += [
            (f"Distribution in bin {number}", partial(one_point.one_point, bin=number)) for number in shown
        ]
    return [(title, partial(draw, tree)) for title, draw in sections]


def _listed(digests: list[str]) -> str:
    rest = f", and {len(digests) - _MOST_DIGESTS} more in the store" if len(digests) > _MOST_DIGESTS else ""
    return " ".join(digests[:_MOST_DIGESTS]) + rest


def write_report(store: str, path: Path) -> None:
    check_output(path)
    tree = open_tree(Store(store))
    root, messages = tree.attrs, list(tree.attrs["warnings"])
    result, about = [spectra_headline(tree)], [f"{store}: {described(tree)}, {root['status']}."]
    parts: list[PlainTable | Drawing] = [*_spectra(tree)]
    try:
        with warnings.catch_warnings(action="ignore", category=RadiowlWarning):  # The page lists them.
            results = fit(tree)
    except InputError as error:
        about.append(f"It has no parameters here. {error}")
    else:
        result.insert(0, parameter_headline(results))
        parts += [*parameter_figures(results), *parameter_tables(results)]
        messages += results.attrs["warnings"]
    parts += [*summary_tables(tree, every_pair=True), *_checks(tree)]
    opening = list(filter(None, [" ".join(filter(None, result)), " ".join(about)]))
    facts = {f"SHA-256 of {key}": _listed(digests) for key, digests in root["inputs"].items()}
    page = Page(
        root["config"], opening, messages, parts, facts | root["versions"], _ALERTS.get(root["status"])
    )
    write_output(path, page.html())
