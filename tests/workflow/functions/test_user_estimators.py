"""A user's estimator gets all that radiowl's own get."""

import shutil
import threading

import numpy as np
import pandas as pd
import pytest

from radiowl import InputError, RadiowlWarning
from radiowl.workflow import (
    Config,
    Likelihood,
    fit,
    forecast,
    load_config,
    open_suite,
    plots,
    run,
    sources,
    spectra,
)
from radiowl.workflow.execution.cluster import local_cluster
from support import mock_catalogue
from support.suites import FITTED, digests, run_suite, write_suite
from support.user_functions import cbb_copy, clipped, offset, shapes

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")]
COPIES = {"my_cbb": cbb_copy, "my_mean": shapes}
BUILT_IN = {"monte_carlo.estimators": ["cbb_linear", "standard"], "galaxies.polarised_fraction": 0.7}


def assert_copies_agree(tree, tolerance=1e-4):
    found = tree["spectra"].to_dataset().load()
    ours, theirs = found.sel(estimator=["cbb_linear", "standard"]), found.sel(estimator=list(COPIES))
    for name in {"cl", "noise", "error", "twinned_cl"} & set(found):
        difference = (ours[name].values - theirs[name].values) / ours["error"].values
        assert np.array_equal(np.isnan(theirs[name]), np.isnan(ours[name])), name
        assert np.nanmax(np.abs(difference)) < tolerance, name
    for name in ("bias", "bias_error"):
        np.testing.assert_allclose(theirs[name], ours[name], atol=tolerance)
    np.testing.assert_allclose(tree["maps/my_cbb/ia2"], tree["maps/cbb_linear/ia2"], atol=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"monte_carlo": {"twins": True, "self_pairs": True}, "chunks.cell": 500},
        {
            "sky": {
                "geometry": "flat",
                "nside": None,
                "area_deg2": None,
                "shape": [40, 40],
                "cell_arcmin": 12,
            },
            "spectra.band_width": 200,
            "galaxies.density_arcmin2": 0.3,
        },
    ],
)
def test_copies_of_two_estimators_give_their_spectra_errors_and_biases(tmp_path, changes):
    """One is NaN without an angle, and so is the mean over the others. The other takes every source."""
    tree = run_suite(write_suite(tmp_path, BUILT_IN | changes), tmp_path / "a.zarr", estimators=COPIES)
    assert tree.attrs["warnings"] == []
    assert ("twinned_cl" in tree["spectra"]) == ("monte_carlo" in changes)
    assert_copies_agree(tree)


def test_copies_agree_where_the_noise_ensemble_holds_some_signal(tmp_path):
    """With an inexact model that signal is put back, by a response that is measured for a user's."""
    changes = BUILT_IN | {
        "assumed.galaxies.angle_error_deg": 10.0,
        "galaxies.angle_error_deg": 14.0,
        "monte_carlo.twins": True,
        "galaxies.density_arcmin2": 1e-4,
    }
    suite = write_suite(tmp_path, changes, amplitude=1e-3)
    assert_copies_agree(run_suite(suite, tmp_path / "a.zarr", estimators=COPIES), 2e-3)


def test_radiowls_own_estimators_keep_their_bits_beside_a_users(suite, finished, tmp_path):
    tree, plain = run_suite(suite, tmp_path / "a.zarr", estimators={"clipped": clipped}), open_suite(finished)
    assert np.array_equal(tree["maps/cbb/gamma1"], plain["maps/cbb/gamma1"])
    table = sources(load_config(suite)).compute()
    mean = (table["e"].where(abs(table["e"]) < 0.6, 0).imag).groupby(table["bin"]).sum()
    summed = (tree["maps/clipped/gamma2"].isel(realisation=0) * tree["survey/count_all"]).sum("cell")
    np.testing.assert_allclose(summed, mean, atol=1e-3)


@pytest.mark.parametrize("self_pairs", [False, True])
def test_copies_agree_on_a_catalogue_whose_functions_see_each_row_and_redshift(tmp_path, self_pairs):
    rng, rows = np.random.default_rng(0), pd.DataFrame(mock_catalogue.small(6000))
    rows = rows.assign(z=rng.uniform(0.1, 3, 6000), pol_angle=rows["pol_angle"].where(rng.random(6000) < 0.7))
    rows[:2500].to_parquet(tmp_path / "a.parquet")
    rows[2500:].to_csv(tmp_path / "b.csv", index=False)
    settings = {
        "catalogue": {"path": [tmp_path / "a.parquet", tmp_path / "b.csv"], "frame": "north-east"},
        "catalogue.columns": {"weight": "w", "z": "z"},
        "sky": {"geometry": "flat", "cell_arcmin": 4},
        "galaxies.shapes": "rayleigh",
        "theory.bin_edges": [0, 1.5, 4],
        "monte_carlo": {
            "estimators": ["cbb_linear", "standard"],
            "realisations": 6,
            "self_pairs": self_pairs,
        },
    }

    def looking_up(table):
        np.testing.assert_allclose(table.z, rows["z"].values[table.row], rtol=1e-9)
        return shapes(table)

    estimators = COPIES | {"my_mean": looking_up}
    tree = run(load_config(settings), tmp_path / "a.zarr", estimators=estimators, progress=False)
    assert_copies_agree(tree)
    again = spectra(tree["maps/my_cbb"].to_dataset())["cl"].isel(realisation=0)
    stored = tree["realisations/observed/cl"].sel(estimator="my_cbb").isel(realisation=0)
    np.testing.assert_allclose(again, stored, atol=1e-5 * float(abs(stored).max()))
    with pytest.raises(InputError, match=r'Set catalogue\.noise = "rotations"'):
        run(load_config(settings, {"catalogue.noise": "model"}), tmp_path / "b.zarr", estimators=COPIES)


