"""The check that every column of a catalogue passes, for the mistakes that its values give away.

Is each value physically possible? Does one outlying value repeat, as a code for a missing one would? Do a few
rows outweigh all the others? Is the column in the unit that is assumed? Values that are not finite have been
made missing by then.
"""

import math
import re
from collections.abc import Iterator

import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError

from ...notes import Notes
from ...settings.catalogue_sections import Catalogue
from .cleaning import ANGLE_ROLES, TOO_DISTORTED
from .columns import Column
from .corrections import is_correction
from .polarisation import OUTSIDE_SCREEN, sub_bands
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
#: In those columns, a value that repeats outside these limits counts too.
_PLAUSIBLE = {
    "response": (0, 3),
    "shear_bias": (-1, 2),
    "additive_bias": (-0.5, 0.5),
    "angle_error": (0, 180),
    "shape_error": (0, 1),
    "z": (0, 9),
}
#: A column with more values than this is continuous, and a value so many σ past all the others is outlying.
_CONTINUOUS, _OUTLYING = 100, 3
_CODE = re.compile(r"-9(\.9+)?|-?9{2,}(\.9+)?|-?[1-9](\.\d+)?e\+[1-9]\d")
#: Real ellipticities have an rms of up to 0.3 in one component, and distortions one of 0.33 or more.
_DISTORTION_RMS = 0.32
_FEWEST = 30
#: The share of distortions that noise may take past 1 while it is still harmless, and about that noise.
_FEW_PAST_ONE, _LITTLE_NOISE = 0.005, 0.05
#: A response or a template is wild at this many times the usual, if one row holds over this share of its sum.
_WILD, _HARMLESS_SHARE = 30, 0.005
#: The heaviest 1% of rows may multiply the noise power by this much. Lognormal weights of σ = 1 give 1.3.
_HEAVY_NOISE = 2
_CURE_FOR_OUTSIDE = "Check derotation.rm_frame, or give a map that covers them"


def check_columns(sources: SourceFiles, tally: RowCounts, shape_error: float, notes: Notes) -> None:
    used, (sample, columns) = tally.used, _sampled(sources, tally)
    if tally.round_shapes > 0.01 * used and {"e1", "major"} & set(columns):
        notes.warn(
            f"{tally.round_shapes} of {used} shapes are exactly round, and dilute the shear if they are "
            "failed fits. If so, make them NaN."
        )
    if 0.01 * used < (outside := tally.shortfalls[OUTSIDE_SCREEN]) < used:
        notes.warn(
            f"{outside:,} of {used:,} sources are {OUTSIDE_SCREEN}, and lose their angles. "
            f"{_CURE_FOR_OUTSIDE}."
        )
    codes = _repeated_values(sample, columns)
    coded = {role for shares in codes.values() for role in shares}
    for message in (
        *(_code_message(value, shares, columns) for value, shares in codes.items()),
        *_wild_values(tally, {role: x for role, x in sample.items() if role not in coded}, columns),
        *_impossible_fluxes(sources.tables[0].path, sample, columns),
        *_impossible_shapes(sample, columns),
        *_wrong_units(sample, columns),
        *_distortions(sample, sources.settings, shape_error),
        *_noisy_distortions(tally, sample.get("shape_error", shape_error)),
    ):
        notes.warn(message)


def why_no_angles(sources: SourceFiles, tally: RowCounts) -> str:
    """The cause and its cure, for a catalogue that has columns of angles and no source with one."""
    sample, columns = _sampled(sources, tally)
    roles = [role for role in (*ANGLE_ROLES, "stokes_u", "rm", "frequency") if role in sample]
    rows = f"all {tally.used:,} rows" if tally.stride == 1 else "all the rows that were checked"
    if tally.shortfalls[OUTSIDE_SCREEN]:
        return f"Every one is {OUTSIDE_SCREEN}. {_CURE_FOR_OUTSIDE}"
    for role in (role for role in roles if np.isnan(sample[role]).all()):
        return f"{columns[role].name} is missing in {rows}. Check catalogue.columns.{role}"
    if "stokes_q" in roles and not np.any(np.hypot(sample["stokes_q"], sample["stokes_u"]) > 0):
        names = f"{columns['stokes_q'].name} = {columns['stokes_u'].name}"
        return f"{names} = 0 in {rows}. Name the columns that hold Q and U in catalogue.columns"
    if sources.selection.cuts:
        return "None has a |P|/σ above radio.cut. Lower that, check catalogue.units"
    return f"{' and '.join(columns[x].name for x in roles)} give none. Check those columns" if roles else ""


