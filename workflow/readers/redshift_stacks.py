"""n(z) that is no plain table: qp ensembles, HDF5 with a group for each sample, and a whole bin in each row.

Each becomes the columns that such a table would have.
"""

import posixpath
import re
from collections.abc import Mapping

import numpy as np
from scipy.optimize import nnls

from radiowl.arrays import Real
from radiowl.errors import InputError

from ..notes import Notes
from ..settings.sections import MAX_BINS
from .tables import is_hdf5, open_tables, split_label
from .tables.base import Stored, Table

NOT_A_BIN = re.compile(
    r"(?i)(.*[_ ])?(total|tot|all|sum|err|error|sigma|std|cdf|cum\w*|width)([_ \d].*)?|e_.*"
    r"|dz|id|index|row|__index.*|unnamed.*"
)
_BIN_NUMBER = re.compile(r"(?i)(z|tomo)?_?bin(_?(id|index|number))?|tomo")
_Z = re.compile(r"(?i)z|z_?(mid|grid)|redshifts?")
_CENTRES = re.compile(r"(?i)(z_?)?(bin_?)?(mid|cent)\w*")
_EDGES = re.compile(r"(?i)(z_?)?(bin_?)?edges|z_?bins")
_SOURCES = re.compile(r"(?i)(.*/)?(nz_)?(sources?|shear|wl)")


def stacked_columns(path: str, notes: Notes) -> dict[str, Real] | None:
    """The columns of a file that stacks its bins in arrays. None for a file that is some kind of table."""
    file, label = split_label(path)
    if not is_hdf5(file):
        by_name = {x.labels[1].lower(): x for x in open_tables(file) if x.labels}
        if not ({"meta", "data"} <= set(by_name) and "pdf_name" in by_name["meta"].names):
            return None
        arrays = {
            f"{part}/{x}": by_name[part].whole(x) for part in ("meta", "data") for x in by_name[part].names
        }
        return _from_qp(path, arrays, notes)
    arrays = _datasets(file)
    ensembles = [posixpath.dirname(posixpath.dirname(x)) for x in arrays if x.endswith("meta/pdf_name")]
    is_z = _EDGES if _has_only_edges(arrays) else _Z
    groups = ensembles or [posixpath.dirname(x) for x in arrays if is_z.fullmatch(posixpath.basename(x))]
    if not groups:
        return None
    group = _choose_group(file, label, list(dict.fromkeys(groups)))
    own = {
        x.removeprefix(f"{group}/"): values
        for x, values in arrays.items()
        if not group or x.startswith(f"{group}/")
    }
    if ensembles:
        return _from_qp(path, own, notes, is_txpipes=group == "qp")
    columns = _beside_z(path, {name: values for name, values in own.items() if "/" not in name}, is_z, notes)
    return columns if len(columns) > 1 else None  # The bins may be in a group below, as a table's are.


def rows_as_columns(table: Table, is_z: re.Pattern[str], notes: Notes) -> dict[str, Real] | None:
    """The columns of a table that has a whole array in each of its rows."""
    if table.format_name == "a text table" or not table.pieces():
        return None
    arrays = {name: table.whole(name) for name in table.names}
    arrays = {name: np.stack(list(x)) if isinstance(x[0], np.ndarray) else x for name, x in arrays.items()}
    numbers = next((x for name, x in arrays.items() if _BIN_NUMBER.fullmatch(name) and x.ndim == 1), None)
    arrays = {name: x for name, x in arrays.items() if x.ndim == 2 and x.shape[1] > 1}
    if not arrays:
        return None
    if not any(map(is_z.fullmatch, arrays)):
        if max(x.shape[1] for x in arrays.values()) < len(next(iter(arrays.values()))):
            return _beside_z(table.path, {name: table.whole(name) for name in table.names}, is_z, notes)
        raise InputError(
            f"{table.path} has a whole n(z) in each row of {next(iter(arrays))}, and no z to go with it. "
            "Add a column z of such arrays, or save a table with z and then a column for each bin."
        )
    if numbers is not None and numbers.dtype.kind in "fiu":
        arrays = {name: x[np.argsort(numbers, kind="stable")] for name, x in arrays.items()}
    return _beside_z(table.path, arrays, is_z, notes)


def _datasets(path: str) -> dict[str, Stored]:
    import h5py

    with h5py.File(path) as file:
        places: list[str] = []
        file.visit(places.append)
        return {x: np.asarray(file[x][()]) for x in places if isinstance(file[x], h5py.Dataset)}


def _has_only_edges(arrays: Mapping[str, Stored]) -> bool:
    """Whether edges are all that gives the redshifts.

    Edges beside a z or a longer array are more likely those of the tomographic bins.
    """
    lengths = [(posixpath.basename(name), max(x.shape, default=0)) for name, x in arrays.items()]
    longest = max((length for _, length in lengths), default=0)
    has_edges = any(_EDGES.fullmatch(name) and length == longest for name, length in lengths)
    return has_edges and not any(_Z.fullmatch(name) for name, _ in lengths)


