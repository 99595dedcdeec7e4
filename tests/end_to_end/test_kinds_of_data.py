"""Data as laboratories have it: each kind gives back a known law."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    HEAT,
    OSCILLATOR,
    assert_law,
    field,
    heat,
    heat_modes,
    law_of,
    noisy,
    oscillator,
    trajectory,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import mfsindy


def test_states_measured_at_different_times():
    frame = oscillator(np.linspace(0, 12, 240))
    frame.loc[::2, "x"] = frame.loc[1::2, "v"] = np.nan
    assert_law(mfsindy.discover(frame), OSCILLATOR)


def test_uneven_unsorted_and_repeated_times():
    times = np.random.default_rng(0).uniform(0, 12, 100)
    assert_law(mfsindy.discover(oscillator(np.r_[times, times[:60]])), OSCILLATOR)


def test_a_gap_of_several_periods():
    assert_law(
        mfsindy.discover(oscillator(np.r_[np.linspace(0, 6, 100), np.linspace(16, 22, 100)], noise=0.005)),
        OSCILLATOR,
    )


def test_a_domain_with_a_hole():
    frame = heat()
    assert_law(mfsindy.discover(frame[np.hypot(frame.t - 2, frame.x - 3) > 1]), HEAT)


def test_points_that_move_between_time_steps():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.repeat(np.linspace(0, 4, 21), 30), "x": rng.uniform(0, 6, 630)})
    assert_law(mfsindy.discover(noisy(frame.assign(u=heat_modes(frame.t, frame.x)), ["u"], 0.02)), HEAT)


def test_runs_of_a_pde_each_with_its_own_grid():
    other = field(lambda t, x: np.exp(-0.4 * t) * np.cos(2 * x), t=(1, 3, 15), x=(-2, 1, 25))
    assert_law(mfsindy.discover([heat(), other]), HEAT)


def test_hundreds_of_short_runs_share_hyperparameters():
    rng = np.random.default_rng(0)
    runs = [
        oscillator(0.1 * np.arange(rng.integers(5, 11)), start=rng.uniform(-2, 2, 2), noise=0).assign(shot=i)
        for i in range(200)
    ]
    result = mfsindy.discover(noisy(pd.concat(runs), ["x", "v"], 0.02), run="shot")
    assert_law(result, OSCILLATOR)
    assert len(result.to_dict()["surrogates"]) == 2


@pytest.mark.parametrize("size", [0.02, 1.0], ids=["of the noise", "of the signal"])
@pytest.mark.parametrize(
    ("make", "state", "law"),
    [(lambda: oscillator(np.linspace(0, 12, 600)), "x", OSCILLATOR), (heat, "u", HEAT)],
    ids=["ode", "pde"],
)
def test_outliers_of_ten_deviations_change_nothing_and_are_reported(make, state, law, size):
    frame, rng = make(), np.random.default_rng(1)
    rows = rng.choice(len(frame), len(frame) // 100, replace=False)
    frame.loc[rows, state] += 10 * size * frame[state].std() * rng.choice([-1, 1], len(rows))
    result = mfsindy.discover(frame)
    assert_law(result, law)
    assert sorted(o["value"] for o in result.outliers) == pytest.approx(
        sorted(frame.loc[rows, state]), rel=1e-11
    )
    assert f"Outliers left out: {len(rows)}" in str(result)


def test_a_complex_field_becomes_two_real_states():
    t, x = np.linspace(0, 2, 31), np.linspace(0, 2 * np.pi, 36)
    psi = sum(a * np.exp(1j * (k * x - 0.5 * k * k * t[:, None])) for k, a in ((1, 1.0), (-2, 0.6), (3, 0.3)))
    result = mfsindy.discover({"t": t, "x": x, "psi": psi}, degree=1, derivatives=2)
    assert_law(result, {"psi_re_t": {"psi_im_xx": -0.5}, "psi_im_t": {"psi_re_xx": 0.5}}, rel=0.01)


def test_names_that_sympy_or_python_reserve_are_ordinary():
    def rates(t, s):
        return [-1.5 * s[0] * s[1], 1.5 * s[0] * s[1] - 0.4 * s[1]]

    runs = [
        trajectory(rates, {"S": s, "I": i}, np.linspace(0, 15, 100), seed=int(10 * s))
        for s, i in ((0.95, 0.02), (0.5, 0.4))
    ]
    assert_law(mfsindy.discover(runs), {"S_t": {"S*I": -1.5}, "I_t": {"S*I": 1.5, "I": -0.4}})
    result = mfsindy.discover(oscillator().rename(columns={"x": "lambda", "v": "E"}), terms=["sin(lambda)*E"])
    assert_law(result, {"lambda_t": {"E": 1}, "E_t": {"lambda": -2, "E": -0.3}})


def test_dates_give_rates_in_a_stated_unit(cli, tmp_path):
    frame = oscillator(np.arange(0, 12, 0.1))
    frame["t"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.arange(len(frame)), "h")
    frame.to_csv("log.csv", index=False)
    code, _, errors = cli(
        "discover", "log.csv", "--out", "out", "--set", "logger=none", "--set", "report=false"
    )
    assert (code, "rates are per h" in errors) == (0, True)
    assert_law(
        mfsindy.load("out"), {lhs: {t: c / 10 for t, c in terms.items()} for lhs, terms in OSCILLATOR.items()}
    )


@settings(max_examples=4)
@given(st.randoms(), st.lists(st.integers(-9, 9), min_size=3, max_size=3))
def test_row_order_column_order_and_units_change_only_the_units(ode_result, random, powers):
    frame, (t, x, v) = oscillator(), 3.7 ** np.array(powers, float)
    frame = (frame * [t, x, v]).iloc[random.sample(range(len(frame)), len(frame)), random.sample(range(3), 3)]
    result, before = (
        mfsindy.discover(frame),
        {(lhs, str(term)): c for (lhs, term), c in law_of(ode_result).items()},
    )
    scaled = {
        "x_t": {"v": before["x_t", "v"] * x / t / v},
        "v_t": {"x": before["v_t", "x"] * v / t / x, "v": before["v_t", "v"] / t},
    }
    assert_law(result, scaled, rel=1e-5)
    assert result.verdict == ode_result.verdict


def test_units_of_space_change_only_the_units(pde_result):
    result = mfsindy.discover(heat() * [1e3, 1e-6, 1e5])
    before, after = (r.equations[0].terms[0] for r in (pde_result, result))
    assert (after.coefficient, after.std_error) == pytest.approx(
        (1e-15 * before.coefficient, 1e-15 * before.std_error), rel=1e-3, abs=0
    )
