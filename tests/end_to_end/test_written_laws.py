"""Laws as scientists write them, from the data to the result. No test gives a starting value."""

import json
import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import assert_law, assert_parameters, enzyme, epidemic, field, heat_modes, noisy, trajectory
from scipy.integrate import solve_ivp
from scipy.special import exprel

import mfsindy

SIR = {"S_t": {"S*I": -5e-4}, "I_t": {"S*I": 5e-4, "I": -0.1}, "R_t": {"I": 0.1}}


def test_parameters_inside_terms_are_fitted_and_shared_between_equations(enzyme_result):
    assert_parameters(enzyme_result, V=2, K=3)
    V, K = (p["value"] for p in enzyme_result.parameters)
    (lost,), (gained,) = (equation.terms for equation in enzyme_result.equations)
    assert (lost.coefficient, gained.coefficient) == (-V, V)
    assert float(enzyme_result.sympy()[1].rhs.subs("S", 4)) == pytest.approx(4 * V / (K + 4), rel=1e-3)
    assert (enzyme_result.verdict, enzyme_result.conserved) == ("supported", ["S + P"])
    assert enzyme_result.score(enzyme(5, seed=1)) > 0.99


def test_the_bands_of_a_simulation_follow_the_parameters_inside_terms(enzyme_result):
    """V and K trade against each other, so V's error alone would be far wider."""
    bands, fitted = enzyme_result.simulate(times=[0, 5]), enzyme_result.field([5.0])
    assert 0.5 < (bands.upper.P[1] - bands.lower.P[1]) / (3.92 * fitted.P_std[0]) < 2.5


def test_arrhenius_parameters_are_found_across_ten_decades():
    def run(T):
        t = np.linspace(0, 3 / (rate := 7e10 * np.exp(-8750 / T)), 12)
        return noisy(pd.DataFrame({"t": t, "c": np.exp(-rate * t), "T": T}), ["c"], 0.01, T)

    runs = [run(T) for T in (320, 340, 365)]
    result = mfsindy.discover(runs, inputs="T", equations="c_t = -A*exp(-E/T)*c", params="A,E")
    assert_parameters(result, A=7e10, E=8750)


def test_a_candidate_may_have_a_parameter_and_a_name_for_its_coefficient():
    result = mfsindy.discover(enzyme(noise=0.01)[["t", "S"]], terms="V*S/(K + S)", params="V,K", degree=2)
    assert_parameters(result, V=-2, K=3)
    assert len(result.equations[0].terms) == 1


def test_a_first_row_that_is_what_was_put_in_is_a_known_start_and_no_sample(enzyme_result, caplog):
    data, law = enzyme().round(3), {"equations": ["S_t = -V*S/(K + S)", "P_t = V*S/(K + S)"], "params": "V,K"}
    data.loc[0, ["S", "P"]] = 10, 0
    result = mfsindy.discover(data, **law)
    assert "known start: S=10, P=0" in caplog.text
    assert result.field([0.0]).S_std[0] < 1e-3 < enzyme_result.field([0.0]).S_std[0]
    assert result.noise_model["kinds"] == ["white"]


def test_a_bound_is_kept_and_casts_doubt_where_it_binds():
    result = mfsindy.discover(enzyme()[["t", "S"]], equations="S_t = -V*S/(K + S)", params=["V", "K:0..2"])
    assert (result.parameters[1]["value"], result.parameters[1]["note"]) == (2, "at its upper bound")
    assert result.verdict != "supported"


def test_a_written_law_that_lacks_a_term_is_a_poor_fit_until_it_is_asked_for():
    data = trajectory(lambda t, s: [s[1], -s[0] - s[0] ** 3], {"x": 1.5, "v": 0}, np.linspace(0, 8, 80))
    result = mfsindy.discover(data, equations=["x_t = v", "v_t = -k*x"], params="k")
    assert (result.verdict, "+ ?" in result.reason) == ("poor_fit", True)
    result = mfsindy.discover(data, equations=["x_t = v", "v_t = -k*x + ?"], params="k", degree=3)
    assert_law(result, {"x_t": {"v": 1}, "v_t": {"x": -1, "x**3": -1}}, 0.1)


