"""Tables as astropy, source finders and archives write them."""

import warnings

import h5py
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits, registry
from astropy.table import MaskedColumn, Table

from radiowl import InputError, RadiowlWarning
from support import mock_catalogue
from support.readings import COLUMNS, assert_same, reduce

_KNOWN = registry.get_formats(Table, "Write")
#: The rest are other names for these, or hold a table of tables.
FORMATS = [
    name
    for name in _KNOWN["Format"].tolist()
    if name.startswith(("ascii.", "pandas.")) or name in ("fits", "hdf5", "parquet", "votable", "jsviewer")
]
NO_NAMES = ("ascii.no_header", "ascii.fast_no_header", "ascii.fixed_width_no_header")
KEEP_UNITS = ("fits", "hdf5", "parquet", "votable", "ascii.ecsv", "ascii.ipac", "ascii.mrt", "ascii.latex")


def reference(folder, columns=COLUMNS, changes=None):
    Table(columns).write(folder / "clean.fits", overwrite=True)
    return reduce(folder / "clean.fits", changes)


@pytest.mark.filterwarnings("error::radiowl.RadiowlWarning")
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_that_astropy_writes_gives_the_clean_result(tmp_path, kind, seed):
    rng = np.random.default_rng([seed, FORMATS.index(kind)])
    count = rng.integers(60, 120)
    columns = {name: x.round(6) for name, x in mock_catalogue.small(count, seed).items()}
    columns["dec"] *= rng.choice([-1, 1])
    no_angle = rng.random(count) < 0.3 * seed
    columns["pol_angle"][no_angle] = np.nan
    table = Table({name: columns[name] for name in rng.permutation(list(columns)).tolist()})
    table["pol_angle"] = MaskedColumn(columns["pol_angle"], mask=no_angle)
    if seed and kind in KEEP_UNITS:
        table["pol_angle"] = MaskedColumn(np.radians(columns["pol_angle"]), mask=no_angle, unit="rad")
    if kind == "ascii.mrt":  # Left to itself, astropy keeps two digits of a column that has a tiny number.
        for column in table.itercols():
            column.format = ".9f"
    options = {"serialize_meta": True, "path": "sources"} if kind == "hdf5" else {}
    with warnings.catch_warnings(action="ignore"):
        table.write(tmp_path / "table", format=kind, **options)
    changes = {}
    if kind in NO_NAMES:
        roles = ["weight" if name == "w" else name for name in table.colnames]
        first = 2 if "fixed_width" in kind else 1  # A row that starts with a bar has an empty first field.
        changes = {f"catalogue.columns.{role}": f"column {k}" for k, role in enumerate(roles, first)}
    assert_same(reduce(tmp_path / "table", changes), reference(tmp_path, columns))


def rows(pattern, *columns):
    return "".join(pattern.format(*row) + "\n" for row in zip(*columns, strict=True))


def sextractor():
    names = ["NUMBER", "RA", "DEC", "FLUX_APER", "E1", "E2", "POL_ANGLE", "W"]
    places = [1, 2, 3, 4, 6, 7, 8, 9]  # FLUX_APER is a vector of two.
    header = rows(
        "# {:3} {:<14} Some words here   {}", places, names, ["", "[deg]", "[deg]", "[count]"] + [""] * 4
    )
    return header + rows(
        "{:5} {:.9f} {:+.9f} 1.5 2.5 {:.8f} {:.8f} {:.7f} {:.8f}", range(400), *COLUMNS.values()
    )


def selavy():
    layout = "{:>14}{:>16}{:>16}{:>16}{:>16}{:>16}{:>16}{:>12}"
    header = "#" + layout.format("island_id", *COLUMNS, "comment")[1:] + "\n"
    header += "#" + layout.format("--", "[deg]", "[deg]", "", "", "[deg]", "", "")[1:] + "\n"
    return header + rows(
        "{:>14}" + "{:16.9f}" * 6 + " " * 12, [f"SB1_island_{k}" for k in range(400)], *COLUMNS.values()
    )


def sofia():
    layout = "{:>30}" + "{:>16}" * 6
    lines = [range(1, 8), ["name", *COLUMNS], ["-", "deg", "deg", "-", "-", "deg", "-"]]
    header = (
        "# SoFiA source catalogue\n#\n" + "".join("#" + layout.format(*x)[1:] + "\n" for x in lines) + "\n"
    )
    return header + rows("{:>30}" + "{:16.9f}" * 6, ['"SoFiA J100000.00+020000.0"'] * 400, *COLUMNS.values())


def vizier(separator=" "):
    place = SkyCoord(COLUMNS["ra"], COLUMNS["dec"], unit="deg")
    ra = place.ra.to_string(u.hourangle, sep=separator, precision=6, pad=True)
    dec = place.dec.to_string(u.deg, sep=separator, precision=5, pad=True, alwayssign=True)
    header = '#Title: A survey\n\nra;dec;e1;e2;pol_angle;w\n"h:m:s";"d:m:s"; ; ;deg; \n' + ";".join(
        ["-----"] * 6
    )
    return header + "\n" + rows("{};{};{:.8f};{:.8f};{:.7f};{:.8f}", ra, dec, *list(COLUMNS.values())[2:])


def short_rows():
    return ",".join([*COLUMNS, "flag", "remark"]) + "\n" + rows(",".join(["{:.9f}"] * 6), *COLUMNS.values())


def hours():
    header = "RA (hr),dec,e1,e2,pol_angle,w\n"
    return header + rows(",".join(["{:.11f}"] * 6), COLUMNS["ra"] / 15, *list(COLUMNS.values())[1:])


