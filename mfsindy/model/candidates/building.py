"""Builds the library: the list of terms from which the right-hand sides of differential equations are chosen.

Each state, or unknown function, has an equation, and an input is a known function. `variables.axes` is time,
followed by any space axes. With time alone the data is a series and obeys ODEs, and otherwise it is a field
and obeys PDEs.

The library has the standard terms (monomials, and for a PDE their products with space derivatives), and then
those that the user names, in the settings or in `written`, the equations that the user has written out. In
each equation a term is

- free (also called a candidate) if the search (model selection) may choose it;
- forced, if it is free and has to be chosen, so that only its coefficient is unknown;
- fixed, if its coefficient is known;
- or else excluded.

A parameter is an unknown number inside a term, such as K in x/(K + x). A term's complexity is roughly its
degree: the higher it is, the lower is the term's prior probability.
"""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.errors import InputError, describe_choices
from mfsindy.model.candidates.library import Library
from mfsindy.model.parameters import Parameter
from mfsindy.model.terms.complexity import complexity_of
from mfsindy.model.terms.parser import parse_term
from mfsindy.model.terms.variables import MOST_DERIVATIVE_ORDER, Variables
from mfsindy.model.written import Written, factors_by_term
from mfsindy.tuning import (
    DEFAULT_DERIVATIVE_ORDER,
    FACTOR_DEGREES_IN_SPACE,
    FACTOR_DEGREES_ON_A_LINE,
    MOST_COEFFICIENTS_BY_DEGREE,
    POSITIONS_PER_DERIVATIVE_ORDER,
    USER_TERM_COMPLEXITY,
    USUAL_DERIVATIVE_ORDER,
)

log = logging.getLogger(__name__)

_MOST_COEFFICIENTS = 2000
_MOST_MONOMIALS = 5 * _MOST_COEFFICIENTS  # more monomials than this are refused before they are listed
_SETTING_LIMITS = {"degree": 12, "derivatives": MOST_DERIVATIVE_ORDER, "harmonics": 12}


@dataclass
class LibrarySettings:
    """The `library` section of a config. What is None is chosen to suit the data.

    Each entry of `force`, `exclude` and `fix` may start with its equation, as in `v_t: x`.
    """

    degree: int | None = None  # of the monomials
    derivatives: int | None = None  # the highest order of a space derivative
    time_order: int = 1  # the order of the time derivative on the left-hand sides
    harmonics: int = 0  # the highest k of sin(kx) and cos(kx)
    explicit: list[str] = field(default_factory=list)  # coordinates that enter the monomials as states do
    terms: list[str] = field(default_factory=list)  # further candidates
    force: list[str] = field(default_factory=list)
    exclude: list[str] = field(default_factory=list)
    fix: list[str] = field(default_factory=list)  # each as TERM=NUMBER
    functions: bool | None = None  # whether the search may add terms beyond polynomials
    reactions: bool | None = None  # whether the candidates are mass-action reactions


class _Rule(NamedTuple):
    """A term that is forced, excluded or fixed in one equation or in all."""

    rows: slice | int  # the index of the equation, or a slice of all equations
    term: Expr
    value: float = 0.0  # of a fixed coefficient


def build_library(variables: Variables, settings: LibrarySettings, written: Written | None = None) -> Library:
    """Return the library of the standard terms and the user's, with the user's rules applied."""
    written = written or Written(variables)
    _check_limits(settings)
    force = [_parse_rule(text, written) for text in settings.force]
    exclude = [_parse_rule(text, written) for text in settings.exclude]
    fix = [_parse_fixed_rule(text, written) for text in settings.fix]
    user_terms, named_terms = _user_terms(settings.terms, written)
    written_rules = _written_rules(written)
    fix += written_rules

    complexities = {term: complexity_of(term, variables) for term in _standard_terms(variables, settings)}
    for term in [*user_terms, *(rule.term for rule in (*force, *fix))]:
        complexities[term] = USER_TERM_COMPLEXITY  # the user has a reason for it, so it counts as simple
    terms = tuple(complexities)
    if len(terms) * len(variables.states) > _MOST_COEFFICIENTS:
        raise _too_large(len(terms) * len(variables.states))

    free = _free_beside_written_terms(terms, written, written_rules)
    free, forced, fixed = _apply_rules(terms, free, exclude, force, fix)
    library = Library(
        variables,
        terms,
        np.array(list(complexities.values())),
        free,
        forced,
        fixed,
        parameters=tuple(p for p in written.parameters if p.name not in named_terms),
        outputs=written.outputs,
        initial_states=written.initial_states,
        named_coefficients={name: terms.index(term) for name, term in named_terms.items()},
        may_add_functions=_may_add_functions(variables, settings),
    )
    # A parameter is in every law (system of equations) if a written term, output or initial state has it.
    is_in_some_term = library.has_parameter.any(axis=0)
    for parameter, is_used in zip(library.parameters, library.is_parameter_of_every_law | is_in_some_term):
        if not is_used:
            raise InputError(f"The parameter {parameter.name!r} is in no equation and no term.")
    return library


