"""A lower level's set-up as a Gaussian prior on a patch's spline coefficients.

With time as the mesh's outermost axis, the whole start and each pair of opposite ends lie within the band.
"""

import itertools
from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from mfsindy.data.observations import Array, grid_points
from mfsindy.likelihood.conditions import Conditions, Face
from mfsindy.likelihood.problem import Problem
from mfsindy.likelihood.spline.banded import BandedCost
from mfsindy.likelihood.spline.mesh import Mesh
from mfsindy.likelihood.spline.problem import FieldProblem
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.tuning import CONDITION_DISCREPANCIES

_JUMP = 1e-3  # of the state's deviation over one cell; the mesh does not hold a field's ends more exactly


def tie_of(problem: FieldProblem, mesh: Mesh, sharing: Sharing) -> BandedCost:
    set_up, states = problem.conditions[mesh.region.run], len(problem.shift)
    bands, pull = np.repeat(mesh.empty_band(1)[None], states, 0), np.zeros((mesh.size, states))
    periodic = list(set_up.periods) if sharing.boundary == "periodic" else []
    for axis in periodic:
        jumps = _jumps(problem, mesh, axis, set_up.box[:, axis])
        for band in bands:
            _add(band, jumps.T @ jumps)
    constant = 0.0
    for face, slack in _faces(problem, set_up, sharing, periodic):
        basis, precision, target = _observed(problem, mesh, set_up, face, slack)
        _add(bands[face.state], basis.T @ (precision @ basis))
        pull[:, face.state] += basis.T @ (precision @ target)
        constant += target @ (precision @ target)
    return BandedCost(bands, pull, float(constant))


def kinds_of_ends(problem: Problem) -> list[str]:
    """Those that the lower level allows, the most usual first."""
    walls = {
        set_up.is_insulated(axis, position)
        for set_up in problem.conditions.values()
        for axis in range(1, len(problem.length_scales))
        for position in set_up.box[:, axis]
    }
    kinds = ["slopes", "values"] if walls == {True} else ["walls"] * (True in walls) + ["values", "slopes"]
    return ["periodic"] * any(set_up.periods for set_up in problem.conditions.values()) + kinds + ["free"]


def _faces(
    problem: FieldProblem, set_up: Conditions, sharing: Sharing, periodic: list[int]
) -> Iterator[tuple[Face, float]]:
    assert sharing.discrepancy is not None
    for state in range(len(problem.shift)):
        for order in range(problem.library.variables.time_order):
            yield Face(0, set_up.begin, state, order), sharing.discrepancy
        for axis, side in itertools.product(range(1, len(problem.length_scales)), (0, 1)):
            if axis not in periodic:
                position = set_up.box[side, axis]
                by_slope = sharing.boundary == "slopes" or (
                    sharing.boundary in ("walls", "periodic") and set_up.is_insulated(axis, position)
                )
                slack = CONDITION_DISCREPANCIES[-1] if sharing.boundary == "free" else sharing.discrepancy
                yield Face(axis, position, state, int(by_slope)), slack


def _observed(
    problem: FieldProblem, mesh: Mesh, set_up: Conditions, face: Face, slack: float
) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
    """The basis at the face's nodes, and the precision and the standardised mean of the field there."""
    lines = [np.array([face.position]) if a == face.axis else x.nodes for a, x in zip(mesh.order, mesh.axes)]
    points = grid_points(lines)[:, np.argsort(mesh.order)]
    bases = [x.basis(line, face.order * (a == face.axis)) for a, x, line in zip(mesh.order, mesh.axes, lines)]
    known = np.flatnonzero(set_up.covers(points))
    mean, covariance = set_up.trace(face)(points[known], slack, problem.length_scales)
    scale, shift = problem.scale[face.state], problem.shift[face.state] * (face.order == 0)
    if face.axis == 0:
        root = solve_triangular(cholesky(covariance, lower=True), np.eye(len(known)), lower=True)
        precision = root.T @ root
    else:  # an end's correlations in time would leave the band; this diagonal is wider in every direction
        precision = np.diag(1 / np.abs(covariance).sum(1))
    basis = sparse.csr_array(reduce(sparse.kron, bases))[known]
    return basis, sparse.csr_array(scale**2 * precision), (mean - shift) / scale


def _jumps(problem: FieldProblem, mesh: Mesh, axis: int, ends: Array) -> sparse.csr_array:
    """Between the two ends, in each derivative that a law can feel and for each spline along the face."""
    line, orders = mesh.axes[mesh.order.index(axis)], range(max(problem.library.highest_orders[axis], 1))
    jumps = np.array([[-1, 1] @ line.basis(ends, k).toarray() * line.widths.min() ** k for k in orders])
    factors = [
        jumps / _JUMP if a == axis else sparse.eye_array(x.size) for a, x in zip(mesh.order, mesh.axes)
    ]
    return sparse.csr_array(reduce(sparse.kron, factors))


def _add(band: Array, gram: sparse.sparray) -> None:
    upper = sparse.triu(gram, format="coo")
    upper.eliminate_zeros()
    band[upper.row, upper.col - upper.row] += upper.data
