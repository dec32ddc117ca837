"""From a catalogue's rows to usable galaxies, with every other row counted by its reason."""

from dataclasses import dataclass

import numpy as np

from radiowl.arrays import Boolean, Complex, Integer, Real
from radiowl.catalogues import frames
from radiowl.catalogues.binning import MODULUS_EDGES, Sources
from radiowl.errors import InputError
from radiowl.sky.coordinates import north_turn, to_equatorial
from radiowl.sky.geometry import Geometry

from ...settings.catalogue_sections import Catalogue
from ..maps.masks import Region
from ..maps.rm_files import KnownScreen
from .columns import PYBDSF_ANGLE, Column, position_frame
from .correcting import Corrector
from .corrections import CONVERTED_ERROR, Corrections, is_correction
from .polarisation import Polarisation, sub_bands, usable_angle
from .row_counts import RowCounts
from .rules import rules_of

ANGLE_ROLES = ("pol_angle", "intrinsic_angle", "stokes_q")
TOO_DISTORTED = "distortion of 1 or more"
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
    bins: int = 1
    #: Whether every file has Q, U and I.
    shows_leakage: bool = False
    #: That of derotation.rm. A source outside it has no angle.
    screen: KnownScreen | None = None


def without_codes(rows: dict[str, Real], columns: dict[str, Column], settings: Catalogue) -> dict[str, Real]:
    """The rows with NaN for each code of a missing value.

    Codes are compared with the file's own numbers, to float32's precision. Infinity is always a code.
    """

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
        if not role.startswith("select.") and (is_infinite := np.isinf(values)).any():
            result[role] = np.where(is_infinite, np.nan, result[role])
    for band in sub_bands(rows) if settings.missing_angles else []:
        q, u = (is_code(rows[role + band], settings.missing_angles) for role in ("stokes_q", "stokes_u"))
        result[f"stokes_q{band}"] = np.where(q & u, np.nan, result[f"stokes_q{band}"])
    return result


