"""Whole suites and forecasts of real discs, with `adaptive`."""

import numpy as np
import pytest

from radiowl import InputError, RadiowlWarning
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.workflow import estimate, fit, forecast, load_config, open_suite, simulate
from radiowl.workflow.surveys.preparation import prepare
from support.statistics import honesty, sigmas
from support.suites import digests, run_suite, write_suite

DISCS = {"shapes": "discs", "alignment": "turn", "angle_error_deg": 18, "shape_error": 0.02}
RADIO = {"galaxies": DISCS, "radio.peak_fraction": 0.044}
FEW = {"estimators": ["standard", "adaptive"], "mocks": 4, "realisations": 4}


@pytest.mark.slow
def test_threads_chunks_and_company_change_no_bit(tmp_path):
    suite = write_suite(tmp_path, RADIO | {"galaxies.polarised_fraction": 0.7, "monte_carlo": FEW})
    tree = run_suite(suite, tmp_path / "a.zarr")
    run_suite(suite, tmp_path / "b.zarr", {"chunks.cell": 333}, threads=2)
    assert digests(tmp_path / "a.zarr") == digests(tmp_path / "b.zarr")

    unlisted = simulate(load_config(suite, {"monte_carlo.estimators": ["standard"]}))
    part = estimate(unlisted.sel(realisation=0, bin=2).isel(cell=slice(5, 90)), "adaptive")
    maps = {name: tree[f"maps/{name}"].to_dataset().sel(realisation=0, bin=2) for name in FEW["estimators"]}
    assert np.array_equal(part["ia2"], maps["adaptive"]["ia2"][5:90])
    np.testing.assert_allclose(
        maps["adaptive"]["gamma1"] + maps["adaptive"]["ia1"], maps["standard"]["gamma1"], atol=1e-6
    )
    with pytest.raises(InputError, match=r"was made with \[radio\]"):
        run_suite(suite, tmp_path / "a.zarr", {"radio": None})


@pytest.mark.slow
def test_workers_change_no_bit_of_any_estimator_with_a_cut(command, tmp_path):
    changes = {"radio.cut": [0, 2], "galaxies.lumpiness": 0.02, "galaxies.density_arcmin2": 0.02}
    suite = write_suite(tmp_path, RADIO | changes | {"monte_carlo": FEW | {"estimators": list(ESTIMATORS)}})
    for store, options in (
        ("a.zarr", ["--threads", 1]),
        ("b.zarr", ["--workers", 2, "--set", "chunks.cell=333"]),
    ):
        status, output = command("run", suite, "-o", store, *options)
        assert status == 0, output
    assert digests(tmp_path / "a.zarr") == digests(tmp_path / "b.zarr")
    assert np.isfinite(open_suite(tmp_path / "a.zarr")["spectra/cl"].sel(pair="G1-G2")).all()
    assert command("report", "a.zarr")[0] == 0
    assert "False shear from 0.1% of Stokes I" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize(
    "real",
    [
        {"radio": {}},
        {"galaxies.shapes": "discs"},
        {"galaxies.alignment": "turn"},
        {"galaxies.lumpiness": 0.04},
    ],
)
def test_real_discs_are_not_iterated_unless_a_suite_asks(real):
    names = {"monte_carlo.estimators": ["adaptive", "optimal"]}
    assert load_config("quickstart", names).monte_carlo.iterate == ["adaptive", "optimal"]
    assert load_config("quickstart", names | real).monte_carlo.iterate == []


def test_iterating_a_model_on_real_discs_warns(tmp_path):
    names = {"estimators": ["robust", "fao_linear"], "iterate": ["robust", "fao_linear"]}
    with pytest.warns(RadiowlWarning, match="Iterating fao_linear on the true galaxies hides"):
        prepare(load_config(write_suite(tmp_path, {"galaxies": DISCS, "monte_carlo": names})))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"radio.peak_fraction": 1.45}, "peak_fraction"),
        ({"radio.cut": [1, 2, 3]}, "radio.cut.*3"),
        ({"radio.cut": 100, "radio.count_slope": 3}, "adaptive needs no cut"),
        ({"galaxies.alignment": "twist"}, "turn"),
    ],
)
def test_bad_settings_are_named(suite, changes, message):
    with pytest.raises(InputError, match=message):
        prepare(load_config(suite, changes))


