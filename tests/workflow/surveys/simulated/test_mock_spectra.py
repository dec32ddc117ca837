"""The spectra that mocks are drawn from are those that a fit compares them with."""

import numpy as np
import pyccl
import pytest

from radiowl import InputError, RadiowlWarning
from radiowl.theory.matrices import largest_difference, to_matrices
from radiowl.theory.pyccl_spectra import pyccl_spectra
from radiowl.workflow import fit, load_config
from radiowl.workflow.inference.spectra_model import Model, from_nodes
from radiowl.workflow.notes import Notes
from radiowl.workflow.readers import theory_files
from support.suites import run_suite

NEARBY = {"theory.bin_edges": [0, 0.05, 8], "theory.photo_z_error": 0.01}
TINY = {
    "sky": {"nside": 16, "area_deg2": 20_000},
    "galaxies.density_arcmin2": 0.002,
    "spectra.band_width": 8,
    "monte_carlo": {"estimators": ["standard"], "mocks": 3, "realisations": 3},
}


def theory_of(changes):
    return theory_files.read_theory(load_config("quickstart", changes).theory, Notes())


def test_a_bin_at_very_low_redshift_has_the_power_of_finely_sampled_kernels():
    theory, ell = theory_of(NEARBY), np.array([10, 100, 1000])
    universe, nearby = theory.cosmology.in_pyccl(), theory.redshifts[0]
    z = np.linspace(0, 0.2, 2001)
    tracer = pyccl.WeakLensingTracer(
        universe, dndz=(z, np.interp(z, nearby.z, nearby.density)), n_samples=2000
    )
    expected = pyccl.angular_cl(universe, tracer, tracer, ell)
    np.testing.assert_allclose(theory.compute(1000)[ell, 0, 0], expected, rtol=2e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"theory.baryon_log_mass": 14.08},
        {"theory.far_photo_z_error": 0.3},
        {"theory.n_s": 0.7},
        {"theory.transfer": "camb", "theory.neutrino_mass": 0.3},
    ],
)
def test_each_setting_changes_the_mocks_as_it_does_the_fit(changes):
    theory, ell = theory_of(changes), np.array([10, 100, 1000])
    fitted = np.tensordot(from_nodes(ell, 1000), Model(theory, 1000).spectra({}), 1)
    assert largest_difference(theory.compute(1000)[ell], fitted) < 5e-4
    assert largest_difference(theory.compute(1000)[ell], theory_of({}).compute(1000)[ell]) > 0.01
    assert theory.unresolved_shear(1000).min() > 0


def test_a_plain_suite_keeps_pyccls_numbers():
    theory = theory_of({})
    expected = pyccl_spectra(theory.redshifts, np.array([2.0, 1000.0]), theory.cosmology, theory.alignments)
    assert largest_difference(theory.compute(1000)[[2, 1000]], expected) < 1e-12


@pytest.mark.parametrize("kind", ["gaussian", "lognormal"])
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
@pytest.mark.slow
def test_a_store_with_pyccls_wrong_spectra_extends_with_them_and_says_so(kind, tmp_path, monkeypatch):
    changes, more = NEARBY | TINY | {"fields.kind": kind}, {"monte_carlo.mocks": 4}
    with monkeypatch.context() as before:
        before.setattr(theory_files, "SAME_SPECTRA", np.inf)
        run_suite("quickstart", tmp_path / "old.zarr", changes)
        whole = run_suite("quickstart", tmp_path / "whole.zarr", changes | more)
    with pytest.warns(RadiowlWarning, match="Pass --overwrite"):
        extended = run_suite("quickstart", tmp_path / "old.zarr", changes | more)
    np.testing.assert_array_equal(extended["realisations/mocks/cl"], whole["realisations/mocks/cl"])
    only_s8 = {"fit.parameters": ["S8"], "fit.ia_parameters": []}
    assert any("shifts its fit" in x for x in fit(extended, only_s8).attrs["warnings"])

    fresh = run_suite("quickstart", tmp_path / "old.zarr", changes, overwrite=True)
    assert (
        largest_difference(to_matrices(whole["theory/cl"].values), to_matrices(fresh["theory/cl"].values))
        > 0.5
    )
    assert not any(
        "off the theory" in x for x in fresh.attrs["warnings"] + fit(fresh, only_s8).attrs["warnings"]
    )


def test_what_needs_camb_brings_it_or_says_so():
    assert load_config("quickstart", {"theory.nonlinear": "hmcode"}).theory.transfer == "camb"
    for changes in ({"neutrino_mass": 0.06}, {"nonlinear": "hmcode", "transfer": "eisenstein_hu"}):
        with pytest.raises(InputError, match='Set transfer = "camb"'):
            load_config("quickstart", {"theory": changes})
