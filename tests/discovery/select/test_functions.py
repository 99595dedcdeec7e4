"""The search beyond polynomials, with no flags."""

import numpy as np
import pytest
from helpers import assert_law, assert_parameters, enzyme, trajectory
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import Symbol, sin

import mfsindy
from mfsindy.discovery.select.functions.dictionary import Dictionary
from mfsindy.model.candidates.families import EXPONENT
from mfsindy.model.terms.evaluation import Evaluator


def pendulum(amplitude, noise):
    start, times = {"a": amplitude, "b": 0}, np.linspace(0, 12, 120)
    return trajectory(lambda t, s: [s[1], -2 * np.sin(s[0]) - 0.2 * s[1]], start, times, noise=noise)


def test_the_pendulum_comes_out_as_a_sine():
    result = mfsindy.discover(pendulum(2.8, 0.02))
    assert_law(result, {"a_t": {"b": 1}, "b_t": {"sin(a)": -2, "b": -0.2}})
    assert result.verdict == "supported"


def test_a_sine_is_a_competitor_where_it_would_matter_and_else_the_same_law():
    wide, small = mfsindy.discover(pendulum(0.9, 0.25)), mfsindy.discover(pendulum(0.2, 0.05))
    laws = [wide.equations, *(other.equations for other in wide.runners_up)]
    assert wide.verdict == "ambiguous"
    assert {"a", "sin(a)"} <= {term.term for _, equation in laws for term in equation.terms}
    assert (small.verdict, any(equation.has(sin) for equation in small.sympy())) == ("supported", False)


def test_saturation_is_found_with_its_constant_though_the_states_have_a_constant_sum():
    result = mfsindy.discover(enzyme(noise=0.01))
    assert_parameters(result, K=3)
    assert result.rhs()(0, [14, 0]) == pytest.approx([-28 / 17, 28 / 17], rel=0.02)


@settings(max_examples=3)
@given(st.floats(-3, 3), st.integers(0, 99))
def test_each_shape_in_the_dictionarys_columns_is_its_function(decades, seed):
    rng, x = np.random.default_rng(seed), Symbol("x")
    values = {x: 10**decades * np.sort(rng.uniform(0.1, 1, 300))}
    dictionary = Dictionary.of(values)
    for entry in dictionary.entries:
        fractions = rng.uniform(0.2, 0.8, len(entry.family.ranges))
        is_hill = EXPONENT in entry.family.ranges
        if is_hill:  # a steeper one is a step, whose shape in the columns only gives a fit its start
            fractions[1] = entry.family.ranges[EXPONENT].fraction(rng.uniform(2, 8))
        shape, size = entry.shapes.at(fractions[None])
        numbers = {name: own.at(f) for (name, own), f in zip(entry.family.ranges.items(), fractions)}
        exact = Evaluator(values | numbers)(entry.family.form)
        found = size * shape[:, 0] @ dictionary.columns[entry.columns]
        tolerance = 0.03 if is_hill else 0.01
        assert np.abs(found - exact).max() < tolerance * np.abs(exact).max(), entry.family.form
