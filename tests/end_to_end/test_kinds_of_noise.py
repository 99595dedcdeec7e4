"""Noise and inputs as instruments have them: each kind is recognised, and gives back a known law."""

import numpy as np
import pandas as pd
import pytest
from helpers import HEAT, OSCILLATOR, assert_law, heat, oscillator, trajectory
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import curve_fit
from scipy.signal import lfilter

import mfsindy
from mfsindy.model.measurement import sensors

T = np.linspace(0, 12, 300)
CLEAN = oscillator(T, noise=0)
WHITE = np.random.default_rng(0).standard_normal((300, 2))
LINEAR = {"degree": 1}


def measured(change):
    return CLEAN.assign(**dict(zip("xv", change(CLEAN[["x", "v"]].to_numpy()).T)))


def kicked(size, n=300):
    rng, path, h = np.random.default_rng(1), [np.array([2.0, 0])], 0.004
    for kick in size * np.sqrt(h) * rng.standard_normal(10 * n - 10):
        x, v = path[-1] + h / 2 * np.array([[0, 1], [-2, -0.3]]) @ path[-1]
        path.append(path[-1] + [h * v, h * (-2 * x - 0.3 * v) + kick])
    x, v = (np.array(path)[::10] + 0.01 * WHITE[:n]).T
    return pd.DataFrame({"t": 0.04 * np.arange(n), "x": x, "v": v})


def assert_within_errors(result, law=OSCILLATOR):
    assert_law(result, law, rel=0.3)
    for equation in result.equations:
        for term in equation.terms:
            assert abs(term.coefficient - law[equation.lhs][term.term]) < 3.5 * term.std_error, str(result)


@pytest.mark.parametrize(
    ("kind", "change", "key", "size"),
    [
        ("white", lambda y: y + 0.03 * WHITE, "white", 0.03),
        ("slow", lambda y: y + 0.02 * lfilter([0.6], [1, -0.8], WHITE, axis=0), "slow", 0.02),
        ("relative", lambda y: y * (1 + 0.08 * WHITE), "relative", 0.08),
        ("heavy", lambda y: y + 0.02 * np.random.default_rng(0).standard_t(2.5, y.shape), "white", 0.02),
        ("rounded", lambda y: np.round(y / 0.125) * 0.125, "rounding", 0.125),
    ],
)
def test_the_noise_is_recognised_and_sized(kind, change, key, size):
    result = mfsindy.discover(measured(change))
    assert_within_errors(result)
    assert (result.verdict, set(result.noise_model["kinds"])) == ("supported", {"white", kind})
    assert result.noise_model["states"]["v"][key] == pytest.approx(size, rel=0.25)
    assert result.noise_model["text"] in str(result)
    slow_kernels = ["slow_time" in s["hyperparameters"] for s in result.to_dict()["surrogates"]]
    assert kind == "rounded" or slow_kernels == [kind == "slow"] * 2


def test_process_noise_is_recognised_and_widens_the_bands():
    result = mfsindy.discover(kicked(0.05), **LINEAR)
    assert_within_errors(result)
    assert result.noise_model["states"]["v"]["process"] == pytest.approx(0.05, rel=0.3)
    # From rest the coefficients do nothing, and v spreads to size/√(2·damping).
    late = result.simulate([0, 0], times=np.linspace(0, 30, 31), draws=400)
    expected = result.noise_model["states"]["v"]["process"] / np.sqrt(2 * 0.3)
    assert (late.upper.v - late.lower.v)[15:].mean() == pytest.approx(2 * 1.96 * expected, rel=0.2)


@pytest.mark.parametrize("stated", ["white", "white,slow"])
def test_stated_noise_is_used_whatever_the_data_shows(stated):
    result = mfsindy.discover(kicked(0.05, 150), noise=stated, **LINEAR)
    assert result.noise_model["kinds"] == stated.split(",")


def test_stated_deviations_weigh_the_samples_even_at_repeated_times(cli):
    sigma = 10 ** np.random.default_rng(2).uniform(-2.5, -0.5, 120)
    t = np.linspace(0, 5, 60).repeat(2)
    y = 3 * np.exp(-0.7 * t) + sigma * WHITE[:120, 0]
    pd.DataFrame({"t": t, "c": y, "sd": sigma}).to_csv("c.csv", index=False)
    assert cli("discover", "c.csv", "--sigma", "c=sd", "--out", "out", "--set", "logger=none")[0] == 0
    result = mfsindy.load("out")
    slopes = np.c_[np.ones(120), -3 * t] * (np.exp(-0.7 * t) / sigma)[:, None]
    assert_within_errors(result, {"c_t": {"c": -0.7}})
    assert result.equations[0].terms[0].std_error == pytest.approx(
        np.linalg.inv(slopes.T @ slopes)[1, 1] ** 0.5, rel=0.15
    )


