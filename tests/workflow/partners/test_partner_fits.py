"""The analyses with partners, in forecasts, fits, likelihoods and SACC files."""

import numpy as np
import pytest
import sacc
from cobaya.model import get_model

from radiowl import InputError, RadiowlWarning
from radiowl.workflow import Likelihood, fit, forecast, load_config, plots, run
from support.partner_skies import crossed

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")]
FINER = {
    "sky.nside": 64,
    "monte_carlo": {"mocks": 16, "realisations": 16},
    "fit.ia_parameters": ["ia_amplitude"],
}
HSC = {"fit": {"lmax": 3000, "ia_parameters": ["ia_amplitude"]}}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    run(crossed(FINER), path := tmp_path_factory.mktemp("partners") / "crossed.zarr", progress=False)
    return path


@pytest.fixture(scope="module")
def fitted(store):
    return fit(store)


def test_each_analysis_has_its_own_pairs_and_parameters(fitted):
    one = fitted.sel(estimator="cbb_linear")
    free = {
        x: one["error"].sel(analysis=x).dropna("parameter")["parameter"].values.tolist()
        for x in one["analysis"].values
    }
    assert free["joint"] == ["omega_m", "S8", "ia_amplitude"]
    assert free["partners"] == ["omega_m", "S8", "optical_ia_amplitude", "bias_1", "bias_2"]
    assert set(free["cross"]) == set(free["combined"]) == {*free["joint"], *free["partners"]}
    # There are 8 bands. The nearer lenses are 1,470 Mpc away, so k_max cuts none of them.
    pairs = {"shear": 3, "joint": 10, "partners": 3 + 4 + 2, "cross": 9 + 8 + 8, "combined": 25 + 10}
    assert {x: int(one["freedom"].sel(analysis=x)) + len(free[x]) for x in pairs} == {
        x: 8 * n for x, n in pairs.items()
    }
    assert one["truth"].sel(parameter=["bias_2", "optical_ia_amplitude"]).values.tolist() == [1.6, 1]
    assert abs(fitted["shift"] / fitted["shift_error"]).drop_sel(analysis="shear").max() < 4
    assert "ia_delta_chi2" not in fitted


def test_k_max_stops_each_lens_bin_at_its_own_distance(store, fitted):
    """Those distances are about 1,470 and 2,470 Mpc. The bands end at ℓ = 17, 33, 49, 65, 81, …."""
    fewer = fit(store, {"fit.k_max": 0.03}).sel(estimator="cbb_linear", analysis="partners")
    assert int(fewer["freedom"]) + 5 == 3 * 8 + 3 * 2 + 3 * 4
    with pytest.warns(RadiowlWarning, match="No band of D1 ends below"):
        assert "bias_1" not in fit(store, {"fit.k_max": 0.01})["parameter"]


def test_the_radio_surveys_own_analyses_are_as_they_were_and_a_forecast_gives_the_fits_errors(fitted):
    settings = {"fit.calibration": {"shear_bias": 0.01, "z_shift": 0.01}}
    alone, together = (forecast(crossed(FINER, settings, x)) for x in ({"optical": None, "lenses": None}, {}))
    assert alone["analysis"].values.tolist() == ["shear", "joint"]
    assert "lens_bias" in together["source"]
    assert "lens_bias" not in alone["source"]
    assert abs(together["error"] / alone["error"] - 1).max() < 1e-3
    expected = forecast(crossed(FINER))
    # The shear analysis ignores a strong IA, so its best fit, where its errors are taken, is far off.
    assert abs(expected["error"] / fitted["error"] - 1).drop_sel(analysis="shear").max() < 0.1
    assert abs(expected["pair_signal_to_noise"] / fitted["pair_signal_to_noise"] - 1).max() < 0.2


def test_the_partners_nuisances_widen_only_their_own_analyses():
    widths = {
        "fit.calibration": {"optical_shear_bias": 0.05, "optical_z_shift": 0.02, "lens_z_shift": [0.01, 0.02]}
    }
    plain, wider = (
        forecast(crossed(FINER, x)).sel(parameter="S8", estimator="cbb_linear") for x in ({}, widths)
    )
    ratio = (wider["error"] / plain["error"]).to_series()
    assert ratio[["shear", "joint"]].values == pytest.approx(1)
    assert ratio["partners"] > 1.05
    assert (
        wider["budget"].sel(analysis="partners", source="optical_shear_bias")
        < wider["error"].sel(analysis="partners")
    ).item()
    with pytest.warns(RadiowlWarning, match="lens_z_shift has no effect"):
        forecast(crossed(FINER, widths, {"lenses": None}))


