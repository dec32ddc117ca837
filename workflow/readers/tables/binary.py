"""FITS, Parquet and HDF5, in pieces."""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from radiowl.errors import InputError

from .base import BATCH_ROWS, Piece, Stored, Table, as_text, batch_slices, row_pieces
from .whole import WholeTable

if TYPE_CHECKING:
    import pyarrow
    from astropy.io.fits import BinTableHDU


def open_fits(path: str, zipped: bool) -> list[Table]:
    from astropy.io import fits

    tables: list[Table] = []
    with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
        for number, hdu in enumerate(hdus):
            if (
                isinstance(hdu, fits.BinTableHDU | fits.TableHDU)
                and hdu.name != "LDAC_IMHEAD"
                and len(hdu.columns)
            ):
                is_plain = not zipped and isinstance(hdu, fits.BinTableHDU)
                tables.append(FitsTable(path, hdu) if is_plain else WholeTable(path, "fits", hdu=number))
                tables[-1].labels = (str(number), hdu.name)
    if not tables:
        cause = (
            "is cut short. Copy it again"
            if not zipped and os.path.getsize(path) % 2880
            else "has no FITS table. Give a table, not an image"
        )
        raise InputError(f"{path} {cause}.")
    return tables


class FitsTable(Table):
    """A binary table, read straight from its offset: a memory map would count as memory in use."""

    format_name = "FITS"

    def __init__(self, path: str, hdu: "BinTableHDU") -> None:
        self.path, self.names = path, list(hdu.columns.names)
        self.units = {column.name: column.unit for column in hdu.columns if column.unit}
        self._scaling = {column.name: (column.null, column.bscale, column.bzero) for column in hdu.columns}
        self._logical = {column.name for column in hdu.columns if str(column.format).endswith("L")}
        self._dtype = hdu.columns.dtype.newbyteorder(">")
        self.word_names = {name for name in self.names if self._dtype[name].kind in "SU"}
        self._offset, self._rows = hdu.fileinfo()["datLoc"], hdu.header["NAXIS2"]
        present = max(os.path.getsize(path) - self._offset, 0) // self._dtype.itemsize
        if present < self._rows:
            raise InputError(
                f"{path} is cut short: it holds {present} of its {self._rows} rows. Copy it again."
            )

    def pieces(self) -> list[Piece]:
        return row_pieces(self._rows)

    def _batches(self, piece: Piece, names: list[str]) -> Iterator[dict[str, Stored]]:
        with Path(self.path).open("rb") as file:
            file.seek(self._offset + piece.start * self._dtype.itemsize)
            for rows in batch_slices(piece):
                count = rows.stop - rows.start
                records = np.frombuffer(file.read(count * self._dtype.itemsize), self._dtype, count)
                yield {name: self._physical(name, records[name]) for name in names}

    def _physical(self, name: str, stored: Stored) -> Stored:
        if name in self._logical:
            return np.select([stored == ord("T"), stored == ord("F")], [1.0, 0.0], np.nan)
        null, scale, zero = self._scaling[name]
        return _unpacked(
            stored, [null] if null is not None and stored.dtype.kind in "iu" else [], scale, zero
        )


def _unpacked(stored: Stored, nulls: list[float], scale: float | None, zero: float | None) -> Stored:
    """A FITS column with its scale and fill value applied.

    Long integers stay integers, since a float would lose their last digits.
    """
    values = stored
    if stored.dtype.kind == "i" and zero == 2**63 and (scale or 1) == 1:  # How FITS holds unsigned ones.
        values = stored.astype(np.uint64) + np.uint64(2**63)
    elif (scale or 1) != 1 or zero:
        values = stored * np.float64(scale or 1) + np.float64(zero or 0)
    return (
        np.ma.array(values, mask=np.isin(stored, np.array(nulls).astype(stored.dtype))) if nulls else values
    )


def _from_arrow(column: "pyarrow.Array") -> Stored:
    import pyarrow as pa
    import pyarrow.compute

    kind = column.type
    if pa.types.is_integer(kind) and column.null_count:
        return np.ma.array(column.fill_null(0).to_numpy(), mask=_from_arrow(column.is_null()))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        lengths = np.unique(_from_arrow(pa.compute.list_value_length(column)))
        if len(lengths) == 1 and not column.null_count:
            flat = _from_arrow(column.flatten())
            return flat.reshape(len(column), lengths[0], *flat.shape[1:])
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _astropy_units(lines: Iterable[str]) -> dict[str, str]:
    """The units from the YAML header in which astropy keeps them, where a format has no place for them."""
    from astropy.table.meta import get_header_from_yaml

    return {c["name"]: c["unit"] for c in get_header_from_yaml(lines)["datatype"] if c.get("unit")}


