"""The sections that describe a radio survey's partners: an optical survey, and a sample of lenses."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, TypeAlias

from pydantic import AfterValidator, Field, create_model

from radiowl.theory.field_table import DENSITY, OPTICAL, Kind

from .catalogue_sections import Catalogue, Columns, Units
from .sections import Dispersion, Positive, Section, Sky, SkyFrame, increasing, setting
from .theory_sections import Redshifts, Theory

#: The keys of a partner that give its footprint, and those that give its n(z).
FOOTPRINT_KEYS = ("area_deg2", "mask", "mask_frame", "mask_column", "mask_ordering", "mask_nside")
NZ_KEYS = ("bin_edges", "photo_z_error", "nz", "nz_files", "nz_at")
_Edges: TypeAlias = Annotated[list[Annotated[float, Field(ge=0, le=20)]], AfterValidator(increasing)]
_Bias: TypeAlias = Annotated[float, Field(ge=0.05, le=20)]


def _part_of(
    whole: type[Section], name: str, doc: str, keys: Sequence[str], defaults: Mapping[str, object]
) -> type[Section]:
    """A section with some of the keys of another, and these other defaults."""
    declared: dict[str, Any] = {}
    for key in keys:
        field = whole.model_fields[key]
        default = defaults.get(key, field.default)
        kind = type(default) if isinstance(default, Section) else field.rebuild_annotation()
        declared[key] = kind, setting(default, field.description or "")
    made = create_model(name, __base__=Section, __doc__=doc, __module__=__name__, **declared)
    globals()[name] = made  # so that a Config can be pickled
    return made


def _catalogue(name: str, doc: str, keys: Sequence[str], roles: Sequence[str]) -> type[Section]:
    roles = ("ra", "dec", *roles, "z", "bin", "weight")
    columns = _part_of(Columns, f"{name}Columns", "As in [catalogue.columns].", roles, {})
    units = _part_of(
        Units, f"{name}Units", "As in [catalogue.units].", [x for x in roles if x in Units.model_fields], {}
    )
    keys = (
        "path",
        "coordinates",
        *keys,
        "missing",
        "duplicates",
        "duplicate_arcsec",
        "own_nz",
        "select",
        "columns",
        "units",
    )
    return _part_of(
        Catalogue, f"{name}Catalogue", doc, keys, {"path": "", "columns": columns(), "units": units()}
    )


def _redshifts(name: str, **values: float) -> type[Section]:
    doc = f"As in [theory.nz]. The defaults are {', '.join(f'{key} = {x}' for key, x in values.items())}."
    return _part_of(Redshifts, name, doc, list(values), values)


if TYPE_CHECKING:
    OpticalCatalogue = Catalogue
    LensCatalogue = Catalogue
    OpticalRedshifts = Redshifts
    LensRedshifts = Redshifts
else:
    OpticalCatalogue = _catalogue(
        "Optical",
        "The files of a real optical survey. Each key means what it does in [catalogue], and `path` is "
        "required.",
        ("frame", "shape_definition", "north", "shape_templates"),
        (
            "e1",
            "e2",
            "major",
            "minor",
            "position_angle",
            "shape_error",
            "response",
            "shear_bias",
            "additive_bias",
        ),
    )
    LensCatalogue = _catalogue(
        "Lens",
        "The files of real lenses. Each key means what it does in [catalogue], and `path` is required.",
        (),
        (),
    )
    OpticalRedshifts = _redshifts("OpticalRedshifts", alpha=2.0, beta=0.78, z0=0.13)
    LensRedshifts = _redshifts("LensRedshifts", alpha=2.0, beta=0.94, z0=0.26)


class Partner(Section):
    """What an optical survey and a sample of lenses both have."""

    #: The name of its section, and the kind of its fields.
    section: ClassVar[str]
    kind: ClassVar[Kind]

    nz_files: list[str] | None = setting(
        None,
        "[Tables of the redshift distribution](files.md#redshift-distributions), in place of `nz`.",
        min_length=1,
    )
    nz_at: Literal["centre", "left"] = setting("centre", "As in [theory].")
    mask: str | None = setting(
        None,
        "A [file](files.md#masks) that gives its footprint. With neither this nor `area_deg2`, it has the "
        "footprint of [sky].",
    )
    area_deg2: float | None = setting(
        None, "In place of `mask`: a cap around the north pole, as in [sky].", gt=0, le=41253
    )
    mask_frame: SkyFrame | None = setting(None, "As in [sky].")
    mask_column: str | None = setting(None, "As in [sky].")
    mask_ordering: Literal["ring", "nested"] | None = setting(None, "As in [sky].")
    mask_nside: int | None = setting(None, "As in [sky].", ge=1, le=2**29)

    @property
    def has_own_footprint(self) -> bool:
        return self.mask is not None or self.area_deg2 is not None

    def on(self, sky: Sky) -> Sky:
        """The radio survey's cells, with this partner's footprint."""
        return (
            sky.model_copy(update=self.model_dump(include=set(FOOTPRINT_KEYS)))
            if self.has_own_footprint
            else sky
        )

    @property
    def as_theory(self) -> Theory:
        """A [theory] that has this partner's bins."""
        return Theory.model_validate(self.model_dump(include=set(NZ_KEYS)))


