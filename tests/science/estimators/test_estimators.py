import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import radiowl
from radiowl.estimators.array_arguments import checked_galaxies
from radiowl.estimators.array_sums import sum_galaxies
from radiowl.estimators.formulas import CLIP, ESTIMATORS
from radiowl.estimators.sums import variables_of
from radiowl.galaxies.kernel import FIVE_MEANS
from radiowl.galaxies.model import GalaxyModel

pytestmark = pytest.mark.filterwarnings("ignore:.*'s response is known to only")
TEN = np.radians(10)
BETA2, BETA4 = np.exp(-2 * TEN**2), np.exp(-8 * TEN**2)
PAPER = {"angle_error": TEN, "lensing": "additive"}


def galaxies(seed, shape=(60,)):
    rng = np.random.default_rng(seed)
    intrinsic = 0.02 + rng.normal(0, 0.2, shape) + 1j * rng.normal(0, 0.2, shape)
    return intrinsic - 0.03j, np.angle(intrinsic) / 2 + rng.normal(0, TEN, shape), rng.uniform(0.2, 2, shape)


def vector(z):
    return np.array([z.real, z.imag])


@given(st.integers(0, 1000))
def test_estimators_are_the_papers_matrix_formulas(seed):
    e, alpha, w = galaxies(seed)
    w /= w.sum()
    n = np.array([np.sin(2 * alpha), -np.cos(2 * alpha)])
    c, s = np.cos(4 * alpha), np.sin(4 * alpha)
    m = np.array([[BETA4 - c, -s], [-s, BETA4 + c]])
    h = np.einsum("ijk,jk,k->i", m, vector(e), w)
    # <1/|e|>/2 of the Rayleigh distribution cut at 1.
    from scipy.special import erf

    u = np.sqrt(np.pi / 8 / 0.045) * erf(1 / 0.3) / (1 - np.exp(-1 / 0.09))
    ia = np.array([np.cos(2 * alpha), np.sin(2 * alpha)]) @ w / (u * BETA2)
    expected = {
        "standard": vector(e) @ w,
        "bb": np.linalg.solve((w * n) @ n.T, (w * n) @ np.sum(vector(e) * n, axis=0)),
        "cbb": np.linalg.solve(m @ w, h),
        "cbb_linear": h / BETA4,
        "fao_linear": vector(e / abs(e)) @ w / u - ia,
        "hybrid_linear": vector(e) @ w - ia,
    }
    for name, shear in expected.items():
        result = radiowl.estimate(name, e, alpha, weights=7 * w, **PAPER)
        np.testing.assert_allclose(vector(result.shear), shear, rtol=0, atol=1e-10)
        if name != "standard":
            alignment = ia if name == "fao_linear" else vector(e) @ w - shear
            np.testing.assert_allclose(vector(result.ia), alignment, rtol=0, atol=1e-10)


def test_two_galaxies_give_the_exact_shear():
    intrinsic = np.array([0.3 + 0.1j, -0.05 + 0.4j])
    result = radiowl.estimate(
        "bb", intrinsic + 0.02 - 0.01j, np.angle(intrinsic) / 2, angle_error=0, lensing="additive"
    )
    assert result.shear == pytest.approx(0.02 - 0.01j, abs=1e-14)


