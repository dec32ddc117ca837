"""The physics of whole suites."""

import numpy as np
import pytest

from radiowl import RadiowlWarning
from radiowl.draws import Stream
from radiowl.workflow import open_suite
from radiowl.workflow.control.tracks import Track
from radiowl.workflow.execution import threads
from support.statistics import honesty, mean_residuals, sigmas
from support.suites import run_suite, write_suite, write_toml

BETA4 = np.exp(-8 * np.radians(10) ** 2)
PRECISE = {"sky.nside": 32, "spectra.band_width": 16, "monte_carlo.mocks": 48, "monte_carlo.realisations": 48}


@pytest.fixture(scope="module")
def additive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("additive")
    changes = PRECISE | {
        "galaxies.lensing": "additive",
        "galaxies.density_arcmin2": 0.01,
        "monte_carlo.estimators": ["standard", "bb", "cbb_linear", "fao_linear", "hybrid_linear"],
    }
    return run_suite(write_suite(folder, changes, amplitude=8e-5), folder / "out.zarr")


def test_bb_loses_beta4_squared_of_ii_and_gains_what_the_spectra_predict_in_gg(additive):
    assert np.all(np.abs(sigmas(additive, "bb", ["I1-I1", "I2-I2"], BETA4**2 - 1)) < 3)
    assert additive["spectra/bias_error"].sel(estimator="bb", pair="I1-I1") < 0.005
    truth = additive["spectra/truth"].sel(estimator="bb", mode="EE").sum("band")
    for name, k in (("bb", 1 - BETA4), ("standard", 1)):
        expected = (2 * k * truth.sel(pair="G1-I1") + k**2 * truth.sel(pair="I1-I1")) / truth.sel(
            pair="G1-G1"
        )
        assert additive["spectra/bias"].sel(estimator=name, pair="G1-G1") == pytest.approx(
            float(expected), rel=0.1
        )


@pytest.mark.parametrize("name", ["cbb_linear", "fao_linear", "hybrid_linear"])
def test_the_corrected_estimators_give_back_the_theory_in_every_mode(additive, name):
    residuals = mean_residuals(additive, name)
    assert np.abs(residuals).max() < 4.5
    assert float(residuals.std()) == pytest.approx(1, abs=0.25)
    assert np.all(np.abs(sigmas(additive, name, ["G1-G1", "G1-G2", "G2-G2", "I1-I1"])) < 3)


def test_what_is_not_measured_is_nan(additive):
    spectra = additive["spectra"].to_dataset()
    assert spectra["bias"].sel(pair="I1-I2").isnull().all()
    standard = spectra.sel(estimator="standard")
    assert standard["cl"].sel(pair="G1-I1").isnull().all()
    assert standard["covariance"].sel(pair="G1-G1", pair2="G1-G2").notnull().all()


@pytest.mark.slow
def test_fao_is_biased_before_iterating_and_not_after(tmp_path):
    changes = PRECISE | {"galaxies.density_arcmin2": 0.0002, "monte_carlo.estimators": ["fao_linear"]}
    tree = run_suite(
        write_suite(tmp_path, changes | {"monte_carlo.mocks": 200}, 1, 6e-5), tmp_path / "out.zarr"
    )
    assert abs(sigmas(tree, "fao_linear", "G1-G1")) < 3
    steps = tree["iterations/step"].values[1:, 0]
    assert np.all(steps[1:] < 0.3 * steps[:-1])
    with pytest.warns(RadiowlWarning, match="did not converge"):
        first = run_suite(tmp_path / "small.toml", tmp_path / "first.zarr", {"monte_carlo.max_iterations": 0})
    assert sigmas(first, "fao_linear", "G1-G1") > 5
    assert np.array_equal(first["spectra/cl"], tree["iterations/cl"].sel(iteration=0))


