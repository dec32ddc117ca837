"""Distances, growth and the power of matter: all that a Limber integral needs of a universe.

pyccl takes a quarter of a second to prepare these for any use. For Eisenstein and Hu's transfer function
they are a few formulas, which take milliseconds. Tests hold those to pyccl's.
"""

import atexit
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Protocol

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import spherical_jn

from ..arrays import Real
from .cosmology import HUBBLE_DISTANCE, Cosmology, NoSolutionError
from .eisenstein_hu import transfer_function
from .expansion import FURTHEST, Background, expansion_of
from .halofit import LOG_K, Scales, baryon_factor, halofit, nonlinear_scales

if TYPE_CHECKING:
    import pyccl

#: Halofit's scales are found at this many redshifts, and splined.
_SCALE_NODES = 32


class Matter(Protocol):
    cosmology: Cosmology

    def background(self, z: Real) -> Background: ...

    def power(self, k: Real, z: Real) -> Real:
        """The non-linear P in Mpc³, for k (z, ℓ) in 1/Mpc. z rises."""


def matter_of(cosmology: Cosmology) -> Matter:
    return _FromCamb(cosmology) if cosmology.transfer == "camb" else _FromFormulas(cosmology)


class _FromFormulas:
    def __init__(self, cosmology: Cosmology) -> None:
        self.cosmology = cosmology
        k = np.exp(LOG_K)
        shape = k ** (3 + cosmology.n_s) * transfer_function(k, cosmology) ** 2
        x = k * 8 / cosmology.h
        variance = np.trapezoid(shape * (3 * spherical_jn(1, x) / x) ** 2, LOG_K)
        self._log_linear = CubicSpline(LOG_K, np.log(shape * cosmology.sigma_8**2 / variance))
        self._expansion = expansion_of(cosmology.omega_m, cosmology.h, cosmology.w0, cosmology.wa)

    def background(self, z: Real) -> Background:
        return self._expansion.at(z)

    def power(self, k: Real, z: Real) -> Real:
        def linear(k: Real, z: Real) -> Real:
            return np.asarray(np.exp(self._log_linear(np.log(k))) * self.background(z).growth[:, None] ** 2)

        return _with_baryons(_halofit_power(self, linear, k, z), k, z, self.cosmology)


@lru_cache(maxsize=64)
def shared_universe(cosmology: Cosmology) -> "pyccl.Cosmology":
    """One pyccl object for each cosmology.

    pyccl keeps what it has computed, so no P(k, z) is computed twice.
    """
    return cosmology.in_pyccl()


atexit.register(shared_universe.cache_clear)  # pyccl cannot free them once Python is shutting down.


class FromPyccl:
    """The matter just as pyccl has it.

    Its halofit fails where even z = 99 has no non-linear scale, as for n_s < 0.81.
    """

    def __init__(self, cosmology: Cosmology) -> None:
        self.cosmology = cosmology
        with cosmology.computing():
            self._universe = shared_universe(replace(cosmology, baryon_log_mass=None))

    def background(self, z: Real) -> Background:
        universe, a = self._universe, 1 / (1 + z)
        with self.cosmology.computing():
            hubble = universe.h_over_h0(a) * self.cosmology.h / HUBBLE_DISTANCE
            return Background(universe.comoving_radial_distance(a), hubble, universe.growth_factor(a))

    def _evaluated(self, table: "pyccl.Pk2D", k: Real, z: Real) -> Real:
        rows = np.broadcast_to(k, (len(z), k.shape[-1]))
        return np.array([table(row, a, self._universe) for row, a in zip(rows, 1 / (1 + z), strict=True)])

    def _nonlinear_table(self) -> "pyccl.Pk2D":
        return self._universe.get_nonlin_power()

    def power(self, k: Real, z: Real) -> Real:
        with self.cosmology.computing():
            power = self._evaluated(self._nonlinear_table(), k, z)
        return _with_baryons(power, k, z, self.cosmology)


@lru_cache(maxsize=64)
def pyccl_solves(cosmology: Cosmology) -> bool:
    try:
        FromPyccl(cosmology).power(np.ones(1), np.zeros(1))
    except NoSolutionError:
        return False
    return True


class _FromCamb(FromPyccl):
    def _nonlinear_table(self) -> "pyccl.Pk2D":
        """Our halofit goes on CAMB's own grid, so that it is extrapolated past k = 10/Mpc as pyccl's is."""
        import pyccl

        if self.cosmology.nonlinear != "halofit":
            return super()._nonlinear_table()
        table = self._universe.get_linear_power()

        def linear(k: Real, z: Real) -> Real:
            return np.asarray(self._evaluated(table, k, z) * k**3 / (2 * np.pi**2))

        a, log_k, _ = table.get_spline_arrays()
        a = a[-np.log(a) < FURTHEST + 0.3]
        power = _halofit_power(self, linear, np.exp(log_k), 1 / a[::-1] - 1)[::-1]
        return pyccl.Pk2D(a_arr=a, lk_arr=log_k, pk_arr=np.log(power))


def _halofit_power(matter: Matter, linear: Callable[[Real, Real], Real], k: Real, z: Real) -> Real:
    """The non-linear power from halofit.

    `linear` gives Δ² (z, k), from k with one row or with one for each z.
    """
    cosmology, nodes = matter.cosmology, np.linspace(0, np.log1p(z[-1]), _SCALE_NODES)
    at_nodes = nonlinear_scales(linear(np.exp(LOG_K), np.expm1(nodes)))
    scales = Scales(*CubicSpline(nodes, np.array(at_nodes), axis=1)(np.log1p(z)))
    expansion = matter.background(z).hubble * HUBBLE_DISTANCE / cosmology.h
    matter_share = cosmology.omega_m * (1 + z) ** 3 / expansion**2
    return np.asarray(halofit(k, linear(k, z), scales, matter_share, cosmology) * 2 * np.pi**2 / k**3)


def _with_baryons(power: Real, k: Real, z: Real, cosmology: Cosmology) -> Real:
    if not cosmology.baryon_log_mass:
        return power
    return np.asarray(power * baryon_factor(k, z, cosmology.baryon_log_mass, cosmology.h))
