"""A catalogue's files, and how to read its galaxies from them."""

import glob
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import accumulate, product
from typing import Self, TypeAlias

import numpy as np

from radiowl.arrays import Integer, Real
from radiowl.catalogues.binning import Sources
from radiowl.catalogues.cell_turns import CellTurns, derotated
from radiowl.errors import InputError
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.sky.geometry import Geometry

from ...functions.calls import altered
from ...notes import Notes
from ...settings.catalogue_sections import Catalogue
from ...settings.config import Config, by_bin
from ...settings.sections import Radio
from ...settings.user_functions import UserFunction
from ..maps.masks import Region
from ..maps.rm_files import read_known_screen
from ..tables import open_tables, reading, split_label
from ..tables.base import Piece, Table
from .cleaning import ANGLE_ROLES, Cleaner, Selection, without_codes
from .columns import Column, Content, MissingColumn, matching_columns, resolve_columns
from .corrections import Corrections
from .frequencies import check_frequencies
from .polarisation import sub_bands
from .row_counts import RowCounts
from .rules import rules_of
from .unused_columns import faraday_cure

#: A table's number, and a piece of it.
Part: TypeAlias = tuple[int, Piece]
#: How the role of a column starts, if it is only passed on to the user.
CARRIED = "carried."


def expand_paths(patterns: str | list[str]) -> list[str]:
    """The files that the patterns match. Each keeps any label that names one of its tables."""
    paths = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        found = [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern, recursive=True))
        file, label = split_label(pattern)
        if label and not found:
            found = [
                f"{path}[{label}]"
                for path in ([file] if os.path.exists(file) else sorted(glob.glob(file, recursive=True)))
            ]
        if not found:
            raise InputError(
                f"catalogue.path: no file matches {pattern}. Paths are relative to the suite's file."
            )
        paths += found
    real, uses = Counter(map(os.path.realpath, paths)).most_common(1)[0]
    if uses > 1:
        raise InputError(
            f"catalogue.path names {real} twice, which would count its galaxies twice. Name it once."
        )
    return paths


def settings_for_randoms(of_lenses: Catalogue, randoms: str | list[str]) -> Catalogue:
    """Each of the lenses' columns and rules holds for the randoms too, if they have a column of that name."""
    tables = open_tables(expand_paths(randoms)[0])

    def is_there(name: object) -> bool:
        return isinstance(name, str) and any(matching_columns(table, name) for table in tables)

    columns = {role: name for role, name in of_lenses.columns.model_dump().items() if is_there(name)}
    changes: dict[str, object] = {
        "path": randoms,
        "columns": columns,
        "select": {name: rule for name, rule in of_lenses.select.items() if is_there(name)},
    }
    if of_lenses.columns.ra and "ra" not in columns:  # Their positions are described by their own names.
        changes |= {"coordinates": None, "units": {}}
    return Catalogue.model_validate(of_lenses.model_dump() | changes)


def source_tables(
    path: str, settings: Catalogue, notes: Notes, content: Content = Content.SHAPE_AND_ANGLE
) -> list[tuple[Table, dict[str, Column]]]:
    """A file's tables of sources: the first with the columns that are needed, and any like it."""
    found = []
    failures: dict[int, MissingColumn] = {}
    for table in open_tables(path):
        try:
            with reading(table.path):
                found.append((table, resolve_columns(table, settings, notes, content)))
        except MissingColumn as error:
            failures[len(table.names)] = failures.get(len(table.names), error)
    if not found:
        raise failures[max(failures)]
    alike = [(table, columns) for table, columns in found if table.names == found[0][0].names]
    if others := [table.labels[0] for table, _ in found if table.names != found[0][0].names]:
        notes.warn(
            f"{path}: table {others[0]} lists sources too, with other columns, and is not read. To read it, "
            f"name {path}[{others[0]}]."
        )
    return alike


