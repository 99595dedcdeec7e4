"""Tensor-product splines against dense matrices and SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from likelihood.spline.examples import dense, random_region
from scipy.interpolate import NdBSpline

from mfsindy.likelihood.spline.mesh import Mesh, Region


@settings(max_examples=15)
@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(1, 2), st.integers(0, 99))
def test_the_band_is_the_dense_normal_matrix(cells, states, seed):
    rng = np.random.default_rng(seed)
    mesh = Mesh(random_region(rng, cells), 3)
    slopes = {
        tuple(rng.integers(0, 3, len(cells))): rng.standard_normal((len(mesh.gauss_weights), states, states))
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
    mesh = Mesh(random_region(rng, [3, 6]), 5)
    field = rng.standard_normal((*mesh.shape, 1))
    spline = NdBSpline(tuple(mesh.axes[i].knots for i in (1, 0)), field[..., 0].T, 5)
    assert mesh.evaluate(field, (1, 3))[0] == pytest.approx(spline(mesh.gauss_points, nu=(1, 3)))


def test_the_error_of_a_derivative_falls_at_the_splines_order():
    def error(cells):
        mesh = Mesh(Region(0, (np.linspace(0, 6, cells + 1),)), 5)
        return np.abs(
            mesh.evaluate(mesh.interpolate(np.sin(mesh.nodes)), (1,)) - np.cos(mesh.gauss_points.T)
        ).mean()

    assert np.log2(error(20) / error(40)) == pytest.approx(5, abs=0.5)
