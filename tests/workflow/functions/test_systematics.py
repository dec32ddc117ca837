"""A user's systematic reaches every estimator, and its bias is not taken for noise."""

import numpy as np
import pandas as pd
import pytest

from radiowl import RadiowlWarning
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.workflow import estimate, fit, load_config, run, simulate, sources
from support import mock_catalogue
from support.suites import FITTED, run_suite, write_suite
from support.user_functions import offset, shapes, unchanged

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")]
FLAT = {"sky": {"geometry": "flat", "shape": [48, 48], "cell_arcmin": 10.0}, "theory.bin_edges": [0, 8]}
ERRORS = {"polarised_fraction": 0.7, "shape_error": 0.03, "observed_angle_error_deg": 5.0}
DISCS = {"galaxies": ERRORS | {"shapes": "discs", "alignment": "turn"}, "radio.peak_fraction": 0.1}


def shear_of(sky, names):
    maps = estimate(sky, names).compute()
    return maps["gamma1"] + 1j * maps["gamma2"]


@pytest.mark.parametrize("galaxies", [{"galaxies": ERRORS}, DISCS], ids=["paper", "discs"])
def test_a_systematic_that_changes_nothing_gives_the_kernels_maps(galaxies):
    names = list(ESTIMATORS)
    config = load_config(FLAT | galaxies, {"galaxies.density_arcmin2": 0.5, "monte_carlo.estimators": names})
    fused, listed = (
        estimate(simulate(config, realisations=[2], systematic=x), names) for x in (None, unchanged)
    )
    difference = abs(fused - listed).max(["realisation", "bin", "cell"]).to_dataframe()
    assert difference.max(axis=1).max() < 2e-5, difference


def test_each_estimator_sees_a_turn_of_the_angles_unless_it_has_no_use_for_them():
    names = ["standard", "cbb", "robust"]
    config = load_config(FLAT, {"galaxies.density_arcmin2": 0.5, "monte_carlo.estimators": names})
    plain, turned = (shear_of(simulate(config, realisations=1, systematic=x), names) for x in (None, offset))
    change = abs(plain - turned).max(["realisation", "bin", "cell"]).to_series()
    assert change["standard"] < 1e-6 < 1e-3 < change[["cbb", "robust"]].min()
    table, altered = sources(config).compute(), sources(config, systematic=offset).compute()
    np.testing.assert_allclose(altered["p"], offset(table)["p"], atol=1e-6)


def test_a_function_may_work_in_place_and_may_change_the_errors():
    def in_place(table):
        table["e"] *= 2
        table["shape_error"] = 2 * table["shape_error"]
        return table

    config = load_config(FLAT | DISCS, {"galaxies.density_arcmin2": 0.05})
    names = ["e", "shape_error"]
    before, after = (sources(config, systematic=x)[names].to_array() for x in (None, in_place))
    np.testing.assert_allclose(after, 2 * before, rtol=1e-5)


#: An E mode along RA, of this amplitude and about this multipole.
AMPLITUDE, ELL = 0.06, 360


def stripes(table):
    return table.assign(e=table.e + AMPLITUDE * np.cos(ELL * np.radians((table.ra + 180) % 360 - 180)))


def power_of_bias(tree, name):
    """The variance that the excess of EE over the truth holds, its error, and the same of BB."""
    found = tree["spectra"].to_dataset().sel(estimator=name, pair="G1-G1")
    modes = (found["ell_below"] ** 2 - found["ell_from"] ** 2) / (4 * np.pi)
    mocks = tree["realisations/mocks"].to_dataset().sel(estimator=name, pair="G1-G1")
    each = ((mocks["cl"] - mocks["truth"] - found["noise"]) * modes).sum("band").sel(mode=["EE", "BB"])
    return each.mean("realisation").values, each.std("realisation").values / mocks.sizes["realisation"] ** 0.5


@pytest.mark.parametrize("changes", [{}, {"monte_carlo.twins": True, "monte_carlo.self_pairs": True}])
def test_an_additive_pattern_gives_its_own_power_as_the_bias(tmp_path, changes):
    """A wave of amplitude A has the variance A²/2, times the square of a cell's sinc."""
    settings = {"galaxies": {"density_arcmin2": 0.2, "sigma_e": 0.05}, "spectra.edges": [45, 200, 520, 700]}
    settings["monte_carlo"] = {"estimators": ["standard"], "mocks": 12, "realisations": 12}
    settings["theory.ia_amplitude"] = 0.0
    tree = run(load_config(FLAT | settings, changes), tmp_path / "a.zarr", systematic=stripes, progress=False)
    expected = AMPLITUDE**2 / 2 * np.sinc(ELL * np.radians(10 / 60) / (2 * np.pi)) ** 2
    found = tree["spectra"].to_dataset().sel(estimator="standard", pair="G1-G1")
    (ee, bb), error = power_of_bias(tree, "standard")
    print(ee / expected, bb / expected, error / expected)
    assert ee + bb == pytest.approx(expected, rel=0.03)
    assert abs(bb) < 0.05 * expected
    assert found["bias"] > 5 * found["bias_error"]
    assert "twinned_cl" not in found
    assert any("does without twins" in text for text in tree.attrs["warnings"]) == bool(changes)


