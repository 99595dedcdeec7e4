"""The candidate terms, and which of them each equation may, must or must not use."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np
import sympy
from numpy.polynomial.chebyshev import cheb2poly
from sympy import Expr, Symbol

from mfsindy.data.observations import Array, Orders
from mfsindy.model.parameters import Parameter
from mfsindy.model.terms.display import readable
from mfsindy.model.terms.variables import Feature, Variables


@dataclass(frozen=True)
class Function:
    """A term beyond the polynomials, that the search has brought in."""

    term: Expr
    form: Expr = field(compare=False)  # with letters for its parameters, as its copies have it too
    complexity: float = field(compare=False)
    parameters: tuple[Parameter, ...] = field(compare=False)


@dataclass(frozen=True)
class Operator:
    """A sum of terms with one coefficient, such as a Laplacian. Results list its parts."""

    term: Expr
    complexity: float = field(compare=False)

    @cached_property
    def summands(self) -> dict[Expr, float]:
        return {part: float(factor) for part, factor in self.term.as_coefficients_dict().items()}


@dataclass(frozen=True, eq=False)
class VaryingCoefficient:
    """A term's coefficient as a function of position: a constant, and a series of Chebyshev polynomials."""

    equation: int
    term: Expr
    gradient: tuple[Symbol, ...]  # of the state, if the coefficient stands inside the divergence of that
    places: tuple[Expr, ...]  # each space coordinate, scaled to run from -1 to 1
    orders: tuple[Orders, ...]
    box: Array  # (2, space axes)

    @property
    def name(self) -> str:
        return (
            "source"
            if self.term == 1
            else "diffusivity in the flux"
            if self.gradient
            else f"factor of {self.term}"
        )

    @cached_property
    def terms(self) -> list[Expr]:
        return [sympy.Add(*self.times(self.polynomial({k: 1.0}))) for k in self.orders]

    def polynomial(self, series: Mapping[Orders, float]) -> dict[Orders, float]:
        """The same function by the powers of the places."""
        powers: dict[Orders, float] = {}
        for orders, value in series.items():
            factors = reduce(np.multiply.outer, [cheb2poly(np.eye(k + 1)[k]) for k in orders])
            for own in map(tuple, np.argwhere(factors).tolist()):
                powers[own] = powers.get(own, 0.0) + value * factors[own]
        return powers

    def times(self, powers: Mapping[Orders, float]) -> list[Expr]:
        """The terms that this coefficient gives."""

        def written(powers: Mapping[Orders, float]) -> Expr:
            return sympy.Add(
                *(float(f"{c:.7g}") * sympy.Mul(*map(pow, self.places, k)) for k, c in powers.items())
            )

        terms = [written(powers) * part for part in sympy.Add.make_args(self.term)]
        for a, (slope, place) in enumerate(zip(self.gradient, self.places)):
            scale = float(place.diff(*place.free_symbols))
            lower = {(*k[:a], k[a] - 1, *k[a + 1 :]): scale * k[a] * c for k, c in powers.items() if k[a]}
            terms += [written(lower) * slope] * bool(lower)
        return terms


