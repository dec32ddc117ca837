import numpy as np
import pyccl
import pytest

from radiowl.fields import pair_names
from radiowl.theory import has_signal, model_spectra, photometric_bins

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
