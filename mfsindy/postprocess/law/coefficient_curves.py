"""A coefficient that varies with position: its terms in the equation, and its values with their errors."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from sympy import Expr

from mfsindy.data.observations import Array, grid_points
from mfsindy.discovery.law import FittedLaw
from mfsindy.model.candidates.library import VaryingCoefficient
from mfsindy.model.terms.evaluation import Evaluator

_POINTS = {1: 101, 2: 31, 3: 11}  # along each axis, by the number of space axes
_NEGLIGIBLE = 1e-3  # of the coefficient's size


@dataclass(frozen=True, eq=False)
class Curve:
    found: FittedLaw
    profile: VaryingCoefficient

    @cached_property
    def indices(self) -> list[int]:
        return self.found.library.varying_indices(self.profile)

    @cached_property
    def _axes(self) -> list[Array]:
        return [np.linspace(low, high, _POINTS[len(self.profile.places)]) for low, high in self.profile.box.T]

    @cached_property
    def _basis(self) -> Array:
        """(points, indices)"""
        orders, points = np.pad(self.profile.orders, ((1, 0), (0, 0))), grid_points(self._axes).T
        places = (
            Evaluator(dict.fromkeys(x.free_symbols, own))(x) for x, own in zip(self.profile.places, points)
        )
        return np.asarray(math.prod(chebvander(x, k.max())[:, k] for x, k in zip(places, orders.T)))

    @cached_property
    def _values(self) -> Array:
        return self._basis @ self.found.coefficients.flat[self.indices]

    @cached_property
    def _slopes(self) -> Array:
        """(points, unknowns)"""
        return self._basis @ (np.array(self.indices)[:, None] == self.found.fitted_indices)

    @cached_property
    def size(self) -> tuple[float, Array]:
        """Its mean, or its root mean square if it changes sign, and the gradient of that in the unknowns."""
        values = self._values
        weights = (
            np.ones(len(values)) if values.min() * values.max() >= 0 else values / np.sqrt(np.mean(values**2))
        )
        return float(np.mean(weights * values)), weights @ self._slopes / len(values)

    @property
    def terms(self) -> list[Expr]:
        """Which that size multiplies."""
        orders = [(0,) * len(self.profile.places), *self.profile.orders]
        series = zip(orders, self.found.coefficients.flat[self.indices] / (self.size[0] or 1.0))
        return self.profile.times(self.profile.polynomial({k: c for k, c in series if abs(c) > _NEGLIGIBLE}))

    def record(self) -> dict[str, Any]:
        assert self.found.covariance is not None
        variables, shape = self.found.library.variables, [len(axis) for axis in self._axes]
        errors = np.sqrt(np.sum(self._slopes @ self.found.covariance * self._slopes, 1))
        return {
            "lhs": variables.lhs[self.profile.equation],
            "term": str(self.profile.term),
            "in_flux": bool(self.profile.gradient),
            "positions": {name: axis.tolist() for name, axis in zip(variables.axes[1:], self._axes)},
            "values": self._values.reshape(shape).tolist(),
            "std_errors": errors.reshape(shape).tolist(),
        }