def test_an_unmeasured_state_and_an_unknown_term_from_the_command_line(cli):
    epidemic().rename(columns={"I": "ill"})[["t", "ill"]].to_csv("ill.csv", index=False)
    law = [
        "--equation",
        "S_t = -b*S*I",
        "--equation",
        "I_t = b*S*I + ?",
        "--param",
        "b",
        "--initial",
        "S=990",
    ]
    code, output, _ = cli(
        "discover", "ill.csv", "--states", "I=ill", *law, "--degree", 2, "--json", "--out", "out"
    )
    result = mfsindy.load("out")
    assert (code, result.to_dict()) == (0, json.loads(output))
    assert_law(result, {lhs: SIR[lhs] for lhs in ("S_t", "I_t")})
    truth = epidemic(noise=0)
    assert result.field(truth.t).S.to_numpy() == pytest.approx(truth.S, abs=10)
    assert result.simulate(times=truth.t).frame.S.to_numpy() == pytest.approx(truth.S, abs=10)
    assert solve_ivp(result.rhs(), (0, 30), [990, 10]).y[:, -1] == pytest.approx(
        truth.iloc[20, 1:3], rel=0.05
    )
    assert result.score(epidemic(seed=1)[["t", "I"]]) > 0.97
    assert list(result.suggest()) == ["S", "I", "error_left"]
    assert len(result.suggest(3, what="points")) == 3
    assert "Not drawn" not in Path("out/report.html").read_text()
    assert str(pickle.loads(pickle.dumps(result))) == str(result)  # noqa: S301


def test_a_chaotic_law_is_fitted_from_one_state():
    def lorenz(t, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    data = trajectory(lorenz, {"x": -8, "y": 7, "z": 27}, np.linspace(0, 4, 120), noise=0.05)[["t", "x"]]
    equations = ["x_t = s*(y - x)", "y_t = x*(r - z) - y", "z_t = x*y - b*z"]
    assert_parameters(mfsindy.discover(data, equations=equations, params="s,r,b"), s=10, r=28, b=8 / 3)


@pytest.mark.parametrize(
    ("equations", "undetermined", "combination", "value"),
    [
        (["S_t = -a*S*I", "I_t = b*S*I - 0.1*I"], ["b", "S(0)"], "S(0)*b", 0.495),
        (["S_t = -0.0005*S*I", "I_t = 0.0005*S*I - (a + b)*I"], ["a", "b"], "a + b", 0.1),
    ],
)
def test_what_the_data_cannot_determine_gets_no_error_bar_and_its_combination_is_named(
    equations, undetermined, combination, value
):
    result = mfsindy.discover(epidemic()[["t", "I"]], equations=equations, params="a,b")
    assert [p["name"] for p in result.parameters if p["std_error"] is None] == undetermined
    assert result.verdict == "ambiguous"
    assert float(result.reason.partition(f"{combination} = ")[2].split()[0]) == pytest.approx(value, rel=0.05)
    bands = result.simulate(times=[0, 15], draws=30)
    assert bands.upper.I[1] - bands.lower.I[1] < 0.1 * bands.frame.I[1]


@pytest.mark.parametrize("seed", range(3))
def test_an_idle_term_has_no_known_shape_and_puts_no_pole_in_the_path(seed):
    t = np.linspace(0, 10, 150)
    data = noisy(pd.DataFrame({"t": t, "x": 100 / (1 + 4 * np.exp(-0.4 * t))}), ["x"], 0.01, seed)
    result = mfsindy.discover(data, equations="x_t = r*x - s*x**2 - h*x/(K + x)", params="r,s,h,K")
    K = result.parameters[-1]
    assert (K["std_error"], result.verdict) == (None, "ambiguous")
    assert not data.x.min() + 0.5 < -K["value"] < data.x.max() - 0.5


def test_a_removable_singularity_is_no_pole():
    """The opening rate of a potassium channel, under a ramp of the voltage."""
    t = np.linspace(0, 10, 80)
    path = solve_ivp(
        lambda t, n: 0.1 / exprel((55 - 9 * t) / 10) * (1 - n), (0, 10), [0.1], t_eval=t, rtol=1e-8
    )
    data = noisy(pd.DataFrame({"t": t, "n": path.y[0], "V": 9 * t}), ["n"], 0.005, 0)
    law = "n_t = a*(V - h)/(1 - exp((h - V)/10))*(1 - n)"
    assert_parameters(mfsindy.discover(data, inputs="V", equations=law, params="a,h"), a=0.01, h=55)


def test_rates_differ_by_subject_and_the_other_order_of_two_lags_is_listed():
    t, rates = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 8, 12, 24]), [1.0, 1.3, 1.6, 2.0]

    def subject(ka, seed):
        curve = 10 * ka / (ka - 0.1) * (np.exp(-0.1 * t) - np.exp(-ka * t))
        return noisy(pd.DataFrame({"t": t, "c": curve}), ["c"], 0.02, seed)

    result = mfsindy.discover(
        [subject(ka, seed) for seed, ka in enumerate(rates)],
        equations=["gut_t = -ka*gut", "c_t = ka*gut - ke*c"],
        params="ka,ke",
        per_run="ka,ke",
        noise="white",
    )
    for run, ka in enumerate(rates):
        assert_parameters(result, run, ka=ka, ke=0.1)
        assert result.rhs(run=run)(0, [1, 0])[0] == pytest.approx(-ka, rel=0.1)
    mean, spread = result.parameters[0], np.std(rates, ddof=1)
    expected = [np.mean(rates), spread, spread / 2]
    assert [mean["value"], mean["spread"], mean["std_error"]] == pytest.approx(expected, rel=0.1)
    assert result.verdict == "ambiguous"
    assert result.runners_up[0].equations[0].terms[0].coefficient == pytest.approx(-0.1, rel=0.1)
    assert result.score(subject(0.6, 9)) > 0.95


