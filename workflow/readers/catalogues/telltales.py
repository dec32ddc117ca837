"""Mistakes that a catalogue's values give away: codes for missing values, wrong units, another definition."""

import re
from collections.abc import Iterator

import numpy as np

from radiowl.arrays import Real

from ...notes import Notes
from ...settings.catalogue_sections import Catalogue
from .cleaning import TOO_DISTORTED
from .columns import Column
from .corrections import is_correction
from .row_counts import RowCounts
from .sources import SourceFiles

#: Rows that are looked at, or about so many.
SAMPLE_ROWS = 100_000
_ANGLES = ("position_angle", "pol_angle", "intrinsic_angle")
#: Columns in which many rows may rightly share a value. Only a value that looks like a code counts there.
_REPETITIVE = (
    "weight",
    "z",
    "frequency",
    "angle_error",
    "shape_error",
    "stokes_error",
    "major",
    "minor",
)
_CODE = re.compile(r"-?9{2,}(\.9+)?|-?[1-9](\.\d+)?e\+[1-9]\d")
#: Real ellipticities have an rms of up to 0.3 in one component, and distortions one of 0.33 or more.
_DISTORTION_RMS = 0.32
_FEWEST = 30
#: The share of distortions that noise may take past 1 while it is still harmless, and about that noise.
_FEW_PAST_ONE, _LITTLE_NOISE = 0.005, 0.05
#: A response or a template is wild at this many times the usual, if one row holds over this share of its sum.
_WILD, _HARMLESS_SHARE = 30, 0.005


def warn_of_telltales(sources: SourceFiles, tally: RowCounts, shape_error: float, notes: Notes) -> None:
    used = tally.used
    sample = {role: np.concatenate(pieces) for role, pieces in tally.sample.items()}
    columns = {role: column for table in reversed(sources.columns) for role, column in table.items()}
    if tally.round_shapes > 0.01 * used:
        notes.warn(
            f"{tally.round_shapes} of {used} shapes are exactly round, and dilute the shear if they are "
            "failed fits. If so, make them NaN."
        )
    for message in (
        *_common_values(sample, columns),
        *_wild_values(tally, sample, columns),
        *_wrong_units(sample, columns),
        *_distortions(sample, sources.settings, shape_error),
        *_noisy_distortions(tally, sample.get("shape_error", shape_error)),
    ):
        notes.warn(message)


def _common_values(sample: dict[str, Real], columns: dict[str, Column]) -> Iterator[str]:
    if "stokes_q" in sample:  # Those are known to be missing.
        has_angle = np.isfinite(sample["stokes_q"] + sample["stokes_u"]) & (
            (sample["stokes_q"] != 0) | (sample["stokes_u"] != 0)
        )
        sample = sample | {
            role: sample[role][has_angle] for role in ("stokes_q", "stokes_u", "rm") if role in sample
        }
    if "e1" in sample:  # Those have their own warning.
        sample = sample | {
            role: sample[role][(sample["e1"] != 0) | (sample["e2"] != 0)] for role in ("e1", "e2")
        }
    for role in (role for role in sample if role != "bin"):
        usable = np.abs(sample[role]) <= (720 if role in _ANGLES else np.inf)
        values, counts = np.unique(sample[role][usable], return_counts=True)
        order = np.argsort(counts)[::-1]
        usual = counts[order[4]] if len(order) > 4 else 1  # That of a rounded column is high too.
        for k in order[:4]:
            value = f"{values[k] / columns[role].factor:.7g}"
            looks_like_code = bool(_CODE.fullmatch(value))
            is_common = counts[k] > max(5 + 5 * usual, len(usable) / 5000)
            may_repeat = role in _REPETITIVE or is_correction(role)
            if (is_common and not may_repeat) or (looks_like_code and counts[k] > 1 + 2 * usual):
                key = "missing_angles" if role in ("pol_angle", "intrinsic_angle") else "missing"
                # As a code for every column, a small number would take real values with it.
                cure = (
                    f"set catalogue.{key} = [{value}]"
                    if looks_like_code or key != "missing"
                    else "make it NaN in the file"
                )
                yield (
                    f"{columns[role].name} is exactly {value} for {counts[k] / len(usable):.1%} of the "
                    f"sources, which biases the maps if that marks a missing value. If so, {cure}."
                )


