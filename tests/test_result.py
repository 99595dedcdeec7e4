"""A result's forms, its denoised field and its score, and saving and loading it."""

import json
import pickle
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import sympy
from helpers import OSCILLATOR, assert_law, heat, heat_modes, oscillator
from matplotlib.mathtext import MathTextParser

import mfsindy
from mfsindy.postprocess.contents import RunnerUpEquations
from mfsindy.postprocess.law.equations import Equation, Term
from mfsindy.postprocess.store.storage import FORMAT
from mfsindy.report.page import render_page

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize(
    ("terms", "text"),
    [
        ([], "u_t = 0"),
        (
            [Term("u*u_x", -0.99834, 0.0042), Term("1", 12.345, 1.2)],
            "u_t = -(0.9983 ± 0.0042) u*u_x + (12.3 ± 1.2)",
        ),
        (
            [Term("u + 1", 2.5e-9, 3e-11), Term("u/(u + 1)", -123456.7)],
            "u_t = (2.500 ± 0.030)e-9 (u + 1) - 123457 u/(u + 1)",
        ),
    ],
)
def test_text_rounds_each_number_to_its_error(terms, text):
    assert str(Equation("u_t", tuple(terms))) == text


def test_sympy_and_frame_forms_agree(ode_result):
    frame, (_, equation) = ode_result.to_frame(), ode_result.sympy()
    assert equation.lhs == sympy.Symbol("v_t")
    assert {str(t): float(c) for t, c in equation.rhs.as_coefficients_dict().items()} == frame[1:].set_index(
        "term"
    ).coefficient.to_dict()
    assert frame.std_error.to_numpy() == pytest.approx(np.sqrt(ode_result.covariance.diagonal()))
    assert str(ode_result.equations[0]) in ode_result._repr_html_()


def test_latex_keeps_names_as_text():
    result = mfsindy.discover(
        oscillator().rename(columns={"x": r"\input{a} 100%", "v": "theta"}), method="paper"
    )
    first = result.latex().splitlines()[1]
    assert first.startswith(r"\mathrm{input\_a\_100}_{t} &= ") and r"\theta" in first
    assert MathTextParser("path").parse("$" + first.replace("&", "").removesuffix("\\\\") + "$").width > 0


@pytest.mark.parametrize("method", ["joint", "paper"])
def test_the_field_and_its_derivatives_come_with_honest_errors(pde_result, method):
    result = pde_result if method == "joint" else mfsindy.discover(heat(), method="paper")
    t, x = np.random.default_rng(0).uniform([0.3, 0.5], [3.7, 5.8], (300, 2)).T
    denoised, h = result.field({"t": t, "x": x}, ["u", "u_t", "u_xx"]), 1e-4
    rate = (heat_modes(t + h, x) - heat_modes(t - h, x)) / (2 * h)
    for name, truth in {"u": heat_modes(t, x), "u_t": rate, "u_xx": 10 * rate}.items():
        assert 0.3 < np.sqrt(np.mean(((denoised[name] - truth) / denoised[f"{name}_std"]) ** 2)) < 2


def test_beyond_the_data_the_field_grows_unsure(ode_result):
    inside, outside = ode_result.field([6.0, 20.0]).x_std
    assert outside > 50 * inside


def test_the_score_tells_this_law_from_another(ode_result):
    assert ode_result.score(oscillator(start=(-1, 1), seed=4)) > 0.99
    assert ode_result.score(oscillator(seed=4).eval("t = 2 * t")) < 0.2


