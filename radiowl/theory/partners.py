"""The model of the other surveys that a radio survey is crossed with."""

from collections.abc import Sequence
from dataclasses import dataclass

from .alignments import Alignments
from .field_table import DENSITY, OPTICAL, Kind
from .redshifts import Redshifts

_NO_ALIGNMENT = Alignments(0, -1, 0, None)


@dataclass(frozen=True, eq=False)
class Partners:
    """An optical survey's shear, and the density of a sample of lenses. Either may have no bins."""

    optical: Sequence[Redshifts] = ()
    #: Those of the optical galaxies. Their shapes give the shear plus this alignment, as one field.
    alignments: Alignments = _NO_ALIGNMENT
    lenses: Sequence[Redshifts] = ()
    #: Each lens bin's density contrast, over that of the matter.
    bias: Sequence[float] = ()

    @property
    def by_kind(self) -> dict[Kind, Sequence[Redshifts]]:
        return {OPTICAL: self.optical, DENSITY: self.lenses}

    @property
    def redshifts(self) -> list[Redshifts]:
        return [*self.optical, *self.lenses]


NO_PARTNERS = Partners()
