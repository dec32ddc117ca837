"""`optimal` and `robust` on galaxies from independent NumPy code."""

import numpy as np
import pytest
from scipy import ndimage

import radiowl
from radiowl import analytic
from support import mock_catalogue as mock

#: The Cramér-Rao bounds on shear and IA, over `standard`'s noise, for a shape error of 0.05. The keys are
#: the angle error, the outliers and the polarised share. They come from a quadrature of the full likelihood.
BOUNDS = {
    (10, 0, 1): (0.511, 1.077),
    (20, 0, 1): (0.790, 1.234),
    (30, 0, 1): (1.165, 1.502),
    (15, 0.2, 1): (0.845, 1.270),
    (20, 0, 0.2): (1.764, 2.002),
}
STANDARD = np.sqrt(0.045 + 0.05**2)


def noise(values, galaxies):
    return np.sqrt(np.mean(np.abs(values) ** 2) / 2 * galaxies) / STANDARD


def cells(galaxies, size):
    return (x.reshape(-1, size) for x in galaxies)


def slopes(name, step, told, count, **galaxies):
    """The response matrix, from ±step on the same galaxies."""

    def mean(shear, ia):
        result = radiowl.estimate(name, *mock.observe(1, count, shear, ia, **galaxies), **told)
        return np.array([result.shear, result.ia]).real

    return np.transpose([mean(step, 0) - mean(-step, 0), mean(0, step) - mean(0, -step)]) / (2 * step)


@pytest.mark.parametrize(("case", "bound"), BOUNDS.items())
def test_the_formula_puts_optimal_at_the_bound(case, bound):
    degrees, outliers, polarised = case
    options = {"angle_outlier_fraction": outliers, "polarised_fraction": polarised, "lensing": "exact"}
    sigma = analytic.dispersion("optimal", 1, angle_error=np.radians(degrees), shape_error=0.05, **options)
    ratios = np.array([sigma.gamma1, sigma.ia1]) / STANDARD / bound
    assert np.all((ratios > 0.998) & (ratios < 1.015))  # The bounds have three digits.


@pytest.mark.slow
@pytest.mark.parametrize(("case", "bound"), BOUNDS.items())
def test_optimal_is_at_the_bound_on_drawn_galaxies(case, bound):
    """20,000 cells measure a noise to 0.35%."""
    degrees, outliers, polarised = case
    galaxies = mock.observe(
        2, 10**7, angle_error=lambda r: degrees, outliers=outliers, polarised=lambda r: polarised
    )
    told = {"angle_error": np.radians(degrees), "angle_outlier_fraction": outliers, "shape_error": 0.05}
    result = radiowl.estimate("optimal", *cells(galaxies, 500), **told)
    ratios = [noise(x, 500) for x in (result.shear, result.ia, result.shear + result.ia)] / np.r_[bound, 1]
    print(case, "noise of shear, IA and their sum over the bounds:", ratios.round(3))
    assert ratios == pytest.approx(1, abs=0.03)


def likelihood_information(degrees, shape_error=0.05, sigma=0.045**0.5):
    """Fisher's matrix for (γ₁, IA₁) and (γ₂, IA₂), from finite differences of the likelihood on a grid."""
    axis = (np.arange(512) - 255.5) / 200
    y = axis + 1j * axis[:, None]

    def likelihood(shear, ia):
        x = (y - shear) / (1 - np.conj(shear) * y)  # the proxy lies along the real axis
        wraps = np.angle(x) + 2 * np.pi * np.arange(-2, 3)[:, None, None]
        proxy = np.exp(-(wraps**2) / (8 * np.radians(degrees) ** 2)).sum(axis=0)
        density = np.exp(-(abs(x - ia) ** 2) / (2 * sigma**2)) * proxy / abs(1 - np.conj(shear) * y) ** 4
        return ndimage.gaussian_filter(density, shape_error * 200, truncate=6)

    centre, information, step = likelihood(0, 0), 0, 0.005
    for h in (step, 1j * step):
        slope = np.reshape(
            [likelihood(h, 0) - likelihood(-h, 0), likelihood(0, h) - likelihood(0, -h)], (2, -1)
        )
        information += (slope / (centre.ravel() + 1e-9)) @ slope.T / (2 * step) ** 2 / centre.sum() / 2
    return information


