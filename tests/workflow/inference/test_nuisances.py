"""Calibration, baryons and free IA, on spectra that radiowl's model did not make."""

import numpy as np
import pandas as pd
import pytest

from radiowl import InputError, RadiowlWarning
from radiowl.workflow import forecast, load_config, plots
from radiowl.workflow.inference.analyses import Analysis
from radiowl.workflow.inference.nuisances import CALIBRATION, marginalised, templates_at
from radiowl.workflow.inference.solving import best_fit, linear_fit
from radiowl.workflow.notes import Notes
from radiowl.workflow.settings.analysis_sections import Fit
from radiowl.workflow.settings.loading import with_overrides
from support.ideal_survey import IdealSurvey

SKA1, SKA2 = IdealSurvey(5000, 2.7, 0.778, 0.05), IdealSurvey(30_000, 10, 0.919, 0.03)
THREE_BINS = IdealSurvey(5000, 2.7, 0.778, 0.05, bins=3)
#: The names of `IdealSurvey.spectra`'s arguments, for the radio survey's own errors.
ARGUMENTS = dict(zip(list(CALIBRATION)[:5], ("m", "dz", "response", "leak", "polarised_dz"), strict=True))
WIDTHS = {"shear_bias": 0.01, "z_shift": 0.01, "response": 0.01, "leak": 0.05, "polarised_z_shift": 0.02}
SMALL = {
    "sky.nside": 128,
    "spectra.band_width": 32,
    "theory.baryon_log_mass": 14.08,
    "monte_carlo.estimators": ["standard", "hybrid_linear"],
}


def forecast_of(survey, measurement, settings):
    analysis = Analysis(measurement, "joint", settings)
    templates = templates_at(survey.model, settings, {})
    return linear_fit(marginalised(analysis, templates), survey.model, settings, survey.model.values)


@pytest.mark.parametrize(
    ("survey", "shown", "ia_model", "width", "expected"),
    [
        (SKA1, "S8", "nla", None, [0.0044, 0.0042, 0.0037, 0.0030]),
        (SKA1, "S8", "nla", 0.01, [0.0085, 0.0084, 0.0080, 0.0075]),
        (SKA1, "S8", "free", None, [0.0053, 0.0051, 0.0043, 0.0032]),
        (SKA1, "S8", "free", 0.01, [0.0091, 0.0089, 0.0083, 0.0077]),
        (SKA2, "w0", "nla", None, [0.0251, 0.0249, 0.0239, 0.0221]),
        (SKA2, "w0", "nla", 0.002, [0.104, 0.099, 0.088, 0.075]),
        (SKA2, "w0", "free", 0.002, [0.127, 0.117, 0.097, 0.080]),
    ],
)
def test_it_has_the_errors_of_a_fisher_matrix_with_every_nuisance_in_it(
    survey, shown, ia_model, width, expected
):
    """That matrix is from pyccl alone. The columns are no polarisation, and three ratios of its noise."""
    settings = {"parameters": ["omega_m", "S8", "w0"][: 2 + (shown == "w0")], "ia_model": ia_model}
    if width:
        settings["priors"] = {"h": 0.05, "n_s": 0.02, "omega_b": 0.005, "baryon_log_mass": 0.5}
        settings["parameters"] += list(settings["priors"])
        settings["calibration"] = {"shear_bias": width, "z_shift": width, "response": width, "leak": 0.05}
    settings, spectra = Fit.model_validate(settings), survey.spectra()
    solutions = [
        forecast_of(survey, survey.measurement(x, spectra), settings) for x in (None, 6.3, 2.7, 1.55)
    ]
    errors = np.array([x.error[settings.parameters.index(shown)] for x in solutions])
    print("over the expected:", (errors / expected).round(3))
    assert errors == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("size", ["usual", "widest"])
