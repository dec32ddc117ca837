"""radiowl in a Cobaya chain beside the real CAMB and the real CLASS."""

import re

import numpy as np
import pytest
from cobaya.model import get_model

from radiowl import InputError
from radiowl.workflow import Likelihood

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")]
FREE = {"prior": {"min": -100, "max": 100}}
CAMB = {"ombh2": 0.0224, "omch2": 0.12, "H0": 70, "As": 2e-9, "ns": 0.95}
CLASS = {"omega_b": 0.0224, "omega_cdm": 0.12, "H0": 70, "A_s": 2e-9, "n_s": 0.95}
PLANCK = {"omegabh2": 0.0224, "omegach2": 0.12, "H0": 70, "As": 2e-9, "ns": 0.95}
FLUID = {"Omega_Lambda": 0}


@pytest.fixture(scope="module")
def like(path):
    return Likelihood(path, "standard")


def model_of(code, params, extra_args=None, path=None, requires=None):
    """With a likelihood that reads H(z = 1), and with radiowl if there is a `path`."""
    hubble = {
        "external": lambda _self: _self.provider.get_Hubble(1.0)[0],
        "requires": {"Hubble": {"z": [1.0]}},
    }
    likelihoods = {"hubble": hubble}
    if path:
        ours = {"class": "radiowl.workflow.CobayaLikelihood", "store": str(path), "estimator": "standard"}
        likelihoods["radiowl"] = ours | {"requires": requires}
    theory = {code: {"path": "global", "extra_args": dict(extra_args or {})}}
    derived = {} if "sigma8" in params else {"sigma8": None, "omegam": None}
    return get_model({"likelihood": likelihoods, "theory": theory, "params": params | derived})


@pytest.mark.parametrize(
    ("code", "params", "extra_args", "name", "ours", "values"),
    [
        ("classy", PLANCK, FLUID, "w", "w0", (-1, -0.7)),
        ("classy", PLANCK, {}, "ns", "n_s", (0.9, 1.05)),
        ("classy", CLASS, {}, "n_s", "n_s", (0.9, 1.05)),
        ("classy", CLASS | {"w0_fld": -0.9}, FLUID, "wa", "wa", (0, 0.3)),
        ("classy", CLASS, {}, "omega_cdm", None, (0.1, 0.14)),
        ("camb", CAMB, {}, "w", "w0", (-1, -0.7)),
        ("camb", PLANCK, {}, "omegach2", None, (0.1, 0.14)),
    ],
)
def test_it_changes_nothing_that_they_compute_and_its_cure_follows_them(
    path, like, caplog, code, params, extra_args, name, ours, values
):
    params = params | {name: FREE}
    with pytest.raises(InputError, match="Add requires") as refusal:
        model_of(code, params, extra_args, path)
    cure = re.search(r"requires: \[(.*?)\]", str(refusal.value))[1].split(", ")
    alone, both = model_of(code, params, extra_args), model_of(code, params, extra_args, path, cure)
    for value in values:
        (expected, derived), (found, same) = (x.loglikes({name: value}, as_dict=True) for x in (alone, both))
        assert (found["hubble"], same) == (expected["hubble"], derived)
        point = {"omega_m": derived["omegam"], "sigma_8": derived["sigma8"], "omega_b": 0.0224 / 0.49}
        point |= {"h": 0.7, "n_s": 0.95, "w0": params.get("w0_fld", -1)} | ({ours: value} if ours else {})
        assert np.isfinite(found["radiowl"])
        assert found["radiowl"] == pytest.approx(like(**point))
    assert "do not follow" not in caplog.text


@pytest.mark.parametrize(("code", "params"), [("camb", CAMB), ("classy", CLASS)])
@pytest.mark.parametrize("requires", [["omegam", "omegab", "sigma8"], ["omegam", "sigma8", "H0"]])
def test_the_lists_of_requirements_that_any_release_advised_work(path, code, params, requires):
    found = model_of(code, params | {"H0": FREE}, {}, path, requires).loglikes({"H0": 70}, as_dict=True)[0]
    assert np.isfinite(found["radiowl"])


def test_class_is_given_a_sampled_sigma8_and_not_what_is_defined_for_radiowl_alone(path, like):
    params = {"omega_b": 0.0224, "Omega_m": FREE, "h": 0.7, "sigma8": FREE}
    extra = {"Omega_b": {"value": "lambda omega_b, h: omega_b / h**2"}, "ia_amplitude": 1.5}
    point = {"Omega_m": 0.28, "sigma8": 0.75}
    alone = model_of("classy", params, {"output": "mPk"}).loglikes(point, as_dict=True)[0]
    both = model_of("classy", params | extra, {"output": "mPk"}, path)
    found = both.loglikes(point, as_dict=True)[0]
    assert found["hubble"] == alone["hubble"]
    assert both.theory["classy"].classy.sigma8() == pytest.approx(0.75)
    expected = like(omega_m=0.28, sigma_8=0.75, omega_b=0.0224 / 0.49, h=0.7, ia_amplitude=1.5)
    assert found["radiowl"] == pytest.approx(expected)


def test_a_value_in_extra_args_is_followed(path, like):
    model = model_of("camb", CAMB | {"ns": FREE}, {"w": -0.7}, path, ["omegam", "sigma8"])
    found, derived = model.loglikes({"ns": 0.95}, as_dict=True)
    point = {"omega_m": derived["omegam"], "sigma_8": derived["sigma8"], "omega_b": 0.0224 / 0.49, "h": 0.7}
    assert found["radiowl"] == pytest.approx(like(**point, n_s=0.95, w0=-0.7))


@pytest.mark.parametrize(
    ("code", "params", "extra_args", "ignored"),
    [
        ("camb", CAMB | {"omegak": FREE, "tau": FREE}, {}, "omegak"),
        ("camb", CAMB | {"cs2": FREE, "nnu": 3.044}, {"omk": 0.05}, "cs2, omk"),
        ("classy", CLASS | {"nrun": FREE, "tau": FREE}, {"m_ncdm": 0.06, "N_ncdm": 1}, "m_ncdm, nrun"),
        ("classy", CLASS | {"Omega_dcdmdr": FREE}, {}, "Omega_dcdmdr"),
    ],
)
def test_whatever_else_they_are_given_is_named(path, caplog, code, params, extra_args, ignored):
    model_of(code, params, extra_args, path, ["omegam", "sigma8"])
    assert f"do not follow {ignored}, but" in caplog.text
