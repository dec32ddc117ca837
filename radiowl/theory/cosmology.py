"""Limber spectra of shear and IA, in a flat universe with halofit and the non-linear alignment model.

`model_spectra` is pyccl's adaptive integration, which simulations are drawn from. A fit needs the same
spectra thousands of times, so `Limber` does the integrals on one fixed grid, from pyccl's P(k, z).
"""

import atexit
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from ..arrays import Real
from ..errors import InputError
from .matrices import at_every_multipole
from .redshifts import Redshifts

if TYPE_CHECKING:
    import pyccl

#: 1 + z at which `Alignments.eta` leaves the amplitude as it is.
PIVOT_SCALE = 1.62
_HUBBLE_DISTANCE = 2997.92458  # Mpc/h
_C1 = 5e-14  # The alignment model's normalisation, in h⁻² M_sun⁻¹ Mpc³
_STEPS, _STEPS_PER_POWER, _LARGEST_K = 1500, 6, 1e3


@dataclass(frozen=True)
class Cosmology:
    omega_m: float
    omega_b: float
    h: float
    sigma_8: float
    n_s: float
    w0: float
    wa: float
    transfer: Literal["eisenstein_hu", "camb"]

    def in_pyccl(self) -> "pyccl.Cosmology":
        import pyccl

        options: dict[str, object] = {"transfer_function": "eisenstein_hu"}
        if self.transfer == "camb":
            if not find_spec("camb"):
                raise InputError('transfer = "camb" needs the camb library. Install radiowl\'s camb extra.')
            # Only this model of dark energy lets w cross −1.
            options = {
                "transfer_function": "boltzmann_camb",
                "extra_parameters": {"camb": {"dark_energy_model": "ppf"}},
            }
        return pyccl.Cosmology(
            Omega_c=self.omega_m - self.omega_b,
            Omega_b=self.omega_b,
            h=self.h,
            sigma8=self.sigma_8,
            n_s=self.n_s,
            w0=self.w0,
            wa=self.wa,
            **options,
        )


@dataclass(frozen=True, eq=False)
class Alignments:
    """The IA's amplitude at redshift z is `amplitude` × ((1 + z)/1.62)^`eta` × the table's factor."""

    amplitude: float
    #: Cross-spectra of shear with IA are the model's times minus this.
    correlation: float
    eta: float
    #: z, and the factor there. It is level past the ends.
    table: tuple[Real, Real] | None

    def evolution(self, z: Real) -> Real:
        factor = 1 if self.table is None else np.interp(z, *self.table)
        return np.asarray(((1 + z) / PIVOT_SCALE) ** self.eta * factor)

    def scaled(self, cl: Real) -> Real:
        """From spectra of unit amplitude, in place."""
        n = cl.shape[-1] // 2
        cl[:, n:, n:] *= self.amplitude**2
        cl[:, :n, n:] *= -self.correlation * self.amplitude
        cl[:, n:, :n] *= -self.correlation * self.amplitude
        return cl


class NoSolutionError(InputError):
    """pyccl fails for these values."""


@contextmanager
def _explained() -> Iterator[None]:
    import pyccl

    try:
        yield
    except InputError:
        raise
    except (pyccl.CCLError, ValueError) as error:
        raise NoSolutionError(
            f"pyccl cannot compute this [theory]. Check its values. pyccl says: {error}"
        ) from None


