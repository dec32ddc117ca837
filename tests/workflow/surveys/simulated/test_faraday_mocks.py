"""Simulations with Faraday rotation: their screens, the measurement of those, their stores and forecasts."""

import numpy as np
import pytest
import xarray as xr

from radiowl import InputError, RadiowlWarning
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.faraday.moved_power import MovedPower
from radiowl.workflow import (
    estimate,
    forecast,
    load_config,
    open_suite,
    plots,
    run,
    simulate,
    sources,
    spectra,
)
from radiowl.workflow.outputs.source_files import write_sources
from radiowl.workflow.stages.twins import self_pair_spectra
from radiowl.workflow.surveys.preflight import check_survey
from radiowl.workflow.surveys.preparation import prepare
from support.suites import digests, run_suite, write_suite
from support.turned_discs import LAMBDA2

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")]

SCREEN = {"faraday": {"mean": 10, "rms": 4, "lmin": 3, "slope": 4}}
CURED = SCREEN | {"derotation.measure": True}
SKIES = {
    "healpix": {"sky": {"nside": 16, "area_deg2": 5000}},
    "flat": {
        "sky": {"geometry": "flat", "shape": [24, 24], "cell_arcmin": 55, "centre_deg": [30, -20]},
        "galaxies.density_arcmin2": 0.03,
        "spectra.band_width": 48,
        "sky.nside": None,
        "sky.area_deg2": None,
    },
}
DISCS = {"galaxies": {"shapes": "discs", "alignment": "turn"}, "radio.peak_fraction": 0.1}
LINEAR = {"monte_carlo": {"estimators": ["standard", "cbb_linear"], "mocks": 3, "realisations": 3}}


def small(folder, *changes):
    merged = LINEAR | {"spectra.band_width": 16, "galaxies.counts": "fixed"}
    for change in changes:
        merged = merged | change
    return load_config(write_suite(folder, merged))


def as_complex(maps):
    return (maps["gamma1"] + 1j * maps["gamma2"]).values


@pytest.mark.parametrize("sky", SKIES)
def test_each_mock_has_a_screen_and_each_source_an_rm_that_turn_only_the_angles(tmp_path, sky):
    config = small(tmp_path, SKIES[sky], SCREEN)
    screens = simulate(config)["true_turn_deg"].values / np.degrees(LAMBDA2)
    assert np.std(screens[0] - screens[1]) > 2
    behind, clear = (sources(x).load() for x in (config, small(tmp_path, SKIES[sky])))
    assert behind["e"].values == pytest.approx(clear["e"].values, abs=1e-6)
    turned = clear["p"] * np.exp(-2j * LAMBDA2 * behind["true_rm"])
    assert np.abs(behind["p"] - turned).max() < 1e-4
    assert behind["true_rm"].mean() == pytest.approx(screens[0].mean(), abs=0.2)
    assert behind["true_rm"].var() == pytest.approx(screens[0].var() + 6.5**2, rel=0.03)


@pytest.mark.parametrize("sky", SKIES)
def test_the_sources_measure_their_screen_whatever_the_chunks(tmp_path, sky):
    config = small(tmp_path, SKIES[sky], CURED)
    whole = simulate(config)[["turn_deg", "true_turn_deg", "p"]].load()
    assert (whole["turn_deg"] - whole["true_turn_deg"]).std() < 0.4 * whole["true_turn_deg"].std(
        "cell"
    ).mean()
    xr.testing.assert_equal(
        simulate(config, chunks={"realisation": 2, "cell": 77})[list(whole)].load(), whole
    )
    table = sources(config, realisation=1, estimator="cbb_linear").load()
    in_bin = table.isel(source=(table["bin"] == 2).values)
    derotated = in_bin["p"] * np.exp(2j * np.radians(in_bin["turn_deg"]))
    assert derotated.mean().item() == pytest.approx(
        whole["p"].sel(realisation=1, bin=2).mean().item(), abs=1e-5
    )
    maps = estimate(simulate(config), "cbb_linear").sel(realisation=1, bin=2)
    assert in_bin["shear"].mean().item() == pytest.approx(as_complex(maps).mean(), abs=1e-5)


