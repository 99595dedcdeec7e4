"""Written equations, before any data is fitted."""

import pytest
import sympy
from helpers import epidemic, heat
from hypothesis import given
from hypothesis import strategies as st

import mfsindy
from mfsindy.model.written import factors_by_term

x, y, a, b = SYMBOLS = sympy.symbols("x y a b")

EXPRESSIONS = st.recursive(
    st.sampled_from([*SYMBOLS, sympy.Integer(2)]),
    lambda parts: st.builds(
        lambda join, p, q: join(p, q),
        st.sampled_from([sympy.Add, sympy.Mul, lambda p, q: p / (1 + q**2), lambda p, q: p - sympy.sin(q)]),
        parts,
        parts,
    ),
    max_leaves=8,
)


@given(EXPRESSIONS)
def test_summands_add_up_to_the_expression_and_their_factors_hold_no_variable(expression):
    parts, point = factors_by_term(expression, [a, b]), dict(zip(SYMBOLS, (0.3, -1.2, 0.7, 1.9)))
    total = sympy.Add(*(term * factor for term, factor in parts.items()))
    assert float(total.subs(point)) == pytest.approx(float(expression.subs(point)), abs=1e-9)
    assert not any(factor.has(x, y) for factor in parts.values())


DATA = epidemic()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"equations": "I_t = b*S*I"}, "--param b"),
        ({"equations": "I_t = -g*I", "params": "g,h"}, "'h' is in no equation"),
        ({"equations": "I = -I"}, "x_t or x_tt"),
        ({"equations": "I_t"}, "is written as in"),
        ({"equations": ["I_t = -I", "I_t = I"]}, "twice"),
        ({"equations": "I_t = S*?"}, "by itself"),
        ({"equations": "I_t = -I_t"}, "time derivatives"),
        ({"equations": "J_t = -J"}, "nothing that is measured depends on it"),
        ({"equations": "I_t = __import__('os').mkdir('ran')"}, "not an allowed function"),
        ({"equations": "I_t = -I", "discrete": True}, "x_next"),
        ({"equations": "I_t = -S*I", "params": "S"}, "name of a column"),
        ({"equations": "I_t = -g*I", "params": "g=5:0..1"}, "outside the bounds"),
        ({"equations": "I_t = -g*I", "params": "g:1..1"}, "not below"),
        ({"equations": "I_t = -g*I", "params": "g=fast"}, "is declared as"),
        ({"equations": "I_t = -g*I", "params": "g", "per_run": "g"}, "several runs"),
        ({"equations": "I_t = -g*I", "params": "g", "per_run": "h"}, "name from --param"),
        ({"initial": "J=1"}, "takes a state"),
        ({"initial": "S=2*I"}, "but not I"),
        ({"observe": "cases = S*I"}, "measured column"),
        ({"observe": "R = 2"}, "any state"),
        ({"conserve": "S*I"}, "sum of states"),
        ({"conserve": "S + I", "equations": ["S_t = -S*I", "I_t = 2*S*I"]}, "does not conserve"),
        ({"conserve": "S + I", "force": "S_t: S"}, "cannot be forced"),
        ({"overrides": "library=reactions", "time_order": 2}, "first order"),
        ({"terms": "I/(K + I)", "params": "K", "method": "paper"}, "joint fit"),
        ({"data": DATA.assign(t=DATA.t**2), "discrete": True}, "one step apart"),
        ({"data": heat(), "equations": ["u_t = v", "v_t = u_xx"]}, "has to be measured"),
    ],
)
def test_a_bad_law_is_refused_with_its_cause(options, cause, tmp_path):
    with pytest.raises(mfsindy.InputError, match=cause):
        mfsindy.discover(**{"data": DATA} | options)
    assert not list(tmp_path.iterdir())
