"""Meshes, dense matrices and small fits for the tests of the spline back end."""

import numpy as np

from mfsindy.data.observations import Run, Samples, grid_points
from mfsindy.likelihood.spline.field_problem import FieldProblem
from mfsindy.likelihood.spline.gauss_newton import minimise
from mfsindy.likelihood.spline.mesh import Region
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.likelihood.spline.patch import Patch, Weights
from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.terms.variables import Variables


def random_region(rng, cells, run=0):
    return Region(run, tuple(np.cumsum(rng.uniform(0.5, 1.5, n + 1)) for n in cells))


def dense(band):
    n = len(band)
    lower = sum(np.diag(band[: n - k, k], -k) for k in range(min(n, band.shape[1])))
    return lower + np.tril(lower, -1).T


def fitted_on_a_mesh(function, start, *, cells, penalty_weight, noise=0.0):
    points = grid_points([np.linspace(0, 2, 15), np.linspace(0, 2 * np.pi, 80)])
    run = Run({"u": Samples(points, np.random.default_rng(0).normal(function(*points.T), noise))}, {})
    library = build_library(Variables(("t", "x"), ("u",)), LibrarySettings(degree=1, derivatives=4))
    one = np.ones(1)
    problem = FieldProblem(
        Centring.of(library, [run]),
        [[run]],
        lambda _, p: function(*p.T)[:, None],
        np.ones(2),
        0 * one,
        one,
        0.01 * one[None],
        one,
    )
    patch = Patch(problem, Region(0, (np.linspace(0, 2, 8), np.linspace(0, 2 * np.pi, cells + 1))))
    objective = Objective([patch], Weights(np.full((1, 1, 1), 1e4), penalty_weight * one, problem.sharing))
    law = np.array([[start.get(str(term), 0.0) for term in library.terms]])
    return objective, minimise(objective, SplineFit.of(problem, law, [patch.surrogate_field()]))
