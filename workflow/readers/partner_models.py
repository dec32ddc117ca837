"""From [optical] and [lenses] to the theory's model of those surveys."""

from collections.abc import Mapping, Sequence

from radiowl.theory.alignments import Alignments
from radiowl.theory.field_table import DENSITY, OPTICAL, Kind
from radiowl.theory.partners import Partners
from radiowl.theory.redshifts import Redshifts

from ..notes import Notes
from ..settings.config import Config, by_bin
from ..settings.partner_messages import about_partner
from ..settings.partner_sections import Lenses, Optical
from .theory_files import read_bins


def partner_redshifts(config: Config, notes: Notes) -> dict[Kind, list[Redshifts]]:
    """Each partner's bins. A real one is left out unless the suite gives its n(z)."""
    found = {}
    for partner in config.partners:
        if not partner.catalogue or partner.catalogue.own_nz or partner.nz_files:
            with about_partner(partner.section, notes) as own_notes:
                found[partner.kind] = read_bins(partner.as_theory, own_notes)
            by_bin({}, len(found[partner.kind]), partner.section)
    return found


def partner_model(config: Config, redshifts: Mapping[Kind, Sequence[Redshifts]]) -> Partners:
    """The partners that have these bins. One that the suite lacks has the default IA or bias."""
    optical, lenses = config.optical or Optical(), config.lenses or Lenses()
    of_lenses = redshifts.get(DENSITY, ())
    bias = (
        [part["bias"] for part in by_bin({"bias": lenses.bias}, len(of_lenses), "lenses")]
        if of_lenses
        else []
    )
    return Partners(
        redshifts.get(OPTICAL, ()),
        Alignments(optical.ia_amplitude, -1, optical.ia_eta, None),
        of_lenses,
        bias,
    )
