"""The true fields of a realisation, and how Gaussian ones are drawn."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from ..arrays import Complex, Integer, Real
from ..draws import Key, Purpose, Scalar, normal_pair, philox
from ..jit import compiled
from ..teams import each, runs_of
from ..theory.field_table import KINDS, FieldTable
from ..theory.matrices import positive_power, roots_beside
from ..transforms.protocols import Modes
from ..vectors import WIDTH, filled, load, store
from .geometry import FieldCost, Geometry

_BLOCK = 256
_MODES_IN_PIECE = 256 * _BLOCK


class TrueFields(Protocol):
    """The source of each realisation's true shear and IA.

    A realisation is started for all bins at once, and finished bin by bin.
    """

    def begin(self, geometry: Geometry, key: Key) -> Any: ...

    def finish(self, geometry: Geometry, half_done: Any, bin_index: int, out: Real) -> None:
        """Write one bin's maps, over (shear or IA, component, cell)."""

    def cost(self, geometry: Geometry) -> FieldCost:
        """The time and memory that one realisation's fields take."""


@dataclass(frozen=True, eq=False)
class GaussianFields:
    """Implements `TrueFields`."""

    #: Square roots of the spectra of G and I: each field's mix of unit deviates, over (ℓ, field, deviate).
    roots: Real
    #: The same for any partners' fields. There is a deviate for each of G and I, and then for each of these.
    partner_roots: Real | None = field(default=None, kw_only=True)

    @property
    def fields(self) -> FieldTable:
        return FieldTable.of_matrices(self.roots)

    def begin(self, geometry: Geometry, key: Key) -> Any:
        coefficients = np.empty((len(self.fields), len(geometry.modes.ell)), np.complex64)
        draw_coefficients(geometry.modes, self.roots, key, coefficients)
        return geometry.transforms.begin_synthesis(coefficients, self.fields.by_bin.ravel())

    def finish(self, geometry: Geometry, half_done: Any, bin_index: int, out: Real) -> None:
        geometry.transforms.finish_synthesis(half_done, len(KINDS) * bin_index, out)

    def cost(self, geometry: Geometry) -> FieldCost:
        return FieldCost()

    def of_partners(self, geometry: Geometry, key: Key, optical: Real, density: Real) -> None:
        """Write the partners' maps on any footprint. Each array is over (bin, component, cell)."""
        assert self.partner_roots is not None
        coefficients = np.empty((len(optical) + len(density), len(geometry.modes.ell)), np.complex64)
        draw_coefficients(geometry.modes, self.partner_roots, key, coefficients)
        if len(optical):
            half_done = geometry.transforms.begin_synthesis(coefficients, np.arange(len(optical)))
            geometry.transforms.finish_synthesis(half_done, 0, optical)
        each(geometry.synthesise, coefficients[len(optical) :], density)


def gaussian_fields(cl: Real, fields: FieldTable | None = None) -> GaussianFields:
    """Gaussian fields with these spectra, over (ℓ, field, field). Any partners leave G and I as they are."""
    radio = (fields or FieldTable.of_matrices(cl)).of_radio
    roots = positive_power(cl[:, radio, radio], 0.5)
    return GaussianFields(
        roots, partner_roots=roots_beside(cl, radio, roots) if fields and fields.has_partners else None
    )


def draw_coefficients(modes: Modes, roots: Real, key: Key, out: Complex) -> None:
    """Fill `out` (field, mode) with Gaussian coefficients whose covariance is roots[ℓ] @ roots[ℓ].T."""
    scaled = np.zeros((len(roots), roots.shape[-1], -(-len(out) // WIDTH) * WIDTH), np.float32)
    scaled[..., : len(out)] = roots.mT * np.sqrt(0.5)
    deviates = roots.shape[-1] + roots.shape[-1] % 2  # They are drawn in twos.
    words, parts = key.words(Purpose.FIELD), out.view(np.float32)

    def draw(some: slice) -> None:
        unit, total = (
            np.zeros((deviates, 2, _BLOCK), np.float32),
            np.zeros((2, _BLOCK, scaled.shape[-1]), np.float32),
        )
        _draw(modes.ell[some], modes.label[some], scaled, words, unit, total, parts, some.start)

    each(draw, runs_of(_MODES_IN_PIECE, len(modes.ell)))


@compiled
def _draw(
    ell: Integer,
    label: Integer,
    roots: Real,
    words: tuple[Scalar, ...],
    unit: Real,
    total: Real,
    out: Real,
    first: int,
) -> None:
    """The loop of `draw_coefficients`, for the modes from number `first` on.

    `roots` is (ℓ, deviate, field), in whole vectors of fields. `unit` and `total` have room for a block of
    modes: their deviates, and their fields.
    """
    (_, deviates, fields), (seed, realisation, purpose) = roots.shape, words
    for start in range(0, len(ell), _BLOCK):
        ells, labels = ell[start : start + _BLOCK], label[start : start + _BLOCK]
        for j in range(0, deviates, 2):
            a1, a2, b1, b2 = unit[j, 0], unit[j, 1], unit[j + 1, 0], unit[j + 1, 1]
            for k in range(len(ells)):
                w = philox(labels[k], 0, realisation, purpose + np.uint64(j), seed)
                a1[k], a2[k] = normal_pair(w[0], w[1])
                b1[k], b2[k] = normal_pair(w[2], w[3])
        for k in range(len(ells)):
            for i in range(0, fields, WIDTH):
                real = imaginary = filled(np.float32(0))
                for j in range(deviates):
                    root = load(roots, (ells[k], j, i))
                    real += root * filled(unit[j, 0, k])
                    imaginary += root * filled(unit[j, 1, k])
                store(total, (0, k, i), real)
                store(total, (1, k, i), imaginary)
        for i in range(len(out)):
            row = out[i, 2 * (first + start) :]
            for k in range(len(ells)):
                row[2 * k], row[2 * k + 1] = total[0, k, i], total[1, k, i]