def test_two_workers_give_the_bits_of_threads_though_they_cannot_import_the_functions(tmp_path):
    def jitter(table):
        rng = np.random.default_rng(table.attrs["seed"])
        return offset(table).assign(e=table.e + 0.01 * rng.normal(size=table.sizes["source"]))

    suite = write_suite(tmp_path, BUILT_IN)
    with local_cluster(2) as client:
        client.run(lambda: __import__("sys").modules.__setitem__("support.user_functions", None))
        for name, systematic in (("plain", None), ("altered", jitter)):
            functions = {"estimators": COPIES, "systematic": systematic}
            assert_copies_agree(
                run_suite(suite, tmp_path / f"{name}.zarr", threads=None, **functions),
                1e-2 if systematic else 1e-4,
            )
            run_suite(
                suite,
                tmp_path / f"{name}2.zarr",
                {"chunks": {"realisation": 5, "cell": 400}},
                threads=2,
                **functions,
            )
            assert digests(tmp_path / f"{name}.zarr") == digests(tmp_path / f"{name}2.zarr")

        locked = threading.Lock()
        with pytest.raises(InputError, match="estimator held cannot be sent"):
            run_suite(
                suite,
                tmp_path / "c.zarr",
                threads=None,
                estimators={"held": lambda t: (locked and t.e, None)},
            )

        def late(table):
            return 1 / int(table.sizes["source"] < 50_000) * table.e, None

        with pytest.raises(InputError, match="estimator late raised ZeroDivisionError") as caught:
            run_suite(suite, tmp_path / "d.zarr", threads=None, estimators={"late": late})
        assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.fixture(scope="module")
def fitted_store(tmp_path_factory):
    changes = {
        "galaxies.density_arcmin2": 0.01,
        "monte_carlo": {"estimators": ["standard", "cbb_linear"], "mocks": 8, "realisations": 8},
    }
    config = load_config(load_config("quickstart", FITTED), changes)
    store = tmp_path_factory.mktemp("own") / "own.zarr"

    def cbb(table):  # These galaxies are nearly round.
        shear = (table.e - table.e.conj() * table.p**2 / np.exp(-8 * np.radians(10) ** 2)) / (1 + 2 * 0.03**2)
        return shear, table.e - shear

    run(config, store, estimators={"My_cbb": cbb, "my_mean": shapes}, progress=False)
    return store


def test_fits_of_the_copies_are_those_of_the_originals(fitted_store):
    results = fit(fitted_store)
    ours, theirs = (
        results.sel(estimator=["cbb_linear", "standard"]),
        results.sel(estimator=["My_cbb", "my_mean"]),
    )
    for name in ("value", "error", "shift", "shift_error"):
        assert np.nanmax(np.abs(ours[name].values - theirs[name].values) / ours["error"].values) < 1e-3
    assert np.isfinite(Likelihood(fitted_store, estimator="My_cbb")(S8=0.75))
    colours = {
        line.get_label(): line.get_color() for line in plots.overview(open_suite(fitted_store)).axes[0].lines
    }
    assert len({colours[name] for name in results["estimator"].values}) == 4


def test_every_command_opens_the_store_without_the_functions(fitted_store, command, tmp_path):
    store = shutil.copytree(fitted_store, tmp_path / "own.zarr")
    for arguments in (["status"], ["fit"], ["report"], ["export", "-o", "a.csv", "--estimator", "My_cbb"]):
        status, printed = command(arguments[0], store, *arguments[1:])
        assert status == 0, printed
    assert "with the estimator My_cbb and the estimator my_mean" in (tmp_path / "own.html").read_text()
    for name, is_cleaned in (("My_cbb", True), ("my_mean", False)):
        assert command("export", store, "-o", "a.sacc", "--estimator", name, "--shear-only")[0] == 0
        assert any("which takes the IA out" in x for x in fit("a.sacc").attrs["warnings"]) == is_cleaned


def test_forecast_says_that_it_cannot_predict_one(suite, tmp_path):
    tree = run_suite(
        suite, tmp_path / "a.zarr", {"monte_carlo.realisations": 0}, estimators={"clipped": clipped}
    )
    config = Config.model_validate(tree.attrs["config"])
    with pytest.raises(InputError, match="forecast cannot predict the estimator clipped"):
        forecast(config)
    with pytest.raises(InputError, match="run with the estimator clipped"):
        run(config, tmp_path / "b.zarr")
    assert load_config(config, {"user_functions": None}).estimators == config.monte_carlo.estimators
    with pytest.raises(InputError, match="forecast cannot predict it"):
        load_config("ska1", {"monte_carlo.estimators": ["clipped"]})


def test_an_estimator_that_cleans_but_returns_no_ia_is_warned_of(suite, tmp_path):
    with pytest.warns(RadiowlWarning, match="return shear, table.e - shear"):
        run_suite(
            suite,
            tmp_path / "a.zarr",
            {"monte_carlo.realisations": 0},
            estimators={"half": lambda t: (cbb_copy(t)[0], None)},
        )
