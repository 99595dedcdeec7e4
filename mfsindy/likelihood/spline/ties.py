"""A tie: a Gaussian prior on the initial and boundary values of a partial differential equation's solution.

The states (the unknown functions) are standardised B-splines with coefficients β, on a mesh over one run
(experiment). The prior comes from a lower level, a cheaper and less accurate data set of the same run.
`Conditions` holds the states that were fitted to that data set, and `Sharing` says which tie is wanted.

A face is the initial time, or one end of an axis of space. On each face, the lower level gives a mean m and a
covariance C for a state or its slope. With B as the spline basis there, the tie adds (Bβ - m)ᵀ C⁻¹ (Bβ - m)
to the sum of squares that the fit minimises. C includes the discrepancy: the standard deviation of the
difference between the two data sets' conditions, divided by that of the state. Periodic ends are tied to each
other instead.

Axis 0 is time, and a box is (lower corner, upper corner). The fit's normal matrix is stored as a band. With
time as the mesh's first axis, the whole initial state and each pair of opposite ends lie within that band.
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
    """Return the kinds of tie at the ends of space that the lower level allows, the most usual first.

    They are the choices for `Sharing.boundary`. "values" ties the states' values at every end, and "slopes"
    their slopes. "walls" ties the slope at an insulated end, where the slope is zero, and the value at any
    other end. "periodic" joins the ends that agree in the lower level, and treats the others as "walls" does.
    "free" ties the values, but only by the widest discrepancy.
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
    bands = np.repeat(mesh.empty_band(states=1)[None], states, 0)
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
    widest_discrepancy = CONDITION_DISCREPANCIES[-1]
    end_discrepancy = widest_discrepancy if sharing.boundary == "free" else sharing.discrepancy
    bounded_axes = [axis for axis in range(1, problem.axis_count) if axis not in periodic_axes]
    for state in range(problem.state_count):
        # An equation of second order in time has two initial conditions: the value and its time derivative.
        for order in range(problem.library.variables.time_order):
            yield (
                Face(axis=0, position=conditions.initial_time, state=state, order=order),
                sharing.discrepancy,
            )
        for axis, side in itertools.product(bounded_axes, (0, 1)):
            position = conditions.box[side, axis]
            is_wall = sharing.boundary in ("walls", "periodic") and conditions.is_insulated(axis, position)
            order = 1 if is_wall or sharing.boundary == "slopes" else 0
            yield Face(axis, position, state, order), end_discrepancy


def _prior_on_face(
    problem: FieldProblem, mesh: Mesh, conditions: Conditions, face: Face, discrepancy: float
) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
    """Return B, C⁻¹ and m for the standardised state, on a grid where the lower level covers the face."""
    lines, bases = [], []
    # The mesh reorders its axes, and `axis_order` gives each one's index among the data's axes.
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
        # An end's correlations in time would reach outside the band. So C is replaced by the diagonal matrix
        # of its absolute row sums, which has no less variance than C in any direction.
        precision = np.diag(1 / np.abs(covariance).sum(1))
    basis = sparse.csr_array(reduce(sparse.kron, bases))[covered]
    scale = problem.state_scale[face.state]
    shift = problem.state_shift[face.state] if face.order == 0 else 0.0
    return basis, sparse.csr_array(scale**2 * precision), (mean - shift) / scale


def _weighted_jumps(problem: FieldProblem, mesh: Mesh, axis: int, ends: Array) -> sparse.csr_array:
    """Return the matrix from β to the jumps between two ends, divided by their prior standard deviation.

    It has a row for each B-spline along the face, and for each order of derivative below the highest that any
    candidate term has along this axis. Derivatives are in units of the mesh's narrowest cell.
    """
    across = mesh.axes[mesh.axis_order.index(axis)]
    orders = range(max(problem.library.highest_orders[axis], 1))
    jumps = np.array([[-1, 1] @ across.basis(ends, k).toarray() * across.widths.min() ** k for k in orders])
    factors = [
        jumps / SPLINE_PERIODIC_JUMP if a == axis else sparse.eye_array(size)
        for a, size in zip(mesh.axis_order, mesh.shape)
    ]
    return sparse.csr_array(reduce(sparse.kron, factors))
