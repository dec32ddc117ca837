"""Maps of the convergence, their noise, and their FITS files."""

import shutil
from pathlib import Path

import healpy as hp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from radiowl import InputError, RadiowlWarning
from radiowl.workflow import estimate, load_config, mass_map, open_suite, simulate
from support.haloes import haloes, scattered, suite_of
from support.partner_skies import write_mask
from support.suites import digests, run_suite, write_suite
from support.user_functions import shapes

pytestmark = pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")
FLAT = {"sky": {"geometry": "flat", "shape": [96, 80], "cell_arcmin": 10, "nside": None, "area_deg2": None}}
SKIES = pytest.mark.parametrize(
    "sky", [{"sky.nside": 64, "sky.area_deg2": 15_000}, FLAT], ids=["healpix", "flat"]
)


def known_sky(config, sigma_arcmin):
    """A shear in the suite's cells, its smoothed convergence, and which cells are far from the edges."""
    cells, rng = simulate(config).isel(realisation=0, bin=0), np.random.default_rng(0)
    sigma, pixel = np.radians(sigma_arcmin / 60), cells["pixel"].values
    if config.sky.geometry == "flat":
        k = 2 * np.pi * np.fft.fftfreq(400, np.radians(10 / 60))
        ell, spin = np.hypot(k, k[:, None]), np.exp(2j * np.arctan2(k, k[:, None]))
        waves = np.fft.fft2(rng.standard_normal((400, 400))) * (ell > 0) * (ell < 900) / np.sqrt(ell + 100)
        shear, kappa = (
            np.fft.ifft2(waves * x)[:96, :80].ravel() for x in (spin, np.exp(-((ell * sigma) ** 2) / 2))
        )
        row, column = np.divmod(pixel, 80)
        return cells, shear, kappa.real, (abs(row - 48) < 30) & (abs(column - 40) < 24)
    ell, m = hp.Alm.getlm(128)
    alm = (
        (rng.normal(size=len(ell)) + 1j * rng.normal(size=len(ell)) * (m > 0)) * (ell > 1) / np.sqrt(ell + 10)
    )
    e = alm * np.sqrt(np.maximum((ell + 2) * (ell - 1), 0) / np.maximum(ell * (ell + 1), 1))
    first, second = hp.alm2map_spin([e, 0 * e], 64, 2, 128)
    kappa = hp.alm2map(alm * np.exp(-ell * (ell + 1) * sigma**2 / 2), 64)
    return cells, (first + 1j * second)[pixel], kappa[pixel], cells["dec"].values > 35


@SKIES
def test_a_noise_free_shear_gives_its_smoothed_convergence_and_turned_by_45_degrees_a_b_mode(tmp_path, sky):
    config, arcmin = (
        load_config(write_suite(tmp_path, {"spectra.band_width": None}), sky),
        20 if sky is FLAT else 90,
    )
    cells, shear, kappa, inside = known_sky(config, arcmin)
    parts = {"gamma1": shear.real, "gamma2": shear.imag, "ia1": -shear.imag, "ia2": shear.real}
    found = mass_map(cells.assign({name: ("cell", x) for name, x in parts.items()}), arcmin).compute()
    for name, other in (("kappa_e", "kappa_b"), ("ia_b", "ia_e")):
        slope = np.polyfit(kappa[inside], found[name][inside], 1)[0]
        print(f"{name}: slope {slope:.4f}")
        assert slope == pytest.approx(1, abs=0.02)
        assert found[other][inside].std() < 0.2 * kappa.std()


def test_it_is_lazy_keeps_any_selection_and_takes_nan_for_a_hole(tmp_path):
    config = load_config(write_suite(tmp_path, {"galaxies.counts": "fixed"}))
    maps = estimate(simulate(config, realisations=3), ["standard", "cbb_linear"])
    every = mass_map(maps)
    assert every["kappa_e"].chunks
    assert every["kappa_e"].dims == maps["gamma1"].dims
    assert every["ia_e"].isnull().all(["realisation", "bin", "cell"]).values.tolist() == [True, False]
    choice = {"realisation": 2, "estimator": "cbb_linear", "bin": 2}
    xr.testing.assert_identical(
        mass_map(one := maps.sel(choice).compute()).compute(), every.sel(choice).compute()
    )
    together, each = (mass_map(maps, 400, combine_bins=x)["kappa_e"] for x in (True, False))
    assert abs(together - each.mean("bin")).max() < 1e-5 * each.std()
    assert (mass_map(one.where(one["dec"] < 80))["kappa_e"].isnull() == (one["dec"] >= 80)).all()
    for arguments, words in (
        ((maps.isel(cell=slice(9)),), "every cell"),
        ((maps, -1), "from 0 up"),
        ((None,), "takes the"),
    ):
        with pytest.raises(InputError, match=words):
            mass_map(*arguments)


