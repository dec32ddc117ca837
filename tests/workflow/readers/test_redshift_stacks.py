"""n(z) as pipelines save it, and the rows nearest z = 0."""

import gzip

import h5py
import numpy as np
import pytest
import sacc
from astropy.io import fits
from astropy.table import Table

from radiowl import InputError, RadiowlWarning
from radiowl.workflow.notes import Notes
from radiowl.workflow.readers.redshift_files import read_redshifts

EDGES, MEANS = np.linspace(0, 3, 301), [0.5, 0.8, 1.1]
Z = (EDGES[1:] + EDGES[:-1]) / 2
NZ = np.exp(-((Z - np.array(MEANS)[:, None]) ** 2) / 0.02)
HISTOGRAMS = {"meta/pdf_name": np.array([b"hist"]), "meta/bins": EDGES[None], "data/pdfs": NZ}
BINS = {"z": Z} | {f"bin_{k}": x for k, x in enumerate(NZ)}


def means(path):
    fine = np.linspace(0, 4, 40_001)
    return [
        np.average(fine, weights=np.interp(fine, x.z, x.density, 0, 0))
        for x in read_redshifts(str(path), "centre", Notes())
    ]


def hdf5(path, arrays, group=""):
    with h5py.File(path, "a") as file:
        for name, values in arrays.items():
            file[f"{group}/{name}"] = values


def qp_as_fits(path):
    meta, data = Table({"pdf_name": ["interp"], "xvals": Z[None]}), Table({"yvals": NZ})
    fits.HDUList(
        [fits.PrimaryHDU(), fits.BinTableHDU(meta, name="meta"), fits.BinTableHDU(data, name="data")]
    ).writeto(path)


def txpipe(path):
    hdf5(path, BINS, "n_of_z/source")
    hdf5(path, {"z": Z, "bin_0": NZ.sum(axis=0)}, "n_of_z/source2d")


def zipped_sacc(path):
    data = sacc.Sacc()
    data.add_tracer("NZ", "lens_0", Z, NZ[0], quantity="galaxy_density")
    for k, nz in enumerate(NZ):
        data.add_tracer("NZ", f"source_{k}", Z, nz, quantity="galaxy_shear")
    data.add_ell_cl("galaxy_shear_cl_ee", "source_0", "source_0", [10, 20], [1e-9, 1e-9])
    data.save_fits(str(path))
    path.write_bytes(gzip.compress(path.read_bytes()))


