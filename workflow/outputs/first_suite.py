"""A first suite for a catalogue's file, as `radiowl init catalogue --from` prints it."""

import math

import ducc0
import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.sky.coordinates import unit_vectors

from ..readers.catalogues.cleaning import ANGLE_ROLES
from ..readers.catalogues.columns import with_unit
from ..readers.catalogues.sources import expand_paths
from ..readers.catalogues.unused_columns import calibration_columns, flag_columns
from ..readers.tables import open_tables, reading
from ..readers.tables.base import Table
from ..settings.builtin import DEROTATION_LINES, SELF_PAIRS_LINE
from ..settings.catalogue_sections import Catalogue

#: What source finders and archives call each role, in lower case. Each line's columns go together.
_GROUPS = {
    ("ra", "dec"): [
        "ra dec", "ra de", "raj2000 dej2000", "_raj2000 _dej2000", "radeg dedeg", "ra_icrs de_icrs",
        "ra_deg dec_deg", "ra_deg_cont dec_deg_cont", "alpha_j2000 delta_j2000",
        "alphawin_j2000 deltawin_j2000", "ra_j2000 dec_j2000", "glon glat", "_glon _glat",
    ],
    ("e1", "e2"): ["e1 e2", "e_1 e_2", "eps1 eps2", "g1 g2"],
    ("major", "minor", "position_angle"): [
        "major minor position_angle", "dc_maj dc_min dc_pa", "maj_axis_deconv min_axis_deconv pos_ang_deconv",
        "decon_maj_axis_sourcefinder decon_min_axis_sourcefinder decon_pos_angle_sourcefinder",
        "a_world b_world theta_j2000", "maj_axis min_axis pos_ang", "maj min pa", "a b pa",
    ],
    ("pol_angle",): ["pol_angle", "derot_polangle", "pol_ang_0", "linear_pol_ang", "evpa"],
    ("intrinsic_angle",): ["intrinsic_angle"],
    ("stokes_q", "stokes_u"): [
        "stokes_q stokes_u", "stokesq stokesu", "total_q total_u", "flux_q flux_u", "q u",
    ],
    ("stokes_error",): [
        "stokes_error", "stokes_q_err", "stokesq_err", "e_total_q", "e_flux_q", "e_q", "q_err", "rms_qu",
        "rms",
    ],
    ("stokes_i",): ["stokes_i", "stokesi", "total_flux", "flux_i", "i"],
    ("weight",): ["weight", "w", "wgt", "lensfit_weight"],
}  # fmt: skip
#: Recognised, but they need a decision.
_OPTIONAL = {
    "z": "z redshift z_phot photo_z zph z_b",
    "bin": "bin tomo zbin tomo_bin",
    "rm": "rm",
    "angle_error": "angle_error",
    "shape_error": "shape_error",
}
_PER_CELL, _SAMPLE_ROWS, _FLAT_DEGREES, _ENOUGH_ANGLES = 30, 300_000, 20, 5000


def _quoted(text: str) -> str:
    """A TOML string on one line, whatever the text. It is as safe in a comment."""
    escaped = (
        x if x.isprintable() and x not in '"\\' else "\\" + x if x in '"\\' else f"\\U{ord(x):08X}"
        for x in text.encode(errors="replace").decode()
    )
    return f'"{"".join(escaped)}"'


def _recognise(table: Table) -> dict[str, str]:
    by_case, roles = {name.strip().lower(): name for name in table.names}, dict[str, str]()
    for group, spellings in _GROUPS.items():
        if names := next((x.split() for x in spellings if set(x.split()) <= set(by_case)), None):
            roles |= {role: by_case[name] for role, name in zip(group, names, strict=True)}
    unused = ["major", "minor", "position_angle"] if "e1" in roles else []
    # PyBDSF gives an angle only for a detection, and Q and U for every source.
    if {"stokes_q", "stokes_error"} <= set(roles) and roles.get("pol_angle", "").lower() == "linear_pol_ang":
        del roles["pol_angle"]
    angles = [role for role in ANGLE_ROLES if role in roles]
    unused += angles[1:] + (["stokes_u"] if "stokes_q" in angles[1:] else [])
    if angles[:1] != ["stokes_q"] and not (angles and {"stokes_i", "stokes_error"} <= set(roles)):
        unused.append("stokes_error")
    if "stokes_error" in unused or "stokes_error" not in roles:
        unused.append("stokes_i")
    return {role: name for role, name in roles.items() if role not in unused}


