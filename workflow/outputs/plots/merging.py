"""Average a store's EE band powers over bands and over pairs, so that a weak signal shows."""

import numpy as np
import xarray as xr

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.theory.field_table import kind_of_pair

#: Bands are merged until each has about this signal to noise, within these limits on their number.
_SHOWS, _FEWEST_BANDS, _MOST_BANDS = 3, 3, 8


def scale(spectra: xr.Dataset) -> Real:
    """ℓ(ℓ+1)/2π, by which spectra are multiplied for plotting."""
    return np.asarray(spectra["ell"] * (spectra["ell"] + 1) / (2 * np.pi))


def band_merging(spectra: xr.Dataset, count: int | None) -> tuple[Real, xr.Coordinates]:
    """A matrix (merged band, band) that acts on C_ℓ, and the labels of the merged bands.

    Each merged band is a mean of ℓ(ℓ+1)C_ℓ/2π by inverse variance. All pairs and estimators share weights.
    """
    if count is not None and not (isinstance(count, int | np.integer) and count > 0):
        raise InputError(f"bands = {count!r} must be a whole number above 0.")
    size = spectra.sizes["band"]
    ell, lowest, below = (spectra[name].values for name in ("ell", "ell_from", "ell_below"))
    if count is None or count >= size:
        return np.eye(size), spectra["ell"].drop_vars(["mode", "estimator", "pair"], errors="ignore").coords
    starts = [0]
    for left in range(count, 1, -1):  # Even steps in ln ℓ from here on, and at least one band in each.
        starts.append(
            max(round((starts[-1] + 1) * ((size + 1) / (starts[-1] + 1)) ** (1 / left)) - 1, starts[-1] + 1)
        )
    variance = (spectra["error"] * scale(spectra)) ** 2
    weight = 1 / (variance / variance.mean("band")).mean([x for x in variance.dims if x != "band"]).values
    shares = np.where(
        np.searchsorted(starts, np.arange(size), "right") - 1 == np.arange(count)[:, None], weight, 0
    )
    shares /= shares.sum(axis=1, keepdims=True)
    edges = {
        "ell": shares @ ell,
        "ell_from": lowest[starts],
        "ell_below": np.r_[lowest[starts[1:]], below[-1]],
    }
    labels = xr.Dataset(coords={"band": np.arange(count)} | {name: ("band", x) for name, x in edges.items()})
    return shares * scale(spectra) / scale(labels)[:, None], labels.coords


def with_merged_bands(spectra: xr.Dataset, covariance: xr.DataArray, count: int | None) -> xr.Dataset:
    """`spectra` are over (estimator, pair, band). `covariance` is the store's, which may have more pairs."""
    matrix, labels = band_merging(spectra, count)
    if len(matrix) == spectra.sizes["band"]:
        return spectra
    pairs = spectra["pair"].values
    blocks = [
        covariance.sel(estimator=x, pair=pairs, pair2=pairs).values for x in spectra["estimator"].values
    ]
    variance = np.einsum("mb,epbpc,mc->epm", matrix, np.array(blocks), matrix, optimize=True)
    merged = {name: (x.dims, x.values @ matrix.T) for name, x in spectra.data_vars.items()}
    merged["error"] = spectra["error"].dims, np.sqrt(variance)
    return xr.Dataset(merged, labels).assign_coords(estimator=spectra["estimator"].values, pair=pairs)


def combined(spectra: xr.Dataset, covariance: xr.DataArray) -> xr.Dataset:
    """The mean over all these pairs, in bands that are wide enough to show it. `pair` is their kind.

    Each pair is weighted by the size of its theory. With no theory, all count alike.
    """
    spectra = spectra.dropna("estimator", how="all", subset=["cl"])
    spectra = spectra.sel(pair=spectra["cl"].notnull().all(["estimator", "band"]))
    pairs, names = spectra["pair"].values, spectra["estimator"].values
    weight = np.nan_to_num(np.abs(spectra["theory"].values[-1] * scale(spectra)).sum(axis=1))
    weight = weight / weight.sum() if weight.any() else np.full(len(pairs), 1 / len(pairs))
    blocks = np.array(
        [
            np.einsum(
                "p,pbqc,q->bc",
                weight,
                covariance.sel(estimator=x, pair=pairs, pair2=pairs).values,
                weight,
                optimize=True,
            )
            for x in names
        ]
    )
    mean = (spectra[["cl", "theory"]] * xr.DataArray(weight, dims="pair")).sum("pair", skipna=False)
    mean["error"] = mean["cl"].dims, np.sqrt(np.einsum("ebb->eb", blocks))
    kind = [kind_of_pair(pairs[0])]
    expected = (mean["theory"] / mean["error"]) ** 2
    squares = expected.where(expected.notnull(), (mean["cl"] / mean["error"]) ** 2 - 1).sum("band")
    count = int(np.clip(float(squares.median()) / _SHOWS**2, _FEWEST_BANDS, _MOST_BANDS))
    of_mean = xr.DataArray(
        blocks[:, None, :, None], {"estimator": names, "pair": kind, "pair2": kind}, covariance.dims
    )
    return with_merged_bands(mean.expand_dims(pair=kind, axis=1), of_mean, count)
