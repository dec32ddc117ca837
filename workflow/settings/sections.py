"""The sections of a suite that describe a survey. docs/settings.md is generated from these declarations."""

from dataclasses import fields
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from radiowl.errors import suggest
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.galaxies.discs import THICKNESS, RadioSources
from radiowl.galaxies.model import ROUND_SCALE, AlignmentKind, Lensing
from radiowl.galaxies.shapes import SIGMA_E
from radiowl.theory.cosmology import NEUTRINO_EV, Cosmology, Nonlinear, Transfer

DEFAULT_ESTIMATORS = ["bb", "cbb", "fao_linear", "hybrid_linear"]
#: Those whose noise depends on the signal enough that they are iterated unless a suite says otherwise.
ITERATED = ("fao_linear", "robust", "optimal", "adaptive")
#: The values of galaxies.shapes that name no file.
SHAPE_KEYWORDS = ("rayleigh", "discs", "catalogue")
MAX_BINS = 20
#: The keys of [theory] that describe the universe, the alignments, and the sources' redshifts.
COSMOLOGY_KEYS = tuple(field.name for field in fields(Cosmology))
ALIGNMENT_KEYS = ("ia_amplitude", "ia_correlation", "ia_eta", "ia_file")
PHOTO_Z_KEYS = ("bin_edges", "photo_z_error", "far_photo_z_error", "far_z")
REDSHIFT_KEYS = (*PHOTO_Z_KEYS, "nz", "nz_files", "nz_at")
#: What a fit may leave free.
COSMOLOGICAL_PARAMETERS = ("omega_m", "S8", "sigma_8", "omega_b", "h", "n_s", "w0", "wa", "baryon_log_mass")
IA_PARAMETERS = ("ia_amplitude", "ia_eta")


def _increasing(values: list[float]) -> list[float]:
    if len(values) < 2 or any(b <= a for a, b in pairwise(values)):
        raise ValueError("should be two or more values that increase")
    return values


def _estimators(names: list[str]) -> list[str]:
    for name in names:
        if name not in ESTIMATORS:
            raise ValueError(f"has {name!r}, which is not an estimator. {suggest(name, ESTIMATORS)}")
    if len(set(names)) < len(names):
        raise ValueError("should name each estimator once")
    return names


def _halo_mass(log_mass: float) -> float:
    if log_mass and not 12 <= log_mass <= 16.5:
        raise ValueError("should be from 12 to 16.5, or 0 for no baryons")
    return log_mass


Positive: TypeAlias = Annotated[float, Field(gt=0)]
Count: TypeAlias = Annotated[int, Field(ge=1)]
Dispersion: TypeAlias = Annotated[float, Field(ge=0.01, le=1)]
Error: TypeAlias = Annotated[float, Field(ge=0, le=1)]
Cut: TypeAlias = Annotated[float, Field(gt=0, le=1)]
Angle: TypeAlias = Annotated[float, Field(ge=0, le=45)]
RoundAngle: TypeAlias = Annotated[float, Field(ge=0, le=90)]
RoundScale: TypeAlias = Annotated[float, Field(ge=0.02, le=1)]
Shear: TypeAlias = Annotated[float, Field(ge=0, le=0.1)]
Outliers: TypeAlias = Annotated[float, Field(ge=0, lt=1)]
Thickness: TypeAlias = Annotated[float, Field(ge=0.01, le=0.9)]
Lumps: TypeAlias = Annotated[float, Field(ge=0, le=0.2)]
SignalToNoise: TypeAlias = Annotated[float, Field(ge=1, le=10_000)]
Slope: TypeAlias = Annotated[float, Field(ge=0.5, le=5)]
Threshold: TypeAlias = Annotated[float, Field(ge=0, le=100)]
SkyFrame: TypeAlias = Literal["equatorial", "galactic", "ecliptic"]
Counts: TypeAlias = Literal["poisson", "fixed"]
Estimators: TypeAlias = Annotated[list[str], AfterValidator(_estimators)]


