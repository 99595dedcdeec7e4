"""Does the data determine the nonlinear parameters of a law, a fitted system of differential equations?

The law's right-hand sides are sums of coefficient · term, over a library, or list, of terms. The parameters
stand inside the terms, as V and K do in V·x/(K + x). A parameter is undetermined if its profile
likelihood is open on a side, or flat at the estimate; a combination such as V/K may still be determined. A
parameter may also sit at a bound, or have another value far away that fits as well. The checks return doubts,
findings that make the verdict `ambiguous`.

`law.estimate(expression)` gives the value of a function of the parameters and its standard error, which is
None if the data does not determine it. A parameter may have a value for each run, or experiment, and
`parameter_layout` says where each value stands in `law.parameters`. A parameter with the role SHAPE is
inside a term that the search has added, so the user has no name for it.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.diagnose.findings import Code, Finding, doubt
from mfsindy.discovery.law import FittedLaw, RunnerUp
from mfsindy.discovery.outcome import Profile
from mfsindy.discovery.select.local_minima import LocalMinima, named_parameters
from mfsindy.model.parameters import SHAPE, Parameter
from mfsindy.model.terms.display import readable
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative, zero_where_undefined
from mfsindy.tuning import DISTINCT_MINIMUM_ERRORS, SOLVER_ACCURACY

# These affect what a message says, and never the verdict.
_MOST_FACTORS = 3  # parameters in one product or sum
_MOST_COMBINED = 10  # undetermined parameters whose combinations are tried
_LARGEST_RELATIVE_ERROR = 0.5  # the most standard error/|value| of a combination that is called determined
_RANK_TOLERANCE = 1e-3  # for the gradients of combinations to count as independent
_COMPARED_POINTS = 200  # random points at which two right-hand sides are compared
_COMPARED_DECADES = 6  # the points' coordinates lie within so many powers of ten of 1


def check_parameters(law: FittedLaw, profiles: Mapping[int, Profile]) -> Iterator[Finding]:
    """Yield a doubt for each parameter at a bound, and one doubt for all the undetermined parameters."""
    for parameter in law.used_parameters:
        values = law.parameters[law.parameter_layout.positions_of([law.library.parameters.index(parameter)])]
        # A bound of zero only says that a term is absent.
        if np.isin(values[values != 0], [parameter.low, parameter.high]).any():
            yield doubt(Code.PARAMETER_AT_BOUND, name=_name(law, parameter))
    undetermined = {
        law.parameter_index(p.symbol): p for p in law.used_parameters if law.estimate(p.symbol)[1] is None
    }
    if undetermined:
        named = [p for p in undetermined.values() if p.role != SHAPE]
        ridge = np.vstack([law.parameters, *itertools.chain(*(x.ridge for x in profiles.values()))])
        combinations = list(determined_combinations(law, [p.symbol for p in named], ridge))
        per_run = [p.symbol for p in named if p.differs_by_run and law.parameter_layout.runs > 1]
        yield doubt(
            Code.UNDETERMINED,
            intervals=[
                (_name(law, p), *((profiles[i].low, profiles[i].high) if i in profiles else (None, None)))
                for i, p in undetermined.items()
            ],
            determined=[(readable(str(x)), *estimate) for x, *estimate in combinations],
            differs_by_run=any(x.has(*per_run) for x, _, _ in combinations),
        )


def _name(law: FittedLaw, parameter: Parameter) -> str:
    """Return the user's name for a parameter, or else its letter and the function that it shapes."""
    if parameter.role != SHAPE:
        return parameter.name
    term = next(j for j, term in enumerate(law.library.terms) if parameter.symbol in term.free_symbols)
    return f"{parameter.name[0]} in {law.library.term_name(term)}"


def check_other_minima(law: FittedLaw, minima: LocalMinima) -> tuple[list[Finding], list[RunnerUp]]:
    """Return a doubt if another local minimum fits as well, and that minimum if its equations differ.

    `minima` are those of the fit's objective, from different starting values. `law` came from the chosen one.
    """
    others = minima.distinct_from(law)
    if not others:
        return [], []
    if different := [
        other for other in others if not _have_same_right_hand_sides(minima.chosen.law, other.law)
    ]:
        return [doubt(Code.OTHER_MINIMUM)], different[:1]
    return [doubt(Code.EQUIVALENT_VALUES, values=_differing_values(law, others[0].law))], []