def test_every_estimator_gives_the_same_maps_behind_a_uniform_screen_once_that_is_measured(tmp_path):
    names = {"monte_carlo": {"estimators": list(ESTIMATORS), "mocks": 1}}
    clear, behind, cured = (
        as_complex(
            estimate(simulate(small(tmp_path, names, x)), list(ESTIMATORS)).transpose("estimator", ...)
        )
        for x in (
            {"faraday.rms": 0},
            {"faraday": {"rms": 0, "mean": 4}},
            {"faraday": {"rms": 0, "mean": 25}, "derotation.measure": True},
        )
    )
    for name, one, two, three in zip(ESTIMATORS, clear, behind, cured, strict=True):
        assert np.median(abs(three - one)) < 0.05 * np.median(abs(one)), name
        assert name == "standard" or np.median(abs(two - one)) > 0.15 * np.median(abs(one)), name


def test_a_users_estimator_gets_derotated_sources_and_a_systematic_comes_before_the_measurement(tmp_path):
    def turned(table):
        return table.assign(p=table.p * np.exp(-2j * np.radians(20)))

    def shapes_less_proxies(table):
        return table.e - 0.2 * table.p * np.exp(2j * np.radians(table.turn_deg)), 0.2 * table.p

    config, trees = small(tmp_path, CURED), []
    for number, systematic in enumerate((None, turned)):
        options = {"systematic": systematic, "estimators": {"mine": shapes_less_proxies}, "progress": False}
        trees.append(run(config, tmp_path / f"{number}.zarr", **options))
    before, after = (x["derotation/turn_deg"].values for x in trees)
    assert after - before == pytest.approx(20, abs=0.01)
    assert as_complex(trees[1]["maps/mine"]) == pytest.approx(as_complex(trees[0]["maps/mine"]), abs=1e-4)
    assert as_complex(trees[1]["maps/cbb_linear"]) == pytest.approx(
        as_complex(trees[0]["maps/cbb_linear"]), abs=1e-4
    )


def test_an_edit_of_the_turn_is_refused(tmp_path):
    sky = simulate(small(tmp_path, CURED))
    assert estimate(sky.isel(realisation=[0, 2], bin=0, cell=slice(5)), "cbb")["gamma1"].shape == (2, 5)
    for one in (sky, sky.compute()):
        with pytest.raises(InputError, match="You have changed turn_deg"):
            estimate(one.assign(turn_deg=0 * one["turn_deg"]), "cbb")


def test_a_store_keeps_the_turns_of_its_maps_and_mends_and_extends_them(tmp_path):
    suite = write_suite(tmp_path, LINEAR | CURED | {"monte_carlo.twins": True, "monte_carlo.keep_maps": 2})
    tree = run_suite(suite, tmp_path / "whole.zarr", threads=2)
    sky = simulate(load_config(suite), realisations=2)
    for name in ("turn_deg", "true_turn_deg"):
        np.testing.assert_array_equal(tree["derotation"][name], sky[name])
    run_suite(suite, store := tmp_path / "grown.zarr", {"monte_carlo": {"mocks": 2, "keep_maps": 1}})
    (store / "derotation/error_deg/c.0.0").unlink()
    with pytest.raises(InputError, match=r"derotation/error_deg/c\.0\.0 is missing"):
        open_suite(store)
    run_suite(suite, store)
    assert digests(store) == digests(tmp_path / "whole.zarr")
    for change, words in (
        ({"faraday": None}, r"with \[faraday\]"),
        ({"derotation.measure": False}, "measure"),
    ):
        with pytest.raises(InputError, match=words):
            run_suite(suite, store, change)
    titles = [axes.get_title() for axes in plots.derotation(tree, realisation=1).axes[:4]]
    assert titles == ["true turn", "measured turn", "true minus measured", "error of the measured turn"]


def test_twins_share_their_mocks_screen(tmp_path):
    """A twin behind the opposite screen would have the B modes of the opposite turn, which would cancel."""
    changes = {"faraday": {"mean": 6, "rms": 2, "lmin": 2}, "monte_carlo.twins": True}
    tree = run_suite(write_suite(tmp_path, LINEAR | changes, amplitude=1e-3), tmp_path / "a.zarr")
    found = tree["spectra"].to_dataset().sel(estimator="cbb_linear", pair="G1-G1").mean("band")
    assert found["cl"].sel(mode="BB") > 0.2 * found["theory"].sel(mode="EE")
    assert found["twinned_cl"].values == pytest.approx(found["cl"].values, rel=0.1)


