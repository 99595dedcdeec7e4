"""Exported laws, run by other tools."""

import runpy
from pathlib import Path

import libsbml
import numpy as np
import pytest
import roadrunner
from helpers import epidemic, trajectory
from scipy.integrate import solve_ivp

import mfsindy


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