def setting(default: Any, description: str, **limits: Any) -> Any:
    return Field(default=default, description=description, **limits)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Sky(Section):
    """The cells and the footprint. With neither `area_deg2` nor `mask`, HEALPix covers the full sky."""

    geometry: Literal["healpix", "flat"] = setting("healpix", '`"healpix"`, or `"flat"` for a small field.')
    nside: int = setting(1024, "HEALPix resolution.", ge=2, le=8192)
    area_deg2: float | None = setting(None, "A north polar cap of whole rings.", gt=0, le=41253)
    mask: str | None = setting(
        None,
        "A [HEALPix map, list of pixels or MOC](files.md#formats). Its values scale a simulation's density.",
    )
    mask_frame: SkyFrame | None = setting(
        None, '`"equatorial"`, `"galactic"` or `"ecliptic"`. Unset: what the file says, or else equatorial.'
    )
    mask_column: str | None = setting(None, "Which of the file's columns is the mask.")
    mask_ordering: Literal["ring", "nested"] | None = setting(
        None, '`"ring"` or `"nested"`, if the file does not say.'
    )
    mask_nside: int | None = setting(None, "Of a list of pixels, if the file does not say.", ge=1, le=2**29)
    cell_arcmin: float = setting(3.4, "Flat: the side of a cell.", ge=0.1, le=120)
    shape: list[Count] | None = setting(
        None, "Flat: `[ny, nx]`. Unset: a catalogue's extent, or 256 × 256.", min_length=2, max_length=2
    )
    centre_deg: list[float] | None = setting(
        None, "Flat: `[ra, dec]`. Unset: a catalogue's centre, or 0, 0.", min_length=2, max_length=2
    )

    @model_validator(mode="after")
    def _on_the_sphere(self) -> Self:
        if self.centre_deg and abs(self.centre_deg[1]) > 90:
            raise ValueError("centre_deg is [ra, dec], and its dec should be within ±90")
        return self


class Galaxies(Section):
    """Each is one value, or a list with one for each bin. A catalogue brings its own counts."""

    density_arcmin2: Positive | list[Positive] = setting(4.0, "Galaxies per arcmin² in a bin.")
    counts: Counts | list[Counts] = setting(
        "poisson", '`"poisson"` or `"fixed"` (rounded). Drawn once, so all realisations share their weights.'
    )
    lensing: Lensing | list[Lensing] = setting("exact", '`"exact"`, or `"additive"`, the paper\'s model.')
    sigma_e: Dispersion | list[Dispersion] = setting(SIGMA_E, "Rayleigh shapes: σ of one component.")
    e_max: Cut | list[Cut] = setting(1.0, "Rayleigh shapes: the largest modulus.")
    shape_error: Error | list[Error] = setting(0.0, "Gaussian error on one component of e.")
    angle_error_deg: Angle | list[Angle] | Literal["measure"] = setting(
        10.0,
        'Gaussian error on the proxy angle, apart from any noise in Q and U. `"measure"` fits it and '
        "the outliers to a catalogue.",
    )
    round_angle_error_deg: RoundAngle | list[RoundAngle] | Literal["measure"] | None = setting(
        None, 'That error at |e| = 0, or `"measure"`. `angle_error_deg` is then that of elongated galaxies.'
    )
    round_scale: RoundScale | list[RoundScale] = setting(
        ROUND_SCALE, "The intrinsic |e| over which the difference of those two errors falls by a factor of e."
    )
    unresolved_shear: Shear | list[Shear] | Literal["theory"] = setting(
        0.0, 'The rms, per component, of shear that averages out of a cell. `"theory"` integrates to ℓ = 10⁵.'
    )
    observed_angle_error_deg: Angle | list[Angle] = setting(
        0.0, "Gaussian error on the observed angle (FAO)."
    )
    angle_outlier_fraction: Outliers | list[Outliers] = setting(
        0.0, "The share of proxy angles that is random."
    )
    polarised_fraction: Cut | list[Cut] = setting(
        1.0, "The share of galaxies that has a proxy angle or, with [radio], that has Q and U."
    )
    shapes: str | list[str] = setting(
        "rayleigh",
        '`"rayleigh"`, `"discs"`, a table of intrinsic |e| and its density, or `"catalogue"` (the default '
        "with one).",
    )
    thickness: Thickness | list[Thickness] = setting(THICKNESS, "Discs: their axis ratio edge on.")
    lumpiness: Lumps | list[Lumps] = setting(
        0.0, "σ, in one component, of a part of the shape that the proxy angle does not follow."
    )
    alignment: AlignmentKind | list[AlignmentKind] = setting(
        "shift", 'IA is added to each shape, as in the paper, or `"turn"`s it.'
    )


