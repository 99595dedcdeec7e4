"""Sets up gradient matching for a law (differential equations) that the user has written, perhaps in part.

Gradient matching estimates parameters by comparing each right-hand side with the rate, the time derivative,
of a curve that smooths the samples. The user writes `?` for an unknown part of an equation. The parameters of
dx/dt = -k·x + ? cannot be estimated while the `?` is ignored, so some polynomial terms, the placeholders, are
fitted along with them. The placeholders' coefficients are thrown away afterwards, and model selection then
decides what the `?` really is.

The library lists the law's terms. A fixed term has a known coefficient, a free one may be chosen, and a
forced one is a free term that must be chosen. Outputs are measured functions of the states. A run is one
experiment, a column is one measured variable, a map is a discrete-time law, and a field is a PDE's state.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.interpolation import interpolant
from mfsindy.data.observations import Array, Orders, Run, Samples
from mfsindy.discovery.initialise.curves import Curve, Tabulated
from mfsindy.discovery.initialise.gradient_matching import GradientMatching, Target
from mfsindy.model.candidates.library import Library
from mfsindy.model.parameters import Parameter
from mfsindy.model.terms.evaluation import zero_where_undefined
from mfsindy.tuning import (
    MATCHING_END_TOLERANCE,
    MATCHING_EXTRA_FIELD_POINTS,
    MATCHING_EXTRA_LENGTHS,
    MATCHING_MOST_PLACEHOLDERS,
    MATCHING_MOST_STEPS,
    MATCHING_MOST_STEPS_OF_RUN,
    MATCHING_PLACEHOLDER_DEGREES,
    MATCHING_RELATIVE_ERROR,
    MATCHING_STEPS_PER_LENGTH,
)


@dataclass(frozen=True)
class SmoothedData:
    """The runs of one data set, and the curves that smooth their columns."""

    runs: Mapping[int, Run]  # by the index that the curves know them by
    curves: Mapping[str, Curve]  # by column
    length_scale: float  # of the curves, in time
    map_step: float  # the time step if the law is a map, and zero for a differential equation
    steps_per_length: float = MATCHING_STEPS_PER_LENGTH  # time steps in one length scale
    points: Sequence[Array] = ()  # for each run of a field, the points where its curves are reliable

    def unmeasured_states(self, library: Library) -> list[Symbol]:
        """Return the part of the library's state vector that has no curve."""
        variables = library.variables
        return [x for x in variables.state_vector if variables.state_of(x) not in self.curves]


class _Grid(NamedTuple):
    """Where gradient matching compares the law with the curves."""

    times: Array  # (runs, steps + 1) the ends of the steps
    points: Array  # (runs, steps, axes) at which the law is evaluated
    is_inside: Array  # (runs, steps) whether the step lies within its run


def placeholder_choices(library: Library, data: SmoothedData) -> list[Array]:
    """Return the sets of placeholders to try, as masks (states, terms), the largest first.

    The smallest has only the free terms that are forced or contain a parameter. The others add a polynomial
    to each equation that involves a parameter or an unmeasured state.
    """
    states, unmeasured = library.variables.states, set(data.unmeasured_states(library))
    free, forced, is_fixed = (
        mask[: len(states)] for mask in (library.free, library.forced, library.fixed != 0)
    )
    has_parameter = library.has_parameter.any(1)
    has_unmeasured = np.array([bool(term.free_symbols & unmeasured) for term in library.terms])
    needs_polynomial = (
        (is_fixed & (has_parameter | has_unmeasured)).any(1)
        | (free & has_parameter).any(1)
        | [state not in data.curves for state in states]
    )
    smallest = free & (has_parameter | forced)
    polynomials = [
        smallest | (free & needs_polynomial[:, None] & (library.complexity <= degree))  # roughly its degree
        for degree in MATCHING_PLACEHOLDER_DEGREES
    ]
    polynomials = [mask for mask in polynomials if mask.sum() <= MATCHING_MOST_PLACEHOLDERS]
    if not unmeasured:
        polynomials = polynomials[:1]  # only the highest degree
    distinct = {mask.tobytes(): mask for mask in [*polynomials, smallest]}
    return list(distinct.values())


