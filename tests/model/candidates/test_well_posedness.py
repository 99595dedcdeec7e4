"""Well-posed and ill-posed PDEs, as the textbooks have them."""

import numpy as np
import pytest
from sympy import Symbol

from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.candidates.well_posedness import ShortWaves
from mfsindy.model.terms.parser import parse_term
from mfsindy.model.terms.variables import Variables


@pytest.mark.parametrize(
    ("axes", "order", "law", "expected"),
    [
        ("tx", 1, {"u": {"u_xx": 1, "u": 50}}, True),
        ("tx", 1, {"u": {"u_xx": -1e-3, "u_x": 1}}, False),
        ("tx", 1, {"u": {"u_xx": -1, "u_xxxx": -1, "u*u_x": -1}}, True),  # Kuramoto and Sivashinsky
        ("tx", 1, {"u": {"u_xx": 1, "u_xxxx": 1e-3}}, False),
        ("tx", 1, {"u": {"u_xxx": -1, "u*u_x": -6}}, True),
        ("tx", 1, {"u": {"u_xx": 1, "u*u_xx": -1}}, False),  # about u = 2
        ("tx", 2, {"u": {"u_xx": 1, "u_x": 1, "u_t": -1}}, True),
        ("tx", 2, {"u": {"u_xx": -1}}, False),  # Hadamard's example
        ("tx", 2, {"u": {"u_x": 1}}, False),
        ("tx", 1, {"u": {"v_xx": -1}, "v": {"u_xx": 1}}, True),  # Schrödinger
        ("tx", 1, {"u": {"v_x": -1}, "v": {"u_x": 1}}, False),  # Cauchy and Riemann
        ("txy", 1, {"u": {"u_xx": 1, "u_yy": 1, "u_xy": 1.5}}, True),
        ("txy", 1, {"u": {"u_xx": 1, "u_yy": 1, "u_xy": 2.5}}, False),
    ],
)
def test_short_waves_grow_without_bound_only_under_an_ill_posed_law(axes, order, law, expected):
    variables = Variables(tuple(axes), tuple(law), time_order=order)
    library = build_library(variables, LibrarySettings(degree=2, time_order=order))
    coefficients = np.zeros(library.fixed.shape)
    for row, terms in zip(coefficients, law.values()):
        row[[library.terms.index(parse_term(term, variables)) for term in terms]] = list(terms.values())
    waves = ShortWaves.of(library, {Symbol(state): np.array(2.0) for state in law}, np.ones(len(axes) - 1))
    assert waves.is_well_posed(coefficients) == expected
