"""`adaptive` on galaxies from independent NumPy code. Each galaxy's weight is fitted on other galaxies."""

import numpy as np
import pytest

import radiowl
from radiowl import analytic
from radiowl.estimators.adaptive import separate_kernels
from radiowl.estimators.learning import learn
from radiowl.estimators.measured_response import measured_response
from radiowl.estimators.predictions.leakage import LEAKAGE, false_shears
from radiowl.estimators.weights import Weights
from radiowl.galaxies.harmonics import COEFFICIENTS, Blurs
from radiowl.galaxies.model import GalaxyModel
from radiowl.galaxies.sample import GalaxySample, draw_lots
from support.real_discs import Population, manga, radio_discs, rayleigh

pytestmark = pytest.mark.filterwarnings("ignore:.*response is known to only")
STEP, EXACT = 0.01, Blurs(0, 0, 1)
slow = pytest.mark.slow


@pytest.fixture
def kind(request):
    if request.param == "MaNGA":
        return manga(request.getfixturevalue("reference_data"))
    return {"1.45%": radio_discs(), "4.4%": radio_discs(0.044), "Rayleigh": rayleigh}[request.param]


def in_cells(name, seen, size=100):
    told = {key: np.reshape(x, (-1, size)) if np.ndim(x) else x for key, x in seen.told.items()}
    return radiowl.estimate(name, seen.e.reshape(-1, size), seen.alpha.reshape(-1, size), **told)


def mean_and_error(values):
    return np.mean(values), np.std(values) / np.sqrt(len(values))


def noise_ratio(name, seen):
    power, error = mean_and_error(abs(in_cells(name, seen).shear) ** 2)
    ratio = np.sqrt(100 * power / np.mean(abs(seen.e) ** 2))
    return ratio, ratio * error / power / 2


def slopes(population, field, size=100, step=STEP):
    """Of each cell's shear, from opposite signals on the same galaxies."""
    high, low = (in_cells("adaptive", population.observe(**{field: x}), size).shear for x in (step, -step))
    return (high - low).real / (2 * step)


def as_sample(seen):
    count, told = len(seen.e), seen.told
    known = told["shape_error"], told["polarised_snr"], told["total_snr"]
    return GalaxySample(
        seen.e, np.exp(2j * seen.alpha), np.ones(count), None, *known, draw_lots(np.arange(count))
    )


@pytest.mark.extended
@pytest.mark.parametrize("count", [400_000, pytest.param(6_000_000, marks=slow)])
@pytest.mark.parametrize(
    ("kind", "most"), [("1.45%", 2.70), ("4.4%", 1.55), ("MaNGA", 0.45)], indirect=["kind"]
)
def test_its_noise_is_below_the_goal(kind, most, count):
    ratio, error = noise_ratio("adaptive", Population(1, count, kind=kind).observe())
    print(f"noise over standard's: {ratio:.3f} ± {error:.3f}")
    assert ratio + 3 * error < most


@slow
@pytest.mark.parametrize("unresolved", [0, 0.03])
@pytest.mark.parametrize(
    ("kind", "count"),
    [("1.45%", 7_000_000), ("MaNGA", 1_000_000), ("Rayleigh", 1_000_000)],
    indirect=["kind"],
)
def test_its_response_is_one_and_it_leaks_no_alignment(kind, count, unresolved):
    """A strong IA measures a leak better, since a weak one's only effect is to flip round galaxies."""
    turned, shifted = (
        Population(2, count, kind=kind, alignment=x, unresolved=unresolved) for x in ("turn", "shift")
    )
    response, error = mean_and_error(slopes(turned, "shear"))
    leaks = [mean_and_error(slopes(x, "ia", step=0.05)) for x in (turned, shifted)]
    print(f"response {response:.4f} ± {error:.4f}; leaks and their errors {np.round(leaks, 4).tolist()}")
    assert response == pytest.approx(1, abs=0.01)
    assert all(abs(leak) < 0.005 and leak_error < 0.002 for leak, leak_error in leaks)


@pytest.mark.extended
def test_it_is_unbiased_on_turned_discs_and_its_two_fields_add_up_to_standard():
    population = Population(3, 200_000, kind=radio_discs(0.044), unresolved=0.03)
    for field, expected in (("shear", 1), ("ia", 0)):
        slope, error = mean_and_error(slopes(population, field))
        assert abs(slope - expected) < 3 * error < 0.04
    seen = population.observe()
    seen.alpha[::3] = np.nan
    result = in_cells("adaptive", seen)
    np.testing.assert_allclose(result.shear + result.ia, in_cells("standard", seen).shear, atol=1e-15)


