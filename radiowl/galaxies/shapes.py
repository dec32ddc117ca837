"""The distribution of random shapes |e_ran|, and how their mean direction responds to a signal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ..arrays import Complex, Real
from ..errors import InputError

SIGMA_E = 0.3 / 2**0.5
#: The kernel turns a unit Rayleigh deviate into |e| through a table over this range and of this size.
DEVIATE_MAX, QUANTILES = 6.0, 2048
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(3)
_INVERSE_SIZE = 2**14


class Blur(NamedTuple):
    """What moves shapes at random: Gaussian errors of one size or a mix of sizes, and lensing."""

    shape_errors: tuple[float, ...]
    shares: tuple[float, ...] = (1.0,)
    #: Of one component of the shear.
    lensing_rms: float = 0.0
    exact_lensing: bool = False

    @property
    def largest(self) -> float:
        return math.hypot(max(self.shape_errors), self.lensing_rms)


def blur_of(modulus: Real, shape_error: float, lensing_rms: float, exact_lensing: bool) -> Real:
    """The σ of one component, for a galaxy of this modulus.

    Real lensing stretches an elongated galaxy less.
    """
    stretch = 1 - np.minimum(modulus, 1) ** 2 if exact_lensing else np.ones_like(modulus)
    return np.asarray(np.hypot(shape_error, lensing_rms * stretch))


@dataclass(frozen=True, eq=False)
class Shapes:
    """A distribution of |e|: the probability at three Gauss-Legendre nodes between each two `edges`."""

    edges: Real
    probability: Real
    #: σ per component and the cut, for a Rayleigh distribution, which the kernel draws exactly.
    rayleigh: tuple[float, float] | None = None
    #: Smooth discs are so often round that their <1/|e|> is infinite, and `slope` means nothing.
    are_discs: bool = False

    @cached_property
    def radius(self) -> Real:
        return _quadrature(self.edges)[0]

    def mean(self, values: Real) -> float:
        """Average a function of `radius` over the distribution."""
        return float(np.sum(self.probability * values))

    def density(self, modulus: Real) -> Real:
        return np.interp(
            modulus, np.r_[0, self.radius], np.r_[0, self.probability / _quadrature(self.edges)[1]], right=0
        )

    def moment(self, n: int) -> float:
        return self.mean(self.radius**n)

    @cached_property
    def slope(self) -> float:
        """u = F₁'(0) = <1/|e|>/2."""
        return self.moment(-1) / 2

    def f1(self, g: Real) -> Real:
        """F₁(g): the mean of e₁'/|e'| for e' = g + e_ran. The angular integral is elliptic."""
        x = np.asarray(g, dtype=float)[..., None] / self.radius
        m = np.minimum(4 * x / (1 + x) ** 2, 1 - 1e-16)
        exact = ((x + 1) * special.ellipe(m) + (x - 1) * special.ellipk(m)) / (np.pi * np.maximum(x, 1e-3))
        return np.asarray(np.sum(np.where(x < 1e-3, x / 2 + x**3 / 16, exact) * self.probability, axis=-1))

    @cached_property
    def _gain(self) -> tuple[Real, float]:
        """g/F₁(g) on a regular grid of F₁, and the top of that grid."""
        scale = self.moment(1)
        g = scale * np.sinh(np.linspace(0, 4, 201)[1:]) / 2
        f = self.f1(g)
        spline = CubicSpline(np.r_[0, f], np.r_[1 / self.slope, g / f])
        return spline(np.linspace(0, f[-1], _INVERSE_SIZE + 1)), float(f[-1])

    def invert(self, z: Complex, limit: float | None = None) -> tuple[Complex, Real]:
        """Keep the phase of z and invert F₁ on its modulus. Also return where `limit` cut the result.

        F₁ never reaches 1. Without a limit, a modulus that has no inverse gives NaN.
        """
        table, top = self._gain
        modulus = np.abs(z)
        position = np.fmin(modulus, top) * (_INVERSE_SIZE / top)
        below = np.minimum(position.astype(np.intp), _INVERSE_SIZE - 1)
        gain = table[below] + (position - below) * (table[below + 1] - table[below])
        gain = gain.astype(modulus.dtype)
        if limit is None:
            return z * np.where(modulus > top, np.nan, gain), np.zeros(modulus.shape, bool)
        clipped = gain * modulus > limit
        return z * np.where(clipped, limit / np.maximum(modulus, 1e-30), gain), clipped

    @cached_property
    def quantiles(self) -> Real:
        """|e| at regular steps of the unit Rayleigh deviate that has the same cumulative probability."""
        mass = self.probability.reshape(-1, len(_NODES)).sum(axis=1)
        tail = np.r_[np.cumsum(mass[::-1])[::-1], 0]
        wanted = np.exp(-(np.linspace(0, DEVIATE_MAX, QUANTILES + 1) ** 2) / 2)
        squares = np.interp(-wanted * tail[0], -tail, self.edges**2)
        squares[0] = self.edges[np.argmax(mass > 0)] ** 2
        return np.asarray(np.sqrt(squares), dtype=np.float32)

    def blurred(self, blur: Blur) -> "Shapes":
        """The distribution of the observed |e|."""
        if blur.largest < self._resolution:
            return self
        edges = _graded(self.edges[-1] + 6 * blur.largest)
        return _from_density(
            edges, lambda r: np.sum(self._transfer(blur, r, self.radius) * self.probability, axis=1)
        )

    def deblurred(self, blur: Blur) -> "Shapes":
        """The distribution that `blurred` turns into this one (Richardson and Lucy).

        Twenty steps recover a smooth distribution's u to 0.1%. More would amplify a histogram's noise.
        """
        if blur.largest < self._resolution:
            return self
        kept = self.probability > 0
        radius, weight = (values[kept] for values in _quadrature(self.edges))
        transfer = self._transfer(blur, radius, radius) * weight[:, None]
        guess = self.probability[kept]
        for _ in range(20):
            guess = guess * ((self.probability[kept] / (transfer @ guess)) @ transfer)
        probability = np.zeros_like(self.probability)
        probability[kept] = guess
        return Shapes(self.edges, probability)

    def _transfer(self, blur: Blur, observed: Real, true: Real) -> Real:
        """The density of each observed modulus (rows), given each true one (columns)."""
        density = np.zeros((len(observed), len(true)))
        for shape_error, share in zip(blur.shape_errors, blur.shares, strict=True):
            sigma = blur_of(true, shape_error, blur.lensing_rms, blur.exact_lensing)
            density += share * _rice(observed, true, np.maximum(sigma, self._resolution))
        return density

    @property
    def _resolution(self) -> float:
        """The narrowest blur that can be integrated. One below the nodes' spacing changes u by under 1e-4."""
        return float(np.median(np.diff(self.edges)))

    def direction_response(self, sigma: float) -> float:
        """How much more <e/|e|> responds to real lensing than to an added shear.

        With F = alignment(2, r, σ) it is 1 + <r²(F/r − F')>/<F/r + F'>, or 1 + <r>/<1/r> when σ = 0.
        """
        r = self.radius
        derivative = np.zeros_like(r)
        if sigma > 0:
            x = (r / sigma) ** 2 / 4
            derivative = np.sqrt(np.pi / 8) / sigma * (special.i0e(x) - special.i1e(x))
        ratio = alignment(2, r, sigma) / r
        return 1 + self.mean(r**2 * (ratio - derivative)) / self.mean(ratio + derivative)


