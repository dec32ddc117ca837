"""Biases from twins: far quieter, still honest, and with the rest of the store as it was."""

import numpy as np
import pytest
import xarray as xr

from radiowl import InputError
from radiowl.workflow import fit, load_config, open_suite
from support.maps import files_suite, write_skies
from support.suites import FITTED, digests, run_suite, write_suite

TWINS = {"monte_carlo.twins": True}
ADDED = {"bias", "bias_error", "plain_bias", "plain_bias_error", "twinned_cl", "twinned_leak", "bin"}
#: Round enough that a signal of 0.01 is weak beside them, as in a real survey.
WEAK = 2e-6
SEEDS = 32
pytestmark = pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")


@pytest.fixture(scope="module")
def twinned(suite, tmp_path_factory):
    path = tmp_path_factory.mktemp("twins") / "twins.zarr"
    run_suite(suite, path, TWINS)
    return path


def assert_only_twins_differ(plain, twinned):
    for node in plain.subtree:
        if not node.is_root:
            own, other = (
                tree[node.path].to_dataset().drop_vars(ADDED, errors="ignore") for tree in (plain, twinned)
            )
            xr.testing.assert_equal(own, other)
    for name in ("bias", "bias_error"):
        np.testing.assert_array_equal(twinned[f"spectra/plain_{name}"], plain[f"spectra/{name}"])


def disagreement(spectra):
    """The plain bias's, in its own errors."""
    return ((spectra["plain_bias"] - spectra["bias"]) / spectra["plain_bias_error"]).values


def test_twins_change_no_bit_of_anything_but_the_biases(finished, twinned):
    assert_only_twins_differ(open_suite(finished), open_suite(twinned))


def test_a_store_gains_twins_without_repeating_a_realisation(suite, store, twinned, computed):
    run_suite(suite, store, TWINS)
    assert all(name.endswith("twins") for name in computed)
    assert computed["twins"] == list(range(12))
    assert digests(store) == digests(twinned)


def test_twins_depend_on_no_chunk_or_thread(suite, twinned, tmp_path):
    run_suite(suite, tmp_path / "a.zarr", TWINS | {"chunks": {"realisation": 5, "cell": 700}}, threads=2)
    assert digests(tmp_path / "a.zarr") == digests(twinned)


def test_twins_are_quieter_and_agree_with_the_plain_bias(twinned):
    spectra = open_suite(twinned)["spectra"].to_dataset().sel(pair=["G1-G1", "G2-G2", "I1-I1", "I2-I2"])
    gain = spectra["plain_bias_error"] / spectra["bias_error"]
    assert gain.sel(estimator=["cbb", "hybrid_linear"]).min() > 5
    assert np.abs(disagreement(spectra)).max() < 4


def test_one_mock_has_a_twinned_bias_and_no_error_of_it(suite, tmp_path):
    changes = {"monte_carlo": {"mocks": 1, "estimators": ["cbb"], "iterate": []}}
    spectra = run_suite(suite, tmp_path / "a.zarr", TWINS | changes)["spectra"]
    assert spectra["bias"].sel(pair="G1-G1").notnull().all()
    assert spectra["bias_error"].isnull().all()


def test_a_catalogue_has_no_twins():
    with pytest.raises(InputError, match="twins is for mocks"):
        load_config("catalogue", TWINS)


