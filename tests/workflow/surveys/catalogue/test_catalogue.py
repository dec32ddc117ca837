"""Catalogues made by independent code give back their own sky."""

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from astropy.wcs import WCS

import radiowl
from radiowl import RadiowlWarning
from radiowl.workflow import estimate, load_config, open_suite, simulate
from radiowl.workflow.surveys.preparation import prepare
from support import mock_catalogue as mock
from support.suites import run_suite, write_toml

NAMES = ["cbb_linear", "fao_linear", "hybrid_linear"]
COMMON = {"catalogue.frame": "north-east", "catalogue.columns.weight": "w", "monte_carlo.estimators": NAMES}


def save(columns, path):
    pd.DataFrame(columns).to_parquet(path)
    return path


def lensed_catalogue(folder, sources, nside, sky_lmax, amplitude):
    """Return a suite, and the band powers of the true fields on the patch, from a map 4 times as fine."""
    rng = np.random.default_rng(1)
    alm = mock.sky(rng, sky_lmax, amplitude)
    ra, dec = mock.positions(rng, sources)
    save(mock.galaxies(rng, ra, dec, *(mock.field_at(x, ra, dec) for x in alm)), folder / "sources.parquet")
    edges = np.arange(2, 1.4 * nside, nside // 4).astype(int)
    near = hp.query_disc(4 * nside, hp.ang2vec(0, -70, lonlat=True), 0.25)
    patch = near[mock.in_patch(*hp.pix2ang(4 * nside, near, lonlat=True))]
    maps, inside = np.zeros((2, 192 * nside**2), complex), np.zeros(192 * nside**2)
    maps[:, patch], inside[patch] = (
        [mock.field_at(x, *hp.pix2ang(4 * nside, patch, lonlat=True)) for x in alm],
        1,
    )
    own = radiowl.bandpowers(maps, inside, np.r_[edges, edges[-1] + nside // 4 * np.arange(1, 3)]).cl[
        0, [0, 0, 1], [0, 1, 1], :-2
    ]
    settings = COMMON | {
        "catalogue.path": "sources.parquet",
        "spectra.edges": edges.tolist(),
        "monte_carlo.realisations": 32,
    }
    geometries = {
        "healpix": {"sky.nside": nside},
        "flat": {"sky.geometry": "flat", "sky.cell_arcmin": 3518 / nside},
    }
    return write_toml(folder / "suite.toml", settings), geometries, own


def check_recovery(tree, own):
    spectra, noise = tree["spectra"].to_dataset(), tree["realisations/noise/cl"]
    for name in NAMES:
        one = spectra.sel(estimator=name)
        ee, error, n = (one[x].sel(mode="EE").values for x in ("cl", "error", "noise"))
        assert np.all(np.abs(ee - own) < 3 * error), name
        # Against this sky's own power, cosmic variance cancels and leaves this share of the error.
        scatter = error[0] * np.sqrt(1 - (own[0] / (own[0] + n[0])) ** 2) / own[0]
        ratio, ratio_error = np.average(ee[0] / own[0], weights=scatter**-2), np.sum(scatter**-2) ** -0.5
        b_modes = (one["cl"] / one["error"]).sel(mode="BB").values
        print(name, f"GG/own = {ratio:.4f} ± {ratio_error:.4f}, BB χ²/band = {np.mean(b_modes**2):.2f}")
        assert abs(ratio - 1) < 3 * ratio_error < 0.1, name
        assert np.mean(b_modes**2) < 1 + 4 * np.sqrt(2 / b_modes.size), name
        assert (
            error[0, 1] > 3 * noise.sel(estimator=name, mode="EE").std("realisation")[0, 1]
        )  # it holds the signal


@pytest.fixture(scope="module")
def medium(tmp_path_factory):
    return lensed_catalogue(tmp_path_factory.mktemp("medium"), 10**6, 256, 1200, 1e-4)


@pytest.mark.extended
@pytest.mark.parametrize("geometry", [pytest.param("healpix", marks=pytest.mark.slow), "flat"])
def test_a_field_across_ra_0_near_the_pole_gives_back_its_own_spectra(medium, tmp_path, geometry):
    suite, geometries, own = medium
    tree = run_suite(suite, tmp_path / "out.zarr", geometries[geometry])
    check_recovery(tree, own)
    assert tree.attrs["warnings"] == []
    assert np.all(np.abs((tree["survey/ra"] + 180) % 360 - 180) < 19)
    assert float(tree["survey/dec"].mean()) == pytest.approx(-69.4, abs=0.3)


@pytest.mark.slow
def test_ten_million_sources_give_back_their_own_spectra(tmp_path):
    suite, geometries, own = lensed_catalogue(tmp_path, 10**7, 512, 4000, 4e-5)
    for geometry, changes in geometries.items():
        print(geometry)
        check_recovery(run_suite(suite, tmp_path / f"{geometry}.zarr", changes, threads=2), own)


@pytest.mark.slow
def test_model_noise_matches_rotations_and_is_iterated(medium, tmp_path):
    suite, geometries, own = medium
    tree = run_suite(suite, tmp_path / "out.zarr", geometries["healpix"] | {"catalogue.noise": "model"})
    check_recovery(tree, own)
    assert tree["iterations/iterated"].values.tolist() == [False, True, False]
    # Weights from 0.2 to 2 raise the noise by 22%, which the model must have too.
    columns = pd.read_parquet(suite.parent / "sources.parquet")
    area = np.radians(np.ptp(mock.RA)) * np.ptp(np.sin(np.radians(mock.DEC)))
    expected = (
        area
        * np.sum(columns.w**2)
        / np.sum(columns.w) ** 2
        * radiowl.analytic.dispersion("hybrid", 1, angle_error=np.radians(10)).gamma1 ** 2
    )
    noise = tree["spectra/noise"].sel(estimator="hybrid_linear", pair="G1-G1", mode=["EE", "BB"]).mean("mode")
    window = tree["windows/pixel_window"].interp(multipole=noise["ell"])
    assert float((noise * window**2).mean()) == pytest.approx(expected, rel=0.04)


def test_rotations_do_not_remove_the_signals_own_variance_twice(tmp_path):
    """With shapes that are all signal, and under a galaxy per cell, that variance is most of the 'noise'."""
    rng, nside = np.random.default_rng(2), 32
    alm = mock.sky(rng, 24, 1e-3)[0]
    ra, dec = rng.uniform(0, 360, 6000), np.degrees(np.arcsin(rng.uniform(-1, 1, 6000)))
    shear = mock.field_at(alm, ra, dec)
    path = save({"ra": ra, "dec": dec, "e1": shear.real, "e2": shear.imag}, tmp_path / "a.parquet")
    settings = {
        "catalogue": {"path": path, "frame": "north-west"},
        "sky.nside": nside,
        "spectra.edges": [2, 25, 48],
    }
    settings |= {"monte_carlo": {"estimators": ["standard"], "realisations": 64}}
    spectra = run_suite(write_toml(tmp_path / "s.toml", settings), tmp_path / "out.zarr")["spectra"].isel(
        estimator=0, pair=0
    )
    empty = spectra.sel(mode="BB", band=1)
    assert abs(empty["cl"]) < 0.2 * empty["noise"]  # It would be −1 times the noise. Its scatter is 0.04.
    assert float(spectra["cl"].sel(mode="EE", band=0)) == pytest.approx(hp.alm2cl(alm)[2:].mean(), rel=0.1)


def test_errors_of_a_catalogue_with_no_signal_are_not_inflated_by_its_own_noise(tmp_path):
    columns = mock.small(9000) | {"tomo": np.arange(9000) % 3}
    settings = COMMON | {
        "catalogue.path": save(columns, tmp_path / "a.parquet"),
        "catalogue.columns.bin": "tomo",
    }
    settings |= {
        "monte_carlo.estimators": ["hybrid_linear"],
        "monte_carlo.realisations": 64,
        "galaxies.angle_error_deg": 10,
    }
    tree = run_suite(
        "catalogue", tmp_path / "out.zarr", settings | {"sky.cell_arcmin": 1.0, "spectra.lmax": 5000}
    )
    ratio = (tree["spectra/error"] / tree["realisations/noise/cl"].std("realisation", ddof=1)).mean(
        ["pair", "band"]
    )
    print("error/scatter by mode", ratio.values.round(3))
    assert ratio.values.ravel() == pytest.approx(1, abs=0.1)


def proxy_of(tmp_path, changes=None, count=20_000, **options):
    path = save(mock.small(count, **options), tmp_path / "a.parquet")
    return prepare(
        load_config(
            "catalogue", COMMON | {"catalogue.path": path, "galaxies.angle_error_deg": 10} | (changes or {})
        )
    )


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"angle_error": 15}, "disagree with the assumed errors"),
        ({"catalogue.offset_deg": 0}, {}, "is negative.*90°"),
        ({}, {"outliers": 1}, "consistent with zero"),
        ({}, {"shape_error": 0.04, "count": 200_000}, "blurred by 0.0.*Two causes look alike"),
    ],
)
def test_the_proxy_check_warns(tmp_path, changes, options, message):
    with pytest.warns(RadiowlWarning, match=message):
        proxy_of(tmp_path, changes, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("angle_error", "outliers"), [(10, 0), (20, 0.1)])
