"""Suggestions of where to measure next."""

import io
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import field, heat_modes, oscillator, trajectory
from hypothesis import given, settings
from hypothesis import strategies as st

import mfsindy
from mfsindy.cli import main
from mfsindy.postprocess.design import greedy

FIXTURES = Path(__file__).parents[1] / "fixtures"


@settings(max_examples=20)
@given(st.integers(0, 999), st.integers(1, 3))
def test_each_pick_is_the_best_by_dense_conditioning(seed, measurements):
    rng = np.random.default_rng(seed)
    sensitivities, criterion = rng.standard_normal((6, measurements, 5)), rng.standard_normal((2, 5))

    def remaining_error(picks):
        rows = sensitivities[picks].reshape(-1, 5)
        return np.sqrt(np.trace(criterion @ np.linalg.inv(np.eye(5) + rows.T @ rows) @ criterion.T))

    choices = greedy.choose_greedily(sensitivities, criterion, lambda i: np.arange(6) == i)
    picked = []
    for pick, fraction in islice(choices, 3):
        assert pick == min(set(range(6)) - set(picked), key=lambda i: remaining_error([*picked, i]))
        picked.append(pick)
        assert fraction == pytest.approx(remaining_error(picked) / np.linalg.norm(criterion))


def test_suggested_points_narrow_the_error_as_promised_and_more_than_random_ones():
    data, rng = field(heat_modes, t=(0, 4, 6), x=(0, 6, 14), noise=0.05), np.random.default_rng(1)

    def discover(data):
        return mfsindy.discover(data, space="x", degree=1, derivatives=2)

    def error_with(t, x):
        more = pd.DataFrame({"t": t, "x": x, "u": rng.normal(heat_modes(t, x), first.noise["u"])})
        result = discover(pd.concat([data, more]))
        return result.equations[0].terms[0].std_error / result.noise["u"]

    first = discover(data)
    points, before = first.suggest(30), first.equations[0].terms[0].std_error / first.noise["u"]
    assert (list(points), len(points.drop_duplicates(["t", "x"]))) == (["t", "x", "error_left"], 30)
    after = error_with(points.t, points.x)
    assert after / before == pytest.approx(points.error_left.iloc[-1], rel=0.15)
    assert after < 0.9 * error_with(*rng.uniform(0, (4, 6), (30, 2)).T)


def test_a_nonlinear_decay_is_best_run_again_from_higher_up():
    def run(start, seed):
        return trajectory(lambda t, s: -s - 0.3 * s**2, {"x": start}, np.linspace(0, 4, 30), seed=seed)

    first = mfsindy.discover(run(1.0, 0), degree=2)
    start = first.suggest()
    assert list(start) == ["x", "error_left"]
    assert 1.1 < start.x[0] < 1.3
    assert start.error_left[0] < 0.7


def test_the_command_writes_run_labels_as_text(capsys):
    runs = [oscillator(start=s).assign(run=label) for label, s in (("=a", (2, 0)), ("=b", (0, 1)))]
    result = mfsindy.discover(pd.concat(runs), degree=1, out="out", overrides="report=false")
    main(["suggest", "out", "--count", "3", "--what", "points"])
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert set(table.run) <= {"'=a", "'=b"}
    assert table.t.tolist() == pytest.approx(result.suggest(3, what="points").t.tolist())


def test_an_earlier_format_suggests_starts_and_says_why_not_points():
    result = mfsindy.load(FIXTURES / "format1")
    assert list(result.suggest(2)) == ["x", "v", "error_left"]
    for options, message in [
        ({"what": "points"}, "Run the discovery again"),
        ({"what": "point"}, "Did you mean"),
        ({"count": 0}, "whole number"),
    ]:
        with pytest.raises(mfsindy.InputError, match=message):
            result.suggest(**options)
    with pytest.raises(mfsindy.InputError, match="error bars"):
        mfsindy.discover(oscillator(), method="paper").suggest()


def test_a_level_that_seems_to_share_the_field_does_not_hide_where_the_law_shows():
    """A decay rate shows best after one decay time, however well the cheap data holds the curve."""
    top = trajectory(lambda t, s: -s, {"x": 1.0}, np.linspace(0, 5, 12), noise=0.05)
    low = trajectory(lambda t, s: -s, {"x": 1.0}, np.linspace(0, 5, 300), noise=0.01, seed=1)
    result = mfsindy.discover(top, low=low, degree=1)
    points = result.suggest(3, what="points")
    assert result.fidelity[0]["shares"] == "field"
    assert (points.t.median(), points.error_left.iloc[-1] < 0.95) == (pytest.approx(1, abs=0.2), True)
