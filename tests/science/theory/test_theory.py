from dataclasses import replace

import numpy as np
import pyccl
import pytest

from radiowl.theory.alignments import Alignments
from radiowl.theory.cosmology import Cosmology
from radiowl.theory.field_table import FieldTable
from radiowl.theory.limber import Limber
from radiowl.theory.matrices import has_signal, largest_difference
from radiowl.theory.matter import matter_of
from radiowl.theory.pyccl_spectra import pyccl_spectra
from radiowl.theory.redshifts import Redshifts, photometric_bins

COSMOLOGY = Cosmology(0.262, 0.0443, 0.714, 0.798, 0.962, -1, 0, "eisenstein_hu")
BINS = photometric_bins([0, 1.4, 2.6, 8], 0.05, alpha=1, beta=1.25, z0=1.596)


def model_spectra(bins, ell, cosmology, alignments):
    return Limber(bins, np.asarray(ell, float), matter_of(cosmology)).spectra(alignments)


def test_each_default_bin_has_a_third_of_the_sources():
    shares = np.array([part.density.sum() for part in BINS])
    assert shares / shares.sum() == pytest.approx(1 / 3, abs=0.015)


def test_gg_gi_and_ii_add_up_to_pyccls_aligned_shear():
    ell = np.array([2, 17, 333, 1000])
    cl = model_spectra(BINS, ell, COSMOLOGY, Alignments(5, -1, 0, None))
    cosmology = pyccl.Cosmology(
        Omega_c=0.2177, Omega_b=0.0443, h=0.714, sigma8=0.798, n_s=0.962, transfer_function="eisenstein_hu"
    )
    first, second = (
        pyccl.WeakLensingTracer(cosmology, dndz=(x.z, x.density), ia_bias=(x.z, 5 + 0 * x.z))
        for x in BINS[:2]
    )
    total = cl[:, [0, 3]][:, :, [1, 4]].sum(axis=(1, 2))
    np.testing.assert_allclose(total, pyccl.angular_cl(cosmology, first, second, ell), rtol=2e-3)
    assert np.all(cl[:, 1, 3] < 0)

    weak = model_spectra(BINS, ell, COSMOLOGY, Alignments(5, -0.2, 0, None))
    np.testing.assert_allclose(weak[:, 1, 3], 0.2 * cl[:, 1, 3], rtol=1e-6)
    assert [
        name for name, some in zip(FieldTable.of(3).pair_labels, has_signal(cl), strict=True) if not some
    ] == [
        "G1-I3",
        "I1-I3",
    ]


def test_narrow_bins_that_do_not_overlap_match_a_direct_limber_integral():
    bins = photometric_bins([0, 0.1, 1, 1.05], 0, alpha=1, beta=1.25, z0=1.596)
    cl = pyccl_spectra(bins, np.array([500.0]), COSMOLOGY, Alignments(1, -1, 0, None))[0]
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
    ours, theirs = (x(bins, ell, cosmology, alignments) for x in (model_spectra, pyccl_spectra))
    print("largest difference:", largest_difference(ours, theirs))
    assert largest_difference(ours, theirs) < 1e-3


def test_the_alignments_evolve_about_their_pivot():
    z = np.linspace(1.19, 1.21, 21)
    narrow = Limber([Redshifts(z, np.hanning(21))], np.array([100.0]), matter_of(COSMOLOGY))
    plain, evolving = (narrow.spectra(Alignments(1, -1, eta, None))[0, 1, 1] for eta in (0, 2))
    assert evolving / plain == pytest.approx((2.2 / 1.62) ** 4, rel=1e-3)


def test_the_far_error_scatters_only_far_galaxies():
    shape = {"alpha": 2, "beta": 1.25, "z0": 0.778}
    plain, far = (photometric_bins([0, 1, 20], 0.05, **shape, far_error=x, far_z=2)[0] for x in (None, 0.3))
    z = plain.z
    np.testing.assert_array_equal(far.density[z <= 2], plain.density[z <= 2])
    # A galaxy at z = 3 has a scatter of 1.2, and lands in the bin from 1.67σ to 2.5σ below that.
    share = np.interp(3, z, far.density) / (9 * np.exp(-((3 / 0.778) ** 1.25)))
    assert share == pytest.approx(0.04779 - 0.00621, rel=1e-3)
