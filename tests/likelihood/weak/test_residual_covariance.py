"""The covariance of the weak residuals against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
from likelihood.weak.small_grids import LINE, tile_of, wave
from scipy.linalg import toeplitz

from mfsindy.likelihood.weak.integrals import TermIntegrals
from mfsindy.likelihood.weak.noise import GridNoise, SampleCovariance
from mfsindy.likelihood.weak.residual_covariance import ResidualCovariance
from mfsindy.likelihood.weak.residuals import Residuals

u, u_x, u_xx = sympy.symbols("u u_x u_xx")
BURGERS = {u * u_x: -1.0, u_xx: 0.5}


def linearised(noise, law=BURGERS, shape=(14, 16)):
    """The residuals, and their Jacobian in the samples by central differences."""
    clean = wave(shape)

    def residuals(values):
        integrals = TermIntegrals(replace(tile, values=values[None]), LINE, clean[None], [0.0])
        return Residuals(integrals, [law], SampleCovariance(noise, integrals.tile, [0.0]))

    tile, steps = tile_of(clean), 1e-4 * np.eye(clean.size).reshape(-1, *shape)
    slopes = [(residuals(clean + h).values - residuals(clean - h).values)[0] / 2e-4 for h in steps]
    return residuals(clean), np.transpose(slopes)


def test_the_covariance_is_that_of_the_dense_jacobian_under_white_noise_and_offsets():
    noise = GridNoise(np.array([0.01]), np.zeros(2), np.zeros(1), offset_variance_ratio=2.0)
    residuals, jacobian = linearised(noise)
    dense = 0.01 * jacobian @ np.kron(np.eye(14) + 2.0, np.eye(16)) @ jacobian.T
    covariance = ResidualCovariance(residuals, noise)
    target = np.random.default_rng(0).standard_normal((1, len(dense)))
    assert covariance.multiply(target)[0] == pytest.approx(dense @ target[0], rel=1e-5)
    assert covariance.diagonal[0] == pytest.approx(dense.diagonal(), rel=1e-5)
    assert covariance.solve(target, 300, 1e-14)[0] == pytest.approx(
        np.linalg.solve(dense, target[0]), rel=1e-3
    )


def test_a_derivative_in_time_takes_up_the_right_fraction_of_correlated_noise():
    noise = GridNoise(np.array([0.01]), np.array([1.4, 1.0]), np.zeros(1), white_fraction=0.01)
    residuals, jacobian = linearised(noise, {u: -1.0})
    correlation = np.kron(
        *(toeplitz(np.exp(-0.5 * (np.arange(n) / k) ** 2)) for n, k in ((14, 1.4), (16, 1.0)))
    )
    dense = 0.01 * jacobian @ (0.01 * np.eye(len(correlation)) + 0.99 * correlation) @ jacobian.T
    assert ResidualCovariance(residuals, noise).diagonal[0] == pytest.approx(dense.diagonal(), rel=0.05)
