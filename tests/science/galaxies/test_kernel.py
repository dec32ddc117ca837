from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from radiowl.draws import Key
from radiowl.estimators.formulas import ESTIMATORS
from radiowl.estimators.predictions.linearised import model_weights
from radiowl.estimators.sums import SUMS, finished, kernel_rows, response_row
from radiowl.galaxies.kernel import FIVE_MEANS, simulate_sums
from radiowl.galaxies.model import GalaxyModel, draw_counts
from radiowl.galaxies.sample import GalaxySample
from radiowl.galaxies.shapes import rayleigh_shapes, tabulated_shapes
from support import reference

TEN, EVERY = np.radians(10), frozenset(ESTIMATORS)
MODULUS = np.linspace(0, 0.9, 91)
CUSPY = tabulated_shapes(MODULUS, MODULUS * np.exp(-MODULUS / 0.12))


def constant_sums(shear, ia, model, cells, galaxies, seed=1, weights=None):
    fields = np.array([shear.real, shear.imag, ia.real, ia.imag])[:, None] * np.ones(cells)
    count, for_kernel = np.full(cells, galaxies), weights and weights.for_kernel
    names = list(SUMS) if weights else [*FIVE_MEANS, "e_all"]
    rows = kernel_rows({name: SUMS[name] for name in names})
    drawn = simulate_sums(fields, count, np.arange(cells), model, Key(seed), weights=for_kernel, rows=rows)
    means, sums = dict(zip(rows, drawn.astype(complex), strict=True)), {}
    for name in names:
        response = np.mean(means.get(response_row(name), 1))
        sums |= finished(name, np.array([means[x] for x in SUMS[name].kernel_rows]), response, weights, 1)
    return sums


@pytest.mark.parametrize("name", SUMS)
def test_each_sum_of_the_kernel_is_the_tables_term_summed_over_the_same_galaxies(name):
    settings = {"angle_error": 0.14, "round_angle_error": 0.84, "unresolved_shear": 0.03, "shape_error": 0.05}
    model, count, fields = (
        GalaxyModel(**settings),
        np.r_[0, 1, 2.25, np.full(97, 30)],
        np.full((4, 100), 0.02),
    )
    weights = model_weights(EVERY, model, model)
    draw = partial(simulate_sums, fields, count, np.arange(100), model, Key(1))
    ours = draw(weights=weights.only([name]).for_kernel, rows=kernel_rows({name: SUMS[name]}))
    among_all = dict(
        zip(kernel_rows(SUMS), draw(weights=weights.for_kernel, rows=kernel_rows(SUMS)), strict=True)
    )
    assert np.array_equal(ours, [among_all[row] for row in kernel_rows({name: SUMS[name]})])
    signal = np.full(100, 0.02 + 0.02j)
    e, p, weight = reference.cell_sums(
        signal, signal, count, np.arange(100), seed=1, return_galaxies=True, **settings
    )
    fresh = replace(weights.adaptive, coefficients=weights.adaptive.for_fresh_galaxies[None])
    galaxies = GalaxySample(e.ravel(), p.ravel(), weight.ravel())
    turning, steady = SUMS[name].terms(galaxies, replace(weights, adaptive=fresh))
    for row, terms in zip(ours, [*turning.T, *steady.T][: len(ours)], strict=True):
        np.testing.assert_allclose(
            row, np.sum(weight * terms.reshape(e.shape), axis=1), atol=1e-4 * terms.std()
        )


@pytest.mark.parametrize(
    "settings",
    [
        {"lensing": "additive", "angle_error": TEN},
        {"angle_error": 0.7},
        {"angle_error": TEN, "shape_error": 0.05, "observed_angle_error": 0.1, "outlier_fraction": 0.2},
        {"angle_error": 0.14, "round_angle_error": 0.84, "unresolved_shear": 0.03, "outlier_fraction": 0.1},
    ],
)
def test_sums_match_plain_numpy_on_the_same_draws(settings):
    rng = np.random.default_rng(0)
    fields = rng.normal(0, 0.03, (4, 300)).astype(np.float32)
    count = np.r_[0, 1, 2.25, 700, rng.poisson(46, 296)]
    pixel = np.sort(rng.choice(2**30, 300))
    model = GalaxyModel(rayleigh_shapes(0.25, 0.6), **settings)
    ours = simulate_sums(fields, count, pixel, model, Key(2**40 + 5, 1, 7), 2)
    shear, ia = fields[::2] + 1j * fields[1::2].astype(float)
    keys = {"seed": 2**40 + 5, "stream": 1, "realisation": 7, "bin_index": 2}
    plain = reference.cell_sums(shear, ia, count, pixel, sigma_e=0.25, e_max=0.6, **keys, **settings)
    np.testing.assert_allclose(
        ours, plain, atol=1e-5
    )  # float32, amplified in the direction of a round galaxy


def test_a_cell_has_the_same_bits_in_any_chunk():
    rng = np.random.default_rng(1)
    fields, count, pixel = rng.normal(0, 0.03, (4, 500)), rng.poisson(500, 500), np.arange(500)
    model = GalaxyModel(CUSPY, TEN, 0.1, 0.05, 0.1)
    whole = simulate_sums(fields, count, pixel, model, Key(3))
    for cells in (slice(0, 1), slice(17, 100), slice(499, 500)):
        assert np.array_equal(
            simulate_sums(fields[:, cells], count[cells], pixel[cells], model, Key(3)), whole[:, cells]
        )


