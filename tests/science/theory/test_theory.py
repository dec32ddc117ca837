from dataclasses import replace

import numpy as np
import pyccl
import pytest

from radiowl.theory.cosmology import Alignments, Cosmology, Limber, model_spectra
from radiowl.theory.matrices import has_signal, pair_names
from radiowl.theory.redshifts import Redshifts, photometric_bins

COSMOLOGY = Cosmology(0.262, 0.0443, 0.714, 0.798, 0.962, -1, 0, "eisenstein_hu")
BINS = photometric_bins([0, 1.4, 2.6, 8], 0.05, alpha=1, beta=1.25, z0=1.596)


def test_each_default_bin_has_a_third_of_the_sources():
    shares = np.array([part.density.sum() for part in BINS])
    assert shares / shares.sum() == pytest.approx(1 / 3, abs=0.015)


def test_gg_gi_and_ii_add_up_to_pyccls_aligned_shear():
    cl = model_spectra(BINS, 1000, COSMOLOGY, Alignments(5, -1, 0, None))
    cosmology = pyccl.Cosmology(
        Omega_c=0.2177, Omega_b=0.0443, h=0.714, sigma8=0.798, n_s=0.962, transfer_function="eisenstein_hu"
    )
    first, second = (
        pyccl.WeakLensingTracer(cosmology, dndz=(x.z, x.density), ia_bias=(x.z, 5 + 0 * x.z))
        for x in BINS[:2]
    )
    ell = np.array([2, 17, 333, 1000])
    total = cl[ell][:, [0, 3]][:, :, [1, 4]].sum(axis=(1, 2))
    np.testing.assert_allclose(total, pyccl.angular_cl(cosmology, first, second, ell), rtol=2e-3)
    assert np.all(cl[2:, 1, 3] < 0)

    weak = model_spectra(BINS, 1000, COSMOLOGY, Alignments(5, -0.2, 0, None))
    np.testing.assert_allclose(weak[:, 1, 3], 0.2 * cl[:, 1, 3], rtol=1e-6)
    assert [name for name, some in zip(pair_names([1, 2, 3]), has_signal(cl), strict=True) if not some] == [
        "G1-I3",
        "I1-I3",
    ]


def test_narrow_bins_that_do_not_overlap_match_a_direct_limber_integral():
    bins = photometric_bins([0, 0.1, 1, 1.05], 0, alpha=1, beta=1.25, z0=1.596)
    cl = model_spectra(bins, 500, COSMOLOGY, Alignments(1, -1, 0, None))[500]
    cosmology = pyccl.Cosmology(
        Omega_c=0.2177, Omega_b=0.0443, h=0.714, sigma8=0.798, n_s=0.962, transfer_function="eisenstein_hu"
    )
    z, nz = (x[bins[2].z > 0.9] for x in (bins[2].z, bins[2].density))
    a = 1 / (1 + z)
    chi = cosmology.comoving_radial_distance(a)
    alignment = 5e-14 * pyccl.physical_constants.RHO_CRITICAL * 0.262 / cosmology.growth_factor(a)
    power = [cosmology.nonlin_power(500.5 / x, y) for x, y in zip(chi, a, strict=True)]
    kernel = alignment * nz / np.trapezoid(nz, z) * np.gradient(z, chi)
    assert cl[5, 5] == pytest.approx(np.trapezoid(kernel**2 * power / chi**2, chi), rel=2e-3, abs=0)
    assert abs(cl[3, 5]) < 1e-8 * cl[5, 5]


@pytest.mark.parametrize(("edges", "photo_z_error"), [([0, 1.4, 8], 0.05), ([0, 0.1, 1, 1.05], 0.002)])
def test_the_fits_integrals_are_pyccls_with_dark_energy_and_evolving_alignments(edges, photo_z_error):
    bins, ell = (
        photometric_bins(edges, photo_z_error, alpha=1, beta=1.25, z0=1.596),
        np.array([2, 30, 300, 3000]),
    )
    cosmology = replace(COSMOLOGY, w0=-0.8, wa=-0.5)
    alignments = Alignments(2, -0.7, 1.5, (np.array([0.0, 1.0, 2.0]), np.array([1.0, 3.0, 2.0])))
    ours, theirs = (
        Limber(bins, ell, cosmology).spectra(alignments),
        model_spectra(bins, 3000, cosmology, alignments)[ell],
    )
    amplitude = np.sqrt(np.diagonal(theirs, axis1=1, axis2=2))
    difference = np.abs(ours - theirs) / (amplitude[:, :, None] * amplitude[:, None])
    print("largest difference:", difference.max(axis=(1, 2)))
    assert difference.max() < 1e-3


def test_the_alignments_evolve_about_their_pivot():
    z = np.linspace(1.19, 1.21, 21)
    narrow = Limber([Redshifts(z, np.hanning(21))], np.array([100.0]), COSMOLOGY)
    plain, evolving = (narrow.spectra(Alignments(1, -1, eta, None))[0, 1, 1] for eta in (0, 2))
    assert evolving / plain == pytest.approx((2.2 / 1.62) ** 4, rel=1e-3)
