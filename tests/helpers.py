"""Small data sets with known laws, and a check of a result against one."""

import struct
import subprocess
import sys
import time
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.integrate import solve_ivp

from mfsindy.model.terms.parser import parse_term
from mfsindy.postprocess.law.equations import Equation, Term

OSCILLATOR = {"x_t": {"v": 1.0}, "v_t": {"x": -2.0, "v": -0.3}}
HEAT = {"u_t": {"u_xx": 0.1}}


def noisy(frame, columns, level, seed=0):
    rng = np.random.default_rng(seed)
    return frame.assign(
        **{c: frame[c] + level * frame[c].std() * rng.standard_normal(len(frame)) for c in columns}
    )


def trajectory(rates, start, times, *, noise=0.02, seed=0):
    times = np.asarray(times, float)
    path = _solution(rates, tuple(start.values()), times.max())
    return noisy(pd.DataFrame({"t": times, **dict(zip(start, path(times)))}), start, noise, seed)


@lru_cache(64)
def _solution(rates, start, end):
    return solve_ivp(rates, (0, end), start, dense_output=True, rtol=1e-9, atol=1e-11, max_step=0.05).sol


def _oscillator(t, s):
    return [s[1], -2 * s[0] - 0.3 * s[1]]


def oscillator(times=None, *, start=(2.0, 0.0), **options):
    times = np.linspace(0, 12, 150) if times is None else times
    return trajectory(_oscillator, dict(zip("xv", start)), times, **options)


def enzyme(start=10, **options):
    """Michaelis-Menten kinetics with V = 2 and K = 3."""
    times = np.linspace(0, 12, 50)
    return trajectory(
        lambda t, s: np.array([-2, 2]) * s[0] / (3 + s[0]), {"S": start, "P": 0}, times, **options
    )


def epidemic(**options):
    def rates(t, s):
        return [-5e-4 * s[0] * s[1], 5e-4 * s[0] * s[1] - 0.1 * s[1], 0.1 * s[1]]

    return trajectory(rates, {"S": 990, "I": 10, "R": 0}, np.arange(0, 60, 1.5), **options)


def assert_parameters(result, run=None, **truth):
    """Each lies within four of its errors, and those are no wider than a tenth of it."""
    found = {p["name"]: p for p in result.parameters if p["run"] == run}
    for name, value in truth.items():
        assert abs(found[name]["value"] - value) < 4 * found[name]["std_error"] < 0.4 * abs(value), str(
            result
        )


def heat_modes(t, x):
    return sum(a * np.exp(-0.1 * k * k * t) * np.sin(k * x + k) for k, a in ((1, 1.0), (2, 0.7), (3, 0.6)))


def field(function, *, noise=0.02, seed=0, **axes):
    """A long table of u on a grid; each axis is (first, last, count)."""
    nodes = np.meshgrid(*(np.linspace(*axis) for axis in axes.values()), indexing="ij")
    frame = pd.DataFrame({name: values.ravel() for name, values in zip(axes, nodes)})
    return noisy(frame.assign(u=function(*nodes).ravel()), ["u"], noise, seed)


def heat(**options):
    return field(heat_modes, t=(0, 4, 21), x=(0, 2 * np.pi, 40), **options)


def with_law(result, **equations):
    rows = tuple(
        Equation(lhs, tuple(Term(*item) for item in terms.items())) for lhs, terms in equations.items()
    )
    return replace(result, equations=rows, covariance=None, _other_laws=None)


def law_of(result):
    return {
        (e.lhs, parse_term(t.term, result._variables)): t.coefficient
        for e in result.equations
        for t in e.terms
    }


def assert_law(result, law, rel=0.05):
    expected = {
        (lhs, parse_term(t, result._variables)): c for lhs, terms in law.items() for t, c in terms.items()
    }
    assert law_of(result) == pytest.approx(expected, rel=rel), str(result)


def json_law(record):
    return {
        (e["lhs"], sympy.sympify(t["term"])): t["coefficient"]
        for e in record["equations"]
        for t in e["terms"]
    }


def command(*words, **options):
    """`mfsindy` in a process of its own."""
    return subprocess.run(
        [sys.executable, "-m", "mfsindy", *map(str, words)], capture_output=True, text=True, **options
    )


def wandb_records(run):
    """The records of a finished offline run. W&B's service may write the last a moment after `finish`."""
    for _ in range(200):
        records = _log_records(run)
        if any(record.HasField("exit") for record in records):
            return records
        time.sleep(0.05)
    pytest.fail("the run was never finished")


def _log_records(run):
    """The log has LevelDB's format."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, position, payload, records = next(run.glob("*.wandb")).read_bytes(), 7, b"", []
    while position + 7 <= len(content):
        if (left := 32768 - position % 32768) < 7:  # a block's tail is padding
            position += left
            continue
        size, kind = struct.unpack_from("<HB", content, position + 4)
        payload += content[position + 7 : position + 7 + size]
        position += 7 + size
        if kind in (1, 4) and position <= len(content):  # a whole record, or its last part
            records.append(Record.FromString(payload))
            payload = b""
    return records
