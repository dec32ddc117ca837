"""One estimator's spectra, as SACC for a likelihood or as CSV."""

import io
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
import xarray as xr

from radiowl.errors import InputError

from ..storage.opening import open_suite
from .saving import check_output, write_output


def export_spectra(store: str, path: Path, estimator: str | None) -> None:
    writers = {".sacc": _sacc, ".csv": _csv}
    if path.suffix.lower() not in writers:
        raise InputError(f"{path} must end in .sacc or .csv.")
    check_output(path)
    tree = open_suite(store)
    if "spectra" not in tree:
        raise InputError(f"{store} has no spectra. Finish its run, with monte_carlo.realisations above 0.")
    names = tree["spectra"].to_dataset()["estimator"].values.tolist()
    if estimator not in names and (estimator or len(names) > 1):
        raise InputError(f"Pass --estimator with one of those in {store}: {', '.join(names)}.")
    spectra = tree["spectra"].to_dataset().sel(estimator=estimator or names[0])
    measured = np.flatnonzero(spectra["cl"].notnull().all(["mode", "band"]))  # standard has no IA
    write_output(path, writers[path.suffix.lower()](tree, spectra.isel(pair=measured, pair2=measured)))


def _csv(tree: xr.DataTree, spectra: xr.Dataset) -> bytes:
    values = ["cl", "error", "noise", "theory"]
    table = spectra[values].to_dataframe(["mode", "pair", "band"]).reset_index()
    text = io.StringIO()
    table[["estimator", "mode", "pair", "ell", "ell_from", "ell_below", *values]].to_csv(text, index=False)
    return text.getvalue().encode()


def _sacc(tree: xr.DataTree, spectra: xr.Dataset) -> bytes:
    """EE alone, since only it has a full covariance."""
    try:
        import sacc
    except ImportError:
        raise InputError("Writing SACC needs the sacc library. Install radiowl's sacc extra.") from None
    estimator, pairs = str(spectra["estimator"].values), spectra["pair"].values.tolist()
    data = sacc.Sacc()
    data.metadata.update(radiowl=version("radiowl"), estimator=estimator, status=tree.attrs["status"])
    for field in dict.fromkeys(field for pair in pairs for field in pair.split("-")):
        if "theory" in tree and "nz" in tree["theory"]:
            nz = tree["theory"].to_dataset()["nz"].sel(bin=int(field[1:]))
            data.add_tracer("NZ", field, nz["z"].values, nz.values, quantity="galaxy_shear")
        else:
            data.add_tracer("Misc", field, quantity="galaxy_shear")
    windows = tree["windows"].to_dataset()["window"].sel(estimator=estimator)
    for pair in pairs:
        window = sacc.BandpowerWindow(
            windows["multipole"].values, windows.sel(pair=pair).values.T.astype(float)
        )
        cl = spectra["cl"].sel(mode="EE", pair=pair)
        data.add_ell_cl("galaxy_shear_cl_ee", *pair.split("-"), cl["ell"].values, cl.values, window=window)
    data.add_covariance(spectra["covariance"].values.reshape(len(data.data), -1))
    with tempfile.TemporaryDirectory() as folder:
        data.save_fits(scratch := os.path.join(folder, "spectra.sacc"))
        return Path(scratch).read_bytes()
