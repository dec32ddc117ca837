"""Lognormal fields have the spectra that they are asked for, and the skewness that follows."""

from dataclasses import replace

import healpy
import numpy as np
import pytest

from radiowl.draws import Key
from radiowl.errors import InputError
from radiowl.sky.fields import gaussian_fields
from radiowl.sky.flat import Flat
from radiowl.sky.healpix import Healpix, polar_cap
from radiowl.sky.lognormal import LognormalFields, fitted_shift
from radiowl.theory.redshifts import Redshifts

SHIFTS = np.array([0.03, 0.05])
SPHERE = Healpix(32, np.arange(12 * 32**2), np.array([2, 17, 33, 49, 65]))
CAP = Healpix(64, polar_cap(64, 2000), np.array([2, 65, 129]))
FIELD = Flat(np.radians(0.5), (40, 56), (0.0, 0.0), np.arange(40 * 56), np.array([2, 60, 120, 180, 240]))


def spectra(geometry, variance=0.4):
    """G1, G2, I1, I2. Bin 1's κ has this variance over λ², so a fifth of its power is not linear in g."""
    ell = np.arange(geometry.edges[-1])
    shape = np.where(ell >= 2, (ell + 5.0) ** -1.5, 0)
    shape *= variance * SHIFTS[0] ** 2 / np.sum((2 * ell + 1) / (4 * np.pi) * shape)
    matrix = [[1, 0.9, -0.2, 0], [0.9, 2, -0.4, -0.2], [-0.2, -0.4, 0.5, 0], [0, -0.2, 0, 0.5]]
    return shape[:, None, None] * matrix


def maps(fields, geometry, realisation):
    """(field, component, cell)"""
    out = np.empty((2, 2, 2, len(geometry.pixel)), np.float32)
    half_done = fields.begin(geometry, Key(1, 0, realisation))
    for index in range(2):
        fields.finish(geometry, half_done, index, out[index])
    return out.swapaxes(0, 1).reshape(4, 2, -1)


def pseudo_powers(fields, geometry, realisations):
    """(realisation, band, 2 × field + E or B, the same)"""
    transforms, weight = geometry.transforms, np.ones(len(geometry.pixel), np.float32)
    return np.array(
        [
            transforms.band_products([transforms.begin_analysis([(maps(fields, geometry, k), weight)])])[0]
            for k in range(realisations)
        ]
    )


@pytest.mark.extended
@pytest.mark.parametrize(
    ("geometry", "is_tied"),
    [(SPHERE, False), (CAP, False), (FIELD, False), (SPHERE, True)],
    ids=["sphere", "cap", "flat", "IA too close to the shear to be Gaussian"],
)
def test_spectra_are_those_of_gaussian_fields(geometry, is_tied):
    """Both come from the same random numbers, so most of the cosmic variance cancels."""
    cl, count = spectra(geometry), 100 if geometry is SPHERE else 300
    if is_tied:  # I1 = −G1/2
        cl[:, 2] = -cl[:, 0] / 2
        cl[:, :, 2] = -cl[:, :, 0] / 2
    fields = LognormalFields.with_spectra(cl, SHIFTS, geometry)
    assert (fields.ia_share > 0) == is_tied
    gaussian = pseudo_powers(gaussian_fields(cl), geometry, count)
    excess = pseudo_powers(fields, geometry, count) - gaussian
    amplitude = np.sqrt(np.einsum("rbii->bi", gaussian)[:, ::2] / count).repeat(2, axis=1)
    scale = amplitude[:, :, None] * amplitude[:, None]
    bias, error = excess.mean(axis=0) / scale, excess.std(axis=0) / count**0.5 / scale
    print(f"\nlargest bias {np.abs(bias).max():.2%}, and error {error.max():.2%}")
    assert error.max() < 0.015  # Without the solver, or the non-linear part, GG is off by 15% or more.
    assert np.all(np.abs(bias) < 4 * error + 1e-4)


@pytest.mark.extended
@pytest.mark.parametrize("variance", [0.35, 1, 3])
def test_a_finer_grid_changes_nothing(variance):
    """What aliases into the modes is not correlated with them, so its variance is the excess of power."""
    geometry = SPHERE.on(SPHERE.pixel, np.array([2, 17, 33]))
    fields = LognormalFields.with_spectra(spectra(geometry, variance) * np.eye(4), SHIFTS, geometry)
    finer = replace(fields, around=geometry.surroundings(8))
    found, exact = (np.array([maps(x, geometry, k)[0] for k in range(10)]) for x in (fields, finer))
    print(f"\nσ² = {fields.variances[0]:.2f}: aliasing of {np.var(found - exact) / exact.var():.3%}")
    assert np.var(found - exact) < 0.001 * exact.var()


