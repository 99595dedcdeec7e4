"""Simulations of a result's law, against exact solutions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import field, heat_modes, oscillator, trajectory, with_law
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import mfsindy
from mfsindy.data.observations import Samples


def matrix(coefficients):
    return np.array([[0, coefficients[0]], coefficients[1:]])


def test_an_ode_follows_its_matrix_exponential_here_and_in_solve_ivp(ode_result):
    exact = expm(5 * matrix(ode_result.to_frame().coefficient.to_numpy())) @ [1, -1]
    assert ode_result.simulate({"x": 1, "v": -1}, until=5).frame.iloc[-1].tolist() == pytest.approx(
        [5, *exact], rel=1e-6
    )
    for options in ({}, {"method": "Radau", "vectorized": True}):
        assert solve_ivp(ode_result.rhs(), (0, 5), [1, -1], rtol=1e-8, atol=1e-10, **options).y[
            :, -1
        ] == pytest.approx(exact, rel=1e-5)


def test_bands_are_the_spread_that_the_covariance_implies(ode_result):
    draws = np.random.default_rng(1).multivariate_normal(
        ode_result.to_frame().coefficient, ode_result.covariance, 4000
    )
    expected = np.quantile((expm(10 * np.array([matrix(c) for c in draws])) @ [1, 0])[:, 0], [0.025, 0.975])
    simulation = ode_result.simulate([1, 0], until=10, draws=1000)
    assert [simulation.lower.x.iloc[-1], simulation.upper.x.iloc[-1]] == pytest.approx(
        expected, abs=0.08 * np.ptp(expected)
    )


def test_second_order_with_an_input():
    t = np.linspace(0, 15, 300)
    frame = trajectory(
        lambda t, s: [s[1], -2 * s[0] - 0.3 * s[1] + np.sin(0.7 * t)], {"x": 1, "v": 0}, t, noise=0.005
    )
    result = mfsindy.discover(frame.assign(F=np.sin(0.7 * t)), states="x", inputs="F", time_order=2)
    assert result.simulate(times=t).frame.x.to_numpy() == pytest.approx(frame.x, abs=0.02)
    assert result.simulate({"x": 0, "x_t": 0}, until=80, inputs={"F": 3}).frame.x.iloc[-1] == pytest.approx(
        1.5, rel=0.01
    )
    with pytest.raises(mfsindy.InputError, match="F is known from 0 to 15"):
        result.simulate(until=80)


def test_a_blow_up_returns_what_came_before_and_its_time(ode_result):
    simulation = with_law(ode_result, x_t={"x**2": 1.0}, v_t={}).simulate([0.5, 0], until=5)
    assert simulation.blow_up == pytest.approx(2, abs=1e-4)
    early = simulation.frame[:-2]
    assert early.x.to_numpy() == pytest.approx(1 / (2 - early.t), rel=1e-4)


def test_a_periodic_pde_is_noticed_and_runs_beyond_the_data(pde_result):
    simulation = with_law(pde_result, u_t={"u_xx": 0.1}).simulate({"u": "sin(2*x)"}, until=8)
    frame = simulation.frame
    assert simulation.boundary == "periodic"
    assert frame.u.to_numpy() == pytest.approx(np.exp(-0.4 * frame.t) * np.sin(2 * frame.x), abs=1e-4)


def test_a_soliton_keeps_its_shape(pde_result):
    law = with_law(pde_result, u_t={"u*u_x": -1.0, "u_xxx": -1 / 64})
    frame = law.simulate({"u": "3/cosh(4*(x-2.5))**2"}, until=1).frame
    assert frame.u.to_numpy() == pytest.approx(3 / np.cosh(4 * (frame.x - 2.5 - frame.t)) ** 2, abs=0.01)


def test_a_pde_takes_its_boundary_values_from_the_data():
    result = mfsindy.discover(field(heat_modes, t=(0, 4, 21), x=(0, 4, 40), noise=0.005))
    simulation = result.simulate()
    assert simulation.boundary == "data"
    assert simulation.frame.u.to_numpy() == pytest.approx(
        heat_modes(simulation.frame.t, simulation.frame.x), abs=0.02
    )
    with pytest.raises(mfsindy.InputError, match="Boundary values are known"):
        result.simulate(until=9)


def test_the_command_writes_a_csv_and_does_not_overwrite_it(cli, ode_result):
    ode_result.save("out", report=False)
    words = ["simulate", "out", "--initial", "x=2,v=0", "--until", 12, "--out", "path.csv"]
    assert cli(*words)[0] == 0
    path = pd.read_csv("path.csv")
    assert list(path) == ["t", "x", "v"]
    assert path.x.to_numpy() == pytest.approx(oscillator(path.t, noise=0).x, abs=0.02)
    assert cli(*words)[0] == 2
    assert (
        cli("simulate", "out", "--bands", "--points", 3)[1].splitlines()[0]
        == "t,x,v,x_lower,v_lower,x_upper,v_upper"
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--initial", "x=1"], "lacks v"),
        (["--initial", "x=1,w=0"], "no state 'w'"),
        (["--initial", "1,0"], "NAME=VALUE"),
        (["--until=-3"], "must rise"),
    ],
)
def test_a_bad_request_exits_with_2(cli, ode_result, words, message):
    ode_result.save("out", report=False)
    code, _, errors = cli("simulate", "out", *words)
    assert (code, message in errors) == (2, True)


def with_input(result, times, values, hold):
    """The oscillator's result as x_t = u - 0.1·x, with a record of u."""
    runs = ((replace(result._observations.runs[0], inputs={"u": Samples.of(times, values)}),),)
    observations = replace(result._observations, levels=runs, inputs=("u",))
    law = with_law(result, x_t={"u": 1.0, "x": -0.1}, v_t={})
    field = replace(result._field, observations=observations, holds={"u": hold})
    variables = replace(result._variables, inputs=("u",))
    return replace(law, _field=field, _variables=variables, covariance=1e-10 * np.eye(2))