@pytest.mark.parametrize("name", ARGUMENTS)
def test_each_nuisance_is_linear_enough(name, size):
    """A 2σ error, in alternate directions from bin to bin and then in one, against its first order.

    What that leaves must move S8 by under a tenth of its error, or a quarter with the widest prior.
    """
    width = WIDTHS[name] if size == "usual" else CALIBRATION[name].widest
    settings = Fit.model_validate({"calibration": {name: width}})
    solution = forecast_of(SKA1, SKA1.measurement(1.55), settings)
    analysis = solution.analysis
    for signs in ([1], [-1]) if CALIBRATION[name].is_shared else ([1, -1, 1, -1, 1], [1] * 5, [-1] * 5):
        pulls = 2 * np.array(signs) / np.sqrt(len(signs))
        wrong = SKA1.measurement(1.55, SKA1.spectra(**{ARGUMENTS[name]: (width * pulls).squeeze()}))
        change = analysis.plain.whiten(wrong.cl) - analysis.plain.data
        left = change - pulls @ analysis.nuisances[name]
        shift = (solution.gain @ analysis.shrunk(left) / solution.error)[1]
        print(f"effect {np.linalg.norm(change):.2f}σ, left {np.linalg.norm(left):.2f}σ, S8 {shift:+.3f}σ")
        assert np.linalg.norm(left) < 0.2 * np.linalg.norm(change)
        assert abs(shift) < (0.1 if size == "usual" else 0.25)


def pull_of_s8(model, measurement, settings):
    solution = best_fit(Analysis(measurement, "joint", settings), model, settings, model.values, Notes())
    return (solution.value[1] - 0.8) / solution.error[1]


def with_every_nuisance(ia_model):
    parameters, priors = ["omega_m", "S8", "baryon_log_mass"], {"baryon_log_mass": 0.5}
    return Fit.model_validate(
        {"parameters": parameters, "priors": priors, "calibration": WIDTHS, "ia_model": ia_model}
    )


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("ia_model", ["nla", "free"])
def test_s8_scatters_by_its_error_when_the_nuisances_are_drawn_from_their_priors(ia_model):
    rng, count, settings, pulls = np.random.default_rng(1), 120, with_every_nuisance(ia_model), []
    usual = THREE_BINS.spectra()
    plain = THREE_BINS.measurement(1.55, usual)
    for _ in range(count):
        drawn = {ARGUMENTS[x]: rng.normal(0, width, () if x == "leak" else 3) for x, width in WIDTHS.items()}
        if ia_model == "free":
            drawn |= {"gi": rng.normal(1, 3, (5, 3)), "ii": rng.normal(1, 3, (5, 3))}
        spectra = THREE_BINS.spectra(**drawn, log_mass=rng.normal(14.08, 0.5))
        # Such functions need not be any field's, so the noise is that of the plain spectra.
        noisy = THREE_BINS.measurement(1.55, usual, rng)
        noisy.cl[:] += THREE_BINS.measurement(1.55, spectra).cl - plain.cl
        pulls.append(pull_of_s8(THREE_BINS.model, noisy, settings))
    print(
        f"mean {np.mean(pulls):+.3f} ± {count**-0.5:.3f}, width {np.std(pulls):.3f} ± "
        f"{(2 * count) ** -0.5:.3f}"
    )
    assert abs(np.mean(pulls)) < 3 / np.sqrt(count)
    assert np.std(pulls) == pytest.approx(1, abs=3 / np.sqrt(2 * count))


def test_ia_that_nla_cannot_fit_biases_it_and_spares_the_free_model():
    """It peaks at z = 0.8, which a power of 1 + z cannot. The data have no noise."""
    amplitude = np.outer([0.5, 0.5, 3, 1, 0.5], [1, 1, 1])
    spectra = SKA2.spectra(gi=amplitude, ii=amplitude**2)
    for ratio in (None, 1.55):
        measurement = SKA2.measurement(ratio, spectra)
        nla, free = (pull_of_s8(SKA2.model, measurement, Fit(ia_model=x)) for x in ("nla", "free"))
        print(f"noise ratio {ratio}: S8 is off by {nla:+.2f}σ with NLA, and by {free:+.2f}σ when free")
        assert abs(nla) > 2
        assert abs(free) < 0.3