class Cleaner:
    """Turns rows into usable galaxies, for one batch of one table at a time."""

    def __init__(
        self,
        path: str,
        columns: dict[str, Column],
        settings: Catalogue,
        selection: Selection,
        corrections: Corrections,
        grid: Geometry | None,
        tally: RowCounts | None,
    ) -> None:
        self._path, self._columns, self._settings = path, columns, settings
        self._selection, self._grid, self._tally = selection, grid, tally
        self._frame = position_frame({role: column.name for role, column in columns.items()}, settings)
        self._corrections, self._rules = corrections, rules_of(settings)
        self._converts = corrections.converts_distortions(settings)
        self._keep: Boolean = np.ones(0, bool)

    def clean(self, rows: dict[str, Real], repeats: Integer) -> tuple[Integer, Sources]:
        """Return the numbers of the rows that are kept, and their galaxies. `repeats` are rows to drop."""
        self._keep = np.ones(len(rows["ra"]), bool)
        for rule in self._rules:  # First, since a flagged row may hold anything.
            passes = rows[rule.role] == 1
            self._require(passes, f"not {rule}")
            if self._tally is not None:
                self._tally.passed[str(rule)] += int(np.count_nonzero(passes))
        ra, dec = self._positions(rows)
        e, weight = self._shapes(rows), rows.get("weight", np.ones(len(ra)))
        self._require(weight > 0, "no weight above zero")
        bins, pixel, is_round = self._bins(rows), np.zeros(len(ra), np.int64), e == 0
        polarisation, as_read = (
            Polarisation(self._path, self._columns, self._settings, rows, self._keep),
            rows,
        )
        rows = rows | polarisation.as_observed()
        corrector = Corrector(rows, e, bins, self._settings, self._corrections)
        for condition, reason in corrector.requirements():
            self._require(condition, reason)
        if self._converts:
            self._require(~(np.abs(corrector.distortions) >= 1), TOO_DISTORTED)
        e, rows = corrector.shapes(self._converts), rows | corrector.stokes
        if self._tally is not None and self._tally.stride is None:  # The fit of templates needs no angles.
            rows = {role: x for role, x in rows.items() if role not in (*ANGLE_ROLES, "stokes_error")}
        p, stokes = polarisation.proxies(rows, self._selection.screen, ra, dec)
        rows = rows | stokes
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
            self._tally.round_shapes += int(np.count_nonzero(self._keep & is_round))
            for words, falls_short in polarisation.shortfalls.items():
                self._tally.shortfalls[words] += int(np.count_nonzero(self._keep & falls_short))
            self._add_to_sample(self._tally, as_read, kept)
        polarised_snr, total_snr = self._snrs(rows, p != 0)
        if self._selection.cuts and polarised_snr is not None:
            p = np.where(polarised_snr > np.take(self._selection.cuts, bins, mode="clip"), p, np.complex64(0))
        angle_error = self._own_errors(rows, "angle_error", p != 0)
        shape_error = self._own_errors(rows, "shape_error", True)
        if self._converts and shape_error is not None:
            shape_error *= CONVERTED_ERROR
        sources = Sources(
            ra,
            dec,
            pixel,
            bins,
            e,
            p,
            np.array(weight),
            None if angle_error is None else np.radians(angle_error),
            shape_error,
            polarised_snr,
            total_snr,
        )
        if len(kept) < len(ra):
            sources = Sources._make(None if x is None else x.take(kept, mode="clip") for x in sources)
        if self._tally is not None:
            sources = corrector.counted(
                sources, kept, self._selection.bins, self._selection.shows_leakage, self._tally
            )
        return kept, corrector.calibrated(sources, kept)

    def _add_to_sample(self, tally: RowCounts, rows: dict[str, Real], kept: Integer) -> None:
        if tally.stride is not None:
            chosen = kept[tally.rows % tally.stride :: tally.stride]
            for role in (role for role in rows if not role.startswith("select.")):
                tally.sample.setdefault(role, []).append(rows[role][chosen])
                if (is_correction(role) or role == "weight") and len(kept):
                    values = rows[role].take(kept, mode="clip")
                    if role == "weight":
                        tally.weight_sums = tally.weight_sums + np.array([values.sum(), values @ values])
                    tally.add_extreme(role, max(np.fmin.reduce(values), np.fmax.reduce(values), key=abs))

    def _require(self, condition: Boolean, reason: str) -> None:
        if not condition.all():
            if self._tally is not None:
                self._tally.dropped[reason] += int(np.count_nonzero(self._keep & ~condition))
            self._keep &= condition

    def _positions(self, rows: dict[str, Real]) -> tuple[Real, Real]:
        """The equatorial positions, with 0 where a row has none."""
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
        if not {"e1", "major"} & set(rows):  # Lenses need no shapes.
            return np.zeros(len(rows["ra"]), np.complex64)
        if "e1" in rows:
            assert self._settings.frame is not None
            e = frames.from_components(rows["e1"], rows["e2"], self._settings.frame)
            if self._converts and not {"shear_bias", "additive_bias"} & set(rows):
                self._require(~(np.abs(e) >= 1), TOO_DISTORTED)
        else:
            self._require(~((rows["major"] <= 0) | (rows["minor"] <= 0)), "unresolved (an axis is zero)")
            self._require(~(rows["minor"] > rows["major"] * (1 + 1e-6)), "minor axis above the major")
            angle = usable_angle(rows["position_angle"])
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
            self._require(rows["bin"] >= 0, "no bin")
            bins = np.searchsorted(self._selection.labels, rows["bin"])
        return bins

    def _snrs(self, rows: dict[str, Real], has_angle: Boolean) -> tuple[Real | None, Real | None]:
        """The signal to noise in polarisation and in Stokes I.

        Forced photometry makes Q, U and I small or negative, so any finite value counts.
        """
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
