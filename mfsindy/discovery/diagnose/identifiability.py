"""Are the nonlinear parameters determined? The checks return doubts, which make the verdict `ambiguous`.

Locally, a parameter may sit at a bound, or be determined only in a combination such as V/K. Globally, other
values far away may fit as well.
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

# These shape what a message names, and never the verdict.
_MOST_FACTORS = 3  # parameters in one product
_MOST_COMBINED = 10  # undetermined parameters whose combinations are tried
_LARGEST_RELATIVE_ERROR = 0.5  # of a combination that is called determined
_RANK_TOLERANCE = 1e-3  # for the gradients of combinations to count as independent
_COMPARED_POINTS, _COMPARED_DECADES = 200, 6  # at which two right-hand sides are compared, each side of one


def check_parameters(law: FittedLaw) -> Iterator[Finding]:
    """Yield a doubt for each parameter at a bound, and one for all that the data does not determine."""
    for parameter in law.used_parameters:
        values = law.parameters[law.layout.indices([law.library.parameters.index(parameter)])]
        # A bound of zero only says that a term is absent.
        if np.isin(values[values != 0], [parameter.low, parameter.high]).any():
            yield doubt(Code.PARAMETER_AT_BOUND, name=None if parameter.role == SHAPE else parameter.name)
    undetermined = [p for p in law.used_parameters if law.estimate(p.symbol)[1] is None]
    if named := [p.symbol for p in undetermined if p.role != SHAPE]:
        is_per_run = any(law.layout.run_index[law.parameter_index(x)] >= 0 for x in named)
        yield doubt(
            Code.UNDETERMINED,
            names=list(map(str, named)),
            determined=[
                (readable(str(x)), *estimate) for x, *estimate in determined_combinations(law, named)
            ],
            differs_by_run=is_per_run and law.layout.runs > 1,
        )
    elif undetermined:
        yield doubt(Code.SHAPE_UNDETERMINED)


def check_other_minima(law: FittedLaw, minima: LocalMinima) -> tuple[list[Finding], list[RunnerUp]]:
    """Return a doubt if another local minimum fits as well, and that minimum if its equations differ."""
    others = minima.distinct_from(law)
    if not others:
        return [], []
    if different := [other for other in others if not _have_same_rates(minima.chosen.law, other.law)]:
        return [doubt(Code.OTHER_MINIMUM)], different[:1]
    return [doubt(Code.EQUIVALENT_VALUES, values=_differing_values(law, others[0].law))], []


def determined_combinations(
    law: FittedLaw, undetermined: Sequence[Symbol]
) -> Iterator[tuple[Expr, float, float]]:
    """Yield the simplest independent combinations that have a small error, with their values and errors."""
    symbols, values = undetermined[:_MOST_COMBINED], law.layout.by_symbol(law.parameters, 0)
    evaluate, sizes = Evaluator(values), np.abs([values[x] for x in symbols])
    gradients = np.zeros((0, len(symbols)))  # of those yielded, in the logarithms of the parameters
    for combination in _combinations(law, symbols):
        value, error = law.estimate(combination)
        if error is not None and error < _LARGEST_RELATIVE_ERROR * abs(value):
            gradient = evaluate.matrix([partial_derivative(combination, x) for x in symbols]) * sizes
            wider = np.vstack([gradients, gradient / np.linalg.norm(gradient)])
            if np.linalg.matrix_rank(wider, _RANK_TOLERANCE) > len(gradients):
                gradients = wider
                yield combination, value, error
        if len(gradients) == len(symbols) - 1:  # one more would determine them all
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
    for term in (*(library.terms[j] for j in np.flatnonzero(law.coefficients.any(0))), *library.outputs):
        for part in sympy.preorder_traversal(term):
            if part.is_Add:
                total = sympy.Add(*(x for x in part.args if x.free_symbols <= parameters))
                if len(total.free_symbols & set(symbols)) > 1:
                    yield -total if total.could_extract_minus_sign() else total


def _have_same_rates(law: FittedLaw, other: FittedLaw) -> bool:
    """Return whether two sets of values give one function, as when only k1·k2 and k1 + k2 appear in it."""
    library, rng = law.library, np.random.default_rng(0)
    if library.terms != other.library.terms:
        return False
    used = np.flatnonzero(law.coefficients.any(0) | other.coefficients.any(0))
    terms = [library.terms[j] for j in used]
    variables = set().union(*(term.free_symbols for term in terms)) - {p.symbol for p in library.parameters}
    # The nameless symbol sets the number of points even if the terms have no variable.
    points = {
        x: 10 ** rng.uniform(-_COMPARED_DECADES, _COMPARED_DECADES, _COMPARED_POINTS)
        for x in [Symbol(""), *sorted(variables, key=str)]
    }
    runs = rng.integers(law.layout.runs, size=_COMPARED_POINTS)
    ours, theirs = (
        library.by_state(x.coefficients)[:, used, None]
        * zero_where_undefined(Evaluator(points | x.layout.by_symbol(x.parameters, runs)).matrix(terms))
        for x in (law, other)
    )
    return not (np.abs((ours - theirs).sum(1)) > SOLVER_ACCURACY * np.abs(ours).sum(1)).any()


def _differing_values(law: FittedLaw, other: FittedLaw) -> dict[str, float]:
    """Return the other law's values of the parameters that differ by over their errors, in the first run."""
    values, found = other.layout.by_symbol(other.parameters, 0), {}
    for parameter in (law.library.parameters[k] for k in named_parameters(law.library)):
        value, error = law.estimate(parameter.symbol)
        if abs(values[parameter.symbol] - value) > (error or 0):
            found[parameter.name] = float(values[parameter.symbol])
    return found
