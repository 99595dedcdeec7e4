"""Exported laws, run by other tools."""

import json
import pickle
import runpy
from dataclasses import replace
from pathlib import Path

import libsbml
import numpy as np
import pytest
import roadrunner
import sympy
from helpers import epidemic, trajectory, with_law
from hypothesis import HealthCheck, example, given, reject, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import mfsindy
from mfsindy.data.observations import Samples
from mfsindy.model.terms.variables import Variables
from mfsindy.postprocess.law.latex import latex_output


@pytest.fixture(scope="module")
def machine():
    """Second order, an input, time, a root, and names that other languages keep for themselves."""

    def rates(t, s):
        return [s[1], np.sin(t) - 2 * s[0] - 0.4 * s[1] * abs(s[1]) + 0.1 * np.sqrt(t)]

    data = trajectory(rates, {"θ": 1, "v": 0}, np.linspace(2, 12, 80))
    data = data.assign(numpy=np.sin(data.t), seen=3 * data["θ"])[["t", "seen", "numpy"]]
    equation = "θ_tt = numpy - lambda*θ - pi*θ_t*abs(θ_t) + 0.1*sqrt(t)"
    return mfsindy.discover(
        data, inputs="numpy", equations=equation, observe="seen = 3*θ", params="lambda,pi"
    )


@pytest.fixture(scope="module")
def reactions():
    return mfsindy.discover(epidemic(), overrides="library=reactions")


@pytest.mark.parametrize("name", ["ode_result", "enzyme_result", "machine", "reactions"])
def test_sbml_is_valid_and_libroadrunner_simulates_the_same_path(name, request):
    result = request.getfixturevalue(name)
    document = libsbml.readSBMLFromString(text := result.export("sbml"))
    document.checkConsistency()
    assert document.getNumErrors(libsbml.LIBSBML_SEV_ERROR) == 0
    assert document.getModel().getNumReactions() == len(result.reactions)
    first, last = result.time_span()
    ours = result.simulate(times=np.linspace(first, last, 20), draws=0).frame.iloc[:, 1:]
    elements = [*document.getModel().getListOfSpecies(), *document.getModel().getListOfParameters()]
    ids = {element.getName(): element.getId() for element in elements}
    theirs = roadrunner.RoadRunner(text).simulate(0, last - first, 20, selections=[ids[x] for x in ours])
    assert np.abs(theirs - ours.to_numpy()).max() < 3e-3 * np.abs(theirs).max()


def test_the_python_function_stands_alone_and_gives_the_same_path(machine, cli):
    machine.save("out", report=False)
    assert cli("export", "out", "--to", "python", "--out", "law.py")[0] == 0
    assert "import mfsindy" not in Path("law.py").read_text()
    law, ours = runpy.run_path("law.py"), machine.simulate(times=[2, 9], draws=0).frame.iloc[1]
    end = solve_ivp(law["rhs"], (2, 9), law["START"], args=[np.sin], rtol=1e-9, atol=1e-9).y[:, -1]
    assert [*end, *law["observe"](9, end, 0.0)] == pytest.approx(ours[1:].tolist(), abs=1e-4)
    assert cli("export", "out", "--to", "latex", "--out", "law.py")[0] == 2
    assert r"\mathrm{seen} &= 3" in cli("export", "out", "--to", "latex")[1]


def test_a_pde_becomes_a_function_of_its_derivatives_and_no_sbml(pde_result):
    Path("law.py").write_text(pde_result.export("python"))
    assert runpy.run_path("law.py")["rhs"](u_xx=2.0) == pytest.approx((0.2,), rel=0.02)
    with pytest.raises(mfsindy.InputError, match="SBML holds ODEs"):
        pde_result.export("sbml")


def _larger_terms(children):
    joined = st.tuples(children, st.sampled_from("+-*/"), children).map(lambda p: "({}) {} ({})".format(*p))
    forms = ["({})**2.0", "({})**-3", "({})**-1.5", "({})**K", "({})**V", "sqrt({})", "1/sqrt({})", "2**({})"]
    forms += [f"{name}({{}})" for name in ("abs", "sign", "exp", "log", "atan", "tanh", "tan", "cos")]
    return joined | st.tuples(st.sampled_from(forms), children).map(lambda p: p[0].format(p[1]))


