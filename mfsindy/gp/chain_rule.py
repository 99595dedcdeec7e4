"""Total derivatives of g(x, m(x)), by Faà di Bruno's formula.

A multi-fidelity Gaussian process g takes the mean m of the fidelity level below as one more input. So a
derivative of the state is a sum of partial derivatives of g, each times derivatives of m, as in

    d/dx g(x, m(x)) = g_x + g_m · m_x.

A derivative is written as its orders, one for each input: (0, 2) is the second one along the second axis.
"""

import math
from collections import Counter
from collections.abc import Mapping
from functools import cache

from torch import Tensor

from mfsindy.data.observations import Orders
from mfsindy.gp.covariance import Operator

Monomial = tuple[Orders, tuple[Orders, ...]]
"""A partial derivative of g (its last order is along m), and the derivatives of m that multiply it."""


def lower_mean_orders(orders: Orders) -> set[Orders]:
    """Return the derivatives of m that the total derivative of these orders involves."""
    return {factor for _, factors in _expand(orders) for factor in factors}


def total_derivative(orders: Orders, lower_mean: Mapping[Orders, Tensor], ones: Tensor) -> Operator:
    """Return the total derivative at n points, as a weighted sum of the partial derivatives of g.

    `lower_mean` holds the derivatives (n,) of m at those points, and `ones` is a tensor of n ones.
    """
    operator: dict[Orders, Tensor] = {}
    for (g_orders, factors), count in _expand(orders).items():
        weight = math.prod((lower_mean[factor] for factor in factors), start=count * ones)
        operator[g_orders] = weight + operator.get(g_orders, 0)
    return operator


@cache
def _expand(orders: Orders) -> Counter[Monomial]:
    """Return the total derivative's monomials with their coefficients, from those of one order less."""
    axes = len(orders)
    if not any(orders):
        return Counter({((0,) * (axes + 1), ()): 1})
    axis = next(i for i, n in enumerate(orders) if n)
    slope_of_m = _add_order((0,) * axes, axis)
    monomials: Counter[Monomial] = Counter()
    for (g_orders, factors), count in _expand(_add_order(orders, axis, -1)).items():
        # The product rule: differentiate g along the axis, then g through m, then each factor in turn.
        monomials[_add_order(g_orders, axis), factors] += count
        monomials[_add_order(g_orders, axes), tuple(sorted([*factors, slope_of_m]))] += count
        for i, factor in enumerate(factors):
            differentiated = [*factors[:i], _add_order(factor, axis), *factors[i + 1 :]]
            monomials[g_orders, tuple(sorted(differentiated))] += count
    return monomials


def _add_order(orders: Orders, axis: int, change: int = 1) -> Orders:
    return (*orders[:axis], orders[axis] + change, *orders[axis + 1 :])