class Radio(Section):
    """With this section, even empty, angles come from [noisy Q and U](discs.md). Each may be a list, with one
    value for each bin. A catalogue uses only `cut`."""

    peak_fraction: Cut | list[Cut] = setting(
        RadioSources.peak_fraction, "The polarised fraction at the best inclination: 0.044 at 4.8 GHz."
    )
    least_snr: SignalToNoise | list[SignalToNoise] = setting(
        RadioSources.least_snr, "The faintest source's S/N in Stokes I."
    )
    count_slope: Slope | list[Slope] = setting(RadioSources.count_slope, "N(> S/N) ∝ (S/N)^−slope.")
    cut: Threshold | list[Threshold] = setting(
        RadioSources.cut, "A source has an angle if |P|/σ is above this. `adaptive` is best with none."
    )
    faint_shape_error: Error | list[Error] = setting(
        RadioSources.faint_shape_error,
        "At `least_snr`. It falls as 1/(S/N), and `galaxies.shape_error` is added in quadrature.",
    )


class Redshifts(Section):
    """n(z) ∝ z^alpha exp(−(z/z0)^beta)."""

    alpha: float = setting(1.0, "The rise at low redshift.", ge=0, le=10)
    beta: float = setting(1.25, "The fall at high redshift.", ge=0.5, le=10)
    z0: float = setting(1.596, "The scale.", gt=0, le=5)