def uneven_noise(seed, side_deg, count):
    """The east has six times the sources of the west, and the north twice the scatter of the south."""
    rng = np.random.default_rng(seed)
    places, north, west = scattered(rng, count, side_deg)
    e = rng.normal(0, 0.1, (2, count)) * (1 + (north > 0))
    table = pd.DataFrame(
        {"ra": places.ra.deg, "dec": places.dec.deg, "e1": e[0], "e2": e[1], "w": rng.uniform(1, 3, count)}
    )
    return table[((west < 0) | (rng.random(count) < 1 / 6)) & (np.hypot(north, west) > side_deg / 12)]


@pytest.mark.extended
@pytest.mark.parametrize(
    "sky",
    [{"cell_arcmin": 8}, {"geometry": "healpix", "nside": 256, "cell_arcmin": None}],
    ids=["flat", "healpix"],
)
def test_a_catalogues_noise_follows_its_depth_with_no_catalogue_at_hand(tmp_path, command, sky):
    arcmin = 8 if "nside" not in sky else 14
    config = suite_of(
        tmp_path, uneven_noise(1, 2.2 * arcmin, 200_000), {"sky": sky, "catalogue.columns.weight": "w"}
    )
    tree = run_suite(config, tmp_path / "a.zarr")
    turned = mass_map(
        estimate(simulate(config, signal=False, realisations=range(20, 60)), "standard"), arcmin
    )
    scatter = np.sqrt((turned["kappa_e"] ** 2).mean("realisation")).values[0]
    (tmp_path / "sources.parquet").unlink()
    assert command("export", "a.zarr", "-o", "a.fits", "--smooth-arcmin", arcmin)[0] == 0
    with fits.open("a.fits") as units:
        assert [x.name for x in units[1:]] == ["KAPPA_E", "KAPPA_B", "NOISE"]
        assert (units[1].header["SMOOTH"], units[0].header["ESTIMATR"]) == (arcmin, "standard")
        maps = np.array([hp.read_map(x) if "nside" in sky else x.data.ravel() for x in units[1:]])
    is_blank = np.isnan(maps) | (maps < -1e30)
    assert all(np.array_equal(np.flatnonzero(~x), tree["survey/pixel"]) for x in is_blank)
    kappa, b_mode, noise = maps[:, tree["survey/pixel"]]
    print(f"widths: {np.std(kappa / noise):.3f} and {np.std(b_mode / noise):.3f}")
    assert np.std([kappa, b_mode] / noise, axis=1) == pytest.approx(1, abs=0.05)
    fifths = np.array_split(np.argsort(noise), 5)
    assert noise[fifths[-1]].mean() > 3 * noise[fifths[0]].mean()
    assert [np.mean((scatter / noise)[x] ** 2) ** 0.5 for x in fifths] == pytest.approx([1] * 5, abs=0.03)


@pytest.mark.extended
@SKIES
def test_a_mocks_noise_is_that_of_its_zero_signal_realisations(tmp_path, sky):
    mask = write_mask(
        tmp_path / "depth.fits", 64, lambda ra, dec: (dec > -20) * (0.2 + (np.sin(np.radians(ra)) > 0))
    )
    changes = {
        "galaxies": {
            "density_arcmin2": 0.3 if sky is FLAT else 0.01,
            "polarised_fraction": 0.5,
            "counts": "poisson",
        }
    }
    changes |= {
        "monte_carlo": {"estimators": ["standard", "hybrid_linear"], "realisations": 0},
        "spectra.band_width": None,
    }
    config = load_config(load_config(write_suite(tmp_path, changes, amplitude=2e-6), sky), {"sky.mask": mask})
    tree = run_suite(config, tmp_path / "a.zarr")
    for name, combine_bins in (("standard", False), ("hybrid_linear", True)):
        found = mass_map(tree[f"maps/{name}"], combine_bins=combine_bins)
        quiet = mass_map(
            estimate(simulate(config, signal=False, realisations=60), name), combine_bins=combine_bins
        )
        ratios = (quiet[["kappa_e", "kappa_b"]] / found["noise"]).to_array().compute()
        for is_shallow in (True, False):
            part = ratios.where((np.sin(np.radians(found["ra"])) < 0) == is_shallow)
            assert float(part.std()) == pytest.approx(1, abs=0.05)
        from_dataset = mass_map(tree[f"maps/{name}"].to_dataset(), combine_bins=combine_bins)
        xr.testing.assert_allclose(from_dataset["kappa_e"].variable, found["kappa_e"].variable)


