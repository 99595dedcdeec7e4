"""The library that the settings and the written equations ask for."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.errors import InputError, choices
from mfsindy.model.candidates.library import Library, complexity_of
from mfsindy.model.parameters import Parameter
from mfsindy.model.terms.parser import parse_term
from mfsindy.model.terms.variables import MAX_ORDER, Variables
from mfsindy.model.written import Written, summands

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
    functions: bool | None = None
    reactions: bool | None = None


def monomials(symbols: Sequence[Expr], degree: int) -> list[Expr]:
    if math.comb(len(symbols) + max(degree, 0), len(symbols)) > 5 * MAX_COEFFICIENTS:
        raise InputError(_too_large(math.comb(len(symbols) + degree, degree), 1))
    products = (itertools.combinations_with_replacement(symbols, k) for k in range(degree + 1))
    return [sympy.Mul(*factors) for factors in itertools.chain(*products)]


def build_library(variables: Variables, settings: LibrarySettings, written: Written | None = None) -> Library:
    written = written or Written(variables)
    for name, value, most in [
        ("degree", settings.degree, 12),
        ("derivatives", settings.derivatives, MAX_ORDER),
        ("harmonics", settings.harmonics, 12),
    ]:
        if value is not None and not 0 <= value <= most:
            raise InputError(f"library.{name} must be between 0 and {most}, not {value}.")
    force, exclude = (
        [_rule(text, written) for text in texts] for texts in (settings.force, settings.exclude)
    )
    fix = [(*_rule(text.partition("=")[0], written), _known_value(text)) for text in settings.fix]
    own, named = _own_terms(settings.terms, written)
    fix += (known := _written_terms(written))
    own += [rule[1] for rule in (*force, *fix)]
    # Of the user's own terms, each is as plausible as a linear one.
    charges = {term: complexity_of(term, variables) for term in _standard_terms(variables, settings)}
    charges |= {term: min(charges.get(term, 1.0), 1.0) for term in own}
    terms, shape = tuple(charges), (len(variables.states), len(charges))
    if math.prod(shape) > MAX_COEFFICIENTS:
        raise InputError(_too_large(len(terms), len(variables.states)))

    free, forced, fixed = np.ones(shape, bool), np.zeros(shape, bool), np.zeros(shape)
    for row, state in enumerate(variables.states):
        free[row] = state not in written.whole
    symbols = [p.symbol for p in written.parameters]
    for rows, term, _ in known:
        if term.free_symbols & set(symbols):  # it is no candidate elsewhere, nor is a multiple of it here
            free[:, terms.index(term)] = False
            free[rows, [j for j, other in enumerate(terms) if other in summands(term, symbols)]] = False
    for rows, term in exclude:
        if term not in terms:
            raise InputError(
                f"Cannot exclude {term}: it is no candidate. {choices(str(term), map(str, terms))}"
            )
        free[rows, terms.index(term)] = False
    for rows, term in force:
        free[rows, terms.index(term)] = forced[rows, terms.index(term)] = True
    for rows, term, number in fix:
        free[rows, terms.index(term)] = forced[rows, terms.index(term)] = False
        fixed[rows, terms.index(term)] = number
    library = Library(
        variables,
        terms,
        np.array(list(charges.values())),
        free,
        forced,
        fixed,
        tuple(p for p in written.parameters if p.name not in named),
        written.outputs,
        written.starts,
        {name: terms.index(term) for name, term in named.items()},
        may_add_functions=_searches_functions(variables, settings),
    )
    for k in np.flatnonzero(~(library.is_required_parameter | library.has_parameter.any(0))):
        raise InputError(f"The parameter {library.parameters[k].name!r} is in no equation and no term.")
    return library


def within_resolvable_orders(library: Library, positions: Sequence[int]) -> Library:
    """A derivative needs twice its order of positions along its axis. Without them it is only a probe."""
    rough = {
        symbol
        for symbol, (_, orders) in library.features.items()
        if any(order > max(2, (count - 1) // 2) for order, count in zip(orders[1:], positions))
    }
    beyond = np.array([bool(term.free_symbols & rough) for term in library.terms])
    return replace(library, free=library.free & (library.forced | ~beyond))


def _searches_functions(variables: Variables, settings: LibrarySettings) -> bool:
    if settings.functions and (len(variables.axes) > 1 or settings.reactions):
        raise InputError("--functions is for series, and not for fields or for library=reactions.")
    plain = len(variables.axes) == 1 and settings.degree is None and not settings.reactions
    return plain if settings.functions is None else settings.functions


Rule = tuple[slice | int, Expr]
"""The equations that it applies to, and a term."""


def _own_terms(texts: Sequence[str], written: Written) -> tuple[list[Expr], dict[str, Expr]]:
    """Each gets a coefficient, so a parameter that only multiplies one is a name for that."""
    terms, named = [_candidate(text, written) for text in texts], dict[str, Expr]()
    others = [*written.sides.values(), *written.outputs, *written.starts.values()]
    for p in written.parameters:
        holding = [term for term in [*terms, *others] if p.symbol in term.free_symbols]
        if len(holding) == 1 and holding[0] in terms and (rest := _factor_of(p, holding[0])) is not None:
            terms[terms.index(holding[0])] = named[p.name] = rest
    return terms, named


def _factor_of(parameter: Parameter, term: Expr) -> Expr | None:
    """What is left of a term that an unbounded, shared parameter only multiplies."""
    rest, is_plain = term / parameter.symbol, parameter == Parameter(parameter.name, parameter.start)
    return rest if is_plain and parameter.symbol not in rest.free_symbols else None


def _written_terms(written: Written) -> list[tuple[slice | int, Expr, float]]:
    """As fixed terms, with their equations and values."""
    variables, symbols = written.variables, [p.symbol for p in written.parameters]
    known: list[tuple[slice | int, Expr, float]] = []
    for state, side in written.sides.items():
        for term, factor in summands(side, symbols).items():
            value, rest = (
                factor.as_independent(*symbols, as_Add=False) if factor.free_symbols else (factor, 1)
            )
            known.append((variables.states.index(state), rest * term, float(value)))
    return known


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


def _candidate(text: str, written: Written) -> Expr:
    term = parse_term(text, written.variables, written.names)
    if term == 0:
        raise InputError(f"The term {text!r} is zero.")
    written.variables.check_side(term, text)
    return term


def _rule(text: str, written: Written) -> Rule:
    """`v_t: x` names one equation; `x` alone applies to all."""
    variables, (equation, colon, term) = written.variables, (part.strip() for part in text.rpartition(":"))
    if not colon:
        return slice(None), _candidate(term, written)
    for names in (variables.lhs, variables.states):
        if equation in names:
            return names.index(equation), _candidate(term, written)
    raise InputError(f"{text!r} names no equation. {choices(equation, variables.lhs)}")


def _known_value(text: str) -> float:
    try:
        value = float(text.partition("=")[2])
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"A fixed term is written as TERM=NUMBER, such as 'u_xx=0.1', not {text!r}.")
    return value
