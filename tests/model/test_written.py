"""Written equations, parameters and transfers, before any data is fitted."""

import numpy as np
import pytest
import sympy
from helpers import epidemic, heat
from hypothesis import given
from hypothesis import strategies as st

import mfsindy
from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.candidates.stoichiometry import candidate_name, with_flows
from mfsindy.model.measurement.sensors import are_prepared
from mfsindy.model.parameters import Parameter
from mfsindy.model.terms.variables import Variables
from mfsindy.model.written import summands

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
    parts, point = summands(expression, [a, b]), dict(zip(SYMBOLS, (0.3, -1.2, 0.7, 1.9)))
    total = sympy.Add(*(term * factor for term, factor in parts.items()))
    assert float(total.subs(point)) == pytest.approx(float(expression.subs(point)), abs=1e-9)
    assert not any(factor.has(x, y) for factor in parts.values())


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        ("K", (None, -np.inf, np.inf)),
        ("K = 2", (2, -np.inf, np.inf)),
        ("K=2:0..10", (2, 0, 10)),
        ("K:0..", (None, 0, np.inf)),
        ("K=..-1e-3", (None, -np.inf, -1e-3)),
        ("K=-1.5:-2.5..0.5", (-1.5, -2.5, 0.5)),
    ],
)
def test_a_parameter_may_have_a_start_and_either_bound(text, numbers):
    assert Parameter.declared(text) == Parameter("K", *numbers)


@pytest.mark.parametrize(
    ("series", "prepared"),
    [
        ([[1.0, 0.8105, 0.6208, 0.5258], [0.0, 0.2011, 0.2886, 0.3013]], True),
        ([[1.0, 0.8105, 0.6208, 0.5258]], False),  # it may have been divided by its first reading
        ([[0.9987, 0.8105, 0.6208, 0.5258], [0.0, 0.2011, 0.2886, 0.3013]], False),
        ([[3, 8, 26, 76], [0, 0, 9, 17]], False),
    ],
)
def test_only_a_round_row_among_long_readings_was_prepared(series, prepared):
    assert are_prepared(np.array(series, float)) == prepared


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


def library(*conserved, reactions=False):
    plain = build_library(Variables(("t",), ("A", "B", "C")), LibrarySettings(2, reactions=reactions))
    return with_flows(plain, conserved, reactions=reactions)


@given(st.lists(st.integers(0, 3), min_size=3, max_size=3).filter(any), st.booleans())
def test_every_candidate_keeps_a_conserved_sum_and_no_such_change_is_lost(weights, reactions):
    found = library(np.dot(weights, sympy.symbols("A B C")), reactions=reactions)
    changes = found.stoichiometry[found.free.any(1)]
    assert changes @ weights == pytest.approx(0, abs=1e-9)
    assert reactions or np.linalg.matrix_rank(changes) == 2


def test_a_reaction_consumes_only_its_reactants():
    found = library(reactions=True)
    for row, j in np.argwhere(found.free):
        orders = [sympy.degree(found.terms[j], state) for state in sympy.symbols("A B C")]
        assert (found.stoichiometry[row] + orders >= 0).all()
    names = {candidate_name(found, row, j) for row, j in np.argwhere(found.free)}
    assert {"A + B -> C", "A + B -> 2 B", "0 -> A", "C -> 0", "2 A -> B"} <= names