OWN = {"monte_carlo.estimators": ["standard", "robust", "adaptive"], "sky.area_deg2": 2500}
KINDS = {
    "assumed": {
        "assumed.galaxies.angle_error_deg": 5,
        "monte_carlo.estimators": ["cbb_linear", "fao_linear"],
    },
    "optimal, partly polarised": {
        "galaxies": {"polarised_fraction": 0.5, "shape_error": 0.05, "density_arcmin2": 0.1},
        "monte_carlo.estimators": ["standard", "optimal"],
    },
    "radio": OWN | {"galaxies": {"shapes": "discs", "alignment": "turn"}, "radio.peak_fraction": 0.1},
    "lognormal": {"fields.kind": "lognormal"},
    "flat": {
        "sky": {"geometry": "flat", "shape": [48, 48], "cell_arcmin": 60, "area_deg2": None},
        "galaxies.density_arcmin2": 0.02,
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_twins_work_for_every_kind_of_suite(tmp_path, kind):
    settings = FITTED | {"galaxies": {"density_arcmin2": 0.03}, "theory.ia_amplitude": 10}
    settings["monte_carlo"] = {"mocks": 24, "realisations": 24}
    settings = settings | KINDS[kind]
    plain = run_suite("quickstart", tmp_path / "a.zarr", settings)
    tree = run_suite("quickstart", tmp_path / "b.zarr", settings | TWINS)
    assert_only_twins_differ(plain, tree)
    spectra = tree["spectra"].to_dataset().sel(pair=["G1-G1", "G2-G2"])
    gain = (spectra["plain_bias_error"] / spectra["bias_error"]).values
    print(kind, "gains", gain.round(1).tolist(), "disagreement", disagreement(spectra).round(1).tolist())
    assert np.abs(disagreement(spectra)).max() < 4
    assert gain.min() > 1


@pytest.mark.slow
def test_twins_work_for_a_users_own_maps(tmp_path):
    write_skies(tmp_path, 16)
    settings = {"estimators": ["cbb_linear"], "mocks": 16, "realisations": 16, "twins": True}
    suite = files_suite(tmp_path, "{realisation}_{bin}.npy", {"monte_carlo": settings})
    spectra = run_suite(suite, tmp_path / "a.zarr")["spectra"].to_dataset().sel(pair="G1-G1")
    assert np.abs(disagreement(spectra)).max() < 4
    assert spectra["bias_error"] < spectra["plain_bias_error"] / 5


@pytest.mark.slow
@pytest.mark.parametrize("self_pairs", [False, True])
def test_biases_scatter_from_seed_to_seed_as_their_errors_say(tmp_path, self_pairs):
    """With 32 seeds and four pairs, an estimator's scatter is known to about 7%."""
    estimators = ["bb", "cbb", "fao_linear", "hybrid_linear"]
    iterate = ["bb", "cbb", "fao_linear"] if self_pairs else ["fao_linear"]
    settings = {"estimators": estimators, "iterate": iterate, "twins": True, "self_pairs": self_pairs}
    settings |= {"max_iterations": 12, "mocks": 24, "realisations": 24}
    changes = {"monte_carlo": settings, "galaxies": {"lensing": "additive", "counts": "fixed"}}
    suite = write_suite(tmp_path, changes, amplitude=WEAK * 10)
    each = [run_suite(suite, tmp_path / f"{seed}.zarr", {"seed": seed})["spectra"] for seed in range(SEEDS)]
    spectra = xr.concat([x.to_dataset()[list(ADDED - {"bin"})] for x in each], "seed")
    spectra = spectra.sel(pair=["G1-G1", "G2-G2", "I1-I1", "I2-I2"])
    variances = spectra["bias"].var("seed", ddof=1) / (spectra["bias_error"] ** 2).mean("seed")
    ratio, apart = np.sqrt(variances.mean("pair")), disagreement(spectra).mean(axis=0) * SEEDS**0.5
    print("scatter over error:", ratio.values.round(2), "plain minus twinned:", apart.round(1).tolist())
    assert np.all(np.abs(ratio - 1) < 0.25)
    assert np.abs(apart).max() < 3.5


@pytest.mark.slow
def test_bb_loses_the_share_of_ii_that_the_paper_says(tmp_path):
    """What is left of β₄² − 1 falls as 1/N, so two counts give the limit of many galaxies."""
    beta4, found = np.exp(-8 * np.radians(10) ** 2), []
    for density in (0.001, 0.002):
        settings = {"estimators": ["bb"], "twins": True, "self_pairs": True, "mocks": 200}
        galaxies = {
            "lensing": "additive",
            "counts": "fixed",
            "density_arcmin2": density,
            "angle_error_deg": 10,
        }
        suite = write_suite(tmp_path / str(density), {"monte_carlo": settings, "galaxies": galaxies}, 1, WEAK)
        tree = run_suite(suite, suite.with_suffix(".zarr"))
        spectra = tree["spectra"].to_dataset().sel(estimator="bb", pair="I1-I1")
        found.append(
            [float(tree["survey/count"].mean()), float(spectra["bias"]), float(spectra["bias_error"])]
        )
    count, bias, error = np.transpose(found)
    limit, doubt = np.diff(count * bias) / np.diff(count), np.hypot(*count * error) / np.diff(count)
    print(f"BB's II: {bias} ± {error} for {count} galaxies, and {limit} ± {doubt} for many")
    assert abs(limit - (beta4**2 - 1)) < 3 * doubt < 0.005


@pytest.mark.slow
def test_a_fits_shifts_come_from_the_twins(tmp_path):
    plain, quiet = (
        fit(run_suite("quickstart", tmp_path / "a.zarr", FITTED | changes)).sel(parameter="S8")
        for changes in ({}, TWINS)
    )
    np.testing.assert_array_equal(quiet["value"], plain["value"])
    assert np.all(np.abs(quiet["shift"] - plain["shift"]) < 3.5 * plain["shift_error"])
    print(
        "S8's shifts:", quiet["shift"].values, "±", quiet["shift_error"].values, plain["shift_error"].values
    )
    unbiased = quiet.sel(estimator="hybrid_linear", analysis="joint")
    assert unbiased["shift_error"] < plain["shift_error"].sel(estimator="hybrid_linear", analysis="joint") / 2
    assert abs(unbiased["shift"]) < 3.5 * unbiased["shift_error"]


@pytest.mark.slow
def test_a_twinned_shift_settles_within_its_error(tmp_path, monkeypatch):
    """`bb` is shifted so far that the model is not linear, and the nuisances move with the fit."""
    settings = {"estimators": ["bb"], "mocks": 12, "realisations": 12, "twins": True, "self_pairs": True}
    galaxies = {"density_arcmin2": 0.1, "sigma_e": 0.03, "lensing": "additive"}
    tree = run_suite(
        "quickstart", tmp_path / "a.zarr", FITTED | {"monte_carlo": settings, "galaxies": galaxies}
    )
    free = {"parameters": ["omega_m", "S8", "w0"], "calibration": {"shear_bias": 0.01, "z_shift": 0.01}}
    found = fit(tree, {"fit": free})
    monkeypatch.setattr("radiowl.workflow.inference.fit._FOR_TWINS", 0.002)
    apart = abs(fit(tree, {"fit": free})["shift"] - found["shift"]) / found["shift_error"]
    print("from a tighter fit, in errors of the shift:", apart.values.round(2).tolist())
    assert apart.max() < 1


@pytest.mark.slow
def test_the_shifts_of_an_iterated_bb_scatter_as_their_errors_say(tmp_path):
    """Iterating takes out the cosmic variance that `bb` leaks. 24 seeds give a scatter to 15%."""
    settings = {"estimators": ["bb"], "iterate": ["bb"], "mocks": 8, "realisations": 24}
    settings |= {"twins": True, "self_pairs": True}
    changes = FITTED | {"monte_carlo": settings, "galaxies.density_arcmin2": 0.01, "sky.nside": 32}
    changes |= {"theory.ia_amplitude": 10, "fit.parameters": ["S8"], "fit.ia_parameters": ["ia_amplitude"]}
    each = [fit(run_suite("quickstart", tmp_path / f"{k}.zarr", changes | {"seed": k})) for k in range(24)]
    found = xr.concat([x[["shift", "shift_error"]].sel(analysis="joint") for x in each], "seed")
    ratio = np.sqrt(found["shift"].var("seed", ddof=1) / (found["shift_error"] ** 2).mean("seed"))
    print("scatter over error:", ratio.values.round(2))
    assert np.all(abs(ratio - 1) < 0.4)
