"""The library: the terms that a law may be made of, and which of them each equation may or must use.

A law is a system of differential equations. Each state, or unknown function, has one equation. Its left-hand
side is the state's rate, a time derivative, and its right-hand side is a sum of coefficients times terms,
such as x·y or u_xx. A term may contain nonlinear parameters, as x/(K + x) contains K. The search is the model
selection that chooses a law's terms.

Axis 0 is time, and a PDE has space axes after it. The orders of a derivative say how often it is
differentiated along each axis, so those of u_xx are (0, 2). A "function" is a term beyond the library's
polynomials that the search has added, and an "operator" is a sum of terms with one coefficient, such as
u_xx + u_yy.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
from sympy import Expr, Symbol

from mfsindy.data.observations import Array, Orders
from mfsindy.model.candidates.special_terms import Function, Operator, VaryingCoefficient
from mfsindy.model.parameters import Parameter
from mfsindy.model.terms.complexity import complexity_of
from mfsindy.model.terms.display import readable
from mfsindy.model.terms.variables import StateDerivative, Variables


@lru_cache(maxsize=4096)  # SymPy prints slowly, and every law of a posterior asks for its terms' names
def _name_of(term: Expr) -> str:
    # The letters' symbols are named "K of" and so on, so that they cannot clash with a name in the data.
    return readable(str(term).replace(" of", ""))


@dataclass(frozen=True, eq=False)
class Library:
    """A list of terms, and the rules for their coefficients. A law is an array (rows, terms) of those.

        rates of the states = stoichiometryᵀ · coefficients · terms

    A *row* is one sum of terms. The first rows are the equations, one for each state, and usually there are
    no others. Any further row is a *flow*, which changes several states at once in fixed proportions, its
    stoichiometry. An infection that moves people from S to I is a flow with the stoichiometry (-1, 1).

    Each coefficient is one of these:

    - *free*: it may be estimated. Its term is then a *candidate* for that row, which the search may choose;
    - *forced*: it is free, but every law has to have its term, so only its value is unknown;
    - *fixed*: it is known, and every law has that value. What the user has written in an equation becomes
      fixed terms, with their nonlinear parameters inside them;
    - none of these: it is zero. Such a term is excluded, or is only there for a lack-of-fit test, which
      asks whether a term that is no candidate would improve the fit by much.

    The *flat index* of a coefficient is its position in the flattened array, row · len(terms) + term. The
    support of a law is the tuple of the flat indices of its estimated coefficients. With the states x and y
    and the terms (1, x, y), the law x_t = a·y, y_t = b·x has the support (2, 4).

    The terms that the user's settings ask for come first. Others are only ever appended, so a term keeps its
    index, but flat indices change.
    """

    variables: Variables
    terms: tuple[Expr, ...]
    complexity: Array  # (terms,) roughly each term's degree; the prior makes complex terms less probable
    free: Array  # (rows, terms) whether the coefficient is free
    forced: Array  # (rows, terms) whether it is forced
    fixed: Array  # (rows, terms) the values of the fixed coefficients, and zero elsewhere
    parameters: tuple[Parameter, ...] = ()  # the nonlinear parameters
    outputs: tuple[Expr, ...] = ()  # measured expressions in the states, such as a + b
    # The initial values that are known or are parameters. Those of other states are estimated from samples.
    initial_states: Mapping[Symbol, Expr] = field(default_factory=dict)
    # By the name that the user has given to a coefficient, the index of its term.
    named_coefficients: Mapping[str, int] = field(default_factory=dict)
    flows: Array | None = None  # (flows, states) the stoichiometry of each flow
    reactions: bool = False  # whether each coefficient is a reaction's rate constant, and so positive
    may_add_functions: bool = False  # whether the search may add terms beyond polynomials
    added_functions: tuple[Function, ...] = ()  # those that the search has added
    operators: tuple[Operator, ...] = ()  # the terms that are sums of others
    # The coefficients that, in every law, are functions of position: a constant plus a Chebyshev series.
    varying_coefficients: tuple[VaryingCoefficient, ...] = ()
    appended_count: int = 0  # how many terms have been appended, functions and operators included

    # --- Rows and coefficients ---

    @cached_property
    def stoichiometry(self) -> Array:
        """How much each row changes each state (rows, states). For the equations it is the identity."""
        identity = np.eye(len(self.variables.states))
        return identity if self.flows is None else np.vstack([identity, self.flows])

    def coefficients_by_state(self, coefficients: Array) -> Array:
        """Return the coefficients (states, terms) that each state's equation has, with the flows added in."""
        return coefficients if self.flows is None else self.stoichiometry.T @ coefficients

    def dominant_state(self, rate_sizes: Array) -> Array:
        """Return, for each row, the state that it changes most, relative to that state's rate.

        `rate_sizes` holds the root mean square of each state's rate.
        """
        return np.argmax(np.abs(self.stoichiometry) / rate_sizes, axis=1)

    def support(self, coefficients: Array) -> tuple[int, ...]:
        """Return the flat indices of the free coefficients that are forced or not zero."""
        return tuple(np.flatnonzero(self.free & ((coefficients != 0) | self.forced)).tolist())

    @cached_property
    def is_outside(self) -> Array:
        """Whether each coefficient is only there for a lack-of-fit test, which is never one of a flow."""
        outside = ~self.free & (self.fixed == 0) & ~self.has_parameter.any(axis=1)
        outside[len(self.variables.states) :] = False
        return outside

    @cached_property
    def is_written(self) -> Array:
        """Whether each state's equation is written in full, so that the search has no say in it."""
        return np.count_nonzero(self.stoichiometry[(self.free & ~self.forced).any(1)], axis=0) == 0

    def same_row(self, one: int, other: int) -> bool:
        """Return whether two flat indices are in the same row."""
        return one // len(self.terms) == other // len(self.terms)

    def varying_indices(self, varying: VaryingCoefficient) -> list[int]:
        """Return the flat indices of a varying coefficient's constant part and then its Chebyshev terms."""
        row_start = varying.equation * len(self.terms)
        return [row_start + self.terms.index(term) for term in (varying.term, *varying.terms)]

    def zero_padded(self, coefficients: Array) -> Array:
        """Return the coefficients of a library that this one has grown from, with zeros for what is new."""
        rows, terms = coefficients.shape
        return np.pad(coefficients, ((0, len(self.stoichiometry) - rows), (0, len(self.terms) - terms)))

    # --- Nonlinear parameters ---

    @cached_property
    def has_parameter(self) -> Array:
        """Whether each term contains each parameter (terms, parameters)."""
        return self._contains_parameter(self.terms)

    def _contains_parameter(self, expressions: Sequence[Expr]) -> Array:
        """Return whether each expression contains each parameter (expressions, parameters)."""
        symbols = [parameter.symbol for parameter in self.parameters]
        contains = np.zeros((len(expressions), len(symbols)), bool)
        if symbols:  # SymPy is slow to list an expression's symbols
            for i, expression in enumerate(expressions):
                used = expression.free_symbols
                contains[i] = [symbol in used for symbol in symbols]
        return contains

    @cached_property
    def is_parameter_of_every_law(self) -> Array:
        """Whether every law has each parameter: in a fixed or forced term, an output or an initial state."""
        in_every_law = ((self.fixed != 0) | self.forced).any(0)
        outside_terms = self._contains_parameter([*self.outputs, *self.initial_states.values()])
        return self.has_parameter[in_every_law].any(0) | outside_terms.any(0)

    def parameters_of(self, support: Sequence[int]) -> Array:
        """Return the indices of the parameters in the law with this support."""
        terms = np.array(support, int) % len(self.terms)
        return np.flatnonzero(self.is_parameter_of_every_law | self.has_parameter[terms].any(0))

    def terms_with_optional_parameters(self, support: Sequence[int]) -> list[int]:
        """Return the flat indices in the support whose terms have a parameter that not every law has."""
        return [
            i
            for i in support
            if (self.has_parameter[i % len(self.terms)] & ~self.is_parameter_of_every_law).any()
        ]

    # --- What the terms are made of ---

    @property
    def candidate_count(self) -> int:
        """The number of terms that the settings ask for, free or not. They come before the appended ones."""
        return len(self.terms) - self.appended_count

    @cached_property
    def state_derivatives(self) -> dict[Symbol, StateDerivative]:
        """Every state, and the derivatives that the terms use, each as a state's index and its orders."""
        symbols = {Symbol(name) for name in self.variables.states}
        symbols.update(*(term.free_symbols for term in self.terms))
        parsed = {symbol: self.variables.state_derivative(symbol.name) for symbol in sorted(symbols, key=str)}
        return {symbol: derivative for symbol, derivative in parsed.items() if derivative is not None}

    @cached_property
    def _space_derivatives(self) -> list[Array]:
        """For each term, a table of the orders along the space axes of each state or derivative in it.

        Each table (1 + states and derivatives, space axes) starts with zeros, so that it is never empty.
        """
        orders_of = {symbol: orders for symbol, (_state, orders) in self.state_derivatives.items()}
        zero_orders, tables = self.variables.no_derivative_orders, []
        for term in self.terms:
            orders = [orders_of[symbol] for symbol in term.free_symbols & orders_of.keys()]
            tables.append(np.array([zero_orders, *orders])[:, 1:])  # without the time axis
        return tables

    @cached_property
    def space_orders(self) -> Array:
        """The order of the highest space derivative in each term (terms,)."""
        return np.array([orders.sum(1).max() for orders in self._space_derivatives])

    @cached_property
    def differentiates_along(self) -> Array:
        """Whether each term has a derivative along each space axis (terms, space axes)."""
        return np.array([orders.any(0) for orders in self._space_derivatives])

    @property
    def highest_orders(self) -> Orders:
        """The order of the highest derivative along each axis, on either side of the equations."""
        orders = [self.variables.rate_orders, *(orders for _, orders in self.state_derivatives.values())]
        return tuple(map(max, zip(*orders)))

    @cached_property
    def is_self_term(self) -> Array:
        """Whether a term is the growth, decay or damping of a state that the row changes (rows, terms).

        That is x in the equation of x_t, and x_t in that of x_tt. A PDE has no such terms.
        """
        variables = self.variables
        if len(variables.axes) > 1:
            return np.zeros((len(self.stoichiometry), len(self.terms)), bool)
        orders = variables.time_derivative_orders(variables.time_order - 1)
        symbols = [variables.symbol((i, orders)) for i in range(len(variables.states))]
        by_state = np.array([[term == symbol for term in self.terms] for symbol in symbols])
        return (self.stoichiometry != 0) @ by_state

    @cached_property
    def non_polynomial_forms(self) -> dict[int, Expr]:
        """Each added function with plain letters, such as K, for its parameters, by its term's index."""
        return {self.terms.index(function.term): function.form for function in self.added_functions}

    @cached_property
    def summands(self) -> list[dict[Expr, float]]:
        """The summands of each term, with their weights. Any term but an operator is its only summand."""
        of_operators = {operator.term: operator.summands for operator in self.operators}
        return [of_operators.get(term, {term: 1.0}) for term in self.terms]

    @cached_property
    def summand_matrix(self) -> Array:
        """The weight of each summand in each term (terms, distinct summands)."""
        distinct = dict.fromkeys(summand for weights in self.summands for summand in weights)
        return np.array([[weights.get(summand, 0.0) for summand in distinct] for weights in self.summands])

    def term_name(self, term: int) -> str:
        """Return the term with this index as text. An added function has letters for its parameters."""
        return _name_of(self.non_polynomial_forms.get(term, self.terms[term]))

    def named_terms(self, support: Sequence[int]) -> set[tuple[int, str]]:
        """Return the index of the equation and the name of each summand that this support puts into one."""
        found = set()
        for row, j in (divmod(index, len(self.terms)) for index in support):
            names = [self.term_name(j)] if len(self.summands[j]) == 1 else list(map(str, self.summands[j]))
            found |= {
                (state, name) for state in np.flatnonzero(self.stoichiometry[row]).tolist() for name in names
            }
        return found

    # --- Other libraries from this one ---

    @property
    def unconstrained(self) -> "Library":
        """The library for a less accurate data set, which need not obey what is known of the true law.

        Every coefficient is free, unless the library has parameters or outputs. Then the fixed and forced
        terms stay, with the parameters to be estimated anew, and any other term is free unless it contains a
        parameter that every law has.
        """
        if self.parameters or self.outputs:
            has_required_parameter = self.has_parameter[:, self.is_parameter_of_every_law].any(1)
            return replace(self, free=((self.fixed == 0) & ~has_required_parameter) | self.forced)
        shape = self.free.shape
        return replace(self, free=np.ones(shape, bool), forced=np.zeros(shape, bool), fixed=np.zeros(shape))

    def with_non_candidates(self, terms: Sequence[Expr]) -> "Library":
        """Return the library with these terms appended. They are not free in any row."""
        wider = replace(self, terms=(*self.terms, *terms), appended_count=self.appended_count + len(terms))
        free, forced, fixed = map(wider.zero_padded, (self.free, self.forced, self.fixed))
        complexity = np.r_[self.complexity, [complexity_of(term, self.variables) for term in terms]]
        return replace(wider, complexity=complexity, free=free, forced=forced, fixed=fixed)

    def with_functions(self, functions: Sequence[Function]) -> "Library":
        """Return the library with these functions as candidates for every row that has any candidates.

        A function that is already there, for a lack-of-fit test, keeps its index.
        """
        new = [function for function in dict.fromkeys(functions) if function not in self.added_functions]
        wider = self.with_non_candidates(
            [function.term for function in new if function.term not in self.terms]
        )
        for function in new:
            j = wider.terms.index(function.term)
            wider.free[:, j] = self.free.any(1)
            wider.complexity[j] = function.complexity
        parameters = (*self.parameters, *(p for function in new for p in function.parameters))
        return replace(wider, parameters=parameters, added_functions=(*self.added_functions, *new))
