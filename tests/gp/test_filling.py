import numpy as np

from mfsindy.data.observations import Samples, grid_points
from mfsindy.gp.filling import fill_gaps

POINTS = grid_points([np.linspace(0, 1, 20), *[np.linspace(0, 3, 36)] * 2])
VALUES = np.exp(-POINTS[:, 0]) * np.sin(2 * POINTS[:, 1]) * np.cos(POINTS[:, 2])


def test_dead_pixels_are_filled_and_the_samples_kept():
    alive = np.tile(np.random.default_rng(0).random(36 * 36) > 0.05, 20)
    complete = fill_gaps(Samples(POINTS[alive], VALUES[alive]))
    assert np.array_equal(complete.coords, POINTS) and np.array_equal(complete.values[alive], VALUES[alive])
    assert np.sqrt(np.mean((complete.values - VALUES)[~alive] ** 2)) < 0.005


def test_a_hole_stays_one():
    outside = np.hypot(POINTS[:, 1] - 1.5, POINTS[:, 2] - 1.5) > 0.45
    assert len(fill_gaps(Samples(POINTS[outside], VALUES[outside]))) == outside.sum()
