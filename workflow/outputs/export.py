"""One estimator's spectra, as SACC for a likelihood or as CSV."""

import io
import os
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from radiowl.arrays import Real
from radiowl.errors import InputError, RadiowlWarning
from radiowl.theory.field_table import (
    DENSITY,
    IA,
    OPTICAL,
    SHEAR,
    Field,
    FieldTable,
    Kind,
    fields_of,
    is_shear_pair,
)
from radiowl.theory.redshifts import Redshifts

from ..inference.analyses import Analysis, AnalysisName
from ..inference.nuisances import check_nuisances
from ..inference.solving import best_fit
from ..inference.stored_suite import StoredSuite, warn_of_bins_apart, warn_of_catalogue_covariance
from ..notes import Notes
from ..readers.sacc_rows import DENSITY_CL, SHEAR_DENSITY, SHEAR_EE
from ..settings.config import Config
from ..storage.opening import open_suite, stored_group
from ..surveys.partner_report import stored_redshifts
from .saving import check_output, write_output

#: The IA has no standard types. A code that models lensing and clustering passes over ours.
_DATA_TYPES = {
    **dict.fromkeys([(SHEAR, SHEAR), (SHEAR, OPTICAL), (OPTICAL, OPTICAL)], SHEAR_EE),
    **dict.fromkeys([(SHEAR, DENSITY), (OPTICAL, DENSITY)], SHEAR_DENSITY),
    (DENSITY, DENSITY): DENSITY_CL,
    (SHEAR, IA): "galaxy_shearAlignment_cl_ee",
    (IA, IA): "galaxy_alignment_cl_ee",
    (IA, OPTICAL): "galaxy_alignmentShear_cl_ee",
    (IA, DENSITY): "galaxy_alignmentDensity_cl_e",
}
_QUANTITIES = {
    SHEAR: "galaxy_shear",
    IA: "galaxy_intrinsic_alignment",
    OPTICAL: "galaxy_shear",
    DENSITY: "galaxy_density",
}


def export_spectra(store: str, path: Path, estimator: str | None, shear_only: bool = False) -> None:
    if path.suffix.lower() not in (".sacc", ".csv"):
        raise InputError(f"{path} must end in .sacc or .csv for spectra, or in .fits for a mass map.")
    check_output(path)
    tree = open_suite(store)
    if "spectra" not in tree:
        raise InputError(f"{store} has no spectra. Finish its run, with monte_carlo.realisations above 0.")
    names = tree["spectra"].to_dataset()["estimator"].values.tolist()
    if estimator not in names and (estimator or len(names) > 1):
        raise InputError(f"Pass --estimator with one of those in {store}: {', '.join(names)}.")
    spectra = tree["spectra"].to_dataset().sel(estimator=estimator or names[0])
    wanted = spectra["cl"].sel(mode="EE").notnull().all("band").values  # standard has no IA
    if shear_only:
        wanted &= [is_shear_pair(pair) for pair in spectra["pair"].values]
    notes, name, config = Notes(), spectra["estimator"].item(), Config.model_validate(tree.attrs["config"])
    row = config.estimator_table[name]
    if config.systematic:
        notes.warn(f"These spectra hold the {config.systematic}, which was put in on purpose.")
    if tree.attrs["config"]["catalogue"] and path.suffix.lower() == ".sacc":
        warn_of_catalogue_covariance(tree, name, notes)
        analysis: AnalysisName = "shear" if shear_only and row.has_ia else "joint"
        if config.partners and not shear_only:
            analysis = "combined"
        spectra["covariance"] = spectra["covariance"].copy(
            data=_unbiased_covariance(tree, name, analysis, notes)
        )
    elif config.catalogue or config.partners:
        warn_of_bins_apart(tree, name, notes)
    spectra = spectra.isel(pair=np.flatnonzero(wanted), pair2=np.flatnonzero(wanted))
    if config.lenses and not shear_only:
        notes.warn(
            "Every band of the lenses' spectra is written. A linear bias holds only for the lowest"
            + (
                ", and a band that starts below π over the width of their footprint lacks power."
                if config.catalogue
                else "."
            )
        )
    if not row.has_ia:
        notes.warn(f"The {name} estimator's spectra hold IA as well as shear: GG + GI + IG + II. Model both.")
    elif row.residual_ia:
        notes.warn(f"The {name} estimator's shear spectra hold some of the IA.")
    write_output(
        path,
        _sacc(tree, spectra, row.has_ia, shear_only, notes)
        if path.suffix.lower() == ".sacc"
        else _csv(spectra),
    )


