"""A paper realisation as a capable user would write it, with vectorised NumPy and healpy."""

import healpy as hp
import numpy as np

SIGMA_E, ANGLE_ERROR = 0.3 / 2**0.5, np.radians(10)
BETA2, BETA4, SLOPE = np.exp(-2 * ANGLE_ERROR**2), np.exp(-8 * ANGLE_ERROR**2), np.sqrt(np.pi / 8) / SIGMA_E


def correlated_alm(theory):
    fields = theory.shape[-1]
    return hp.synalm([theory[:, i, i + k] for k in range(fields) for i in range(fields - k)], new=True)


def synthesis(alm, nside, lmax, pixel):
    q, u = hp.alm2map_spin([alm, np.zeros_like(alm)], nside, 2, lmax)
    return q[pixel] + 1j * u[pixel]


def galaxy_sums(shear, ia, galaxies, rng):
    """In blocks of cells that fit the cache."""
    sums = np.empty((5, len(shear)), complex)
    for start in range(0, len(shear), 500):
        cells = slice(start, start + 500)
        shape = (len(shear[cells]), galaxies)
        radius = SIGMA_E * np.sqrt(-2 * np.log1p(rng.random(shape) * np.expm1(-0.5 / SIGMA_E**2)))
        intrinsic = ia[cells, None] + radius * np.exp(2j * np.pi * rng.random(shape))
        e = intrinsic + shear[cells, None]
        p = intrinsic / np.abs(intrinsic) * np.exp(2j * rng.normal(0, ANGLE_ERROR, shape))
        p2 = p * p
        sums[:, cells] = [x.mean(axis=1) for x in (e, p, p2, e.conj() * p2, e / np.abs(e))]
    return sums


def estimates(m, p, q, t, o):
    """Shear and IA from bb, cbb, fao_linear and hybrid_linear."""
    results = []
    for beta in (1, BETA4):
        h, used = beta * m - t, np.where(np.abs(q) ** 2 > beta**2 / 2, 0, q)
        shear = (beta * h + used * h.conj()) / (beta**2 - np.abs(used) ** 2)
        results.append((shear, m - shear))
    ia = p / (SLOPE * BETA2)
    return [*results, (o / SLOPE - ia, ia), (m - ia, ia)]


def analysis(field, nside, lmax, pixel):
    whole = np.zeros((2, 12 * nside**2))
    whole[:, pixel] = field.real, field.imag
    return hp.map2alm_spin(whole, 2, lmax)


def cross_spectra(alms, edges, inverse):
    """`inverse` is the inverted coupling matrix of the 4 modes × bands, which is computed once."""
    pairs = []
    for i, j in zip(*np.triu_indices(len(alms)), strict=True):
        pseudo = np.array([hp.alm2cl(x, y) for x in alms[i] for y in alms[j]])
        pairs.append(
            (inverse @ (np.add.reduceat(pseudo, edges[:-1], axis=1) / np.diff(edges)).ravel()).reshape(4, -1)
        )
    return np.swapaxes(pairs, 0, 1)


def realisation(theory, nside, pixel, edges, inverse, galaxies, alm=None, sums=None):
    """Band powers (four estimators then the truth, mode, pair, band). `alm` and `sums` replace the draws."""
    lmax, bins, rng = len(theory) - 1, theory.shape[-1] // 2, np.random.default_rng(0)
    fields = [synthesis(one, nside, lmax, pixel) for one in (correlated_alm(theory) if alm is None else alm)]
    by_bin = []
    for b, (shear, ia) in enumerate(zip(fields[:bins], fields[bins:], strict=True)):
        means = sums(shear, ia, b) if sums else galaxy_sums(shear, ia, galaxies, rng)
        by_bin.append([*estimates(*means), (shear, ia)])
    return np.array(
        [
            cross_spectra(
                [analysis(pair[k], nside, lmax, pixel) for k in (0, 1) for pair in maps], edges, inverse
            )
            for maps in zip(*by_bin, strict=True)
        ]
    )
