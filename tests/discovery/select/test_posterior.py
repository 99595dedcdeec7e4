"""The posterior over laws, on a likelihood that is plain regression."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from regression import Regression, draws
from scipy.special import logsumexp, softmax

from mfsindy.discovery.diagnose.summaries import other_laws, term_probabilities
from mfsindy.discovery.select.evidence import Evidence
from mfsindy.model.candidates.building import LibrarySettings


def evidence_of(problem):
    quadratic, sizes = problem.quadratic(None, None, None), problem.term_sizes(None)
    return Evidence(quadratic, problem.prior, sizes, problem.problem.centring)


@settings(max_examples=20)
@given(st.floats(0, 0.6), st.integers(0, 99))
def test_the_bayes_factor_of_a_term_is_the_integral_over_its_prior(coefficient, seed):
    a, _, noise = draws(seed, 100)
    problem = Regression({"a": a}, coefficient * a + noise, LibrarySettings(degree=1))
    evidence, rate = evidence_of(problem), problem.rate
    sizes, scales = np.linspace(-3, 3, 6001), 3.0 ** np.arange(12)[:, None]
    normal = (1 / scales / np.sum(1 / scales) * np.exp(-((sizes / scales) ** 2) / 2) / scales).sum(0)
    density = normal / np.sqrt(2 * np.pi) * (1 - 0.9 * np.exp(-((sizes / 0.1) ** 2) / 2))
    c = sizes * np.linalg.norm(rate) / np.linalg.norm(a)
    expected = -2 * logsumexp(c * (a @ rate) - c**2 * (a @ a) / 2, b=density * 1e-3)
    found = evidence.of((1,)).score - evidence.of(()).score - problem.prior.improbability((1,))
    assert found == pytest.approx(expected, abs=0.02)


def test_the_odds_of_the_candidates_add_up_to_the_expected_number_of_terms():
    a, b, noise = draws()
    prior = Regression({"a": a, "b": b}, noise).prior
    assert np.exp(-prior.improbabilities[prior.free] / 2).sum() == pytest.approx(2.5)


@pytest.mark.parametrize("seed", range(4))
def test_the_search_gives_the_probabilities_of_all_laws_and_terms(seed):
    a, b, noise = draws(seed, 40)
    problem = Regression(
        {"a": a, "b": a + b}, a - 0.4 * a * (a + b) + noise, LibrarySettings(2, functions=True)
    )
    evidence, case = evidence_of(problem), problem.case()
    laws = [law for k in range(7) for law in itertools.combinations(range(6), k)]
    exact = dict(zip(laws, softmax([-evidence.of(law).score / 2 for law in laws])))
    assert case.best.support == max(exact, key=exact.get)
    assert case.probability == pytest.approx(exact[case.best.support], abs=0.04)
    for j, term in enumerate(problem.library.terms[:6]):
        expected = sum(p for law, p in exact.items() if j in law)
        assert term_probabilities(case).get((0, str(term)), 0) == pytest.approx(expected, abs=0.04)
    assert sum(other.probability for other in other_laws(case)) == pytest.approx(1 - case.probability)


def test_the_probability_does_not_depend_on_the_units():
    a, b, noise = draws(2, 40)
    found = [Regression({"a": k * a, "b": b / k}, a * b + noise).case().probability for k in (1, 1e4)]
    assert 0.05 < found[0] < 0.95 and found[1] == pytest.approx(found[0], rel=1e-4)
