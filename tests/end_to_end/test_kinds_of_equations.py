"""Equations beyond u_t = polynomial: each kind gives back a known law."""

import numpy as np
import pytest
from helpers import assert_law, field, oscillator, trajectory

import mfsindy

TIMES = np.linspace(0, 15, 300)


def test_second_order_from_positions_alone():
    assert_law(
        mfsindy.discover(oscillator(noise=0.01)[["t", "x"]], time_order=2), {"x_tt": {"x": -2, "x_t": -0.3}}
    )


def test_a_damped_wave():
    def wave(t, x):
        return sum(
            np.exp(-0.2 * t) * np.cos(np.sqrt(2 * k * k - 0.04) * t + k) * np.sin(k * x + 2 * k) / k
            for k in (1, 2, 3)
        )

    result = mfsindy.discover(field(wave, t=(0, 4, 41), x=(0, 5, 30)), time_order=2)
    assert_law(result, {"u_tt": {"u_xx": 2, "u_t": -0.4}})


@pytest.mark.parametrize(
    "force",
    [lambda t: np.sin(0.9 * t) + 0.5 * np.cos(2.3 * t), lambda t: np.floor(t / 2.52) % 3 - 0.7],
    ids=["smooth", "steps"],
)
def test_a_known_input(force):
    frame = trajectory(lambda t, s: [s[1], -2 * s[0] - 0.3 * s[1] + 1.5 * force(t)], {"x": 1, "v": 0}, TIMES)
    result = mfsindy.discover(frame.assign(F=force(TIMES)), inputs="F")
    assert_law(result, {"x_t": {"v": 1}, "v_t": {"x": -2, "v": -0.3, "F": 1.5}})


def test_a_known_field():
    def warming(t, x):
        return (
            (1 - np.exp(-0.3 * t)) * np.sin(x) / 0.3
            + (1 - np.exp(-2.7 * t)) * np.cos(3 * x) / 2.7
            + np.exp(-1.2 * t) * np.sin(2 * x)
        )

    t, x = np.linspace(0, 3, 25), np.linspace(0, 6, 50)
    u = field(warming, t=(0, 3, 25), x=(0, 6, 50)).u.to_numpy().reshape(25, 50)
    result = mfsindy.discover({"t": t, "x": x, "u": u, "q": np.sin(x) + np.cos(3 * x)}, inputs="q")
    assert_law(result, {"u_t": {"u_xx": 0.3, "q": 1}})


def test_explicit_time():
    runs = [
        trajectory(lambda t, s: -0.5 * t * s + 1, {"x": x}, np.linspace(0, 5, 80), seed=x) for x in (0, 4)
    ]
    assert_law(mfsindy.discover(runs, explicit="t"), {"x_t": {"t*x": -0.5, "1": 1}})


def test_explicit_space():
    data = field(
        lambda t, x: np.sin(2 * x * np.exp(-0.4 * t)) + np.exp(-((x * np.exp(-0.4 * t) - 1) ** 2)),
        t=(0, 2, 21),
        x=(-2, 3, 40),
    )
    assert_law(mfsindy.discover(data, explicit="x", derivatives=2), {"u_t": {"x*u_x": -0.4}})


def _plane_waves(diffusion, waves):
    def u(t, *space):
        return sum(
            np.exp(-np.dot(k, diffusion @ k) * t) * np.sin(sum(a * x for a, x in zip(k, space)) + i)
            for i, k in enumerate(waves)
        )

    return u


def test_a_mixed_derivative_in_two_dimensions():
    u = _plane_waves(
        np.array([[0.3, 0.1], [0.1, 0.2]]),
        np.array([[1, 0], [0, 1.5], [1, 1], [1.5, -1], [2, 0.5], [0.5, 2]]),
    )
    result = mfsindy.discover(
        field(u, t=(0, 1, 8), x=(0, 3, 14), y=(0, 3, 13), noise=0.005), degree=1, derivatives=2
    )
    assert_law(result, {"u_t": {"u_xx": 0.3, "u_xy": 0.2, "u_yy": 0.2}})


def test_a_mixed_derivative_in_three_dimensions():
    diffusion = np.array([[0.3, 0, 0.1], [0, 0.2, 0], [0.1, 0, 0.25]])
    u = _plane_waves(diffusion, np.random.default_rng(0).uniform(-1.5, 1.5, (20, 3)))
    data = field(u, t=(0, 0.6, 6), x=(0, 2, 9), y=(0, 2, 9), z=(0, 2, 9), noise=0.005)
    result = mfsindy.discover(data, degree=1, derivatives=2)
    assert_law(result, {"u_t": {"u_xx": 0.3, "u_yy": 0.2, "u_zz": 0.25, "u_xz": 0.2}}, rel=0.1)


def test_the_sine_of_a_pendulum():
    frame = trajectory(
        lambda t, s: [s[1], -4 * np.sin(s[0]) - 0.2 * s[1]], {"theta": 2.8, "w": 0}, TIMES, noise=0.01
    )
    law = {"theta_tt": {"sin(theta)": -4, "theta_t": -0.2}}
    assert_law(mfsindy.discover(frame, states="theta", time_order=2, terms="sin(theta)"), law)
    assert_law(mfsindy.discover(frame, states="theta", time_order=2, overrides="library=trigonometric"), law)


def test_dry_friction():
    frame = trajectory(
        lambda t, s: [s[1], -4 * s[0] - 0.3 * np.sign(s[1])], {"x": 2, "v": 0}, TIMES, noise=0.01
    )
    assert_law(mfsindy.discover(frame, terms="sign(v)"), {"x_t": {"v": 1}, "v_t": {"x": -4, "sign(v)": -0.3}})


def test_saturation():
    runs = [trajectory(lambda t, s: -0.8 * s / (1 + s), {"x": x}, TIMES, noise=0.01, seed=x) for x in (2, 7)]
    assert_law(mfsindy.discover(runs, terms="x/(1+x)"), {"x_t": {"x/(1+x)": -0.8}})


def test_a_tank_that_drains_until_noise_takes_it_below_zero():
    frame = trajectory(lambda t, s: -0.25 * np.sqrt(np.abs(s)), {"h": 3.6}, TIMES, noise=0.01)
    assert frame.h.min() < 0
    assert_law(mfsindy.discover(frame, terms="sqrt(h)"), {"h_t": {"sqrt(h)": -0.25}})


def test_a_forced_term_stays_in_with_an_interval_around_zero():
    terms = {t.term: t for t in mfsindy.discover(oscillator(), force="v_t: x**3").equations[1].terms}
    assert terms.keys() == {"x", "v", "x**3"}
    assert abs(terms["x**3"].coefficient) < 3 * terms["x**3"].std_error


def test_an_excluded_term_stays_out_and_is_missed():
    result = mfsindy.discover(oscillator(), degree=1, exclude="v_t: v")
    assert "v" not in [t.term for t in result.equations[1].terms]
    assert result.verdict == "poor_fit"


@pytest.mark.parametrize("method", ["joint", "paper"])
def test_a_fixed_coefficient_is_held(method):
    result = mfsindy.discover(oscillator(), fix=["x_t: v = 1", "v_t: x=-2"], method=method)
    assert_law(result, {"x_t": {"v": 1}, "v_t": {"x": -2, "v": -0.3}})
    assert [e.terms[0].coefficient for e in result.equations] == [1, -2]
    assert result.equations[0].terms[0].std_error == (0 if method == "joint" else None)
