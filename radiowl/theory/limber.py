"""Limber spectra of shear, IA and the density of lenses, on one fixed grid of redshifts."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from ..arrays import Real
from .alignments import NORMALISATION, Alignments, node_shares
from .cosmology import HUBBLE_DISTANCE, NoSolutionError
from .field_table import DENSITY, IA, OPTICAL, SHEAR, FieldTable, stacked
from .matter import Matter
from .partners import NO_PARTNERS, Partners
from .redshifts import Redshifts

#: Past this k, in 1/Mpc, P falls as k⁻³.
_LARGEST_K = 1e3
_STEPS, _STEPS_PER_POWER = 1500, 6


class Limber:
    """C_ℓ^ab = ∫ dχ q_a q_b P((ℓ + ½)/χ, z)/χ², times each field's spin factor. Other IA costs little.

    The grid ends `headroom` past the furthest source, which leaves room to shift the n(z).
    """

    def __init__(
        self,
        bins: Sequence[Redshifts],
        ell: Real,
        matter: Matter,
        headroom: float = 0.0,
        partners: Partners = NO_PARTNERS,
    ) -> None:
        self._ell, self._cosmology, self._partners, self._bins = ell, matter.cosmology, partners, len(bins)
        bins = [*bins, *partners.redshifts]
        t = np.linspace(0, 1, _STEPS + 1)[1:]  # Steps close up near the observer.
        self._z = z = np.expm1(np.log1p(max(part.furthest for part in bins) + headroom) * t**2)
        self._background = chi, hubble, _ = matter.background(z)

        nodes = np.unique(np.r_[np.arange(10), np.arange(0, _STEPS, _STEPS_PER_POWER), _STEPS - 1])
        k = (ell + 0.5) / chi[nodes, None]
        power = matter.power(np.minimum(k, _LARGEST_K), z[nodes]) * np.minimum(_LARGEST_K / k, 1) ** 3
        if not np.all((power > 0) & (power < np.inf)):
            raise NoSolutionError("This [theory] has no finite, positive matter power. Check its values.")
        log_power = CubicSpline(np.log(t[nodes]), np.log(power))(np.log(t))
        self._spin = spin = (ell + 2) * (ell + 1) * ell * (ell - 1) / (ell + 0.5) ** 4
        self._weight = (np.exp(log_power) * (np.gradient(z) / hubble / chi**2)[:, None] * spin).T
        self._density = np.array([np.interp(z, x.z, x.density, left=0, right=0) for x in bins])
        self._own_kernels = self._kernels(self._density)

    def _kernels(self, density: Real) -> tuple[Real, Real, Real]:
        """q (bin, z): of lensing, of IA with unit amplitude, and of density with unit bias."""
        z, (chi, hubble, growth), cosmology = self._z, self._background, self._cosmology
        density = density / np.trapezoid(density, z)[:, None]

        def beyond(values: Real) -> Real:
            return np.asarray(-cumulative_trapezoid(values[:, ::-1], z[::-1], initial=0)[:, ::-1])

        strength, a = 1.5 * cosmology.omega_m * (cosmology.h / HUBBLE_DISTANCE) ** 2, 1 / (1 + z)
        lensing = strength * chi / a * (beyond(density) - chi * beyond(density / chi))
        return lensing, -NORMALISATION * cosmology.omega_m / growth * density * hubble, density * hubble

    @cached_property
    def _node_shares(self) -> tuple[Real, Real]:
        return node_shares((self._ell[:, None] + 0.5) / self._background.distance, self._z)

    def distance(self, z: Real) -> Real:
        """The comoving distance in Mpc."""
        return np.asarray(np.interp(z, self._z, self._background.distance))

    def _shifted(self, shifts: Real) -> Real:
        """n(z − shift). Whatever falls below z = 0 is lost."""
        radio, partners = np.split(self._density, [self._bins])
        z, rows = self._z, [*radio] * ((len(shifts) - len(partners)) // len(radio)) + [*partners]
        return np.array([np.interp(z - x, z, n, left=0, right=0) for x, n in zip(shifts, rows, strict=True)])

    def spectra(
        self, alignments: Alignments, shifts: Real | None = None, partners: Partners | None = None
    ) -> Real:
        """The spectra, over (ℓ, field, field).

        Any `shifts` move each bin's n(z), with the partners' last. With twice as many shifts as the radio
        survey has bins, each of those comes twice. `partners` gives other values of their IA and bias.
        """
        partners = partners or self._partners
        lensing, unit, density = self._own_kernels if shifts is None else self._kernels(self._shifted(shifts))
        bins = len(lensing) - len(partners.redshifts)
        fields, optical = (
            FieldTable.of(bins, len(partners.optical), len(partners.lenses)),
            slice(bins, bins + len(partners.optical)),
        )
        of_optical = partners.alignments.amplitude * partners.alignments.evolution(self._z)
        kernels = stacked(
            {
                SHEAR: lensing[:bins],
                IA: unit[:bins] * alignments.evolution(self._z),
                OPTICAL: lensing[optical] + of_optical * unit[optical],
                DENSITY: np.array(partners.bias)[:, None] * density[optical.stop :],
            }
        )
        cl = _integral(self._weight, kernels, kernels)
        if alignments.factors is not None:
            of_z, of_k = self._node_shares
            gi_factor, ii_factor = np.einsum("fkz,klz->flz", alignments.factors.mT @ of_z, of_k)
            ia = fields.of_kind(IA)
            cl[:, :, ia] = _integral(self._weight * gi_factor, kernels, kernels[ia])
            cl[:, ia] = cl[:, :, ia].mT.copy()
            cl[:, ia, ia] = _integral(self._weight * ii_factor, kernels[ia], kernels[ia])
        without_spin = self._spin[:, None, None] ** -0.5
        cl[:, fields.of_kind(DENSITY)] *= without_spin
        cl[:, :, fields.of_kind(DENSITY)] *= without_spin
        return alignments.scaled(cl, fields)


def _integral(weight: Real, first: Real, second: Real) -> Real:
    products = (first[:, None] * second).reshape(-1, first.shape[-1])
    return np.asarray(weight @ products.T).reshape(-1, len(first), len(second))
