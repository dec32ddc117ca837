"""The sections of a suite that describe the universe and the redshift bins."""

from dataclasses import fields
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from radiowl.theory.cosmology import NEUTRINO_EV, Cosmology, Nonlinear, Transfer

from .sections import Error, Section, increasing, setting

#: The keys of [theory] that describe the universe, the alignments, and the sources' redshifts.
COSMOLOGY_KEYS = tuple(field.name for field in fields(Cosmology))
ALIGNMENT_KEYS = ("ia_amplitude", "ia_correlation", "ia_eta", "ia_file")
PHOTO_Z_KEYS = ("bin_edges", "photo_z_error", "far_photo_z_error", "far_z")
REDSHIFT_KEYS = (*PHOTO_Z_KEYS, "nz", "nz_files", "nz_at")
#: What a fit may leave free.
COSMOLOGICAL_PARAMETERS = ("omega_m", "S8", "sigma_8", "omega_b", "h", "n_s", "w0", "wa", "baryon_log_mass")
IA_PARAMETERS = ("ia_amplitude", "ia_eta")
OPTICAL_IA_PARAMETERS = tuple(f"optical_{name}" for name in IA_PARAMETERS)


def _halo_mass(log_mass: float) -> float:
    if log_mass and not 12 <= log_mass <= 16.5:
        raise ValueError("should be from 12 to 16.5, or 0 for no baryons")
    return log_mass


class Redshifts(Section):
    """The redshift distribution of all the galaxies: n(z) ∝ z^alpha exp(−(z/z0)^beta)."""

    alpha: float = setting(1.0, "How steeply the distribution rises at low redshift.", ge=0, le=10)
    beta: float = setting(1.25, "How steeply it falls at high redshift.", ge=0.5, le=10)
    z0: float = setting(1.596, "Its scale in redshift.", gt=0, le=5)


class Theory(Section):
    """The true universe and redshift bins. The bins come from splitting `nz` by photometric redshift, or
    from `nz_files`. Or `spectra_file` gives the spectra directly.
    """

    omega_m: float = setting(0.262, "The density of matter, Ω_m. The universe is flat.", ge=0.05, le=1)
    omega_b: float = setting(0.0443, "The density of baryons, Ω_b.", gt=0, le=0.2)
    h: float = setting(0.714, "The Hubble constant, in units of 100 km/s/Mpc.", ge=0.2, le=1.5)
    sigma_8: float = setting(0.798, "The amplitude of the fluctuations of matter, σ₈.", ge=0.1, le=2)
    n_s: float = setting(0.962, "The spectral index of those fluctuations.", ge=0.5, le=1.5)
    w0: float = setting(
        -1.0, "Dark energy's equation of state today, in w(a) = w0 + wa (1 − a).", ge=-3, le=-0.3
    )
    wa: float = setting(0.0, "The change of that equation of state. w0 + wa must be below 0.", ge=-3, le=3)
    transfer: Transfer = setting(
        "eisenstein_hu", 'The transfer function: `"eisenstein_hu"`, or `"camb"`, which needs the camb extra.'
    )
    nonlinear: Nonlinear = setting(
        "halofit",
        'The non-linear power: `"halofit"`, or CAMB\'s `"camb_halofit"` (Takahashi\'s) or `"hmcode"` (Mead '
        "2020, with no feedback). Both of CAMB's also turn on its transfer function.",
    )
    neutrino_mass: float = setting(
        0.0,
        "The sum of the neutrino masses in eV, as one species. `omega_m` includes it. It needs `transfer "
        '= "camb"`.',
        ge=0,
        le=3,
    )
    baryon_log_mass: Annotated[float, AfterValidator(_halo_mass)] | None = setting(
        None,
        "The strength of [baryonic feedback](../science/parameters.md#baryons): Schneider & Teyssier's "
        "log₁₀ M_c, from 12 to 16.5. Their value is 14.08. Unset or 0: no feedback.",
    )
    bin_edges: Annotated[list[Annotated[float, Field(ge=0, le=20)]], AfterValidator(increasing)] = setting(
        [0.0, 1.4, 2.6, 8.0],
        "The edges of the bins, in photometric redshift. They also split a catalogue by its column `z`.",
    )
    photo_z_error: float = setting(
        0.05, "The Gaussian error of a photometric redshift, in units of 1 + z.", ge=0, le=1
    )
    far_photo_z_error: Error | None = setting(
        None,
        "The error of a photometric redshift for galaxies whose true redshift is above `far_z`. Unset: "
        "`photo_z_error`.",
    )
    far_z: float = setting(2.0, "The true redshift above which `far_photo_z_error` applies.", ge=0, le=20)
    nz: Redshifts = Redshifts()
    nz_files: list[str] | None = setting(
        None,
        "[Tables of the redshift distribution](files.md#redshift-distributions), in place of `nz`. Each "
        "may hold one bin or several.",
        min_length=1,
    )
    nz_at: Literal["centre", "left"] = setting(
        "centre",
        'Whether the redshift in each row of those tables is the row\'s `"centre"` or its `"left"` edge, '
        "if the column's name does not say.",
    )
    ia_amplitude: float = setting(
        1.0,
        "The amplitude of the intrinsic alignment (IA), in the [NLA](glossary.md#nla) model.",
        ge=-100,
        le=100,
    )
    ia_correlation: float = setting(
        -1.0,
        "The cross-spectra of shear and IA are multiplied by minus this. The plain NLA model has −1.",
        ge=-1,
        le=1,
    )
    ia_eta: float = setting(
        0.0, "The amplitude of the IA is multiplied by ((1 + z)/1.62)^ia_eta.", ge=-10, le=10
    )
    ia_file: str | None = setting(
        None,
        "A [table](files.md#other-tables) of a further factor on the amplitude of the IA, against redshift.",
    )
    spectra_file: str | None = setting(
        None, "A [table](files.md#other-tables) of the true spectra, in place of a cosmology."
    )
    spectra_form: Literal["cl", "dl"] | None = setting(
        None,
        'Whether that table holds `"cl"`, which is C_ℓ, or `"dl"`, which is ℓ(ℓ+1)C_ℓ/2π. Unset: C_ℓ, if '
        "it looks like that.",
    )

    @model_validator(mode="before")
    @classmethod
    def _camb_brings_its_transfer(cls, values: object) -> object:
        if isinstance(values, dict) and values.get("nonlinear", "halofit") != "halofit":
            return {"transfer": "camb"} | values
        return values

    @model_validator(mode="after")
    def _has_camb_if_it_needs_it(self) -> Self:
        if self.transfer != "camb" and (self.neutrino_mass or self.nonlinear != "halofit"):
            key = "neutrino_mass" if self.neutrino_mass else f'nonlinear = "{self.nonlinear}"'
            raise ValueError(f'{key} needs CAMB\'s transfer function. Set transfer = "camb"')
        return self

    @model_validator(mode="after")
    def _has_dark_matter(self) -> Self:
        if self.omega_b >= self.omega_m:
            raise ValueError("omega_b should be below omega_m")
        if self.omega_b + self.neutrino_mass / NEUTRINO_EV / self.h**2 >= self.omega_m:
            raise ValueError("neutrino_mass should leave some of omega_m for cold dark matter")
        if self.w0 + self.wa >= 0:
            raise ValueError("w0 + wa should be below 0, or dark energy rules the early universe")
        return self