def test_equations_of_two_orders_and_a_frequency_of_the_drive():
    def rates(t, s):
        return [s[1], s[2] - 2 * s[0] - 0.5 * s[1], 3 * (np.cos(2.2 * t) - s[2])]

    data = trajectory(rates, {"x": 1, "v": 0, "i": 0}, np.linspace(0, 20, 150))[["t", "x", "i"]]
    equations = ["x_tt = i - k*x - c*x_t", "i_t = r*(cos(w*t) - i)"]
    assert_parameters(mfsindy.discover(data, equations=equations, params="k,c,r,w"), k=2, c=0.5, r=3, w=2.2)


def test_a_field_has_parameters_too():
    data = field(lambda t, x: np.exp(-0.3 * t) * heat_modes(t, x), t=(0, 4, 15), x=(0, 6, 30))
    result = mfsindy.discover(data, equations="u_t = (u_xx - u/L**2)/tau", params=["L", "tau:0.."])
    assert_parameters(result, L=3**-0.5, tau=10)
    assert_law(result, {"u_t": {"u_xx": 0.1, "u": -0.3}})


@pytest.mark.parametrize(
    "options", [{"conserve": "S + I + R", "degree": 2}, {"overrides": "library=reactions"}]
)
def test_what_one_state_loses_another_gains(options):
    result = mfsindy.discover(epidemic(), **options)
    assert_law(result, SIR)
    assert result.rhs()(0, [500, 300, 7]).sum() == pytest.approx(0, abs=1e-12)
    assert (result.verdict, result.conserved) == ("supported", ["S + I + R"])
    printed = ["I -> R", "S + I -> 2 I"] * ("overrides" in options)
    assert [r["reaction"] for r in result.reactions] == printed
    assert all(reaction in str(result) for reaction in printed)


def test_a_conserved_sum_is_noticed_only_where_there_is_one(ode_result):
    data = trajectory(
        lambda t, s: np.array([-2, 1]) * (s[0] - 0.2 * s[1]), {"A": 5, "B": 0}, np.arange(30) / 15
    )
    other = trajectory(
        lambda t, s: np.array([-2, 1]) * (s[0] - 0.2 * s[1]), {"A": 0, "B": 4}, np.arange(30) / 15
    )
    assert mfsindy.discover([data, other], degree=1).conserved == ["A + 2*B"]
    assert ode_result.conserved == []


def test_a_chaotic_map_is_found_iterated_and_stored():
    path = [(0.1, 0.1)]
    for _ in range(120):
        path.append((1 - 1.4 * path[-1][0] ** 2 + path[-1][1], 0.3 * path[-1][0]))
    truth = pd.DataFrame(path, columns=["x", "y"]).assign(t=0.5 * np.arange(121))
    mfsindy.discover(noisy(truth, "xy", 0.02).drop(50), discrete=True, degree=2, out="map")
    result = mfsindy.load("map")
    assert_law(result, {"x_next": {"1": 1, "x**2": -1.4, "y": 1}, "y_next": {"x": 0.3}}, 0.02)
    assert result.verdict == "supported"
    steps = result.simulate({"x": 0.1, "y": 0.1}, until=1.5).frame
    assert steps.to_numpy() == pytest.approx(truth[["t", "x", "y"]][:4].to_numpy(), abs=0.03)
    assert result.rhs()(0, path[5]) == pytest.approx(path[6], abs=0.02)
    assert result.score(truth) > 0.999
    with pytest.raises(mfsindy.InputError, match="times must rise"):
        result.simulate(times=[])