def model_spectra(bins: Sequence[Redshifts], lmax: int, cosmology: Cosmology, alignments: Alignments) -> Real:
    """At every multipole."""
    import pyccl

    ell = np.geomspace(2, max(lmax, 8), 80)
    cl = np.zeros((len(ell), 2 * len(bins), 2 * len(bins)))
    with _explained():
        universe = cosmology.in_pyccl()
        # pyccl integrates on the grid that it is given, so a coarse histogram is refined first.
        grids = [np.linspace(part.z[0], part.z[-1], max(2001, len(part.z))) for part in bins]
        tables = [(z, np.interp(z, part.z, part.density)) for z, part in zip(grids, bins, strict=True)]
        tracers = [pyccl.WeakLensingTracer(universe, dndz=table) for table in tables] + [
            pyccl.WeakLensingTracer(
                universe, dndz=(z, nz), has_shear=False, ia_bias=(z, alignments.evolution(z))
            )
            for z, nz in tables
        ]
        # Its "spline" integration is no faster, and fails or is far off for narrow bins.
        for i, j in zip(*np.triu_indices(len(tracers)), strict=True):
            cl[:, i, j] = cl[:, j, i] = pyccl.angular_cl(universe, tracers[i], tracers[j], ell)
    return at_every_multipole(ell, alignments.scaled(cl), lmax)


@lru_cache(maxsize=64)
def _universe(cosmology: Cosmology) -> "pyccl.Cosmology":
    """pyccl keeps what it has computed, so no cosmology's P(k, z) is computed twice."""
    return cosmology.in_pyccl()


atexit.register(_universe.cache_clear)  # pyccl cannot free them once Python is shutting down.


class Limber:
    """C_ℓ^ab = ∫ dχ q_a q_b P((ℓ + ½)/χ, z)/χ², times the spin factor. The IA's parameters cost nothing."""

    def __init__(self, bins: Sequence[Redshifts], ell: Real, cosmology: Cosmology) -> None:
        import pyccl

        top = max(
            part.z[min(np.flatnonzero(part.density > 1e-8 * part.density.max())[-1] + 1, len(part.z) - 1)]
            for part in bins
        )
        t = np.linspace(0, 1, _STEPS + 1)[1:]  # Steps close up near the observer.
        self._z = z = np.expm1(np.log1p(top) * t**2)
        a = 1 / (1 + z)
        with _explained():
            universe = _universe(cosmology)
            chi = universe.comoving_radial_distance(a)
            hubble = universe.h_over_h0(a) * cosmology.h / _HUBBLE_DISTANCE
            growth = universe.growth_factor(a)
            nodes = np.unique(np.r_[np.arange(10), np.arange(0, _STEPS, _STEPS_PER_POWER), _STEPS - 1])
            k = (ell + 0.5) / chi[nodes, None]
            power = universe.get_nonlin_power()
            capped = np.array(
                [power(np.minimum(x, _LARGEST_K), a[i], universe) for i, x in zip(nodes, k, strict=True)]
            )
        log_power = CubicSpline(np.log(t[nodes]), np.log(capped * np.minimum(_LARGEST_K / k, 1) ** 3))(
            np.log(t)
        )
        spin = (ell + 2) * (ell + 1) * ell * (ell - 1) / (ell + 0.5) ** 4
        self._weight = (np.exp(log_power) * (np.gradient(z) / hubble / chi**2)[:, None] * spin).T

        density = np.array([np.interp(z, x.z, x.density, left=0, right=0) for x in bins])
        density /= np.trapezoid(density, z)[:, None]

        def beyond(values: Real) -> Real:
            return np.asarray(-cumulative_trapezoid(values[:, ::-1], z[::-1], initial=0)[:, ::-1])

        strength = 1.5 * cosmology.omega_m * (cosmology.h / _HUBBLE_DISTANCE) ** 2
        self._lensing = strength * chi / a * (beyond(density) - chi * beyond(density / chi))
        self._alignment = (
            -_C1 * pyccl.physical_constants.RHO_CRITICAL * cosmology.omega_m / growth * density * hubble
        )

    def spectra(self, alignments: Alignments) -> Real:
        """(ℓ, field, field)"""
        kernels = np.concatenate([self._lensing, self._alignment * alignments.evolution(self._z)])
        products = (kernels[:, None] * kernels).reshape(-1, len(self._z))
        return alignments.scaled((self._weight @ products.T).reshape(-1, len(kernels), len(kernels)))
