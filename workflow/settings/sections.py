"""The sections of a suite that describe a survey and its run."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from radiowl.errors import suggest
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.galaxies.discs import THICKNESS, RadioSources
from radiowl.galaxies.model import ROUND_SCALE, AlignmentKind, Lensing
from radiowl.galaxies.shapes import SIGMA_E

DEFAULT_ESTIMATORS = ["bb", "cbb", "fao_linear", "hybrid_linear"]
#: Those whose noise depends on the signal enough that they are iterated unless a suite says otherwise.
ITERATED = tuple(name for name, estimator in ESTIMATORS.items() if estimator.is_iterated)
#: The values of galaxies.shapes that name no file.
SHAPE_KEYWORDS = ("rayleigh", "discs", "catalogue")
MAX_BINS = 20


def increasing(values: list[float]) -> list[float]:
    if len(values) < 2 or any(b <= a for a, b in pairwise(values)):
        raise ValueError("should be two or more values that increase")
    return values


def _estimators(names: list[str]) -> list[str]:
    for name in names:
        if name not in ESTIMATORS:
            hint = suggest(name, ESTIMATORS)
            if not hint.endswith("?"):
                hint += (
                    " One of your own goes to run(estimators=...) in Python, and forecast cannot predict it."
                )
            raise ValueError(f"has {name!r}, which is not an estimator. {hint}")
    if len(set(names)) < len(names):
        raise ValueError("should name each estimator once")
    return names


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
    edges: Annotated[list[Annotated[int, Field(ge=2)]], AfterValidator(increasing)] | None = setting(
        None,
        "The edges of the bands, in place of `lmin`, `lmax` and `band_width`. Band b is edges[b] ≤ ℓ < "
        "edges[b+1].",
    )
    pixel_window: bool = setting(
        True,
        "Whether to correct a catalogue's spectra for the averaging over each cell. Set it to false for the "
        "[sources of a mock](../guides/sources.md), whose fields are taken at the cells' centres.",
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
    precision: Positive | None = setting(
        None,
        "Stop once the Monte-Carlo error of every EE bias is below this share of one survey's error, such "
        "as 0.05. `mocks` and `realisations` are then the most that are made. See [how it "
        "decides](../guides/choosing.md#stop-at-a-precision). Unset: all of them are made.",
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