def test_a_sweep_and_its_plots():
    results = forecast(crossed(FINER, {"fit.ia_model": "free"}), {"optical.density_arcmin2": [0.5, 5]})
    errors = results["error"].sel(analysis="partners", parameter="S8", estimator="standard").values
    assert errors[1] < 0.8 * errors[0]
    assert len(plots.curves(results).axes) == 10
    assert len(plots.contours(results.isel({"optical.density_arcmin2": 0})).axes) == 5


def test_the_likelihood_peaks_at_the_fit(store, fitted):
    best = fitted.sel(estimator="cbb_linear", analysis="combined")
    log_like, values = Likelihood(store, "cbb_linear", "combined"), best["value"].to_series().to_dict()
    assert -2 * log_like(**values) == pytest.approx(best["chi2"].item(), abs=0.05)
    stepped = best["value"] + best["covariance"].sel(parameter2="bias_2", drop=True) / best["error"].sel(
        parameter="bias_2", drop=True
    )
    assert 2 * (log_like(**values) - log_like(**stepped.to_series().to_dict())) == pytest.approx(1, abs=0.2)
    with pytest.raises(InputError, match="bias_3 is not a parameter"):
        log_like(bias_3=1)
    ours = {"class": "radiowl.workflow.CobayaLikelihood", "store": str(store), "estimator": "cbb_linear"}
    params = {name: {"prior": {"min": -100, "max": 100}} for name in values}
    chain = get_model({"likelihood": {"radiowl": ours | {"analysis": "combined"}}, "params": params})
    assert chain.loglike(values, return_derived=False) == pytest.approx(log_like(**values))


def test_an_export_has_the_standard_types_and_fits_as_its_store_does(store, fitted, command):
    assert command("export", store, "-o", "a.sacc", "--estimator", "standard")[0] == 0
    data = sacc.Sacc.load_fits("a.sacc")
    assert set(data.get_data_types()) == {
        "galaxy_shear_cl_ee",
        "galaxy_shearDensity_cl_e",
        "galaxy_density_cl",
    }
    assert (data.tracers["D2"].quantity, data.tracers["O1"].quantity) == ("galaxy_density", "galaxy_shear")
    ours, read = (
        fitted.sel(estimator="standard"),
        fit("a.sacc", {"fit.ia_parameters": ["ia_amplitude"]}).sel(estimator="standard"),
    )
    assert read["analysis"].values.tolist() == ["shear", "joint", "combined"]
    assert abs((read["value"] - ours["value"]) / ours["error"]).max() < 0.15
    assert abs(read["error"] / ours["error"] - 1).max() < 0.1
    without = fit("a.sacc", {"fit.ia_parameters": [], "assumed.theory.ia_amplitude": 0})["chi2"].squeeze()
    gain = (without - read["chi2"]).sel(analysis="joint").item()
    assert gain > 25
    assert read["ia_delta_chi2"].sel(analysis="joint").item() == pytest.approx(gain, abs=0.1)
    with pytest.raises(InputError, match=r"Set lenses\.bias"):
        fit("a.sacc", {"fit.priors.bias": 0.001})
    held = fit("a.sacc", {"fit.priors.bias": 0.001, "lenses.bias": [1.25, 1.65]})["value"].sel(
        analysis="combined"
    )
    assert held.sel(parameter=["bias_1", "bias_2"]).values.ravel() == pytest.approx([1.25, 1.65], abs=0.005)
    assert command("export", store, "-o", "b.sacc", "--estimator", "cbb_linear")[0] == 0
    assert "galaxy_alignmentDensity_cl_e" in sacc.Sacc.load_fits("b.sacc").get_data_types()


def test_the_report_has_every_kind_of_pair(store, command, tmp_path):
    assert command("report", store, "-o", "a.html")[0] == 0
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert all(x in page for x in (" from each analysis", "Spectra of I1-D1 to I2-D2", "Cross analysis"))


