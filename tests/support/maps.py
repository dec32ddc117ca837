"""Maps of convergence and shear whose truth is known, and suites that read them."""

import healpy
import numpy as np

from .suites import write_suite

FLAT = {"sky.nside": None, "sky.area_deg2": None, "sky.geometry": "flat", "spectra.band_width": None}
MAPS_ONLY = {"monte_carlo.mocks": 1, "monte_carlo.realisations": 0, "monte_carlo.estimators": ["standard"]}


def files_suite(folder, shear, changes=(), bins=1):
    return write_suite(folder, {"fields.kind": "files", "fields.shear": shear} | dict(changes), bins)


def random_sky(nside, seed=0, lmax=32):
    """κ, γ₁ and γ₂ from healpy, with the spectrum of `write_spectra`."""
    ell, m = healpy.Alm.getlm(lmax)
    real, imaginary = np.random.default_rng(seed).normal(size=(2, len(ell)))
    e_mode = (
        np.where(m > 0, (real + 1j * imaginary) / np.sqrt(2), real) * np.sqrt(2e-5 / (ell + 10)) * (ell >= 2)
    )
    kappa = e_mode * np.sqrt(ell * (ell + 1) / np.maximum((ell + 2) * (ell - 1), 1))
    return np.array(
        [healpy.alm2map(kappa, nside), *healpy.alm2map_spin([e_mode, 0 * e_mode], nside, 2, lmax)]
    )


def write_skies(folder, mocks, bins=1, nside=16):
    """Files that the pattern `{realisation}_{bin}.npy` names."""
    for mock, index in np.ndindex(mocks, bins):
        np.save(folder / f"{mock}_{index + 1}.npy", random_sky(nside, seed=100 * mock + index)[0])


def peak(distance, width):
    """A Gaussian mass's convergence, and its tangential shear: the mean κ within a circle less that on it."""
    x = np.maximum(distance / width, 1e-6) ** 2 / 2
    return 0.1 * np.exp(-x), 0.1 * (-np.expm1(-x) / x - np.exp(-x))


def flat_peak(shape, pixel, width, north=0.0, west=0.0):
    """κ, γ₁ and γ₂ on an image whose rows run north and columns west. Lengths are in any one unit."""
    rows, columns = ((np.arange(n) + 0.5 - n / 2) * pixel for n in shape)
    offset = (rows[:, None] - north) + 1j * (columns - west)
    kappa, tangential = peak(np.abs(offset), width)
    shear = -tangential * np.exp(2j * np.angle(offset))
    return np.array([kappa, shear.real, shear.imag])


def true_shear(maps):
    """Of the first realisation and bin: (component, cell)."""
    return np.array([maps[name].values[0, 0] for name in ("gamma1", "gamma2")])
