"""Profile-likelihood intervals, against SciPy's least squares on solutions in closed form."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, least_squares

import mfsindy
from mfsindy import inference

T = np.linspace(0, 5, 60)
CHAIN = {
    "equations": ["A_t = -k1*A", "B_t = k1*A - k2*B"],
    "initial": ["A=1", "B=0"],
    "noise": "white",
    "overrides": "trainer.outliers=false",
}


@pytest.fixture
def profiles(monkeypatch):
    """The profiles of the test's last discovery, by the index of the parameter."""
    found, trace = {}, inference.profile_parameters

    def recorded(*arguments):
        found.update(trace(*arguments))
        return found

    monkeypatch.setattr(inference, "profile_parameters", recorded)
    return found


def intermediate(k1, k2, t):
    """B of the reactions A → B → nothing."""
    return k1 / (k1 - k2) * (np.exp(-k2 * t) - np.exp(-k1 * t))


def chain_data(k1, noise):
    """The first row is the known start, and no sample."""
    B = np.random.default_rng(0).normal(intermediate(k1, 0.8, T), noise * (T > 0))
    return pd.DataFrame({"t": T, "B": B})


def limit_of_k1(data, bracket):
    """Where the sum of squares, least over k2, has risen by 1.96² times the variance of Student's t."""

    def residuals(k1, k2):
        return intermediate(k1, k2, data.t.to_numpy()) - data.B.to_numpy()

    least = 2 * least_squares(lambda k: residuals(*k), [bracket[1], 0.8], bounds=(0, 1e5)).cost
    critical = least * (1 + 1.96**2 / (len(data) - 5))
    return brentq(lambda k1: 2 * least_squares(lambda k: residuals(k1, *k), [0.8]).cost - critical, *bracket)


def stated(result, formula):
    return float(re.search(rf"{re.escape(formula)} (-?[\d.]+\d)", result.reason)[1])


def test_a_skewed_interval_is_that_of_least_squares(profiles):
    data = chain_data(8, 0.05)
    result = mfsindy.discover(data, params=["k1:0..", "k2:0.."], **CHAIN)
    k1, profile = result.parameters[0]["value"], profiles[0]
    expected = [limit_of_k1(data, (2, k1)) - k1, limit_of_k1(data, (100, k1)) - k1]
    assert [profile.low - k1, profile.high - k1] == pytest.approx(expected, rel=0.05)
    assert expected[1] > -1.2 * expected[0]
    assert (np.diff(profile.values) > 0).all() and profile.rises[profile.values == k1] == 0
    ends = np.interp([profile.low, profile.high], profile.values, profile.rises)
    assert ends == pytest.approx(3.84, rel=0.02)
    assert result.parameters[0]["std_error"] is not None


@pytest.mark.parametrize("declared", ["k1:0..", "k1:0..80"])
def test_a_step_that_is_over_before_the_first_sample_has_only_a_lower_limit(profiles, declared):
    """A bound that the user has guessed does not close the interval."""
    data = chain_data(5e4, 0.02)
    result = mfsindy.discover(data, params=[declared, "k2:0.."], **CHAIN)
    # The product's limit is a little wider, since it also allows for the error of the time steps.
    assert 0.8 < profiles[0].low / limit_of_k1(data, (2, 1e3)) < 1.02
    assert profiles[0].high is None
    assert not profiles[1].is_open
    assert [p["std_error"] is None for p in result.parameters] == [True, False]
    assert result.equations[0].terms[0].std_error is None
    assert result.verdict == "ambiguous"
    assert f"k1 is at least {profiles[0].low:.3g}." in " ".join([result.reason, *result.notes])


def test_a_rate_that_may_be_zero_is_determined_and_its_interval_ends_there(profiles):
    data = pd.DataFrame({"t": T, "x": np.random.default_rng(0).normal(np.exp(-T), 0.01)})
    result = mfsindy.discover(data, equations="x_t = -a*x - b*x**2", params=["a", "b:0.."])
    assert profiles[1].low == 0 < profiles[1].high < 0.2
    assert result.parameters[1]["std_error"] is not None


def test_two_compartments_determine_the_trace_and_the_determinant(profiles):
    """With positive rates the profiles close, at the two rates of decay, but they are flat in between."""
    t = np.linspace(0, 12, 40)
    slow, fast = sorted(np.roots([1, -1.9, 0.2]))
    c = ((fast - 0.4) * np.exp(-fast * t) + (0.4 - slow) * np.exp(-slow * t)) / (fast - slow)
    result = mfsindy.discover(
        pd.DataFrame({"t": t, "c": np.random.default_rng(0).normal(c, 0.002)}),
        equations=["c_t = -(k10 + k12)*c + k21*h", "h_t = k12*c - k21*h"],
        params=["k10:0..", "k12:0..", "k21:0.."],
    )
    assert result.verdict == "ambiguous"
    assert result.reason.count("±") == 2
    assert stated(result, "k10 + k12 + k21 =") == pytest.approx(1.9, rel=0.03)
    assert stated(result, "k10*k21 =") == pytest.approx(0.2, rel=0.05)
    assert [profiles[2].low, profiles[2].high] == pytest.approx([slow, fast], rel=0.1)
