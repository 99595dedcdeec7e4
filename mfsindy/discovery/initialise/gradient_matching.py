"""The residuals of gradient matching (Varah, 1982) and their Jacobian, for many sets of parameters at once.

The law, a system of differential equations with parameters θ, has measured states x and unmeasured states v:

    x' = f(x, v; θ),    v' = g(x, v; θ)

x is taken from its surrogates, Gaussian processes that smooth its samples. With that x, the equations of v
are integrated to give v's trajectory, the path. Then f is compared with the surrogates' time derivative:

    misfit(θ) = mean of (weight · (f(x, v; θ) - x'))²

over the runs (experiments), the time steps and the equations. A measured function of the states is compared
with its own surrogate likewise. Since x is never integrated, even a chaotic or an oscillating law stays in
step with the data, and the misfit has few local minima. In a map, a discrete-time law, x' and v' stand for
the next values.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative, zero_where_undefined
from mfsindy.model.terms.poles import crosses_pole, denominators_and_numerators

# An `Evaluator` computes expressions from arrays for their symbols, and its results have the shape of the
# first array. This dummy symbol, which no expression has, is put first to set that shape.
_SHAPE = Symbol("")


@dataclass(frozen=True)
class Target:
    """A right-hand side or a measured function, and the values that the surrogates give it."""

    expression: Expr
    values: Array  # (runs, steps)
    weights: Array  # (runs, steps) 1/(each value's standard error), and zero beyond the end of a run


@dataclass(frozen=True, eq=False)
class GradientMatching:
    """The least-squares problem above, on a grid of time steps.

    Throughout, `theta` (sets, runs, parameters) holds several alternative sets of parameter values, and a
    `path` holds the unmeasured states for each set (sets, runs, steps + 1, unmeasured). The law is evaluated
    in the middle of each step, or for a map at its beginning.
    """

    parameters: Sequence[Symbol]
    unmeasured: Mapping[Symbol, Expr]  # each unmeasured state, with its right-hand side g
    initial_states: Sequence[Expr]  # of the unmeasured states
    targets: Sequence[Target]
    times: Array  # (runs, steps + 1) the ends of the steps
    known: Mapping[Symbol, Array]  # (runs, steps) the coordinates, the inputs and the measured states
    initial_inputs: Mapping[Symbol, Array]  # (runs,) the inputs at the initial time
    discrete: bool  # whether the law is a map

    def truncated(self, steps: int) -> "GradientMatching":
        """Return the problem on the first `steps` time steps of each run."""
        return replace(
            self,
            targets=[Target(t.expression, t.values[:, :steps], t.weights[:, :steps]) for t in self.targets],
            times=self.times[:, : steps + 1],
            known={x: values[:, :steps] for x, values in self.known.items()},
        )

    def integrate(self, theta: Array) -> Array:
        """Return the path of the unmeasured states.

        A step of length h gives v + h (I - h J/2)⁻¹ g, with J = ∂g/∂v. This linearly implicit midpoint rule
        stays stable however stiff a random set of parameters makes the law.
        """
        lengths, count, equations = np.diff(self.times), len(self.unmeasured), list(self.unmeasured.values())
        path = np.empty((*theta.shape[:2], self.times.shape[1], count))
        if count == 0:
            return path
        path[:, :, 0] = v = self._evaluate_initially(theta, self.initial_states)
        parameters = dict(zip(self.parameters, np.moveaxis(theta, 2, 0)))
        drivers = set().union(*(g.free_symbols for g in equations)) & self.known.keys()
        for k in range(lengths.shape[1]):
            known = {x: self.known[x][:, k] for x in drivers}
            evaluate = Evaluator({**dict(zip(self.unmeasured, np.moveaxis(v, 2, 0))), **parameters, **known})
            g = _stack_last(evaluate, equations)
            if self.discrete:
                v = g
            else:
                dg_dv = _stack_last(evaluate, self._dg_dv_entries).reshape(*v.shape, count)
                v = v + (_step_matrix(dg_dv, lengths[:, k]) @ g[..., None])[..., 0]
            path[:, :, k + 1] = v
        return path

    def evaluator(self, theta: Array, path: Array) -> Evaluator:
        """Return an evaluator of expressions at every step (sets, runs, steps)."""
        states = self._at_steps(path)
        return Evaluator(
            {
                _SHAPE: np.broadcast_to(0.0, states.shape[:3]),
                **dict(zip(self.unmeasured, np.moveaxis(states, 3, 0))),
                **dict(zip(self.parameters, np.moveaxis(theta[:, :, None], 3, 0))),
                **self.known,
            }
        )

    def residuals(self, theta: Array, path: Array) -> Array:
        """Return the weighted residuals (sets, runs, steps, targets), whose squares add up to the misfit.

        They are NaN in a run where a denominator of the law passes through zero. A map is exempt, since it
        may jump over such a pole.
        """
        evaluate, expressions = self.evaluator(theta, path), [target.expression for target in self.targets]
        predicted = _stack_last(evaluate, expressions)
        if not self.discrete:
            for expression in (*expressions, *self.unmeasured.values()):
                terms = [(1, expression)]  # pairs of a coefficient and a term
                for quotient in denominators_and_numerators(evaluate, terms, frozenset(self.parameters)):
                    predicted[crosses_pole(quotient).any(axis=2)] = np.nan  # at any step of the run
        return (predicted - np.dstack([target.values for target in self.targets])) * self._weights

    def jacobian(self, theta: Array, path: Array) -> Array:
        """Return the derivatives of the residuals (sets, runs, steps, targets, parameters)."""
        evaluate, expressions = self.evaluator(theta, path), [target.expression for target in self.targets]
        jacobian = _evaluate_jacobian(evaluate, expressions, self.parameters)
        if self.unmeasured:
            dv_dtheta = self._at_steps(self._sensitivities(theta, path, evaluate))
            jacobian += _evaluate_jacobian(evaluate, expressions, list(self.unmeasured)) @ dv_dtheta
        return zero_where_undefined(jacobian * self._weights[..., None])

    def _sensitivities(self, theta: Array, path: Array, evaluate: Evaluator) -> Array:
        """Return S = ∂v/∂θ along the path, by the recursion S ← a S + b of the linearised steps."""
        equations = list(self.unmeasured.values())
        dg_dv = _evaluate_jacobian(evaluate, equations, list(self.unmeasured))
        dg_dtheta = _evaluate_jacobian(evaluate, equations, self.parameters)
        if self.discrete:
            a, b = dg_dv, dg_dtheta
        else:
            step = _step_matrix(dg_dv, np.diff(self.times))
            a, b = np.eye(len(equations)) + step @ dg_dv, step @ dg_dtheta
        sensitivities = np.empty((*path.shape, len(self.parameters)))
        initial = self._evaluate_initially(theta, _derivatives(self.initial_states, self.parameters))
        sensitivities[:, :, 0] = initial.reshape(sensitivities[:, :, 0].shape)
        for k in range(a.shape[2]):
            sensitivities[:, :, k + 1] = a[:, :, k] @ sensitivities[:, :, k] + b[:, :, k]
        return sensitivities

    @cached_property
    def _dg_dv_entries(self) -> list[Expr]:
        """The entries of ∂g/∂v, row by row."""
        return _derivatives(list(self.unmeasured.values()), list(self.unmeasured))

    @cached_property
    def _weights(self) -> Array:
        """The targets' weights (runs, steps, targets), scaled so that the sum of squares is a mean square."""
        weights = np.dstack([target.weights for target in self.targets])
        return weights / np.sqrt(weights.size)

    def _evaluate_initially(self, theta: Array, expressions: Sequence[Expr]) -> Array:
        """Return functions of the parameters and the inputs at the initial time (sets, runs, expressions)."""
        parameters = dict(zip(self.parameters, np.moveaxis(theta, 2, 0)))
        evaluate = Evaluator({_SHAPE: np.zeros(theta.shape[:2]), **parameters, **self.initial_inputs})
        return _stack_last(evaluate, expressions)

    def _at_steps(self, at_times: Array) -> Array:
        """Return values where the law is evaluated, from those at the ends of the steps."""
        if self.discrete:
            return at_times[:, :, :-1]
        return (at_times[:, :, :-1] + at_times[:, :, 1:]) / 2