def with_side(result, text):
    """The enzyme's result with another equation for S, in which V is 2 and K is -1.5."""
    form = result._form
    means = {"V": 2.0, "K": -1.5}
    values = [means[name] for name in sorted(form.places, key=form.places.get)]
    return replace(result, _form=replace(form, sides=[[text], ["P"]], values=values, means=means))


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.recursive(st.sampled_from(["S", "P", "t", "K", "0.7", "pi"]), _larger_terms, max_leaves=4))
@example("S**2.0 + 1/sqrt(P) + S/P**0.5")
@example("S**V + P**K + abs(exp(P)) + abs(2**(K*S))")
def test_every_export_has_the_rates_of_the_result(enzyme_result, text):
    result = with_side(enzyme_result, text)
    try:
        rhs = result.rhs()
        rhs(0, [1, 1])
    except mfsindy.InputError:  # such as log(0)
        reject()
    module, runner = {}, roadrunner.RoadRunner(result.export("sbml"))
    exec(result.export("python"), module)  # noqa: S102 (which is what is tested)
    for t, *state in np.random.default_rng(0).uniform([0, -2, -2], 2, (12, 3)):
        if np.isfinite(expected := rhs(t, state)).all() and np.abs(expected).max() < 1e6:
            with np.errstate(all="ignore"):
                assert module["rhs"](t, np.array(state)) == pytest.approx(expected, rel=1e-7, abs=1e-9)
            runner.model.setTime(t)
            runner["[S]"], runner["[P]"] = state
            assert runner.getRatesOfChange() == pytest.approx(expected, rel=1e-7, abs=1e-9)


def test_an_absolute_value_stays_one_through_pickling_and_sympy(ode_result):
    result = with_law(ode_result, x_t={"abs(exp(v))": 1.0}, v_t={"abs(x)": 2.0})
    assert result.sympy()[1].rhs == 2.0 * sympy.Abs(sympy.Symbol("x"))
    assert pickle.loads(pickle.dumps(result)).rhs()(0, [-1, 0]).tolist() == [1, 2]  # noqa: S301 (our own)


def test_text_from_a_stored_result_does_not_become_code(machine):
    machine.save("out", report=False)
    record = json.loads(Path("out/result.json").read_text())
    record["verdict"] = '"""; open("ran", "w"); """'
    record["model"]["observed"] = ['"""; open("ran", "w"); """\\input{ran}']
    Path("out/result.json").write_text(json.dumps(record))
    result = mfsindy.load("out")
    Path("law.py").write_text(result.export("python"))
    law = runpy.run_path("law.py")
    assert law["observe"](0, [1, 0], 0.0).tolist() == [3]
    assert not Path("ran").exists() and "\\input" not in result.export("latex")


def test_a_long_input_loads_in_libroadrunner_and_keeps_its_values(machine):
    """One flat list of 500 pieces or more takes it minutes to compile, so none may be long."""
    t, run = np.linspace(2, 12, 601), machine._observations.runs[0]
    longer = replace(run, inputs={"numpy": Samples.of(t, np.sin(t * t))})
    field = replace(machine._field, observations=replace(machine._observations, levels=((longer,),)))
    text = replace(machine, _field=field).export("sbml")
    assert "</piece><piece>" not in "".join(text.split())
    runner = roadrunner.RoadRunner(text)
    for time in np.random.default_rng(0).uniform(2, 12, 20):
        runner.model.setTime(time - 2)
        assert runner["numpy"] == pytest.approx(np.interp(time, t, np.sin(t * t)))


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("θ", r"{\theta}"),
        ("Δλ1", r"\mathrm{{\Delta}{\lambda}1}"),
        ("Höhe", r"\mathrm{H\ddot{o}he}"),
        ("ж", r"\mathrm{zhe}"),
    ],
)
def test_latex_is_ascii_so_that_pdflatex_sets_it(name, latex):
    assert latex_output(name, sympy.S.One, Variables(("t",), (name,))) == f"{latex} &= 1"
