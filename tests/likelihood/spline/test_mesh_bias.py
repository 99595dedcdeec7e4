"""The estimate of the mesh's bias, on fields whose law is known."""

import numpy as np
import pytest
from helpers import heat_modes
from likelihood.spline.examples import fitted_on_a_mesh

from mfsindy.likelihood.spline.mesh_bias import mesh_bias, spurious_fraction


def test_the_bias_of_a_coarse_mesh_is_estimated():
    """Of the diffusivity of clean heat, which only the mesh keeps from being 0.1."""
    objective, fit = fitted_on_a_mesh(heat_modes, {"u_xx": 0.1}, cells=7, penalty_weight=1e3)
    error = abs(fit.coefficients.sum() - 0.1)
    assert error > 1e-6
    assert error / 2 < np.abs(mesh_bias(objective, fit)).max() < 4 * error


@pytest.mark.parametrize("true", [0.0, 0.01])
def test_a_fourth_derivative_that_only_lets_the_field_follow_noise_is_spurious(true):
    def waves(t, x):
        return sum(np.exp(-(0.1 * k**2 + true * k**4) * t) * np.sin(k * x + k) for k in (1, 2, 3))

    objective, fit = fitted_on_a_mesh(
        waves, {"u_xx": 0.1, "u_xxxx": -0.005}, cells=24, penalty_weight=100, noise=0.01
    )
    fraction = spurious_fraction(
        objective, fit, (objective.library.space_orders == 4) & (fit.coefficients != 0)
    )
    assert fraction == pytest.approx(0 if true else 1, abs=0.1)