def test_the_noise_is_that_of_the_altered_sources_and_holds_none_of_a_pattern():
    """Each cell has 4 galaxies, and the pattern is as large as their shapes. Plain turns would count it."""
    settings = {"galaxies": {"density_arcmin2": 0.04, "counts": "fixed", "sigma_e": 0.1}}
    config = load_config(FLAT | settings, {"monte_carlo.estimators": ["standard"]})
    noise = simulate(config, signal=False, realisations=20, systematic=lambda t: t.assign(e=2 * t.e + 0.3))
    maps = shear_of(noise, "standard")
    error = 2 / maps.size**0.5  # Of a variance. The turns add about as much scatter as the shapes do.
    assert float((abs(maps) ** 2).mean()) == pytest.approx(2 * 0.2**2 / 4, rel=3 * error + 0.012)
    assert abs(maps.mean()) < 4 * 0.1 / maps.size**0.5


def test_an_estimator_that_takes_the_pattern_out_again_has_no_bias(tmp_path):
    def cured(table):
        return 2 * table.e - stripes(table).e, None

    settings = {"galaxies": {"density_arcmin2": 0.2, "sigma_e": 0.05}, "spectra.edges": [45, 200, 520, 700]}
    settings["monte_carlo"] = {"estimators": ["standard"], "mocks": 12, "realisations": 12, "twins": True}
    config = load_config(FLAT | settings, {"theory.ia_amplitude": 0.0})
    tree = run(config, tmp_path / "a.zarr", systematic=stripes, estimators={"cured": cured}, progress=False)
    found, error = power_of_bias(tree, "cured")
    assert np.all(np.abs(found) < 5 * error)
    assert error.max() < 0.01 * AMPLITUDE**2

    with pytest.warns(RadiowlWarning, match="hide the bias from the estimator cured"):  # It now adds one.
        tree = run(config, tmp_path / "b.zarr", estimators={"cured": cured}, progress=False)
    assert power_of_bias(tree, "cured")[0].sum() > 0.4 * AMPLITUDE**2


def test_iteration_is_turned_off_with_a_note(tmp_path):
    tree = run_suite(
        write_suite(tmp_path),
        tmp_path / "a.zarr",
        {"monte_carlo": {"mocks": 2, "realisations": 2}},
        systematic=offset,
    )
    assert not tree["iterations/iterated"].any()
    assert any("without the iteration of fao_linear" in text for text in tree.attrs["warnings"])


@pytest.mark.slow
def test_a_multiplicative_bias_shifts_s8_as_the_same_factor_on_the_spectra_does(tmp_path):
    changes = {
        "galaxies.density_arcmin2": 0.02,
        "monte_carlo.estimators": ["standard"],
        "theory.ia_amplitude": 0,
    }
    config = load_config(load_config("quickstart", FITTED), changes | {"fit.parameters": ["S8"]})
    plain, scaled = (
        run(config, tmp_path / f"{m}.zarr", systematic=lambda t, m=m: t.assign(e=m * t.e), progress=False)
        for m in (1, 1.05)
    )
    place = {"analysis": "shear", "parameter": "S8", "estimator": "standard"}
    found = fit(scaled)["shift"].sel(place) - fit(plain)["shift"].sel(place)
    plain["spectra"]["cl"] = plain["spectra/cl"] * 1.05**2
    expected = fit(plain)["value"].sel(place) - fit(tmp_path / "1.zarr")["value"].sel(place)
    assert float(expected) > 0.02
    assert float(found) == pytest.approx(float(expected), rel=0.03)


@pytest.mark.parametrize("names", [["standard", "cbb"], ["robust", "adaptive"]])
def test_on_a_catalogue_it_acts_after_the_calibration_as_an_altered_file_would(tmp_path, names):
    rows = pd.DataFrame(mock_catalogue.small(20_000)).assign(m=0.25)
    rows.to_parquet(tmp_path / "a.parquet")
    wave = 0.05 * np.cos(2 * np.pi * rows["dec"])
    rows.assign(e1=rows["e1"] / 1.25 + wave, e2=rows["e2"] / 1.25, m=0.0).to_parquet(tmp_path / "b.parquet")

    def result(file, **functions):
        settings = {
            "catalogue": {
                "path": tmp_path / f"{file}.parquet",
                "frame": "north-east",
                "columns.shear_bias": "m",
            },
            "sky": {"nside": 1024},
            "spectra.edges": [300, 1100, 2000],
            "monte_carlo": {"estimators": names, "realisations": 4, "self_pairs": True},
        }
        return run(
            load_config(settings),
            tmp_path / f"{file}.zarr",
            progress=False,
            estimators={"mean": shapes},
            **functions,
        )

    altered = result("a", systematic=lambda t: t.assign(e=t.e + 0.05 * np.cos(2 * np.pi * t.dec)))
    from_file = result("b")
    for name in [*names, "mean"]:
        np.testing.assert_allclose(
            altered[f"maps/{name}/gamma1"], from_file[f"maps/{name}/gamma1"], atol=1e-4
        )
    np.testing.assert_allclose(
        *(x["spectra/noise"].sel(estimator="mean", mode="EE", pair="G1-G1") for x in (altered, from_file)),
        rtol=1e-4,
    )
