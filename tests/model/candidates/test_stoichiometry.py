"""Flows that conserve a sum, and reactions."""

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.candidates.stoichiometry import candidate_name, with_flows
from mfsindy.model.terms.variables import Variables


def library_with_flows(*conserved, reactions=False):
    plain = build_library(Variables(("t",), ("A", "B", "C")), LibrarySettings(2, reactions=reactions))
    return with_flows(plain, conserved, reactions=reactions)


@given(st.lists(st.integers(0, 3), min_size=3, max_size=3).filter(any), st.booleans())
def test_every_candidate_keeps_a_conserved_sum_and_the_flows_span_all_that_do(weights, reactions):
    library = library_with_flows(np.dot(weights, sympy.symbols("A B C")), reactions=reactions)
    stoichiometry = library.stoichiometry[library.free.any(1)]
    assert stoichiometry @ weights == pytest.approx(0, abs=1e-9)
    assert reactions or np.linalg.matrix_rank(stoichiometry) == 2


def test_a_reaction_consumes_only_its_reactants():
    library = library_with_flows(reactions=True)
    for row, j in np.argwhere(library.free):
        orders = [sympy.degree(library.terms[j], state) for state in sympy.symbols("A B C")]
        assert (library.stoichiometry[row] + orders >= 0).all()
    names = {candidate_name(library, row, j) for row, j in np.argwhere(library.free)}
    assert {"A + B -> C", "A + B -> 2 B", "0 -> A", "C -> 0", "2 A -> B"} <= names
