"""Find what to take out of a catalogue's shapes and polarisation: patterns, and the response to shear."""

import operator
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from radiowl.arrays import Real
from radiowl.catalogues.templates import Equations
from radiowl.errors import InputError
from radiowl.estimators.formulas import with_angles
from radiowl.sky.geometry import Geometry

from ...notes import Notes
from ...readers.catalogues.cleaning import ANGLE_ROLES
from ...readers.catalogues.corrections import KINDS, Corrections, Kind, templates_of
from ...readers.catalogues.row_counts import RowCounts
from ...readers.catalogues.sources import Part, SourceFiles
from ...settings.config import Config, by_bin
from ..galaxy_settings import about_bin
from ..observation import Compute
from .folding import fold

#: Converted one by one, distortions with this much noise make `standard`'s shear under 1% low.
_HARMLESS_NOISE = 0.1
#: R₁ and R₂ are applied apart, which takes another read, if either is further than this from their mean.
_HARMLESS_ANISOTROPY = 0.0025
#: An amplitude is refined, by another read, if it is further than this from its fit, in its own σ.
_HARMLESS_STEP = 0.3
#: A mean response outside this is some other column.
_LEAST_RESPONSE, _MOST_RESPONSE = 0.1, 3.0


def with_told_noise(config: Config, sources: SourceFiles) -> SourceFiles:
    """Decide how to treat distortions.

    They are left as they are if they have a column of responses, or are too noisy to convert.
    """
    columns, told = sources.columns[0], _told_noise(config, sources)
    is_noisy = "shape_error" not in columns and told.max() > _HARMLESS_NOISE
    is_left = "response" in columns or (is_noisy and not _with_angles(config, sources))
    return sources.corrected(distortion_noise=told) if sources.converts_distortions and is_left else sources


def with_distortion_scale(sources: SourceFiles, grid: Geometry, compute: Compute) -> SourceFiles:
    """Find each bin's mean 1 + m, in a read of its own.

    A distortion's m must be divided out before anything that is not linear in it.
    """
    if sources.settings.shape_definition != "distortion" or "shear_bias" not in sources.columns[0]:
        return sources
    as_they_are = sources.settings.model_copy(update={"shape_definition": "ellipticity"})
    tally = fold(
        replace(sources, settings=as_they_are, corrections=Corrections()), compute, _tally, operator.add, grid
    )
    if tally.responses is None:
        return sources
    return sources.corrected(distortion_scale=_checked(sources, tally.responses.components)[:, 0])


def _with_angles(config: Config, sources: SourceFiles) -> list[str]:
    """The estimators that use angles. The part of a shape across its angle converts well at any noise."""
    has_angles = set(ANGLE_ROLES) & set(sources.columns[0])
    return with_angles(config.monte_carlo.estimators) if has_angles else []


def _noise(config: Config, sources: SourceFiles, tally: RowCounts) -> float:
    """The rms of a column of shape errors, or else the setting's largest."""
    if "shape_error" not in tally.sample:
        return float(_told_noise(config, sources).max())
    return round(float(np.sqrt(np.mean(np.concatenate(tally.sample["shape_error"]) ** 2))), 6)


def with_first_amplitudes(sources: SourceFiles, grid: Geometry, compute: Compute) -> SourceFiles:
    """Fit the templates' amplitudes, in a read of their own before the census."""
    if sources.settings.leakage_templates or sources.settings.shape_templates:
        tally = fold(sources, compute, _tally, operator.add, grid)
        if tally.used:  # If not, the census says why.
            sources = _with_amplitudes(sources, tally)
    return sources


def better_corrections(config: Config, sources: SourceFiles, tally: RowCounts) -> SourceFiles | None:
    """The corrections with which to take the census again, if what it found calls for that."""
    corrections = sources.corrections
    is_noisy = sources.converts_distortions and _noise(config, sources, tally) > _HARMLESS_NOISE
    if is_noisy and not _with_angles(config, sources):
        return sources.corrected(distortion_noise=_told_noise(config, sources))
    for _, _, equations in _fits(sources, tally):  # The first fit falls short if it clipped many sources.
        if np.any(
            np.abs(equations.amplitudes()) > _HARMLESS_STEP * np.sqrt(np.diag(equations.covariance())) + 1e-7
        ):
            return _with_amplitudes(sources, tally)
    if tally.responses and corrections.anisotropy is None:
        components = _checked(sources, tally.responses.components)
        ratios = components / components.mean(axis=1, keepdims=True)
        if np.abs(ratios - 1).max() > _HARMLESS_ANISOTROPY:
            return sources.corrected(anisotropy=ratios)
    return None


