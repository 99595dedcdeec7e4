"""How far two laws part a little beyond their data, where its users will also apply a law."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from sympy import Symbol

from mfsindy.data.observations import Array
from mfsindy.discovery.select.search import Search
from mfsindy.likelihood.base import Fit, Problem
from mfsindy.model.terms.evaluation import Evaluator

_WIDER = 1.5
_POINTS = 500


@dataclass(frozen=True)
class Box:
    problem: Problem
    points: Mapping[Symbol, Array]

    @classmethod
    def of(cls, search: Search, fit: Fit) -> "Box":
        """Around the fit's path."""
        rng, values = np.random.default_rng(0), search.series.along(fit)
        points = {
            x: (v.min() + v.max()) / 2 + _WIDER * np.ptp(v) * rng.uniform(-0.5, 0.5, _POINTS)
            for x, v in values.items()
        }
        return cls(search.likelihood.problem, points)

    def values(self, fit: Fit) -> dict[Symbol, Array]:
        return {**self.points, **self.problem.slots.values(fit.numbers, 0)}

    def rates(self, fit: Fit) -> Array:
        """(states, points)"""
        library = self.problem.library
        used = np.flatnonzero(fit.coefficients.any(0))
        terms = Evaluator(self.values(fit)).matrix([library.terms[j] for j in used])
        return library.by_state(fit.coefficients)[:, used] @ terms

    def share(self, fit: Fit, change: Array) -> float:
        """Of the fit's rates, for the equation where it is largest, as far as both are defined."""
        rates = self.rates(fit)
        defined = np.isfinite(rates + change).all(0)
        sizes = [np.linalg.norm(x[:, defined], axis=1) for x in (change, rates)]
        return float(np.max(sizes[0] / sizes[1].clip(1e-300)))

    def apart(self, fit: Fit, other: Fit) -> float:
        return self.share(fit, self.rates(other) - self.rates(fit))
