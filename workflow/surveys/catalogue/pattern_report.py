"""What was taken out of a catalogue, for /templates and /calibration, and any warning about it."""

import numpy as np
import xarray as xr
from scipy import special

from radiowl.arrays import Integer, Real
from radiowl.catalogues.patches import make_patches
from radiowl.catalogues.templates import GIVEN, UNIFORM, Equations
from radiowl.statistics.chi_square import FALSE_ALARM

from ...notes import Notes
from .calibrating import template_name
from .census import Findings
from .training_set import signal_rms

#: Few and large, so that their shear is nearly independent.
_MOST_PATCHES = 64
#: With fewer, their scatter tells too little for a test.
_FEWEST_PATCHES = 16


def correction_groups(found: Findings, notes: Notes) -> dict[str, xr.Dataset]:
    groups, bins = {}, {"bin": np.arange(found.sources.bins) + 1}
    if found.tally.responses:
        response, by_sample = found.tally.responses, found.sources.corrections.response
        assert by_sample is not None
        variables = {
            "response": (("bin", "component"), response.components),
            "error": ("bin", response.error),
            "response_with_angle": ("bin", by_sample[:, 1]),
        }
        groups["calibration"] = xr.Dataset(variables, bins | {"component": [1, 2]})
    if found.tally.equations:
        patch = make_patches(found.keys, found.rows["used"] / found.sources.bins, _MOST_PATCHES)
        groups["templates"] = xr.merge([_leakage(found, patch, notes), _shapes(found, patch)])
    return groups


def _by_patch(patch: Integer, by_cell: Real) -> Real:
    """Sum (template, cell) to (patch, template), for the patches that have a source."""
    sums = np.transpose([np.bincount(patch, row) for row in by_cell])
    return np.asarray(sums[sums.any(axis=1)])


def _fit(equations: Equations, amplitudes: Real, by_patch: Real) -> tuple[Real, Real, float, float]:
    """The amplitudes, their errors, the pattern's rms, and the rms of what the fit takes by chance."""
    covariance = equations.covariance(GIVEN, by_patch)
    sizes = equations.rms(np.outer(amplitudes, amplitudes)), equations.rms(covariance)
    return amplitudes, np.sqrt(np.diag(covariance)), *sizes


def _leakage(found: Findings, patch: Integer, notes: Notes) -> xr.Dataset:
    if (equations := found.tally.equations.get(("leakage", 0))) is None:
        return xr.Dataset()
    pairs, amplitudes = found.sources.settings.leakage_templates, found.sources.corrections.leakage
    scores = found.scores[: len(equations.score)].sum(axis=1)
    group = _mean_stokes(found, equations, patch, scores[UNIFORM], notes)
    if not pairs:
        return group
    assert amplitudes is not None
    values, errors, size, taken = _fit(equations, amplitudes, _by_patch(patch, scores[GIVEN]))
    return group.assign(
        leakage_amplitude=("leakage_template", values),
        leakage_error=("leakage_template", errors),
        leakage_rms=size,
        leakage_taken_rms=taken,
    ).assign_coords(leakage_template=np.array(list(map(template_name, pairs)), object))


def _mean_stokes(
    found: Findings, equations: Equations, patch: Integer, scores: Real, notes: Notes
) -> xr.Dataset:
    """What is left of Q/I and U/I. No sky has a mean polarisation."""
    count, mean = found.populations["all"].count.sum(axis=0), equations.amplitudes(UNIFORM)
    by_patch = _by_patch(patch, scores - np.outer(equations.score[UNIFORM], count / count.sum()))
    has_patches = len(by_patch) >= _FEWEST_PATCHES
    covariance = equations.covariance(UNIFORM, by_patch if has_patches else None)
    error, freedom = np.sqrt(np.diag(covariance)), len(by_patch) - 2 if has_patches else found.rows["used"]
    if special.fdtrc(2, freedom, mean @ np.linalg.pinv(covariance) @ mean / 2) < FALSE_ALARM:
        q, u = (f"{100 * value:+.3f} ± {100 * doubt:.3f}%" for value, doubt in zip(mean, error, strict=True))
        notes.warn(
            f"The sources have a mean Q/I of {q} and U/I of {u}, as leakage of Stokes I makes. Even 0.1% can "
            "pass for a shear as large as the signal. Add the beam's pattern to catalogue.leakage_templates, "
            "or [1, 0] and [0, 1] for leakage that is the same everywhere."
        )
    variables = {"mean_stokes": ("stokes", mean), "mean_stokes_error": ("stokes", error)}
    return xr.Dataset(variables, {"stokes": np.array(["Q/I", "U/I"], object)})


def _shapes(found: Findings, patch: Integer) -> xr.Dataset:
    """The shape templates' part of /templates.

    The amplitudes are those of the files' shapes, and the rms are of calibrated ones.
    """
    pairs, amplitudes = found.sources.settings.shape_templates, found.sources.corrections.shape
    if not pairs:
        return xr.Dataset()
    assert amplitudes is not None
    values, errors = np.full((2, *amplitudes.shape), np.nan)
    size, taken = np.full((2, len(amplitudes)), np.nan)
    for index, own in enumerate(amplitudes):
        if equations := found.tally.equations.get(("shape", index)):
            by_patch = _by_patch(patch, found.scores[-len(pairs) :, index])
            values[index], errors[index], size[index], taken[index] = _fit(equations, own, by_patch)
    response = found.tally.responses.components.mean(axis=1) if found.tally.responses else 1
    variables = {
        "shape_amplitude": (("bin", "shape_template"), values),
        "shape_error": (("bin", "shape_template"), errors),
        "shape_rms": ("bin", size / response),
        "shape_taken_rms": ("bin", taken / response),
        "signal_rms": ("bin", [signal_rms(found, index) for index in range(len(amplitudes))]),
    }
    names = np.array(list(map(template_name, pairs)), object)
    return xr.Dataset(variables, {"bin": np.arange(len(amplitudes)) + 1, "shape_template": names})