def first_suite(path: str) -> str:
    tables = [max(open_tables(file), key=lambda table: len(_recognise(table))) for file in expand_paths(path)]
    table, roles = tables[0], _recognise(tables[0])
    lines = [
        f"# A first suite for {_quoted(path)}, which is {table.format_name}. Check each line before you run "
        "it.",
        "# Paths are relative to this file. docs/guides/catalogues.md explains each choice.",
        "",
        "[catalogue]",
        f"path = {_quoted(path)}",
    ]
    if "major" not in roles:
        lines.append(
            '# frame = "north-east"     # you must choose: north-east, north-west, west-north or east-north'
        )
    else:
        lines.append("# The position angle is taken from north through east. If it is not, set frame.")
    if roles.get("ra", "").lower().endswith("glon"):
        lines += [
            'coordinates = "galactic"',
            '# north = "equatorial"     # you must choose where the angles start: or "galactic"',
        ]
    lines += ["", "[catalogue.columns]", *(f"{role} = {_quoted(name)}" for role, name in roles.items())]
    if "ra" not in roles:
        lines += [
            '# ra = ""                 # no positions were recognised: name two of the columns below',
            '# dec = ""',
        ]
    if not {"e1", "major"} & set(roles):
        lines.append("# No shapes were recognised. Name e1 and e2, or major, minor and position_angle.")
    others = [name for name in table.names if name and name not in roles.values()]
    for role, spellings in _OPTIONAL.items():
        for name in [x for x in others if x.strip().lower() in spellings.split()][:1]:
            lines.append(f"# {role} = {_quoted(name)}")
            others.remove(name)
    for role, names in calibration_columns(others).items():
        others = [name for name in others if name not in names]
        value = ", ".join(map(_quoted, names))
        lines.append(
            f"# {role} = {f'[{value}]' if len(names) > 1 else value}   # unless the shapes are calibrated"
        )
    flags = flag_columns(others)
    others = [name for name in others if name not in flags]
    if others:
        lines += ["# The other columns:", *(f"#   {_quoted(name)}" for name in others)]

    if flags:
        lines += ["", "[catalogue.select]         # A row is kept if it passes every rule."]
        lines += [f"# {_quoted(name)} = 0" for name in flags]

    rows, sample = _sample(tables, roles)
    if "ra" in roles:
        lines += ["", "[sky]", *_sky(sample["ra"], sample["dec"], rows)]
    angle = next((sample[role] for role in ANGLE_ROLES if role in sample), np.zeros(1))
    angles = rows * np.mean(np.isfinite(angle) & (angle != 0))
    return "\n".join([*lines, "", *_estimators(angles), SELF_PAIRS_LINE]) + DEROTATION_LINES * bool(angles)


def _sample(tables: list[Table], roles: dict[str, str]) -> tuple[int, dict[str, Real]]:
    """The number of rows, and every so many of their positions and angles, in degrees."""
    wanted = [role for role in ("ra", "dec", *ANGLE_ROLES) if role in roles]
    stride = math.ceil(max(sum(piece.rows for table in tables for piece in table.pieces()), 1) / _SAMPLE_ROWS)
    rows, pieces = 0, {role: [np.empty(0)] for role in wanted}
    for table in tables if "ra" in roles else []:
        if absent := [roles[role] for role in wanted if roles[role] not in table.names]:
            raise InputError(
                f"{table.path} has no column {absent[0]}, and {tables[0].path} has. Give files that are "
                "alike."
            )
        with reading(table.path):
            columns = {role: with_unit(table, role, roles, Catalogue()) for role in wanted}
            for batch in (
                x for piece in table.pieces() for x in table.read(piece, [roles[role] for role in wanted])
            ):
                rows += len(batch[roles["ra"]])
                for role, column in columns.items():
                    pieces[role].append(batch[column.name][::stride] * column.factor)
    return rows, {role: np.concatenate(x) for role, x in pieces.items() if "ra" in roles}


def _sky(ra: Real, dec: Real, rows: int) -> list[str]:
    """Cells that hold about `_PER_CELL` sources, and are at least 16 across."""
    placed = (np.abs(ra) <= 720) & (np.abs(dec) <= 90)
    if not placed.any():
        return ["# No row has a position in degrees, so no cells can be suggested."]
    vectors = unit_vectors(ra[placed], dec[placed])
    centre = vectors.mean(axis=0) / max(np.linalg.norm(vectors.mean(axis=0)), 1e-12)
    width = 2 * np.degrees(np.arccos(np.clip((vectors @ centre).min(), -1, 1)))
    # The area, from the smallest pixels that the sample still fills.
    area = 4 * np.pi
    for order in range(20):
        filled = len(np.unique(ducc0.healpix.Healpix_Base(2**order, "NEST").vec2pix(vectors)))
        if filled > max(len(vectors) / 5, 12):
            break
        area = filled * np.pi / (3 * 4**order)
    side = math.degrees(math.sqrt(area * min(_PER_CELL / rows, 1 / 16**2)))
    if width <= _FLAT_DEGREES:
        cell = float(f"{np.clip(60 * max(side, width / 2048), 0.1, 120):.2g}")
        return ['geometry = "flat"', f"cell_arcmin = {cell}"]
    return [f"nside = {2 ** int(np.clip(round(math.log2(58.6 / side)), 4, 12))}"]


def _estimators(angles: float) -> list[str]:
    if not angles:
        return ["[monte_carlo]", 'estimators = ["standard"]   # No proxy angle was recognised.']
    galaxies = ["[galaxies]", "shape_error = 0.0          # Set this: the error on one component of e."]
    if angles < _ENOUGH_ANGLES:
        galaxies.append(
            "angle_error_deg = 20.0     # There are too few angles to measure this, or for adaptive."
        )
        return [*galaxies, "", "[monte_carlo]", 'estimators = ["standard", "fao_linear", "hybrid_linear"]']
    galaxies.append(
        "# unresolved_shear = 0.03  # The rms of the shear within a cell. adaptive needs only these two."
    )
    return [*galaxies, "", "[monte_carlo]", 'estimators = ["standard", "adaptive"]']