def within_resolvable_orders(library: Library, positions: Sequence[int]) -> Library:
    """Return the library without the candidates whose derivatives the data has too few positions for.

    `positions` counts the sampled positions along each space axis. Such terms stay in the list, for
    lack-of-fit tests, but are no longer free unless they are forced.
    """
    highest = [max(USUAL_DERIVATIVE_ORDER, (n - 1) // POSITIONS_PER_DERIVATIVE_ORDER) for n in positions]
    unresolved = {
        symbol
        for symbol, (_state, (_time_order, *space_orders)) in library.state_derivatives.items()
        if any(order > limit for order, limit in zip(space_orders, highest))
    }
    is_unresolved = np.array([bool(term.free_symbols & unresolved) for term in library.terms])
    return replace(library, free=library.free & (library.forced | ~is_unresolved))


def _check_limits(settings: LibrarySettings) -> None:
    for name, most in _SETTING_LIMITS.items():
        value = getattr(settings, name)
        if value is not None and not 0 <= value <= most:
            raise InputError(f"library.{name} must be between 0 and {most}, not {value}.")


def _too_large(coefficients: int) -> InputError:
    """Return the error for a library with too many coefficients."""
    return InputError(
        f"The library would have {coefficients} coefficients, and the limit is {_MOST_COEFFICIENTS}. "
        "Lower --degree or --derivatives, or choose fewer --states."
    )


def _may_add_functions(variables: Variables, settings: LibrarySettings) -> bool:
    """Return whether the search may add terms beyond polynomials.

    By default it may for a series, unless the user has set the degree or asked for reactions.
    """
    is_possible = len(variables.axes) == 1 and not settings.reactions
    if settings.functions is None:
        return is_possible and settings.degree is None
    if settings.functions and not is_possible:
        raise InputError("--functions is for series, and not for fields or for library=reactions.")
    return settings.functions


# --- The user's terms and rules ---


def _parse_candidate(text: str, written: Written) -> Expr:
    """Return the term of a text, which has to be one that a right-hand side may have."""
    term = parse_term(text, written.variables, written.parameter_names)
    if term == 0:
        raise InputError(f"The term {text!r} is zero.")
    written.variables.check_derivative_orders(term, text)
    return term


def _parse_rule(text: str, written: Written) -> _Rule:
    """Return the rule of a text such as `v_t: x`, for one equation, or `x`, for all."""
    variables = written.variables
    equation, colon, term = (part.strip() for part in text.rpartition(":"))
    if not colon:
        return _Rule(slice(None), _parse_candidate(term, written))
    for names in (variables.lhs, variables.states):
        if equation in names:
            return _Rule(names.index(equation), _parse_candidate(term, written))
    raise InputError(f"{text!r} names no equation. {describe_choices(equation, variables.lhs)}")


def _parse_fixed_rule(text: str, written: Written) -> _Rule:
    """Return the rule of a text such as `u_xx=0.1`."""
    rule_text, _, value_text = text.partition("=")
    rule = _parse_rule(rule_text, written)
    try:
        value = float(value_text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"A fixed term is written as TERM=NUMBER, such as 'u_xx=0.1', not {text!r}.")
    return _Rule(rule.rows, rule.term, value)


def _user_terms(texts: Sequence[str], written: Written) -> tuple[list[Expr], dict[str, Expr]]:
    """Return the user's candidates, and by name those whose coefficient the user has named.

    Every candidate gets a coefficient. So a parameter that only multiplies one candidate, as V does in
    V·x/(K + x), is taken out of the term and becomes the name of its coefficient. For that, the parameter has
    to be unbounded and the same in all experiments.
    """
    terms = [_parse_candidate(text, written) for text in texts]
    named_terms: dict[str, Expr] = {}
    others = [*written.right_hand_sides.values(), *written.outputs, *written.initial_states.values()]
    for parameter in written.parameters:
        uses = [term for term in [*terms, *others] if parameter.symbol in term.free_symbols]
        is_unrestricted = parameter == Parameter(parameter.name, parameter.start)
        if len(uses) != 1 or uses[0] not in terms or not is_unrestricted:
            continue
        quotient = uses[0] / parameter.symbol
        if parameter.symbol not in quotient.free_symbols:
            terms[terms.index(uses[0])] = quotient
            named_terms[parameter.name] = quotient
    return terms, named_terms


def _written_rules(written: Written) -> list[_Rule]:
    """Return a fixed term for each summand of the written equations: -2·k·x is the term k·x, fixed at -2."""
    parameters = [parameter.symbol for parameter in written.parameters]
    rules = []
    for state, right_hand_side in written.right_hand_sides.items():
        for term, factor in factors_by_term(right_hand_side, parameters).items():  # such as x and -2·k
            if factor.free_symbols:
                number, symbolic_factor = factor.as_independent(*parameters, as_Add=False)
            else:
                number, symbolic_factor = factor, 1
            rules.append(_Rule(written.variables.states.index(state), symbolic_factor * term, float(number)))
    return rules


def _free_beside_written_terms(terms: Sequence[Expr], written: Written, rules: Sequence[_Rule]) -> Array:
    """Return which coefficients (states, terms) the written equations leave free.

    A `?` in a written equation stands for terms to be discovered, so an equation without one has no free
    coefficient. A written term with a parameter, such as k·x, is no candidate in any equation. Nor is x a
    candidate in the same equation, where its coefficient could not be told from k.
    """
    free = np.array([[state not in written.fully_written] * len(terms) for state in written.variables.states])
    parameters = [parameter.symbol for parameter in written.parameters]
    for rule in rules:
        if rule.term.free_symbols & set(parameters):
            without_factor = factors_by_term(rule.term, parameters)
            free[:, terms.index(rule.term)] = False
            free[rule.rows, [j for j, term in enumerate(terms) if term in without_factor]] = False
    return free


def _apply_rules(
    terms: Sequence[Expr], free: Array, exclude: Sequence[_Rule], force: Sequence[_Rule], fix: Sequence[_Rule]
) -> tuple[Array, Array, Array]:
    """Return the masks of the free and forced coefficients, and the fixed values, each (states, terms).

    Fixing a term overrides forcing it, and forcing overrides excluding.
    """
    free, forced, fixed = free.copy(), np.zeros(free.shape, bool), np.zeros(free.shape)
    for rows, term, _ in exclude:
        if term not in terms:
            hint = describe_choices(str(term), map(str, terms))
            raise InputError(f"Cannot exclude {term}: it is no candidate. {hint}")
        free[rows, terms.index(term)] = False
    for rows, term, _ in force:
        j = terms.index(term)
        free[rows, j] = forced[rows, j] = True
    for rows, term, value in fix:
        j = terms.index(term)
        free[rows, j] = forced[rows, j] = False
        fixed[rows, j] = value
    return free, forced, fixed


# --- The standard terms ---


def monomials(symbols: Sequence[Expr], degree: int) -> list[Expr]:
    """Return all monomials of the symbols up to a degree, the lowest first, starting with 1."""
    count = math.comb(len(symbols) + max(degree, 0), len(symbols))
    if count > _MOST_MONOMIALS:
        raise _too_large(count)
    products = (itertools.combinations_with_replacement(symbols, k) for k in range(degree + 1))
    return [sympy.Mul(*factors) for factors in itertools.chain(*products)]


def monomial_variables(variables: Variables) -> list[Symbol]:
    """Return the variables of the monomials: the states, the inputs and a second-order ODE's velocities.

    An input that follows the states is left out, since its terms would only repeat theirs.
    """
    symbols = [Symbol(name) for name in variables.states + variables.inputs if name not in variables.feedback]
    if variables.time_order == 2 and len(variables.axes) == 1:
        symbols += [
            variables.symbol((i, variables.time_derivative_orders(1))) for i in range(len(variables.states))
        ]
    return symbols


def _standard_terms(variables: Variables, settings: LibrarySettings) -> list[Expr]:
    """Return the monomials, a PDE's terms with derivatives, and the harmonics."""
    coordinates = [_coordinate(name, variables) for name in settings.explicit]
    symbols = monomial_variables(variables) + coordinates
    harmonics = [
        sinusoid(k * Symbol(name))
        for name in (*variables.states, *map(str, coordinates))
        for k in range(1, settings.harmonics + 1)
        for sinusoid in (sympy.sin, sympy.cos)
    ]
    order = DEFAULT_DERIVATIVE_ORDER if settings.derivatives is None else settings.derivatives
    if settings.degree is not None and settings.derivatives is not None and len(variables.axes) > 1:
        # If the user sets both, derivatives enter the monomials as states do. That gives the libraries of the
        # published method, GP-SINDy (Meng and Qiu).
        symbols += _field_velocities(variables) + _space_derivatives(variables, order)
        return monomials(symbols, settings.degree) + harmonics
    degree = settings.degree
    if degree is None:
        degree = _default_degree(len(symbols), len(variables.states))
    return monomials(symbols, degree) + _transport_terms(variables, symbols, degree, order) + harmonics


def _coordinate(name: str, variables: Variables) -> Symbol:
    """Return the coordinate that an entry of --explicit names."""
    symbol = variables.symbol_named(name)
    if symbol is None or symbol.name not in variables.axes:
        raise InputError(
            f"--explicit takes coordinates, not {name!r}. {describe_choices(name, variables.axes)}"
        )
    return symbol


def _default_degree(symbols: int, states: int) -> int:
    """Return the highest degree whose monomials in so many symbols do not give too many coefficients."""
    limits = MOST_COEFFICIENTS_BY_DEGREE
    degree = max((k for k in limits if math.comb(symbols + k, k) * states <= limits[k]), default=1)
    if degree < max(limits):
        log.info("With %d variables the library stops at degree %d; --degree sets it.", symbols, degree)
    return degree


def _field_velocities(variables: Variables) -> list[Symbol]:
    """Return u_t for each state of a PDE of the second order in time, and else nothing."""
    if variables.time_order == 1 or len(variables.axes) == 1:
        return []
    return [variables.symbol((i, variables.time_derivative_orders(1))) for i in range(len(variables.states))]


def _space_derivatives(variables: Variables, order: int) -> list[Symbol]:
    """Return every state's space derivatives up to a total order, the lowest first."""
    by_axis = itertools.product(range(order + 1), repeat=len(variables.axes) - 1)
    all_orders = sorted((k for k in by_axis if 0 < sum(k) <= order), key=lambda k: (sum(k), k[::-1]))
    # A derivative is given by its state's index and its order along each axis, of which time is the first.
    return [variables.symbol((i, (0, *k))) for k in all_orders for i in range(len(variables.states))]


def _transport_terms(variables: Variables, symbols: list[Symbol], degree: int, order: int) -> list[Expr]:
    """Return the terms that PDEs commonly have: one derivative times a monomial, such as u²·u_x or u·u_xx.

    The higher the derivative's order, the lower the monomial's degree. The square of each first derivative is
    among the terms too.
    """
    terms = list(_field_velocities(variables))
    # By a derivative's order, the highest degree of the monomials that multiply it.
    factor_degrees = FACTOR_DEGREES_ON_A_LINE if len(variables.axes) == 2 else FACTOR_DEGREES_IN_SPACE
    for derivative in _space_derivatives(variables, order):
        state_and_orders = variables.state_derivative(derivative.name)
        assert state_and_orders is not None
        _state, orders_by_axis = state_and_orders
        orders = [n for n in orders_by_axis if n > 0]
        is_mixed = len(orders) > 1
        if is_mixed and orders not in ([1, 1], [2, 2]):
            continue  # of the high mixed derivatives, only u_xxyy, a part of ∇⁴u, is common
        factor_degree = 0 if is_mixed else factor_degrees.get(orders[0], 0)
        terms += [derivative * m for m in monomials(symbols, max(0, min(factor_degree, degree - 1)))]
        if orders == [1] and degree > 1:
            terms.append(derivative**2)
    return terms