def _sampled(sources: SourceFiles, tally: RowCounts) -> tuple[dict[str, Real], dict[str, Column]]:
    sample = {role: np.concatenate(pieces) for role, pieces in tally.sample.items()}
    return sample, {role: column for table in reversed(sources.columns) for role, column in table.items()}


def _repeated_values(sample: dict[str, Real], columns: dict[str, Column]) -> dict[str, dict[str, float]]:
    """For each value that may be a code, as the file has it, its share of the rows of each role."""
    for band in sub_bands(sample):  # Those are known to be missing.
        q, u = sample[f"stokes_q{band}"], sample[f"stokes_u{band}"]
        roles = [role + band for role in ("stokes_q", "stokes_u", "rm") if role + band in sample]
        sample = sample | {role: sample[role][np.isfinite(q + u) & ((q != 0) | (u != 0))] for role in roles}
    if "e1" in sample:  # Those have their own warning.
        sample = sample | {
            role: sample[role][(sample["e1"] != 0) | (sample["e2"] != 0)] for role in ("e1", "e2")
        }
    found: dict[str, dict[str, float]] = {}
    for role in (role for role in sample if role != "bin"):
        usable = sample[role][np.abs(sample[role]) <= (720 if role in _ANGLES else np.inf)]
        values, counts = np.unique(usable, return_counts=True)
        order = np.argsort(counts)[::-1]
        usual = counts[order[4]] if len(order) > 4 else 1  # That of a rounded column is high too.
        for k in dict.fromkeys([*order[:4], 0, len(values) - 1] if len(values) else []):
            value = f"{values[k] / columns[role].factor:.7g}"
            is_common = counts[k] > max(5 + 5 * usual, len(sample[role]) / 5000)
            may_repeat = role.partition(".")[0] in _REPETITIVE or is_correction(role)
            if (
                (is_common and not may_repeat)
                or (_CODE.fullmatch(value) and counts[k] > 1 + 2 * usual)
                or (counts[k] > 2 and _is_outlying(role, values[k], usable, is_common))
            ):
                found.setdefault(value, {})[role] = counts[k] / len(sample[role])
    return found


def _is_outlying(role: str, value: float, column: Real, is_common: bool) -> bool:
    others = column[column != value]
    if len(others) <= len(column) / 2 or role in ("ra", "dec"):
        return False
    lowest, low, high, highest = np.percentile(others, [0.5, 16, 84, 99.5])
    least, most = _PLAUSIBLE.get(role.partition(".")[0], (-math.inf, math.inf))
    if not least < value < most and (is_common or least < lowest <= highest < most) and low > least:
        return is_common or len(np.unique(others)) <= _CONTINUOUS
    is_apart = max(lowest - value, value - highest) > _OUTLYING * (high - low) / 2
    return bool(
        is_common and is_apart and len(others) > 0.8 * len(column) and len(np.unique(others)) > _CONTINUOUS
    )


def _code_message(value: str, shares: dict[str, float], columns: dict[str, Column]) -> str:
    names = list(dict.fromkeys(columns[role].name for role in shares))
    key = "missing_angles" if set(shares) <= {"pol_angle", "intrinsic_angle"} else "missing"
    # As a code for every column, a small number would take real values with it.
    is_safe = _CODE.fullmatch(value) or key != "missing"
    return (
        f"{' and '.join(names)} {'is' if len(names) == 1 else 'are'} exactly {value} for "
        f"{max(shares.values()):.{1 if max(shares.values()) > 0.001 else 3}%} of the sources, which biases "
        "the maps if that marks a missing value. If so, "
        f"{f'set catalogue.{key} = [{value}]' if is_safe else 'make it NaN in the file'}."
    )


def _wild_values(tally: RowCounts, sample: dict[str, Real], columns: dict[str, Column]) -> Iterator[str]:
    """Warn of one extreme value in any row, and not just in the sample.

    A template counts by its square, and a calibration by its value.
    """
    for role, extreme in tally.extremes.items():
        if role not in sample:
            continue
        if role == "weight":
            yield from _heavy_rows(tally, sample[role], columns[role].name)
            continue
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


