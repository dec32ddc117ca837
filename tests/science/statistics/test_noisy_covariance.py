"""On band powers of Gaussian fields, drawn from Wishart's distribution."""

import numpy as np
import pytest
from scipy.stats import wishart

from radiowl.statistics.covariance import calibrate
from radiowl.statistics.noisy_covariance import excess_from_realisations, excess_from_signal, with_other_total

OWN, TRUE = np.array([[5, -3.8], [-3.8, 5]]), np.array([[7, -4], [-4, 5.5]])
PAIRS = np.triu_indices(2)


def drawn(rng, total, count, bands):
    """(realisation, pair, band), each of 500 modes."""
    matrices = wishart(500, total / 500).rvs((count, bands), random_state=rng)
    return matrices[:, :, *PAIRS].mT


def covariance_of(samples):
    in_every_mode = np.repeat(samples[:, None], 4, axis=1)
    edges = 10_000 + np.arange(samples.shape[-1] + 1)
    return calibrate(lambda: iter([in_every_mode]), edges).scatter().covariance()


def chi2(samples, total, covariance):
    residuals = (samples - total[PAIRS][:, None]).reshape(len(samples), -1)
    return np.mean(residuals.T * np.linalg.solve(covariance.reshape(residuals.shape[1], -1), residuals.T))


@pytest.mark.parametrize(("realisations", "bands"), [(12, 5), (24, 5), (75, 20)])
def test_the_excess_of_few_realisations_is_an_upper_limit_and_a_close_one(realisations, bands):
    rng = np.random.default_rng(1)
    fresh = drawn(rng, TRUE, 2000, bands)
    excess = [chi2(fresh, TRUE, covariance_of(drawn(rng, TRUE, realisations, bands))) - 1 for _ in range(100)]
    limit, error = excess_from_realisations(realisations, 3, bands), np.std(excess) / 10
    assert limit / 2 - 3 * error < np.mean(excess) < limit + 3 * error


def test_a_wrong_signal_raises_chi_square_as_foreseen_and_the_right_one_mends_it():
    rng = np.random.default_rng(2)
    covariance, fresh = covariance_of(drawn(rng, OWN, 4000, 4)), drawn(rng, TRUE, 4000, 4)
    totals = [np.repeat(x[PAIRS][:, None], 4, axis=1) for x in (OWN, TRUE)]
    foreseen = 1 + excess_from_signal(*totals).mean()
    assert foreseen > 2
    assert chi2(fresh, TRUE, covariance) == pytest.approx(foreseen, rel=0.035)  # 3σ
    assert chi2(fresh, TRUE, with_other_total(covariance, *totals)) == pytest.approx(1, abs=0.03)