@dataclass(frozen=True, eq=False)
class SourceFiles:
    """How to read a catalogue. It holds none of its rows."""

    settings: Catalogue
    tables: list[Table]
    columns: list[dict[str, Column]]
    parts: list[Part]
    selection: Selection
    #: For each part that has any, its rows that repeat an earlier source, as packed bits.
    repeats: dict[Part, Integer] = field(default_factory=dict)
    corrections: Corrections = field(default_factory=Corrections)
    #: The number of each part's first row, among all files. With these, sources bring their `row` and `z`.
    first_rows: dict[Part, int] | None = None
    #: It acts on the sources after every correction.
    systematic: UserFunction | None = None
    #: The turn that the sources have measured, which is taken out last.
    turns: CellTurns | None = None

    @classmethod
    def open(cls, config: Config, notes: Notes, content: Content = Content.SHAPE_AND_ANGLE) -> Self:
        assert config.catalogue is not None
        found = [
            x
            for path in expand_paths(config.catalogue.path)
            for x in source_tables(path, config.catalogue, notes, content)
        ]
        tables, columns = [table for table, _ in found], [columns for _, columns in found]
        with_angle = {table.path: bool(set(ANGLE_ROLES) & set(roles)) for table, roles in found}
        if len(set(with_angle.values())) > 1:
            has, lacks = (
                next(path for path, value in with_angle.items() if value == wanted)
                for wanted in (True, False)
            )
            raise InputError(
                f"{lacks} has no column of proxy angles, and {has} has. Give the column one name in all of "
                "them, with NaN where there is no angle, or leave that file out."
            )
        for roles in columns:
            check_frequencies(roles, config.catalogue, config.derotation, notes)
        for table, roles in found:
            if unlike := sorted(set(roles) ^ set(columns[0])):
                notes.warn(
                    f"{table.path} and {tables[0].path} give their sources differently: only one has "
                    f"{', '.join(unlike)}. Check that one frame and one calibration hold for both."
                )
                break
        if "intrinsic_angle" in columns[0] and config.catalogue.offset_deg != Catalogue().offset_deg:
            notes.warn("Beside a column of intrinsic_angle, catalogue.offset_deg has no effect. Remove it.")
        if config.radio and np.any(config.radio.cut):
            for table, _ in (x for x in found if not {"stokes_q", "stokes_error"} <= set(x[1])):
                raise InputError(
                    f"radio.cut is in units of the noise of Q and U, which {table.path} does not give. Set "
                    "catalogue.columns.stokes_q, stokes_u and stokes_error, or remove the cut."
                )
        for trained in (name for name in config.monte_carlo.estimators if ESTIMATORS[name].is_trained):
            named = {name.strip().lower() for name in tables[0].names}
            for role in (x for x in ("stokes_error", "stokes_i") if x in named and x not in columns[0]):
                notes.warn(
                    f"The catalogue's column {role} is not used, and {trained} is less noisy with it. Set "
                    f"catalogue.columns.{role}."
                )
        parts = [(index, piece) for index, table in enumerate(tables) for piece in table.pieces()]
        if not parts:
            raise InputError(f"{tables[0].path} has no rows. Give a catalogue that holds sources.")
        shows_leakage = all({"stokes_q", "stokes_i"} <= set(roles) for roles in columns)
        screen = read_known_screen(config.derotation, config.catalogue.missing, notes)
        selection = Selection(config.theory.bin_edges, shows_leakage=shows_leakage, screen=screen)
        return cls(config.catalogue, tables, columns, parts, selection)

    def with_labels(self, labels: Iterable[float]) -> Self:
        return replace(self, selection=replace(self.selection, labels=tuple(sorted(labels))))

    def with_cuts(self, radio: Radio | None) -> Self:
        """The same files with each bin's radio.cut, once the bins are known."""
        if radio is None or not np.any(radio.cut):
            return self
        cuts = tuple(part["cut"] for part in by_bin({"cut": radio.cut}, self.bins, "radio"))
        return replace(self, selection=replace(self.selection, cuts=cuts))

    def corrected(self, **changes: Real) -> Self:
        return replace(self, corrections=replace(self.corrections, **changes))

    def numbered(self, rows: list[int]) -> Self:
        """The same files with `first_rows`, from the number of rows in each part."""
        return replace(self, first_rows=dict(zip(self.parts, accumulate(rows, initial=0), strict=False)))

    def within(self, region: Region | None) -> Self:
        return replace(self, selection=replace(self.selection, region=region))

    @property
    def rows(self) -> int:
        """The number of rows, which is only an estimate for text files."""
        return sum(piece.rows for _, piece in self.parts)

    @property
    def converts_distortions(self) -> bool:
        return self.corrections.converts_distortions(self.settings)

    @property
    def cure_for_crossed_angles(self) -> str:
        if "intrinsic_angle" in self.columns[0]:
            return "Map that column as pol_angle if it is one, or check catalogue.frame"
        return f"{self.faraday_doubt}Change catalogue.offset_deg by 90°, or check catalogue.frame"

    @property
    def faraday_doubt(self) -> str:
        """Words on Faraday rotation, to go before any other cure for angles that are turned.

        The two causes look alike.
        """
        roles = {role: x.name for role, x in self.columns[0].items()}
        if "rm" in roles or self.selection.screen:
            which = "each sub-band's" if len(sub_bands(roles)) > 1 else "the band's"
            key = "catalogue.columns.frequency" if "frequency" in roles else "catalogue.frequency_hz"
            return (
                f"If Q and U are averages over a band, {key} must be the frequency of {which} mean λ², which "
                "is below its mean frequency. If it is: "
            )
        cure = faraday_cure(self.tables[0].names, roles)
        return f"If Faraday rotation is still in them: {cure}. If it is not: " if cure else ""

    @property
    def bins(self) -> int:
        return (
            len(self.selection.z_edges) - 1 if "z" in self.columns[0] else max(len(self.selection.labels), 1)
        )

    def batches(self, part: Part, roles: Iterable[str] = ()) -> Iterator[dict[str, Real]]:
        """Yield columns by role, in radiowl's units, with NaN for every code of a missing value.

        The column of a rule of catalogue.select is 1 for the rows that pass it, and else 0.
        """
        table, columns = self.tables[part[0]], self.columns[part[0]]
        columns = {role: columns[role] for role in roles or columns}
        rules = [rule for rule in rules_of(self.settings) if rule.role in columns]
        tests = {
            rule.role: (name, rule.passes)
            for rule in rules
            if rule.needs_stored_values((name := columns[rule.role].name) in table.word_names)
        }
        columns = {role: column for role, column in columns.items() if role not in tests}
        with reading(table.path):
            for batch in table.read(part[1], [column.name for column in columns.values()], tests):
                rows = without_codes(
                    {role: batch[column.name] for role, column in columns.items()}, columns, self.settings
                )
                rows |= {x.role: 1.0 * x.passes(rows[x.role]) for x in rules if x.role not in tests}
                yield {
                    role: x if columns[role].factor == 1 else x * columns[role].factor
                    for role, x in rows.items()
                } | {role: batch[role] for role in tests}

    def carrying(self, names: Iterable[str]) -> Self:
        """The same files, whose `batches` also hold these columns, each as `CARRIED` + its name."""
        columns = [dict(own) for own in self.columns]
        for name, (table, own) in product(names, zip(self.tables, columns, strict=True)):
            found = matching_columns(table, name)
            if len(found) != 1:
                raise InputError(
                    f"{table.path} has {'more than one' if found else 'no'} column {name}. Name one of: "
                    f"{', '.join(filter(None, table.names))}."
                )
            if found[0] in table.word_names:
                raise InputError(
                    f"{table.path}: {name} holds text, and only numbers are carried along. Look it up in "
                    "that file afterwards, by each source's row."
                )
            own[CARRIED + name] = Column(found[0], 1.0, True)
        return replace(self, columns=columns)

    def read_rows(
        self, part: Part, grid: Geometry | None, tally: RowCounts | None
    ) -> Iterator[tuple[dict[str, Real], Integer, Sources]]:
        """Yield each of `batches`, the places of its usable galaxies in it, and those galaxies.

        They bring any measured turn along, and it is still in their `p`.
        """
        selection, path = replace(self.selection, bins=self.bins), self.tables[part[0]].path
        cleaner = Cleaner(
            path, self.columns[part[0]], self.settings, selection, self.corrections, grid, tally
        )
        start, repeats = 0, np.flatnonzero(np.unpackbits(self.repeats.get(part, np.zeros(0, np.uint8))))
        for rows in self.batches(part):
            stop = start + len(rows["ra"])
            with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
                kept, sources = cleaner.clean(rows, repeats[(repeats >= start) & (repeats < stop)] - start)
            if self.first_rows is not None:
                z = rows["z"][kept] if "z" in rows else None
                sources = sources._replace(z=z, row=self.first_rows[part] + start + kept)
            sources = altered(self.systematic, sources)
            yield rows, kept, sources._replace(turn=self.turns.at(sources.pixel)) if self.turns else sources
            start = stop

    def read_numbered(
        self, part: Part, grid: Geometry | None, tally: RowCounts | None
    ) -> Iterator[tuple[Integer, Sources]]:
        """Yield usable galaxies, and their rows' numbers in the part."""
        start = 0
        for rows, kept, sources in self.read_rows(part, grid, tally):
            if len(kept):
                yield start + kept, derotated(sources)
            start += len(rows["ra"])

    def read(
        self, parts: Iterable[Part], grid: Geometry | None, tally: RowCounts | None = None
    ) -> Iterator[Sources]:
        """Yield usable galaxies, and count every row in `tally`. Without a grid, none is outside it."""
        for part in parts:
            for _, sources in self.read_numbered(part, grid, tally):
                yield sources
