"""A lower level's initial and boundary conditions as a prior, against dense algebra and known fields."""

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import NdBSpline

from mfsindy.data.observations import Run, Samples, grid_points
from mfsindy.likelihood.conditions import Conditions, Face
from mfsindy.likelihood.estimate import SplinePiece
from mfsindy.likelihood.spline import banded
from mfsindy.likelihood.spline.field_problem import FieldProblem
from mfsindy.likelihood.spline.mesh import Mesh, Region
from mfsindy.likelihood.spline.ties import boundary_kinds, tie_cost
from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.model.terms.variables import Variables

LENGTHS = np.ones(2)


def mesh_to(last):
    return Mesh(Region(0, (np.linspace(0, 2, 8), np.linspace(0, last, 20)), tied=True), 7)


def problem_of(function, last):
    """With a lower level that knows this field well, on 30 positions from 0 to `last`."""
    mesh, points = mesh_to(last), grid_points([np.linspace(0, 2, 5), np.linspace(0, last, 30)])
    values = mesh.interpolate(function(*mesh.nodes.T)[:, None])
    draws = 1e-3 * np.random.default_rng(0).standard_normal((*values.shape, 200))
    piece = SplinePiece(0, 7, [axis.knots for axis in mesh.axes], values, draws)
    run = Run({"u": Samples.of(points, function(*points.T))})
    library = build_library(Variables(("t", "x"), ("u",)), LibrarySettings(degree=1, derivatives=2))
    conditions = {0: Conditions.of([piece], run, run, LENGTHS, np.ones(1))}
    shift, scale, one = np.array([0.3]), np.array([2.0]), np.ones((1, 1))
    return FieldProblem(
        Centring.of(library, [run]), [[run]], None, LENGTHS, shift, scale, one, one, conditions=conditions
    )


@pytest.mark.parametrize(
    ("function", "last", "periods", "ends"),
    [
        (lambda t, x: np.sin(x - t), 2 * np.pi, {1: 2 * np.pi}, "periodic"),
        (lambda t, x: np.sin(x - t), 2 * np.pi * 29 / 30, {1: 2 * np.pi}, "periodic"),
        (lambda t, x: np.cos(x) / (1 + t), np.pi, {}, "slopes"),
        (lambda t, x: np.sin(x / 2) / (1 + t), np.pi, {}, "walls"),
        (lambda t, x: np.sin(x) / (1 + t), np.pi, {}, "values"),
    ],
)
def test_the_lower_level_shows_its_kind_of_ends(function, last, periods, ends):
    problem = problem_of(function, last)
    assert (problem.conditions[0].periods, boundary_kinds(problem)[0]) == (pytest.approx(periods), ends)


def test_the_banded_tie_is_the_starts_normal_density_and_the_jumps_at_the_ends():
    problem, mesh = problem_of(lambda t, x: np.sin(x - t), 2 * np.pi), mesh_to(2 * np.pi)
    tie = tie_cost(problem, mesh, Sharing(discrepancy=0.03, boundary="periodic"))
    start = np.c_[0 * mesh.axes[1].nodes, mesh.axes[1].nodes]
    density = stats.multivariate_normal(
        *problem.conditions[0].values_on(Face(0, 0.0, 0, 0)).prior(start, 0.03, LENGTHS)
    )

    def both(function):
        field = mesh.interpolate((function(*mesh.nodes.T)[:, None] - 0.3) / 2)[..., 0]
        there = 0.3 + 2 * NdBSpline(tuple(axis.knots for axis in mesh.axes), field, 7)(start)
        flat = field.ravel()
        cost = flat @ banded.multiply(tie.bands[0], flat) - 2 * flat @ tie.linear[:, 0] + tie.constant
        return cost, 2 * (density.logpdf(density.mean) - density.logpdf(there))

    cost, distance = both(lambda t, x: 1.1 * np.sin(x) + 0.05 * np.cos(2 * x + t))
    assert (cost, distance > 5) == (pytest.approx(distance, rel=1e-3), True)
    cost, distance = both(lambda t, x: np.sin(x) + 0.01 * t * x)
    assert cost > distance + 1000
