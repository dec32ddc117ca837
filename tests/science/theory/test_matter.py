"""Our distances, growth, transfer function, halofit and baryons, against pyccl's and CAMB's own."""

from dataclasses import replace

import camb
import numpy as np
import pyccl
import pytest

from radiowl.theory.alignments import Alignments
from radiowl.theory.cosmology import Cosmology, NoSolutionError
from radiowl.theory.limber import Limber
from radiowl.theory.matrices import largest_difference
from radiowl.theory.matter import FromPyccl, matter_of
from radiowl.theory.redshifts import photometric_bins

COSMOLOGY = Cosmology(0.262, 0.0443, 0.714, 0.798, 0.962, -1, 0, "eisenstein_hu")
BINS = photometric_bins([0, 0.4, 1.4, 2.6, 8], 0.05, alpha=1, beta=1.25, z0=1.596)
ELL, Z = np.geomspace(2, 8000, 24), np.array([0.05, 0.3, 1, 2, 4])
K = np.tile(np.geomspace(1e-3, 8, 60), (len(Z), 1))


def spectra(matter):
    return Limber(BINS, ELL, matter).spectra(Alignments(1, -1, 0, None))


@pytest.mark.parametrize("count", [5, pytest.param(60, marks=pytest.mark.slow)])
def test_the_spectra_are_pyccls_wherever_it_has_a_solution(count):
    """Over the whole range of a fit."""
    rng, differences = np.random.default_rng(1), []
    ranges = {"omega_m": (0.07, 0.95), "omega_b": (0.01, 0.065), "h": (0.4, 1.1), "sigma_8": (0.15, 1.9)}
    ranges |= {"n_s": (0.75, 1.45), "w0": (-2.9, -0.35), "wa": (-2.9, 0.3)}
    while len(differences) < count:
        cosmology = replace(COSMOLOGY, **{name: rng.uniform(*ends) for name, ends in ranges.items()})
        try:
            theirs = spectra(FromPyccl(cosmology))
        except NoSolutionError:
            continue
        differences.append(largest_difference(spectra(matter_of(cosmology)), theirs))
    print(f"median {np.median(differences):.1e}, largest {max(differences):.1e}")
    assert max(differences) < 1e-3


def test_the_spectra_go_smoothly_on_where_pyccls_halofit_fails():
    with pytest.raises(NoSolutionError):
        spectra(FromPyccl(replace(COSMOLOGY, n_s=0.7)))
    slopes = np.arange(0.5, 1.0, 0.025)
    log_cl = np.log([spectra(matter_of(replace(COSMOLOGY, n_s=x)))[:, 3, 3] for x in slopes])
    assert np.abs(np.diff(log_cl, 3, axis=0)).max() < 0.005 * np.abs(np.diff(log_cl, axis=0)).max()


def test_a_universe_with_no_nonlinear_scale_has_spectra_that_go_as_sigma_8_squared():
    low, high = (spectra(matter_of(replace(COSMOLOGY, n_s=0.5, sigma_8=x)))[:12, 3, 3] for x in (0.1, 0.11))
    assert high / low == pytest.approx(1.21, rel=0.003)


@pytest.mark.parametrize("log_mass", [12.5, 14.08, 15.5])
def test_baryons_are_pyccls(log_mass):
    ratio = matter_of(replace(COSMOLOGY, baryon_log_mass=log_mass)).power(K, Z) / matter_of(COSMOLOGY).power(
        K, Z
    )
    expected = pyccl.BaryonsSchneider15(log_mass).boost_factor(COSMOLOGY.in_pyccl(), K[0], 1 / (1 + Z))
    np.testing.assert_allclose(ratio, expected, rtol=1e-12)


def test_halofit_on_cambs_power_with_neutrinos_is_pyccls():
    cosmology = replace(COSMOLOGY, transfer="camb", neutrino_mass=0.3)
    settings = repr(pyccl.spline_params), repr(pyccl.gsl_params)
    assert cosmology.in_pyccl()["Omega_m"] == pytest.approx(0.262, abs=1e-5)
    assert largest_difference(spectra(matter_of(cosmology)), spectra(FromPyccl(cosmology))) < 1e-3
    assert (repr(pyccl.spline_params), repr(pyccl.gsl_params)) == settings


@pytest.mark.slow
@pytest.mark.parametrize(("nonlinear", "version"), [("camb_halofit", "takahashi"), ("hmcode", "mead2020")])
def test_cambs_nonlinear_power_is_that_of_camb_by_itself(nonlinear, version):
    def solved(amplitude):
        densities = {"ombh2": 0.0443 * 0.714**2, "omch2": 0.2177 * 0.714**2 - 0.15 / 93.14, "mnu": 0.15}
        dark_energy = {"w": -0.9, "wa": -0.4, "dark_energy_model": "ppf"}
        parameters = camb.set_params(
            H0=71.4, ns=0.962, As=amplitude, halofit_version=version, **densities, **dark_energy
        )
        parameters.set_matter_power([*Z[::-1], 0], kmax=30, nonlinear=True)
        parameters.WantCls = False
        return camb.get_results(parameters)

    results = solved(2e-9 * (0.798 / solved(2e-9).get_sigma8_0()) ** 2)
    expected = results.get_matter_power_interpolator(hubble_units=False, k_hunit=False).P(Z, K[0])
    cosmology = replace(COSMOLOGY, transfer="camb", nonlinear=nonlinear, neutrino_mass=0.15, w0=-0.9, wa=-0.4)
    np.testing.assert_allclose(matter_of(cosmology).power(K, Z), expected, rtol=0.005)
