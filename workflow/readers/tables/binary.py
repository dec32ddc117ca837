"""FITS, Parquet and HDF5 in pieces, and the formats that astropy can only read whole."""

import gzip
import os
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from radiowl.errors import InputError

from ...settings.encodings import decode
from .base import BATCH_ROWS, Piece, Table, batch_slices, row_pieces


def open_fits(path: str, zipped: bool) -> Table:
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
        tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        tables = [hdu for hdu in tables if hdu.name != "LDAC_IMHEAD"]
        if not tables:
            raise InputError(f"{path} has no FITS table, or is cut short. Give a table, not an image.")
        if any(hdu.columns.names == tables[0].columns.names for hdu in tables[1:]):
            raise InputError(
                f"{path} has several tables with the same columns. Stack them, or save each as a file."
            )
        if zipped or isinstance(tables[0], fits.TableHDU):
            return WholeTable(path, "fits", hdu=hdus.index(tables[0]))
        return FitsTable(path, tables[0])


class FitsTable(Table):
    """A binary table, read straight from its offset: a memory map would count as memory in use."""

    def __init__(self, path: str, hdu: Any) -> None:
        self.path, self.names = path, list(hdu.columns.names)
        self.units = {column.name: column.unit for column in hdu.columns if column.unit}
        self._scaling = {column.name: (column.null, column.bscale, column.bzero) for column in hdu.columns}
        self._dtype = hdu.columns.dtype.newbyteorder(">")
        self._offset, self._rows = hdu.fileinfo()["datLoc"], hdu.header["NAXIS2"]
        present = max(os.path.getsize(path) - self._offset, 0) // self._dtype.itemsize
        if present < self._rows:
            raise InputError(
                f"{path} is cut short: it holds {present} of its {self._rows} rows. Copy it again."
            )

    def pieces(self) -> list[Piece]:
        return row_pieces(self._rows)

    def _batches(self, piece: Piece, names: list[str]) -> Iterator[dict[str, Any]]:
        with Path(self.path).open("rb") as file:
            file.seek(self._offset + piece.start * self._dtype.itemsize)
            for rows in batch_slices(piece):
                count = rows.stop - rows.start
                records = np.frombuffer(file.read(count * self._dtype.itemsize), self._dtype, count)
                yield {name: self._physical(records[name], *self._scaling[name]) for name in names}

    @staticmethod
    def _physical(stored: Any, null: int | None, scale: float | None, zero: float | None) -> Any:
        values = stored * float(scale or 1) + float(zero or 0) if scale or zero else stored
        return (
            np.where(stored == null, np.nan, values)
            if null is not None and stored.dtype.kind in "iu"
            else values
        )


def _astropy_units(lines: Iterable[str]) -> dict[str, str]:
    """astropy keeps units in a YAML header when a format has no place for them."""
    from astropy.table.meta import get_header_from_yaml

    return {c["name"]: c["unit"] for c in get_header_from_yaml(lines)["datatype"] if c.get("unit")}


class ParquetTable(Table):
    def __init__(self, path: str) -> None:
        import pyarrow.parquet as pq

        with pq.ParquetFile(path) as file:
            schema = file.schema_arrow
            self._rows = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
        self.path, self.names = path, schema.names
        header = (schema.metadata or {}).get(b"table_meta_yaml")
        self.units = _astropy_units(header.decode().splitlines()) if header else {}
        for field in schema:
            if unit := (field.metadata or {}).get(b"unit") or (field.metadata or {}).get(b"units"):
                self.units[field.name] = unit.decode()

    def pieces(self) -> list[Piece]:
        return [Piece(i, i + 1, rows) for i, rows in enumerate(self._rows) if rows]

    def _batches(self, piece: Piece, names: list[str]) -> Iterator[dict[str, Any]]:
        import pyarrow.parquet as pq

        with pq.ParquetFile(self.path, buffer_size=2**20, pre_buffer=False) as file:
            for batch in file.iter_batches(BATCH_ROWS, [piece.start], names, use_threads=False):
                yield {name: batch[name].to_numpy(zero_copy_only=False) for name in names}


class Hdf5Table(Table):
    """Columns are one-dimensional datasets or their fields. A name used twice is given with its path."""

    def __init__(self, path: str) -> None:
        import h5py

        self.path, self.units = path, {}
        found: list[tuple[str, str, str | None, int, Any]] = []
        with h5py.File(path) as file:
            places: list[str] = []
            file.visit(places.append)
            for place in places:
                data, header = file[place], file.get(f"{place}.__table_column_meta__")
                if not isinstance(data, h5py.Dataset) or data.ndim != 1 or place.endswith("column_meta__"):
                    continue
                units = _astropy_units(line.decode() for line in header) if header else {}
                found += [(name, place, name, len(data), units.get(name)) for name in data.dtype.names or ()]
                if not data.dtype.names:
                    unit = data.attrs.get("unit", data.attrs.get("units"))
                    found.append((place.rpartition("/")[2], place, None, len(data), unit))
        uses = Counter(name for name, *_ in found)
        self._columns = {}
        for short, place, field, rows, unit in found:
            name = short if uses[short] == 1 else f"{place}/{field}" if field else place
            self._columns[name] = place, field, rows
            if unit:
                self.units[name] = unit.decode() if isinstance(unit, bytes) else str(unit)
        self.names = list(self._columns)

    def pieces(self) -> list[Piece]:
        return row_pieces(max((rows for *_, rows in self._columns.values()), default=0))

    def _batches(self, piece: Piece, names: list[str]) -> Iterator[dict[str, Any]]:
        import h5py

        columns = {name: self._columns[name] for name in names}
        if len({rows for *_, rows in columns.values()}) > 1:
            raise InputError(f"{self.path}: {', '.join(names)} differ in length. Name columns of one table.")
        with h5py.File(self.path) as file:
            for rows in batch_slices(piece):
                data = {place: file[place][rows] for place in {place for place, *_ in columns.values()}}
                yield {
                    name: data[place][field] if field else data[place]
                    for name, (place, field, _) in columns.items()
                }


class WholeTable(Table):
    """ECSV, VOTable, and FITS that is zipped or in ASCII."""

    def __init__(self, path: str, kind: str, **options: Any) -> None:
        self.path, self._kind, self._options = path, kind, options
        table = self._load()
        self.names, self._rows = table.colnames, len(table)
        self.units = {
            name: str(table[name].unit) for name in self.names if getattr(table[name], "unit", None)
        }

    def _load(self) -> Any:
        from astropy.table import Table as AstropyTable

        source: Any = self.path
        if self._kind == "ascii.ecsv":
            data = Path(self.path).read_bytes()
            source = (
                decode(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data).strip().splitlines()
            )
        with warnings.catch_warnings(action="ignore"):
            return AstropyTable.read(source, format=self._kind, **self._options)

    def pieces(self) -> list[Piece]:
        return [Piece(0, self._rows, self._rows)]

    def _batches(self, piece: Piece, names: list[str]) -> Iterator[dict[str, Any]]:
        table = self._load()
        columns = {
            name: np.ma.array(np.asarray(table[name]), mask=np.ma.getmaskarray(table[name])) for name in names
        }
        for rows in batch_slices(piece):
            yield {name: values[rows] for name, values in columns.items()}
