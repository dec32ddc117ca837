"""The sections of a suite that describe a survey. The manual's page of settings is made from these."""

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
    """The cells of the maps, and the footprint of the survey. With neither `area_deg2` nor `mask`, a
    HEALPix map covers the full sky.
    """

    geometry: Literal["healpix", "flat"] = setting(
        "healpix", '`"healpix"` for the curved sky, or `"flat"` for a small field.'
    )
    nside: int = setting(1024, "For HEALPix, the resolution. Cells are 3.4′ wide at 1024.", ge=2, le=8192)
    area_deg2: float | None = setting(
        None,
        "For HEALPix, the area of the footprint. It is a cap of whole rings around the north pole.",
        gt=0,
        le=41253,
    )
    mask: str | None = setting(
        None,
        "A [file](files.md#masks) that gives the footprint. In a simulation, its values also scale the "
        "density of galaxies.",
    )
    mask_frame: SkyFrame | None = setting(
        None,
        'The mask\'s coordinates: `"equatorial"`, `"galactic"` or `"ecliptic"`. Unset: what the file says,'
        " or else equatorial.",
    )
    mask_column: str | None = setting(None, "Which column of the mask's file to use.")
    mask_ordering: Literal["ring", "nested"] | None = setting(
        None, 'The order of the mask\'s pixels, `"ring"` or `"nested"`, if the file does not say.'
    )
    mask_nside: int | None = setting(
        None, "The nside of a mask that is a list of pixels, if the file does not say.", ge=1, le=2**29
    )
    cell_arcmin: float = setting(3.4, "For a flat field, the side of a cell.", ge=0.1, le=120)
    shape: list[Count] | None = setting(
        None,
        "For a flat field, its size in cells, as `[ny, nx]`. Unset: a catalogue's extent, or 256 × 256.",
        min_length=2,
        max_length=2,
    )
    centre_deg: list[float] | None = setting(
        None,
        "For a flat field, its centre, as `[ra, dec]`. Unset: a catalogue's centre, or 0, 0.",
        min_length=2,
        max_length=2,
    )

    @model_validator(mode="after")
    def _on_the_sphere(self) -> Self:
        if self.centre_deg and abs(self.centre_deg[1]) > 90:
            raise ValueError("centre_deg is [ra, dec], and its dec should be within ±90")
        return self


class Galaxies(Section):
    """The galaxies of a simulation. For a catalogue, what the estimators assume about its sources. Each
    key takes one value, or a list with one value for each redshift bin.
    """

    density_arcmin2: Positive | list[Positive] = setting(
        4.0, "The number of galaxies per arcmin² in one bin."
    )
    counts: Counts | list[Counts] = setting(
        "poisson",
        'The number of galaxies in a cell is drawn from `"poisson"`, or is `"fixed"` at the rounded mean.'
        " It is drawn once, so all realisations have the same weights.",
    )
    lensing: Lensing | list[Lensing] = setting(
        "exact",
        'How shear changes a shape: `"exact"`, or `"additive"`, the first-order form that the paper uses.',
    )
    sigma_e: Dispersion | list[Dispersion] = setting(
        SIGMA_E, "For Rayleigh shapes, the dispersion of one component of the ellipticity."
    )
    e_max: Cut | list[Cut] = setting(1.0, "For Rayleigh shapes, the largest ellipticity.")
    shape_error: Error | list[Error] = setting(
        0.0, "The Gaussian error on one component of a measured ellipticity."
    )
    angle_error_deg: Angle | list[Angle] | Literal["measure"] = setting(
        10.0,
        "The Gaussian error of the [proxy angle](glossary.md#proxy-angle), apart from any noise in Q and "
        'U. `"measure"` fits this error, and the share of outliers, to a catalogue.',
    )
    round_angle_error_deg: RoundAngle | list[RoundAngle] | Literal["measure"] | None = setting(
        None,
        'The angle error of a round galaxy, or `"measure"`. If it is set, `angle_error_deg` is the error '
        "of elongated galaxies.",
    )
    round_scale: RoundScale | list[RoundScale] = setting(
        ROUND_SCALE,
        "The intrinsic ellipticity over which the excess error of round galaxies falls by a factor of e.",
    )
    unresolved_shear: Shear | list[Shear] | Literal["theory"] = setting(
        0.0,
        "The rms, in one component, of the [shear within a cell](glossary.md#unresolved-shear). "
        '`"theory"` integrates the shear spectrum up to ℓ = 10⁵.',
    )
    observed_angle_error_deg: Angle | list[Angle] = setting(
        0.0,
        "A further Gaussian error on the position angle of the observed shape. Only the FAO estimators "
        "use that angle.",
    )
    angle_outlier_fraction: Outliers | list[Outliers] = setting(
        0.0, "The share of the proxy angles that is completely random."
    )
    polarised_fraction: Cut | list[Cut] = setting(
        1.0, "The share of the galaxies that has a proxy angle. With [radio], the share that has Q and U."
    )
    shapes: str | list[str] = setting(
        "rayleigh",
        'The distribution of intrinsic ellipticities: `"rayleigh"`, `"discs"`, or the path of a '
        '[table](files.md#other-tables). With a catalogue, the default is `"catalogue"`, which measures '
        "it.",
    )
    thickness: Thickness | list[Thickness] = setting(
        THICKNESS, "For discs, their axis ratio when seen edge on."
    )
    lumpiness: Lumps | list[Lumps] = setting(
        0.0, "The dispersion, in one component, of a part of the shape that the proxy angle does not follow."
    )
    alignment: AlignmentKind | list[AlignmentKind] = setting(
        "shift",
        'How intrinsic alignment acts. `"shift"` adds it to each shape, as the paper does. `"turn"` turns'
        " each shape, as it must for real discs.",
    )


