"""`Likelihood` as samplers use it: far from the best fit, in pools, and inside Cobaya."""

import pickle
import subprocess
import sys
import warnings
from itertools import product
from pathlib import Path

import cobaya
import numpy as np
import pytest
import yaml
from cobaya.model import get_model

from radiowl import InputError, RadiowlWarning
from radiowl.workflow import Likelihood, fit, open_suite
from support.suites import FITTED_TRUTH

WITH_CAMB = {"assumed.theory.transfer": "camb"}


@pytest.fixture(scope="module")
def like(path):
    return Likelihood(open_suite(path), "hybrid_linear")


def test_a_low_spectral_index_is_unlikely_and_not_impossible(like):
    values = [like(n_s=x) for x in (0.55, 0.7, 0.8, 0.9)]
    assert np.isfinite([*values, like(omega_m=0.1, sigma_8=0.4, h=0.5, n_s=0.7)]).all()
    assert values == sorted(values)


def test_a_point_that_has_no_spectra_says_so_once(like):
    with pytest.warns(RadiowlWarning, match="cuts any prior.*w0 should be less than or equal to -0.3"):
        assert like(w0=-0.2) == -np.inf
    with warnings.catch_warnings(action="error"):
        assert like(w0=-0.1) == -np.inf


def test_where_camb_fails_a_sampler_is_warned_and_a_command_stops(command, path):
    with pytest.warns(RadiowlWarning, match="CAMB cannot compute"):
        assert Likelihood(path, "standard", overrides=WITH_CAMB)(omega_b=0.001) == -np.inf
    flags = ("--set", "assumed.theory.transfer=camb", "--set", "assumed.theory.omega_b=0.001")
    status, output = command("fit", path, *flags)
    assert (status, "CAMB cannot compute this [theory]" in output) == (2, True), output


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fit.ia_freedom": 1}, "no effect beside fit.ia_model"),
        ({"fit.covariance": "model"}, "has no effect"),
    ],
)
def test_a_setting_with_no_effect_warns_here_too(path, changes, message):
    with pytest.warns(RadiowlWarning, match=message):
        Likelihood(path, "standard", overrides=changes)


def test_it_travels_light(like):
    size, value = len(pickle.dumps(like)), like(omega_m=0.2712)
    assert len(pickle.dumps(like)) == size
    assert pickle.loads(pickle.dumps(like))(omega_m=0.2712) == value


@pytest.mark.slow
def test_with_camb_it_works_in_a_forked_pool(path):
    script = f"""
import multiprocessing, os
os.environ["OMP_NUM_THREADS"] = "2"
from radiowl.workflow import Likelihood, open_suite
like = Likelihood(open_suite({str(path)!r}), "standard", overrides={WITH_CAMB})
def at(omega_m):
    return like(omega_m=omega_m)
at(0.26)
with multiprocessing.get_context("fork").Pool(2) as pool:
    forked = pool.map_async(at, [0.27, 0.28]).get(timeout=90)
print(forked[0], at(0.27))
"""
    forked, here = map(float, subprocess.check_output([sys.executable, "-c", script]).split())
    assert forked == pytest.approx(here, abs=1e-3)


@pytest.mark.extended
@pytest.mark.parametrize("ia_model", ["nla", "free"])
def test_with_nuisances_it_peaks_at_the_fit_and_has_its_width(path, results, ia_model):
    changes = {
        "fit.calibration": {"shear_bias": 0.03, "z_shift": 0.03, "leak": 0.1},
        "fit.ia_model": ia_model,
    }
    pick = {"estimator": "hybrid_linear", "analysis": "joint"}
    one, like = fit(path, changes).sel(pick), Likelihood(path, "hybrid_linear", overrides=changes)
    assert ("ia_amplitude" in one["parameter"]) == (ia_model == "nla")
    assert (one["error"] / results["error"].sel(pick)).sel(parameter="S8") > 1.2
    best, column = one["value"].to_series(), one["covariance"].sel(parameter2="S8").to_series()
    assert -2 * like(**best) == pytest.approx(one["chi2"].item(), abs=0.05)
    step = column / column["S8"] ** 0.5 / 4
    assert np.mean([2 * (like(**best) - like(**(best + x * step))) for x in (1, -1)]) == pytest.approx(
        1 / 16, rel=0.1
    )


