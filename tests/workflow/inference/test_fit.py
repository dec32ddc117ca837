"""`fit` and `Likelihood` on stores."""

import shutil
import warnings

import healpy as hp
import numpy as np
import pandas as pd
import pytest
import sacc

from radiowl import InputError, RadiowlWarning
from radiowl.workflow import Likelihood, fit, forecast, load_config, open_suite, run
from radiowl.workflow.inference.analyses import Analysis
from radiowl.workflow.inference.solving import linear_fit
from radiowl.workflow.inference.stored_suite import StoredSuite
from support import mock_catalogue as mock
from support.suites import FITTED, FITTED_TRUTH, run_suite, write_toml


def test_the_fit_gives_back_the_truth_and_the_forecast(path, results):
    hybrid = results.sel(estimator="hybrid_linear", analysis="joint")
    assert np.all(abs(hybrid["shift"]) < 3.5 * hybrid["shift_error"])
    assert np.all(abs(hybrid["value"] - list(FITTED_TRUTH.values())) < 3.5 * hybrid["error"] / np.sqrt(6))
    assert (hybrid["shift_error"] / hybrid["error"]).sel(parameter="S8") < 0.5 / np.sqrt(
        12
    )  # It has no cosmic variance.
    predicted = forecast(load_config("quickstart", FITTED))
    ratio = (predicted["error"] / results["error"]).sel(parameter="S8")
    assert ratio.values == pytest.approx(1, abs=0.1)  # 12 mocks calibrate the covariance to 3%.


def test_the_likelihood_peaks_at_the_fit_with_its_chi_square_and_curvature(path, results):
    like = Likelihood(open_suite(path), estimator="hybrid_linear", analysis="joint")
    one = results.sel(estimator="hybrid_linear", analysis="joint")
    best, column = one["value"].to_series(), one["covariance"].sel(parameter2="ia_amplitude").to_series()
    assert -2 * like(**best) == pytest.approx(one["chi2"].item(), abs=0.05)
    step = column / column["ia_amplitude"] ** 0.5 / 2  # half of 1σ, along the degeneracy
    assert [2 * (like(**best) - like(**(best + sign * step))) for sign in (1, -1)] == pytest.approx(
        [0.25] * 2, rel=0.15
    )
    assert like() == pytest.approx(like(**FITTED_TRUTH))
    with pytest.warns(RadiowlWarning, match="omega_m should be"):
        assert like(omega_m=-0.1) == like(omega_m=0.04) == -np.inf
    with pytest.raises(InputError, match="Did you mean S8"):
        like(s8=0.8)


def test_a_prior_pulls_a_linear_fit_by_its_share_of_the_weight(path):
    """The amplitude of the alignments is measured well enough that its fit is linear."""
    tree, free = open_suite(path), {"fit.parameters": ["S8"], "fit.ia_parameters": ["ia_amplitude"]}
    pick = {"estimator": "hybrid_linear", "analysis": "joint", "parameter": "ia_amplitude"}
    plain = fit(tree, free).sel(pick)
    value, error = plain["value"].item(), plain["error"].item()
    prior = {"fit.priors.ia_amplitude": 5 * error, "assumed.theory.ia_amplitude": value + 2 * error}
    pulled = fit(tree, free | prior).sel(pick)["value"].item()
    assert (pulled - value) / error == pytest.approx(2 / 26, abs=0.01)


def test_the_models_band_powers_are_the_stores_own_theory(path):
    tree = open_suite(path)
    suite = StoredSuite(tree, {})
    ours = suite.measurement("hybrid_linear").band_powers(suite.model.spectra({}))
    stored = tree["spectra"].to_dataset().sel(estimator="hybrid_linear", mode="EE")
    assert np.max(np.abs(ours - stored["theory"]) / stored["error"]) < 0.01


def test_the_command_fits_with_changes_and_refuses_what_is_fixed(command, path, tmp_path):
    only_s8 = ("--set", "fit.parameters=[S8]", "--set", "fit.ia_parameters=[ia_amplitude]")
    status, output = command("fit", path, *only_s8, "--set", "fit.lmax=90", "-o", "out.csv")
    assert (status, "χ²/dof" in output, "/14" in output) == (0, True, True), (
        output
    )  # 3 pairs in 5 bands, less 1
    assert list(pd.read_csv("out.csv")) == [
        *("estimator", "analysis", "parameter", "value", "error", "shift"),
        *("shift_error", "chi2", "freedom", "constrained"),
    ]
    assert command("fit", path, *only_s8, "-o", "out.html")[0] == 0
    status, output = command("fit", path, "--set", "theory.h=0.6")
    assert (status, "is fixed by the store" in output) == (2, True)


def test_fit_and_assumed_theory_are_no_part_of_a_stores_identity(path, tmp_path, computed):
    store = shutil.copytree(path, tmp_path / "copy.zarr")
    tree = run_suite("quickstart", store, FITTED | {"fit.priors.S8": 0.1, "assumed.theory.h": 0.6})
    assert (computed, tree.attrs["config"]["fit"]["priors"]["S8"]) == ({}, 0.1)


