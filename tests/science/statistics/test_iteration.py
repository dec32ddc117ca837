import numpy as np
import pytest

from radiowl.statistics.covariance import calibrate
from radiowl.statistics.iteration import judge, smooth_spectra, unmix
from radiowl.theory.field_table import FieldTable
from radiowl.theory.matrices import positive_power, to_matrices, to_pairs

EDGES = np.array([2, 40, 80, 150, 300])


def test_pairs_are_the_upper_triangle():
    assert FieldTable.of(1).pair_labels == ["G1-G1", "G1-I1", "I1-I1"]
    assert len(FieldTable.of(3).pair_labels) == 21
    pairs = np.arange(40.0).reshape(10, 4)
    assert np.array_equal(to_pairs(to_matrices(pairs)), pairs)


def test_smooth_spectra_keep_each_bands_mean():
    bands = np.array([[9, 5, 3, 1], [-1, -0.5, -0.4, -0.1], [2, 1, 0.7, 0.3]])
    smooth = to_pairs(smooth_spectra(bands, EDGES, 299))
    np.testing.assert_allclose(np.add.reduceat(smooth, EDGES[:-1], axis=1) / np.diff(EDGES), bands)


def test_a_negative_or_unmeasured_field_is_simulated_with_no_power():
    for weak in (-0.5, np.nan):
        smooth = smooth_spectra(np.array([[1.0] * 4, [0 * weak] * 4, [weak] * 4]), EDGES, 299)
        assert np.all(smooth[2:, 0, 0] > 0.5)
        assert not smooth[:, 1].any()


def test_the_square_root_is_symmetric_so_that_it_is_continuous():
    near = np.array([[[1, tiny], [tiny, 1]] for tiny in (1e-9, -1e-9)])
    np.testing.assert_allclose(positive_power(near, 0.5), [np.eye(2)] * 2, atol=1e-8)


@pytest.mark.parametrize(
    ("steps", "response", "verdict"),
    [
        ([4.0], 1, "unfinished"),
        ([4.0, 0.04], 1, "converged"),
        ([0.0], 1, "converged"),
        ([0.05], 0.14, "unfinished"),  # 0.31 is still to go
        ([0.055, 0.05], 1, "unfinished"),
        ([0.012, 0.01], 0.14, "converged"),
        ([1.0, 1.5], 1, "diverging"),
    ],
)
def test_convergence_counts_the_distance_that_remains(steps, response, verdict):
    assert judge(steps, 0.1, response) == verdict


def modes(fields):
    """Band powers (…, mode, pair, band) of coefficients (…, E or B, band, field, sample)."""
    x, y = fields[..., [0, 0, 1, 1], :, :, :], fields[..., [0, 1, 0, 1], :, :, :]
    return to_pairs(x @ y.mT / fields.shape[-1])


def test_unmixing_undoes_a_leak_in_every_mode():
    fields, leak = np.random.default_rng(0).normal(size=(2, 3, 4, 9)), np.array([0.2, 0.5])
    leaked = fields.copy()
    leaked[:, :, :2] += leak[:, None] * fields[:, :, 2:]
    leaked[:, :, 2:] *= 1 - leak[:, None]
    np.testing.assert_allclose(unmix(modes(leaked), leak), modes(fields), atol=1e-12)


def test_a_covariance_from_fewer_realisations_than_band_powers_is_honest():
    rng = np.random.default_rng(1)
    root = rng.normal(size=(6, 6)) * np.geomspace(1, 100, 6)[:, None]

    def draw(count):
        unit = rng.normal(size=(count, 2, 13, 6, 100))
        powers = modes(root @ unit)
        return 1.3 * powers[..., 1:] - 0.3 * powers[..., :-1]  # neighbours anticorrelate, as after decoupling

    training, fresh = draw(100), draw(300)
    scatter = calibrate(lambda: iter(np.split(training, 4)), np.arange(100, 230, 10)).scatter()
    residual = fresh - np.array([1, 0, 0, 1])[:, None, None] * to_pairs(root @ root.T * np.ones((12, 1, 1)))
    assert np.std(residual / scatter.error, axis=(0, 2, 3)) == pytest.approx(1, abs=0.05)
    rows, covariance = residual[:, 0].reshape(300, -1), scatter.covariance().reshape(252, 252)
    assert np.mean(rows * np.linalg.solve(covariance, rows.T).T) == pytest.approx(1, abs=0.06)
    assert np.diag(covariance) == pytest.approx(scatter.error[0].ravel() ** 2)
    assert np.mean(scatter.correlation.diagonal(1)) == pytest.approx(-0.39 / 1.78, abs=0.03)