@given(st.sampled_from(list(ESTIMATORS)), st.floats(-4, 4))
def test_rotating_the_frame_rotates_the_estimate(name, angle):
    e, alpha, w = galaxies(1, (3, 2, 50))
    before = radiowl.estimate(name, e, alpha, weights=w, angle_error=TEN)
    after = radiowl.estimate(name, e * np.exp(2j * angle), alpha + angle, weights=w, angle_error=TEN)
    assert before.shear.shape == (3, 2)
    np.testing.assert_allclose(after.shear, before.shear * np.exp(2j * angle), atol=1e-12)
    np.testing.assert_allclose(after.ia, before.ia * np.exp(2j * angle), atol=1e-12)


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "optimal"])
def test_a_galaxy_without_an_angle_serves_standard_alone(name):
    e, alpha, _ = galaxies(2)
    used = slice(None) if name == "standard" else slice(20, None)
    expected = radiowl.estimate(name, e[used], alpha[used], **PAPER).shear
    for missing in (np.where(np.arange(60) < 20, np.nan, alpha), np.ma.array(alpha, mask=np.arange(60) < 20)):
        assert radiowl.estimate(name, e, missing, **PAPER).shear == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_empty_sample_is_nan_but_an_empty_cell_of_a_map_is_zero(name):
    e, alpha, w = galaxies(3)
    assert np.isnan(radiowl.estimate(name, e, alpha, weights=0 * w, **PAPER).shear)
    empty = dict.fromkeys(variables_of(ESTIMATORS[name].sums), np.zeros(1, np.complex64))
    assert ESTIMATORS[name].formula(empty, GalaxyModel(angle_error=TEN), True).shear == 0


def test_in_maps_unstable_cells_take_the_linear_form_or_are_clipped():
    e, alpha, w = galaxies(4, (2000, 4))
    model = GalaxyModel(angle_error=TEN)
    sums = sum_galaxies(FIVE_MEANS, checked_galaxies(e, alpha, w, 0, 0, None, None), model)
    guarded, plain = (ESTIMATORS["cbb"].formula(sums, model, guard) for guard in (True, False))
    unstable = BETA4**2 - abs(sums["p2"]) ** 2 < BETA4**2 / 2
    assert 100 < unstable.sum() < 1900
    assert np.array_equal(guarded.unstable, unstable)
    linear = ESTIMATORS["cbb_linear"].formula(sums, model, True)
    np.testing.assert_allclose(guarded.shear, np.where(unstable, linear.shear, plain.shear), atol=1e-14)

    guarded, plain = (ESTIMATORS["hybrid"].formula(sums, model, guard) for guard in (True, False))
    assert np.array_equal(guarded.unstable, ~(abs(plain.ia) <= CLIP))
    assert np.isnan(plain.ia).any()
    np.testing.assert_allclose(abs(guarded.ia), np.fmin(abs(plain.ia), CLIP))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": "cb"}, "Did you mean cbb"),
        ({"angle_error": 10}, "radians"),
        ({"e_obs": np.ones(60)}, "complex"),
        ({"alpha_int": np.ones(5)}, "do not match"),
        ({"weights": -np.ones(60)}, "0 or more"),
        ({"lensing": "weak"}, "additive"),
        ({"angle_error": None}, "cbb needs angle_error"),
        ({"angle_error": np.full(60, 10.0)}, "radians"),
        ({"angle_error": np.r_[-0.1, np.full(59, 0.1)]}, "angle_error is negative or missing for 1 galaxies"),
        ({"shape_error": np.r_[np.nan, np.full(59, 0.1)]}, "shape_error is negative or missing"),
        ({"round_angle_error": 48}, "radians"),
        ({"name": "robust", "weights": np.arange(60) < 9}, "too few for robust"),
        ({"name": "adaptive", "weights": np.arange(60) < 9}, "too few for adaptive"),
        ({"name": "adaptive", "alpha_int": np.arange(60.0)}, "consistent with zero"),
        ({"name": "adaptive", "polarised_snr": -np.ones(60)}, "a modulus"),
        ({"name": "adaptive", "total_snr": np.ones(7)}, r"do not match.*total_snr \(7,\)"),
        ({"name": "robust", "alpha_int": np.arange(60.0)}, "consistent with zero"),
        ({"name": "robust", "alpha_int": galaxies(5)[1] + np.pi / 2}, "negative.*Turn alpha_int by π/2"),
    ],
)
def test_bad_arguments_are_named(change, message):
    e, alpha, _ = galaxies(5)
    with pytest.raises(radiowl.InputError, match=message):
        radiowl.estimate(**{"name": "cbb", "e_obs": e, "alpha_int": alpha, "angle_error": TEN} | change)
