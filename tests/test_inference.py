import re

import numpy as np
import pandas as pd
import pytest
from helpers import HEAT, OSCILLATOR, assert_law, field, heat, law_of, noisy, oscillator, trajectory
from scipy.linalg import expm
from scipy.optimize import least_squares

import mfsindy
from mfsindy.likelihood.base import Breakdown
from mfsindy.likelihood.kalman import streaming
from mfsindy.likelihood.spline import partition

TIMES = np.linspace(0, 20, 400)


def test_coefficients_and_errors_are_those_of_maximum_likelihood_by_shooting(ode_result):
    data, noise = oscillator(), list(ode_result.noise.values())

    def residuals(p):
        path = expm(data.t.to_numpy()[:, None, None] * np.array([[0, p[0]], [p[1], p[2]]])) @ p[3:]
        return ((path - data[["x", "v"]].to_numpy()) / noise).ravel()

    shot = least_squares(residuals, [1, -2, -0.3, 2, 0])
    errors, frame = np.sqrt(np.linalg.inv(shot.jac.T @ shot.jac).diagonal()[:3]), ode_result.to_frame()
    assert np.abs(frame.coefficient - shot.x[:3]).div(errors).max() < 0.2
    assert frame.std_error.to_numpy() == pytest.approx(errors, rel=0.1)


def test_a_clear_law_is_supported_and_its_runners_up_trail(ode_result, pde_result):
    for result, law, data, state in (
        (ode_result, OSCILLATOR, oscillator, "x"),
        (pde_result, HEAT, heat, "u"),
    ):
        assert_law(result, law, rel=0.02)
        behind = [r.behind for r in result.runners_up]
        assert (result.verdict, behind) == ("supported", sorted(behind))
        assert behind[0] > 3
        assert result.noise[state] == pytest.approx(0.02 * data(noise=0)[state].std(), rel=0.15)


def test_clean_data_brings_in_no_tiny_terms():
    assert_law(mfsindy.discover(heat(noise=0)), HEAT, rel=1e-3)
    assert_law(mfsindy.discover(oscillator(noise=0)), OSCILLATOR, rel=1e-5)


def test_a_slight_damping_is_found_in_a_long_record():
    t = np.linspace(0, 900, 3000)
    decay = np.exp(-5e-4 * t)
    data = noisy(pd.DataFrame({"t": t, "x": decay * np.cos(t)}), ["x"], 0.02)
    assert_law(mfsindy.discover(data, time_order=2, degree=1), {"x_tt": {"x": -1, "x_t": -1e-3}})


def test_a_field_that_is_the_same_everywhere_obeys_an_ode():
    uniform = field(lambda t, x: np.exp(-t) + 0 * x, t=(0, 3, 30), x=(0, 6, 20))
    assert_law(mfsindy.discover(uniform), {"u_t": {"u": -1}})


@pytest.mark.parametrize(
    ("last", "count", "periodic"), [(2 * np.pi, 41, True), (2 * np.pi * 39 / 40, 40, True), (5.8, 40, False)]
)
def test_periodic_ends_are_used_only_where_the_data_has_them(last, count, periodic):
    def waves(t, x):
        return sum(np.sin(k * x + 0.3 * k**3 * t + k) / k for k in (1, 2, 3))

    result = mfsindy.discover(field(waves, t=(0, 3, 31), x=(0, last, count), noise=0.1), degree=1)
    (term,) = result.equations[0].terms
    assert (term.term, abs(term.coefficient + 0.3) < 3 * term.std_error) == ("u_xxx", True)
    assert any("period 6.28319" in note for note in result.notes) == bool(result.notes) == periodic


def test_a_transient_that_the_surrogate_misses_gets_a_finer_mesh():
    def rates(t, s):
        return [s[0] * (3 - s[0] - 2 * s[1]), s[1] * (2 - s[0] - s[1])]

    runs = [
        trajectory(rates, {"a": a, "b": b}, np.linspace(0, 10, 500), noise=0.05, seed=i)
        for i, (a, b) in enumerate([(6, 4), (2, 3.5)])
    ]
    assert_law(
        mfsindy.discover(runs),
        {"a_t": {"a": 3, "a**2": -1, "a*b": -2}, "b_t": {"b": 2, "a*b": -1, "b**2": -1}},
        rel=0.1,
    )


@pytest.mark.parametrize(
    "data",
    [
        field(lambda t, x: np.exp(-0.3 * t) * np.sin(x), t=(0, 5, 25), x=(0, 6, 40)),
        field(lambda t, x: 0.5 / np.cosh((x - t + 3) / 2) ** 2, t=(0, 6, 25), x=(-10, 10, 60)),
        noisy(pd.DataFrame({"t": TIMES, "a": np.sin(TIMES), "b": np.cos(TIMES)}), "ab", 0.02),
    ],
    ids=["one sine mode", "one travelling wave", "a conserved radius"],
)
def test_terms_that_the_data_cannot_tell_apart_are_ambiguous(data):
    result = mfsindy.discover(data)
    assert (result.verdict, "in place of" in result.reason) == ("ambiguous", True), str(result)