@dataclass(frozen=True, eq=False)
class Library:
    """A law is changesᵀ · coefficients · terms. The coefficients' first rows are the equations themselves.

    What the user has written is among the fixed terms, with its parameters inside them.
    """

    variables: Variables
    terms: tuple[Expr, ...]
    complexity: Array  # (terms,) how much a term is charged; about its degree
    free: Array  # (rows, terms) whether the coefficient may be fitted
    forced: Array  # (rows, terms) whether it has to be
    fixed: Array  # (rows, terms) known coefficients, else zero
    parameters: tuple[Parameter, ...] = ()
    outputs: tuple[Expr, ...] = ()  # what each of the observed columns measures
    initial_states: Mapping[Symbol, Expr] = field(
        default_factory=dict
    )  # those that are not left to the samples
    named_coefficients: Mapping[str, int] = field(
        default_factory=dict
    )  # the terms whose coefficients have names
    flows: Array | None = None  # (further rows, states): rates that change several states at once
    reactions: bool = False  # whether each coefficient is a reaction's rate constant, and so positive
    may_add_functions: bool = False  # whether the search may bring in terms beyond polynomials
    added_functions: tuple[Function, ...] = ()
    operators: tuple[Operator, ...] = ()
    varying_coefficients: tuple[VaryingCoefficient, ...] = ()  # that every law has
    appended_count: int = 0  # how many terms follow the candidates, functions included

    @cached_property
    def stoichiometry(self) -> Array:
        """(rows, states)"""
        own = np.eye(len(self.variables.states))
        return own if self.flows is None else np.vstack([own, self.flows])

    def by_state(self, coefficients: Array) -> Array:
        """(states, terms)"""
        return coefficients if self.flows is None else self.stoichiometry.T @ coefficients

    def dominant_state(self, paces: Array) -> Array:
        """(rows,): the state in whose rate, of these sizes, each row's terms have the largest share."""
        return np.argmax(np.abs(self.stoichiometry) / paces, axis=1)

    @cached_property
    def has_parameter(self) -> Array:
        """(terms, parameters): whether the term has the parameter in it."""
        return self._has_parameter(self.terms)

    def _has_parameter(self, expressions: Iterable[Expr]) -> Array:
        symbols = [p.symbol for p in self.parameters]
        rows = [
            [x in own for x in symbols] for own in (e.free_symbols if symbols else () for e in expressions)
        ]
        return np.array(rows, bool).reshape(len(rows), len(symbols))

    @cached_property
    def is_required_parameter(self) -> Array:
        """(parameters,): those that every law has."""
        always = self.has_parameter[((self.fixed != 0) | self.forced).any(0)]
        return (
            np.vstack([always, self._has_parameter([*self.outputs, *self.initial_states.values()])]).sum(0)
            > 0
        )

    def parameters_of(self, support: Sequence[int]) -> Array:
        """The indices of the parameters in a law."""
        return np.flatnonzero(
            self.is_required_parameter | self.has_parameter[np.array(support, int) % len(self.terms)].any(0)
        )

    def with_own_parameters(self, support: Sequence[int]) -> list[int]:
        """Those of the terms that take parameters with them if they go."""
        return [
            i
            for i in support
            if (self.has_parameter[i % len(self.terms)] & ~self.is_required_parameter).any()
        ]

    @cached_property
    def features(self) -> dict[Symbol, Feature]:
        """Every state, and the derivatives that the terms use."""
        symbols = {Symbol(name) for name in self.variables.states}.union(
            *(t.free_symbols for t in self.terms)
        )
        found = {symbol: self.variables.feature(symbol.name) for symbol in sorted(symbols, key=str)}
        return {symbol: feature for symbol, feature in found.items() if feature is not None}

    @cached_property
    def _space_derivatives(self) -> list[Array]:
        """Of each term, (derivatives, space axes), after a row of zeros."""
        used = (
            [self.features[x][1] for x in term.free_symbols & self.features.keys()] for term in self.terms
        )
        return [np.array([self.variables.value, *own])[:, 1:] for own in used]

    @cached_property
    def space_orders(self) -> Array:
        """(terms,): the highest space derivative in each."""
        return np.array([own.sum(1).max() for own in self._space_derivatives])

    @cached_property
    def differentiates_along(self) -> Array:
        """(terms, space axes): whether it has a derivative along each."""
        return np.array([own.any(0) for own in self._space_derivatives])

    @cached_property
    def is_self_term(self) -> Array:
        """(rows, terms): in an ODE, the term by which each state grows, decays or is damped."""
        variables, order = self.variables, self.variables.in_time(self.variables.time_order - 1)
        symbols = [variables.symbol((i, order)) for i in range(len(variables.states))]
        own = np.array([[term == x for term in self.terms] for x in symbols]) & (len(variables.axes) == 1)
        return (self.stoichiometry != 0) @ own

    @property
    def highest_orders(self) -> Orders:
        orders = [self.variables.rate, *(orders for _, orders in self.features.values())]
        return tuple(map(max, zip(*orders)))

    def support(self, coefficients: Array) -> tuple[int, ...]:
        """The flat indices of a law's fitted coefficients."""
        return tuple(np.flatnonzero(self.free & ((coefficients != 0) | self.forced)).tolist())

    def same_equation(self, one: int, other: int) -> bool:
        return one // len(self.terms) == other // len(self.terms)

    @property
    def unconstrained(self) -> "Library":
        """For a cheap model, to which what the user knows of the true law need not apply."""
        if (
            self.parameters or self.outputs
        ):  # it has the same form, with numbers of its own and any more terms
            return replace(
                self,
                free=(self.fixed == 0) & ~self.has_parameter[:, self.is_required_parameter].any(1)
                | self.forced,
            )
        none = np.zeros(self.free.shape, bool)
        return replace(self, free=~none, forced=none, fixed=none * 0.0)

    @property
    def candidate_count(self) -> int:
        return len(self.terms) - self.appended_count

    @cached_property
    def function_forms(self) -> dict[int, Expr]:
        """Of the functions that have been brought in, by their terms' indices."""
        return {self.terms.index(function.term): function.form for function in self.added_functions}

    @cached_property
    def summands(self) -> list[dict[Expr, float]]:
        """Of each term, with their factors. Only an operator has more than itself."""
        own = {operator.term: operator.summands for operator in self.operators}
        return [own.get(term, {term: 1.0}) for term in self.terms]

    @cached_property
    def summand_matrix(self) -> Array:
        """(terms, plain terms): the same as a matrix."""
        plain = list({part: None for own in self.summands for part in own})
        return np.array([[own.get(part, 0.0) for part in plain] for own in self.summands])

    def varying_indices(self, profile: VaryingCoefficient) -> list[int]:
        """Of its constant and then its series, among the flattened coefficients."""
        return [
            profile.equation * len(self.terms) + self.terms.index(x) for x in (profile.term, *profile.terms)
        ]

    def name(self, term: int) -> str:
        return readable(str(self.function_forms.get(term, self.terms[term])).replace(" of", ""))

    def extended(self, terms: Sequence[Expr]) -> "Library":
        """With more terms, which no equation may use."""
        wider = replace(self, terms=(*self.terms, *terms), appended_count=self.appended_count + len(terms))
        free, forced, fixed = map(wider.padded, (self.free, self.forced, self.fixed))
        complexity = np.r_[self.complexity, [complexity_of(term, self.variables) for term in terms]]
        return replace(wider, complexity=complexity, free=free, forced=forced, fixed=fixed)

    def with_functions(self, functions: Sequence[Function]) -> "Library":
        """As candidates for every open equation. Some may have been probes."""
        new = [function for function in dict.fromkeys(functions) if function not in self.added_functions]
        wider = self.extended([function.term for function in new if function.term not in self.terms])
        for function in new:
            j = wider.terms.index(function.term)
            wider.free[:, j], wider.complexity[j] = self.free.any(1), function.complexity
        parameters = (*self.parameters, *(p for function in new for p in function.parameters))
        return replace(wider, parameters=parameters, added_functions=(*self.added_functions, *new))

    def padded(self, coefficients: Array) -> Array:
        """Those of a library that this one has grown from."""
        rows, terms = coefficients.shape
        return np.pad(coefficients, ((0, len(self.stoichiometry) - rows), (0, len(self.terms) - terms)))


def complexity_of(term: Expr, variables: Variables) -> float:
    """The degree, and more for what laws rarely hold: high derivatives and products of derivatives."""
    if not term.is_polynomial():
        return 2.0
    degree, orders = 0, []
    for symbol, power in term.as_powers_dict().items():
        if symbol.is_Symbol:
            degree += int(power)
            feature = variables.feature(symbol.name)
            orders += [sum(feature[1])] * int(power) if feature and any(feature[1][1:]) else []
    return max(1, degree) + 0.5 * max(0, sum(orders) - 2) + max(0, len(orders) - 1)
