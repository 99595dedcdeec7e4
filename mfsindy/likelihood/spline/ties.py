"""A tie: a lower level's initial and boundary conditions, as a Gaussian prior on the spline coefficients θ.

A face is the initial time, or one end of an axis of space. On each, the lower level gives a mean m and a
covariance C for the field or its slope, and the tie adds (Bθ - m)ᵀ C⁻¹ (Bθ - m) to the cost. C includes the
discrepancy by which the two levels' conditions may differ. Periodic ends are tied to each other instead.

With time as the mesh's first axis, the whole initial state and each pair of opposite ends lie within the
band.
"""

import itertools
from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from mfsindy.data.observations import Array
from mfsindy.likelihood.conditions import Conditions, Face
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.spline.banded import BandedCost, add_sparse
from mfsindy.likelihood.spline.field_problem import FieldProblem
from mfsindy.likelihood.spline.mesh import Mesh
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.tuning import CONDITION_DISCREPANCIES, SPLINE_PERIODIC_JUMP


def boundary_kinds(problem: Problem) -> list[str]:
    """Return the values of `Sharing.boundary` that the lower level's field allows, the most usual first.

    "values" and "slopes" tie those at every end. "walls" ties the slope at an insulated end, where it is
    zero, and the value at any other. "free" ties the values, but only by the widest discrepancy.
    """
    insulated = [
        conditions.is_insulated(axis, position)
        for conditions in problem.conditions.values()
        for axis in range(1, len(problem.length_scales))
        for position in conditions.box[:, axis]
    ]
    if not any(insulated):
        kinds = ["values", "slopes", "free"]
    elif all(insulated):
        kinds = ["slopes", "values", "free"]
    else:
        kinds = ["walls", "values", "slopes", "free"]
    if any(conditions.periods for conditions in problem.conditions.values()):
        return ["periodic", *kinds]
    return kinds


def tie_cost(problem: FieldProblem, mesh: Mesh, sharing: Sharing) -> BandedCost:
    """Return -2 log of the tie's density, up to a constant, for a mesh that covers a whole run."""
    conditions, states = problem.conditions[mesh.region.run], problem.state_count
    bands = np.repeat(mesh.empty_band(1)[None], states, 0)
    linear, constant = np.zeros((mesh.size, states)), 0.0
    periodic_axes = list(conditions.periods) if sharing.boundary == "periodic" else []
    for axis in periodic_axes:
        jumps = _weighted_jumps(problem, mesh, axis, conditions.box[:, axis])
        for band in bands:
            add_sparse(band, jumps.T @ jumps)
    for face, discrepancy in _tied_faces(problem, conditions, sharing, periodic_axes):
        basis, precision, mean = _prior_on_face(problem, mesh, conditions, face, discrepancy)
        add_sparse(bands[face.state], basis.T @ (precision @ basis))
        linear[:, face.state] += basis.T @ (precision @ mean)
        constant += mean @ (precision @ mean)
    return BandedCost(bands, linear, float(constant))


def _tied_faces(
    problem: FieldProblem, conditions: Conditions, sharing: Sharing, periodic_axes: list[int]
) -> Iterator[tuple[Face, float]]:
    """Yield each face that is tied to the lower level, with the discrepancy that it is allowed."""
    assert sharing.discrepancy is not None
    at_ends = CONDITION_DISCREPANCIES[-1] if sharing.boundary == "free" else sharing.discrepancy
    bounded_axes = [axis for axis in range(1, problem.axis_count) if axis not in periodic_axes]
    for state in range(problem.state_count):
        for order in range(problem.library.variables.time_order):
            yield Face(0, conditions.initial_time, state, order), sharing.discrepancy
        for axis, side in itertools.product(bounded_axes, (0, 1)):
            position = conditions.box[side, axis]
            is_wall = sharing.boundary in ("walls", "periodic") and conditions.is_insulated(axis, position)
            order = 1 if is_wall or sharing.boundary == "slopes" else 0
            yield Face(axis, position, state, order), at_ends


def _prior_on_face(
    problem: FieldProblem, mesh: Mesh, conditions: Conditions, face: Face, discrepancy: float
) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
    """Return B, C⁻¹ and m for the standardised field, at the face's nodes that the lower level covers."""
    lines, bases = [], []
    for a, axis in zip(mesh.axis_order, mesh.axes):
        line, order = (np.array([face.position]), face.order) if a == face.axis else (axis.nodes, 0)
        lines.append(line)
        bases.append(axis.basis(line, order))
    points = mesh.grid(lines)
    covered = np.flatnonzero(conditions.covers(points))
    mean, covariance = conditions.values_on(face).prior(points[covered], discrepancy, problem.length_scales)
    if face.axis == 0:
        root = solve_triangular(cholesky(covariance, lower=True), np.eye(len(covered)), lower=True)
        precision = root.T @ root
    else:
        # An end's correlations in time would leave the band. The diagonal matrix of C's absolute row sums
        # takes its place, as it has no less variance in any direction.
        precision = np.diag(1 / np.abs(covariance).sum(1))
    basis = sparse.csr_array(reduce(sparse.kron, bases))[covered]
    scale = problem.scale[face.state]
    shift = problem.shift[face.state] if face.order == 0 else 0.0
    return basis, sparse.csr_array(scale**2 * precision), (mean - shift) / scale


def _weighted_jumps(problem: FieldProblem, mesh: Mesh, axis: int, ends: Array) -> sparse.csr_array:
    """Return the matrix from θ to the jumps between two ends, over the standard deviation that they may have.

    It has a row for each B-spline along the face and each derivative below the library's highest. Derivatives
    are in units of the narrowest cell.
    """
    across = mesh.axes[mesh.axis_order.index(axis)]
    orders = range(max(problem.library.highest_orders[axis], 1))
    jumps = np.array([[-1, 1] @ across.basis(ends, k).toarray() * across.widths.min() ** k for k in orders])
    factors = [
        jumps / SPLINE_PERIODIC_JUMP if a == axis else sparse.eye_array(size)
        for a, size in zip(mesh.axis_order, mesh.shape)
    ]
    return sparse.csr_array(reduce(sparse.kron, factors))
