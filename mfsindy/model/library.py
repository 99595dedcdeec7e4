"""The candidate terms, and which of them each equation may, must or must not use."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array, Orders
from mfsindy.errors import InputError, choices
from mfsindy.model.parser import parse_term
from mfsindy.model.variables import MAX_ORDER, Feature, Variables

log = logging.getLogger(__name__)

MAX_COEFFICIENTS = 2000
_ROOMY = 400  # coefficients up to which the default library is cubic


@dataclass
class LibrarySettings:
    """Each entry of `force`, `exclude` and `fix` may start with its equation, as in `v_t: x`."""

    degree: int | None = None
    derivatives: int | None = None
    time_order: int = 1
    harmonics: int = 0
    explicit: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)
    force: list[str] = field(default_factory=list)
    exclude: list[str] = field(default_factory=list)
    fix: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Library:
    variables: Variables
    terms: tuple[Expr, ...]
    complexity: Array  # (terms,) how much a term is charged; about its degree
    free: Array  # (equations, terms) whether the coefficient may be fitted
    forced: Array  # (equations, terms) whether it has to be
    fixed: Array  # (equations, terms) known coefficients, else zero

    @cached_property
    def features(self) -> dict[Symbol, Feature]:
        """Every state, and the derivatives that the terms use."""
        symbols = {Symbol(name) for name in self.variables.states}.union(
            *(t.free_symbols for t in self.terms)
        )
        found = {symbol: self.variables.feature(symbol.name) for symbol in sorted(symbols, key=str)}
        return {symbol: feature for symbol, feature in found.items() if feature is not None}

    @cached_property
    def own(self) -> Array:
        """(equations, terms): in an ODE, the term by which each state grows, decays or is damped."""
        variables, order = self.variables, self.variables.in_time(self.variables.time_order - 1)
        symbols = [variables.symbol((i, order)) for i in range(len(variables.states))]
        return np.array([[term == x for term in self.terms] for x in symbols]) & (len(variables.axes) == 1)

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
        none = np.zeros(self.free.shape, bool)
        return Library(self.variables, self.terms, self.complexity, ~none, none, none * 0.0)

    def extended(self, terms: Sequence[Expr]) -> "Library":
        """With more terms, which no equation may use."""
        pad = ((0, 0), (0, len(terms)))
        free, forced, fixed = (np.pad(mask, pad) for mask in (self.free, self.forced, self.fixed))
        complexity = np.r_[self.complexity, [_complexity(term, self.variables) for term in terms]]
        return Library(self.variables, (*self.terms, *terms), complexity, free, forced, fixed)


def monomials(symbols: Sequence[Expr], degree: int) -> list[Expr]:
    if math.comb(len(symbols) + max(degree, 0), len(symbols)) > 5 * MAX_COEFFICIENTS:
        raise InputError(_too_large(math.comb(len(symbols) + degree, degree), 1))
    products = (itertools.combinations_with_replacement(symbols, k) for k in range(degree + 1))
    return [sympy.Mul(*factors) for factors in itertools.chain(*products)]


def build_library(variables: Variables, settings: LibrarySettings) -> Library:
    for name, value, most in [
        ("degree", settings.degree, 12),
        ("derivatives", settings.derivatives, MAX_ORDER),
        ("harmonics", settings.harmonics, 12),
    ]:
        if value is not None and not 0 <= value <= most:
            raise InputError(f"library.{name} must be between 0 and {most}, not {value}.")
    force, exclude = (
        [_rule(text, variables) for text in texts] for texts in (settings.force, settings.exclude)
    )
    fix = [(*_rule(text.partition("=")[0], variables), _known_value(text)) for text in settings.fix]
    own = [_candidate(text, variables) for text in settings.terms] + [rule[1] for rule in (*force, *fix)]
    # Of the user's own terms, each is as plausible as a linear one.
    charges = {term: _complexity(term, variables) for term in _standard_terms(variables, settings)}
    charges |= {term: min(charges.get(term, 1.0), 1.0) for term in own}
    terms, shape = tuple(charges), (len(variables.states), len(charges))
    if math.prod(shape) > MAX_COEFFICIENTS:
        raise InputError(_too_large(len(terms), len(variables.states)))

    free, forced, fixed = np.ones(shape, bool), np.zeros(shape, bool), np.zeros(shape)
    for rows, term in exclude:
        if term not in terms:
            raise InputError(
                f"Cannot exclude {term}: it is no candidate. {choices(str(term), map(str, terms))}"
            )
        free[rows, terms.index(term)] = False
    for rows, term in force:
        free[rows, terms.index(term)] = forced[rows, terms.index(term)] = True
    for rows, term, known in fix:
        free[rows, terms.index(term)] = forced[rows, terms.index(term)] = False
        fixed[rows, terms.index(term)] = known
    return Library(variables, terms, np.array(list(charges.values())), free, forced, fixed)


def _too_large(terms: int, states: int) -> str:
    return (
        f"The library would have {terms * states} coefficients, and the limit is {MAX_COEFFICIENTS}. "
        "Lower --degree or --derivatives, or choose fewer --states."
    )


def plain_symbols(variables: Variables) -> list[Symbol]:
    """The variables that multiply freely: states, inputs and, in a second-order ODE, velocities."""
    symbols = [Symbol(name) for name in variables.states + variables.inputs]
    if variables.time_order == 2 and len(variables.axes) == 1:
        symbols += [variables.symbol((i, (1,))) for i in range(len(variables.states))]
    return symbols


def _standard_terms(variables: Variables, settings: LibrarySettings) -> list[Expr]:
    explicit = []
    for name in settings.explicit:
        if (symbol := variables.resolve(name)) is None or symbol.name not in variables.axes:
            raise InputError(f"--explicit takes coordinates, not {name!r}. {choices(name, variables.axes)}")
        explicit.append(symbol)
    plain = plain_symbols(variables) + explicit
    waves = [
        f(k * Symbol(name))
        for name in (*variables.states, *map(str, explicit))
        for k in range(1, settings.harmonics + 1)
        for f in (sympy.sin, sympy.cos)
    ]
    order = 4 if settings.derivatives is None else settings.derivatives
    if settings.degree is not None and settings.derivatives is not None and len(variables.axes) > 1:
        return (
            monomials(plain + _velocities(variables) + _derivatives(variables, order), settings.degree)
            + waves
        )
    degree = settings.degree
    if degree is None:
        roomy = [
            k for k in (3, 2) if math.comb(len(plain) + k, k) * len(variables.states) <= _ROOMY * (4 - k) ** 2
        ]
        degree = max(roomy, default=1)
        if degree < 3:
            log.info(
                "With %d variables the library stops at degree %d; --degree sets it.", len(plain), degree
            )
    return monomials(plain, degree) + _transport_terms(variables, plain, degree, order) + waves


def _velocities(variables: Variables) -> list[Symbol]:
    if variables.time_order == 1 or len(variables.axes) == 1:
        return []
    return [variables.symbol((i, variables.in_time(1))) for i in range(len(variables.states))]


def _derivatives(variables: Variables, order: int) -> list[Symbol]:
    space = itertools.product(range(order + 1), repeat=len(variables.axes) - 1)
    orders = sorted((o for o in space if 0 < sum(o) <= order), key=lambda o: (sum(o), o[::-1]))
    return [variables.symbol((i, (0, *o))) for o in orders for i in range(len(variables.states))]


def _transport_terms(variables: Variables, plain: list[Symbol], degree: int, order: int) -> list[Expr]:
    """What ordinary PDEs are made of: one derivative, times fewer factors the higher its order."""
    terms, line = list(_velocities(variables)), len(variables.axes) == 2
    for symbol in _derivatives(variables, order):
        feature = variables.feature(symbol.name)
        assert feature is not None
        orders = [n for n in feature[1] if n]
        if sum(orders) > 2 and len(orders) > 1 and orders != [2, 2]:
            continue  # of the high mixed derivatives, only the biharmonic operator's is ordinary
        factors = {1: 2 if line else 1, 2: 1 if line or len(orders) == 1 else 0}.get(sum(orders), 0)
        terms += [symbol * m for m in monomials(plain, max(0, min(factors, degree - 1)))]
        if orders == [1] and degree > 1:
            terms.append(symbol**2)
    return terms


def _complexity(term: Expr, variables: Variables) -> float:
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


def _candidate(text: str, variables: Variables) -> Expr:
    term = parse_term(text, variables)
    if term == 0:
        raise InputError(f"The term {text!r} is zero.")
    for symbol in term.free_symbols:
        feature = variables.feature(symbol.name)
        if feature and (feature[1][0] >= variables.time_order or sum(feature[1]) > MAX_ORDER):
            raise InputError(
                f"The term {text!r} uses {symbol}. The right-hand side may have space derivatives up "
                "to order "
                f"{MAX_ORDER}, and time derivatives only below the left-hand side's (see --time-order)."
            )
    return term


def _rule(text: str, variables: Variables) -> tuple[slice | int, Expr]:
    """`v_t: x` names one equation; `x` alone applies to all."""
    equation, colon, term = (part.strip() for part in text.rpartition(":"))
    if not colon:
        return slice(None), _candidate(term, variables)
    for names in (variables.lhs, variables.states):
        if equation in names:
            return names.index(equation), _candidate(term, variables)
    raise InputError(f"{text!r} names no equation. {choices(equation, variables.lhs)}")


def _known_value(text: str) -> float:
    try:
        value = float(text.partition("=")[2])
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"A fixed term is written as TERM=NUMBER, such as 'u_xx=0.1', not {text!r}.")
    return value
