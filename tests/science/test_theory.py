import numpy as np
import pyccl
import pytest

from radiowl.sky.fields import pair_names
from radiowl.sky.theory import has_signal, model_spectra, photometric_bins

COSMOLOGY = {"omega_m": 0.262, "omega_b": 0.0443, "h": 0.714, "sigma_8": 0.798, "n_s": 0.962}
BINS = photometric_bins([0, 1.4, 2.6, 8], 0.05, alpha=1, beta=1.25, z0=1.596)


def test_each_default_bin_has_a_third_of_the_sources():
    shares = np.array([part.density.sum() for part in BINS])
    assert shares / shares.sum() == pytest.approx(1 / 3, abs=0.015)


def test_gg_gi_and_ii_add_up_to_pyccls_aligned_shear():
    cl = model_spectra(BINS, 1000, ia_amplitude=5, ia_correlation=-1, **COSMOLOGY)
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

    weak = model_spectra(BINS, 1000, ia_amplitude=5, ia_correlation=-0.2, **COSMOLOGY)
    np.testing.assert_allclose(weak[:, 1, 3], 0.2 * cl[:, 1, 3], rtol=1e-6)
    assert [name for name, some in zip(pair_names([1, 2, 3]), has_signal(cl), strict=True) if not some] == [
        "G1-I3",
        "I1-I3",
    ]


def test_narrow_bins_that_do_not_overlap_match_a_direct_limber_integral():
    bins = photometric_bins([0, 0.1, 1, 1.05], 0, alpha=1, beta=1.25, z0=1.596)
    cl = model_spectra(bins, 500, ia_amplitude=1, ia_correlation=-1, **COSMOLOGY)[500]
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
