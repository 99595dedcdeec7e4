"""The weak form's parts against calculus, quadrature and dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz

from mfsindy.likelihood.weak.axis import Axis
from mfsindy.likelihood.weak.noise import Covariance, GridNoise
from mfsindy.likelihood.weak.residuals import Residuals, Weights
from mfsindy.likelihood.weak.terms import Terms
from mfsindy.likelihood.weak.tiles import Tile
from mfsindy.model.terms.operators import conservation_form
from mfsindy.model.terms.variables import Variables

LINE = Variables(("t", "x"), ("u",))
t, x, u, u_x, u_xx = sympy.symbols("t x u u_x u_xx")
BURGERS = {u * u_x: -1.0, u_xx: 0.5}


def tile_of(values):
    axes = [Axis(np.linspace(0, 1, n), order, n // 2 - 1) for n, order in zip(values.shape, (1, 2))]
    return Tile(0, axes, values[None], np.zeros((1, *values.shape), bool), [1.0])


def terms_of(values, smooth=None, variance=0.0):
    return Terms(tile_of(values), LINE, (values if smooth is None else smooth)[None], [variance])


def wave(shape):
    times, places = np.ix_(*(np.linspace(0, 1, n) for n in shape))
    return 1 + np.sin(3 * places - 2 * times)


@given(st.integers(12, 40), st.integers(0, 4), st.floats(1, 1.5), st.integers(0, 99))
def test_the_integrals_of_a_derivative_are_exact_for_polynomials(count, order, stretch, seed):
    points = 5 + 2 * np.linspace(0, 1, count) ** stretch
    polynomial = np.polynomial.Polynomial(np.random.default_rng(seed).standard_normal(7), (5, 7))
    axis = Axis(points, 4, count // 2 - 1)
    expected = axis.integrals(0) @ polynomial.deriv(order)(points)
    assert axis.integrals(order) @ polynomial(points) == pytest.approx(expected, abs=1e-5)


@given(st.lists(st.tuples(st.integers(-3, 3), *[st.integers(0, 2)] * 3), min_size=1, max_size=3))
def test_a_conservation_form_adds_up_to_its_term(summands):
    term = sympy.Add(*(c * u**i * u_x**j * u_xx**k for c, i, j, k in summands))
    field = sympy.Function("f")(x)
    values = {u: field, u_x: field.diff(x), u_xx: field.diff(x, 2)}
    fluxes, rest = conservation_form(term, LINE)
    total = sum(flux.subs(values).diff(x, orders[1]) for orders, flux in fluxes.items()) + rest.subs(values)
    assert sympy.expand(total - term.subs(values)) == 0


def test_a_nonlinear_diffusion_is_all_flux():
    assert conservation_form(3 * u**2 * u_xx + 6 * u * u_x**2, LINE) == ({(0, 2): u**3}, 0)


def test_a_shock_keeps_its_law_only_at_the_right_speed():
    times, places = np.ix_(np.linspace(0, 1, 150), np.linspace(0, 1, 200))

    def slowest_residual(speed):
        terms = terms_of(1.0 * (places < 0.25 + speed * times))
        return abs(1 + terms.sampled(u * u_x)[0] / terms.sampled(sympy.Symbol("u_t"))[0])

    assert slowest_residual(0.5) < 0.01  # by Rankine and Hugoniot
    assert slowest_residual(0.4) == pytest.approx(0.25, abs=0.02)


def test_noise_does_not_bias_a_power():
    clean, (nodes, weights) = wave((10, 12)), np.polynomial.hermite_e.hermegauss(4)
    drawn = [terms_of(clean + 0.3 * z, clean, 0.09).sampled(u**2 * u_x + u**2) for z in nodes]
    assert np.average(drawn, 0, weights) == pytest.approx(terms_of(clean).sampled(u**2 * u_x + u**2))


def linearised(noise, law=BURGERS, shape=(14, 16)):
    """The residuals, and their Jacobian in the samples by central differences."""
    clean = wave(shape)

    def residuals(values):
        terms = Terms(replace(tile, values=values[None]), LINE, clean[None], [0.0])
        return Residuals(terms, [law], Covariance(noise, terms.tile, [0.0]))

    tile, steps = tile_of(clean), 1e-4 * np.eye(clean.size).reshape(-1, *shape)
    slopes = [(residuals(clean + h).values - residuals(clean - h).values)[0] / 2e-4 for h in steps]
    return residuals(clean), np.transpose(slopes)


def test_the_covariance_is_that_of_the_dense_jacobian_under_white_noise_and_offsets():
    noise = GridNoise(np.array([0.01]), np.zeros(2), np.zeros(1), offsets=2.0)
    residuals, jacobian = linearised(noise)
    dense = 0.01 * jacobian @ np.kron(np.eye(14) + 2.0, np.eye(16)) @ jacobian.T
    weights, target = Weights(residuals, noise), np.random.default_rng(0).standard_normal((1, len(dense)))
    assert weights.times(target)[0] == pytest.approx(dense @ target[0], rel=1e-5)
    assert weights.variances[0] == pytest.approx(dense.diagonal(), rel=1e-5)
    assert weights.solve(target, 300, 1e-14)[0] == pytest.approx(np.linalg.solve(dense, target[0]), rel=1e-3)


def test_a_derivative_in_time_takes_up_the_right_share_of_blurred_noise():
    noise = GridNoise(np.array([0.01]), np.array([1.4, 1.0]), np.zeros(1), white=0.01)
    residuals, jacobian = linearised(noise, {u: -1.0})
    blur = np.kron(*(toeplitz(np.exp(-0.5 * (np.arange(n) / k) ** 2)) for n, k in ((14, 1.4), (16, 1.0))))
    dense = 0.01 * jacobian @ (0.01 * np.eye(len(blur)) + 0.99 * blur) @ jacobian.T
    assert Weights(residuals, noise).variances[0] == pytest.approx(dense.diagonal(), rel=0.05)