def manuals_chain(store, estimator="hybrid_linear"):
    info = yaml.safe_load((Path(__file__).parents[3] / "docs/guides/cobaya.yaml").read_text())
    del info["output"]
    info["likelihood"]["radiowl"] |= {"store": str(store), "estimator": estimator}
    return info


def chain(path, names, theory=None, **options):
    """A chain that samples these names. Another likelihood takes any that no theory does."""
    info = {"likelihood": manuals_chain(path)["likelihood"], "theory": theory}
    info["likelihood"]["radiowl"] |= options
    if not theory:
        info["likelihood"]["other"] = {"external": f"lambda {', '.join(names)}: 0.0"}
    return info | {"params": {name: {"prior": {"min": -100, "max": 100}} for name in names}}


def ours_at(info, point):
    return get_model(info).loglikes(point, return_derived=False)[0]


def test_cobaya_sees_the_same_likelihood(path, like):
    assert ours_at(manuals_chain(path), FITTED_TRUTH) == like(**FITTED_TRUTH)


@pytest.mark.parametrize(
    "point",
    [
        {"omegam": 0.4, "sigma8": 0.7, "omegab": 0.05, "H0": 65, "ns": 0.9, "w": -0.9},
        {"Omega_m": 0.4, "sigma8": 0.7, "Omega_b": 0.05, "h": 0.65, "n_s": 0.9, "w0_fld": -0.9},
    ],
)
def test_cobaya_follows_cambs_and_classs_names(path, like, point):
    expected = like(omega_m=0.4, sigma_8=0.7, omega_b=0.05, h=0.65, n_s=0.9, w0=-0.9)
    assert ours_at(chain(path, point), point) == pytest.approx(expected)


def test_a_chain_that_defines_our_names_from_its_own_keeps_them(path, like, caplog):
    info = chain(path, ["omegam", "sigma8"])
    info["params"] |= {
        "omega_m": {"value": "lambda omegam: omegam"},
        "S8": {"value": "lambda sigma8: sigma8"},
    }
    assert ours_at(info, {"omegam": 0.3, "sigma8": 0.7}) == like(omega_m=0.3, S8=0.7)
    assert "do not follow" not in caplog.text
    get_model(chain(path, ["omegam", "omega_m"]))
    assert "do not follow omegam" in caplog.text


def test_of_two_aliases_one_is_followed(path, like):
    info = chain(path, ["S_8"])
    info["params"]["sigma8"] = {"value": "lambda S_8: S_8 * (0.3 / 0.262) ** 0.5"}
    assert ours_at(info, {"S_8": 0.7}) == pytest.approx(like(S8=0.7))


def with_fixed(path, sampled, **fixed):
    info = chain(path, [*sampled, *fixed])
    return info | {"params": info["params"] | fixed}


@pytest.mark.parametrize(
    ("sampled", "fixed", "needed"),
    [
        ("omegam", {"As": 2e-9}, "sigma8"),
        ("H0", {"omch2": 0.12}, "omegam"),
        ("H0", {"omegach2": 0.12}, "omegam"),
    ],
)
def test_a_fixed_amplitude_or_density_is_refused_too(path, sampled, fixed, needed):
    with pytest.raises(InputError, match=f"define {needed} in params"):
        get_model(with_fixed(path, [sampled], **fixed))


