"""What became of the partners' sources, how they match the radio survey's, and what the crosses show."""

import numpy as np
import xarray as xr

from radiowl.statistics.iteration import PIVOT
from radiowl.theory.field_table import KINDS, PARTNER_KINDS, kind_of_pair

from ...storage.opening import stored_group
from .diagnostics import rows_table
from .plain import PlainTable, significant, with_error

_TITLES = {"optical": "Optical sources", "lenses": "Lenses", "randoms": "Randoms of the lenses"}
#: The kinds of pair of a radio field with a partner's.
_CROSSES = [radio.letter + partner.letter for radio in KINDS for partner in PARTNER_KINDS]


def partner_tables(tree: xr.DataTree) -> list[PlainTable]:
    tallies = tree.attrs.get("partner_catalogues", {})
    tables = [rows_table(_TITLES[name], x, {"used": x["used"]}) for name, x in tallies.items()]
    if "optical" in tallies and "partners" in tree:
        group = stored_group(tree, "partners")
        tables += [_matches(group), *_corrections(group)]
    return tables


def _matches(group: xr.Dataset) -> PlainTable:
    count = int(group["matches"])
    rows = [
        ["radio sources with an optical match", f"{float(group['matched_share']):.1%}"],
        ["the share that chance alone would give", f"{float(group['chance_share']):.1%}"],
    ]
    for k, correlation in enumerate(group["shape_correlation"].values if count > 1 else [], 1):
        rows.append(
            [
                f"correlation of the matched shapes in e{k}",
                with_error(correlation, (1 - correlation**2) / count**0.5),
            ]
        )
    note = (
        "A matched pair is one galaxy, so the noise that its two shapes share is removed from the cross. "
        "Both correlations should be above 0, and about equal. A negative one means a flipped sign."
    )
    return PlainTable("Galaxies in both surveys", [], rows, note=note)


def _corrections(group: xr.Dataset) -> list[PlainTable]:
    rows = []
    if "optical_response" in group:
        rows += [
            [f"mean response of e{k}", *(f"{x:.4f}" for x in own)]
            for k, own in enumerate(group["optical_response"].values.T, 1)
        ]
    if "optical_template_amplitude" in group:
        for name in group["shape_template"].values:
            one = group.sel(shape_template=name)
            each = map(
                with_error, one["optical_template_amplitude"].values, one["optical_template_error"].values
            )
            rows.append([f"amplitude of {name}", *each])
    header = ["", *(f"O{x}" for x in group["optical_bin"].values)]
    return [PlainTable("What was taken out of the optical shapes", header, rows)] if rows else []


def cross_tables(tree: xr.DataTree) -> list[PlainTable]:
    """How strongly each kind of cross with the radio survey is detected in a catalogue."""
    if "partner_catalogues" not in tree.attrs:
        return []
    spectra = stored_group(tree, "spectra")
    kinds, rows = np.array([kind_of_pair(pair) for pair in spectra["pair"].values]), []
    for kind in (x for x in _CROSSES if x in kinds):
        own = spectra.isel(pair=kinds == kind, pair2=kinds == kind).sel(mode="EE")
        ratios = [_detection(own.sel(estimator=name)) for name in spectra["estimator"].values]
        rows += [[kind, *map(significant, ratios)]] if not np.isnan(ratios).all() else []
    note = (
        "Each is the best amplitude of a spectrum that falls as 1/ℓ, over its error, from all bins and "
        "bands. Lensing makes GO and GD positive. An alignment towards matter makes IO and ID negative."
    )
    return [PlainTable("Signal to noise of the crosses", ["", *spectra["estimator"].values], rows, note=note)]


def _detection(spectra: xr.Dataset) -> float:
    is_measured = np.isfinite(cl := spectra["cl"].values).ravel()
    if not is_measured.any():
        return np.nan
    template = (np.ones_like(cl) / (spectra["ell"].values + PIVOT)).ravel()[is_measured]
    covariance = spectra["covariance"].values.reshape(cl.size, -1)[np.ix_(is_measured, is_measured)]
    # Bins are not set against each other, since the template does not know how their signals differ.
    weight = template / np.diagonal(covariance)
    return float(weight @ cl.ravel()[is_measured] / np.sqrt(weight @ covariance @ weight))
