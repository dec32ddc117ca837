"""A partner is read by the radio survey's own readers. This makes their messages name the partner's keys."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from radiowl.errors import InputError

from ..notes import Notes
from .catalogue_sections import Catalogue
from .partner_sections import FOOTPRINT_KEYS, NZ_KEYS

#: A key, and not a part of a file's path.
_START = r"(?<![\w./\\-])"
_OF_CATALOGUE = re.compile(rf"{_START}catalogue(?=\.({'|'.join(Catalogue.model_fields)})\b)")
_OF_OTHERS = re.compile(
    rf"{_START}(sky(?=\.({'|'.join(FOOTPRINT_KEYS)})\b)|theory(?=\.({'|'.join(NZ_KEYS)})\b))"
)


class _PartnersNotes(Notes):
    def __init__(self, notes: Notes, section: str, are_randoms: bool) -> None:
        self._notes, self._section, self._are_randoms = notes, section, are_randoms

    def reworded(self, message: str) -> str:
        section = self._section
        message = message.replace("galaxies.shape_error", "a column, catalogue.columns.shape_error")
        message = _OF_OTHERS.sub(section, _OF_CATALOGUE.sub(f"{section}.catalogue", message))
        if self._are_randoms:
            message = re.sub(
                rf"To use it, set {section}\.catalogue\.columns\.(\w+)\.",
                rf"It is used only if {section}.catalogue.columns.\1 gives the lenses a column of that name.",
                message,
            )
            message, section = (
                message.replace(f"{section}.catalogue.path", f"{section}.randoms"),
                f"{section}.randoms",
            )
        return (
            message
            if message.startswith(section)
            else f"For {section if self._are_randoms else f'[{section}]'}: {message}"
        )

    def warn(self, message: str) -> None:
        self._notes.warn(self.reworded(message))


@contextmanager
def about_partner(section: str, notes: Notes, are_randoms: bool = False) -> Iterator[Notes]:
    """A context in which errors, and the warnings of the notes that it yields, are about this partner."""
    own = _PartnersNotes(notes, section, are_randoms)
    try:
        yield own
    except InputError as error:
        raise InputError(own.reworded(str(error))) from None
