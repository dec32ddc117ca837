"""Spherical harmonic transforms with ducc0, on the HEALPix rings that a footprint touches.

Two things keep the Legendre sums, which are most of the cost, short. Near a pole only m ≲ ℓ sin θ
matters. And each order m is a trigonometric polynomial of degree lmax in θ, which the rings sample
about twice as finely as it needs, so the sums run on a subset and a matrix product gives the rest.
"""

import ducc0
import numpy as np
import scipy.linalg

from ..arrays import Complex, Integer, Real


def ring_table(nside: int) -> dict[str, Real]:
    """ducc0's description of every ring."""
    return dict(ducc0.healpix.Healpix_Base(nside, "RING").sht_info())


def order_limit(ell: int | Integer, theta: Real) -> Integer:
    """The m past which a harmonic is below 1e-7 of its peak on all these rings."""
    return np.asarray(np.minimum(ell, ell * np.sin(theta).max() + 6 * np.cbrt(ell) + 8), np.int64)


def rings_needed(theta: Real, lmax: int) -> tuple[int, bool]:
    """Roughly how many mirror pairs of rings the Legendre sums need, and whether to thin down to them."""
    folded = np.unique(np.round(np.minimum(theta, np.pi - theta), 12))
    needed = int(lmax * np.ptp(folded) / np.pi) + 25
    return min(needed, len(folded)), needed < min(0.75 * len(folded), 0.4 * lmax)


class RingTransform:
    """Synthesis and its adjoint between a footprint's cells and a_lm stored by m, then ℓ.

    A map of two components has spin 2, and a map of one has none.
    """

    def __init__(self, nside: int, pixel: Integer, lmax: int) -> None:
        table = ring_table(nside)
        ring_of_cell = np.searchsorted(table["ringstart"].astype(np.int64), pixel, side="right") - 1
        rings = np.unique(ring_of_cell)
        self.lmax, self.mmax = lmax, int(order_limit(lmax, table["theta"][rings]))
        self._kept, self._halves, self._interpolation = len(rings), 0, np.empty((0, 0))
        if rings_needed(table["theta"][rings], lmax)[1]:
            rings = self._thin(rings, table["theta"])

        # Rings are stored in order of latitude, so a cap's cells need no copy. A second copy of the
        # equator, which stands in as its own mirror, comes after the first and holds no cell.
        nphi = table["nphi"][rings].astype(np.int64)
        order = np.argsort(rings, kind="stable")
        start = np.empty_like(nphi)
        start[order] = np.cumsum(nphi[order]) - nphi[order]
        home = start[order][np.searchsorted(rings[order], ring_of_cell)]
        self._size = int(nphi.sum())
        place = home + pixel - table["ringstart"].astype(np.int64)[ring_of_cell]
        self._place = None if self._size == len(pixel) else place
        self._rings = {
            "nphi": nphi.astype("u8"),
            "phi0": table["phi0"][rings],
            "ringstart": start.astype("u8"),
        }
        self._theta = table["theta"][rings]

        m = np.arange(self.mmax + 1)
        self.mstart = m * (2 * lmax + 1 - m) // 2
        self.size = int(self.mstart[-1]) + lmax + 1

    def _thin(self, rings: Integer, theta: Real) -> Integer:
        """Order the rings as kept, then interpolated, by a pivoted QR of the polynomials' values."""
        last = len(theta) - 1
        north = np.unique(np.minimum(rings, last - rings))
        phase = np.outer(np.arange(self.lmax + 1), theta[north])
        r, pivots = scipy.linalg.qr(np.r_[np.cos(phase), np.sin(phase)], mode="r", pivoting=True)
        rank = int(np.sum(np.abs(np.diag(r)) > 1e-9 * abs(r[0, 0])))
        self._interpolation = scipy.linalg.solve_triangular(r[:rank, :rank], r[:rank, rank:])
        halves = [half[pivots] for half in (north, last - north) if np.isin(half, rings).any()]
        self._kept, self._halves = rank * len(halves), len(halves)
        return np.concatenate([half[:rank] for half in halves] + [half[rank:] for half in halves])

    def _legendre(self, components: int) -> dict[str, object]:
        return {
            "lmax": self.lmax,
            "spin": 2 if components == 2 else 0,
            "theta": self._theta[: self._kept],
            "mval": np.arange(self.mmax + 1, dtype="u8"),
            "mstart": self.mstart.astype("u8"),
            "theta_interpol": not self._halves,
        }

    def _split(self, leg: Complex) -> list[tuple[Real, Real, Real]]:
        """For each component and hemisphere: the matrix, the kept rings and the interpolated rings."""
        real = leg.view(leg.real.dtype)
        matrix = self._interpolation.astype(real.dtype)
        return [
            (matrix, kept, rest)
            for part in (real if self._halves else ())
            for kept, rest in zip(
                np.split(part[: self._kept], self._halves),
                np.split(part[self._kept :], self._halves),
                strict=True,
            )
        ]

    def synthesis(self, alm: Complex, out: Real) -> None:
        leg = np.empty((len(alm), len(self._theta), self.mmax + 1), alm.dtype)
        ducc0.sht.alm2leg(alm=alm, leg=leg[:, : self._kept], **self._legendre(len(alm)))
        for matrix, kept, rest in self._split(leg):
            np.matmul(matrix.T, kept, out=rest)
        if self._place is None:
            ducc0.sht.leg2map(leg=leg, map=out, **self._rings)
        else:
            np.take(ducc0.sht.leg2map(leg=leg, **self._rings), self._place, axis=1, out=out, mode="clip")

    def adjoint(self, field: Real) -> Complex:
        leg = ducc0.sht.map2leg(map=self._on_rings(field), mmax=self.mmax, **self._rings)
        leg = np.ascontiguousarray(leg)
        for matrix, kept, rest in self._split(leg):
            kept += matrix @ rest
        return np.asarray(ducc0.sht.leg2alm(leg=leg[:, : self._kept], **self._legendre(len(field))))

    def highest_order(self, lmax: int) -> int:
        """The last m of a scalar transform's a_lm."""
        return int(order_limit(lmax, self._theta))

    def scalar_synthesis(self, alm: Complex, lmax: int) -> Real:
        """Spin-0 synthesis from any `lmax`, on every ring."""
        (rings,) = ducc0.sht.synthesis(
            alm=alm[None], theta=self._theta, lmax=lmax, mmax=self.highest_order(lmax), spin=0, **self._rings
        )
        return np.asarray(rings if self._place is None else rings[self._place])

    def scalar_adjoint(self, values: Real, lmax: int) -> Complex:
        """The adjoint of `scalar_synthesis`."""
        mmax = self.highest_order(lmax)
        alm = ducc0.sht.adjoint_synthesis(
            map=self._on_rings(values[None]), theta=self._theta, lmax=lmax, mmax=mmax, spin=0, **self._rings
        )
        return np.asarray(alm[0])

    def _on_rings(self, field: Real) -> Real:
        if self._place is None:
            return field
        rings = np.zeros((len(field), self._size), field.dtype)
        for ring, cells in zip(rings, field, strict=True):
            ring[self._place] = cells
        return rings
