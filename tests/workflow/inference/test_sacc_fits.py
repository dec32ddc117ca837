"""`fit` and `Likelihood` on other people's SACC files, and on our own."""

import gzip
from itertools import combinations_with_replacement, product

import numpy as np
import pandas as pd
import pyccl
import pytest
import sacc
import xarray as xr
from astropy.io import fits
from astropy.table import Table

from radiowl import InputError, RadiowlWarning
from radiowl.workflow import Likelihood, fit

Z = np.linspace(0, 3, 151)
NZ = {f"wl_{n}": np.exp(-((Z - mean) ** 2) / 0.08) * Z for n, mean in ((2, 0.6), (10, 1.2))}
EDGES = np.array([100, 160, 260, 420, 700, 1200])
FREE = {"fit.ia_parameters": ["ia_amplitude"]}
TRUTH = [0.3, 0.76, 1.5]


@pytest.fixture(scope="module")
def spectra():
    """pyccl's, at every ℓ below 1,300."""
    universe = pyccl.Cosmology(
        Omega_c=0.3 - 0.0443,
        Omega_b=0.0443,
        h=0.714,
        sigma8=0.76,
        n_s=0.962,
        transfer_function="eisenstein_hu",
    )
    tracers = {x: pyccl.WeakLensingTracer(universe, dndz=(Z, NZ[x]), ia_bias=(Z, 1.5 + 0 * Z)) for x in NZ}
    nodes, found = np.geomspace(50, 1300, 150), {}
    for pair in combinations_with_replacement(NZ, 2):
        cl = pyccl.angular_cl(universe, tracers[pair[0]], tracers[pair[1]], nodes)
        found[pair] = np.interp(np.arange(1300), nodes, cl * nodes) / np.maximum(np.arange(1300), 1)
    return found


def made(spectra, windows="bandpower", data_type="galaxy_shear_cl_ee", with_nz=True):
    """With errors of 3%. The cross-spectrum is written backwards, and lacks a band. The rows are shuffled."""
    data, ell, rows = sacc.Sacc(), np.arange(1300), []
    for name, density in reversed(NZ.items()):
        data.add_tracer(*(("NZ", name, Z, density) if with_nz else ("Misc", name)))
    inside = (ell >= EDGES[:-1, None]) & (ell < EDGES[1:, None])
    weight = inside * {"log top hat": 1 / (ell + 1e-9), "top hat": 1}.get(
        windows[:7] if windows.startswith("top") else windows, ell
    )
    weight = weight / weight.sum(axis=1, keepdims=True)
    shared = sacc.BandpowerWindow(ell, weight.T)
    for (first, second), cl in spectra.items():
        for band in range(first != second, 5):
            centre, ends = round(weight[band] @ ell), EDGES[band : band + 2]
            tags = {
                "bandpower": {"window": shared, "window_ind": band},
                "top hat": {"window": sacc.TopHatWindow(*ends)},
                "top hat with both limits": {"window": sacc.TopHatWindow(ends[0], ends[1] - 1)},
                "top hat between multipoles": {"window": sacc.TopHatWindow(*ends - 0.5)},
                "log top hat": {"window": sacc.LogTopHatWindow(*ends)},
                "table": {"window": sacc.Window(ell, 7 * weight[band])},
                "none": {},
            }[windows]
            value = cl[centre] if windows == "none" else weight[band] @ cl
            rows.append(((second, first), value, tags | {"ell": centre}))
    for row in np.random.default_rng(1).permutation(len(rows)):
        data.add_data_point(data_type, *rows[row][:2], **rows[row][2])
    data.add_covariance((0.03 * data.mean) ** 2)
    return data


def saved(data, folder, name="shear.sacc"):
    (data.save_hdf5 if name.endswith(".hdf5") else data.save_fits)(str(folder / name), overwrite=True)
    return folder / name


def assert_gives_the_truth(path, changes=None):
    joint = fit(path, FREE | (changes or {})).sel(estimator="standard", analysis="joint")
    assert np.all(abs(joint["value"] - TRUTH) < 0.05 * joint["error"])
    assert joint["chi2"] < 0.01
    return joint


