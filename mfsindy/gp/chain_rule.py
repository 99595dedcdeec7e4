"""Derivatives of g(x, m(x)), where m is the mean of the fidelity level below."""

import math
from collections import Counter
from collections.abc import Mapping
from functools import cache

from torch import Tensor

from mfsindy.data.observations import Orders
from mfsindy.gp.covariance import Operator

Monomial = tuple[Orders, tuple[Orders, ...]]
"""A partial derivative of g (its last order is along m), times derivatives of m."""


def _raised(orders: Orders, axis: int) -> Orders:
    return tuple(n + (i == axis) for i, n in enumerate(orders))


@cache
def _expand(orders: Orders) -> Counter[Monomial]:
    """Faà di Bruno's formula, built by differentiating once more at a time."""
    axes = len(orders)
    if not any(orders):
        return Counter({((0,) * (axes + 1), ()): 1})
    axis = next(i for i, n in enumerate(orders) if n)
    terms: Counter[Monomial] = Counter()
    for (g, factors), count in _expand(tuple(n - (i == axis) for i, n in enumerate(orders))).items():
        terms[_raised(g, axis), factors] += count
        terms[_raised(g, axes), tuple(sorted([*factors, _raised((0,) * axes, axis)]))] += count
        for i, factor in enumerate(factors):
            terms[g, tuple(sorted([*factors[:i], _raised(factor, axis), *factors[i + 1 :]]))] += count
    return terms


def needed(orders: Orders) -> set[Orders]:
    """The derivatives of m that the total derivative involves."""
    return {factor for _, factors in _expand(orders) for factor in factors}


def total_derivative(orders: Orders, lower: Mapping[Orders, Tensor], ones: Tensor) -> Operator:
    operator: dict[Orders, Tensor] = {}
    for (g, factors), count in _expand(orders).items():
        operator[g] = math.prod((lower[f] for f in factors), start=count * ones) + operator.get(g, 0)
    return operator
