"""From a catalogue's rows to usable galaxies, with every other row counted by its reason."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from radiowl.arrays import Boolean, Complex, Integer, Real
from radiowl.catalogues import frames
from radiowl.catalogues.binning import MODULUS_EDGES, Sources
from radiowl.errors import InputError
from radiowl.sky.coordinates import north_turn, to_equatorial
from radiowl.sky.geometry import Geometry

from ...settings.catalogue_sections import Catalogue
from ..maps.masks import Region
from .columns import PYBDSF_ANGLE, Column, position_frame

ANGLE_ROLES = ("pol_angle", "intrinsic_angle", "stokes_q")
#: A code of this size is no real value of any column.
_PLAIN_CODE = 99


@dataclass(frozen=True, eq=False)
class Selection:
    """Which sources are wanted, and in which bins."""

    z_edges: list[float]
    #: The values of a `bin` column, once they are known.
    labels: tuple[float, ...] = ()
    #: Where sky.mask or sky.area_deg2 allow them.
    region: Region | None = None
    #: radio.cut for each bin, if any is above 0.
    cuts: tuple[float, ...] = ()


@dataclass
class RowCounts:
    """What became of the rows that were read."""

    #: One in so many of the usable rows goes into `sample`.
    stride: int = 1
    rows: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    round_shapes: int = 0
    #: For each role, pieces of its column in radiowl's units.
    sample: dict[str, list[Real]] = field(default_factory=dict)

    def __add__(self, other: "RowCounts") -> "RowCounts":
        roles = self.sample | other.sample
        return RowCounts(
            self.stride,
            self.rows + other.rows,
            self.dropped + other.dropped,
            self.round_shapes + other.round_shapes,
            {role: self.sample.get(role, []) + other.sample.get(role, []) for role in roles},
        )


def without_codes(rows: dict[str, Real], columns: dict[str, Column], settings: Catalogue) -> dict[str, Real]:
    """Codes are compared with the file's own numbers, to float32's precision."""

    def is_code(values: Real, codes: list[float]) -> Boolean:
        return np.asarray(np.any([np.abs(values - code) <= 1e-6 * abs(code) for code in codes], axis=0))

    everywhere = settings.missing + [code for code in settings.missing_angles if abs(code) >= _PLAIN_CODE]
    result = dict(rows)
    for role, values in rows.items():
        codes = everywhere
        if role in ("pol_angle", "intrinsic_angle"):
            is_pybdsf = columns[role].name.lower() == PYBDSF_ANGLE.lower()
            codes = settings.missing + settings.missing_angles + ([0] if is_pybdsf else [])
        if codes:
            result[role] = np.where(is_code(values, codes), np.nan, values)
    if "stokes_q" in rows and settings.missing_angles:
        both = is_code(rows["stokes_q"], settings.missing_angles) & is_code(
            rows["stokes_u"], settings.missing_angles
        )
        result["stokes_q"] = np.where(both, np.nan, result["stokes_q"])
    return result


class Cleaner:
    """Works on one batch of one table's rows at a time."""

    def __init__(
        self,
        path: str,
        columns: dict[str, Column],
        settings: Catalogue,
        selection: Selection,
        grid: Geometry | None,
        tally: RowCounts | None,
    ) -> None:
        self._path, self._columns, self._settings = path, columns, settings
        self._selection, self._grid, self._tally = selection, grid, tally
        self._frame = position_frame({role: column.name for role, column in columns.items()}, settings)
        self._keep: Boolean = np.ones(0, bool)

    def clean(self, rows: dict[str, Real], repeats: Integer) -> tuple[Integer, Sources]:
        """Return the numbers of the rows that are kept, and their galaxies. `repeats` are rows to drop."""
        self._keep = np.ones(len(rows["ra"]), bool)
        ra, dec = self._positions(rows)
        e, weight = self._shapes(rows), rows.get("weight", np.ones(len(ra)))
        self._require((weight > 0) & (weight < np.inf), "no weight above zero")
        bins, p, pixel = self._bins(rows), self._proxies(rows), np.zeros(len(ra), np.int64)
        if self._settings.north not in (None, "equatorial"):
            e, p = ((x * north_turn(ra, dec, str(self._settings.north))).astype(np.complex64) for x in (e, p))
        if self._selection.region is not None:
            self._require(self._selection.region.contains(ra, dec), "outside the footprint")
        if self._grid is not None:
            pixel, turn = self._grid.locate(ra, dec)
            self._require(pixel >= 0, "outside the footprint")
            if turn is not None:
                e, p = (e * turn).astype(np.complex64), (p * turn).astype(np.complex64)
        if len(repeats):
            self._require(np.bincount(repeats, minlength=len(ra)) == 0, "listed twice")

        kept = np.flatnonzero(self._keep)
        if self._tally is not None:
            self._tally.rows += len(ra)
            self._tally.round_shapes += int(np.count_nonzero(self._keep & (e == 0)))
            chosen = kept[self._tally.rows % self._tally.stride :: self._tally.stride]
            for role, values in rows.items():
                self._tally.sample.setdefault(role, []).append(values[chosen])
        polarised_snr, total_snr = self._snrs(rows, p != 0)
        if self._selection.cuts:
            assert polarised_snr is not None
            p = np.where(polarised_snr > np.take(self._selection.cuts, bins, mode="clip"), p, np.complex64(0))
        angle_error = self._own_errors(rows, "angle_error", p != 0)
        sources = Sources(
            ra,
            dec,
            pixel,
            bins,
            e,
            p,
            np.array(weight),
            None if angle_error is None else np.radians(angle_error),
            self._own_errors(rows, "shape_error", True),
            polarised_snr,
            total_snr,
        )
        return kept, sources if len(kept) == len(ra) else Sources._make(
            None if x is None else x.take(kept, mode="clip") for x in sources
        )

    def _require(self, condition: Boolean, reason: str) -> None:
        if not condition.all():
            if self._tally is not None:
                self._tally.dropped[reason] += int(np.count_nonzero(self._keep & ~condition))
            self._keep &= condition

    def _positions(self, rows: dict[str, Real]) -> tuple[Real, Real]:
        """Equatorial, and 0 where there is none."""
        ra, dec = rows["ra"], rows["dec"]
        self._require(np.isfinite(ra) & np.isfinite(dec), "no position")
        if not self._keep.all():
            ra, dec = np.where(self._keep, (ra, dec), 0)
        for role, values, limit in (("dec", dec, 90), ("ra", ra, 720)):
            if max(values.max(initial=0), -values.min(initial=0)) > limit:
                raise InputError(
                    f"{self._path}: {self._columns[role].name} has the value "
                    f"{values[np.abs(values) > limit][0]:g}°, past ±{limit}°. Check the column and "
                    f"catalogue.units.{role}. If it marks a missing value, add it to catalogue.missing."
                )
        return (ra, dec) if self._frame == "equatorial" else to_equatorial(ra, dec, self._frame)

    def _shapes(self, rows: dict[str, Real]) -> Complex:
        if "e1" in rows:
            assert self._settings.frame is not None
            e = frames.from_components(rows["e1"], rows["e2"], self._settings.frame)
            if self._settings.shape_definition == "distortion":
                self._require(~(np.abs(e) >= 1), "distortion of 1 or more")
                e = frames.from_distortion(e)
        else:
            self._require(~((rows["major"] <= 0) | (rows["minor"] <= 0)), "unresolved (an axis is zero)")
            self._require(~(rows["minor"] > rows["major"] * (1 + 1e-6)), "minor axis above the major")
            angle = _angle(rows["position_angle"])
            e = frames.from_axes(rows["major"], rows["minor"], angle, self._settings.frame or "north-east")
        square = e.real**2 + e.imag**2
        self._require(~np.isnan(square), "no shape")
        self._require(square < MODULUS_EDGES[-1] ** 2, f"|e| of {MODULUS_EDGES[-1]:g} or more")
        return e

    def _bins(self, rows: dict[str, Real]) -> Integer:
        bins, edges = np.zeros(len(rows["ra"]), np.int64), self._selection.z_edges
        if "z" in rows:
            self._require(~np.isnan(rows["z"]), "no redshift")
            self._require((rows["z"] >= edges[0]) & (rows["z"] <= edges[-1]), "redshift outside the bins")
            for edge in edges[1:-1]:
                bins += rows["z"] >= edge
        elif "bin" in rows:
            self._require((rows["bin"] >= 0) & (rows["bin"] < np.inf), "no bin")
            bins = np.searchsorted(self._selection.labels, rows["bin"])
        return bins

    def _proxies(self, rows: dict[str, Real]) -> Complex:
        if "intrinsic_angle" in rows:
            angle = _angle(rows["intrinsic_angle"])
        elif "pol_angle" in rows:
            angle = _angle(rows["pol_angle"]) + self._settings.offset_deg
        elif "stokes_q" in rows:
            frequency = rows.get("frequency", np.array(self._settings.frequency_hz or np.nan))
            if np.any((frequency > 0) & (frequency < 1e6)):
                raise InputError(
                    f"{self._path}: {self._columns['frequency'].name} is below 1 MHz when read as Hz. Set "
                    "catalogue.units.frequency, or catalogue.frequency_hz in its place."
                )
            angle = frames.polarisation_angle(rows["stokes_q"], rows["stokes_u"], rows.get("rm"), frequency)
            angle += self._settings.offset_deg
        else:
            return np.zeros(len(rows["ra"]), np.complex64)
        p = frames.direction(angle)
        p[np.isnan(angle)] = 0
        return p

    def _snrs(self, rows: dict[str, Real], has_angle: Boolean) -> tuple[Real | None, Real | None]:
        """Of P and of I. Forced photometry makes Q, U and I small or negative, so any finite value counts."""
        if "stokes_error" not in rows:
            return None, None
        noise = np.where(self._keep & has_angle, rows["stokes_error"], 1).astype(float)
        self._refuse(rows, "stokes_error", ~((noise > 0) & (noise < np.inf)), "with an angle a noise above 0")
        polarised = (
            np.hypot(rows["stokes_q"] / noise, rows["stokes_u"] / noise) if "stokes_q" in rows else None
        )
        total = rows["stokes_i"] / noise if "stokes_i" in rows else None
        return polarised, None if total is None else np.where(np.isfinite(total), total, np.nan)

    def _own_errors(self, rows: dict[str, Real], role: str, needed: Boolean | bool) -> Real | None:
        if role not in rows:
            return None
        errors = np.where(self._keep & needed, rows[role], 0)
        self._refuse(rows, role, ~((errors >= 0) & (errors < np.inf)), "that is used an error of 0 or more")
        return errors

    def _refuse(self, rows: dict[str, Real], role: str, is_bad: Boolean, wanted: str) -> None:
        if is_bad.any():
            value, ra, dec = (rows[name][np.argmax(is_bad)] for name in (role, "ra", "dec"))
            shown = "missing" if np.isnan(value) else f"{value:g}"
            raise InputError(
                f"{self._path}: {self._columns[role].name} is {shown} for the source at RA {ra:.5f}°, Dec "
                f"{dec:.5f}°. Give each source {wanted}, or remove catalogue.columns.{role}."
            )


def _angle(degrees: Real) -> Real:
    """An angle past two turns is a missing-value code, such as −999."""
    return np.where(np.abs(degrees) <= 720, degrees, np.nan)
