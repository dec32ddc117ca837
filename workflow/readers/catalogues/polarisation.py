"""From a catalogue's polarisation columns to its proxy angles, less any known Faraday rotation."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from radiowl.arrays import Boolean, Complex, Real
from radiowl.catalogues import frames
from radiowl.errors import InputError
from radiowl.faraday.screens import wavelength_squared

from ...settings.catalogue_sections import Catalogue
from ..maps.rm_files import KnownScreen
from .columns import Column

OUTSIDE_SCREEN = "outside the map of derotation.rm"


def sub_bands(roles: Iterable[str]) -> list[str]:
    """How the roles of each sub-band's columns end: in nothing, ".2", ".3" and so on."""
    return [role.removeprefix("stokes_q") for role in roles if role.partition(".")[0] == "stokes_q"]


def usable_angle(degrees: Real) -> Real:
    """The angles, with NaN for any past two turns. Such a value is a code, such as −999."""
    return np.where(np.abs(degrees) <= 720, degrees, np.nan)


class Polarisation:
    """The polarisation of one batch of rows. `keep` marks those that are in use so far."""

    def __init__(
        self, path: str, columns: dict[str, Column], settings: Catalogue, rows: dict[str, Real], keep: Boolean
    ) -> None:
        self._path, self._columns, self._settings = path, columns, settings
        self._rows, self._keep, self._bands = rows, keep, sub_bands(rows)
        #: The rows that fall short in some way, by the words that say how.
        self.shortfalls: dict[str, Boolean] = {}

    @cached_property
    def _weights(self) -> Real:
        """The inverse variance of each sub-band, over (sub-band, row). It is 0 where one is missing."""
        weights = np.empty((len(self._bands), len(self._keep)))
        for band, weight in zip(self._bands, weights, strict=True):
            q, u = self._rows[f"stokes_q{band}"], self._rows[f"stokes_u{band}"]
            role = f"stokes_error{band}" if f"stokes_error{band}" in self._rows else "stokes_error"
            noise = np.asarray(self._rows.get(role, 1.0), float)
            is_given = np.isfinite(q + u + noise) & ((q != 0) | (u != 0))
            is_given &= np.asarray(self._rows.get(f"frequency{band}", 1.0)) > 0
            if (is_bad := is_given & self._keep & (noise <= 0)).any():
                raise InputError(
                    f"{self._path}: {self._columns[role].name} is {noise[is_bad][0]:g} for a source that has "
                    "Q and U in that sub-band. Give it a noise above 0, or NaN to leave the sub-band out."
                )
            weight[:] = np.where(is_given & (noise > 0), noise**-2, 0)
        for band, weight in zip(self._bands, weights, strict=True):
            name = self._columns[f"stokes_q{band}"].name
            self.shortfalls[f"without the sub-band of {name}"] = (weight == 0) & weights.any(axis=0)
        return weights

    def _averaged(self, stokes: Iterable[Complex]) -> Complex:
        total = sum(np.where(w > 0, w * x, 0) for w, x in zip(self._weights, stokes, strict=True))
        return np.asarray(total / self._weights.sum(axis=0))

    def _stokes(self) -> Iterator[Complex]:
        return (self._rows[f"stokes_q{x}"] + 1j * self._rows[f"stokes_u{x}"] for x in self._bands)

    def as_observed(self) -> dict[str, Real]:
        """Q, U and their noise over all sub-bands, with no derotation. The beam's leakage shows in these."""
        if len(self._bands) < 2:
            return {}
        stokes, total = self._averaged(self._stokes()), self._weights.sum(axis=0)
        noise = (
            {"stokes_error": np.where(total > 0, total**-0.5, np.nan)} if "stokes_error" in self._rows else {}
        )
        return {"stokes_q": stokes.real, "stokes_u": stokes.imag} | noise

    def _turns(self, screen: Real | None) -> list[Real] | None:
        """The known turn of each sub-band, in radians. A source's own RM goes before the screen's."""
        rm = self._rows.get("rm", screen)
        if rm is None:
            return None
        if screen is not None:
            rm = np.where(np.isnan(rm), screen, rm)
        given, turns = np.atleast_1d(self._settings.frequency_hz or np.nan), []
        for k, band in enumerate(self._bands or [""]):
            frequency = self._rows.get(f"frequency{band}", given[k % len(given)])
            if np.any(self._keep & (frequency > 0) & (frequency < 1e6)):
                raise InputError(
                    f"{self._path}: {self._columns[f'frequency{band}'].name} is below 1 MHz when read as Hz. "
                    "Set catalogue.units.frequency, or catalogue.frequency_hz in its place."
                )
            turns.append(rm * wavelength_squared(np.where(frequency > 0, frequency, np.nan)))
        return turns

    def proxies(
        self, corrected: dict[str, Real], screen: KnownScreen | None, ra: Real, dec: Real
    ) -> tuple[Complex, dict[str, Real]]:
        """Each row's p, which is 0 if it has no angle, and the Q and U that give it.

        `corrected` holds the roles `as_observed`, less any leakage of Stokes I.
        """
        if "stokes_q" in corrected:
            stokes = {role: corrected[role] for role in ("stokes_q", "stokes_u")}
            angle = frames.polarisation_angle(*stokes.values())
        elif role := next((role for role in ("intrinsic_angle", "pol_angle") if role in corrected), None):
            stokes, angle = {}, usable_angle(corrected[role])
        else:
            return np.zeros(len(ra), np.complex64), {}
        of_screen = None if screen is None else screen.at(ra, dec)
        turns = self._turns(of_screen)
        if turns and of_screen is not None:
            self.shortfalls[OUTSIDE_SCREEN] = np.isnan(of_screen) & np.isnan(turns[0]) & ~np.isnan(angle)
        if turns and len(turns) > 1:
            leaked = self._averaged(self._stokes()) - (stokes["stokes_q"] + 1j * stokes["stokes_u"])
            mean = self._averaged(
                (x - leaked) * np.exp(-2j * turn) for x, turn in zip(self._stokes(), turns, strict=True)
            )
            stokes = {"stokes_q": mean.real, "stokes_u": mean.imag}
            angle = frames.polarisation_angle(mean.real, mean.imag)
        elif turns:
            angle = (angle - np.degrees(turns[0])) % 180
        p = frames.direction(angle + (0 if "intrinsic_angle" in corrected else self._settings.offset_deg))
        p[np.isnan(angle)] = 0
        return p, stokes
