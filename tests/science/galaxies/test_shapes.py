import numpy as np
import pytest
from scipy.special import i0e, i1e

from radiowl.errors import InputError
from radiowl.galaxies.shapes import (
    SIGMA_E,
    Blur,
    alignment,
    histogram_shapes,
    rayleigh_shapes,
    tabulated_shapes,
)

UNCUT = rayleigh_shapes(0.1, 1.0)


def closed_form(g, sigma):
    x = g**2 / (4 * sigma**2)
    return np.sqrt(np.pi / 8) / sigma * g * (i0e(x) + i1e(x))


def test_the_integral_for_f1_is_the_rayleigh_closed_form():
    g = np.geomspace(1e-4, 1, 30)
    np.testing.assert_allclose(UNCUT.f1(g), closed_form(g, 0.1), rtol=2e-6, atol=2e-7)
    assert rayleigh_shapes().f1(0.01) == pytest.approx(0.02953, abs=1e-5)


def test_f1_of_a_hard_cut_matches_drawn_galaxies():
    rng = np.random.default_rng(0)
    e = rng.normal(0, 0.3, (10**6, 2)).view(complex).ravel()
    e = e[abs(e) < 0.4] + 0.1
    assert rayleigh_shapes(0.3, 0.4).f1(0.1) == pytest.approx(
        np.mean(e / abs(e)).real, abs=4 * 0.7 / len(e) ** 0.5
    )


def test_inverting_f1_keeps_the_phase():
    g = np.geomspace(1e-5, 0.5, 40) * np.exp(1j * np.arange(40))
    np.testing.assert_allclose(UNCUT.invert(closed_form(abs(g), 0.1) * g / abs(g))[0], g, rtol=1e-4)


def test_blurring_a_rayleigh_distribution_adds_variances():
    assert UNCUT.blurred(Blur((0.05,))).slope == pytest.approx(
        np.sqrt(np.pi / 8) / np.hypot(0.1, 0.05), rel=1e-6
    )


def test_deblurring_recovers_the_slope_of_a_smooth_distribution():
    r = np.linspace(0, 1, 201)
    shapes = tabulated_shapes(r, r * (np.exp(-(r**2) / 0.03) + 0.3 * np.exp(-(r**2) / 0.2)))
    assert shapes.blurred(Blur((0.05,))).slope < 0.97 * shapes.slope
    assert shapes.blurred(Blur((0.05,))).deblurred(Blur((0.05,))).slope == pytest.approx(
        shapes.slope, rel=1e-3
    )


def test_shape_errors_lower_the_alignment_by_the_rayleigh_closed_form():
    shapes = rayleigh_shapes()
    ratio = (SIGMA_E / 0.05) ** 2
    assert shapes.mean(alignment(4, shapes.radius, 0.05)) == pytest.approx(
        1 - np.log1p(ratio) / ratio, rel=1e-4
    )


def test_a_histogram_gives_the_slope_of_its_sample():
    modulus = np.random.default_rng(1).rayleigh(SIGMA_E, 10**6)
    counts, edges = np.histogram(modulus, np.arange(0, 2, 0.002))
    assert histogram_shapes(edges, counts).slope == pytest.approx(np.sqrt(np.pi / 8) / SIGMA_E, rel=0.008)


def test_a_density_at_zero_is_refused():
    with pytest.raises(InputError, match="bins' centres"):
        tabulated_shapes(np.linspace(0, 1, 5), np.ones(5))
