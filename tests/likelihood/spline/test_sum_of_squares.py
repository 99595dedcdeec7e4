"""The samples' sufficient statistics against their residuals."""

import numpy as np
import pytest
from likelihood.spline.examples import random_region
from scipy.interpolate import NdBSpline

from mfsindy.data.observations import Samples, grid_points
from mfsindy.likelihood.spline.mesh import Mesh
from mfsindy.likelihood.spline.sum_of_squares import SumOfSquares


@pytest.mark.parametrize("scattered", [False, True])
def test_the_quadratic_is_the_sum_of_squared_residuals(scattered):
    rng = np.random.default_rng(0)
    mesh = Mesh(random_region(rng, [3, 5]), 5)
    box = mesh.region.box
    points = (
        rng.uniform(*box, (90, 2))
        if scattered
        else grid_points([np.linspace(*ends, 9) for ends in box.T])[rng.integers(0, 81, 90)]
    )
    samples, field = Samples.of(points, rng.standard_normal(90)), rng.standard_normal(mesh.shape)
    fitted = NdBSpline(tuple(mesh.axes[i].knots for i in (1, 0)), field.T, 5)(samples.coords)
    assert (samples.grid is None) == scattered
    assert SumOfSquares.of(mesh, samples)(field.ravel()) == pytest.approx(
        np.sum((samples.values - fitted) ** 2)
    )