@pytest.mark.parametrize("write", [sextractor, selavy, sofia, vizier, lambda: vizier(":"), short_rows, hours])
def test_source_finders_and_archives_tables_give_the_clean_result(tmp_path, write):
    (tmp_path / "sources.txt").write_text(write())
    assert_same(reduce(tmp_path / "sources.txt"), reference(tmp_path))


def test_a_declination_of_minus_zero_degrees_keeps_its_sign(tmp_path):
    columns = COLUMNS | {"dec": COLUMNS["dec"] - 3}
    dec = SkyCoord(0, columns["dec"], unit="deg").dec.to_string(sep=":", precision=5, pad=True)
    Table(columns | {"dec": dec.tolist()}).write(tmp_path / "a.csv")
    assert_same(reduce(tmp_path / "a.csv"), reference(tmp_path, columns))


def test_a_catalogue_may_be_in_a_later_extension_or_in_several(tmp_path):
    parts = [Table({"tile": [1], "seeing": [0.5]}), Table(COLUMNS)[:150], Table(COLUMNS)[150:]]
    fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, parts)]).writeto(tmp_path / "a.fits")
    assert_same(reduce(tmp_path / "a.fits"), reference(tmp_path))
    assert_same(reduce(f"{tmp_path}/a.fits[3]"), reference(tmp_path, parts[2]))
    with pytest.raises(InputError, match=r"has no table 7. Choose from: 1, 2, 3"):
        reduce(f"{tmp_path}/a.fits[7]")


def test_packed_hdf5_values_after_a_user_block_are_unpacked(tmp_path):
    packed = np.where(np.arange(400) < 50, -32768, np.round((COLUMNS["pol_angle"] - 90) * 100)).astype("i2")
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=1024) as file:
        for name, values in (COLUMNS | {"pol_angle": packed}).items():
            file[name] = values
        file["pol_angle"].attrs.update(scale_factor=0.01, add_offset=90.0, _FillValue=np.int16(-32768))
    unpacked = np.where(packed == -32768, np.nan, packed / 100 + 90)
    assert_same(reduce(tmp_path / "a.h5"), reference(tmp_path, COLUMNS | {"pol_angle": unpacked}))


def test_a_logical_column_is_one_or_zero(tmp_path):
    good = np.arange(400) % 3 > 0
    Table(COLUMNS | {"w": good}).write(tmp_path / "a.fits")
    assert_same(reduce(tmp_path / "a.fits"), reference(tmp_path, COLUMNS | {"w": 1.0 * good}))


@pytest.mark.parametrize("north", ["equatorial", "galactic"])
def test_galactic_positions_and_angles_are_turned(tmp_path, north):
    place = SkyCoord(COLUMNS["ra"], COLUMNS["dec"], unit="deg")
    pole = SkyCoord(0, 90, unit="deg", frame="galactic")
    turn = place.position_angle(pole).deg * (north == "galactic")
    e = (COLUMNS["e1"] + 1j * COLUMNS["e2"]) * np.exp(-2j * np.radians(turn))
    columns = {"GLON": place.galactic.l.deg, "GLAT": place.galactic.b.deg, "e1": e.real, "e2": e.imag}
    Table(columns | {"pol_angle": COLUMNS["pol_angle"] - turn, "w": COLUMNS["w"]}).write(tmp_path / "a.fits")
    names = {"catalogue.columns.ra": "GLON", "catalogue.columns.dec": "GLAT"}
    with pytest.warns(RadiowlWarning, match="are taken as RA and Dec"):
        reduce(tmp_path / "a.fits", names)
    names["catalogue.coordinates"] = "galactic"
    with pytest.raises(InputError, match=r"catalogue\.north"):
        reduce(tmp_path / "a.fits", names)
    assert_same(reduce(tmp_path / "a.fits", names | {"catalogue.north": north}), reference(tmp_path))


def test_tiles_that_differ_in_their_columns_are_refused(tmp_path):
    Table(COLUMNS)[:200].write(tmp_path / "tile1.fits")
    Table({k: v for k, v in COLUMNS.items() if k != "pol_angle"})[200:].write(tmp_path / "tile2.fits")
    with pytest.raises(InputError, match=r"tile2\.fits has no column of proxy angles"):
        reduce(str(tmp_path / "tile*.fits"))


def test_a_file_with_no_shapes_is_told_that_they_are_needed(tmp_path):
    Table({"ra": COLUMNS["ra"], "dec": COLUMNS["dec"], "w": COLUMNS["w"]}).write(tmp_path / "a.fits")
    with pytest.raises(InputError, match=r"(?i)shapes"):
        reduce(tmp_path / "a.fits")


@pytest.mark.parametrize("signed", [False, True])
def test_a_declination_in_parts_keeps_its_hemisphere(tmp_path, signed):
    columns = COLUMNS | {"dec": -COLUMNS["dec"]}
    degrees, rest = np.divmod(COLUMNS["dec"], 1)
    minutes, seconds = np.divmod(3600 * rest, 60)
    parts = {"DEd": -degrees} if signed else {"DE-": ["-"] * 400, "DEd": degrees}
    table = Table({k: v for k, v in columns.items() if k != "dec"} | parts | {"DEm": minutes, "DEs": seconds})
    table.write(tmp_path / "a.fits.gz")
    assert_same(reduce(tmp_path / "a.fits.gz", {"catalogue.columns.dec": "DE"}), reference(tmp_path, columns))


def test_tiles_that_give_their_angles_differently_warn(tmp_path):
    Table(COLUMNS)[:200].write(tmp_path / "tile1.fits")
    Table({k.replace("pol_", "intrinsic_"): v for k, v in COLUMNS.items()})[200:].write(
        tmp_path / "tile2.fits"
    )
    with pytest.warns(RadiowlWarning, match="only one has intrinsic_angle, pol_angle"):
        reduce(str(tmp_path / "tile*.fits"))