def alignment(n: int, radius: Real, sigma: float) -> Real:
    """<cos n(α_obs − α)> for n = 2 or 4, when Gaussian δ of `sigma` turns a shape of this modulus."""
    if sigma == 0:
        return np.ones_like(radius)
    x = (radius / sigma) ** 2 / 4
    if n == 2:
        return np.asarray(np.sqrt(np.pi * x / 2) * (special.i0e(x) + special.i1e(x)))
    return np.asarray(1 + np.expm1(-2 * x) / (2 * x))


def _graded(top: float) -> Real:
    """Edges that close up towards 0, where the integrand of F₁(g) has its kink for small g."""
    return top * np.linspace(0, 1, 701) ** 2


def _quadrature(edges: Real) -> tuple[Real, Real]:
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _NODE_WEIGHTS).ravel()


def _rice(observed: Real, true: Real, sigma: Real) -> Real:
    """The density of |e + δ| at `observed` (rows) for |e| = `true` and δ of `sigma` (columns)."""
    x, nu = observed[:, None] / sigma, true / sigma
    return np.asarray(x / sigma * np.exp(-((x - nu) ** 2) / 2) * special.i0e(x * nu))


def _from_density(
    edges: Real, density: Callable[[Real], Real], rayleigh: tuple[float, float] | None = None
) -> Shapes:
    radius, weight = _quadrature(edges)
    probability = density(radius) * weight
    return Shapes(edges, probability / probability.sum(), rayleigh)


@lru_cache(maxsize=64)
def rayleigh_shapes(sigma_e: float = SIGMA_E, e_max: float = 1.0) -> Shapes:
    """Gaussian components of dispersion `sigma_e`, cut at |e| = `e_max`."""
    edges = _graded(min(e_max, 9 * sigma_e))
    return _from_density(edges, lambda r: r * np.exp(-((r / sigma_e) ** 2) / 2), (sigma_e, e_max))


def tabulated_shapes(modulus: Real, density: Real) -> Shapes:
    """Interpolate a table of |e| and its probability density linearly, from zero density at |e| = 0."""
    if len(modulus) < 3 or modulus[0] < 0 or np.any(np.diff(modulus) <= 0):
        raise InputError("|e| must be three or more values that are not negative and that increase.")
    if np.any(density < 0) or not np.any(density > 0):
        raise InputError("the density must be zero or positive, and not zero everywhere.")
    if modulus[0] == 0 and density[0] > 0:
        raise InputError(
            "the density at |e| = 0 must be 0, or <1/|e|> is infinite. For a histogram, give the bins' "
            "centres."
        )
    if modulus[0] > 0:
        modulus, density = np.r_[0, modulus], np.r_[0, density]
    return _from_density(_graded(modulus[-1]), lambda r: np.interp(r, modulus, density))


def cumulative_shapes(largest: float, below: Callable[[Real], Real]) -> Shapes:
    """A distribution from the share of the shapes that is below each |e|.

    Its density may be infinite at the largest |e|.
    """
    edges = largest * np.sin(np.pi / 2 * _graded(1))  # They close up at both ends.
    return Shapes(edges, np.outer(np.diff(below(edges)), _NODE_WEIGHTS / 2).ravel())


def histogram_shapes(edges: Real, weight: Real) -> Shapes:
    """Spread each bin of a histogram of |e| evenly over its ring in the plane, so <1/|e|> stays finite."""
    last = np.flatnonzero(weight)[-1] + 1
    level = np.repeat(weight[:last] / np.diff(edges[: last + 1] ** 2), len(_NODES))
    return _from_density(edges[: last + 1], lambda r: r * level)
