import ducc0
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from radiowl.draws import Key
from radiowl.sky.coordinates import colatitudes_and_longitudes
from radiowl.sky.fields import draw_coefficients
from radiowl.sky.flat import Flat, deproject, project
from radiowl.sky.geometry import SUBCELLS
from radiowl.sky.healpix import Healpix, polar_cap
from radiowl.sky.pixels import places_on_plane, ring_pixels
from radiowl.statistics.coupling import Coupling
from radiowl.statistics.power import harmonics, pseudo_powers
from radiowl.theory.matrices import positive_power

HOLED = np.flatnonzero(np.hypot(*(np.indices((48, 64)) - 20)).ravel() > 9)
GEOMETRIES = {
    "healpix": Healpix(32, polar_cap(32, 9000), np.arange(2, 67, 16)),
    "flat": Flat(0.002, (48, 64), (10.0, -70.0), HOLED, np.arange(2, 1003, 250)),
}


@pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)
def test_the_mean_band_powers_of_drawn_fields_are_the_spectra_through_the_windows(geometry):
    ell = np.arange(geometry.edges[-1])
    cl = np.array([[1, -0.6], [-0.6, 0.8]]) / (ell[:, None, None] + 0.2 * ell[-1]) ** 1.5
    weights = np.random.default_rng(0).poisson(2, (2, len(geometry.pixel))) * (
        1.0 + np.arange(len(geometry.pixel))
    )
    weights /= weights.mean()
    transformed = [geometry.correlate(weight) for weight in weights]
    couplings = {
        (i, j): Coupling(geometry.coupling(transformed[i], transformed[j], 0), geometry.edges, slice(None))
        for i, j in ((0, 0), (0, 1), (1, 1))
    }
    coefficients = np.empty((2, len(geometry.modes.ell)), np.complex64)
    fields, samples = np.empty((2, 2, len(geometry.pixel)), np.float32), []
    for realisation in range(600):
        draw_coefficients(geometry.modes, positive_power(cl, 0.5), Key(1, 0, realisation), coefficients)
        for modes, field in zip(coefficients, fields, strict=True):
            geometry.synthesise(modes, field)
        (pseudo,) = pseudo_powers(
            geometry, [harmonics(geometry, [([tuple(f)], w) for f, w in zip(fields, weights, strict=True)])]
        )
        samples.append([coupling.decouple(pseudo[:, i, j]) for (i, j), coupling in couplings.items()])
    expected = np.zeros_like(samples[0])
    expected[:, ::3] = [coupling.windows() @ cl[:, i, j] for (i, j), coupling in couplings.items()]
    error = np.std(samples, axis=0) / np.sqrt(len(samples))
    assert np.all(np.abs(np.mean(samples, axis=0) - expected) < 4 * error)
    assert np.all(error[:, 0] < 0.03 * np.abs(expected[:, 0]))


def test_a_flat_plane_wave_along_its_own_direction_is_e_and_at_45_degrees_is_b():
    geometry = Flat(0.001, (64, 64), (0.0, 0.0), np.arange(64**2), np.array([500, 1500]))
    east, north = np.radians(geometry.plane())
    phi = 0.4  # from north towards west
    taper = np.exp(-(east**2 + north**2) / (2 * 0.01**2))
    wave = np.cos(1000 * (north * np.cos(phi) - east * np.sin(phi))) * np.exp(2j * phi)
    for factor, mode in ((1, 0), (1j, 3)):
        field = (factor * wave).astype(np.complex64)
        power = pseudo_powers(geometry, [harmonics(geometry, [([(field.real, field.imag)], taper)])])[0][
            :, 0, 0, 0
        ]
        assert power[mode] > 30 * power[3 - mode]


