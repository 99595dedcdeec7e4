"""A patch, which is a box of one run with a mesh, and the part of its cost that does not depend on the law.

    cost = Σ precision·(y - u)²  +  roughness penalty  +  tie  +  w² ∫ (rate - Φ(u) c)²

The first three are quadratic in the spline coefficients, and together are called the smoothing cost. A tie is
a lower level's initial and boundary conditions, used as a prior. The last part is the equation penalty, which
`linearisation` adds. Its integral is in units of the surrogates' length scales.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfsindy.data.coverage import covered
from mfsindy.data.observations import Array
from mfsindy.likelihood.spline.banded import BandedCost
from mfsindy.likelihood.spline.field_problem import FieldProblem
from mfsindy.likelihood.spline.mesh import Mesh, Region
from mfsindy.likelihood.spline.sum_of_squares import SumOfSquares
from mfsindy.likelihood.spline.ties import tie_cost
from mfsindy.model.measurement.sharing import Sharing
from mfsindy.tuning import (
    SPLINE_RIDGE,
    SPLINE_ROUGHNESS_ORDER,
    SPLINE_ROUGHNESS_WEIGHT,
    SPLINE_TIED_ROUGHNESS_FACTOR,
)


@dataclass(frozen=True, eq=False)
class Weights:
    """How much each part of the cost counts."""

    precision: Array  # (levels, runs, states) 1/σ² of a standardised sample; zero for a level that is unused
    penalty_weight: Array  # (states,) w: one over the equation's error allowed in a box of one length scale
    sharing: Sharing = Sharing()  # which tie there is, if any


class Patch:
    """A region's mesh, samples and quadrature. It caches the matrices that all laws have in common."""

    def __init__(self, problem: FieldProblem, region: Region) -> None:
        self.problem, self.run = problem, region.run
        self.mesh = Mesh(region, problem.degree)
        self.state_count = problem.state_count
        self.work = region.work(problem.degree, self.state_count)
        points = self.mesh.gauss_points
        self.known_variables = problem.known_variables(self.run, points)
        # A hole in the samples may be a hole in the medium, so the law is not imposed there.
        inside = np.any(
            [covered(runs[self.run], points, problem.length_scales) for runs in problem.levels], 0
        )
        volumes = inside * self.mesh.gauss_weights / problem.length_scales.prod()
        self.root_volumes = np.sqrt(volumes)  # the square root of each Gauss point's weight in the integral
        self.volume = float(volumes.sum())
        self._sums_of_squares: dict[int, list[SumOfSquares]] = {}
        self._tie_costs: dict[Sharing, BandedCost] = {}
        self._last_smoothing_cost: tuple[Array, Sharing, BandedCost] | None = None

    @property
    def name(self) -> str:
        """The patch's run and box, for a message."""
        return self.problem.patch_name(self.run, self.mesh.region.box)

    def surrogate_field(self) -> Array:
        """Return the spline coefficients of the surrogates' means, from which fits start."""
        problem = self.problem
        values = problem.surrogate_mean(self.run, self.mesh.nodes)
        return self.mesh.interpolate((values - problem.shift) / problem.scale)

    def sample_counts(self) -> Array:
        """Return the number of the top level's samples of each state."""
        return np.array([squares.count for squares in self._sums_of_squares_at(0)])

    def residual_squares(self, field: Array) -> Array:
        """Return the top level's sum of squared residuals for each state."""
        by_state = field.reshape(-1, self.state_count).T
        return np.array([squares(values) for squares, values in zip(self._sums_of_squares_at(0), by_state)])

    def _sums_of_squares_at(self, level: int) -> list[SumOfSquares]:
        """Return the sum of squares of each state's samples at a fidelity level."""
        if level not in self._sums_of_squares:
            box = self.mesh.region.box
            self._sums_of_squares[level] = [
                SumOfSquares.of(self.mesh, self.problem.samples(level, self.run, state, box))
                for state in range(self.state_count)
            ]
        return self._sums_of_squares[level]

    @cached_property
    def roughness(self) -> Array:
        """The band of a weak penalty on one state's high derivatives, in units of the cells.

        It keeps the field smooth at edges and in holes, where neither the samples nor the law determine it.
        """
        mesh = self.mesh
        order = min(SPLINE_ROUGHNESS_ORDER, mesh.degree)
        strength = SPLINE_ROUGHNESS_WEIGHT
        if mesh.region.tied:
            strength *= SPLINE_TIED_ROUGHNESS_FACTOR
        points_per_cell = 2 ** len(mesh.axes)
        weights = {}
        for a, widths in zip(mesh.axis_order, np.ix_(*(axis.widths_at_gauss for axis in mesh.axes))):
            orders = tuple(order if i == a else 0 for i in range(len(mesh.axes)))
            weight = strength * widths ** (2 * order) / points_per_cell
            weights[orders, orders] = np.broadcast_to(weight, mesh.gauss_shape)
        band = mesh.empty_band(1)
        mesh.add_gram(band, weights)
        band[:, 0] += SPLINE_RIDGE
        return band

    def smoothing_cost(self, weights: Weights) -> BandedCost:
        """Return the cost without the equation penalty. It is kept until the precision or the tie changes."""
        if self._last_smoothing_cost is not None:
            precision, sharing, cost = self._last_smoothing_cost
            if precision is weights.precision and sharing == weights.sharing:
                return cost
        cost = self.assemble_smoothing_cost(weights.precision, weights.sharing)
        self._last_smoothing_cost = weights.precision, weights.sharing, cost
        return cost

    def assemble_smoothing_cost(self, precision: Array, sharing: Sharing) -> BandedCost:
        """Return the cost without the equation penalty, and leave the one that is kept as it is."""
        bands = np.repeat(self.roughness[None], self.state_count, 0)
        linear, constant = np.zeros((self.mesh.size, self.state_count)), 0.0
        for level in np.flatnonzero(precision[:, self.run].any(1)).tolist():
            for state, squares in enumerate(self._sums_of_squares_at(level)):
                weight = precision[level, self.run, state]
                bands[state] += weight * squares.band
                linear[:, state] += weight * squares.linear
                constant += weight * squares.constant
        if sharing.discrepancy is None or self.run not in self.problem.conditions:
            return BandedCost(bands, linear, constant)
        if sharing not in self._tie_costs:
            self._tie_costs[sharing] = tie_cost(self.problem, self.mesh, sharing)
        tie = self._tie_costs[sharing]
        return BandedCost(bands + tie.bands, linear + tie.linear, constant + tie.constant)