@pytest.mark.extended
@pytest.mark.parametrize(
    "sky",
    [{"cell_arcmin": 0.5}, {"geometry": "healpix", "nside": 2048, "cell_arcmin": None}],
    ids=["flat", "healpix"],
)
def test_a_halo_is_a_peak_at_its_place_and_its_alignment_a_dip(tmp_path, command, sky):
    sources, lens = haloes(3, 60_000, 1, 0.5, shear=0.3, ia=-0.2)
    run_suite(suite_of(tmp_path, sources, {"sky": sky}, ["standard", "adaptive"]), tmp_path / "a.zarr")
    status, output = command("export", "a.zarr", "-o", "a.fits")
    assert (status, "Mass map of adaptive, for all bins" in output) == (0, True)
    for name, sign in (("KAPPA_E", 1), ("IA_E", -1)):
        if "nside" in sky:
            peak = np.argmax(
                sign * np.nan_to_num(hp.ma(hp.read_map("a.fits", hdu=name, dtype=np.float32)).filled(0))
            )
            place = SkyCoord(*hp.pix2ang(2048, peak, lonlat=True), unit="deg")
        else:
            image, header = fits.getdata("a.fits", name, header=True)
            place = WCS(header).array_index_to_world(
                *np.unravel_index(np.nanargmax(sign * image), image.shape)
            )
        assert place.separation(SkyCoord(lens["ra"][0], lens["dec"][0], unit="deg")).arcmin < (
            1.7 if "nside" in sky else 0.5
        )


@pytest.mark.extended
def test_the_highest_peak_of_cosmos(tmp_path, command, reference_data):
    catalogue = {
        "path": str(reference_data / "cosmos/shapes.fits"),
        "frame": "west-north",
        "columns.weight": "nhweight_int",
    }
    settings = {"catalogue": catalogue, "sky": {"geometry": "flat", "cell_arcmin": 0.5}}
    run_suite(
        settings | {"monte_carlo": {"estimators": ["standard"], "realisations": 0}}, tmp_path / "a.zarr"
    )
    for flags in ([], ["--smooth-arcmin", 1.5]):
        assert command("export", "a.zarr", "-o", "a.fits", *flags)[0] == 0
        image, header = fits.getdata("a.fits", "KAPPA_E", header=True)
        peak = WCS(header).array_index_to_world(*np.unravel_index(np.nanargmax(image), image.shape))
        distance = peak.separation(SkyCoord(149.921, 2.521, unit="deg")).arcmin
        print(f"σ = {header['SMOOTH']}′: a peak of {np.nanmax(image):.4f}, {distance:.2f}′ away")
        assert distance < 1
    assert np.nanmax(image) == pytest.approx(0.054, abs=0.005)


@pytest.mark.extended
def test_one_bins_export_is_smoothed_for_that_bins_density(tmp_path, command):
    table = uneven_noise(3, 2, 300_000)
    config = suite_of(tmp_path, table.assign(part=(table["w"] > 2.6) * 1), {"catalogue.columns.bin": "part"})
    run_suite(config, tmp_path / "a.zarr")
    for number in (1, 2):
        assert command("export", "a.zarr", "-o", f"{number}.fits", "--bin", number)[0] == 0
    assert fits.getval("2.fits", "SMOOTH") / fits.getval("1.fits", "SMOOTH") == pytest.approx(2, rel=0.1)


@pytest.mark.extended
def test_a_users_estimator_on_the_whole_sky_exports_the_map_of_the_one_that_it_copies(tmp_path, command):
    changes = {"sky.area_deg2": 41_253, "monte_carlo": {"estimators": ["standard"], "realisations": 0}}
    run_suite(write_suite(tmp_path, changes), tmp_path / "a.zarr", estimators={"mine": shapes})
    for name in ("standard", "mine"):
        assert command("export", "a.zarr", "-o", f"{name}.fits", "--estimator", name)[0] == 0
    for extension in ("KAPPA_E", "NOISE"):
        ours, theirs = (hp.read_map(f"{name}.fits", hdu=extension) for name in ("standard", "mine"))
        assert 0 < np.abs(ours).max() < 1  # No pixel is blank.
        np.testing.assert_allclose(theirs, ours, atol=1e-4 * np.abs(ours).max())


@pytest.mark.extended
def test_an_older_catalogue_store_warns_and_a_run_adds_or_mends_its_noise(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "released/format-1.zip", tmp_path)
    with pytest.warns(RadiowlWarning, match="lacks the noise of its maps"):
        assert (mass_map(open_suite(tmp_path / "catalogue.zarr")["maps/standard"])["noise"] > 0).all()
    config = suite_of(tmp_path, uneven_noise(2, 1, 3000))
    run_suite(config, store := tmp_path / "a.zarr")
    whole = digests(store)
    for spoil in (
        lambda: shutil.rmtree(store / "map_noise"),
        lambda: next(store.glob("map_noise/variance/c*")).unlink(),
    ):
        spoil()
        run_suite(config, store, threads=2)
        assert digests(store) == whole


@pytest.mark.extended
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["-o", "a.fits", "--bin", 3], "no bin 3. Choose from: 1, 2"),
        (["-o", "a.fits", "--realisation", 99], "not those of 99"),
        (["-o", "a.fits", "--estimator", "adaptive"], "no maps of adaptive. Choose from"),
        (["-o", "a.fits", "--smooth-arcmin", "nan"], "must be a number of arcminutes"),
        (["-o", "a.fits", "--shear-only"], "is for spectra"),
        (["-o", "a.csv", "--bin", 1], "are for a mass map"),
    ],
)
def test_an_export_that_cannot_be_made_is_refused(finished, command, flags, words):
    status, output = command("export", finished, *flags)
    assert (status, words in output) == (2, True), output