@pytest.mark.parametrize(
    "data",
    [
        trajectory(
            lambda t, s: [s[1], -s[0] - 0.2 * s[1] + 0.3 * np.sin(1.7 * t)],
            {"a": 2, "b": 0},
            TIMES,
            noise=0.01,
        ),
        pd.DataFrame({"t": TIMES, "a": np.random.default_rng(0).standard_normal(400)}),
        pd.DataFrame({"t": TIMES, "a": np.random.default_rng(0).standard_normal(400).cumsum()}),
    ],
    ids=["a missing input", "pure noise", "a random walk"],
)
def test_data_that_no_candidate_explains_is_a_poor_fit(data):
    assert mfsindy.discover(data).verdict == "poor_fit"


def test_polynomials_alone_are_a_poor_fit_to_a_wide_swing():
    swing = trajectory(lambda t, s: [s[1], -np.sin(s[0]) - 0.1 * s[1]], {"a": 2.8, "b": 0}, TIMES)
    assert mfsindy.discover(swing, functions=False).verdict == "poor_fit"


def test_a_cubic_that_may_be_a_sine_is_not_supported():
    swing = trajectory(lambda t, s: [s[1], -np.sin(s[0]) - 0.2 * s[1]], {"a": 1.5, "b": 0}, TIMES, noise=0.03)
    result = mfsindy.discover(swing, degree=3)
    assert (result.verdict, "a**3" in str(result.equations[1])) == ("ambiguous", True)


def test_a_random_walk_beside_a_good_law_is_a_poor_fit():
    walk = np.random.default_rng(0).standard_normal(400).cumsum()
    assert mfsindy.discover(oscillator(TIMES).assign(w=walk)).verdict == "poor_fit"


def broken(*_, **__):
    raise Breakdown("its normal matrix is not positive definite")


def test_the_weak_form_takes_over_from_failed_splines(monkeypatch):
    splines = mfsindy.discover(heat()).to_frame()
    monkeypatch.setattr("mfsindy.likelihood.spline.banded.Factor.__init__", broken)
    weak = mfsindy.discover(heat()).to_frame()
    assert list(weak.term) == list(splines.term)
    assert (np.abs(weak.coefficient - splines.coefficient) < 3 * weak.std_error).all()


@pytest.mark.parametrize(
    ("data", "places"),
    [
        (oscillator, ["kalman.recursions.Filter"]),
        (heat, ["spline.banded.Factor", "weak.likelihood.WeakLikelihood"]),
    ],
    ids=["ode", "pde"],
)
def test_a_failed_joint_fit_gives_the_stwls_result_and_says_so(monkeypatch, data, places):
    for place in places:
        monkeypatch.setattr(f"mfsindy.likelihood.{place}.__init__", broken)
    result = mfsindy.discover(data())
    assert law_of(result) == law_of(mfsindy.discover(data(), method="paper"))
    assert (result.verdict, result.method) == (None, "paper")
    assert "The joint fit failed" in str(result)


@pytest.mark.parametrize("data", [lambda: oscillator(np.linspace(0, 30, 900)), heat], ids=["ode", "pde"])
def test_patches_that_are_visited_in_turn_give_the_whole_fits_answer(monkeypatch, caplog, data):
    whole = mfsindy.discover(data(), degree=1).to_frame()
    monkeypatch.setattr(streaming, "SERIES_VALUES_IN_MEMORY", 600)
    monkeypatch.setattr(streaming, "SERIES_WINDOWS_IN_MEMORY", 1)
    monkeypatch.setattr(partition, "SPLINE_PATCH_WORK", {2: 8e6})
    monkeypatch.setitem(partition.SPLINE_SEARCH_WORK, 2, 3.2e7)
    with caplog.at_level("INFO", "mfsindy"):
        tiled = mfsindy.discover(data(), degree=1).to_frame()
    assert " streamed." in caplog.text
    assert list(tiled.term) == list(whole.term)
    assert (np.abs(tiled.coefficient - whole.coefficient) < 3 * tiled.std_error).all()
    # A rate of decay is known as duration^1.5, so four tiles may widen its error bar fourfold.
    assert (tiled.std_error / whole.std_error).between(0.9, 5).all()


@pytest.mark.parametrize("window", [3, 2], ids=["searched", "visited"])
def test_a_window_of_a_long_record_that_disagrees_is_named(monkeypatch, window):
    def rates(t, s):
        return [s[1], (1 - s[0] ** 2) * s[1] - (1.4 if t // 15 == window else 1) * s[0]]

    monkeypatch.setattr(streaming, "SERIES_VALUES_IN_MEMORY", 900)
    result = mfsindy.discover(trajectory(rates, {"x": 2, "v": 0}, np.arange(1050) / 10))
    assert result.verdict == "poor_fit"
    assert re.search(r"from time (\d+)", result.reason)[1] == ("45" if window == 3 else "15")