def test_there_are_no_b_modes():
    first, second = maps(LognormalFields.with_spectra(spectra(SPHERE), SHIFTS, SPHERE), SPHERE, 0)[0]
    _, ee, bb, *_ = healpy.anafast(np.array([0 * first, first, second], float), lmax=64, iter=5)
    assert np.all(bb[2:] < 1e-6 * ee[2:])


@pytest.mark.parametrize("geometry", [CAP, FIELD], ids=["cap", "flat"])
def test_a_huge_shift_gives_the_gaussian_sky(geometry):
    cl = spectra(geometry)
    expected = maps(gaussian_fields(cl), geometry, 3)
    found = maps(LognormalFields.with_spectra(cl, 1e4 * SHIFTS, geometry), geometry, 3)
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected.std())


def test_a_cap_sees_the_full_sky_s_shear():
    """Its surroundings reach far enough if the mass beyond them holds well under the 1% allowed in power."""
    sphere = CAP.on(np.arange(CAP.grid_size), CAP.edges)
    whole, part = (maps(LognormalFields.with_spectra(spectra(x), SHIFTS, x), x, 0)[0] for x in (sphere, CAP))
    assert np.var(part - whole[:, CAP.pixel]) < 0.002 * whole.var()


@pytest.mark.parametrize("geometry", [SPHERE, FIELD], ids=["sphere", "flat"])
def test_convergence_has_the_lognormal_skewness(geometry):
    """It is (3 + v) √v, with v = σ²_κ/λ² (Hilbert et al. 2011)."""
    fields = LognormalFields.with_spectra(spectra(geometry), SHIFTS, geometry)
    for index in range(2):
        kappa = np.array(
            [fields.convergence(fields.draw(Key(1, 0, k)), index)[0] for k in range(100)],
            float,
        )
        variance = np.mean(kappa**2)
        ratio = np.mean(kappa**3) / variance**1.5 / ((3 + variance) * variance**0.5)
        print(f"\nskewness over the formula's: {ratio:.3f}")
        assert kappa.min() > -1
        assert abs(kappa.mean()) < 4 * kappa.mean(axis=tuple(range(1, kappa.ndim))).std() / len(kappa) ** 0.5
        assert ratio == pytest.approx(1, abs=0.05)


def test_the_shear_carries_that_skewness():
    """Its convergence ends at lmax. To leading order, ⟨κ³⟩ = 3/λ ∫ W ξ² dΩ, with W that filter's kernel."""
    cl, ell = spectra(SPHERE, variance=0.05), np.arange(65)
    to_kappa = np.r_[0, 0, np.sqrt(ell[2:] * (ell[2:] + 1) / ((ell[2:] + 2) * (ell[2:] - 1)))]
    mu, weights = np.polynomial.legendre.leggauss(100)
    xi, kernel = (
        np.polynomial.legendre.legval(mu, (2 * ell + 1) / (4 * np.pi) * x)
        for x in (cl[:, 0, 0] * to_kappa**2, ell >= 2)
    )
    fields, moments = LognormalFields.with_spectra(cl, SHIFTS, SPHERE), []
    for k in range(100):
        e_mode = healpy.map2alm_spin(list(maps(fields, SPHERE, k)[0].astype(float)), 2, lmax=64)[0]
        moments.append(np.mean(healpy.alm2map(healpy.almxfl(e_mode, to_kappa), 32) ** 3))
    ratio = np.mean(moments) / (3 / SHIFTS[0] * 2 * np.pi * weights @ (kernel * xi**2))
    print(f"\n⟨κ³⟩ of the shear over the formula's: {ratio:.3f}")
    assert ratio == pytest.approx(1, abs=0.05)


def test_impossible_spectra_are_refused():
    """The square of a field that has one narrow band of power has power at other ℓ too."""
    cl = spectra(SPHERE)
    cl[17:] *= 1e-3
    with pytest.raises(InputError, match="at ℓ = 17 to 32, the nearest miss G"):
        LognormalFields.with_spectra(cl, SHIFTS, SPHERE)


def test_the_fitted_shift_is_hilbert_s():
    z = np.linspace(0.99, 1.01, 5)
    assert fitted_shift(Redshifts(z, np.ones(5))) == pytest.approx(0.008 + 0.029 - 0.0079 + 0.00065, rel=1e-3)