@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.integers(100, 11_000), st.sampled_from(["held", "linear"]), st.booleans(), st.sampled_from([0, 0.2])
)
def test_no_pulse_of_a_recorded_input_is_stepped_over(ode_result, index, hold, sparse, slope):
    """It lasts one sample of 12,000 and has an area of one. A sparse record only has rows around it."""
    t = np.linspace(0, 12, 12_001)
    kept = [0, index - 1, index, index + 1, -1] if sparse else slice(None)
    ramp = slope * t if hold == "linear" else np.zeros_like(t)
    result = with_input(ode_result, t[kept], (ramp + 1000 * (t == t[index]))[kept], hold)
    expected = np.exp(-0.1 * (12 - t[index])) + ramp[-1] / 12 * (20 + 100 * np.exp(-1.2))
    simulation = result.simulate([0, 0], times=[0, 12], draws=3)
    assert [x.x.iloc[-1] for x in (simulation.frame, simulation.upper)] == pytest.approx(
        [expected] * 2, rel=2e-3
    )


@pytest.mark.parametrize("given_as", ["text", "function", "term"])
def test_no_pulse_in_a_function_of_time_is_stepped_over(ode_result, given_as):
    pulse, result = "exp(-((t - 7.03)/0.002)**2)", with_input(ode_result, [0, 12], [0, 0], "held")
    inputs = {"u": pulse if given_as == "text" else lambda t: np.exp(-(((t - 7.03) / 0.002) ** 2))}
    if given_as == "term":
        result, inputs = with_law(result, x_t={pulse: 1.0, "x": -0.1}, v_t={}), {}
    end = result.simulate([0, 0], times=[0, 12], inputs=inputs, draws=0).frame.x.iloc[-1]
    assert end == pytest.approx(0.002 * np.sqrt(np.pi) * np.exp(-0.497), rel=1e-3)


def test_an_error_in_an_input_is_no_blow_up(ode_result):
    def broken(t):
        if 5.0001 < t < 12:
            raise ValueError("out of range")
        return 0.0

    result = with_input(ode_result, [0, 12], [0, 0], "held")
    with pytest.raises(ValueError, match="out of range"):
        result.simulate(inputs={"u": broken})


def test_a_steep_fitted_exponent_is_simulated_and_exported(ode_result):
    result = with_law(ode_result, x_t={"x**30.02/(x**30.02 + 1.0e120)": 2.0, "x": -1.0}, v_t={})
    simulation = result.simulate([3e4, 0], until=20)
    assert (simulation.blow_up, "x^{30.02}" in result.latex()) == (None, True)
    assert simulation.frame.x.iloc[-1] == pytest.approx(0, abs=1e-3)