def _heavy_rows(tally: RowCounts, weight: Real, name: str) -> Iterator[str]:
    """Warn if a few rows carry much of the weight.

    Noise power goes as Σw²/(Σw)². Compare that with what it would be if the heaviest rows were capped.
    """
    cap = np.percentile(weight, 99, method="lower")
    capped, (total, squares) = np.minimum(weight / cap, 1), tally.weight_sums
    effective = total / squares * total if np.isfinite(squares) else 1
    if (times := tally.used / effective / (np.mean(capped**2) / np.mean(capped) ** 2)) > _HEAVY_NOISE:
        yield (
            f"A few rows carry much of the weight: {name} reaches {tally.extremes['weight']:.4g}, and 99% of "
            f"its values are at most {cap:.4g}. So {tally.used:,} sources count as {effective:,.0f}, and the "
            f"noise power is {times:,.0f} times too high. If those are failed fits, cut them: write "
            f"{name} = {{ max = {2 * cap:.2g} }} under [catalogue.select]. If not, cap the weights in the "
            "file."
        )


def _impossible_fluxes(path: str, sample: dict[str, Real], columns: dict[str, Column]) -> Iterator[str]:
    """Warn of fluxes that no real sources have.

    Noise can make one source's I negative, or its |P| larger than its I, but not those of most.
    """
    fluxes = [role for role in ("stokes_q", "stokes_u", "stokes_i", "stokes_error") if role in sample]
    cure = (
        f"Check that {', '.join(columns[role].name for role in fluxes)} have one unit. If not, give each its "
        'own under [catalogue.units], as in stokes_q = "mJy" and stokes_i = "Jy".'
    )
    polarised = np.hypot(sample["stokes_q"], sample["stokes_u"]) if "stokes_q" in sample else None
    if "stokes_i" in sample:
        total, name = sample["stokes_i"], columns["stokes_i"].name
        flux_cure = "It must be a flux density, not a logarithm or a magnitude. Mend it, or remove"
        if not np.any(total > 0):
            raise InputError(
                f"{path}: no source has a Stokes I above 0 in {name}. {flux_cure} catalogue.columns.stokes_i."
            )
        if (share := np.sum(total <= 0) / np.sum(np.isfinite(total))) > 0.25:
            yield (
                f"Stokes I, {name}, is not above 0 for {share:.0%} of the sources. {flux_cure} "
                "catalogue.columns.stokes_i."
            )
            return
        if polarised is not None and np.count_nonzero(known := (polarised > 0) & (total > 0)) >= _FEWEST:
            fraction, is_bright = polarised[known] / total[known], total[known] >= np.median(total[known])
            if (typical := np.median(fraction[is_bright])) > 1:
                yield f"|P| cannot exceed Stokes I, but bright sources have |P|/I = {typical:.3g}. {cure}"
                return
            if (typical := np.median(fraction)) < 1e-3:
                yield f"The sources have |P|/I = {typical:.2g}, far less than real ones. {cure}"
                return
    if polarised is not None and "stokes_error" in sample and np.count_nonzero(polarised > 0) >= _FEWEST:
        known = (polarised > 0) & (sample["stokes_error"] > 0)
        if known.any() and (typical := np.median(polarised[known] / sample["stokes_error"][known])) < 0.3:
            yield f"The sources have |P|/σ = {typical:.2g}, and noise alone would give 1.2. {cure}"


def _impossible_shapes(sample: dict[str, Real], columns: dict[str, Column]) -> Iterator[str]:
    if "major" in sample and len(sample["major"]) >= _FEWEST:
        ratio = np.median(sample["minor"] / sample["major"])
        if ratio < 0.05:
            yield (
                f"{columns['minor'].name} is typically {ratio:.2g} of {columns['major'].name}, which no real "
                "galaxies are. If their units differ, set catalogue.units.major and minor."
            )
    if "e1" in sample and len(sample["e1"]) >= _FEWEST:
        scatter = np.sqrt(np.mean(sample["e1"] ** 2 + sample["e2"] ** 2) / 2)
        for role in (role for role in ("shape_error", "additive_bias") if role in sample):
            if (typical := np.nanmedian(np.abs(sample[role]))) > 1.5 * scatter:
                yield (
                    f"{columns[role].name} is typically {typical:.2g}, which is more than the shapes' whole "
                    f"scatter of {scatter:.2g}. Check catalogue.columns.{role}."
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
    if "angle_error" in sample and np.mean(sample["angle_error"] > 180) > 0.5:
        yield (
            f"Most of {columns['angle_error'].name} is above 180°, which no angle's error can be. Give its "
            'unit as catalogue.units.angle_error, such as "arcmin".'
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
    """Warn of ellipticities that look like distortions, unless a column of responses calibrates them."""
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