@pytest.mark.slow
def test_iterating_cbb_removes_its_finite_count_bias(tmp_path):
    changes = PRECISE | {
        "galaxies.counts": "fixed",
        "galaxies.lensing": "additive",
        "sky.nside": 64,
        "galaxies.density_arcmin2": 46 / 3022,
        "monte_carlo.estimators": ["cbb"],
        "monte_carlo.mocks": 100,
        "monte_carlo.realisations": 100,
    }
    suite = write_suite(tmp_path, changes, 1, 4e-5)
    with pytest.warns(RadiowlWarning, match="cbb needs 46.8"):
        plain = (
            run_suite(suite, tmp_path / "out.zarr")["spectra"]
            .to_dataset()
            .sel(estimator="cbb", pair="I1-I1")
            .load()
        )
    with pytest.warns(RadiowlWarning, match="cbb needs 46.8"):
        tree = run_suite(suite, tmp_path / "out.zarr", {"monte_carlo.iterate": ["cbb"]})
    after = tree["spectra"].to_dataset().sel(estimator="cbb", pair="I1-I1")
    print(
        f"II bias {plain.bias:.4f} ± {plain.bias_error:.4f}, iterated {after.bias:.4f} ± "
        f"{after.bias_error:.4f}"
    )
    assert plain["bias"] > 8 * plain["bias_error"]
    assert float(plain["bias"]) == pytest.approx(0.03, abs=0.01)
    assert abs(after["bias"]) < 3 * after["bias_error"]


@pytest.mark.slow
def test_iterating_bb_goes_the_whole_distance_and_widens_its_errors(tmp_path):
    changes = PRECISE | {
        "monte_carlo.estimators": ["bb"],
        "monte_carlo.max_iterations": 12,
        "galaxies.density_arcmin2": 0.01,
    }
    suite = write_suite(tmp_path, changes, 1, 1e-5)
    plain = run_suite(suite, tmp_path / "plain.zarr")["spectra"].sel(estimator="bb", pair="I1-I1", mode="EE")
    iterated = run_suite(suite, tmp_path / "out.zarr", {"monte_carlo.iterate": ["bb"]})["spectra"]
    iterated = iterated.sel(estimator="bb", pair="I1-I1", mode="EE")
    assert np.all(abs(iterated["cl"] - iterated["truth"]) < 0.5 * iterated["error"])
    np.testing.assert_allclose(iterated["error"] / plain["error"], 1 / (1 + float(plain["bias"])), rtol=0.05)


def test_noise_ensembles_never_see_the_true_theory(suite, finished, tmp_path, monkeypatch):
    """Give another theory the same observations: every noise ensemble, and so every result, is the same."""
    truth = open_suite(finished)
    realise = threads.realise

    def replayed(survey, asked, numbers, *rest):
        outcome = realise(survey, asked, numbers, *rest)
        assert (asked.stream == Stream.MOCKS) == (asked.name == "mocks")
        if asked.name == "mocks":
            cl = truth["realisations/mocks/cl"].values[numbers]
            outcome.batches["mocks"] = outcome.batches["mocks"]._replace(cl=cl)
        return outcome

    monkeypatch.setattr(threads, "realise", replayed)
    other = run_suite(write_suite(tmp_path, amplitude=5e-6), tmp_path / "out.zarr")
    assert not np.allclose(other["spectra/theory"], truth["spectra/theory"], atol=0)
    for path in ("realisations/noise/cl", "realisations/fao_linear_1/cl", "iterations/cl", "spectra/cl"):
        np.testing.assert_array_equal(other[path], truth[path])


def test_not_converging_is_stored_and_exits_with_3(command, suite):
    status, output = command(
        "run", suite, "--set", "monte_carlo.max_iterations=1", "--set", "monte_carlo.tolerance=1e-6"
    )
    assert (status, "NOT converged" in output, "Raise monte_carlo.max_iterations" in output) == (
        3,
        True,
        True,
    )
    with pytest.warns(RadiowlWarning, match="not converged"):
        assert open_suite("small.zarr")["iterations/converged"].values.tolist() == [True, True, False, True]


def test_growing_steps_stop_the_run(command, suite, monkeypatch):
    simulating = Track.simulating
    monkeypatch.setattr(Track, "simulating", lambda self, cl: simulating(self, cl * 4 ** len(self.history)))
    status, output = command("run", suite)
    assert (status, "its steps grew" in output, "iteration 3" in output) == (3, True, False)


FLAT = {
    "sky.nside": None,
    "sky.area_deg2": None,
    "sky.geometry": "flat",
    "sky.shape": [40, 56],
    "sky.cell_arcmin": 15.0,
}


