import numpy as np
import pytest
from helpers import HEAT, OSCILLATOR, assert_law, field, heat_modes, oscillator

import mfsindy

SPARSE = {"t": (0, 4, 7), "x": (0, 6, 14), "noise": 0.08}
DENSE = {"t": (-0.5, 5, 40), "x": (0, 6.5, 70), "noise": 0.05, "seed": 1}
LIBRARY = {"degree": 1, "derivatives": 2}


def diffusivity(*low, seed=0):
    result = mfsindy.discover(field(heat_modes, **SPARSE, seed=seed), low=list(low), **LIBRARY)
    assert_law(result, HEAT, rel=0.2)
    return result.equations[0].terms[0], result.fidelity


def over_draws(*low):
    """Five draws of the top level, since chance makes it doubt a good level in some."""
    terms, levels = zip(*(diffusivity(*low, seed=seed) for seed in range(5)))
    return np.median([abs(term.coefficient - 0.1) for term in terms]), levels


@pytest.fixture(scope="module")
def alone():
    return diffusivity()[0]


def test_an_unbiased_level_cuts_the_error_and_gets_the_credit(alone):
    error, levels = over_draws(field(heat_modes, **DENSE))
    assert error < 0.5 * alone.std_error
    assert np.median([low["share"] for low, _ in levels]) > 0.5
    assert [low["share"] + top["share"] for low, top in levels] == pytest.approx([1] * 5)


def test_a_level_in_other_units_is_calibrated(alone):
    error, levels = over_draws(field(lambda t, x: 40 - 3 * heat_modes(t, x), **DENSE))
    assert error < 0.5 * alone.std_error
    for low, _ in levels:
        assert (low["scale"]["u"], low["offset"]["u"]) == pytest.approx((-1 / 3, 40 / 3), rel=0.03)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x: heat_modes(2 * t, x),
        lambda t, x: heat_modes(t, x + 0.4),
        lambda t, x: np.random.default_rng(2).standard_normal(t.shape),
    ],
    ids=["another diffusivity", "shifted", "pure noise"],
)
def test_a_misleading_level_changes_nothing(alone, function):
    term, (low, _) = diffusivity(field(function, **DENSE))
    assert low["share"] == 0
    assert abs(term.coefficient - alone.coefficient) < 0.2 * alone.std_error


def test_of_three_levels_only_the_good_one_is_ever_used():
    _, levels = over_draws(field(lambda t, x: heat_modes(2 * t, x), **DENSE), field(heat_modes, **DENSE))
    assert [lowest["share"] for lowest, _, _ in levels] == [0] * 5
    assert max(middle["share"] for _, middle, _ in levels) > 0.5


def test_a_level_may_lack_a_state_and_a_run():
    top = [
        oscillator(np.linspace(0, 12, 25), start=s, noise=0.05, seed=i).assign(run=i)
        for i, s in enumerate([(2, 0), (0, 1)])
    ]
    low = oscillator(np.linspace(0, 9, 300), seed=5).drop(columns="v").assign(run=0)
    result = mfsindy.discover(top, low=low)
    assert_law(result, OSCILLATOR, rel=0.1)
    assert [(s["level"], s["state"]) for s in result.to_dict()["surrogates"]] == [
        (0, "x"),
        (1, "x"),
        (1, "v"),
    ]