class ParquetTable(Table):
    format_name = "Parquet"

    def __init__(self, path: str) -> None:
        import pyarrow.parquet as pq

        with Path(path).open("rb") as file:
            file.seek(-4, os.SEEK_END)
            if file.read() != b"PAR1":
                raise EOFError
        with pq.ParquetFile(path) as file:
            schema = file.schema_arrow
            self._rows = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
        self.path, self.names = path, schema.names
        self.word_names = {field.name for field in schema if "string" in str(field.type)}
        self.keywords = {as_text(key): value for key, value in (schema.metadata or {}).items()}
        header = (schema.metadata or {}).get(b"table_meta_yaml")
        self.units = _astropy_units(header.decode().splitlines()) if header else {}
        for field in schema:
            if unit := (field.metadata or {}).get(b"unit") or (field.metadata or {}).get(b"units"):
                self.units[field.name] = unit.decode()

    def pieces(self) -> list[Piece]:
        return [Piece(i, i + 1, rows) for i, rows in enumerate(self._rows) if rows]

    def _batches(self, piece: Piece, names: list[str]) -> Iterator[dict[str, Stored]]:
        import pyarrow.parquet as pq

        with pq.ParquetFile(self.path, buffer_size=2**20, pre_buffer=False) as file:
            for batch in file.iter_batches(BATCH_ROWS, [piece.start], names, use_threads=False):
                yield {name: _from_arrow(batch[name]) for name in names}


class _Dataset(NamedTuple):
    name: str
    place: str
    field: str | None
    shape: tuple[int, ...]
    kind: str
    unit: object


class Hdf5Table(Table):
    """A table whose columns are HDF5 datasets, or their fields.

    A name that is used twice is given with its path.
    """

    format_name = "HDF5"

    def __init__(self, path: str) -> None:
        import h5py

        self.path, self.units = path, {}
        found: list[_Dataset] = []
        #: For each dataset, as the CF conventions have them: its marks for a missing value, scale and offset.
        self._packing: dict[str, tuple[list[float], float, float]] = {}
        keywords: dict[str, object] = {}
        with h5py.File(path) as file:
            places: list[str] = []
            file.visit(places.append)
            for place in places:
                data, header = file[place], file.get(f"{place}.__table_column_meta__")
                if not isinstance(data, h5py.Dataset) or not data.ndim or place.endswith("column_meta__"):
                    continue
                for above in (*reversed(PurePosixPath(place).parents), place):  # The nearest one counts.
                    keywords |= {x: y for x, y in file[str(above)].attrs.items() if np.isscalar(y)}
                units = _astropy_units(line.decode() for line in header) if header else {}
                found += [
                    _Dataset(name, place, name, data.shape, data.dtype[name].kind, units.get(name))
                    for name in data.dtype.names or ()
                ]
                if not data.dtype.names:
                    nulls = [
                        x
                        for key in ("_FillValue", "missing_value")
                        for x in np.ravel(data.attrs.get(key, []))
                    ]
                    scale, zero = (
                        float(np.ravel(data.attrs.get(key, 0))[0]) for key in ("scale_factor", "add_offset")
                    )
                    self._packing[place] = nulls, scale, zero
                    unit = data.attrs.get("unit", data.attrs.get("units"))
                    short = place.rpartition("/")[2]
                    found.append(_Dataset(short, place, None, data.shape, data.dtype.kind, unit))
        plain_uses, uses = Counter(x.name for x in found if len(x.shape) == 1), Counter(x.name for x in found)
        self._columns: dict[str, _Dataset] = {}
        for x in found:
            is_unique = (plain_uses if len(x.shape) == 1 else uses)[x.name] == 1
            name = x.name if is_unique else f"{x.place}/{x.field}" if x.field else x.place
            self._columns.setdefault(name, x)
            if x.unit:
                self.units[name] = as_text(x.unit)
        self.names = [name for name, x in self._columns.items() if len(x.shape) == 1]
        self.array_names = [name for name in self._columns if name not in self.names]
        self.word_names = {name for name, x in self._columns.items() if x.kind in "SUO"}
        self.keywords = keywords

    def names_beside(self, name: str) -> list[str]:
        return [x for x in self.names if self._columns[x].shape[0] == self._columns[name].shape[0]]

    def pieces(self) -> list[Piece]:
        return row_pieces(max((self._columns[name].shape[0] for name in self.names), default=0))

    def _batches(self, piece: Piece, names: list[str]) -> Iterator[dict[str, Stored]]:
        import h5py

        columns = {name: self._columns[name] for name in names}
        if len({x.shape[0] for x in columns.values()}) > 1:
            raise InputError(f"{self.path}: {', '.join(names)} differ in length. Name columns of one table.")
        with h5py.File(self.path) as file:
            for rows in batch_slices(piece):
                data = {place: file[place][rows] for place in {x.place for x in columns.values()}}
                yield {
                    name: data[x.place][x.field]
                    if x.field
                    else _unpacked(data[x.place], *self._packing[x.place])
                    for name, x in columns.items()
                }
