"""Errors follow the mocks where those scatter more than Gaussian fields do, and nowhere else."""

import numpy as np
import pytest

from radiowl.statistics.covariance import calibrate
from radiowl.statistics.widening import widened
from radiowl.theory.field_table import FieldTable
from radiowl.theory.matrices import to_pairs

EDGES = np.arange(20, 141, 10)
#: G1, G2, I1, I2
SIGNAL = np.array([[2, 1.5, -0.2, 0], [1.5, 4, -0.3, -0.2], [-0.2, -0.3, 0.3, 0], [0, -0.2, 0, 0.3]])
BANDS = len(EDGES) - 1
SIGNAL_PAIRS = to_pairs(np.broadcast_to(SIGNAL, (BANDS, 4, 4)))


def mocks(count, seed, patterns=()):
    """Band powers of Gaussian modes with unit noise, plus these patterns with normal amplitudes."""
    rng, root = np.random.default_rng(seed), np.linalg.cholesky(SIGNAL + np.eye(4))
    e, b = rng.normal(size=(2, count, BANDS, 4, 60))
    e = root @ e
    cl = np.stack([to_pairs(x @ y.mT / 60) for x in (e, b) for y in (e, b)], axis=1)
    for pattern in patterns:
        cl[:, 0] += rng.normal(size=(count, 1, 1)) * pattern
    return cl


def width(scatter, fresh, direction):
    """The scatter of fresh mocks along this direction, over what the covariance says."""
    variance = np.einsum("pb,pbqc,qc->", direction, scatter.covariance(), direction)
    return np.std(np.sum(fresh[:, 0] * direction, axis=(1, 2))) / np.sqrt(variance)


def only(*pairs):
    return SIGNAL_PAIRS * np.isin(np.arange(10), pairs)[:, None]


@pytest.mark.parametrize("seed", range(5))
def test_gaussian_mocks_leave_the_errors_alone(seed):
    sample = mocks(200, seed)
    before, after = (
        calibrate(lambda: iter([sample]), EDGES).scatter(),
        widened(lambda: iter([sample]), SIGNAL_PAIRS, FieldTable.of(2).pair_labels, EDGES),
    )
    np.testing.assert_allclose(after.error, before.error, rtol=0.02)


@pytest.mark.parametrize(
    "pattern",
    [0.15 * only(0, 1, 4), 0.2 * only(4) * (-1) ** np.arange(BANDS)],
    ids=["the shear's amplitude", "a pattern that nobody expects"],
)
def test_errors_follow_a_wide_pattern_and_spare_the_rest(pattern):
    """300 mocks give a width to 4%, and 2,000 fresh ones measure it to 2%."""
    sample, fresh = mocks(300, 1, [pattern]), mocks(2000, 2, [pattern])
    gaussian = calibrate(lambda: iter([mocks(300, 1)]), EDGES).scatter()
    scatter = widened(lambda: iter([sample]), SIGNAL_PAIRS, FieldTable.of(2).pair_labels, EDGES)
    assert width(gaussian, fresh, pattern) > 2
    assert width(scatter, fresh, pattern) == pytest.approx(1, abs=0.15)
    assert width(scatter, fresh, only(7, 9)) == pytest.approx(1, abs=0.1)
    variance = np.einsum("pbpb->pb", scatter.covariance())
    np.testing.assert_allclose(variance, scatter.error[0] ** 2)
