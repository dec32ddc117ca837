"""A page's result, in a sentence."""

import numpy as np
import xarray as xr

from radiowl.statistics.chi_square import FALSE_ALARM
from radiowl.theory.field_table import is_auto_pair, is_shear_pair

from ..inference.parameters import PARAMETERS
from ..storage.opening import stored_group
from ..storage.stored_settings import stored_config
from .tables.errors_and_shifts import leading_parameter, main_analysis, varied_keys
from .tables.plain import with_error

#: A bias is worth a word if it is this many of its own errors, and this share of one survey's error.
_SIGNIFICANT, _HARMFUL = 4, 0.5


def described(tree: xr.DataTree) -> str:
    own = [f"the {x}" for x in stored_config(tree.attrs).user_functions or []]
    return _observation(tree) + (f" with {_listed(own)}" if own else "")


def _observation(tree: xr.DataTree) -> str:
    if "catalogue" in tree.attrs:
        return f"a catalogue of {tree.attrs['catalogue']['used']:,} sources"
    mocks = tree.attrs["config"]["monte_carlo"]["mocks"]
    return (
        f"a simulation of {mocks:,} {'mock' if mocks == 1 else 'mocks'}"
        if "spectra" in tree
        else "a simulation"
    )


def parameter_headline(results: xr.Dataset) -> str:
    """The leading parameter, from every estimator's main analysis. A sweep has no one result."""
    if varied_keys(results):
        return ""
    name = leading_parameter(results)
    joint = results.sel(analysis=main_analysis(results), parameter=name)
    each = [joint.sel(estimator=x) for x in joint["estimator"].values]
    each = [x for x in each if x["error"] <= PARAMETERS[name].useless]
    if not each:
        return f"These spectra do not constrain {name}."
    is_real = "chi2" in results and joint["shift"].isnull().all()  # It has no truth to be shifted from.
    found = []
    for one in each:
        value, error = float(one["value"] if is_real else 0), float(one["error"])
        figure = with_error(value, error).lstrip("+") if is_real else f"±{error:#.2g}"
        found.append(f"{figure} with {one['estimator'].item()}")
    result = f"{name} is" if is_real else f"one survey measures {name} to"
    fitted = (
        "the shear and the intrinsic alignment (IA)"
        if main_analysis(results) == "joint"
        else "all the surveys' spectra"
    )
    return f"Fitting {fitted} together, {result} {_listed(found)}."


def spectra_headline(tree: xr.DataTree) -> str:
    """For mocks, which estimators' shear is biased. For a catalogue, whether it has B modes."""
    if "spectra" not in tree:
        return ""
    spectra = stored_group(tree, "spectra")
    if "b_mode_probability" in spectra:
        chances = spectra["b_mode_probability"].values
        if chances.min() < FALSE_ALARM / len(chances):
            return "The shear has B modes, so do not trust its E modes."
        return "The shear has no significant B modes."
    shear = [x for x in spectra["pair"].values if is_shear_pair(x) and is_auto_pair(x)]
    autos = spectra[["bias", "bias_error", "theory", "error"]].sel(pair=shear, mode="EE").load()
    size, of_survey = abs(autos["bias"]), ((autos["theory"] / autos["error"]) ** 2).sum("band") ** -0.5
    biased = (size > _SIGNIFICANT * autos["bias_error"]) & (size > _HARMFUL * of_survey)
    worst = size.where(biased, 0).max("pair").to_series()
    if not np.isfinite(autos["bias_error"]).any():
        return ""
    if not worst.any():
        return (
            "No estimator's shear power has a bias that is both detected and over half of one survey's error."
        )
    found = [f"{100 * x:.2g}% with {name}" for name, x in worst[worst > 0].items()]
    return f"The shear's power is biased by up to {_listed(found)}."


def _listed(phrases: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(phrases[:-1]), phrases[-1]]))
