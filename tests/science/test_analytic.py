import numpy as np
import pytest

from radiowl import analytic
from radiowl.draws import Key
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.estimators.on_arrays import rayleigh_model
from radiowl.galaxies.kernel import FIVE_MEANS, simulate_sums

PAPER = {"angle_error": np.radians(10), "shear": -0.03 + 0.04j, "ia": 0.01 - 0.02j}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("bb", (1.40, 1.40, 2.12, 2.12)),
        ("cbb", (1.68, 1.68, 2.71, 2.71)),
        ("hybrid", (1.40, 1.40, 2.54, 2.54)),
        ("fao", (1.016, 1.060, 2.54, 2.54)),
    ],
)
def test_dispersions_are_the_papers(name, expected):
    assert 100 * np.array(analytic.dispersion(name, 100, **PAPER)) == pytest.approx(expected, abs=0.01)


def test_the_uncorrected_fao_formula_is_the_printed_one():
    assert analytic.dispersion("fao", 100, corrected=False, **PAPER)[:2] == pytest.approx(
        (0.0106, 0.0113), abs=1e-4
    )


@pytest.mark.parametrize("lensing", ["exact", "additive"])
def test_dispersions_with_every_error_match_drawn_galaxies(lensing):
    errors = {
        "angle_error": 0.25,
        "shape_error": 0.1,
        "observed_angle_error": 0.1,
        "angle_outlier_fraction": 0.1,
    }
    model, cells = rayleigh_model(lensing=lensing, **errors), 50_000
    sums = simulate_sums(np.zeros((4, cells)), np.full(cells, 1000), np.arange(cells), model, Key(1))
    for name, estimator in ESTIMATORS.items():
        if estimator.has_weights:  # They have files of their own.
            continue
        result = estimator.formula(dict(zip(FIVE_MEANS, sums, strict=True), e_all=sums[0]), model, False)
        drawn = [x.std() for x in (result.shear.real, result.shear.imag, result.ia.real, result.ia.imag)]
        # 4σ, and the next order in 1/N, which is largest for cbb: 1/(N β₄²).
        tolerance = 4 / np.sqrt(2 * cells) + 1 / (1000 * model.beta(4) ** 2)
        np.testing.assert_allclose(
            analytic.dispersion(name, 1000, lensing=lensing, **errors), drawn, rtol=tolerance
        )


def test_required_galaxies_and_bb_bias():
    required = [analytic.required_galaxies(np.radians(angle)) for angle in (5, 10, 15, 20)]
    assert required == pytest.approx([32.5, 46.8, 86.1, 201.9], abs=0.05)
    assert analytic.bb_bias(0.01 - 0.02j, angle_error=np.radians(10)) == pytest.approx(
        0.00218 - 0.00433j, abs=3e-5
    )


def test_the_least_noisy_estimator_depends_on_errors_and_counts():
    ten, two = np.radians(10), np.radians(2)
    assert analytic.least_noisy(100, angle_error=ten) == "fao_linear"
    assert analytic.least_noisy(100, angle_error=ten, observed_angle_error=0.4) == "hybrid_linear"
    assert analytic.least_noisy(100, angle_error=two, shear=0.05) == "cbb"
    assert analytic.least_noisy(10, angle_error=two, shear=0.05) == "cbb_linear"
    assert analytic.least_noisy(100, angle_error=two, field="ia") == "cbb"