def test_an_additive_error_of_the_radio_survey_shifts_joint_and_not_cross(tmp_path):
    def leakage(table):
        waves = np.array([[7, 5], [14, 18], [31, 25], [35, 48], [58, 50], [62, 75]])
        p = table.p + 0.1 * sum(np.exp(1j * np.radians(a * table.dec + b * table.ra)) for a, b in waves)
        return table.assign(p=p / abs(p))

    config = crossed(FINER, {"monte_carlo.estimators": ["cbb_linear"], "galaxies.density_arcmin2": 0.005})
    results = fit(run(config, tmp_path / "a.zarr", systematic=leakage, progress=False))
    shifts = (results[["shift", "shift_error"]] / results["error"]).sel(
        estimator="cbb_linear", parameter="S8"
    )
    print(shifts.to_dataframe())
    assert abs(shifts["shift"].sel(analysis="joint")) > 2
    assert abs(shifts["shift"].sel(analysis="cross")) < 3 * shifts["shift_error"].sel(analysis="cross") < 1


def test_hscs_three_spectra_give_what_pyccl_and_scipy_give(reference_data):
    """The biases need pyccl's default integrals. Its "spline" ones are up to 5% off here."""
    results = fit(reference_data / "hsc/three_by_two.sacc", HSC)
    best = results.sel(estimator="standard", analysis="combined")
    print(
        best[["value", "error"]].to_dataframe(),
        best["chi2"].item(),
        best["freedom"].item(),
        *results.attrs["warnings"],
    )
    assert results["analysis"].values.tolist() == ["shear", "joint", "combined"]
    assert best["value"].sel(parameter="S8").item() == pytest.approx(0.830, abs=0.005)
    assert best["error"].sel(parameter="S8").item() == pytest.approx(0.012, abs=0.001)
    assert best["value"].sel(parameter=[f"bias_{k}" for k in range(1, 5)]).values == pytest.approx(
        [0.650, 0.771, 0.863, 1.095], abs=0.005
    )
    assert best["freedom"] == 160 - 7


def test_a_file_whose_density_is_spoilt_still_gives_its_shear(reference_data, tmp_path):
    data = sacc.Sacc.load_fits(str(reference_data / "hsc/three_by_two.sacc"))
    next(x for x in data.data if x.data_type == "galaxy_density_cl").value = np.nan
    data.save_fits(str(tmp_path / "a.sacc"))
    with pytest.warns(RadiowlWarning, match="density cannot be used.* has no finite value"):
        log_like = Likelihood(tmp_path / "a.sacc", overrides=HSC)
    assert log_like(S8=0.8) == pytest.approx(
        Likelihood(reference_data / "hsc/three_by_two.sacc", overrides=HSC)(S8=0.8), rel=1e-3
    )
    with pytest.raises(InputError, match="no analysis 'combined'"):
        Likelihood(tmp_path / "a.sacc", analysis="combined")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fields.kind": "lognormal"}, "only on Gaussian skies"),
        ({"theory.spectra_file": "cl.txt"}, "needs a cosmology"),
        ({"lenses.randoms": "randoms.fits"}, "is for real lenses"),
        ({"optical.catalogue.path": "a.fits"}, "this suite is a simulation"),
        ({"lenses.bias": [1, 2, 3]}, r"lenses.bias has 3 values, and \[lenses\] has 2 bins"),
        (
            {"lenses.bin_edges": [15, 20], "lenses.bias": 1, "lenses.nz.z0": 0.01},
            "lenses.bin_edges: bin 1 holds no galaxies of lenses.nz",
        ),
        ({"optical.mask": "nowhere.fits"}, r"For \[optical\]: .*nowhere.fits"),
        ({"optical.mask_frame": "galactic"}, "no meaning without optical.mask"),
    ],
)
def test_settings_that_cannot_work_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        forecast(crossed(changes))


@pytest.mark.slow
def test_ska1_lsst_has_the_errors_of_a_separate_fisher_calculation():
    """That one used pyccl alone, and gave the polarised shear 2.5 times the noise of the shapes."""
    errors = forecast(load_config("ska1-lsst"))["error"].sel(parameter="S8")
    found = [
        errors.sel(estimator=x, analysis=y).item()
        for x in ("standard", "adaptive")
        for y in ("joint", "combined")
    ]
    found += [errors.sel(estimator="adaptive", analysis=x).item() for x in ("partners", "cross")]
    print(np.round(found, 5))
    assert found == pytest.approx([0.0085, 0.0056, 0.0079, 0.0055, 0.0072, 0.0056], rel=0.15)
