"""`forecast`, against other people's Fisher matrices and against `run`."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtr

from radiowl import InputError, RadiowlWarning
from radiowl.theory import cosmology
from radiowl.workflow import fit, forecast, load_config, plots, run
from radiowl.workflow.outputs.tables.errors_and_shifts import parameter_tables
from radiowl.workflow.settings.loading import with_overrides
from support.suites import write_toml

SMALL = {"sky.nside": 64, "galaxies.density_arcmin2": 0.9, "spectra.band_width": 32}


def test_ska1_has_the_errors_of_a_full_sky_fisher_matrix():
    """The expected values are from pyccl alone, with each estimator's noise from separate simulations."""
    changes = {
        "sky.nside": 1024,
        "spectra": {"lmin": 10, "lmax": 1999},
        "galaxies.shape_error": 0.05,
        "monte_carlo.estimators": ["standard", "fao_linear", "optimal"],
    }
    s8 = forecast(load_config("ska1", changes)).sel(parameter="S8")
    percent, shift = (100 * s8["error"] / s8["truth"]).values, (s8["shift"] / s8["error"]).values
    print("σ(S8)/S8 in percent:", percent.round(3).tolist(), "shift of standard:", shift[0, 0].round(2))
    np.testing.assert_allclose(percent, [[0.31, 0.44], [0.85, 0.66], [0.67, 0.31]], rtol=0.07)
    assert shift[0, 0] == pytest.approx(-4.2, rel=0.15)


@pytest.mark.slow
@pytest.mark.longest
def test_with_camb_it_gives_euclids_published_errors(reference_data, tmp_path):
    """The pessimistic weak-lensing case of Euclid Collaboration 2020 (arXiv:1910.09273).

    Nine of its ten parameters are free. The tenth, the IA's slope with luminosity, is fixed on both sides.
    """
    z = np.linspace(0.001, 2.5, 600)

    def below(edge):
        return 0.9 * ndtr((edge - z) / (0.05 * (1 + z))) + 0.1 * ndtr((edge + 0.1 - z) / (0.05 * (1 + z)))

    edges = [0.001, 0.418, 0.560, 0.678, 0.789, 0.900, 1.019, 1.155, 1.324, 1.576, 2.5]
    for k, (low, high) in enumerate(pairwise(edges)):
        np.savetxt(
            tmp_path / f"{k}.txt",
            np.c_[z, z**2 * np.exp(-((z * 2**0.5 / 0.9) ** 1.5)) * (below(high) - below(low))],
        )
    ratio = np.loadtxt(reference_data / "euclid/lumratio_file.dat")
    np.savetxt(tmp_path / "ia.txt", np.c_[z, np.interp(z, *ratio.T) ** 2.17])
    to_ours = 1.66 / 1.72 * 1.62**-0.41  # Its amplitude has another normalisation, and its pivot at z = 0.
    settings = {
        "sky": {"nside": 1024, "area_deg2": 15_000},
        "galaxies": {"density_arcmin2": 3.0, "sigma_e": 0.3, "lensing": "additive"},
        "theory": {
            "omega_m": 0.32,
            "omega_b": 0.05,
            "h": 0.67,
            "n_s": 0.96,
            "sigma_8": 0.8156,
            "nonlinear": "camb_halofit",
            "neutrino_mass": 0.06,
        },
        "theory.nz_files": [f"{k}.txt" for k in range(10)],
        "theory.ia_file": "ia.txt",
        "theory.ia_amplitude": 1.72 * to_ours,
        "theory.ia_eta": -0.41,
        "spectra.edges": np.unique(np.geomspace(10, 1501, 25).round().astype(int)).tolist(),
        "monte_carlo.estimators": ["standard"],
        "fit.parameters": ["omega_m", "omega_b", "w0", "wa", "h", "n_s", "sigma_8"],
    }
    joint = forecast(load_config(write_toml(tmp_path / "euclid.toml", settings))).sel(
        estimator="standard", analysis="joint"
    )
    change = np.eye(9)
    change[7, 7:] = 1 / to_ours, -1.72 * np.log(1.62)
    ours = np.linalg.inv(change @ joint["covariance"].values @ change.T)
    published = np.loadtxt(reference_data / "euclid/fisher_pessimistic.txt")

    def over_the_published(free):
        variances = [np.diag(np.linalg.inv(fisher[np.ix_(free, free)])) for fisher in (ours, published)]
        print("errors over the published:", np.sqrt(variances[0] / variances[1]).round(3))
        return np.sqrt(variances[0] / variances[1])

    assert over_the_published(range(9)) == pytest.approx(1, abs=0.2)
    few = over_the_published([0, 2, 6, 7, 8])
    assert few[:3] == pytest.approx(1, abs=0.05)
    assert few[3:] == pytest.approx(1, abs=0.15)