def test_measuring_the_angle_error_sees_through_shape_errors_and_lensing(tmp_path, angle_error, outliers):
    shear = np.random.default_rng(3).normal(0, 0.02, (10**6, 2)).view(complex).ravel()
    changes = {"galaxies.angle_error_deg": "measure", "galaxies.shape_error": 0.05}
    found = proxy_of(
        tmp_path, changes, 10**6, shear=shear, angle_error=angle_error, outliers=outliers, shape_error=0.05
    )
    model, true = found.survey.models[0], (1 - outliers) * np.exp(-8 * np.radians(angle_error) ** 2)
    print(
        f"β₄ {model.beta(4):.4f}, true {true:.4f}, raw statistic {found.proxy['measured'].values[0, 1]:.4f}"
    )
    assert found.proxy["measured"].values[0, 1] < 0.85 * true
    assert model.beta(4) == pytest.approx(true, rel=0.02)
    assert model.outlier_fraction == pytest.approx(outliers, abs=0.01)
    assert model.shapes.slope == pytest.approx(
        2.954, rel=0.015
    )  # the intrinsic shapes', not the measured 2.87
    assert found.notes == []


@pytest.mark.extended
def test_cosmos_maps_are_a_weighted_histogram_and_its_b_modes_are_zero(reference_data, tmp_path):
    path = reference_data / "cosmos/shapes.fits"
    settings = {
        "catalogue": {"path": path, "frame": "west-north", "columns.weight": "nhweight_int"},
        "sky": {"geometry": "flat", "cell_arcmin": 1.0},
        "spectra": {"lmax": 5000, "band_width": 512},
        "monte_carlo.realisations": 64,
    }
    with pytest.warns(RadiowlWarning, match="only the standard estimator"):
        tree = run_suite(write_toml(tmp_path / "s.toml", settings), tmp_path / "out.zarr")
    table, sky = Table.read(path), tree.attrs["config"]["sky"]
    wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1 / 60, "CDELT2": 1 / 60})
    wcs.wcs.crval = sky["centre_deg"]
    x, y = wcs.wcs_world2pix(table["ra"], table["dec"], 1)
    edges = [np.arange(n + 1) - n / 2 for n in sky["shape"]]
    weight, e1, e2 = (
        np.histogram2d(y, x, edges, weights=table["nhweight_int"] * np.float64(values))[0].ravel()[
            tree["survey/pixel"]
        ]
        for values in (1, -table["e1"], table["e2"])
    )
    np.testing.assert_allclose(tree["survey/weight_all"][0], weight, rtol=1e-6)
    ours = (tree["maps/standard/gamma1"] + 1j * tree["maps/standard/gamma2"]).values.ravel()
    np.testing.assert_allclose(ours, (e1 + 1j * e2) / weight, rtol=1e-3, atol=1e-5)  # north turns by 5e-4 rad

    sigmas = (tree["spectra/cl"] / tree["spectra/error"]).sel(estimator="standard", pair="G1-G1")
    print(
        "EE/error", sigmas.sel(mode="EE").values.round(1), "BB χ²", float((sigmas.sel(mode="BB") ** 2).sum())
    )
    assert (sigmas.sel(mode="BB") ** 2).sum() < 10 + 3 * np.sqrt(20)
    assert sigmas.sel(mode="EE").sum() / np.sqrt(10) > 3


