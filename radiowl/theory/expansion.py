"""Distances and linear growth in a flat universe of matter, radiation and dark energy."""

import math
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.integrate import odeint
from scipy.interpolate import CubicSpline

from ..arrays import Real
from .cosmology import HUBBLE_DISTANCE

Stretch = TypeVar("Stretch", float, Real)
#: ln(1 + z) a little past z = 20, the furthest that sources may be.
FURTHEST = 3.2
#: Ω h² of photons at 2.7255 K, and of 3.044 species of massless neutrinos.
_RADIATION = 2.4730e-5 * (1 + 3.044 * 7 / 8 * (4 / 11) ** (4 / 3))
_LOG_STRETCH, _FIRST_A = np.linspace(0, FURTHEST, 129), 1e-3


class Background(NamedTuple):
    #: Comoving, in Mpc.
    distance: Real
    #: H/c, in 1/Mpc.
    hubble: Real
    #: 1 today.
    growth: Real


class Expansion:
    def __init__(self, omega_m: float, h: float, w0: float, wa: float) -> None:
        self._omega_m, self._radiation, self._w0, self._wa = omega_m, _RADIATION / h**2, w0, wa
        self._today, stretch = h / HUBBLE_DISTANCE, np.exp(_LOG_STRETCH)
        per_step = stretch / (self._today * self._rate(stretch))
        self._distance = CubicSpline(_LOG_STRETCH, per_step).antiderivative()
        self._growth = CubicSpline(_LOG_STRETCH, self._solve_growth())

    def _rate(self, stretch: Stretch) -> Stretch:
        """E = H/H₀, at 1 + z."""
        dark = stretch ** (3 * (1 + self._w0 + self._wa)) * math.e ** (3 * self._wa * (1 / stretch - 1))
        others = self._omega_m * stretch**3 + self._radiation * stretch**4
        rate: Stretch = (others + (1 - self._omega_m - self._radiation) * dark) ** 0.5
        return rate

    def _solve_growth(self) -> Real:
        """(a² E D′)′ = (3/2) Ω_m D/(a E), where ′ is d/d ln a."""

        def change(state: Real, log_a: float) -> tuple[float, float]:
            (growth, momentum), a = state.tolist(), math.exp(log_a)
            rate = self._rate(1 / a)
            return momentum / (a**2 * rate), 1.5 * self._omega_m * growth / (a * rate)

        # Among matter and radiation, the growing mode is a + 2 a_eq/3.
        start = _FIRST_A + 2 / 3 * self._radiation / self._omega_m, _FIRST_A**3 * self._rate(1 / _FIRST_A)
        log_a = np.r_[math.log(_FIRST_A), -_LOG_STRETCH[::-1]]
        growth = odeint(change, start, log_a, rtol=1e-7, atol=1e-15)[:0:-1, 0]
        return np.asarray(growth / growth[0])

    def at(self, z: Real) -> Background:
        log_stretch = np.log1p(z)
        return Background(
            self._distance(log_stretch), self._today * self._rate(1 + z), self._growth(log_stretch)
        )


#: Most of a fit's parameters leave the expansion as it is.
expansion_of = lru_cache(maxsize=16)(Expansion)
