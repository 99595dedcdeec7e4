"""Sums of terms with one coefficient."""

from types import SimpleNamespace

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from mfsindy.discovery.select.same_law import SameLaw
from mfsindy.likelihood.base import Fit
from mfsindy.model.candidates.building import LibrarySettings, build_library, within_resolvable_orders
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.candidates.linear_dependence import redundant_terms, spans
from mfsindy.model.terms.operators import with_operators
from mfsindy.model.terms.variables import Variables

PLANE = Variables(("t", "x", "y"), ("u",))

LIBRARY = with_operators(build_library(PLANE, LibrarySettings()))

u, u_x, u_xx, u_yy = sympy.symbols("u u_x u_xx u_yy")


def candidates(library):
    return {term for term, free in zip(library.terms, library.free[0]) if free}


@given(st.integers(-300, 300))
def test_a_centred_flux_is_the_flux_with_its_state_shifted(centre):
    line = with_operators(build_library(Variables(("t", "x"), ("u",)), LibrarySettings()))
    flux = 3 * u**2 * u_xx + 6 * u * u_x**2
    column = Centring(line, {u: float(centre)}, frozenset()).centred[:, line.terms.index(flux)]
    assert sympy.expand(sum(round(c) * x for c, x in zip(column, line.terms)) - flux.subs(u, u - centre)) == 0


def test_a_laplacian_and_one_part_make_the_other():
    laplacian, along_x, along_y, slope = map(LIBRARY.terms.index, (u_xx + u_yy, u_xx, u_yy, u_x))
    assert spans(LIBRARY, [laplacian, along_x], [along_y]) and not spans(LIBRARY, [laplacian], [along_y])
    assert sorted(redundant_terms(LIBRARY, [slope, laplacian, along_x, along_y])) == sorted(
        [laplacian, along_x, along_y]
    )
    assert redundant_terms(LIBRARY, [slope, laplacian, along_x]) == []


def test_a_law_is_listed_once_however_it_is_written():
    laplacian, along_x, along_y = map(LIBRARY.terms.index, (u_xx + u_yy, u_xx, u_yy))
    supports = [(along_x, laplacian), (along_x, along_y), (laplacian,), (along_y, laplacian)]
    first, *others = (Fit(support, LIBRARY.fixed, None) for support in supports)
    search = SimpleNamespace(library=LIBRARY)
    assert [SameLaw(search, first)(first, other) for other in others] == [True, False, True]


@pytest.mark.parametrize("rule", [{"exclude": ["u_yy"]}, {"fix": ["u_yy=0.1"]}, {"force": ["u_yy"]}])
def test_a_rule_for_a_part_rules_out_the_sum(rule):
    assert u_xx + u_yy in candidates(LIBRARY)
    assert u_xx + u_yy not in candidates(with_operators(build_library(PLANE, LibrarySettings(**rule))))


def test_few_positions_along_an_axis_leave_its_high_derivatives_out():
    plain = build_library(PLANE, LibrarySettings())
    lost = candidates(plain) - candidates(within_resolvable_orders(plain, [7, 5]))
    assert lost == set(sympy.symbols("u_xxxx u_yyy u_yyyy"))
    assert np.array_equal(within_resolvable_orders(plain, [9, 9]).free, plain.free)
