"""Where a run starts, samples that are only bounds, and what the result says was left out."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_law, assert_parameters, oscillator, trajectory
from scipy.optimize import curve_fit, minimize
from scipy.stats import norm

import mfsindy

DECAY = {"equations": "c_t = -k*c", "params": "k"}


def decay(times, noise=0.05):
    times = np.asarray(times, float)
    return pd.DataFrame({"t": times, "c": np.random.default_rng(0).normal(10 * np.exp(-0.3 * times), noise)})


def late():
    return decay(np.r_[0, np.linspace(2, 12, 12)]).assign(c=lambda table: table.c.where(table.t > 0))


@pytest.mark.parametrize("form", ["table", "matrix"])
def test_a_known_start_holds_at_the_first_row_though_nothing_was_measured_there(form):
    data = late() if form == "table" else {"t": late().t.to_numpy(), "c": late()[["c"]].to_numpy()}
    mfsindy.discover(data, **DECAY, initial="c=10").save("out", report=False)
    result = mfsindy.load("out")
    assert_parameters(result, k=0.3)
    assert result.time_span() == (0, 12)
    assert result.simulate(draws=0).frame.iloc[0].tolist() == pytest.approx([0, 10], abs=1e-3)


def test_an_input_acts_before_the_first_sample():
    t = np.arange(0, 12, 0.25)
    dose = 4.0 * ((t >= 0.5) & (t < 1.5))
    c = 4 / 0.3 * (np.exp(-0.3 * (t - 1.5)) - np.exp(-0.3 * (t - 0.5)))
    table = pd.DataFrame({"t": t, "u": dose, "c": np.random.default_rng(0).normal(c, 0.02)})
    table.loc[t < 3, "c"] = np.nan
    result = mfsindy.discover(
        table, inputs="u", hold="u", equations="c_t = b*u - k*c", params="b,k", initial="c=0"
    )
    assert_parameters(result, b=1, k=0.3)


def test_the_start_of_an_unmeasured_state_is_that_at_the_first_row():
    data = trajectory(
        lambda t, s: [-s[0], s[0] - 0.2 * s[1]], {"a": 5, "b": 0}, np.arange(25) / 2, noise=0.01
    )
    data.loc[:1, "b"] = np.nan
    result = mfsindy.discover(
        data[["t", "b"]], equations=["a_t = -a", "b_t = a - k*b"], params="k", initial="b=0"
    )
    t, b = data.dropna()[["t", "b"]].to_numpy().T
    expected, _ = curve_fit(lambda t, k, a: a / (1 - k) * (np.exp(-k * t) - np.exp(-t)), t, b, [0.2, 5])
    assert [p["value"] for p in result.parameters] == pytest.approx(expected, rel=3e-3)


def test_without_a_known_start_the_run_begins_at_its_first_sample_and_says_so():
    result = mfsindy.discover(late(), **DECAY)
    assert_parameters(result, k=0.3)
    assert (result.time_span(), "begin at their first sample: run 0 at 2" in str(result)) == ((2, 12), True)


def test_all_that_is_left_out_is_named_in_the_result():
    whole = decay(np.r_[np.linspace(0, 6, 40), 400]).assign(run="whole")
    brief = [decay([0, 1]).assign(run=f"brief{i}") for i in range(10)]
    table = pd.concat([whole, *brief, whole[:5].assign(run="empty", c=np.nan)], ignore_index=True)
    table.loc[3, "t"] = np.nan
    result = mfsindy.discover(
        table.assign(pH=7.0), low=decay(np.arange(12)).assign(other=np.arange(12), run="whole"), degree=1
    )
    notes = " ".join(result.to_dict()["notes"])
    assert all(f"brief{i}" in notes for i in range(10))
    for words in ("empty (no sample of c)", "1 rows without a time", "pH is constant", "has no other"):
        assert words in notes
    assert "run whole at time 400" in notes


def test_bounds_give_the_estimate_of_a_censored_regression():
    """Taking the limit for the value, or leaving those samples out, misses it by several errors."""
    data = decay(np.linspace(0, 25, 150), noise=0.5)
    below = (data.c < 1).to_numpy()

    def deviance(values):
        k, start, noise = values
        mean = start * np.exp(-k * data.t)
        return -np.where(below, norm.logcdf(1, mean, noise), norm.logpdf(data.c, mean, noise)).sum()

    expected = minimize(deviance, [0.3, 10, 0.5], method="Nelder-Mead").x
    result = mfsindy.discover(data.assign(c=data.c.astype(object).mask(below, "<1")), **DECAY)
    result.save("out", report=False)
    (k,) = result.parameters
    assert abs(k["value"] - expected[0]) < 0.3 * k["std_error"]
    assert result.noise["c"] == pytest.approx(expected[2], rel=0.15)
    stored = mfsindy.load("out")._observations.runs[0].states["c"]
    assert stored.censored.tolist() == (-1 * below).tolist()


def test_the_flags_for_laboratory_tables_reach_the_reader(cli):
    table = oscillator().melt("t", var_name="what", value_name="y")
    table.loc[[3, 200], "y"] = -7
    table.to_csv("long.csv", index=False)
    quiet = ["--method=paper", "--set=logger=none", "--set=report=false"]
    printed = cli("discover", "long.csv", "--long", "what=y", "--missing=-7,lost", *quiet)[1]
    result = mfsindy.discover("long.csv", long={"what": "y"}, missing=-7, method="paper")
    assert_law(result, {"x_t": {"v": 1}, "v_t": {"x": -2, "v": -0.3}})
    assert printed.startswith("\n".join(map(str, result.equations)))
    errors = cli("discover", "long.csv", "--positions", "y=1,y=2")[2]
    assert "--positions names a column twice" in errors


@pytest.mark.parametrize("name", ["glc__D", "glc_D"], ids=["as written", "as release 0.1 read it"])
def test_a_law_may_use_a_name_with_a_double_underscore(name):
    data = decay(np.arange(12)).rename(columns={"c": "glc__D"})
    result = mfsindy.discover(data, equations=f"{name}_t = -k*{name}", params="k")
    assert_law(result, {f"{name}_t": {name: -0.3}})


def test_round_off_does_not_hide_that_readings_are_rounded():
    data = decay(np.linspace(0, 12, 200)).assign(c=lambda table: (2 * table.c + 1).round() / 2)
    disturbed = data.assign(c=data.c * np.random.default_rng(0).normal(1, 1e-12, 200))
    plain, other = (mfsindy.discover(table, degree=1) for table in (data, disturbed))
    assert "rounded" in other.noise_model["kinds"]
    assert other.to_frame().coefficient.tolist() == pytest.approx(plain.to_frame().coefficient, rel=1e-5)
