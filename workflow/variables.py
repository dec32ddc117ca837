"""What every variable is: those of each group of a store, and those of the Datasets that functions return.

The attributes that users see and the manual's page on the store both come from these tables.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import xarray as xr

from radiowl.estimators.sums import SUMS


class Variable(NamedTuple):
    #: Short enough to label an axis.
    long_name: str
    #: The names of its dimensions in a store, with spaces between them.
    dims: str = ""
    comment: str = ""
    units: str = ""

    @property
    def attributes(self) -> dict[str, str]:
        given = {"long_name": self.long_name, "units": self.units, "comment": self.comment}
        return {key: text for key, text in given.items() if text}


Variables: TypeAlias = Mapping[str, Variable]


class Group(NamedTuple):
    meaning: str
    variables: Variables
    #: What names its subgroups, if the variables are in those.
    subgroups: str = ""


#: Coordinates, which mean the same in every group.
LABELS = {
    "estimator": Variable("estimator"),
    "realisation": Variable("realisation", comment="Counts from 0."),
    "bin": Variable("redshift bin", comment="Counts from 1."),
    "pixel": Variable(
        "pixel number of the cell",
        "cell",
        "The HEALPix RING index. On a flat field it is row × nx + column, where rows run north and columns "
        "west. Only the cells of the footprint are listed.",
    ),
    "ra": Variable("right ascension of the cell's centre", "cell", units="deg"),
    "dec": Variable("declination of the cell's centre", "cell", units="deg"),
    "optical_bin": Variable("redshift bin of the optical survey", comment="Counts from 1."),
    "lens_bin": Variable("redshift bin of the lenses", comment="Counts from 1."),
    "partner_pixel": Variable(
        "pixel number of the partners' cell",
        "partner_cell",
        "As `pixel`, for the cells that any of the surveys covers.",
    ),
    "mode": Variable(
        "E or B mode of each field", comment="EE, EB, BE or BB. The first letter is that of the first field."
    ),
    "pair": Variable(
        "pair of fields",
        comment="G1 is the shear of bin 1, and I1 its intrinsic alignment. The pairs are the upper triangle "
        "over G1 … Gn, I1 … In, and then any optical shear O1 … and density of lenses D1 …. A density counts "
        "as an E mode, and has NaN for its B.",
    ),
    "pair2": Variable("second pair of fields"),
    "band": Variable("band of multipoles", comment="Counts from 0. A band is ell_from ≤ ℓ < ell_below."),
    "band2": Variable("second band of multipoles"),
    "ell": Variable("multipole ℓ at the band's centre", "band"),
    "ell_from": Variable("lowest multipole of the band", "band"),
    "ell_below": Variable("first multipole above the band", "band"),
    "multipole": Variable("multipole ℓ"),
    "iteration": Variable("iteration", comment="0 is the result with the zero-signal noise removed."),
    "z": Variable("redshift"),
    "optical_z": Variable("redshift of the optical survey's n(z)"),
    "lens_z": Variable("redshift of the lenses' n(z)"),
    "ia_z": Variable("redshift of the table in theory.ia_file"),
    "n": Variable("order n of the alignment <cos nΔα>"),
    "scale": Variable("width of the robust estimator's window"),
    "component": Variable("component of the ellipticity"),
    "stokes": Variable("Stokes parameter over Stokes I"),
    "leakage_template": Variable("template of the Stokes I leakage"),
    "shape_template": Variable("template of a pattern in the shapes"),
}

_WITH_TWINS, _OF_CATALOGUE = "Only with twins.", "Only for a catalogue."
_CELLS, _BANDS = "realisation bin cell", "estimator mode pair band"
_MAPS = {
    "gamma1": Variable("shear γ₁", _CELLS, "Angles run from north towards west, as in HEALPix."),
    "gamma2": Variable("shear γ₂", _CELLS),
    "ia1": Variable("intrinsic alignment γ₁", _CELLS, "NaN for the standard estimator."),
    "ia2": Variable("intrinsic alignment γ₂", _CELLS),
}
_OPTICAL, _LENSES = "optical_bin partner_cell", "lens_bin partner_cell"
_PARTNER_MAPS = {
    "optical_gamma1": Variable(
        "optical shear γ₁", f"realisation {_OPTICAL}", "It holds those galaxies' own alignment too."
    ),
    "optical_gamma2": Variable("optical shear γ₂", f"realisation {_OPTICAL}"),
    "density": Variable(
        "density contrast of the lenses",
        f"realisation {_LENSES}",
        "Weight it by `lens_weight`: it is huge in a cell that has a lens and next to no weight.",
    ),
}
_TRUE_PARTNER_MAPS = {
    name: x._replace(long_name=f"true {x.long_name}", comment="") for name, x in _PARTNER_MAPS.items()
}
_PARTNERS = {
    "partner_ra": Variable("right ascension of the partners' cell", "partner_cell", units="deg"),
    "partner_dec": Variable("declination of the partners' cell", "partner_cell", units="deg"),
    "optical_weight": Variable(
        "total weight of the optical galaxies", _OPTICAL, "A simulation's is their expected number."
    ),
    "lens_weight": Variable("expected total weight of the lenses", _LENSES),
    "optical_nz": Variable("redshift distribution of the optical galaxies", "optical_bin optical_z"),
    "lens_nz": Variable("redshift distribution of the lenses", "lens_bin lens_z"),
    "matched_share": Variable("share of the radio sources that has an optical match", comment=_OF_CATALOGUE),
    "chance_share": Variable("share that would have a match by chance", comment=_OF_CATALOGUE),
    "matches": Variable("number of optical sources with a radio match", comment=_OF_CATALOGUE),
    "shape_correlation": Variable(
        "correlation of the matched shapes", "component", "In the frame of the maps."
    ),
    "optical_response": Variable(
        "mean response of the optical shapes", "optical_bin component", "It was divided out."
    ),
    "optical_template_amplitude": Variable(
        "amplitude of the template in the optical shapes", "optical_bin shape_template"
    ),
    "optical_template_error": Variable("error of that amplitude", "optical_bin shape_template"),
}
_COUNTS = {
    "count": Variable("number of galaxies with a proxy angle", "bin cell"),
    "weight": Variable("total weight of the galaxies with a proxy angle", "bin cell"),
    "count_all": Variable("number of all galaxies", "bin cell"),
    "weight_all": Variable("total weight of all galaxies", "bin cell"),
}
_STOKES_I_LEAKAGE = {
    "false_shear": Variable("false shear from a Stokes I leakage of 0.1%", "estimator bin"),
    "signal_rms": Variable("rms of the signal in a cell", "bin", "Of one component."),
}
_RESPONSE = {
    "response": Variable("estimator's response to shear", "bin", "A simulation's is the expected value."),
    "error": Variable("error of the response", "bin"),
}

_SPECTRA = {
    "cl": Variable(
        "band power, with the noise removed", _BANDS, "The mean of the mocks, or a catalogue's result.", "sr"
    ),
    "noise": Variable("noise power that was removed", _BANDS, units="sr"),
    "error": Variable("one survey's error of the band power", _BANDS, "1σ.", "sr"),
    "theory": Variable("band power of the theory", _BANDS, "Through the windows.", "sr"),
    "truth": Variable("band power of the mocks' true fields", _BANDS, "NaN for a catalogue.", "sr"),
    "covariance": Variable(
        "one survey's covariance of the EE band powers", "estimator pair band pair2 band2", units="sr2"
    ),
    "shared_sky": Variable(
        "factor on the covariance from the bins' overlap",
        "estimator pair pair2",
        "Only if the bins, or the partners, cover different sky.",
    ),
    "bias": Variable(
        "fractional bias of the EE spectrum",
        "estimator pair",
        "The weighted mean of cl/truth − 1, from the twins if there are any. NaN for a catalogue.",
    ),
    "bias_error": Variable("Monte-Carlo error of the bias", "estimator pair"),
    "precision": Variable(
        "Monte-Carlo error of the bias, over one survey's error",
        "estimator pair",
        "Only with `monte_carlo.precision`.",
    ),
    "plain_bias": Variable("fractional bias, measured without twins", "estimator pair", _WITH_TWINS),
    "plain_bias_error": Variable("Monte-Carlo error of the plain bias", "estimator pair", _WITH_TWINS),
    "twinned_cl": Variable("mean band power from the twins", _BANDS, _WITH_TWINS, "sr"),
    "twinned_leak": Variable(
        "residual IA whose cosmic variance the twins took out", "estimator bin", _WITH_TWINS
    ),
    "unstable_cells": Variable(
        "number of unstable cells in one survey",
        "estimator",
        "Over all bins. Such a cell took a safer formula.",
    ),
    "b_mode_chi2": Variable("χ² of the shear's B modes", "estimator", _OF_CATALOGUE),
    "b_mode_freedom": Variable("degrees of freedom of the B modes' χ²", "estimator", _OF_CATALOGUE),
    "b_mode_probability": Variable("probability of the B modes' χ²", "estimator", _OF_CATALOGUE),
}
_BY_SHAPE = "bin shape_group n"
_PROXY = {
    "measured": Variable(
        "measured alignment <cos nΔα>", "bin n", "Δα is the angle from a source's shape to its proxy angle."
    ),
    "error": Variable("error of the measured alignment", "bin n"),
    "predicted": Variable("alignment that the assumed errors predict", "bin n"),
    "angle_error_deg": Variable("angle error, as assumed or measured", "bin", units="deg"),
    "round_angle_error_deg": Variable("angle error of round galaxies", "bin", units="deg"),
    "angle_outlier_fraction": Variable("share of the proxy angles that is random", "bin"),
    "lensing_rms": Variable("rms shear that fits the alignment", "bin"),
    "resolved_shear": Variable("rms shear that a cell's galaxies share", "bin"),
    "modulus": Variable("observed |e| of a group of shapes", "bin shape_group"),
    "alignment": Variable("measured alignment in a group of shapes", _BY_SHAPE),
    "alignment_error": Variable("error of the alignment in a group of shapes", _BY_SHAPE),
    "alignment_predicted": Variable("predicted alignment in a group of shapes", _BY_SHAPE),
    "alignment_chi2": Variable("χ² of the alignment against |e|", "bin"),
    "rotation_deg": Variable(
        "mean turn from the shapes to the proxy angles", "bin", "From north through east.", "deg"
    ),
    "rotation_error_deg": Variable("error of the mean turn", "bin", units="deg"),
    "rotation_map_deg": Variable("turn of the proxy angles in a patch", "bin patch", units="deg"),
    "rotation_map_error_deg": Variable("error of the turn in a patch", "bin patch", units="deg"),
    "rotation_chi2": Variable("χ² of the turn's changes between patches", "bin"),
    "rotation_freedom": Variable("degrees of freedom of the turn's χ²", "bin"),
    "patch_of_cell": Variable("patch that holds the cell", "cell"),
    "difference_chi2": Variable("χ² between the galaxies with and without an angle", "bin"),
    "difference_freedom": Variable("degrees of freedom of the χ² between the two samples", "bin"),
    "amplitude_excess": Variable("excess signal of the galaxies with an angle", "bin"),
    "amplitude_excess_error": Variable("error of the excess signal", "bin"),
}
_TEMPLATES = {
    "mean_stokes": Variable("mean Q/I and U/I, once the templates are removed", "stokes"),
    "mean_stokes_error": Variable("error of the mean Q/I and U/I", "stokes"),
    "leakage_amplitude": Variable("amplitude of the leakage template", "leakage_template"),
    "leakage_error": Variable("error of the leakage template's amplitude", "leakage_template"),
    "leakage_rms": Variable("rms of the leakage that was removed", comment="As a share of Stokes I."),
    "leakage_taken_rms": Variable("rms of the true polarisation that was removed with the leakage"),
    "shape_amplitude": Variable("amplitude of the shape template", "bin shape_template"),
    "shape_error": Variable("error of the shape template's amplitude", "bin shape_template"),
    "shape_rms": Variable("rms of the pattern that was removed from the shapes", "bin"),
    "shape_taken_rms": Variable("rms of the true ellipticity that was removed with the pattern", "bin"),
    "signal_rms": _STOKES_I_LEAKAGE["signal_rms"],
}
_BY_CELL = "realisation cell"
MEASURED_TURN = {
    "turn_deg": Variable(
        "measured turn of the proxy angles",
        _BY_CELL,
        "From north through east, once any known rotation measure is taken out.",
        "deg",
    ),
    "error_deg": Variable(
        "error of the measured turn", _BY_CELL, "1σ. It leaves out what the window smooths away.", "deg"
    ),
    "window_deg": Variable("σ of the window that smooths the turn", "realisation", units="deg"),
    "mean_deg": Variable("mean of the measured turn", "realisation", units="deg"),
    "rms_deg": Variable("rms of the measured turn about its mean", "realisation", units="deg"),
    "noise_deg": Variable("rms error of the measured turn", "realisation", units="deg"),
    "left_deg": Variable(
        "likely rms of the turn that is left",
        "realisation",
        "The error, and what the window smooths away.",
        "deg",
    ),
}
_TURNS = MEASURED_TURN | {
    "true_turn_deg": Variable("true turn by the Faraday screen", _BY_CELL, "Only for a simulation.", "deg")
}

#: Every group that a store may have at its root. A damaged store is known for radiowl's by having no other.
GROUPS = {
    "spectra": Group("The power spectra, which are the main result.", _SPECTRA),
    "iterations": Group(
        "The spectra after each iteration. They are NaN after an estimator's last.",
        {
            "cl": Variable("band power after the iteration", f"iteration {_BANDS}", units="sr"),
            "step": Variable("largest change of an EE band power, over its error", "iteration estimator"),
            "converged": Variable("whether the estimator converged", "estimator", "True if not iterated."),
            "iterated": Variable("whether the estimator was iterated", "estimator"),
        },
    ),
    "windows": Group(
        "How the true spectrum enters each band power.",
        {
            "window": Variable("weight of the true EE in the EE band power", "estimator pair band multipole"),
            "leakage": Variable(
                "weight of the true EE in the BB band power", "estimator pair band multipole"
            ),
            "pixel_window": Variable("pixel window", "multipole", "The other two already allow for it."),
        },
    ),
    "theory": Group(
        "The theory, at every multipole.",
        {
            "cl": Variable("EE spectrum of the theory", "pair multipole", units="sr"),
            "nz": Variable("redshift distribution", "bin z", "Absent if the spectra came from a table."),
            "ia_factor": Variable("factor on the IA's amplitude", "ia_z", "Only with theory.ia_file."),
        },
    ),
    "survey": Group("The cells of the footprint, with their `pixel`, `ra` and `dec`.", _COUNTS),
    "maps": Group(
        "Each estimator's maps, for the first `keep_maps` mocks. `/maps/truth` has the true fields.",
        _MAPS,
        "estimator",
    ),
    "map_noise": Group(
        "For a catalogue, the noise of its maps, from which that of a mass map follows.",
        {
            "variance": Variable(
                "variance of one component of the shear",
                "estimator bin cell",
                "From 16 zero-signal realisations, so each cell's is known to about 25%.",
            )
        },
    ),
    "realisations": Group(
        "The band powers of every realisation.",
        {
            "cl": Variable("band power, with no noise removed", f"realisation {_BANDS}", units="sr"),
            "truth": Variable("band power of the true fields", f"realisation {_BANDS}", units="sr"),
            "unstable": Variable("number of unstable cells", "realisation estimator"),
            "checksum": Variable("checksum of the realisation", "realisation", "−1 until it is finished."),
        },
        "ensemble",
    ),
    "derotation": Group(
        "The Faraday turn, for a catalogue or the first `keep_maps` mocks. Without `derotation.measure`, a "
        "simulation has only the true turn.",
        _TURNS,
    ),
    "partners": Group("With [optical] or [lenses], their cells and their redshifts.", _PARTNERS),
    "partner_maps": Group(
        "Their maps, for a catalogue or the first `keep_maps` mocks. Only a simulation has the true ones.",
        _PARTNER_MAPS | {f"true_{name}": x for name, x in _TRUE_PARTNER_MAPS.items()},
    ),
    "proxy": Group("For a catalogue, the checks of its proxy angles.", _PROXY),
    "calibration": Group(
        "For a catalogue with a column of responses, the means that its shapes were divided by.",
        {
            "response": Variable("mean response of the shapes", "bin component"),
            "error": Variable("error of the mean response", "bin"),
            "response_with_angle": Variable("mean response of the shapes with a proxy angle", "bin"),
        },
    ),
    "templates": Group("For a catalogue with templates or Stokes I, the beam's patterns.", _TEMPLATES),
    "robust": Group(
        "The calibration of the `robust` estimator.",
        _RESPONSE | {"weight": Variable("weight of each window", "bin scale")},
    ),
    "adaptive": Group(
        "The calibration of the `adaptive` estimator.",
        _RESPONSE | {"weights_learned": Variable("number of coefficients that were fitted", "bin")},
    ),
    "leakage": Group("If Stokes I is known, what its leakage into Q and U would do.", _STOKES_I_LEAKAGE),
}

#: Of `simulate`, `estimate` and `spectra`.
SIMULATED = {
    **{name: x._replace(long_name=f"true {x.long_name}", comment="") for name, x in _MAPS.items()},
    **_COUNTS,
    **_TURNS,
    **_TRUE_PARTNER_MAPS,
    **{f"observed_{name}": x for name, x in _PARTNER_MAPS.items()},
    **{name: Variable(long_name) for row in SUMS.values() for name, long_name in row.variables.items()},
    "signal": Variable("whether the galaxies feel a signal", comment="1, or 0 for `signal=False`."),
    "checksums": Variable("checksum of each variable in the cell", comment="They show what you have edited."),
    "suite_id": Variable("checksum of the suite's settings", comment="It shows if xr.concat mixed suites."),
}
#: Of `sources`.
SOURCES = {
    "ra": Variable("right ascension", units="deg"),
    "dec": Variable("declination", units="deg"),
    "bin": Variable("redshift bin"),
    "weight": Variable("weight"),
    "e": Variable("ellipticity"),
    "p": Variable("direction of the proxy angle", comment="NaN for a source that has no angle."),
    "z": Variable("redshift"),
    "shape_error": Variable("error on one component of e"),
    "polarised_snr": Variable("signal to noise in polarisation"),
    "total_snr": Variable("signal to noise in Stokes I"),
    "row": Variable("row in the catalogue's files", comment="Counted from 0, through all the files."),
    "true_shear": Variable("true shear", comment="At the centre of the source's cell."),
    "true_ia": Variable("true intrinsic alignment", comment="At the centre of the source's cell."),
    "true_rm": Variable(
        "true rotation measure", comment="The screen's, plus the source's own.", units="rad m-2"
    ),
    "turn_deg": Variable(
        "measured turn of the proxy angles",
        comment="From north through east. The estimators take it out: their p is p × exp(2i × turn).",
        units="deg",
    ),
    "shear": Variable("shear of the source", comment="Divide a weighted sum of it by that of the response."),
    "response": Variable("response of the source's shear"),
}
ESTIMATED = _MAPS | _PARTNER_MAPS | {"unstable": Variable("whether the cell took a safer formula")}
MEASURED = GROUPS["realisations"].variables
#: Of `mass_map`, `stack` and `null_tests`.
MASS_MAPS = {
    "kappa_e": Variable("convergence κ"),
    "kappa_b": Variable("B mode of the convergence"),
    "ia_e": Variable("E mode of the intrinsic alignment", comment="Inverted as the shear is."),
    "ia_b": Variable("B mode of the intrinsic alignment"),
    "noise": Variable("standard deviation of the convergence", comment="It is the same for its B mode."),
}
STACKS = {
    "field": Variable("what is stacked", comment="G is the shear, and I the intrinsic alignment."),
    "from_arcmin": Variable("inner radius of the annulus", units="arcmin"),
    "below_arcmin": Variable("outer radius of the annulus", units="arcmin"),
    "tangential": Variable("tangential component", comment="A radial alignment is negative."),
    "cross": Variable("cross component"),
    "error": Variable("error of the tangential component", comment="1σ, from a jackknife."),
    "cross_error": Variable("error of the cross component"),
    "pairs": Variable(
        "number of pairs of a lens and a source", comment="Of all sources, with an angle or not."
    ),
    "covariance": Variable("covariance of the tangential component"),
    "significance": Variable("significance of the tangential profile", comment="In Gaussian σ."),
    "cross_chi2": Variable("χ² of the cross component"),
    "freedom": Variable("degrees of freedom"),
    "cross_probability": Variable("probability of the cross component's χ²"),
}
NULL_TESTS = {
    "column": Variable("column that splits the sources"),
    "test": Variable("null test"),
    "chi2": Variable("χ² of the test"),
    "freedom": Variable("degrees of freedom"),
    "probability": Variable("probability of the χ²", comment="For this test by itself."),
    "why_not": Variable("why the test cannot be made", comment="Empty if it is made."),
    "column_value": Variable("median of the column in the quantile"),
    "mean_shear": Variable(
        "mean shear of the quantile, less that of all", comment="In the frame of the maps."
    ),
    "mean_shear_error": Variable("error of that mean", comment="1σ, with its cosmic variance."),
    "cl": Variable("band power of the halves' difference", comment="With the noise removed.", units="sr"),
    "cl_error": Variable("error of that band power", units="sr"),
}
#: Of `forecast` and `fit`.
CONSTRAINTS = _STOKES_I_LEAKAGE | {
    "value": Variable("best fit"),
    "error": Variable("one survey's error", comment="1σ, with every other free parameter marginalised."),
    "shift": Variable("best fit minus the true value"),
    "shift_error": Variable("Monte-Carlo error of the shift"),
    "truth": Variable("true value"),
    "covariance": Variable("covariance of the parameters"),
    "budget": Variable("error if one group of nuisances were known"),
    "signal_to_noise": Variable("signal to noise of one survey's EE spectra"),
    "pair_signal_to_noise": Variable("signal to noise of one kind of pair", comment="Only with partners."),
    "ia_delta_chi2": Variable(
        "Δχ² of the radio galaxies' IA",
        comment="The best χ² with no IA, less that with it. Only for data with partners.",
    ),
    "ia_freedom": Variable(
        "number of parameters that the IA adds", comment="0 if it is fixed, or is free functions."
    ),
    "kind": Variable(
        "kind of pair", comment="GO is the pairs of the radio shear with the optical shear, and so on."
    ),
    "noise": Variable("EE noise power", units="sr"),
    "turn_left_deg": Variable("rms of the Faraday turn that is left", comment="About its mean.", units="deg"),
    "turn_window_deg": Variable(
        "σ of the window that smooths the measured turn", comment="0 if it is not measured.", units="deg"
    ),
    "turn_ee": Variable("E modes that the turn's changes add to the shear", comment="Over its true E modes."),
    "turn_bb": Variable("B modes that the turn adds to the shear", comment="Over its true E modes."),
    "chi2": Variable("χ² of the best fit"),
    "freedom": Variable("degrees of freedom"),
    "analysis": Variable(
        "analysis",
        comment="shear fits the shear spectra with no IA in the model. joint fits all the radio spectra, "
        "with IA. "
        "partners fits the other surveys alone, cross adds their pairs with the radio, and combined fits "
        "every pair.",
    ),
    "parameter": Variable("parameter"),
    "parameter2": Variable("second parameter"),
    "source": Variable("group of nuisances that is taken as known"),
    "field": Variable("kind of spectra", comment="shear is the GG pairs, and ia is the GI and II pairs."),
}


def unit_of_setting(key: str) -> str:
    """A setting that has a unit ends with it."""
    units = {"deg": "deg", "deg2": "deg2", "arcmin": "arcmin", "arcmin2": "arcmin-2", "hz": "Hz"}
    return units.get(key.rpartition("_")[2], "")


def variables_of(path: str) -> Variables:
    """The table for a group of the store, such as "spectra" or "maps/cbb"."""
    return GROUPS[path.partition("/")[0]].variables


def attributes_of(name: Hashable, variables: Variables) -> dict[str, str]:
    """Empty for a variable that is not radiowl's."""
    variable = variables.get(str(name)) or LABELS.get(str(name))
    return variable.attributes if variable else {}


def described(dataset: xr.Dataset, variables: Variables) -> xr.Dataset:
    """A shallow copy, in which each variable and coordinate says what it is."""
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        variable.attrs = variable.attrs | attributes_of(name, variables)
    return dataset


def in_order(dataset: xr.Dataset, variables: Variables) -> xr.Dataset:
    """With the variables in the order of their table. zarr lists them in no fixed order."""
    names = dict.fromkeys(
        name for name in (*variables, *LABELS, *dataset.variables) if name in dataset.variables
    )
    return dataset[list(names)]
