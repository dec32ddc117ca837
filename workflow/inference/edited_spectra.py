"""Notice that a user has changed a tree's spectra, and not the twins from which a fit takes its shifts."""

import numpy as np
import xarray as xr

from radiowl.statistics.covariance import bias_weights

from ..notes import Notes
from ..storage.opening import stored_group


def warn_of_unmatched_twins(tree: xr.DataTree, notes: Notes) -> None:
    """/iterations has the spectra that the run found, and `bias` tells what its twins were."""
    spectra = stored_group(tree, "spectra")
    if "twinned_cl" not in spectra or "iterations" not in tree:
        return
    unmatched = []
    for name in spectra["estimator"].values:
        one = spectra.sel(estimator=name, mode="EE")
        history = stored_group(tree, "iterations")["cl"].sel(estimator=name, mode="EE")
        first, last = history.dropna("iteration", how="all").sel(band=one["band"]).values[[0, -1]]
        if np.allclose(one["cl"], last, rtol=1e-9, atol=0, equal_nan=True):
            continue
        edges, truth = np.r_[one["ell_from"], one["ell_below"][-1]], one["truth"].values
        weights = bias_weights(truth, one["theory"].values, one["noise"].values + last - first, edges)
        bias = np.sum(weights * (one["twinned_cl"].values - truth), axis=-1)
        if not np.any(np.abs(bias - one["bias"].values) > 1e-9):
            unmatched.append(name)
    if unmatched:
        notes.warn(
            f"spectra/cl of {' and '.join(unmatched)} has been changed since the run, and no longer matches "
            "its twins. The fit's value follows your change, but its shift comes from the twins, and does "
            "not. Make the same change to spectra/twinned_cl."
        )
