"""Whole suites of realistic galaxies, with radiowl's own estimators."""

from unittest.mock import patch

import numpy as np
import pytest

import radiowl
from radiowl.draws import Stream
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.workflow import estimate, load_config, simulate
from radiowl.workflow.stages.simulate import lazy_sky
from radiowl.workflow.surveys.model_sampler import ModelGalaxies
from radiowl.workflow.surveys.preparation import prepare
from support import mock_catalogue as mock
from support.statistics import honesty, sigmas
from support.suites import digests, run_suite, write_suite

pytestmark = pytest.mark.extended

OWN = ["robust", "optimal"]
REALISTIC = {
    "angle_error_deg": 8,
    "round_angle_error_deg": 48,
    "angle_outlier_fraction": 0.1,
    "shape_error": 0.05,
    "unresolved_shear": 0.03,
}
FIFTH = {"galaxies": REALISTIC | {"polarised_fraction": 0.2}}


def test_chunks_threads_and_company_change_no_bit_of_either(tmp_path):
    sizes = {"monte_carlo": {"mocks": 4, "realisations": 4, "iterate": []}}
    suite = write_suite(tmp_path, FIFTH | sizes)
    both = run_suite(suite, tmp_path / "a.zarr", {"monte_carlo.estimators": OWN})
    run_suite(suite, tmp_path / "b.zarr", {"monte_carlo.estimators": OWN, "chunks.cell": 333}, threads=2)
    assert digests(tmp_path / "a.zarr") == digests(tmp_path / "b.zarr")

    unlisted = simulate(load_config(suite))
    assert not {"robust_shear", "optimal_shear"} & set(unlisted)
    for name in OWN:
        part = estimate(unlisted.sel(realisation=0, bin=2).isel(cell=slice(5, 90)), name)
        assert np.array_equal(part["ia2"], both[f"maps/{name}/ia2"].sel(realisation=0, bin=2)[5:90])


def test_optimals_noise_spectra_are_at_the_bound_with_two_polarised_galaxies_in_a_cell(tmp_path):
    galaxies = {
        "angle_error_deg": 20,
        "shape_error": 0.05,
        "polarised_fraction": 0.2,
        "density_arcmin2": 10 / 3022,
    }
    sizes = {"estimators": ["standard", "optimal"], "iterate": [], "mocks": 2, "realisations": 24}
    suite = write_suite(tmp_path, {"sky.nside": 64, "galaxies": galaxies, "monte_carlo": sizes}, 1, 1e-8)
    tree = run_suite(suite, tmp_path / "out.zarr")
    assert float(tree["survey/count"].mean()) == pytest.approx(2, abs=0.05)
    standard, (gg, gi, ii) = tree["spectra/noise"].sel(mode=["EE", "BB"]).mean(["mode", "band"]).values
    ratios = np.array([gg / 1.764**2, ii / 2.002**2, gg + 2 * gi + ii]) / standard[0]
    print("noise power of shear, IA and their sum over the bounds:", ratios.round(3))
    assert ratios == pytest.approx(1, abs=0.05)


def test_unresolved_shear_from_the_theory_raises_faos_noise():
    changes = {"sky.area_deg2": 100, "monte_carlo.estimators": ["fao_linear"]}
    configs = [load_config("paper", changes | {"galaxies.unresolved_shear": x}) for x in (0, "theory")]
    rms = [model.unresolved_shear for model in prepare(configs[1]).survey.models]
    assert rms == pytest.approx([0.011, 0.027, 0.041], abs=0.001)
    power = []
    for config in configs:
        sky = simulate(config, realisations=1).compute()
        maps = estimate(sky, "fao_linear")
        power.append(
            sum(((maps[x] - sky[x]) ** 2).mean(["realisation", "cell"]).values for x in ("gamma1", "gamma2"))
        )
    print("rms", np.round(rms, 4), "rise of the noise power", (power[1] / power[0]).round(3))
    assert power[1] / power[0] == pytest.approx([1.08, 1.32, 1.59], rel=0.03)


def test_a_wrong_model_biases_every_estimator_but_robust(command, tmp_path):
    changes = {
        "sky.nside": 32,
        "spectra.band_width": 16,
        "galaxies": {"density_arcmin2": 0.01, "angle_error_deg": 20, "shape_error": 0.05},
        "assumed.galaxies.angle_error_deg": 15,
        "monte_carlo.estimators": ["fao_linear", *OWN],
    }
    suite = write_suite(tmp_path, changes, 1, 1e-5)
    status, output = command("run", suite, "--set", "monte_carlo.iterate=[optimal]")
    assert (status, "cannot go with [assumed.galaxies]" in output) == (2, True)
    tree = run_suite(suite, tmp_path / "out.zarr")
    assert not tree["iterations/iterated"].any()
    expected = np.exp(-4 * (np.radians(20) ** 2 - np.radians(15) ** 2)) - 1  # FAO's IA goes as β₂
    assert abs(sigmas(tree, "fao_linear", "I1-I1", expected)) < 3 < abs(sigmas(tree, "fao_linear", "I1-I1"))
    galaxies = (
        mock.observe(1, 10**6, 0.01, angle_error=lambda r: 20),
        mock.observe(1, 10**6, -0.01, angle_error=lambda r: 20),
    )
    high, low = (
        radiowl.estimate("optimal", *x, angle_error=np.radians(15), shape_error=0.05).shear for x in galaxies
    )
    expected = ((high - low).real / 0.02) ** 2 - 1
    assert abs(sigmas(tree, "optimal", "G1-G1", expected)) < 3 < abs(sigmas(tree, "optimal", "G1-G1"))
    assert np.all(np.abs(sigmas(tree, "robust", ["G1-G1", "I1-I1"])) < 3)