def test_stated_deviations_weigh_a_field():
    frame = heat(noise=0)
    sigma = np.where(np.random.default_rng(0).random(len(frame)) < 0.5, 0.01, 0.2)
    frame = frame.assign(u=np.random.default_rng(1).normal(frame.u, sigma))
    arrays = {"t": frame.t.unique(), "x": frame.x.unique(), "u": frame.u.to_numpy().reshape(21, 40)}
    plain = mfsindy.discover(arrays, **LINEAR)
    weighted = mfsindy.discover(arrays | {"sd": sigma.reshape(21, 40)}, sigma={"u": "sd"}, **LINEAR)
    assert_within_errors(weighted, HEAT)
    assert weighted.equations[0].terms[0].std_error < 0.3 * plain.equations[0].terms[0].std_error


def test_samples_at_a_sensors_limit_are_bounds():
    result = mfsindy.discover(measured(lambda y: (y + 0.03 * WHITE).clip(-0.8, None)), **LINEAR)
    assert_within_errors(result)
    assert result.noise_model["states"]["v"]["limits"] == pytest.approx([-0.8], rel=1e-11)
    assert result.field(T).v.min() == pytest.approx(CLEAN.v.min(), rel=0.02)


@given(st.floats(1e-3, 1e3), st.floats(-300, 300), st.integers(0, 99))
def test_rounding_is_found_at_any_step_and_offset_and_only_where_it_is(step, offset, seed):
    exact = 8 * np.sin(T) + 0.3 * np.random.default_rng(seed).standard_normal(300)
    assert sensors.resolution([step * (offset + np.round(exact))]) == pytest.approx(step, rel=1e-6)
    assert sensors.resolution([step * (offset + exact)]) == 0
    assert sensors.limits([step * (offset + np.round(8 * np.exp(-T)))]) == []


