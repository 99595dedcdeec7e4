import numpy as np
import pandas as pd
import pytest
from helpers import HEAT, OSCILLATOR, assert_law, field, heat_modes, oscillator, trajectory

import mfsindy
from mfsindy import pipeline
from mfsindy.config import compose, resolve
from mfsindy.discovery.select import strategy
from mfsindy.likelihood.base import Breakdown

SPARSE = {"t": (0, 4, 7), "x": (0, 6, 14), "noise": 0.08}
DENSE = {"t": (-0.5, 5, 30), "x": (0, 6.5, 50), "noise": 0.04, "seed": 1}
LIBRARY = {"degree": 1, "derivatives": 2}
DUFFING = {"x_t": {"v": 1.0}, "v_t": {"x": -1.0, "v": -0.2, "x**3": -0.5}}


def diffusivity(*low, seed=0):
    result = mfsindy.discover(field(heat_modes, **SPARSE, seed=seed), low=list(low), **LIBRARY)
    assert_law(result, HEAT, rel=0.1)
    return result.equations[0].terms[0], result.fidelity


def simulated(overrides, seed=0):
    return pipeline.run(resolve(compose([*overrides.split(), f"seed={seed}", "logger=none"])), None)


def spring(count, cubic, start=1.5, **options):
    def rates(_, s):
        return [s[1], -s[0] - 0.2 * s[1] - cubic * s[0] ** 3]

    return trajectory(rates, {"x": start, "v": 0}, np.linspace(0, 10, count), **options)


def terms(equations):
    return {(e["lhs"], t["term"]): (t["coefficient"], t["std_error"]) for e in equations for t in e["terms"]}


def assert_within_errors(found, law):
    for lhs, own in law.items():
        for term, coefficient in own.items():
            assert abs(found[lhs, term][0] - coefficient) < 4 * found[lhs, term][1], (term, found)


@pytest.fixture(scope="module")
def alone():
    return diffusivity()[0]


def test_an_unbiased_level_cuts_the_error_and_gets_the_credit(alone):
    """Over five draws, since chance makes the top level doubt a good one in some."""
    found, levels = zip(*(diffusivity(field(heat_modes, **DENSE), seed=seed) for seed in range(5)))
    assert np.median([abs(term.coefficient - 0.1) for term in found]) < 0.5 * alone.std_error
    for term, (low, top) in zip(found, levels):
        assert abs(term.coefficient - 0.1) < 2 * term.std_error
        assert (low["share"] > 0.5, low["weight"]) == (True, low["shares"] == "field")
        assert (low["share"] + top["share"], sum(low["probabilities"].values())) == pytest.approx((1, 1))


def test_a_level_in_other_units_is_calibrated(alone):
    term, (low, _) = diffusivity(field(lambda t, x: 40 - 3 * heat_modes(t, x), **DENSE))
    assert (low["scale"]["u"], low["offset"]["u"]) == pytest.approx((-1 / 3, 40 / 3), rel=0.03)
    assert abs(term.coefficient - 0.1) < min(2 * term.std_error, 0.5 * alone.std_error)
    assert low["difference"] is None


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x: heat_modes(2 * t, x),
        lambda t, x: heat_modes(t, x + 0.4),
        lambda t, x: np.random.default_rng(2).standard_normal(t.shape),
    ],
    ids=["another start and diffusivity", "shifted", "pure noise"],
)
def test_a_misleading_level_changes_nothing(alone, function):
    term, (low, _) = diffusivity(field(function, **DENSE))
    assert (low["shares"], low["share"]) == ("nothing", 0)
    assert abs(term.coefficient - alone.coefficient) < 0.2 * alone.std_error


def test_of_three_levels_the_good_one_is_used():
    low = [spring(100, 0, start=-0.5, seed=1), spring(100, 0.5, seed=2)]
    result = mfsindy.discover(spring(12, 0.5, noise=0.05), low=low, degree=3)
    assert_law(result, DUFFING, rel=0.1)
    lowest, middle, _ = result.fidelity
    assert (lowest["shares"], lowest["share"]) == ("nothing", 0)
    assert (middle["shares"], middle["share"] > 0.5) == ("field", True)
    assert [len(terms(level["equations"])) for level in result.fidelity] == [3, 4, 4]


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
    assert (result.fidelity[0]["shares"], result.fidelity[0]["equations"]) == ("field", None)


