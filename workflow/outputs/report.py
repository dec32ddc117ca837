"""A store's plots and tables as one HTML file, with no script and nothing to fetch."""

import warnings
from functools import partial
from pathlib import Path

import xarray as xr

from radiowl.errors import InputError, RadiowlWarning
from radiowl.theory.field_table import kind_of_pair

from ..inference.fit import fit
from ..storage.identity import NOT_CONVERGED, UNFINISHED
from ..storage.opening import open_tree
from ..storage.store import Store
from ..storage.stored_settings import stored_config
from .headlines import described, parameter_headline, spectra_headline
from .pages import Drawing, Page, Section
from .parameter_files import assumptions, parameter_sections
from .plots import angles, band_powers, mass, one_point, sky_maps
from .saving import check_output, write_output
from .tables.closing import field_names, spectra_tables
from .tables.diagnostics import catalogue_tables, response_tables
from .tables.partner_tables import partner_tables
from .tables.turn_tables import measured_turn_tables

#: Up to this many pairs make one triangle. More are drawn kind by kind, with so many panels in a figure.
_TRIANGLE, _PANELS = 10, 30
_MOST_BANDS = 8
_MOST_DIGESTS = 10
_ALERTS = {
    UNFINISHED: (
        "This store is unfinished.",
        "Its run is still going or was stopped. Run the same command again to resume it.",
    ),
    NOT_CONVERGED: (
        "This run has not converged.",
        "The spectra of the estimators that the warnings name still hold some noise bias.",
    ),
}


def _overview(tree: xr.DataTree) -> list[Section]:
    if "spectra" not in tree:
        return []
    caption = (
        "Each panel is a mean over the pairs of redshift bins, in wide bands, with one survey's errors. "
        + ("The points should follow the black line of the theory. " if "theory" in tree else "")
        + " ".join(
            f"{name} does not separate the IA, so its shear holds that too."
            for name in _taking_ia_for_shear(tree)
        )
    )
    drawing = Drawing("E-mode spectra", caption, partial(band_powers.overview, tree))
    return [Section("Spectra", [drawing], is_open=True)]


def _taking_ia_for_shear(tree: xr.DataTree) -> list[str]:
    config = stored_config(tree.attrs)
    return [name for name in config.estimators if not config.estimator_table[name].has_ia]


def _groups_of_pairs(tree: xr.DataTree) -> dict[str, list[str]]:
    """The pairs of each figure, by the words that name them."""
    pairs: list[str] = band_powers.load_spectra(tree, None, None)["pair"].values.tolist()
    if len(pairs) <= _TRIANGLE:
        return {"every pair": pairs}
    groups = {}
    for kind in dict.fromkeys(map(kind_of_pair, pairs)):
        own = [pair for pair in pairs if kind_of_pair(pair) == kind]
        for part in (own[start : start + _PANELS] for start in range(0, len(own), _PANELS)):
            groups[f"{part[0]} to {part[-1]}"] = part
    return groups


def _spectra_in_detail(tree: xr.DataTree) -> list[Section]:
    if "spectra" not in tree:
        return []
    of_spectra = field_names(tree)
    of_spectra += " The error bars are one survey's. Neighbouring bands are merged if there are many."
    of_residuals = (
        "About two thirds of the error bars should reach zero."
        if "catalogue" in tree.attrs
        else "The bars are the Monte-Carlo error of the mean of the mocks. A point that is several bars from "
        "zero is a real bias, and it matters if it is near 1."
    )
    spectra, residuals = Section("The spectrum of each pair of fields", []), Section("Residuals", [])
    for name, pairs in _groups_of_pairs(tree).items():
        draw = partial(band_powers.triangle, tree, pairs=pairs, bands=_MOST_BANDS)
        spectra.parts.append(Drawing(f"Spectra of {name}", of_spectra, draw))
        if "theory" in tree:
            draw = partial(band_powers.residuals, tree, pairs=pairs, bands=_MOST_BANDS)
            residuals.parts.append(Drawing(f"Residuals of {name}", of_residuals, draw))
    checks = [
        Drawing(
            "B modes",
            "Lensing makes none, so the points should scatter about the line, which is nearly zero.",
            partial(band_powers.b_modes, tree),
        ),
        Drawing(
            "Noise",
            "A lower curve is a better estimator. Where it is above the signal, noise sets the errors.",
            partial(band_powers.noise_levels, tree),
        ),
    ]
    if tree["iterations/step"].notnull().any():
        caption = "The last point of each curve should be below the dashed line."
        checks.append(Drawing("Convergence", caption, partial(band_powers.convergence, tree)))
    return [
        spectra,
        residuals,
        Section("Signal to noise and bias of each spectrum", [*spectra_tables(tree, every_pair=True)]),
        Section("B modes, noise and convergence", [*checks]),
    ]


