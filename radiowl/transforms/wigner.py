"""Mode coupling on the sphere (MASTER, Hivon et al. 2002), without Wigner 3j symbols.

With ξ the weights' correlation function, pseudo EE ± BB responds to C_ℓ' by

    M_ℓℓ' = (2ℓ' + 1)/2 ∫ dμ ξ(μ) d^ℓ_{2,±2}(μ) d^ℓ'_{2,±2}(μ).

Gauss-Legendre quadrature is exact for it. Summing ℓ over a band first makes it one thin matrix product.
"""

import ducc0
import numpy as np

from ..arrays import Integer, Real
from ..jit import compiled

_BLOCK = 512  # nodes at a time


def band_coupling(weight_spectrum: Real, edges: Integer) -> Real:
    """Return shape (2, band, ℓ'), from the weights' spectrum up to twice the highest multipole."""
    lmax = int(edges[-1]) - 1
    nodes = 2 * lmax + 1
    mu = np.cos(ducc0.misc.GL_thetas(nodes))
    series = (2 * np.arange(nodes) + 1) / (4 * np.pi) * weight_spectrum[:nodes]
    measure = np.polynomial.legendre.legval(mu, series) * ducc0.misc.GL_weights(nodes, 1) / (2 * np.pi)
    result = np.zeros((2, len(edges) - 1, lmax + 1))
    for matrix, sign in zip(result, (1.0, -1.0), strict=True):
        for start in range(0, nodes, _BLOCK):
            block = slice(start, start + _BLOCK)
            d = _wigner_d(mu[block], lmax, sign)
            banded = np.add.reduceat(d, edges[:-1]) / np.diff(edges)[:, None]
            matrix += (banded * measure[block]) @ d.T
    return result * (np.arange(lmax + 1) + 0.5)


def _wigner_d(mu: Real, lmax: int, sign: float) -> Real:
    """d^ℓ_{2,±2} with shape (ℓ, node), by the upward recurrence in ℓ."""
    d = np.zeros((lmax + 1, len(mu)))
    d[2] = (1 + sign * mu) ** 2 / 4
    _recur(mu, sign, d)
    return d


@compiled
def _recur(mu: Real, sign: float, d: Real) -> None:
    for n in range(2, len(d) - 1):
        ell, above = float(n), n + 1.0
        scale, back = 1 / (ell * (above * above - 4)), above * (ell * ell - 4)
        for i in range(len(mu)):
            forward = (2 * ell + 1) * (ell * above * mu[i] - 4 * sign)
            d[n + 1, i] = scale * (forward * d[n, i] - back * d[n - 1, i])