class Optical(Partner):
    """With this section, even if it is empty, the radio survey is [crossed with another survey's
    shear](../guides/partners.md), whose fields are O1, O2, …. The defaults are like LSST's first year.
    """

    section: ClassVar[str] = "optical"
    kind: ClassVar[Kind] = OPTICAL

    density_arcmin2: Positive | list[Positive] = setting(
        2.0,
        "For a simulation, the number of galaxies per arcmin² in one bin, or a list with one for each bin.",
    )
    sigma_e: Dispersion | list[Dispersion] = setting(
        0.26, "For a simulation, the dispersion of one component of a measured ellipticity, or a list."
    )
    bin_edges: _Edges = setting(
        [0.0, 0.35, 0.55, 0.77, 1.11, 20.0],
        "The edges of the bins, in photometric redshift. They also split a catalogue by its column `z`.",
    )
    photo_z_error: float = setting(0.05, "As in [theory].", ge=0, le=1)
    nz: OpticalRedshifts = OpticalRedshifts()
    ia_amplitude: float = setting(
        1.0, "The amplitude of these galaxies' own intrinsic alignment.", ge=-100, le=100
    )
    ia_eta: float = setting(0.0, "That amplitude is multiplied by ((1 + z)/1.62)^ia_eta.", ge=-10, le=10)
    match_arcsec: float = setting(
        1.0,
        "For a catalogue: an optical source that is this near to a radio source is the same galaxy.",
        gt=0,
        le=60,
    )
    catalogue: OpticalCatalogue | None = None


class Lenses(Partner):
    """With this section, even if it is empty, the radio survey is [crossed with the density of a sample of
    lenses](../guides/partners.md), whose fields are D1, D2, …. The defaults are like LSST's first year.
    """

    section: ClassVar[str] = "lenses"
    kind: ClassVar[Kind] = DENSITY

    density_arcmin2: Positive | list[Positive] = setting(
        3.6, "For a simulation, the number of lenses per arcmin² in one bin, or a list with one for each bin."
    )
    bias: _Bias | list[_Bias] = setting(
        1.4,
        "The linear bias of the lenses, or a list with one for each bin. A fit starts from it, and leaves it "
        "free.",
    )
    bin_edges: _Edges = setting(
        [0.2, 0.4, 0.6, 0.8, 1.0, 1.2],
        "The edges of the bins, in photometric redshift. They also split a catalogue by its column `z`.",
    )
    photo_z_error: float = setting(0.03, "As in [theory].", ge=0, le=1)
    nz: LensRedshifts = LensRedshifts()
    randoms: str | list[str] | None = setting(
        None,
        "For a catalogue, [files of random points](../guides/partners.md#masks-and-randoms) that fill its "
        "footprint. Real lenses need these or a mask.",
        min_length=1,
    )
    catalogue: LensCatalogue | None = None


PARTNER_SECTIONS = (Optical.section, Lenses.section)
