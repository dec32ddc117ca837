"""Mode coupling on the sphere (MASTER, Hivon et al. 2002), without Wigner 3j symbols.

With ξ the weights' correlation function, pseudo EE ± BB responds to C_ℓ' by

    M_ℓℓ' = (2ℓ' + 1)/2 ∫ dμ ξ(μ) d^ℓ_{2,±2}(μ) d^ℓ'_{2,±2}(μ).

A field with no spin puts 0 in the place of a 2, and then there is only one matrix.

Gauss-Legendre quadrature is exact for it. Summing ℓ over a band first makes it one thin matrix product.
"""

from itertools import pairwise

import ducc0
import numpy as np

from ..arrays import Integer, Real
from ..jit import compiled

_BLOCK = 512  # nodes at a time


def band_coupling(weight_spectrum: Real, edges: Integer, spins: tuple[int, int] = (2, 2)) -> Real:
    """Return shape (2, band, ℓ'), from the weights' spectrum up to twice the highest multipole."""
    lmax = int(edges[-1]) - 1
    nodes = 2 * lmax + 1
    mu = np.cos(ducc0.misc.GL_thetas(nodes))
    series = (2 * np.arange(nodes) + 1) / (4 * np.pi) * weight_spectrum[:nodes]
    measure = np.polynomial.legendre.legval(mu, series) * ducc0.misc.GL_weights(nodes, 1) / (2 * np.pi)
    result = np.zeros((2, len(edges) - 1, lmax + 1))
    m, n = max(spins), min(spins)
    for matrix, signed in zip(result, (n, -n) if n else (0,), strict=False):
        for start in range(0, nodes, _BLOCK):
            block = slice(start, start + _BLOCK)
            d = _wigner_d(mu[block], lmax, m, signed)
            banded = np.array([d[low:high].mean(axis=0) for low, high in pairwise(edges)])
            matrix += (banded * measure[block]) @ d.T
    if not n:
        result[1] = result[0]
    return result * (np.arange(lmax + 1) + 0.5)


def _wigner_d(mu: Real, lmax: int, m: int, n: int) -> Real:
    """d^ℓ_{m,n} with shape (ℓ, node), by the upward recurrence in ℓ. It is left at 0 below ℓ = 2."""
    d = np.zeros((lmax + 1, len(mu)))
    if n:
        d[2] = (1 + np.sign(n) * mu) ** 2 / 4
    elif m:
        d[2] = np.sqrt(3 / 8) * (1 - mu**2)
    else:
        d[1], d[2] = mu, (3 * mu**2 - 1) / 2
    _recur(mu, float(m), float(n), d)
    d[1] = 0
    return d


@compiled
def _recur(mu: Real, m: float, n: float, d: Real) -> None:
    for k in range(2, len(d) - 1):
        ell, above = float(k), k + 1.0
        scale = 1 / (ell * np.sqrt((above * above - m * m) * (above * above - n * n)))
        back = above * np.sqrt((ell * ell - m * m) * (ell * ell - n * n))
        for i in range(len(mu)):
            forward = (2 * ell + 1) * (ell * above * mu[i] - m * n)
            d[k + 1, i] = scale * (forward * d[k, i] - back * d[k - 1, i])
