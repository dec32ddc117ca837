"""The response and the noise of any estimator that is a mean over galaxies, by quadrature.

Such an estimator is a sum of *terms*. With r = |e|, o = e/r and the proxy's direction p, a term is

    rⁿ W(r) o^(1−k) p^k,

which turns with the frame as an ellipticity does. W is one of four Gaussian windows, or 1.

Given an intrinsic shape x of modulus ρ, the proxy's error multiplies a term's mean by β_2k(ρ), and a
Gaussian blur of e enters through the harmonics of the Rice distribution. So the mean is h(ρ) β(ρ) x/ρ,
and its slopes with γ and with IA follow from h and h'.

To second order in its rms σ, real lensing by a random shear is a blur of σ(1 − ρ²), and a turn of the
position angle by σ radians. It also multiplies a term's response to shear by 1 + 2σ²(1 − k).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ..arrays import Complex, Real
from .shapes import Shapes, blur_of

#: The widths s of the windows exp(−r²/2s²). Each is the fourth power of the one before.
SCALES = (0.48, 0.24, 0.12, 0.06)
#: n and k of each kind of term.
MONOMIALS = {"e": (1, 0), "p": (0, 1), "r²p": (2, 1), "e²p*": (2, -1), "e*p²": (1, 2), "e³p*²": (3, -2)}
#: Each kind under each window and under none, and then o.
TERMS: list[tuple[str, float | None]] = [*product(MONOMIALS, [*SCALES, None]), ("o", None)]
POWERS, SPINS = np.array([MONOMIALS.get(kind, (0, 0)) for kind, _ in TERMS]).T
#: Products of two terms need β_2m for m up to this.
HARMONICS = 5

_MODULI, _REACH = 160, 6.5
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(32)


def term(kind: str, scale: float | None = None) -> Real:
    """The coefficients, over `TERMS`, of one term alone."""
    return np.asarray(np.eye(len(TERMS))[TERMS.index((kind, scale))])


def radial_parts(r: Real) -> Real:
    """rⁿ W(r) of every term, on a new last axis."""
    curvature = np.array([0.5 / scale**2 if scale else 0.0 for _, scale in TERMS])
    return np.asarray(r[..., None] ** POWERS * np.exp(-(r[..., None] ** 2) * curvature))


class Profile(NamedTuple):
    """How a sample's angles line up with its shapes. Δα is the angle between e and the proxy."""

    modulus: Real
    #: At each |e|: the sums of w, of w cos 2Δα and of w cos 4Δα.
    weight: Real
    cos2: Real
    cos4: Real


def profile_of(u: Complex, weight: Real) -> Profile:
    """The `Profile` of galaxies with these values of e p*, in narrow bins of |e|."""
    modulus = np.abs(u)
    cos2 = u.real / np.where(modulus > 0, modulus, 1)
    bins = np.minimum(modulus * 500, 2500).astype(np.intp)
    sums = (np.bincount(bins, weight * x) for x in (1, cos2, 2 * cos2**2 - 1))
    return Profile((np.arange(bins.max() + 1) + 0.5) / 500, *sums)


@dataclass(frozen=True)
class Moments:
    """The responses and the covariance of the terms, for one galaxy with an angle and no signal."""

    #: The slopes of each term's mean with the shear and with the IA: (term, 2).
    response: Real
    #: Of one component: (term, term).
    covariance: Real

    def scattered(self, betas: Real) -> "Moments":
        """The moments with a further error on the proxy angle, which has these β_2m for m = 0, 1, …"""
        return Moments(
            self.response * betas[np.abs(SPINS), None],
            self.covariance * betas[np.abs(SPINS[:, None] - SPINS)],
        )


