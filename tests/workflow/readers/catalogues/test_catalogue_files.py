"""Formats, columns, units and missing values."""

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from radiowl import InputError, RadiowlWarning
from radiowl.workflow import load_config
from radiowl.workflow.notes import Notes
from radiowl.workflow.readers.catalogues.sources import SourceFiles
from support.readings import COLUMNS, SETTINGS, assert_same, reduce
from support.suites import run_suite, write_toml
from support.variants import TABLE_VARIANTS


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "clean.fits"
    Table(COLUMNS).write(path)
    return reduce(path)


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr("radiowl.workflow.readers.tables.base.BATCH_ROWS", 64)
    monkeypatch.setattr("radiowl.workflow.readers.tables.base.PIECE_ROWS", 150)
    monkeypatch.setattr("radiowl.workflow.readers.tables.text.PIECE_BYTES", 9000)
    monkeypatch.setattr("radiowl.workflow.surveys.catalogue.folding._TASK_ROWS", 100)


def write_by_extension(table, path):
    table.write(path)


def write_datasets(table, path):
    with h5py.File(path, "w") as file:
        for name in table.colnames:
            file[f"sources/{name}"] = np.ma.filled(table[name], np.nan)
            file[f"sources/{name}"].attrs["unit"] = str(table[name].unit or "")


def write_text(table, path):
    header = " ".join(f"{name} [{table[name].unit}]" if table[name].unit else name for name in table.colnames)
    np.savetxt(path, table.to_pandas(), header=header)


def write_unit_row(table, path):
    units = ",".join(str(table[name].unit or "") for name in table.colnames)
    path.write_text(table.to_pandas().to_csv(index=False).replace("\n", f"\n{units}\n", 1))