class Theory(Section):
    """The true spectra: from `nz` in photo-z bins, from `nz_files`, or from `spectra_file`."""

    omega_m: float = setting(0.262, "Matter density, in a flat universe.", ge=0.05, le=1)
    omega_b: float = setting(0.0443, "Baryon density.", gt=0, le=0.2)
    h: float = setting(0.714, "H₀ / (100 km/s/Mpc).", ge=0.2, le=1.5)
    sigma_8: float = setting(0.798, "Amplitude of fluctuations.", ge=0.1, le=2)
    n_s: float = setting(0.962, "Spectral index.", ge=0.5, le=1.5)
    w0: float = setting(-1.0, "Dark energy's w(a) = w0 + wa (1 − a).", ge=-3, le=-0.3)
    wa: float = setting(0.0, "w0 + wa must be below 0.", ge=-3, le=3)
    transfer: Transfer = setting("eisenstein_hu", '`"eisenstein_hu"`, or `"camb"` with the camb extra.')
    nonlinear: Nonlinear = setting(
        "halofit",
        '`"halofit"`, or CAMB\'s `"camb_halofit"` (Takahashi\'s) or `"hmcode"` (Mead 2020, no feedback). '
        "These "
        "two bring CAMB's transfer function.",
    )
    neutrino_mass: float = setting(
        0.0, 'Their sum in eV, as one species. `omega_m` includes it. Needs `transfer = "camb"`.', ge=0, le=3
    )
    baryon_log_mass: Annotated[float, AfterValidator(_halo_mass)] | None = setting(
        None, "Schneider & Teyssier's log₁₀ M_c, from 12 to 16.5. Theirs is 14.08. Unset or 0: no baryons."
    )
    bin_edges: Annotated[list[Annotated[float, Field(ge=0, le=20)]], AfterValidator(_increasing)] = setting(
        [0.0, 1.4, 2.6, 8.0], "Photo-z bins. They also split a catalogue by `columns.z`."
    )
    photo_z_error: float = setting(0.05, "Gaussian scatter, in units of 1 + z.", ge=0, le=1)
    far_photo_z_error: Error | None = setting(None, "In its place, for true redshifts past `far_z`.")
    far_z: float = setting(2.0, "Where that begins.", ge=0, le=20)
    nz: Redshifts = Redshifts()
    nz_files: list[str] | None = setting(
        None, "[Tables of n(z)](files.md#formats), each of one bin or of several.", min_length=1
    )
    nz_at: Literal["centre", "left"] = setting(
        "centre", 'The tables\' z is a bin\'s `"centre"` or `"left"` edge, unless its name says which.'
    )
    ia_amplitude: float = setting(1.0, "Amplitude of the non-linear alignment model.", ge=-100, le=100)
    ia_correlation: float = setting(-1.0, "Scales GI by this / −1. The plain model has −1.", ge=-1, le=1)
    ia_eta: float = setting(0.0, "The amplitude is multiplied by ((1 + z)/1.62)^ia_eta.", ge=-10, le=10)
    ia_file: str | None = setting(None, "A table of z and a further factor on the amplitude.")
    spectra_file: str | None = setting(None, "A table of `ell`, `G1-G1`, `G1-I1`, … that holds C_ℓ.")
    spectra_form: Literal["cl", "dl"] | None = setting(
        None, 'That table holds `"cl"`, or `"dl"`: ℓ(ℓ+1) C_ℓ/2π. Unset: C_ℓ, if it looks so.'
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


class Spectra(Section):
    """The bands. A last band of under half the width joins the one before."""

    lmin: int = setting(2, "The lowest multipole.", ge=2)
    lmax: int | None = setting(
        None, "The highest multipole. Unset: 2 nside, or 2.05 / cell in radians.", ge=3
    )
    band_width: Count | None = setting(None, "Unset: 64, or more where the footprint is too small for that.")
    edges: Annotated[list[Annotated[int, Field(ge=2)]], AfterValidator(_increasing)] | None = setting(
        None, "In place of the three above: band b is edges[b] ≤ ℓ < edges[b+1]."
    )

    @property
    def has_default_bands(self) -> bool:
        return self.band_width is None and self.edges is None


class MonteCarlo(Section):
    """The suites of realisations."""

    estimators: Estimators = setting(
        DEFAULT_ESTIMATORS, f"Any of {', '.join(f'`{name}`' for name in ESTIMATORS)}.", min_length=1
    )
    iterate: Estimators = setting(
        ["fao_linear"],
        "Estimators whose noise suite is iterated. Unset: any `fao_linear`, `robust`, `optimal` and "
        "`adaptive`, or none for [real discs](discs.md).",
    )
    mocks: int = setting(200, "Simulated observations. A catalogue has none.", ge=1, le=10**6)
    realisations: int = setting(200, "In each noise suite: 2 or more, or 0 for maps only.", ge=0, le=10**6)
    tolerance: Positive = setting(0.1, "Convergence, in units of one survey's error.")
    max_iterations: int = setting(5, "Noise suites after the zero-signal one.", ge=0, le=1000)
    twins: bool = setting(
        False,
        "Also observe each mock's galaxies turned by 90° and with no signal, for "
        "[far smaller errors of the biases](monte_carlo.md#twins). An existing store can gain them.",
    )
    self_pairs: bool = setting(
        False,
        "Take the zero-signal noise from [each cell's own square](monte_carlo.md#self-pairs), with no "
        "transform.",
    )
    keep_maps: Annotated[int, Field(ge=0)] | Literal["all"] = setting(
        1, 'Mocks whose maps are stored, or `"all"`.'
    )

    @model_validator(mode="before")
    @classmethod
    def _iterate_what_is_there(cls, values: object) -> object:
        if isinstance(values, dict) and isinstance(values.get("estimators"), list):
            return {"iterate": [name for name in values["estimators"] if name in ITERATED]} | values
        return values

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if strays := [name for name in self.iterate if name not in self.estimators]:
            raise ValueError(f"iterate has {strays[0]}. Add it to estimators, or take it out of iterate")
        if self.realisations == 1:
            raise ValueError("realisations = 1 gives no errors. Use 2 or more, or 0 for maps only")
        return self


class Chunks(Section):
    """How work is cut into tasks. No result depends on it."""

    realisation: Count | None = setting(None, "Realisations in a task. Unset: about a second's worth.")
    cell: Count | None = setting(None, "Cells in a chunk. Unset: all.")