@pytest.mark.slow
def test_each_budget_is_the_forecast_with_that_group_known():
    calibration = {f"fit.calibration.{name}": width for name, width in WIDTHS.items()}
    free = {"fit.parameters": ["omega_m", "S8", "baryon_log_mass"], "fit.priors.baryon_log_mass": 0.5}
    config = load_config("ska1", SMALL | calibration | free | {"fit.ia_model": "free"})
    results = forecast(config).sel(parameter="S8")
    known = {name: {f"fit.calibration.{name}": 0} for name in WIDTHS} | {
        "ia": {"fit.ia_model": "nla", "fit.ia_parameters": []},
        "baryons": dict.fromkeys(free),
    }
    known["all"] = {key: x for changes in known.values() for key, x in changes.items()}
    for source, changes in known.items():
        expected = forecast(with_overrides(config, changes))["error"].sel(parameter="S8")
        np.testing.assert_allclose(results["budget"].sel(source=source), expected, rtol=1e-6)
    gain = (results["error"] / results["budget"]).sel(analysis="joint")
    assert (gain.sel(estimator="hybrid_linear") > 1).all()
    assert gain.sel(
        estimator="standard", source=["response", "leak", "polarised_z_shift"]
    ).values == pytest.approx(1)
    assert results.attrs["known"] == []
    figure = plots.budget(forecast(config))
    figure.draw_without_rendering()
    assert figure.bbox_inches.padded(0.01).containsx(figure.get_tightbbox().x0)
    bars = figure.axes[0].patches
    assert [bars[0].get_width(), bars[8].get_width()] == [
        results["error"].sel(estimator="standard", analysis="joint"),
        results["budget"].sel(estimator="standard", analysis="joint", source="all"),
    ]


@pytest.mark.filterwarnings("ignore:.*cannot tell ia_")
def test_a_shared_amplitude_adds_its_prior_to_the_error_in_quadrature():
    """One bin's m acts as the power's amplitude does, and on large scales that goes as σ₈²."""
    changes = {"theory.bin_edges": [0, 8], "theory.sigma_8": 0.1, "galaxies.sigma_e": 0.01, "sky.nside": 32}
    changes |= {
        "monte_carlo.estimators": ["standard"],
        "fit.parameters": ["sigma_8"],
        "spectra.band_width": 16,
    }
    errors = forecast(load_config("ska1", changes), {"fit.calibration.shear_bias": [0, 0.05]})["error"]
    known, unknown = errors.sel(analysis="shear", parameter="sigma_8").values.ravel()
    assert np.sqrt(unknown**2 - known**2) == pytest.approx(0.1 * 0.05, rel=0.01)


def test_the_command_shows_the_budget_and_what_it_took_as_known(command, tmp_path):
    flags = [word for key, value in SMALL.items() for word in ("--set", f"{key}={value}")]
    output = " ".join(command("forecast", "ska1", *flags)[1].split())
    assert all(f"fit.calibration.{name}" in output for name in ARGUMENTS)
    assert "Error budget" not in output
    flags += ["--set", "fit.calibration.z_shift=[0.01, 0.02, 0]"]
    status, output = command("forecast", "ska1", *flags, "--set", "fit.ia_model=free", "-o", "out.html")
    assert (status, "Error budget" in output, "fit.calibration.z_shift" in output) == (0, True, False), output
    assert (tmp_path / "out.html").read_text().count("<img") == 2
    assert command("forecast", "ska1", *flags, "--vary", "fit.ia_model=free,nla", "-o", "out.html")[0] == 0
    assert command("forecast", "ska1", *flags, "--vary", "fit.ia_model=nla,free", "-o", "out.csv")[0] == 0
    assert pd.read_csv("out.csv").groupby("fit.ia_model").size().to_dict() == {"free": 8, "nla": 12}


