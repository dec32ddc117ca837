"""From a catalogue's rows to usable galaxies, with every other row counted by its reason."""

import glob
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import numpy as np

from radiowl.arrays import Boolean, Complex, Integer, Real
from radiowl.errors import InputError
from radiowl.galaxies import frames
from radiowl.galaxies.binning import MODULUS_EDGES, Sources
from radiowl.sky.geometry import Geometry

from ..errors import Notes
from ..settings.config import Config
from ..settings.sections import Catalogue
from .columns import PYBDSF_ANGLE, Column, resolve_columns
from .tables import open_table, reading
from .tables.base import Piece, Table

#: A file's number, and a piece of it.
Part: TypeAlias = tuple[int, Piece]


def expand_paths(patterns: str | list[str]) -> list[str]:
    paths = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        found = [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern, recursive=True))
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


@dataclass
class RowCounts:
    """What became of the rows that were read."""

    rows: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    #: Values that may be codes for a failed measurement: e = 0, and angles that are whole degrees.
    round_shapes: int = 0
    whole_angles: Counter[int] = field(default_factory=Counter)

    def __add__(self, other: "RowCounts") -> "RowCounts":
        return RowCounts(
            self.rows + other.rows,
            self.dropped + other.dropped,
            self.round_shapes + other.round_shapes,
            self.whole_angles + other.whole_angles,
        )


