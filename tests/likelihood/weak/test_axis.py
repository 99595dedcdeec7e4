"""The integrals along one axis against calculus."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfsindy.likelihood.weak.axis import Axis


@given(st.integers(12, 40), st.integers(0, 4), st.floats(1, 1.5), st.integers(0, 99))
def test_the_integrals_of_a_derivative_are_exact_for_polynomials(count, order, stretch, seed):
    points = 5 + 2 * np.linspace(0, 1, count) ** stretch
    polynomial = np.polynomial.Polynomial(np.random.default_rng(seed).standard_normal(7), (5, 7))
    axis = Axis(points, 4, count // 2 - 1)
    expected = axis.integral_matrix(0) @ polynomial.deriv(order)(points)
    assert axis.integral_matrix(order) @ polynomial(points) == pytest.approx(expected, abs=1e-5)