def test_a_result_opens_in_a_new_process_without_torch_or_pickle():
    result = mfsindy.discover(
        oscillator(),
        exclude="x",
        terms=["sin(x/100)", "abs(v)*v"],
        degree=1,
        out="out",
        overrides="report=false",
    )
    script = (
        "import json, pickle, sys, mfsindy; pickle.load = pickle.loads = None; r = mfsindy.load('out');"
        "print(json.dumps([r.to_dict(), r.rhs()(0, [1, 1]).tolist(), r.field([3.0]).x[0], 'torch' in "
        "sys.modules]))"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "sin(x/100)" in str(result.equations[1])
    assert json.loads(output) == [
        result.to_dict(),
        result.rhs()(0, [1, 1]).tolist(),
        result.field([3.0]).x[0],
        False,
    ]
    assert set(result.provenance) == {"seed", "data_sha256", "versions", "config"}


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.usefixtures("blank_pictures", "undisturbed")
def test_a_folder_of_each_format_opens_whole(version):
    """Made by fixtures/make.sh. Never regenerate one that was released."""
    folder = FIXTURES / f"format{version}"
    result, stored = mfsindy.load(folder), json.loads((folder / "result.json").read_text())
    assert stored["format"] == version
    assert result.to_dict() == stored
    assert_law(result, OSCILLATOR)
    assert len(result.outliers) == 1
    added = [
        result.findings,
        *(x.probability for x in (result, result.runners_up[0], result.equations[0].terms[0])),
    ]
    assert all(added) if version >= 7 else added == [[], None, None, None]
    assert ("chi-square" in str(result)) == (version < 7)
    truth = oscillator([3.0, 12.0], noise=0).x[0]
    assert result.field([3.0]).x[0] == pytest.approx(truth, abs=0.02)
    assert result.simulate(times=[0, 3.0]).frame.x[1] == pytest.approx(truth, abs=0.02)
    result.report("report.html")
    again = mfsindy.discover(folder / "data.csv", low=folder / "low.csv", checkpoint=folder, method="paper")
    assert again.to_dict()["surrogates"][0]["losses"] == stored["surrogates"][0]["losses"]


def test_a_stored_law_with_parameters_and_an_unmeasured_state_opens_whole():
    """Of two runs of 2·x, where x_t = v and v_t = -k*x - 0.3*v with k = 2 and 3. Never regenerate it."""
    folder = FIXTURES / "format4_written"
    result = mfsindy.load(folder)
    assert result.to_dict() == json.loads((folder / "result.json").read_text())
    assert [result.rhs(run=run)(0, [1, 0])[1] for run in (0, 1)] == pytest.approx([-2, -3], rel=0.02)
    truth = oscillator([3.0, 12.0], noise=0)
    end = result.simulate(times=[0, 3.0]).frame.iloc[1]
    assert [end.y, end.v] == pytest.approx([2 * truth.x[0], truth.v[0]], abs=0.1)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: (f / "result.json").unlink(), "Cannot open"),
        (lambda f: (f / "result.json").write_text('{"format": 1, "verd'), "damaged"),
        (lambda f: (f / "result.json").write_text('{"format": 99}'), "newer mfsindy"),
        (lambda f: (f / "arrays.npz").write_bytes(b"PK"), "damaged"),
    ],
)
def test_a_damaged_folder_gives_a_clear_error(damage, message):
    damage(folder := Path(shutil.copytree(FIXTURES / "format1", "copy")))
    with pytest.raises(mfsindy.InputError, match=message):
        mfsindy.load(folder)


@pytest.mark.parametrize("writes", [0, 1, 2])
def test_an_interrupted_overwrite_leaves_a_whole_result(ode_result, pde_result, monkeypatch, writes):
    ode_result.save("out", report=False)
    with pytest.raises(mfsindy.InputError, match="already holds a result"):
        pde_result.save("out")
    replace, done = Path.replace, []

    def limited(self, target):
        if len(done) == writes:
            raise KeyboardInterrupt
        done.append(replace(self, target))

    monkeypatch.setattr(Path, "replace", limited)
    with pytest.raises(KeyboardInterrupt):
        pde_result.save("out", overwrite=True, report=False)
    pd.testing.assert_frame_equal(
        mfsindy.load("out").to_frame(), (pde_result if writes == 2 else ode_result).to_frame()
    )


@pytest.mark.parametrize("method", ["joint", "paper"])
def test_a_result_comes_back_from_another_process(method):
    result = mfsindy.discover(oscillator(), low=oscillator(seed=1), method=method, degree=1)
    expected = result.simulate(times=[0, 3.0]).frame
    (copy,) = joblib.Parallel(n_jobs=2)([joblib.delayed(lambda result: result)(result)])
    assert copy is not result and copy.to_dict() == result.to_dict()
    pd.testing.assert_frame_equal(copy.field([3.0, 14.0]), result.field([3.0, 14.0]))
    pd.testing.assert_frame_equal(copy.simulate(times=[0, 3.0]).frame, expected)
    assert b"torch._utils" not in pickle.dumps(result)


def test_new_data_without_times_is_scored_with_its_step(ode_result):
    data = oscillator(start=(-1, 1), seed=4)
    assert ode_result.score(data[["x", "v"]], dt=data.t[1]) == pytest.approx(ode_result.score(data))


def test_no_number_is_shown_with_more_than_ten_digits(ode_result):
    exact = Equation("x_t", (Term("sin(0.333333333333333*x)", 200000.000000123, 3e-9),))
    far = RunnerUpEquations(5925893842712.7, ode_result.equations)
    result = replace(ode_result, equations=(exact, ode_result.equations[1]), runners_up=(far,))
    assert str(exact) == "x_t = (200000.0000 ± 0.0001) sin(0.3333333*x)"
    text = re.sub(
        "<[^>]*>|SHA-256.*", " ", "\n".join([str(result), result.latex(errors=True), render_page(result, [])])
    )
    assert not re.search(r"[1-9](\.?\d){10}", text)
    assert result.rhs()(0, [3, 0])[0] == pytest.approx(200000.000000123 * np.sin(1), rel=1e-14)