def test_thirty_points_and_the_heat_equation_give_burgers_and_name_the_difference():
    result = simulated("experiment=burgers_few")
    low, top = result.fidelity
    assert terms(top["equations"]).keys() == {("u_t", "u_xx"), ("u_t", "u*u_x")}
    assert_within_errors(terms(top["equations"]), {"u_t": {"u_xx": 0.5, "u*u_x": -1}})
    assert (low["shares"], list(terms(low["equations"]))) == ("set-up", [("u_t", "u_xx")])
    assert_within_errors(terms(low["difference"]), {"u_t": {"u_xx": 0, "u*u_x": -1}})
    line = next(line for line in str(result).splitlines() if "less that one" in line)
    assert ("u*u_x" in line, "u_xx" in line) == (True, False)


@pytest.mark.parametrize("seed", range(2))
def test_thirty_points_alone_do_not_support_a_decay(seed):
    result = simulated("experiment=burgers dataset.points=30", seed)
    assert result.metrics["tpr"] == 1 or "mfsindy suggest" in result.reason


def test_a_rod_keeps_the_cheap_models_walls():
    def rod(t, x, growth):
        return np.exp(growth * t) * sum(np.exp(-0.1 * k * k * t) * np.cos(k * x) for k in (1, 2, 3))

    t, x = np.random.default_rng(0).uniform(0, (4, np.pi), (20, 2)).T
    top = pd.DataFrame({"t": t, "x": x, "u": np.random.default_rng(1).normal(rod(t, x, -0.2), 0.02)})
    low = field(lambda t, x: rod(t, x, 0), t=(0, 4, 15), x=(0, np.pi, 30))
    result = mfsindy.discover(top, low=low, space="x", **LIBRARY)
    assert_law(result, {"u_t": {"u": -0.2, "u_xx": 0.1}}, rel=0.15)
    assert result.fidelity[0]["shares"] == "set-up"


def test_a_few_samples_and_a_linear_model_give_duffing():
    top = spring(9, 0.5)
    assert mfsindy.discover(top).verdict != "supported"
    # The model also ran from starts that were never measured.
    low = pd.concat([spring(60, 0, s, seed=1).assign(run=r) for r, s in (("z", 0.5), ("a", 1.5))])
    result = mfsindy.discover(top.assign(run="a"), low=low)
    assert_law(result, DUFFING, rel=0.15)
    assert (result.fidelity[0]["shares"], result.fidelity[0]["values"]) == ("set-up", 240)
    assert_within_errors(terms(result.fidelity[0]["difference"]), {"v_t": {"x": 0, "v": 0, "x**3": -0.5}})


def test_two_terms_that_only_help_together_are_found_from_nine_samples():
    def run(mu, t, noise):
        def rates(_, s):
            return [s[1], -s[0] + mu * (1 - s[0] ** 2) * s[1]]

        return trajectory(rates, {"x": 2.0, "v": 0}, t, noise=noise)

    result = mfsindy.discover(
        run(1, np.linspace(0, 10, 12), 0.04)[3:], low=run(0, np.linspace(0, 10, 100), 0), degree=3
    )
    assert_law(result, {"x_t": {"v": 1}, "v_t": {"x": -1, "v": 1, "v*x**2": -1}}, rel=0.1)


def test_a_linearised_model_that_runs_away_is_not_taken_for_other_units():
    top = trajectory(lambda t, s: 0.8 * s - 0.08 * s**2, {"n": 0.5}, np.linspace(0, 8, 8), noise=0.03)
    low = trajectory(lambda t, s: 0.8 * s, {"n": 0.5}, np.linspace(0, 8, 100), noise=0)
    low = mfsindy.discover(top, low=low, degree=2).fidelity[0]
    assert (low["shares"], low["scale"], low["share"] > 0.1) == ("set-up", {"n": 1}, True)
    assert_within_errors(terms(low["difference"]), {"n_t": {"n": 0, "n**2": -0.08}})


def test_the_error_bars_allow_for_a_bias_that_is_too_small_to_see():
    top = trajectory(lambda t, s: -s, {"x": 1.0}, np.linspace(0, 5, 12), noise=0.05)
    low = trajectory(lambda t, s: -1.005 * s, {"x": 1.0}, np.linspace(0, 5, 300), noise=0.001, seed=1)
    weighed, stated = (mfsindy.discover(top, low=low, degree=1, low_shares=x) for x in ("auto", "field"))
    assert (weighed.fidelity[0]["shares"], "--low-shares field" in str(weighed)) == ("field", True)
    (careful,), (sure,) = (result.equations[0].terms for result in (weighed, stated))
    assert 10 * sure.std_error < abs(careful.coefficient + 1) < careful.std_error


def test_a_start_that_is_somewhat_off_does_not_bias_the_law():
    result = mfsindy.discover(spring(16, 0.5, start=1.65), low=spring(100, 0, seed=1), degree=3)
    assert_law(result, DUFFING, rel=0.15)
    assert_within_errors(terms(result.fidelity[1]["equations"]), DUFFING)