@dataclass(frozen=True, eq=False)
class SourceFiles:
    """How to read a catalogue. It holds none of its rows."""

    settings: Catalogue
    tables: list[Table]
    columns: list[dict[str, Column]]
    parts: list[Part]
    z_edges: list[float]
    #: The values of a `bin` column, once they are known.
    labels: tuple[float, ...] = ()
    #: The pixels that sky.mask or sky.area_deg2 allow, as packed bits.
    allowed: Integer | None = None

    @classmethod
    def open(cls, config: Config, notes: Notes) -> Self:
        assert config.catalogue is not None
        tables = [open_table(path) for path in expand_paths(config.catalogue.path)]
        columns = [resolve_columns(table, config.catalogue, notes) for table in tables]
        parts = [(index, piece) for index, table in enumerate(tables) for piece in table.pieces()]
        if not parts:
            raise InputError(f"{tables[0].path} has no rows. Give a catalogue that holds sources.")
        return cls(config.catalogue, tables, columns, parts, config.theory.bin_edges)

    @property
    def rows(self) -> int:
        """Estimated, for text files."""
        return sum(piece.rows for _, piece in self.parts)

    @property
    def bins(self) -> int:
        return len(self.z_edges) - 1 if "z" in self.columns[0] else max(len(self.labels), 1)

    def batches(
        self, parts: Iterable[Part], roles: Iterable[str] = ()
    ) -> Iterator[tuple[int, dict[str, Real]]]:
        """Yield a file's number and its columns, by role and in radiowl's units."""
        for index, piece in parts:
            table = self.tables[index]
            columns = {role: self.columns[index][role] for role in roles or self.columns[index]}
            with reading(table.path):
                for batch in table.read(piece, [column.name for column in columns.values()]):
                    yield (
                        index,
                        {
                            role: batch[name] if factor == 1 else batch[name] * factor
                            for role, (name, factor) in columns.items()
                        },
                    )

    def read(
        self, parts: Iterable[Part], grid: Geometry | None, tally: RowCounts | None = None
    ) -> Iterator[Sources]:
        """Yield usable galaxies, and count every row in `tally`. Without a grid, none is outside it."""
        for index, rows in self.batches(parts):
            with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
                sources = self._clean(index, rows, grid, tally or RowCounts())
            if len(sources.e):
                yield sources

    def _clean(self, index: int, rows: dict[str, Real], grid: Geometry | None, tally: RowCounts) -> Sources:
        ra, dec = rows["ra"], rows["dec"]
        keep = np.ones(len(ra), bool)
        tally.rows += len(ra)

        def require(condition: Boolean, reason: str) -> None:
            if not condition.all():
                tally.dropped[reason] += int(np.count_nonzero(keep & ~condition))
                keep[~condition] = False

        require(np.isfinite(ra) & np.isfinite(dec), "no position")
        for role, limit in (("dec", 90), ("ra", 720)):
            if (wild := keep & (np.abs(rows[role]) > limit)).any():
                raise InputError(
                    f"{self.tables[index].path}: {self.columns[index][role].name} has the value "
                    f"{rows[role][wild][0]:g}°, past ±{limit}°. Check the column and its unit, and write a "
                    "missing value as NaN."
                )
        if "e1" in rows:
            assert self.settings.frame is not None
            e = frames.from_components(rows["e1"], rows["e2"], self.settings.frame)
        else:
            require(~((rows["major"] <= 0) | (rows["minor"] <= 0)), "unresolved (an axis is zero)")
            require(~(rows["minor"] > rows["major"] * (1 + 1e-6)), "minor axis above the major")
            e = frames.from_axes(
                rows["major"],
                rows["minor"],
                _angle(rows["position_angle"]),
                self.settings.frame or "north-east",
            )
        square = e.real**2 + e.imag**2
        require(~np.isnan(square), "no shape")
        require(square < MODULUS_EDGES[-1] ** 2, f"|e| of {MODULUS_EDGES[-1]:g} or more")
        weight = rows.get("weight", np.ones(len(ra)))
        require((weight > 0) & (weight < np.inf), "no weight above zero")
        bins = np.zeros(len(ra), np.int64)
        if "z" in rows:
            require(~np.isnan(rows["z"]), "no redshift")
            require(
                (rows["z"] >= self.z_edges[0]) & (rows["z"] <= self.z_edges[-1]), "redshift outside the bins"
            )
            for edge in self.z_edges[1:-1]:
                bins += rows["z"] >= edge
        elif "bin" in rows:
            require((rows["bin"] >= 0) & (rows["bin"] < np.inf), "no bin")
            bins = np.searchsorted(self.labels, rows["bin"])
        p, pixel = self._proxy(index, rows, tally), np.zeros(len(ra), np.int64)

        if grid is not None:
            pixel, turn = grid.locate(*((ra, dec) if keep.all() else np.where(keep, (ra, dec), 0)))
            require(pixel >= 0, "outside the footprint")
            if self.allowed is not None:
                require((self.allowed[pixel >> 3] >> (7 - (pixel & 7))) & 1 > 0, "outside the footprint")
            if turn is not None:
                e, p = (e * turn).astype(np.complex64), (p * turn).astype(np.complex64)
        tally.round_shapes += int(np.count_nonzero(keep & (square == 0)))
        angle_error = self._own_errors(index, rows, "angle_error", keep & (p != 0))
        shape_error = self._own_errors(index, rows, "shape_error", keep)
        angle_error = None if angle_error is None else np.radians(angle_error)
        return Sources(ra, dec, pixel, bins, e, p, np.array(weight), angle_error, shape_error).where(keep)

    def _own_errors(self, index: int, rows: dict[str, Real], role: str, needed: Boolean) -> Real | None:
        if role not in rows:
            return None
        errors = np.where(needed, rows[role], 0)
        if len(bad := np.flatnonzero(~((errors >= 0) & (errors < np.inf)))):
            value, ra, dec = errors[bad[0]], rows["ra"][bad[0]], rows["dec"][bad[0]]
            raise InputError(
                f"{self.tables[index].path}: {self.columns[index][role].name} is "
                f"{'missing' if np.isnan(value) else format(value, 'g')} for the source at RA {ra:.5f}°, Dec "
                f"{dec:.5f}°. Give each source that is used an error of 0 or more, or remove "
                f"catalogue.columns.{role}."
            )
        return errors

    def _proxy(self, index: int, rows: dict[str, Real], tally: RowCounts) -> Complex:
        if role := next((role for role in ("pol_angle", "intrinsic_angle") if role in rows), None):
            angle, column = _angle(rows[role]), self.columns[index][role]
            codes = list(self.settings.missing_angles)
            if column.name.lower() == PYBDSF_ANGLE.lower():
                codes.append(0)
            for code in codes:
                angle[np.abs(angle - code * column.factor) <= 1e-6 * abs(code * column.factor)] = np.nan
            values, counts = np.unique(angle[angle == np.trunc(angle)], return_counts=True)
            tally.whole_angles.update(dict(zip(values.astype(int).tolist(), counts.tolist(), strict=True)))
            if role == "pol_angle":
                angle += self.settings.offset_deg
        elif "stokes_q" in rows:
            frequency = rows.get("frequency", np.array(self.settings.frequency_hz or np.nan))
            if np.any((frequency > 0) & (frequency < 1e6)):
                raise InputError(
                    f"{self.tables[index].path}: {self.columns[index]['frequency'].name} is below 1 MHz when "
                    "read as Hz. Give the column a unit, or set catalogue.frequency_hz in its place."
                )
            angle = frames.polarisation_angle(rows["stokes_q"], rows["stokes_u"], rows.get("rm"), frequency)
            angle += self.settings.offset_deg
        else:
            return np.zeros(len(rows["ra"]), np.complex64)
        p = frames.direction(angle)
        p[np.isnan(angle)] = 0
        return p


def _angle(degrees: Real) -> Real:
    """An angle past two turns is a missing-value code, such as −999."""
    return np.where(np.abs(degrees) <= 720, degrees, np.nan)
