"""The integrals of terms against calculus and quadrature."""

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from likelihood.weak.small_grids import LINE, tile_of, wave

from mfsindy.likelihood.weak.integrals import TermIntegrals
from mfsindy.model.terms.operators import conservation_form

x, u, u_x, u_xx = sympy.symbols("x u u_x u_xx")


def integrals_of(values, smooth=None, variance=0.0):
    return TermIntegrals(tile_of(values), LINE, (values if smooth is None else smooth)[None], [variance])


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
        integrals = integrals_of(1.0 * (places < 0.25 + speed * times))
        return abs(1 + integrals.sampled(u * u_x)[0] / integrals.sampled(sympy.Symbol("u_t"))[0])

    assert slowest_residual(0.5) < 0.01  # by Rankine and Hugoniot
    assert slowest_residual(0.4) == pytest.approx(0.25, abs=0.02)


def test_noise_does_not_bias_a_power():
    clean, (nodes, weights) = wave((10, 12)), np.polynomial.hermite_e.hermegauss(4)
    drawn = [integrals_of(clean + 0.3 * z, clean, 0.09).sampled(u**2 * u_x + u**2) for z in nodes]
    assert np.average(drawn, 0, weights) == pytest.approx(integrals_of(clean).sampled(u**2 * u_x + u**2))