def test_a_sweep_is_its_single_forecasts_and_computes_no_cosmology_twice(monkeypatch):
    made, in_pyccl = [], cosmology.Cosmology.in_pyccl
    monkeypatch.setattr(cosmology.Cosmology, "in_pyccl", lambda self: made.append(self) or in_pyccl(self))
    config = load_config(
        "ska1",
        SMALL
        | {
            "theory.transfer": "camb",
            "theory.n_s": 0.97,
            "monte_carlo.estimators": ["hybrid_linear"],
            "fit.parameters": ["S8"],
        },
    )
    sweep = forecast(
        config, {"galaxies.polarised_fraction": [0.1, 0.4], "theory.ia_amplitude": np.array([1, 2])}
    )
    assert len(made) == len(set(made)) == 3
    assert sweep["error"].dims == (
        "galaxies.polarised_fraction",
        "theory.ia_amplitude",
        "estimator",
        "analysis",
        "parameter",
    )
    changes = {"galaxies.polarised_fraction": 0.4, "theory.ia_amplitude": 1}
    xr.testing.assert_allclose(sweep.sel(changes, drop=True), forecast(with_overrides(config, changes)))
    low, high = sweep["noise"].sel(pair="G1-G1", band=1).isel({"theory.ia_amplitude": 0}).values.ravel()
    assert low / high == pytest.approx(4, rel=0.001)


def test_the_command_writes_a_table_a_csv_and_a_page(command, tmp_path):
    flags = [word for key, value in SMALL.items() for word in ("--set", f"{key}={value}")]
    sweep = ("--vary", "galaxies.angle_error_deg=10,30", "--vary", "galaxies.lensing=exact,additive")
    status, output = command("forecast", "ska1", *flags, *sweep, "-o", "out.csv")
    assert (status, "Error and shift of S8" in output) == (0, True), output
    table = pd.read_csv("out.csv")
    assert list(table) == [
        "galaxies.angle_error_deg",
        "galaxies.lensing",
        "estimator",
        "analysis",
        "parameter",
        "value",
        "error",
        "shift",
        "constrained",
    ]
    assert len(table) == 2 * 2 * 4 * (2 + 4)
    assert table.notna().all(axis=None)
    assert command("forecast", "ska1", *flags, *sweep[:2], "--set", "name=<b>$x^$", "-o", "out.html")[0] == 0
    page = (tmp_path / "out.html").read_text()
    assert (page.count("<img"), "<b>" in page, "&lt;b&gt;" in page) == (3, False, True)


def test_a_contour_is_the_68_percent_region_of_the_covariance():
    results = forecast(load_config("ska1", SMALL))
    one = results.sel(
        estimator="standard", analysis="shear", parameter=["omega_m", "S8"], parameter2=["omega_m", "S8"]
    )
    points = plots.contours(results).axes[0].lines[0].get_xydata() - one["value"].values
    chi2 = np.sum(points * np.linalg.solve(one["covariance"].values, points.T).T, axis=1)
    assert 1 - np.exp(-chi2 / 2) == pytest.approx(0.683, abs=0.001)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--set", "fit.parameters=[omega_m, sigma8]"), "Did you mean sigma_8?"),
        (("--set", "fit.parameters=[ia_eta]"), "Move it to the other list"),
        (("--set", "fit.parameters=[S8, sigma_8]"), "Keep one"),
        (("--set", "fit.priors.hh=0.1"), "Did you mean h?"),
        (("--set", "fit.lmin=5000", "--set", "sky.nside=64"), "No band lies within"),
        (("--set", "theory.wa=1.5"), "w0 + wa should be below 0"),
        (("--set", "assumed.theory.bin_edges=[0, 8]", "--set", "sky.nside=64"), "gives 1 bins"),
        (("--vary", "galaxies.polarized_fraction=0.1,0.2"), "Did you mean polarised_fraction?"),
        (("--vary", "galaxies.polarised_fraction=0.1,2"), "less than or equal to 1"),
        (("--vary", "galaxies.polarised_fraction"), "has no values"),
        (("--vary", "seed=1,2"), "no effect on a forecast"),
        (("-o", "out.pdf"), "must end in .csv or .html"),
        (
            [
                word
                for key in ("h", "n_s", "sigma_8")
                for word in ("--vary", f"theory.{key}=" + ",".join(f"0.{k}" for k in range(60, 90)))
            ],
            "This sweep of 27,000 points would take about",
        ),
    ],
)
def test_bad_input_exits_with_2(command, arguments, message):
    status, output = command("forecast", "ska1", *arguments)
    assert (status, message in output) == (2, True), output


