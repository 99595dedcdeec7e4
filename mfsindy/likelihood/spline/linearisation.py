"""The least-squares cost of fitting a differential equation on one patch, and its Gauss-Newton system.

A patch is a box in time and space on which the states u are splines. The field is the array of spline
coefficients of the standardised states, (u - shift)/scale. A law is the equations rate = Φ(u; p) c, where the
rate is the time derivative of u, the terms Φ come from a list called the library, c are coefficients and p
nonlinear parameters. θ is the flattened c followed by p.

The cost has two parts. The smoothing cost is quadratic in the field, with the matrix S: the misfit to the
samples, plus the field's priors (`weights.sharing` sets any prior from a less accurate data set). The
equation penalty is |r|², where

    r = w √volume (rate - Φ(u; p) c)

at the Gauss (quadrature) points, w is the penalty weight, and the volume is a point's quadrature weight. For
steps δ of the field and Δ of some chosen entries of θ, the Jacobians J and -A give

    r(δ, Δ) ≈ r + Jδ - AΔ.

The field's normal matrix is H = JᵀJ + S = LLᵀ. With g as minus half the cost's gradient in the field, the
best step for a given Δ is δ = H⁻¹(g + JᵀAΔ). That eliminates the field and leaves a small quadratic in Δ,
whose matrix is the Schur complement AᵀA - AᵀJ H⁻¹ JᵀA.

Δ is always for centred terms, such as (u - mean)² in place of u², which are better conditioned. The matrix
`centring.centred_basis(chosen)` takes Δ to the change of θ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sympy import Expr

from mfsindy.data.observations import Array, Orders
from mfsindy.likelihood.spline import banded
from mfsindy.likelihood.spline.patch import Patch, Weights
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative, zero_where_undefined

_CHUNK = 64  # columns of A that are multiplied by Jᵀ at a time


class ThetaJacobian(NamedTuple):
    """Aᵀ without its blocks of zeros. A coefficient has one row, and a parameter has a row per equation."""

    rows: Array  # (rows, Gauss points)
    equations: Array  # (rows,) the equation that each row acts in
    positions: Array  # (rows,) for each row, which of the chosen entries of θ it belongs to


class Linearisation:
    """A patch at one field, one array of coefficients (equations, terms) and one set of parameters.

    The residual r and the cost are computed at once, and the derivatives when they are needed. The cost is
    infinite if the law overflows or is undefined on the field.
    """

    def __init__(
        self,
        patch: Patch,
        field: Array,
        coefficients: Array,
        weights: Weights,
        parameters: Array | None = None,
    ) -> None:
        self.patch, self.field, self.coefficients, self.weights = patch, field, coefficients, weights
        self.parameters = np.zeros(0) if parameters is None else parameters
        self._library = patch.problem.library
        self._derivatives: dict[Orders, Array] = {}
        self._used = np.flatnonzero(coefficients.any(0))  # the terms that some equation has
        used_terms = [self._library.terms[j] for j in self._used]
        self._evaluator = self._evaluator_for(used_terms)
        self._residual_weights = weights.penalty_weight[:, None] * patch.root_quadrature_weights
        self.rate = self._derivative(self._library.variables.rate_orders)  # (equations, Gauss points)
        with np.errstate(all="ignore"):
            right_side = coefficients[:, self._used] @ self._evaluator.matrix(used_terms)
            self.residual = self._residual_weights * (self.rate - right_side)
            smoothing = patch.smoothing_cost(weights)  # constant + βᵀSβ - 2 β·linear, for the field β
            flat = field.reshape(smoothing.linear.shape)
            product = np.transpose([banded.multiply(*pair) for pair in zip(smoothing.bands, flat.T)])
            self._smoothing_half_gradient = product - smoothing.linear
            varying_part = np.vdot(flat, self._smoothing_half_gradient - smoothing.linear)
            cost = smoothing.constant + varying_part + self.equation_penalty
        self.cost = float(cost) if np.isfinite(cost) else np.inf

    def _derivative(self, orders: Orders) -> Array:
        """Return the states' derivative (states, Gauss points) of these orders by axis, not standardised."""
        if orders not in self._derivatives:
            problem = self.patch.problem
            values = problem.state_scale[:, None] * self.patch.mesh.evaluate(self.field, orders)
            self._derivatives[orders] = values if any(orders) else values + problem.state_shift[:, None]
        return self._derivatives[orders]

    def _evaluator_for(self, terms: Sequence[Expr]) -> Evaluator:
        """Return an evaluator that knows every variable of these terms at the Gauss points."""
        needed = set().union(*(term.free_symbols for term in terms))
        derivatives = {
            symbol: self._derivative(orders)[state]
            for symbol, (state, orders) in self._library.state_derivatives.items()
            if symbol in needed
        }
        parameters = self.patch.problem.parameter_layout.by_symbol(self.parameters, run=0)
        return Evaluator(self.patch.known_variables | derivatives | parameters)

    @property
    def theta(self) -> Array:
        """θ: the flattened coefficients, followed by the nonlinear parameters."""
        return np.concatenate([self.coefficients.ravel(), self.parameters])

    @property
    def equation_penalty(self) -> float:
        """|r|², of all equations together."""
        return float(np.vdot(self.residual, self.residual))

    @property
    def equation_penalties(self) -> Array:
        """|r|² of each equation."""
        return (self.residual**2).sum(1)

    @property
    def null_penalties(self) -> Array:
        """What the penalty of each equation would be if it had no terms: the weighted rate's squared norm."""
        return ((self._residual_weights * self.rate) ** 2).sum(1)

    def term_values(self, indices: Array) -> Array:
        """Return these terms of the library, as (terms, Gauss points), with zero where one is undefined."""
        terms = [self._library.terms[j] for j in indices]
        evaluator = self._evaluator if np.isin(indices, self._used).all() else self._evaluator_for(terms)
        return zero_where_undefined(evaluator.matrix(terms))

    def theta_jacobian(self, chosen: Array) -> ThetaJacobian:
        """Return Aᵀ for the entries of θ with these indices, in which coefficients precede parameters."""
        centring, states = self.patch.problem.centring, self.patch.state_count
        chosen_coefficients = chosen[chosen < self.coefficients.size]
        count = len(chosen_coefficients)
        equations, terms = np.divmod(chosen_coefficients, self.coefficients.shape[1])
        distinct_terms, inverse = np.unique(terms, return_inverse=True)
        rows = self.term_values(distinct_terms)[inverse] * self._residual_weights[equations]
        if centring.centres:  # some variable is centred
            rows = centring.centred_basis(chosen_coefficients).T @ rows
        positions = np.arange(count)
        for position, parameter in enumerate(chosen[count:] - self.coefficients.size, count):
            rows = np.vstack([rows, self._residual_weights * self._parameter_slope(parameter)])
            equations = np.r_[equations, np.arange(states)]
            positions = np.r_[positions, np.full(states, position)]
        return ThetaJacobian(rows, equations, positions)

    def _parameter_slope(self, parameter: int) -> Array:
        """Return ∂(Φc)/∂p for one nonlinear parameter, as (equations, Gauss points)."""
        symbol = self._library.parameters[parameter].symbol
        slopes = self._evaluator.matrix(
            [partial_derivative(self._library.terms[j], symbol) for j in self._used]
        )
        return self.coefficients[:, self._used] @ zero_where_undefined(slopes)

    @cached_property
    def _residual_slopes(self) -> dict[Orders, Array]:
        """∂r/∂(∂ᵅu) for each derivative α of the standardised field, as (Gauss points, equations, states).

        J is the sum over α of these slopes times the derivative α of the spline basis.
        """
        points, states = len(self.patch.root_quadrature_weights), self.patch.state_count
        slopes = {self._library.variables.rate_orders: np.tile(np.eye(states)[:, :, None], points)}
        for j in self._used:
            term = self._library.terms[j]
            for symbol in sorted(term.free_symbols & self._library.state_derivatives.keys(), key=str):
                state, orders = self._library.state_derivatives[symbol]
                if orders not in slopes:
                    slopes[orders] = np.zeros((states, states, points))
                term_slope = self._evaluator(partial_derivative(term, symbol))
                slopes[orders][:, state] -= self.coefficients[:, j, None] * term_slope
        weights = self._residual_weights[:, None] * self.patch.problem.state_scale[:, None]
        return {
            orders: np.ascontiguousarray((values * weights).transpose(2, 0, 1))
            for orders, values in slopes.items()
        }

    def adjoint(self, rows: Array, equations: Array) -> Array:
        """Return Jᵀ times each row (k, Gauss points), which acts in one equation, as (k, field.size)."""
        mesh = self.patch.mesh
        total = sum(
            mesh.adjoint(slopes[:, equations] * rows.T[:, :, None], orders)
            for orders, slopes in self._residual_slopes.items()
        )
        return np.reshape(total, (len(rows), -1, mesh.size)).transpose(0, 2, 1).reshape(len(rows), -1)

    @cached_property
    def descent(self) -> Array:
        """The vector g: minus half the cost's gradient in the flattened field."""
        of_equations = self.adjoint(self.residual, np.arange(self.patch.state_count)).sum(0)
        return -self._smoothing_half_gradient.ravel() - of_equations

    def equation_band(self) -> Array:
        """Return JᵀJ, the equation penalty's part of the normal matrix, in banded storage."""
        states = self.patch.state_count

        def product(left: Array, right: Array) -> Array:
            """Return leftᵀ right at each Gauss point. For one state, the elementwise product is faster."""
            return left * right if states == 1 else left.transpose(0, 2, 1) @ right

        band, slopes = self.patch.mesh.empty_band(states), self._residual_slopes
        pairs = {(alpha, beta): product(slopes[alpha], slopes[beta]) for alpha in slopes for beta in slopes}
        self.patch.mesh.add_gram(band, pairs)
        return band

    def factor(self, equation_band: Array | None = None, precision: Array | None = None) -> banded.Factor:
        """Return the Cholesky factor of H, optionally from a known JᵀJ or with other sample precisions."""
        band = self.equation_band() if equation_band is None else equation_band.copy()
        if precision is None:
            smoothing = self.patch.smoothing_cost(self.weights)
        else:
            smoothing = self.patch.assemble_smoothing_cost(precision, self.weights.sharing)
        states = self.patch.state_count  # the states alternate in the flattened field
        for state, state_band in enumerate(smoothing.bands):
            band[state::states, ::states] += state_band
        return banded.Factor(band)


