"""Faraday screens, their turn in the kernel, and the measurement of that turn from sums over cells."""

from dataclasses import replace

import healpy
import numpy as np
import pytest

from radiowl.draws import Key, Purpose, Stream
from radiowl.estimators.turn_terms import turn_terms
from radiowl.faraday.measuring import MeasuredTurn, TurnSums, within_quarter_turn
from radiowl.faraday.moved_power import moving
from radiowl.faraday.screens import Screen
from radiowl.galaxies import kernel
from radiowl.galaxies.discs import RadioSources, disc_shapes
from radiowl.galaxies.kernel import Draws
from radiowl.galaxies.kernel_steps import TURN_MEANS
from radiowl.galaxies.model import GalaxyModel
from radiowl.galaxies.one_at_a_time import draw_galaxies
from radiowl.galaxies.shapes import rayleigh_shapes
from radiowl.sky.smoothing import Places, sum_of_neighbours
from radiowl.workflow.notes import Notes
from radiowl.workflow.readers.maps.footprint import make_grid
from radiowl.workflow.settings.sections import Sky
from support.turned_discs import CELL_ARCMIN, LAMBDA2, Field

FIELD = Field()
KEY = Key(1, Stream.MOCKS, 0)


def cells(pixel=None, **sky):
    grid = make_grid(Sky(**sky), Notes())
    return grid.on(np.arange(grid.grid_size) if pixel is None else pixel, np.array([2, 10]))


def flat(pixel=None, side=FIELD.side):
    return cells(pixel, geometry="flat", shape=[side, side], cell_arcmin=CELL_ARCMIN)


@pytest.mark.parametrize(
    ("colatitude", "longitude"), [(90, 180), (50, 0), (1, 0)], ids=["equator", "seam", "pole"]
)
def test_smoothing_is_a_gaussian_that_leaves_out_each_place(colatitude, longitude):
    centre, sigma = healpy.ang2vec(*np.radians([colatitude, longitude])), np.radians(1)
    pixel = healpy.query_disc(256, centre, 7 * sigma)
    vectors, places = np.transpose(healpy.pix2vec(256, pixel)), Places(*healpy.pix2ang(256, pixel))
    middle = np.argmax(vectors @ centre)
    spread = sum_of_neighbours(places, 1j * (np.arange(len(pixel)) == middle), sigma).imag
    distance = np.arccos(np.minimum(vectors @ vectors[middle], 1)) / sigma
    assert abs(spread[middle]) < 1e-12
    assert np.delete(spread - np.exp(-(distance**2) / 2), middle) == pytest.approx(0, abs=0.18)
    assert np.average(distance**2, weights=spread) == pytest.approx(2, rel=0.1)


def test_a_screen_on_the_sphere_has_its_mean_its_rms_and_its_power_law():
    geometry, screen = cells(nside=32), Screen(0.3, 0.1, 2.0, 10)
    maps = [screen.draw(geometry, Key(1, Stream.MOCKS, k)).astype(float) for k in range(20)]
    assert (np.mean(maps), np.std(maps)) == pytest.approx((0.3, 0.1), rel=0.02)
    cl, ell = np.mean([healpy.anafast(x - 0.3, lmax=60) for x in maps], axis=0), np.arange(61)
    assert cl[:10].max() < 1e-3 * cl[10]
    assert np.polyfit(np.log(ell[10:]), np.log(cl[10:]), 1)[0] == pytest.approx(-2, abs=0.05)
    some = np.arange(500, 900)
    assert screen.draw(cells(some, nside=32), Key(1, Stream.MOCKS, 0)) == pytest.approx(
        maps[0][some], abs=1e-5
    )


def test_a_flat_screen_has_the_spheres_correlations():
    geometry, screen = flat(side=64), Screen(0, 0.1, 2.7, 30)
    maps = np.array([screen.draw(geometry, Key(1, Stream.MOCKS, k)).reshape(64, 64) for k in range(300)])
    cl = screen.spectrum(geometry.max_ell)
    assert maps.std() == pytest.approx(0.1, rel=0.04)
    for lag in (1, 4):
        xi = np.polynomial.legendre.legval(
            np.cos(np.radians([0, lag * CELL_ARCMIN / 60])), (2 * np.arange(len(cl)) + 1) * cl / (4 * np.pi)
        )
        assert np.mean((maps[:, lag:] - maps[:, :-lag]) ** 2) == pytest.approx(2 * (xi[0] - xi[1]), rel=0.04)


MODELS = {
    "paper": GalaxyModel(rayleigh_shapes(0.3, 1.0), 0.2),
    "discs": GalaxyModel(disc_shapes(0.2), 0.3, alignment="turn", radio=RadioSources()),
}


