"""The section that says what the mocks' true fields are."""

from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from radiowl.catalogues.frames import Frame

from .sections import Positive, Section, setting

Shift: TypeAlias = Annotated[float, Field(ge=1e-5, le=1e6)]
#: The keys that each kind has a use for.
KEYS_OF_KIND = {
    "gaussian": (),
    "lognormal": ("shift",),
    "files": ("shear", "ia", "frame", "ordering", "pixel_arcmin"),
}


class Fields(Section):
    """The true shear and intrinsic alignment (IA) of the mocks: see [other skies](../guides/skies.md). The
    noise is always simulated with Gaussian fields.
    """

    kind: Literal["gaussian", "lognormal", "files"] = setting(
        "gaussian", '`"gaussian"`, `"lognormal"`, or `"files"` for maps of your own.'
    )
    shift: Shift | list[Shift] | Literal["theory"] = setting(
        "theory",
        "For lognormal fields, the [shift λ](../science/heavy_tails.md#lognormal-fields), or a list with "
        'one for each bin. `"theory"` is the fit of Hilbert et al. 2011.',
    )
    shear: str | None = setting(
        None,
        "For files, the maps of the convergence or the shear, as in `sims/{realisation}/kappa_{bin}.fits`.",
        min_length=1,
    )
    ia: str | None = setting(
        None,
        "For files, the maps of the IA. Unset: there is no IA, and `theory.ia_amplitude` is 0.",
        min_length=1,
    )
    frame: Frame = setting("north-west", "The [frame](conventions.md#frames) of files that hold γ₁ and γ₂.")
    ordering: Literal["ring", "nested"] | None = setting(
        None,
        'The order of a HEALPix file\'s pixels, `"ring"` or `"nested"`. Unset: what the file says, or RING'
        " for `.npy`.",
    )
    pixel_arcmin: Positive | None = setting(
        None, "The side of an image's pixel. Unset: what the file says, or else `sky.cell_arcmin`."
    )

    @property
    def has_ia(self) -> bool:
        return self.kind != "files" or self.ia is not None

    @property
    def states_frame(self) -> bool:
        """Whether the suite sets `frame`. If it does not, a file's header may."""
        return "frame" in self.model_fields_set

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        changed = self.model_dump(exclude_defaults=True)
        for kind, keys in KEYS_OF_KIND.items():
            for key in (key for key in keys if key in changed and kind != self.kind):
                raise ValueError(
                    f'{key} has no meaning with kind = "{self.kind}". Set kind = "{kind}", or remove it'
                )
        if self.kind == "files" and self.shear is None:
            raise ValueError(
                'kind = "files" needs maps. Set shear, as in "sims/{realisation}/kappa_{bin}.fits"'
            )
        return self