def _wild_values(tally: RowCounts, sample: dict[str, Real], columns: dict[str, Column]) -> Iterator[str]:
    """In any row, and not just the sample. A template counts by its square, and a response by its value."""
    for role, extreme in tally.extremes.items():
        sizes = np.abs(sample[role][np.abs(sample[role]) > 0])
        is_template = "templates" in role
        usual = np.percentile(sizes, 90) if is_template and len(sizes) else 1
        value, times = f"{extreme:.7g}", abs(extreme) / usual
        matters = times > (_HARMLESS_SHARE * tally.used) ** (0.5 if is_template else 1)
        if times > _WILD and (matters or _CODE.fullmatch(value)):
            spoilt = "its template's fit" if is_template else "the mean response"
            yield (
                f"{columns[role].name} reaches {value}, which spoils {spoilt}. If that marks a missing "
                f"value, set catalogue.missing = [{value}]. If not, cut it with [catalogue.select]."
            )


def _wrong_units(sample: dict[str, Real], columns: dict[str, Column]) -> Iterator[str]:
    def doubtful(role: str) -> bool:
        return bool(
            role in sample
            and not columns[role].has_unit
            and np.count_nonzero(np.isfinite(sample[role])) >= _FEWEST
        )

    for role in filter(doubtful, _ANGLES):
        if np.nanpercentile(np.abs(sample[role][np.abs(sample[role]) <= 720]), 80) <= 2 * np.pi:
            yield (
                f"Nearly every {columns[role].name} is within 6.3° of zero, so they may be radians. Set "
                f'catalogue.units.{role} to "rad", or to "deg" if they are degrees.'
            )
    if doubtful("angle_error") and 0 < np.nanpercentile(sample["angle_error"], 90) < 1:
        yield (
            f"Nearly every {columns['angle_error'].name} is below 1°, so they may be radians. Set "
            'catalogue.units.angle_error to "rad" or "deg".'
        )
    if doubtful("ra"):
        ra, dec = sample["ra"], sample["dec"]
        if not columns["dec"].has_unit and np.abs(ra).max() <= 2 * np.pi and np.abs(dec).max() <= np.pi / 2:
            yield (
                "Every position is within 6.3° of RA 0 and 1.6° of the equator, so they may be radians. Set "
                'catalogue.units.ra and dec to "rad", or to "deg" if they are degrees.'
            )
        elif 0 <= ra.min() < 1 and 23 < ra.max() <= 24:
            yield (
                f"{columns['ra'].name} runs from 0 to 24, so it may be hours. Set catalogue.units.ra to "
                '"hourangle", or to "deg" if it is degrees.'
            )


def _distortions(sample: dict[str, Real], settings: Catalogue, shape_error: float) -> Iterator[str]:
    """A column of responses calibrates either kind."""
    is_open = settings.shape_definition is None and "response" not in sample
    if "e1" in sample and is_open and len(sample["e1"]) >= 10 * _FEWEST:
        variance = np.mean(sample["e1"] ** 2 + sample["e2"] ** 2) / 2
        if variance - np.mean(np.square(sample.get("shape_error", shape_error))) > _DISTORTION_RMS**2:
            yield (
                f"e1 and e2 have an rms of {variance**0.5:.2f}, as distortions (a² − b²)/(a² + b²) do. Those "
                "would triple the power. Ellipticities with more noise than shape_error says look the same. "
                'Set catalogue.shape_definition to "distortion" or "ellipticity".'
            )


def _noisy_distortions(tally: RowCounts, shape_error: Real | float) -> Iterator[str]:
    is_told = np.mean(np.square(shape_error)) >= _LITTLE_NOISE**2
    if (past := tally.dropped[TOO_DISTORTED]) > _FEW_PAST_ONE * tally.used and not is_told:
        yield (
            f"{past:,} distortions are 1 or more, so they are noisy. Converted one by one, they give too "
            "low a shear: by 6% for a noise of 0.2. Give their noise in one component as "
            "galaxies.shape_error, and that is allowed for."
        )
