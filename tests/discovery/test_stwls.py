import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sympy import symbols

from mfsindy.discovery.regression import DerivativePosterior, regressions
from mfsindy.discovery.select.subsets import Subsets
from mfsindy.discovery.stwls import StwlsSettings, stwls
from mfsindy.likelihood.quadratic import Quadratic
from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.prior import Prior
from mfsindy.model.terms.variables import Variables

LIBRARY = build_library(Variables(("t",), ("a", "b")), LibrarySettings())


def found(*, eta=None, copies=1, unit=1.0, polish=False):
    """a_t = 2a - 0.5ab + 0.1b³, with noise that differs a hundredfold from point to point."""
    rng = np.random.default_rng(0)
    (a, b), deviation = rng.uniform(-2, 2, (2, 400)), 10 ** rng.uniform(-2, 0, 400)
    rate = 2 * a - 0.5 * a * b + 0.1 * b**3 + deviation * rng.standard_normal(400)
    tiled = [np.tile(x, copies) for x in (a, b * unit, rate, deviation**2)]
    smoothed = DerivativePosterior(
        dict(zip(symbols("a b"), tiled)), np.array([tiled[2]] * 2), np.array([tiled[3]] * 2)
    )
    c = stwls(
        regressions(LIBRARY, smoothed)[0], LIBRARY.complexity, StwlsSettings([0, 1e-3], eta, 20, 10, polish)
    )
    columns = np.stack([a, a * b, b**3], 1)
    weighted = np.linalg.lstsq(columns / deviation[:, None], rate / deviation)[0]
    return {str(term): value for term, value in zip(LIBRARY.terms, c) if value}, weighted


@pytest.mark.parametrize("polish", [False, True])
def test_it_finds_the_terms_with_the_weighted_least_squares_coefficients(polish):
    terms, weighted = found(polish=polish)
    assert terms == pytest.approx(dict(zip(["a", "a*b", "b**3"], weighted)))


def test_automatic_eta_ignores_units_and_the_number_of_points():
    plain, other = found()[0], found(copies=7, unit=1e3)[0]
    assert other == pytest.approx(
        {"a": plain["a"], "a*b": plain["a*b"] / 1e3, "b**3": plain["b**3"] / 1e9}, rel=1e-6, abs=0
    )


def test_a_given_eta_is_the_fraction_that_a_term_must_explain():
    assert found(eta=0.03)[0].keys() == {"a", "a*b"}
    assert found(eta=0.5)[0].keys() == {"a"}


@given(st.integers(0, 10**6))
def test_the_search_finds_the_best_subset_and_scores_moves_exactly(seed):
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((30, 7)) + rng.standard_normal((30, 1))
    y = columns[:, :3] @ rng.standard_normal(3) + 0.3 * rng.standard_normal(30)
    prior = Prior(np.full(7, 1.0), np.ones(7, bool), np.zeros(7, bool))
    problem = Subsets(Quadratic.of_gram(columns.T @ columns, columns.T @ y, y @ y), prior)

    def score(support):
        return np.sum((y - columns[:, support] @ np.linalg.lstsq(columns[:, support], y)[0]) ** 2) + len(
            support
        )

    assert next(iter(problem.best_first_search([()], 40))) == min(
        (s for k in range(8) for s in itertools.combinations(range(7), k)), key=score
    )
    for value, support in problem.neighbours((1, 4, 5)):
        assert value == pytest.approx(score(support))
