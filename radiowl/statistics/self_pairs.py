"""The mean power of maps whose cells are independent, which needs no transform.

Only each cell's pair with itself is left. For cells of area Ω on a sky of area A, it adds the same
pseudo-power at every multipole: Ω² Σ w² x y*/2A, whose real part is both EE and BB.
"""

import numpy as np

from ..arrays import Complex, Real
from ..jit import compiled
from ..transforms.protocols import Map

#: Products are added in float32 over this many cells, and then in float64.
_CELLS_AT_ONCE = 4096


def self_pairs(shear: Map, ia: Map, weight: Real) -> Complex:
    """Σ w² x y* over the cells, where x and y are each the shear or the IA: shape (2, 2)."""
    of_shear, of_ia, real, imaginary = _sum_products(*shear, *ia, weight)
    return np.array([[of_shear, complex(real, imaginary)], [complex(real, -imaginary), of_ia]])


def products_over_cells(first: Real, second: Real) -> Complex:
    """Σ x y* for each two maps of these sets, which are over (map, component, cell) and already weighted."""
    total = np.zeros((first.shape[0] * first.shape[1], second.shape[0] * second.shape[1]))
    x, y = (maps.reshape(-1, maps.shape[-1]) for maps in (first, second))
    for start in range(0, x.shape[1], _CELLS_AT_ONCE):
        total += x[:, start : start + _CELLS_AT_ONCE] @ y[:, start : start + _CELLS_AT_ONCE].T
    parts = np.array([1, 1j])[: first.shape[1]]
    return np.asarray(
        np.einsum("iajb,a,b->ij", total.reshape(*first.shape[:2], *second.shape[:2]), parts, parts.conj())
    )


def white_modes(sums: Complex, cell_area: float, whole_area: float) -> Real:
    """Convert `self_pairs` to pseudo-powers in EE, EB, BE and BB, along a new first axis."""
    level = sums * (cell_area**2 / (2 * whole_area))
    return np.array([level.real, -level.imag, level.imag, level.real])


@compiled
def _sum_products(g1: Real, g2: Real, i1: Real, i2: Real, weight: Real) -> tuple[float, float, float, float]:
    of_shear = of_ia = real = imaginary = 0.0
    for k in range(len(weight)):
        w = np.float64(weight[k])
        a1, a2, b1, b2 = w * g1[k], w * g2[k], w * i1[k], w * i2[k]
        of_shear += a1 * a1 + a2 * a2
        of_ia += b1 * b1 + b2 * b2
        real += a1 * b1 + a2 * b2
        imaginary += a2 * b1 - a1 * b2
    return of_shear, of_ia, real, imaginary