def test_the_command_and_the_report_say_what_is_left(tmp_path, command):
    status, output = command("run", write_suite(tmp_path, LINEAR | CURED), "-o", "a.zarr")
    left = open_suite("a.zarr")["derotation/left_deg"].values[0]
    assert status == 0
    assert f"rms that is likely left {left:.1f}°" in " ".join(output.split())
    assert command("report", "a.zarr")[0] == 0
    assert "The measured turn" in (tmp_path / "a.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("sky", SKIES)
@pytest.mark.parametrize("galaxies", [{}, DISCS], ids=["paper", "discs"])
def test_a_mock_that_is_read_back_gives_the_simulations_turn_and_maps(tmp_path, sky, galaxies):
    name = "adaptive" if galaxies else "cbb_linear"
    settings = {"monte_carlo": {"estimators": [name], "mocks": 1, "realisations": 0}}
    config = small(tmp_path, SKIES[sky], CURED, galaxies, settings)
    simulated = run(config, tmp_path / "mock.zarr", progress=False)
    write_sources(config, tmp_path / "mock.parquet", 0, None, "north-east", [])
    read = run_suite(tmp_path / "mock.toml", tmp_path / "read.zarr")
    for variable, values in read["derotation"].items():
        assert values.values == pytest.approx(simulated["derotation"][variable].values, abs=0.01), variable
    one, other = (as_complex(tree[f"maps/{name}"]) for tree in (simulated, read))
    # A catalogue learns adaptive's weights from its own sources.
    assert np.std(one - other) < (0.25 if galaxies else 1e-3) * np.std(one)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"faraday.lmin": 100}, "leaves the screen no power"),
        ({"derotation.rm": 3}, "a catalogue's known screen"),
        ({"derotation": {"measure": True, "window_deg": 0.1}}, "too narrow"),
        (
            {"faraday": {"mean": 34, "rms": 0}, "monte_carlo.estimators": ["robust"]},
            "derotation.measure = true",
        ),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        simulate(load_config(write_suite(tmp_path), changes))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"faraday": {"rms": 8, "slope": 0}}, "changes too fast"),
        (
            {"galaxies": {"density_arcmin2": 2e-5, "angle_error_deg": 30}, "derotation.window_deg": 2.5},
            "too few",
        ),
    ],
)
def test_a_simulation_warns_of_much_turn_left(tmp_path, changes, words):
    with pytest.warns(RadiowlWarning, match=words):
        simulate(load_config(write_suite(tmp_path, CURED), changes))


FORECAST = {
    "sky": {"nside": 128, "area_deg2": 2000},
    "galaxies.density_arcmin2": 0.2,
    "spectra": {"lmax": 256, "band_width": 64},
    "theory.bin_edges": [0, 8],
    "fit": {"ia_parameters": [], "parameters": ["S8"]},
    "monte_carlo": {"estimators": ["standard", "robust"], "mocks": 8, "realisations": 8, "twins": True},
    "faraday": {"mean": 1.5, "rms": 3, "lmin": 10},
}


@pytest.mark.parametrize(("measure", "slope"), [(False, 2.7), (True, 1.0)])
def test_a_forecast_gives_a_runs_noise_turn_and_b_modes(tmp_path, measure, slope):
    config = load_config("quickstart", FORECAST | {"derotation.measure": measure, "faraday.slope": slope})
    expected, tree = (
        forecast(config).sel(estimator="robust"),
        run(config, tmp_path / "a.zarr", progress=False),
    )
    found = tree["spectra"].to_dataset().sel(estimator="robust", pair="G1-G1").load()
    noise = (found["noise"].sel(mode="EE") / expected["noise"].sel(pair="G1-G1")).mean().item()
    left = tree["derotation/true_turn_deg"].values - (tree["derotation/turn_deg"].values if measure else 0)
    added = (found["twinned_cl"] - found["truth"]) / found["truth"].sel(mode="EE", drop=True)
    assert noise == pytest.approx(1, abs=0.03)
    assert left.std() == pytest.approx(expected["turn_left_deg"].item(), rel=0.12)
    assert added.sel(mode="BB").mean().item() == pytest.approx(expected["turn_bb"].mean().item(), rel=0.2)


def test_a_sweep_may_start_from_no_screen():
    results = forecast(load_config("quickstart", FORECAST | {"faraday.mean": 0}), {"faraday.rms": [0, 3]})
    assert results["turn_left_deg"].values == pytest.approx([0, 3 * np.degrees(LAMBDA2)])
    assert (results["turn_bb"].min("band").values > 0).tolist() == [[False, False], [False, True]]


