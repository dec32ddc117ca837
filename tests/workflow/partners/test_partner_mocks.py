"""Simulations with an optical survey and with lenses: their fields, spectra, errors and stores."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from distributed import Client

from radiowl import InputError, RadiowlWarning
from radiowl.theory.field_table import kind_of_pair
from radiowl.workflow import estimate, fit, forecast, load_config, open_suite, run, simulate, spectra
from support.partner_skies import FLAT, crossed, write_mask
from support.suites import digests

pytestmark = [pytest.mark.extended, pytest.mark.filterwarnings("ignore::radiowl.RadiowlWarning")]
ALONE = {"optical": None, "lenses": None}


def ran(config, store, **options):
    return run(config, store, **{"threads": 1, "progress": False} | options)


def own_masks(folder, is_flat=False):
    """Uneven footprints, which each cover a part of the radio survey's and some sky beside it."""
    if is_flat:
        depths = (lambda ra, dec: (dec > -4) * (1 + dec / 20)), (lambda ra, dec: (ra + 180) % 360 < 184)
    else:
        depths = (
            (lambda ra, dec: (dec > 0) * (dec < 65) * (1 + dec / 90)),
            (lambda ra, dec: (ra < 250) * (dec > 10)),
        )
    return {
        f"{name}.mask": write_mask(folder / f"{name}.fits", 256 if is_flat else 32, depth)
        for name, depth in zip(("optical", "lenses"), depths, strict=True)
    }


def by_healpy(first, second, nside, edges):
    """MASTER by brute force. Each argument is a map of one or two components, and its weight.

    The coupling is the pseudo-power of each harmonic in turn, so it needs no Wigner symbols.
    """
    lmax, ell = edges[-1] - 1, np.arange(edges[-1])

    def modes(maps, weight):
        if len(maps) == 1:
            return [hp.map2alm(maps[0] * weight, lmax, iter=0)]
        return hp.map2alm_spin([x * weight for x in maps], 2, lmax)

    def pseudo(one, other):
        cl = [hp.alm2cl(x, y) for x in modes(one, first[1]) for y in modes(other, second[1])]
        return np.add.reduceat(cl, edges[:-1], axis=1) / np.diff(edges)

    def harmonic(alm, components):
        return (
            [hp.alm2map(alm, nside)] if components == 1 else hp.alm2map_spin([alm, 0 * alm], nside, 2, lmax)
        )

    response = np.zeros((len(edges) - 1, lmax + 1))
    for index, (degree, order) in enumerate(np.transpose(hp.Alm.getlm(lmax))):
        for phase in ([0.5**0.5, 0.5**0.5 * 1j] if order else [1]) * int(degree >= 2):
            alm = np.zeros(hp.Alm.getsize(lmax), complex)
            alm[index] = phase
            response[:, ell[degree]] += pseudo(harmonic(alm, len(first[0])), harmonic(alm, len(second[0])))[0]
    return np.linalg.solve(np.add.reduceat(response, edges[:-1], axis=1), pseudo(first[0], second[0]).T).T


def test_the_band_powers_of_a_density_are_those_of_healpy_with_two_masks(tmp_path):
    changes = {"sky.nside": 16, "spectra.band_width": None, "spectra.edges": [2, 12, 22, 33]}
    config = crossed(changes, own_masks(tmp_path), {"monte_carlo": {"mocks": 1, "realisations": 2}})
    tree = ran(config, tmp_path / "a.zarr")

    def whole(values, pixel):
        result = np.zeros(12 * 16**2)
        result[pixel] = values
        return result

    maps, cells, radio = tree["partner_maps"], tree["partners"], tree["maps/cbb_linear"]
    pixel, own = cells["partner_pixel"].values, radio["pixel"].values
    density, other = (
        ([whole(maps["density"][0, k], pixel)], whole(cells["lens_weight"][k], pixel)) for k in (0, 1)
    )
    optical = (
        [whole(maps[f"optical_gamma{k}"][0, 1], pixel) for k in (1, 2)],
        whole(cells["optical_weight"][1], pixel),
    )
    shear = [whole(radio[f"gamma{k}"][0, 1], own) for k in (1, 2)], whole(tree["survey/weight"][1], own)
    ours = tree["realisations/mocks/cl"].sel(realisation=0, estimator="cbb_linear")
    for pair, fields in {
        "D1-D1": (density, density),
        "D1-D2": (density, other),
        "O2-D1": (optical, density),
        "G2-D1": (shear, density),
    }.items():
        theirs, found = by_healpy(*fields, 16, [2, 12, 22, 33]), ours.sel(pair=pair).dropna("mode")
        assert found["mode"].values.tolist() == ["EE", "BE"][: len(theirs)]
        worst = np.abs((found.values - theirs) / theirs[0]).max()
        print(f"{pair}: {worst:.1e} of the signal")
        assert worst < 2e-3


