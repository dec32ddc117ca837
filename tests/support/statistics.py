"""How far a store's spectra are from the truth."""

import numpy as np


def sigmas(tree, estimator, pairs, expected=0.0):
    spectra = tree["spectra"].to_dataset().sel(estimator=estimator, pair=pairs)
    return ((spectra["bias"] - expected) / spectra["bias_error"]).values


def mean_residuals(tree, estimator):
    """(cl − theory) in units of the error of the mean, for every mode, pair and band."""
    spectra, mocks, noise = (
        tree[x].to_dataset().sel(estimator=estimator)
        for x in ("spectra", "realisations/mocks", "realisations/noise")
    )
    variance = sum(x["cl"].var("realisation", ddof=1) / x.sizes["realisation"] for x in (mocks, noise))
    return (spectra["cl"] - spectra["theory"]) / np.sqrt(variance)


def honesty(tree, others, estimator):
    """For another seed's mocks: the spread of (band power − theory)/error by mode, and χ²/dof."""
    spectra = tree["spectra"].to_dataset().sel(estimator=estimator)
    noise = others["spectra/noise"].sel(estimator=estimator)
    residual = (
        others["realisations/mocks/cl"].sel(estimator=estimator)
        - noise
        - others["spectra/theory"].sel(estimator=estimator)
    )
    rows = residual.sel(mode="EE").values.reshape(residual.sizes["realisation"], -1)
    whitened = np.linalg.solve(
        np.linalg.cholesky(spectra["covariance"].values.reshape(rows.shape[1], -1)), rows.T
    )
    return np.sqrt(
        ((residual / spectra["error"]) ** 2).mean(["realisation", "pair", "band"])
    ).values, np.mean(whitened**2)