def with_response(config: Config, sources: SourceFiles, tally: RowCounts, notes: Notes) -> SourceFiles:
    """Add the mean responses, after the last census. Later reads then give calibrated shapes."""
    _warn_of_distortions(config, sources, tally, notes)
    if tally.responses is None:
        return sources
    return sources.corrected(response=_checked(sources, tally.responses.by_sample))


def _warn_of_distortions(config: Config, sources: SourceFiles, tally: RowCounts, notes: Notes) -> None:
    others, noise = " and ".join(_with_angles(config, sources)), _noise(config, sources, tally)
    if sources.corrections.distortion_noise is not None and others:
        notes.warn(
            "Distortions are divided by the mean of their column of responses, which is right only for "
            f"standard. The shear of {others} is 5% or more too high. For those, remove "
            "catalogue.columns.response, and give any further bias as shear_bias."
        )
    elif (
        sources.converts_distortions
        and noise > _HARMLESS_NOISE
        and with_angles(config.monte_carlo.estimators) != config.monte_carlo.estimators
    ):
        notes.warn(
            f"Distortions with a noise of {noise:.2g} are converted one by one, for {others}. That makes the "
            f"shear of standard about {1.5 * noise**2:.0%} too low. Run standard by itself, and it is right."
        )


def _told_noise(config: Config, sources: SourceFiles) -> Real:
    return np.array(
        [x["shape_error"] for x in by_bin({"shape_error": config.galaxies.shape_error}, sources.bins)]
    )


def _tally(sources: SourceFiles, parts: list[Part], grid: Geometry) -> RowCounts:
    tally = RowCounts(stride=None)
    for _ in sources.read(parts, grid, tally):
        pass
    return tally


def _fits(sources: SourceFiles, tally: RowCounts) -> Iterator[tuple[Kind, int, Equations]]:
    """The fits of templates. Stokes I leakage has one for all bins, and the shapes have one for each bin."""
    for (kind, index), equations in sorted(tally.equations.items()):
        if templates_of(sources.settings, kind):
            yield kind, index, equations


def _with_amplitudes(sources: SourceFiles, tally: RowCounts) -> SourceFiles:
    """Move the amplitudes one step on from those with which `tally` was read."""
    amplitudes = {}
    for kind in KINDS:
        shape = (sources.bins if kind == "shape" else 1, len(templates_of(sources.settings, kind)))
        known = getattr(sources.corrections, kind)
        amplitudes[kind] = np.zeros(shape) if known is None else known.reshape(shape).copy()
    for kind, index, equations in _fits(sources, tally):
        _check_distinct(sources, kind, index, equations)
        amplitudes[kind][index] += equations.amplitudes()
    if sources.settings.leakage_templates and ("leakage", 0) not in tally.equations:
        raise InputError(
            "No source has Q, U, I and every column of catalogue.leakage_templates. Check those columns."
        )
    return sources.corrected(leakage=amplitudes["leakage"][0], shape=amplitudes["shape"])


def _check_distinct(sources: SourceFiles, kind: Kind, index: int, equations: Equations) -> None:
    names = [template_name(templates_of(sources.settings, kind)[k]) for k in equations.confused()]
    where = f"{about_bin(index, sources.bins) if kind == 'shape' else ''}catalogue.{kind}_templates"
    if len(names) == 1:
        raise InputError(f"{where}: {names[0]} is zero for every source. Remove it.")
    if names:
        raise InputError(
            f"{where}: {' and '.join(names)} cannot be told apart, since one is a multiple or a mix of the "
            "rest. Remove one."
        )


def template_name(pair: list[str | float]) -> str:
    return f"({', '.join(x if isinstance(x, str) else f'{x:g}' for x in pair)})"


def _checked(sources: SourceFiles, response: Real) -> Real:
    """Refuse a mean response that cannot be divided by. `response` has a row for each bin."""
    for index, own in enumerate(response):
        for value in own[~((own > _LEAST_RESPONSE) & (own < _MOST_RESPONSE))]:
            if "response" in sources.columns[0]:
                cure = "If that column is m, map it as catalogue.columns.shear_bias"
            elif "shear_bias" in sources.columns[0]:
                cure = "Check catalogue.columns.shear_bias, whose mean is m"
            else:
                cure = "Check shape_error, and that these are distortions"
            raise InputError(
                f"{about_bin(index, sources.bins)}The shapes' mean response to shear is {value:.3g}, and "
                f"should be near 1. {cure}. If some rows hold a code for a missing value, add it to "
                "catalogue.missing."
            )
    return response