@pytest.mark.parametrize("gain", [1.0, 1.37])
def test_a_sum_that_only_the_fitted_values_keep_is_not_conserved(gain):
    data = trajectory(lambda t, s: np.array([-1, gain]) * 0.3 * s[0], {"A": 1, "B": 0}, np.arange(20) / 2)
    assert mfsindy.discover(data, equations=["A_t = -a*A", "B_t = b*A"], params="a,b").conserved == []
    written = mfsindy.discover(data, equations=["A_t = -a*A", f"B_t = {gain}*a*A"], params="a")
    assert "\nConserved: " + ("A + B" if gain == 1 else "1.37*A + B") + "\n" in str(written)
    found = mfsindy.discover(data, degree=1)
    assert ("Conserved: A + B (to within the errors)" in str(found), bool(found.conserved)) == (
        gain == 1,
    ) * 2


def test_values_that_give_the_same_equations_are_named_and_are_no_runner_up():
    t = np.linspace(0, 10, 40)
    data = {"t": t, "B": np.random.default_rng(0).normal(5 * (np.exp(-0.3 * t) - np.exp(-1.2 * t)), 0.02)}
    equations = ["B_t = v", "v_t = -k1*k2*B - (k1 + k2)*v"]
    result = mfsindy.discover(data, equations=equations, params=["k1=0.2", "k2=1"], initial="B=0")
    assert (result.verdict, result.runners_up) == ("ambiguous", ())
    assert re.match(r"The same equations follow from k1 = 1\.2\d* and k2 = 0\.[23]", result.reason)


def test_a_hill_exponent_of_thirty_is_fitted_stored_and_simulated():
    def rates(t, s):
        return 2 * s**30 / (1 + s**30) - s

    runs = [trajectory(rates, {"x": x}, np.linspace(0, 4, 30), noise=0.003) for x in (0.98, 1.03)]
    result = mfsindy.discover(runs, equations="x_t = 2*x**n/(1 + x**n) - x", params="n=25")
    result.save("out", report=False)
    assert_parameters(result, n=30)
    simulation = mfsindy.load("out").simulate(times=runs[1].t, run=1, draws=0)
    assert simulation.frame.x.to_numpy() == pytest.approx(runs[1].x, abs=0.01)


def test_a_step_in_weak_form_does_not_land_on_a_pole():
    """From five frames of growth that sets in late. In this draw, a step of the weak form aims at K = 0."""
    t, x = 12.0 * np.arange(5), 75 + 50.0 * np.arange(37)
    start = 0.45 / (1 + np.exp((260 - abs(x - 950)) / 40))

    def rates(t, u):
        growth = 0.015 if t < 12 else 0.065
        return 150 * np.diff(np.r_[u[0], u, u[-1]], 2) / 50**2 + growth * u * (1 - u / 1.6)

    u = solve_ivp(rates, (0, 48), start, t_eval=t, max_step=0.5).y.T
    data = {"t": t, "x": x, "u": 1e-3 * np.random.default_rng(6).normal(u, 0.1 * np.sqrt(u))}
    result = mfsindy.discover(data, equations="u_t = D*u_xx + r*u*(1 - u/K)", params="D,r,K")
    assert {p["name"]: p["value"] for p in result.parameters}["r"] == pytest.approx(0.052, rel=0.2)


def test_a_state_with_one_sample_in_a_run_raises_no_warning():
    """The tests take every RuntimeWarning for an error."""
    whole = enzyme().assign(run=1)
    whole.loc[0, ["S", "P"]] = 10, 0
    brief = whole.assign(run=2, P=whole.P.where(whole.t == 0))
    equations = ["S_t = -V*S/(3 + S)", "P_t = V*S/(3 + S)"]
    assert_parameters(mfsindy.discover(pd.concat([whole, brief]), equations=equations, params="V"), V=2)


def test_a_term_whose_parameter_ends_at_zero_is_still_part_of_the_model(enzyme_result):
    result = replace(enzyme_result, equations=tuple(replace(e, terms=()) for e in enzyme_result.equations))
    assert result.score(enzyme()) == enzyme_result.score(enzyme())


def test_a_law_with_an_unmeasured_state_and_nothing_left_to_fit_is_still_checked():
    data = trajectory(lambda t, s: [s[1], -s[0]], {"x": 0, "v": 1}, np.linspace(0, 10, 60), noise=0.02)
    result = mfsindy.discover(data[["t", "x"]], equations=["x_t = v", "v_t = -x"], initial="v=1")
    assert result.verdict == "supported"
    assert result.field([[np.pi]], "v").v[0] == pytest.approx(-1, abs=0.03)
