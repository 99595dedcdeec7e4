"""The complexity of a term of a differential equation: a number that says how unusual the term is.

Model selection charges each term a penalty, -2 log of its prior probability, that grows with its complexity.
So a complex term needs more evidence to be chosen. For a monomial,

    complexity = max(degree, 1) + a · max(total order - 2, 0) + b · max(derivatives - 1, 0)

Here `derivatives` counts the factors that are space derivatives, and `total order` is the sum of their
orders. The last two parts stand for what equations rarely have: high derivatives, and products of
derivatives. With a = ½ and b = 1, u·u_x has a complexity of 2, u_xxx of 1.5 and u_x² of 3.
"""

from sympy import Expr

from mfsindy.model.terms.variables import Variables
from mfsindy.tuning import (
    DERIVATIVE_PRODUCT_COMPLEXITY,
    HIGH_DERIVATIVE_COMPLEXITY,
    NON_POLYNOMIAL_COMPLEXITY,
    USUAL_DERIVATIVE_ORDER,
)


def complexity_of(term: Expr, variables: Variables) -> float:
    """Return the complexity of a monomial by the formula above. All non-polynomial terms share one value."""
    if not term.is_polynomial():
        return NON_POLYNOMIAL_COMPLEXITY
    degree = 0
    derivative_orders: list[int] = []  # of each factor that is a space derivative
    for symbol, power in term.as_powers_dict().items():
        if not symbol.is_Symbol:
            continue
        degree += int(power)
        state_derivative = variables.state_derivative(symbol.name)
        if state_derivative is None:  # the symbol is neither a state, such as u, nor a derivative of one
            continue
        _state, (time_order, *space_orders) = state_derivative  # how often it is differentiated, by axis
        if any(space_orders):
            derivative_orders += [time_order + sum(space_orders)] * int(power)
    return (
        max(1, degree)
        + HIGH_DERIVATIVE_COMPLEXITY * max(0, sum(derivative_orders) - USUAL_DERIVATIVE_ORDER)
        + DERIVATIVE_PRODUCT_COMPLEXITY * max(0, len(derivative_orders) - 1)
    )