def test_what_has_no_model_is_refused(suite):
    for name, message in ((suite, "spectra_file is a table"), ("catalogue", "radiowl fit")):
        with pytest.raises(InputError, match=message):
            forecast(load_config(name))


def test_a_degeneracy_is_named_and_its_cure_works():
    config = load_config("ska1", SMALL | {"theory.ia_amplitude": 0, "monte_carlo.estimators": ["standard"]})
    with pytest.warns(
        RadiowlWarning, match=r"standard \(joint\) say nothing of ia_eta.*fit.priors.ia_eta = 1"
    ):
        results = forecast(config)
    assert "unconstrained" in str(parameter_tables(results)[-1])
    cured = forecast(with_overrides(config, {"fit.priors.ia_eta": 1}))
    assert cured.attrs["warnings"] == []
    assert cured["error"].sel(analysis="joint", parameter="ia_eta").item() == pytest.approx(1)


def test_it_says_where_it_is_not_linear():
    changes = {"sky.nside": 256, "spectra.lmax": 128, "monte_carlo.estimators": ["cbb"]}
    with pytest.warns(RadiowlWarning, match="forecast of cbb is that of its linear form.*sky.nside = 64"):
        forecast(load_config("ska1", changes))


def test_wrong_assumed_redshifts_shift_the_fit():
    """Sources that are assumed to be further away need a lower S8 for the same spectra."""
    changes = SMALL | {"monte_carlo.estimators": ["hybrid_linear"], "fit.parameters": ["S8"]}
    shifts = forecast(load_config("ska1", changes), {"assumed.theory.nz.z0": [0.778, 0.8]})["shift"]
    right, wrong = shifts.sel(analysis="shear", parameter="S8").values.ravel()
    assert abs(right) < 1e-5
    assert wrong < -1e-3


def compare(changes, store):
    """Run a suite, and return its fit and its forecast."""
    config = load_config("ska-mid", changes)
    tree, predicted = run(config, store, threads=1, progress=False), forecast(config)
    found = fit(tree)
    autos = [pair for pair in tree["spectra/pair"].values if len(set(pair.split("-"))) == 1]
    noise = (tree["spectra/noise"].sel(mode="EE", pair=autos) / predicted["noise"].sel(pair=autos)).mean(
        "band"
    )
    errors = (predicted["error"] / found["error"]).sel(parameter="S8")
    print(
        "run's noise over the forecast's:",
        noise.to_pandas().round(3),
        "forecast's σ(S8) over fit's:",
        errors.to_pandas().round(3),
        sep="\n",
    )
    assert np.nanmax(np.abs(noise - 1)) < 0.02
    return found, predicted


@pytest.mark.slow
def test_it_predicts_a_suite_on_a_real_mask(reference_data, tmp_path):
    changes = {
        "sky": {"nside": 128, "mask": reference_data / "namaster/sel_quaia.fits"},
        "galaxies.density_arcmin2": 0.05,
        "theory.bin_edges": [0, 1.3, 8],
        "spectra": {"lmax": 256, "band_width": 24},
        "monte_carlo": {"mocks": 64, "realisations": 64, "tolerance": 0.3},
        # These data say nothing of it. Left free, the errors depend on where the best fit happens to land.
        "fit.priors.ia_eta": 1.0,
    }
    found, predicted = compare(changes, tmp_path / "out.zarr")
    assert (predicted["error"] / found["error"]).sel(parameter="S8").values == pytest.approx(1, abs=0.07)


