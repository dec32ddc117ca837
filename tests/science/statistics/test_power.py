import ducc0
import healpy as hp
import numpy as np
import pytest

import radiowl
from radiowl.sky.healpix import Healpix, polar_cap
from radiowl.statistics.power import harmonics, pseudo_powers, span
from radiowl.transforms.wigner import band_coupling


def test_bandpowers_match_namaster(reference_data):
    q, u = hp.read_map(reference_data / "namaster/mps.fits", field=(1, 2))
    table = np.loadtxt(reference_data / "namaster/bandpowers.txt")
    result = radiowl.bandpowers(
        [q + 1j * u], hp.read_map(reference_data / "namaster/msk.fits"), np.arange(2, 131, 16)
    )
    assert np.all(np.abs(result.cl[:, 0, 0] - table[:, 2:].T) < 1e-3 * table[:, 2])
    assert np.array_equal(result.ell, (table[:, 0] + table[:, 1] - 1) / 2)


def test_on_the_full_sky_every_mode_of_every_pair_is_healpys():
    rng, lmax = np.random.default_rng(0), 31
    ell, m = hp.Alm.getlm(lmax)
    alm = (rng.normal(size=(2, 2, len(ell))) + 1j * rng.normal(size=(2, 2, len(ell))) * (m > 0)) * (ell > 1)
    alm[1, 1] += alm[0, 0]  # so that EB is not BE
    maps = [q + 1j * u for q, u in (hp.alm2map_spin(list(pair), 64, 2, lmax) for pair in alm)]
    result = radiowl.bandpowers(maps, np.ones(len(maps[0])), [2, 12, 22, 32])
    for x, y, i, j in np.ndindex(2, 2, 2, 2):
        expected = hp.alm2cl(alm[i, x], alm[j, y])[2:].reshape(3, 10).mean(axis=1)
        np.testing.assert_allclose(result.cl[2 * x + y, i, j], expected, atol=2e-3)


def test_the_coupling_matrix_is_the_sum_over_3j_symbols():
    spectrum, lmax = np.random.default_rng(1).uniform(size=41), 20
    expected = np.zeros((2, lmax + 1, lmax + 1))
    for a in range(2, lmax + 1):
        for b in range(2, lmax + 1):
            first, symbols = ducc0.misc.wigner3j_int(a, b, 2, -2)
            c = first + np.arange(len(symbols))
            terms = (2 * b + 1) / (4 * np.pi) * (2 * c + 1) * spectrum[c] * symbols**2
            expected[:, a, b] = terms.sum(), np.sum(terms * (-1) ** (a + b + c))
    np.testing.assert_allclose(band_coupling(spectrum, np.arange(2, lmax + 2)), expected[:, 2:], atol=1e-12)


FOOTPRINTS = {
    "north cap": polar_cap(256, 3000),
    "south disc": hp.query_disc(256, hp.ang2vec(20, -60, lonlat=True), 0.4),
    "equatorial strip": hp.query_strip(256, 1.25, 1.7)[::3],
    "scattered": np.arange(0, 12 * 256**2, 7),
}