# σ γ₁, σ γ₂, mean γ₁, mean γ₂, σ IA₁, mean IA₁, mean IA₂ in percent, from an independent run of 10⁶ cells.
TABLE = {
    "bb": (1.405, 1.407, -2.782, 3.567, 2.124, 0.783, -1.567),
    "cbb": (1.710, 1.713, -3.005, 4.013, 2.732, 1.006, -2.013),
    "cbb_linear": (1.726, 1.724, -2.994, 3.987, 2.712, 0.995, -1.986),
    "fao": (1.026, 1.072, -3.018, 4.028, 2.563, 1.006, -2.014),
    "fao_linear": (1.016, 1.060, -2.991, 3.993, 2.540, 0.997, -1.997),
    "hybrid": (1.417, 1.420, -3.005, 4.015, 2.563, 1.006, -2.014),
    "hybrid_linear": (1.403, 1.404, -2.996, 3.997, 2.540, 0.997, -1.997),
}


def test_estimators_give_the_reference_table():
    model, cells = GalaxyModel(angle_error=TEN, lensing="additive"), 10**6
    sums = constant_sums(-0.03 + 0.04j, 0.01 - 0.02j, model, cells, 100)
    for name, expected in TABLE.items():
        result = ESTIMATORS[name].formula(sums, model, False)
        g, ia = 100 * result.shear, 100 * result.ia
        ours = [
            g.real.std(),
            g.imag.std(),
            g.real.mean(),
            g.imag.mean(),
            ia.real.std(),
            ia.real.mean(),
            ia.imag.mean(),
        ]
        s, t = expected[0], expected[4]
        error = np.array([s / 2**0.5, s / 2**0.5, s, s, t / 2**0.5, t, t]) * np.sqrt(
            2 / cells
        )  # of both runs
        assert np.all(np.abs(np.subtract(ours, expected)) < 4 * error + 0.0005), name


MODELS = {
    "paper": GalaxyModel(angle_error=TEN),
    "every error": GalaxyModel(rayleigh_shapes(), np.radians(15), 0.1, 0.1, np.radians(8)),
    "tabulated": GalaxyModel(CUSPY, TEN, shape_error=0.03),
    "realistic": GalaxyModel(
        angle_error=np.radians(8),
        round_angle_error=np.radians(48),
        outlier_fraction=0.1,
        shape_error=0.05,
        unresolved_shear=0.04,
    ),
}


def response(model, name, sums, step):
    """The change of the mean estimates between ±step on the same draws, where noise mostly cancels."""
    high, low = (ESTIMATORS[name].formula(part, model, False) for part in sums)
    return np.mean(high.shear - low.shear) / (2 * step), np.mean(high.ia - low.ia) / (2 * step)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_response_to_real_lensing_is_one_and_leaves_no_false_alignment(model):
    step = 0.003 + 0.004j
    sums = [
        constant_sums(sign * step, 0j, model, 640, 20_000, weights=model_weights(EVERY, model, model))
        for sign in (1, -1)
    ]
    for name in ESTIMATORS:
        shear, ia = response(model, name, sums, step)
        assert abs(shear - 1) < 0.005, name
        assert name == "standard" or abs(ia) < 0.005, name


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_alignment_reaches_the_shear_of_bb_and_standard_alone(model):
    step = 0.004 - 0.003j
    sums = [
        constant_sums(0j, sign * step, model, 640, 40_000, weights=model_weights(EVERY, model, model))
        for sign in (1, -1)
    ]
    r2, beta = model.shape_excess, model.beta(4)
    for name in ESTIMATORS:
        leak = {"standard": 1, "bb": (1 - beta) / (1 + beta * r2)}.get(name, 0)
        shear, ia = response(model, name, sums, step)
        assert abs(shear - leak) < 0.01, name
        assert name == "standard" or abs(ia - (1 - leak)) < 0.01, name


def test_without_the_response_real_lensing_is_read_high():
    sums = [constant_sums(sign * 0.005 + 0j, 0j, MODELS["paper"], 640, 10_000) for sign in (1, -1)]
    additive = GalaxyModel(angle_error=TEN, lensing="additive")
    for name, expected in {"cbb": 1.090, "bb": 1.071, "fao": 1.045, "hybrid": 1}.items():
        assert response(additive, name, sums, 0.005)[0] == pytest.approx(expected, abs=0.003)


def test_counts_are_poisson_then_binomial():
    angle, everything = draw_counts(np.full(10**5, 20.0), 0.25, poisson=True, seed=1, bin_index=0)
    other, _ = draw_counts(np.full(10**5, 20.0), 0.25, poisson=True, seed=1, bin_index=1)
    assert [everything.mean(), everything.var(), angle.mean(), angle.var()] == pytest.approx(
        [20, 20, 5, 5], rel=0.02
    )
    assert np.all(angle <= everything)
    assert abs(np.corrcoef(angle, other)[0, 1]) < 4 / 10**2.5
    assert draw_counts(np.array(47.2), 0.2, poisson=False, seed=1, bin_index=0) == (9, 47)
