"""The search over laws, on a likelihood that is plain regression."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from regression import Regression, draws

from mfsindy.likelihood.base import Breakdown
from mfsindy.model.candidates.building import LibrarySettings


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_it_finds_the_best_of_all_laws(seed):
    (a, b, noise), c = draws(seed, 60), np.random.default_rng(seed).normal(0, 0.7, 3)
    b = b + a  # so that terms can stand in for each other
    problem = Regression({"a": a, "b": b}, c @ [a, a * b, b**2] + noise, LibrarySettings(degree=2))

    def score(support):
        columns = problem.design[:, support]
        left = problem.rate - columns @ np.linalg.lstsq(columns, problem.rate)[0]
        return left @ left + problem.prior.penalty(support)

    laws = (s for k in range(7) for s in itertools.combinations(range(6), k))
    assert problem.search("1", "a**2").best.support == min(laws, key=score)


@pytest.mark.parametrize("origin", [0, 20, 273.15, 1000])
def test_a_law_is_found_about_any_origin(origin):
    a, b, noise = draws()
    problem = Regression({"a": a + origin, "b": b + origin}, 30 * a**2 * b + noise)
    expected = {"a**2*b", "a**2", "a*b", "a", "b", "1"} if origin else {"a**2*b"}
    assert problem.terms(problem.search().best) == expected


def test_terms_that_cancel_at_every_sample_are_never_used_together():
    a, b, noise = draws()
    on = (b > 0) * 1.0

    class Tempting(Regression):
        def fit(self, start, **_):  # as if the input did something else between its samples
            fit = super().fit(start)
            return replace(fit, deviance=fit.deviance - 500 * ({"u", "u**2"} <= self.terms(fit)))

    problem = Tempting({"a": a, "u": on}, 5 * on - 4 * a + noise)
    assert problem.terms(problem.search("a", "u", "u**2").best) == {"a", "u"}


def test_it_ends_when_a_candidate_is_astronomical():
    a, _, noise = draws()
    problem = Regression({"a": 300 * a}, 9 * a + noise, LibrarySettings(degree=1, terms=["exp(a)"]))
    with np.errstate(all="ignore"):
        assert problem.terms(problem.search("exp(a)").best) == {"a"}


def test_it_ends_when_every_fit_claims_to_be_better_than_the_last():
    a, b, noise = draws()
    calls = itertools.count()

    class Drifting(Regression):
        def fit(self, start, **_):
            return replace(super().fit(start), deviance=-100.0 * next(calls))

    Drifting({"a": a, "b": b}, 5 * a + noise, LibrarySettings(degree=2)).search()
    assert 1 < next(calls) <= 2**6


def test_no_finite_fit_is_a_breakdown():
    class Overflowing(Regression):
        def fit(self, start, **_):
            return replace(start, deviance=np.inf)

    a, _, noise = draws()
    with pytest.raises(Breakdown, match="finite"):
        Overflowing({"a": a}, noise).search("a")
