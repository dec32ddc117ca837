"""`stack`: the mean shear and intrinsic alignment round a table of lenses."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real as Number
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from radiowl.arrays import Real
from radiowl.catalogues.frames import in_frame
from radiowl.catalogues.lens_pairs import (
    LensPairs,
    Points,
    Terms,
    import_treecorr,
    jackknife_covariance,
    patches_of,
    profiles,
)
from radiowl.errors import InputError
from radiowl.estimators.formulas import ESTIMATORS, STANDARD
from radiowl.sky.coordinates import unit_vectors
from radiowl.sky.geometry import Geometry
from radiowl.statistics.chi_square import ChiSquare

from ..execution.threads import Threads
from ..functions.attaching import Systematic
from ..functions.chunks import Chunk
from ..notes import Notes
from ..readers.catalogues.lens_tables import Paths, read_lenses
from ..settings.config import Config, require_config
from ..stages.source_table import SourceTable, from_own_north, term_names
from ..variables import STACKS, described
from . import EDGES_ARCMIN, Z_GAP

_WIDEST_ARCMIN = 1200
#: The shapes of the sources that have a proxy angle, from which some estimators find the IA.
_WITH_ANGLE = "shapes with an angle"
#: A jackknife error from fewer patches than this is off by a quarter or more.
_FEWEST_PATCHES = 8
#: From here on, a shear that is divided by its sources' own responses is 3% too high or more.
_STRONG_SHEAR = 0.05


def stack(
    config: Config,
    lenses: Paths,
    *,
    edges_arcmin: Sequence[float] = EDGES_ARCMIN,
    columns: Mapping[str, str] | None = None,
    choose: Literal["behind", "beside"] | None = None,
    z_gap: float = Z_GAP,
    randoms: Paths | None = None,
    lens_settings: Mapping[str, object] | None = None,
    realisation: int = 0,
    systematic: Systematic | None = None,
    threads: int | None = None,
) -> xr.Dataset:
    """Average the sources' shear in annuli round some lenses, and their intrinsic alignment (IA) too.

    It needs TreeCorr, from the `stack` extra. It uses each of the suite's estimators that gives a source a
    shear of its own, as `sources` does.

    Args:
        config: The suite, from `load_config`.
        lenses: The path of a table with their positions, in any format that a catalogue may have.
        edges_arcmin: The radii that bound the annuli.
        columns: The table's names for `ra`, `dec`, `z` and `weight`, where it needs to be told them.
        choose: "behind" pairs a lens only with sources whose redshift exceeds its own by `z_gap`, for the
            shear. "beside" takes those within `z_gap` of its own, for the IA. By default all sources count.
        z_gap: That difference of redshift.
        randoms: The path of a table of random points in the lenses' footprint. Their stack is subtracted.
        lens_settings: Further keys of [catalogue] for the two tables, such as `{"units.ra": "hours"}`.
        realisation: Which mock, if the suite is a simulation.
        systematic: A function that alters the sources, as `run` takes one.
        threads: How many threads read the sources. The default is every core.

    Returns:
        A Dataset over (estimator, field, bin, annulus), where `field` is G for the shear and I for the IA,
        and `bin` is that of the sources. `standard` has no I, and its G holds the IA too. It has

        - `tangential` and `cross`, the two components. A radial alignment is a negative `tangential`;
        - `error` and `covariance` of the tangential component, and `cross_error`, from a jackknife;
        - `pairs`, the number of pairs of a lens and a source;
        - `significance`, by how many Gaussian σ the tangential profile differs from zero;
        - `cross_chi2`, with its `freedom` and `cross_probability`. Lensing makes no cross component.

    Example:
        >>> from radiowl.workflow import load_config, stack
        >>> with open("lenses.csv", "w") as file:
        ...     _ = file.write("ra,dec\\n0,87\\n120,87\\n240,87\\n")
        >>> config = load_config("quickstart", {"sky.area_deg2": 100})
        >>> profile = stack(config, "lenses.csv", edges_arcmin=[30, 60, 120])
        >>> profile["tangential"].dims
        ('estimator', 'field', 'bin', 'annulus')
    """
    require_config(config)
    import_treecorr()
    notes, edges, z_range = Notes(), _checked_edges(edges_arcmin), _z_range(config, choose, z_gap)
    centres = read_lenses(lenses, randoms, columns or {}, lens_settings or {}, bool(z_range), notes)
    runner, pairs = Threads(threads), LensPairs(centres, np.radians(edges / 60), z_range)
    table = SourceTable.for_subsets(config, realisation, (), systematic, runner.compute, notes)
    near = _near_sources(table, pairs, runner.threads)
    patch = patches_of(near.points, len(centres[0].ra))
    bins = table.observation.survey.bins
    sums = np.zeros((len(near.terms), len(bins), patch.max() + 1, len(centres), 4, len(edges) - 1))
    group = near.bin * sums.shape[2] + patch
    order = np.argsort(group, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        sources = near.points.where(rows)
        for out, terms in zip(sums, near.terms.values(), strict=True):
            out[near.bin[rows[0]], patch[rows[0]]] = pairs.sums(sources, Terms(*(x[rows] for x in terms)))
    _check_pairs(sums[0, :, :, :, 3], edges, choose, notes)
    result = _summarised(dict(zip(near.terms, sums, strict=True)), table, edges)
    _warn_of_strong_shear(result, notes)
    attributes = {"lenses": len(centres[0].ra), "randoms": sum(len(x.ra) for x in centres[1:])}
    chosen = {"choose": choose, "z_gap": z_gap} if choose else {}
    warnings = [*table.observation.notes, *notes]
    return result.assign_attrs(attributes | {"patches": sums.shape[2], "warnings": warnings} | chosen)


def _checked_edges(given: Sequence[float]) -> Real:
    edges = (
        np.asarray(given) if np.iterable(given) and all(isinstance(x, Number) for x in given) else np.zeros(0)
    )
    if not (len(edges) > 1 and edges[0] > 0 and np.all(np.diff(edges) > 0) and edges[-1] <= _WIDEST_ARCMIN):
        raise InputError(
            f"The edges of the annuli, {given}, must be two or more rising numbers of arcminutes, above 0 "
            f"and up to {_WIDEST_ARCMIN}."
        )
    return edges.astype(float)


def _z_range(config: Config, choose: str | None, gap: float) -> tuple[float, float] | None:
    if choose is None:
        return None
    if choose not in ("behind", "beside"):
        raise InputError(f'Sources are chosen "behind" or "beside" the lenses, and not {choose!r}.')
    if not (isinstance(gap, Number) and 0 <= gap < 20 and (gap > 0 or choose == "behind")):
        raise InputError(f"The gap in redshift, {gap!r}, must be a number above 0, such as 0.1.")
    if not (config.catalogue and config.catalogue.columns.z):
        cure = "Set catalogue.columns.z." if config.catalogue else "A mock's have only bins, so choose none."
        raise InputError(f"To choose sources {choose} the lenses, the sources need redshifts. {cure}")
    return (gap, 1e3) if choose == "behind" else (-gap, gap)


class _Near(NamedTuple):
    """The sources that may lie in an annulus."""

    points: Points
    #: Counted from 0.
    bin: Real
    terms: dict[str, Terms]


def _near_sources(table: SourceTable, pairs: LensPairs, threads: int) -> _Near:
    tree = KDTree(np.concatenate([unit_vectors(x.ra, x.dec) for x in pairs.centres]))

    def is_near(ra: Real, dec: Real) -> Real:
        return np.asarray(tree.query(unit_vectors(ra, dec), distance_upper_bound=pairs.edges[-1])[0] < np.inf)

    survey = table.observation.survey
    names = list(dict.fromkeys([STANDARD, *table.estimators]))
    kept = ["ra", "dec", "weight", "bin", *["z"] * bool(pairs.z_range), "has_angle"]
    kept += [variable for name in names for variable in term_names(name)]
    table = table.with_estimators(names)
    pieces = list(table.each(partial(_in_treecorrs_frame, survey.geometry, kept), threads, is_near))
    found = {name: np.concatenate([piece.pop(name) for piece in pieces]) for name in kept}
    if not len(found["ra"]):
        raise InputError(
            f"No source lies within {60 * math.degrees(pairs.edges[-1]):g}′ of a lens. The first lens is at "
            f"RA {pairs.centres[0].ra[0]:.2f}°, Dec {pairs.centres[0].dec[0]:.2f}°. Check their columns and "
            "units."
        )
    terms = {name: Terms(*(found[x] for x in term_names(name))) for name in names}
    if not (found["has_angle"].all() or all(ESTIMATORS[name].uses_all_galaxies for name in names)):
        terms[_WITH_ANGLE] = Terms(*(x * found["has_angle"] for x in terms[STANDARD]))
    return _Near(Points(found["ra"], found["dec"], found["weight"], found.get("z")), found["bin"] - 1, terms)


def _in_treecorrs_frame(geometry: Geometry, kept: list[str], chunk: Chunk) -> Chunk:
    chunk = chunk | {"has_angle": np.isfinite(chunk["p"])}
    chunk = from_own_north({name: chunk[name] for name in kept}, geometry)
    return {name: in_frame(x, "west-north") if np.iscomplexobj(x) else x for name, x in chunk.items()}


def _summarised(sums: dict[str, Real], table: SourceTable, edges: Real) -> xr.Dataset:
    """`sums` are over (bin, patch, lenses or randoms, sum, annulus)."""
    bins, results = table.observation.survey.bins, []
    for name in table.estimators:
        shapes = sums[
            STANDARD if ESTIMATORS[name].uses_all_galaxies or _WITH_ANGLE not in sums else _WITH_ANGLE
        ]
        for field in "GI":
            for own, of_shapes in zip(sums[name], shapes, strict=True):
                is_used = of_shapes[:, :, 3].any(axis=(1, 2))
                values = profiles(own[is_used])
                if field == "I":
                    values = (profiles(of_shapes[is_used]) - values) * (
                        1 if ESTIMATORS[name].has_ia else np.nan
                    )
                results.append(_statistics(values, of_shapes[:, 0, 3].sum(axis=0)))
    shape = len(table.estimators), 2, len(bins)
    variables = {
        key: (
            ("estimator", "field", "bin", "annulus", "annulus2")[: 3 + np.ndim(first)],
            np.reshape([x[key] for x in results], shape + np.shape(first)),
        )
        for key, first in results[0].items()
    }
    labels = {"estimator": list(table.estimators), "field": ["G", "I"], "bin": bins}
    radii = {"from_arcmin": ("annulus", edges[:-1]), "below_arcmin": ("annulus", edges[1:])}
    return described(xr.Dataset(variables, labels | radii), STACKS)


def _statistics(values: Real, pairs: Real) -> dict[str, Real | float]:
    """`values` are one stack's `profiles`."""
    covariances = [jackknife_covariance(values[1:, k]) for k in range(2)]
    errors = np.sqrt([np.diagonal(x) for x in covariances])
    known = np.flatnonzero(np.all(errors > 0, axis=0))
    signal, cross = (
        ChiSquare.of_sample(values[0, k, known], x[np.ix_(known, known)], len(values) - 1)
        for k, x in enumerate(covariances)
    )
    return {
        "tangential": values[0, 0],
        "cross": values[0, 1],
        "error": errors[0],
        "cross_error": errors[1],
        "pairs": np.round(pairs).astype(np.int64),
        "covariance": covariances[0],
        "significance": signal.sigmas,
        "cross_chi2": cross.value,
        "freedom": cross.freedom,
        "cross_probability": cross.probability if cross.freedom and math.isfinite(cross.value) else np.nan,
    }


