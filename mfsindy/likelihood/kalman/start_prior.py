"""The normal prior of the state vector at the start of each segment, in standardised units.

A segment is a stretch of a run (one experiment) with an initial state of its own. The state vector's
components are standardised as (value - shift)/unit. Each component of a segment's start is

    free     with a wide prior about the reference path, so that the samples determine it;
    tied     with the estimate from a lower level for its prior, widened by the discrepancy; or
    stated   by the user, as a number or in terms of the nonlinear parameters, with almost no variance.

The reference path is a trajectory close to the truth, (nodes, collocation stages, components). Its index
[mesh.is_first, -1] picks each segment's start. A lower level is a less accurate data set of the same runs,
and `problem.conditions` holds its estimates of their initial states. The discrepancy is the assumed standard
deviation of the difference between the two levels' initial states, divided by that of the state.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.likelihood.conditions import Face
from mfsindy.likelihood.kalman.dynamics import Dynamics
from mfsindy.likelihood.kalman.record import Segment
from mfsindy.likelihood.problem import Problem
from mfsindy.model.measurement.sharing import CONDITIONS
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative
from mfsindy.tuning import KALMAN_FREE_START_VARIANCE, KALMAN_STATED_START_VARIANCE


@dataclass(frozen=True, eq=False)
class StartPrior:
    """Independent normal priors. All its arrays are (segments, components)."""

    problem: Problem
    segments: Sequence[Segment]
    dynamics: Dynamics
    reference_path: Array

    def means(self, parameters: Array) -> Array:
        """Return the means, of which the stated ones may depend on the nonlinear parameters."""
        means, _ = self._unstated_moments
        if not self.problem.library.initial_states:
            return means
        stated = self._evaluate(self._stated_expressions, parameters)
        return np.where(self._is_stated, (stated - self.dynamics.shift) / self.dynamics.units, means)

    def mean_derivatives(self, parameters: Array, symbol: Symbol) -> Array:
        """Return the derivatives of the means in one nonlinear parameter."""
        derivatives = self._evaluate(
            [partial_derivative(x, symbol) for x in self._stated_expressions], parameters
        )
        return self._is_stated * derivatives / self.dynamics.units

    @cached_property
    def variances(self) -> Array:
        """The variances, which do not depend on the parameters."""
        _, variances = self._unstated_moments
        return np.where(self._is_stated, KALMAN_STATED_START_VARIANCE, variances)

    @cached_property
    def free_count(self) -> int:
        """The number of initial values that the samples have to determine."""
        segments = len(self.segments)
        # CONDITIONS means a tie narrower than the widest discrepancy, at which a tie determines nothing.
        if self.problem.sharing.kind == CONDITIONS:
            segments -= len(self._tied_segments)
        return max(segments * len(self.dynamics.units) - int(self._is_stated.sum()), 0)

    @cached_property
    def _tied_segments(self) -> list[int]:
        """The segments that begin at the time of a lower level's initial condition, if levels are tied."""
        conditions = self.problem.conditions
        if not self.problem.sharing.conditions_are_a_prior:
            return []
        return [
            i
            for i, segment in enumerate(self.segments)
            if segment.run in conditions and segment.times[0] == conditions[segment.run].initial_time
        ]

    @cached_property
    def _unstated_moments(self) -> tuple[Array, Array]:
        """The means and variances that the starts would have if none were stated."""
        problem, dynamics = self.problem, self.dynamics
        means = self.reference_path[dynamics.mesh.is_first, -1]
        variances = np.full(means.shape, KALMAN_FREE_START_VARIANCE)
        for i, component in itertools.product(self._tied_segments, range(len(dynamics.units))):
            conditions, unit = problem.conditions[self.segments[i].run], dynamics.units[component]
            order, state = divmod(component, dynamics.state_count)
            # The lower level's state, or its derivative of this order, at the initial time. In a time series
            # that is a single point, so the mean and the covariance have one entry each.
            initial = conditions.values_on(
                Face(axis=0, position=conditions.initial_time, state=state, order=order)
            )
            mean, covariance = initial.prior(
                initial.points, problem.sharing.discrepancy or 0.0, problem.length_scales
            )
            means[i, component] = (mean[0] - dynamics.shift[component]) / unit
            variances[i, component] = covariance[0, 0] / unit**2
        return means, variances

    @cached_property
    def _is_stated(self) -> Array:
        """Whether the user has stated each value. That only holds for a segment that starts its run."""
        problem, segments = self.problem, self.segments
        initial_states = problem.library.initial_states
        if not initial_states:
            return np.zeros((len(segments), len(self.dynamics.symbols)), bool)
        is_first_of_run = np.diff([segment.run for segment in segments], prepend=-1) != 0
        # If only a part of a long record is fitted, even the first segment may begin later than its run,
        # whose first time is box[0, 0].
        is_at_start = np.array([segment.times[0] <= problem.box(segment.run)[0, 0] for segment in segments])
        return np.outer(is_first_of_run & is_at_start, [x in initial_states for x in self.dynamics.symbols])

    @property
    def _stated_expressions(self) -> list[Expr]:
        """Each component's initial value as the user has stated it, or zero."""
        return [self.problem.library.initial_states.get(x, sympy.S.Zero) for x in self.dynamics.symbols]

    def _evaluate(self, expressions: Sequence[Expr], parameters: Array) -> Array:
        """Return the values of one expression for each component, at the start of each segment."""
        mesh = self.dynamics.mesh
        # The exogenous values include time and the inputs.
        values = {x: at_stages[mesh.is_first, -1] for x, at_stages in self.dynamics.exogenous.items()}
        values |= self.problem.parameter_layout.by_symbol(parameters, mesh.run[mesh.is_first])
        return Evaluator(values).matrix(expressions).T
