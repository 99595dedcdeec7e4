"""A discovery's probabilities, findings and intervals reach the result, its summary and its report."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from helpers import enzyme, oscillator
from sympy import Symbol

import mfsindy
from mfsindy.discovery.law import RunnerUp
from mfsindy.discovery.outcome import Profile
from mfsindy.postprocess.describe.summary import probability_text
from mfsindy.postprocess.law.other_laws import OtherLaws
from mfsindy.report import figures
from mfsindy.report.page import render_page
from mfsindy.training.assemble import assemble


@pytest.fixture(scope="module")
def reassembled():
    """The discovery of a partly written law, and a function that gives its result with changes to that."""
    with patch("mfsindy.training.callback.assemble", wraps=assemble) as spy:
        equations = ["S_t = -V*S/(K + S)", "P_t = ?"]
        mfsindy.discover(enzyme(), equations=equations, params="V,K:0..3.2", degree=2, functions=False)
    context, modules, discovery, *rest = spy.call_args.args
    return discovery, lambda **changes: assemble(context, modules, replace(discovery, **changes), *rest)


def test_each_term_gets_its_own_probability_and_a_written_one_is_certain(reassembled):
    discovery, result_with = reassembled
    law = discovery.law
    chosen = {key: 0.5 + 0.1 * i for i, key in enumerate(sorted(law.library.named_terms(law.support)))}
    result = result_with(term_probabilities={**chosen, (1, "P^7"): 0.2, (1, "P^8"): 0.001})
    (written,), found = (equation.terms for equation in result.equations)
    assert written.probability == 1
    assert {(1, term.term.replace("**", "^")): term.probability for term in found} == {
        (e, name.replace("**", "^")): p for (e, name), p in chosen.items()
    }
    assert result.other_terms == [{"lhs": "P_t", "term": "P^7", "probability": 0.2}]
    assert "<code>P^7</code></td><td>20%" in render_page(result, [])


def test_probabilities_and_findings_agree_with_the_verdict(ode_result):
    assert (
        0.95 < ode_result.probability + sum(other.probability for other in ode_result.runners_up) <= 1 + 1e-9
    )
    assert all(
        ode_result.probability - 1e-9 < t.probability < 1 for e in ode_result.equations for t in e.terms
    )
    assert " ".join(x["text"] for x in ode_result.findings if x["severity"] == "context") == ode_result.reason
    assert "probability is 97%" in str(replace(ode_result, probability=0.97))
    assert "probabilit" not in str(replace(ode_result, verdict="poor_fit"))


def test_without_a_joint_fit_there_are_no_probabilities_or_bands():
    result = mfsindy.discover(oscillator(), method="paper", degree=1)
    assert (result.probability, result.equations[0].terms[0].probability, result.findings) == (None, None, [])
    simulation = result.simulate([9, 0])
    assert (simulation.lower, simulation.leaves_data) == (None, 0)


@pytest.mark.parametrize(
    ("probability", "text"),
    [(1.0, "over 99.9%"), (0.9996, "over 99.9%"), (0.996, "99.6%"), (0.62, "62%"), (1e-9, "under 0.1%")],
)
def test_no_probability_is_rounded_to_certainty(probability, text):
    assert probability_text(probability) == text


@pytest.mark.parametrize(
    ("ends", "text"), [((1.25, None), "interval 1.2 or more"), ((2.0, 12.0), "to 12.0"), ((1.0, 5.0), None)]
)
@pytest.mark.usefixtures("blank_pictures")
def test_a_profile_gives_the_interval_which_is_printed_if_open_or_lopsided(reassembled, ends, text):
    discovery, result_with = reassembled
    profile = Profile(*ends, np.array([1.0, 3, 9, 20]), np.array([9, 0, 2, np.inf]))
    result_with(profiles={discovery.law.parameter_index(Symbol("K")): profile}).save("out", report=False)
    result = mfsindy.load("out")
    V, K = result.parameters
    assert V["interval"] == pytest.approx([V["value"] + z * V["std_error"] for z in (-1.96, 1.96)])
    assert K["interval"] == list(ends)
    assert text in str(result) if text else "95% interval" not in str(result)
    assert result.parameter_profiles == [{"name": "K", "run": None, "values": [1, 3, 9], "rises": [9, 0, 2]}]
    if text is None:
        assert {"likelihoods", "discrepancy"} <= {p.name for p in figures.draw(result) if p.png}


def test_the_draws_of_other_laws_keep_their_parameters_bounds(reassembled):
    law = reassembled[0].law
    others = OtherLaws.sampled(
        [RunnerUp(replace(law, covariance=25 * law.covariance), 0, 0.3)], np.random.default_rng(0)
    )
    K = others.draws[others.form.places["K"][0]]
    assert 0 < K.min() < 3 and K.max() == 3.2
    assert others.weights.sum() == pytest.approx(0.3)
