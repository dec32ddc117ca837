"""The zero-signal noise from self pairs is the mean of the band powers themselves."""

import healpy as hp
import numpy as np
import pandas as pd
import pytest

from radiowl.workflow import estimate, load_config, open_suite, run, simulate, spectra
from radiowl.workflow.stages.twins import self_pair_spectra
from support import mock_catalogue as mock
from support.catalogue_suites import OWN, PAPERS, TRUTH, save, suite_of
from support.suites import digests, run_suite, write_suite

SELF_PAIRS = {"monte_carlo.self_pairs": True}
pytestmark = pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")


def assert_is_their_mean(level, realisations, label):
    """In every estimator, mode, pair and band."""
    error = realisations.std("realisation", ddof=1) / realisations.sizes["realisation"] ** 0.5
    assert level.isnull().equals(error.isnull())
    pulls = (realisations.mean("realisation") - level) / error
    by_mode = np.sqrt((pulls**2).mean(["estimator", "pair", "band"])).values
    print(label, f"largest pull {float(abs(pulls).max()):.1f} of {int(pulls.count())}; rms", by_mode.round(2))
    assert abs(pulls).max() < 4.5
    assert np.all(np.abs(by_mode - 1) < 0.3)


def test_the_spectra_of_one_cell_are_its_self_pairs(suite):
    """Its IA is turned against its shear, which fixes the sign of EB."""
    maps = estimate(simulate(load_config(suite), realisations=1), ["cbb", "standard"]).compute()
    for name, value in {"gamma1": 0.03, "gamma2": -0.01, "ia1": 0.01, "ia2": 0.02}.items():
        maps[name].values[:] *= 0
        maps[name].values[:, :, 0, 700] += value
    expected = spectra(maps)["cl"].values
    assert np.nanmax(np.abs(expected[0, 0, 1])) > 0.01 * np.nanmax(expected[0, 0, 0])
    np.testing.assert_allclose(self_pair_spectra(maps).values, expected, atol=1e-5 * np.nanmax(expected))


def test_with_enough_mocks_no_noise_is_transformed_and_iterating_gives_the_same(suite, store, computed):
    plain = open_suite(store).load()
    tree = run_suite(suite, store, SELF_PAIRS)
    assert {"self_pairs", "fao_linear_1"} <= set(computed)
    assert not {"mocks", "noise"} & set(computed)
    np.testing.assert_array_equal(tree["spectra/covariance"], plain["spectra/covariance"])
    moved = (tree["spectra/cl"] - plain["spectra/cl"]) / plain["spectra/error"] * 12**0.5
    assert abs(moved).max() < 4
    assert (tree["spectra/bias_error"] / plain["spectra/bias_error"]).mean() < 0.95


def test_a_new_catalogue_suite_has_self_pairs_and_the_built_in_one_is_as_it_was(command, tmp_path):
    (tmp_path / "own.toml").write_text(command("init", "catalogue")[1], encoding="utf-8")
    assert [load_config(x).monte_carlo.self_pairs for x in (tmp_path / "own.toml", "catalogue")] == [
        True,
        False,
    ]


def ragged(folder):
    theta, phi = hp.pix2ang(32, np.arange(12 * 32**2))
    depth = (0.6 + 0.4 * np.cos(3 * phi)) * (theta < 1.9) * (np.sin(9 * theta + 4 * phi) > -0.6)
    np.save(folder / "mask.npy", depth)
    return {
        "sky": {"nside": 32, "area_deg2": None, "mask": str(folder / "mask.npy")},
        "spectra.band_width": 16,
    }


def flat(folder):
    sky = {"geometry": "flat", "shape": [40, 56], "cell_arcmin": 60, "area_deg2": None, "nside": None}
    return {"sky": sky, "spectra.band_width": 32}


@pytest.mark.slow
@pytest.mark.parametrize("footprint", [ragged, flat])
def test_self_pairs_are_the_mean_of_a_simulations_noise(tmp_path, footprint):
    """With few mocks the covariance needs the zero-signal band powers, so the store has both."""
    settings = {
        "estimators": ["standard", "cbb", "fao_linear"],
        "iterate": [],
        "mocks": 2,
        "realisations": 600,
    }
    changes = footprint(tmp_path) | {"monte_carlo": settings, "galaxies.polarised_fraction": 0.5}
    suite = write_suite(tmp_path, changes | {"galaxies.density_arcmin2": 0.03})
    tree = run_suite(suite, tmp_path / "a.zarr", SELF_PAIRS)
    noise, own = tree["realisations/noise/cl"], tree["realisations/self_pairs/cl"]
    assert_is_their_mean(own.mean("realisation"), noise, footprint.__name__)
    saved = (noise.var("realisation") / own.var("realisation")).sel(mode="EE", pair="G1-G1")
    print("variance of a band over that of its self pairs:", float(saved.min()), "to", float(saved.max()))
    assert saved.min() > 2