def _unbiased_covariance(tree: xr.DataTree, estimator: str, name: AnalysisName, notes: Notes) -> Real:
    """A catalogue's covariance, with the best fit's signal in place of the catalogue's own."""
    bias = "This covariance holds the catalogue's own noisy signal, which biases a fit's amplitude low"
    try:
        with warnings.catch_warnings(action="ignore", category=RadiowlWarning), threadpool_limits(1):
            suite = StoredSuite(tree, {})
            settings, model = suite.config.fit, suite.model
            check_nuisances(model, settings, suite.has_polarisation, suite.notes)
            if name not in suite.analyses(measurement := suite.measurement(estimator)):
                raise InputError("The partners need their n(z) too, and bands that fit.k_max allows.")
            analysis = Analysis(measurement, name, settings)
            solution = best_fit(analysis, model, settings, model.start_near(None), suite.notes)
    except InputError as error:
        cause = str(error).partition(" Give one table")[0]
        notes.warn(f"{bias}. An unbiased one needs a fit, and the suite's n(z) in theory.nz_files. {cause}")
        return stored_group(tree, "spectra")["covariance"].sel(estimator=estimator).values
    if settings.covariance == "stored":
        notes.warn(f"{bias}. For an unbiased one, take fit.covariance out of the suite, and run it again.")
    elif solution.trouble:
        notes.warn(f"This covariance holds the best fit's signal. {solution.trouble}")
    covariance = solution.analysis.measurement.covariance
    if len(covariance) < suite.spectra.sizes["pair"]:  # It is that of the radio survey's own pairs.
        own, bands = (
            FieldTable.of_pairs(suite.spectra["pair"].values).pairs_among(SHEAR, IA),
            suite.spectra["band"].values,
        )
        covariance, of_radio = suite.spectra["covariance"].sel(estimator=estimator).values.copy(), covariance
        covariance[np.ix_(own, bands, own, bands)] = of_radio
    return covariance


def _csv(spectra: xr.Dataset) -> bytes:
    values = ["cl", "error", "noise", "theory"]
    table = spectra[values].to_dataframe(["mode", "pair", "band"]).reset_index()
    text = io.StringIO()
    table[["estimator", "mode", "pair", "ell", "ell_from", "ell_below", *values]].to_csv(text, index=False)
    return text.getvalue().encode()


def _sacc(tree: xr.DataTree, spectra: xr.Dataset, has_ia: bool, shear_only: bool, notes: Notes) -> bytes:
    """The SACC file.

    It has EE alone, since only EE has a full covariance. That covariance holds no nuisances, since other
    codes add their own.
    """
    try:
        import sacc
    except ImportError:
        raise InputError("Writing SACC needs the sacc library. Install radiowl's sacc extra.") from None
    estimator, pairs = str(spectra["estimator"].values), spectra["pair"].values.tolist()
    data = sacc.Sacc()
    redshifts = _own_redshifts(tree, notes)
    data.metadata.update(
        radiowl=version("radiowl"), estimator=estimator, has_ia=has_ia, status=tree.attrs["status"]
    )
    if notes:
        data.metadata["note"] = (
            " ".join(notes).replace("χ²", "chi2").encode("ascii", "replace").decode()
        )  # For FITS.

    def tracer(field: Field) -> str:
        """CosmoSIS reads a bin's number, from 0, after the last underscore."""
        return f"source_{field.bin - 1}" if shear_only else field.label

    for field in dict.fromkeys(field for pair in pairs for field in fields_of(pair)):
        quantity = _QUANTITIES[field.kind]
        if field.kind not in redshifts:
            data.add_tracer("Misc", tracer(field), quantity=quantity)
        else:
            nz = redshifts[field.kind][field.bin - 1]
            data.add_tracer("NZ", tracer(field), nz.z, nz.density, quantity=quantity)
    windows = tree["windows"].to_dataset()["window"].sel(estimator=estimator)
    for pair in pairs:
        window = sacc.BandpowerWindow(
            windows["multipole"].values, windows.sel(pair=pair).values.T.astype(float)
        )
        cl = spectra["cl"].sel(mode="EE", pair=pair)
        first, second = fields_of(pair)
        data.add_ell_cl(
            _DATA_TYPES[first.kind, second.kind],
            tracer(first),
            tracer(second),
            cl["ell"].values,
            cl.values,
            window=window,
        )
        for point, low, high in zip(
            data.data[-len(cl) :], cl["ell_from"].values, cl["ell_below"].values, strict=True
        ):
            point.tags |= {"ell_from": int(low), "ell_below": int(high)}
    data.add_covariance(spectra["covariance"].values.reshape(len(data.data), -1))
    with tempfile.TemporaryDirectory() as folder:
        data.save_fits(scratch := os.path.join(folder, "spectra.sacc"))
        return Path(scratch).read_bytes()


def _own_redshifts(tree: xr.DataTree, notes: Notes) -> dict[Kind, list[Redshifts]]:
    """The bins of each kind of field whose n(z) the suite gives."""
    config = Config.model_validate(tree.attrs["config"])
    found = stored_redshifts(stored_group(tree, "partners")) if config.partners else {}
    for partner in (x for x in config.partners if x.kind not in found):
        notes.warn(
            f"This store has no n(z) for [{partner.section}], so those tracers have none. Add yours to the "
            f"file, or set {partner.section}.nz_files."
        )
    if "theory" in tree and "nz" in tree["theory"] and config.has_own_redshifts:
        nz = stored_group(tree, "theory")["nz"]
        bins = [Redshifts(nz["z"].values, row) for row in nz.values]
        return found | {SHEAR: bins, IA: bins}
    notes.warn(
        "This store has no n(z) of its own, so its tracers have none. Add yours to the file, or set "
        "theory.nz_files and leave catalogue.compare_theory unset."
    )
    return found
