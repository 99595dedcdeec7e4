"""Data whose law is not among the candidates, or is one that a polynomial can imitate."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_parameters, field, noisy, trajectory
from scipy.signal import lfilter

import mfsindy


def misfits(result):
    return [finding["code"] for finding in result.findings if finding["severity"] == "misfit"]


def test_a_second_compartment_is_named_and_not_left_to_the_noise():
    t = np.linspace(0, 12, 60)
    c = 0.8 * np.exp(-1.8 * t) + 0.2 * np.exp(-0.12 * t)
    runs = [noisy(pd.DataFrame({"t": t, "c": dose * c}), "c", 0.01, seed=dose) for dose in (5, 10, 20)]
    result = mfsindy.discover(runs)
    assert (result.verdict, misfits(result), result.probability < 0.01) == (
        "poor_fit",
        ["hidden_state"],
        True,
    )


def test_a_dead_time_is_named_with_its_length():
    u, kept = np.random.default_rng(0).uniform(0, 2, 10).repeat(30), np.exp(-0.1)
    x = lfilter([*np.zeros(11), 1 - kept], [1, -kept], u)  # ten steps of 0.2 late
    data = noisy(pd.DataFrame({"t": 0.2 * np.arange(300), "x": x, "u": u}), "x", 0.02)
    result = mfsindy.discover(data, inputs="u", degree=1)
    assert (result.verdict, misfits(result)[0]) == ("poor_fit", "delay")
    assert float(result.reason.split("u with a delay of about ")[1].split()[0]) == pytest.approx(2, rel=0.2)


def test_a_spring_that_weakens_is_a_drift():
    def rates(t, s):
        return [s[1], -(2 - t / 20) * s[0] - 0.1 * s[1]]

    result = mfsindy.discover(
        trajectory(rates, {"x": 2, "v": 0}, np.linspace(0, 20, 200), noise=0.02), degree=1
    )
    assert misfits(result)[0] == "drift" and "coefficient of x in v_t" in result.reason


def test_a_bump_is_another_function_of_its_variable():
    def rates(t, s):
        return [s[1], -s[0] - 0.1 * s[1] + np.exp(-4 * (s[0] - 0.5) ** 2)]

    result = mfsindy.discover(
        trajectory(rates, {"x": 2, "v": 0}, np.linspace(0, 25, 250), noise=0.01), degree=3
    )
    assert misfits(result)[0] == "function" and "another function of x in v_t" in result.reason


def test_a_small_discrepancy_leaves_the_law_supported_and_its_error_bars_cover():
    def rates(t, s):
        return [s[1], -s[0] - 0.1 * s[1] + 0.02 * np.sin(4 * s[0])]

    data = trajectory(rates, {"x": 2, "v": 0}, np.linspace(0, 25, 250), noise=0.002)
    result = mfsindy.discover(data, equations=["x_t = v", "v_t = -k*x - c*v"], params=["k", "c"])
    assert (result.verdict, "hints at another function of x" in result.reason) == ("supported", True)
    assert all(abs(p["value"] - true) < 3 * p["std_error"] for p, true in zip(result.parameters, (1, 0.1)))


def test_process_noise_is_not_taken_for_memory():
    """On the smoothed path, x(t) - x(t - τ) would predict each kick."""
    rng = np.random.default_rng(0)
    x = lfilter([1], [1, -0.9], 0.1 * rng.normal(size=600) + 0.1 * (u := rng.normal(size=30).repeat(20)))
    data = noisy(pd.DataFrame({"t": 0.1 * np.arange(599), "x": x[:-1], "u": u[1:]}), "x", 0.1)
    result = mfsindy.discover(data, inputs="u", degree=1)
    assert ("process" in result.noise_model["kinds"], misfits(result)) == (True, [])


def test_feedback_leaves_only_the_sum_of_two_effects_determined():
    x = lfilter([1], [1, -0.8], np.r_[1, np.random.default_rng(0).normal(0, 0.05, 299)])
    result = mfsindy.discover(
        pd.DataFrame({"t": np.arange(300) / 10, "x": x, "u": -2 * x}), inputs="u", degree=1
    )
    assert (result.verdict, result.findings[0]["code"]) == ("ambiguous", "undetermined")
    assert "u is -2 x" in result.reason
    assert [term.term for term in result.equations[0].terms] == ["x"]
    assert result.rhs({"u": -2.0})(0, [1.0])[0] == pytest.approx(-2.1, abs=0.7)


def test_arrhenius_law_is_found_from_five_temperatures():
    t, rng = np.linspace(0, 10, 20), np.random.default_rng(0)
    runs = [
        pd.DataFrame({"t": t, "c": rng.normal(np.exp(-1e6 * np.exp(-5000 / T) * t), 0.002), "T": T})
        for T in (290.0, 305.0, 320.0, 335.0, 350.0)
    ]
    result = mfsindy.discover(runs, inputs="T")
    assert_parameters(result, K=5000)
    assert [term.term.split("(")[0] for term in result.equations[0].terms] == ["c*exp"]


def test_a_hill_exponent_is_as_high_as_the_data_asks():
    def rates(t, s):
        return [2 / (1 + s[0] ** -14) - s[0]]

    times = np.linspace(0, 6, 40)
    runs = [trajectory(rates, {"x": x}, times, noise=0.005, seed=i) for i, x in enumerate((0.97, 1.02, 3))]
    assert_parameters(mfsindy.discover(runs), K=1, n=14)


def test_backward_diffusion_is_never_the_answer_unless_it_is_written():
    data = field(
        lambda t, x: sum(np.exp(0.1 * k * k * (t - 1)) * np.sin(k * x + k) for k in (1, 2, 3)),
        t=(0, 1, 15),
        x=(0, 6, 25),
    )
    found = mfsindy.discover(data, degree=1, derivatives=2)
    assert found.verdict != "supported"
    assert all(term.coefficient > 0 for term in found.equations[0].terms if term.term == "u_xx")
    (forced,) = mfsindy.discover(data, degree=1, derivatives=2, force=["u_xx"]).equations[0].terms
    assert forced.coefficient == pytest.approx(-0.1, rel=0.05)


def test_a_map_of_second_order_asks_for_a_delay():
    x = [0.1, 0.1]
    for _ in range(200):  # Hénon's
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    data = noisy(pd.DataFrame({"t": np.arange(202.0), "x": x}), "x", 0.003)
    assert "delay" in misfits(mfsindy.discover(data, discrete=True, degree=2))


def test_prey_without_its_predator_asks_for_an_unmeasured_state():
    def rates(t, s):
        return [s[0] * (1 - 0.5 * s[1]), s[1] * (0.2 * s[0] - 0.6)]

    data = trajectory(rates, {"x": 8, "y": 2}, np.linspace(0, 25, 250), noise=0.02)
    assert misfits(mfsindy.discover(data[["t", "x"]]))[0] == "hidden_state"