def test_ignoring_baryons_lowers_s8_and_freeing_them_mends_that():
    changes = SMALL | {"sky.nside": 512, "spectra.band_width": 128, "fit.parameters": ["S8"]}
    config, pick = load_config("ska1", changes), {"estimator": "hybrid_linear", "analysis": "joint"}
    ignored = forecast(with_overrides(config, {"assumed.theory.baryon_log_mass": 0})).sel(pick)
    assert (ignored["shift"] / ignored["error"]).sel(parameter="S8") < -1
    free = {"fit.parameters": ["S8", "baryon_log_mass"], "assumed.theory.baryon_log_mass": 13.5}
    mended = forecast(with_overrides(config, free | {"fit.priors.baryon_log_mass": 10})).sel(pick)
    assert abs(mended["shift"] / mended["error"]).max() < 0.05


@pytest.mark.parametrize(
    ("changes", "message", "cure"),
    [
        (
            {"theory.baryon_log_mass": None, "fit.parameters": ["S8", "baryon_log_mass"]},
            "has no baryons",
            {"assumed.theory.baryon_log_mass": 14.08},
        ),
        (
            {"theory.ia_amplitude": 0, "fit.ia_model": "free"},
            "would not be free",
            {"assumed.theory.ia_amplitude": 1},
        ),
        (
            {"fit.calibration.shear_bias": [0.01, 0.02]},
            "has 2 values, and the suite has 3 bins",
            {"fit.calibration.shear_bias": [0.01] * 3},
        ),
        ({"theory.baryon_log_mass": 1.2e14}, "from 12 to 16.5", {"theory.baryon_log_mass": 14}),
        ({"fit.calibration.leak": [0.1] * 3}, "should be a valid number", {"fit.calibration.leak": 0.1}),
    ],
)
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
def test_bad_nuisances_are_refused_and_the_cure_works(changes, message, cure):
    with pytest.raises(InputError, match=message):
        forecast(load_config("ska1", SMALL | changes))
    assert np.isfinite(
        forecast(load_config("ska1", SMALL | changes | cure))["error"].sel(parameter="S8")
    ).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fit.calibration.leak": 0.1, "monte_carlo.estimators": ["standard"]}, "use no polarisation"),
        ({"fit.calibration.z_shift": 0.15}, "errors are approximate"),
        ({"fit.ia_freedom": 1}, "no effect beside fit.ia_model"),
        ({"fit.ia_model": "free", "fit.priors.ia_eta": 1}, "Its prior is fit.ia_freedom"),
        ({"theory.far_z": 1}, "no effect beside an unset theory.far_photo_z_error"),
    ],
)
def test_a_nuisance_that_would_mislead_warns(changes, message):
    with pytest.warns(RadiowlWarning, match=message):
        forecast(load_config("ska1", SMALL | changes))


@pytest.mark.parametrize(("free", "key"), [(["ia_amplitude"], "theory"), ([], "assumed.theory")])
def test_a_leak_of_no_ia_warns_and_its_cure_works(free, key):
    changes = SMALL | {"theory.ia_amplitude": 0, "fit.ia_parameters": free, "fit.calibration.leak": 0.2}
    with pytest.warns(RadiowlWarning, match=f"while ia_amplitude is 0. Set {key}.ia_amplitude"):
        forecast(load_config("ska1", changes))
    cured = forecast(load_config("ska1", changes | {f"{key}.ia_amplitude": 1}))
    one = cured.sel(estimator="hybrid_linear", analysis="shear", parameter="S8")
    assert one["error"] > 1.001 * one["budget"].sel(source="leak")


def test_unsetting_assumed_baryons_warns_that_they_are_still_assumed():
    with pytest.warns(RadiowlWarning, match="For no baryons, set it to 0"):
        load_config("ska1-discs", ["assumed.theory.baryon_log_mass=none"])
    with pytest.warns(RadiowlWarning, match="For no baryons, set it to 0"):  # as a fit's --set does
        with_overrides(load_config("ska1-discs"), ["assumed.theory.baryon_log_mass=none"])