@pytest.mark.parametrize("sky", [{}, FLAT], ids=["healpix", "flat"])
def test_partners_leave_the_radio_mocks_as_they_were(tmp_path, sky):
    settings = {
        "monte_carlo": {
            "twins": True,
            "self_pairs": True,
            "estimators": ["bb", "standard"],
            "iterate": ["bb"],
        }
    }
    settings |= {"monte_carlo.max_iterations": 1, "galaxies.polarised_fraction": 0.7}
    alone, crossed_too = (
        ran(crossed(sky, settings, x), tmp_path / f"{k}.zarr")
        for k, x in enumerate((ALONE, own_masks(tmp_path, bool(sky))))
    )
    for name in ("truth", "bb", "standard"):
        xr.testing.assert_equal(alone[f"maps/{name}"], crossed_too[f"maps/{name}"])
    before = alone["spectra"].to_dataset()
    after = crossed_too["spectra"].to_dataset().sel(pair=before["pair"])
    for name in ("cl", "twinned_cl"):
        assert (abs(after[name] - before[name]) / before["error"]).max() < 1e-3


@pytest.mark.parametrize("sky", [{}, FLAT], ids=["healpix", "flat"])
@pytest.mark.parametrize("self_pairs", [False, True])
def test_every_pair_gives_back_its_theory_on_footprints_of_its_own(tmp_path, sky, self_pairs):
    settings = {
        "monte_carlo": {"mocks": 40, "realisations": 40, "self_pairs": self_pairs, "twins": self_pairs}
    }
    tree = ran(crossed(sky, own_masks(tmp_path, bool(sky)), settings), tmp_path / "a.zarr")
    found = tree["spectra"].to_dataset().sel(estimator="cbb_linear").load()
    found = found.sel(pair=found["pair"].str.contains("[OD]"))
    pulls = (found["cl"] - found["theory"]) / found["error"] * (40 / (1 + (not self_pairs))) ** 0.5
    assert abs(pulls).max() < 4.5
    assert 0.6 < (pulls**2).mean() ** 0.5 < 1.25
    lacking = pulls.isnull().all("band").to_pandas()
    assert [lacking[x].tolist() for x in ("G1-O2", "I2-D1", "D1-D2")] == [
        [0, 0, 0, 0],
        [0, 1, 0, 1],
        [0, 1, 1, 1],
    ]
    assert np.nanmax(abs(found["bias"] / np.hypot(found["bias_error"], 1e-3))) < 4.5


def test_iterating_takes_an_estimators_residual_ia_out_of_its_crosses(tmp_path):
    settings = {
        "galaxies.angle_error_deg": 15,
        "monte_carlo": {"estimators": ["bb"], "twins": True, "self_pairs": True},
    }
    biased, mended = (
        ran(crossed(settings, {"monte_carlo.iterate": x}), tmp_path / f"{len(x)}.zarr")["spectra"].sel(
            estimator="bb"
        )
        for x in ([], ["bb"])
    )
    pairs = ["I1-D1", "I1-D2", "I1-O2"]
    beta4 = np.exp(-8 * np.radians(15) ** 2)
    assert biased["bias"].sel(pair=pairs).values == pytest.approx(beta4 - 1, abs=0.02)
    assert abs(mended["bias"].sel(pair=pairs)).max() < 0.05
    assert abs((mended["cl"] - mended["truth"]) / mended["error"]).sel(pair=["O1-O1", "D1-D1"]).max() < 1.5


@pytest.mark.parametrize("without", ["optical", "lenses"])
def test_the_lazy_stages_give_a_runs_spectra_with_one_partner(tmp_path, without):
    config = crossed(
        {without: None, "lenses.bin_edges" if without == "optical" else "optical.bin_edges": [0.2, 1]}
    )
    config = load_config(config, {"lenses.bias": 1.5} if config.lenses else {"optical.density_arcmin2": 1})
    stored = ran(config, tmp_path / "a.zarr")["realisations/mocks"].to_dataset().sel(estimator="cbb_linear")
    sky = simulate(config, realisations=2, chunks={"cell": 999})
    for found, name in ((estimate(sky, "cbb_linear"), "cl"), (sky, "truth")):
        cl, expected = spectra(found)["cl"].compute(), stored[name][:2]
        assert cl["pair"].values[-1] == ("D1-D1" if config.lenses else "O1-O1")
        assert (cl.isnull() == expected.isnull()).all()
        assert (abs(cl - expected) / abs(expected).max(["mode", "band"])).max() < 1e-4


def test_a_selection_of_bins_keeps_their_spectra():
    maps = estimate(simulate(crossed(), realisations=1), "cbb_linear").compute()
    every, some = (spectra(x)["cl"] for x in (maps, maps.sel(bin=2, lens_bin=[2]).drop_dims("optical_bin")))
    assert some["pair"].values.tolist() == ["G2-G2", "G2-I2", "G2-D2", "I2-I2", "I2-D2", "D2-D2"]
    xr.testing.assert_allclose(
        some.sel(mode="EE"), every.sel(mode="EE", pair=some["pair"]), rtol=1e-3, atol=0
    )
    with pytest.raises(InputError, match="every partner_cell"):
        spectra(maps.isel(partner_cell=slice(9)))


