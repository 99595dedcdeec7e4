"""Which columns are time, space, runs and states."""

import numpy as np
import pandas as pd
import pytest
from helpers import field, heat, oscillator

from mfsindy import InputError
from mfsindy.data.interpolation import interpolant
from mfsindy.data.observations import Samples, grid_points
from mfsindy.data.reading.options import ReadOptions
from mfsindy.data.reading.sources import read

XY = oscillator().rename(columns={"v": "y"})
PLANE = field(lambda t, x, y: t + x * y, t=(0, 1, 5), x=(0, 1, 6), y=(0, 1, 7))


def roles(frame, **options):
    observations = read([frame], [], ReadOptions(**options))
    return observations.axes, observations.states, len(observations.runs)


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        (XY, (("t",), ("x", "y"), 1)),
        (
            pd.concat([oscillator(seed=i).rename(columns={"v": "y"}) for i in range(6)]),
            (("t",), ("x", "y"), 1),
        ),
        (pd.concat([XY.assign(run=i, x=XY.x * i) for i in range(1, 7)]), (("t",), ("x", "y"), 6)),
        (heat(), (("t", "x"), ("u",), 1)),
        (heat().rename(columns={"u": "y"}), (("t", "x"), ("y",), 1)),
        (heat().rename(columns=str.upper), (("T", "X"), ("U",), 1)),
        (PLANE[["u", "y", "t", "x"]], (("t", "x", "y"), ("u",), 1)),
        (
            PLANE.assign(x=np.sin(np.arange(210)), y=np.cos(3.0 * np.arange(210))),
            (("t", "x", "y"), ("u",), 1),
        ),
        (XY.rename(columns={"t": "time", "x": "T"}), (("time",), ("T", "y"), 1)),
        (XY.set_index("t"), (("t",), ("x", "y"), 1)),
    ],
    ids=[
        "ode",
        "repeats",
        "runs",
        "pde",
        "state y",
        "capitals",
        "plane",
        "moving points",
        "temperature",
        "index",
    ],
)
def test_roles_are_inferred(frame, expected):
    assert roles(frame) == expected


def test_a_column_that_tells_repeated_times_apart_needs_its_role():
    frame = heat().rename(columns={"x": "depth"})
    with pytest.raises(InputError, match="--space depth .* --run depth"):
        roles(frame)
    assert roles(frame, space=["depth"]) == (("t", "depth"), ("u",), 1)


def test_files_are_matched_by_name_not_by_position():
    other = PLANE[["y", "u", "x", "t"]].rename(columns=str.upper)
    first, second = (run.states["u"] for run in read([PLANE, other], [], ReadOptions()).runs)
    assert np.array_equal(first.coords, second.coords) and np.array_equal(first.values, second.values)


@pytest.mark.parametrize(
    ("top", "low", "message"),
    [
        ([XY, oscillator()], [], "same names"),
        ([XY], [[heat()]], "axes"),
        ([XY.assign(x=0.0, y=3.0)], [], "constant"),
        ([XY[:2]], [], "Too few points"),
        ([XY * 1e200], [], "Choose a unit"),
        ([XY.assign(y=list("abc") * 50)], [], "'y' holds 'a'"),
        ([42], [], "Expected a path"),
    ],
)
def test_unusable_data_is_refused(top, low, message):
    with pytest.raises(InputError, match=message):
        read(top, low, ReadOptions())


def test_a_job_too_large_for_memory_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 1e6}))
    with pytest.raises(InputError, match="GB of memory.*Average"):
        roles(XY)


@pytest.mark.parametrize("layout", ["grid", "scattered", "steady"])
def test_inputs_are_interpolated_between_their_samples(layout):
    rng = np.random.default_rng(0)
    points = (
        rng.uniform(0, 1, (900, 2)) if layout == "scattered" else grid_points([np.linspace(0, 1, 30)] * 2)
    )
    slope, between = [layout != "steady", 2.0], rng.uniform(0.1, 0.9, (50, 2))
    assert interpolant(Samples.of(points, np.sin(points @ slope)))(between) == pytest.approx(
        np.sin(between @ slope), abs=1e-3
    )
