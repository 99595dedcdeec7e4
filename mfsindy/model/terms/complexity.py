"""The complexity of a term, with which its penalty in the prior over laws grows.

    complexity = max(degree, 1) + a · max(total order - 2, 0) + b · max(derivatives - 1, 0)

Here `derivatives` counts the factors that are space derivatives, and `total order` is the sum of their
orders. The last two parts stand for what laws rarely have: high derivatives, and products of derivatives.
With a = ½ and b = 1, u·u_x has a complexity of 2, u_xxx of 1.5 and u_x² of 3.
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
    """Return the complexity of a monomial by the formula above, or the one of all other terms."""
    if not term.is_polynomial():
        return NON_POLYNOMIAL_COMPLEXITY
    degree = 0
    derivative_orders: list[int] = []  # of each factor that is a space derivative
    for symbol, power in term.as_powers_dict().items():
        if not symbol.is_Symbol:
            continue
        degree += int(power)
        feature = variables.state_derivative(symbol.name)
        if feature is not None and any(feature[1][1:]):
            derivative_orders += [sum(feature[1])] * int(power)
    return (
        max(1, degree)
        + HIGH_DERIVATIVE_COMPLEXITY * max(0, sum(derivative_orders) - USUAL_DERIVATIVE_ORDER)
        + DERIVATIVE_PRODUCT_COMPLEXITY * max(0, len(derivative_orders) - 1)
    )