@pytest.mark.parametrize(
    "windows",
    [
        "bandpower",
        "top hat",
        "top hat with both limits",
        "top hat between multipoles",
        "log top hat",
        "table",
        "none",
    ],
)
def test_it_recovers_pyccls_cosmology_through_any_windows(spectra, windows, tmp_path):
    assert assert_gives_the_truth(saved(made(spectra, windows), tmp_path))["freedom"] == 14 - 3


@pytest.mark.extended
def test_hdf5_gzip_and_namasters_types_give_the_same(spectra, tmp_path):
    plain = saved(made(spectra), tmp_path)
    (tmp_path / "a.sacc.gz").write_bytes(gzip.compress(plain.read_bytes()))
    (tmp_path / "a.hdf5.gz").write_bytes(gzip.compress(saved(made(spectra), tmp_path, "b.hdf5").read_bytes()))
    others = (
        tmp_path / "a.hdf5.gz",
        saved(made(spectra), tmp_path, "a.hdf5"),
        saved(made(spectra, data_type="cl_ee"), tmp_path, "a.fits"),
    )
    assert len({Likelihood(path)(S8=0.7) for path in (plain, str(tmp_path / "a.sacc.gz"), *others)}) == 1


@pytest.mark.extended
def test_other_data_are_skipped_and_cuts_apply(spectra, command, tmp_path):
    data, other = made(spectra, "none"), sacc.Sacc()
    other.tracers = data.tracers
    other.add_tracer("Misc", "cmb")
    other.add_ell_cl("galaxy_shear_cl_bb", "wl_2", "wl_2", [200, 400], [1.0, 1.0])
    other.add_ell_cl("cl_ee", "cmb", "cmb", [200], [1.0])
    other.data += data.data
    other.add_covariance(np.r_[1, 1, 1, data.covariance.diag])
    path = saved(other, tmp_path)
    with pytest.warns(RadiowlWarning, match=r"skipped: galaxy_shear_cl_bb \(2\), cl_ee \(1\)"):
        assert assert_gives_the_truth(path, {"fit.lmin": 150, "fit.lmax": 700})["freedom"] == 9 - 3
    status, output = command("fit", path, "--set", "fit.calibration.shear_bias=0.01", "-o", "out.html")
    assert (status, "skipped" in output, "Error budget" in output) == (0, True, True), output


@pytest.mark.extended
def test_a_file_with_no_redshifts_takes_them_from_tables(spectra, tmp_path):
    path = saved(made(spectra, with_nz=False), tmp_path)
    with pytest.raises(InputError, match=r"no n.z. for wl_2, wl_10.*assumed.theory.nz_files"):
        fit(path)
    np.savetxt(tmp_path / "nz.txt", np.c_[Z, *NZ.values()])
    assert_gives_the_truth(path, {"assumed.theory.nz_files": [tmp_path / "nz.txt"]})


def without_covariance(data):
    data.covariance = None


def with_bb_alone(data):
    for point in data.data:
        point.data_type = "galaxy_shear_cl_bb"


def with_a_nan(data):
    data.data[3].value = np.nan


def with_no_window_index(data):
    for point in data.data:
        del point.tags["window_ind"]


def with_no_variance(data):
    data.covariance.diag[2] = 0


@pytest.mark.parametrize(
    ("spoil", "flags", "message"),
    [
        (without_covariance, (), "has no covariance"),
        (with_bb_alone, (), "no EE spectra of shear, but only galaxy_shear_cl_bb (14)"),
        (with_a_nan, (), "has no finite value"),
        (with_no_window_index, (), "which of its window's 5 bands"),
        (with_no_variance, (), "positive definite"),
        (id, ("--set", "theory.h=0.7"), "Set assumed.theory.h"),
        (id, ("--set", "assumed.theory.photo_z_error=0.1"), "no effect on the n(z)"),
        (id, ("--set", "fit.lmin=5000"), "No band lies within"),
        (id, ("--set", "fit.calibration.z_shift=[0.01]"), "has 1 values, and the suite has 2 bins"),
    ],
)
def test_a_bad_file_or_setting_exits_with_2(spectra, command, tmp_path, spoil, flags, message):
    spoil(data := made(spectra))
    status, output = command("fit", saved(data, tmp_path), *flags)
    assert (status, message in output) == (2, True), output


