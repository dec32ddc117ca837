"""The sections that say what estimators and fits assume, and what a fit leaves free."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias

from pydantic import AfterValidator, Field, create_model

from radiowl.errors import suggest

from .sections import Galaxies, Positive, Section, setting
from .theory_sections import COSMOLOGICAL_PARAMETERS, IA_PARAMETERS, OPTICAL_IA_PARAMETERS, Theory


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
        "What the estimators are told about the galaxies. For any key that you leave out, they use the true "
        "value from [galaxies]. If you set any key, no estimator is iterated.",
    )
    AssumedTheory = _optional(
        Theory,
        ("spectra_file", "spectra_form"),
        "What a forecast or a fit is told about the universe. For any key that you leave out, it uses the "
        "true value from [theory]. You can change this section without a new run.",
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
        __doc__="The widths of Gaussian priors on free parameters, about their assumed values. "
        "`bias` is the width for the bias of each bin of lenses.",
        __module__=__name__,
        **dict.fromkeys(
            (*COSMOLOGICAL_PARAMETERS, *IA_PARAMETERS, *OPTICAL_IA_PARAMETERS, "bias"),
            (Positive | None, None),
        ),
    )


Width: TypeAlias = Annotated[float, Field(ge=0, le=1)]
ShiftWidth: TypeAlias = Annotated[float, Field(ge=0, le=0.2)]


class Calibration(Section):
    """The widths of Gaussian priors on [errors of calibration](../science/parameters.md#calibration). Each
    key takes one width, or a list with one for each bin. Each bin has its own parameter. An error whose
    width is unset or 0 is taken as known.
    """

    shear_bias: Width | list[Width] | None = setting(
        None, "The multiplicative bias m of every measured shape."
    )
    z_shift: ShiftWidth | list[ShiftWidth] | None = setting(None, "A shift of a bin's redshift distribution.")
    response: Width | list[Width] | None = setting(
        None, "A further multiplicative bias of the shear that polarisation gives."
    )
    leak: Width | None = setting(
        None,
        "The share of the intrinsic alignment that is left in that shear. It is one parameter for all bins.",
    )
    polarised_z_shift: ShiftWidth | list[ShiftWidth] | None = setting(
        None, "A further shift in redshift, of just the galaxies whose polarisation gives the shear."
    )
    optical_shear_bias: Width | list[Width] | None = setting(
        None, "The multiplicative bias m of the shapes of [optical]."
    )
    optical_z_shift: ShiftWidth | list[ShiftWidth] | None = setting(
        None, "A shift of the redshift distribution of a bin of [optical]."
    )
    lens_z_shift: ShiftWidth | list[ShiftWidth] | None = setting(
        None, "A shift of the redshift distribution of a bin of [lenses]."
    )


class Fit(Section):
    """The parameters that `forecast` and `fit` leave free, and the bands that they use. You can change
    this section without a new run.
    """

    parameters: Annotated[list[str], _parameters(COSMOLOGICAL_PARAMETERS)] = setting(
        ["omega_m", "S8"],
        f"Any of {', '.join(f'`{name}`' for name in COSMOLOGICAL_PARAMETERS)}. S8 = σ₈ √(Ω_m/0.3).",
        min_length=1,
    )
    ia_parameters: Annotated[list[str], _parameters(IA_PARAMETERS)] = setting(
        list(IA_PARAMETERS),
        "The parameters of the intrinsic alignment (IA) that the joint analysis also leaves free. An "
        "analysis of [optical] frees the same ones for its galaxies.",
    )
    ia_model: Literal["nla", "free"] = setting(
        "nla",
        'The model of the IA: `"nla"`, or `"free"`, which multiplies its spectra by [free '
        "functions](../science/parameters.md#free-ia) and has no `ia_parameters`.",
    )
    ia_freedom: float = setting(
        3.0, "The width of the prior on each value of those free functions, about 1.", gt=0, le=1000
    )
    lmin: int = setting(2, "Bands that start below this multipole are left out.", ge=2)
    lmax: int | None = setting(None, "Bands that end above this multipole are left out.", ge=2)
    k_max: float = setting(
        0.2,
        "In 1/Mpc. A pair with a bin of [lenses] stops at ℓ = k_max χ, where χ is the distance to that bin's "
        "mean redshift in the assumed cosmology. A linear bias fails on smaller scales.",
        gt=0,
        le=100,
    )
    covariance: Literal["stored", "model"] | None = setting(
        None,
        "Which signal [a catalogue's covariance](../science/parameters.md#a-catalogues-covariance) holds."
        ' `"model"` is that of the best fit. `"stored"` is the catalogue\'s own, which biases S8 low. '
        'Unset: `"model"`.',
    )
    tracers: list[str] | None = setting(
        None,
        "For a SACC file, the names of the shear tracers that are bins 1, 2, …. Unset: they are in the "
        "order of the numbers in their names.",
    )
    priors: Priors = Priors()
    calibration: Calibration = Calibration()

    @property
    def joint_parameters(self) -> list[str]:
        """The parameters that the joint analysis leaves free."""
        return self.parameters + (self.ia_parameters if self.ia_model == "nla" else [])