WRITERS = {
    "a.fits": write_by_extension,
    "a.fits.gz": write_by_extension,
    "a.ecsv": write_by_extension,
    "a.parquet": write_by_extension,
    "a.xml": lambda table, path: table.write(path, format="votable"),
    "a.hdf5": lambda table, path: table.write(path, path="data", serialize_meta=True),
    "datasets.h5": write_datasets,
    "a.txt": write_text,
    "units.csv": write_unit_row,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_honours_units_and_missing_values(clean, tmp_path, name):
    table = Table({key: np.r_[values, values[:2]] for key, values in COLUMNS.items()})
    table["e1"] = MaskedColumn(table["e1"], mask=np.arange(402) == 400)
    table["w"][401] = np.nan
    for column in ("ra", "pol_angle"):
        table[column] = np.radians(table[column])
        table[column].unit = "rad"
    WRITERS[name](table, tmp_path / name)
    result = reduce(tmp_path / name)
    assert_same(result, clean)
    assert result.rows["dropped"] == {"no shape": 1, "no weight above zero": 1}


@pytest.mark.parametrize("variant", TABLE_VARIANTS.values(), ids=TABLE_VARIANTS)
def test_a_csv_reads_the_same_however_it_is_saved(clean, tmp_path, variant):
    table = pd.DataFrame({"name": [f"J{k}" for k in range(400)]} | COLUMNS)
    (tmp_path / "a.csv").write_bytes(variant(table.to_csv(index=False)))
    result = reduce(tmp_path / "a.csv")
    assert_same(result, clean)
    assert result.rows == clean.rows


@pytest.mark.extended
def test_many_files_in_any_order_and_format_give_the_same_noise(tmp_path):
    table = Table(COLUMNS)
    table.write(tmp_path / "whole.fits")
    table[:100].write(tmp_path / "part2.csv")
    table[100:][::-1].write(tmp_path / "part1.parquet")
    settings = SETTINGS | {
        "monte_carlo.realisations": 3,
        "monte_carlo.estimators": ["fao_linear"],
        "spectra.lmax": 1500,
    }
    whole, parts = (
        run_suite("catalogue", tmp_path / f"{k}.zarr", settings | {"catalogue.path": tmp_path / pattern})[
            "spectra/noise"
        ]
        for k, pattern in enumerate(("whole.fits", "part*"))
    )
    np.testing.assert_allclose(parts, whole, atol=1e-5 * float(whole.max()))


def test_all_frames_and_all_ways_to_give_shapes_and_angles_agree(clean, tmp_path):
    e = COLUMNS["e1"] + 1j * COLUMNS["e2"]  # |e| exp(2iχ)
    common = {key: COLUMNS[key] for key in ("ra", "dec", "w")}
    for frame, turned in {"north-west": e.conj(), "west-north": -e, "east-north": -e.conj()}.items():
        Table(COLUMNS | {"e1": turned.real, "e2": turned.imag}).write(tmp_path / "a.fits", overwrite=True)
        assert_same(reduce(tmp_path / "a.fits", {"catalogue.frame": frame}), clean)

    axes = {"major": 1 + abs(e), "minor": 60 * (1 - abs(e)), "position_angle": np.degrees(np.angle(e)) / 2}
    rm = np.linspace(-80, 80, 400)
    stokes = np.exp(2j * (np.radians(COLUMNS["pol_angle"]) + rm * (299792458 / 1.4e9) ** 2))
    polarised = {"stokes_q": stokes.real, "stokes_u": stokes.imag, "RM": rm, "nu": np.full(400, 1.4)}
    units = {"major": "arcmin", "minor": "arcsec", "nu": "GHz"}
    Table(common | axes | polarised, units=units).write(tmp_path / "b.fits")
    assert_same(
        reduce(tmp_path / "b.fits", {"catalogue.columns.rm": "rm", "catalogue.columns.frequency": "nu"}),
        clean,
    )
    Table(
        common | axes | {"position_angle": axes["position_angle"] + 90, "pol_angle": COLUMNS["pol_angle"]},
        units={"major": "arcmin", "minor": "arcsec"},
    ).write(tmp_path / "d.fits")
    with pytest.warns(RadiowlWarning, match="from west towards north"):
        assert_same(reduce(tmp_path / "d.fits", {"catalogue.frame": "west-north"}), clean)
    Table(common | {"e1": e.real, "e2": e.imag, "intrinsic_angle": COLUMNS["pol_angle"] - 90}).write(
        tmp_path / "c.fits"
    )
    assert_same(reduce(tmp_path / "c.fits"), clean)


def test_every_row_is_used_or_counted_and_bins_come_from_redshifts_or_labels(tmp_path):
    table = Table(COLUMNS | {"zph": np.tile([0.5, 1.0, 1.5, 2.0], 100), "tomo": np.tile([0, 4, 4, 4], 100)})
    table["ra"][0], table["e1"][1], table["e1"][2], table["pol_angle"][3:6] = (
        np.nan,
        -99,
        1.3,
        (np.nan, -999, 0),
    )
    table["zph"][6:8], table["tomo"][6:8] = (np.nan, 7), -1
    table.write(tmp_path / "a.fits")
    by_z = reduce(tmp_path / "a.fits", {"catalogue.columns.z": "zph", "theory.bin_edges": [0, 1, 2]})
    reasons = {"no position": 1, "|e| of 5 or more": 1}
    assert by_z.rows["dropped"] == reasons | {"no redshift": 1, "redshift outside the bins": 1}
    assert (by_z.rows["rows"], by_z.rows["used"], by_z.rows["without_angle"]) == (400, 396, 2)
    assert by_z.survey.populations["all"].count.sum(axis=1).tolist() == [99, 297]
    by_label = reduce(tmp_path / "a.fits", {"catalogue.columns.bin": "tomo"})
    assert (by_label.rows["dropped"], by_label.rows["bin_labels"]) == (reasons | {"no bin": 2}, [0, 4])
    assert_same(by_label, by_z)


def test_scaled_integers_and_their_null_in_fits(clean, tmp_path):
    hdu = fits.table_to_hdu(
        Table(COLUMNS | {"w": np.r_[-1, np.rint((COLUMNS["w"][1:] - 1) * 1e8)].astype("i4")})
    )
    hdu.writeto(tmp_path / "a.fits")
    with fits.open(tmp_path / "a.fits", mode="update") as file:
        file[1].header.update(TSCAL6=1e-8, TZERO6=1.0, TNULL6=-1)
    result = reduce(tmp_path / "a.fits")
    assert result.rows["dropped"] == {"no weight above zero": 1}
    assert result.survey.populations["all"].weight.sum() == pytest.approx(COLUMNS["w"][1:].sum())


@pytest.mark.parametrize("name", ["a.fits", "a.parquet", "a.hdf5", "a.fits.gz", "a.xml"])
def test_a_truncated_file_is_named(tmp_path, name):
    WRITERS[name](Table(COLUMNS), tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-5000])
    with pytest.raises(InputError, match=f"{name}.*cut short"):
        reduce(tmp_path / name)


