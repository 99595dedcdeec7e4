"""Does the data determine the nonlinear parameters of a law, a fitted system of differential equations?

The law's right-hand sides are sums of coefficient · term, over a library, or list, of terms. The parameters
stand inside the terms, as V and K do in V·x/(K + x). Locally, a parameter may sit at a bound, or be
determined only in a combination such as V/K. Globally, other values far away may fit as well. The checks
return doubts, findings that make the verdict `ambiguous`.

`law.estimate(expression)` gives the value of a function of the parameters and its standard error, which is
None if the data does not determine it. A parameter may have a value for each run, or experiment, and
`parameter_layout` says where each value stands in `law.parameters`. A parameter with the role SHAPE is
inside a term that the search has added, so the user has no name for it.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import sympy
from sympy import Expr, Symbol

from mfsindy.discovery.diagnose.findings import Code, Finding, doubt
from mfsindy.discovery.law import FittedLaw, RunnerUp
from mfsindy.discovery.select.local_minima import LocalMinima, named_parameters
from mfsindy.model.parameters import SHAPE
from mfsindy.model.terms.display import readable
from mfsindy.model.terms.evaluation import Evaluator, partial_derivative, zero_where_undefined
from mfsindy.tuning import SOLVER_ACCURACY

# These affect what a message says, and never the verdict.
_MOST_FACTORS = 3  # parameters in one product
_MOST_COMBINED = 10  # undetermined parameters whose combinations are tried
_LARGEST_RELATIVE_ERROR = 0.5  # the most standard error/|value| of a combination that is called determined
_RANK_TOLERANCE = 1e-3  # for the gradients of combinations to count as independent
_COMPARED_POINTS = 200  # random points at which two right-hand sides are compared
_COMPARED_DECADES = 6  # the points' coordinates lie within so many powers of ten of 1


def check_parameters(law: FittedLaw) -> Iterator[Finding]:
    """Yield a doubt for each parameter at a bound, and one doubt for all the undetermined parameters."""
    for parameter in law.used_parameters:
        values = law.parameters[law.parameter_layout.positions_of([law.library.parameters.index(parameter)])]
        # A bound of zero only says that a term is absent.
        if np.isin(values[values != 0], [parameter.low, parameter.high]).any():
            yield doubt(Code.PARAMETER_AT_BOUND, name=None if parameter.role == SHAPE else parameter.name)
    undetermined = [p for p in law.used_parameters if not _is_determined(law, p.symbol)]
    if named := [p.symbol for p in undetermined if p.role != SHAPE]:
        # The run index of a value that all runs share is -1.
        is_per_run = any(law.parameter_layout.run_index[law.parameter_index(x)] >= 0 for x in named)
        yield doubt(
            Code.UNDETERMINED,
            names=list(map(str, named)),
            determined=[
                (readable(str(x)), *estimate) for x, *estimate in determined_combinations(law, named)
            ],
            differs_by_run=is_per_run and law.parameter_layout.runs > 1,
        )
    elif undetermined:
        yield doubt(Code.SHAPE_UNDETERMINED)


def _is_determined(law: FittedLaw, parameter: Symbol) -> bool:
    _, standard_error = law.estimate(parameter)
    return standard_error is not None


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
    law: FittedLaw, undetermined: Sequence[Symbol]
) -> Iterator[tuple[Expr, float, float]]:
    """Yield the simplest independent well-determined combinations, with values and standard errors."""
    symbols, values = undetermined[:_MOST_COMBINED], law.parameter_layout.by_symbol(law.parameters, run=0)
    evaluate, magnitudes = Evaluator(values), np.abs([values[x] for x in symbols])
    # A row for each combination yielded: its unit gradient with respect to the logarithms of the parameters.
    gradients = np.zeros((0, len(symbols)))
    for combination in _combinations(law, symbols):
        value, error = law.estimate(combination)
        if error is not None and error < _LARGEST_RELATIVE_ERROR * abs(value):
            gradient = evaluate.matrix([partial_derivative(combination, x) for x in symbols]) * magnitudes
            wider = np.vstack([gradients, gradient / np.linalg.norm(gradient)])
            if np.linalg.matrix_rank(wider, _RANK_TOLERANCE) > len(gradients):
                gradients = wider
                yield combination, value, error
        if len(gradients) == len(symbols) - 1:  # one more would determine every parameter
            return


def _combinations(law: FittedLaw, symbols: Sequence[Symbol]) -> Iterator[Expr]:
    """Yield the sums in the law itself, then products of small powers, and then sums and differences.

    The law's own sums come first, since near one point a sum cannot be told from a product.
    """
    yield from _sums_in(law, symbols)
    for powers in ((1, -1), (1, -1, 2, -2)):
        positive = [power for power in powers if power > 0]
        for size in range(2, _MOST_FACTORS + 1):
            for factors in itertools.combinations(symbols, size):
                for exponents in itertools.product(positive, *[powers] * (size - 1)):
                    yield sympy.Mul(*(x**n for x, n in zip(factors, exponents)))
    yield from (x + sign * y for x, y in itertools.combinations(symbols, 2) for sign in (1, -1))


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