@pytest.mark.parametrize("pixel", FOOTPRINTS.values(), ids=FOOTPRINTS)
def test_transforms_on_the_footprints_rings_match_healpy_on_the_whole_sky(pixel):
    rng, lmax = np.random.default_rng(2), 400
    geometry = Healpix(256, np.sort(pixel), np.array([2, 100, lmax + 1]))
    field = rng.normal(size=(2, len(pixel))).astype(np.float32)
    whole = np.zeros((2, geometry.grid_size))
    whole[:, geometry.pixel] = field
    e, b = hp.map2alm_spin(whole, 2, lmax)
    expected = [[x[2:100].mean(), x[100:].mean()] for x in (hp.alm2cl(e), hp.alm2cl(e, b), hp.alm2cl(b))]
    (pseudo,) = pseudo_powers(geometry, [harmonics(geometry, [([tuple(field)], np.ones(len(pixel)))])])
    np.testing.assert_allclose(pseudo[[0, 1, 3], 0, 0], expected, atol=1e-5 * np.max(expected))

    modes = geometry.modes
    coefficients = rng.normal(size=(len(modes.ell), 2)).astype(np.float32).view(np.complex64).ravel()
    ell = modes.ell.astype(int)
    m = modes.label - ell * (ell + 1) // 2
    alm = np.zeros((2, hp.Alm.getsize(lmax)), complex)
    alm[0] = 1  # The modes that are left out must not matter here.
    alm[0, hp.Alm.getidx(lmax, ell, m)] = np.where(m, coefficients, np.sqrt(2) * coefficients.real)
    geometry.synthesise(coefficients, field)
    expected = np.array(hp.alm2map_spin(list(alm), 256, 2, lmax))[:, geometry.pixel]
    np.testing.assert_allclose(field, expected, atol=2e-5 * expected.std())


def test_a_linear_relation_is_used_only_if_it_holds_in_every_cell():
    a, b = np.random.default_rng(3).normal(size=(2, 2, 100_000)).astype(np.float32)
    nearly = a - b
    nearly[1, 77_777] += 1e-3
    chosen, mixing = span([tuple(x) for x in (a, b, a - 0.5 * b, 0 * a, np.nan * a, nearly)])
    assert chosen == [0, 1, 5]
    expected = [[1, 0, 0], [0, 1, 0], [1, -0.5, 0], [0, 0, 0], [np.nan] * 3, [0, 0, 1]]
    np.testing.assert_allclose(mixing, expected, atol=1e-7)


def test_each_map_may_have_its_own_weight_and_junk_where_that_is_zero():
    rng = np.random.default_rng(4)
    maps = rng.normal(size=(2, 3072, 2)).view(complex)[..., 0]
    weights = rng.uniform(size=(2, 3072)) * (np.arange(3072) < [[2000], [2500]])
    both = radiowl.bandpowers(np.where(weights > 0, maps, np.nan), weights, [2, 16, 32])
    for i in (0, 1):
        alone = radiowl.bandpowers(maps[i], weights[i], [2, 16, 32])
        np.testing.assert_allclose(both.cl[:, i, i], alone.cl[:, 0, 0], rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"maps": np.ones((2, 3072))}, "complex"),
        ({"maps": np.ones((1, 3000), complex)}, "whole HEALPix"),
        ({"maps": np.full((1, 3072), hp.UNSEEN + 0j)}, "UNSEEN"),
        ({"weight": np.zeros(3072)}, "above 0"),
        ({"edges": [2, 60]}, "3 nside"),
        ({"edges": [2, 2]}, "increase"),
        ({"weight": np.arange(3072) < 60, "edges": range(2, 33)}, "too narrow"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(radiowl.InputError, match=message):
        radiowl.bandpowers(
            **{"maps": np.ones((1, 3072), complex), "weight": np.ones(3072), "edges": [2, 20]} | change
        )


def test_pixel_window_matches_the_healpix_tables(reference_data):
    table = np.loadtxt(reference_data / "healpix/pixel_window.txt")
    for nside in (64, 256, 1024):
        _, ell, expected = table[table[:, 0] == nside].T
        window = Healpix(nside, np.arange(12 * nside**2), np.array([2, 2 * nside + 1])).pixel_window()
        np.testing.assert_allclose(window[ell.astype(int)], expected, atol=1e-3)


def test_a_nan_in_any_one_cell_spoils_only_its_own_map():
    maps = np.random.default_rng(0).normal(size=(2, 2, 5000))
    maps[1, 0, 1] = np.nan
    chosen, mixing = span([tuple(field) for field in maps])
    assert chosen == [0]
    np.testing.assert_array_equal(mixing, [[1], [np.nan]])