@pytest.mark.slow
@pytest.mark.longest
def test_a_wrong_angle_error_shifts_forecast_and_fit_alike_and_spares_robust(tmp_path):
    changes = {
        "sky": {"nside": 256, "area_deg2": 2000},
        "galaxies": {
            "density_arcmin2": 2.0,
            "polarised_fraction": 0.5,
            "angle_error_deg": 20,
            "round_angle_error_deg": None,
        },
        "assumed.galaxies.angle_error_deg": 17,
        "theory": {"bin_edges": [0, 1.3, 8], "ia_amplitude": 5},
        "spectra": {"lmax": 512, "band_width": 32},
        "monte_carlo": {"mocks": 250, "realisations": 250},
    }
    # The estimators share their galaxies, so one suite's errors move together. Two suites are pooled.
    runs = [compare(changes | {"seed": seed}, tmp_path / f"{seed}.zarr") for seed in (1, 2)]
    found, predicted = (
        xr.concat([x.sel(parameter=["S8", "ia_amplitude"]) for x in side], "seed").mean("seed")
        for side in zip(*runs, strict=True)
    )
    error = found["shift_error"] / np.sqrt(2)
    table = xr.Dataset({"forecast": predicted["shift"], "fit": found["shift"], "its error": error})
    table = (table / found["error"]).to_dataframe().dropna()
    print(table.round(2))
    linear = table.drop(("standard", "shear"))  # That shift is past what a linear forecast can give.
    assert np.all(abs(linear["fit"] - linear["forecast"]) < 3 * linear["its error"])
    assert np.all(abs(table.loc["robust", "fit"]) < 3 * table.loc["robust", "its error"])
    assert np.all(abs(table.loc["robust", "forecast"]) < 0.1)
    assert table.loc[("optimal", "shear", "S8"), "fit"] < -0.5


@pytest.mark.parametrize(
    ("changes", "vary", "message"),
    [
        ({}, {"theory.photo_z_error": [0.05, 0.3]}, "no effect beside theory.nz_files"),
        ({"assumed.theory.photo_z_error": 0.3}, {}, "no effect on an n.z. that comes from nz_files"),
        ({"assumed.theory.nz.z0": 0.5}, {}, "would replace theory.nz_files"),
        ({"spectra.edges": [10, 60, 128]}, {"spectra.lmax": [80, 128]}, "no effect beside spectra.edges"),
    ],
)
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
def test_a_key_that_would_change_nothing_is_refused(tmp_path, changes, vary, message):
    z = np.linspace(0, 3, 61)
    np.savetxt(tmp_path / "nz.txt", np.c_[z, z**2 * np.exp(-2 * z)])
    config = load_config("ska1", {"sky.nside": 64, "theory.nz_files": [tmp_path / "nz.txt"]} | changes)
    with pytest.raises(InputError, match=message):
        forecast(config, vary)


def test_an_assumption_that_changes_nothing_warns():
    with pytest.warns(RadiowlWarning, match="so the true one is assumed"):
        load_config("ska-mid", ["assumed.galaxies.round_angle_error_deg=none"])
    changes = SMALL | {"assumed.theory.ia_eta": 1, "monte_carlo.estimators": ["standard"]}
    with pytest.warns(RadiowlWarning, match="assumed.theory.ia_eta has no effect"):
        forecast(load_config("ska1", changes))


@pytest.mark.extended
@pytest.mark.parametrize(("key", "values"), [("monte_carlo.twins", [False, True]), ("fit.lmin", [3, 4])])
def test_a_varied_key_that_changes_nothing_gets_a_warning(key, values):
    with pytest.warns(RadiowlWarning) as caught:
        forecast(load_config("quickstart", SMALL), {key: values, "galaxies.sigma_e": [0.2, 0.3]})
    assert [str(x.message).split()[0] for x in caught if "has no effect" in str(x.message)] == [key]


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
def test_curves_draw_every_value_of_a_second_varied_key():
    vary = {"galaxies.sigma_e": [0.1, 0.2, 0.3], "galaxies.shape_error": [0, 0.1]}
    results = forecast(load_config("quickstart", SMALL | {"monte_carlo.estimators": ["standard"]}), vary)
    figure = plots.curves(results)
    expected = results["error"].sel(estimator="standard", analysis="shear", parameter="S8")
    drawn = [line.get_ydata() for line in figure.axes[0].lines]
    np.testing.assert_array_equal(drawn, expected.transpose(*reversed(vary)))
    assert "galaxies.shape_error = 0.1" in [text.get_text() for text in figure.legends[0].get_texts()]