def _choose_group(file: str, label: str | None, groups: list[str]) -> str:
    """The HDF5 group that is named, or the only one, or that of the sources."""
    if label is not None:
        chosen = [x for x in groups if label.strip("/") in (x, posixpath.basename(x))]
    else:
        chosen = groups if len(groups) == 1 else list(filter(_SOURCES.fullmatch, groups))
    if len(chosen) != 1:
        raise InputError(
            f"{file} has an n(z) in each of: {', '.join(x or '/' for x in groups)}. Name one, as in "
            f"{file}[{groups[0] or '/'}]."
        )
    return chosen[0]


def _beside_z(
    path: str, arrays: Mapping[str, Stored], is_z: re.Pattern[str], notes: Notes
) -> dict[str, Real]:
    """z, and each row or column of numbers that is as long. If all are one shorter, z holds the edges."""
    name = next(filter(is_z.fullmatch, arrays), next(iter(arrays)))
    grids = np.atleast_2d(np.asarray(arrays[name], float))
    if np.any(grids != grids[0]):
        raise InputError(f"{path} has another {name} in each row. Give each bin a file of its own.")
    z, others = grids[0], {key: x for key, x in arrays.items() if key != name}
    columns, stacks = {name: z}, _rows_of_length(len(z), others)
    if not stacks and (stacks := _rows_of_length(len(z) - 1, others)):  # As np.histogram gives them.
        columns = {"z_low": z[:-1], "z_high": z[1:]}
        stacks = {key: rows for key, rows in stacks.items() if not _CENTRES.fullmatch(key)}
    candidates = [key for key in stacks if not NOT_A_BIN.fullmatch(key)]
    if len(candidates) > 1 and any(len(stacks[key]) > 1 for key in candidates):
        raise InputError(
            f"{path} has several arrays that could hold its bins: {', '.join(candidates)}. Save z with just "
            "those that do, as one array or as a column for each bin."
        )
    for key, rows in stacks.items():
        is_stack = len(rows) > 1 and (key in candidates or not candidates)
        columns |= _numbered(path, key, rows, notes) if is_stack else {key: rows[0]}
    _check_finite(path, np.array(list(columns.values())))
    return columns


def _rows_of_length(length: int, arrays: Mapping[str, Stored]) -> dict[str, Real]:
    return {
        key: np.atleast_2d(np.asarray(x if x.shape[-1] == length else x.T, float))
        for key, x in arrays.items()
        if x.dtype.kind in "fiu" and x.ndim in (1, 2) and length in x.shape
    }


def _check_finite(path: str, values: Real) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"{path} has an n(z) with a missing value. Fill it in.")


def _numbered(path: str, name: str, rows: Real, notes: Notes) -> dict[str, Real]:
    """A column for each of the rows, but for a last one that is their total."""
    if len(rows) > MAX_BINS + 1:
        raise InputError(
            f"{path} holds {len(rows):,} distributions, as single galaxies' p(z) would be. Stack them "
            "into one n(z) for each bin."
        )
    _check_finite(path, rows)
    if len(rows) > 2 and nnls(rows[:-1].T, rows[-1])[1] < 1e-3 * np.linalg.norm(rows[-1]):
        notes.warn(
            f"{path}: its last n(z) is a mix of the others, and is taken for their total and not for a bin."
        )
        rows = rows[:-1]
    return {f"{name} {number}": row for number, row in enumerate(rows, 1)}


def _from_qp(
    path: str, arrays: Mapping[str, Stored], notes: Notes, is_txpipes: bool = False
) -> dict[str, Real]:
    """The columns of a qp ensemble.

    TXPipe's last row is always the n(z) of all sources, which need not be a mix of the bins'.

    So in a file of its layout, the last row is a bin only if it is deeper than all the others.
    """
    places, rows = qp_arrays(path, arrays)
    _check_finite(path, rows)
    means = rows @ np.mean(list(places.values()), axis=0) / np.maximum(rows.sum(axis=1), 1e-300)
    if is_txpipes and 1 < len(rows) <= MAX_BINS + 1 and means[-1] < means[:-1].max() + 0.05:
        notes.warn(
            f"{path} has TXPipe's layout, so its last n(z) is taken for that of all sources and not for a "
            "bin. If it is a bin, save the n(z) as a table."
        )
        return places | {f"bin {number}": row for number, row in enumerate(rows[:-1], 1)}
    return places | _numbered(path, "bin", rows, notes)


def qp_arrays(path: str, arrays: Mapping[str, Stored]) -> tuple[dict[str, Real], Real]:
    """An ensemble's redshifts, as centres or as both edges, and a row for each of its distributions."""
    kind = np.ravel(arrays["meta/pdf_name"]).astype(str)[0].strip()
    if kind == "hist":
        edges, rows = np.ravel(arrays["meta/bins"]).astype(float), arrays["data/pdfs"]
        places = {"z_low": edges[:-1], "z_high": edges[1:]}
    elif kind == "interp":
        places, rows = {"z_mid": np.ravel(arrays["meta/xvals"]).astype(float)}, arrays["data/yvals"]
    else:
        raise InputError(
            f'{path} is a qp ensemble of the kind "{kind}", and only "hist" and "interp" are read. '
            "Save it again after ensemble.convert_to(qp.interp_gen, xvals=z)."
        )
    return places, np.atleast_2d(np.asarray(rows, float))
