"""A forecast's bands over other laws and over draws that fail, and when it leaves the data."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import trajectory, with_law
from scipy.optimize import brentq
from scipy.stats import norm

import mfsindy
from mfsindy.discovery.law import FittedLaw, RunnerUp
from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.parameters import ParameterLayout
from mfsindy.model.terms.parser import parse_term
from mfsindy.postprocess.law.other_laws import OtherLaws
from mfsindy.postprocess.simulate import simulation as simulating


def with_others(result, *others):
    """Each other law is a probability, and the terms of the first equation with their means and errors."""
    variables = result._variables
    texts = dict.fromkeys(text for _, terms in others for text in terms)
    library = build_library(variables, LibrarySettings(degree=0))
    first = len(library.terms)
    library = library.with_non_candidates([parse_term(text, variables) for text in texts])
    laws = []
    for probability, terms in others:
        indices = np.array([first + list(texts).index(text) for text in terms])
        (means, errors), coefficients = np.transpose(list(terms.values())), library.fixed.copy()
        coefficients.flat[indices] = means
        law = FittedLaw(
            library, ParameterLayout((), 1), coefficients, np.zeros(0), indices, np.diag(errors**2)
        )
        laws.append(RunnerUp(law, 0.0, probability))
    return replace(result, _other_laws=OtherLaws.sampled(laws, np.random.default_rng(0)))


@pytest.fixture
def decay(ode_result):
    return with_law(ode_result, x_t={"x": -1.0}, v_t={})


@pytest.mark.parametrize(("probability", "rate"), [(0.02, -1), (0.03, -0.5)])
def test_another_law_moves_the_band_once_it_outweighs_the_tail(decay, probability, rate):
    simulation = with_others(decay, (probability, {"x": (-0.5, 0)})).simulate([1, 0], times=[0, 2])
    assert [simulation.lower.x[1], simulation.upper.x[1]] == pytest.approx(np.exp([-2, 2 * rate]), rel=1e-4)


def test_the_band_is_the_mixtures_quantile_and_the_same_after_loading(decay):
    result = with_others(decay, (0.5, {"1": (1, 0.1)}), (0.3, {"x**2": (-4, 0)}))
    simulation = result.simulate([1, 0], times=[0, 2])
    expected = [1 / 9, 1 + 2 * norm.ppf(1 - 0.025 / 0.5, 1, 0.1)]
    assert [simulation.lower.x[1], simulation.upper.x[1]] == pytest.approx(expected, rel=0.04)
    result.save("out", report=False)
    pd.testing.assert_frame_equal(mfsindy.load("out").simulate([1, 0], times=[0, 2]).upper, simulation.upper)


def test_laws_of_negligible_probability_are_not_kept(decay):
    assert with_others(decay, (1e-4, {"x": (-0.5, 0)}))._other_laws is None


def test_a_term_that_a_draw_lacks_may_be_undefined(decay):
    result = with_others(decay, (0.01, {"log(x)": (1, 0)}), (0.5, {"x": (-0.5, 0)}))
    simulation = result.simulate([-1, 0], times=[0, 2])
    assert [simulation.lower.x[1], simulation.upper.x[1]] == pytest.approx(-np.exp([-1, -2]), rel=1e-4)


@pytest.mark.parametrize(
    ("terms", "is_open_below"),
    [
        ({"x**2": (1, 0.01)}, False),  # blows up
        ({"exp(x**2)": (0.2, 0)}, True),  # too abruptly for a step in time
        ({"log(x)": (1, 0), "1": (-0.7, 0)}, True),  # becomes undefined
        ({"1/x": (-0.5, 0)}, True),  # meets a pole
        ({"sign(x)": (-1, 0)}, True),  # chatters
    ],
)
def test_draws_that_fail_widen_the_band_from_then_on(decay, terms, is_open_below):
    result = with_others(decay, (0.04, terms), (0.9, {"x": (-1, 0)}))
    simulation = result.simulate([1, 0], times=[0, 0.1, 2])
    lower, upper = simulation.lower.x, simulation.upper.x
    assert 0.8 < lower[1] <= upper[1] < 1.2
    assert 1e5 < upper[2] < np.inf
    assert -np.inf < lower[2] < -1e5 if is_open_below else lower[2] == pytest.approx(np.exp(-2), rel=1e-4)


def test_the_draws_of_a_map_may_fail_too(decay):
    halving = replace(with_law(decay, x_t={"x": 0.5}, v_t={}), _step=1.0)
    simulation = with_others(halving, (0.1, {"x**2": (1, 0)})).simulate([2, 0], until=20)
    assert simulation.lower.x.to_numpy() == pytest.approx(2 * 0.5 ** np.arange(21))
    assert simulation.upper.x[2] == 16 and 1e5 < simulation.upper.x[20] < np.inf


def test_bands_follow_a_solution_that_grows_far_beyond_the_data(decay):
    result = replace(with_law(decay, x_t={"x": 1.0}, v_t={}), covariance=np.array([[1e-4]]))
    simulation = result.simulate([1, 0], times=[0, 10], draws=1000)
    assert np.log([simulation.lower.x[1], simulation.upper.x[1]]) == pytest.approx([9.804, 10.196], abs=0.03)


@pytest.mark.parametrize("term", ["x**2", "log(-x)"])
def test_after_a_blow_up_lower_and_upper_keep_the_frames_rows_and_bands_go_on(decay, term):
    result = with_others(with_law(decay, x_t={term: 1.0}, v_t={}), (0.5, {"x": (-1, 0)}))
    simulation = result.simulate([1, 0], times=[0, 2, 3])
    assert len(simulation.frame) == len(simulation.lower) == len(simulation.upper) == 1
    lower, upper = simulation.bands
    assert lower.t.tolist() == [0, 2, 3] and lower.x[2] < np.exp(-3) + 1e-4 and upper.x[2] > 1e5


def test_a_law_with_nothing_estimated_has_bands_unless_no_draws_are_wanted(decay):
    still = with_law(decay, x_t={}, v_t={})
    assert still.simulate([1, 0]).upper.x.to_numpy() == pytest.approx(1)
    assert still.simulate([1, 0], draws=0).upper is None


def test_a_pdes_bands_are_those_of_its_exact_solution_and_wait_until_they_are_used(pde_result, monkeypatch):
    solves, integrate = [], simulating.integrate
    monkeypatch.setattr(simulating, "integrate", lambda *a, **k: solves.append(1) or integrate(*a, **k))
    heat = replace(with_law(pde_result, u_t={"u_xx": 0.1}), covariance=np.array([[0.002**2]]))
    simulation = with_others(heat, (0.1, {"u": (-0.11, 0.01)})).simulate({"u": "sin(x)"}, times=[0, 2])
    assert len(solves) == 1
    crest = simulation.frame.u[simulation.frame.t == 2].idxmax()
    means, deviation = np.exp([-0.2, -0.22]), 2 * 0.002 * np.exp(-0.2)
    expected = [
        brentq(lambda u, p=p: norm.cdf(u, means, deviation) @ [0.9, 0.1] - p, 0, 1) for p in (0.025, 0.975)
    ]
    copy = pickle.loads(pickle.dumps(simulation))  # noqa: S301
    assert [copy.lower.u[crest], copy.upper.u[crest]] == pytest.approx(expected, abs=3e-4)
    assert len(solves) == 3


def test_a_competing_pde_that_blows_up_widens_the_band(pde_result):
    result = with_others(pde_result, (0.1, {"u**2": (1, 0)}))
    upper = result.simulate({"u": "1"}, times=[0, 0.5, 2]).upper.groupby("t").u.max()
    assert upper[0.5] == pytest.approx(2, rel=1e-3) and 1e5 < upper[2] < np.inf


def test_a_solution_leaves_the_data_when_it_passes_the_range_that_was_seen():
    result = mfsindy.discover(trajectory(lambda t, s: [s[0]], {"x": 1}, np.linspace(0, 2, 50), noise=0.005))
    assert result.simulate().leaves_data is None
    assert result.simulate([2], until=1).leaves_data is None
    edge = np.exp(2) + 0.05 * (np.exp(2) - 1)
    assert result.simulate([2], times=[0, 4]).leaves_data == pytest.approx(np.log(edge / 2), abs=0.02)
    assert result.simulate(until=4).leaves_data == pytest.approx(np.log(edge), abs=0.02)


def test_the_middle_of_a_cycle_was_not_seen(cli):
    result = mfsindy.discover(trajectory(lambda t, s: [s[1], -s[0]], {"x": 1, "v": 0}, np.linspace(0, 9, 60)))
    assert result.simulate([0, 1], until=30).leaves_data is None
    assert result.simulate([0.2, 0]).leaves_data == 0
    result.save("out", report=False)
    assert "outside the states" in cli("simulate", "out", "--initial", "x=0.2,v=0")[2]
    assert "outside the states" not in cli("simulate", "out")[2]


def test_a_pde_leaves_the_data_with_its_range_of_values(cli, pde_result):
    assert pde_result.simulate({"u": "sin(x)"}, times=[0, 1]).leaves_data is None
    assert pde_result.simulate({"u": "5*sin(x)"}, times=[0, 1]).leaves_data == 0
    pde_result.save("out", report=False)
    assert cli("simulate", "out", "--bands", "--points", 2)[1].splitlines()[0] == "t,x,u,u_lower,u_upper"