def test_a_store_from_a_table_is_refused(command, finished):
    status, output = command("fit", finished)
    assert (status, "came from a table" in output) == (2, True)


@pytest.mark.slow
def test_a_catalogue_needs_its_own_redshifts_and_then_gives_its_amplitude(command, tmp_path):
    """Its sky is drawn from pyccl's own spectrum, with σ₈ = 0.9."""
    import pyccl

    z, rng = np.linspace(0, 3, 301), np.random.default_rng(1)
    np.savetxt(tmp_path / "nz.txt", np.c_[z, density := np.exp(-((z - 1.5) ** 2) / 0.1)])
    universe = pyccl.Cosmology(
        Omega_c=0.2177, Omega_b=0.0443, h=0.714, sigma8=0.9, n_s=0.962, transfer_function="eisenstein_hu"
    )
    tracer = pyccl.WeakLensingTracer(universe, dndz=(z, density))
    ell = np.arange(190)
    cl = np.interp(ell, ell[2::4], pyccl.angular_cl(universe, tracer, tracer, ell[2::4]))
    alm = hp.almxfl(mock.sky(rng, 189, 1.0)[0], np.sqrt(cl * (ell + 50) ** 1.5))
    ra, dec = rng.uniform(0, 360, 200_000), np.degrees(np.arcsin(rng.uniform(0.3, 1, 200_000)))
    e = mock.field_at(alm, ra, dec) + 0.003 * rng.standard_normal(400_000).view(complex)
    pd.DataFrame({"ra": ra, "dec": dec, "e1": e.real, "e2": e.imag}).to_parquet(tmp_path / "a.parquet")
    settings = {
        "catalogue": {"path": "a.parquet", "frame": "north-west"},
        "sky.nside": 64,
        "spectra": {"lmin": 10, "lmax": 90, "band_width": 16},
        "theory": {"bin_edges": [0, 3], "sigma_8": 0.8},
        "monte_carlo": {"estimators": ["standard"], "realisations": 24},
        "fit": {"parameters": ["sigma_8"], "ia_parameters": []},
    }
    status, output = command("run", write_toml(tmp_path / "s.toml", settings))
    assert (status, "those of the default one" in output) == (0, True)
    status, output = command("fit", "s.zarr")
    assert (status, "no n(z) of its own" in output) == (2, True)
    assert "tracers have none" in command("export", "s.zarr", "-o", "out.sacc")[1]
    assert sacc.Sacc.load_fits("out.sacc").tracers["G1"].tracer_type == "Misc"

    found = fit(open_suite("s.zarr"), ["assumed.theory.nz_files=[nz.txt]"]).sel(
        estimator="standard", analysis="shear", parameter="sigma_8"
    )
    print(f"σ₈ = {found['value']:.3f} ± {found['error']:.3f}, χ² = {found['chi2']:.1f}")
    assert abs(found["value"] - 0.9) < 3 * found["error"] < 0.05
    assert np.isnan(found["shift"])

    def warned(changes):
        return " ".join(fit("s.zarr", ["assumed.theory.nz_files=[nz.txt]", *changes]).attrs["warnings"])

    # A prior holds the fit to twice the catalogue's own power.
    held = ["assumed.theory.sigma_8=1.2", "fit.priors.sigma_8=0.0001", "fit.covariance=stored"]
    assert 'Set fit.covariance = "model"' in warned(held)
    with pytest.warns(RadiowlWarning, match="own signal"):
        Likelihood("s.zarr", overrides=["assumed.theory.nz_files=[nz.txt]", *held])
    assert "own signal" not in warned(held[:2])
    assert "monte_carlo.realisations = 72 or more" in warned([])
    assert command("run", "s.toml", "--set", "monte_carlo.realisations=72")[0] == 0
    assert warned([]) == ""
    modelled = fit("s.zarr", ["assumed.theory.nz_files=[nz.txt]", "fit.covariance=model"]).sel(
        analysis="shear"
    )
    assert abs(modelled["value"] - 0.9) < 3 * modelled["error"] < 0.05


def test_labelled_bins_have_no_redshifts_of_their_own_until_they_have_edges():
    labelled = {"catalogue.columns.bin": "tomo", "theory.nz.z0": 0.8}
    assert not load_config("catalogue", labelled).has_own_redshifts
    assert load_config("catalogue", labelled | {"theory.bin_edges": [0, 0.5, 1, 3]}).has_own_redshifts


