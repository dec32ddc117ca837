"""The formats that astropy reads, and can only read whole."""

import gzip
import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from radiowl.errors import InputError

from ...settings.encodings import decode
from .base import Piece, Stored, Table, batch_slices

if TYPE_CHECKING:
    from astropy.table import Table as AstropyTable

#: How a file of each starts. The first that matches counts.
_SIGNATURES = {
    "ascii.ecsv": r"\A# %ECSV",
    "ascii.tdat": r"(?i)\A(#.*\n|\s)*<HEADER>",
    "votable": r"(?i)\A<[\s\S]*?<(\w+:)?VOTABLE",
    "ascii.html": r"(?i)\A<[\s\S]*?(html|table)\b",
    "ascii.mrt": r"\ATitle:[\s\S]*Byte-by-byte Description",
    "ascii.cds": r"(?i)Byte-by-byte Description",
    "ascii.ipac": r"\A(\\.*\n|\s)*\|.*\|\s*\n\|[\s-]*(double|real|float|int|long|char|date|[drfilc]\b)",
    "ascii.aastex": r"(?m)^\\begin\{deluxetable",
    "ascii.latex": r"(?m)^\s*\\begin\{tabular",
    "ascii.rst": r"\A=+( +=+)+ *\n.*\n=+( +=+)+ *\n",
    "ascii.daophot": r"\A#K ",
    "pandas.json": r"\A(\{\s*\"|\[\s*\{)",
}
_LATEX_UNITS = {
    r"{}^{\circ}": "deg",
    r"{}^{\prime\prime}": "arcsec",
    r"{}^{\prime}": "arcmin",
    "{}^{h}": "hourangle",
}
#: The parts into which CDS splits a position.
_PARTS = {"RA": ("RAh", "RAm", "RAs"), "DE": ("DEd", "DEm", "DEs")}


def recognise(start: str) -> str | None:
    """astropy's name for the format of a file that starts so."""
    text = re.sub(r"\r\n?", "\n", start).lstrip()
    if (
        re.match(r".*\n-+( -+)+ *\n", text)
        and len({len(x.split()) for x in text.splitlines()[1:-1]} - {0}) > 1
    ):
        return "ascii.fixed_width_two_line"  # Only their places tell which cells are blank.
    return next((kind for kind, pattern in _SIGNATURES.items() if re.search(pattern, text)), None)


def open_votable(path: str) -> list[Table]:
    from astropy.io import votable

    with warnings.catch_warnings(action="ignore"):
        names = [table.name or "" for table in votable.parse(path).iter_tables()]
    if not names:
        raise InputError(f"{path} holds no table. Save it again with one.")
    tables: list[Table] = [
        WholeTable(path, "votable", table_id=k, use_names_over_ids=True) for k in range(len(names))
    ]
    for number, (table, name) in enumerate(zip(tables, names, strict=True), 1):
        table.labels = str(number), name
    return tables


class WholeTable(Table):
    """A table that astropy must read whole.

    `kind` is astropy's name for the format. `readme` describes a CDS table whose own file does not.
    """

    def __init__(self, path: str, kind: str, **options: str | int) -> None:
        self.path, self._kind, self._options = path, kind, options
        self.format_name = kind.rpartition(".")[2].upper()
        table = self._load()
        self.names, self._rows = table.colnames, len(table)
        self.units = {
            name: str(table[name].unit) for name in self.names if getattr(table[name], "unit", None)
        }
        self.keywords = dict(table.meta)
        self.word_names = {name for name in self.names if table[name].dtype.kind in "SUO"}

    @property
    def data_names(self) -> list[str]:
        return [name for name in self.names if name not in self.word_names]

    def sexagesimal_unit(self, name: str) -> str | None:
        return super().sexagesimal_unit(name) if name in self.word_names else None

    def _load(self) -> "AstropyTable":
        from astropy.table import Table as AstropyTable

        source: str | io.StringIO | list[str] = self.path
        if self._kind.startswith(("ascii.", "pandas.")) and "readme" not in self._options:
            data = Path(self.path).read_bytes()
            text = decode(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data)
            source = io.StringIO(text) if self._kind == "pandas.json" else text.strip("\r\n").splitlines()
        with warnings.catch_warnings(action="ignore"):
            if self._kind in ("ascii.latex", "ascii.aastex"):
                assert isinstance(source, list)
                return self._load_latex(source)
            options = {"guess": False} if self._kind.startswith("ascii.") else {}
            table = AstropyTable.read(source, format=self._kind, **options, **self._options)
        _join_positions(table)
        return table

    def _load_latex(self, lines: list[str]) -> "AstropyTable":
        """Read a LaTeX table, with the row of units that astropy writes and cannot read back."""
        from astropy.table import Table as AstropyTable

        if self._kind == "ascii.aastex":
            heads = next(line for line in lines if line.startswith(r"\tablehead"))
            names, _, units = heads.partition(r"\\")
            lines = [names + "}" if line is heads and units else line for line in lines]
            found = re.findall(r"\\colhead\{(\$.*?\$|[^}]*)\}", units)
        else:
            units = next(
                (
                    line
                    for line in lines
                    if "mathrm" in line and "&" in line and not re.search(r"\d\.\d", line)
                ),
                "",
            )
            lines, found = [line for line in lines if line is not units], units.rstrip("\\ ").split("&")
        table = AstropyTable.read(lines, format=self._kind, guess=False)
        for column, unit in zip(table.itercols(), found, strict=False):
            for written, meant in _LATEX_UNITS.items():
                unit = unit.replace(written, meant)
            column.unit = re.sub(r"\\mathrm|[${} ]", "", unit) or None
        return table

    def pieces(self) -> list[Piece]:
        return [Piece(0, self._rows, self._rows)] if self._rows else []

    def _batches(self, piece: Piece, names: list[str]) -> Iterator[dict[str, Stored]]:
        table = self._load()
        columns = {
            name: np.ma.array(np.asarray(table[name]), mask=np.ma.getmaskarray(table[name])) for name in names
        }
        for rows in batch_slices(piece):
            yield {name: values[rows] for name, values in columns.items()}


def _join_positions(table: "AstropyTable") -> None:
    for name, parts in _PARTS.items():
        if name not in table.colnames and set(parts) <= set(table.colnames):
            whole, minutes, seconds = np.array([np.ma.asarray(table[x], float).filled(np.nan) for x in parts])
            south = np.signbit(whole)
            if name == "DE" and "DE-" in table.colnames:
                south |= np.char.strip(np.asarray(table["DE-"]).astype(str)) == "-"
            elif name == "DE" and table["DEd"].dtype.kind == "i" and np.any(whole == 0):
                continue  # An integer has no −0, so the hemisphere of these rows is lost.
            size = np.abs(whole) + minutes / 60 + seconds / 3600
            table[name] = np.where(south, -size, size) * (15 if name == "RA" else 1)
            table[name].unit = "deg"