@dataclass(frozen=True)
class Reduction:
    """A patch's cost with the field eliminated: constant - 2 Δ·linear + Δᵀ gram Δ."""

    gram: Array
    linear: Array
    constant: float
    squared_column_norms: Array  # the diagonal of AᵀA, which `gram` would have if the field did not move
    factor: banded.Factor  # L
    _whitened: Array  # the row L⁻¹g, and then a row of L⁻¹JᵀA for each chosen entry of θ

    @classmethod
    def of(cls, linearisation: Linearisation, factor: banded.Factor, chosen: Array) -> "Reduction":
        """Return the reduction to the entries of θ with these indices, given the Cholesky factor of H."""
        rows, equations, positions = linearisation.theta_jacobian(chosen)
        couplings = [
            linearisation.adjoint(rows[i : i + _CHUNK], equations[i : i + _CHUNK])
            for i in range(0, len(rows), _CHUNK)
        ]
        whitened = factor.forward(np.vstack([linearisation.descent, *couplings]))
        gram = (rows @ rows.T) * (equations[:, None] == equations)  # AᵀA
        linear = np.einsum("kq,kq->k", rows, linearisation.residual[equations])  # Aᵀr
        if len(rows) > len(chosen):  # a parameter has a row for each equation, and those are added up
            adding = (np.arange(len(chosen))[:, None] == positions).astype(float)
            whitened = np.vstack([whitened[0], adding @ whitened[1:]])
            gram = adding @ gram @ adding.T
            linear = adding @ linear
        # Entry [0, 0] is gᵀH⁻¹g, the rest of row 0 is gᵀH⁻¹JᵀA, and the block [1:, 1:] is AᵀJ H⁻¹ JᵀA.
        through_field = whitened @ whitened.T
        return cls(
            gram=gram - through_field[1:, 1:],
            linear=linear + through_field[0, 1:],
            constant=linearisation.cost - through_field[0, 0],
            squared_column_norms=gram.diagonal(),
            factor=factor,
            _whitened=whitened,
        )

    def field_step(self, step: Array) -> Array:
        """Return the best step δ of the flattened field for a step Δ of the chosen entries of θ."""
        return self.factor.backward(self._whitened[0] + step @ self._whitened[1:])

    def field_draws(self, steps: Array, noise_scales: Array, rng: np.random.Generator) -> Array:
        """Return posterior draws (field.size, draws) of the field's deviation from its fit.

        In each draw the field follows a step Δ, which is a column of `steps` (chosen entries, draws). It also
        gains Gaussian noise of covariance H⁻¹ times the square of the draw's entry in `noise_scales`.
        """
        noise = noise_scales[:, None] * rng.standard_normal((len(noise_scales), self._whitened.shape[1]))
        return np.transpose([self.factor.backward(row) for row in noise + steps.T @ self._whitened[1:]])

    def response(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return how linear functions of the flattened field, one in each row, respond to the fit.

        The three results are: L⁻¹ times each row, whose inner products are the functions' covariance for a
        known θ; the functions' change under the field's best step for Δ = 0; and their slopes (functions,
        chosen entries) in Δ.
        """
        whitened = self.factor.forward(rows)
        return whitened, whitened @ self._whitened[0], whitened @ self._whitened[1:].T