def _derivatives(expressions: Sequence[Expr], symbols: Sequence[Symbol]) -> list[Expr]:
    """Return the entries of the expressions' Jacobian, row by row."""
    return [partial_derivative(expression, x) for expression in expressions for x in symbols]


def _stack_last(evaluate: Evaluator, expressions: Sequence[Expr]) -> Array:
    """Return the values of the expressions, along a last axis."""
    return np.moveaxis(evaluate.matrix(expressions), 0, -1)


def _evaluate_jacobian(evaluate: Evaluator, expressions: Sequence[Expr], symbols: Sequence[Symbol]) -> Array:
    """Return the Jacobian (..., expressions, symbols) at each point, with zero where it is undefined."""
    entries = zero_where_undefined(_stack_last(evaluate, _derivatives(expressions, symbols)))
    return entries.reshape(*evaluate.shape, len(expressions), len(symbols))


def _step_matrix(jacobian: Array, lengths: Array) -> Array:
    """Return h (I - h J/2)⁻¹ for Jacobians J and step lengths h."""
    h, identity = lengths[..., None, None], np.eye(jacobian.shape[-1])
    matrix = identity - h / 2 * jacobian
    if matrix.shape[-1] == 1:
        return h / matrix
    # A set whose matrix is singular or has overflowed gets NaN, since it must not stop the others.
    determinants = np.nan_to_num(np.linalg.det(matrix), posinf=0, neginf=0)
    is_invertible = np.abs(determinants)[..., None, None] > 0
    return np.where(is_invertible, h * np.linalg.inv(np.where(is_invertible, matrix, identity)), np.nan)
