"""Correlated Gaussian fields G1…Gn, I1…In, and the matrices of spectra that describe them."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..arrays import Complex, Integer, Real
from ..draws import Key, Purpose, Scalar, normal_pair, philox
from ..jit import compiled
from .geometry import FieldCost, Geometry, Modes

_BLOCK = 256


def field_names(bins: list[int]) -> list[str]:
    return [f"{kind}{number}" for kind in "GI" for number in bins]


def pair_names(bins: list[int]) -> list[str]:
    """G1-G1, G1-G2, …, G1-I1, …: the upper triangle, row by row."""
    names = field_names(bins)
    return [f"{names[i]}-{names[j]}" for i, j in zip(*np.triu_indices(len(names)), strict=True)]


def to_pairs(matrices: Real) -> Real:
    """(…, band, field, field) to (…, pair, band)."""
    i, j = np.triu_indices(matrices.shape[-1])
    return np.swapaxes(matrices[..., i, j], -1, -2)


def to_matrices(pairs: Real) -> Real:
    """(…, pair, band) to symmetric (…, band, field, field)."""
    n = int(np.sqrt(2 * pairs.shape[-2]))
    index = np.zeros((n, n), int)
    index[np.triu_indices(n)] = np.arange(pairs.shape[-2])
    return np.swapaxes(pairs, -1, -2)[..., np.maximum(index, index.T)]


def positive_power(matrices: Real, power: float = 1.0) -> Real:
    """Raise the nearest positive semi-definite matrices to a power.

    The result is symmetric, so it does not depend on the arbitrary signs of eigenvectors, and a small
    change of spectra is a small change of the fields drawn from the same random numbers.
    """
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * np.maximum(values, 0)[..., None, :] ** power) @ np.swapaxes(vectors, -1, -2))


class TrueFields(Protocol):
    """Where realisations' shear and IA come from. One is begun as a whole, and finished bin by bin."""

    def begin(self, geometry: Geometry, key: Key) -> Any: ...

    def finish(self, geometry: Geometry, begun: Any, bin_index: int, out: Real) -> None:
        """Write one bin's maps, over (shear or IA, component, cell)."""

    def cost(self, geometry: Geometry) -> FieldCost:
        """Of one realisation."""


@dataclass(frozen=True, eq=False)
class GaussianFields:
    """Implements `TrueFields`."""

    #: Square roots of the spectra: (ℓ, field, field).
    roots: Real

    def begin(self, geometry: Geometry, key: Key) -> Any:
        fields = self.roots.shape[-1]
        coefficients = np.empty((fields, len(geometry.modes.ell)), np.complex64)
        draw_coefficients(geometry.modes, self.roots, key, coefficients)
        return geometry.transforms.begin_synthesis(coefficients, synthesis_order(fields // 2))

    def finish(self, geometry: Geometry, begun: Any, bin_index: int, out: Real) -> None:
        geometry.transforms.finish_synthesis(begun, 2 * bin_index, out)

    def cost(self, geometry: Geometry) -> FieldCost:
        return FieldCost()


def gaussian_fields(cl: Real) -> GaussianFields:
    """With these spectra, over (ℓ, field, field)."""
    return GaussianFields(positive_power(cl, 0.5))


def synthesis_order(bins: int) -> Integer:
    """The places of G1, I1, G2, I2, …, so that each bin's maps are neighbours."""
    return np.arange(2 * bins).reshape(2, bins).T.ravel()


def draw_coefficients(modes: Modes, roots: Real, key: Key, out: Complex) -> None:
    """Fill `out` (field, mode) with Gaussian coefficients whose covariance is roots[ℓ] @ roots[ℓ]."""
    scaled = np.ascontiguousarray(np.moveaxis(roots, 0, -1) * np.sqrt(0.5), np.float32)
    _draw(modes.ell, modes.label, scaled, *key.words(Purpose.FIELD), out.view(np.float32))


@compiled
def _draw(
    ell: Integer, label: Integer, roots: Real, seed: Scalar, realisation: Scalar, purpose: Scalar, out: Real
) -> None:
    fields = len(roots)
    unit = np.zeros((fields, 2, _BLOCK), np.float32)
    total = np.zeros((2, _BLOCK), np.float32)
    for start in range(0, len(ell), _BLOCK):
        ells, labels = ell[start : start + _BLOCK], label[start : start + _BLOCK]
        for j in range(0, fields, 2):
            a1, a2, b1, b2 = unit[j, 0], unit[j, 1], unit[j + 1, 0], unit[j + 1, 1]
            for k in range(len(ells)):
                w = philox(labels[k], 0, realisation, purpose + np.uint64(j), seed)
                a1[k], a2[k] = normal_pair(w[0], w[1])
                b1[k], b2[k] = normal_pair(w[2], w[3])
        for i in range(fields):
            total[:] = 0
            for j in range(fields):
                root, real, imaginary = roots[i, j], unit[j, 0], unit[j, 1]
                for k in range(len(ells)):
                    factor = root[ells[k]]
                    total[0, k] += factor * real[k]
                    total[1, k] += factor * imaginary[k]
            row = out[i, 2 * start :]
            for k in range(len(ells)):
                row[2 * k], row[2 * k + 1] = total[0, k], total[1, k]
