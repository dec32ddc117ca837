"""The transforms of many maps at once, against ducc0's in float64."""

import os
import subprocess
import sys

import ducc0
import healpy as hp
import numpy as np
import pytest

from radiowl.sky.healpix import Healpix, polar_cap
from radiowl.transforms.one_by_one import OneByOne
from radiowl.vectors import WIDTH


def discs(nside, *places):
    found = [
        hp.query_disc(nside, hp.ang2vec(ra, dec, lonlat=True), np.radians(r), True, 1)
        for ra, dec, r in places
    ]
    return np.unique(np.concatenate(found))


FOOTPRINTS = {
    "north cap": lambda nside: polar_cap(nside, 4000),
    "south cap": lambda nside: 12 * nside**2 - 1 - polar_cap(nside, 4000)[::-1],
    "strip": lambda nside: hp.query_strip(nside, np.radians(70), np.radians(130)),
    "patches": lambda nside: discs(nside, (10, 80, 4), (200, 3, 6), (100, -35, 9), (300, -88, 3)),
    "full sky": lambda nside: np.arange(12 * nside**2),
}


def errors(nside, pixel, edges, maps=2):
    """The largest errors of analysis and of synthesis, over the largest value."""
    geometry, rng, lmax = Healpix(nside, pixel, np.array(edges)), np.random.default_rng(nside), edges[-1] - 1
    table = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    ring = np.searchsorted(table["ringstart"].astype(int), pixel, side="right") - 1
    used = slice(ring[0], ring[-1] + 1)
    offset = table["ringstart"][ring[0]]
    rings = {name: x[used] for name, x in table.items()} | {"ringstart": table["ringstart"][used] - offset}
    place, plain = pixel - int(offset), {"lmax": lmax, "spin": 2, **rings}
    ell = geometry.modes.ell.astype(int)
    m = geometry.modes.label - ell * (ell + 1) // 2
    index = hp.Alm.getidx(lmax, ell, m)

    fields = rng.standard_normal((maps, 2, len(pixel)), np.float32)
    whole = np.zeros((2, int(rings["nphi"].sum())))
    whole[:, place] = fields[-1]
    expected = ducc0.sht.adjoint_synthesis(map=whole, **plain)
    transforms, found = geometry.transforms, np.zeros_like(expected)
    (orders,) = transforms.begin_analysis([(list(fields), np.ones(len(pixel)))])
    for first_m, sums in (x for piece in transforms.pieces for x in transforms.spin_sums([orders], piece)):
        for order, (minus, plus) in enumerate(sums[:, :, -2] + 1j * sums[:, :, -1], first_m):
            start = hp.Alm.getidx(lmax, order, order)
            both = np.array([-(plus + minus) / 2, 1j * (plus - minus) / 2])
            found[:, start : start + lmax + 1 - order] = both[:, order : lmax + 1]
    analysis = np.abs(found - expected).max() / np.abs(expected).max()

    modes = rng.standard_normal((maps, 2 * len(ell)), np.float32).view(np.complex64)
    found[:] = 0
    found[0, index] = np.where(m > 0, modes[0], np.sqrt(2) * modes[0].real)
    expected = ducc0.sht.synthesis(alm=found, **plain)[:, place]
    transforms.finish_synthesis(
        transforms.begin_synthesis(modes, np.arange(maps)[::-1].copy()), maps - 1, fields[:1]
    )
    return analysis, np.abs(fields[0] - expected).max() / np.abs(expected).max()


@pytest.mark.parametrize(
    ("nside", "lmax"), [(2, 5), (4, 11), (12, 20), (32, 5), (32, 95), (128, 100), (128, 256)]
)
@pytest.mark.parametrize("footprint", FOOTPRINTS)
def test_they_match_ducc0(footprint, nside, lmax):
    found = errors(nside, FOOTPRINTS[footprint](nside), [3, lmax // 2 + 2, lmax + 1])
    print(footprint, nside, lmax, "errors: {:.1e}, {:.1e}".format(*found))
    assert max(found) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("dec", [89.5, 30, -60])
def test_they_match_ducc0_at_lmax_8192(dec):
    found = errors(8192, discs(8192, (40, dec, 0.6)), [2, 4000, 8193], maps=1)
    print(dec, "errors: {:.1e}, {:.1e}".format(*found))
    assert max(found) < 1e-5


@pytest.mark.parametrize("footprint", FOOTPRINTS)
def test_band_products_are_those_of_the_maps_one_by_one(footprint):
    geometry = Healpix(64, FOOTPRINTS[footprint](64), np.array([5, 6, 40, 41, 100, 129]))
    rng = np.random.default_rng(0)
    maps, weight = (
        rng.standard_normal((5, 2, len(geometry.pixel)), np.float32),
        rng.random(len(geometry.pixel)),
    )
    together, reference = geometry.transforms, OneByOne(geometry)
    half_done = together.begin_analysis([(list(x), weight) for x in (maps[:2], maps[2:])])
    (found,) = together.band_products([half_done])
    (expected,) = reference.band_products([reference.begin_analysis([(list(maps.astype(float)), weight)])])
    assert np.all(np.abs(found - expected).max(axis=(1, 2)) < 1e-5 * expected.max(axis=(1, 2)))
    np.testing.assert_array_equal(together.band_products([half_done[:1], half_done, half_done[1:]])[1], found)


@pytest.mark.slow
def test_they_match_with_the_vectors_of_the_other_kind_of_processor(tmp_path):
    """The compiler splits or joins them to suit this one."""
    features = "" if WIDTH == 16 else "+avx512f"
    script = f"""
import sys, pytest
from unittest import mock
import radiowl.jit
with mock.patch("numba.config.CPU_FEATURES", {features!r}):
    from radiowl import vectors
assert vectors.WIDTH == {24 - WIDTH}
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", {__file__!r}]))
"""
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", script], env=env, capture_output=True, text=True, check=False
    )
    assert (done.returncode, " passed" in done.stdout) == (0, True), done.stdout + done.stderr
