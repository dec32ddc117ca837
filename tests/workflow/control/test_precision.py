"""`monte_carlo.precision`: a run stops once its biases are known, and no sooner."""

import re

import numpy as np
import pytest
import xarray as xr

from radiowl import RadiowlWarning
from radiowl.workflow import fit, load_config, open_suite
from radiowl.workflow.control.precision import counts_to_try
from radiowl.workflow.control.tracks import Track
from radiowl.workflow.execution import threads
from radiowl.workflow.surveys.preparation import prepare
from support.suites import FITTED, digests, run_suite, write_suite

pytestmark = pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
PLAIN = {"estimators": ["hybrid_linear"], "iterate": [], "mocks": 200, "realisations": 200}


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    """With a weak signal and no twins, a bias is known to about √(1/mocks + 1/realisations)."""
    return write_suite(tmp_path_factory.mktemp("noisy"), {"monte_carlo": PLAIN}, amplitude=2e-8)


@pytest.fixture(scope="module")
def stopped(noisy):
    run_suite(noisy, noisy.with_suffix(".zarr"), {"monte_carlo.precision": 0.28})
    return noisy.with_suffix(".zarr")


def counts_of(tree):
    settings = tree.attrs["config"]["monte_carlo"]
    assert settings["mocks"] == tree["realisations/mocks"].sizes["realisation"]
    return settings["mocks"], settings["realisations"]


@pytest.mark.parametrize(
    ("changes", "mocks"),
    [
        ({"monte_carlo.precision": None}, [200]),
        ({}, [20, 30, 45, 68, 102, 153, 200]),
        ({"monte_carlo": {"mocks": 25, "realisations": 50}}, [20, 25, 25, 25]),
        ({"monte_carlo.mocks": 5, "monte_carlo.realisations": 5}, [5]),
        ({"monte_carlo.realisations": 0}, [200]),
        ({"monte_carlo.keep_maps": 50}, [68, 102, 153, 200]),
        ({"monte_carlo.mocks": 5}, [5]),
        # Three pairs in 16 bands need 31 mocks for their covariance.
        ({"monte_carlo.estimators": ["standard"], "spectra.band_width": 2}, [31, 47, 71, 107, 161, 200]),
        ({"fields": {"kind": "lognormal", "shift": 1}, "monte_carlo.mocks": 400}, [200, 300, 400]),
    ],
)
def test_the_counts_at_which_it_decides_follow_from_the_suite(noisy, changes, mocks):
    survey = prepare(load_config(noisy, {"monte_carlo.precision": 0.1} | changes)).survey
    assert [counts.mocks for counts in counts_to_try(survey)] == mocks


def test_it_stops_at_the_first_count_that_is_enough_with_a_plain_runs_results(noisy, stopped, tmp_path):
    tree = open_suite(stopped)
    count, spectra = counts_of(tree)[0], tree["spectra"].to_dataset()
    assert (20 < count < 200, tree.attrs["warnings"]) == (True, [])
    assert spectra["precision"].max() < 0.28
    assert spectra["precision"].mean() == pytest.approx((2 / count) ** 0.5, rel=0.15)

    plain = run_suite(noisy, tmp_path / "a.zarr", {"monte_carlo": {"mocks": count, "realisations": count}})
    xr.testing.assert_identical(spectra.drop_vars("precision"), plain["spectra"].to_dataset())
    before = round(count / 1.5)
    limits = {"monte_carlo": {"mocks": before, "realisations": before, "precision": 0.28}}
    with pytest.warns(RadiowlWarning, match="reached its limits") as caught:
        run_suite(noisy, tmp_path / "b.zarr", limits)
    more, total = map(
        int, re.search(r"about (\d+) more mocks.*mocks to (\d+)", str(caught[-1].message)).groups()
    )
    assert before + more == total < 1.5 * count


