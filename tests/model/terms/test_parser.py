"""Terms from text, and their values and derivatives."""

import contextlib

import numpy as np
import pytest
import sympy
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mfsindy import InputError
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative
from mfsindy.model.terms.parser import parse_term
from mfsindy.model.terms.variables import Variables
from mfsindy.postprocess.law.equations import term_text

ODE = Variables(("t",), ("a", "b"))

A, B = sympy.symbols("a b")


def _compound_texts(children):
    binary = st.tuples(children, st.sampled_from(["+", "-", "*"]), children).map(
        lambda p: f"({p[0]} {p[1]} {p[2]})"
    )
    calls = st.tuples(
        st.sampled_from(
            ["sin({})", "tanh({})", "exp(cos({}))", "-({})**2", "sqrt(1+({})^2)", "1/(2+abs({}))"]
        ),
        children,
    )
    return binary | calls.map(lambda p: p[0].format(p[1]))


TEXTS = st.recursive(st.sampled_from(["a", "b", "2", "0.5", "1e-1"]), _compound_texts, max_leaves=5)


@settings(max_examples=80)
@given(TEXTS)
def test_parsing_and_evaluation_agree_with_sympy(text):
    term, expected = parse_term(text, ODE), sympy.sympify(text).subs({A: 0.37, B: -1.3})
    assert Evaluator({A: np.array(0.37), B: np.array(-1.3)})(term) == pytest.approx(float(expected))
    assert float(parse_term(term_text(term), ODE).subs({A: 0.37, B: -1.3})) == pytest.approx(float(expected))


@settings(max_examples=80)
@given(TEXTS)
def test_partial_derivatives_agree_with_finite_differences(text):
    term = parse_term(text, ODE)
    left, middle, right = (Evaluator({A: np.array(0.37 + h), B: np.array(-1.3)}) for h in (-1e-6, 0, 1e-6))
    assert middle(partial_derivative(term, A)) == pytest.approx((right(term) - left(term)) / 2e-6, abs=1e-6)


@settings(max_examples=300)
@given(
    st.text(max_size=12)
    | st.lists(
        st.sampled_from([*"ab()+-*/^09.e_ ", "**", "sin", "log", "sqrt", "abs", "exp"]), max_size=14
    ).map("".join)
)
@example("abs(exp(a))")
@example("sqrt(-a**2)")
def test_any_text_gives_a_term_that_evaluates_or_an_input_error(text):
    with contextlib.suppress(InputError):
        term = parse_term(text, ODE)
        assert Evaluator({A: np.ones(2), B: np.ones(2)}).matrix(
            [term, partial_derivative(term, A)]
        ).shape == (2, 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').mkdir('ran')", "not an allowed function"),
        ("a.real", "operator"),
        ("a[0]", "operator"),
        ("2a", "operator"),
        ("9**9**9**9", "exponents are limited"),
        ("((a + b + 1)**20 + 1)**20", "multiplied out"),
        ("1/0", "infinite"),
        ("sin(c)", "'c' is not a column"),
        ("sin(a", "bracket"),
        ("(" * 1500, "too long"),
    ],
)
def test_bad_terms_are_refused_and_never_run(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        parse_term(text, ODE)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["I", "E", "S", "N", "gamma", "lambda", "pi", "sin", "θ"])
def test_a_column_name_is_a_plain_symbol(name):
    assert parse_term(f"sin({name})*{name}", Variables(("t",), (name,))) == sympy.sin(
        sympy.Symbol(name)
    ) * sympy.Symbol(name)


def test_derivatives_have_one_spelling():
    plane, long = Variables(("Year", "x", "y"), ("u",)), Variables(("t", "depth"), ("heat_flux",))
    assert str(parse_term("t*u_yx", plane)) == "Year*u_xy"
    assert long.symbol((0, (0, 2))).name == "heat_flux_depth_depth"
    assert long.state_derivative("heat_flux_depth_depth") == (0, (0, 2))