@dataclass(frozen=True, eq=False)
class Blurring:
    """A grid of intrinsic moduli ρ, and for each the observed moduli r that it may be blurred to.

    This is most of the work, and none of it depends on the angle errors.
    """

    shapes: Shapes
    shape_error: float
    lensing_rms: float
    exact_lensing: bool

    @cached_property
    def rho(self) -> Real:
        return np.asarray(self.shapes.edges[-1] * np.linspace(0, 1, _MODULI + 1)[1:] ** 2)

    @cached_property
    def share(self) -> Real:
        """The quadrature weight of each ρ."""
        return np.asarray(
            self.shapes.probability @ CubicSpline(self.rho, np.eye(_MODULI))(self.shapes.radius)
        )

    @property
    def turn_variance(self) -> float:
        """The variance that real lensing adds to the position angle."""
        return self.lensing_rms**2 if self.exact_lensing else 0.0

    @cached_property
    def rice(self) -> tuple[Real, Real]:
        """r, of shape (ρ, node), and its probability times <cos 2m(α_obs − α_int)>: (m, ρ, node)."""
        rho = self.rho[:, None]
        blur = blur_of(rho, self.shape_error, self.lensing_rms, self.exact_lensing)
        sigma = np.maximum(blur, 3e-4 * (1 + rho))  # which keeps the Bessel functions in range
        low, high = np.maximum(rho - _REACH * sigma, 0), rho + _REACH * sigma
        r = low + (high - low) * (_NODES + 1) / 2
        density = r / sigma**2 * np.exp(-((r - rho) ** 2) / (2 * sigma**2)) * (high - low) * _NODE_WEIGHTS / 2
        m = np.arange(HARMONICS)[:, None, None]
        return r, density * special.ive(m, r * rho / sigma**2) * np.exp(-2 * m**2 * self.turn_variance)

    @cached_property
    def parts(self) -> Real:
        return radial_parts(self.rice[0])

    @cached_property
    def means(self) -> tuple[Real, Real]:
        """h and h' of each term, at the shapes' own nodes."""
        mean = CubicSpline(self.rho, np.einsum("tan,ant->at", self.rice[1][np.abs(1 - SPINS)], self.parts))
        return mean(self.shapes.radius), mean(self.shapes.radius, 1)


blurring = lru_cache(maxsize=32)(Blurring)


@dataclass(frozen=True, eq=False)
class Quadrature:
    blurring: Blurring
    #: β_n of the proxy angle, given n and ρ.
    beta: Callable[[int, Real], Real]
    #: β₂ of the observed angle, which o alone is made from.
    observed_beta: float

    @cached_property
    def _misalignment(self) -> Real:
        """The probability of each ρ and r, times <cos 2mΔα>: (m, ρ, node)."""
        grid = self.blurring
        betas = np.array([np.ones(_MODULI), *(self.beta(2 * m, grid.rho) for m in range(1, HARMONICS))])
        return np.asarray(grid.rice[1] * (grid.share * betas)[:, :, None])

    def profile(self) -> Profile:
        return Profile(self.blurring.rice[0].ravel(), *(x.ravel() for x in self._misalignment[:3]))

    def moments(self) -> Moments:
        flat = self.blurring.parts.reshape(-1, len(TERMS))
        by_harmonic = np.array([(flat.T * weight.ravel()) @ flat / 2 for weight in self._misalignment])
        covariance = np.take_along_axis(by_harmonic, np.abs(SPINS[:, None] - SPINS)[None], axis=0)[0]
        response = self._response()
        response[-1] *= self.observed_beta
        covariance[-1, :-1] *= self.observed_beta
        covariance[:-1, -1] *= self.observed_beta
        return Moments(response, covariance)

    def _response(self) -> Real:
        grid, m, step = self.blurring, 1 - SPINS, 1e-5
        rho, (h, slope) = grid.shapes.radius[:, None], grid.means

        def betas(modulus: Real) -> Real:
            return np.hstack([np.ones_like(modulus), self.beta(2, modulus), self.beta(4, modulus)])[
                :, np.abs(SPINS)
            ]

        beta, beta_slope = betas(rho), (betas(rho + step) - betas(rho - step)) / (2 * step)
        # IA moves x, and the proxy with it. Shear moves e alone, by γ − γ* x².
        to_ia = (beta * (slope + h / rho) + beta_slope * h) / 2
        to_shear = beta * (slope + m * h / rho) / 2
        if grid.exact_lensing:
            to_shear -= beta * rho**2 * (slope - m * h / rho) / 2
            to_shear *= 1 + 2 * grid.turn_variance * m
        return np.stack([grid.shapes.probability @ to_shear, grid.shapes.probability @ to_ia], axis=1)