def test_the_tangent_plane_and_its_north_are_astropys():
    centre, rng = (359.0, -70.0), np.random.default_rng(1)
    ra, dec = rng.uniform(-8, 8, 50) % 360, rng.uniform(-73, -67, 50)
    wcs = WCS(
        {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": centre[0], "CRVAL2": centre[1], "CDELT1": -1}
    )
    north, west, turn = project(ra, dec, centre)
    np.testing.assert_allclose(np.degrees([west, north]), wcs.wcs_world2pix(ra, dec, 1), atol=1e-9)
    np.testing.assert_allclose(deproject(north, west, centre), (ra, dec), atol=1e-9)
    # The great circle from the centre is straight in the plane, so its position angle fixes the turn.
    points, middle = SkyCoord(ra, dec, unit="deg"), SkyCoord(*centre, unit="deg")
    local = np.exp(-2j * points.position_angle(middle).rad)
    np.testing.assert_allclose(local * turn, np.exp(2j * np.arctan2(west, north)), atol=1e-9)


@pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)
def test_a_cell_holds_its_own_centre(geometry):
    assert np.array_equal(geometry.locate(*geometry.positions())[0], geometry.pixel)


def test_the_flat_pixel_window_is_the_mean_of_two_sincs():
    geometry, phi = GEOMETRIES["flat"], np.linspace(0, np.pi / 2, 2001)[1:]
    k = 1000 * geometry.cell / (2 * np.pi)
    expected = np.mean((np.sinc(k * np.cos(phi)) * np.sinc(k * np.sin(phi))) ** 2)
    assert geometry.pixel_window()[1000] ** 2 == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("nside", [1, 2, 12, 512, 8192])
def test_pixels_are_found_as_ducc0_finds_them(nside):
    rng = np.random.default_rng(nside)
    scattered = rng.uniform(-720, 720, 10**5), np.degrees(np.arcsin(rng.uniform(-1, 1, 10**5)))
    near_poles = rng.uniform(0, 360, 10**4), (90 - rng.exponential(0.01, 10**4)) * rng.choice([-1, 1], 10**4)
    on_edges = np.meshgrid(
        np.arange(-90, 451, 2.25), [*np.arange(-90, 91, 2.5), np.degrees(np.arcsin(2 / 3))]
    )
    for ra, dec in (scattered, near_poles, map(np.ravel, on_edges)):
        expected = ducc0.healpix.Healpix_Base(nside, "RING").ang2pix(colatitudes_and_longitudes(ra, dec))
        np.testing.assert_array_equal(ring_pixels(nside, ra, dec), expected)


@pytest.mark.parametrize("nside", [1, 6, 8192])
def test_places_within_healpix_cells_are_the_centres_of_duccs_finer_pixels(nside):
    rng, coarse = np.random.default_rng(0), ducc0.healpix.Healpix_Base(nside, "RING")
    pixel = np.r_[0, 12 * nside**2 - 1, rng.integers(12 * nside**2, size=300)]
    cell, across = np.arange(3000) % len(pixel), rng.integers(SUBCELLS, size=(2, 3000))
    across[:, :2] = [SUBCELLS - 1, 0]  # At the poles themselves.
    finer, on_faces = ducc0.healpix.Healpix_Base(nside * SUBCELLS, "RING"), coarse.pix2xyf(pixel[cell])
    on_faces[:, :2] = on_faces[:, :2] * SUBCELLS + across.T
    theta, phi = np.degrees(finer.pix2ang(finer.xyf2pix(on_faces))).T
    found = Healpix(nside, pixel, np.zeros(0, int)).within(pixel, cell, across)
    np.testing.assert_allclose(found, [phi, 90 - theta], atol=1e-7, rtol=0)


@pytest.mark.parametrize("centre", [(0.0, 0.0), (359.0, -50.0), (10.0, 88.0)])
def test_the_fast_way_off_the_plane_agrees_with_numpys(centre):
    north, west = np.random.default_rng(0).uniform(-0.4, 0.4, (2, 2000))
    np.testing.assert_allclose(
        places_on_plane(north, west, centre), deproject(north, west, centre), rtol=0, atol=1e-12
    )
