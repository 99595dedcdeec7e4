"""The library that the settings ask for."""

import pytest

from mfsindy import InputError
from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.terms.variables import Variables

PDE = Variables(("t", "x"), ("u",))


def terms(variables, **options):
    return {str(term) for term in build_library(variables, LibrarySettings(**options)).terms}


def test_degree_with_derivatives_gives_the_papers_libraries():
    burgers = {"1", "u", "u_x", "u_xx", "u**2", "u*u_x", "u*u_xx", "u_x**2", "u_x*u_xx", "u_xx**2"}
    assert terms(PDE, degree=2, derivatives=2) == burgers
    assert len(terms(PDE, degree=2, derivatives=3)) == 15
    assert len(terms(Variables(("t",), ("x", "y", "z")), degree=3)) == 20


def test_the_default_library_holds_ordinary_laws():
    assert terms(PDE) >= {"u**3", "u*u_x", "u**2*u_x", "u_xx", "u_xxx", "u_xxxx", "u_x**2", "u*u_xx"}
    assert terms(Variables(("t", "x", "y"), ("u", "v"))) >= {"u*v**2", "u_y*v", "u_xy", "v_yy", "u_xxyy"}
    assert terms(Variables(("t",), ("x",), time_order=2)) >= {"x_t", "x**2*x_t"}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"degree": 12, "derivatives": 6}, "limit is 2000"),
        ({"terms": ["u_t"]}, "time-order"),
        ({"exclude": ["u**7"]}, "no candidate"),
        ({"fix": ["u_xx"]}, "TERM=NUMBER"),
        ({"force": ["w_t: u"]}, "names no equation"),
        ({"explicit": ["u"]}, "takes coordinates"),
    ],
)
def test_impossible_libraries_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        terms(PDE, **options)