@pytest.mark.parametrize("hold", ["held", "linear", "band-limited"])
def test_what_an_input_does_between_its_samples_is_recognised(hold):
    t = 0.25 * np.arange(120)

    def waves(t):
        return np.sin(1.1 * t) + np.sin(3.7 * t + 1) + np.sin(5.9 * t + 2)

    force = {"held": lambda s: waves(s // 0.25 * 0.25), "linear": lambda s: np.interp(s, t, waves(t))}.get(
        hold, waves
    )
    data = trajectory(lambda s, x: 2 * force(s) - x, {"x": 0.0}, t, noise=0.005)
    result = mfsindy.discover(data.assign(u=waves(t)), inputs="u", **LINEAR)
    assert_within_errors(result, {"x_t": {"x": -1, "u": 2}})
    assert result.noise_model["holds"] == {"u": hold}
    result.save("out", report=False)
    assert mfsindy.load("out").simulate(times=t[:40], draws=0).frame.x.to_numpy() == pytest.approx(
        data.x[:40], abs=0.03
    )


@pytest.mark.parametrize("turn", [2 * np.pi, 360])
def test_a_wrapped_angle_is_unwrapped(turn):
    data = trajectory(lambda t, s: [s[1], -0.2 * s[1]], {"a": 0, "w": turn}, T[::2], noise=0.002)
    wrapped = data.assign(a=data.a % turn)
    result = mfsindy.discover(wrapped, exclude="a", **LINEAR)
    assert_within_errors(result, {"a_t": {"w": 1}, "w_t": {"w": -0.2}})
    assert ("a is an angle" in result.notes[0], result.score(wrapped) > 0.99) == (True, True)


def test_stiff_kinetics_over_seven_decades_of_time():
    t, fast, slow = np.logspace(-5, 2, 120), 2e3, 0.05
    a, b = np.exp(-fast * t), fast / (fast - slow) * (np.exp(-slow * t) - np.exp(-fast * t))
    result = mfsindy.discover(
        {"t": t, "a": a + 0.002 * WHITE[:120, 0], "b": b + 0.002 * WHITE[:120, 1]}, **LINEAR
    )
    assert_within_errors(result, {"a_t": {"a": -fast}, "b_t": {"a": fast, "b": -slow}})
    assert result.field([1e-3], "a_t").a_t[0] == pytest.approx(-fast * np.exp(-2), rel=0.02)


def test_kelvin_and_unix_time_change_the_law_only_by_algebra():
    celsius = trajectory(lambda t, s: -0.4 * (s - 22), {"T": 80}, T)
    before, after = (mfsindy.discover(frame) for frame in (celsius, celsius + [1.7e9, 273.15]))
    (one, rate), moved = (result.equations[0].terms for result in (before, after))
    assert (before.verdict, after.verdict) == ("supported", "supported")
    expected = [one.coefficient - 273.15 * rate.coefficient, rate.coefficient, rate.std_error]
    assert [moved[0].coefficient, moved[1].coefficient, moved[1].std_error] == pytest.approx(
        expected, rel=1e-3
    )


def test_a_field_in_kelvin(pde_result):
    result = mfsindy.discover(heat() + [0, 0, 300])
    assert_law(result, {"u_t": {"u_xx": pde_result.equations[0].terms[0].coefficient}}, rel=1e-3)
    assert result.verdict == pde_result.verdict


def test_each_term_has_its_relative_size(ode_result):
    clean = oscillator(noise=0)
    sizes = np.array([2 * np.linalg.norm(clean.x), 0.3 * np.linalg.norm(clean.v)])
    assert [t["share"] for t in ode_result.to_dict()["equations"][1]["terms"]] == pytest.approx(
        sizes / sizes.sum(), rel=0.02
    )


def test_a_run_with_another_law_is_named():
    runs = [
        oscillator(start=start, seed=i).assign(run=f"cold{i}")
        for i, start in enumerate([(2, 0), (0, 2), (-1, 1)])
    ]
    hot = trajectory(lambda t, s: [s[1], -2.4 * s[0] - 0.3 * s[1]], {"x": 1, "v": 1}, T[::2]).assign(
        run="hot"
    )
    result = mfsindy.discover(pd.concat([*runs, hot]), **LINEAR)
    assert (result.verdict, "The rates in run hot (" in result.reason) == ("poor_fit", True)


@pytest.mark.parametrize(("damping", "shared"), [(0.3, "field"), (0.15, "set-up")])
def test_a_lower_level_is_one_more_sensor_only_if_it_agrees(damping, shared):
    low = trajectory(lambda t, s: [s[1], -2 * s[0] - damping * s[1]], {"x": 2, "v": 0}, T, seed=3)
    result = mfsindy.discover(oscillator(np.linspace(0, 12, 16), noise=0.05), low=low, **LINEAR)
    assert_within_errors(result)
    assert (result.fidelity[0]["shares"], result.fidelity[0]["share"] > 0.8) == (shared, shared == "field")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "pink"}, "no noise 'pink'"),
        ({"hold": "x"}, "--hold takes inputs"),
        ({"angles": "phi"}, "--angles takes states or inputs, not 'phi'"),
        ({"sigma": "y=0.1"}, "--sigma names no state"),
        ({"sigma": "x=sd"}, "'sd'"),
        ({"sigma": "x=v", "states": "x"}, "must be a positive number"),
        ({"sigma": 0}, "must be a positive number"),
    ],
)
def test_bad_statements_are_refused(options, message):
    with pytest.raises(mfsindy.InputError, match=message) as error:
        mfsindy.discover(CLEAN, **options)
    assert "sigma" not in options or "--inputs" not in str(error.value)


def test_the_noise_of_a_short_series_allows_for_what_the_law_uses_up():
    data = trajectory(lambda t, s: -s, {"x": 1.0}, np.linspace(0, 4, 9), noise=0.08)
    (start, rate), covariance = curve_fit(lambda t, a, b: a * np.exp(b * t), data.t, data.x, (1, -1))
    squares = np.sum((data.x - start * np.exp(rate * data.t)) ** 2)
    result = mfsindy.discover(data, degree=1, noise="white")
    (term,), white = result.equations[0].terms, result.noise_model["states"]["x"]["white"]
    # Of nine samples, the start and the rate use up two, and the prior one.
    assert (term.coefficient, white) == pytest.approx((rate, np.sqrt(squares / 6)), rel=0.05)
    assert term.std_error == pytest.approx(np.sqrt(covariance[1, 1] * 7 / 6 * 7 / 5), rel=0.05)