@pytest.mark.parametrize(
    ("columns", "changes", "message"),
    [
        (
            {},
            {"catalogue.columns.e1": "g1"},
            "no column g1. Set catalogue.columns.e1 to one of: ra, dec, e1, e2, pol_angle, w",
        ),
        ({}, {"catalogue.frame": None}, "catalogue.frame is required"),
        ({"dec": COLUMNS["ra"]}, {}, "a.fits: dec has the value 150"),
        ({"ra": np.full(400, "NGC 1")}, {}, "NGC 1"),
        ({"w": np.zeros(400)}, {}, "no usable source .400 no weight"),
        ({"pol_angle": np.full(400, np.nan)}, {}, "No source has an angle"),
        ({}, {"catalogue.columns.bin": "w"}, "whole-number labels"),
        ({"ra": np.linspace(0, 360, 400)}, {}, "too wide for a flat field"),
        ({}, {"galaxies.shape_error": 0.3}, "more than the whole scatter"),
        ({}, {"theory.ia_amplitude": 2}, r"\[theory\] has 3 bins, and the catalogue has 1"),
    ],
)
def test_a_catalogue_that_cannot_be_used_says_why(tmp_path, columns, changes, message):
    Table(COLUMNS | columns).write(tmp_path / "a.fits")
    with pytest.raises(InputError, match=message):
        reduce(tmp_path / "a.fits", changes)


@pytest.mark.parametrize(
    "header",
    [
        "ra,dec,e1,e2,pol_angle,w\n# rad,rad,,,rad,",
        "ra,dec,e1,e2,pol_angle,w\nrad,rad,1,1,rad,1",
        "ra,dec,e1,e2,pol_angle,w\n[rad],[rad],-,-,[rad]",
        "ra(rad),dec [rad],e1,e2,pol_angle (radians),w",
        "RA (J2000),Dec (J2000),e1,e2,pol_angle,w\nrad,rad,,,rad,",
    ],
)
def test_units_in_a_text_header(clean, tmp_path, header):
    radians = {name: np.radians(COLUMNS[name]) for name in ("ra", "dec", "pol_angle")}
    (tmp_path / "a.csv").write_text(
        header + "\n" + pd.DataFrame(COLUMNS | radians).to_csv(index=False, header=False)
    )
    assert_same(reduce(tmp_path / "a.csv"), clean)


@pytest.mark.parametrize(
    ("separator", "notes"),
    [
        ("\t", {0: "Tile 1"}),
        (",", {100: '"extended'}),
        (",", {50: '"', 90: '"'}),
        (",", dict.fromkeys(range(3), "<0.3")),
    ],
    ids=["spaces in a tsv", "open quote", "ditto marks", "limits in the first rows"],
)
def test_odd_text_in_an_unused_column_loses_no_row(clean, tmp_path, separator, notes):
    default = notes[0] if separator == "\t" else "1.5"
    lines = [separator.join([*COLUMNS, *"abcdefg", "peak flux"])]
    for k, row in enumerate(zip(*COLUMNS.values(), strict=True)):
        lines.append(separator.join([*map(str, row), *"xxxxxxx", notes.get(k, default)]))
    (tmp_path / "a.txt").write_text("\n".join(lines))
    assert_same(reduce(tmp_path / "a.txt"), clean)