@pytest.mark.parametrize("stated", ["field", "setup", "nothing"])
def test_what_a_level_shares_may_be_stated(stated):
    low = oscillator(seed=1)
    result = mfsindy.discover(oscillator(np.linspace(0, 12, 25)), low=low, degree=1, low_shares=stated)
    assert_law(result, OSCILLATOR)
    low, kind = result.fidelity[0], stated.replace("setup", "set-up")
    assert (low["shares"], low["probabilities"], "(as stated)" in str(result)) == (kind, None, True)
    assert (low["share"] > 0.6, low["share"] == 0) == (kind == "field", kind == "nothing")


@pytest.mark.parametrize(
    ("levels", "stated", "message"),
    [(1, "feild", "Did you mean 'field'"), (1, "field,auto", "2 entries for 1"), (0, "field", "for 0 lower")],
)
def test_a_statement_that_does_not_fit_is_refused(levels, stated, message):
    with pytest.raises(mfsindy.InputError, match=message):
        mfsindy.discover(oscillator(), low=[oscillator(seed=1)] * levels, low_shares=stated)


def test_a_checkpoint_that_left_out_a_levels_other_runs_is_still_used():
    top, low = oscillator().assign(run="a"), oscillator(seed=1).assign(run="a")
    options = {"method": "paper", "overrides": "report=false"}
    first = mfsindy.discover(top, low=low, out="first", **options)
    more = pd.concat([low, oscillator(start=(0, 1)).assign(run="b")])
    again = mfsindy.discover(top, low=more, checkpoint="first", out="again", **options)
    assert again.to_dict()["surrogates"][0]["losses"] == first.to_dict()["surrogates"][0]["losses"]
    assert [run["label"] for run in mfsindy.load("again").to_dict()["data"]["runs"][0]] == ["a", "b"]


def test_a_lower_level_whose_fit_fails_is_named(monkeypatch):
    def first_search(start, rng):
        if len(start.problem.runs[0].states["x"]) > 25:
            raise Breakdown("it overflowed")
        return strategy.first_search(start, rng)

    monkeypatch.setattr("mfsindy.discovery.select.local_minima.first_search", first_search)
    result = mfsindy.discover(oscillator(np.linspace(0, 12, 25)), low=oscillator(seed=1), degree=1)
    assert_law(result, OSCILLATOR)
    assert result.fidelity[0]["equations"] is None
    assert "The fit of fidelity level 0 failed (it overflowed)" in str(result)


def test_noise_has_no_law_but_the_cheap_model_keeps_its_own():
    top = oscillator()
    top[["x", "v"]] = np.random.default_rng(0).standard_normal((len(top), 2))
    result = mfsindy.discover(top, low=oscillator(seed=1), degree=1)
    low = result.fidelity[0]
    assert (result.verdict, low["shares"], low["difference"]) == ("poor_fit", "nothing", None)
    assert_within_errors(terms(low["equations"]), OSCILLATOR)


def test_a_small_term_that_only_the_cheap_level_shows_is_left_to_it():
    top = trajectory(lambda t, s: -s, {"x": 1.0}, np.linspace(0, 4, 12), noise=0.05)
    low = trajectory(lambda t, s: -0.97 * s - 0.05 * s**2, {"x": 1.0}, np.linspace(0, 4, 300), noise=1e-4)
    weighed, stated = (mfsindy.discover(top, low=low, degree=2, low_shares=x) for x in ("auto", "field"))
    assert_law(weighed, {"x_t": {"x": -1}}, rel=0.1)
    assert (weighed.verdict, weighed.fidelity[0]["probabilities"]["field"] < 0.1) == ("supported", True)
    assert list(terms(weighed.fidelity[0]["equations"])) == [("x_t", "x"), ("x_t", "x**2")]
    assert_law(stated, {"x_t": {"x": -0.97, "x**2": -0.05}})


def test_a_tie_that_could_not_be_tried_is_not_said_to_be_ruled_out():
    """The lower level starts later, so its start cannot be the top level's."""
    low = oscillator(np.linspace(3, 12, 60), start=(0, 2), seed=1)
    result = mfsindy.discover(oscillator(np.linspace(0, 12, 25)), low=low, degree=1)
    assert (result.fidelity[0]["shares"], result.fidelity[0]["untried"]) == ("nothing", ["set-up"])
    assert "whether it shares the initial and boundary conditions with the data could not be tested" in str(
        result
    )
    assert "99%" not in str(result)
