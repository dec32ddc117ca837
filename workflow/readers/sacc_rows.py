"""Which of a SACC file's data are EE spectra of shear or of density, and which field each tracer is."""

import re
from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

from radiowl.errors import InputError
from radiowl.theory.field_table import DENSITY, OPTICAL, SHEAR, Kind

from ..notes import Notes

if TYPE_CHECKING:
    import sacc

SHEAR_EE, SHEAR_DENSITY, DENSITY_CL = "galaxy_shear_cl_ee", "galaxy_shearDensity_cl_e", "galaxy_density_cl"
#: NaMaster's pipelines give these names to the spectra of any fields, the CMB's too.
_ANY = {"cl_ee": SHEAR_EE, "cl_0e": SHEAR_DENSITY, "cl_e0": SHEAR_DENSITY, "cl_00": DENSITY_CL}


class Rows(NamedTuple):
    rows: list[int]
    #: The kind of field of each of their tracers.
    kinds: dict[str, Kind]

    def tracers(self, kind: Kind) -> list[str]:
        return sorted(name for name, own in self.kinds.items() if own == kind)


def _data_type(data: "sacc.Sacc", point: "sacc.DataPoint") -> str:
    are_galaxies = all(hasattr(data.tracers.get(name), "nz") for name in point.tracers)
    return str(_ANY.get(point.data_type, point.data_type) if are_galaxies else point.data_type)


def rows_of(path: str, data: "sacc.Sacc", with_density: bool) -> Rows:
    """The spectra of shear, and perhaps those of density. The clustering between two bins is left out."""
    types = [_data_type(data, point) for point in data.data]
    is_ours, kinds = "radiowl" in data.metadata, dict[str, Kind]()
    for point in (point for point, own in zip(data.data, types, strict=True) if own == SHEAR_EE):
        kinds |= {x: OPTICAL if is_ours and re.fullmatch(r"O\d+", x) else SHEAR for x in point.tracers}
    if not kinds:
        listed = _listed(Counter(point.data_type for point in data.data))
        raise InputError(
            f"{path} has no EE spectra of shear, but {'only ' + listed if listed else 'no data at all'}. "
            f"Give a file with band powers of type {SHEAR_EE}."
        )
    of_shear, rows = set(kinds), []
    for row, (point, own) in enumerate(zip(data.data, types, strict=True)):
        others = set(point.tracers) - of_shear
        is_cross = own == SHEAR_DENSITY and len(set(point.tracers)) == 2 and len(others) == 1
        is_auto = own == DENSITY_CL and len(set(point.tracers)) == len(others) == 1
        if own == SHEAR_EE or (with_density and (is_cross or is_auto)):
            rows.append(row)
            kinds |= dict.fromkeys(others, DENSITY)
    return Rows(rows, kinds)


def warn_of_skipped(path: str, data: "sacc.Sacc", used: Rows, notes: Notes) -> None:
    """The clustering between two bins that are used needs no word, since no fit has it."""
    rows, lenses = set(used.rows), set(used.tracers(DENSITY))
    others = Counter(
        point.data_type
        for row, point in enumerate(data.data)
        if row not in rows and not (_data_type(data, point) == DENSITY_CL and set(point.tracers) <= lenses)
    )
    if others:
        what = "shear and density" if lenses else "shear"
        notes.warn(
            f"{path}: the {len(rows)} EE band powers of {what} are used. These are skipped: "
            f"{_listed(others)}."
        )


def _listed(counts: Counter[str]) -> str:
    return ", ".join(f"{name} ({count})" for name, count in counts.items())
