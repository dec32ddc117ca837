"""n(z) as surveys publish it, and tables of spectra."""

import numpy as np
import pytest
import sacc
from astropy.io import fits
from astropy.table import Table

from radiowl import RadiowlWarning
from radiowl.workflow.notes import Notes
from radiowl.workflow.readers.redshift_files import read_redshifts
from radiowl.workflow.readers.theory_files import read_spectra


def named(densities):
    return {f"BIN{k}": x for k, x in enumerate(densities, 1)}


def bare_columns(path, low, mid, high, densities):
    np.savetxt(path, np.c_[mid, densities.T])


def bare_edges(path, low, mid, high, densities):
    np.savetxt(path, np.c_[low, high, densities.T])


def centres_and_total(path, low, mid, high, densities):
    Table({"z_mid": mid} | named(densities) | {"total": densities.sum(axis=0)}).write(
        path, format="ascii.csv"
    )


def low_edges(path, low, mid, high, densities):
    Table({"Z_LOW": low} | dict(reversed(named(densities).items()))).write(
        path, format="ascii.commented_header"
    )


def two_point(path, low, mid, high, densities):
    places = {"Z_LOW": low, "Z_MID": mid, "Z_HIGH": high}
    tables = {
        "nz_lens": Table(places | named(densities[:, ::-1])),
        "nz_source": Table(places | named(densities)),
    }
    hdus = [fits.BinTableHDU(table, name=name) for name, table in tables.items()]
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(np.eye(3), name="COVMAT"), *hdus]).writeto(path)


def sacc_file(method):
    def write(path, low, mid, high, densities):
        data = sacc.Sacc()
        data.add_tracer("NZ", "lens_0", mid, densities[0, ::-1], quantity="galaxy_density")
        for k, density in enumerate(densities):
            data.add_tracer("NZ", f"source_{k}", mid, density, quantity="galaxy_shear")
        data.add_ell_cl("galaxy_shear_cl_ee", "source_0", "source_0", [100], [1e-8])
        getattr(data, method)(str(path))

    return write


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "write",
    [
        bare_columns,
        bare_edges,
        centres_and_total,
        low_edges,
        two_point,
        sacc_file("save_fits"),
        sacc_file("save_hdf5"),
    ],
)
def test_every_form_of_redshift_file_gives_each_bins_mean(tmp_path, write, seed):
    rng = np.random.default_rng(seed)
    edges = rng.uniform(0.01, 0.1) + np.linspace(0, 3, rng.integers(40, 90))
    mid, means = (edges[1:] + edges[:-1]) / 2, np.sort(rng.uniform(0.7, 2, seed + 2))
    densities = np.exp(-(((mid - means[:, None]) / 0.15) ** 2) / 2)
    write(tmp_path / "nz", edges[:-1], mid, edges[1:], densities)
    bins = read_redshifts(str(tmp_path / "nz"), "centre", Notes())
    assert [np.average(x.z, weights=x.density) for x in bins] == pytest.approx(means, abs=1e-4)


def test_a_small_dip_below_zero_warns(tmp_path):
    np.savetxt(tmp_path / "nz.txt", [[0.1, 1], [0.2, 2], [0.3, -0.004], [0.4, 0.1]])
    with pytest.warns(RadiowlWarning, match="0.20% of its peak"):
        (redshifts,) = read_redshifts(str(tmp_path / "nz.txt"), "centre", Notes())
    assert redshifts.density.min() == 0


def test_a_short_table_of_d_ell_is_refused_until_it_is_declared(tmp_path):
    ell = np.arange(2, 100)
    cl = np.outer(1e-7 / (ell + 10), [1, -0.1, 0.1])
    table = np.c_[ell, cl * (ell * (ell + 1) / (2 * np.pi))[:, None]]
    np.savetxt(tmp_path / "dl.txt", table, header="ell G1-G1 G1-I1 I1-I1")
    with pytest.warns(RadiowlWarning, match="theory.spectra_form"):
        read_spectra(str(tmp_path / "dl.txt"), None, Notes())
    np.testing.assert_allclose(read_spectra(str(tmp_path / "dl.txt"), "dl", Notes())[1][:, 0, 0], cl[:, 0])


def test_a_column_that_is_no_bin_is_never_taken_for_one_in_silence(tmp_path):
    (tmp_path / "nz.csv").write_text("z,dz,nz\n0.1,0.1,1\n0.2,0.1,2\n0.3,0.1,1\n")
    with pytest.warns(RadiowlWarning, match="dz is taken for"):
        assert len(read_redshifts(str(tmp_path / "nz.csv"), "centre", Notes())) == 1
    (tmp_path / "nz.csv").write_text("z,nz,below\n0.1,1,1\n0.2,2,3\n0.3,1,4\n")
    with pytest.warns(RadiowlWarning, match="below never falls"):
        read_redshifts(str(tmp_path / "nz.csv"), "centre", Notes())