def _sources(tree: xr.DataTree) -> Section:
    section = Section("The sources and their calibration", [*catalogue_tables(tree), *response_tables(tree)])
    if "proxy" in tree and "alignment" in tree["proxy"]:
        caption = (
            "Δα is the angle between a source's shape and the direction that its polarisation gives. The "
            "points should be well above zero. All estimators but adaptive and robust also need them to "
            "follow the lines."
        )
        section.parts.append(Drawing("Alignment", caption, partial(angles.alignment, tree)))
        caption = "This should look like noise. A smooth pattern is a sign of Faraday rotation."
        section.parts.append(Drawing("Rotation", caption, partial(angles.rotation, tree)))
    return section


def _derotation(tree: xr.DataTree) -> Section:
    section = Section("Faraday rotation", [*measured_turn_tables(tree)])
    if section.parts and tree.attrs["status"] != UNFINISHED:
        caption = (
            "The sources measured this turn of their polarisation, and it has been taken out. Its error is "
            "largest at edges and where the sources are few."
        )
        section.parts.append(Drawing("The measured turn", caption, partial(angles.derotation, tree)))
    return section


def _maps(tree: xr.DataTree) -> Section:
    section = Section("Maps", [])
    if "maps" in tree and tree.attrs["status"] != UNFINISHED:
        bins = tree["survey"].to_dataset()["bin"].values.tolist()
        of_maps = (
            "Look for stripes, edges or tiles, which lensing does not make."
            if "catalogue" in tree.attrs
            else "Each estimator's row should look like the truth in the top row, with noise added."
        )
        of_mass = (
            "All bins together, smoothed, and in units of the noise. Red is mass. Lensing makes no B mode, "
            "so that map should look like noise, with few places beyond ±3."
        )
        section.parts.append(Drawing("Mass map", of_mass, partial(mass.mass_map, tree)))
        of_tails = "A curve that lies above its dotted Gaussian at both ends has heavy tails."
        for number in bins if len(bins) < 4 else [bins[0], bins[len(bins) // 2], bins[-1]]:
            draw_maps, draw_tails = (
                partial(x, tree, bin=number) for x in (sky_maps.maps, one_point.one_point)
            )
            section.parts.append(Drawing(f"Maps of bin {number}", of_maps, draw_maps))
            section.parts.append(Drawing(f"Distribution of the shear in bin {number}", of_tails, draw_tails))
    return section


def _listed(digests: list[str]) -> str:
    rest = f", and {len(digests) - _MOST_DIGESTS} more in the store" if len(digests) > _MOST_DIGESTS else ""
    return " ".join(digests[:_MOST_DIGESTS]) + rest


def write_report(store: str, path: Path) -> None:
    check_output(path)
    tree = open_tree(Store(store))
    root, messages = tree.attrs, list(tree.attrs["warnings"])
    result, about = [spectra_headline(tree)], [f"{store}: {described(tree)}, {root['status']}."]
    sections = []
    with warnings.catch_warnings(action="ignore", category=RadiowlWarning):  # The page lists them.
        try:
            results = fit(tree)
        except InputError as error:
            about.append(f"No parameters were fitted. {error}")
        else:
            result.insert(0, parameter_headline(results))
            sections, messages = parameter_sections(results), messages + results.attrs["warnings"]
            about.append(assumptions(results))
    sections += [
        *_overview(tree),
        *_spectra_in_detail(tree),
        _sources(tree),
        Section("The other surveys", [*partner_tables(tree)]),
        _derotation(tree),
        _maps(tree),
    ]
    if not any(section.is_open for section in sections):  # It has maps alone.
        sections[-1] = sections[-1]._replace(is_open=True)
    facts = {f"SHA-256 of {key}": _listed(digests) for key, digests in root["inputs"].items()}
    page = Page(
        root["config"],
        " ".join(filter(None, result)),
        " ".join(about),
        list(dict.fromkeys(messages)),
        sections,
        facts | root["versions"],
        _ALERTS.get(root["status"]),
    )
    write_output(path, page.html())
