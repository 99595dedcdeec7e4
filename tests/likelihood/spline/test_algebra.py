"""The field likelihood's banded algebra against dense matrices and finite differences."""

import numpy as np
import pytest
from helpers import heat_modes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import NdBSpline

from mfsindy.data.observations import Run, Samples, grid_points
from mfsindy.likelihood.spline import banded
from mfsindy.likelihood.spline.discretisation import artefact, mesh_bias
from mfsindy.likelihood.spline.mesh import Mesh, Region
from mfsindy.likelihood.spline.misfit import Misfit
from mfsindy.likelihood.spline.objective import Objective, SplineFit
from mfsindy.likelihood.spline.patch import Linearisation, Patch, Reduction, Weights
from mfsindy.likelihood.spline.problem import FieldProblem
from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.terms.variables import Variables


def region(rng, cells, run=0):
    return Region(run, tuple(np.cumsum(rng.uniform(0.5, 1.5, n + 1)) for n in cells))


def dense(band):
    n = len(band)
    lower = sum(np.diag(band[: n - k, k], -k) for k in range(min(n, band.shape[1])))
    return lower + np.tril(lower, -1).T


@settings(max_examples=15)
@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(1, 2), st.integers(0, 99))
def test_the_band_is_the_dense_normal_matrix(cells, states, seed):
    rng = np.random.default_rng(seed)
    mesh = Mesh(region(rng, cells), 3)
    slopes = {
        tuple(rng.integers(0, 3, len(cells))): rng.standard_normal((len(mesh.volumes), states, states))
        for _ in range(3)
    }
    jacobian = sum(
        np.einsum("qes,iq->qeis", a, mesh.evaluate(np.eye(mesh.size), o)) for o, a in slopes.items()
    )
    jacobian, band = jacobian.reshape(-1, mesh.size * states), mesh.empty_band(states)
    mesh.add_gram(
        band, {(a, b): u.transpose(0, 2, 1) @ v for a, u in slopes.items() for b, v in slopes.items()}
    )
    assert np.allclose(dense(band), jacobian.T @ jacobian)


def test_a_mesh_evaluates_as_scipy_does():
    rng = np.random.default_rng(0)
    mesh = Mesh(region(rng, [3, 6]), 5)
    field = rng.standard_normal((*mesh.shape, 1))
    spline = NdBSpline(tuple(mesh.axes[i].knots for i in (1, 0)), field[..., 0].T, 5)
    assert mesh.evaluate(field, (1, 3))[0] == pytest.approx(spline(mesh.points, nu=(1, 3)))


def test_the_error_of_a_derivative_falls_at_the_splines_order():
    def error(cells):
        mesh = Mesh(Region(0, (np.linspace(0, 6, cells + 1),)), 5)
        return np.abs(
            mesh.evaluate(mesh.interpolate(np.sin(mesh.nodes)), (1,)) - np.cos(mesh.points.T)
        ).mean()

    assert np.log2(error(20) / error(40)) == pytest.approx(5, abs=0.5)


@pytest.mark.parametrize("scattered", [False, True])
def test_the_misfit_is_the_sum_of_squared_residuals(scattered):
    rng = np.random.default_rng(0)
    mesh = Mesh(region(rng, [3, 5]), 5)
    box = mesh.region.box
    points = (
        rng.uniform(*box, (90, 2))
        if scattered
        else grid_points([np.linspace(*ends, 9) for ends in box.T])[rng.integers(0, 81, 90)]
    )
    samples, field = Samples.of(points, rng.standard_normal(90)), rng.standard_normal(mesh.shape)
    fitted = NdBSpline(tuple(mesh.axes[i].knots for i in (1, 0)), field.T, 5)(samples.coords)
    assert (samples.grid is None) == scattered
    assert Misfit.of(mesh, samples)(field.ravel()) == pytest.approx(np.sum((samples.values - fitted) ** 2))


@pytest.mark.parametrize("rows", [2, 9])
def test_the_forward_solve_is_the_dense_one(rows):
    rng = np.random.default_rng(0)
    band, right = 0.02 * rng.standard_normal((350, 130)), rng.standard_normal((rows, 350))
    band[:, 0] += 3
    expected = np.linalg.solve(np.linalg.cholesky(dense(band)), right.T).T
    assert np.allclose(banded.Factor(band).forward(right), expected)


