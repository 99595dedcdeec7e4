"""Banded solves against dense ones."""

import numpy as np
import pytest
from likelihood.spline.examples import dense

from mfsindy.likelihood.spline import banded


@pytest.mark.parametrize("rows", [2, 9])
def test_the_forward_solve_is_the_dense_one(rows):
    rng = np.random.default_rng(0)
    band, right = 0.02 * rng.standard_normal((350, 130)), rng.standard_normal((rows, 350))
    band[:, 0] += 3
    expected = np.linalg.solve(np.linalg.cholesky(dense(band)), right.T).T
    assert np.allclose(banded.Factor(band).forward(right), expected)