def catalogue(folder, count, estimators, twice=0, bins=2):
    """Unequal weights, half with no angle, and angles that are 10° off, so that the noise has an EB."""
    rng = np.random.default_rng(2)
    e, alpha = mock.observe(2, count, polarised=lambda modulus: 0.5)
    columns = mock.as_columns(*mock.square_degree(count), e, alpha + np.radians(10))
    table = pd.DataFrame(
        columns | {"w": rng.uniform(0.2, 2, count), "bin": 1 + rng.integers(bins, size=count)}
    )
    again = table[:twice].assign(bin=table["bin"][:twice] % bins + 1)
    mapped = {"catalogue.columns": {"weight": "w", "bin": "bin"}, "spectra.band_width": 512}
    return save(folder, pd.concat([table, again])), estimators, TRUTH, mapped


def run_catalogue(store, file, estimators, galaxies, changes, realisations, self_pairs):
    changes = changes | {"monte_carlo.realisations": realisations, "monte_carlo.self_pairs": self_pairs}
    return run(suite_of(file, estimators, galaxies, **changes), store, threads=1, progress=False)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("count", "estimators", "realisations"),
    [
        (4000, ["standard", "cbb", "hybrid_linear"], 40),
        pytest.param(60_000, ["standard", "cbb", *PAPERS, *OWN, "adaptive"], 600, marks=pytest.mark.slow),
    ],
)
def test_a_catalogues_exact_noise_is_the_mean_over_rotations(tmp_path, count, estimators, realisations):
    suite = catalogue(tmp_path, count, estimators)
    plain = run_catalogue(tmp_path / "a.zarr", *suite, realisations, False)
    tree = run_catalogue(tmp_path / "b.zarr", *suite, realisations, True)
    assert tree["realisations/self_pairs/estimator"].values.tolist() == ["cbb"]
    assert tree["realisations/smoothing"].sizes["realisation"] == 16
    assert_is_their_mean(tree["spectra/noise"], plain["realisations/noise/cl"], "catalogue")
    assert float((tree["spectra/error"] / plain["spectra/error"]).mean()) == pytest.approx(1, abs=0.03)


def test_sources_that_are_listed_twice_still_make_their_full_noise(tmp_path):
    """They turn as one, so a third of them doubled adds half to the noise that a sum over rows would give."""
    suite = catalogue(tmp_path, 3000, ["standard"], twice=1000, bins=1)
    tree = run_catalogue(tmp_path / "a.zarr", *suite, 16, True)
    noise = tree["realisations/smoothing/cl"].sel(mode="BB", pair="G1-G1").mean("realisation")
    assert float((tree["spectra/noise"].sel(mode="BB", pair="G1-G1") / noise).mean()) == pytest.approx(
        1, abs=0.15
    )


@pytest.mark.extended
def test_a_source_that_is_listed_in_two_bins_gives_them_noise_in_common(tmp_path):
    suite = catalogue(tmp_path, 3000, ["standard"], twice=3000)
    plain, asked = (
        run_catalogue(tmp_path / f"{x}.zarr", *suite, 4, x)["spectra/noise"] for x in (False, True)
    )
    assert np.all(asked.sel(mode="EE", pair="G1-G2") > asked.sel(mode="EE", pair="G1-G1") / 2)
    np.testing.assert_array_equal(asked, plain)


@pytest.mark.extended
def test_with_more_mocks_the_store_is_that_of_a_fresh_run(suite, tmp_path):
    """Four mocks need an ensemble of noise for their errors, and nine do not."""
    changes = SELF_PAIRS | {"monte_carlo.estimators": ["standard"], "monte_carlo.realisations": 4}
    assert (
        "noise" in run_suite(suite, tmp_path / "a.zarr", changes | {"monte_carlo.mocks": 4})["realisations"]
    )
    for name in ("a.zarr", "b.zarr"):
        run_suite(suite, tmp_path / name, changes | {"monte_carlo.mocks": 9})
    assert digests(tmp_path / "a.zarr") == digests(tmp_path / "b.zarr")