@pytest.mark.slow
@pytest.mark.longest
def test_single_mocks_scatter_about_the_truth_by_their_errors(tmp_path):
    """Each is fitted to second order: one step from the truth, and one more with the model at that point."""
    changes = {
        "sky": {"nside": 128, "area_deg2": 20_000},
        "galaxies": {"density_arcmin2": 0.1, "polarised_fraction": 0.5, "sigma_e": 0.07, "shape_error": 0.02},
        "theory.bin_edges": [0, 1.3, 8],
        "spectra": {"lmax": 256, "band_width": 32},
        "monte_carlo": {
            "estimators": ["standard", "optimal"],
            "mocks": 200,
            "realisations": 200,
            "tolerance": 0.3,
        },
    }
    config = load_config("ska-mid", changes)
    tree = run(config, tmp_path / "out.zarr", threads=1, progress=False)
    suite, predicted = StoredSuite(tree, {}), forecast(config).sel(parameter="S8")
    for estimator, name in (("optimal", "shear"), ("optimal", "joint"), ("standard", "shear")):
        mean, sigmas = suite.measurement(estimator), []
        singles = (
            (tree["realisations/mocks/cl"] - tree["spectra/noise"]).sel(estimator=estimator, mode="EE").values
        )
        linear = linear_fit(Analysis(mean, name, config.fit), suite.model, config.fit, suite.model.values)
        for cl in singles:
            data = linear.analysis.whiten(cl)
            value = linear.value + linear.gain @ (data - linear.analysis.data)
            at_value = suite.model.spectra(dict(zip(linear.analysis.free, value, strict=True)))
            value += linear.gain @ (data - linear.analysis.predict(at_value))
            sigmas.append((value[1] - suite.model.values["S8"]) / linear.error[1])
        expected = (predicted["shift"] / predicted["error"]).sel(estimator=estimator, analysis=name).item()
        print(
            f"{estimator}, {name}: mean {np.mean(sigmas):+.2f} (forecast {expected:+.2f}), width "
            f"{np.std(sigmas):.3f}"
        )
        assert np.mean(sigmas) == pytest.approx(expected if estimator == "standard" else 0, abs=0.2)
        assert np.std(sigmas) == pytest.approx(1, abs=0.12)
    assert expected < -1


def test_errors_from_a_few_mocks_are_called_rough(results):
    assert "only 12 mocks" in " ".join(results.attrs["warnings"])


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
def test_errors_do_not_depend_on_where_the_mocks_luck_puts_the_best_fit(tmp_path):
    """Moving the mean of the mocks by its own error moves the best fit, and leaves the errors as they are.

    With a signal to noise of 7.3, 12 mocks and 12 realisations know the amplitude to 5.6%.
    """
    changes = FITTED | {
        "galaxies.density_arcmin2": 0.02,
        "galaxies.sigma_e": 0.2,
        "monte_carlo.estimators": ["standard"],
    }
    tree = run_suite(
        "quickstart", tmp_path / "a.zarr", changes | {"fit.ia_parameters": ["ia_amplitude"]}
    ).load()
    fits = []
    for factor in (0.945, 1.055):
        tree["spectra/cl"] = tree["spectra/theory"] * factor
        fits.append(fit(tree).sel(analysis="joint", estimator="standard"))
    assert abs(fits[0]["value"] - fits[1]["value"]).sel(parameter="S8") > 0.02
    np.testing.assert_allclose(fits[0]["error"], fits[1]["error"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
def test_the_shift_of_an_iterated_bb_scatters_by_its_own_error(tmp_path):
    """Its leak is a third, and the IA is strong. Of 30 pulls, the width is known to 13%."""
    changes = FITTED | {
        "sky.nside": 32,
        "galaxies": {"density_arcmin2": 0.1, "sigma_e": 0.03, "angle_error_deg": 15},
        "theory.ia_amplitude": 10,
        "monte_carlo": {"estimators": ["bb"], "iterate": ["bb"], "mocks": 12, "realisations": 12},
        "fit": {"parameters": ["S8"], "ia_parameters": ["ia_amplitude"]},
    }
    fits = [
        fit(run_suite("quickstart", tmp_path / f"{seed}.zarr", changes | {"seed": seed})).sel(
            analysis="joint", estimator="bb"
        )
        for seed in range(30)
    ]
    shift, error = (np.array([x[name] for x in fits]) for name in ("shift", "shift_error"))
    ratio = shift.std(axis=0, ddof=1) / np.sqrt(np.mean(error**2, axis=0))
    print("The scatter of bb's shifts over their errors:", ratio.round(2))
    assert ratio == pytest.approx(1, abs=0.39)


@pytest.mark.extended
def test_a_fit_warns_if_the_spectra_were_changed_and_their_twins_were_not(tmp_path):
    changes = {"monte_carlo": {"twins": True, "estimators": ["fao_linear"]}, "fit.parameters": ["S8"]}
    tree = run(load_config(load_config("quickstart", FITTED), changes), tmp_path / "a.zarr", progress=False)

    def shift_and_warning():
        with warnings.catch_warnings(action="ignore"):
            results = fit(tree)
        shift = float(results["shift"].sel(analysis="shear", parameter="S8").squeeze())
        return shift, any("no longer matches its twins" in text for text in results.attrs["warnings"])

    plain, is_warned = shift_and_warning()
    assert not is_warned
    tree["spectra"]["cl"] = 1.1 * tree["spectra/cl"]
    assert shift_and_warning() == (plain, True)
    tree["spectra"]["twinned_cl"] = 1.1 * tree["spectra/twinned_cl"]
    shift, is_warned = shift_and_warning()
    assert (shift > plain + 0.02, is_warned) == (True, False)