def test_a_file_that_is_missing_cut_short_or_of_another_kind_exits_with_2(spectra, command, tmp_path):
    """FITS pads its last block, and sacc may put metadata after the covariance."""
    with fits.open(path := saved(made(spectra), tmp_path)) as hdus:
        (covariance,) = (x for x in hdus if x.name.lower().startswith("cov"))
        end = covariance.fileinfo()["datLoc"] + covariance.size
    cut = {f"cut{size}.sacc": path.read_bytes()[:size] for size in [*range(0, end, 4000), end - 4]}
    for name, content in (cut | {"table.csv": b"ell,cl\n100,1e-9\n"}).items():
        (tmp_path / name).write_bytes(content)
        status, output = command("fit", name)
        assert (status, name in output) == (2, True), output
    assert "gone.sacc does not exist" in command("fit", "gone.sacc")[1]


@pytest.mark.extended
def test_windows_that_are_no_averages_get_a_warning(spectra, tmp_path):
    data = made(spectra)
    data.data[0].tags["window"].weight *= 100
    with pytest.warns(RadiowlWarning, match="add up to about 100"):
        Likelihood(saved(data, tmp_path))


@pytest.mark.extended
@pytest.mark.parametrize(
    ("estimator", "analyses"), [("standard", ["shear", "joint"]), ("hybrid_linear", ["shear"])]
)
@pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
def test_our_own_export_gives_the_result_of_its_store(command, path, estimator, analyses):
    """Its covariance must hold no nuisances, or they would count twice, and χ² would be too low."""
    changes = {"fit.lmin": 20, "fit.lmax": 110, "fit.parameters": ["S8"], "fit.priors.ia_eta": 1.0}
    changes |= {"fit.calibration": {"shear_bias": 0.02, "response": 0.02}, "assumed.theory.ia_amplitude": 2.0}
    assert command("export", path, "-o", "own.sacc", "--shear-only", "--estimator", estimator)[0] == 0
    found, expected = (
        fit(source, changes)[["value", "chi2"]].sel(estimator=name, analysis=analyses, drop=True)
        for source, name in (("own.sacc", "standard"), (path, estimator))
    )
    xr.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_hscs_first_year(command, reference_data):
    """pyccl and SciPy alone give Ω_m = 0.131, S8 = 0.798 ± 0.039 and χ² = 44.3."""
    flags = ("--set", 'fit.ia_parameters=["ia_amplitude"]', "-o", "hsc.csv")
    status, output = command("fit", reference_data / "hsc/shear_y1.sacc", *flags)
    assert (status, "Warning" in output) == (0, False), output
    s8 = pd.read_csv("hsc.csv").set_index(["analysis", "parameter"]).loc["joint", "S8"]
    assert s8["value"] == pytest.approx(0.798, abs=0.003)
    assert s8["error"] == pytest.approx(0.039, rel=0.1)
    assert (s8["chi2"], s8["freedom"]) == (pytest.approx(44.3, abs=0.1), 57)


def renamed(data, names):
    for old, new in zip(NZ, names, strict=True):
        data.rename_tracer(old, new)
    return data


@pytest.mark.extended
def test_decimals_in_names_are_numbers_and_the_order_is_printed(spectra, command, tmp_path):
    path = saved(renamed(made(spectra), ["z0.75", "z0.9"]), tmp_path)
    for name, density in NZ.items():
        np.savetxt(tmp_path / f"{name}.txt", np.c_[Z, density])
    files = [f"{name}.txt" for name in NZ]
    assert_gives_the_truth(path, {"assumed.theory.nz_files": files})
    output = " ".join(command("fit", path, "--set", f"assumed.theory.nz_files={files}")[1].split())
    assert "bin 1 is z0.75 with the n(z) of wl_2.txt, bin 2 is z0.9 with the n(z) of wl_10.txt" in output
    with pytest.warns(RadiowlWarning, match="mean redshifts in another order"):
        Likelihood(path, overrides={"assumed.theory.nz_files": files[::-1]})


