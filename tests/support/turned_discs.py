"""A flat field of discs behind a Faraday screen, made without radiowl, and saved as a catalogue.

Maps are over (row, column). Rows run north and columns west, and angles in them run from north to west.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from astropy import units
from astropy.coordinates import SkyCoord

from radiowl.workflow import load_config

from .real_discs import Population, radio_discs

LAMBDA2 = (299_792_458 / 1.4e9) ** 2
CELL_ARCMIN = 600 / 128
STOKES = {"stokes_q": "Q", "stokes_u": "U", "stokes_i": "I", "stokes_error": "noise"}


class Field(NamedTuple):
    """So many cells on a side, with so many discs in each. 60 are 2.7 to the square arcminute."""

    side: int = 128
    each: int = 60
    centre: tuple = (150.0, 0.0)
    peak_fraction: float = 0.0145

    @property
    def _waves(self):
        k = 2 * np.pi * np.fft.fftfreq(self.side, np.radians(CELL_ARCMIN / 60))
        return np.hypot(k, k[:, None]), np.exp(2j * np.arctan2(k, k[:, None]))

    def _gaussian(self, seed, slope, rms, phase):
        ell, white = self._waves[0], np.random.default_rng(seed).standard_normal((self.side,) * 2)
        values = np.fft.ifft2(np.fft.fft2(white) * np.where(ell > 0, ell, np.inf) ** (-slope / 2) * phase)
        return values * rms / values.std()

    def e_modes(self, seed, rms=0.02):
        return self._gaussian(seed, 1.2, rms, self._waves[1])

    def screen(self, mean, rms, seed=3):
        """In rad/m²."""
        return mean + self._gaussian(seed, 2.7, rms, 1).real

    def power(self, first, second):
        """EE and BB, summed over 100 < ℓ < 1500."""
        ell, spin = self._waves
        one, other = (
            np.array([a * spin.real + b * spin.imag, b * spin.real - a * spin.imag])
            for a, b in (np.fft.fft2([x.real, x.imag]) for x in (first, second))
        )
        return (one * other.conj()).real[:, (ell > 100) & (ell < 1500)].sum(axis=1)

    def at_sources(self, values):
        return np.repeat(np.broadcast_to(values, (self.side,) * 2).ravel(), self.each)

    def sources(self, seed, shear=0j, ia=0j, rm=0.0, own_rm=6.5):
        """A table with shapes in the frame north-west, and with the IAU's Q and U."""
        count, rng = self.side**2 * self.each, np.random.default_rng([seed, 1])
        discs = Population(seed, count, kind=radio_discs(self.peak_fraction))
        seen = discs.observe(self.at_sources(shear), self.at_sources(ia))
        rm = self.at_sources(rm) + own_rm * rng.standard_normal(count)
        stokes = -seen.stokes.conj() * np.exp(2j * rm * LAMBDA2)
        place = np.divmod(np.arange(count) // self.each, self.side) + rng.uniform(0.05, 0.95, (2, count))
        north, west = np.radians((place - self.side / 2) * CELL_ARCMIN / 60)
        on_sky = SkyCoord(*self.centre, unit="deg").directional_offset_by(
            np.arctan2(-west, north) * units.rad, np.arctan(np.hypot(north, west)) * units.rad
        )
        return pd.DataFrame(
            {"ra": on_sky.ra.deg, "dec": on_sky.dec.deg, "e1": seen.e.real, "e2": seen.e.imag}
            | {"Q": stokes.real, "U": stokes.imag, "I": seen.told["total_snr"], "noise": 1.0}
            | {"e_error": seen.told["shape_error"]}
        )

    def suite(self, folder, table, changes=None):
        table.to_parquet(folder / "discs.parquet")
        sky = {"cell_arcmin": CELL_ARCMIN, "shape": [self.side] * 2, "centre_deg": list(self.centre)}
        settings = {
            "catalogue": {"path": str(folder / "discs.parquet"), "frame": "north-west"},
            "sky": {"geometry": "flat"} | sky,
            "monte_carlo": {"estimators": ["adaptive"], "realisations": 0},
        }
        columns = {
            f"catalogue.columns.{role}": x for role, x in (STOKES | {"shape_error": "e_error"}).items()
        }
        return load_config(settings, columns | (changes or {}))

    def shear_of(self, tree, name="adaptive"):
        maps = tree[f"maps/{name}"]
        return (maps["gamma1"].values + 1j * maps["gamma2"].values).reshape(self.side, self.side)