@pytest.mark.extended
@pytest.mark.parametrize("kind", MODELS)
def test_the_kernel_turns_each_p_and_no_shape_and_sums_the_terms_that_measure_that(kind):
    turn, fields = np.linspace(-2, 2, 500), np.full((4, 500), 0.02, np.float32)
    draws, model = Draws(KEY, 0, int(Purpose.POLARISED), np.arange(500), np.full(500, 21)), MODELS[kind]
    plain = draw_galaxies(draws, model, fields)
    draws, model = draws._replace(turn=turn), replace(model, own_turn=0.3)
    turned = draw_galaxies(draws, model, fields)
    assert turned.e == pytest.approx(plain.e, abs=1e-6)
    assert turned.own_turn.std() == pytest.approx(0.3, rel=0.03)
    assert abs(np.corrcoef(turned.own_turn, np.angle(plain.p * plain.e.conj()))[0, 1]) < 0.04
    assert turned.p == pytest.approx(
        plain.p * np.exp(-2j * (np.repeat(turn, 21) + turned.own_turn)), abs=1e-4
    )
    means = np.empty((1, 3, 500), np.complex64)
    kernel.observe_skies(draws, model, fields, [kernel.Sky(1, 0.0)], None, TURN_MEANS, means)
    expected = turn_terms(turned).reshape(500, 21, 5).mean(axis=1).T
    assert means[0] == pytest.approx(expected[::2] + 1j * np.r_[expected[1::2], [0 * turn]], abs=1e-5)


def sums_behind(turn, counts, seed=0):
    """Each source's term points along its cell's turn, with the scatter of SKA1's."""
    cell, rng = np.repeat(np.arange(len(turn)), counts), np.random.default_rng(seed)
    z = (1 + 3.5 * rng.standard_normal(2 * len(cell)).view(complex)) * np.exp(-2j * turn[cell])
    real, imaginary = (
        [np.bincount(cell, f(x), len(turn)) for x in (z, z**2, abs(z) ** 2)] for f in (np.real, np.imag)
    )
    return TurnSums(real[0] + 1j * imaginary[0], real[1] + 1j * imaginary[1], real[2])


def test_a_cells_own_sources_do_not_enter_its_turn():
    geometry, sums = flat(side=16), sums_behind(np.zeros(256), 60)
    before = MeasuredTurn(geometry, sums, 256 * 60, np.radians(0.1)).turn
    sums.total[100] = 1000j
    changed = np.abs(MeasuredTurn(geometry, sums, 256 * 60, np.radians(0.1)).turn - before)
    assert changed[100] < 1e-7 < 0.1 < changed[101]


def test_the_errors_are_honest_at_edges_in_holes_and_where_the_survey_is_shallow():
    row, column = np.divmod(np.arange(FIELD.side**2), FIELD.side)
    pixel = np.flatnonzero((row % 16 > 3) | (column % 16 > 7))
    counts, true = np.where(column < 64, 25, 150)[pixel], LAMBDA2 * FIELD.screen(30, 8).ravel()[pixel]
    measured = MeasuredTurn(flat(pixel), sums_behind(true, counts), counts.sum())
    alike = -np.angle(measured.smoothed(counts * np.exp(-2j * true))) / 2
    pulls = within_quarter_turn(measured.turn - alike) / measured.error
    is_edge = np.isin(row[pixel] % 16, (4, 15)) & (column[pixel] % 16 < 8)
    for some in (counts == 25, counts == 150, is_edge):
        assert 0.85 < pulls[some].std() < 1.2
    left = np.average(within_quarter_turn(measured.turn - true) ** 2, weights=counts) ** 0.5
    assert measured.left == pytest.approx(left, rel=0.2)


@pytest.mark.parametrize("rms", [0, 2, 8])
def test_the_window_that_is_chosen_leaves_about_the_least_turn(rms):
    true = LAMBDA2 * FIELD.screen(10, rms).ravel()
    sums = sums_behind(true, 60)

    def left(window):
        return np.std(MeasuredTurn(flat(), sums, 60 * len(true), window).turn - true)

    assert left(None) < 1.15 * min(map(left, np.radians(0.06 * 1.6 ** np.arange(12)))) + np.radians(0.1)


def test_the_power_that_a_turn_moves_is_that_of_its_product_with_a_field():
    ell, side = np.arange(2300.0), FIELD.side
    k = 2 * np.pi * np.fft.fftfreq(side, np.radians(CELL_ARCMIN / 60))
    modulus, spin = np.hypot(k, k[:, None]), np.exp(2j * np.arctan2(k, k[:, None]))
    of_turn, of_field = 1e-7 * np.exp(-((ell / 400) ** 2)), 1e-8 * np.exp(-((ell / 300) ** 2))
    rng, area, edges = np.random.default_rng(0), np.radians(CELL_ARCMIN / 60) ** 2, [100, 400, 800]

    def draw(cl, phase):
        white = np.fft.fft2(rng.standard_normal((40, side, side)))
        return np.fft.ifft2(white * np.sqrt(np.interp(modulus, ell, cl) / area) * phase)

    product = draw(of_turn, 1).real * draw(of_field, spin)
    first, second = np.fft.fft2([product.real, product.imag]) * area**0.5 / side
    ee, bb = np.abs([first * spin.real + second * spin.imag, second * spin.real - first * spin.imag]) ** 2
    windows = np.array([ell * (np.digitize(ell, edges) == band) for band in (1, 2)])
    moved = moving(of_turn[None], windows / windows.sum(axis=1)[:, None])[0] @ of_field
    found = [
        [x[:, np.digitize(modulus, edges) == band].mean() for band in (1, 2)] for x in (ee + bb, ee - bb)
    ]
    assert moved[0] == pytest.approx(found[0], rel=0.04)
    assert moved[1] / moved[0] == pytest.approx(np.divide(found[1], found[0]), abs=0.03)
