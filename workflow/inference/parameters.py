"""What is known of each parameter that a fit may leave free."""

import math
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from pydantic import ValidationError

from radiowl.theory.partners import Partners

from ..settings.sections import MAX_BINS
from ..settings.theory_sections import OPTICAL_IA_PARAMETERS, Theory

BIASES = tuple(f"bias_{number}" for number in range(1, MAX_BINS + 1))


class Parameter(NamedTuple):
    meaning: str
    #: In HTML, and for matplotlib.
    symbol: str
    label: str
    #: For derivatives.
    step: float
    low: float
    high: float
    #: An error wider than this says nothing.
    useless: float
    #: A prior that other data can give.
    prior: float


PARAMETERS = {
    "omega_m": Parameter(
        "matter density", "Ω<sub>m</sub>", r"$\Omega_\mathrm{m}$", 0.005, 0.07, 0.95, 0.3, 0.02
    ),
    "S8": Parameter("lensing amplitude", "S<sub>8</sub>", "$S_8$", 0.01, 0.2, 1.8, 0.5, 0.05),
    "sigma_8": Parameter(
        "amplitude of fluctuations", "σ<sub>8</sub>", r"$\sigma_8$", 0.01, 0.15, 1.9, 0.5, 0.05
    ),
    "omega_b": Parameter(
        "baryon density", "Ω<sub>b</sub>", r"$\Omega_\mathrm{b}$", 0.002, 0.01, 0.065, 0.04, 0.002
    ),
    "h": Parameter("Hubble constant", "h", "$h$", 0.015, 0.4, 1.1, 0.3, 0.02),
    "n_s": Parameter("spectral index", "n<sub>s</sub>", "$n_s$", 0.01, 0.55, 1.45, 0.3, 0.01),
    "w0": Parameter("dark energy today", "w<sub>0</sub>", "$w_0$", 0.03, -2.9, -0.35, 1.5, 0.2),
    "wa": Parameter("change of dark energy", "w<sub>a</sub>", "$w_a$", 0.08, -2.9, 0.9, 4.0, 0.5),
    "baryon_log_mass": Parameter(
        "baryonic feedback",
        "log<sub>10</sub> M<sub>c</sub>",
        r"$\log_{10} M_\mathrm{c}$",
        0.1,
        12.0,
        16.5,
        2.0,
        0.5,
    ),
    "ia_amplitude": Parameter(
        "amplitude of the IA", "A<sub>IA</sub>", r"$A_\mathrm{IA}$", 0.1, -100, 100, 20.0, 1.0
    ),
    "ia_eta": Parameter(
        "slope of the IA with z", "η<sub>IA</sub>", r"$\eta_\mathrm{IA}$", 0.1, -10, 10, 10.0, 1.0
    ),
    "optical_ia_amplitude": Parameter(
        "amplitude of the optical IA", "A<sub>IA, O</sub>", r"$A_\mathrm{IA,O}$", 0.1, -100, 100, 20.0, 1.0
    ),
    "optical_ia_eta": Parameter(
        "slope of the optical IA with z",
        "η<sub>IA, O</sub>",
        r"$\eta_\mathrm{IA,O}$",
        0.1,
        -10,
        10,
        10.0,
        1.0,
    ),
    **{
        name: Parameter(f"bias of lens bin {k}", f"b<sub>{k}</sub>", f"$b_{{{k}}}$", 0.02, 0.05, 20, 3.0, 0.5)
        for k, name in enumerate(BIASES, 1)
    },
}
PARTNER_PARAMETERS = (*OPTICAL_IA_PARAMETERS, *BIASES)
Values: TypeAlias = dict[str, float]


def values_of(theory: Theory) -> Values:
    """The value of every parameter of [theory]. With no baryons, `baryon_log_mass` is 0."""
    values = {name: float(getattr(theory, name) or 0) for name in PARAMETERS if name in Theory.model_fields}
    return values | {"S8": theory.sigma_8 * math.sqrt(theory.omega_m / 0.3)}


def with_values(theory: Theory, values: Values) -> Theory:
    """The theory with these parameters changed. σ₈ stays as it is unless it or S8 is given."""
    changes = {name: value for name, value in values.items() if name in Theory.model_fields}
    if "S8" in values:
        changes["sigma_8"] = values["S8"] / math.sqrt(values.get("omega_m", theory.omega_m) / 0.3)
    return theory.model_copy(update=changes)


def partner_values(partners: Partners) -> Values:
    """The value of every parameter that these partners have."""
    of_ia = (partners.alignments.amplitude, partners.alignments.eta) if partners.optical else ()
    return dict([*zip(OPTICAL_IA_PARAMETERS, of_ia, strict=False), *zip(BIASES, partners.bias, strict=False)])


def with_partner_values(partners: Partners, values: Values) -> Partners:
    values = partner_values(partners) | values
    amplitude, eta = (values.get(name, 0.0) for name in OPTICAL_IA_PARAMETERS)
    bias = [values[name] for name in BIASES[: len(partners.bias)]]
    return replace(partners, alignments=replace(partners.alignments, amplitude=amplitude, eta=eta), bias=bias)


def prior_key(name: str) -> str:
    """The key of [fit.priors] for a parameter."""
    return "bias" if name in BIASES else name


def broken_limit(theory: Theory, values: Values) -> str | None:
    """The rule of [theory], if any, that these values break."""
    if not values.get("omega_m", 1) > 0:
        return "omega_m should be above 0"
    try:
        Theory.model_validate(with_values(theory, values).model_dump())
    except ValidationError as error:
        problem = error.errors()[0]
        rule = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
        return " ".join([*map(str, problem["loc"][:1]), rule])
    return None
