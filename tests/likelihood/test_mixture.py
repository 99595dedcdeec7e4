import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfsindy.likelihood.estimate import SplinePiece, evaluate_pieces
from mfsindy.likelihood.mixture import with_mixture_draws
from mfsindy.likelihood.spline.splines import knot_vector


@given(st.integers(0, 999), st.integers(1, 2), st.floats(0, 1))
def test_the_draws_have_the_moments_of_the_mixture(seed, axes, probability):
    rng = np.random.default_rng(seed)

    def piece(cells, draws):
        knots = [knot_vector(np.linspace(a, 3, cells + 1), 5) for a in range(axes)]
        values = rng.standard_normal((*[cells + 5] * axes, 1, 1 + draws))
        return SplinePiece(0, 5, knots, values[..., 0], values[..., 1:], rng.standard_normal((2, draws)))

    def moments(piece):
        """Of the field at the points and the coefficients, together."""
        draws = np.vstack([piece.at(piece.draws[..., 0, :], points), piece.coefficient_draws])
        return evaluate_pieces([piece], 0, points, (0,) * axes)[0], draws @ draws.T / draws.shape[1]

    fine, coarse, step, points = (
        piece(4, 3),
        piece(2, 7),
        rng.standard_normal(2),
        rng.uniform(1, 3, (4, axes)),
    )
    (mean, own), (there, other) = moments(fine), moments(coarse)
    apart = np.r_[there - mean, step]
    found = moments(with_mixture_draws(fine, coarse, step, probability))
    assert found[0] == pytest.approx(mean)
    expected = (1 - probability) * own + probability * (other + np.outer(apart, apart))
    assert found[1] == pytest.approx(expected, abs=1e-6)
