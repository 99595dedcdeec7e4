import numpy as np

from mfsindy.likelihood.boundary_values import BoundaryValues

LENGTHS = np.ones(2)


def test_a_noisy_start_is_smoothed_and_its_errors_cover_the_truth():
    points = np.c_[np.zeros(80), np.linspace(0, 6, 80)]
    truth, variance = np.sin(points[:, 1]), np.full(80, 0.01)
    noisy = np.random.default_rng(0).normal(truth, 0.1)
    mean, covariance = BoundaryValues.of(points, noisy, variance, np.diag(variance), LENGTHS, {}, 1.0).prior(
        points, 0, LENGTHS
    )
    assert np.std(mean - truth) < 0.04
    assert np.all(np.abs(mean - truth) < 3 * np.sqrt(covariance.diagonal()))
