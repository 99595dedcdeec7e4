"""A coefficient that varies with position: its terms in the equation, and its values with their errors.

The coefficient is a series c(x) = Σ aₖ Tₖ(x) of products of Chebyshev polynomials. It is linear in the fitted
aₖ, so its standard errors follow from their covariance. An equation shows it as one amplitude times a
polynomial whose size is about one.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from sympy import Expr

from mfsindy.data.observations import Array, grid_points
from mfsindy.discovery.law import FittedLaw
from mfsindy.model.candidates.special_terms import VaryingCoefficient
from mfsindy.model.terms.evaluation import Evaluator

_POINTS_PER_AXIS = {1: 101, 2: 31, 3: 11}  # by the number of space axes
_NEGLIGIBLE_FRACTION = 1e-3  # of the amplitude; a smaller aₖ is left out of the equation


@dataclass(frozen=True, eq=False)
class CoefficientCurve:
    """One varying coefficient of a fitted law, evaluated on a grid over the domain."""

    law: FittedLaw
    varying: VaryingCoefficient

    @cached_property
    def indices(self) -> list[int]:
        """The indices of the aₖ among the law's flattened coefficients, the constant's first."""
        return self.law.library.varying_indices(self.varying)

    @cached_property
    def amplitude(self) -> tuple[float, Array]:
        """The mean of c, or its root mean square if it changes sign, and the gradient of that."""
        values = self._values
        keeps_sign = values.min() * values.max() >= 0
        weights = np.ones(len(values)) if keeps_sign else values / np.sqrt(np.mean(values**2))
        return float(np.mean(weights * values)), weights @ self._gradients / len(values)

    @property
    def terms(self) -> list[Expr]:
        """The terms that the amplitude multiplies in the equation."""
        orders = [(0,) * len(self.varying.scaled_coordinates), *self.varying.degrees]
        relative = self.law.coefficients.flat[self.indices] / (self.amplitude[0] or 1.0)
        series = {k: a for k, a in zip(orders, relative) if abs(a) > _NEGLIGIBLE_FRACTION}
        return self.varying.summands(self.varying.to_powers(series))

    def record(self) -> dict[str, Any]:
        """Return the entry of `Result.profiles`, with c and its standard error on the grid."""
        assert self.law.covariance is not None
        variables = self.law.library.variables
        shape = [len(axis) for axis in self._axes]
        errors = np.sqrt(np.sum(self._gradients @ self.law.covariance * self._gradients, 1))
        return {
            "lhs": variables.lhs[self.varying.equation],
            "term": str(self.varying.term),
            "in_flux": bool(self.varying.gradient),
            "positions": {name: axis.tolist() for name, axis in zip(variables.axes[1:], self._axes)},
            "values": self._values.reshape(shape).tolist(),
            "std_errors": errors.reshape(shape).tolist(),
        }

    @cached_property
    def _axes(self) -> list[Array]:
        """The grid's nodes along each space axis."""
        count = _POINTS_PER_AXIS[len(self.varying.scaled_coordinates)]
        return [np.linspace(low, high, count) for low, high in self.varying.box.T]

    @cached_property
    def _basis(self) -> Array:
        """The polynomials Tₖ on the grid (points, polynomials), the constant first."""
        orders = np.pad(self.varying.degrees, ((1, 0), (0, 0)))
        scaled_coordinates = (
            Evaluator(dict.fromkeys(scaling.free_symbols, coordinate))(scaling)
            for scaling, coordinate in zip(self.varying.scaled_coordinates, grid_points(self._axes).T)
        )
        factors = (chebvander(x, k.max())[:, k] for x, k in zip(scaled_coordinates, orders.T))
        return np.asarray(math.prod(factors))

    @cached_property
    def _values(self) -> Array:
        """The values of c on the grid (points,)."""
        return self._basis @ self.law.coefficients.flat[self.indices]

    @cached_property
    def _gradients(self) -> Array:
        """The gradients of those values (points, estimates)."""
        return self._basis @ (np.array(self.indices)[:, None] == self.law.estimated_indices)