@pytest.mark.slow
def test_the_forecast_of_ska1_faraday_gives_its_noise_and_its_b_modes(tmp_path):
    config = load_config("ska1-faraday", {"monte_carlo": {"mocks": 4, "realisations": 4}})
    expected, tree = (
        forecast(config).sel(estimator="adaptive"),
        run(config, tmp_path / "a.zarr", progress=False),
    )
    found = tree["spectra"].to_dataset().sel(estimator="adaptive").load()
    pairs = [f"{kind}{k}-{kind}{k}" for kind in "GI" for k in range(1, 6)]
    noise = (expected["noise"] / found["noise"].sel(mode="EE")).sel(pair=pairs).mean("band").values
    shear = found.sel(pair=pairs[:5])
    added = (shear["twinned_cl"] - shear["truth"]).sum("pair") / shear["truth"].sel(mode="EE", drop=True).sum(
        "pair"
    )
    left = np.std(tree["derotation/true_turn_deg"].values - tree["derotation/turn_deg"].values)
    print(f"forecast's noise over the run's: {noise.round(4)}; left {left:.2f}°")
    print("BB to ℓ = 970:", added.sel(mode="BB").values[:15].mean(), expected["turn_bb"].values[:15].mean())
    assert noise == pytest.approx(1, abs=0.03)
    assert left == pytest.approx(expected["turn_left_deg"].item(), rel=0.05)
    assert np.mean(added.sel(mode="BB").values[:15] - expected["turn_bb"].values[:15]) == pytest.approx(
        0, abs=0.004
    )


def power_moved_by_measuring(folder, amplitude, measure):
    """What measuring a screen of 0 changes in EE and BB, over the true EE, and what is predicted."""
    ell = np.arange(2, 2400)
    cl = amplitude * (ell / 300) ** -1.2 / (1 + (30 / ell) ** 2)
    np.savetxt(folder / "cl.txt", np.c_[ell, cl, 0 * ell], header="ell G1-G1 I1-I1")
    suite = {
        "sky": {"geometry": "flat", "shape": [128, 128], "cell_arcmin": 4.7},
        "galaxies": {"density_arcmin2": 0.9, "shapes": "discs", "alignment": "turn", "angle_error_deg": 18},
        "radio.peak_fraction": 0.044,
        "theory.spectra_file": str(folder / "cl.txt"),
        "spectra.edges": [100, 300, 600, 1000, 1500],
        "monte_carlo": {"estimators": ["adaptive"], "mocks": 150, "realisations": 2, "twins": True},
    }
    plain = load_config(suite)
    measuring = load_config(plain, {"derotation": {"measure": True, "window_deg": 0.08}})
    before, after = (measure(x, folder / f"{k}.zarr") for k, x in enumerate((plain, measuring)))
    observation = prepare(measuring)
    check_survey(survey := observation.survey, observation.notes)
    theory, coupling = observation.theory.compute(survey.lmax), survey.couplings.between("angle", 0, 0)
    moved, true = (
        MovedPower(observation.galaxies.turn_left, coupling, theory, survey.fields),
        coupling.windows()[0] @ theory[:, 0, 0],
    )
    found, predicted = (
        (after - before) / true,
        moved.added(observation.galaxies.turned("adaptive"))[..., 0, 0] / true,
    )
    print(f"found:\n{found.round(4)}\npredicted:\n{predicted.round(4)}")
    return found[:, :3].mean(), predicted[:, :3].mean()


@pytest.mark.slow
def test_the_measurements_own_noise_takes_power_from_large_scales_as_predicted(tmp_path):
    """Plain mocks need a strong signal to show it. Taking out their self pairs takes out the white noise."""

    def between_cells(config, _):
        maps = estimate(simulate(config), ["adaptive"]).persist()
        return (spectra(maps)["cl"].values - self_pair_spectra(maps).values)[:, 0, ::3, 0].mean(axis=0)

    found, predicted = power_moved_by_measuring(tmp_path, 4.5e-8, between_cells)
    assert predicted < -0.005
    assert found == pytest.approx(predicted, rel=0.25)


@pytest.mark.slow
def test_twins_show_all_of_that_power_though_a_third_of_it_is_signal_times_noise(tmp_path):
    def of_twins(config, store):
        return run(config, store, progress=False)["spectra/twinned_cl"].values[0, ::3, 0]

    found, predicted = power_moved_by_measuring(tmp_path, 4.5e-9, of_twins)
    assert found == pytest.approx(predicted, rel=0.15)
