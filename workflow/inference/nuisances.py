"""The nuisances in which the spectra are linear enough to be marginalised in the covariance.

With prior covariance Λ, that adds (∂μ/∂ν) Λ (∂μ/∂ν)ᵀ to it. A new error of calibration is an entry in
`CALIBRATION`, a setting, and a term in `radiowl.theory.calibration`.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.theory.alignments import FREE_SHAPE
from radiowl.theory.calibration import CalibrationErrors, miscalibrated

from ..notes import Notes
from ..settings.analysis_sections import Fit
from ..settings.config import by_bin
from .analyses import Analysis
from .parameters import Values
from .spectra_model import Model


class Nuisance(NamedTuple):
    meaning: str
    #: A prior up to this wide is linear enough.
    widest: float
    #: Whether it touches only the shear that polarisation gives.
    of_polarisation: bool = False
    #: Whether all bins have one parameter between them.
    is_shared: bool = False


CALIBRATION = {
    "shear_bias": Nuisance("calibration of the shapes", 0.05),
    "z_shift": Nuisance("mean redshifts", 0.05),
    "response": Nuisance("response of the polarisation", 0.05, of_polarisation=True),
    "leak": Nuisance("residual IA in the shear", 0.2, of_polarisation=True, is_shared=True),
    "polarised_z_shift": Nuisance("redshifts of polarised galaxies", 0.05, of_polarisation=True),
}
#: The groups of an error budget, and what they are in words.
SOURCE_NAMES = {name: x.meaning for name, x in CALIBRATION.items()} | {
    "ia": "IA model",
    "baryons": "baryons",
    "all": "all of these",
}
SOURCES = tuple(SOURCE_NAMES)
#: By group, what one width of each nuisance's prior adds to the spectra: (nuisance, node, field, field).
Templates: TypeAlias = dict[str, Real]


def prior_widths(settings: Fit, bins: int) -> dict[str, Real]:
    """The width of the prior in each bin, for the groups of nuisances that are not known."""
    given = settings.calibration.model_dump(exclude_none=True)
    each_bin = by_bin(given, bins, "fit.calibration")
    widths = {name: np.array([part[name] for part in each_bin], float) for name in given}
    return {name: x for name, x in widths.items() if x.any()}


def templates_at(model: Model, settings: Fit, values: Values, ia_factors: Real | None = None) -> Templates:
    """The nuisances' `Templates`, at these parameters and these values of the free functions of the IA."""
    bins, templates = model.theory.bins, {}
    nothing = CalibrationErrors(*np.zeros((len(CALIBRATION), bins)))

    @lru_cache(maxsize=1)
    def shifted_spectra(shifts: tuple[float, ...]) -> Real:
        return model.spectra(values, ia_factors, np.array(shifts))

    def measured(name: str, error: Real) -> Real:
        return miscalibrated(nothing._replace(**{name: error}), lambda x: shifted_spectra(tuple(x)))

    for name, widths in prior_widths(settings, bins).items():
        steps = [widths] if CALIBRATION[name].is_shared else np.diag(widths)[widths > 0]
        templates[name] = np.array([(measured(name, step) - measured(name, -step)) / 2 for step in steps])
    if settings.ia_model == "free":
        steps = settings.ia_freedom * np.eye(math.prod(FREE_SHAPE)).reshape(-1, *FREE_SHAPE)
        without = model.spectra(values, np.zeros(FREE_SHAPE))
        templates["ia"] = np.array([model.spectra(values, step) - without for step in steps])
    return templates


def marginalised(analysis: Analysis, templates: Templates) -> Analysis:
    """The analysis, marginalised over those of the nuisances that affect it."""

    def applies(group: str) -> bool:
        if group == "ia":
            return analysis.name == "joint"
        return analysis.measurement.uses_polarisation or not CALIBRATION[group].of_polarisation

    return analysis.marginalising({x: analysis.plain.predict(t) for x, t in templates.items() if applies(x)})


def fitted_ia_factors(analysis: Analysis, spectra: Real, settings: Fit) -> Real | None:
    """The free functions that best take up what these spectra leave of the data."""
    if "ia" not in analysis.nuisances:
        return None
    residual = analysis.data - analysis.predict(spectra)
    in_widths = analysis.shrunk(analysis.nuisances["ia"]) @ residual
    return np.asarray(1 + settings.ia_freedom * in_widths.reshape(FREE_SHAPE))


def check_nuisances(
    model: Model, settings: Fit, has_polarisation: bool, notes: Notes, truth: Model | None = None
) -> None:
    """Refuse or warn of nuisances that cannot work as they are set.

    A forecast gives its `truth`, which is where it takes the parameters that are free.
    """
    theory, widths = model.theory.settings, prior_widths(settings, model.theory.bins)
    if "baryon_log_mass" in settings.parameters and not theory.baryon_log_mass:
        raise InputError(
            "baryon_log_mass is free, and the theory that is fitted has no baryons. Set "
            "assumed.theory.baryon_log_mass = 14.08, or take it out of fit.parameters."
        )
    if settings.ia_model == "free" and not (theory.ia_amplitude and theory.ia_correlation):
        key, usual = ("ia_correlation", -1) if theory.ia_amplitude else ("ia_amplitude", 1)
        raise InputError(
            f'fit.ia_model = "free" multiplies the NLA model, so with {key} = 0 it would not be free. Set '
            f"assumed.theory.{key} = {usual}."
        )
    is_free = "ia_amplitude" in settings.joint_parameters
    leaking, section = (truth, "theory") if truth and is_free else (model, "assumed.theory")
    if "leak" in widths and has_polarisation and not leaking.values["ia_amplitude"]:
        notes.warn(
            "fit.calibration.leak is a share of the IA, so the shear analysis lacks it while ia_amplitude is "
            f"0. Set {section}.ia_amplitude to what you expect."
        )
    for name, width in widths.items():
        nuisance = CALIBRATION[name]
        if nuisance.of_polarisation and not has_polarisation:
            notes.warn(f"fit.calibration.{name} has no effect, since these spectra use no polarisation.")
        elif width.max() > nuisance.widest:
            notes.warn(
                f"fit.calibration.{name} is marginalised to first order, which has been checked for widths "
                f"up to {nuisance.widest}. With {width.max():g}, the errors are approximate."
            )


def taken_as_known(settings: Fit, bins: int, has_polarisation: bool) -> list[str]:
    """The groups of `SOURCES` that add nothing to the errors. For "ia" that means the model's form."""
    widths = prior_widths(settings, bins)
    known = [
        x for x, kind in CALIBRATION.items() if x not in widths and has_polarisation >= kind.of_polarisation
    ]
    return (
        known
        + ["ia"] * (settings.ia_model == "nla")
        + ["baryons"] * ("baryon_log_mass" not in settings.parameters)
    )


def members(source: str, parameters: Sequence[str]) -> list[str]:
    """Those of these free parameters that belong to a group of `SOURCES`."""
    groups = {"ia_amplitude": "ia", "ia_eta": "ia", "baryon_log_mass": "baryons"}
    return [name for name in parameters if name in groups and source in (groups[name], "all")]