@pytest.mark.slow
def test_real_shapes_bias_hybrid_unless_taken_from_the_catalogue(reference_data, tmp_path):
    table, rng = Table.read(reference_data / "cosmos/shapes.fits"), np.random.default_rng(4)
    ra, dec, modulus = (
        np.tile(np.asarray(x, float), 4)
        for x in (table["ra"], table["dec"], np.hypot(table["e1"], table["e2"]))
    )
    columns = mock.galaxies(rng, ra, dec, 0.01j, 0.02, modulus=modulus) | {
        "w": np.tile(np.asarray(table["nhweight_int"], float), 4)
    }
    settings = COMMON | {
        "catalogue.path": save(columns, tmp_path / "a.parquet"),
        "galaxies.angle_error_deg": 10,
    }
    sigmas = {}
    for shapes in ("catalogue", "rayleigh"):
        sky = simulate(load_config("catalogue", settings | {"galaxies.shapes": shapes, "sky.cell_arcmin": 8}))
        maps, weight = estimate(sky, "hybrid").compute(), sky["weight"].compute()
        error = 0.3 / np.sqrt(len(ra) / 1.14)  # of the mean IA; the shear's is smaller
        means = np.array([float(maps[x].weighted(weight).mean()) for x in ("gamma1", "gamma2", "ia1", "ia2")])
        sigmas[shapes] = (means - [0, 0.01, 0.02, 0]) / error
        print(shapes, means.round(5), f"± {error:.5f}")
    assert np.all(np.abs(sigmas["catalogue"]) < 3)
    assert np.abs(sigmas["rayleigh"]).max() > 5


@pytest.mark.extended
def test_default_bands_widen_for_two_small_fields_and_plan_refuses_what_run_does(tmp_path, command):
    rng = np.random.default_rng(0)
    ra, dec = rng.uniform(-1, 1, (2, 20_000)) + np.tile([[35, 150], [-5, 2]], 10_000)
    pd.DataFrame(mock.galaxies(rng, ra, dec)).to_parquet(tmp_path / "a.parquet")
    settings = {"catalogue": {"path": "a.parquet", "frame": "north-east"}, "sky.nside": 256}
    suite = write_toml(
        tmp_path / "a.toml", settings | {"monte_carlo": {"estimators": ["standard"], "realisations": 2}}
    )
    for verb in ("plan", "run"):
        status, output = command(verb, suite, "--set", "spectra.band_width=64")
        assert (status, "too narrow to decouple" in output) == (2, True), output
    for verb in ("plan", "run", "run"):
        assert command(verb, suite)[0] == 0
    assert np.diff(open_suite(tmp_path / "a.zarr")["spectra/ell_from"]).min() >= 128