def determined_combinations(
    law: FittedLaw, undetermined: Sequence[Symbol], ridge: Array
) -> Iterator[tuple[Expr, float, float]]:
    """Yield the simplest independent well-determined combinations, with values and standard errors.

    Near one point a sum cannot be told from a product of powers. So a combination also has to keep its value
    on the `ridge` (points, parameters), the other values along the profiles that fit as well.
    """
    law = replace(law, unbounded=())  # a combination of such parameters may yet be bounded
    along_profiles = Evaluator(law.parameter_layout.by_symbol(ridge.T, run=0))
    symbols, values = undetermined[:_MOST_COMBINED], law.parameter_layout.by_symbol(law.parameters, run=0)
    evaluate, magnitudes = Evaluator(values), np.abs([values[x] for x in symbols])
    # A row for each combination yielded: its unit gradient with respect to the logarithms of the parameters.
    gradients = np.zeros((0, len(symbols)))
    for combination in _combinations(law, symbols):
        value, error = law.estimate(combination)
        if error is None or not error < _LARGEST_RELATIVE_ERROR * abs(value):
            continue
        if np.all(np.abs(along_profiles(combination) - value) <= DISTINCT_MINIMUM_ERRORS * error):
            gradient = evaluate.matrix([partial_derivative(combination, x) for x in symbols]) * magnitudes
            wider = np.vstack([gradients, gradient / np.linalg.norm(gradient)])
            if np.linalg.matrix_rank(wider, _RANK_TOLERANCE) > len(gradients):
                gradients = wider
                yield combination, value, error
        if len(gradients) == len(symbols) - 1:  # one more would determine every parameter
            return


def _combinations(law: FittedLaw, symbols: Sequence[Symbol]) -> Iterator[Expr]:
    """Yield the sums in the law itself, then products of small powers, and then sums and differences."""
    yield from _sums_in(law, symbols)
    for powers in ((1, -1), (1, -1, 2, -2)):
        positive = [power for power in powers if power > 0]
        for size in range(2, _MOST_FACTORS + 1):
            for factors in itertools.combinations(symbols, size):
                for exponents in itertools.product(positive, *[powers] * (size - 1)):
                    yield sympy.Mul(*(x**n for x, n in zip(factors, exponents)))
    for size in range(2, _MOST_FACTORS + 1):
        for first, *others in itertools.combinations(symbols, size):
            yield from (sympy.Add(first, *rest) for rest in itertools.product(*((x, -x) for x in others)))


def _sums_in(law: FittedLaw, symbols: Sequence[Symbol]) -> Iterator[Expr]:
    """Yield the sums of parameters that are written in the law and have two or more of these symbols."""
    library, parameters = law.library, {p.symbol for p in law.library.parameters}
    used_terms = [library.terms[j] for j in np.flatnonzero(law.coefficients.any(axis=0))]
    for term in (*used_terms, *library.outputs):  # an output is a measured function of the states
        for part in sympy.preorder_traversal(term):
            if part.is_Add:
                total = sympy.Add(*(x for x in part.args if x.free_symbols <= parameters))
                if len(total.free_symbols & set(symbols)) > 1:
                    yield -total if total.could_extract_minus_sign() else total


def _have_same_right_hand_sides(law: FittedLaw, other: FittedLaw) -> bool:
    """Return whether two fits give the same right-hand sides, as functions of the variables.

    Exchanging k1 and k2 does so, for example, if only k1·k2 and k1 + k2 appear in the equations.
    """
    library, rng = law.library, np.random.default_rng(0)
    if library.terms != other.library.terms:
        return False
    used = np.flatnonzero(law.coefficients.any(axis=0) | other.coefficients.any(axis=0))
    terms = [library.terms[j] for j in used]
    variables = set().union(*(term.free_symbols for term in terms)) - {p.symbol for p in library.parameters}
    # The nameless symbol sets the number of points even if the terms have no variable.
    points = {
        x: 10 ** rng.uniform(-_COMPARED_DECADES, _COMPARED_DECADES, _COMPARED_POINTS)
        for x in [Symbol(""), *sorted(variables, key=str)]
    }
    runs = rng.integers(law.parameter_layout.runs, size=_COMPARED_POINTS)
    # Each fit's coefficient · term in each state's equation, as an array (states, terms, points).
    ours, theirs = (
        library.coefficients_by_state(fit.coefficients)[:, used, None]
        * zero_where_undefined(
            Evaluator(points | fit.parameter_layout.by_symbol(fit.parameters, runs)).matrix(terms)
        )
        for fit in (law, other)
    )
    return not (np.abs((ours - theirs).sum(axis=1)) > SOLVER_ACCURACY * np.abs(ours).sum(axis=1)).any()


def _differing_values(law: FittedLaw, other: FittedLaw) -> dict[str, float]:
    """Return `other`'s parameter values in the first run, where more than a standard error from `law`'s."""
    values, found = other.parameter_layout.by_symbol(other.parameters, run=0), {}
    for parameter in (law.library.parameters[k] for k in named_parameters(law.library)):
        value, error = law.estimate(parameter.symbol)
        if abs(values[parameter.symbol] - value) > (error or 0):
            found[parameter.name] = float(values[parameter.symbol])
    return found
