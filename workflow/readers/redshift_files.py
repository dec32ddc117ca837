"""n(z) as surveys publish it: tables of one bin or many, two-point FITS files, SACC, and stacks."""

import json
import re
from typing import TYPE_CHECKING

import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError
from radiowl.theory.redshifts import Redshifts

from ..notes import Notes
from .redshift_stacks import NOT_A_BIN, rows_as_columns, stacked_columns
from .sacc_files import is_sacc, load_sacc, tracer_order
from .tables import open_tables, read_columns, reading, split_label
from .tables.base import Table

if TYPE_CHECKING:
    import sacc

#: The names of the columns that place a row in redshift.
_PLACES = {
    "centre": re.compile(r"(?i)z|z_?(mid|cent|mean|true|phot|spec)\w*|redshift|bin_?cent\w*"),
    "left": re.compile(r"(?i)z_?(low?|lower|min|left|start)|bin_?(low|start|left)\w*"),
    "right": re.compile(r"(?i)z_?(hi|high|up|upper|max|right|end)|bin_?(high|end|right)\w*"),
}
#: Deconvolution leaves dips below zero. One past this share of the peak is something else.
_DEEPEST_DIP = 0.05
#: A first z within this share of a row from 0 cannot be the centre of a whole row.
_A_HAIR = 0.25


def read_redshifts(path: str, z_at: str, notes: Notes) -> list[Redshifts]:
    """The n(z) of each of the file's bins, in the file's order."""
    with reading(path):
        if is_sacc(split_label(path)[0]):
            return _from_sacc(path, notes)
        columns, hint = stacked_columns(path, notes), ""
        if columns is None:
            table = _choose_table(path)
            columns = rows_as_columns(table, _PLACES["centre"], notes) or _columns_of(path, table)
            hint = table.column_hint
    z, guessed = _take_centres(columns, z_at)
    if len(z) < 3 or z[0] < 0 or z[-1] > 20 or np.any(np.diff(z) <= 0):
        raise InputError(
            f"{path}: z must be the first column, with three or more values that rise within 0 to 20.{hint}"
        )
    bins = _without_totals(path, columns, notes)
    for name, density in bins.items():
        steps = np.diff(density)
        if len(bins) > 1 and (np.all(steps >= 0) and density[-1] > 0):
            notes.warn(
                f"{path}: {name} never falls, and is taken for a bin's n(z). If it is not one, remove it."
            )
    means = [z @ density / max(density.sum(), 1e-300) for density in bins.values()]
    if np.any(np.diff(means) < 0) and not all(re.search(r"\d", name) for name in bins):
        notes.warn(
            f"{path}: its bins are taken in the order {', '.join(bins)}, in which their mean z does not "
            "rise. To give the order, name them bin1, bin2 and so on."
        )
    counted = any(re.fullmatch(r"(?i)counts?|n|n_?gal\w*|number", name) for name in bins)
    if counted and np.ptp(np.diff(z)) > 0.05 * np.diff(z).mean():
        notes.warn(
            f"{path} has uneven rows, and is taken as per unit z. If it holds counts, divide by each width."
        )
    if (
        guessed
        and z[0] < _A_HAIR * (z[1] - z[0])
        and any(density[0] > 1e-6 * density.max() for density in bins.values())
    ):
        notes.warn(
            f'{path} has galaxies at z = {z[0]:g}. If z is each bin\'s left edge, set theory.nz_at = "left".'
        )
    return [
        _distribution(path if len(bins) == 1 else f"{path}, {name}", z, x, notes) for name, x in bins.items()
    ]


def _columns_of(path: str, table: Table) -> dict[str, Real]:
    names = table.data_names
    if len(names) < 2 or len(set(names)) < len(names):
        raise InputError(f"{path} has the columns {', '.join(names)}. Give z, and then n(z) for each bin.")
    return dict(zip(names, read_columns(table, names), strict=True))


def _choose_table(path: str) -> Table:
    tables = open_tables(path)
    sources = [table for table in tables if "NZ_SOURCE" in map(str.upper, table.labels)]
    with_z = [
        table for table in tables if any(x.fullmatch(name) for x in _PLACES.values() for name in table.names)
    ]
    first, *others = sources or with_z or tables
    if others:
        labels = ", ".join(table.labels[1] or table.labels[0] for table in (first, *others))
        raise InputError(
            f"{path} has several tables that could be n(z): {labels}. Name one, as in "
            f"{path}[{first.labels[0]}]."
        )
    return first