def _warn_of_strong_shear(profile: xr.Dataset, notes: Notes) -> None:
    shear = profile.sel(field="G")
    is_strong = (abs(shear["tangential"]) - shear["error"] > _STRONG_SHEAR).any("bin")
    for name in (x for x in profile["estimator"].values if ESTIMATORS[x].has_weights):
        if len(radii := profile["below_arcmin"].values[is_strong.sel(estimator=name).values]):
            notes.warn(
                f"Within {radii[-1]:g}′ the shear is too strong for {name}, whose weights are made for weak "
                "shear. On simulated discs it comes out 3% too high at 0.05, and 10% at 0.1, and the excess "
                "shows as a radial alignment. Trust only the outer annuli."
            )


def _check_pairs(counts: Real, edges: Real, choose: str | None, notes: Notes) -> None:
    """Refuse a stack with no pairs, and warn of few. `counts` is (bin, patch, lenses or randoms, annulus)."""
    pairs, has_pairs = counts[:, :, 0], counts.sum(axis=1) > 0
    for k, kind in enumerate(("lens", "random point")[: counts.shape[2]]):
        if not np.any(has_pairs[:, k] & has_pairs[:, 0]):
            raise InputError(
                f"No {kind} has a source{f' {choose} it' if choose else ''} between {edges[0]:g}′ and "
                f"{edges[-1]:g}′. Check their positions and redshifts, or widen the annuli."
            )
    if len(empty := np.flatnonzero(~has_pairs[:, 0].any(axis=1)) + 1):
        notes.warn(
            f"No lens is paired with a source of bin {' or '.join(map(str, empty))}, so that has no stack."
        )
    if len(bare := np.flatnonzero(np.any(has_pairs[:, 0] & ~has_pairs[:, -1], axis=0))):
        notes.warn(
            f"No random point has a source between {edges[bare[-1]]:g}′ and {edges[bare[-1] + 1]:g}′, so "
            "that annulus has no value. Give more randoms, or widen it."
        )
    patches = pairs.sum(axis=1) ** 2 / np.maximum(np.sum(pairs**2, axis=1), 1)
    if len(few := np.flatnonzero(np.any((patches > 0) & (patches < _FEWEST_PATCHES), axis=0))):
        notes.warn(
            f"The pairs of the annulus from {edges[few[-1]]:g}′ to {edges[few[-1] + 1]:g}′ lie in fewer than "
            f"{_FEWEST_PATCHES} patches of sky, so its error is rough. Widen it, or stack more lenses."
        )
    if pairs.shape[1] < len(edges) + 2:
        notes.warn(
            "There are too few sources for the significance of so many annuli. Use fewer and wider ones."
        )
