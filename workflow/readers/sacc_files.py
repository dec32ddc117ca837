"""Open a SACC file, whichever way it was saved."""

import gzip
import io
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from radiowl.arrays import Real
from radiowl.errors import InputError

from .redshift_stacks import qp_arrays
from .tables import is_hdf5, reading

if TYPE_CHECKING:
    import sacc
    from astropy.table import Table

_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")


def _start(path: str) -> tuple[bytes, bool]:
    """A file's first bytes once it is unzipped, and whether it is zipped."""
    with Path(path).open("rb") as file:
        start = file.read(9)
    if not start.startswith(b"\x1f\x8b"):
        return start, False
    with gzip.open(path) as packed:
        return packed.read(9), True


@contextmanager
def _unzipped(path: str) -> Iterator[str]:
    """The path of an unzipped copy, since the libraries unzip only by a file's name, if at all."""
    if not _start(path)[1]:
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="radiowl-") as folder:
        plain = Path(folder, "unzipped.sacc")
        with gzip.open(path) as packed, plain.open("wb") as file:
            shutil.copyfileobj(packed, file)
        yield str(plain)


def is_sacc(path: str) -> bool:
    start = _start(path)[0]
    if start.startswith(b"\x89HDF") or is_hdf5(path):
        import h5py

        with _unzipped(path) as plain, h5py.File(plain) as file:
            return any(name.startswith("tracer") for name in file)
    if start != b"SIMPLE  =":
        return False
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
        return any("SACCTYPE" in hdu.header for hdu in hdus)


def load_sacc(path: str) -> "sacc.Sacc":
    try:
        import sacc
    except ImportError:
        raise InputError(
            f"{path} is SACC, which needs the sacc library. Install radiowl's sacc extra."
        ) from None

    class WithoutQp(sacc.Sacc):  # type: ignore[misc]
        @classmethod
        def from_tables(cls, tables: list["Table"], cov: object = None) -> "sacc.Sacc":
            return sacc.Sacc.from_tables(_with_plain_tracers(path, tables), cov)

    # It prints a notice for every file of an older format.
    with (
        reading(path),
        warnings.catch_warnings(action="ignore"),
        redirect_stdout(io.StringIO()),
        _unzipped(path) as plain,
    ):
        try:
            return WithoutQp.load_hdf5(plain) if is_hdf5(plain) else WithoutQp.load_fits(plain)
        except (ImportError, RuntimeError) as error:  # A kind of tracer, or a newer format.
            raise InputError(f"{path} cannot be read ({error}). Install that, or upgrade sacc.") from None


def _with_plain_tracers(path: str, tables: list["Table"]) -> list["Table"]:
    """Make each qp ensemble a table of its fiducial n(z), or else of its mean, without the qp library."""
    import sacc

    ensembles: dict[str, dict[str, Table]] = {}
    plain = []
    for table in tables:
        if table.meta.get("SACCCLSS", "").upper() == "QPNZ":
            ensembles.setdefault(table.meta["SACCNAME"], {})[table.meta["SACCPART"]] = table
        else:
            plain.append(table)
    tracers = sacc.Sacc()
    for name, parts in ensembles.items():
        arrays = {
            f"{part}/{x}": np.asarray(table[x]) for part, table in parts.items() for x in table.colnames
        }
        # For a histogram, sacc's own fiducial n(z) is taken at the edges, and so is half a bin off.
        if "fid" in parts and not np.array_equal(arrays["fid/z"], np.ravel(arrays.get("meta/bins", []))):
            z, nz = arrays["fid/z"], arrays["fid/nz"]
        else:
            places, rows = qp_arrays(f"{path}, {name}", arrays)
            z, nz = np.mean(list(places.values()), axis=0), rows.mean(axis=0)
        tracers.add_tracer("NZ", name, z, nz, quantity=parts["meta"].meta.get("SACCQTTY", "generic"))
    return (
        [*(x for x in tracers.to_tables() if x.meta["SACCTYPE"] == "tracer"), *plain] if ensembles else plain
    )


class TracerOrder(NamedTuple):
    """Which tracer is which bin."""

    names: list[str]
    #: False if another order is as likely to be the one that a user has in mind.
    is_certain: bool
    #: None unless each tracer has an n(z).
    mean_redshifts: Real | None


def tracer_order(data: "sacc.Sacc", names: Sequence[str], given: Sequence[str] | None = None) -> TracerOrder:
    """Which tracer is which bin.

    The order is `given`, or else that of the numbers in the names, in which z0.75 comes before z0.9, and bin9
    before bin10.

    That order is certain if the names differ only by one whole number, or if it is also that of the tracers'
    mean redshifts. For tracers with no n(z), the order of the file stands in for that.
    """
    pieces = {name: _NUMBER.split(name) for name in names}
    ordered = list(
        given or sorted(names, key=lambda x: [float(y) if k % 2 else y for k, y in enumerate(pieces[x])])
    )
    tracers, means = [data.tracers.get(name) for name in ordered], None
    if all(np.sum(getattr(x, "nz", 0)) > 0 for x in tracers):
        means = np.array([np.trapezoid(x.z * x.nz, x.z) / np.trapezoid(x.nz, x.z) for x in tracers])
    agrees = (
        ordered == [x for x in data.tracers if x in names] if means is None else np.all(np.diff(means) > 0)
    )
    return TracerOrder(ordered, bool(given or agrees or _are_numbered(list(pieces.values()))), means)


def _are_numbered(pieces: list[list[str]]) -> bool:
    """Whether split names are alike but for one whole number. z05 and z0p75 may be decimals, so are not."""
    if len(set(map(len, pieces))) > 1:
        return False
    varying = [x for x in zip(*pieces, strict=True) if len(set(x)) > 1]
    if len(varying) != 1 or not all(x.isdigit() for x in varying[0]):
        return not varying
    may_be_decimals = len(pieces[0]) > 3 or any(x.startswith("0") and x != "0" for x in varying[0])
    is_count = max(map(int, varying[0])) <= len(pieces)
    return len(set(map(len, varying[0]))) == 1 or is_count or not may_be_decimals
