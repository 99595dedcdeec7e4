"""A patch, which is a box in time and space of one run (experiment) with a mesh of B-splines.

The states u of a partial differential equation, rate = Φ(u) c, are splines on the mesh. The rate is their
time derivative, and the terms Φ with the coefficients c are called the law. The field is the array of spline
coefficients. It is fitted to standardised samples y by minimising

    cost = Σ precision·(y - u)²  +  roughness penalty  +  tie  +  w² ∫ (rate - Φ(u) c)²

This module holds the first three parts, which are quadratic in the field and do not depend on the law.
Together they are the smoothing cost. The last part is the equation penalty, which `linearisation` adds. Its
integral is a sum over Gauss (quadrature) points, in units of the length scales of the surrogates, which are
the Gaussian processes that smooth each state's samples.

A level is a data set of one accuracy. Level 0 is the top one, the most accurate. A tie is a Gaussian prior on
the field's initial and boundary values, taken from a lower level.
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
    penalty_weight: Array  # (states,) w: 1/(the equation's error allowed in a box of one length scale)
    sharing: Sharing = Sharing()  # which tie there is: none if its `discrepancy` is None

    @property
    def top_precision(self) -> Array:
        """The precision (runs, states) of the top level's samples."""
        return self.precision[0]


class Patch:
    """A region's mesh, samples and quadrature. It caches the matrices that all laws have in common."""

    def __init__(self, problem: FieldProblem, region: Region) -> None:
        self.problem, self.run = problem, region.run
        self.mesh = Mesh(region, problem.degree)
        self.state_count = problem.state_count
        self.work = region.work(problem.degree, self.state_count)  # operations to factorise its matrix
        points = self.mesh.gauss_points
        self.known_variables = problem.known_variables(self.run, points)  # coordinates and measured inputs
        # A hole in the samples may be a hole in the medium, so the law is not imposed there.
        inside = np.any(
            [covered(runs[self.run], points, problem.length_scales) for runs in problem.levels], 0
        )
        volumes = inside * self.mesh.gauss_weights / problem.length_scales.prod()
        self.root_quadrature_weights = np.sqrt(
            volumes
        )  # the square root of each Gauss point's weight in the integral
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
        return self.mesh.interpolate((values - problem.state_shift) / problem.state_scale)

    def sample_counts(self) -> Array:
        """Return the number of the top level's samples of each state."""
        return np.array([squares.count for squares in self._sums_of_squares_at(level=0)])

    def residual_squares(self, field: Array) -> Array:
        """Return the top level's sum of squared residuals for each state."""
        by_state = field.reshape(-1, self.state_count).T
        sums_of_squares = self._sums_of_squares_at(level=0)
        return np.array([squares(values) for squares, values in zip(sums_of_squares, by_state)])

    def _sums_of_squares_at(self, level: int) -> list[SumOfSquares]:
        """Return Σ (y - u)² over one level's samples of each state, as a function of the field."""
        if level not in self._sums_of_squares:
            box = self.mesh.region.box
            self._sums_of_squares[level] = [
                SumOfSquares.of(self.mesh, self.problem.samples(level, self.run, state, box))
                for state in range(self.state_count)
            ]
        return self._sums_of_squares[level]

    @cached_property
    def roughness(self) -> Array:
        """The banded matrix of a weak penalty on one state's high derivatives, in units of the mesh's cells.

        It keeps the field smooth at edges and in holes, where neither the samples nor the law determine it.
        """
        mesh = self.mesh
        order = min(SPLINE_ROUGHNESS_ORDER, mesh.degree)
        strength = SPLINE_ROUGHNESS_WEIGHT
        if mesh.region.tied:  # such a field follows from its law, which this penalty would bias
            strength *= SPLINE_TIED_ROUGHNESS_FACTOR
        points_per_cell = 2 ** len(mesh.axes)
        weights = {}
        # The mesh reorders its axes, and `axis_order` gives each one's index among the data's axes.
        for a, widths in zip(mesh.axis_order, np.ix_(*(axis.widths_at_gauss for axis in mesh.axes))):
            orders = tuple(order if i == a else 0 for i in range(len(mesh.axes)))
            weight = strength * widths ** (2 * order) / points_per_cell
            weights[orders, orders] = np.broadcast_to(weight, mesh.gauss_shape)
        band = mesh.empty_band(states=1)
        mesh.add_gram(band, weights)
        band[:, 0] += SPLINE_RIDGE  # on the diagonal, for the polynomials that have no roughness
        return band

    def smoothing_cost(self, weights: Weights) -> BandedCost:
        """Return the smoothing cost, which is cached until the precision or the tie changes."""
        if self._last_smoothing_cost is not None:
            precision, sharing, cost = self._last_smoothing_cost
            if precision is weights.precision and sharing == weights.sharing:
                return cost
        cost = self.assemble_smoothing_cost(weights.precision, weights.sharing)
        self._last_smoothing_cost = weights.precision, weights.sharing, cost
        return cost

    def assemble_smoothing_cost(self, precision: Array, sharing: Sharing) -> BandedCost:
        """Return the smoothing cost for any precision, without reading or replacing the cached one."""
        bands = np.repeat(self.roughness[None], self.state_count, 0)
        linear, constant = np.zeros((self.mesh.size, self.state_count)), 0.0
        for level in np.flatnonzero(precision[:, self.run].any(1)).tolist():
            for state, squares in enumerate(self._sums_of_squares_at(level)):
                weight = precision[level, self.run, state]
                bands[state] += weight * squares.band
                linear[:, state] += weight * squares.linear
                constant += weight * squares.constant
        if not sharing.conditions_are_a_prior or self.run not in self.problem.conditions:
            return BandedCost(bands, linear, constant)
        if sharing not in self._tie_costs:
            self._tie_costs[sharing] = tie_cost(self.problem, self.mesh, sharing)
        tie = self._tie_costs[sharing]
        return BandedCost(bands + tie.bands, linear + tie.linear, constant + tie.constant)
