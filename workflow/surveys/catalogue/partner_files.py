"""A real partner's files, each as a suite of its own that the radio survey's readers can take."""

from contextlib import AbstractContextManager
from typing import NamedTuple, Self

from radiowl.errors import InputError
from radiowl.estimators.formulas import STANDARD

from ...notes import Notes
from ...readers.catalogues.columns import Content
from ...readers.catalogues.sources import SourceFiles, settings_for_randoms
from ...settings.catalogue_sections import Catalogue
from ...settings.config import Config
from ...settings.partner_messages import about_partner
from ...settings.partner_sections import Lenses, Optical
from ...settings.sections import MonteCarlo
from ..observation import Compute
from .census import Findings, take_census


class PartnerFiles(NamedTuple):
    partner: Optical | Lenses
    sources: SourceFiles
    are_randoms: bool

    @classmethod
    def open(cls, config: Config, partner: Optical | Lenses, notes: Notes, are_randoms: bool = False) -> Self:
        assert partner.catalogue
        with about_partner(partner.section, notes, are_randoms) as own_notes:
            settings = Catalogue.model_validate(partner.catalogue.model_dump())
            if isinstance(partner, Lenses) and partner.randoms and are_randoms:
                settings = settings_for_randoms(settings, partner.randoms)
            content = Content.SHAPE if isinstance(partner, Optical) else Content.NOTHING
            return cls(
                partner,
                SourceFiles.open(_as_suite(config, partner, settings), own_notes, content),
                are_randoms,
            )

    def speaking(self, notes: Notes) -> AbstractContextManager[Notes]:
        return about_partner(self.partner.section, notes, self.are_randoms)

    def census(self, config: Config, notes: Notes, compute: Compute) -> Findings:
        """`config` is the radio survey's, once its cells are settled."""
        with self.speaking(notes) as own_notes:
            found = take_census(
                _as_suite(config, self.partner, self.sources.settings), self.sources, own_notes, compute
            )
            for number, count in enumerate(found.populations["all"].count, 1):
                if not count.any():
                    raise InputError(f"Bin {number} is empty. Change theory.bin_edges.")
        return found


def open_partners(config: Config, notes: Notes) -> list[PartnerFiles]:
    """Those of the optical survey, the lenses and their randoms that the suite has, in that order."""
    files = [PartnerFiles.open(config, partner, notes) for partner in config.partners]
    if config.lenses and config.lenses.randoms:
        files.append(PartnerFiles.open(config, config.lenses, notes, are_randoms=True))
    return files


def _as_suite(config: Config, partner: Optical | Lenses, catalogue: Catalogue) -> Config:
    sections = {
        "catalogue": catalogue,
        "sky": partner.on(config.sky),
        "theory": partner.as_theory,
        "spectra": config.spectra,
        "monte_carlo": MonteCarlo(estimators=[STANDARD]),
    }
    return Config().model_copy(update=sections)