@pytest.mark.extended
@pytest.mark.parametrize("key", ["assumed.theory.nz_files", "fit.calibration.z_shift"])
def test_nothing_goes_bin_by_bin_to_tracers_whose_order_is_a_guess(spectra, tmp_path, key):
    np.savetxt(tmp_path / "nz.txt", np.c_[Z, *NZ.values()])
    changes = {key: [tmp_path / "nz.txt"] if "files" in key else [0.01, 0.03]}
    path = saved(renamed(made(spectra), ["near", "far"]), tmp_path)
    assert_gives_the_truth(path)
    with pytest.raises(InputError, match=f"{key} is given bin by bin.*fit.tracers"):
        fit(path, changes)
    found = assert_gives_the_truth(path, changes | {"fit.tracers": ["near", "far"]})
    expected = assert_gives_the_truth(saved(made(spectra), tmp_path, "numbered.sacc"), changes)
    np.testing.assert_allclose(found["error"], expected["error"])
    with pytest.raises(InputError, match=r"each tracer of shear .* once: far, near"):
        fit(path, {"fit.tracers": ["near"]})


def test_a_top_hat_leaves_out_its_upper_limit(tmp_path):
    """So [10, 11) is ℓ = 10 alone."""
    found = []
    for tags in ({}, {"window": sacc.TopHatWindow(10, 11)}):
        data = sacc.Sacc()
        data.add_tracer("NZ", "a", Z, NZ["wl_2"])
        data.add_data_point("galaxy_shear_cl_ee", ("a", "a"), 1e-8, ell=10, **tags)
        data.add_covariance(np.array([1e-20]))
        found.append(Likelihood(saved(data, tmp_path))())
    assert found[0] == found[1]


@pytest.mark.extended
@pytest.mark.parametrize("parts", [("data", "meta", "fid"), ("data", "meta")])
def test_a_qp_tracer_is_read_without_qp(spectra, tmp_path, parts):
    with fits.open(saved(made(spectra), tmp_path)) as plain:
        hdus = [x.copy() for x in plain if x.header.get("SACCTYPE") != "tracer"]
    for (name, density), part in product(NZ.items(), parts):
        columns = {
            "data": {"yvals": [0.5 * density, 1.5 * density]},
            "meta": {"pdf_name": ["interp"], "xvals": [Z]},
            "fid": {"z": Z, "nz": density},
        }
        meta = {"SACCTYPE": "tracer", "SACCCLSS": "QPNZ", "SACCNAME": name, "SACCPART": part}
        hdus.append(fits.table_to_hdu(Table(columns[part], meta=meta | {"EXTNAME": f"{name}:{part}"})))
    fits.HDUList(hdus).writeto(path := tmp_path / "qp.sacc")
    assert_gives_the_truth(path)
    assert_gives_the_truth(tmp_path / "shear.sacc", {"assumed.theory.nz_files": [path]})


@pytest.mark.extended
@pytest.mark.parametrize(("ell", "value"), [(0.5, 0.0), (10, 0.0), (10, np.nan), (9000, np.nan)])
def test_a_bad_band_that_is_cut_away_does_no_harm(spectra, tmp_path, ell, value):
    data = made(spectra, "none")
    variance, data.covariance = data.covariance.diag, None
    data.add_data_point("galaxy_shear_cl_ee", ("wl_2", "wl_2"), value, ell=ell)
    data.add_covariance(np.r_[variance, 0])
    assert_gives_the_truth(saved(data, tmp_path), {"fit.lmin": 50, "fit.lmax": 2000})
    if ell > 2:
        with pytest.raises(InputError, match=f"wl_2 and wl_2 at ℓ = {ell}.*fit.lmin"):
            fit(tmp_path / "shear.sacc")


@pytest.mark.extended
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: x.value * x["ell"] * (x["ell"] + 1) / (2 * np.pi), "look like ℓ(ℓ+1)C_ℓ/2π"),
        (lambda x: x.value * x["ell"], "look like ℓC_ℓ"),
        (lambda x: x.value + 1e-9 * (len(set(x.tracers)) == 1), "seem to hold shape noise"),
        (lambda x: x.value * (1 + 0.5 * np.cos(x["ell"])), "Check the n(z)"),
    ],
)
def test_values_of_another_kind_get_one_warning_with_the_likely_cause(spectra, tmp_path, change, cause):
    data = made(spectra, "none")
    for point in data.data:
        point.value = change(point)
    data.add_covariance((0.03 * data.mean) ** 2, overwrite=True)
    with pytest.warns(RadiowlWarning):
        (warning,) = fit(saved(data, tmp_path)).attrs["warnings"]
    assert cause in warning
