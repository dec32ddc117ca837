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
from radiowl.theory.field_table import DENSITY, OPTICAL, SHEAR, FieldTable, Kind

from ..notes import Notes
from ..settings.analysis_sections import Fit
from ..settings.config import by_bin
from ..settings.theory_sections import IA_PARAMETERS, OPTICAL_IA_PARAMETERS
from .analyses import ANALYSES, Analysis
from .parameters import BIASES, Values
from .spectra_model import Model


class Nuisance(NamedTuple):
    meaning: str
    #: A prior up to this wide is linear enough.
    widest: float
    #: Whether it touches only the shear that polarisation gives.
    of_polarisation: bool = False
    #: Whether all bins have one parameter between them.
    is_shared: bool = False
    #: The kind of field whose bins it belongs to.
    kind: Kind = SHEAR


CALIBRATION = {
    "shear_bias": Nuisance("calibration of the shapes", 0.05),
    "z_shift": Nuisance("mean redshifts", 0.05),
    "response": Nuisance("response of the polarisation", 0.05, of_polarisation=True),
    "leak": Nuisance("residual IA in the shear", 0.2, of_polarisation=True, is_shared=True),
    "polarised_z_shift": Nuisance("redshifts of polarised galaxies", 0.05, of_polarisation=True),
    "optical_shear_bias": Nuisance("calibration of the optical shapes", 0.05, kind=OPTICAL),
    "optical_z_shift": Nuisance("mean redshifts of the optical galaxies", 0.05, kind=OPTICAL),
    "lens_z_shift": Nuisance("mean redshifts of the lenses", 0.02, kind=DENSITY),
}
#: The groups of an error budget, and what they are in words.
SOURCE_NAMES = {name: x.meaning for name, x in CALIBRATION.items()} | {
    "ia": "IA model",
    "optical_ia": "IA of the optical galaxies",
    "lens_bias": "bias of the lenses",
    "baryons": "baryons",
    "all": "all of these",
}
#: The group of each parameter that has one.
_GROUPS = {
    **dict.fromkeys(IA_PARAMETERS, "ia"),
    **dict.fromkeys(OPTICAL_IA_PARAMETERS, "optical_ia"),
    **dict.fromkeys(BIASES, "lens_bias"),
    "baryon_log_mass": "baryons",
}
#: By group, what one width of each nuisance's prior adds to the spectra: (nuisance, node, field, field).
Templates: TypeAlias = dict[str, Real]


def sources_of(fields: FieldTable) -> list[str]:
    """The groups of the error budget of these fields."""
    kinds = {name: x.kind for name, x in CALIBRATION.items()} | {"optical_ia": OPTICAL, "lens_bias": DENSITY}
    return [name for name in SOURCE_NAMES if fields.numbers(kinds.get(name, SHEAR))]


def prior_widths(settings: Fit, fields: FieldTable) -> dict[str, Real]:
    """The width of the prior in each bin, for the groups of nuisances that are not known."""
    widths = {}
    for name, given in settings.calibration.model_dump(exclude_none=True).items():
        if bins := len(fields.numbers(CALIBRATION[name].kind)):
            widths[name] = np.array(
                [part[name] for part in by_bin({name: given}, bins, "fit.calibration")], float
            )
    return {name: x for name, x in widths.items() if x.any()}


def templates_at(model: Model, settings: Fit, values: Values, ia_factors: Real | None = None) -> Templates:
    """The nuisances' `Templates`, at these parameters and these values of the free functions of the IA."""
    fields, templates = model.theory.fields, {}
    nothing = CalibrationErrors(
        **{name: np.zeros(len(fields.numbers(x.kind))) for name, x in CALIBRATION.items()}
    )

    @lru_cache(maxsize=1)
    def shifted_spectra(shifts: tuple[float, ...]) -> Real:
        return model.spectra(values, ia_factors, np.array(shifts))

    def measured(name: str, error: Real) -> Real:
        return miscalibrated(nothing._replace(**{name: error}), lambda x: shifted_spectra(tuple(x)))

    for name, widths in prior_widths(settings, fields).items():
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
            return analysis.models_ia
        if CALIBRATION[group].kind not in ANALYSES[analysis.name].kinds:
            return False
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
    theory, widths = model.theory.settings, prior_widths(settings, model.theory.fields)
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
    for name in settings.calibration.model_dump(exclude_none=True):
        if not model.theory.fields.numbers(kind := CALIBRATION[name].kind):
            notes.warn(f"fit.calibration.{name} has no effect, since no field {kind.letter} is fitted.")
    for name, width in widths.items():
        nuisance = CALIBRATION[name]
        if nuisance.of_polarisation and not has_polarisation:
            notes.warn(f"fit.calibration.{name} has no effect, since these spectra use no polarisation.")
        elif width.max() > nuisance.widest:
            notes.warn(
                f"fit.calibration.{name} is marginalised to first order, which has been checked for widths "
                f"up to {nuisance.widest}. With {width.max():g}, the errors are approximate."
            )


def taken_as_known(settings: Fit, fields: FieldTable, has_polarisation: bool) -> list[str]:
    """The groups of `sources_of` that add nothing to the errors. For "ia" that means the model's form."""
    widths = prior_widths(settings, fields)
    known = [
        x
        for x, kind in CALIBRATION.items()
        if x not in widths and has_polarisation >= kind.of_polarisation and fields.numbers(kind.kind)
    ]
    return (
        known
        + ["ia"] * (settings.ia_model == "nla")
        + ["baryons"] * ("baryon_log_mass" not in settings.parameters)
    )


def members(source: str, parameters: Sequence[str]) -> list[str]:
    """Those of these free parameters that belong to a group of `sources_of`."""
    return [name for name in parameters if name in _GROUPS and source in (_GROUPS[name], "all")]
