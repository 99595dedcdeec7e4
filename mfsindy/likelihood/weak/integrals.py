"""The integrals of a PDE's terms against test functions, and how they respond to noise in the samples.

The integrals are over a tile, a box of the grid, against smooth test functions that vanish at its edges. A
column is one measured variable (a state or an input), and a field is an array of values on the tile. α, or
`orders`, is the order of a derivative along each axis, time first. Each term is split into its conservation
form and a rest:

    term = Σ_α ∂^α F_α(u) + R(u, u_x, ...),

where each flux F_α is a polynomial of the columns u. A flux is evaluated on the samples y themselves, so its
integral holds across a shock. The rest is expanded to first order about the smoothed samples ū, as
R(ū) + Σ_α ∂R/∂u_α · ∂^α(y - ū), with u_α = ∂^α u. That leaves it linear in the samples, and so free of bias
from noise.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array, Orders
from mfsindy.likelihood.weak.tiles import Tile
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative, zero_where_undefined
from mfsindy.model.terms.operators import conservation_form
from mfsindy.model.terms.variables import Variables

Sensitivities = dict[tuple[Orders, int], Array | float]
"""The fields f[α, q] with which noise ε_q in each column q changes an expression by Σ ∂^α(f[α, q] · ε_q)."""


class TermIntegrals:
    """The integrals of any term on one tile.

    `smooth` (columns, *grid shape) is the smoothed field ū, `variances` are the variances of each column's
    noise, and `variables` names the axes and the columns.
    """

    def __init__(
        self, tile: Tile, variables: Variables, smooth: Array, variances: Sequence[Array | float]
    ) -> None:
        self.tile = tile
        self.variables = variables
        self.smooth = smooth
        self.variances = variances
        self._columns = [Symbol(name) for name in variables.states + variables.inputs]
        self.clear_caches()

    def clear_caches(self) -> None:
        """Free the derivatives and powers kept for reuse, which take many times the samples' memory."""
        coordinates = self.tile.coordinates(self.variables.axes)
        self._smooth_values = dict(zip(self._columns, self.smooth)) | coordinates
        self._smooth_evaluator = Evaluator(self._smooth_values)
        self._sample_evaluator: Evaluator | None = None
        self._deviations: dict[Symbol, Array | float] = {}

    def sampled(self, term: Expr, *, coarse: bool = False) -> Array:
        """Return a term's integrals (test functions,) on the samples, without the bias that noise gives.

        The integrals are of a spline through the samples. If `coarse`, the spline has a lower degree, which
        serves to show the error of interpolation.
        """
        fluxes, rest = conservation_form(term, self.variables)
        fields = {
            orders: self._on_samples(_unbiased(flux, *self._columns)) for orders, flux in fluxes.items()
        }
        if rest != 0:
            no_derivative = self.variables.no_derivative_orders
            field = fields.get(no_derivative, 0.0) + self._on_smooth(rest)
            for symbol, column, orders in self._noisy_symbols(rest):
                field = field + self._on_smooth(partial_derivative(rest, symbol)) * self._deviation(
                    symbol, column, orders
                )
            fields[no_derivative] = field
        return np.sum([self.tile.integrate(f, orders, coarse=coarse) for orders, f in fields.items()], 0)

    def smoothed(self, term: Expr) -> Array:
        """Return a term's integrals (test functions,) on the smoothed field."""
        fluxes, rest = conservation_form(term, self.variables)
        parts = list(fluxes.items())
        if rest != 0:
            parts.append((self.variables.no_derivative_orders, rest))
        return np.sum([self.tile.integrate(self._on_smooth(part), orders) for orders, part in parts], 0)

    def sensitivities(self, coefficients: Mapping[Expr, float]) -> Sensitivities:
        """Return the first-order response to noise of the sum of some terms times their coefficients."""
        total: Sensitivities = {}
        for term, coefficient in coefficients.items():
            for key, field in self._term_sensitivities(term):
                if np.ndim(field) > 0 or field != 0:
                    total[key] = total.get(key, 0.0) + coefficient * field
        return total

    def _term_sensitivities(self, term: Expr) -> Iterator[tuple[tuple[Orders, int], Array | float]]:
        """Yield the entries of one term's `Sensitivities`. Those with the same key add up."""
        fluxes, rest = conservation_form(term, self.variables)
        for orders, flux in fluxes.items():
            for symbol, column, _ in self._noisy_symbols(flux):
                yield (orders, column), self._on_smooth(partial_derivative(flux, symbol))
        for symbol, column, orders in self._noisy_symbols(rest):
            factor = self._on_smooth(partial_derivative(rest, symbol))
            # Leibniz's rule takes the derivative outside the product:
            # f ∂^α ε = Σ_β (-1)^|α - β| binomial(α, β) ∂^β(ε ∂^(α - β) f).
            for outer in itertools.product(*(range(n + 1) for n in orders)):
                inner = tuple(n - k for n, k in zip(orders, outer))
                signed_binomial = (-1) ** sum(inner) * math.prod(map(math.comb, orders, outer))
                yield (outer, column), signed_binomial * self.tile.differentiate(factor, inner)

    def _noisy_symbols(self, term: Expr) -> Iterator[tuple[Symbol, int, Orders]]:
        """Yield each symbol of a term that is a column or its derivative, with that column and the orders."""
        for symbol in sorted(term.free_symbols, key=str):
            if symbol in self._columns:
                yield symbol, self._columns.index(symbol), self.variables.no_derivative_orders
            elif (derivative := self.variables.state_derivative(symbol.name)) is not None:
                state, orders = derivative
                yield symbol, state, orders

    def _on_smooth(self, term: Expr) -> Array | float:
        """Return a term's values on the smoothed field, and zero where it is undefined."""
        for symbol, column, orders in self._noisy_symbols(term):
            if symbol not in self._smooth_values:
                self._smooth_values[symbol] = np.asarray(self.tile.differentiate(self.smooth[column], orders))
                self._smooth_evaluator.add_symbol(symbol, self._smooth_values[symbol])
        values = self._smooth_evaluator(term)
        return zero_where_undefined(values) if isinstance(values, np.ndarray) else values

    def _on_samples(self, polynomial: Expr) -> Array | float:
        """Return the values on the samples of a polynomial in the columns and their noise variances.

        The smoothed field stands in for any missing samples.
        """
        if self._sample_evaluator is None:
            samples = np.where(self.tile.missing, self.smooth, self.tile.values)
            variances = dict(zip(map(_variance_symbol, self._columns), map(np.asarray, self.variances)))
            self._sample_evaluator = Evaluator(dict(zip(self._columns, samples)) | variances)
        return self._sample_evaluator(polynomial)

    def _deviation(self, symbol: Symbol, column: int, orders: Orders) -> Array | float:
        """Return ∂^α(y - ū) for one column. `symbol` names that derivative, and is the key of the cache."""
        if symbol not in self._deviations:
            difference = np.where(
                self.tile.missing[column], 0, self.tile.values[column] - self.smooth[column]
            )
            self._deviations[symbol] = self.tile.differentiate(difference, orders)
        return self._deviations[symbol]


def _variance_symbol(column: Symbol) -> Symbol:
    return Symbol(f"variance of {column.name}")


@cache
def _unbiased(polynomial: Expr, *columns: Symbol) -> Expr:
    """Return the polynomial whose mean under normal noise is the given polynomial of the true values.

    It is exp(-½ Σ σ² ∂²/∂y²) applied to the given one. That turns powers into Hermite polynomials, such as
    y³ into y³ - 3σ²y.
    """
    total = step = polynomial
    for k in itertools.count(1):
        step = sympy.expand(sum(-_variance_symbol(y) * step.diff(y, 2) / (2 * k) for y in columns))
        if step == 0:
            break
        total += step
    return total
