"""The sections that say what estimators and fits believe, and what a fit leaves free."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias

from pydantic import AfterValidator, Field, create_model

from radiowl.errors import suggest

from .sections import COSMOLOGICAL_PARAMETERS, IA_PARAMETERS, Galaxies, Positive, Section, Theory, setting


def _optional(section: type[Section], without: Collection[str], doc: str) -> type[Section]:
    """A section with the keys of another, each of them unset."""
    keys: dict[str, Any] = {}
    for key, declared in section.model_fields.items():
        if isinstance(declared.default, Section):
            inner = _optional(type(declared.default), (), "")
            keys[key] = (inner, inner())
        elif key not in without:
            keys[key] = (declared.rebuild_annotation() | None, setting(None, declared.description or ""))
    made = create_model(
        f"Assumed{section.__name__}", __base__=Section, __doc__=doc, __module__=__name__, **keys
    )
    globals()[made.__name__] = made  # so that a Config can be pickled
    return made


if TYPE_CHECKING:
    AssumedGalaxies = Section
    AssumedTheory = Section
else:
    AssumedGalaxies = _optional(
        Galaxies,
        ("density_arcmin2", "counts", "polarised_fraction", "alignment"),
        "What the estimators believe, where that is not the truth of [galaxies]. Nothing is then iterated.",
    )
    AssumedTheory = _optional(
        Theory,
        ("spectra_file", "spectra_form"),
        "What a fit believes, where that is not [theory]. It is no part of a store's identity.",
    )


class Assumed(Section):
    galaxies: AssumedGalaxies = AssumedGalaxies()
    theory: AssumedTheory = AssumedTheory()


def _parameters(choices: Sequence[str]) -> AfterValidator:
    def check(names: list[str]) -> list[str]:
        by_case = {choice.lower(): choice for choice in choices}
        for name in names:
            if name.lower() not in by_case:
                elsewhere = name in COSMOLOGICAL_PARAMETERS + IA_PARAMETERS
                cure = "Move it to the other list of [fit]." if elsewhere else suggest(name, choices)
                raise ValueError(f"has {name!r}, which is not one of its parameters. {cure}")
        found = [by_case[name.lower()] for name in names]
        if len(set(found)) < len(found):
            raise ValueError("should name each parameter once")
        if {"S8", "sigma_8"} <= set(found):
            raise ValueError("has S8 and sigma_8, which set the same amplitude. Keep one")
        return found

    return AfterValidator(check)


if TYPE_CHECKING:
    Priors = Section
else:
    Priors = create_model(
        "Priors",
        __base__=Section,
        __doc__="Gaussian widths about the assumed values, for parameters that are free.",
        __module__=__name__,
        **dict.fromkeys(COSMOLOGICAL_PARAMETERS + IA_PARAMETERS, (Positive | None, None)),
    )


Width: TypeAlias = Annotated[float, Field(ge=0, le=1)]
ShiftWidth: TypeAlias = Annotated[float, Field(ge=0, le=0.2)]


class Calibration(Section):
    """Gaussian prior widths of [nuisances](nuisances.md): one, or a list with one for each bin. Each bin has
    its own parameter. One that is unset or 0 is taken as known."""

    shear_bias: Width | list[Width] | None = setting(None, "m, of every measured shape.")
    z_shift: ShiftWidth | list[ShiftWidth] | None = setting(None, "A shift of a bin's n(z).")
    response: Width | list[Width] | None = setting(None, "A further m, of the shear that polarisation gives.")
    leak: Width | None = setting(
        None, "The share of the IA that is left in that shear. It is one parameter for all bins."
    )
    polarised_z_shift: ShiftWidth | list[ShiftWidth] | None = setting(
        None, "A further shift, of the galaxies that carry that shear's weight."
    )


class Fit(Section):
    """What `forecast` and `fit` leave free, and which bands they use. It is no part of a store's identity."""

    parameters: Annotated[list[str], _parameters(COSMOLOGICAL_PARAMETERS)] = setting(
        ["omega_m", "S8"],
        f"Any of {', '.join(f'`{name}`' for name in COSMOLOGICAL_PARAMETERS)}. S8 = σ₈ √(Ω_m/0.3).",
        min_length=1,
    )
    ia_parameters: Annotated[list[str], _parameters(IA_PARAMETERS)] = setting(
        list(IA_PARAMETERS), "Free in the joint analysis too."
    )
    ia_model: Literal["nla", "free"] = setting(
        "nla",
        '`"nla"`, or `"free"`: its GI and II times [free functions](nuisances.md#free-ia), with no '
        "`ia_parameters`.",
    )
    ia_freedom: float = setting(
        3.0, "The prior width of those functions, about 1, at each node.", gt=0, le=1000
    )
    lmin: int = setting(2, "Bands that start below this are left out.", ge=2)
    lmax: int | None = setting(None, "Bands that end above this are left out.", ge=2)
    covariance: Literal["stored", "model"] | None = setting(
        None,
        'The signal in [a catalogue\'s covariance](parameters.md#a-catalogues-covariance): `"model"`, the '
        "best "
        "fit's, or `\"stored\"`, the catalogue's own, which biases S8 low. Unset: the first.",
    )
    tracers: list[str] | None = setting(
        None,
        "For a SACC file: its tracers of shear, as bins 1, 2, …. Unset: in the order of the numbers in their "
        "names.",
    )
    priors: Priors = Priors()
    calibration: Calibration = Calibration()

    @property
    def joint_parameters(self) -> list[str]:
        """Those that the joint analysis leaves free."""
        return self.parameters + (self.ia_parameters if self.ia_model == "nla" else [])