@pytest.mark.slow
def test_an_assumed_models_noise_ensemble_has_the_mocks_own_noise(tmp_path):
    """In B modes the mocks have noise alone. A plain zero-signal ensemble has too little of it."""
    changes = {
        "sky": {"nside": 64, "area_deg2": None},
        "spectra.band_width": 64,
        "galaxies.angle_error_deg": 5,
        "monte_carlo": {
            "estimators": ["fao_linear", "hybrid_linear"],
            "iterate": [],
            "mocks": 24,
            "realisations": 24,
        },
    }
    suite = write_suite(tmp_path, changes, 1, 3e-5)
    sigmas_left = {}
    for name, extra in (("plain", {}), ("assumed", {"assumed.galaxies.angle_error_deg": 5})):
        tree = run_suite(suite, tmp_path / f"{name}.zarr", extra)
        spectra, *suites = (
            tree[x].to_dataset().sel(mode="BB", pair="G1-G1")
            for x in ("spectra", "realisations/mocks", "realisations/noise")
        )
        variance = sum((x["cl"] - x["truth"]).mean("band").var("realisation", ddof=1) / 24 for x in suites)
        sigmas_left[name] = ((spectra["cl"] - spectra["truth"]).mean("band") / np.sqrt(variance)).values
    assert sigmas_left["plain"][0] > 10
    assert np.all(np.abs(sigmas_left["assumed"]) < 3), sigmas_left


@pytest.mark.slow
def test_told_the_truth_every_estimator_but_two_is_unbiased():
    """Through the lazy stages, on the same galaxies with opposite signals."""
    names = [name for name in ESTIMATORS if name not in ("standard", "bb")]
    changes = FIFTH | {
        "sky.area_deg2": 400,
        "sky.nside": 32,
        "theory.bin_edges": [0, 8],
        "monte_carlo.estimators": names,
    }
    survey = prepare(
        load_config(
            "quickstart",
            changes | {"galaxies.density_arcmin2": 250.0, "theory.ia_amplitude": 0, "spectra.lmax": 3},
        )
    ).survey
    means, step = [], 0.005
    for signal in np.array([[1, 0, 0, 0], [-1, 0, 0, 0], [0, 0, 1, 0], [0, 0, -1, 0]]) * step:
        fields = np.broadcast_to(np.float32(signal)[:, None], (1, 1, 4, survey.cells))
        with patch("radiowl.workflow.stages.simulate._no_fields", _constant(fields)):
            sky = lazy_sky(
                survey, names, ModelGalaxies(survey.models), None, Stream.MOCKS, np.arange(1), 1, None
            )
            means.append(
                estimate(sky, names)[["gamma1", "ia1"]].mean(["realisation", "bin", "cell"]).to_array().values
            )
    slopes = np.array([means[0] - means[1], means[2] - means[3]]) / (2 * step)
    for name, matrix in zip(names, slopes.T, strict=True):
        print(name, "response", np.diag(matrix).round(4), "leaks", matrix[[0, 1], [1, 0]].round(4))
        assert matrix == pytest.approx(np.eye(2), abs=0.005), name


def _constant(fields):
    def constant_fields(**_):
        return fields

    return constant_fields


@pytest.mark.slow
@pytest.mark.longest
def test_a_full_suite_gives_back_every_spectrum_with_honest_errors(tmp_path):
    changes = FIFTH | {
        "sky": {"nside": 256, "area_deg2": 1000},
        "galaxies.density_arcmin2": 6.0,
        "galaxies.unresolved_shear": "theory",
        "spectra.band_width": 32,
        "monte_carlo": {"estimators": OWN, "mocks": 48, "realisations": 48},
    }
    tree = run_suite("quickstart", tmp_path / "1.zarr", changes)
    others = run_suite("quickstart", tmp_path / "2.zarr", changes | {"seed": 2})
    print(tree["spectra"].to_dataset()[["bias", "bias_error"]].to_dataframe().dropna().round(4))
    assert tree.attrs["status"] == "complete"
    assert np.nanmax(np.abs(sigmas(tree, OWN, slice(None)))) < 3
    assert np.all(tree["spectra/bias_error"].sel(pair="G2-G2") < 0.005)
    for name in OWN:
        spread, chi2 = honesty(tree, others, name)
        print(name, "spread by mode", spread.round(3), "χ²/dof", chi2.round(3))
        assert chi2 == pytest.approx(1, abs=0.1)