@slow
@pytest.mark.parametrize(("count", "samples", "within"), [(100_000, 80, 0.01), (10_000, 250, 0.03)])
def test_few_galaxies_give_no_bias_and_an_honest_error(count, samples, within):
    many = np.zeros(COEFFICIENTS)  # Each feature's true response.
    for seed in range(40):
        _, responses, functions = separate_kernels(
            as_sample(Population(seed, 200_000, kind=radio_discs()).observe()), EXACT
        )
        many += (responses.T @ functions).ravel() / 8e6
    responses, pulls, sizes = [], [], []
    for seed in range(100, 100 + samples):
        population = Population(seed, count, kind=radio_discs())
        responses.append(slopes(population, "shear", count)[0])
        sample = as_sample(population.observe())
        weights = learn(sample, EXACT)
        parts = weights.contributions(sample)[1]
        measured = measured_response(count, count, parts.sum(), parts.sum(), parts @ parts)
        pulls.append((measured.value - weights.for_fresh_galaxies @ many) / measured.error)
        sizes.append(weights.size)
    response, error = mean_and_error(responses)
    print(
        f"response {response:.4f} ± {error:.4f}; pulls {np.mean(pulls):+.2f}, of width {np.std(pulls):.2f}; "
        f"{np.median(sizes):.0f} weights"
    )
    assert abs(response - 1) + 2 * error < within
    assert np.std(pulls) == pytest.approx(1, abs=3 / np.sqrt(2 * samples))


@pytest.mark.extended
def test_fewer_galaxies_get_fewer_weights():
    sizes = [
        learn(as_sample(Population(4, count, kind=radio_discs()).observe()), EXACT).size
        for count in (300, 10_000, 200_000)
    ]
    assert sizes[0] < sizes[1] < sizes[2] == COEFFICIENTS


def test_a_galaxys_weight_is_fitted_on_other_galaxies():
    sample = as_sample(Population(4, 20_000, kind=radio_discs()).observe())
    changed = sample._replace(e=np.where(sample.lot % 8 == 5, 0.5j * sample.e, sample.e))
    before, after = (learn(x, EXACT).coefficients for x in (sample, changed))
    np.testing.assert_allclose(after[5], before[5], rtol=1e-6, atol=1e-9)
    assert not np.allclose(after[4], before[4], rtol=1e-3)


def test_it_weighs_by_whatever_is_known_and_takes_negative_fluxes():
    seen = Population(5, 200_000, kind=radio_discs(0.044)).observe()
    noisy_flux = seen.told["total_snr"] + 10 * np.random.default_rng(0).standard_normal(len(seen.e))
    assert (noisy_flux < 0).sum() > 1000
    cases = [{}, {"total_snr": noisy_flux}, {"total_snr": None}, {"total_snr": None, "polarised_snr": None}]
    best, *others = (noise_ratio("adaptive", seen._replace(told=seen.told | x))[0] for x in cases)
    assert all(
        best < x < 0.85 * noise_ratio("robust", seen._replace(told={"shape_error": 0.06}))[0] for x in others
    )


@pytest.mark.extended
def test_the_formula_gives_its_noise():
    seen = Population(6, 400_000, kind=rayleigh).observe()
    result = in_cells("adaptive", seen, 20)
    errors = {"angle_error": np.radians(8), "round_angle_error": np.radians(48), "shape_error": 0.03}
    sigma = analytic.dispersion("adaptive", 20, lensing="exact", **errors)
    noise = [np.sqrt(np.mean(abs(x) ** 2) / 2) for x in (result.shear, result.ia)]
    assert noise == pytest.approx([sigma.gamma1, sigma.ia1], rel=0.012)  # 3σ


@pytest.mark.extended
@pytest.mark.parametrize(("kind", "cut"), [("1.45%", 0), ("4.4%", 0), ("4.4%", 3)], indirect=["kind"])
def test_the_predicted_false_shear_is_what_leakage_gives(kind, cut):
    def observe(leakage):
        seen = Population(7, 600_000 if cut else 200_000, kind=kind).observe(leakage=leakage)
        seen.alpha[seen.told["polarised_snr"] <= cut] = np.nan
        return seen

    high, low = (in_cells("adaptive", observe(x)).shear for x in (LEAKAGE, -LEAKAGE))
    measured, error = mean_and_error((high - low).real / 2)
    sample = as_sample(observe(0))
    sample = sample.where(sample.polarised_snr > cut)
    weights = Weights(adaptive=learn(sample, EXACT))
    (predicted,) = false_shears(["adaptive"], sample, cut, GalaxyModel(), weights, 1)
    print(f"false shear {measured:.5f} ± {error:.5f}, predicted {predicted:.5f}")
    assert abs(abs(measured) - predicted) < 3 * error < 0.15 * predicted


@slow
@pytest.mark.parametrize("lumps", [0.04, 0.08])
def test_lumps_leak(lumps):
    leak, error = mean_and_error(slopes(Population(8, 2_000_000, kind=radio_discs(0.044), lumps=lumps), "ia"))
    print(f"leak {leak:+.4f} ± {error:.4f}")
    assert leak < -5 * error