@pytest.mark.parametrize(
    ("sampled", "fixed", "message"),
    [
        (["omegam"], {"cosmomc_theta": 0.0104}, "define H0 in params"),
        (["omegam", "omegak"], {}, "do not follow omegak, but"),
        (["omch2"], {"omega_m": 0.3}, "do not follow omch2"),
        (["omegam"], {"omk": 0.1, "nrun": 0}, "do not follow omk, but"),
    ],
)
def test_what_else_is_not_followed_gets_a_warning(path, caplog, sampled, fixed, message):
    get_model(with_fixed(path, sampled, **fixed))
    assert message in caplog.text


def test_beside_classs_names_omega_b_is_a_density_times_h_squared(path, like):
    point = {"omega_b": 0.022, "omega_cdm": 0.12, "h": 0.7}
    info = chain(path, point)
    with pytest.raises(InputError, match=r"follow this chain's omega_cdm.*define omegam in params"):
        get_model(info)
    info["params"]["omegam"] = {"value": "lambda omega_b, omega_cdm, h: (omega_b + omega_cdm) / h**2"}
    assert ours_at(info, point) == pytest.approx(like(omega_m=0.142 / 0.49, omega_b=0.022 / 0.49, h=0.7))


def test_cobaya_shows_our_errors_and_warnings(path, caplog):
    with pytest.raises(cobaya.log.LoggedError, match="set the same amplitude"):
        ours_at(chain(path, ["S8", "sigma_8"]), {"S8": 0.8, "sigma_8": 0.8})
    with pytest.raises(cobaya.log.LoggedError, match="no estimator robust"):
        get_model(manuals_chain(path, "robust"))
    get_model(chain(path, ["omegam", "mnu"]))
    assert all(x in caplog.text for x in ("same amplitude", "no estimator robust", "do not follow mnu"))


@pytest.mark.slow
def test_a_cobaya_chain_has_the_fisher_error(path, results):
    info, one = manuals_chain(path), results.sel(estimator="hybrid_linear", analysis="joint")
    info["sampler"]["mcmc"] |= {
        "seed": 1,
        "covmat": one["covariance"].values,
        "covmat_params": list(FITTED_TRUTH),
        "Rminus1_stop": 0.05,
    }
    for name, value in one["value"].to_series().items():
        info["params"][name]["ref"] = value
    sample = cobaya.run(info)[1].products(skip_samples=0.1)["sample"]
    ratios = np.sqrt(np.diag(sample.cov())) / one["error"].values
    print(len(sample), "points; the chain's widths over Fisher's:", ratios.round(3))
    assert ratios[1] == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_the_manuals_chain_converges_on_hscs_spectra(reference_data):
    """With Cobaya's own test of convergence, from the manual's starting point."""
    info = manuals_chain(reference_data / "hsc/shear_y1.sacc", None)
    del info["params"]["ia_eta"]
    info["sampler"]["mcmc"] = {"seed": 1, "blocking": [[1, ["omega_m", "S8"]], [4, ["ia_amplitude"]]]}
    sampler = cobaya.run(info)[1]
    sample = sampler.products(skip_samples=0.1)["sample"]
    mean, width = sample.mean()[1], sample.cov()[1, 1] ** 0.5
    assert sampler.converged

    # The valley is curved and the prior cuts it, so Fisher's error is no guide. A sum over a grid is.
    like, s8 = Likelihood(reference_data / "hsc/shear_y1.sacc"), np.arange(0.66, 0.93, 0.015)
    grid = product(s8, np.arange(0.11, 0.6, 0.02), np.arange(-3, 3.1, 0.75))
    log_like = [like(S8=x, omega_m=omega_m, ia_amplitude=ia) for x, omega_m, ia in grid]
    weights = np.exp(np.reshape(log_like, (len(s8), -1))).sum(axis=1)
    expected = np.average(s8, weights=weights), np.cov(s8, aweights=weights, ddof=0) ** 0.5
    print(f"{len(sample)} points; S8 = {mean:.3f} ± {width:.3f}, and on a grid {np.round(expected, 3)}")
    assert (mean, width) == pytest.approx(expected, abs=0.15 * width)  # 3σ, for 400 independent points