def test_more_precision_extends_the_store_and_less_discards_nothing(noisy, stopped, tmp_path, computed):
    store = tmp_path / "a.zarr"
    assert counts_of(run_suite(noisy, store, {"monte_carlo.precision": 0.9})) == (20, 20)
    count = counts_of(run_suite(noisy, store, {"monte_carlo.precision": 0.28}))[0]
    assert digests(store) == digests(stopped)
    assert counts_of(run_suite(noisy, store, {"monte_carlo.precision": 0.9})) == (count, count)
    assert computed == {name: list(range(count)) for name in ("mocks", "noise")}


def test_a_plain_store_that_is_precise_enough_stays_as_it_is(noisy, tmp_path, computed):
    run_suite(noisy, tmp_path / "a.zarr", {"monte_carlo": {"mocks": 23, "realisations": 50}})
    assert counts_of(run_suite(noisy, tmp_path / "a.zarr", {"monte_carlo.precision": 0.9})) == (23, 50)
    assert (len(computed["mocks"]), len(computed["noise"])) == (23, 50)


def test_with_few_mocks_and_much_noise_it_asks_for_mocks_alone(noisy, tmp_path):
    limits = {"mocks": 20, "realisations": 68, "precision": 0.25}
    tree = run_suite(noisy, tmp_path / "a.zarr", {"monte_carlo": limits})
    (warning,) = tree.attrs["warnings"]
    assert 5 < int(re.search(r"about (\d+) more mocks\. Raise", warning)[1]) < 100
    assert counts_of(tree) == (20, 68)


@pytest.mark.extended
def test_more_mocks_make_up_for_a_low_limit_on_the_noise(noisy, tmp_path):
    """Equal counts would have to be about 45."""
    tree = run_suite(noisy, tmp_path / "a.zarr", {"monte_carlo": {"realisations": 35, "precision": 0.26}})
    assert (counts_of(tree)[0] > 45, counts_of(tree)[1], tree.attrs["warnings"]) == (True, 35, [])


@pytest.mark.extended
def test_too_few_realisations_to_judge_do_not_cut_the_mocks_short(noisy, tmp_path):
    limits = {"mocks": 32, "realisations": 4, "precision": 0.9}
    tree = run_suite(noisy, tmp_path / "a.zarr", {"monte_carlo": limits})
    assert counts_of(tree) == (32, 4)
    assert "at least 16 more realisations" in tree.attrs["warnings"][0]


@pytest.mark.extended
def test_an_iteration_that_diverges_gets_all_the_realisations_that_its_warning_asks_for(
    tmp_path, monkeypatch
):
    simulating = Track.simulating
    monkeypatch.setattr(Track, "simulating", lambda self, cl: simulating(self, cl * 4 ** len(self.history)))
    suite = write_suite(tmp_path, {"monte_carlo": {"estimators": ["fao_linear"], "precision": 1e3}})
    tree = run_suite(suite, tmp_path / "a.zarr", {"monte_carlo": {"mocks": 20, "realisations": 31}})
    assert (counts_of(tree), "Use more realisations" in tree.attrs["warnings"][0]) == ((20, 31), True)


@pytest.mark.extended
@pytest.mark.parametrize("last", [19, 20, 27])
def test_neither_an_interruption_nor_the_threads_change_where_it_stops(noisy, stopped, tmp_path, last):
    realise, changes = threads.realise, {"monte_carlo.precision": 0.28}

    def failing(survey, ensemble, numbers, *rest):
        if ensemble.name == "noise" and last in numbers:
            raise KeyError(last)
        return realise(survey, ensemble, numbers, *rest)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyError):  # noqa: PT012
        patch.setattr(threads, "realise", failing)
        run_suite(noisy, tmp_path / "a.zarr", changes)
    run_suite(noisy, tmp_path / "a.zarr", changes, threads=3)
    assert digests(tmp_path / "a.zarr") == digests(stopped)