def _take_centres(columns: dict[str, Real], z_at: str) -> tuple[Real, bool]:
    """Take the redshifts out of `columns`. Return the centres, and whether that is only a guess."""
    names = list(columns)
    # A title such as "Source redshift" looks like a header, so a name counts only for values that rise.
    rising = [name for name in names if np.all(np.diff(columns[name]) > 0)]
    places = {kind: name for name in reversed(rising) for kind, x in _PLACES.items() if x.fullmatch(name)}
    if (
        len(names) == 2
        and names[0] in rising
        and not re.fullmatch(r"(?i)d?[npf]\W?d?z?\W?|pdf|density", names[0])
    ):
        places = {kind: name for kind, name in places.items() if name == names[0]}
    if not places:
        places = {"centre": names[0]}
        for k in (k for k in (1, 2) if k + 1 < len(names)):  # A row's right edge is the next one's left.
            if names[k] in rising and np.allclose(columns[names[k]][:-1], columns[names[0]][1:], atol=1e-4):
                places = {"left": names[0], "right": names[k]} | ({"centre": names[1]} if k == 2 else {})
    z = {kind: columns.pop(name) for kind, name in places.items()}
    if "left" in z and "right" in z:
        return z.get("centre", (z["left"] + z["right"]) / 2), False
    if "centre" in z and (len(z) > 1 or z_at == "centre" or re.search("(?i)mid|cent", places["centre"])):
        return z["centre"], len(z) == 1 and not re.search("(?i)mid|cent", places["centre"])
    (edge,) = z.values()
    if len(edge) < 2:
        return edge, False
    if "right" in z:
        return edge - np.diff(edge, prepend=2 * edge[0] - edge[1]) / 2, False
    return edge + np.diff(edge, append=2 * edge[-1] - edge[-2]) / 2, False


def _without_totals(path: str, columns: dict[str, Real], notes: Notes) -> dict[str, Real]:
    bins = {name: x for name, x in columns.items() if not NOT_A_BIN.fullmatch(name)} or columns
    total = np.sum(list(bins.values()), axis=0)
    if len(bins) > 2:
        bins = {
            name: x
            for name, x in bins.items()
            if not np.allclose(2 * x, total, rtol=1e-3, atol=1e-4 * total.max())
        }
    if not bins:
        raise InputError(f"{path} has no column of n(z). Give z, and then n(z) for each bin.")
    if ignored := [name for name in columns if name not in bins]:
        notes.warn(
            f"{path}: {', '.join(ignored)} is taken for a total, an error or a label, and not for a bin. If "
            "it is one, give it a file of its own."
        )
    # BIN1, BIN2, … keep their numbers, in whatever order the file has them.
    if all(re.fullmatch(r"\D+\d+", name) for name in bins):
        return dict(sorted(bins.items(), key=lambda item: int(re.sub(r"\D", "", item[0]))))
    return bins


def _distribution(where: str, z: Real, density: Real, notes: Notes) -> Redshifts:
    if not np.any(density > 0):
        raise InputError(f"{where}: n(z) is zero everywhere. Give a bin that holds galaxies.")
    if (dip := -density.min() / density.max()) > _DEEPEST_DIP:
        raise InputError(
            f"{where}: n(z) is negative at z = {z[np.argmin(density)]:g}, by {dip:.0%} of its peak. Check "
            "the column."
        )
    if dip > 0:
        notes.warn(
            f"{where}: n(z) dips below zero, by {dip:.2%} of its peak at z = {z[np.argmin(density)]:g}. That "
            "is taken as 0."
        )
    # Close both ends a step further out, so that the outer rows count in full. Where z = 0 comes sooner, the
    # density there is what still gives the first row all its galaxies.
    density, step = np.maximum(density, 0), z[1] - z[0]
    if z[0] > 0:
        at_start = density[0] * np.clip(step / z[0] - 1, 0, 1)
        z, density = np.r_[max(z[0] - step, 0.0), z], np.r_[at_start, density]
    return Redshifts(np.r_[z, 2 * z[-1] - z[-2]], np.r_[density, 0])


def tracer_redshifts(where: str, tracer: "sacc.tracers.NZTracer", notes: Notes) -> Redshifts:
    z, density = np.asarray(tracer.z, float), np.asarray(tracer.nz, float)
    if len(z) < 3 or not (
        np.isfinite([z, density]).all() and z[0] >= 0 and z[-1] <= 20 and min(np.diff(z)) > 0
    ):
        raise InputError(
            f"{where}: n(z) must be finite, at three or more redshifts that rise within 0 to 20. Mend it."
        )
    return _distribution(where, z, density, notes)


def _from_sacc(path: str, notes: Notes) -> list[Redshifts]:
    """The n(z) of a SACC file's tracers of shear, in the order of their names' numbers.

    Or that of the one tracer that the path names.
    """
    file, label = split_label(path)
    data = load_sacc(file)
    tracers = {name: x for name, x in data.tracers.items() if hasattr(x, "nz")}
    of_shear = {
        name
        for point in data.data
        if re.match("galaxy_shear_|cl_ee|xi_plus", point.data_type)
        for name in point.tracers
    }
    names = [name for name, x in tracers.items() if x.quantity == "galaxy_shear" or name in of_shear] or [
        name for name in tracers if re.match("(?i)source|src|wl|shear", name)
    ]
    if label is not None:
        if label not in tracers:
            raise InputError(
                f"{file} is SACC, and has no tracer {label} with an n(z). Remove the brackets for every "
                f"bin of sources, or name one of: {', '.join(tracers)}."
            )
        names = [label]
    if not names:
        raise InputError(
            f"{path} has no tracer of shear with an n(z), among: {', '.join(data.tracers)}. Save the "
            "sources' n(z) as a table."
        )
    order = tracer_order(data, names)
    redshifts = [tracer_redshifts(f"{path}, {name}", tracers[name], notes) for name in order.names]
    if not order.is_certain:
        raise InputError(
            f"The names of the tracers in {path} do not say which bin each is. Name them one by one, in the "
            f"order of the bins, as in nz_files = {json.dumps([f'{path}[{x}]' for x in order.names])}."
        )
    return redshifts