@pytest.mark.slow
def test_a_forecast_reports_leakage(command):
    changes = [
        "galaxies.shapes=discs",
        "radio.peak_fraction=0.044",
        "theory.bin_edges=[0,1,4]",
        "monte_carlo.estimators=[standard,adaptive]",
    ]
    status, output = command("forecast", "quickstart", *(x for change in changes for x in ("--set", change)))
    assert (status, "False shear from 0.1% of Stokes I" in output) == (0, True), output


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The spectra of")
def test_the_joint_error_is_never_above_standards():
    changes = {
        "galaxies": DISCS,
        "monte_carlo.estimators": FEW["estimators"],
        "theory.bin_edges": [0, 0.7, 1.3, 4],
    }
    vary = {"radio.peak_fraction": [0.003, 0.044], "galaxies.polarised_fraction": [0.1, 1.0]}
    error = forecast(load_config("ska-mid", changes), vary)["error"].sel(analysis="joint", parameter="S8")
    ratio = error.sel(estimator="adaptive") / error.sel(estimator="standard")
    print(ratio.to_series().round(3))
    assert (ratio <= 1).all()
    assert ratio.min() < 0.9


@pytest.mark.slow
def test_a_full_suite_is_unbiased_with_honest_errors_and_the_forecast_noise(tmp_path):
    changes = {
        "sky": {"geometry": "flat", "shape": [64, 64], "cell_arcmin": 2.0},
        "galaxies": DISCS | {"density_arcmin2": 250.0, "unresolved_shear": "theory"},
        "radio": {},
        "theory.bin_edges": [0.9, 1.5, 4],
        "spectra": {"lmin": 200, "lmax": 4199, "band_width": 500},
        "monte_carlo": FEW | {"mocks": 120, "realisations": 120},
    }
    tree = run_suite("quickstart", tmp_path / "1.zarr", changes)
    others = run_suite("quickstart", tmp_path / "2.zarr", changes | {"seed": 2})
    spectra, pairs = tree["spectra"].to_dataset().sel(estimator="adaptive"), ["G1-G1", "G1-G2", "G2-G2"]
    print(spectra[["bias", "bias_error"]].sel(pair=pairs).to_dataframe().round(4))
    assert np.all(np.abs(sigmas(tree, "adaptive", pairs)) < 3)
    assert np.all(spectra["bias_error"].sel(pair=pairs) < 0.01)
    chi2 = honesty(tree, others, "adaptive")[1]

    own = ["G1-G1", "G2-G2", "G2-I2", "I2-I2"]
    expected = forecast(load_config("quickstart", changes))["noise"].sel(estimator="adaptive", pair=own)
    ratios = (spectra["noise"].sel(mode="EE", pair=own) / expected).mean("band").values
    errors = fit(tree)["error"].sel(analysis="joint", parameter="S8")
    print(f"χ²/dof {chi2:.3f}; noise over the forecast's {ratios.round(3)}; S8's errors {errors.values}")
    assert chi2 == pytest.approx(1, abs=0.1)
    assert ratios == pytest.approx(1, abs=0.03)
    assert errors.sel(estimator="adaptive") <= errors.sel(estimator="standard")


@pytest.mark.slow
@pytest.mark.parametrize(
    "radio", [None, {"peak_fraction": 0.0145}, {"peak_fraction": 0.044}, {"cut": 5}], ids=str
)
def test_only_the_estimators_that_need_no_model_are_unbiased(suite, radio):
    """On the kernel's galaxies, with the effective model. The slopes are good to about 0.5%."""
    names = ["standard", "adaptive", "robust", "optimal", "fao_linear", "hybrid_linear", "cbb_linear"]
    config = load_config(suite, {"galaxies": DISCS, "radio": radio, "monte_carlo.estimators": names})
    galaxies = prepare(config).galaxies
    linear = {name: galaxies.linear(name, lensed=False)[0] for name in names}
    for name, (response, covariance) in linear.items():
        used = 1 if ESTIMATORS[name].uses_all_galaxies else galaxies.shares_with_angle[0]
        noise = np.sqrt(covariance[0, 0] / used / linear["standard"].covariance[0, 0])
        print(f"{name}: response {response[0, 0]:.3f}, leak {response[0, 1]:+.3f}, noise {noise:.2f}")
    for name in ("adaptive", "robust"):
        assert linear[name].response[0] == pytest.approx([1, 0], abs=0.015)
    assert abs(linear["optimal"].response[0, 1]) > 0.05