def test_a_handful_of_mocks_is_not_trusted_and_twins_need_no_further_noise(command, noisy, tmp_path):
    flags = ["--set", "monte_carlo.precision=10", "--set", "monte_carlo.twins=true"]
    status, output = command(
        "run", noisy, "-o", "a.zarr", *flags, "--set=monte_carlo.mocks=3", "--set=monte_carlo.realisations=4"
    )
    (warning,) = (tree := open_suite(tmp_path / "a.zarr")).attrs["warnings"]
    assert (status, "too few to tell" in warning, "at least 17 more mocks. Raise" in warning) == (
        0,
        True,
        True,
    )
    assert counts_of(tree) == (3, 4)
    status, output = command("run", noisy, "-o", "a.zarr", *flags)
    assert (status, "precision of the biases" in output) == (0, True), output
    assert (counts_of(tree := open_suite(tmp_path / "a.zarr")), tree.attrs["warnings"]) == ((20, 20), [])


@pytest.mark.extended
def test_iterations_wait_for_the_last_counts_and_a_fit_knows_them(tmp_path, computed):
    settings = {"estimators": ["fao_linear"], "mocks": 200, "realisations": 200, "precision": 0.22}
    changes = FITTED | {"sky.nside": 32, "galaxies.density_arcmin2": 0.02, "galaxies.sigma_e": 0.2}
    tree = run_suite("quickstart", tmp_path / "a.zarr", changes | {"monte_carlo": settings})
    count = counts_of(tree)[0]
    assert (20 < count < 200, tree.attrs["status"]) == (True, "complete")
    assert tree["spectra/precision"].max() < 0.22
    assert len(computed["fao_linear_1"]) < 2 * count
    settings |= {"mocks": count, "realisations": count, "precision": None}
    plain = run_suite("quickstart", tmp_path / "b.zarr", changes | {"monte_carlo": settings})
    xr.testing.assert_equal(fit(tree), fit(plain))


def test_a_catalogue_has_no_use_for_it():
    with pytest.warns(RadiowlWarning, match="precision has no effect beside a .catalogue"):
        load_config("catalogue", {"monte_carlo.precision": 0.1})


@pytest.mark.slow
@pytest.mark.parametrize(("twins", "precision"), [(False, 0.25), (True, 0.02)])
def test_over_many_seeds_the_biases_scatter_as_promised(tmp_path, twins, precision):
    """One survey's error is measured here, on the mocks of all seeds, and is not taken from the run."""
    settings = PLAIN | {"twins": twins, "self_pairs": twins, "precision": precision, "keep_maps": 0}
    suite = write_suite(tmp_path, {"monte_carlo": settings, "galaxies.counts": "fixed"}, amplitude=3e-7)
    trees = [run_suite(suite, tmp_path / f"{seed}.zarr", {"seed": seed}) for seed in range(32)]
    assert all(tree.attrs["warnings"] == [] for tree in trees)
    spectra = xr.concat([x["spectra"].to_dataset() for x in trees], "seed", data_vars="all").squeeze()
    spectra = spectra.dropna("pair", subset=["bias"]).load()
    mocks = xr.concat([x["realisations/mocks/cl"] for x in trees], "realisation").sel(mode="EE").squeeze()
    theory = spectra["theory"].sel(mode="EE").mean("seed")
    of_survey = ((theory / mocks.std("realisation")) ** 2).sum("band") ** -0.5
    scatter, promised = spectra["bias"].std("seed", ddof=1) / of_survey, spectra["precision"].mean("seed")
    ratio = float(np.sqrt(((scatter / promised) ** 2).mean()))
    print(f"mocks: {np.unique([counts_of(x)[0] for x in trees], return_counts=True)}")
    print(f"asked for {precision}; worst scatter {scatter.max().item():.3g}; over the promised {ratio:.2f}")
    assert ratio == pytest.approx(1, abs=0.2)
    assert scatter.max() < precision * (1 + 2 / 62**0.5)  # That allows for the noise of a scatter.
