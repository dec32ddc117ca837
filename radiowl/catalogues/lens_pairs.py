"""Sums over the pairs of lenses and sources, which TreeCorr finds, in patches of sky for a jackknife."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Complex, Integer, Real
from ..errors import InputError
from ..sky.coordinates import unit_vectors

#: TreeCorr may take a group of sources as one if that turns none of them by more than this, in radians.
_ANGLE_SLOP = 0.005
_MOST_PATCHES, _FEWEST_PATCHES, _SOURCES_PER_PATCH = 100, 40, 200
#: Stands for a response of 0, so that the source's shear still counts.
_TINY = 1e-9


def import_treecorr() -> ModuleType:
    try:
        import treecorr
    except ImportError:
        raise InputError(
            'Stacks need TreeCorr. Install radiowl\'s stack extra: pip install ".[stack]"'
        ) from None
    module: ModuleType = treecorr
    return module


class Points(NamedTuple):
    """Lenses, randoms or sources. Positions are in degrees."""

    ra: Real
    dec: Real
    weight: Real
    z: Real | None = None

    def where(self, keep: Integer) -> "Points":
        return Points._make(None if x is None else x[keep] for x in self)


class Terms(NamedTuple):
    """Some sources' shears in TreeCorr's frame, and their responses. Where both are 0, a source is unused."""

    shear: Complex
    response: Real


def patches_of(sources: Points, lenses: int) -> Integer:
    """Each source's patch. They are compact, and hold about one lens each if there are few lenses."""
    treecorr, rng = import_treecorr(), np.random.default_rng(0)
    count = min(int(np.clip(lenses, _FEWEST_PATCHES, _MOST_PATCHES)), max(len(sources.ra) // 10, 1))
    if count == 1:
        return np.zeros(len(sources.ra), np.int64)
    some = sources.where(rng.permutation(len(sources.ra))[: _SOURCES_PER_PATCH * count])
    treecorr.set_omp_threads(1)  # Its sums' order would depend on the threads.
    sample = treecorr.Catalog(ra=some.ra, dec=some.dec, ra_units="deg", dec_units="deg", rng=rng)
    centres = sample.getNField().run_kmeans(count, max_iter=30, init="kmeans++", rng=rng)[1]
    patch = KDTree(centres).query(unit_vectors(sources.ra, sources.dec))[1]
    return np.asarray((np.cumsum(np.bincount(patch) > 0) - 1)[patch])


@dataclass(frozen=True, eq=False)
class LensPairs:
    """Adds up sources around lenses, and around any randoms."""

    #: The lenses, and then any randoms.
    centres: list[Points]
    #: Of the annuli, in radians.
    edges: Real
    #: The range of a source's redshift less its lens's, if pairs are chosen by that.
    z_range: tuple[float, float] | None = None

    def _catalog(self, points: Points, **columns: Real) -> Any:
        """Redshifts go in as small differences of distance, on which TreeCorr can cut."""
        if self.z_range and points.z is not None:
            columns["r"] = 1 + self.edges[-1] * points.z
        places = {"ra": points.ra, "dec": points.dec, "ra_units": "deg", "dec_units": "deg"}
        return import_treecorr().Catalog(**places, **({"w": points.weight} | columns))

    @cached_property
    def _catalogs(self) -> list[Any]:
        return [self._catalog(points) for points in self.centres]

    @cached_property
    def _correlations(self) -> list[Any]:
        """TreeCorr's annuli are even in the logarithm, so there is one for each run of such annuli."""
        options: dict[str, Any] = {"bin_slop": 0, "angle_slop": _ANGLE_SLOP, "min_top": 0, "max_top": 0}
        if self.z_range:
            options |= dict(
                zip(("min_rpar", "max_rpar"), self.edges[-1] * np.array(self.z_range), strict=True)
            )
        return [
            import_treecorr().NGCorrelation(min_sep=run[0], max_sep=run[-1], nbins=len(run) - 1, **options)
            for run in _even_runs(self.edges)
        ]

    def sums(self, sources: Points, terms: Terms) -> Real:
        """Σw γ_t, Σw γ_×, Σw × response and the number of pairs, over (lenses or randoms, sum, annulus)."""
        used = np.flatnonzero((terms.response != 0) | (terms.shear != 0))
        result = np.zeros((len(self.centres), 4, len(self.edges) - 1))
        if not len(used):
            return result
        # A response that is moved into the weight is summed in the same pass.
        sources, response = sources.where(used), np.where(terms.response[used], terms.response[used], _TINY)
        shear = terms.shear[used] / response
        catalog = self._catalog(
            sources, g1=shear.real, g2=shear.imag, w=sources.weight * response, wpos=sources.weight
        )
        for centres, out in zip(self._catalogs, result, strict=True):
            for pairs in self._correlations:
                pairs.clear()
                pairs.process_cross(centres, catalog, metric="Arc", num_threads=1)
            out[:] = np.hstack([[x.raw_xi, x.raw_xi_im, x.weight, x.npairs] for x in self._correlations])
        return result


def _even_runs(edges: Real) -> Iterator[Real]:
    steps = np.diff(np.log(edges))
    starts = [0, *(np.flatnonzero(np.abs(np.diff(steps)) > 1e-9) + 1)]
    for start, stop in zip(starts, [*starts[1:], len(steps)], strict=True):
        yield edges[start : stop + 1]


def profiles(sums: Real) -> Real:
    """The stack of all patches, and then with each left out: (1 + patch, tangential or cross, annulus).

    `sums` are those of `LensPairs`, for each patch. Any randoms' stack is subtracted.
    """
    total = sums.sum(axis=0)
    totals = np.concatenate([total[None], total - sums])
    has_pairs = (totals[..., 3:, :] > 0.5) & (totals[..., 2:3, :] > 0)
    means = totals[..., :2, :] / np.where(has_pairs, totals[..., 2:3, :], np.nan)
    return np.asarray(means[:, 0] - means[:, 1:].sum(axis=1))


def jackknife_covariance(left_out: Real) -> Real:
    """The covariance of a vector, from its values with each patch left out."""
    if (count := len(left_out)) < 2:
        return np.full((left_out.shape[1],) * 2, np.nan)
    offsets = left_out - left_out.mean(axis=0)
    return np.asarray(offsets.T @ offsets * ((count - 1) / count))