def test_rows_that_would_vanish_are_refused(tmp_path):
    pd.DataFrame({"id": [f"{'#' * (k % 2)}s{k}" for k in range(400)]} | COLUMNS).to_csv(
        tmp_path / "a.csv", index=False
    )
    with pytest.raises(InputError, match="start with #"):
        reduce(tmp_path / "a.csv")


def test_codes_for_failed_measurements_are_noticed(tmp_path):
    table = Table(COLUMNS)
    table["pol_angle"][:20], table["e1"][-20:], table["e2"][-20:] = -99, 0, 0
    table.write(tmp_path / "a.fits")
    with pytest.warns(RadiowlWarning):
        notes = " ".join(reduce(tmp_path / "a.fits").notes)
    assert "catalogue.missing_angles = [-99]" in notes
    assert "20 of 400 shapes are exactly round" in notes
    with pytest.warns(RadiowlWarning, match="exactly round"):
        assert reduce(tmp_path / "a.fits", {"catalogue.missing_angles": [-99]}).rows["without_angle"] == 20


def test_convolved_axes_are_never_paired_with_the_deconvolved_angle(reference_data):
    settings = {
        "catalogue.path": reference_data / "pybdsf/sources.srl",
        "catalogue.columns": {"major": "Maj", "minor": "Min"},
    }
    assert (
        SourceFiles.open(load_config("catalogue", settings), Notes()).columns[0]["position_angle"].name
        == "PA"
    )


def test_both_pybdsf_files_give_three_usable_sources(reference_data, tmp_path):
    trees = []
    for name in ("sources.srl", "sources.srl.FITS"):
        settings = {
            "catalogue.path": reference_data / "pybdsf" / name,
            "sky.geometry": "flat",
            "monte_carlo.realisations": 0,
        }
        with pytest.warns(RadiowlWarning):
            trees.append(run_suite(write_toml(tmp_path / "s.toml", settings), tmp_path / f"{name}.zarr"))
        tally = trees[-1].attrs["catalogue"]
        assert (tally["rows"], tally["with_angle"], tally["without_angle"]) == (43, 3, 21)
        assert tally["dropped"] == {"unresolved (an axis is zero)": 19}
    for name in ("cbb", "fao_linear"):
        np.testing.assert_allclose(
            trees[0][f"maps/{name}/gamma1"], trees[1][f"maps/{name}/gamma1"], atol=1e-6
        )


def test_askap_gives_maps_and_a_warning(reference_data, tmp_path):
    path = reference_data / "askap/Vanderwoude2024.fits"
    axes = {"major": "maj_axis", "minor": "min_axis", "position_angle": "pos_angle"}
    settings = {
        "catalogue": {
            "path": path,
            "columns": {role: f"decon_{name}_sourcefinder" for role, name in axes.items()},
        },
        "sky": {"geometry": "flat", "cell_arcmin": 1.0},
        "monte_carlo": {"realisations": 0, "estimators": ["hybrid_linear"]},
    }
    suite, angles = write_toml(tmp_path / "s.toml", settings), []
    stokes = {"stokes_q": "stokesQ", "stokes_u": "stokesU", "rm": "rm", "frequency": "reffreq_pol"}
    for k, columns in enumerate(({"pol_angle": "derot_polangle"}, stokes)):
        with pytest.warns(RadiowlWarning, match="polarisation does not trace"):
            tree = run_suite(suite, tmp_path / f"{k}.zarr", {"catalogue.columns": columns})
        assert tree["survey/count"].sum() == 642
        assert "spectra" not in tree
        angles.append((tree["maps/hybrid_linear/ia1"] + 1j * tree["maps/hybrid_linear/ia2"]).values.ravel())
    difference = np.degrees(np.abs(np.angle(angles[0] / angles[1]))) / 2
    print(f"median {np.median(difference):.2f}°, 95% within {np.percentile(difference, 95):.2f}°")
    assert np.percentile(difference, 95) < 3