class CompletedLaw:
    """A law's fixed terms and placeholders, as first-order equations in which only parameters are unknown."""

    def __init__(self, library: Library, data: SmoothedData, placeholders: Array) -> None:
        """Take the mask (states, terms) of the placeholders, whose coefficients become further parameters."""
        self.library, self.data = library, data
        self.unmeasured = data.unmeasured_states(library)
        self.parameters = list(library.parameters)
        states, state_vector = len(library.variables.states), library.variables.state_vector
        self.right_hand_sides = [
            sympy.Add(*(c * term for c, term in zip(row.tolist(), library.terms) if c != 0))
            for row in library.fixed[:states]
        ]
        for equation, j in np.argwhere(placeholders).tolist():
            coefficient = Parameter(f"coefficient {equation} {j}")
            self.parameters.append(coefficient)
            self.right_hand_sides[equation] += coefficient.symbol * library.terms[j]
        # A law of second order has the state vector (x, dx/dt), whose derivative is (dx/dt, right-hand side).
        self.derivatives = dict(zip(state_vector, [*state_vector[states:], *self.right_hand_sides]))

    def matching(self, runs: Sequence[int], *, full_length: bool) -> GradientMatching:
        """Return the matching problem on these runs. Unless `full_length`, long runs are cut short."""
        is_field = len(self.library.variables.axes) > 1
        grid = _field_grid(self.data, runs) if is_field else _series_grid(self.data, runs, full_length)
        known, initial_inputs = self._known_values(runs, grid.points)
        return GradientMatching(
            parameters=[p.symbol for p in self.parameters],
            unmeasured={x: self.derivatives[x] for x in self.unmeasured},
            initial_states=[self.library.initial_states[x] for x in self.unmeasured],
            targets=self._targets(runs, grid),
            times=grid.times,
            known=known,
            initial_inputs=initial_inputs,
            discrete=bool(self.data.map_step),
        )

    def unmeasured_curves(self, matching: GradientMatching, theta: Array, path: Array) -> dict[str, Curve]:
        """Return the curve of each unmeasured state, for one set of parameters `theta` (runs, parameters).

        `matching` has to cover all runs. `path` (1, runs, steps + 1, unmeasured) holds the unmeasured states
        as `matching` integrates them for that one set.
        """
        variables, evaluate = self.library.variables, matching.evaluator(theta[None], path)
        step_times = matching.known[Symbol(variables.axes[0])]  # the first axis is time

        def by_run(times: Array, rows: Array) -> dict[int, Samples]:
            return {run: Samples(t[:, None], y) for run, t, y in zip(self.data.runs, times, rows)}

        curves: dict[str, Curve] = {}
        for state, right_hand_side in zip(variables.states, self.right_hand_sides):
            if state in self.data.curves:
                continue
            # The state and, in a law of second order, its first derivative.
            indices = [k for k, x in enumerate(self.unmeasured) if variables.state_of(x) == state]
            tables = [by_run(matching.times, path[0, :, :, k]) for k in indices]
            rate = zero_where_undefined(evaluate.matrix([right_hand_side])[0, 0])  # one expression, one set
            curves[state] = Tabulated(
                [*tables, by_run(step_times, rate)], relative_error=MATCHING_RELATIVE_ERROR
            )
        return curves

    def _known_values(
        self, runs: Sequence[int], points: Array
    ) -> tuple[dict[Symbol, Array], dict[Symbol, Array]]:
        """Return the coordinates, inputs and measured states at the points, and the initial inputs."""
        data, variables = self.data, self.library.variables
        known = dict(zip(map(Symbol, variables.axes), np.moveaxis(points, 2, 0)))
        initial_inputs = {}
        for name in variables.inputs:
            inputs = [interpolant(data.runs[i].inputs[name], "linear") for i in runs]
            known[Symbol(name)] = np.array([f(run_points) for f, run_points in zip(inputs, points)])
            # A run's box holds the lower and the upper corner of its domain, and the lower is its start.
            initial_inputs[Symbol(name)] = np.array(
                [f(data.runs[i].box[:1])[0] for f, i in zip(inputs, runs)]
            )
        used = set(variables.state_vector).union(*(f.free_symbols for f in self.right_hand_sides))
        for symbol in sorted(used - set(self.unmeasured), key=str):
            state_derivative = variables.state_derivative(symbol.name)
            if state_derivative is not None:  # the symbol is a state, or a derivative of one
                state, orders = state_derivative  # the state's index, and the derivative's order by axis
                known[symbol], _ = _predict(data.curves[variables.states[state]], orders, runs, points)
        return known, initial_inputs

    def _targets(self, runs: Sequence[int], grid: _Grid) -> list[Target]:
        """Return what the law has to match: the measured states' rates, and the outputs.

        A target that depends on no parameter or unmeasured state is left out, unless all are like that.
        """
        data, variables = self.data, self.library.variables

        def target(expression: Expr, column: str, orders: Orders) -> Target:
            mean, variance = _predict(data.curves[column], orders, runs, grid.points)
            # A curve's variance omits the bias of smoothing, so a fraction of the target's size is added. The
            # origin of a value is arbitrary, so its size is taken about its mean. A rate's is about zero.
            is_value = data.map_step or not any(orders)
            squared_size = mean.var() if is_value else np.mean(mean**2)
            least_variance = MATCHING_RELATIVE_ERROR**2 * squared_size or 1.0
            return Target(expression, mean, weights=grid.is_inside / np.sqrt(variance + least_variance))

        equations = zip(variables.states, self.right_hand_sides)
        targets = [target(f, state, variables.rate_orders) for state, f in equations if state in data.curves]
        targets += [
            target(output, column, variables.no_derivative_orders)
            for column, output in zip(variables.observed, self.library.outputs)
        ]
        unknown = {*self.unmeasured, *(p.symbol for p in self.parameters)}
        return [t for t in targets if t.expression.free_symbols & unknown] or targets


