"""The lenses of a stack, or their randoms, read as any catalogue is."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from radiowl.catalogues.binning import Sources
from radiowl.catalogues.lens_pairs import Points
from radiowl.errors import InputError

from ...notes import Notes
from ...settings.catalogue_sections import Catalogue
from ...settings.config import Config
from ...settings.loading import checked_overrides, load_config
from .cleaning import Selection
from .column_checks import check_columns
from .columns import Content, matching_columns
from .row_counts import RowCounts
from .sources import SourceFiles, settings_for_randoms

Paths: TypeAlias = str | os.PathLike[str] | list[str] | list[os.PathLike[str]]
ROLES = ("ra", "dec", "z", "weight")
_SETTINGS = ("coordinates", "missing", "select", "units")
_REDSHIFT_NAMES = ("z", "redshift")
_KEY = re.compile(rf"(?<![\w./\\-])catalogue\.((?:{'|'.join(Catalogue.model_fields)})\b[\w.]*\w|[a-z_]+)")


class _Reworded(Notes):
    """The readers' messages name keys of [catalogue]. These name the options of a stack."""

    def __init__(self, notes: Notes, subject: str) -> None:
        self.notes, self.subject = notes, subject

    def reworded(self, message: str) -> str:
        def option(found: re.Match[str]) -> str:
            role = found[1].removeprefix("columns.")
            if found[1] == "path":
                return "their path"
            return f"--column {role}=NAME" if role in ROLES else f"--lens-setting {found[1]}"

        message = message.removeprefix("The dict: ").replace("Paths are relative to the suite's file.", "")
        message = re.sub(
            r"Under \[catalogue\.select\], write (\S+) = ", r"Pass catalogue.select.\1=", message
        )
        return (
            f"For the {self.subject}: {_KEY.sub(option, message).replace('=NAME to one', '=NAME with one')}"
        )

    def warn(self, message: str) -> None:
        if "catalogue.columns.z." not in message and "catalogue.columns.bin." not in message:
            self.notes.warn(self.reworded(message))


def read_lenses(
    lenses: Paths,
    randoms: Paths | None,
    columns: Mapping[str, str],
    settings: Mapping[str, object],
    needs_z: bool,
    notes: Notes,
) -> list[Points]:
    """The lenses, and then any randoms. Randoms that have no redshifts take those of the lenses."""
    for role in (role for role in columns if role not in ROLES):
        raise InputError(f"The lenses have no role {role}. Choose from: {', '.join(ROLES)}.")
    for key in (key for key in settings if key.partition(".")[0] not in _SETTINGS):
        raise InputError(f"{key} is no setting of the lenses. Use coordinates, missing, select.… or units.….")
    own = _Reworded(notes, "lenses")
    try:
        given = {f"columns.{role}": x for role, x in columns.items() if needs_z or role != "z"} | dict(
            settings
        )
        changes = checked_overrides({f"catalogue.{key}": x for key, x in given.items()})
        catalogue = load_config({"catalogue": {"path": _as_text(lenses)}}, changes).catalogue
        assert catalogue
        if needs_z and not (catalogue := _with_redshifts(catalogue)).columns.z:
            raise InputError(
                "Choosing sources by redshift needs the lenses' own. Set catalogue.columns.z to one of: "
                f"{', '.join(filter(None, _opened(catalogue, Notes.silent()).tables[0].names))}."
            )
        found = [_read(catalogue, own)]
        if randoms is not None:
            own = _Reworded(notes, "randoms")
            catalogue = settings_for_randoms(catalogue, _as_text(randoms))
            found.append(_read(_with_redshifts(catalogue) if needs_z else catalogue, own))
    except InputError as error:
        raise InputError(own.reworded(str(error)).strip()) from None
    if found[-1].z is None and found[0].z is not None:
        found[-1] = found[-1]._replace(z=np.random.default_rng(0).choice(found[0].z, len(found[-1].ra)))
    return found


def _as_text(paths: Paths) -> list[str]:
    each = paths if isinstance(paths, list | tuple) else [paths]
    if not all(isinstance(x, str | os.PathLike) for x in each):
        raise InputError("Give the path of a file. Save a table first, as with .to_parquet or .write.")
    return [os.fspath(x) for x in each]


def _opened(catalogue: Catalogue, notes: Notes) -> SourceFiles:
    return SourceFiles.open(Config().model_copy(update={"catalogue": catalogue}), notes, Content.NOTHING)


def _with_redshifts(catalogue: Catalogue) -> Catalogue:
    """Unless a column of redshifts is named, take any that is called so."""
    table = _opened(catalogue, Notes.silent()).tables[0]
    name = catalogue.columns.z or next((x for x in _REDSHIFT_NAMES if matching_columns(table, x)), None)
    return catalogue.model_copy(update={"columns": catalogue.columns.model_copy(update={"z": name})})


def _read(catalogue: Catalogue, notes: Notes) -> Points:
    files = _opened(catalogue, notes)
    files = replace(files, selection=Selection([0, math.inf])).numbered([0] * len(files.parts))
    tally = RowCounts(stride=math.ceil(max(files.rows, 1) / 100_000))
    batches = list(files.read(files.parts, None, tally))
    dropped = ", ".join(f"{count:,} {reason}" for reason, count in sorted(tally.dropped.items()) if count)
    if not batches:
        raise InputError(
            f"{files.tables[0].path} has no usable row ({dropped or 'no rows'}). Check its columns."
        )
    check_columns(files, tally, 0, notes)
    if dropped:
        notes.warn(f"Of {tally.rows:,} rows, these are left out: {dropped}.")
    rows = Sources.joined(batches)
    return Points(rows.ra, rows.dec, rows.weight, rows.z)