def test_the_reduced_quadratic_is_the_schur_complement_of_a_numerical_jacobian():
    rng = np.random.default_rng(0)
    library = build_library(
        Variables(("t", "x"), ("a", "b")), LibrarySettings(1, 1, terms=["sin(a)", "a*b_x"])
    )
    points, ones = grid_points([np.linspace(0, 3, 12)] * 2), np.ones(2)

    def mean(_, p):
        return np.c_[np.sin(p.sum(1)), 3 + np.cos(p[:, 0] - p[:, 1])]

    run = Run({name: Samples.of(points, values) for name, values in zip("ab", mean(0, points).T)})
    origin = Centring(library, {}, frozenset())
    problem = FieldProblem(origin, [[run]], mean, ones, np.array([0, 3.0]), ones * [1, 2], ones[None], ones)
    patch = Patch(problem, Region(0, (np.linspace(0, 3, 3),) * 2))
    weights = Weights(np.full((1, 1, 2), 50.0), ones * [2, 3])
    field, c = patch.start(), 0.3 * rng.standard_normal(library.free.shape)

    def residual(z):
        return Linearisation(
            patch, z[: field.size].reshape(field.shape), z[field.size :].reshape(c.shape), weights
        ).residual.ravel()

    here = np.r_[field.ravel(), c.ravel()]
    # The normal matrix has a condition number of 5e9, which would magnify the round-off of a short step. A
    # five-point stencil with a long one is a hundred times within the tolerance.
    stencil = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
    jacobian = np.transpose(
        [sum(w * residual(here + k * h) for k, w in stencil.items()) / 1e-3 for h in 1e-3 * np.eye(len(here))]
    )
    normal, gradient, n = jacobian.T @ jacobian, jacobian.T @ residual(here), field.size
    bands, pull = patch.base(weights).bands, patch.base(weights).pull
    for s in range(2):
        normal[s:n:2, s:n:2] += dense(bands[s])
        gradient[s:n:2] += dense(bands[s]) @ field[..., s].ravel() - pull[:, s]

    state = Linearisation(patch, field, c, weights)
    reduction = Reduction.of(state, state.factor(), np.arange(c.size))
    through = np.linalg.solve(normal[:n, :n], np.c_[normal[:n, n:], gradient[:n]])
    assert np.allclose(reduction.gram, normal[n:, n:] - normal[n:, :n] @ through[:, :-1], atol=1e-5)
    assert np.allclose(reduction.pull, normal[n:, :n] @ through[:, -1] - gradient[n:], atol=1e-5)


def fitted_on_a_mesh(function, start, *, cells, stiffness, noise=0.0):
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
    objective = Objective([patch], Weights(np.full((1, 1, 1), 1e4), stiffness * one, problem.sharing))
    law = np.array([[start.get(str(term), 0.0) for term in library.terms]])
    return objective, objective.minimise(SplineFit.of(problem, law, [patch.start()]))


def test_the_bias_of_a_coarse_mesh_is_estimated():
    """Of the diffusivity of clean heat, which only the mesh keeps from being 0.1."""
    objective, fit = fitted_on_a_mesh(heat_modes, {"u_xx": 0.1}, cells=7, stiffness=1e3)
    error = abs(fit.coefficients.sum() - 0.1)
    assert error > 1e-6
    assert error / 2 < np.abs(mesh_bias(objective, fit)).max() < 4 * error


@pytest.mark.parametrize("true", [0.0, 0.01])
def test_a_fourth_derivative_that_only_lets_the_field_follow_noise_is_an_artefact(true):
    def waves(t, x):
        return sum(np.exp(-(0.1 * k**2 + true * k**4) * t) * np.sin(k * x + k) for k in (1, 2, 3))

    objective, fit = fitted_on_a_mesh(
        waves, {"u_xx": 0.1, "u_xxxx": -0.005}, cells=24, stiffness=100, noise=0.01
    )
    part = artefact(objective, fit, (objective.library.space_orders == 4) & (fit.coefficients != 0))
    assert part == pytest.approx(0 if true else 1, abs=0.1)