def _predict(curve: Curve, orders: Orders, runs: Sequence[int], points: Array) -> Array:
    """Return the mean and the variance (2, runs, steps) of one derivative of a curve."""
    predictions = (curve.predict(run, x, [], variances=[orders]) for run, x in zip(runs, points))
    return np.array([[means[orders], variances[orders]] for means, variances in predictions]).swapaxes(0, 1)


def _field_grid(data: SmoothedData, runs: Sequence[int]) -> _Grid:
    """Return random points of a field. Nothing is integrated there, so their order does not matter."""
    rng, reliable = np.random.default_rng(0), dict(zip(data.runs, data.points))
    count = MATCHING_MOST_STEPS // len(runs) + MATCHING_EXTRA_FIELD_POINTS
    points = np.array([rng.choice(reliable[run], count) for run in runs])
    times = np.pad(points[:, :, 0], ((0, 0), (0, 1)), "edge")
    return _Grid(times, points, is_inside=np.ones(points.shape[:2], bool))


def _series_grid(data: SmoothedData, runs: Sequence[int], full_length: bool) -> _Grid:
    """Return equally many time steps for each run. A shorter run is padded beyond its end."""
    by_run = [_time_steps(data, data.runs[run]) for run in runs]
    count = max(map(len, by_run))
    if not full_length:
        count = min(count, MATCHING_MOST_STEPS_OF_RUN + 1, MATCHING_MOST_STEPS // len(runs) + 1)
    padding = np.arange(1, count) * data.map_step  # steps of no length, unless the law is a map
    times = np.array([np.r_[t, t[-1] + padding][:count] for t in by_run])
    last_times, lengths = np.array([[data.runs[run].box[1, 0]] for run in runs]), np.diff(times)
    is_inside = (lengths > 0) & (times[:, 1:] <= last_times + MATCHING_END_TOLERANCE * lengths)
    points = times[:, :-1] if data.map_step else (times[:, :-1] + times[:, 1:]) / 2
    return _Grid(times, points[:, :, None], is_inside)


def _time_steps(data: SmoothedData, run: Run) -> Array:
    """Return the ends of a run's steps: several in a length scale, and more where samples are close."""
    first_time = run.box[0, 0]
    sampled = np.union1d(
        first_time, np.concatenate([samples.coords[:, 0] for samples in run.states.values()])
    )
    if data.map_step:
        return sampled[0] + data.map_step * np.arange(round(np.ptp(sampled) / data.map_step) + 1)
    steps_for_duration = data.steps_per_length * np.diff(sampled) / data.length_scale
    # A fixed number of further steps is shared equally among the gaps between samples.
    steps_for_each_gap = MATCHING_EXTRA_LENGTHS * data.steps_per_length / (len(sampled) - 1)
    steps_so_far = np.cumsum(np.r_[0, steps_for_duration + steps_for_each_gap])
    return np.interp(np.linspace(0, steps_so_far[-1], int(steps_so_far[-1]) + 1), steps_so_far, sampled)