WRITERS = {
    "qp": lambda path: hdf5(path, HISTOGRAMS),
    "qp in a group": lambda path: hdf5(path, HISTOGRAMS, "qp"),
    "qp as FITS": qp_as_fits,
    "TXPipe": txpipe,
    "one array": lambda path: hdf5(path, {"z": Z, "nz": NZ}),
    "z as edges": lambda path: hdf5(path, BINS | {"z": EDGES}),
    "edges by name": lambda path: hdf5(path, {"z_edges": EDGES, "nz": NZ}),
    "edges and centres": lambda path: hdf5(path, {"edges": EDGES, "z_centres": Z, "nz": NZ}),
    "z as edges, and centres": lambda path: hdf5(path, {"z": EDGES, "z_mid": Z, "nz": NZ}),
    "the tomographic edges too": lambda path: hdf5(path, BINS | {"bin_edges": [0.3, 0.65, 0.95, 1.3]}),
    "edges in each row": lambda path: Table({"z": [EDGES] * 3, "nz": NZ}).write(path, format="fits"),
    "a bin in each row": lambda path: Table({"bin": [1, 2, 3], "z": [Z] * 3, "nz": NZ}).write(
        path, format="fits"
    ),
    "rows in another order": lambda path: Table({"bin": [3, 2, 1], "z": [Z] * 3, "nz": NZ[::-1]}).write(
        path, format="fits"
    ),
    "bins in a group below z": lambda path: hdf5(path, {"z": Z} | {f"all/bin_{k}": NZ[k] for k in range(3)}),
    "the same as Parquet": lambda path: Table({"z": [Z] * 3, "nz": NZ}).write(path, format="parquet"),
    "every bin in each row": lambda path: Table({"z": Z, "nz": NZ.T}).write(path, format="fits"),
    "gzipped SACC": zipped_sacc,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_it_gives_its_three_bins(tmp_path, kind):
    WRITERS[kind](tmp_path / "nz")
    assert means(tmp_path / "nz") == pytest.approx(MEANS, abs=1e-4)


def test_tomographic_edges_are_never_taken_for_z(tmp_path):
    hdf5(tmp_path / "a.h5", {"bin_edges": [0.3, 0.65, 0.95, 1.3], "n_eff": [2, 3, 1], "x": Z, "nz": NZ[0]})
    with pytest.raises(InputError, match="differ in length"):
        means(tmp_path / "a.h5")


def test_a_group_or_a_tracer_can_be_named_as_the_message_says(tmp_path):
    for group in ("north", "south"):
        hdf5(tmp_path / "a.h5", BINS, group)
    with pytest.raises(InputError, match=r"each of: north, south\. Name one, as in .*a\.h5\[north\]"):
        means(tmp_path / "a.h5")
    assert means(tmp_path / "a.h5[north]") == pytest.approx(MEANS, abs=1e-4)
    zipped_sacc(tmp_path / "a.sacc")
    with pytest.raises(InputError, match="is SACC, and has no tracer 1"):
        means(tmp_path / "a.sacc[1]")
    assert means(tmp_path / "a.sacc[source_1]") == pytest.approx([0.8], abs=1e-4)


@pytest.mark.parametrize(("beside", "name"), [(HISTOGRAMS, "data/pdfs"), ({"z": Z}, "nz")])
def test_a_stacks_total_is_no_bin(tmp_path, beside, name):
    hdf5(tmp_path / "a.h5", beside | {name: np.vstack([NZ, [0.2, 0.5, 0.3] @ NZ])})
    with pytest.warns(RadiowlWarning, match="a mix of the others"):
        assert means(tmp_path / "a.h5") == pytest.approx(MEANS, abs=1e-4)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (
            lambda path: hdf5(path, HISTOGRAMS | {"meta/pdf_name": np.array([b"mixmod"])}),
            'of the kind "mixmod"',
        ),
        (lambda path: hdf5(path, HISTOGRAMS | {"data/pdfs": np.tile(NZ, (20, 1))}), "single galaxies"),
        (lambda path: Table({"bin": [1, 2, 3], "nz": NZ}).write(path, format="fits"), "Add a column z"),
        (lambda path: Table(BINS | {"samples": NZ.T}).write(path, format="fits"), "several arrays"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, write, message):
    write(tmp_path / "nz")
    with pytest.raises(InputError, match=message):
        means(tmp_path / "nz")


def test_bins_that_have_no_numbers_and_no_order_are_warned_of(tmp_path):
    hdf5(tmp_path / "a.h5", {"z": Z} | dict(zip(("low", "mid", "high"), NZ, strict=True)))
    with pytest.warns(RadiowlWarning, match="in the order high, low, mid"):
        means(tmp_path / "a.h5")


def test_a_histograms_first_row_keeps_all_its_galaxies(tmp_path):
    z = 0.05 * np.arange(60) + 0.025
    nz = 0.25 * np.exp(-z / 0.15) + np.exp(-((z - 0.4) ** 2) / 0.03) / 3
    np.savetxt(tmp_path / "nz.txt", np.c_[z, nz], header="z_mid n")
    (found,) = read_redshifts(str(tmp_path / "nz.txt"), "centre", Notes())
    assert np.trapezoid(found.density, found.z) == pytest.approx(0.05 * nz.sum(), rel=1e-9)
    assert means(tmp_path / "nz.txt") == pytest.approx([np.average(z, weights=nz)], abs=3e-4)


def test_left_edges_that_start_a_hair_above_zero_are_warned_of(tmp_path):
    np.savetxt(tmp_path / "nz.txt", np.c_[EDGES[:-1] + 1e-4, np.exp(-Z)])
    with pytest.warns(RadiowlWarning, match='nz_at = "left"'):
        means(tmp_path / "nz.txt")


@pytest.mark.parametrize("bins", [1, 3])
def test_txpipes_last_row_is_all_sources_even_if_it_is_no_mix_of_the_bins(tmp_path, bins):
    hdf5(
        tmp_path / "a.hdf5",
        HISTOGRAMS | {"data/pdfs": np.r_[NZ[:bins], [NZ[:bins].sum(axis=0) + 0.002]]},
        "qp",
    )
    with pytest.warns(RadiowlWarning, match="all sources and not for a bin"):
        assert means(tmp_path / "a.hdf5") == pytest.approx(MEANS[:bins], abs=1e-4)


@pytest.mark.parametrize("names", [["z0.5", "z0.75", "z0.9"], ["low", "mid", "high"], ["z05", "z075", "z09"]])
def test_tracers_are_bins_in_the_order_of_their_names_or_are_named_one_by_one(tmp_path, names):
    data, path = sacc.Sacc(), tmp_path / "a.sacc"
    for name, density in zip(names, NZ, strict=True):
        data.add_tracer("NZ", name, Z, density, quantity="galaxy_shear")
    data.save_fits(str(path))
    if names[0] == "z0.5":
        assert means(path) == pytest.approx(MEANS, abs=1e-4)
    else:
        with pytest.raises(InputError, match="Name them one by one"):
            means(path)
        assert [means(f"{path}[{name}]")[0] for name in names] == pytest.approx(MEANS, abs=1e-4)