@pytest.mark.parametrize("count", [pytest.param(10**7, marks=pytest.mark.slow), 2 * 10**6])
def test_optimal_reaches_the_bound_for_a_mixture_given_each_galaxys_error(count):
    def bound(information):
        return np.sqrt(np.diag(np.linalg.inv(information))) / STANDARD

    assert bound(likelihood_information(20)) == pytest.approx(BOUNDS[20, 0, 1], rel=0.005)
    mixture = bound((likelihood_information(5) + likelihood_information(35)) / 2)
    own = np.tile([5, 35], count // 2)
    galaxies = mock.observe(3, count, angle_error=lambda r: 0, own_angle_error=own)
    e, alpha, errors = cells((*galaxies, np.radians(own)), 100)
    result = radiowl.estimate("optimal", e, alpha, angle_error=errors, shape_error=0.05)
    ratios = [noise(result.shear, 100), noise(result.ia, 100)] / mixture
    print("bound", mixture.round(3), "noise over it", ratios.round(3))
    assert ratios == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("name", ["robust", "optimal", "cbb_linear", "fao_linear", "hybrid_linear"])
def test_every_estimator_is_unbiased_when_each_galaxy_has_its_own_errors(name):
    """The largest error of these slopes is 0.5%."""
    count, rng = 300_000, np.random.default_rng(4)
    degrees, blur = rng.choice([4.3, 11.7, 27.2], count), rng.choice([0.02, 0.04, 0.12], count)
    galaxies = {"angle_error": lambda r: 0, "own_angle_error": degrees, "shape_error": blur}
    told = {"angle_error": np.radians(degrees), "shape_error": blur}
    assert slopes(name, 0.01, told, count, **galaxies) == pytest.approx(np.eye(2), abs=0.015)


def test_robust_needs_no_angle_error_and_weighs_by_one_if_given():
    own = np.tile([5, 40], 200_000)
    e, alpha, errors = cells(
        (*mock.observe(5, 400_000, 0.01, angle_error=lambda r: own), np.radians(own)), 100
    )
    plain, weighed = (
        radiowl.estimate("robust", e, alpha, shape_error=0.05, angle_error=x).shear for x in (None, errors)
    )
    for shear in (plain, weighed):
        assert abs(shear.mean() - 0.01) < 3 * shear.std() / np.sqrt(len(shear))
    assert weighed.std() < 0.6 * plain.std()


def test_a_rough_response_warns():
    with pytest.warns(radiowl.RadiowlWarning, match=r"known to only \d\.\d%, from 400 angles"):
        radiowl.estimate("robust", *mock.observe(6, 400), shape_error=0.05)


@pytest.mark.parametrize("name", ["robust", "cbb_linear", "fao_linear", "hybrid_linear"])
def test_the_formula_gives_the_noise_of_realistic_galaxies(name):
    """5,000 cells measure a noise to 0.7%."""
    told = {
        "angle_error": np.radians(8),
        "round_angle_error": np.radians(48),
        "shape_error": 0.05,
        "unresolved_shear": 0.03,
    }
    result = radiowl.estimate(name, *cells(mock.observe(7, 100_000, unresolved=0.03), 20), **told)
    sigma = analytic.dispersion(name, 20, lensing="exact", **told)
    assert [noise(x, 1) * STANDARD for x in (result.shear, result.ia)] == pytest.approx(
        [sigma.gamma1, sigma.ia1], rel=0.021
    )


@pytest.mark.parametrize("name", ["bb", "cbb", "fao", "hybrid"])
def test_the_quadrature_gives_the_papers_formulas_for_the_papers_galaxies(name):
    options = {"angle_error": 0.2, "shape_error": 0.05, "observed_angle_error": 0.1, "lensing": "exact"}
    closed, integrated = (analytic.dispersion(name, 1, round_angle_error=x, **options) for x in (None, 0.2))
    assert integrated == pytest.approx(closed, rel=1e-4)
