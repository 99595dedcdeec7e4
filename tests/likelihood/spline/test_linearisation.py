"""A patch's Gauss-Newton system against finite differences."""

import numpy as np
from likelihood.spline.examples import dense

from mfsindy.data.observations import Run, Samples, grid_points
from mfsindy.likelihood.spline.field_problem import FieldProblem
from mfsindy.likelihood.spline.linearisation import Linearisation, Reduction
from mfsindy.likelihood.spline.mesh import Region
from mfsindy.likelihood.spline.patch import Patch, Weights
from mfsindy.model.candidates.building import LibrarySettings, build_library
from mfsindy.model.candidates.centring import Centring
from mfsindy.model.terms.variables import Variables


def test_the_reduced_quadratic_is_the_schur_complement_of_a_numerical_jacobian():
    rng = np.random.default_rng(0)
    library = build_library(
        Variables(("t", "x"), ("a", "b")), LibrarySettings(1, 1, terms=["sin(a)", "a*b_x"])
    )
    points, ones = grid_points([np.linspace(0, 3, 12)] * 2), np.ones(2)

    def mean(_, p):
        return np.c_[np.sin(p.sum(1)), 3 + np.cos(p[:, 0] - p[:, 1])]

    run = Run({name: Samples.of(points, values) for name, values in zip("ab", mean(0, points).T)})
    centring = Centring(library, {}, frozenset())
    problem = FieldProblem(centring, [[run]], mean, ones, np.array([0, 3.0]), ones * [1, 2], ones[None], ones)
    patch = Patch(problem, Region(0, (np.linspace(0, 3, 3),) * 2))
    weights = Weights(np.full((1, 1, 2), 50.0), ones * [2, 3])
    field, c = patch.surrogate_field(), 0.3 * rng.standard_normal(library.free.shape)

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
    smoothing = patch.smoothing_cost(weights)
    for s in range(2):
        normal[s:n:2, s:n:2] += dense(smoothing.bands[s])
        gradient[s:n:2] += dense(smoothing.bands[s]) @ field[..., s].ravel() - smoothing.linear[:, s]

    linearisation = Linearisation(patch, field, c, weights)
    reduction = Reduction.of(linearisation, linearisation.factor(), np.arange(c.size))
    through = np.linalg.solve(normal[:n, :n], np.c_[normal[:n, n:], gradient[:n]])
    assert np.allclose(reduction.gram, normal[n:, n:] - normal[n:, :n] @ through[:, :-1], atol=1e-5)
    assert np.allclose(reduction.linear, normal[n:, :n] @ through[:, -1] - gradient[n:], atol=1e-5)