@pytest.mark.extended
@pytest.mark.parametrize(
    "changes",
    [
        {"sky.nside": 32, "galaxies.density_arcmin2": 0.001},
        pytest.param(
            FLAT | {"spectra.band_width": 64, "galaxies.density_arcmin2": 0.05}, marks=pytest.mark.slow
        ),
    ],
    ids=["healpix", "flat"],
)
def test_errors_and_covariance_hold_for_another_seed(tmp_path, changes):
    sizes = {
        "monte_carlo.estimators": ["hybrid_linear"],
        "monte_carlo.mocks": 64,
        "monte_carlo.realisations": 64,
    }
    suite = write_suite(tmp_path, changes | sizes, amplitude=2e-6)
    tree, others = (run_suite(suite, tmp_path / f"{seed}.zarr", {"seed": seed}) for seed in (1, 2))
    spread, chi2 = honesty(tree, others, "hybrid_linear")  # 80 band powers from 64 mocks
    assert spread == pytest.approx(1, abs=0.1)
    assert chi2 == pytest.approx(1, abs=0.1)
    assert np.abs(mean_residuals(tree, "hybrid_linear")).max() < 4.5

    few = run_suite(suite, tmp_path / "few.zarr", {"monte_carlo.mocks": 1})
    assert float((few["spectra/error"] / tree["spectra/error"]).mean()) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_partly_polarised_galaxies_with_outliers_are_unbiased(tmp_path):
    names = ["fao_linear", "hybrid_linear"]
    changes = PRECISE | {
        "galaxies.density_arcmin2": 0.03,
        "galaxies.polarised_fraction": 0.2,
        "galaxies.angle_error_deg": 20,
        "galaxies.angle_outlier_fraction": 0.1,
        "monte_carlo.estimators": names,
        "monte_carlo.iterate": names,
    }
    tree = run_suite(
        write_suite(tmp_path, changes | {"sky.nside": 64}, amplitude=6e-5), tmp_path / "out.zarr"
    )
    pairs = ["G1-G1", "G1-G2", "G2-G2"]
    print(tree["spectra"].to_dataset()[["bias", "bias_error"]].sel(pair=pairs).to_dataframe())
    assert np.all(np.abs(sigmas(tree, names, pairs)) < 3)
    assert np.all(tree["spectra/bias_error"].sel(pair=pairs) < 0.01)


@pytest.mark.slow
def test_a_real_survey(reference_data, tmp_path):
    names = ["cbb_linear", "hybrid_linear", "fao_linear"]
    settings = {
        "sky": {"nside": 128, "mask": reference_data / "namaster/sel_quaia.fits"},
        "galaxies.density_arcmin2": 0.3,
        "theory": {"nz_files": sorted((reference_data / "kids1000").glob("*.asc")), "nz_at": "left"},
        "spectra.band_width": 32,
        "monte_carlo": {"estimators": names, "mocks": 64, "realisations": 64},
    }
    tree = run_suite(write_toml(tmp_path / "real.toml", settings), tmp_path / "out.zarr", threads=2)
    pairs = [pair for pair in tree["spectra/pair"].values if "I" not in pair]
    print(tree["spectra"].to_dataset()[["bias", "bias_error"]].sel(pair="G5-G5").to_dataframe())
    print("largest |bias|/error of GG:", np.abs(sigmas(tree, names, pairs)).max())
    assert np.all(np.abs(sigmas(tree, names, pairs)) < 3)
    assert np.all(tree["spectra/bias_error"].sel(pair="G5-G5") < 0.01)
    for name in names:
        rms = np.sqrt((mean_residuals(tree, name) ** 2).mean(["pair", "band"])).values
        print(name, "rms of (mean − theory)/error of the mean, by mode:", rms.round(2))
        assert np.all(rms < 1.2)


@pytest.mark.slow
def test_errors_hold_for_672_band_powers(tmp_path):
    changes = {
        "sky.nside": 128,
        "sky.area_deg2": 10_000,
        "spectra.band_width": 8,
        "galaxies.density_arcmin2": 0.0625,
    }
    changes |= {"monte_carlo.mocks": 100, "monte_carlo.realisations": 100}
    tree, others = (
        run_suite("paper", tmp_path / f"{seed}.zarr", changes | {"seed": seed}, threads=2) for seed in (1, 2)
    )
    for name in ("cbb", "fao_linear", "hybrid_linear"):
        spread, chi2 = honesty(tree, others, name)
        print(name, "spread by mode", spread.round(3), "χ²/dof", chi2.round(3))
        assert [*spread, chi2] == pytest.approx([1] * 5, abs=0.1)