def test_a_store_grows_and_mends_to_the_bytes_that_workers_give(tmp_path):
    config = crossed(
        own_masks(tmp_path), {"monte_carlo": {"twins": True, "self_pairs": True, "keep_maps": 2}}
    )
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
        run(config, tmp_path / "whole.zarr", progress=False)
    ran(
        load_config(config, {"monte_carlo": {"realisations": 3, "keep_maps": 1}, "chunks.realisation": 3}),
        store := tmp_path / "grown.zarr",
    )
    (store / "partner_maps/density/c.0.0.0").unlink()
    with pytest.raises(InputError, match="partner_maps/density"):
        open_suite(store)
    ran(config, store, threads=2)
    assert digests(store) == digests(tmp_path / "whole.zarr")
    for change, words in (({"lenses": None}, r"with \[lenses\]"), ({"lenses.bias": 2}, "lenses.bias")):
        with pytest.raises(InputError, match=words):
            ran(load_config(config, change), store)


def test_surveys_that_hardly_overlap_have_no_cross_and_are_still_fitted(tmp_path):
    south = write_mask(tmp_path / "south.fits", 32, lambda ra, dec: dec < 26)
    config = crossed({"optical.mask": south, "lenses": None, "monte_carlo.estimators": ["cbb_linear"]})
    with pytest.warns(RadiowlWarning, match="1 and O1 .* too little sky in common"):
        tree = ran(config, tmp_path / "a.zarr")
    measured = tree["spectra/cl"].sel(mode="EE").notnull().all(["estimator", "band"]).to_series()
    assert {kind_of_pair(x) for x in measured.index[measured]} == {"GG", "GI", "II", "OO"}
    for results in (
        fit(tree, {"fit.ia_parameters": []}),
        forecast(load_config(config, {"fit.ia_parameters": []})),
    ):
        errors = results["error"].sel(parameter="S8", estimator="cbb_linear").to_series()
        assert errors["cross"] == pytest.approx(errors["partners"], rel=0.01)
        assert errors["combined"] < min(errors["joint"], errors["partners"])


@pytest.mark.slow
@pytest.mark.parametrize("masks", [False, True], ids=["one footprint", "three footprints"])
def test_each_kind_of_pair_is_unbiased_with_honest_errors_that_a_forecast_gives(tmp_path, masks):
    settings = {
        "sky.nside": 128,
        "galaxies": {"density_arcmin2": 0.1, "sigma_e": 0.05},
        "spectra.band_width": 32,
    }
    settings |= {
        "monte_carlo": {"mocks": 200, "realisations": 200, "self_pairs": True, "iterate": ["cbb_linear"]},
        "lenses.density_arcmin2": 0.1,
    }
    config = crossed(settings, own_masks(tmp_path) if masks else {})
    tree = ran(config, tmp_path / "a.zarr", threads=None)
    others = ran(
        load_config(config, {"seed": 2, "monte_carlo": {"mocks": 40, "realisations": 40}}),
        tmp_path / "b.zarr",
    )
    found = tree["spectra"].to_dataset().sel(estimator="cbb_linear", mode="EE").load()
    kinds = np.array([kind_of_pair(x) for x in found["pair"].values])
    covariance = found["covariance"].values.reshape(found["cl"].size, -1)
    each = (tree["realisations/mocks/cl"].sel(estimator="cbb_linear", mode="EE") - found["noise"]).values
    for kind in dict.fromkeys(kinds):  # Against the theory itself, so with the mocks' cosmic variance.
        weight = (kinds == kind)[:, None] * (found["theory"] / found["error"] ** 2).values
        ratios = np.sum(weight * each, axis=(1, 2)) / np.sum(weight * found["theory"].values)
        bias, error = ratios.mean() - 1, ratios.std(ddof=1) / len(ratios) ** 0.5
        print(f"{kind}: {bias:+.2%} ± {error:.2%}")
        assert abs(bias) < 3 * error
        assert "I" in kind or error < 0.01
    theirs = others.sel(estimator="cbb_linear", mode="EE")
    residuals = (theirs["realisations/mocks/cl"] - theirs["spectra/noise"] - theirs["spectra/theory"]).values
    chi2 = np.mean(np.linalg.solve(np.linalg.cholesky(covariance), residuals.reshape(40, -1).T) ** 2)
    ratios = (forecast(config)["error"] / fit(tree)["error"]).sel(analysis=["partners", "cross", "combined"])
    print(
        f"χ² per degree of freedom: {chi2:.3f}.",
        f"Forecast over fit: {ratios.min().item():.3f} to {ratios.max().item():.3f}",
    )
    assert chi2 == pytest.approx(1, abs=0.05)
    assert abs(ratios - 1).max() < 0.1