class Radio(Section):
    """With this section, even if it is empty, a simulation's proxy angles come from [noisy Stokes Q and
    U](../science/discs.md). Each key takes one value, or a list with one for each bin. A catalogue uses
    only `cut`.
    """

    peak_fraction: Cut | list[Cut] = setting(
        RadioSources.peak_fraction,
        "The polarised fraction of a disc at its best inclination. The default is for 1.4 GHz. At 4.8 GHz"
        " it is 0.044.",
    )
    least_snr: SignalToNoise | list[SignalToNoise] = setting(
        RadioSources.least_snr, "The signal to noise (S/N) of the faintest source, in Stokes I."
    )
    count_slope: Slope | list[Slope] = setting(
        RadioSources.count_slope, "The number of sources above a given S/N falls as that S/N to this power."
    )
    cut: Threshold | list[Threshold] = setting(
        RadioSources.cut,
        "A source has a proxy angle only if its S/N in polarisation is above this. `adaptive` is best "
        "with no cut.",
    )
    faint_shape_error: Error | list[Error] = setting(
        RadioSources.faint_shape_error,
        "The shape error of a source at `least_snr`. It falls as 1/(S/N), and `galaxies.shape_error` is "
        "added in quadrature.",
    )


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
    bin_edges: Annotated[list[Annotated[float, Field(ge=0, le=20)]], AfterValidator(_increasing)] = setting(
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


class Spectra(Section):
    """The bands of multipoles in which spectra are measured. If the last band has under half the width, it
    joins the band before.
    """

    lmin: int = setting(2, "The lowest multipole.", ge=2)
    lmax: int | None = setting(
        None,
        "The highest multipole. Unset: 2 nside or, on a flat field, 2.05 over the side of a cell in radians.",
        ge=3,
    )
    band_width: Count | None = setting(
        None, "The number of multipoles in a band. Unset: 64, or more if the footprint is too small for that."
    )
    edges: Annotated[list[Annotated[int, Field(ge=2)]], AfterValidator(_increasing)] | None = setting(
        None,
        "The edges of the bands, in place of `lmin`, `lmax` and `band_width`. Band b is edges[b] ≤ ℓ < "
        "edges[b+1].",
    )

    @property
    def has_default_bands(self) -> bool:
        return self.band_width is None and self.edges is None


class MonteCarlo(Section):
    """Which estimators to run, and how many realisations to make. See [how to
    choose](../guides/choosing.md).
    """

    estimators: Estimators = setting(
        DEFAULT_ESTIMATORS, f"Any of {', '.join(f'`{name}`' for name in ESTIMATORS)}.", min_length=1
    )
    iterate: Estimators = setting(
        ["fao_linear"],
        "The estimators whose noise is [iterated](glossary.md#iteration). Unset: whichever of "
        "`fao_linear`, `robust`, `optimal` and `adaptive` are in use, or none for [real "
        "discs](../science/discs.md).",
    )
    mocks: int = setting(
        200, "The number of simulated surveys with the true signal. A catalogue has none.", ge=1, le=10**6
    )
    realisations: int = setting(
        200,
        "The number of simulated surveys from which the mean noise is found, at first and in each "
        "iteration. It must be 2 or more, or 0 to make maps only.",
        ge=0,
        le=10**6,
    )
    tolerance: Positive = setting(
        0.1,
        "The iteration stops once no band power changes by more than this, in units of one survey's error.",
    )
    max_iterations: int = setting(5, "The largest number of iterations.", ge=0, le=1000)
    twins: bool = setting(
        False,
        "Also observe each mock's galaxies turned by 90°, and with no signal. That makes [the errors of "
        "the biases far smaller](../science/twins.md#twins). You can turn it on for a store that exists.",
    )
    self_pairs: bool = setting(
        False,
        "Find the mean noise from [the product of each cell with itself](../science/twins.md#self-pairs),"
        " which needs no harmonic transform.",
    )
    keep_maps: Annotated[int, Field(ge=0)] | Literal["all"] = setting(
        1, 'The number of mocks whose maps are stored, or `"all"`.'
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
    """How the work is cut into Dask's tasks. No result depends on it."""

    realisation: Count | None = setting(
        None, "The number of realisations in a task. Unset: about a second's worth."
    )
    cell: Count | None = setting(None, "The number of cells in a chunk. Unset: all of them.")
